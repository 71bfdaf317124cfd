"""Reading and setting the shapes of a GB3 likelihood: all that its starts and their search need."""

from typing import cast

import numpy as np

from ..._likelihood.gb3 import OTHER_SHAPE, SHAPES, GB3Likelihood
from ..._math.links import MAX_LOG_SHAPE, MIN_LOG_SHAPE, log_shape
from ..._typing import Array
from ..optimiser.bfgs import Solution
from .problem import Problem

# At this log ratio a row's log-likelihood is within the default tol, 1e-8, of the limit's.
_AS_GOOD_AS_INFINITE = 18.4


class ShapeProblem(Problem):
    """The predictors are mu's, alpha's and beta's."""

    @property
    def likelihood(self) -> GB3Likelihood:
        """The objective's."""
        return cast(GB3Likelihood, self.objective.likelihood)

    @property
    def working(self) -> tuple["ShapeProblem", float | None]:
        """A problem whose y holds log-odds to fit starts to, and their variance if it is known."""
        return self, None

    @property
    def varying(self) -> list[int]:
        """The shapes that have slopes of their own."""
        return [k for k in SHAPES if len(self.objective.blocks[k]) > 1]

    def has_free_slopes(self, k: int) -> bool:
        """Tell whether shape k has unpenalised slopes. If not, it can only run away as a whole."""
        return not np.diag(self.objective.blocks[k].penalty)[1:].all()

    def log_shapes(self, theta: Array) -> dict[int, Array]:
        """Return each row's log alpha and log beta."""
        etas = self.objective.predictors(theta)
        return {k: log_shape(self.likelihood.links[k], etas[k])[0] for k in SHAPES}

    def location(self, theta: Array) -> tuple[Array | float, Array, Array | float]:
        """Return `GB3Likelihood.location` for each row."""
        return self.likelihood.location(self.objective.y, self.objective.predictors(theta))

    def of_exact_rows(self, theta: Array) -> tuple[Array | float, Array, Array | float]:
        """Return the same if every rate were seen exactly."""
        etas = self.objective.predictors(theta)
        return GB3Likelihood(self.likelihood.tau, self.likelihood.links).location(np.empty(0), etas)

    def with_constant_shape(self, theta: Array, k: int, log_value: float) -> Array:
        """Return `theta` with the part of shape k the same on every row."""
        span, theta = self.objective.spans[k], theta.copy()
        theta[self.objective.places_of(k)] = 0.0
        theta[span.start] = self.likelihood.links[k].inverse(np.asarray(log_value))
        return theta

    def at_cap(self, theta: Array, k: int, beyond: float) -> Array:
        """Return `theta` with shape k so far beyond its cap, whatever a shared part adds."""
        theta = self.with_constant_shape(theta, k, MAX_LOG_SHAPE + beyond)
        if self.objective.shared:
            intercept = self.objective.spans[k].start
            theta[intercept] += theta[intercept] - self.objective.predictors(theta)[k].min()
        return theta

    def unbounded(self, solution: Solution) -> set[int]:
        """Count a shape as unbounded also if on some row it is all but infinite, or at its floor.

        The other rows can hold such a shape's slopes at a finite maximum, with no flat direction.
        """
        unbounded = set(SHAPES if solution.status == "degenerate" else solution.point.unbounded)
        logs = self.log_shapes(solution.point.theta)
        for k in SHAPES:
            cap = np.minimum(logs[OTHER_SHAPE[k]] + _AS_GOOD_AS_INFINITE, MAX_LOG_SHAPE)
            if np.any((logs[k] >= cap) | (logs[k] <= MIN_LOG_SHAPE)):
                unbounded.add(k)
        return unbounded
