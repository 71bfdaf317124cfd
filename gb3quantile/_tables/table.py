"""X, whatever its container, as rows and columns that are read only when they are used."""

import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._typing import Array
from .column import Column, is_instance, read_column, unmask


class Table:
    """An array, a sparse matrix, or a pandas or polars DataFrame."""

    def __init__(self, X: Any) -> None:
        if is_instance(X, "polars", "LazyFrame"):
            raise ValueError("X is a polars LazyFrame. Call .collect() on it first.")
        self.is_pandas = is_instance(X, "pandas", "DataFrame")
        self.is_polars = is_instance(X, "polars", "DataFrame")
        self.names: list[str] | None = None
        if self.is_pandas or self.is_polars:
            if 0 in X.shape:
                raise ValueError(f"X has shape {X.shape}; it needs at least one row and column.")
            if all(isinstance(name, str) for name in X.columns):
                self.names = [str(name) for name in X.columns]
        elif not (sparse.issparse(X) and X.ndim == 2 and 0 not in X.shape):
            if isinstance(X, list | tuple) and np.asarray(X[:1]).dtype.kind == "U":
                X = np.array(X, dtype=object)  # keeps the numbers beside the strings as numbers
            X = check_array(unmask(X), dtype=None, accept_sparse=True, ensure_all_finite=False)
        self.source = X
        self.n_rows, self.n_columns = X.shape

    def name(self, position: int) -> str:
        """Return a column's name, or scikit-learn's stand-in for one."""
        return f"x{position}" if self.names is None else self.names[position]

    def label(self, position: int) -> str:
        """Return the words that start an error about a column."""
        return f"Column {self.name(position)!r} of X"

    @cached_property
    def _by_column(self) -> Any:
        return sparse.csc_matrix(self.source)

    def _raw(self, position: int) -> Any:
        if self.is_pandas:
            return self.source.iloc[:, position]
        if self.is_polars:
            return self.source.to_series(position)
        if sparse.issparse(self.source):
            return self._by_column[:, position].toarray().ravel()
        return self.source[:, position]

    def column(self, position: int) -> Column:
        """Read one column."""
        return read_column(self._raw(position), self.label(position))

    def take(self, rows: Array) -> Any:
        """Return some rows, in the same kind of container."""
        if self.is_pandas:
            return self.source.iloc[rows]
        return (self.source.tocsr() if sparse.issparse(self.source) else self.source)[rows]

    def assemble(self, typical_rows: Mapping[int, int], position: int, values: Array) -> Any:
        """Return a table with `values` in one column, and each other one held at a row's value."""
        repeats = {j: np.full(len(values), typical_rows[j]) for j in range(self.n_columns)}
        if self.is_pandas:
            pd = sys.modules["pandas"]
            series = [self._raw(j).iloc[at].reset_index(drop=True) for j, at in repeats.items()]
            series[position] = pd.Series(values)
            return pd.concat(series, axis=1).set_axis(self.source.columns, axis=1)
        if self.is_polars:
            pl = sys.modules["polars"]
            series = [self._raw(j).gather(at) for j, at in repeats.items()]
            series[position] = pl.Series(self.name(position), values)
            return pl.DataFrame(series)
        columns = [self._raw(j)[at] for j, at in repeats.items()]
        columns[position] = values
        array = np.column_stack(columns)
        return sparse.csr_matrix(array) if sparse.issparse(self.source) else array
