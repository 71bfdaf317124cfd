"""The response, checked against its bounds."""

import numpy as np

from .._typing import Array
from .column import Column
from .rowset import count_rows

# Sums and ratios of a few terms miss a bound by up to this many roundings. A bound of 0 has no
# rounding of its own, and a difference misses it by up to this share of the bounds' width.
_ROUNDINGS, _AT_ZERO = 4, 1e-15
# Fewer rows than this share beyond the bounds are stray rows, and not a sign of other units.
_STRAY = 0.05


def snap(y: Column, bounds: tuple[float, float]) -> Array:
    """Return y with the values that miss a bound only by rounding put on it."""
    values = y.values
    for bound in bounds:
        slack = _AT_ZERO * np.ptp(bounds) if bound == 0 else _ROUNDINGS * y.rounding * abs(bound)
        values = np.where(np.abs(values - bound) <= slack, bound, values)
    return values


def look_whole(values: Array) -> bool:
    """Tell whether they are whole numbers but for rounding, as a float32 rate times trials is."""
    return bool(np.allclose(values, np.rint(values), rtol=1e-6, atol=0))


def _outside_error(y: Column, values: Array, bounds: tuple[float, float], on: int) -> ValueError:
    outside = (values < bounds[0]) | (values > bounds[1])
    advice = "Set bounds to the interval that y can take, or correct or drop such rows."
    widespread = outside.sum() > max(1, _STRAY * len(values))
    if widespread and values.min() >= 0 and values.max() <= 100 and bounds == (0, 1):
        advice = "If these are percentages, set bounds=(0, 100); if not, correct those rows."
    if widespread and values.min() >= 0 and look_whole(values):
        advice = (
            "These are whole numbers. If they count events, pass events / trials to "
            f"BinomialGB3QuantileRegressor, with the trials in a column of X. For a rating from 1 "
            f"to 7, set bounds=(0.5, 7.5) and resolution=1. {advice}"
        )
    also = f", and on them in {count_rows(on)}" if on else ""
    return ValueError(
        f"y is outside the bounds ({bounds[0]:g}, {bounds[1]:g}) in {count_rows(outside.sum())}"
        f"{also}: it runs from {values.min():.10g} to {values.max():.10g}. "
        f"{y.rows.first(outside, values)} {advice}"
    )


def within_bounds(y: Column, bounds: tuple[float, float], closed: bool) -> Array:
    """Return y, checked to lie between the bounds, or on them if `closed`."""
    lower, upper = bounds
    if not closed and y.values.min() > lower and y.values.max() < upper:
        return y.values
    values = snap(y, bounds)
    low, high = values == lower, values == upper
    if values.min() < lower or values.max() > upper:
        raise _outside_error(y, values, bounds, 0 if closed else int(np.sum(low | high)))
    if not closed:
        raise ValueError(
            f"y is on the bounds in {count_rows(int(np.sum(low | high)))} ({low.sum():,} at "
            f"{lower:g}, {high.sum():,} at {upper:g}), where the GB3 density is undefined. "
            f"{y.rows.first(low | high)} Use InflatedGB3QuantileRegressor, which models such "
            "values, or BinomialGB3QuantileRegressor if y is events out of trials. If y was only "
            "rounded to a bound, set resolution=; if it was beyond a limit of detection, set "
            "censoring=. Dropping or nudging such rows biases every quantile."
        )
    return values
