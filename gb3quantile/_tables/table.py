"""X, whatever its container, as rows and columns that are read only when they are used."""

from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._typing import Array
from .column import Column, read_column, unmask
from .containers import as_frame
from .dates import cells_like
from .rowset import RowSet, index_of
from .times import Times


class Table:
    """An array, a sparse matrix, or any DataFrame that narwhals reads."""

    def __init__(self, X: Any) -> None:
        X = as_frame(X)
        self.labels: list[Any] | None = None  # of a DataFrame's columns
        self.is_pandas = nw.dependencies.is_pandas_dataframe(X)
        self.source = X
        if self.is_pandas or self._frame is not None:
            if 0 in X.shape:
                raise ValueError(f"X has shape {X.shape}; it needs at least one row and column.")
            self.labels = X.columns.tolist() if self.is_pandas else list(self._frame.columns)
        elif not ((sparse.issparse(X) or type(X) is np.ndarray) and X.ndim == 2 and all(X.shape)):
            if isinstance(X, list | tuple) and np.asarray(X[:1]).dtype.kind == "U":
                X = np.array(X, dtype=object)  # keeps the numbers beside the strings as numbers
            X = check_array(unmask(X), dtype=None, accept_sparse=True, ensure_all_finite=False)
            self.source = X
        self.n_rows, self.n_columns = X.shape
        self.rows = RowSet(self.n_rows, index_of(X))
        self.names: list[str] | None = None
        self._read: dict[int, Column] = {}
        if self.labels is not None and all(isinstance(label, str) for label in self.labels):
            self.names = [str(label) for label in self.labels]

    @cached_property
    def _frame(self) -> Any:
        """X in narwhals, or None if it is not a DataFrame."""
        if isinstance(X := self.source, np.ndarray):
            return None
        if self.is_pandas:  # narwhals needs distinct labels, and pandas allows any
            X = X.copy(deep=False)
            X.columns = [str(j) for j in range(X.shape[1])]
        frame = nw.from_native(X, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            raise ValueError("X is a LazyFrame. Call .collect() on it first.")
        return frame if isinstance(frame, nw.DataFrame) else None

    @cached_property
    def keys(self) -> list[str] | None:
        """A DataFrame's column labels as text, whatever their type."""
        if self.labels is None or self.names is not None:
            return self.names
        parts = (label if isinstance(label, tuple) else (label,) for label in self.labels)
        return [", ".join(map(str, part)) for part in parts]

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        """The columns that have each of the `keys`."""
        positions: dict[str, list[int]] = {}
        for position, key in enumerate(self.keys or ()):
            positions.setdefault(key, []).append(position)
        return positions

    def name(self, position: int) -> str:
        """Return a column's name, or scikit-learn's stand-in for one."""
        return f"x{position}" if self.names is None else self.names[position]

    @cached_property
    def _by_column(self) -> Any:
        return sparse.csc_matrix(self.source)

    def _raw(self, position: int) -> Any:
        if self._frame is not None:
            name = str(position) if self.is_pandas else self.name(position)
            return self._frame.get_column(name)
        if sparse.issparse(self.source):
            return self._by_column[:, position].toarray().ravel()
        return self.source[:, position]

    def _cells(self, position: int) -> Any:
        """Return what `read_column` takes. Narwhals would cost more than one row of pandas does."""
        if not self.is_pandas:
            return self._raw(position)
        if self.names is not None and self.source.columns.is_unique:
            return self.source[self.names[position]]
        return self.source.iloc[:, position]

    def column(self, position: int, rows: RowSet | None = None, name: str | None = None) -> Column:
        """Read one column, or some of its rows. Errors call it `name`, if that is given."""
        label = f"Column {name or self.name(position)!r} of X"
        if rows is not None or name is not None:
            return read_column(self._cells(position), label, self.rows if rows is None else rows)
        if position not in self._read:
            self._read[position] = read_column(self._cells(position), label, self.rows)
        return self._read[position]

    def declared_levels(self, position: int) -> list[Any]:
        """Return a categorical column's levels in their declared order, even those without rows."""
        column = self._raw(position)
        if self._frame is None or column.dtype not in (nw.Categorical, nw.Enum):
            return []
        has_order = (
            column.dtype == nw.Enum or self.is_pandas and column.to_native().dtype == "category"
        )
        return column.cat.get_categories().to_list() if has_order else []

    def _native(self, frame: Any) -> Any:
        native = frame.to_native()
        return native.set_axis(self.source.columns, axis=1) if self.is_pandas else native

    def take(self, rows: Array) -> Any:
        """Return some rows, in the same kind of container."""
        if self._frame is not None:
            return self._native(self._frame[rows])
        return (self.source.tocsr() if sparse.issparse(self.source) else self.source)[rows]

    def replacement(self, position: int, values: Array | Times | None, rows: Array | None) -> Any:
        """Return `values` as a Series or a flat array, or else what a column holds at `rows`."""
        if values is None:
            return self._raw(position)[rows]
        if isinstance(values, Times):
            raw, row = self._raw(position), int(np.argmax(~self.column(position).missing))
            cell = raw[row] if self._frame is None else raw[row : row + 1].to_list()[0]
            values = cells_like(raw, cell, values)
        if self._frame is None or not isinstance(values, np.ndarray):
            return values
        cells = values.tolist() if values.dtype == object else values
        name, backend = self._frame.columns[position], self._frame.implementation
        return nw.new_series(name, cells, backend=backend)

    def with_column(
        self, position: int, values: Array | Times | None = None, rows: Array | None = None
    ) -> Any:
        """Return X with a `replacement` for one column."""
        column = self.replacement(position, values, rows)
        if self._frame is not None:
            frame = nw.maybe_reset_index(self._frame).with_columns(nw.maybe_reset_index(column))
            changed = self._native(frame)
            return changed.set_axis(self.source.index) if self.is_pandas else changed
        if sparse.issparse(self.source):
            before, after = self._by_column[:, :position], self._by_column[:, position + 1 :]
            return sparse.hstack([before, column[:, None], after], "csr")
        has_text = self.source.dtype.kind in "OU" or column.dtype.kind in "OU"
        changed = self.source.astype(object if has_text else np.result_type(self.source, column))
        changed[:, position] = column
        return changed


def take_rows(X: Any, rows: RowSet) -> Any:
    """Return some rows of X. If that is all of them, X is not read and may be anything."""
    return X if rows.positions is None else Table(X).take(rows.positions)
