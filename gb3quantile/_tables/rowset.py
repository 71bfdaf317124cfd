"""Which of the user's rows are being read, and how a message points to one of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from .._typing import Array


def count_rows(count: int) -> str:
    """Return "1 row" or "12 rows"."""
    return f"{count:,} row" + ("" if count == 1 else "s")


def first_few(values: Sequence[Any], most: int = 12) -> str:
    """Return a list for a message, cut short if it is long."""
    return str(list(values[:most])) + (" and more" if len(values) > most else "")


def index_of(values: Any) -> Any:
    """Return the row labels of a pandas DataFrame or Series, or None for anything else."""
    if nw.dependencies.is_pandas_dataframe(values) or nw.dependencies.is_pandas_series(values):
        return values.index
    return None


@dataclass(frozen=True)
class RowSet:
    """Some of the rows of the user's table."""

    total: int
    index: Any = None
    positions: Array | None = None  # None for all of them

    def __len__(self) -> int:
        return self.total if self.positions is None else len(self.positions)

    def take(self, rows: Array) -> Self:
        """Return those of these rows that a mask or a list of places picks."""
        positions = np.arange(self.total) if self.positions is None else self.positions
        return replace(self, positions=positions[rows])

    def rest(self) -> Self:
        """Return the table's other rows."""
        kept = np.arange(self.total) if self.positions is None else self.positions
        return replace(self, positions=np.setdiff1d(np.arange(self.total), kept))

    def select(self, values: Any) -> Any:
        """Return these rows of an array or list that has a value for each row of the table."""
        if self.positions is None:
            return values
        if isinstance(values, list):
            return [values[k] for k in self.positions]
        return values[self.positions]

    def spread(self, values: Array) -> Array:
        """Return the values of these rows among all of the table's, with NaN for the others."""
        if self.positions is None:
            return values
        whole = np.full((self.total, *values.shape[1:]), np.nan)
        whole[self.positions] = values
        return whole

    def name(self, place: int) -> str:
        """Return the words for one of these rows."""
        position = int(place if self.positions is None else self.positions[place])
        label = position if self.index is None else self.index[position : position + 1].tolist()[0]
        if isinstance(label, int | float) and label == position:  # pandas' NA cannot be compared
            return f"row {position}"
        return f"row {repr(label)[:60]} (position {position})"

    def first(self, mask: Array, values: Array | None = None) -> str:
        """Return a sentence that locates the first marked row, with its value if that is given."""
        place = int(np.argmax(mask))
        value = "" if values is None else f", with the value {values[place]:.10g}"
        return f"{'It' if np.sum(mask) == 1 else 'The first'} is {self.name(place)}{value}."
