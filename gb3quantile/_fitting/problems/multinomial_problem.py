"""The multinomial logit as a problem to maximise.

It is concave, and has its maximum at infinity only under separation (Albert and Anderson 1984).
"""

import numpy as np

from ..._typing import Array
from .problem import Problem


class MultinomialProblem(Problem):
    """y holds codes from 0, and each predictor is a later code's log-odds against the first."""

    can_separate = True

    def start(self) -> Array:
        """Return the maximum with only intercepts."""
        objective, theta = self.objective, super().start()
        counts = np.bincount(objective.y, objective.weights)
        theta[[span.start for span in objective.spans]] = np.log(counts[1:] / counts[0])
        return theta

    def near_limit(self, theta: Array) -> list[bool]:
        return [bool(np.abs(eta).max() > 10) for eta in self.objective.predictors(theta)]
