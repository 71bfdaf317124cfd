"""The GB3 likelihood as a problem to maximise: its shapes, and their limits at infinity.

As one shape grows without bound, the odds or the inverse odds become gamma distributed. That limit
is a sound model, and is often the maximum. It is represented by a log shape at or above
`MAX_LOG_SHAPE`, the cap, beyond which the score is exactly 0.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import digamma

from ..._likelihood.gb3 import OTHER_SHAPE, SHAPES
from ..._math import interpolants
from ..._math.links import MAX_LOG_SHAPE
from ..._typing import Array
from ..design import Design
from ..leverage import count_interpolated, leverages
from ..optimiser.bfgs import Solution
from ..reml import REMLAdjustment
from .multistart import highest_maximum
from .problem import Limits
from .shape_problem import ShapeProblem
from .starts import first_start

# Logs of the ratio of one shape to the other: where a jump to infinity is first tried, where a row
# counts as near the limit, and where a finite maximum is looked for on the way back.
_WORTH_A_JUMP, _NEAR_LIMIT, _WAY_BACK = 3.0, 7.0, np.arange(12.0, 0.0, -1.5)
_SKEWED = 1.0  # a log ratio beyond which the opposite one may be another maximum


class GB3Problem(ShapeProblem):
    """It is searched from several starts, and jumps to and from the limits of its shapes."""

    has_reml_adjustment, multimodal_parts = True, SHAPES

    def start(self) -> Array:
        return first_start(self)

    def maximise(self, tol: float, max_iter: int, warm: Array | None) -> Solution | None:
        return highest_maximum(self, tol, max_iter, warm)

    def with_reml_adjustment(self, theta: Array) -> Self:
        objective, (slope, information, variance) = self.objective, self.location(theta)
        leverage = leverages(objective, theta, slope, information, variance, own=False)
        leverage /= objective.frequency
        function = REMLAdjustment(self.likelihood.links, objective.n_rows * objective.frequency)
        adjustment = function, np.column_stack(np.broadcast_arrays(leverage, variance))
        return replace(self, objective=replace(objective.restricted(theta), adjustment=adjustment))

    def _with_log_ratio(self, theta: Array, log_ratio: float) -> Array:
        """Return `theta` with another ``log(b / a)``, and about the same spread and centre."""
        objective, link, tau = self.objective, self.likelihood.links[0], self.likelihood.tau
        old = np.array([logs.mean() for logs in self.log_shapes(theta).values()])
        new = np.logaddexp(0, [-log_ratio, log_ratio]) - np.logaddexp(*-old)
        theta, (x, z) = theta.copy(), np.transpose([old, new])
        gaps = interpolants.values(tau, x, z)[0] - (digamma(np.exp(x)) - x - digamma(np.exp(z)) + z)
        etas = objective.predictors(theta)
        theta[0] += (gaps[1] - gaps[0]) / np.mean(link.forward(etas[0])[1])
        for k, log_value in zip(SHAPES, new, strict=True):
            eta = self.likelihood.links[k].inverse(log_value)
            theta[objective.spans[k].start] += eta - etas[k].mean()
        return theta

    def start_beyond_a_valley(self, theta: Array, value: float) -> Array | None:
        """Offer the opposite skewness, unless the likelihood falls all the way to it.

        Outliers on both sides give a maximum for each long tail. That is common with random
        effects, which spread a row's outlier over its group with the opposite sign.
        """
        x, z = (float(logs.mean()) for logs in self.log_shapes(theta).values())
        if abs(z - x) < _SKEWED or min(x, z) > MAX_LOG_SHAPE - 1:
            return None
        ratios = 0.0, float(np.clip(x - z, -_NEAR_LIMIT, _NEAR_LIMIT))
        level, mirrored = (self._with_log_ratio(theta, ratio) for ratio in ratios)
        between, beyond = (self.objective.evaluate(point).value for point in (level, mirrored))
        return mirrored if beyond > min(between, value) else None

    def link_slopes(self, theta: Array) -> list[Array | float | None]:
        """Measure shapes by their logs. The scale of mu is whatever the information says."""
        etas = self.objective.predictors(theta)
        return [None, *(self.likelihood.links[k].forward(etas[k])[1] for k in SHAPES)]

    def near_limit(self, theta: Array) -> list[bool]:
        """Tell whether a shape dwarfs the other, or is at its cap, on some row."""
        logs = self.log_shapes(theta)
        high = (np.minimum(logs[OTHER_SHAPE[k]] + _NEAR_LIMIT, MAX_LOG_SHAPE - 1) for k in SHAPES)
        return [False, *(bool(np.any(logs[k] > x)) for k, x in zip(SHAPES, high, strict=True))]

    def is_degenerate(self, theta: Array) -> bool:
        """Tell whether both shapes are at their cap on some row, which then has no spread."""
        return bool(np.minimum(*self.log_shapes(theta).values()).max() > MAX_LOG_SHAPE - 1)

    def jump(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        higher = self.jump_of_shapes(theta, value, converged)
        return self.objective.jump(theta) if higher is None else higher

    def jump_of_shapes(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        """Jump to a shape's limit if that is higher, or back from it if a finite value is."""
        evaluate, rounding = self.objective.evaluate, 1e-10 + 1e-13 * self.objective.n_rows
        whole = [k for k in SHAPES if not self.has_free_slopes(k)]
        logs = self.log_shapes(theta) if whole else {}
        for k in whole:
            other = float(np.mean(logs[OTHER_SHAPE[k]]))
            if logs[k].min() < MAX_LOG_SHAPE:
                if logs[k].mean() > other + _WORTH_A_JUMP:
                    limit = self.at_cap(theta, k, 1.0)
                    value = evaluate(theta).value if value is None else value
                    if evaluate(limit).value >= value - rounding / 10:
                        return limit
            elif converged and value is not None:
                finite = [self.with_constant_shape(theta, k, other + gap) for gap in _WAY_BACK]
                if evaluate(finite[0]).score[self.objective.spans[k].start] < 0:
                    values = [evaluate(point).value for point in finite]
                    if np.nanmax(values) > value + rounding:
                        return finite[int(np.nanargmax(values))]
        return None

    def limits(self, solution: Solution, design: Design) -> Limits:
        objective, theta, unbounded = self.objective, solution.point.theta, self.unbounded(solution)
        for k, logs in self.log_shapes(theta).items():
            if logs.min() >= MAX_LOG_SHAPE:
                theta = self.at_cap(theta, k, 0.0)
        infinite = np.zeros(len(design.to_raw), dtype=bool)
        for k, fed in enumerate(objective.feeds):
            slopes = design.places[k]
            if k == 0 and 0 in unbounded:
                infinite[slopes] = super().limits(solution, design).infinite[slopes]
            elif set(fed) <= unbounded:
                infinite[slopes] = True
                infinite |= design.to_raw[:, objective.spans[k]].any(axis=1)
        n_rows = 0
        if solution.converged:
            n_rows = count_interpolated(
                objective, theta, self.of_exact_rows(theta)[1], self.location
            )
        return Limits(theta, tuple(sorted(unbounded)), infinite, n_rows)
