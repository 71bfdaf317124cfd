"""From the columns assigned to each part to that part's terms."""

from collections.abc import Mapping, Sequence

from .._tables.column import Column, require_complete
from .._tables.schema import Data, Schema
from .._tables.table import Table
from .._tables.text import date_error, require_categories, warn_of_near_duplicates
from .assignment import require_within_limit
from .factor import Factor
from .number import Number
from .term import Intercept, Term


def _plain_term(name: str, position: int, column: Column) -> Term:
    if column.kind == "date":
        raise date_error(column)
    if column.kind == "text":
        require_categories(column)
    require_complete(column)
    if column.kind == "number":
        return Number(name, (position,))
    levels = [False, True] if column.kind == "boolean" else column.levels
    require_within_limit(len(levels), f"{name!r} has {len(levels):,} levels")
    if column.kind == "text":
        warn_of_near_duplicates(column)
    return Factor(name, (position,), levels)


def learn(
    table: Table, parts: Mapping[str, Sequence[int]], offset: int | None
) -> tuple[Schema, Data, dict[str, tuple[Term, ...]], Number | None]:
    """Read the used columns of the training table. Return each part's terms, and the offset's."""
    n_columns = sum(1 + len(positions) for positions in parts.values())
    require_within_limit(n_columns, "that counts the columns and intercept of each part")
    columns, terms, fixed = {}, {}, None
    for j in sorted({j for positions in parts.values() for j in positions}):
        columns[j] = table.column(j)
        terms[j] = _plain_term(table.name(j), j, columns[j])
        n_columns += (terms[j].width - 1) * sum(part.count(j) for part in parts.values())
        require_within_limit(n_columns, f"that counts the levels of {table.name(j)!r}")
    binary = tuple(j for j, column in columns.items() if column.is_binary)
    if offset is not None:
        columns[offset], fixed = table.column(offset), Number(table.name(offset), (offset,))
        if columns[offset].kind == "category":
            raise ValueError(f"{columns[offset].label} is a category. mu_offset must be numeric.")
    schema = Schema(table.names is not None, {j: table.name(j) for j in columns}, binary)
    by_part = {part: (Intercept(), *(terms[j] for j in parts[part])) for part in parts}
    return schema, Data(columns, table.n_rows), by_part, fixed
