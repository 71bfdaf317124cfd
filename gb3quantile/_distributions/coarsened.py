"""Observing a rate as the value that stands for its interval: rounded, in a class, or censored."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._tables.coarsening import Coarsening, are_same
from .._typing import Array
from .bounded import Bounded, Integrand, to_log_odds
from .protocol import Bounds, Distribution

_NARROW = 1e-5  # an interval with less of its tail's probability takes the density at its middle
_TAIL, _MOST_CLASSES = 1e-9, 1000  # a row with more between those tails is taken as not rounded


def log_odds_of(ends: Array, bounds: Bounds) -> Array:
    """Return those of the ends of some intervals, which are infinite on a bound."""
    with np.errstate(divide="ignore"):
        return to_log_odds(ends, bounds)[0]


@dataclass(frozen=True)
class Coarsened(Distribution):
    """The distribution of the recorded value. Any y stands for the whole interval that holds it."""

    bounds: Bounds
    rate: Bounded
    coarsening: Coarsening
    limits: Array

    def take(self, rows: Array) -> Self:
        return replace(self, rate=self.rate.take(rows), limits=self.limits[:, rows])

    def _recorded(self, rate: Array) -> Array:
        return self.coarsening.recorded(rate, self.limits)

    def quantile(self, level: Array | float) -> Array:
        return self._recorded(self.rate.quantile(level))

    def draw(self, rng: Any) -> Array:
        return self._recorded(self.rate.draw(rng))

    def floor(self, y: Array) -> Array:
        """Take a y within rounding of a recorded value as that value."""
        own, lower = (
            self.coarsening.coded(y, self.limits),
            self.coarsening.interval(y, self.limits)[0],
        )
        below = self._recorded(np.maximum(np.nextafter(lower, -np.inf), self.bounds[0]))
        below = np.where(below < own, below, -np.inf)
        return np.where(are_same(y, own), y, np.where(own < y, own, below))

    def _of_intervals(self, ends: Array) -> Array:
        """Return the `log_tails` of some that have a width, from the difference in the nearer."""
        interior, t = self.rate.interior, log_odds_of(ends, self.bounds)
        tails = np.where(np.array([t > 0, t < 0]), 0.0, -np.inf)  # as (side, end, row)
        for end, rows in enumerate(map(np.flatnonzero, np.isfinite(t))):
            if rows.size:
                tails[:, end, rows] = interior.take(rows).log_tails(t[end, rows])
        (less, at_most), (at_least, more) = tails
        larger, smaller = np.where(at_most < at_least, [at_most, less], [at_least, more])
        with np.errstate(divide="ignore", invalid="ignore"):
            share = -np.expm1(np.minimum(smaller - larger, 0))
            same = larger + np.log(share)
        if (narrow := np.flatnonzero(~(share > _NARROW) & np.isfinite(t).all(axis=0))).size:
            middle, width = t[:, narrow].mean(axis=0), np.ptp(t[:, narrow], axis=0)
            same[narrow] = interior.take(narrow).log_density(middle) + np.log(width)
        inside, low, high = self.rate.logs
        return np.array(
            [np.logaddexp(low, inside + less), inside + same, np.logaddexp(high, inside + more)]
        )

    def _by_width(self, y: Array, of_points: Any, picked: int | slice) -> Array:
        """Return a method of the rate where y is a point, and elsewhere some of `_of_intervals`."""
        ends = self.coarsening.interval(y, self.limits)
        points, others = (np.flatnonzero(x) for x in (ends[0] == ends[1], ends[0] != ends[1]))
        values = np.empty((3, len(y)))[picked]
        if points.size:
            values[..., points] = of_points(self.rate.take(points), y[points])
        if others.size:
            values[..., others] = self.take(others)._of_intervals(ends[:, others])[picked]
        return values

    def log_likelihood(self, y: Array) -> Array:
        return self._by_width(y, Bounded.log_likelihood, 1)

    def log_tails(self, y: Array) -> tuple[Array, Array, Array]:
        less, same, more = self._by_width(y, Bounded.log_tails, slice(None))
        return less, same, more

    def far_residuals(self, y: Array, limit: float) -> Array:
        """Judge the point of each interval that is nearest to the median."""
        ends = self.coarsening.interval(y, self.limits)
        return self.rate.far_residuals(np.clip(self.rate.quantile(0.5), *ends), limit)

    def _between(self, at: Array, integrand: Integrand, values: Array, cut: Array) -> Array:
        """Return the `_integral` between two neighbouring recorded values, which a `cut` parts."""
        less, same, more = np.exp(self.rate.log_tails(cut))
        gap, on_lower = values.mean(axis=0) - at, cut == self.bounds[0]
        tail = np.where(gap > 0, more + same * ~on_lower, less + same * on_lower)
        return (values[1] - values[0]) * integrand(gap, tail)

    def _integral(self, at: Array, integrand: Integrand) -> Array:
        """Do what `Bounded.integral` does, about recorded values. Between those, tails are flat."""
        coarsening, n = self.coarsening, len(at)
        cuts, total, count = coarsening.cuts(self.limits), np.zeros(n), np.full(n, np.inf)
        if coarsening.has_classes:
            far = np.array([at, *(self.rate.quantile(p) for p in (_TAIL, 1 - _TAIL))])
            first, _, last = coarsening.number(np.sort(far, axis=0).clip(*cuts))
            count = last - first + 1
        ends = self.limits.copy()  # the least and the greatest value that is not a mass
        if (fine := np.flatnonzero(count > _MOST_CLASSES)).size:
            total[fine] = self.rate.take(fine).integral(at[fine], integrand, self.limits[:, fine])
            count[fine] = -1
        for step in range(int(count.max()) + 1):
            some, k = self.take(rows := np.flatnonzero(count >= step)), first[rows] + step
            edges = np.clip([coarsening.edge(k + j) for j in (-1, 0, 1)], *cuts[:, rows])
            middles = np.clip(
                (edges[:-1] + edges[1:]) / 2, *np.nextafter(self.bounds, self.bounds[::-1])
            )
            values = np.array([some._recorded(x) for x in middles])
            total[rows] += some._between(at[rows], integrand, values, edges[1])
            ends[0, rows], ends[1, rows] = ends[0, rows] if step else values[0], values[1]
        for side, bound in enumerate(np.repeat(self.bounds, n).reshape(2, n)):
            total += self._between(at, integrand, np.sort([bound, ends[side]], axis=0), bound)
        return total

    def mean(self) -> Array:
        median = self.quantile(0.5)
        return median + self._integral(median, lambda gap, tail: np.sign(gap) * tail)

    def variance(self) -> Array:
        median = self.quantile(0.5)
        about_it = self._integral(median, lambda gap, tail: 2 * np.abs(gap) * tail)
        return np.maximum(about_it - (self.mean() - median) ** 2, 0)

    def crps(self, y: Array) -> Array:
        return self._integral(self.coarsening.coded(y, self.limits), lambda _, tail: tail**2)
