"""A column of dates as a number of days, and the way back to the user's own type."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from .._typing import Array
from .column import Column, require_complete
from .table import Table
from .text import as_numbers

_EPOCH, _DAY = datetime(1970, 1, 1), timedelta(days=1)  # as in matplotlib


def days_of(column: Column) -> Array | None:
    """Return each row's days since 1970 on its own clock, or None if it does not hold dates.

    Text counts if it is in ISO form, as in "2020-03-01". A missing value gives NaN.
    """
    if column.kind not in ("date", "text") or not all(x[4:8:3] == "--" for x in column.levels):
        return None
    try:
        times = [datetime.fromisoformat(level).replace(tzinfo=None) for level in column.levels]
    except ValueError:
        return None
    return np.array([*((time - _EPOCH) / _DAY for time in times), np.nan])[column.values]


def as_days(column: Column) -> Array:
    """Return the `days_of` a column that held dates at fit."""
    require_complete(column)
    if (days := days_of(column)) is None:
        raise ValueError(
            f"{column.label} held dates at fit, and now holds something else. Pass dates again, as "
            "from pd.to_datetime(s) or s.str.to_date()."
        )
    return days


def numbers_or_days(column: Column) -> Array:
    """Return a column's numbers, or its days if it holds dates."""
    return as_numbers(column) if (days := days_of(column)) is None else days


def date_text(days: float) -> str:
    """Return the date that is so many days after 1970, with its time unless that is midnight."""
    if not (datetime.min - _EPOCH) / _DAY <= days < (datetime.max - _EPOCH) / _DAY:
        raise ValueError(f"No date is {days:.6g} days after 1970. Pass a smaller step.")
    return (_EPOCH + timedelta(days=days)).isoformat(" ").removesuffix(" 00:00:00")


def as_datetimes(days: Array) -> Array:
    """Return days since 1970 as NumPy's times, to the millisecond."""
    return np.round(days * 86_400_000).astype("datetime64[ms]")


def holding(column: Column, numbers: Array) -> Column:
    """Return a column like this one, whose `numbers_or_days` are given."""
    if days_of(column) is None:
        return replace(column, kind="number", values=numbers, exact=None)
    distinct, codes = np.unique(numbers, return_inverse=True)
    return replace(column, kind="date", values=codes, levels=list(map(date_text, distinct)))


def _later(origin: Any, days: float) -> Any:
    """Return a date of the same type as `origin`, so many days after it."""
    if isinstance(origin, np.datetime64):
        return origin + np.timedelta64(timedelta(days=days))
    if not isinstance(origin, str):
        return origin + timedelta(days=days if isinstance(origin, datetime) else round(days))
    if len(origin) == len("2020-03-01"):
        return _later(date.fromisoformat(origin), days).isoformat()
    return _later(datetime.fromisoformat(origin), days).isoformat(origin[10])


def dates_at(table: Table, position: int, days: Array) -> Array:
    """Return the cells that a column of dates would hold at these `days_of`."""
    own = days_of(table.column(position))
    assert own is not None
    row = int(np.argmax(np.isfinite(own)))
    origin, (distinct, codes) = table.cell(row, position), np.unique(days, return_inverse=True)
    cells = [None if np.isnan(x) else _later(origin, float(x - own[row])) for x in distinct]
    return np.array(cells, dtype="datetime64[us]" if isinstance(origin, np.datetime64) else object)[
        codes
    ]
