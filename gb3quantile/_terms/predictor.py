"""A sum of terms with known coefficients, gathered so that a row takes few operations."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Self

import numpy as np

from .._spans import chunks
from .._tables.disguised_text import as_numbers
from .._tables.schema import Data
from .._typing import Array
from .number import Number
from .term import Term

_CELLS = 2**16  # of the columns that are multiplied by their slopes at once; they stay in cache


def _contents(value: Any) -> Any:
    """Return what is equal for two terms only if they are the same in every field."""
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if is_dataclass(value):
        return type(value), *(_contents(getattr(value, x.name)) for x in fields(value))
    if isinstance(value, dict):
        return _contents(list(value.items()))
    return tuple(map(_contents, value)) if isinstance(value, list | tuple) else value


def _as_line(term: Term) -> tuple[int, float, float] | None:
    """Return the column of a slope in a column as it stands, and any limits that it is held in."""
    match (term.expression or ("column", term.sources[0])) if type(term) is Number else None:
        case ("column", position):
            return position, -np.inf, np.inf
        case ("clip", ("column", position), (_, low), (_, high)):
            return position, low, high
    return None


@dataclass(frozen=True)
class Predictor:
    """The slopes of plain columns make one product, and each other term is evaluated once."""

    positions: list[int]  # of those columns
    lines: Array  # their lower limits, upper limits and slopes, as (3, column, 1)
    others: list[tuple[Term, Array]]

    @classmethod
    def of(cls, blocks: Iterable[tuple[Term, Array]]) -> Self:
        """Gather some terms, each with its coefficients."""
        lines, others = dict[tuple[int, float, float], float](), dict[Hashable, Any]()
        for term, coef in (each for whole, x in blocks for each in whole.summands(x)):
            if line := _as_line(term):
                lines[line] = lines.get(line, 0.0) + coef[0]
            else:
                key = _contents(term)
                others[key] = term, others[key][1] + coef if key in others else coef
        table = np.reshape([(*line[1:], slope) for line, slope in lines.items()], (-1, 3))
        return cls([line[0] for line in lines], table.T[:, :, None].copy(), list(others.values()))

    def __call__(self, data: Data) -> Array:
        """Return the sum. A constant one may have length 1."""
        total = np.zeros(data.n_rows if self.positions else 1)
        if columns := [as_numbers(data.columns[j]) for j in self.positions]:
            low, high, slopes = self.lines
            for run in chunks(len(total), max(_CELLS // len(columns), 256)):
                x = np.array([column[run] for column in columns])
                np.minimum(np.maximum(x, low, out=x), high, out=x)
                # A matrix product could round two equal rows differently.
                total[run] = np.multiply(x, slopes, out=x).sum(axis=0)
        for term, coef in self.others:
            total = total + term.predictor(data, coef)
        return total
