"""A column of categories, coded against its first level."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._tables.column import count_rows, require_complete
from .._tables.schema import Data
from .._typing import Array
from .term import Term


@dataclass(frozen=True)
class Factor(Term):
    """One coefficient for each level but the reference."""

    levels: list[Any]

    @property
    def _first(self) -> int:
        """The first level with a coefficient. A lone level has one, to be reported as aliased."""
        return min(1, len(self.levels) - 1)

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{level}]" for level in self.levels[self._first :]]

    def levels_of(self, position: int) -> list[Any] | None:
        return self.levels

    def _codes(self, data: Data) -> Array:
        column = data.columns[self.sources[0]]
        require_complete(column)
        found, codes = column.distinct
        # By value first, then by spelling: polars declares 1, 2, 3 as the categories "1", "2", "3".
        known = {str(level): k for k, level in enumerate(self.levels)}
        known |= {level: k for k, level in enumerate(self.levels)}
        lookup = np.array([known.get(level, known.get(str(level), -1)) for level in found])
        codes = lookup[codes]
        if unseen := [level for level, code in zip(found, lookup, strict=True) if code < 0]:
            raise ValueError(
                f"{column.label} has levels that were unseen at fit, in "
                f"{count_rows(int((codes < 0).sum()))}: {', '.join(map(repr, unseen[:5]))}"
                f"{' and more' if len(unseen) > 5 else ''}. It was fitted with {self.levels[:8]}"
                f"{' and more' if len(self.levels) > 8 else ''}. Map the new levels to known "
                "ones, or merge rare levels before fitting."
            )
        return codes

    def matrix(self, data: Data) -> Array:
        return 1.0 * (self._codes(data) == np.arange(self._first, len(self.levels))[:, None])

    def predictor(self, data: Data, coef: Array) -> Array:
        return np.r_[np.zeros(self._first), coef][self._codes(data)]

    def gradient(self, data: Data, by_row: Array) -> Array:
        return np.bincount(self._codes(data), by_row, len(self.levels))[self._first :]
