"""The trials of a count model, and observed rates checked against them."""

import numpy as np

from .._typing import Array
from .column import Column
from .disguised_text import as_numbers
from .response import look_whole, snap
from .rowset import count_rows

_HALF_A_PERCENT = 0.005 + 1e-6  # what rounding a rate to a whole percentage can move it
_MOST_TRIALS = 2.0**53
_MOST = 0.9  # of the rows; a few may have more events than trials by mistake
_CHECK_TRIALS = (
    "Check that trials names the denominator of y, and that y is rounded by no more than half a "
    "percentage point."
)
_ROWS_TO_TELL = 10  # of a pattern that a true rate would not show by chance
UNITS = {1e5: "a rate per 100,000", 1e4: "a rate per 10,000", 1e3: "a rate per 1,000"}
UNITS |= {100.0: "percentages", 1.0: "fractions"}


def read_trials(column: Column) -> Array:
    """Return whole numbers, 0 or more."""
    values = as_numbers(column)
    whole = np.rint(values)
    slack = np.minimum(4 * column.rounding * np.abs(values), 0.01) + 1e-9
    for wrong, problem in (
        (values < 0, "negative"),
        (np.abs(values - whole) > slack, "not whole numbers"),
        (values > _MOST_TRIALS, "too many to count"),
    ):
        if wrong.any():
            raise ValueError(
                f"{column.label} holds the trials, which are {problem} in "
                f"{count_rows(int(wrong.sum()))}. {column.rows.first(wrong, values)} If a Pipeline "
                "scales that column, pass it through unchanged: make_column_transformer((scaler, "
                "other_columns), remainder='passthrough', verbose_feature_names_out=False). trials "
                "names a column; it is not the number of trials."
            )
    return whole


def _is_attainable(rate: Array, trials: Array) -> Array:
    """Tell where some count of the trials gives the rate, to a whole percentage."""
    nearest = np.rint(rate * trials) / trials
    return (rate >= 0) & (rate <= 1) & (np.abs(rate - nearest) <= _HALF_A_PERCENT)


def _gives_whole_events(rate: Array, trials: Array) -> bool:
    """Tell whether the rates are unrounded, and are whole numbers of events over the trials."""
    events = rate * trials
    return bool(np.all(np.abs(events - np.rint(events)) <= np.minimum(1e-5 * events, 0.01)))


def _other_units(y: Array, trials: Array, bounds: tuple[float, float]) -> list[str]:
    """Return the advice for each other reading of y that fits every row."""
    ways, could_count = [], np.mean((y >= 0) & (np.rint(y) <= trials)) >= _MOST
    if could_count and look_whole(y):
        scale = "" if bounds == (0, 1) else ", on the scale of bounds"
        advice = f"It looks like counts of events: pass events / trials{scale}."
        could_be_rates = bounds != (0, 1) and bounds[0] <= y.min() and y.max() <= bounds[1]
        ways.append(f"{advice} Or is it a rate? {_CHECK_TRIALS}" if could_be_rates else advice)
    elif bounds == (0, 1) and y.max() > 1:
        widths = (x for x in UNITS if _gives_whole_events(y / x, trials))
        if (width := next(widths, None)) == 1 and np.median(y) <= 1:
            return ["Those rows have more events than trials. Correct or drop such rows."]
        if width is not None and y.max() <= width:
            return [f"It looks like {UNITS[width]}: set bounds=(0, {width:g})."]
    if bounds != (0, 100) and _is_attainable(y / 100, trials).all() and np.mean(y > 1) > 0.05:
        ways.append("It looks like percentages: set bounds=(0, 100).")
    if bounds != (0, 1) and _is_attainable(y, trials).all():
        ways.append("It looks like fractions: leave bounds at (0, 1).")
    if not ways and np.mean(y > bounds[1]) > 1 - _MOST:
        ways += ["If it counts events, pass events / trials."] if could_count else []
        ways.append("If it is a rate per 1,000, or the like, set bounds=(0, 1000) to match.")
    return ways


def observed_rates(y: Column, trials: Array, bounds: tuple[float, float]) -> Array:
    """Return y, checked to be events over trials. A row without trials gets the lower bound."""
    values, counted = np.where(trials > 0, snap(y, bounds), bounds[0]), trials > 0
    rate = (values - bounds[0]) / (bounds[1] - bounds[0])
    if (wrong := ~_is_attainable(rate, np.maximum(trials, 1))).any():
        outside = (rate < 0) | (rate > 1)
        ways = _other_units(values[counted], trials[counted], bounds)
        if outside.any():
            problem, wrong = f"is outside the bounds ({bounds[0]:g}, {bounds[1]:g})", outside
            advice = "Correct or drop such rows."
        else:
            problem = "is a rate that no count of its trials gives"
            n = trials[np.argmax(wrong)]
            advice = f"It has {n:,.0f} trials. {_CHECK_TRIALS}"
        raise ValueError(
            f"y {problem} in {count_rows(int(wrong.sum()))}. {y.rows.first(wrong, values)} "
            f"{' '.join(ways) or advice}"
        )
    return values


def require_plausible(y: Column, trials: Array, bounds: tuple[float, float]) -> None:
    """Refuse training rates that are valid one by one, but together show other units."""
    rate = (y.values - bounds[0]) / (bounds[1] - bounds[0])
    events, some = rate * trials, rate > 0
    if np.isin(y.values, (0, 1)).all() and np.sum(trials[some] - 1) >= _ROWS_TO_TELL:
        raise ValueError(
            "y is only ever 0 or 1, even with several trials, so it looks like counts of events. "
            f"{y.rows.first(some & (trials > 1), y.values)} Pass events / trials."
        )
    hundreds = np.abs(events / 100 - np.rint(events / 100)) < np.minimum(1e-6 * events, 0.004)
    varied_trials = len(np.unique(trials[some] % 100)) >= _ROWS_TO_TELL
    if bounds == (0, 1) and varied_trials and hundreds[some].all():
        raise ValueError(
            "y times the trials is always a multiple of 100, so y looks like percentages. "
            f"{y.rows.first(some, y.values)} Set bounds=(0, 100)."
        )
