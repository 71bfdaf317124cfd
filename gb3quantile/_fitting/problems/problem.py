"""What a fit must know about a likelihood, and the defaults that serve a regular one."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._typing import Array
from ..design import Design
from ..mixed.laplace import LaplaceObjective
from ..optimiser.bfgs import Solution, local_maximum
from ..optimiser.maximand import Maximand

_SEPARATING = 10.0  # a standard deviation of log-odds at which a group's outcome is certain


class UnfittableError(ValueError):
    """The input is valid, but these rows cannot determine the model. A resample may end so."""


class Limits(NamedTuple):
    """What ran to infinity at a solution."""

    theta: Array  # the solution's, with any infinite shape put exactly at its cap
    unbounded: tuple[int, ...]  # the predictors that did
    infinite: Array  # which of the raw coefficients did
    n_interpolated: int = 0  # rows with so little spread that mu must pass through them


@dataclass(frozen=True)
class Problem(Maximand):
    """A likelihood to maximise: where to start, and what to make of the result.

    This class itself serves any likelihood with one finite maximum. It runs BFGS from 0.
    """

    separable: ClassVar[tuple[int, ...]] = ()  # the parts that can predict outcomes with certainty
    has_reml_adjustment: ClassVar[bool] = False
    multimodal_parts: ClassVar[tuple[int, ...]] = ()  # those whose slopes can give several maxima

    @property
    def can_separate(self) -> bool:
        """Whether any part is `separable`."""
        return bool(self.separable)

    def start(self) -> Array:
        """Return a first theta."""
        return np.zeros(self.objective.size)

    def location(self, theta: Array) -> tuple[Array | float, Array, Array | float]:
        """Return a slope, an information W and a variance v, for each row's first predictor.

        Its working weight is ``slope**2 / (1 / W + v)``, which is here the expected information.
        """
        objective, fisher = self.objective, self.objective.likelihood.with_fisher_information()
        rows = fisher.derivatives(objective.y, objective.predictors(theta), 2, True)
        return 1.0, rows.information[0, 0], 0.0

    def expected_location(self, theta: Array) -> tuple[Array | float, Array, Array | float]:
        """Return the same with weights that do not depend on y, which may cost much more."""
        return self.location(theta)

    def maximise(self, tol: float, max_iter: int, warm: Array | None) -> Solution | None:
        """Return the highest point found, or None if none is finite. `warm` may be tried first."""
        return local_maximum(self, self.start(), tol, max_iter)

    def with_reml_adjustment(self, theta: Array) -> Self:
        """Return the problem under REML, with the working weights at `theta`."""
        return replace(self, objective=self.objective.restricted(theta))

    def with_firth_adjustment(self, theta: Array) -> Self:
        """Return the problem with Firth's penalty about `theta`, if it `can_separate`."""
        raise NotImplementedError

    def is_separated(self, solution: Solution) -> bool:
        """Tell whether some outcomes came to be predicted with certainty."""
        far = set(solution.point.unbounded)
        if solution.status in ("stalled", "penalties"):
            far |= set(np.flatnonzero(self.near_limit(solution.point.theta)))
        is_degenerate = self.can_separate and solution.status == "degenerate"
        return is_degenerate or not far.isdisjoint(self.separable)

    def is_degenerate(self, theta: Array) -> bool:
        """Tell whether random effects are so large that they separate the outcomes."""
        objective = self.objective
        if not (self.can_separate and isinstance(objective, LaplaceObjective)):
            return False
        pairs = objective.random.with_parameters(theta[objective.n_coefficients :])
        sds = [np.linalg.norm(x.root(own)) for x, own in pairs if x.part in self.separable]
        slope = np.median(np.asarray(self.link_slopes(theta)[0]))
        return bool(max(sds, default=0.0) * slope > _SEPARATING)

    def start_for_effects(self, theta: Array) -> Array:
        """Return a better start than `theta` for a fit with random effects, if there is one."""
        return theta

    def start_beyond_a_valley(self, theta: Array, value: float) -> Array | None:
        """Offer a start from which another maximum is likely, for the cost of a few evaluations."""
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
