"""Density of the centred log-odds of a beta variable.

If U is Beta(a, b), its centred log-odds is ``d = logit(U) - log(a / b)``, which has its mode at
0. Every GB3 formula is a shift of this variable. With ``p = a / (a + b)``, its log density is::

    log f(d) = a log(u / p) + b log((1 - u) / (1 - p)) + log f(0)

`kernel` gives the first two terms and `log_peak` the last. The textbook form, with ln B(a, b),
subtracts numbers the size of the shapes. This one follows Loader's (2000) form of the binomial
probability, in which those numbers cancel on paper. All arguments broadcast.
"""

from typing import Any

import numpy as np
from scipy.special import gammaln

from .._typing import Array

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
# Stirling's series in 1 / x**2, highest power first. From x = 12 on its error is below 1e-16.
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_STIRLING_FROM = 12.0
# Past this, log(1 + p * expm1(d)) is linear in d to rounding, and expm1 has not yet overflowed.
_LINEAR_FROM = 600.0


def _stirling_remainder(x: Array) -> Array:
    """Return ``ln Gamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2``.

    Large x takes six terms of Stirling's series (DLMF 5.11.1), and small x the subtraction itself.
    """
    low = np.minimum(x, _STIRLING_FROM)
    direct = gammaln(low) - (low - 0.5) * np.log(low) + low - _HALF_LOG_2PI
    inverse = 1 / np.maximum(x, _STIRLING_FROM)
    square, series = inverse * inverse, _STIRLING[0] * inverse * inverse
    for coefficient in _STIRLING[1:-1]:
        series = (series + coefficient) * square
    return np.where(x < _STIRLING_FROM, direct, inverse * (series + _STIRLING[-1]))


def log_peak(a: Array, b: Array) -> Array:
    """Return the log density at the mode, ``a log(p) + b log(1 - p) - ln B(a, b)``.

    With R the remainder of Stirling's approximation, that is
    ``log(a b / (2 pi (a + b))) / 2 + R(a + b) - R(a) - R(b)``.
    """
    total = a + b
    each = np.empty((3, *np.shape(total)))
    each[0], each[1], each[2] = total, a, b
    of_total, of_a, of_b = _stirling_remainder(each)
    return 0.5 * np.log(a * (b / total)) - _HALF_LOG_2PI + (of_total - of_a - of_b)


def kernel(d: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the two terms of the log density that depend on d, and the slope of their sum.

    With ``p = a / (a + b)`` and u the beta variable, the terms are ``a log(u / p)`` and
    ``b log((1 - u) / (1 - p))``, and the slope is ``a - (a + b) u``. Minus the second
    derivative follows from it, as ``(a - slope) (b + slope) / (a + b)``.
    """
    # Mirror the rows with a > b, so that the larger shape multiplies an accurate log1p.
    mirrored: Any = a > b
    size = np.size(mirrored)
    if size > 1 and np.count_nonzero(mirrored) in (0, size):  # as under a precision alone
        mirrored = mirrored.flat[0]
    sign = np.where(mirrored, -1.0, 1.0)
    small, large = np.minimum(a, b), np.maximum(a, b)
    d = sign * d
    capped = np.minimum(d, _LINEAR_FROM)
    growth = np.expm1(capped) * (small / (a + b))
    log_ratio = np.log1p(growth) + (d - capped)
    of_small, of_large = small * (d - log_ratio), -large * log_ratio
    slope = (-sign * large) * (growth / (1 + growth))
    if np.size(mirrored) == 1:
        return (of_large, of_small, slope) if mirrored else (of_small, of_large, slope)
    return np.where(mirrored, of_large, of_small), np.where(mirrored, of_small, of_large), slope


def log_density(d: Array, a: Array, b: Array) -> Array:
    """Return the log density of the centred log-odds."""
    of_a, of_b, _ = kernel(d, a, b)
    return of_a + of_b + log_peak(a, b)


def equal_shapes(variance: float) -> float:
    """Return the s for which the log-odds of Beta(s, s) has about this variance.

    The variance is ``2 trigamma(s)``. This solves ``2 / s + 2 / s**2 = variance``, which has the
    right leading term both for large s and for small.
    """
    return (1 + np.sqrt(1 + 2 * variance)) / variance
