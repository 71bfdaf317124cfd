"""Containers that name their columns without being DataFrames, and so must be read by name."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np


def _fields(row: Any) -> Mapping[Any, Any] | None:
    """Return a row's values by name, if it is a dict, a named tuple or a pandas Series."""
    if nw.dependencies.is_pandas_series(row):
        return row.to_dict() if all(isinstance(key, str) for key in row.index) else None
    if hasattr(row, "_fields"):
        return dict(zip(row._fields, row, strict=True))
    return row if isinstance(row, Mapping) else None


def _columns(X: Any) -> Mapping[Any, Any] | None:
    """Return the columns of a dict, a structured array or a list of named rows."""
    if isinstance(X, Mapping) and not hasattr(X, "shape"):  # a sparse matrix can be a dict
        return X
    if names := getattr(getattr(X, "dtype", None), "names", None):
        return {name: X[name] for name in names}
    if isinstance(X, list | tuple) and X and (first := _fields(X[0])):
        rows = [_fields(row) or {} for row in X]
        return {name: [row.get(name) for row in rows] for name in first}
    return None


def _has_names(X: Any) -> bool:
    if any(hasattr(X, name) for name in ("columns", "column_names", "colnames")):
        return True
    dims = list(getattr(X, "dims", ()))  # of xarray
    return len(dims) == 2 and dims[1] in getattr(X, "coords", ())


def as_frame(X: Any) -> Any:
    """Return a DataFrame if X names its columns, and otherwise X itself."""
    if type(X) is np.ndarray and not X.dtype.names:
        return X
    is_usual = nw.dependencies.is_pandas_dataframe(X) or nw.dependencies.is_polars_dataframe(X)
    if is_usual or nw.from_native(X, pass_through=True) is not X:
        return X
    if hasattr(X, "__arrow_c_stream__") and _has_names(X):
        with suppress(ImportError):
            return nw.from_arrow(X, backend="pyarrow").to_native()
    columns = _columns(X)
    if columns is None and not _has_names(X):
        return X
    if columns is not None and all(np.ndim(x) == 1 for x in columns.values()):
        for backend in ("pandas", "polars", "pyarrow"):
            with suppress(ImportError):
                return nw.from_dict(dict(columns), backend=backend).to_native()
    raise TypeError(
        f"X is a {type(X).__name__} with named columns, which cannot be read by name. Convert "
        "it to a pandas or polars DataFrame with one value in each cell, or to a NumPy array "
        "to have its columns read by position. For one row, pass a list that holds the dict."
    )
