"""What one fit knows of the dependence of its rows, for its covariance to allow for."""

from dataclasses import dataclass

import numpy as np

from ..._likelihood.pinball import SmoothedPinball
from ..._typing import Array
from ..block import Block
from ..mixed.information import followed_columns
from ..mixed.laplace import LaplaceObjective
from ..objective import Objective
from .cells import Cells
from .lagged import Errors, PartScores


@dataclass(frozen=True)
class Dependence:
    """The noise of some parts, and the design effect of each penalty."""

    cells: Cells
    errors: dict[int, Errors]  # by part
    shapes: list[int]  # the parts that do not place y
    design_effects: Array  # (theta,): that of each coefficient's penalty, or 1
    is_serial: bool  # whether the sandwich must allow for time, which one by cluster does already
    common: "Dependence | None" = None  # of the rows as one series, if its series share shocks

    @property
    def each(self) -> list["Dependence"]:
        """Itself, and any `common`."""
        return [self, *filter(None, [self.common])]

    def bias(self, penalty: Array) -> Array:
        """Return the squared bias that a penalty has beyond itself, as the variance of a score.

        It is stronger than its prior by the design effect.
        """
        return np.diag(np.diag(penalty) * (self.design_effects[: len(penalty)] - 1))

    def _errors_of(self, part: int, last: int) -> Errors:
        """Return a part's own. The shapes all have mu's, or the precision's if mu's are white."""
        if part in self.errors and part not in self.shapes:
            return self.errors[part]
        is_spread = not self.errors[0].is_dependent and last in self.errors
        return self.errors[last if is_spread else 0]

    def scores(
        self, objective: Objective, theta: Array, by_row: list[Array], copies: Array | float
    ) -> list[PartScores]:
        """Return those of each part whose rows are correlated."""
        blocks, spans, found = list(objective.blocks), list(objective.spans), []
        if has_groups := isinstance(objective, LaplaceObjective):
            designs = followed_columns(mode := objective.mode(theta))[0]
            blocks = [Block(x.values, np.empty((0, 0))) for x in designs]
            spans = [x.span for x in designs]
            by_row = list(mode.approximation.score / objective.frequency)
        is_pinball = isinstance(objective.likelihood, SmoothedPinball)
        is_centred = has_groups and self.cells.n_series > 1
        for k, each in enumerate(zip(blocks, spans, by_row, strict=True)):
            errors = self._errors_of(k, len(blocks) - 1)
            if errors.is_dependent:
                is_own = errors is self.errors.get(k) and not is_pinball
                scales = errors.scales if is_own else np.ones(objective.n_rows)
                loadings = scales * objective.row_weights
                found.append(PartScores(errors, *each, loadings, copies, is_centred))
        return found
