"""Eliminating the effects of the largest grouping factor, by the Schur complement.

Write the Newton equations with the p dense coefficients b first, and the effects u last::

    [ A  C' ] [ db ]   [ g_b ]
    [ C  D  ] [ du ] = [ g_u ]

No row belongs to two levels, so D is block diagonal, with one q x q block for each of the G
levels. Block elimination gives::

    (A - C' inv(D) C) db = g_b - C' inv(D) g_u
    du = inv(D) g_u - inv(D) C db
    log det(information) = log det(D) + log det(A - C' inv(D) C)

So nothing larger than p x p is ever factorised, and the cost is linear in G. This is the
absorption of a factor into Henderson's mixed-model equations, and the first step of the blocked
Cholesky factorisation in lme4 (Bates et al. 2015). We use an eigendecomposition of each block in
place of its Cholesky factor, because the observed information need not be positive far from a
maximum. A negative eigenvalue is taken by its size, and `concave` is then false.
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .objective import Evaluation


@dataclass(frozen=True)
class Schur:
    """The quadratic model of the objective in b, with the effects at their best for each b."""

    score: Array  # (p,): g_b - C' inv(D) g_u
    information: Array  # (p, p): A - C' inv(D) C
    root: Array  # (G, q, q): R with R R' = inv(D), the covariance of the effects given b
    regression: Array  # (G, q, p): -inv(D) C, how the best effects move with b
    effect_score: Array  # (G, q): g_u
    effect_step: Array  # (G, q): inv(D) g_u, their Newton step with b held
    log_determinant: float  # of D
    concave: bool  # whether D is positive definite

    @property
    def gain(self) -> float:
        """The rise in the objective that `effect_step` promises."""
        return float(np.sum(self.effect_score * self.effect_step) / 2)

    def extend(self, change: Array) -> Array:
        """Follow changes in b, of shape (p,) or (p, m), with those that they make in u."""
        if not self.regression.size:
            return change
        return np.concatenate([change, self.regression.reshape(-1, len(change)) @ change])

    def back_substitute(self, change: Array, theta: Array | float = 0.0) -> Array:
        """Return `theta` plus the whole Newton step that has this `change` in b."""
        moved = theta + self.extend(change)
        moved[len(change) :] += self.effect_step.ravel()
        return moved


def eliminate(evaluation: Evaluation) -> Schur:
    """Eliminate the effects from an evaluation of order 2. It need not have any."""
    _, score, information, by_level = evaluation
    p = len(information)
    if by_level is None:
        none, empty = np.empty((0, 0)), (np.empty((0, 0, 0)), np.empty((0, 0, p)))
        return Schur(score, information, *empty, none, none, 0.0, True)
    within, cross = by_level
    effect_score = score[p:].reshape(within.shape[:2])
    scale = 1 / np.sqrt(np.abs(np.diagonal(within, axis1=1, axis2=2)))
    if within.shape[1] == 1:  # the usual case, which needs no decomposition
        eigenvalues, root = np.sign(within[:, 0]), scale[:, :, None]
        whitened = root * cross
        regression = -root * whitened
    else:
        eigenvalues, vectors = np.linalg.eigh(within * scale[:, None] * scale[:, :, None])
        root = scale[:, :, None] * vectors / np.sqrt(np.abs(eigenvalues))[:, None]
        whitened = root.swapaxes(1, 2) @ cross
        regression = -root @ whitened
    whitened = whitened.reshape(-1, p)
    return Schur(
        score=score[:p] + effect_score.ravel() @ regression.reshape(-1, p),
        information=information - whitened.T @ whitened,
        root=root,
        regression=regression,
        effect_score=effect_score,
        effect_step=np.einsum("gij,gj->gi", root, np.einsum("gij,gi->gj", root, effect_score)),
        log_determinant=float(np.log(np.abs(eigenvalues) / scale**2).sum()),
        concave=bool((eigenvalues > 0).all()),
    )
