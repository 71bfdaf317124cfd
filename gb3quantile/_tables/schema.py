"""The columns that a model uses: what is remembered of them, and their values in one table."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._records import record
from .._spans import chunks
from .._typing import Array
from .column import Column
from .dates import in_zone
from .rowset import RowSet, first_few
from .table import Table
from .times import Zone


@dataclass(frozen=True)
class Data:
    """The used columns of one table, by their position at fit."""

    columns: dict[int, Column]
    rows: RowSet
    averages_unseen: bool = False  # whether a factor's unseen levels get its mean effect

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.rows)

    def take(self, rows: Array) -> Self:
        """Return the rows that a mask or a list of places picks."""
        if rows.dtype == bool and rows.all():
            return self
        kept = self.rows.take(rows)
        columns = {j: column.take(rows, kept) for j, column in self.columns.items()}
        return replace(self, columns=columns, rows=kept)

    def runs(self, size: int) -> Iterator[tuple[slice, Self]]:
        """Yield runs of at most so many rows, each with its place."""
        runs = chunks(self.n_rows, size)
        for run in runs:
            yield run, self.take(np.arange(*run.indices(self.n_rows))) if runs[1:] else self

    def with_column(self, position: int, column: Column) -> Self:
        """Return the same rows with one column replaced."""
        return replace(self, columns=self.columns | {position: column})

    def with_values_from(self, places: Array, positions: Collection[int]) -> Self:
        """Return the same rows, with some columns taken from the rows at other `places`."""
        moved = {j: self.columns[j].take(places, self.rows) for j in positions}
        return replace(self, columns=self.columns | moved)

    def distinct_places(
        self, weights: Array, positions: Collection[int], most: int
    ) -> tuple[Array, Array]:
        """Return the places of rows that differ in some columns, and the weight each stands for.

        They are sorted by their values, so the order of the rows does not matter, and weights equal
        copies. Of more than `most`, the middle one of each of so many runs stands for its run.
        """
        columns = sorted((self.columns[j] for j in positions), key=lambda column: column.label)
        keys = [column.values for column in columns] or [np.zeros(self.n_rows)]
        order = np.lexsort(keys)
        differs = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        starts = np.flatnonzero(np.r_[True, differs])
        ends = np.linspace(0, len(starts), min(len(starts), most) + 1).round().astype(int)
        middles = starts[(ends[:-1] + ends[1:]) // 2]
        return order[middles], np.add.reduceat(weights[order], starts[ends[:-1]])

    def distinct(self, weights: Array, positions: Collection[int], most: int) -> tuple[Self, Array]:
        """Return the rows at those places, and their weights."""
        places, totals = self.distinct_places(weights, positions, most)
        return self.take(places), totals


@record(
    "Schema",
    "named names binary keys conditions ranges few_valued moments clustering zones",
)
@dataclass(frozen=True)
class Schema:
    """What a fitted model remembers of the training table's columns."""

    named: bool
    names: dict[int, str]  # of the used columns, by position
    binary: tuple[int, ...]  # the columns whose numbers were all 0 or 1
    keys: list[str] | None = None  # of all columns, as in `Table.keys`
    # By argument, the position and name of the columns that only the observed y needs
    conditions: dict[str, tuple[int, str]] = field(default_factory=dict)
    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)  # of the numeric columns
    few_valued: tuple[int, ...] = ()  # those with at most one value between the ends of their range
    moments: dict[int, tuple[float, float]] | None = None  # as in `row_summary`
    clustering: Array | None = None  # likewise, if the rows came in clusters or groups
    zones: dict[int, Zone] = field(default_factory=dict)  # of the columns of dates

    def with_conditions(self) -> Self:
        """Return the schema that has those among its used columns."""
        return replace(self, names=self.names | dict(self.conditions.values()))

    def without(self, positions: Collection[int]) -> Self:
        """Return the schema that does not use some columns."""
        if not positions:
            return self
        return replace(self, names={j: x for j, x in self.names.items() if j not in positions})

    def spread(self, position: int) -> tuple[float, float]:
        """Return the length of a column's training range, and its standard deviation."""
        span = float(np.ptp(self.ranges.get(position, 0.0)))
        return span, self.moments[position][1] if self.moments else span / 4

    def conditions_in(self, data: Data) -> dict[str, Column]:
        """Return the columns of the `conditions`, by argument."""
        return {argument: data.columns[j] for argument, (j, _) in self.conditions.items()}

    def _by_key(self, table: Table) -> bool:
        """Tell whether the table's labels are of the kind that the model was fitted with."""
        if table.keys is None or self.named:
            return any(isinstance(label, str) for label in table.labels or ())
        if self.keys is None or table.names is not None:
            return False
        if len(table.keys) != len(self.keys) or set(table.keys) == set(self.keys):
            return True
        if table.labels == list(range(table.n_columns)) or not set(table.keys) & set(self.keys):
            return False  # an array in a new DataFrame, or labels that say nothing of the order
        raise ValueError(
            f"X has the column labels {table.keys[:12]}, and had {self.keys[:12]} at fit. Pass the "
            "same labels, or an array with the columns in the order of the fit."
        )

    def find(self, table: Table, advice: Mapping[int, str] | None = None) -> dict[int, int] | None:
        """Return where each used column is in a new table, or None if only positions can tell.

        `advice` holds a further way out for some columns, should they be missing.
        """
        if not self._by_key(table):
            return None
        if table.keys == self.keys:
            return {j: j for j in self.names}
        wanted = self.names if self.named else {j: (self.keys or [])[j] for j in self.names}
        positions = table.positions
        if missing := [key for key in wanted.values() if key not in positions]:
            ways = {way for j, way in (advice or {}).items() if wanted[j] in missing}
            raise ValueError(
                f"X lacks columns that the model uses: {missing[:12]}. Its columns are "
                f"{first_few(list(positions))}. Add or rename them. {' '.join(ways)}".strip()
            )
        for key in wanted.values():
            if len(positions[key]) > 1 or (self.keys or []).count(key) > 1:
                raise ValueError(f"Several columns share the label {key!r}. Rename them.")
        return {j: positions[key][0] for j, key in wanted.items()}

    def as_fitted(self, position: int, column: Column) -> Column:
        """Return a new column with any times on the clock of the fit."""
        return in_zone(column, self.zones[position]) if position in self.zones else column

    def read(
        self, table: Table, rows: RowSet, places: dict[int, int], averages_unseen: bool
    ) -> Data:
        """Read some rows of the used columns, from their places in this table."""
        columns = {j: table.column(places[j], rows, name) for j, name in self.names.items()}
        columns = {j: self.as_fitted(j, column) for j, column in columns.items()}
        return Data(columns, rows, averages_unseen)
