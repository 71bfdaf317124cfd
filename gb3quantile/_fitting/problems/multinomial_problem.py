"""The multinomial logit as a problem to maximise.

It is concave, and has its maximum at infinity only under separation (Albert and Anderson 1984).
"""

from dataclasses import replace
from typing import Self

import numpy as np

from ..._typing import Array
from ..firth import with_added_rows
from ..leverage import leverages
from ..objective import Objective
from .problem import Problem


class MultinomialProblem(Problem):
    """y holds codes from 0, and each predictor is a later code's log-odds against the first."""

    separable = (0, 1)

    def start(self) -> Array:
        """Return the maximum with only intercepts."""
        objective, theta = self.objective, super().start()
        counts = np.bincount(objective.y, objective.weights)
        theta[[span.start for span in objective.spans]] = np.log(counts[1:] / counts[0])
        return theta

    def with_firth_adjustment(self, theta: Array) -> Self:
        objective, likelihood, y = self.objective, self.objective.likelihood, self.objective.y
        weights = likelihood.derivatives(y, objective.predictors(theta), 2, True).information
        of_bounds = [
            leverages(Objective(likelihood, y, [x], (), objective.weights), theta, 1.0, w, 0.0)
            for k, x in enumerate(objective.blocks)
            for w in [np.maximum(weights[k, k], 1e-9)]
        ]
        each = [np.max(of_bounds, axis=0), *of_bounds]
        outcomes = list(map(np.array, range(len(each))))
        objective = with_added_rows(objective, theta, likelihood, outcomes, each)
        return replace(self, objective=objective)

    def near_limit(self, theta: Array) -> list[bool]:
        return [bool(np.abs(eta).max() > 10) for eta in self.objective.predictors(theta)]
