"""Firth's (1993) penalty, which keeps the estimates finite under separation.

It adds ``log det(X' W X + S) / 2`` to the log-likelihood. In a logistic model its score is that of
h / 2 more rows with each outcome, where h is a row's leverage (Heinze and Schemper 2002). So a
level of a factor gains half a row of each. Performance iteration renews h until it settles. With
three outcomes, each bound has the leverages of its own predictor.

Those rows would draw a rare outcome's probability up towards a half. So they get an intercept of
their own, which keeps the average probability at the observed share. That is the correction FLAC of
Puhr and others (2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.optimize import minimize

from .._likelihood.family import Likelihood, RowDerivatives
from .._typing import Array
from .objective import Objective


@dataclass(frozen=True)
class FirthAdjustment(Likelihood):
    """The added rows. y holds how many there are of each outcome, and then the y of any `other`."""

    likelihood: Likelihood
    outcomes: Sequence[Array]  # each as one row of the likelihood's y
    other: Likelihood | None
    intercepts: Array  # what these rows add to each of the first predictors

    def derivatives(
        self, y: Array, etas: list[Array], order: int, expected: bool
    ) -> RowDerivatives:
        rest, terms = y[:, len(self.outcomes) :], []
        own = [*map(np.add, etas, self.intercepts), *etas[len(self.intercepts) :]]
        for outcome, count in zip(self.outcomes, y.T, strict=False):
            same = np.repeat(outcome[None], len(y), axis=0)
            terms.append(self.likelihood.derivatives(same, own, order, expected).times(count))
        if self.other is not None:
            terms.append(self.other.derivatives(rest, etas, order, expected))
        return reduce(RowDerivatives.plus, terms)


def with_added_rows(
    objective: Objective,
    theta: Array,
    likelihood: Likelihood,
    outcomes: Sequence[Array],
    leverages: Sequence[Array],
) -> Objective:
    """Return the objective with the penalty about `theta`, given the leverages for each outcome."""
    counts = np.transpose(leverages) / (2 * objective.observations_in_a_row)
    etas, weights = objective.predictors(theta), objective.row_weights * objective.frequency

    def loss(intercepts: Array) -> tuple[float, Array]:
        added = FirthAdjustment(likelihood, outcomes, None, intercepts)
        value, score, _ = added.derivatives(counts, etas, 1, False)
        return -np.sum(weights * value), -np.sum(weights * np.array(score[: len(intercepts)]), 1)

    intercepts = minimize(loss, np.zeros(len(outcomes) - 1), jac=True).x
    other, rest = objective.adjustment or (None, np.empty((objective.n_rows, 0)))
    function = FirthAdjustment(likelihood, outcomes, other, intercepts)
    return replace(objective, adjustment=(function, np.hstack([counts, rest])))
