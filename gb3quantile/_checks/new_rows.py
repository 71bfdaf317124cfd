"""Notes on rows that a fitted model is asked about, and cannot speak for."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from .._model.model import Model
from .._model.rows import NEW_GROUP, Rows
from .._notes import Note, kind, raised
from .._tables.dates import date_text, days_of, numbers_or_days
from .._tables.disguised_text import as_numbers
from .._tables.labels import warn_of_respelling, warn_of_rounded_labels
from .._warnings import ExtrapolationWarning, InferenceWarning

_REACH = 0.5  # how far past its training range a column may go, as a share of that range
_REACH_FOR_A_NOTE = 0.1
_REACH_OF_DATES = 0.1  # without `time`, whose intervals allow for a trend that was only noise
_REACH_OF_LOG = 10  # the factor by which a logged column may fall below it

_BEYOND = kind(
    "beyond-range",
    "The fit saw {columns!r} only from {ends}, so results beyond that rest on the model's form.",
)
_EXTRAPOLATION = kind(
    "extrapolation",
    "{step:?After a step of {step}, }{at:?As it is set by at, }{columns!r} is far outside its "
    "training range, {ends}, in {n_rows:rows}. The data say nothing of the term {term} out there. "
    "{step:?Pass a smaller step.}{step:~{dates:?A trend need not go on as it ended.}"
    "{dates:~Check the values and their units.}}",
    ExtrapolationWarning,
)
_UNDETERMINED = kind(
    "row-not-estimable",
    "The prediction is not estimable in {n_rows:rows}: the training rows had no such combination "
    "of values. An empty cell of an interaction gets only the main effects.",
    InferenceWarning,
)


def _risky_columns(model: Model, among: set[int] | None) -> dict[int, str]:
    """Return the numeric columns that are in a curved term or a shape, each with that place."""
    places: dict[int, str] = {}
    for name, part in model.named_parts.items():
        for term in (x for x in part.terms if among is None or among.intersection(x.sources)):
            numbers = set(term.sources) - {factor.sources[0] for factor in term.factors()}
            # A cycle is known everywhere once the rows have spanned most of it.
            seen = {
                j for j, x in term.periods.items() if np.ptp(model.schema.ranges.get(j, x)) >= x / 2
            }
            risky = numbers if name in model.shape_parts else {*term.curved_in, *term.periods}
            for j in sorted(risky - seen):
                places.setdefault(j, f"{term.written_as} in {name}")
    return {j: place for j, place in places.items() if j in model.schema.ranges}


def _range_text(low: float, high: float, is_date: bool) -> str:
    return " to ".join(date_text(x) if is_date else f"{x:.6g}" for x in (low, high))


def beyond_range(rows: Rows, columns: Collection[int]) -> Iterator[Note]:
    """Yield a table's note on each of some columns that clearly passes its training range."""
    schema = rows.model.schema
    factors = {j for part in rows.model.parts.values() for j in part.factors}
    cycles = {j for part in rows.model.parts.values() for x in part.terms for j in x.periods}
    used = {j for part in rows.model.parts.values() for j in part.sources} - factors - cycles
    for j in sorted(used.intersection(columns, schema.ranges)):
        (low, high), column = schema.ranges[j], rows.data.columns[j]
        values, reach = numbers_or_days(column), _REACH_FOR_A_NOTE * (high - low)
        if values.min() < low - reach or values.max() > high + reach:
            ends = _range_text(low, high, days_of(column) is not None)
            yield _BEYOND(columns=[schema.names[j]], ends=ends)


def warn_of_extrapolation(rows: Rows, moved: set[int] | None = None, **cause: Any) -> list[Note]:
    """Warn of rows far outside the training range, and return those notes.

    With `moved`, look only at those columns. The `cause` is their `step`, or ``at=True``.
    """
    schema, parts, found = rows.model.schema, rows.model.parts.values(), []
    for j, place in _risky_columns(rows.model, moved).items():
        low, high = schema.ranges[j]
        if low == high or (moved is not None and j not in moved):
            continue
        days = days_of(column := rows.data.columns[j])
        values, is_date = as_numbers(column) if days is None else days, days is not None
        is_time = rows.model.serial is not None and rows.model.serial.position == j
        reach = (_REACH_OF_DATES if is_date and not is_time else _REACH) * (high - low)
        is_logged = any(j in term.logged_in for part in parts for term in part.terms)
        least = max(low - reach, low / _REACH_OF_LOG) if is_logged else low - reach
        if (far := (values < least) | (values > high + reach)).any():
            note = _EXTRAPOLATION(
                columns=[schema.names[j]],
                ends=_range_text(low, high, is_date),
                n_rows=far.sum(),
                term=place,
                dates=is_date,
                where=rows.data.rows.first(far, None if is_date else values),
                **cause,
            )
            found.append(raised(note))
    return found


def _warn_of_respelt_levels(rows: Rows) -> None:
    """Look for rounded labels, and at those that are new groups or get an average effect."""
    known: dict[int, list] = {}
    read = [
        (x.term, rows.groups[k]) for k, (_, x) in enumerate(rows.model.groups) if k not in rows.held
    ]
    labelled = {j for term, _ in read for j in term.grouping}
    for j in labelled.union(*(part.factors for part in rows.model.parts.values())):
        warn_of_rounded_labels(rows.data.columns[j])
    for term, codes in read:
        if np.any(codes == NEW_GROUP):
            known |= dict(zip(term.grouping, term.levels, strict=True))
    for part in rows.model.named_parts.values():
        known |= {j: f.levels + f.absent for j, f in part.factors.items() if f.takes_new_levels}
    for j, levels in known.items():
        warn_of_respelling(rows.data.columns[j], levels)


def checked(rows: Rows, is_scored: bool = False, parts: Collection[str] = ()) -> Rows:
    """Return the rows, after warning of any whose prediction is not what it seems.

    A score measures the harm of extrapolation, so it needs no warning of that. `parts` are those
    that the prediction depends on, if not all.
    """
    if not is_scored:
        warn_of_extrapolation(rows)
    _warn_of_respelt_levels(rows)
    if (undetermined := rows.undetermined(parts or rows.model.parts)).any():
        raised(_UNDETERMINED(n_rows=undetermined.sum(), where=rows.data.rows.first(undetermined)))
    return rows
