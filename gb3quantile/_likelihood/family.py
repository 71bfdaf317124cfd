"""What a family of distributions tells the layers above it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._math.conditional import Bounds, Conditional, from_log_odds
from .._math.counts import Counts
from .._math.distributions import gb3q
from .._math.links import Link
from .._typing import Array
from .objective import Likelihood


class Piece(NamedTuple):
    """A factor of the likelihood that shares no coefficient with the others."""

    parts: tuple[str, ...]
    rows: Array  # a mask of the rows that it covers
    where: str  # those rows in words, if they are not all
    likelihood: Likelihood
    response: Array
    constant: Array | float  # each row's log-likelihood that holds no coefficient


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of y, given its predictors. Its fields are saved."""

    tau: float
    bounds: Bounds
    links: dict[str, str]

    title: ClassVar[str]
    penalty_arguments: ClassVar[dict[str, str]]  # for each part, in the order of `params_`
    shared: ClassVar[dict[str, tuple[str, ...]]] = {}  # parts that add to others' predictors
    takes_bounds: ClassVar[bool] = False  # whether y may equal a bound
    has_trials: ClassVar[bool] = False  # whether y is a count over a column of trials

    @abstractmethod
    def link(self, part: str) -> Link:
        """Return the map from a part's predictor to its log-odds or log shape."""

    @abstractmethod
    def pieces(self, y: Array, trials: Array | None) -> list[Piece]:
        """Return the likelihood of y. A part that is in no piece gets no coefficients."""

    @abstractmethod
    def distribution(self, etas: Mapping[str, Array], n_rows: int) -> Conditional:
        """Return the distribution of each row."""

    def observed(self, rate: Conditional, trials: Array | None) -> Conditional | Counts:
        """Return the distribution of y as it is observed."""
        return rate

    def freeze(self, fitted: Conditional) -> Any:
        """Return those distributions with the methods of a frozen SciPy one."""
        lower, upper = self.bounds
        mu, alpha, beta = np.broadcast_arrays(from_log_odds(fitted.m, (0.0, 1.0)), *fitted.shapes)
        return gb3q(mu, alpha.copy(), beta.copy(), self.tau, loc=lower, scale=upper - lower)
