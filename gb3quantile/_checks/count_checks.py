"""Signs that a count model's y, trials or weights are not what the user takes them for."""

from collections.abc import Iterator

import numpy as np

from .._distributions.counts import events_of
from .._likelihood.binomial import spread_is_hidden
from .._model.rows import Rows
from .._notes import Note, kind
from .._tables.trials import UNITS
from .._training.frame import ModelFrame
from .._typing import Array
from .._warnings import GB3Warning, WeakSpreadWarning, WeightScaleWarning

_ROUNDING = 3e-7  # relative; y may have passed through a float32
_MOST_DECIMALS = 8
_FEWEST_ROWS, _FEWEST_VALUES = 5, 20  # that must show a pattern, before it is more than chance
_SOME = 0.1  # of the rows; fewer are stray ones
_SAME_LOG = 0.05  # of the spread of the log of the trials, which leaves room for rounding

_WEAK_SPREAD = kind(
    "weak-spread",
    "The counts say little about the spread of the true rates, so only the centre is estimated. If "
    "a unit has several rows, add them up, or give them a random intercept, (1 | unit). If events "
    "are rare, pool longer periods or larger units.",
    WeakSpreadWarning,
)
_WEIGHTS = kind(
    "weighted-by-trials",
    "sample_weight is the trials, or in proportion to them, so large rows count twice over. Leave "
    "sample_weight out, unless each row stands for that many rows.",
    WeightScaleWarning,
)
_OFFSET = kind(
    "offset-by-trials",
    "mu_offset, {offset!r}, is the log of the trials, which makes the rate itself grow with them. "
    "Leave mu_offset out.",
    GB3Warning,
)
_NOT_WHOLE = kind(
    "events-not-whole",
    "y times the trials is not a whole number of events in {n_rows:rows}, so the nearest is taken. "
    "{width:?y looks like {units}: set bounds=(0, {width:g}).}"
    "{width:~Check that {trials!r} is the denominator of y.}",
    GB3Warning,
)
_COARSE = kind(
    "coarse-rounding",
    "y is rounded to steps of {step:g}, which is more than twice its sampling error in "
    "{n_rows:rows}, and is taken for spread. Compute y from the events themselves.",
    GB3Warning,
)
_DIVISOR = kind(
    "common-divisor",
    "y times the trials is always a multiple of {divisor:,}. Unless the events were rounded so, "
    "either the trials are {divisor:,} times too many, or y needs bounds=({lower:g}, {upper:g}).",
    GB3Warning,
)


def weak_spread(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Look for counts that hardly bear on the spread, and refuse a quantile that needs it."""
    if (trials := frame.trials) is None:
        return
    if trials.max() == 1 and rows.model.mu_follows_spread and not frame.has_groups:
        raise ValueError(
            "Every row has one trial, which says nothing of how true rates vary, so only tau=0.5 "
            "can be fitted. If a unit has several rows, add them up, or add (1 | unit)."
        )
    events = events_of(frame.y, trials, rows.model.family.bounds)
    if spread_is_hidden(events, trials, frame.counts_of_rows):
        yield _WEAK_SPREAD()


def weighted_by_trials(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Look for the habit of R's `glm`, which takes the trials as weights."""
    weights, trials = frame.weights, frame.trials
    if weights is None or trials is None or trials.max() == 1:
        return
    ratios = weights / trials
    if np.allclose(ratios, ratios[0], 1e-6, 0) and (np.ptp(trials) or ratios[0] == 1):
        yield _WEIGHTS()


def offset_by_trials(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Look for the habit of Poisson regression, which takes the log of the trials as an offset."""
    if frame.offset is None or frame.trials is None:
        return
    logs = np.log(frame.trials)
    if np.std(frame.offset.values(frame.data) - logs) < _SAME_LOG * np.std(logs):
        yield _OFFSET(offset=frame.offset.label)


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


def _wrong_denominator(frame: ModelFrame, rate: Array, trials: Array) -> Iterator[Note]:
    y, (lower, upper) = frame.y, frame.settings.family.bounds
    digit = _last_digit(y)
    missed = _misses(rate, digit / (upper - lower), trials)
    if missed.sum() < max(_FEWEST_ROWS, _SOME * np.sum((rate > 0) & (rate < 1))):
        return
    widths = (x for x in UNITS if y.min() >= 0 and y.max() <= x < upper - lower)
    width = next((x for x in widths if not _misses(y / x, digit / x, trials).any()), 0)
    advice = {
        "width": width,
        "units": UNITS.get(width),
        "trials": frame.schema.conditions["trials"][1],
    }
    yield _NOT_WHOLE(n_rows=missed.sum(), where=frame.data.rows.first(missed, y), **advice)


def _coarse_rounding(frame: ModelFrame, rate: Array, trials: Array) -> Iterator[Note]:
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
        yield _COARSE(step=step, n_rows=coarse.sum())


def _common_divisor(frame: ModelFrame, rate: Array, trials: Array) -> Iterator[Note]:
    events, (lower, upper) = np.unique(np.rint(rate * trials)), frame.settings.family.bounds
    divisor = int(np.gcd.reduce(events.astype(np.int64)))
    is_rounding = _last_digit(frame.y).min() / (upper - lower) * trials.max() > 1
    if divisor > 1 and len(events) >= _FEWEST_VALUES and not is_rounding:
        yield _DIVISOR(divisor=divisor, lower=lower, upper=lower + divisor * (upper - lower))


def misread_counts(rows: Rows, frame: ModelFrame) -> list[Note]:
    """Look for rates that are valid one by one, but are not events over these trials."""
    (lower, upper), checks = (
        rows.model.family.bounds,
        (_wrong_denominator, _coarse_rounding, _common_divisor),
    )
    if (trials := frame.trials) is None:
        return []
    found = (list(check(frame, (frame.y - lower) / (upper - lower), trials)) for check in checks)
    return next(filter(None, found), [])
