"""Smoothed ranks, for a column whose values crowd into a small part of their range.

They are the integral of a kernel estimate of the density, whose bandwidths follow the spacing of
the values (Breiman, Meisel and Purcell 1977). The kernel is ``1 / sqrt(1 + x**2)``, so they are a
sum of inverse hyperbolic sines. With centres at even steps of the normal score, they are close to
normal scores. They always rise, and go on as a logarithm where true ranks end.
"""

import numpy as np
from scipy.special import ndtr

from .._spans import chunks
from .._typing import Array
from .skewness import is_very_skewed

_LEVELS = ndtr(np.linspace(-2, 2, 9))  # of the kernels' centres, so that the tails have their own
_LONG_TAIL = 12.0  # the range over that of the middle half; a million normal values give 7


def has_long_tail(distinct: Array) -> bool:
    """Judge a column by its distinct values."""
    middle = distinct[len(distinct) // 4 : len(distinct) - len(distinct) // 4]
    is_long = len(middle) > 1 and np.ptp(distinct) > _LONG_TAIL * np.ptp(middle)
    return bool(is_long) or is_very_skewed(distinct)


def rank_map(distinct: Array) -> Array:
    """Return the kernels' centres and bandwidths, as two rows."""
    quantiles = np.quantile(distinct, np.r_[0, _LEVELS, 1])
    gaps = np.diff(quantiles).clip(1e-300)
    return np.array([quantiles[1:-1], np.minimum(gaps[:-1], gaps[1:])])


def smoothed_ranks(x: Array, mapping: Array) -> Array:
    """Return them on no particular scale."""
    ranks, (centres, widths) = np.empty(len(x)), mapping[:, :, None]
    with np.errstate(over="ignore"):
        for run in chunks(len(x), 2048):
            ranks[run] = np.arcsinh(((x[run] - centres) / widths).clip(-1e300, 1e300)).sum(axis=0)
    return ranks
