"""What the optimiser needs to know about GB3 shapes and their limits at infinity."""

from dataclasses import dataclass

import numpy as np

from .._likelihood.gb3 import GB3Likelihood
from .._math.links import MAX_LOG_SHAPE, MIN_LOG_SHAPE, log_shape
from .._typing import Array
from .curvature import Landscape

SHAPES = (1, 2)  # places of alpha and beta among the predictors
OTHER = {1: 2, 2: 1}

# Logs of the ratio of one shape to the other: where a jump to infinity is first tried, where a row
# counts as near the limit, and where a finite maximum is looked for on the way back.
_WORTH_A_JUMP = 3.0
_NEAR_LIMIT = 7.0
_WAY_BACK = np.arange(12.0, 0.0, -1.5)
# At this log ratio a row's log-likelihood is within the default tol, 1e-8, of the limit's.
_AS_GOOD_AS_INFINITE = 18.4


@dataclass(frozen=True)
class GB3Landscape(Landscape):
    """The GB3 objective, with the ways in which its maximum can lie at infinity."""

    likelihood: GB3Likelihood

    def stand_in(self) -> tuple["GB3Landscape", float | None]:
        """Return a landscape whose y holds log-odds to start from, and their variance if known."""
        return self, None

    def log_shapes(self, theta: Array) -> dict[int, Array]:
        """Return each row's log alpha and log beta."""
        etas = self.objective.predictors(theta)
        return {k: log_shape(self.likelihood.links[k], etas[k])[0] for k in SHAPES}

    def with_constant_shape(self, theta: Array, k: int, log_value: float) -> Array:
        """Return `theta` with the part of shape k the same on every row."""
        part = self.objective.parts[k]
        theta = theta.copy()
        theta[part] = 0.0
        if (groups := self.objective.groups) is not None and k in groups.parts:
            self.objective.effects(theta)[:, groups.parts.index(k)] = 0.0
        theta[part.start] = self.likelihood.links[k].inverse(np.asarray(log_value))
        return theta

    def at_cap(self, theta: Array, k: int, beyond: float) -> Array:
        """Return `theta` with shape k so far beyond its cap, whatever a shared part adds."""
        theta = self.with_constant_shape(theta, k, MAX_LOG_SHAPE + beyond)
        if self.objective.shared:
            intercept = self.objective.parts[k].start
            theta[intercept] += theta[intercept] - self.objective.predictors(theta)[k].min()
        return theta

    @property
    def varying(self) -> list[int]:
        """The shapes that have slopes of their own."""
        return [k for k in SHAPES if len(self.objective.designs[k]) > 1]

    def has_free_slopes(self, k: int) -> bool:
        """Tell whether shape k has unpenalised slopes. If not, it can only run away as a whole."""
        part = self.objective.parts[k]
        return not np.diag(self.objective.penalty)[part][1:].all()

    def units(self, theta: Array) -> list[Array | float | None]:
        """Measure shapes by their logs. The scale of mu is whatever the information says."""
        etas = self.objective.predictors(theta)
        return [None, *(self.likelihood.links[k].forward(etas[k])[1] for k in SHAPES)]

    def can_run_away(self, theta: Array) -> list[bool]:
        """Tell whether a shape dwarfs the other, or is at its cap, on some row."""
        logs = self.log_shapes(theta)
        thresholds = {
            k: np.minimum(logs[OTHER[k]] + _NEAR_LIMIT, MAX_LOG_SHAPE - 1) for k in SHAPES
        }
        return [False, *(bool(np.any(logs[k] > thresholds[k])) for k in SHAPES)]

    def at_limit(self, theta: Array) -> list[int]:
        """Return the shapes that are as good as infinite, or at their floor, on some row.

        The other rows can hold such a shape's slopes at a finite maximum, with no flat direction.
        """
        logs = self.log_shapes(theta)
        caps = {k: np.minimum(logs[OTHER[k]] + _AS_GOOD_AS_INFINITE, MAX_LOG_SHAPE) for k in SHAPES}
        return [k for k in SHAPES if np.any((logs[k] >= caps[k]) | (logs[k] <= MIN_LOG_SHAPE))]

    def is_degenerate(self, theta: Array) -> bool:
        """Tell whether both shapes are at their cap on some row, which then has no spread."""
        return bool(np.minimum(*self.log_shapes(theta).values()).max() > MAX_LOG_SHAPE - 1)

    def shortcut(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        """Jump to a shape's limit if that is higher, or back from it if a finite value is."""
        noise = 1e-10 + 1e-13 * self.objective.n_rows
        whole = [k for k in SHAPES if not self.has_free_slopes(k)]
        logs = self.log_shapes(theta) if whole else {}
        for k in whole:
            other = float(np.mean(logs[OTHER[k]]))
            if logs[k].min() < MAX_LOG_SHAPE:
                if logs[k].mean() > other + _WORTH_A_JUMP:
                    # Beyond the cap the score is exactly 0, so BFGS leaves the shape there.
                    limit = self.at_cap(theta, k, 1.0)
                    value = self.objective.evaluate(theta).value if value is None else value
                    if self.objective.evaluate(limit).value >= value - noise / 10:
                        return limit
            elif converged and value is not None:
                finite = [self.with_constant_shape(theta, k, other + gap) for gap in _WAY_BACK]
                if self.objective.evaluate(finite[0]).score[self.objective.parts[k].start] < 0:
                    values = [self.objective.evaluate(point).value for point in finite]
                    if np.nanmax(values) > value + noise:
                        return finite[int(np.nanargmax(values))]
        return None
