"""A column as it stands, which gives a slope or a factor according to what it holds."""

import re
from dataclasses import dataclass
from typing import Self

from .._tables.table import Table
from .factor import Factor
from .formula.syntax import NAME
from .number import Number
from .term import Term
from .variable import TrainingRows, Variable


@dataclass(frozen=True)
class ColumnVariable(Variable):
    """A column's name in a formula, or an entry in a list of columns."""

    gives_level_means = True

    @classmethod
    def at(cls, table: Table, position: int) -> Self:
        """Return the variable for one column of a table."""
        name = table.name(position)
        text = name if re.fullmatch(NAME, name) and name != "all" else f"`{name}`"
        return cls(("column", position), name, text)

    def build(self, rows: TrainingRows) -> list[Term]:
        if self.sources[0] in rows.dates:
            return [Number.of(self.label, self.expression, rows)]
        if rows.data.columns[self.sources[0]].kind == "number":
            return [Number(self.label, self.sources)]
        return [Factor.build(self.label, self.sources[0], rows)]
