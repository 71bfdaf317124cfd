"""What the layers above may ask of a family and of its likelihoods. None of them tests its kind."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from .._distributions.bounded import Bounded, from_log_odds
from .._distributions.frozen import PredictiveDistribution
from .._distributions.protocol import Bounds, Distribution, Interior
from .._math.links import MU_LINKS, SHAPE_LINKS, Link
from .._math.pseudo_r2 import of_pinball_loss
from .._tables.coarsening import Coarsening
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

    def times(self, factor: Array | float) -> "RowDerivatives":
        """Return the derivatives of a multiple of the function."""
        information = {pair: factor * x for pair, x in self.information.items()}
        return RowDerivatives(factor * self.value, [factor * x for x in self.score], information)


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

    def with_spread_prior(self, share: float) -> Self:
        """If the spread can end at 0, give each row a `share` of a prior that keeps it off."""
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


class Role(NamedTuple):
    """What one part of a family is for. The layers above know a part only by this.

    The first part is always "mu", the quantile. A part's columns are in ``<part>_features``.
    """

    kind: Literal["quantile", "shape", "mass"]
    penalty: str  # the argument that holds its ridge
    link: str = ""  # the argument that names its link; without one it is the log, or the logit
    adds_to: tuple[str, ...] = ()  # shapes; it then has no predictor or intercept of its own
    is_automatic: bool = False  # whether it gets mu's columns when the user leaves it to us
    bound: int = 0  # of a mass: 0 for the lower, and 1 for the upper
    limit: str = ""  # of a shape: what holds when it is infinite


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of y, given its linear predictors. The defaults describe a continuous y.

    Several methods take the rows' `conditions`: what is known beforehand of how each y is observed,
    such as its trials or its limits of detection. They come from `read_conditions`.
    """

    tau: float
    bounds: Bounds
    links: dict[str, str]

    title: ClassVar[str]
    roles: ClassVar[dict[str, Role]]  # of each part, in the order of `params_`
    column_arguments: ClassVar[tuple[str, ...]] = ()  # the arguments that must name a column of X
    takes_bounds: ClassVar[bool] = False  # whether y may equal a bound
    observes_rate: ClassVar[bool] = True  # whether y is the rate itself, so that it has a spread
    is_exact: ClassVar[bool] = True  # whether it is that rate exactly
    # Words for messages: what is predicted, and what a row needs to count.
    target: ClassVar[str] = "y"
    informative: ClassVar[str] = "positive weight"
    pseudo_r2_of: ClassVar[str] = "the pinball loss at tau (Koenker and Machado)"

    def _of_kind(self, kind: str) -> tuple[str, ...]:
        return tuple(name for name, x in self.roles.items() if x.kind == kind and not x.adds_to)

    @cached_property
    def shapes(self) -> tuple[str, ...]:
        """The predictors that set the spread and the skewness."""
        return self._of_kind("shape")

    @cached_property
    def masses(self) -> tuple[str, ...]:
        """The predictors of the log-odds of a bound against the interior."""
        return self._of_kind("mass")

    @cached_property
    def shared(self) -> dict[str, tuple[str, ...]]:
        """The parts that add to others' predictors, each with those."""
        return {name: role.adds_to for name, role in self.roles.items() if role.adds_to}

    @cached_property
    def automatic(self) -> str | None:
        """The part that may get mu's columns. Without one, every fit is model-based."""
        return next((name for name, role in self.roles.items() if role.is_automatic), None)

    @property
    def can_step(self) -> bool:
        """Whether it has the pinball step."""
        return self.is_exact and self.automatic is not None

    @property
    def observation(self) -> str:
        """What is observed, in words. Two likelihoods compare only if these are the same."""
        return "rates"

    @property
    def coarsened_by(self) -> Coarsening | None:
        """How y is rounded or censored, if it is."""
        return None

    def direction(self, part: str) -> int:
        """Return 1 if every quantile rises with a part, -1 if every one falls, and otherwise 0."""
        role = self.roles[part]
        return {"quantile": 1, "shape": 0, "mass": 2 * role.bound - 1}[role.kind]

    def link(self, part: str) -> Link:
        """Return the map from a part's predictor to its log-odds, or to the log of its shape."""
        return (MU_LINKS if part == "mu" else SHAPE_LINKS)[self.links.get(part, "log")]

    def read_conditions(self, columns: Mapping[str, Column], rows: RowSet) -> Array | None:
        """Return those of some rows, given the columns that the estimator's arguments name."""
        return None

    @abstractmethod
    def submodels(self, y: Array, conditions: Array | None) -> list[Submodel]:
        """Return the likelihood of y. A part that is in no submodel gets no coefficients."""

    @abstractmethod
    def interior(self, etas: Mapping[str, Array]) -> Interior:
        """Return each row's distribution between the bounds. A shape's eta may have length 1."""

    def mixture(self, etas: Mapping[str, Array], roots: Array, is_exact: bool) -> Interior:
        """Return the `interior` averaged over normal errors in mu's predictor and the shapes'.

        `roots` is (predictor, component, row). The errors are exactly normal if they are the
        effects of groups. Those of estimates may be taken as normal on any scale.
        """
        raise ValueError(f"{self.title} cannot average over uncertainty, or over new groups.")

    def observed(self, rate: Bounded, conditions: Array | None) -> Distribution:
        """Return the distribution of y as it is observed."""
        return rate

    def freeze(self, distribution: Distribution, rows: RowSet) -> Any:
        """Return it with the methods of a frozen SciPy distribution."""
        return PredictiveDistribution(distribution, rows.spread(np.arange(len(rows), dtype=float)))

    def pseudo_r2(
        self, fitted: Bounded, y: Array, weights: Array, conditions: Array | None
    ) -> float:
        """Return the share of a loss that the fit saves on its own rows, over the best constant."""
        mu = from_log_odds(fitted.interior.quantile(self.tau), self.bounds)
        if not (inside := (y > self.bounds[0]) & (y < self.bounds[1])).all():
            y, mu, weights = y[inside], mu[inside], weights[inside]
        return of_pinball_loss(y, mu, self.tau, weights)

    def read_response(self, y: Any, rows: RowSet, conditions: Array | None) -> tuple[Column, int]:
        """Return the user's y on some rows, and how many values were moved onto a bound."""
        given = read_y(y, rows)
        values = within_bounds(given, self.bounds, self.takes_bounds)
        return replace(given, values=values), int(np.sum(values != given.values))

    def read_scored(self, y: Any, rows: RowSet, conditions: Array | None) -> Array:
        """Return y for a loss, which is defined even where the density is 0."""
        given = read_y(y, rows)
        return snap(given, self.bounds) if self.takes_bounds else given.values

    def for_training(self, y: Column, conditions: Array | None) -> Self:
        """Learn how y is coded. Refuse values that are valid one by one, but not together."""
        return self

    def counts(self, y: Array, conditions: Array | None) -> dict[str, Array]:
        """Return any whole numbers behind y, by the argument that gave them."""
        return {}

    def boundary_counts(self, y: Array) -> tuple[int, int]:
        """Count the rows that belong to a point mass on the lower bound, and on the upper."""
        return 0, 0

    def describe_rows(self, boundary_counts: tuple[int, int], totals: tuple[float, ...]) -> str:
        """Return what a summary adds to its number of rows. `totals` are those of `counts`."""
        return ""

    def facts(self, totals: tuple[float, ...], total_weight: float) -> list[tuple[str, str]]:
        """Return any lines that a summary adds on how y is observed."""
        return []

    def scale_name(self, part: str) -> str:
        """Return what a part's linear predictor is in units of."""
        link = self.links.get(part, "log" if self.roles[part].kind == "shape" else "logit")
        return {"logit": "log-odds"}.get(link, f"{link} scale")
