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
# At most so many distinct values at one end of a column are strays, if they lie beyond a gap of so
# many times the others' range. A smaller gap is enough for an absurd residual, or a code.
_MOST_STRAYS, _GAP, _GAP_OF_A_SUSPECT = 3, 20.0, 1.0
_CODES = 10.0 ** np.arange(2, 12) - 1  # 99, 999 and so on
# A column that orders this many rows and values exactly as y does is a function of y.
_ROWS_TO_TELL, _VALUES_TO_TELL, _ROWS_COMPARED = 20, 10, 2000


_STRAYS = kind(
    "stray-values",
    "{columns!r} is far from all its other values in {n_rows:rows}, which can decide its effect"
    "{misfit:? and leave y far outside its fitted distribution}. If that is an error, or a code "
    "for a missing value, correct it or drop the row. If it is sound, take the column's log.",
    OutlierWarning,
)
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


def _as_they_stand(rows: Rows) -> list[int]:
    """Return the columns of numbers that some term takes with no log, and not as a factor."""
    found = set[int]()
    for term in (x for part in rows.model.named_parts.values() for x in part.terms):
        found |= set(term.sources) - {*term.logged_in, *(x.sources[0] for x in term.factors())}
    return [j for j in sorted(found) if rows.data.columns[j].kind == "number"]


def _strays(x: Array, absurd: Array) -> Array:
    """Mark the few outermost values that lie beyond a wide gap, and any codes of nines."""
    distinct, marked = np.unique(x), np.zeros(len(x), dtype=bool)
    if not (most := min(_MOST_STRAYS, (len(distinct) - 1) // 3)):
        return marked
    is_code = np.isin(np.abs(x), _CODES)
    if distinct[0] < 0 <= distinct[1]:  # which a long tail would hide
        marked = is_code & (x < 0)
    for sign, values in ((1, distinct / 2), (-1, -distinct[::-1] / 2)):
        outer = values[-most - 1 :]
        for reach, suspect in ((_GAP, np.True_), (_GAP_OF_A_SUSPECT, absurd | is_code)):
            if (gaps := np.diff(outer) / reach > outer[:-1] - values[most]).any():
                marked |= suspect & (sign * x / 2 > outer[gaps.argmax()])
    return marked


def outliers(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Look for stray values of a column, and for other residuals that chance cannot give."""
    limit = -ndtri(_ABSURD / (2 * len(frame.y)))
    sizes = predictive(rows, observed=True).far_residuals(frame.y, limit)
    absurd, explained = sizes > limit, np.zeros(len(sizes), dtype=bool)
    for j in _as_they_stand(rows):
        x = rows.data.columns[j].values
        if (stray := _strays(x, absurd)).any():
            explained |= stray
            yield _STRAYS(
                columns=[rows.model.schema.names[j]],
                n_rows=stray.sum(),
                misfit=(absurd & stray).any(),
                where=rows.data.rows.first(stray, x),
            )
    if (absurd := absurd & ~explained).any():
        yield _OUTLIERS(
            n_rows=absurd.sum(),
            size=sizes[absurd].max(),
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
