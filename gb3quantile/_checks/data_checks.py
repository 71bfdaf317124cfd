"""Signs, in the training data, that the user's input is not what they take it for."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from .._model.predictive import predictive
from .._model.rows import Rows
from .._notes import Note, kind
from .._training.frame import ModelFrame
from .._typing import Array
from .._warnings import LeakageWarning, OutlierWarning, PiledResponseWarning

# A pile is this many ties at an extreme, and this many times the ties at any of the next values.
# Rounding a density as steep as 1 / y gives a ratio of 2.2.
_PILE, _PILE_RATIO, _NEIGHBOURS = 5, 4, 5
# Fewer ties count if they sit this many times nearer to the bound than the next values are to
# each other. Rounded rates are a whole step from the bound, and midpoints of bins half a step.
_SMALL_PILE, _OFF_THE_GRID = 3, 3
# A residual is absurd when a correct model would give one so large in this share of tables.
_ABSURD = 1e-6
# A column that orders this many rows and values exactly as y does is a function of y.
_ROWS_TO_TELL, _VALUES_TO_TELL, _ROWS_COMPARED = 20, 10, 2000


_FRACTIONS = "{fractions:?y never passes 1. If it holds fractions, set bounds=(0, 1). If not: }"
_PILED = kind(
    "piled-response",
    _FRACTIONS + "y is piled up at its {upper:?greatest}{upper:~least} value between the bounds, "
    "which {n_rows:rows} share, and that distorts every quantile. If those rows were clipped or "
    "squeezed, put them back at {bound:g} and use InflatedGB3QuantileRegressor; if y cannot pass "
    "that value, make it one of that estimator's bounds.",
    PiledResponseWarning,
)
_OUTLIERS = kind(
    "outliers",
    _FRACTIONS + "y is far outside its fitted distribution in {n_rows:rows}, with a quantile "
    "residual of size {size:.1f}. Correct any errors. {rates:?For zeros or ones that were nudged "
    "inside the bounds, use InflatedGB3QuantileRegressor. }If they are sound, "
    "{model_based:?try another link, or let the spread vary}"
    "{model_based:~fit each quantile with its own tau}.",
    OutlierWarning,
)
_LEAK = kind(
    "leakage",
    "{column} {events:?holds the events themselves}{events:~is y itself, or a function of y alone}"
    ", so y is regressed on itself. Drop it from X, or list the columns to use in mu_features.",
    LeakageWarning,
)


def _may_be_fractions(frame: ModelFrame) -> bool:
    """Tell whether percentages all lie below 1, which is the likelier cause of what is found."""
    family = frame.settings.family
    return bool(family.observes_rate and family.bounds == (0, 100) and frame.y.max() <= 1)


def _is_pile(distances: Array, counts: Array, centres: Array, all_centres: Array) -> bool:
    """Judge the first of some distinct values, given by their distances from the nearer bound."""
    if len(counts) <= _NEIGHBOURS or counts[0] < _SMALL_PILE:
        return False
    if counts[0] >= _PILE and counts[0] > _PILE_RATIO * counts[1:].max():
        return True
    duplicates = np.ptp(centres) == 0 < np.ptp(all_centres)  # of one row, which tie in X as well
    return not duplicates and _OFF_THE_GRID * distances[0] < np.diff(distances).min()


def _piles(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    family, y = rows.model.family, frame.y
    values, counts = np.unique(y[~np.isin(y, family.bounds)], return_counts=True)
    ends, centres = (
        (slice(_NEIGHBOURS + 1), slice(-1, -_NEIGHBOURS - 2, -1)),
        rows.parameters.etas["mu"],
    )
    for upper, (bound, end) in enumerate(zip(family.bounds, ends, strict=True)):
        tied = y == values[end][0]
        if _is_pile(np.abs(values[end] - bound), counts[end], centres[tied], centres):
            yield _PILED(
                upper=bool(upper),
                bound=bound,
                n_rows=tied.sum(),
                fractions=_may_be_fractions(frame),
                where=rows.data.rows.first(tied, y),
            )


def outliers(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Look for residuals that chance cannot give."""
    limit = -ndtri(_ABSURD / (2 * len(frame.y)))
    sizes = predictive(rows, observed=True).far_residuals(frame.y, limit)
    if (absurd := sizes > limit).any():
        yield _OUTLIERS(
            n_rows=absurd.sum(),
            size=sizes.max(),
            rates=rows.model.family.observes_rate,
            model_based=rows.model.is_model_based,
            fractions=_may_be_fractions(frame),
            where=rows.data.rows.first(absurd, frame.y),
        )


def _is_function_of(x: Array, y: Array) -> bool:
    """Tell whether x is y in other units, or rounded, or on another scale such as the logit."""
    x, y = ((v - v.mean()) / np.abs(v).max() if np.ptp(v) else 0 * v for v in (x / 4, y))
    if not (x.any() and y.any()) or abs(correlation := x @ y / np.sqrt(x @ x * (y @ y))) < 0.3:
        return False
    n_values = min(len(np.unique(x)), len(np.unique(y)))
    if 1 - correlation**2 < 1e-10:
        return n_values > 3  # any two values lie on a line, and three evenly spaced ones do
    if len(y) < _ROWS_TO_TELL or n_values < _VALUES_TO_TELL:
        return False
    x = x * np.sign(correlation)
    return bool(np.diff(x[np.lexsort((x, y.round(12)))]).min() > -1e-9 * np.ptp(x))


def leaks_or_piles(rows: Rows, frame: ModelFrame) -> list[Note]:
    """Look for a column that is y itself, and failing that for many ties at an extreme of y."""
    family, y, notes = rows.model.family, frame.y, []
    events, some = (
        family.counts(y, frame.trials).get("y"),
        slice(0, None, 1 + len(y) // _ROWS_COMPARED),
    )
    for x in (rows.data.columns[j] for j in rows.model.schema.names):
        are_events = x.kind == "number" and events is not None and np.array_equal(x.values, events)
        if are_events or (x.kind == "number" and _is_function_of(x.values[some], y[some])):
            notes.append(_LEAK(column=x.label, events=are_events))
    return notes if notes or not family.observes_rate else list(_piles(rows, frame))
