"""Columns whose values crowd at one end of their range."""

import numpy as np

from .._typing import Array

_FEWEST_VALUES = 10
_VERY_SKEWED = 4.0  # the ratio of the distances from the median to the 0.9 and 0.1 quantiles


def is_very_skewed(distinct: Array) -> bool:
    """Judge a column by its distinct values."""
    if len(distinct) < _FEWEST_VALUES:
        return False
    halves = np.diff(np.quantile(distinct, [0.1, 0.5, 0.9]))
    return bool(halves.max() >= _VERY_SKEWED * halves.min())
