"""The nearest point that meets some linear inequalities."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ..._typing import Array

_ROUNDING = 1e-13  # of theta
_PASSES = 3  # the later ones remove the rounding of the first


class Constraints(NamedTuple):
    """The inequalities ``matrix @ theta >= floors``."""

    matrix: Array  # (constraint, coefficient)
    floors: Array
    slopes: Array  # marks the raw coefficients that have a constraint to themselves

    def hold(self, theta: Array) -> bool:
        """Tell whether they do, but for rounding, which may take half of a floor."""
        rounding = _ROUNDING * np.abs(self.matrix).max(axis=1) * (self.floors == 0)
        return bool(np.all(self.matrix @ theta >= self.floors / 2 - rounding))

    def projection(self, theta: Array, root: Array) -> tuple[Array, Array]:
        """Return ``theta + root @ u`` for the shortest u that meets them, and the rows that bind.

        This is least distance programming, by non-negative least squares (Lawson and Hanson 1974,
        chapter 23). The rows are scaled to a length of 1 in u.
        """
        moves = self.matrix @ root
        lengths = np.maximum(np.linalg.norm(moves, axis=1), 1e-300)
        moves, target = moves / lengths[:, None], np.eye(1, root.shape[1] + 1)[0]
        binds = np.zeros(len(moves), dtype=bool)
        for _ in range(_PASSES):
            if self.hold(theta):
                break
            gaps = (self.floors - self.matrix @ theta) / lengths
            near = gaps > -1e6 * (scale := gaps.max())
            system = np.vstack([gaps[near] / scale, moves[near].T])
            weights = lsq_linear(system, target, (0, np.inf), "bvls", 1e-14).x
            left = system @ weights - target
            theta = theta - root @ left[1:] * scale / left[0]
            binds[near] |= weights > 0
        return theta, (self.matrix / lengths[:, None])[binds]
