"""A column of dates as a number of days, and the way back to the user's own type."""

from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from .._typing import Array
from .column import Column
from .table import Table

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
