"""The count likelihood as a problem to maximise: its start, and its limit of no spread.

Both shapes at infinity are a sound model here, which is binomial regression.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, logit

from ..._likelihood.binomial import spread_is_hidden
from ..._likelihood.family import Likelihood, RowDerivatives
from ..._likelihood.gb3 import SHAPES, GB3Likelihood
from ..._math import interpolants
from ..._math.links import MAX_LOG_SHAPE
from ..._typing import Array
from ..firth import with_added_rows
from ..leverage import leverages
from ..optimiser.bfgs import local_maximum
from .gb3_problem import GB3Problem
from .problem import Problem
from .starts import least_squares

_WORKING_STEPS = 5
_RARE = 12.0  # log-odds beyond which a level with no events may be on its way to infinity
_NO_SPREAD = 1e-3  # a row's share of variance that is not binomial, below which it is at the limit
# Variances of the true log-odds, over the binomial one of an informative row, for the way back.
_WAY_BACK = 4.0 ** np.arange(-4, 3)
_CONVINCING = 3.0  # the gain in log-likelihood that a spread must show if the counts hide it


@dataclass(frozen=True)
class _WithoutSpread(Likelihood):
    """The binomial likelihood at mu itself, so that rows which are added leave the shapes alone."""

    counts: GB3Likelihood

    def derivatives(
        self, y: Array, etas: list[Array], order: int, expected: bool
    ) -> RowDerivatives:
        caps = (self.counts.links[k].inverse(np.array([MAX_LOG_SHAPE + 1])) for k in SHAPES)
        return self.counts.derivatives(y, [etas[0], *caps], order, expected)


@dataclass(frozen=True)
class BinomialProblem(GB3Problem):
    """y has shape (n_rows, 2), and holds the events and the trials."""

    may_jump: bool = True

    separable = (0,)

    @cached_property
    def working(self) -> tuple[GB3Problem, float | None]:
        """Working log-odds and weights, from a few steps of penalised quasi-likelihood.

        Each row is taken to have a normal effect of its own (Breslow and Clayton 1993). We shrink
        each rate by a beta prior in place of solving for that effect, and estimate the effects'
        variance by moments.
        """
        objective, (events, trials) = self.objective, self.objective.y.T
        given = np.ones(len(events)) * objective.row_weights
        m = np.full(len(events), logit((given @ events + 0.5) / (given @ trials + 1)))
        variance = 1.0
        for _ in range(_WORKING_STEPS):
            prior = 1 / (variance * expit(m) * expit(-m) + 1e-100)  # as a number of trials
            rate = np.clip((events + prior * expit(m)) / (trials + prior), 1e-15, 1 - 1e-15)
            sampling = 1 / (trials * rate * (1 - rate))
            response = logit(rate) + (events - trials * rate) * sampling
            information = 1 / (variance + sampling)
            weights = given * information
            working = GB3Problem(replace(objective, y=response, weights=weights / weights.mean()))
            residual = least_squares(working, 0, response)[1]
            m = np.clip(response - residual, -30, 30)
            excess = np.average(residual**2 - sampling, weights=weights * information)
            variance = float(np.clip(excess, 0.1 / np.average(1 / sampling, weights=given), 10.0))
        return working, min(variance, 0.1) if self._required_gain else variance

    @cached_property
    def _required_gain(self) -> float:
        """How far a model with spread must lie above the binomial one to be preferred."""
        objective, (events, trials) = self.objective, self.objective.y.T
        if not np.any(trials > 1):
            return np.inf
        each = 1.0 if objective.sampling_weights else max(objective.frequency, 1.0)
        weights = np.full(len(trials), each) * objective.row_weights
        return _CONVINCING / each if spread_is_hidden(events, trials, weights) else 0.0

    def link_slopes(self, theta: Array) -> list[Array | float | None]:
        """Measure mu by its log-odds, since a level with no events sends them to infinity."""
        slope = self.likelihood.links[0].forward(self.objective.predictors(theta)[0])[1]
        return [slope, *super().link_slopes(theta)[1:]]

    def near_limit(self, theta: Array) -> list[bool]:
        """Add the rows with almost no events expected, and those with almost no spread."""
        _, information, sampling = self.location(theta)
        binomial = bool(np.max(information * sampling) > 1 / _NO_SPREAD)
        m = self.likelihood.links[0].forward(self.objective.predictors(theta)[0])[0]
        shapes = super().near_limit(theta)[1:]
        return [bool(np.abs(m).max() > _RARE), *(binomial or near for near in shapes)]

    def is_degenerate(self, theta: Array) -> bool:
        """A probability is at most 1, so only random effects can run away."""
        return Problem.is_degenerate(self, theta)

    def with_firth_adjustment(self, theta: Array) -> Self:
        """Add single trials. A floor on the weights keeps the leverage of rows that are far out."""
        objective, (slope, information, sampling) = self.objective, self.location(theta)
        sampling = np.minimum(sampling, np.exp(_RARE))
        own = leverages(objective, theta, slope, information, sampling, own=False)
        single = _WithoutSpread(self.likelihood)
        outcomes = [np.array([0.0, 1.0]), np.array([1.0, 1.0])]
        objective = with_added_rows(objective, theta, single, outcomes, [own, own])
        return replace(self, objective=objective)

    def _with_equal_shapes(self, theta: Array, log_value: float) -> Array:
        """Return `theta` with both shapes the same on every row, and the median where it was."""
        objective, tau = self.objective, self.likelihood.tau
        x, z = self.log_shapes(theta).values()
        equal = np.array([min(log_value, MAX_LOG_SHAPE)])
        to_median = interpolants.values(0.5, x, z)[0] - interpolants.values(tau, x, z)[0]
        shift = to_median + interpolants.values(tau, equal, equal)[0]
        m, slope, _ = self.likelihood.links[0].forward(objective.predictors(theta)[0])
        theta, weights = theta.copy(), slope / self.likelihood.sampling_variance(objective.y, m)
        theta[0] += np.sum(weights * shift) / np.sum(weights * slope)
        for part in range(1, len(objective.blocks)):
            theta[objective.places_of(part)] = 0.0
        for k in SHAPES:
            theta = self.with_constant_shape(theta, k, log_value)
        return theta

    def start_for_effects(self, theta: Array) -> Array:
        """If the counts hide the spread, start without it. It trades with the effects slowly."""
        return self._with_equal_shapes(theta, MAX_LOG_SHAPE + 1) if self._required_gain else theta

    def jump_of_shapes(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        """Jump to no spread at all if that is higher, or back from it if some spread is."""
        if not self.may_jump:
            return None
        evaluate, rounding = self.objective.evaluate, 1e-10 + 1e-11 * self.objective.n_rows
        (_, information, sampling), required = self.location(theta), self._required_gain
        if min(logs.min() for logs in self.log_shapes(theta).values()) >= MAX_LOG_SHAPE:
            if not converged or value is None or np.isinf(required):
                return None
            # The binomial information of a row, averaged with itself as the weight.
            typical = np.sum(sampling**-2.0) / np.sum(1 / np.asarray(sampling))
            log_shapes = (np.log(2 * typical / x + 0.5) for x in _WAY_BACK)
            finite = [self._with_equal_shapes(theta, x) for x in log_shapes]
            values = np.nan_to_num([evaluate(point).value for point in finite], nan=-np.inf)
            higher = values.max() > value + required + rounding
            return finite[int(values.argmax())] if higher else None
        if required or np.max(1 / (1 + information * sampling)) < 0.5:
            limit = self._with_equal_shapes(theta, MAX_LOG_SHAPE + 1)
            value = evaluate(theta).value if value is None else value
            if required:  # a wide spread flattens the slopes, so they must be fitted again
                refitted = local_maximum(replace(self, may_jump=False), limit, 1e-4, 50)
                limit = limit if refitted is None else refitted.point.theta
            if evaluate(limit).value >= value - required - rounding / 10:
                return limit
        return super().jump_of_shapes(theta, value, converged)
