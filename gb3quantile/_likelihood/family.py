"""What the layers above may ask of a family and of its likelihoods. None of them tests its kind."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._distributions.bounded import Bounds, Conditional, from_log_odds
from .._distributions.counts import Counts
from .._distributions.libby_novick import gb3q
from .._math.links import Link
from .._math.pseudo_r2 import of_pinball_loss
from .._tables.column import Column
from .._tables.response import snap, within_bounds
from .._tables.rowset import RowSet
from .._tables.vectors import read_y
from .._typing import Array

Information = dict[tuple[int, int], Array]  # the upper triangle of a small matrix for each row


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood l, and its derivatives in the linear predictors eta.

    Every array has shape (n_rows,), or (1,) if it is the same for all rows.
    """

    value: Array
    score: list[Array]  # dl / d eta_i
    information: Information  # -d2 l / d eta_i d eta_j; empty if it was not asked for

    def plus(self, other: "RowDerivatives") -> "RowDerivatives":
        """Return the derivatives of the sum of two functions."""
        scores = [a + b for a, b in zip(self.score, other.score, strict=True)]
        both = {pair: x + other.information.get(pair, 0.0) for pair, x in self.information.items()}
        return RowDerivatives(self.value + other.value, scores, both)


class Likelihood(ABC):
    """The log-likelihood of one row, as a function of its linear predictors."""

    @abstractmethod
    def derivatives(
        self, y: Array, etas: list[Array], order: int, expected: bool
    ) -> RowDerivatives:
        """Return the value and score, and at `order` 2 the observed or `expected` information."""

    def with_fisher_information(self) -> Self:
        """Return a likelihood whose expected information is exact, and not just a working one."""
        return self


class Submodel(NamedTuple):
    """Some parts whose likelihood shares no coefficient with the rest, so is maximised alone.

    The inflated family has two, as a hurdle model does. The others have one.
    """

    parts: tuple[str, ...]
    rows: Array  # a mask of the rows that it covers
    where: str  # those rows in words, if they are not all
    likelihood: Likelihood
    response: Array  # on those rows, as the likelihood takes it
    constant: Array | float  # each row's log-likelihood that holds no coefficient


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of y, given its linear predictors. The defaults describe a continuous y.

    Wherever a method takes `trials`, they are None unless `column_arguments` names them.
    """

    tau: float
    bounds: Bounds
    links: dict[str, str]

    title: ClassVar[str]
    penalty_arguments: ClassVar[dict[str, str]]  # for each part, in the order of `params_`
    shared: ClassVar[dict[str, tuple[str, ...]]] = {}  # parts that add to others' predictors
    column_arguments: ClassVar[tuple[str, ...]] = ()  # the arguments that must name a column of X
    takes_bounds: ClassVar[bool] = False  # whether y may equal a bound
    has_density: ClassVar[bool] = True  # between the bounds; if so, y cannot do without spread
    # Words for messages: what is observed, what is predicted, and what a row needs to count.
    observation: ClassVar[str] = "rates"
    target: ClassVar[str] = "y"
    informative: ClassVar[str] = "positive weight"
    pseudo_r2_of: ClassVar[str] = "the pinball loss at tau (Koenker and Machado)"

    @abstractmethod
    def link(self, part: str) -> Link:
        """Return the map from a part's predictor to its log-odds or log shape."""

    @abstractmethod
    def submodels(self, y: Array, trials: Array | None) -> list[Submodel]:
        """Return the likelihood of y. A part that is in no submodel gets no coefficients."""

    @abstractmethod
    def distribution(self, etas: Mapping[str, Array], n_rows: int) -> Conditional:
        """Return the distribution of each row's `target`."""

    def observed(self, rate: Conditional, trials: Array | None) -> Conditional | Counts:
        """Return the distribution of y as it is observed."""
        return rate

    def freeze(self, fitted: Conditional) -> Any:
        """Return the distributions with the methods of a frozen SciPy one."""
        lower, upper = self.bounds
        mu, alpha, beta = np.broadcast_arrays(from_log_odds(fitted.m, (0.0, 1.0)), *fitted.shapes)
        return gb3q(mu, alpha.copy(), beta.copy(), self.tau, loc=lower, scale=upper - lower)

    def pseudo_r2(self, fitted: Conditional, y: Array, weights: Array) -> float:
        """Return the share of a loss that the fit saves on its own rows, over the best constant."""
        mu = from_log_odds(fitted.m, self.bounds)
        if not (inside := (y > self.bounds[0]) & (y < self.bounds[1])).all():
            y, mu, weights = y[inside], mu[inside], weights[inside]
        return of_pinball_loss(y, mu, self.tau, weights)

    def read_response(self, y: Any, rows: RowSet, trials: Array | None) -> tuple[Column, int]:
        """Return the user's y on some rows, and how many values were moved onto a bound."""
        given = read_y(y, rows)
        values = within_bounds(given, self.bounds, self.takes_bounds)
        return replace(given, values=values), int(np.sum(values != given.values))

    def read_scored(self, y: Any, rows: RowSet, trials: Array | None) -> Array:
        """Return y for a loss, which is defined even where the density is 0."""
        given = read_y(y, rows)
        return snap(given, self.bounds) if self.takes_bounds else given.values

    def check_training(self, y: Column, trials: Array | None) -> None:  # noqa: B027
        """Refuse a training response whose values are valid one by one, but not together."""

    def counts(self, y: Array, trials: Array | None) -> dict[str, Array]:
        """Return any whole numbers behind y, by the argument that gave them."""
        return {}

    def hides_spread(self, y: Array, trials: Array | None, weights: Array) -> bool:
        """Tell whether the way in which y is observed leaves little trace of its spread."""
        return False

    def boundary_counts(self, y: Array) -> tuple[int, int]:
        """Count the rows that belong to a point mass on the lower bound, and on the upper."""
        return 0, 0

    def describe_rows(self, boundary_counts: tuple[int, int], totals: tuple[float, ...]) -> str:
        """Return what a summary adds to its number of rows. `totals` are those of `counts`."""
        return ""

    def scale_name(self, part: str) -> str:
        """Return what a part's linear predictor is in units of."""
        link = self.links.get(part, "log" if part in self.shared else "logit")
        return {"logit": "log-odds"}.get(link, f"{link} scale")

    def notes(self, parts: Collection[str]) -> list[str]:
        """Return what a summary says about the meaning of these parts."""
        return []
