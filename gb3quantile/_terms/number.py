"""A numeric column, or arithmetic on columns."""

from dataclasses import dataclass

from .._tables.schema import Data
from .._typing import Array
from .expressions import Expression, evaluate
from .term import Term


@dataclass(frozen=True)
class Number(Term):
    """One slope, in the value's own units."""

    expression: Expression | None = None  # None for its one column as it stands

    def values(self, data: Data) -> Array:
        """Return each row's number."""
        return evaluate(self.expression or ("column", self.sources[0]), data, self.label)

    def matrix(self, data: Data) -> Array:
        return self.values(data)[None]
