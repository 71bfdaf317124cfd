"""Events out of trials, when the true rate is GB3.

Throughout, d is the centred log-odds of the beta variable, and the true rate has the log-odds
``centre + d``. All arrays have one entry a row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from . import tails
from .density import kernel, log_peak
from .quadrature import log_integral

_LINEAR_FROM = 600.0  # past this the binomial's log is linear, and expm1 has not yet overflowed


@dataclass(frozen=True)
class Binomial:
    """The log probability of the events as a function of the log-odds.

    It is measured from its value at the observed rate, so that nothing of the size of the trials
    is ever subtracted. The events need not be whole.
    """

    events: Array
    trials: Array

    @cached_property
    def _about(self) -> tuple[Array, Array, Array, Array]:
        """The side that has the rarer outcome, its count, its rate, and the log-odds there."""
        sign = np.where(2 * self.events > self.trials, -1.0, 1.0)
        rare = np.minimum(self.events, self.trials - self.events)
        rate = np.where(rare > 0, rare, 0.5) / np.maximum(self.trials, 1)
        return sign, rare, rate, sign * (np.log(rate) - np.log1p(-rate))

    @property
    def log_odds(self) -> Array:
        """Those of the observed rate, with half an event in place of none."""
        return self._about[3]

    @cached_property
    def constant(self) -> Array:
        """The log probability at `log_odds`."""
        _, rare, rate, _ = self._about
        some, rest = np.where(rare > 0, rare, 1), np.maximum(self.trials - rare, 1e-300)
        between = log_peak(some, np.where(rare > 0, rest, 1)) + np.log(1 / some + 1 / rest)
        return np.where(rare > 0, between, self.trials * np.log1p(-rate))

    def terms(self, log_odds: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the rest of the log probability, its slope, and minus its second derivative."""
        sign, rare, rate, origin = (x[rows] for x in self._about)
        trials, shift = self.trials[rows], sign * (log_odds - origin)
        capped = np.minimum(shift, _LINEAR_FROM)
        growth = np.expm1(capped) * rate
        inverse = 1 / (1 + growth)
        expected = (growth + rate) * inverse * trials
        value = rare * shift - trials * (np.log1p(growth) + (shift - capped))
        return value, sign * (rare - expected), expected * inverse * (1 - rate)


@dataclass(frozen=True)
class Joint:
    """The log density of d and the events together, without its constants."""

    counts: Binomial
    centre: Array
    a: Array
    b: Array

    def __call__(self, d: Array, rows: Array) -> tuple[Array, ...]:
        """Return a `LogConcave`'s three arrays, then the kernel's terms and the binomial's."""
        a, b = self.a[rows], self.b[rows]
        of_a, of_b, r = kernel(d, a, b)
        value, g, w = self.counts.terms(d + self.centre[rows], rows)
        return of_a + of_b + value, r + g, (a - r) * (b + r) / (a + b) + w, of_a, of_b, r, g, w

    @property
    def start(self) -> Array:
        """A guess at the mode: the two factors' own, weighted by their precisions."""
        events, trials = self.counts.events, self.counts.trials
        own, prior = (
            (events + 0.5) * (trials - events + 0.5) / (trials + 1),
            1 / (1 / self.a + 1 / self.b),
        )
        gap = self.counts.log_odds - self.centre
        pulls = np.where(gap > 0, events > 0, events < trials)  # no events never raise a rate
        return gap * pulls * own / (own + prior)


def log_probability(events: Array, trials: Array, centre: Array, a: Array, b: Array) -> Array:
    """Return the log probability of the events."""
    joint = Joint(Binomial(events, trials), centre, a, b)
    return log_integral(joint, joint.start) + joint.counts.constant + log_peak(a, b)


def _log_below(gap: Array, lower: tuple[Array, Array], upper: tuple[Array, Array]) -> Array:
    """Return the log probability that one centred log-odds lies below another plus `gap`.

    The narrower of the two is integrated over, so that the other's tail is the smoother factor.
    """
    swap = 1 / lower[0] + 1 / lower[1] < 1 / upper[0] + 1 / upper[1]
    wide, narrow = np.where(swap, upper[::-1], lower), np.where(swap, lower[::-1], upper)
    peaks = log_peak(*wide)

    def function(d: Array, rows: Array) -> tuple[Array, Array, Array]:
        (a, b), (c, e), x = narrow[:, rows], wide[:, rows], d + gap[rows]
        of_a, of_b, r = kernel(d, a, b)
        tail = tails.log_tails(x, c, e)[0]
        if d.ndim > 1:  # only the values are needed at the nodes
            return of_a + of_b + tail, r, r
        of_c, of_e, slope = kernel(x, c, e)
        hazard = np.where(
            tail < -1e4, slope, np.exp(np.minimum(of_c + of_e + peaks[rows] - tail, 50))
        )
        curve = np.where(
            tail < -1e4, (c - slope) * (e + slope) / (c + e), hazard * (hazard - slope)
        )
        return of_a + of_b + tail, r + hazard, (a - r) * (b + r) / (a + b) + np.maximum(curve, 0)

    return np.minimum(log_integral(function, np.zeros(len(gap))) + log_peak(*narrow), 0.0)


def log_at_most(events: Array, trials: Array, centre: Array, a: Array, b: Array) -> Array:
    """Return the log probability of these events or fewer.

    That happens when the true rate lies below a Beta(events + 1, trials - events) variable.
    """
    found = np.where(events < 0, -np.inf, 0.0)
    rows = (events >= 0) & (events < trials)
    if rows.any():
        shapes = events[rows] + 1, (trials - events)[rows]
        gap = np.log(shapes[0] / shapes[1]) - centre[rows]
        found[rows] = _log_below(gap, (a[rows], b[rows]), shapes)
    return found


def log_at_least(events: Array, trials: Array, centre: Array, a: Array, b: Array) -> Array:
    """Return the log probability of these events or more."""
    return log_at_most(trials - events, trials, -centre, b, a)
