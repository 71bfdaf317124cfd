"""One column of an array or a DataFrame, read into a form that hides its library."""

import datetime
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import takewhile
from math import isfinite
from numbers import Integral, Real
from typing import Any, Literal, Self

import narwhals.stable.v2 as nw
import numpy as np

from .._typing import Array
from .rowset import RowSet, count_rows
from .times import Times, as_time, in_arrow, time_text

_EPSILON = float(np.finfo(float).eps)
_ROUNDING = {size: float(np.finfo(f"f{size}").eps) for size in (2, 4)}  # of floats, by their bytes
LONGEST_WHOLE_FLOAT = 2**53  # floats merge whole numbers beyond this


@dataclass(frozen=True)
class Column:
    """Floats with NaN for missing, or codes into `levels` with -1 for missing.

    "category" was declared by the user, while "text" has yet to be shown to be a factor. Either has
    `times` too if all its levels are dates. The values of a "date" are the ticks of its `times`.
    """

    label: str  # the words that start an error about it
    rows: RowSet
    kind: Literal["number", "boolean", "category", "text", "duration", "date"]
    values: Array
    levels: list[Any] = field(default_factory=list)
    rounding: float = _EPSILON  # the machine epsilon of the user's dtype
    exact: Array | None = None  # whole numbers that are too long for `values`, as in identifiers
    times: Times | None = None

    @classmethod
    def of_times(cls, times: Times, label: str, rows: RowSet) -> Self:
        """Return a column of dates."""
        return cls(label, rows, "date", times.ticks, times=times)

    @property
    def is_coded(self) -> bool:
        """Whether `values` holds codes."""
        return self.kind in ("category", "text", "duration")

    @property
    def missing(self) -> Array:
        """Which rows have no value."""
        return self.values < 0 if self.is_coded else np.isnan(self.values)

    @cached_property
    def ends(self) -> tuple[float, float]:
        """Its least and greatest `values`. They are NaN if any value is, and 0 without rows."""
        x = self.values  # `min` and `max` take five times as long on one row
        return (x.item(x.argmin()), x.item(x.argmax())) if len(x) else (0.0, 0.0)

    @cached_property
    def is_complete(self) -> bool:
        """Whether no value is missing or infinite."""
        least, greatest = self.ends
        return least >= 0 if self.is_coded else isfinite(least) and isfinite(greatest)

    @property
    def is_binary(self) -> bool:
        """Whether it holds numbers that are all 0 or 1."""
        return self.kind == "number" and bool(np.all((self.values == 0) | (self.values == 1)))

    @cached_property
    def distinct(self) -> tuple[list[Any], Array]:
        """Its levels or its distinct numbers, and each row's place among them."""
        if self.is_coded:
            return self.levels, self.values
        if self.times is not None:
            ticks, first, codes = np.unique(self.values, return_index=True, return_inverse=True)
            times = self.times.take(first[~np.isnan(ticks)]).objects()
            return list(map(time_text, times)), np.where(self.missing, -1, codes)
        numbers = self.values if self.exact is None else self.exact
        numbers, codes = np.unique(numbers, return_inverse=True)
        return [int(x) if x % 1 == 0 else x for x in numbers.tolist()], codes

    @cached_property
    def matches(self) -> dict[tuple[Any, ...], Array]:
        """Its rows' places among any lists of levels that it has been matched with."""
        return {}

    def take(self, places: Array, rows: RowSet) -> Self:
        """Return some of its rows, with only the levels that they have."""
        values, levels = self.values[places], self.levels
        if self.is_coded:
            used = np.unique(values[values >= 0]).tolist()
            values, levels = _recode(values, used, len(levels)), [levels[k] for k in used]
        exact = None if self.exact is None else self.exact[places]
        times = self.times and self.times.take(np.arange(len(self.values))[places])
        return replace(self, rows=rows, values=values, levels=levels, exact=exact, times=times)


def _is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _is_whole(value: Any) -> bool:
    """Tell whether a value is a whole number in a type that keeps all of its digits."""
    if isinstance(value, Decimal):
        return value.is_finite() and value == value.to_integral_value()
    return isinstance(value, Integral)


def _builtin(level: Any) -> Any:
    """Return a level as a builtin, so that a saved model does not depend on its library."""
    if not isinstance(level, str) and (time := as_time(level)):
        return time_text(time)
    level = level.item() if isinstance(level, np.generic) else level
    return level if type(level) in (str, int, float, bool) else str(level)


def _recode(codes: Array, order: list[int], n_levels: int) -> Array:
    """Renumber codes so that `order` becomes 0, 1, ...; other levels become missing."""
    lookup = np.full(n_levels + 1, -1)
    lookup[order] = np.arange(len(order))
    return lookup[codes]


def _encode(values: list[Any], declared: list[Any], label: str) -> tuple[Array, list[Any]]:
    """Return each value's place among the distinct ones, of which the declared come first."""
    try:
        places = {level: k for k, level in enumerate(dict.fromkeys([*declared, *values]))}
    except TypeError:
        raise _unreadable(label, "nested") from None
    return np.fromiter(map(places.__getitem__, values), int, len(values)), list(places)


def _times(codes: Array, levels: list[Any], label: str, rows: RowSet) -> Times | None:
    """Return the rows' times, if every level is a date or ISO text for one."""
    times = list(takewhile(bool, map(as_time, levels)))
    if not levels or len(times) < len(levels):
        return None
    zoned = np.array([getattr(time, "tzinfo", None) is not None for time in times])
    if zoned.any() and not zoned.all():
        a, b = (rows.name(int(np.argmax(np.r_[x, False][codes]))) for x in (zoned, ~zoned))
        raise ValueError(
            f"{label} mixes times with a time zone, as in {a}, and times without one, as in {b}. "
            "Give a zone to all of them or to none."
        )
    return replace(Times.of_objects(times), frequency=getattr(levels[0], "freq", None)).take(codes)


def _category(series: Any, label: str, rows: RowSet) -> Column:
    """Keep the declared order, without the levels that never occur."""
    if series.implementation.is_polars() and series.dtype != nw.Enum:  # it declares no order
        declared = sorted(series.drop_nulls().unique().to_list())
    elif series.implementation.is_pandas() and series.to_native().dtype != "category":  # Arrow's
        return _category(in_arrow(series), label, rows)
    else:
        declared = [x for x in series.cat.get_categories().to_list() if x is not None]
    if series.implementation.is_pandas():
        codes, levels = rows.select(series.to_native().cat.codes.to_numpy()), declared
    else:
        codes, levels = _encode(rows.select(series.to_list()), declared, label)
    used = [k for k in np.flatnonzero(np.bincount(codes[codes >= 0])).tolist() if k < len(declared)]
    codes, levels = _recode(codes, used, len(levels)), [levels[k] for k in used]
    times = _times(codes, levels, label, rows)
    return Column(label, rows, "category", codes, list(map(_builtin, levels)), times=times)


def _objects(codes: Array, levels: list[Any], label: str, rows: RowSet) -> Column:
    """Decide from the distinct values what a column of Python objects holds."""
    present = [k for k, level in enumerate(levels) if not _is_missing(level)]
    types = {type(levels[k]) for k in present}
    numbers = (Real, Decimal, np.bool_)
    if all(issubclass(kind, numbers) for kind in types):
        lookup = np.full(len(levels) + 1, np.nan)
        lookup[present] = [float(levels[k]) for k in present]
        boolean = bool(types) and types <= {bool, np.bool_}
        exact = None
        if any(abs(lookup[k]) >= LONGEST_WHOLE_FLOAT and _is_whole(levels[k]) for k in present):
            cells = [int(x) if _is_whole(x) else lookup[k] for k, x in enumerate(levels)]
            exact = np.array(cells, dtype=object)[codes]
        return Column(label, rows, "boolean" if boolean else "number", lookup[codes], exact=exact)
    if not all(issubclass(kind, str) for kind in types):
        places = _recode(codes, present, len(levels))
        if times := _times(places, [levels[k] for k in present], label, rows):
            return Column.of_times(times, label, rows)
    spans = any(issubclass(x, (datetime.time, datetime.timedelta, np.timedelta64)) for x in types)
    for kind in types:
        is_date = issubclass(kind, (datetime.date, np.datetime64)) or kind.__name__ == "Period"
        if not (spans or is_date or issubclass(kind, (str, *numbers))):
            raise _unreadable(label, kind.__name__)
    texts = sorted({str(levels[k]) for k in present})  # 7 and "7" are one level
    order = {text: k for k, text in enumerate(texts)}
    known = {k: order[str(levels[k])] for k in present}
    lookup = np.array([known.get(k, -1) for k in range(len(levels) + 1)])
    times = _times(codes := lookup[codes], texts, label, rows)
    return Column(label, rows, "duration" if spans else "text", codes, texts, times=times)


def _unreadable(label: str, what: str) -> TypeError:
    return TypeError(
        f"{label} holds {what} values, but each cell of that argument must be a string or a real "
        "number. Convert it, or leave it out of the model."
    )


def _from_numpy(values: Array, label: str, rows: RowSet, is_typed: bool = False) -> Column:
    """Booleans stay so only if the column `is_typed`, and does not share an array's dtype."""
    values, kind = rows.select(values), values.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported, as in {label}. Pass real numbers.")
    if kind in "biuf":
        numbers = np.ascontiguousarray(values, dtype=float)
        if kind == "f":
            rounding = _ROUNDING.get(values.itemsize, _EPSILON)
            return Column(label, rows, "number", numbers, rounding=rounding)
        column = Column(label, rows, "boolean" if kind == "b" and is_typed else "number", numbers)
        is_long = max(map(abs, column.ends)) >= LONGEST_WHOLE_FLOAT
        return replace(column, exact=values) if is_long else column
    if kind == "M":
        return Column.of_times(Times.of_numpy(values), label, rows)
    if kind == "m":
        distinct, codes = np.unique(values, return_inverse=True)
        return _objects(codes, list(distinct), label, rows)
    return _objects(*_encode(values.tolist(), [], label), label, rows)


def _from_series(series: Any, label: str, rows: RowSet) -> Column:
    dtype = series.dtype
    if (is_boolean := isinstance(dtype, nw.Boolean)) or dtype.is_float() or dtype.is_integer():
        if not series.null_count():
            return _from_numpy(series.to_numpy(), label, rows, is_typed=True)
        floats = series.cast(nw.Float32 if dtype == nw.Float32 else nw.Float64)
        column = _from_numpy(floats.to_numpy(), label, rows)
        if np.any(np.abs(column.values) >= LONGEST_WHOLE_FLOAT):
            return _objects(*_encode(rows.select(series.to_list()), [], label), label, rows)
        return replace(column, kind="boolean") if is_boolean else column
    if dtype in (nw.Categorical, nw.Enum):
        return _category(series, label, rows)
    if dtype != nw.String and (times := Times.of_series(series)):
        return Column.of_times(replace(times, ticks=rows.select(times.ticks)), label, rows)
    if dtype == nw.Unknown and (values := series.to_numpy()).dtype.kind in "iufc":
        return _from_numpy(values, label, rows)
    return _objects(*_encode(rows.select(series.to_list()), [], label), label, rows)


def unmask(values: Any) -> Any:
    """Turn the masked cells of a masked array into missing values."""
    if not np.ma.isMaskedArray(values):
        return values
    return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))


def read_column(values: Any, label: str, rows: RowSet) -> Column:
    """Read some rows of a flat array, or of a Series of pandas or narwhals. It may share memory."""
    if isinstance(values, np.ndarray):
        return _from_numpy(values, label, rows)
    if isinstance(values, Times):
        return Column.of_times(values, label, rows)
    if not isinstance(values, nw.Series):
        dtype = values.dtype
        if dtype.kind in "biufO" if isinstance(dtype, np.dtype) else dtype.type is str:
            return _from_numpy(np.asarray(values.values), label, rows, is_typed=True)
        values = nw.from_native(values, series_only=True)
    return _from_series(values, label, rows)


def require_complete(column: Column, advice: str = "") -> None:
    """Refuse missing and infinite values. `advice` is a further way out for the former."""
    if column.is_complete:
        return
    if (missing := column.missing).any():
        if column.label not in ("sample_weight", "clusters"):
            advice = f"Or set the estimator's missing='drop'. {advice}"
        raise ValueError(
            f"{column.label} has a missing value (NaN, null or blank) in "
            f"{count_rows(int(missing.sum()))}. {column.rows.first(missing)} Drop those rows or "
            f"fill them in. {advice}".strip()
        )
    infinite = np.isinf(column.values)
    raise ValueError(
        f"{column.label} contains infinity in {count_rows(int(infinite.sum()))}. "
        f"{column.rows.first(infinite)} Drop those rows, or look for a log of 0 or a division by 0."
    )
