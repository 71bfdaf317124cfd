"""The likelihood of intervals as a problem to maximise: its start, and separation.

If every row of a level lies in an end class or beyond a limit, its mu runs to infinity, as a
logistic regression's does for a level with no events.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import erfcx

from ..._likelihood.family import Likelihood, RowDerivatives
from ..._spans import chunks
from ..._typing import Array
from ..leverage import leverages
from .gb3_problem import GB3Problem
from .starts import least_squares

_WORKING_STEPS = 6
_CERTAIN = 1e-3  # the share of its information that a row keeps, below which it may be running away


def _open_ends(y: Array) -> tuple[Array, Array]:
    """Return -1 where an interval is open below and 1 where above, and its finite end or middle."""
    (lower, upper), (below, above) = y.T[:2], np.isinf(y.T[:2])
    ends = np.array([np.where(below, upper, lower), np.where(above, lower, upper)])
    return 1.0 * above - below, np.where(below & above, 0.0, ends).mean(axis=0)


@dataclass(frozen=True)
class _OtherSides(Likelihood):
    """Rows on the other side of each open interval's end.

    y holds their number, the `_open_ends`, and then the y of any `other` adjustment.
    """

    likelihood: Likelihood
    other: Likelihood | None

    def derivatives(
        self, y: Array, etas: list[Array], order: int, expected: bool
    ) -> RowDerivatives:
        count, side, end = y.T[:3]
        ends = np.transpose([np.where(side > 0, -np.inf, end), np.where(side < 0, np.inf, end)])
        added = self.likelihood.derivatives(ends, etas, order, expected).times(count)
        if self.other is None:
            return added
        return added.plus(self.other.derivatives(y[:, 3:], etas, order, expected))


class IntervalProblem(GB3Problem):
    """y starts with the log-odds of each interval's ends."""

    separable = (0,)

    @cached_property
    def working(self) -> tuple[GB3Problem, float | None]:
        """Log-odds at the middle of each interval, and imputed for the open ones.

        That takes a few steps of the iterative least squares of Schmee and Hahn (1979), each of
        which puts an open interval at its mean under a normal fit.
        """
        objective, (side, end) = self.objective, _open_ends(self.objective.y)
        response, unseen = end, np.zeros(len(end))
        for _ in range(_WORKING_STEPS):
            working = GB3Problem(replace(objective, y=response))
            residual = least_squares(working, 0, response)[1]
            variance = max(
                float(np.average(residual**2 + unseen, weights=objective.weights)), 1e-12
            )
            fitted, sd = response - residual, np.sqrt(variance)
            z = side * (end - fitted) / sd
            hazard = np.sqrt(2 / np.pi) / erfcx(z / np.sqrt(2))
            response = np.where(side, fitted + side * sd * hazard, end)
            unseen = side**2 * variance * np.clip(1 + hazard * (z - hazard), 0, 1)
        return working, variance

    def expected_location(self, theta: Array) -> tuple[Array | float, Array, Array | float]:
        """Average over the intervals that each row could have been in."""
        (slope, information, _), y = self.of_exact_rows(theta), self.objective.y
        exact, etas = self.likelihood.with_fisher_information(), self.objective.predictors(theta)
        runs = (
            exact.derivatives(y[run], [x if len(x) == 1 else x[run] for x in etas], 2, True)
            for run in chunks(len(y))
        )
        kept = np.hstack([x.information[0, 0] for x in runs]) / np.square(slope) / information
        return slope, information, (1 / kept.clip(_CERTAIN**2, 1) - 1) / information

    def link_slopes(self, theta: Array) -> list[Array | float | None]:
        """Measure mu in standard deviations of the log-odds, of which separation takes a few."""
        slope, information, _ = self.of_exact_rows(theta)
        return [slope * np.sqrt(np.mean(information)), *super().link_slopes(theta)[1:]]

    def near_limit(self, theta: Array) -> list[bool]:
        """Add the rows that are all but certain to be in their interval."""
        _, information, variance = self.location(theta)
        return [bool(np.max(information * variance) > 1 / _CERTAIN), *super().near_limit(theta)[1:]]

    def with_reml_adjustment(self, theta: Array) -> Self:
        """Scale each leverage by the share of its information that the row keeps, or by a half.

        That floor holds the spread off 0, where mu might pass through every interval.
        """
        adjusted = super().with_reml_adjustment(theta)
        assert adjusted.objective.adjustment is not None
        function, y = adjusted.objective.adjustment
        kept = 1 / (1 + self.of_exact_rows(theta)[1] * y[:, 1])
        y = np.column_stack([y[:, 0] * np.maximum(kept, 0.5), 0 * kept])
        return replace(self, objective=replace(adjusted.objective, adjustment=(function, y)))

    def with_firth_adjustment(self, theta: Array) -> Self:
        """Give each open interval half its leverage as a row on the other side of its end.

        For a cumulative link model, that is what Firth's adjustment comes to (Kosmidis 2014).
        """
        objective, (slope, information, variance) = self.objective, self.location(theta)
        variance = np.minimum(variance, 1 / (_CERTAIN**2 * information))
        side, end = _open_ends(objective.y)
        count = side**2 * leverages(objective, theta, slope, information, variance, own=False)
        other, rest = objective.adjustment or (None, np.empty((objective.n_rows, 0)))
        y = np.column_stack([count / (2 * objective.observations_in_a_row), side, end, rest])
        adjustment = _OtherSides(self.likelihood, other), y
        return replace(self, objective=replace(objective, adjustment=adjustment))
