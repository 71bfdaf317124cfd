"""A column of dates as a number of days, and the way back to the user's own type."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._typing import Array
from .._warnings import GB3Warning, warn
from .column import Column, require_complete
from .disguised_text import as_numbers, date_error, looks_like_dates
from .rowset import count_rows
from .times import DAY, END_OF_DAYS, FIRST_DAY, HOUR, Times, Zone, as_time, time_text

# A placeholder is this many interquartile ranges from the middle date, and this many days.
_FAR_IN_SPREADS, _FAR_IN_DAYS = 20, 40 * 365


def days_of(column: Column) -> Array | None:
    """Return each row's days since 1970 on its zone's clock, or None if it does not hold dates.

    A missing value gives NaN.
    """
    return None if column.times is None else column.times.days


def numbers_or_days(column: Column) -> Array:
    """Return a column's numbers, or its days if it holds dates."""
    return as_numbers(column) if column.times is None else column.times.days


def elapsed(column: Column) -> Array:
    """Return finite numbers as they stand, or dates as days since 1970, in UTC if zoned."""
    require_complete(column)
    return as_numbers(column) if column.times is None else column.times.ticks / DAY


def sole_date(columns: Mapping[int, Column]) -> int | None:
    """Return the position of the one column among some whose dates vary, if there is just one."""
    dated = [j for j, x in columns.items() if x.times is not None and np.ptp(x.times.ticks) > 0]
    return dated[0] if len(dated) == 1 else None


def require_times(column: Column) -> Times:
    """Return the times of a column that held dates at fit."""
    require_complete(column)
    if column.times is not None:
        return column.times
    if looks_like_dates(column, even_if_declared=True):
        raise date_error(column)
    levels, codes = column.distinct
    raise ValueError(
        f"{column.label} held dates at fit, and now holds {levels[codes[0]]!r} in "
        f"{column.rows.name(0)}. Pass dates again, or text such as '2020-03-01'."
    )


def in_zone(column: Column, zone: Zone) -> Column:
    """Return the same instants on the clock of the fit's zone."""
    if (times := column.times) is None or times.zone == zone or column.missing.all():
        return column
    if zone is None or times.zone is None:
        now, then = ("a", "none") if zone is None else ("no", "one")
        raise ValueError(
            f"{column.label} has {now} time zone, and had {then} at fit, so its times cannot be "
            "compared with the fit's. "
            + (
                "Put them on the fit's clock: s.dt.tz_convert(zone).dt.tz_localize(None)."
                if zone is None
                else "Say which zone they are in, as with s.dt.tz_localize('UTC')."
            )
        )
    if isinstance(zone, str):
        return replace(column, times=replace(times, zone=zone, ahead=None))
    hours = times.offsets[~column.missing] / HOUR
    # Summer time may be an hour away from the only offset that the fit saw.
    if (other := np.abs(hours - np.clip(hours, *zone)) > (zone[0] == zone[1])).any():
        warn(
            f"{column.label} is in the time zone UTC{hours[other][0]:+g}, and was in "
            f"UTC{zone[0]:+g} at fit. The model lacks that zone's name, so it reads each time on "
            "its own clock. Convert them to that zone.",
            GB3Warning,
        )
    return column


def warn_of_placeholders(column: Column) -> None:
    """Warn of dates such as 9999-12-31 or 1900-01-01 that lie far from all the others."""
    days = numbers_or_days(column)
    low, middle, high = np.quantile(np.unique(days), [0.25, 0.5, 0.75], method="nearest")
    far = np.abs(days - middle) > max(_FAR_IN_SPREADS * (high - low), _FAR_IN_DAYS)
    if far.any():
        first = date_text(np.clip(days[far][0], FIRST_DAY, END_OF_DAYS))
        warn(
            f"{column.label} has a date far from the others, such as {first}, in "
            f"{count_rows(int(far.sum()))}. {column.rows.first(far)} If that stands for an unknown "
            "date, drop those rows or fill them in.",
            GB3Warning,
        )


def warn_of_packed_dates(column: Column) -> None:
    """Warn of numbers such as 20200301 or 202003, which jump at the end of a month or a year."""
    if column.kind != "number" or np.any((x := column.values) % 1):
        return
    months, days, form = (*np.divmod(x, 100), "%Y%m%d") if x[0] > 1e7 else (x, 1, "%Y%m")
    years, months = np.divmod(months, 100)
    are_dates = (years >= 1800) & (years < 2200) & (months >= 1) & (months <= 12)
    if np.all(are_dates & (days >= 1) & (days <= 31)):
        warn(
            f"{column.label} looks like dates written as numbers, such as {x[0]:.0f} in "
            f"{column.rows.name(0)}, which are not evenly spaced. Convert it with "
            f"pd.to_datetime(s.astype(int).astype(str), format={form!r}).",
            GB3Warning,
        )


def date_text(days: float) -> str:
    """Return the date that is so many days after 1970, with its time unless that is midnight."""
    if not FIRST_DAY <= days <= END_OF_DAYS:
        raise ValueError(f"No date is {days:.6g} days after 1970. Pass a smaller step.")
    return time_text(Times(np.round([days * DAY], -3)).objects()[0])


def as_datetimes(days: Array) -> Array:
    """Return days since 1970 as NumPy's times, to the millisecond."""
    return np.round(days * 86_400_000).astype("datetime64[ms]")


def holding(column: Column, numbers: Array) -> Column:
    """Return a column like this one, whose `numbers_or_days` are given."""
    if column.times is None:
        return replace(column, kind="number", values=numbers, exact=None)
    return Column.of_times(column.times.at(numbers), column.label, column.rows)


def _cell_like(cell: Any, time: datetime) -> Any:
    """Return a time in the type or the spelling of a cell, which must be able to tell its day."""
    if (own := as_time(cell)) is not None and own.tzinfo is not None:
        time = time.astimezone(own.tzinfo)
    if isinstance(cell, str):
        like: Any = time.isoformat(cell[10]) if cell[10:] else time.isoformat()[: len(cell)]
    elif type(cell).__name__ == "Period":
        like = type(cell)(time, cell.freq)
    else:
        like = time if isinstance(cell, datetime | np.datetime64) else time.date()
    if (time - (as_time(like) or time)).days:
        raise ValueError(f"A column of periods such as {cell} cannot hold {time_text(time)}.")
    return like


def cells_like(raw: Any, cell: Any, times: Times) -> Any:
    """Return times as a Series in the dtype of a user's column, or as an array like its `cell`."""
    values, dtype = times.ticks.astype("datetime64[us]"), raw.dtype
    if isinstance(raw, np.ndarray) and dtype.kind == "M":
        return values
    if isinstance(raw, np.ndarray) or dtype not in (nw.Date, nw.Datetime):
        _, first, codes = np.unique(times.ticks, return_index=True, return_inverse=True)
        known = times.take(first[~np.isnan(times.ticks[first])]).objects()
        return np.array([*(_cell_like(cell, time) for time in known), None], dtype=object)[codes]
    values = values.astype(f"datetime64[{getattr(dtype, 'time_unit', 'D')}]")
    if not raw.implementation.is_pandas():
        return nw.new_series(raw.name, values, backend=raw.implementation).cast(dtype)
    native = nw.get_native_namespace(raw).Series(values, name=raw.name)
    native = native if times.zone is None else native.dt.tz_localize("UTC")
    return nw.from_native(native.astype(raw.to_native().dtype), series_only=True)
