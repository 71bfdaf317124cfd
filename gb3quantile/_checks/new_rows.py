"""Notes on rows that a fitted model is asked about, and cannot speak for."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._model.model import Model
from .._model.rows import NEW_GROUP, Rows
from .._notes import Note, kind, raised
from .._tables.column import Column
from .._tables.dates import date_text, days_of, holding, numbers_or_days
from .._tables.disguised_text import as_numbers
from .._tables.labels import warn_of_respelling, warn_of_rounded_labels
from .._typing import Array
from .._warnings import ExtrapolationWarning, InferenceWarning

_REACH = 0.5  # how far past its training range a column may go, as a share of that range
_REACH_FOR_A_NOTE = 0.1
_REACH_OF_DATES = 0.1  # without `time`, whose intervals allow for a trend that was only noise
_REACH_OF_LOG = 10  # the factor by which a logged column may fall below it
# In a straight term, the stretch beyond the range must also multiply some odds by 100, or else be
# so many times that range and do anything at all.
_SHIFT, _REACH_OF_LINES, _NO_SHIFT = np.log(100), 10, 0.01
_SHIFT_BELOW_0 = 0.25  # for a negative value in a column that had none, as a code is in an amount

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


def _places(model: Model, among: set[int]) -> dict[int, tuple[str, bool]]:
    """Return the term in which each of some columns is riskiest, and whether that is straight.

    A term of a shape does not count as straight, and a factor has no place.
    """
    risky, straight = dict[int, str](), dict[int, str]()
    for name, part in model.named_parts.items():
        slopes = (term for group in part.groups for term in group.term.terms)
        for term in (*part.terms, *slopes, *filter(None, [part.offset])):
            if among.isdisjoint(term.sources):
                continue
            numbers = set(term.sources) - {factor.sources[0] for factor in term.factors()}
            # A cycle is known everywhere once the rows have spanned most of it.
            seen = {
                j for j, x in term.periods.items() if np.ptp(model.schema.ranges.get(j, x)) >= x / 2
            }
            curved = numbers if name in model.shape_parts else {*term.curved_in, *term.periods}
            for j in sorted(numbers & among - seen):
                places = risky if j in curved else straight
                places.setdefault(j, f"{term.written_as} in {name}")
    return {j: (place, j not in risky) for j, place in (straight | risky).items()}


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


def _may_pass(column: Column, low: float, high: float) -> bool:
    """Tell, at little cost, whether a column may leave a range."""
    return column.kind != "number" or not low <= column.ends[0] <= column.ends[1] <= high


def _is_wild(rows: Rows, position: int, values: Array, far: Array, negative: Array) -> Array:
    """Mark those of the `far` or `negative` rows whose stretch beyond the range does too much.

    A long tail often passes half of its range, and harmlessly. So that stretch must by itself move
    a predictor a long way, or else be many times the range.
    """
    if not (far := far | negative).any():
        return far
    low, high = rows.model.schema.ranges[position]
    some, x = rows.take(np.flatnonzero(far)), values[far]
    column = holding(some.data.columns[position], inside := x.clip(low, high))
    within = replace(some, data=some.data.with_column(position, column))
    shifts = np.zeros(len(x))
    for name in rows.model.predictors(rows.model.parts):
        shifts = np.maximum(shifts, np.abs(some.predictor(name) - within.predictor(name)))
    is_remote = np.abs(x - inside) > _REACH_OF_LINES * (high - low)
    shifts += is_remote * (position in rows.model.monotone)  # a slope held at 0 still has an error
    wild = far.copy()
    wild[far] = shifts > np.select([is_remote, negative[far]], [_NO_SHIFT, _SHIFT_BELOW_0], _SHIFT)
    return wild


def warn_of_extrapolation(rows: Rows, moved: set[int] | None = None, **cause: Any) -> list[Note]:
    """Warn of rows far outside the training range, and return those notes.

    With `moved`, look only at those columns. The `cause` is their `step`, or ``at=True``.
    """
    schema, parts, found = rows.model.schema, rows.model.parts.values(), []
    columns, ranges = rows.data.columns, schema.ranges
    read = (j for j in ranges if j in columns and (moved is None or j in moved))
    if not (passing := [j for j in read if _may_pass(columns[j], *ranges[j])]):
        return []
    for j, (place, is_straight) in _places(rows.model, set(passing)).items():
        (low, high), days = ranges[j], days_of(columns[j]) if j in schema.zones else None
        if low == high or (is_straight and "step" in cause):  # a line's step only sets the units
            continue
        values, is_date = as_numbers(columns[j]) if days is None else days, days is not None
        is_time = rows.model.serial is not None and rows.model.serial.position == j
        reach = (_REACH_OF_DATES if is_date and not is_time else _REACH) * (high - low)
        is_logged = any(j in term.logged_in for part in parts for term in part.terms)
        least = max(low - reach, low / _REACH_OF_LOG) if is_logged else low - reach
        far = (values < least) | (values > high + reach)
        negative = (values < 0) & (low >= 0) & (not is_date and "step" not in cause)
        certain = far & (not is_straight)
        if (far := certain | _is_wild(rows, j, values, far & ~certain, negative & ~certain)).any():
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
    for part in rows.model.named_parts.values() if rows.data.averages_unseen else ():
        known |= {j: f.levels + f.absent for j, f in part.factors.items() if f.shares is not None}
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
    if np.count_nonzero(undetermined := rows.undetermined(parts or rows.model.parts)):
        raised(_UNDETERMINED(n_rows=undetermined.sum(), where=rows.data.rows.first(undetermined)))
    return rows
