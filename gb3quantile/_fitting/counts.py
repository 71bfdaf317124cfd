"""What the optimiser needs to know about counts: their start, and their limit of no spread."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from .._math import surface
from .._math.links import MAX_LOG_SHAPE
from .._typing import Array
from .bfgs import climb
from .landscape import SHAPES, GB3Landscape
from .starts import least_squares

_WORKING_STEPS = 5
_RARE = 12.0  # log-odds beyond which a level with no events may be on its way to infinity
_NO_SPREAD = 1e-3  # a row's share of variance that is not binomial, below which it is at the limit
# Variances of the true log-odds, over the binomial one of a telling row, for the way back.
_WAY_BACK = 4.0 ** np.arange(-4, 3)
# The counts say little about the spread if the variance of the true log-odds has a standard error
# above the first, or above the second when nine rows in ten have one trial.
_LITTLE, _LITTLE_WITH_SINGLES = 0.5, 0.1
_CONVINCING = 3.0  # the gain in log-likelihood that such a spread must then show


def says_little(events: Array, trials: Array, weights: Array | None) -> bool:
    """Tell whether the counts hardly bear on the spread. Only pairs of trials in one row do."""
    weights = np.ones(len(trials)) if weights is None else weights / weights.mean()
    rate = weights @ events / (weights @ trials)
    information = weights @ (trials * (trials - 1) / 2) * (rate * (1 - rate)) ** 2
    singles = np.average(trials == 1, weights=weights) >= 0.9
    return bool(information < (_LITTLE_WITH_SINGLES if singles else _LITTLE) ** -2)


@dataclass(frozen=True)
class CountLandscape(GB3Landscape):
    """Both shapes at infinity are a sound model here, which is binomial regression."""

    jumps: bool = True  # whether it offers shortcuts

    def stand_in(self) -> tuple[GB3Landscape, float | None]:
        """Return working log-odds and weights, as in penalised quasi-likelihood."""
        objective, (events, trials) = self.objective, self.objective.y.T
        given = np.ones(len(events)) if objective.weights is None else objective.weights
        m = np.full(len(events), logit((given @ events + 0.5) / (given @ trials + 1)))
        variance = 1.0
        for _ in range(_WORKING_STEPS):
            prior = 1 / (variance * expit(m) * expit(-m) + 1e-100)  # as a number of trials
            rate = np.clip((events + prior * expit(m)) / (trials + prior), 1e-15, 1 - 1e-15)
            noise = 1 / (trials * rate * (1 - rate))
            working, precision = (
                logit(rate) + (events - trials * rate) * noise,
                1 / (variance + noise),
            )
            weights = given * precision
            plain = GB3Landscape(
                replace(objective, y=working, weights=weights / weights.mean()), self.likelihood
            )
            residual = least_squares(plain, 0, working)[1]
            m = np.clip(working - residual, -30, 30)
            excess = np.average(residual**2 - noise, weights=weights * precision)
            variance = float(np.clip(excess, 0.1 / np.average(1 / noise, weights=given), 10.0))
        return plain, min(variance, 0.1) if self._margin else variance

    @cached_property
    def _margin(self) -> float:
        if not np.any(self.objective.y[:, 1] > 1):
            return np.inf
        events, trials = self.objective.y.T
        return _CONVINCING * says_little(events, trials, self.objective.weights)

    def units(self, theta: Array) -> list[Array | float | None]:
        """Measure mu by its log-odds, since a level with no events sends them to infinity."""
        slope = self.likelihood.links[0].forward(self.objective.predictors(theta)[0])[1]
        return [slope, *super().units(theta)[1:]]

    def can_run_away(self, theta: Array) -> list[bool]:
        """Add the rows with almost no events expected, and those with almost no spread."""
        etas = self.objective.predictors(theta)
        _, precision, noise = self.likelihood.precision(self.objective.y, etas)
        binomial = bool(np.max(precision * noise) > 1 / _NO_SPREAD)
        rare = np.abs(self.likelihood.links[0].forward(etas[0])[0]).max() > _RARE
        return [bool(rare), *(binomial or own for own in super().can_run_away(theta)[1:])]

    def is_degenerate(self, theta: Array) -> bool:
        """A probability is at most 1."""
        return False

    def _with_equal_shapes(self, theta: Array, log_value: float) -> Array:
        """Return `theta` with both shapes the same on every row, and the median where it was."""
        objective, tau = self.objective, self.likelihood.tau
        x, z = self.log_shapes(theta).values()
        equal = np.array([min(log_value, MAX_LOG_SHAPE)])
        shift = (
            surface.values(0.5, x, z)[0]
            - surface.values(tau, x, z)[0]
            + surface.values(tau, equal, equal)[0]
        )
        m, slope, _ = self.likelihood.links[0].forward(objective.predictors(theta)[0])
        theta, weights = theta.copy(), slope / self.likelihood.noise(objective.y, m)
        theta[0] += np.sum(weights * shift) / np.sum(weights * slope)
        theta[objective.parts[1].start : len(objective.penalty)] = 0.0
        if objective.groups is not None:
            objective.effects(theta)[:, np.array(objective.groups.parts) > 0] = 0.0
        for k in SHAPES:
            theta = self.with_constant_shape(theta, k, log_value)
        return theta

    def shortcut(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        """Jump to no spread at all if that is higher, or back from it if some spread is."""
        if not self.jumps:
            return None
        objective, noise = self.objective, 1e-10 + 1e-11 * self.objective.n_rows
        _, precision, sampling = self.likelihood.precision(objective.y, objective.predictors(theta))
        if min(logs.min() for logs in self.log_shapes(theta).values()) >= MAX_LOG_SHAPE:
            if not converged or value is None or np.isinf(self._margin):
                return None
            telling = np.sum(sampling**-2.0) / np.sum(1 / np.asarray(sampling))
            finite = [
                self._with_equal_shapes(theta, np.log(2 * telling / x + 0.5)) for x in _WAY_BACK
            ]
            values = np.nan_to_num(
                [objective.evaluate(point).value for point in finite], nan=-np.inf
            )
            return (
                finite[int(values.argmax())]
                if values.max() > value + self._margin + noise
                else None
            )
        if self._margin or np.max(1 / (1 + precision * sampling)) < 0.5:
            # Beyond the cap the score is exactly 0, so BFGS leaves the shapes there.
            limit = self._with_equal_shapes(theta, MAX_LOG_SHAPE + 1)
            value = objective.evaluate(theta).value if value is None else value
            if self._margin:  # a wide spread flattens the slopes, so they must be fitted again
                refitted = climb(replace(self, jumps=False), limit, 1e-4, 50)
                limit = limit if refitted is None else refitted.point.theta
            if objective.evaluate(limit).value >= value - self._margin - noise / 10:
                return limit
        return super().shortcut(theta, value, converged)
