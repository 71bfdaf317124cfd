"""Signs, in the training data, that the user's input is not what they take it for."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from .._model.predictive import predictive
from .._model.rows import Rows
from .._notes import Note, kind
from .._training.frame import ModelFrame
from .._typing import Array
from .._warnings import LeakageWarning, OutlierWarning
from .tie_checks import FRACTIONS, may_be_fractions, ties

# A residual is absurd when a correct model would give one so large in this share of tables.
_ABSURD = 1e-6
# A column that orders this many rows and values exactly as y does is a function of y.
_ROWS_TO_TELL, _VALUES_TO_TELL, _ROWS_COMPARED = 20, 10, 2000


_OUTLIERS = kind(
    "outliers",
    FRACTIONS + "y is far outside its fitted distribution in {n_rows:rows}, with a quantile "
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
            fractions=may_be_fractions(frame),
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


def leaks_or_ties(rows: Rows, frame: ModelFrame) -> list[Note]:
    """Look for a column that is y itself, and failing that for `ties` in y."""
    family, y, notes = rows.model.family, frame.y, []
    events, some = (
        family.counts(y, frame.conditions).get("y"),
        slice(0, None, 1 + len(y) // _ROWS_COMPARED),
    )
    for x in (rows.data.columns[j] for j in rows.model.schema.names):
        are_events = x.kind == "number" and events is not None and np.array_equal(x.values, events)
        if are_events or (x.kind == "number" and _is_function_of(x.values[some], y[some])):
            notes.append(_LEAK(column=x.label, events=are_events))
    return notes or ties(rows, frame)
