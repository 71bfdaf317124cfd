"""The one representation of time, and the ways into it from each library's dates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any, Self
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np

from .._typing import Array

DAY, HOUR = 86_400e6, 3_600e6  # in ticks, which are microseconds
FIRST_DAY, END_OF_DAYS = -719_162, 2_932_897  # Python's years 1 to 9999, in days since 1970
_EPOCH, _TICK = datetime(1970, 1, 1), timedelta(microseconds=1)

# A zone's name or fixed offset, or else the least and greatest hours that an unnamed one was ahead.
Zone = str | tuple[float, float] | None


def _rules(zone: str) -> tzinfo:
    return datetime.strptime(zone, "%z").tzinfo or UTC if zone[0] in "+-" else ZoneInfo(zone)


def _name(zone: Any) -> str | None:
    """Return the name of any library's zone, if it has one."""
    if isinstance(zone, tzinfo) and zone.utcoffset(None) is not None:
        return _EPOCH.replace(tzinfo=zone).strftime("%z")
    with suppress(KeyError, ValueError, OSError):
        _rules(name := re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", str(zone)))
        return name
    return None


def _offsets(ticks: Array, zone: str) -> Array:
    """Return how far a zone's clock is ahead of UTC. It is asked by the day, not by the row."""
    rules, start = _rules(zone), _EPOCH.replace(tzinfo=UTC)

    def at(second: int) -> float:
        time = (start + timedelta(seconds=second)).astimezone(rules)
        return (time.utcoffset() or timedelta()) / _TICK

    days = np.clip(np.floor(np.nan_to_num(ticks) / DAY), FIRST_DAY + 2, END_OF_DAYS - 3)
    changes, offsets = list[float](), list[float]()
    for low in (86_400 * np.unique(days).astype(np.int64)).tolist():
        high = low + 86_400
        changes.append(low * 1e6)
        offsets.append(at(low))
        if at(high) != offsets[-1]:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if at(middle) == offsets[-1] else (low, middle)
            changes.append(high * 1e6)
            offsets.append(at(high))
    return np.array(offsets)[np.searchsorted(changes[1:], ticks, "right")]


def as_time(value: Any) -> datetime | None:
    """Return the time of a date in any type, or of ISO text. A month or a Period is its start."""
    if isinstance(value, str):
        if value[4:5] == "-" and value[7:8] in ("", "-") and value[10:11] in ("", " ", "T"):
            with suppress(ValueError):
                return datetime.fromisoformat(value + "-01" if len(value) == 7 else value)
        return None
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif type(value).__name__ == "Period":
        value = value.start_time
    if not isinstance(value, date) or value != value:
        return None
    return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)


def time_text(time: datetime) -> str:
    """Return a time in ISO form, or just its date if it is a midnight with no zone."""
    return time.isoformat(" ").removesuffix(" 00:00:00")


@dataclass(frozen=True)
class Times:
    """Microseconds since 1970: in UTC if there is a zone, and otherwise on their own clock.

    As floats they have NaN for missing, and are exact until the year 2255.
    """

    ticks: Array
    zone: Zone = None
    ahead: Array | None = None  # each one's offset from UTC, if that is not left to the zone
    frequency: Any = None  # of pandas Periods

    @classmethod
    def of_numpy(cls, values: Array, zone: Zone = None) -> Self:
        """Read NumPy's times, in any unit."""
        ticks = values.astype("datetime64[us]").astype(np.int64)
        return cls(np.where(np.isnat(values), np.nan, ticks), zone)

    @classmethod
    def of_objects(cls, times: Sequence[Any]) -> Self:
        """Read datetimes that all have a zone, or all have none."""
        if times[0].tzinfo is None:
            return cls(np.array([(x - _EPOCH) / _TICK for x in times]))
        clock = np.array([(x.replace(tzinfo=None) - _EPOCH) / _TICK for x in times])
        ahead = np.array([(x.utcoffset() or timedelta()) / _TICK for x in times])
        names = set(map(_name, {str(x.tzinfo): x.tzinfo for x in times}.values()))
        if len(names) == 1 and (name := names.pop()):
            return cls(clock - ahead, name)
        return cls(clock - ahead, (float(ahead.min() / HOUR), float(ahead.max() / HOUR)), ahead)

    @classmethod
    def of_series(cls, series: Any) -> Self | None:
        """Read a narwhals Series without a Python object for each row, if its dtype allows."""
        native = series.to_native()
        if not series.implementation.is_pandas():
            if series.dtype not in (nw.Date, nw.Datetime):
                return None
            zone, values = getattr(series.dtype, "time_zone", None), series.to_numpy()
        elif str(native.dtype).startswith("period["):
            starts = cls.of_numpy(native.dt.to_timestamp().to_numpy())
            return replace(starts, frequency=native.dt.freq)
        elif native.dtype.kind != "M":
            return None
        elif hasattr(native.dtype, "pyarrow_dtype"):
            return cls.of_series(in_arrow(series))
        else:
            zone, values = native.dt.tz, native.to_numpy(f"datetime64[{native.dt.unit}]")
        name = None if zone is None else _name(zone)
        return cls.of_numpy(values, name) if zone is None or name else None

    @cached_property
    def offsets(self) -> Array:
        """How far each one's clock is ahead of its ticks."""
        if self.ahead is not None:
            return self.ahead
        if isinstance(self.zone, str) and len(self.ticks):
            return _offsets(self.ticks, self.zone)
        return np.zeros(len(self.ticks))

    @property
    def days(self) -> Array:
        """Days since 1970 on the zone's clock."""
        return (self.ticks + self.offsets) / DAY

    def take(self, places: Array) -> Self:
        """Return some of them. The place -1 gives a missing one."""
        ticks = np.where(places < 0, np.nan, self.ticks[places])
        return replace(self, ticks=ticks, ahead=None if self.ahead is None else self.ahead[places])

    def at(self, days: Array) -> Self:
        """Return the times in this zone that have other `days`, even if its clock skips those."""
        clock = np.round(days * DAY)
        if isinstance(self.zone, str):
            ahead = _offsets(clock - _offsets(clock, self.zone), self.zone)
        else:
            ahead = np.resize(self.offsets, len(days))
        return replace(self, ticks=clock - ahead, ahead=ahead)

    def objects(self) -> list[datetime]:
        """Return Python's times, each with its offset if there is a zone. None may be missing."""
        clock = np.clip(self.ticks + self.offsets, FIRST_DAY * DAY, END_OF_DAYS * DAY - 32)
        times = clock.astype("datetime64[us]").tolist()
        if self.zone is None:
            return times
        pairs = zip(times, self.offsets.tolist(), strict=True)
        return [time.replace(tzinfo=timezone(ahead * _TICK)) for time, ahead in pairs]


def in_arrow(series: Any) -> Any:
    """Return a pandas Series that Arrow backs as one of Arrow's own."""
    return nw.from_native(series.alias("x").to_frame().to_arrow())["x"]
