"""From columns in the user's units to estimates in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._likelihood.boundary import BoundaryFamily
from .._likelihood.gb3 import GB3Family
from .._likelihood.objective import Objective
from .._math.links import MAX_LOG_SHAPE
from .._typing import Array
from .basis import Basis
from .bfgs import Solution, climb
from .landscape import SHAPES, GB3Landscape
from .leverage import count_pinned
from .search import search


@dataclass(frozen=True)
class Fit:
    """A maximised objective. Its weights were divided by `mean_weight`."""

    objective: Objective
    bases: Sequence[Basis]
    mean_weight: float
    solution: Solution
    theta: Array
    unbounded: tuple[int, ...]  # predictors that ran to infinity
    infinite: Array  # the user's coefficients that therefore have no standard error
    n_pinned: int = 0

    @property
    def to_raw(self) -> Array:
        """The map from basis coefficients to the user's."""
        return block_diag(*(basis.to_raw for basis in self.bases))

    @property
    def log_likelihood(self) -> float:
        """The weighted log-likelihood, without the penalty."""
        point = self.solution.point
        penalty = point.theta @ self.objective.penalty @ point.theta / 2
        return float((point.value + penalty) * self.mean_weight)


def _objective(
    family: GB3Family | BoundaryFamily,
    y: Array,
    bases: Sequence[Basis],
    ridges: Sequence[float],
    weights: Array | None,
    offset: Array | None = None,
) -> tuple[Objective, float]:
    """Build the objective on weights of mean 1, so that tolerances do not depend on their scale."""
    mean_weight = 1.0 if weights is None else float(weights.mean())
    blocks = (
        ridge / mean_weight * basis.to_standard.T @ basis.to_standard
        for basis, ridge in zip(bases, ridges, strict=True)
    )
    weights = None if weights is None else weights / mean_weight
    designs = [basis.design for basis in bases]
    return Objective(family, y, designs, block_diag(*blocks), weights, offset), mean_weight


def fit_gb3(
    family: GB3Family,
    log_odds: Array,
    bases: Sequence[Basis],
    *,
    ridges: Sequence[float],
    weights: Array | None,
    offset: Array | None,
    tol: float,
    max_iter: int,
    warm: Sequence[Array] | None,
) -> Fit:
    """Fit mu, alpha and beta. `warm` holds each one's coefficients in the user's units."""
    objective, mean_weight = _objective(family, log_odds, bases, ridges, weights, offset)
    landscape = GB3Landscape(objective, family)
    with np.errstate(all="ignore"):  # trial points may overflow; the search rejects them
        start = None
        if warm is not None:
            start = np.concatenate([b.from_raw(raw) for b, raw in zip(bases, warm, strict=True)])
        solution = search(landscape, tol, max_iter, start)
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
    infinite = np.concatenate(
        [np.full(len(b.aliased), k in unbounded) for k, b in enumerate(bases)]
    )
    n_pinned = count_pinned(landscape, theta) if solution.status == "converged" else 0
    return Fit(objective, bases, mean_weight, solution, theta, unbounded, infinite, n_pinned)


@dataclass(frozen=True)
class _BoundaryLandscape:
    """A concave objective, whose maximum is at infinity under separation."""

    objective: Objective

    def units(self, theta: Array) -> list[Array | float | None]:
        return [1.0] * len(self.objective.designs)

    def can_run_away(self, theta: Array) -> list[bool]:
        return [bool(np.abs(eta).max() > 10) for eta in self.objective.predictors(theta)]

    def is_degenerate(self, theta: Array) -> bool:
        return False

    def shortcut(self, theta: Array, value: float, converged: bool) -> None:
        return None


def fit_boundary(
    outcomes: Array,
    bases: Sequence[Basis],
    *,
    ridge: float,
    weights: Array | None,
    tol: float,
    max_iter: int,
) -> Fit:
    """Fit the multinomial logit of `outcomes`: 0 for the interior, k for the k-th basis."""
    ridges = [ridge] * len(bases)
    objective, mean_weight = _objective(BoundaryFamily(), outcomes, bases, ridges, weights)
    counts = np.bincount(outcomes, objective.weights)
    start = np.zeros(len(objective.penalty))
    start[[part.start for part in objective.parts]] = np.log(counts[1:] / counts[0])
    with np.errstate(all="ignore"):
        solution = climb(_BoundaryLandscape(objective), start, tol, max_iter)
    assert solution is not None  # the start is the finite intercept-only maximum
    point = solution.point
    # Separation by one level of a factor leaves the other coefficients sound. A coefficient is
    # infinite when flat directions make up a real share of the directions that move it.
    to_raw = block_diag(*(basis.to_raw for basis in bases))
    moves = np.square(to_raw @ (point.directions / np.linalg.norm(point.directions, axis=0)))
    infinite = moves[:, point.flat].sum(axis=1) > 1e-6 * moves.sum(axis=1)
    return Fit(objective, bases, mean_weight, solution, point.theta, point.unbounded, infinite)
