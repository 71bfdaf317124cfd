"""Observing a rate as events out of trials, and what such a count says of the true rate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.interpolate import CubicSpline
from scipy.special import betainc, expit, ndtr, ndtri

from .._math import compound, tails
from .._math.quadrature import LogConcave, Rule, log_integral, rules
from .._spans import chunks
from .._typing import Array
from . import count_crps
from .averaged import Averaged
from .bounded import Bounded
from .protocol import SCORE_WEIGHTS, SCORES, Bounds, Distribution

_BLOCK, _BLOCK_TO_SCORE = 4096, 512  # rows whose nodes are in memory at once
_INTERVALS_FOR_A_CDF = 160  # a spline through these gives it to about 1e-6
_TIE = 1e-9  # in the log of a tail, so that a quantile undoes the distribution function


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
class Counts(Distribution):
    """Binomial events, given a true rate that is GB3 or a mixture of GB3s.

    y is events over trials. A row with no trials has the likelihood 1, and NaN for all else.
    """

    bounds: Bounds
    rate: Bounded
    trials: Array

    @cached_property
    def _mixture(self) -> Averaged | None:
        return self.rate.interior if isinstance(self.rate.interior, Averaged) else None

    @cached_property
    def _parameters(self) -> Array:
        """The trials, and the mode and the shapes of the typical log-odds, as (4, row)."""
        typical: Any = self._mixture.typical if self._mixture else self.rate.interior
        return np.vstack([self.trials, typical.standard])

    def take(self, rows: Array) -> Self:
        return replace(self, rate=self.rate.take(rows), trials=self.trials[rows])

    def _apply(self, function: Any, events: Array, rows: Array | slice = slice(None)) -> Array:
        """Evaluate one of `compound`'s log probabilities on some rows, a block at a time."""
        parameters = self._parameters[:, rows]
        with np.errstate(all="ignore"):
            values = [function(events[b], *parameters[:, b]) for b in chunks(len(events), _BLOCK)]
        return np.concatenate(values)

    def _events(self, y: Array) -> Array:
        return events_of(y, self.trials, self.bounds)

    def _as_rate(self, events: Array) -> Array:
        lower, upper = self.bounds
        return lower + (upper - lower) * events / np.where(self.trials > 0, self.trials, np.nan)

    def floor(self, y: Array) -> Array:
        """Take a y within rounding of a count as that count."""
        nearest = self._as_rate(events := self._events(y))
        below = self._as_rate(events - (nearest > y))
        return np.where(np.abs(nearest - y) < 1e-12 * np.ptp(self.bounds), y, below)

    def _integrand(self, mixture: Averaged, events: Array) -> tuple[LogConcave, Array]:
        """Return the integrand of `compound` for a mixture, and a guess at its mode.

        It is a function of the log-odds z. The rate's log density is known only by its values, so
        its slope and curvature are central differences.
        """
        trials, centre, a, b = self._parameters
        counts, step = compound.Binomial(events, trials), 1e-2 * mixture.width

        def integrand(z: Array, rows: Array) -> tuple[Array, Array, Array]:
            value, score, information = counts.terms(z, rows)
            if z.ndim > 1:
                return (
                    value + np.array([mixture.density_at(x, rows) for x in z]),
                    score,
                    information,
                )
            h = step[rows]
            left, middle, right = (mixture.density_at(z + k * h, rows) for k in (-1, 0, 1))
            curvature = np.maximum(2 * middle - left - right, 0) / h**2
            return value + middle, score + (right - left) / (2 * h), information + curvature

        return integrand, centre + compound.Joint(counts, centre, a, b).start

    def _tail(self, mixture: Averaged, events: Array, rows: Array, upper: bool) -> Array:
        """Return, on some rows, the probability of at most these events, or if `upper` of more.

        The former is ``P(rate < B)``, with B a Beta(events + 1, trials - events) variable. The
        narrower of the two gets the nodes, so that the other's distribution function is smooth.
        """
        a, b, values = events + 1, self.trials[rows] - events, np.empty((len(SCORES), len(rows)))
        narrow = 1 / a + 1 / b < mixture.width[rows] ** 2
        for k, level in enumerate(ndtr(SCORES) if narrow.any() else ()):
            t = np.log(a / b)[narrow] + tails.quantile(level, a[narrow], b[narrow])
            values[k, narrow] = mixture.tail_at(t, np.full(len(t), upper), rows[narrow])
        if not narrow.all():
            a, b, t = a[~narrow], b[~narrow], mixture.landmarks[:, rows[~narrow]]
            values[:, ~narrow] = betainc(a, b, expit(t)) if upper else betainc(b, a, expit(-t))
        return SCORE_WEIGHTS @ values

    def _log_tail(self, events: Array, rows: Array, upper: bool = False) -> Array:
        """Return the log probability of at most these events, or if `upper` of more."""
        if self._mixture is None:
            tail = compound.log_at_least if upper else compound.log_at_most
            return self._apply(tail, events + upper, rows)
        values, some = 1.0 * ((events < 0) == upper), (events >= 0) & (events < self.trials[rows])
        values[some] = self._tail(self._mixture, events[some], rows[some], upper)
        with np.errstate(divide="ignore"):
            return np.log(np.where(some, np.clip(values, 1e-300, 1), values))

    def log_likelihood(self, y: Array) -> Array:
        events = np.nan_to_num(self._events(y))
        if self._mixture is None:
            values = self._apply(compound.log_probability, events)
        else:
            with np.errstate(all="ignore"):
                constant = compound.Binomial(events, self.trials).constant
                values = log_integral(*self._integrand(self._mixture, events)) + constant
        return np.where(self.trials > 0, np.minimum(values, 0.0), 0.0)

    def log_tails(self, y: Array) -> tuple[Array, Array, Array]:
        events, rows = np.nan_to_num(self._events(y)), np.arange(len(y))
        logs = self._log_tail(events - 1, rows), self._log_tail(events, rows, upper=True)
        less, more = np.where(self.trials > 0, logs, np.nan)
        return less, self.log_likelihood(y), more

    def far_residuals(self, y: Array, limit: float) -> Array:
        """Look only at the counts that are unlikely enough."""
        sizes = np.zeros(len(y))
        if (far := np.flatnonzero(self.log_likelihood(y) < -(limit**2) / 2)).size:
            sizes[far] = Distribution.far_residuals(self.take(far), y[far], limit)
        return sizes

    def _reaches(self, events: Array, rows: Array, levels: Array) -> Array:
        """Tell whether the distribution function at some rows' events is their level or more."""
        reached = np.empty(len(rows), dtype=bool)
        for upper in np.unique(levels > 0.5).tolist():
            p = levels[some := (levels > 0.5) == upper]
            tail = self._log_tail(events[some], rows[some], upper)
            reached[some] = tail - _TIE <= np.log1p(-p) if upper else tail + _TIE >= np.log(p)
        return reached

    def quantile(self, level: Array | float) -> Array:
        """Search for the events, from a guess that takes the rate and the binomial as normal.

        Steps from the guess double until they bracket the answer, and bisection does the rest.
        """
        n, p = self.trials, np.broadcast_to(level, self.trials.shape)
        median, quantile = (expit(self.rate.interior.quantile(x)) for x in (0.5, level))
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
            reached = self._reaches(here, rows, p[rows])
            low[rows] = np.where(reached, low[rows], here)
            high[rows] = np.where(reached, here, high[rows])
            probe[rows] = here + np.where(reached, -1, 1) * step[rows]
            step = np.minimum(2 * step, n)
        return self._as_rate(high)

    def mean(self) -> Array:
        return np.where(self.trials > 0, self.rate.mean(), np.nan)

    def variance(self) -> Array:
        """Apply the law of total variance."""
        (lower, upper), mean, of_rate = self.bounds, self.mean(), self.rate.variance()
        return of_rate + ((mean - lower) * (upper - mean) - of_rate) / np.maximum(self.trials, 1)

    def crps(self, y: Array) -> Array:
        events, scores = self._events(y), np.full(len(y), np.nan)
        if self._mixture is None:
            scores = count_crps.by_every_count(events, *self._parameters)
        rest = np.flatnonzero(np.isnan(scores))
        for rows in (rest[run] for run in chunks(len(rest), _BLOCK_TO_SCORE)):
            trials, centre, *_ = (some := self.take(rows))._parameters
            landmarks = some.rate.interior.landmarks
            scores[rows] = count_crps.by_panels(
                events[rows], trials, centre, landmarks, some._log_tail
            )
        return np.ptp(self.bounds) * scores

    def draw(self, rng: Any) -> Array:
        rate = expit(self.rate.interior.draw(rng))
        return self._as_rate(rng.binomial(self.trials.astype(np.int64), rate))

    def posterior(self, y: Array, levels: Array, threshold: Array) -> Array:
        """Return each true rate's quantiles, then its probability of passing a `threshold`.

        Both are under the empirical Bayes posterior, which is proportional to the binomial
        likelihood times the rate's density. The result is (level + 1, row), and like the threshold,
        its quantiles are log-odds.
        """
        events, summaries = self._events(y), np.empty((len(levels) + 1, len(y)))
        for block in (np.arange(len(y))[run] for run in chunks(len(y), _BLOCK)):
            trials, origin, a, b = self._parameters[:, block]
            some = self.take(block)
            with np.errstate(all="ignore"):
                if some._mixture:
                    function, start = some._integrand(some._mixture, events[block])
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
