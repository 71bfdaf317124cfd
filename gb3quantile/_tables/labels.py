"""Matching the labels of levels and groups, and noticing those that nearly match."""

import unicodedata
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal, InvalidOperation
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._arguments import choice
from .._typing import Array
from .._warnings import SimilarLevelsWarning, warn
from .column import LONGEST_WHOLE_FLOAT, Column
from .rowset import count_rows
from .times import as_time


def averages_unseen(estimator: Any) -> bool:
    """Tell whether an estimator gives a factor's unseen levels its mean effect."""
    return choice(estimator.unseen_levels, "unseen_levels", ("error", "average")) == "average"


def _instant(label: Any) -> Hashable:
    """Return what all the ways to write one time share, or None for any other label."""
    if (time := as_time(label)) is None:
        return None
    epoch = datetime(1970, 1, 1, tzinfo=time.tzinfo and UTC)
    return epoch.tzinfo, (time - epoch).total_seconds()


def places_among(values: Sequence[Any], levels: Sequence[Any]) -> Array:
    """Return each value's place among `levels`, or -1 if it is not there."""
    # By value first, then by spelling: polars declares 1, 2, 3 as the categories "1", "2", "3".
    known = {str(level): k for k, level in enumerate(levels)}
    known |= {level: k for k, level in enumerate(levels)}
    places = [known.get(value, known.get(str(value), -1)) for value in values]
    new = (k for k, place in enumerate(places) if place < 0)
    if times := {k: time for k in new if (time := _instant(values[k]))}:
        instants = {_instant(level): k for k, level in enumerate(levels)}
        for k, time in times.items():
            places[k] = instants.get(time, -1)
    return np.array(places, dtype=int)


def labels_for(levels: Sequence[Any], column: Column) -> tuple[list[Any], Array]:
    """Return a column's `distinct` labels, rounded if the fit that gave these levels rounded them.

    Before format 7, long whole numbers in a column of objects went through floats. Periods are
    spelt as pandas does if the levels are, as in "2020Q1".
    """
    labels, codes = column.distinct
    if column.times and column.times.frequency and not any(map(as_time, levels)):
        period = nw.dependencies.get_pandas().Period
        return [str(period(label, column.times.frequency)) for label in labels], codes
    in_objects = column.exact is not None and column.exact.dtype == object
    if in_objects and all(isinstance(x, int) and x == float(x) for x in levels):
        return [float(x) for x in labels], codes
    return labels, codes


def _plain_text(text: str) -> str:
    """Return text without case, spacing, a final full stop or a particular Unicode form."""
    plain = unicodedata.normalize("NFKC", text).casefold().rstrip(". ")
    return "".join(c for c in plain if c.isprintable() and c != " ")


def _meaning(label: Any) -> Hashable:
    """Return the number or the time that a label spells, or else its plain text."""
    if isinstance(label, float):  # a float32 has about this many digits
        return Decimal(f"{label:.7g}") if label % 1 else int(label)
    plain = _plain_text(str(label))
    with suppress(InvalidOperation):
        if (number := Decimal({"true": "1", "false": "0"}.get(plain, plain))).is_finite():
            return number
    return time.replace(tzinfo=None) if (time := as_time(str(label).strip())) else plain


def respelt(labels: Sequence[Any], levels: Sequence[Any]) -> dict[Any, Any]:
    """Return the labels that are not among `levels` but nearly are, each with that level."""
    new = [x for x, place in zip(labels, places_among(labels, levels), strict=True) if place < 0]
    known = {_meaning(level): level for level in levels} if new else {}
    return {label: known[meaning] for label in new if (meaning := _meaning(label)) in known}


def warn_of_rounded_labels(column: Column) -> None:
    """Warn when identifiers come as floats that are too long to be told apart."""
    is_float = column.kind == "number" and column.exact is None
    if is_float and max(map(abs, column.ends)) >= LONGEST_WHOLE_FLOAT:
        warn(
            f"{column.label} holds labels as floats of 16 digits or more, so different ones may "
            "have been rounded to the same. Read that column as integers or as text.",
            SimilarLevelsWarning,
        )


def warn_of_respelling(column: Column, levels: Sequence[Any]) -> None:
    """Warn of new labels that match a level of the fit but for their type, case or spacing."""
    labels, codes = column.distinct
    if twins := respelt(labels, levels):
        rows, (label, twin) = (
            np.array([x in twins for x in labels])[codes],
            next(iter(twins.items())),
        )
        warn(
            f"{column.label} has labels that differ from those of the fit only in type, case or "
            f"spacing, in {count_rows(int(rows.sum()))}, such as {label!r} for {twin!r}. They are "
            "taken as new levels, without the effects that were fitted. Spell them as at fit.",
            SimilarLevelsWarning,
        )


def warn_of_near_duplicates(column: Column) -> None:
    """Warn when two levels differ only in case, spacing, a final full stop or Unicode form."""
    seen: dict[str, str] = {}
    for level in column.levels:
        if (twin := seen.setdefault(_plain_text(level), level)) != level:
            warn(
                f"{column.label} has the levels {twin!r} and {level!r}, which look alike but are "
                "fitted separately. Tidy the column, or declare it a category.",
                SimilarLevelsWarning,
            )
            return
