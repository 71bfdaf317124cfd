"""The quadratic model of the objective about a point, and the test of whether that is a maximum.

A small score proves nothing where a predictor runs to infinity, because the surface flattens on
the way. What tells the cases apart is the curvature: at a finite maximum the Newton step
vanishes with the score, while on the way to infinity it stays of order one and the curvature
vanishes instead.

Curvatures come from the generalised eigenproblem ``H v = curvature M v``. H is the information,
and the metric M gives the mean squared change that a step makes to the rows' log shapes or
log-odds. So no threshold here depends on the units of a column.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf, dormqr

from ..._spans import block_diagonal
from ..._typing import Array
from ..block import weighted_product
from ..matrix_roots import MANY_COEFFICIENTS, inverse_root
from ..objective import Evaluation, Objective
from .maximand import LinkSlopes, Maximand

_ROUNDING = 1e-11  # curvature below this, per row, is rounding
_LEAST_METRIC = 1e-14  # of its eigenvalues, once its diagonal is 1
# A direction is flat when it gives some row's log shape or log-odds a standard error above this.
_FLAT_ERROR = 500.0
# At a finite maximum the Newton step moves no row's log shape or log-odds by more than this.
_SETTLED = 1e-2
# No second maximum lies within one standard error and this change in the predictors.
_BASIN = 0.5


@dataclass(frozen=True)
class Quadratic:
    """The score and information at `theta`, along the p eigenvectors of the information."""

    theta: Array
    value: float
    directions: Array  # (p, p); each column changes the predictors by 1 in root mean square
    curvatures: Array  # (p,)
    slopes: Array  # (p,): the score along each
    floor: float  # the least curvature that is not rounding
    flat: Array  # (p,): the directions that lead to infinity
    unbounded: tuple[int, ...]  # the predictors that those move
    link_slopes: LinkSlopes

    @cached_property
    def damped(self) -> Array:
        """Positive curvatures, raised so that no step along a direction is longer than 1.

        This is Levenberg-Marquardt damping, by the size of the slope. Directions of like curvature
        pool their slopes, since rounding alone tells them apart, and must not steer the search.
        """
        sizes, squares = np.abs(self.curvatures) + self.floor, self.slopes**2
        distinct, places = sizes, np.arange(len(sizes))
        if len(sizes) >= MANY_COEFFICIENTS:  # most are then the same
            distinct, places = np.unique(sizes, return_inverse=True)
        likeness = np.exp(-np.square(4 * np.log(distinct / distinct[:, None])))
        return sizes + np.sqrt(likeness @ np.bincount(places, squares))[places]

    @property
    def gain(self) -> float:
        """The rise that the model still expects: half the square of the Newton decrement."""
        return float(np.sum(self.slopes**2 / self.damped) / 2)

    @property
    def step(self) -> Array:
        """The Newton step, leaving out flat directions."""
        lengths = np.where(self.flat, 0.0, self.slopes / self.damped)
        return self.directions @ lengths

    @property
    def concave(self) -> bool:
        """Whether the curvature is positive in every direction that is not flat."""
        return bool(np.all(self.flat | (self.curvatures > self.floor)))

    def is_maximum(self, objective: Objective, tol: float) -> bool:
        """Tell whether this is a finite maximum, or the limit along the flat directions."""
        if not (self.gain <= tol and self.concave):
            return False
        return bool(self.are_settled(objective).all())

    def are_settled(self, objective: Objective) -> Array:
        """Tell which predictors the Newton step hardly moves."""
        return _largest_changes(objective, self.link_slopes, self.step) < _SETTLED

    @cached_property
    def _to_directions(self) -> Array:
        return np.linalg.inv(self.directions)

    @property
    def information(self) -> Array:
        """The matrix whose eigenvectors these are."""
        return self._to_directions.T * self.curvatures @ self._to_directions

    def attracts(self, theta: Array) -> bool:
        """Tell whether `theta` is so near this finite maximum that BFGS can only end here."""
        if self.unbounded:
            return False
        away = np.square(self._to_directions @ (theta - self.theta))
        return bool(away.sum() < _BASIN**2 and away @ self.curvatures < 1.0)

    def inverse_root(self) -> Array:
        """Return L with ``L L'`` the inverse information, where the information is not rounding."""
        kept = self.curvatures > self.floor
        return self.directions[:, kept] / np.sqrt(self.curvatures[kept])


def _largest_changes(objective: Objective, link_slopes: LinkSlopes, direction: Array) -> Array:
    """Return the largest change that a direction makes to any row, for each predictor."""
    changes = zip(link_slopes, objective.changes(direction), strict=True)
    return np.array([0.0 if slope is None else np.abs(slope * x).max() for slope, x in changes])


def _inverse_metric_root(
    objective: Objective, link_slopes: LinkSlopes, information: Array
) -> Array:
    """Return R with ``R' M R = I``. M is block diagonal, and a part's is ``(X' G**2 X + S) / n``.

    G holds the link's slopes. For a predictor that has none, and for the covariances of random
    effects, M is the information over n.
    """
    n, root = objective.n_rows, np.zeros_like(information)
    if (rest := slice(objective.n_coefficients, objective.size)).start < rest.stop:
        root[rest, rest] = inverse_root(information[rest, rest] / n, _LEAST_METRIC)
    for fed, span, block in zip(objective.feeds, objective.spans, objective.blocks, strict=True):
        slope = link_slopes[fed[0]]
        if slope is None:
            metric = information[span, span] / n
        elif np.size(slope) == 1 and not block.penalty.any():  # the columns are orthonormal
            np.fill_diagonal(root[span, span], 1 / np.maximum(np.abs(slope), 1e-100))
            continue
        elif np.size(slope) == 1:
            metric = np.eye(len(block)) * np.square(slope) + block.penalty / n
        else:
            weights = np.square(slope) * objective.row_weights
            metric = (weighted_product(block.columns, weights, block.columns) + block.penalty) / n
        root[span, span] = inverse_root(metric, _LEAST_METRIC)
    return root


def _eigen(information: Array, root: Array, first: int, n: int) -> tuple[Array, Array]:
    """Return the curvatures and their directions.

    The `first` coefficients of a concave mu all have the curvature n, since their metric is their
    information. They meet the q others only in a space of q dimensions, so only that is decomposed.
    That needs their `root` to be triangular, as it is unless Cholesky failed.
    """
    q = len(root) - first
    if first < max(MANY_COEFFICIENTS, 2 * q) or np.tril(root[:first, :first], -1).any():
        curvatures, vectors = np.linalg.eigh(root.T @ information @ root)
        return curvatures, root @ vectors
    own, rest = root[:first, :first], root[first:, first:]
    reflectors, scales = dgeqrf(own.T @ (information[:first, first:] @ rest))[:2]
    turned = dormqr("R", "N", reflectors, scales, own, 64 * first)[0]
    met = block_diagonal(turned[:, :q], rest)
    curvatures, vectors = np.linalg.eigh(met.T @ information @ met)
    others = np.vstack([turned[:, q:], np.zeros((q, first - q))])
    return np.r_[curvatures, np.full(first - q, float(n))], np.hstack([met @ vectors, others])


def quadratic_at(problem: Maximand, theta: Array, expected: bool = False) -> Quadratic | None:
    """Return the quadratic model at `theta`, or None if the objective is not finite there."""
    return quadratic_from(problem, theta, problem.objective.evaluate(theta, 2, expected))


def quadratic_from(problem: Maximand, theta: Array, evaluation: Evaluation) -> Quadratic | None:
    """Do what `quadratic_at` does, from an evaluation that is at hand."""
    objective, (value, score, information) = problem.objective, evaluation
    if not (np.isfinite(value) and np.isfinite(score).all() and np.isfinite(information).all()):
        return None
    link_slopes = problem.link_slopes(theta)
    root = _inverse_metric_root(objective, link_slopes, information)
    first = objective.spans[0].stop if link_slopes[0] is None else 0
    curvatures, directions = _eigen(information, root, first, objective.n_rows)
    floor = _ROUNDING * objective.n_rows

    flat, unbounded = np.zeros(len(curvatures), dtype=bool), np.zeros(len(link_slopes), dtype=bool)
    # A direction changes a row by about sqrt(n) at most, which spares most of them a pass.
    suspects = np.flatnonzero(np.abs(curvatures) * _FLAT_ERROR**2 < 10 * objective.n_rows)
    near_limit = np.array(problem.near_limit(theta)) if suspects.size else unbounded
    for k in suspects if near_limit.any() else ():
        changes = _largest_changes(objective, link_slopes, directions[:, k])
        moved = near_limit & (changes > 0.05 * changes.max())
        if moved.any() and abs(curvatures[k]) < max(floor, (changes.max() / _FLAT_ERROR) ** 2):
            flat[k] = True
            unbounded |= moved
    slopes, parts = score @ directions, tuple(np.flatnonzero(unbounded).tolist())
    return Quadratic(theta, value, directions, curvatures, slopes, floor, flat, parts, link_slopes)
