"""A column of categories, coded against its first level."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._tables.column import Column, require_complete
from .._tables.rowset import count_rows
from .._tables.schema import Data
from .._typing import Array
from .term import Term


def match_levels(column: Column, levels: list[Any]) -> Array:
    """Return each row's place among `levels`, or -1 if it is not there."""
    require_complete(column)
    found, codes = column.distinct
    if found == levels:
        return codes
    # By value first, then by spelling: polars declares 1, 2, 3 as the categories "1", "2", "3".
    known = {str(level): k for k, level in enumerate(levels)}
    known |= {level: k for k, level in enumerate(levels)}
    return np.array([known.get(level, known.get(str(level), -1)) for level in found])[codes]


@dataclass(frozen=True)
class Factor(Term):
    """One coefficient for each level but the reference."""

    levels: list[Any]
    absent: list[Any] = field(default_factory=list)  # in X at fit, but not in this part's rows
    shares: Array | None = None  # of each level at fit, if other levels get the average effect
    full: bool = False  # whether the first level has a coefficient too, as in some interactions

    @property
    def _first(self) -> int:
        """The first level with a coefficient. A lone level has one, to be reported as aliased."""
        return 0 if self.full else min(1, len(self.levels) - 1)

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{level}]" for level in self.levels[self._first :]]

    def factors(self) -> list["Factor"]:
        return [self]

    def _codes(self, data: Data) -> Array:
        """Return each row's level. One past the last stands for any other level."""
        column = data.columns[self.sources[0]]
        codes = match_levels(column, self.levels + self.absent)
        if self.shares is None and (new := codes < 0).any():
            found, places = column.distinct
            unseen = [found[k] for k in np.unique(places[new])[:6]]
            raise ValueError(
                f"{column.label} has levels that were unseen at fit, in "
                f"{count_rows(int(new.sum()))}: {', '.join(map(repr, unseen[:5]))}"
                f"{' and more' if len(unseen) > 5 else ''}. {column.rows.first(new)} It was fitted "
                f"with {self.levels[:8]}{' and more' if len(self.levels) > 8 else ''}. Fit with "
                "unseen_levels='average' to give them the mean effect, or merge rare levels."
            )
        return np.where(codes < 0, len(self.levels), np.minimum(codes, len(self.levels)))

    @property
    def _other(self) -> Array:
        """The design row of a level that has no coefficient."""
        return (np.zeros(len(self.levels)) if self.shares is None else self.shares)[self._first :]

    def indicator(self, data: Data, level: int) -> Array:
        """Return one level's dummy."""
        codes = self._codes(data)
        other = 0.0 if self.shares is None else self.shares[level]
        return np.where(codes == len(self.levels), other, codes == level)

    def matrix(self, data: Data) -> Array:
        codes = self._codes(data)
        dummies = 1.0 * (codes == np.arange(self._first, len(self.levels))[:, None])
        dummies[:, codes == len(self.levels)] = self._other[:, None]
        return dummies

    def predictor(self, data: Data, coef: Array) -> Array:
        return np.r_[np.zeros(self._first), coef, self._other @ coef][self._codes(data)]

    def gradient(self, data: Data, by_row: Array) -> Array:
        sums = np.bincount(self._codes(data), by_row, len(self.levels) + 1)
        return sums[self._first : -1] + sums[-1] * self._other
