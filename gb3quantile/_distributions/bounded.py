"""The distribution that a fitted model gives each row: GB3, with or without mass on the bounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from .._math import interpolants, moments, tails
from .._math.density import kernel
from .._typing import Array
from .libby_novick import draw_log_odds

Bounds = tuple[float, float]

_REDRAWS = 20
# Distances from the mode: in standard deviations, and in the lengths of an exponential tail.
CORE, TAIL = np.array([0, 1, 2, 3.5, 6]), np.array([2, 5, 10, 20])


def both_ways(steps: Array) -> Array:
    """Return some distances with each sign, as a column."""
    return np.r_[-steps, steps][:, None]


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
    tiny = np.finfo(float).tiny
    least = max(np.nextafter(lower, upper), lower + tiny)
    most = min(np.nextafter(upper, lower), upper - tiny)
    return np.clip(_unclipped(log_odds, bounds), least, most)


@dataclass(frozen=True)
class Conditional:
    """One distribution a row, in the parameters of Bourguignon, Gallardo and Saulo (2021).

    Between the bounds, the log-odds of y is ``m + d - d_tau``, where d is the centred log-odds of
    a Beta(a, b) variable and d_tau is its tau-quantile. The masses on the bounds are as in Ospina
    and Ferrari's (2010) inflated beta distribution, with GB3 in the place of the beta.

    `m` and the log shapes are (row,). A shape that is the same for all rows may have length 1.
    """

    tau: float
    bounds: Bounds
    m: Array  # log-odds of the tau-quantile of the GB3 part
    log_a: Array
    log_b: Array
    log_masses: Array | None = None  # (3, row): between the bounds, on the lower, on the upper

    @cached_property
    def shapes(self) -> tuple[Array, Array]:
        """Alpha and beta."""
        return np.exp(self.log_a), np.exp(self.log_b)

    @cached_property
    def _at_tau(self) -> Array:
        """The quantile d_tau and the log density at the mode, as (2, row)."""
        return interpolants.values(self.tau, self.log_a, self.log_b)

    @property
    def centre(self) -> Array:
        """The mode of the GB3 part's log-odds."""
        return self.m - self._at_tau[0]

    def take(self, rows: Array) -> "Conditional":
        """Return the distributions of some rows."""
        m, log_a, log_b = (x[rows] for x in np.broadcast_arrays(self.m, self.log_a, self.log_b))
        masses = None if self.log_masses is None else self.log_masses[:, rows]
        return Conditional(self.tau, self.bounds, m, log_a, log_b, masses)

    def mean(self) -> Array:
        """Return the mean of each row."""
        (lower, upper), (inside, _, high) = self.bounds, self.masses
        rate = moments.mean(*np.broadcast_arrays(self.centre, *self.shapes))
        return lower + (upper - lower) * (inside * rate + high)

    def density_at(self, log_odds: Array, rows: Array) -> Array:
        """Return `interior_log_density` on some rows."""
        return self.take(rows).interior_log_density(log_odds)

    def share_below(self, y: Array, levels: Array) -> Array:
        """Return how far each y counts as below each quantile, as (row, level).

        One on a bound counts by the share of that bound's mass that lies below the level. Counted
        whole, such ties would make a correct model look miscalibrated.
        """
        _, low, high = np.maximum(self.masses, 1e-300)[:, :, None]
        shares = [np.clip(levels / low, 0, 1), np.clip(1 - (1 - levels) / high, 0, 1)]
        on_bound = [y[:, None] == bound for bound in self.bounds]
        return np.select(on_bound, shares, y[:, None] <= self.quantiles(levels))

    def _log_masses(self) -> Array:
        if self.log_masses is None:
            return np.broadcast_to([[0.0], [-np.inf], [-np.inf]], (3, len(self.m)))
        return self.log_masses

    @cached_property
    def masses(self) -> Array:
        """The probabilities of lying between the bounds, on the lower and on the upper."""
        return np.exp(self._log_masses())

    def interior_level(self, p: float) -> Array:
        """Return the level of the GB3 part's quantile that is the mixture's p-quantile."""
        inside, low, _ = self.masses
        return (p - low) / np.maximum(inside, 1e-150)

    def interior_log_odds(self, level: Array | float) -> Array:
        """Return the log-odds of a quantile of the GB3 part."""
        if not isinstance(level, float):
            return self.m + (tails.quantile(level, *self.shapes) - self._at_tau[0])
        if level == self.tau:
            return self.m
        return self.m + (interpolants.values(level, self.log_a, self.log_b)[0] - self._at_tau[0])

    def quantile(self, p: float) -> Array:
        """Return the p-quantile of each row."""
        if self.log_masses is None:
            return from_log_odds(self.interior_log_odds(float(p)), self.bounds)
        level = self.interior_level(p)
        inside = (level > 0) & (level < 1)
        value = from_log_odds(self.interior_log_odds(np.where(inside, level, 0.5)), self.bounds)
        return np.where(inside, value, np.where(level <= 0, *self.bounds))

    def quantiles(self, levels: Array) -> Array:
        """Return several quantiles as (row, level), in order even where rounding says otherwise."""
        distinct, place = np.unique(levels, return_inverse=True)
        values = np.column_stack([self.quantile(p) for p in distinct])
        return np.maximum.accumulate(values, axis=1)[:, place]

    def _log_odds(self, y: Array) -> tuple[Array, Array]:
        """Return `to_log_odds`, with a harmless value for the rows on a bound."""
        lower, upper = self.bounds
        if y.min() <= lower or y.max() >= upper:
            y = np.where((y > lower) & (y < upper), y, (lower + upper) / 2)
        return to_log_odds(y, self.bounds)

    def interior_log_density(self, log_odds: Array) -> Array:
        """Return the log density of the GB3 part's log-odds."""
        of_a, of_b, _ = kernel(log_odds - self.m + self._at_tau[0], *self.shapes)
        return of_a + of_b + self._at_tau[1]

    def interior_log_tails(self, log_odds: Array) -> tuple[Array, Array]:
        """Return the log probabilities that the GB3 part lies below some log-odds, and above."""
        return tails.log_tails(log_odds - self.m + self._at_tau[0], *self.shapes)

    def tail_at(self, log_odds: Array, upper: Array, rows: Array) -> Array:
        """Return the GB3 part's probability below some rows' log-odds, or above where `upper`."""
        centre, a, b = (x[rows] for x in np.broadcast_arrays(self.centre, *self.shapes))
        d = np.where(upper, -1, 1) * (log_odds - centre)
        return tails.lower_tail(d, np.where(upper, b, a), np.where(upper, a, b))

    def landmarks(self) -> Array:
        """Return log-odds that follow each row's core, its tails and the shoulders between them."""
        centre, a, b = np.broadcast_arrays(self.centre, *self.shapes)
        core = both_ways(CORE) * np.sqrt(1 / a + 1 / b)
        shoulders = np.where(np.minimum(a, b) < 2, both_ways(TAIL[:3]), 0)
        return centre + np.vstack([core, -TAIL[:, None] / a, TAIL[:, None] / b, shoulders])

    def log_likelihood(self, y: Array) -> Array:
        """Return the log density, or on a bound the log probability."""
        log_odds, log_jacobian = self._log_odds(y)
        inside, low, high = self._log_masses()
        value = self.interior_log_density(log_odds) + log_jacobian + inside
        return np.where(y == self.bounds[0], low, np.where(y == self.bounds[1], high, value))

    def log_tails(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the log probabilities of less than y, of y itself and of more.

        Each tail is a sum of positive terms, so neither is lost when it is tiny.
        """
        below, above = self.interior_log_tails(self._log_odds(y)[0])
        (inside, low, high), on_bound = self._log_masses(), [y == x for x in self.bounds]
        less = np.select(
            on_bound, [-np.inf, np.logaddexp(low, inside)], np.logaddexp(low, inside + below)
        )
        more = np.select(
            on_bound, [np.logaddexp(high, inside), -np.inf], np.logaddexp(high, inside + above)
        )
        return less, np.select(on_bound, [low, high], -np.inf), more

    def residuals(self, y: Array, rng: Any) -> Array:
        """Return quantile residuals, which for a y on a bound are randomised within its mass."""
        less, same, more = self.log_tails(y)
        if self.log_masses is None and y.min() > self.bounds[0] and y.max() < self.bounds[1]:
            return tails.normal_score(less, more)
        return tails.randomised_score(less, same, more, rng)

    def far_residuals(self, y: Array, limit: float) -> Array:
        """Return the GB3 part's residuals where they may pass `limit`, and 0 elsewhere."""
        d_tau = interpolants.values(self.tau, self.log_a, self.log_b, fitted=True, rough=True)[0]
        d, a, b = np.broadcast_arrays(self._log_odds(y)[0] - self.m + d_tau, *self.shapes)
        # Half the fall in log density that a normal tail would have is a cheap first sieve.
        far = sum(kernel(d, *self.shapes)[:2]) < -(limit**2) / 4
        residuals = np.zeros(len(y))
        if np.any(far):
            residuals[far] = tails.normal_score(*tails.log_tails(d[far], a[far], b[far]))
        return residuals

    def draw(self, rng: Any) -> Array:
        """Draw one y a row. A GB3 draw that rounds to a bound is drawn again."""
        centre, a, b = np.broadcast_arrays(self.centre, *self.shapes)
        log_odds, todo = np.empty(len(centre)), np.arange(len(centre))
        for _ in range(_REDRAWS):
            log_odds[todo] = centre[todo] + draw_log_odds(a[todo], b[todo], len(todo), rng)
            todo = todo[np.isin(_unclipped(log_odds[todo], self.bounds), self.bounds)]
            if not todo.size:
                break
        y = from_log_odds(log_odds, self.bounds)
        if self.log_masses is not None:
            u = rng.uniform(size=len(y))
            _, low, high = self.masses
            y[u < low] = self.bounds[0]
            y[1 - u <= high] = self.bounds[1]
        return y
