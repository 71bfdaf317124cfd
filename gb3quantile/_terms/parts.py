"""From every part's assignment, be it columns or a formula, to the plans of its terms."""

from collections.abc import Collection, Mapping
from typing import Any

from .._tables.rowset import RowSet
from .._tables.table import Table
from .assignment import resolve
from .formula import Formula
from .plans import Plan, column_variable
from .syntax import Source


def is_formula(assignment: Any, table: Table) -> bool:
    """Tell whether an assignment is a formula. "all" and a column's exact name are not."""
    return isinstance(assignment, str) and assignment not in ("all", *(table.names or ()))


def plan_parts(
    assignments: Mapping[str, Any], table: Table, rows: RowSet, reserved: Collection[int]
) -> dict[str, list[Plan]]:
    """Return each part's plans. "All columns" leaves out the `reserved` ones and any group's."""
    formulas = {
        part: Formula(Source(assignment, f"{part}_features", table))
        for part, assignment in assignments.items()
        if is_formula(assignment, table)
    }
    left_out = set(reserved).union(*(formula.grouped for formula in formulas.values()))
    return {
        part: formulas[part].plans(left_out, rows)
        if part in formulas
        else [
            (column_variable(table, j),)
            for j in resolve(assignment, table, f"{part}_features", left_out)
        ]
        for part, assignment in assignments.items()
    }
