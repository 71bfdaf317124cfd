"""A column of dates as a number of days, and the way back to the user's own type."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from .._typing import Array
from .._warnings import GB3Warning, warn
from .column import Column, require_complete
from .disguised_text import as_numbers
from .table import Table

_EPOCH, _DAY = datetime(1970, 1, 1), timedelta(days=1)  # as in matplotlib


def _times(column: Column) -> list[datetime] | None:
    """Return its levels as times, if they are. Text counts if it is in ISO form, as 2020-03-01."""
    if column.kind not in ("date", "text") or not all(x[4:8:3] == "--" for x in column.levels):
        return None
    try:
        return [datetime.fromisoformat(level) for level in column.levels]
    except ValueError:
        return None


def days_of(column: Column) -> Array | None:
    """Return each row's days since 1970 on its own clock, or None if it does not hold dates.

    A missing value gives NaN.
    """
    if (times := _times(column)) is None:
        return None
    days = [(time.replace(tzinfo=None) - _EPOCH) / _DAY for time in times]
    return np.array([*days, np.nan])[column.values]


def utc_offsets(column: Column) -> list[float]:
    """Return the least and greatest hours that its clock is ahead of UTC, if it has a time zone."""
    offsets = [time.utcoffset() for time in _times(column) or ()]
    hours = [offset / timedelta(hours=1) for offset in offsets if offset is not None]
    return [min(hours), max(hours)] if hours else []


def as_days(column: Column, offsets: Sequence[float]) -> Array:
    """Return the `days_of` a column that held dates at fit, with those `utc_offsets`."""
    require_complete(column)
    if (days := days_of(column)) is None:
        raise ValueError(
            f"{column.label} held dates at fit, and now holds something else. Pass dates again, as "
            "from pd.to_datetime(s) or s.str.to_date()."
        )
    # Summer time may be an hour away from any that the fit saw.
    for hours in utc_offsets(column) if offsets else ():
        if not offsets[0] - 1 <= hours <= offsets[1] + 1:
            warn(
                f"{column.label} is in the time zone UTC{hours:+g}, and was in UTC{offsets[0]:+g} "
                "at fit. Times are read on their own clock, so convert them to that zone.",
                GB3Warning,
            )
            break
    return days


def warn_of_packed_dates(column: Column) -> None:
    """Warn of numbers such as 20200301, which jump at the end of each month."""
    x = column.values
    if column.kind == "number" and x.min() > 1.8e7 and x.max() < 2.2e7 and not np.any(x % 1):
        months, days = np.divmod(x % 10_000, 100)
        if np.all((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)):
            warn(
                f"{column.label} looks like dates written as numbers, such as {x[0]:.0f}, which "
                "are not evenly spaced. Convert it with pd.to_datetime(s, format='%Y%m%d').",
                GB3Warning,
            )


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
    """Return a date of the same type as `origin`, so many days after it on its own clock."""
    if isinstance(origin, np.datetime64):
        return origin + np.timedelta64(timedelta(days=days))
    if hasattr(origin, "tz_localize") and origin.tzinfo:  # pandas would add elapsed time
        on_clock = origin.tz_localize(None) + timedelta(days=days)
        return on_clock.tz_localize(origin.tzinfo, ambiguous=True, nonexistent="shift_forward")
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
