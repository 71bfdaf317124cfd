"""What every kind of term does. Nothing outside this folder asks a term for its kind."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._tables.schema import Data
from .._typing import Array

if TYPE_CHECKING:
    from .factor import Factor


@dataclass(frozen=True)
class Term(ABC):
    """A block of a part's design. Its fields are saved, so they hold arrays and builtins."""

    label: str
    sources: tuple[int, ...]  # the positions of the columns of X that it reads

    @property
    def names(self) -> list[str]:
        """A name for each of its design columns."""
        return [self.label]

    @property
    def width(self) -> int:
        """The number of its design columns."""
        return len(self.names)

    @abstractmethod
    def matrix(self, data: Data) -> Array:
        """Return its design columns, as (column, row)."""

    def predictor(self, data: Data, coef: Array) -> Array:
        """Return its share of the linear predictor. A constant one may have length 1."""
        return coef @ self.matrix(data)

    def gradient(self, data: Data, by_row: Array) -> Array:
        """Return the gradient, in its coefficients, of the sum of `by_row` times that share."""
        return self.matrix(data) @ by_row

    @property
    def whole(self) -> str:
        """The label of the term that the user wrote, if that gave several such as this."""
        return self.label

    @property
    def own_prior(self) -> Array:
        """Its penalty: which last design columns share a learnt prior, not their part's ridge."""
        return np.zeros(self.width, dtype=bool)

    @property
    def curve_sizes(self) -> Array | None:
        """If only the curve that its coefficients draw has a meaning, the sizes of its columns."""
        return None

    def curve(self, data: Data, n_points: int) -> tuple[str, Array, Array, Array] | None:
        """If it draws a curve: the axis's name, a grid, the design there, and the rows' values."""
        return None

    def factors(self) -> list["Factor"]:
        """Return the factors that it holds."""
        return []


@dataclass(frozen=True)
class Intercept(Term):
    """The constant."""

    label: str = "intercept"
    sources: tuple[int, ...] = ()

    def matrix(self, data: Data) -> Array:
        return np.ones((1, data.n_rows))

    def predictor(self, data: Data, coef: Array) -> Array:
        return coef


def design(terms: Sequence[Term], data: Data) -> Array:
    """Return a new array of the terms' design columns, as (column, row)."""
    return np.vstack([np.empty((0, data.n_rows)), *(term.matrix(data) for term in terms)])


def distinct(given: Iterable[str]) -> list[str]:
    """Return the names, numbering any that repeat."""
    names: dict[str, None] = {}
    for name in given:
        unique, copy = name, 1
        while unique in names:
            copy += 1
            unique = f"{name} ({copy})"
        names[unique] = None
    return list(names)


def distinct_names(terms: Sequence[Term]) -> list[str]:
    """Return a name of its own for each design column."""
    return distinct(name for term in terms for name in term.names)
