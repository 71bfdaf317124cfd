"""Solving for the effects of a large grouping factor, so that the optimiser never sees them.

Levels share no information with each other. So each level's best effect, given the other
coefficients, comes from its own tiny system, and those others are left with a Schur complement.
"""

from dataclasses import dataclass

import numpy as np

from .._likelihood.objective import Evaluation
from .._typing import Array


@dataclass(frozen=True)
class Profile:
    """A quadratic model of the objective, with the group effects at their best."""

    score: Array  # of the other coefficients
    information: Array
    root: Array  # (level, effect, component): of each level's covariance, given the others
    follow: Array  # (level, effect, coefficient): how the best effects move with the others
    pull: Array  # (level, effect): the effects' own score
    step: Array  # (level, effect): their Newton step, with the others held
    log_determinant: float  # of their own information
    concave: bool

    @property
    def gain(self) -> float:
        """The rise that their Newton step promises."""
        return float(np.sum(self.pull * self.step) / 2)

    def lift(self, change: Array) -> Array:
        """Extend changes in the other coefficients, as a vector or columns, to the effects."""
        if not self.follow.size:
            return change
        return np.concatenate([change, self.follow.reshape(-1, len(change)) @ change])


def profile(found: Evaluation) -> Profile:
    """Solve for the group effects in an evaluation of order 2. It need not have any."""
    p = len(found.information)
    if found.groups is None:
        none = np.empty((0, 0))
        empty = np.empty((0, 0, 0)), np.empty((0, 0, p))
        return Profile(found.score, found.information, *empty, none, none, 0.0, True)
    own, cross = found.groups
    pull = found.score[p:].reshape(own.shape[:2])
    scale = 1 / np.sqrt(np.abs(np.diagonal(own, axis1=1, axis2=2)))
    if own.shape[1] == 1:
        sizes, root = np.sign(own[:, 0]), scale[:, :, None]
        whitened = root * cross
        follow = -root * whitened
    else:
        sizes, axes = np.linalg.eigh(own * scale[:, None] * scale[:, :, None])
        root = scale[:, :, None] * axes / np.sqrt(np.abs(sizes))[:, None]
        whitened = root.swapaxes(1, 2) @ cross
        follow = -root @ whitened
    step = np.einsum("gij,gj->gi", root, np.einsum("gij,gi->gj", root, pull))
    whitened = whitened.reshape(-1, p)
    return Profile(
        score=found.score[:p] + pull.ravel() @ follow.reshape(-1, p),
        information=found.information - whitened.T @ whitened,
        root=root,
        follow=follow,
        pull=pull,
        step=step,
        log_determinant=float(np.log(np.abs(sizes) / scale**2).sum()),
        concave=bool((sizes > 0).all()),
    )
