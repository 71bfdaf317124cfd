"""Copies of the user's table with other values, in the same container and types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .dates import dates_at, days_of
from .labels import places_among
from .table import Table

Replacement = tuple[Array | None, Array | None]  # of a column, as in `Table.replacement`


@dataclass(frozen=True)
class TableEditor:
    """Reads a column as numbers or as levels, and writes either back."""

    table: Table

    def numbers(self, position: int) -> Array | None:
        """Return a column's numbers or its days since 1970, with NaN for gaps; else None."""
        column = self.table.column(position)
        return column.values if column.kind == "number" else days_of(column)

    def is_date(self, position: int) -> bool:
        """Tell whether a column holds dates."""
        return days_of(self.table.column(position)) is not None

    def cells(self, position: int, numbers: Array) -> Array:
        """Return the values that have these `numbers`."""
        return dates_at(self.table, position, numbers) if self.is_date(position) else numbers

    def present(self, position: int) -> list[Any]:
        """Return the values that a column holds, in order."""
        column = self.table.column(position)
        if column.kind == "boolean":
            return [False, True]
        return list(column.take(~column.missing, column.rows).distinct[0])

    def _places(self, position: int, levels: Sequence[Any]) -> Array:
        """Return the place of each row's value among `levels`, or -1."""
        values, codes = self.table.column(position).distinct
        return np.r_[places_among(values, levels), -1][codes]

    def _spelt(self, position: int, values: Sequence[Any]) -> Replacement:
        """Return the values, or rows of X that hold them in the column's own dtype."""
        distinct = list(dict.fromkeys(values))
        places, first = np.unique(self._places(position, distinct), return_index=True)
        if np.sum(places >= 0) < len(distinct):
            return np.array(values, dtype=object if isinstance(values[0], str) else None), None
        row_of = dict(zip(distinct, first[places >= 0], strict=True))
        return None, np.array([row_of[value] for value in values])

    def repeated(self, position: int, value: Any) -> Replacement:
        """Return a column with one value in every row."""
        n = self.table.n_rows
        values, rows = (x if x is None else x.repeat(n) for x in self._spelt(position, [value]))
        return values, rows

    def holding(self, position: int, numbers: Array) -> Replacement:
        """Return a column of numbers or dates that has these `numbers`."""
        return self.cells(position, numbers), None

    def with_columns(self, replacements: Mapping[int, Replacement]) -> Any:
        """Return X with some columns replaced."""
        X = self.table.source
        for position, replacement in replacements.items():
            X = Table(X).with_column(position, *replacement)
        return X

    def new_rows(self, typical: Mapping[int, int], given: Mapping[int, Any]) -> Any:
        """Return new rows: `given` values, and elsewhere those of a typical row."""
        n = len(next(iter(given.values())))
        spelt = {
            j: self._spelt(j, list(given[j])) if j in given else (None, np.full(n, row))
            for j, row in typical.items()
        }
        pool = np.unique(np.concatenate([[0], *(r for _, r in spelt.values() if r is not None)]))
        size = max(n, len(pool))
        table = Table(self.table.take(np.resize(pool, size)))
        for j, (values, rows) in spelt.items():
            values = None if values is None else np.resize(values, size)
            rows = None if rows is None else np.resize(np.searchsorted(pool, rows), size)
            table = Table(table.with_column(j, values, rows))
        return table.take(np.arange(n))
