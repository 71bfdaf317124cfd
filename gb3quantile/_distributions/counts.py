"""The distribution of each row's observed rate, and what that rate says of the true one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.interpolate import CubicSpline
from scipy.special import expit, ndtri

from .._math import compound, tails
from .._math.quadrature import LogConcave, Rule, log_integral, rules
from .._spans import chunks
from .._typing import Array
from .averaged import Averaged
from .bounded import Conditional
from .libby_novick import draw_log_odds

_BLOCK = 4096  # rows whose nodes are in memory at once
_INTERVALS_FOR_A_CDF = 160  # a spline through these gives it to about 1e-6


def events_of(y: Array, trials: Array, bounds: tuple[float, float]) -> Array:
    """Return the whole number of events that is nearest to each observed rate."""
    return np.rint((y - bounds[0]) / (bounds[1] - bounds[0]) * trials)


def _posterior(rule: Rule, levels: Array, threshold: Array) -> Array:
    """Return quantiles of d, and the probability above `threshold`, as (level + 1, row).

    The rule's weights are the posterior density at evenly spaced nodes. The integral of a cubic
    spline through them is the distribution function, which bisection inverts.
    """
    count, columns = len(rule.weights) - 1, np.arange(len(rule.rows))
    pieces = CubicSpline(np.arange(count + 1), rule.weights).antiderivative().c

    def below(x: Array) -> Array:
        piece = np.minimum(x.astype(int), count - 1)
        return polyval(x - piece, pieces[::-1, piece, columns], tensor=False)

    total = below(np.full(len(columns), float(count)))
    low, width = np.zeros((len(levels), len(columns))), float(count)
    for _ in range(40):
        width /= 2
        low = np.where(below(low + width) < levels[:, None] * total, low + width, low)
    above = 1 - below(np.clip(rule.share(threshold), 0, 1) * count) / total
    return np.vstack([rule.place(low / count), np.clip(above, 0, 1)])


@dataclass(frozen=True)
class Counts:
    """Binomial events, given a true rate with the distribution `rate`. y is events over trials."""

    rate: Conditional
    trials: Array

    @cached_property
    def _parameters(self) -> Array:
        """The trials, the log-odds of the mode and the shapes, as (4, row)."""
        return np.stack(np.broadcast_arrays(self.trials, self.rate.centre, *self.rate.shapes))

    def _apply(self, function: Any, events: Array, rows: Array | slice = slice(None)) -> Array:
        """Evaluate one of `binomial`'s log probabilities on some rows, a block at a time."""
        parameters = self._parameters[:, rows]
        with np.errstate(all="ignore"):
            values = [function(events[b], *parameters[:, b]) for b in chunks(len(events), _BLOCK)]
        return np.concatenate(values)

    def _events(self, y: Array) -> Array:
        return events_of(y, self.trials, self.rate.bounds)

    def _as_rate(self, events: Array) -> Array:
        lower, upper = self.rate.bounds
        return lower + (upper - lower) * events / np.where(self.trials > 0, self.trials, np.nan)

    def _averaged(self, events: Array) -> tuple[LogConcave, Array]:
        """Return the integrand of `binomial` for an `Averaged` rate, and a guess at its mode.

        It is a function of the log-odds z. The rate's log density is known only by its values, so
        its slope and curvature are central differences.
        """
        assert isinstance(self.rate, Averaged)
        (trials, centre, a, b), (width, ratio) = self._parameters, self.rate.scales
        counts, step = compound.Binomial(events, trials), 1e-2 * width * np.hypot(1, ratio)

        def integrand(z: Array, rows: Array) -> tuple[Array, Array, Array]:
            value, score, information = counts.terms(z, rows)
            if z.ndim > 1:
                return (
                    value + np.array([self.rate.density_at(x, rows) for x in z]),
                    score,
                    information,
                )
            h = step[rows]
            left, middle, right = (self.rate.density_at(z + k * h, rows) for k in (-1, 0, 1))
            curvature = np.maximum(2 * middle - left - right, 0) / h**2
            return value + middle, score + (right - left) / (2 * h), information + curvature

        return integrand, centre + compound.Joint(counts, centre, a, b).start

    def _log_tail(self, events: Array, rows: Array, upper: bool) -> Array:
        """Return the log probability of at most these events, or if `upper` of more."""
        if not isinstance(self.rate, Averaged):
            tail = compound.log_at_least if upper else compound.log_at_most
            return self._apply(tail, events + upper, rows)
        trials = self.trials[rows]
        values, some = 1.0 * ((events < 0) == upper), (events >= 0) & (events < trials)
        values[some] = self.rate.binomial_tail(events[some], trials[some], rows[some], upper)
        with np.errstate(divide="ignore"):
            return np.log(np.where(some, np.clip(values, 1e-300, 1), values))

    def log_at_most(self, events: Array, rows: Array | None = None) -> Array:
        """Return the log probability of these events or fewer, on some rows or on all."""
        return self._log_tail(events, np.arange(len(events)) if rows is None else rows, False)

    def log_likelihood(self, y: Array) -> Array:
        """Return the log probability of each row's events."""
        events = self._events(y)
        if isinstance(self.rate, Averaged):
            with np.errstate(all="ignore"):
                constant = compound.Binomial(events, self.trials).constant
                log_probability = log_integral(*self._averaged(events)) + constant
        else:
            log_probability = self._apply(compound.log_probability, events)
        return np.where(self.trials > 0, np.minimum(log_probability, 0.0), 0.0)

    def log_tails(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the log probabilities of fewer events, of these, and of more."""
        events = self._events(y)
        more = self._log_tail(events, np.arange(len(y)), upper=True)
        return self.log_at_most(events - 1), self.log_likelihood(y), more

    def residuals(self, y: Array, rng: Any) -> Array:
        """Return randomised quantile residuals; NaN without trials."""
        return np.where(self.trials > 0, tails.randomised_score(*self.log_tails(y), rng), np.nan)

    def far_residuals(self, y: Array, limit: float) -> Array:
        """Return the least size that a residual can have where it may pass `limit`, and else 0."""
        events = self._events(y)
        far = np.flatnonzero(self.log_likelihood(y) < -(limit**2) / 2)
        sizes = np.zeros(len(y))
        if far.size:
            at_most = self._apply(compound.log_at_most, events[far], far)
            at_least = self._apply(compound.log_at_least, events[far], far)
            smaller = np.minimum(at_most, at_least)
            sizes[far] = np.maximum(-tails.normal_score(smaller, np.zeros(len(far))), 0)
        return sizes

    def share_below(self, y: Array, levels: Array) -> Array:
        """Return the share of each count's probability below each level, as (row, level).

        This is the non-randomised probability integral transform of Czado, Gneiting and Held
        (2009): ``(level - P(K < k)) / P(K = k)``, clipped to [0, 1].
        """
        fewer = np.exp(self.log_at_most(self._events(y) - 1))
        same = np.exp(self.log_likelihood(y))
        shares = np.clip((levels - fewer[:, None]) / np.maximum(same, 1e-300)[:, None], 0, 1)
        return np.where(self.trials[:, None] > 0, shares, np.nan)

    def _reaches(self, events: Array, rows: Array, p: float) -> Array:
        """Tell whether the distribution function at some rows' events is p or more."""
        tail = self._log_tail(events, rows, upper=p > 0.5)
        return tail <= np.log1p(-p) if p > 0.5 else tail >= np.log(p)

    def _least_events(self, p: float) -> Array:
        """Return the fewest events whose distribution function reaches p.

        The first guess adds the true rate's deviation and the binomial's as if both were normal.
        Steps from it double until they bracket the answer, and bisection does the rest.
        """
        n = self.trials
        median, quantile = (expit(self.rate.interior_log_odds(level)) for level in (0.5, p))
        sd = np.sqrt(n * quantile * (1 - quantile))
        guess = n * median + np.sign(p - 0.5) * np.hypot(n * (quantile - median), ndtri(p) * sd)
        low, high = np.full(len(n), -1.0), n.astype(float)  # low < answer <= high
        probe, step = np.floor(guess), np.ceil(0.05 * sd + 1e-9)
        while (rows := np.flatnonzero(high - low > 1)).size:
            here = probe[rows]
            outside = (here <= low[rows]) | (here >= high[rows])
            bracketed = (low[rows] >= 0) & (high[rows] < n[rows])
            here = np.where(outside, np.clip(here, low[rows] + 1, high[rows] - 1), here)
            here = np.where(outside & bracketed, (low + high)[rows] // 2, here)
            reached = self._reaches(here, rows, p)
            low[rows] = np.where(reached, low[rows], here)
            high[rows] = np.where(reached, here, high[rows])
            probe[rows] = here + np.where(reached, -1, 1) * step[rows]
            step = np.minimum(2 * step, n)
        return high

    def quantiles(self, levels: Array) -> Array:
        """Return quantiles of the observed rate as (row, level); NaN without trials."""
        return np.column_stack([self._as_rate(self._least_events(float(p))) for p in levels])

    def draw(self, rng: Any) -> Array:
        """Draw one observed rate a row."""
        trials, centre, a, b = self._parameters
        rate = expit(centre + draw_log_odds(a, b, len(a), rng))
        return self._as_rate(rng.binomial(trials.astype(np.int64), rate))

    def posterior(self, y: Array, levels: Array, threshold: Array) -> Array:
        """Return each true rate's quantiles, then its probability of passing a `threshold`.

        Both are under the empirical Bayes posterior, which is proportional to the binomial
        likelihood times the rate's density. The result is (level + 1, row), and like the threshold,
        its quantiles are log-odds.
        """
        events, summaries = self._events(y), np.empty((len(levels) + 1, len(y)))
        for block in (np.arange(len(y))[run] for run in chunks(len(y), _BLOCK)):
            trials, origin, a, b = self._parameters[:, block]
            with np.errstate(all="ignore"):
                if isinstance(self.rate, Averaged):
                    function, start = Counts(self.rate.take(block), trials)._averaged(events[block])
                    origin = 0 * origin
                else:
                    joint = compound.Joint(compound.Binomial(events[block], trials), origin, a, b)
                    function, start = joint, joint.start
                for rule, _ in rules(function, start, _INTERVALS_FOR_A_CDF):
                    rows = block[rule.rows]
                    summaries[:, rows] = _posterior(
                        rule, levels, threshold[rows] - origin[rule.rows]
                    )
                    summaries[:-1, rows] += origin[rule.rows]
        return summaries
