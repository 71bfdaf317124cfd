"""Copies of the user's table with other values, in the same container and types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from .._typing import Array
from .column import Column
from .dates import days_of, holding
from .labels import places_among
from .table import Table
from .times import Times, as_time

Replacement = tuple[Array | Times | None, Array | None]  # of a column, as in `Table.replacement`


def _resized(replacement: Replacement, n_rows: int) -> Replacement:
    """Repeat a replacement until it has so many rows."""
    values, rows = replacement
    if isinstance(values, Times):
        return values.take(np.arange(n_rows) % len(values.ticks)), None
    if values is not None:
        return values[np.arange(n_rows) % len(values)], None
    return None, np.resize(np.asarray(rows), n_rows)


@dataclass(frozen=True)
class TableEditor:
    """Reads a column as numbers or as levels, and writes either back."""

    table: Table

    def on_clock(self, position: int) -> Column:
        """Return a column with any times in the zone whose clock its `numbers` follow."""
        return self.table.column(position)

    def numbers(self, position: int) -> Array | None:
        """Return a column's numbers or its days since 1970, with NaN for gaps; else None."""
        column = self.on_clock(position)
        return column.values if column.kind == "number" else days_of(column)

    def is_date(self, position: int) -> bool:
        """Tell whether a column holds dates."""
        return self.table.column(position).times is not None

    def cells(self, position: int, numbers: Array) -> Sequence[Any]:
        """Return the values that have these `numbers`."""
        values = self.holding(position, numbers)[0]
        return values.objects() if isinstance(values, Times) else list(numbers)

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
            are_times = self.table.column(position).kind == "date" or isinstance(
                values[0], datetime
            )
            if are_times and all(times := list(map(as_time, values))):
                return Times.of_objects(times), None
            return np.array(values, dtype=object if isinstance(values[0], str) else None), None
        row_of = dict(zip(distinct, first[places >= 0], strict=True))
        return None, np.array([row_of[value] for value in values])

    def repeated(self, position: int, value: Any) -> Replacement:
        """Return a column with one value in every row."""
        return _resized(self._spelt(position, [value]), self.table.n_rows)

    def holding(self, position: int, numbers: Array) -> Replacement:
        """Return a column of numbers or dates that has these `numbers`."""
        return holding(self.on_clock(position), numbers).times or numbers, None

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
            rows = None if rows is None else np.searchsorted(pool, rows)
            table = Table(table.with_column(j, *_resized((values, rows), size)))
        return table.take(np.arange(n))
