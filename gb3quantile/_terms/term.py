"""What the layers above may ask of a term. None of them tests its kind."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._fitting.block import Block
from .._notes import Note
from .._records import record
from .._spans import consecutive
from .._tables.schema import Data
from .._typing import Array

FEWEST_ROWS = 10  # that inform a coefficient of an automatic part
_CELLS = 2**21  # of one term's design columns that are made at once


class Curve(NamedTuple):
    """What is needed to draw a term."""

    x_label: str
    grid: Array
    matrix: Array  # the design columns on the grid, as (column, point)
    rug: Array  # the rows' own values; like the grid, they are times if the column holds dates
    period: float = 0.0  # of a cycle


class Surface(NamedTuple):
    """What is needed to draw a term of several columns."""

    term: "Term"  # to evaluate on a grid of its sources, with the same coefficients
    is_isotropic: bool  # whether a unit is as long on each axis


class Residuals(NamedTuple):
    """What a fit leaves of one predictor. The arrays run over the rows, and hold their weights."""

    data: Data
    weights: Array
    score: Array
    information: Array
    clusters: Array | None

    def times(self, z: Array) -> "Residuals":
        """Return those of a function that enters the predictor multiplied by z."""
        return self._replace(score=self.score * z, information=self.information * z**2)


@dataclass(frozen=True)
class Term(ABC):
    """Some design columns of one part, and all that is needed to build them on new rows.

    Attributes
    ----------
    label : str
        Its name for people. Two terms may have the same one.
    sources : tuple of int
        The positions of the columns of X that it reads.
    identity : tuple
        That of the `FormulaTerm` which it was built from. ``s(x, by=g)`` gives several terms.
    """

    label: str
    sources: tuple[int, ...]
    identity: tuple[Any, ...] = field(default=(), kw_only=True)

    is_random: ClassVar[bool] = False  # whether it has effects, which are not in `params_`
    has_reference: ClassVar[bool] = False  # whether a level of it is absorbed by other terms

    @property
    def inner(self) -> Sequence["Term"]:
        """The terms that its columns are a function of, such as a smooth's number and factor."""
        return ()

    @property
    def names(self) -> list[str]:
        """A name for each of its design columns. Those of a curve are numbered."""
        if (scales := self.curve_scales) is None:
            return [self.label]
        return [f"{self.label}.{k + 1}" for k in range(len(scales))]

    @property
    def width(self) -> int:
        """The number of its design columns."""
        return len(self.names)

    @property
    def n_penalised(self) -> int:
        """How many of its last columns have a smoothing parameter, and not their part's ridge."""
        return 0

    @property
    def n_slopes(self) -> int:
        """How many of its first columns join its part's slopes."""
        return self.width - self.n_penalised

    @property
    def curved_in(self) -> tuple[int, ...]:
        """The columns of X along which it is not a straight line, or flat between steps."""
        return tuple(j for term in self.inner for j in term.curved_in)

    @property
    def periods(self) -> dict[int, float]:
        """The columns of X along which it repeats, each with its period."""
        return {}

    @property
    def logged_in(self) -> tuple[int, ...]:
        """The columns of X whose log it takes."""
        return tuple(j for term in self.inner for j in term.logged_in)

    @property
    def factors_of_names(self) -> list[tuple[str, ...]]:
        """For each design column, the names of those that it is the product of."""
        return [(name,) for name in self.names]

    @property
    def of_references(self) -> Array:
        """Mark its design columns that belong to the reference level of some factor."""
        return np.zeros(self.width, dtype=bool)

    def interactions(self, coef: Array) -> Array:
        """Return the interactions that coefficients of shape (width, k) give, as (cell, k).

        They are measured from the averages over each factor's levels, so no reference matters.
        """
        return coef[:0]

    @property
    def written_as(self) -> str:
        """The label of the formula's term, if that gave several such as this."""
        return self.label

    @property
    def curve_scales(self) -> Array | None:
        """The root mean squares of its columns, if only their sum has a meaning."""
        return None

    @property
    def height(self) -> str:
        """What the height of its curve or surface is, in a word or two."""
        return "Effect"

    @abstractmethod
    def matrix(self, data: Data) -> Array:
        """Return its design columns, as (column, row)."""

    def for_fit(self, data: Data) -> tuple[Array, Block | None]:
        """Return the columns that join its part's slopes, and a block of the penalised ones."""
        with np.errstate(over="ignore", invalid="ignore"):
            matrix, n_slopes = self.matrix(data), self.n_slopes
        if not np.isfinite(matrix).all():
            raise ValueError(f"{self.label} overflows. Rescale the columns that it holds.")
        block = Block(matrix[n_slopes:], np.eye(self.n_penalised)) if self.n_penalised else None
        return matrix[:n_slopes], block

    def predictor(self, data: Data, coef: Array) -> Array:
        """Return its share of the linear predictor. A constant one may have length 1."""
        return coef @ self.matrix(data)

    def summands(self, coef: Array) -> list[tuple["Term", Array]]:
        """Return terms and coefficients whose shares add up to its own, and may recur in others."""
        return [(self, coef)]

    def gradient(self, data: Data, by_row: Array) -> Array:
        """Return the gradient, in its coefficients, of the sum of `by_row` times that share."""
        return self.matrix(data) @ by_row

    def curve(self, data: Data, n_points: int) -> Curve | None:
        """Return its curve, if it has one."""
        return None

    def surface(self) -> "Surface | None":
        """Return what to draw over its columns, if it has no `curve`."""
        return None

    def notes(self, edf: float) -> Iterable[Note]:
        """Return what must be said of a penalised term. Each note is then given `term` and part."""
        return ()

    def finer_basis(self, data: Data) -> Array | None:
        """Return columns that could follow more detail than its own, if it has a size to raise."""
        return None

    def adapted(self, residuals: Residuals, coef: Array, may_grow: bool) -> Self:
        """Return it with a basis that the rows clearly prefer, given a fit, or else itself."""
        return self

    def margins(self, columns: Set[int], rows: Any) -> list["Term"]:
        """Return terms in only some of its columns, whose functions it can follow by itself."""
        return []

    def straight_terms(self, data: Data, weights: Array) -> list["Term"]:
        """Return unpenalised terms in its columns that stay bounded, for an automatic part."""
        return straight_terms(self.inner, data, weights)

    def own_rows(self, data: Data) -> Array:
        """Return 1 in the rows that it applies to, and 0 in the others."""
        return np.ones(data.n_rows)

    def slopes_along(self, position: int) -> Array | None:
        """Return R, such that ``R @ coef >= 0`` keeps it from falling as a column of X rises.

        It is None if the term cannot be held so.
        """
        return None

    def following(self, monotone: Mapping[int, int], direction: int) -> Array:
        """Return that R for all of its constrained columns, given their signs and its part's."""
        rows = [np.empty((0, self.width))]
        for j in (j for j in self.sources if j in monotone and direction):
            slopes = self.slopes_along(j)
            if slopes is not None:
                rows.append(monotone[j] * direction * slopes)
            if slopes is None or not np.array_equal(rows[1], rows[-1]):
                way = (
                    "The column is a factor there, with no order. Code it as numbers, and use s(x)"
                    if any(j in x.sources for x in self.factors())
                    else "The column may enter as it stands, as s(x) or s(x, by=g), or through a "
                    "function that is monotone everywhere, such as log(x) but not x**2. Use those"
                )
                raise ValueError(
                    f"{self.label} cannot keep monotonic_cst. {way}, or leave the column free."
                )
        return np.vstack(rows[:2])

    def factors(self) -> list[Any]:
        """Return each `Factor` that it holds."""
        return [factor for term in self.inner for factor in term.factors()]

    def coded(self, every_level: bool) -> Self:
        """Return it with or without a column for the reference level of each of its factors."""
        return self


def straight_terms(terms: Iterable[Term], data: Data, weights: Array) -> list[Term]:
    """Return the `Term.straight_terms` of several terms."""
    return [straight for term in terms for straight in term.straight_terms(data, weights)]


@record("Intercept", "label sources identity")
@dataclass(frozen=True)
class Intercept(Term):
    """The constant."""

    label: str = "intercept"
    sources: tuple[int, ...] = ()

    def matrix(self, data: Data) -> Array:
        return np.ones((1, data.n_rows))

    def predictor(self, data: Data, coef: Array) -> Array:
        return coef


def design_matrix(terms: Sequence[Term], data: Data) -> Array:
    """Return a new array of the terms' design columns, as (column, row)."""
    return np.concatenate([np.empty((0, data.n_rows)), *(term.matrix(data) for term in terms)])


def with_coefficients(terms: Sequence[Term], coef: Array) -> list[tuple[Term, Array]]:
    """Return each term with its own share of some coefficients."""
    spans = consecutive(term.width for term in terms)
    return [(term, coef[span]) for term, span in zip(terms, spans, strict=True)]


def in_runs(term: Term, data: Data) -> Iterator[tuple[slice, Data]]:
    """Return the `Data.runs` that are short enough for the term's matrix."""
    return data.runs(max(_CELLS // max(term.width, 1), 1))


def each_column(term: Term, data: Data) -> Iterator[Array]:
    """Yield a term's design columns, without ever holding all of a large factor's."""
    if not term.factors() or term.width * data.n_rows <= _CELLS:
        yield from term.matrix(data)
        return
    runs = [sparse.csr_array(term.matrix(some)) for _, some in in_runs(term, data)]
    matrix = sparse.hstack(runs, "csr")
    yield from (matrix[k : k + 1].toarray()[0] for k in range(term.width))


def penalised_columns(terms: Iterable[Term]) -> Array:
    """Mark the design columns that have a smoothing parameter of their term's."""
    return np.concatenate([np.zeros(0, bool), *(np.arange(t.width) >= t.n_slopes for t in terms)])


def distinct(given: Iterable[str]) -> list[str]:
    """Return the names, numbering any that repeat."""
    names: dict[str, None] = {}
    for name in given:
        unique, count = name, 1
        while unique in names:
            count += 1
            unique = f"{name} ({count})"
        names[unique] = None
    return list(names)


def distinct_names(terms: Iterable[Term]) -> list[str]:
    """Return a name of its own for each design column."""
    return distinct(name for term in terms for name in term.names)
