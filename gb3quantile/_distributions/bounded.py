"""The distribution of a rate: an interior, with or without masses on the bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import nextafter
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from .._math import tails
from .._spans import chunks
from .._typing import Array
from .protocol import Bounds, Distribution, Interior

Integrand = Callable[[Array, Array], Array]

_REDRAWS, _BLOCK = 20, 2048
_TINY = float(np.finfo(float).tiny)
_NO_MASSES = np.array([[0.0], [-np.inf], [-np.inf]])


def to_log_odds(y: Array, bounds: Bounds) -> tuple[Array, Array]:
    """Return the log-odds of y within the bounds, and the log of its derivative in y."""
    below, above = np.log(y - bounds[0]), np.log(bounds[1] - y)
    return below - above, np.log(bounds[1] - bounds[0]) - below - above


def _unclipped(log_odds: Array, bounds: Bounds) -> Array:
    lower, upper = bounds
    distance = (upper - lower) * expit(-np.abs(log_odds))
    return np.where(log_odds < 0, lower + distance, upper - distance)


def from_log_odds(log_odds: Array, bounds: Bounds) -> Array:
    """Return the value with these log-odds, strictly inside the bounds."""
    lower, upper = bounds
    least = max(nextafter(lower, upper), lower + _TINY)
    most = min(nextafter(upper, lower), upper - _TINY)
    return np.minimum(np.maximum(_unclipped(log_odds, bounds), least), most)


def at_level(level: Array, quantile: Callable[[Array], Array], bounds: Bounds) -> Array:
    """Return y at the interior's `quantile`, or on a bound where the level is beyond (0, 1)."""
    inside = (level > 0) & (level < 1)
    value = from_log_odds(quantile(np.where(inside, level, 0.5)), bounds)
    return np.where(inside, value, np.where(level <= 0, *bounds))


@dataclass(frozen=True)
class Bounded(Distribution):
    """The masses are as in Ospina and Ferrari's (2010) inflated beta, with any interior."""

    bounds: Bounds
    interior: Interior
    log_masses: Array | None = None  # (3, row): between the bounds, on the lower, on the upper

    @property
    def logs(self) -> Array:
        """The logs of the `masses`."""
        return _NO_MASSES if self.log_masses is None else self.log_masses

    @cached_property
    def masses(self) -> Array:
        """The three probabilities. Without masses they have one column, for all rows."""
        return np.exp(self.logs)

    def take(self, rows: Array) -> Self:
        masses = None if self.log_masses is None else self.log_masses[:, rows]
        return type(self)(self.bounds, self.interior.take(rows), masses)

    def interior_level(self, level: Array | float) -> Array:
        """Return the level of the interior's quantile that is the mixture's at this one."""
        return (level - self.masses[1]) / np.maximum(self.masses[0], 1e-150)

    def quantile(self, level: Array | float) -> Array:
        if self.log_masses is None:
            return from_log_odds(self.interior.quantile(level), self.bounds)
        return at_level(self.interior_level(level), self.interior.quantile, self.bounds)

    def _log_odds(self, y: Array) -> tuple[Array, Array]:
        """Return `to_log_odds`, with a harmless value for the rows on a bound."""
        lower, upper = self.bounds
        if y.min() <= lower or y.max() >= upper:
            y = np.where((y > lower) & (y < upper), y, (lower + upper) / 2)
        return to_log_odds(y, self.bounds)

    def log_likelihood(self, y: Array) -> Array:
        (log_odds, log_jacobian), (inside, low, high) = self._log_odds(y), self.logs
        value = self.interior.log_density(log_odds) + log_jacobian + inside
        return np.where(y == self.bounds[0], low, np.where(y == self.bounds[1], high, value))

    def log_tails(self, y: Array) -> tuple[Array, Array, Array]:
        """Each tail is a sum of positive terms, so neither is lost when it is tiny."""
        below, above = self.interior.log_tails(self._log_odds(y)[0])
        (inside, low, high), on_bound = self.logs, [y == x for x in self.bounds]
        less = np.select(
            on_bound, [-np.inf, np.logaddexp(low, inside)], np.logaddexp(low, inside + below)
        )
        more = np.select(
            on_bound, [np.logaddexp(high, inside), -np.inf], np.logaddexp(high, inside + above)
        )
        return less, np.select(on_bound, [low, high], -np.inf), more

    def residuals(self, y: Array, rng: Any) -> Array:
        """Draw no random numbers unless some y can have a probability of its own."""
        if self.log_masses is None and y.min() > self.bounds[0] and y.max() < self.bounds[1]:
            return tails.normal_score(*self.log_tails(y)[::2])
        return super().residuals(y, rng)

    def far_residuals(self, y: Array, limit: float) -> Array:
        """Judge a y between the bounds by the interior alone, and give one on a bound 0."""
        sizes = np.abs(self.interior.far_residuals(self._log_odds(y)[0], limit))
        return np.where(np.isin(y, self.bounds), 0.0, sizes)

    def mean(self) -> Array:
        (lower, upper), (inside, _, high) = self.bounds, self.masses
        return lower + (upper - lower) * (inside * self.interior.mean() + high)

    def integral(self, y: Array, integrand: Integrand, within: Array | None = None) -> Array:
        """Integrate a function of ``x - y`` and the probability beyond x, `within` two values."""
        (lower, upper), totals = self.bounds, np.empty(len(y))
        within = np.outer(self.bounds, np.ones(len(y))) if within is None else within
        for run in (np.arange(len(y))[run] for run in chunks(len(y), _BLOCK)):
            some, shares = (
                self.take(run),
                (np.vstack([y[run], within[:, run]]) - lower) / (upper - lower),
            )
            masses = np.broadcast_to(some.masses, (3, len(run)))

            def of(x: Array, p: Array, up: Array, rows: Array, at: Any = (shares, masses)) -> Array:
                gap, (inside, low, high) = x - at[0][0, rows], at[1][:, rows]
                return integrand((upper - lower) * gap, np.where(up, high, low) + inside * p)

            t = logit(shares)
            totals[run] = some.interior.integral(t[0].clip(-700, 700), of, t[1:].clip(-750, 750))
        return (upper - lower) * totals

    def variance(self) -> Array:
        return self.integral(self.mean(), lambda gap, tail: 2 * np.abs(gap) * tail)

    def crps(self, y: Array) -> Array:
        """A y beyond the bounds adds its distance from them."""
        within = np.clip(y, *self.bounds)
        return self.integral(within, lambda _, tail: tail**2) + np.abs(y - within)

    def draw(self, rng: Any) -> Array:
        """A draw from the interior that rounds to a bound is drawn again."""
        log_odds = self.interior.draw(rng)
        for _ in range(_REDRAWS):
            again = np.flatnonzero(np.isin(_unclipped(log_odds, self.bounds), self.bounds))
            if not again.size:
                break
            log_odds[again] = self.interior.take(again).draw(rng)
        y = from_log_odds(log_odds, self.bounds)
        if self.log_masses is None:
            return y
        u, (_, low, high) = rng.uniform(size=len(y)), self.masses
        return np.select([1 - u <= high, u < low], self.bounds[::-1], y)
