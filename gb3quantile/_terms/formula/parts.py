"""From every part's assignment, be it columns or a formula, to the terms that it asks for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ..._tables.rowset import RowSet
from ..._tables.table import Table
from ..assignment import resolve
from ..bare_column import ColumnVariable
from ..variable import FormulaTerm
from .parser import Formula
from .syntax import Source


@dataclass(frozen=True)
class ParsedTerms:
    """An assignment that was read already, against the same table. The selector passes these."""

    terms: list[FormulaTerm]


def is_formula(assignment: Any, table: Table) -> bool:
    """Tell whether an assignment is a formula. "all" and a column's exact name are not."""
    return isinstance(assignment, str) and assignment not in ("all", *(table.names or ()))


def read_assignments(
    assignments: Mapping[str, Any],
    table: Table,
    rows: RowSet,
    reserved: Collection[int],
    further: Mapping[str, Collection[int]] | None = None,
) -> dict[str, list[FormulaTerm]]:
    """Return each part's terms.

    "All columns" leaves out the `reserved` ones, any group's, and in some parts `further` ones.
    """
    formulas = {
        part: Formula(Source(assignment, f"{part}_features", table), rows)
        for part, assignment in assignments.items()
        if is_formula(assignment, table)
    }
    from_all = set(reserved).union(*(formula.grouped for formula in formulas.values()))

    def read(part: str, assignment: Any) -> list[FormulaTerm]:
        left_out = from_all.union((further or {}).get(part, ()))
        if part in formulas:
            return formulas[part].terms(left_out)
        if isinstance(assignment, ParsedTerms):
            return assignment.terms
        positions = resolve(assignment, table, f"{part}_features", left_out)
        return [FormulaTerm((ColumnVariable.at(table, j),)) for j in positions]

    return {part: read(part, assignment) for part, assignment in assignments.items()}
