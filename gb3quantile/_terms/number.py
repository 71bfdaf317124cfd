"""A numeric column."""

from dataclasses import dataclass

from .._tables.schema import Data
from .._tables.text import as_numbers
from .._typing import Array
from .term import Term


@dataclass(frozen=True)
class Number(Term):
    """One slope, in the column's own units."""

    def values(self, data: Data) -> Array:
        """Return each row's number."""
        return as_numbers(data.columns[self.sources[0]])

    def matrix(self, data: Data) -> Array:
        return self.values(data)[None]
