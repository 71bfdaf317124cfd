"""Expectations under the GB3 distribution, by quadrature on the log-odds scale."""

import numpy as np
from scipy.special import expit, log_expit

from .._typing import Array
from .density import log_density, log_peak
from .quadrature import log_integral

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_LADDER = np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6.5, 8, 11, 15, 20, 27, 35, 45, 60])
_NEARLY_CONSTANT = 1e6  # above this shape, two terms of a series give the mean to 1e-11
_BOTH_WAYS = np.r_[-_LADDER, 0.0, _LADDER]


def panel_edges(centre: float, a: float, b: float) -> Array:
    """Return centred log-odds that cut the line into panels on which an integrand is smooth.

    Panels follow each scale on which it changes: the density's core, its two exponential tails,
    the bend between them, and the rise of the logistic function.
    """
    core = _BOTH_WAYS * np.sqrt(1 / a + 1 / b)
    bends = (_BOTH_WAYS + at for at in (0.0, -np.log(a), np.log(b), -centre))
    return np.unique(np.concatenate([core, -_LADDER / a, _LADDER / b, *bends]))


def _rule(centre: float, a: float, b: float) -> tuple[Array, Array]:
    """Return centred log-odds and probability masses for the variable with its mode at `centre`."""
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
    """Return each row's mean, to a relative 1e-8, where ``centre`` is the log-odds of the mode."""
    # With the smaller shape first, the kernel needs no mirroring at each node.
    sign, small, large = np.where(a > b, -1.0, 1.0), np.minimum(a, b), np.maximum(a, b)
    total, share = a + b, small / (a + b)

    def function(d: Array, rows: Array) -> tuple[Array, ...]:
        capped = np.minimum(d, 600.0)
        growth, log_odds = np.expm1(capped) * share[rows], centre[rows] + sign[rows] * d
        falling = np.minimum(log_odds, 0) - np.log1p(np.exp(-np.abs(log_odds)))
        value = small[rows] * d - total[rows] * (np.log1p(growth) + (d - capped)) + falling
        if d.ndim > 1:  # only the values are needed at the nodes
            return (value,)
        r, rest = -large[rows] * growth / (1 + growth), -np.expm1(falling)
        curve = (small[rows] - r) * (large[rows] + r) / total[rows] + rest * (1 - rest)
        return value, r + sign[rows] * rest, curve

    # Where both shapes are huge, that form of the kernel cancels, and the curvature alone matters.
    rate, variance, wide = expit(centre), 1 / a + 1 / b, small < _NEARLY_CONSTANT
    found = rate * (1 + (1 - rate) * ((1 / b - 1 / a) + (1 - 2 * rate) * variance) / 2)
    for run in np.array_split(np.flatnonzero(wide), 1 + wide.sum() // 8192):
        with np.errstate(all="ignore"):
            logs = log_integral(lambda d, rows, run=run: function(d, run[rows]), np.zeros(len(run)))  # type: ignore[misc]
        found[run] = np.exp(logs + log_peak(a[run], b[run]))
    return np.minimum(found, 1.0)
