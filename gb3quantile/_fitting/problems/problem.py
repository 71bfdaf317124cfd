"""What the optimiser must know about a likelihood, beyond its values and derivatives."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._typing import Array
from ..design import Design
from ..objective import Objective
from ..optimiser.bfgs import Solution, local_maximum


class Limits(NamedTuple):
    """What ran to infinity at a solution."""

    theta: Array  # the solution's, with any infinite shape put exactly at its cap
    unbounded: tuple[int, ...]  # the predictors that did
    infinite: Array  # which of the raw coefficients did
    n_interpolated: int = 0  # rows with so little spread that mu must pass through them


@dataclass(frozen=True)
class Problem:
    """An objective to maximise: where to start, and the ways in which it can run to infinity.

    This class itself serves the multinomial logit. That is concave, and has its maximum at infinity
    only under separation (Albert and Anderson 1984).
    """

    objective: Objective

    can_separate: ClassVar[bool] = True  # whether outcomes can be predicted with certainty
    has_reml_adjustment: ClassVar[bool] = False
    multimodal_parts: ClassVar[tuple[int, ...]] = ()  # those whose slopes can give several maxima

    def start(self) -> Array:
        """Return a first theta: here the maximum with only intercepts."""
        objective = self.objective
        counts, theta = np.bincount(objective.y, objective.weights), np.zeros(objective.size)
        theta[[span.start for span in objective.spans]] = np.log(counts[1:] / counts[0])
        return theta

    def maximise(self, tol: float, max_iter: int, warm: Array | None) -> Solution | None:
        """Return the highest point found, or None if none is finite. `warm` may be tried first."""
        return local_maximum(self, self.start(), tol, max_iter)

    def with_reml_adjustment(self, theta: Array) -> Self:
        """Return the problem under REML, with the working weights at `theta`."""
        return replace(self, objective=self.objective.restricted(theta))

    def start_for_effects(self, theta: Array) -> Array:
        """Return a better start than `theta` for a fit with random effects, if there is one."""
        return theta

    def start_beyond_a_valley(self, theta: Array, value: float) -> Array | None:
        """Offer a start from which another maximum is likely, for the cost of a few evaluations."""
        return None

    def link_slopes(self, theta: Array) -> list[Array | float | None]:
        """Return the slope in each predictor of a quantity without units; None if it has none.

        A change of 1 in that quantity, such as a log-odds or a log shape, is large in any table.
        """
        return [1.0] * self.objective.n_predictors

    def near_limit(self, theta: Array) -> list[bool]:
        """Tell, for each predictor, whether some row may be on its way to infinity."""
        return [bool(np.abs(eta).max() > 10) for eta in self.objective.predictors(theta)]

    def is_degenerate(self, theta: Array) -> bool:
        """Tell whether the likelihood is growing without bound."""
        return False

    def jump(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        """Offer a point above theta's `value`, if known, that BFGS would reach slowly or never."""
        higher = self.jump_of_shapes(theta, value, converged)
        return self.objective.jump(theta) if higher is None else higher

    def jump_of_shapes(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        """Offer such a point at a limit of the shapes, or back from one."""
        return None

    def limits(self, solution: Solution, design: Design) -> Limits:
        """Find what is infinite.

        Separation by one level of a factor leaves the other coefficients sound. So a coefficient is
        infinite only if flat directions make up a real share of the directions that move it.
        """
        point = solution.point
        directions = point.directions / np.linalg.norm(point.directions, axis=0)
        moves = np.square(design.to_raw @ directions)
        infinite = moves[:, point.flat].sum(axis=1) > 1e-6 * moves.sum(axis=1)
        return Limits(point.theta, point.unbounded, infinite)
