"""From the columns assigned to each part to that part's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._tables.column import Column, require_complete
from .._tables.rowset import RowSet
from .._tables.schema import Data, Schema
from .._tables.table import Table
from .._tables.text import date_error, require_categories, warn_of_near_duplicates
from .._typing import Array
from .assignment import require_within_limit
from .factor import Factor
from .number import Number
from .term import Intercept, Term


def _check(column: Column, name: str) -> int:
    """Refuse a column that cannot be a term as it stands. Return the width of its term."""
    if column.kind == "date":
        raise date_error(column)
    if column.kind == "text":
        require_categories(column)
    require_complete(column)
    require_within_limit(len(column.levels), f"{name!r} has {len(column.levels):,} levels")
    if column.kind == "text":
        warn_of_near_duplicates(column)
    return max(len(column.levels) - 1, 1)


def read_training_columns(
    table: Table, rows: RowSet, parts: Mapping[str, Sequence[int]], offset: int | None
) -> tuple[Schema, Data]:
    """Read and check the columns that some part uses."""
    n_columns = sum(1 + len(positions) for positions in parts.values())
    require_within_limit(n_columns, "that counts the columns and intercept of each part")
    columns = {}
    for j in sorted({j for positions in parts.values() for j in positions}):
        columns[j] = table.column(j, rows)
        uses = sum(part.count(j) for part in parts.values())
        n_columns += uses * (_check(columns[j], table.name(j)) - 1)
        require_within_limit(n_columns, f"that counts the levels of {table.name(j)!r}")
    binary = tuple(j for j, column in columns.items() if column.is_binary)
    if offset is not None:
        columns[offset] = table.column(offset, rows)
        if columns[offset].kind == "category":
            raise ValueError(f"{columns[offset].label} is a category. mu_offset must be numeric.")
    names = {j: table.name(j) for j in columns}
    return Schema(table.names is not None, names, binary, table.keys), Data(columns, rows)


@dataclass(frozen=True)
class Learner:
    """Builds terms from the rows that one piece of the likelihood is fitted to."""

    table: Table
    data: Data
    weights: Array | None
    average: bool  # whether a factor's unseen levels get its mean effect

    def factor(self, label: str, position: int) -> Factor:
        """Return a factor with the levels of these rows."""
        column = self.data.columns[position]
        levels, codes = column.distinct
        if column.kind == "boolean":
            levels, codes = [False, True], column.values.astype(int)
        absent = []
        if column.is_coded and len(self.data.rows) < self.data.rows.total:
            seen = set(levels)
            others = self.table.column(position, self.data.rows.rest()).levels
            absent = [level for level in others if level not in seen]
        totals = np.bincount(codes, self.weights, len(levels))
        shares = totals / totals.sum() if self.average else None
        return Factor(label, (position,), levels, absent, shares)

    def terms(self, positions: Sequence[int]) -> tuple[Term, ...]:
        """Return the terms of one part."""
        terms: list[Term] = [Intercept()]
        for j in positions:
            numeric, name = self.data.columns[j].kind == "number", self.table.name(j)
            terms.append(Number(name, (j,)) if numeric else self.factor(name, j))
        return tuple(terms)
