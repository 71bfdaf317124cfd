"""One column of NumPy, pandas or polars data, read into a form that hides its library."""

import datetime
import sys
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Column:
    """Floats with NaN for missing, or codes into `levels` with -1 for missing.

    "category" was declared by the user, while "text" has yet to be shown to be one.
    """

    kind: Literal["number", "boolean", "category", "text", "date"]
    values: Array
    levels: list[Any] = field(default_factory=list)

    @property
    def is_coded(self) -> bool:
        """Whether `values` holds codes."""
        return self.kind in ("category", "text", "date")

    @property
    def missing(self) -> Array:
        """Which rows have no value."""
        return self.values < 0 if self.is_coded else np.isnan(self.values)


def is_instance(value: Any, library: str, name: str) -> bool:
    """Test for a class of an optional library without importing it."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, getattr(module, name))


def count_rows(count: int) -> str:
    """Return "1 row" or "12 rows"."""
    return f"{count:,} row" + ("" if count == 1 else "s")


def _is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _builtin(level: Any) -> Any:
    """Return a level as a builtin, so that a saved model does not depend on its library."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if type(level) in (str, int, float, bool) else str(level)


def _recode(codes: Array, order: list[int], n_levels: int) -> Array:
    """Renumber codes so that `order` becomes 0, 1, ...; other levels become missing."""
    lookup = np.full(n_levels + 1, -1)
    lookup[order] = np.arange(len(order))
    return lookup[codes]


def _category(codes: Array, levels: list[Any]) -> Column:
    """Keep the declared order, without the levels that never occur."""
    used = np.flatnonzero(np.bincount(codes[codes >= 0], minlength=len(levels))).tolist()
    return Column(
        "category", _recode(codes, used, len(levels)), [_builtin(levels[k]) for k in used]
    )


def _objects(codes: Array, levels: list[Any], label: str) -> Column:
    """Decide from the distinct values what a column of Python objects holds."""
    present = [k for k, level in enumerate(levels) if not _is_missing(level)]
    types = {type(levels[k]) for k in present}
    numbers = (Real, Decimal, np.bool_)
    if all(issubclass(kind, numbers) for kind in types):
        lookup = np.full(len(levels) + 1, np.nan)
        lookup[present] = [float(levels[k]) for k in present]
        boolean = types and types <= {bool, np.bool_}
        return Column("boolean" if boolean else "number", lookup[codes])
    dates = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
    is_date = any(issubclass(kind, dates) or kind.__name__ == "Period" for kind in types)
    for kind in types:
        if not is_date and not issubclass(kind, (str, *numbers)):
            raise _unreadable(label, kind.__name__)
    texts = [str(level) for level in levels]
    present.sort(key=texts.__getitem__)
    codes = _recode(codes, present, len(levels))
    return Column("date" if is_date else "text", codes, [texts[k] for k in present])


def _unreadable(label: str, what: str) -> TypeError:
    return TypeError(
        f"{label} holds {what} values, but each cell of that argument must be a string or a real "
        "number. Convert it, or leave it out of the model."
    )


def _from_numpy(values: Array, label: str) -> Column:
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, as in {label}. Pass real numbers.")
    if values.dtype.kind in "biuf":
        return Column("number", np.ascontiguousarray(values, dtype=float))
    if values.dtype.kind in "mM":
        distinct, codes = np.unique(values, return_inverse=True)
        return _objects(codes, list(distinct), label)
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(value, len(seen)) for value in values.tolist()], int)
    except TypeError:
        raise _unreadable(label, "nested") from None
    return _objects(codes, list(seen), label)


def _from_pandas(series: Any, label: str) -> Column:
    if series.dtype.name == "category":
        return _category(series.cat.codes.to_numpy(), series.cat.categories.tolist())
    if series.dtype.kind in "biuf":
        values = np.ascontiguousarray(series.to_numpy(dtype=float, na_value=np.nan))
        return Column("boolean" if series.dtype.kind == "b" else "number", values)
    if series.dtype.kind == "c":
        return _from_numpy(series.to_numpy(), label)
    try:
        codes, levels = series.factorize()
    except (TypeError, NotImplementedError):
        raise _unreadable(label, "nested") from None
    return _objects(codes, levels.tolist(), label)


def _from_polars(series: Any, label: str) -> Column:
    pl = sys.modules["polars"]
    if series.dtype == pl.Boolean or series.dtype.is_numeric():
        values = series.cast(pl.Float64).to_numpy()
        return Column("boolean" if series.dtype == pl.Boolean else "number", values)
    if series.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return _from_numpy(np.fromiter(series.to_list(), dtype=object), label)
    coded = series
    if series.dtype != pl.Enum:  # only an Enum declares an order
        text = series.cast(pl.String)
        coded = text.cast(pl.Enum(text.drop_nulls().unique().sort()))
    codes = coded.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
    levels = coded.dtype.categories.to_list()
    return _objects(codes, levels, label) if series.dtype == pl.String else _category(codes, levels)


def unmask(values: Any) -> Any:
    """Turn the masked cells of a masked array into missing values."""
    if not np.ma.isMaskedArray(values):
        return values
    return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))


def read_column(values: Any, label: str) -> Column:
    """Read a Series or a one-dimensional array. The result may share the caller's memory."""
    if is_instance(values, "pandas", "Series"):
        return _from_pandas(values, label)
    if is_instance(values, "polars", "Series"):
        return _from_polars(values, label)
    return _from_numpy(values, label)


def require_complete(column: Column, label: str) -> None:
    """Refuse missing and infinite values."""
    if not column.is_coded and np.isfinite(column.values).all():
        return
    if missing := int(column.missing.sum()):
        raise ValueError(
            f"{label} has a missing value (NaN, null or blank) in {count_rows(missing)}. Drop "
            "those rows or fill them in."
        )
    if not column.is_coded:
        infinite = count_rows(int(np.isinf(column.values).sum()))
        raise ValueError(
            f"{label} contains infinity in {infinite}. Drop those rows, or look for a log of 0 "
            "or a division by 0."
        )
