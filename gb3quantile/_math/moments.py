"""Expectations under the GB3 distribution, by quadrature on the log-odds scale.

With f the density of the centred log-odds d, and `centre` the mode of the log-odds of Y::

    E g(Y) = integral of g(expit(centre + d)) f(d) dd

The moments of Libby and Novick's (1982) distribution are Gauss hypergeometric functions, which
are not used here. `mean` takes one distribution a row; the others take a single distribution,
and use a 12-point Gauss-Legendre rule on each of many panels.
"""

from functools import partial

import numpy as np
from scipy.special import expit, log_expit

from .._typing import Array
from .density import log_density, log_peak
from .quadrature import log_integral

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_DISTANCES = np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6.5, 8, 11, 15, 20, 27, 35, 45, 60])
_NEARLY_CONSTANT = 1e6  # above this shape, two terms of a series give the mean to 1e-11
_BOTH_WAYS = np.r_[-_DISTANCES, 0.0, _DISTANCES]


def panel_edges(centre: float, a: float, b: float) -> Array:
    """Return centred log-odds that cut the line into panels on which an integrand is smooth.

    Panels follow each scale on which it changes: the density's core, its two exponential tails,
    the shoulders between them, and the rise of the logistic function.
    """
    core = _BOTH_WAYS * np.sqrt(1 / a + 1 / b)
    shoulders = (_BOTH_WAYS + at for at in (0.0, -np.log(a), np.log(b), -centre))
    return np.unique(np.concatenate([core, -_DISTANCES / a, _DISTANCES / b, *shoulders]))


def _rule(centre: float, a: float, b: float) -> tuple[Array, Array]:
    """Return centred log-odds and their probability masses, each as (panel, node)."""
    edges = panel_edges(centre, a, b)
    half = np.diff(edges)[:, None] / 2
    d = edges[:-1, None] + half * (1 + _NODES)
    mass = half * _WEIGHTS * np.exp(log_density(d, np.asarray(a), np.asarray(b)))
    return d, mass / mass.sum()


def raw_moment(order: float, centre: float, a: float, b: float) -> float:
    """Return the expectation of ``Y ** order``."""
    d, mass = _rule(centre, a, b)
    return float(np.sum(mass * expit(centre + d) ** order))


def entropy(centre: float, a: float, b: float) -> float:
    """Return the differential entropy of Y."""
    d, mass = _rule(centre, a, b)
    log_slope = log_expit(centre + d) + log_expit(-centre - d)
    return float(np.sum(mass * (log_slope - log_density(d, np.asarray(a), np.asarray(b)))))


def standard_moments(centre: float, a: float, b: float) -> tuple[float, float, float, float]:
    """Return the mean, variance, skewness and excess kurtosis."""
    d, mass = _rule(centre, a, b)
    log_odds = centre + d
    first = np.sum(mass * expit(log_odds))
    sign = -1.0 if first > 0.5 else 1.0  # measure from the nearer bound, where floats are dense
    deviation = expit(sign * log_odds)
    deviation -= np.sum(mass * deviation)
    second, third, fourth = (np.sum(mass * deviation**k) for k in (2, 3, 4))
    with np.errstate(all="ignore"):  # a variance that underflows leaves the ratios undefined
        return first, second, sign * third / second**1.5, fourth / second**2 - 3


def mean(centre: Array, a: Array, b: Array) -> Array:
    """Return each row's mean, to a relative 1e-8. All arrays are (row,).

    The integrand is log-concave, so it takes the rule in `quadrature`. Where both shapes are huge,
    the second-order delta method serves instead: with ``r = expit(centre)``, the mean is
    ``r + r (1 - r) (E d + (1 - 2 r) var(d) / 2)``.
    """
    # With the smaller shape first, the kernel needs no mirroring at each node.
    sign, small, large = np.where(a > b, -1.0, 1.0), np.minimum(a, b), np.maximum(a, b)
    total, share = a + b, small / (a + b)

    def integrand(block: Array, d: Array, places: Array) -> tuple[Array, ...]:
        rows = block[places]
        capped = np.minimum(d, 600.0)
        growth, log_odds = np.expm1(capped) * share[rows], centre[rows] + sign[rows] * d
        log_rate = np.minimum(log_odds, 0) - np.log1p(np.exp(-np.abs(log_odds)))
        value = small[rows] * d - total[rows] * (np.log1p(growth) + (d - capped)) + log_rate
        if d.ndim > 1:  # only the values are needed at the nodes
            return (value,)
        slope, rest = -large[rows] * growth / (1 + growth), -np.expm1(log_rate)
        curvature = (small[rows] - slope) * (large[rows] + slope) / total[rows] + rest * (1 - rest)
        return value, slope + sign[rows] * rest, curvature

    # Where both shapes are huge, that form of the kernel cancels, and the curvature alone matters.
    rate, variance, wide = expit(centre), 1 / a + 1 / b, small < _NEARLY_CONSTANT
    means = rate * (1 + (1 - rate) * ((1 / b - 1 / a) + (1 - 2 * rate) * variance) / 2)
    for block in np.array_split(np.flatnonzero(wide), 1 + wide.sum() // 8192):
        with np.errstate(all="ignore"):
            logs = log_integral(partial(integrand, block), np.zeros(len(block)))
        means[block] = np.exp(logs + log_peak(a[block], b[block]))
    return np.minimum(means, 1.0)
