"""Finding the coefficients that a sandwich covariance cannot measure.

A sandwich measures how the scores differ between clusters, or between rows. Along a direction
that only one cluster informs, the fit makes that cluster's score 0, so the variance comes out
as 0 whatever the truth.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .basis import Basis
from .fit import Fit

# A direction is blind when one cluster holds all but this share of its sum of squares.
_LEFT_TO_OTHERS = 0.01
# With fewer effective clusters than this, even a t reference leaves intervals too narrow.
_FEWEST_CLUSTERS = 5


@dataclass(frozen=True)
class Support:
    """How well the clusters support each coefficient's standard error."""

    blind: Array  # columns; each moves its cluster's predictor by 1 or more, and no other row's
    uninformed: Array  # the coefficients that those directions move
    thin: Array  # those that rest on very few clusters


def _blind_directions(rooted: Array, clusters: Array) -> Iterator[tuple[Array, float]]:
    """Yield each direction, and the share of its sum of squares that other clusters hold."""
    leverage = np.bincount(clusters, np.einsum("kn,kn->n", rooted, rooted))
    for cluster in np.flatnonzero(leverage > 1 - _LEFT_TO_OTHERS):
        own = rooted[:, clusters == cluster]
        if own.shape[1] > len(own):
            own = np.asarray(np.linalg.qr(own.T, mode="r")).T
        axes, sizes, _ = np.linalg.svd(own, full_matrices=False)
        for k in np.flatnonzero(sizes**2 > 1 - _LEFT_TO_OTHERS):
            yield axes[:, k], max(1 - sizes[k] ** 2, 0.0)


def _of_part(basis: Basis, weights: Array | float, clusters: Array, by_row: bool) -> Support:
    rooted = basis.design * np.sqrt(weights / len(clusters))  # orthonormal rows
    length = np.hypot.reduce(basis.to_raw, axis=1)
    unit = basis.to_raw / np.where(length > 0, length, 1.0)[:, None]
    uninformed, thin = np.zeros((2, len(unit)), dtype=bool)
    directions = [np.empty((len(rooted), 0))]
    for direction, left in _blind_directions(rooted, clusters):
        # Short of exact, every coefficient is moved a little, in proportion to what is left.
        uninformed |= np.square(unit @ direction) > left / _LEFT_TO_OTHERS + 1e-10
        directions.append(direction[:, None])
    if not by_row:
        limit = min(_FEWEST_CLUSTERS, len(np.unique(clusters)) / 2)
        for k in np.flatnonzero((length > 0) & ~uninformed):
            shares = np.bincount(clusters, np.square(unit[k] @ rooted))
            thin[k] = 1 / np.sum(shares**2) < limit
    return Support(basis.to_raw @ np.hstack(directions), uninformed, thin)


def support(fit: Fit, clusters: Array | None) -> Support:
    """Examine the intercepts and slopes of one fit. Without `clusters`, each row is one."""
    layout, weights = fit.layout, 1.0 if fit.objective.weights is None else fit.objective.weights
    codes = np.arange(fit.objective.n_rows) if clusters is None else clusters[fit.piece.rows]
    uninformed, thin = np.zeros((2, len(layout.to_raw)), dtype=bool)
    blind = []
    for basis, places in zip(layout.bases, layout.free, strict=True):
        found = _of_part(basis, weights, codes, clusters is None)
        own = slice(len(basis.aliased) - len(places), None)  # a shared part has no intercept
        uninformed[places], thin[places] = found.uninformed[own], found.thin[own]
        blind.append(np.zeros((len(thin), found.blind.shape[1])))
        blind[-1][places] = found.blind[own]
    return Support(np.hstack(blind), uninformed, thin)
