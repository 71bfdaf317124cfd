"""What may be asked of a distribution. Each object holds one for every row of a table.

An `Interior` is the law of the log-odds between the bounds. `Bounded` adds masses on the bounds to
it, and a way of observing, such as `Counts`, wraps that. The last two are each a `Distribution`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import expit, ndtr

from .._math import tails
from .._math.quadrature import hermite
from .._typing import Array

Bounds = tuple[float, float]

# Distances from the mode: in standard deviations, and in the lengths of an exponential tail.
CORE, TAIL = np.array([0, 1, 2, 3.5, 6]), np.array([2, 5, 10, 20])
SCORES, SCORE_WEIGHTS = hermite(15)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def both_ways(steps: Array) -> Array:
    """Return some distances with each sign, as a column."""
    return np.r_[-steps, steps][:, None]


class Interior(ABC):
    """The continuous distribution of each row's log-odds t. A new kind needs four methods."""

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """Return the distributions of some rows, which may repeat."""

    @abstractmethod
    def quantile(self, level: Array | float) -> Array:
        """Return each row's quantile of t."""

    @abstractmethod
    def log_density(self, t: Array) -> Array:
        """Return each row's log density."""

    @abstractmethod
    def log_tails(self, t: Array) -> tuple[Array, Array]:
        """Return the log probabilities of lying below t, and above."""

    def tail_at(self, t: Array, upper: Array, rows: Array) -> Array:
        """Return the probability below some rows' t, or above it where `upper`."""
        return np.exp(np.where(upper, *self.take(rows).log_tails(t)[::-1]))

    def far_residuals(self, t: Array, limit: float) -> Array:
        """Return the normal scores of t. Those that are well within `limit` may be given as 0."""
        return tails.normal_score(*self.log_tails(t))

    def draw(self, rng: Any) -> Array:
        """Draw one t a row."""
        return self.quantile(rng.uniform(size=len(self.quantile(0.5))))

    @cached_property
    def landmarks(self) -> Array:
        """Values of t that follow the core and the tails, as (point, row): here at the `SCORES`."""
        return np.array([self.quantile(float(p)) for p in ndtr(SCORES)])

    @property
    def variance(self) -> Array:
        """The variance of t."""
        return SCORE_WEIGHTS @ (self.landmarks - SCORE_WEIGHTS @ self.landmarks) ** 2

    def integral(
        self,
        at: Array,
        integrand: Callable[[Array, Array, Array, Array], Array],
        within: Any = (-750, 750),
    ) -> Array:
        """Integrate ``integrand(x, tail, above, rows)`` over the rate x, `within` two log-odds.

        `tail` is the probability beyond x on the side away from the log-odds `at`, and `above`
        tells which side that is. Gauss-Legendre panels in t follow the density and the logistic
        curve, and break at `at`.
        """
        around = [np.tile(both_ways(np.r_[0, TAIL, 40]), len(at)), at + both_ways(np.r_[0, TAIL])]
        edges = np.sort(np.clip(np.vstack([self.landmarks, *around]), *within), axis=0)
        half = np.diff(edges, axis=0) / 2
        panels, rows = np.nonzero(half > 0)
        first, half = edges[panels, rows], half[panels, rows]
        total, above = np.zeros(len(rows)), first >= at[rows]
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            x = expit(t := first + half * (1 + node))
            values = integrand(x, self.tail_at(t, above, rows), above, rows)
            total += weight * values * x * expit(-t)
        return np.bincount(rows, half * total, len(at))

    def mean(self) -> Array:
        """Return the mean of the rate, ``expit(t)``."""
        median = self.quantile(0.5)
        return expit(median) + self.integral(median, lambda x, p, up, _: np.where(up, p, -p))


class Distribution(ABC):
    """The distribution of each row's y. Every prediction, score and residual is read from one."""

    bounds: Bounds

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """Return the distributions of some rows, which may repeat."""

    @abstractmethod
    def quantile(self, level: Array | float) -> Array:
        """Return the least y whose distribution function reaches a level in (0, 1)."""

    @abstractmethod
    def log_likelihood(self, y: Array) -> Array:
        """Return the log density, or the log probability of a y that has one."""

    @abstractmethod
    def log_tails(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the log probabilities of less than y, of y itself and of more."""

    @abstractmethod
    def mean(self) -> Array:
        """Return the mean."""

    @abstractmethod
    def variance(self) -> Array:
        """Return the variance."""

    @abstractmethod
    def crps(self, y: Array) -> Array:
        """Return the continuous ranked probability score (Matheson and Winkler 1976).

        That is the integral of ``(F(x) - 1{x >= y})**2`` over x. Lower is better.
        """

    @abstractmethod
    def draw(self, rng: Any) -> Array:
        """Draw one y a row."""

    def floor(self, y: Array) -> Array:
        """Return the greatest value that can occur and is at most y, or minus infinity."""
        return y

    def quantiles(self, levels: Array) -> Array:
        """Return several quantiles as (row, level), in order even where rounding says otherwise."""
        distinct, place = np.unique(levels, return_inverse=True)
        values = np.column_stack([self.quantile(p) for p in distinct.tolist()])
        return np.maximum.accumulate(values, axis=1)[:, place]

    def residuals(self, y: Array, rng: Any) -> Array:
        """Return quantile residuals, which are randomised within any probability of y itself."""
        return tails.randomised_score(*self.log_tails(y), rng)

    def far_residuals(self, y: Array, limit: float) -> Array:
        """Return the least size that each residual can have. Those within `limit` may be 0."""
        less, same, more = self.log_tails(y)
        smaller = np.logaddexp(np.minimum(less, more), same)
        return np.maximum(-tails.normal_score(smaller, np.zeros(len(y))), 0)

    def share_below(self, y: Array, levels: Array) -> Array:
        """Return how far each y counts as below each quantile, as (row, level).

        This is the non-randomised probability integral transform of Czado, Gneiting and Held
        (2009): ``(level - P(Y < y)) / P(Y = y)``, clipped to [0, 1]. Counted whole, ties would make
        a correct model look miscalibrated.
        """
        less, same, _ = np.exp(self.log_tails(np.clip(y, *self.bounds)))[:, :, None]
        return np.clip((levels - less) / np.maximum(same, 1e-300), 0, 1)
