"""From columns in the user's units to estimates in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._likelihood.family import Piece
from .._likelihood.gb3 import GB3Likelihood
from .._likelihood.objective import Objective
from .._math.links import MAX_LOG_SHAPE
from .._typing import Array
from .basis import Basis
from .bfgs import Solution, climb
from .curvature import Landscape
from .landscape import SHAPES, GB3Landscape
from .leverage import count_pinned
from .multistart import highest_maximum


@dataclass(frozen=True)
class Fit:
    """A maximised objective. Its weights were divided by `mean_weight`."""

    piece: Piece
    objective: Objective
    bases: Sequence[Basis]
    mean_weight: float
    solution: Solution
    theta: Array
    unbounded: tuple[int, ...]  # predictors that ran to infinity
    infinite: Array  # the user's coefficients that therefore have no standard error
    n_pinned: int

    @property
    def to_raw(self) -> Array:
        """The map from basis coefficients to the user's."""
        return block_diag(*(basis.to_raw for basis in self.bases))

    @property
    def log_likelihood(self) -> float:
        """The weighted log-likelihood, without the penalty."""
        point = self.solution.point
        penalty = point.theta @ self.objective.penalty @ point.theta / 2
        weights = 1.0 if self.objective.weights is None else self.objective.weights
        return float(
            (point.value + penalty + np.sum(weights * self.piece.constant)) * self.mean_weight
        )


_Result = tuple[Solution, Array, tuple[int, ...], Array, int]  # the last five fields of a Fit


def _with_shapes(
    landscape: GB3Landscape, bases: Sequence[Basis], tol: float, max_iter: int, start: Array | None
) -> _Result:
    solution = highest_maximum(landscape, tol, max_iter, start)
    if solution is None:
        raise ValueError(
            "The likelihood is not finite at any starting value. Check that mu_offset is on the "
            "scale of the link, and that no sample weight is astronomically large."
        )
    theta = solution.point.theta
    for k, log_shape in landscape.log_shapes(theta).items():
        if log_shape.min() >= MAX_LOG_SHAPE:
            theta = landscape.with_constant_shape(theta, k, MAX_LOG_SHAPE)
    unbounded = SHAPES if solution.status == "degenerate" else solution.point.unbounded
    unbounded = tuple(sorted({*unbounded, *landscape.at_limit(theta)}))
    infinite = np.concatenate(
        [np.full(len(b.aliased), k in unbounded) for k, b in enumerate(bases)]
    )
    n_pinned = count_pinned(landscape, theta) if solution.status == "converged" else 0
    return solution, theta, unbounded, infinite, n_pinned


def _multinomial(
    objective: Objective, bases: Sequence[Basis], tol: float, max_iter: int
) -> _Result:
    counts = np.bincount(objective.y, objective.weights)
    start = np.zeros(len(objective.penalty))
    start[[part.start for part in objective.parts]] = np.log(counts[1:] / counts[0])
    solution = climb(Landscape(objective), start, tol, max_iter)
    assert solution is not None  # the start is the finite intercept-only maximum
    point = solution.point
    # Separation by one level of a factor leaves the other coefficients sound. A coefficient is
    # infinite when flat directions make up a real share of the directions that move it.
    to_raw = block_diag(*(basis.to_raw for basis in bases))
    moves = np.square(to_raw @ (point.directions / np.linalg.norm(point.directions, axis=0)))
    infinite = moves[:, point.flat].sum(axis=1) > 1e-6 * moves.sum(axis=1)
    return solution, point.theta, point.unbounded, infinite, 0


def maximise(
    piece: Piece,
    bases: Sequence[Basis],
    *,
    ridges: Sequence[Sequence[float]],
    weights: Array | None,
    offset: Array | None,
    tol: float,
    max_iter: int,
    warm: Sequence[Array] | None,
) -> Fit:
    """Fit one piece of a likelihood. `warm` holds each part's coefficients in the user's units."""
    # With weights of mean 1, tolerances do not depend on their scale.
    mean_weight = 1.0 if weights is None else float(weights.mean())
    blocks = (
        np.divide(ridge, mean_weight) * basis.to_standard.T @ basis.to_standard
        for basis, ridge in zip(bases, ridges, strict=True)
    )
    weights = None if weights is None else weights / mean_weight
    designs, penalty = [basis.design for basis in bases], block_diag(*blocks)
    objective = Objective(piece.likelihood, piece.response, designs, penalty, weights, offset)
    with np.errstate(all="ignore"):  # trial points may overflow; the optimiser rejects them
        if isinstance(piece.likelihood, GB3Likelihood):
            start = None
            if warm is not None:
                start = np.concatenate([b.from_raw(x) for b, x in zip(bases, warm, strict=True)])
            landscape = GB3Landscape(objective, piece.likelihood)
            result = _with_shapes(landscape, bases, tol, max_iter, start)
        else:
            result = _multinomial(objective, bases, tol, max_iter)
    return Fit(piece, objective, bases, mean_weight, *result)
