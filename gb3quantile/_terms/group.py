"""A random intercept: an effect for each level of a column, or each combination of several."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._tables.column import require_complete
from .._tables.schema import Data
from .._typing import Array
from .factor import match_levels
from .term import Term


def _cell_codes(columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of codes, given as (column, row). Return a row of each, too."""
    codes = np.zeros(columns.shape[1], dtype=np.int64)
    for column in columns:
        _, first, codes = np.unique(
            codes * (column.max() + 2) + column + 1, return_index=True, return_inverse=True
        )
    return codes, first


@dataclass(frozen=True)
class Group(Term):
    """Effects that share one learnt prior. A level that was not seen at fit gets 0."""

    levels: list[list[Any]]  # of each column
    cells: Array  # (column, group): each group's place among those levels

    @classmethod
    def learn(cls, label: str, sources: tuple[int, ...], data: Data) -> Self:
        """Find the groups among the training rows."""
        for j in sources:
            require_complete(data.columns[j])
        levels, codes = zip(*(data.columns[j].distinct for j in sources), strict=True)
        cells = np.array(codes)[:, _cell_codes(np.array(codes))[1]]
        if cells.shape[1] < 2:
            raise ValueError(
                f"{label} has one level, so there is no spread between groups. Drop it."
            )
        return cls(label, sources, list(levels), cells)

    @property
    def name(self) -> str:
        """Its columns, as in ``a:b``."""
        return self.label.removeprefix("(1 | ").removesuffix(")")

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    @property
    def keys(self) -> list[Any]:
        """Each group's level, or tuple of levels."""
        columns = [
            [levels[k] for k in cells.tolist()]
            for levels, cells in zip(self.levels, self.cells, strict=True)
        ]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def codes(self, data: Data) -> Array:
        """Return each row's group, or -1 for a new one."""
        found = [
            match_levels(data.columns[j], x) for j, x in zip(self.sources, self.levels, strict=True)
        ]
        if len(found) == 1:
            return found[0]
        codes = _cell_codes(np.hstack([self.cells, found]))[0]
        lookup = np.full(codes.max() + 1, -1)
        lookup[codes[: self.width]] = np.arange(self.width)
        return lookup[codes[self.width :]]

    def matrix(self, data: Data) -> Array:
        return 1.0 * (self.codes(data) == np.arange(self.width)[:, None])

    def predictor(self, data: Data, coef: Array) -> Array:
        return np.r_[coef, 0.0][self.codes(data)]

    def gradient(self, data: Data, by_row: Array) -> Array:
        return np.bincount(self.codes(data) + 1, by_row, self.width + 1)[1:]
