"""The columns that a model uses: what is remembered of them, and their values in one table."""

from dataclasses import dataclass, replace
from typing import Self

from .._typing import Array
from .column import Column
from .table import Table


@dataclass(frozen=True)
class Data:
    """The used columns of one table, by their position at fit."""

    columns: dict[int, Column]
    n_rows: int

    def where(self, keep: Array) -> Self:
        """Return the rows that a mask keeps."""
        if keep.all():
            return self
        columns = {j: replace(c, values=c.values[keep]) for j, c in self.columns.items()}
        return replace(self, columns=columns, n_rows=int(keep.sum()))


@dataclass(frozen=True)
class Schema:
    """What a fitted model remembers of the training table's columns."""

    named: bool
    names: dict[int, str]  # of the used columns, by position
    binary: tuple[int, ...]  # the columns whose numbers were all 0 or 1

    def read(self, table: Table) -> Data:
        """Read the used columns of a new table."""
        for position, name in self.names.items():
            if self.named and table.names is not None and table.name(position) != name:
                raise ValueError(
                    f"Column {position} of X is {table.name(position)!r}, but was {name!r} at "
                    "fit. Pass the same columns in the same order."
                )
        return Data({j: table.column(j, name) for j, name in self.names.items()}, table.n_rows)
