"""Expectations under the GB3 distribution, by quadrature on the log-odds scale."""

import numpy as np
from scipy.special import expit, log_expit

from .._typing import Array
from .density import log_density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_LADDER = np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6.5, 8, 11, 15, 20, 27, 35, 45, 60])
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
    mean = np.sum(mass * expit(log_odds))
    sign = -1.0 if mean > 0.5 else 1.0  # measure from the nearer bound, where floats are dense
    deviation = expit(sign * log_odds)
    deviation -= np.sum(mass * deviation)
    second, third, fourth = (np.sum(mass * deviation**k) for k in (2, 3, 4))
    with np.errstate(all="ignore"):  # a variance that underflows leaves the ratios undefined
        return mean, second, sign * third / second**1.5, fourth / second**2 - 3
