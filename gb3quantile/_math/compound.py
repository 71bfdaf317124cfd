"""Events out of trials, when the true rate is GB3.

Throughout, d is the centred log-odds of the beta variable, f is its density, and the true rate
has the log-odds ``centre + d``. For k events in n trials::

    P(k) = integral of Binomial(k; n, expit(centre + d)) f(d) dd

With ``centre = log(a / b)`` this is the beta-binomial. The integrand is log-concave, as
`quadrature` requires. All arrays have one entry a row, except that d may be (node, row).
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

    It is measured from its value at the observed rate r, as in Loader (2000), so that nothing of
    the size of the trials is ever subtracted. At log-odds ``logit(r) + s`` it is
    ``constant + k s - n log(1 + r expm1(s))``. The events need not be whole.
    """

    events: Array
    trials: Array

    @cached_property
    def _observed(self) -> tuple[Array, Array, Array, Array]:
        """A sign that is -1 where events are the majority, the rarer count and rate, the logit."""
        sign = np.where(2 * self.events > self.trials, -1.0, 1.0)
        rare = np.minimum(self.events, self.trials - self.events)
        rate = np.where(rare > 0, rare, 0.5) / np.maximum(self.trials, 1)
        return sign, rare, rate, sign * (np.log(rate) - np.log1p(-rate))

    @property
    def log_odds(self) -> Array:
        """The log-odds of the observed rate, with half an event in place of none."""
        return self._observed[3]

    @cached_property
    def constant(self) -> Array:
        """The log probability at `log_odds`."""
        _, rare, rate, _ = self._observed
        some, rest = np.where(rare > 0, rare, 1), np.maximum(self.trials - rare, 1e-300)
        between = log_peak(some, np.where(rare > 0, rest, 1)) + np.log(1 / some + 1 / rest)
        return np.where(rare > 0, between, self.trials * np.log1p(-rate))

    def terms(self, log_odds: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the rest of the log probability, its slope, and minus its second derivative."""
        sign, rare, rate, origin = (x[rows] for x in self._observed)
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
        """Return a `LogConcave`'s three arrays, and then their pieces.

        Those are the kernel's two terms and its slope r, and the binomial's score g and
        information w.
        """
        a, b = self.a[rows], self.b[rows]
        of_a, of_b, r = kernel(d, a, b)
        value, g, w = self.counts.terms(d + self.centre[rows], rows)
        curvature = (a - r) * (b + r) / (a + b) + w
        return of_a + of_b + value, r + g, curvature, of_a, of_b, r, g, w

    @property
    def start(self) -> Array:
        """A guess at the mode: the binomial's and the prior's, weighted by their information."""
        events, trials = self.counts.events, self.counts.trials
        information = (events + 0.5) * (trials - events + 0.5) / (trials + 1)
        prior_information = 1 / (1 / self.a + 1 / self.b)
        gap = self.counts.log_odds - self.centre
        moves = np.where(gap > 0, events > 0, events < trials)  # no events never raise a rate
        return np.where(moves, gap, 0.0) * information / (information + prior_information)


def log_probability(events: Array, trials: Array, centre: Array, a: Array, b: Array) -> Array:
    """Return the log probability of the events."""
    joint = Joint(Binomial(events, trials), centre, a, b)
    return log_integral(joint, joint.start) + joint.counts.constant + log_peak(a, b)


def _log_below(gap: Array, lower: tuple[Array, Array], upper: tuple[Array, Array]) -> Array:
    """Return ``log P(D1 < D2 + gap)``, for centred log-odds with the shapes `lower` and `upper`.

    That is the integral of ``f2(d) F1(d + gap)``. If D1 is the narrower, both are negated and
    swapped, so that the distribution function in the integrand is the smoother of the two.
    """
    swap = 1 / lower[0] + 1 / lower[1] < 1 / upper[0] + 1 / upper[1]
    wide, narrow = np.where(swap, upper[::-1], lower), np.where(swap, lower[::-1], upper)
    peaks = log_peak(*wide)

    def integrand(d: Array, rows: Array) -> tuple[Array, Array, Array]:
        (a, b), (c, e), x = narrow[:, rows], wide[:, rows], d + gap[rows]
        of_a, of_b, r = kernel(d, a, b)
        tail = tails.log_tails(x, c, e)[0]
        if d.ndim > 1:  # only the values are needed at the nodes
            return of_a + of_b + tail, r, r
        of_c, of_e, slope = kernel(x, c, e)
        # The slope of log F is the reversed hazard f / F. Deep in the tail, log F follows log f.
        deep = tail < -1e4
        hazard = np.where(deep, slope, np.exp(np.minimum(of_c + of_e + peaks[rows] - tail, 50)))
        of_tail = np.where(deep, (c - slope) * (e + slope) / (c + e), hazard * (hazard - slope))
        return of_a + of_b + tail, r + hazard, (a - r) * (b + r) / (a + b) + np.maximum(of_tail, 0)

    return np.minimum(log_integral(integrand, np.zeros(len(gap))) + log_peak(*narrow), 0.0)


def log_at_most(events: Array, trials: Array, centre: Array, a: Array, b: Array) -> Array:
    """Return the log probability of these events or fewer.

    That happens when the true rate lies below a Beta(events + 1, trials - events) variable
    (DLMF 8.17.5), so one integral takes the place of a sum over the counts.
    """
    log_cdf = np.where(events < 0, -np.inf, 0.0)
    rows = (events >= 0) & (events < trials)
    if rows.any():
        shapes = events[rows] + 1, (trials - events)[rows]
        gap = np.log(shapes[0] / shapes[1]) - centre[rows]
        log_cdf[rows] = _log_below(gap, (a[rows], b[rows]), shapes)
    return log_cdf


def log_at_least(events: Array, trials: Array, centre: Array, a: Array, b: Array) -> Array:
    """Return the log probability of these events or more."""
    return log_at_most(trials - events, trials, -centre, b, a)
