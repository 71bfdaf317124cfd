"""What the optimiser must know about an objective, beyond its values and derivatives."""

from dataclasses import dataclass

from ..._typing import Array
from ..objective import Objective

LinkSlopes = list[Array | float | None]


@dataclass(frozen=True)
class Maximand:
    """An objective, and the ways in which it can run to infinity. By default it has none."""

    objective: Objective

    def link_slopes(self, theta: Array) -> LinkSlopes:
        """Return the slope in each predictor of a quantity without units; None if it has none.

        A change of 1 in that quantity, such as a log-odds or a log shape, is large in any table.
        """
        return [1.0] * self.objective.n_predictors

    def near_limit(self, theta: Array) -> list[bool]:
        """Tell, for each predictor, whether some row may be on its way to infinity."""
        return [False] * self.objective.n_predictors

    def is_degenerate(self, theta: Array) -> bool:
        """Tell whether the likelihood is growing without bound."""
        return False

    def jump(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        """Offer a point above theta's `value`, if known, that BFGS would reach slowly or never."""
        return self.objective.jump(theta)
