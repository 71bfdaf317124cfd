"""Signs that a count model's y, trials or weights are not what the user takes them for."""

from collections.abc import Iterator

import numpy as np

from .._tables.rowset import count_rows
from .._tables.trials import UNITS
from .._typing import Array
from .._warnings import GB3Warning, WeakSpreadWarning, WeightScaleWarning
from .data_checks import Caution
from .frame import ModelFrame

_ROUNDING = 3e-7  # relative; y may have passed through a float32
_MOST_DECIMALS = 8
_FEWEST_ROWS, _FEWEST_VALUES = 5, 20  # that must show a pattern, before it is more than chance
_SOME = 0.1  # of the rows; fewer are stray ones
_SAME_LOG = 0.05  # of the spread of the log of the trials, which leaves room for rounding


def weak_spread(frame: ModelFrame) -> Iterator[Caution]:
    """Look for counts that hardly bear on the spread."""
    if frame.settings.family.hides_spread(frame.y, frame.trials, frame.counts_of_rows):
        yield Caution(
            "The counts say little about the spread of the true rates, since few rows have enough "
            "trials and events to show it. Only the centre is estimated, and other quantiles are "
            "not to be relied on. If a unit has several rows, add them up, or give them a random "
            "intercept, (1 | unit). If events are rare, pool longer periods or larger units.",
            WeakSpreadWarning,
        )


def weighted_by_trials(frame: ModelFrame) -> Iterator[Caution]:
    """Look for the habit of R's `glm`, which takes the trials as weights."""
    weights, trials = frame.weights, frame.trials
    if weights is None or trials is None or trials.max() == 1:
        return
    ratios = weights / trials
    if np.allclose(ratios, ratios[0], 1e-6, 0) and (np.ptp(trials) or ratios[0] == 1):
        yield Caution(
            "sample_weight is the trials, or in proportion to them. The model allows for the "
            "trials already, so large rows count twice over, whatever cov_type is. Leave "
            "sample_weight out, unless each row stands for that many rows.",
            WeightScaleWarning,
        )


def offset_by_trials(frame: ModelFrame) -> Iterator[Caution]:
    """Look for the habit of Poisson regression, which takes the log of the trials as an offset."""
    if frame.offset is None or frame.trials is None:
        return
    logs = np.log(frame.trials)
    if np.std(frame.offset.values(frame.data) - logs) < _SAME_LOG * np.std(logs):
        yield Caution(
            f"mu_offset, {frame.offset.label!r}, is the log of the trials. The model allows for "
            "the trials already, so this makes the rate itself grow with them, and distorts every "
            "slope. Leave mu_offset out.",
            GB3Warning,
        )


def _last_digit(y: Array) -> Array:
    """Return the unit of each value's last decimal, or 0 if it was not rounded."""
    units = np.zeros(len(y))
    for decimals in range(_MOST_DECIMALS, -1, -1):
        units[np.abs(y - y.round(decimals)) <= _ROUNDING * np.abs(y)] = 10.0**-decimals
    return units


def _misses(rate: Array, digit: Array, trials: Array) -> Array:
    """Mark the rates that no count gives, under whichever way of rounding leaves the fewest."""

    def under(shift: float, reach: float) -> Array:
        centre = rate + shift * digit
        return np.abs(centre - np.rint(centre * trials) / trials) > reach * digit + _ROUNDING

    # To the nearest, with room for rounding twice; down; and up.
    return min(under(0, 0.55), under(0.5, 0.5), under(-0.5, 0.5), key=np.count_nonzero)


def _wrong_denominator(frame: ModelFrame, rate: Array, trials: Array) -> Iterator[Caution]:
    y, (lower, upper) = frame.y, frame.settings.family.bounds
    digit = _last_digit(y)
    missed = _misses(rate, digit / (upper - lower), trials)
    if missed.sum() < max(_FEWEST_ROWS, _SOME * np.sum((rate > 0) & (rate < 1))):
        return
    advice = f"Check that {frame.schema.trials_name!r} is the denominator of y."
    for width in (x for x in UNITS if y.min() >= 0 and y.max() <= x < upper - lower):
        if not _misses(y / width, digit / width, trials).any():
            advice = f"y looks like {UNITS[width]}: set bounds=(0, {width:g})."
            break
    yield Caution(
        f"y times the trials is not a whole number of events in {count_rows(int(missed.sum()))}, "
        f"even allowing for the rounding of y, so the nearest is taken. {advice}",
        GB3Warning,
        frame.data.rows.first(missed, y),
    )


def _coarse_rounding(frame: ModelFrame, rate: Array, trials: Array) -> Iterator[Caution]:
    digits, (lower, upper) = _last_digit(frame.y), frame.settings.family.bounds
    if np.sum(rate > 0) < _FEWEST_VALUES:
        return
    if not (digit := np.quantile(digits[rate > 0], _SOME, method="lower")):
        return
    rounded = digits >= digit
    step = digit * np.gcd.reduce(np.rint(frame.y[rounded] / digit).astype(np.int64))
    share = step / (upper - lower)
    inner = np.clip(rate, share / 2, 1 - share / 2)
    coarse = (share * trials > 1.5) & (share > 2 * np.sqrt(inner * (1 - inner) / trials))
    if (coarse := coarse & rounded).mean() >= _SOME:
        yield Caution(
            f"y is rounded to steps of {step:g}, which is more than twice its sampling error in "
            f"{count_rows(int(coarse.sum()))}. The model takes each count as exact, so it takes "
            "the rounding for spread of the true rates. Compute y from the events themselves.",
            GB3Warning,
        )


def _common_divisor(frame: ModelFrame, rate: Array, trials: Array) -> Iterator[Caution]:
    events, (lower, upper) = np.unique(np.rint(rate * trials)), frame.settings.family.bounds
    divisor = int(np.gcd.reduce(events.astype(np.int64)))
    is_rounding = _last_digit(frame.y).min() / (upper - lower) * trials.max() > 1
    if divisor > 1 and len(events) >= _FEWEST_VALUES and not is_rounding:
        yield Caution(
            f"y times the trials is always a multiple of {divisor:,}. Unless the events were "
            f"rounded so, either the trials are {divisor:,} times too many, or y is in other units "
            f"and needs bounds=({lower:g}, {lower + divisor * (upper - lower):g}).",
            GB3Warning,
        )


def misread_counts(frame: ModelFrame) -> list[Caution]:
    """Look for rates that are valid one by one, but are not events over these trials."""
    (lower, upper), trials = frame.settings.family.bounds, frame.trials
    assert trials is not None
    for check in (_wrong_denominator, _coarse_rounding, _common_divisor):
        if cautions := list(check(frame, (frame.y - lower) / (upper - lower), trials)):
            return cautions
    return []
