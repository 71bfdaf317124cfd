"""Copies of the user's table with other values, in the same container and types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .dates import dates_at, days_of
from .labels import places_among
from .table import Table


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

    def _spelt(self, position: int, values: Sequence[Any]) -> tuple[Array | None, Array | None]:
        """Return the values, or rows of X that hold them in the column's own dtype."""
        distinct = list(dict.fromkeys(values))
        places, first = np.unique(self._places(position, distinct), return_index=True)
        if np.sum(places >= 0) < len(distinct):
            return np.array(values, dtype=object if isinstance(values[0], str) else None), None
        row_of = dict(zip(distinct, first[places >= 0], strict=True))
        return None, np.array([row_of[value] for value in values])

    def _repeated(self, position: int, level: Any) -> list[Any]:
        return [
            x if x is None else x.repeat(self.table.n_rows) for x in self._spelt(position, [level])
        ]

    def holding(self, position: int, numbers: Array) -> Any:
        """Return X with other `numbers` in a column of numbers or dates."""
        return self.table.with_column(position, self.cells(position, numbers))

    def held_at(self, values: Mapping[int, Any]) -> Any:
        """Return X with one value in every row of some columns."""
        X = self.table.source
        for position, value in values.items():
            X = Table(X).with_column(position, *self._repeated(position, value))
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
