"""Terms as the user asked for them, before anything is learnt from the rows."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal

from .._tables.table import Table
from .expressions import Expression, columns_of

NAME = r"\.?[^\W\d][\w.]*"  # what a formula may hold without backticks


@dataclass(frozen=True)
class Variable:
    """A column, or a call on columns. Two that mean the same are equal, however they are spelt."""

    kind: Literal["column", "number", "factor", "poly", "smooth", "group"]
    expression: Expression
    label: str = field(compare=False)
    text: str = field(compare=False)  # as a formula must spell it
    option: Any = None  # a factor's reference, a polynomial's degree or a smooth's knots
    by: int | None = None  # the column for whose levels a smooth is repeated
    automatic: bool = field(default=False, compare=False)  # a smooth that s(all) stands for

    @property
    def sources(self) -> tuple[int, ...]:
        """The positions that it reads."""
        own = columns_of(self.expression)
        return own if self.by is None or self.by in own else (*own, self.by)

    @property
    def declared(self) -> tuple[int, ...]:
        """The positions that it takes as categories, whatever they hold."""
        if self.kind in ("factor", "group"):
            return self.sources
        return () if self.by is None else (self.by,)


Plan = tuple[Variable, ...]  # the variables that one term multiplies


def column_variable(table: Table, position: int) -> Variable:
    """Return a column as it stands."""
    name = table.name(position)
    text = name if re.fullmatch(NAME, name) and name != "all" else f"`{name}`"
    return Variable("column", ("column", position), name, text)


def label_of(plan: Plan) -> str:
    """Return a term's name."""
    return ":".join(variable.label for variable in plan)


def sources_of(plan: Plan) -> tuple[int, ...]:
    """Return the positions that a term reads."""
    return tuple(dict.fromkeys(j for variable in plan for j in variable.sources))


def formula_of(plans: list[Plan]) -> str:
    """Return a formula that gives just these terms. The 1 keeps it from being a column's name."""
    return " + ".join(["1", *(":".join(variable.text for variable in plan) for plan in plans)])


def is_main_effect_of(plan: Plan, other: Plan) -> bool:
    """Tell whether `other` is an interaction that holds `plan`, or a smooth by its levels."""
    by_levels = len(plan) == 1 and plan[0].kind in ("column", "factor")
    return set(plan) < set(other) or (by_levels and plan[0].sources == (other[0].by,))
