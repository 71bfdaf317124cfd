"""The coefficients that a sandwich covariance cannot measure.

A sandwich measures how the scores differ between clusters, or between rows. Along a direction
that only one cluster informs, the fit makes that cluster's score 0, so the variance comes out
as 0 whatever the truth. `Support` records those directions.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._records import record
from .._typing import Array
from .basis import r_factor
from .maximum import Fit

# One cluster informs a direction alone when it holds all but this share of its sum of squares.
_LEFT_TO_OTHERS = 0.01


@record("Support", "blind uninformed model_root", blind="directions")
@dataclass(frozen=True)
class Support:
    """How well the clusters support each coefficient's standard error."""

    directions: Array  # (coefficient, m); each moves one cluster's predictor by 1 or more, alone
    uninformed: Array  # the coefficients that those directions move
    model_root: Array | None = None  # of the model-based covariance, after maximum likelihood


def _single_cluster_directions(rooted: Array, clusters: Array) -> Iterator[tuple[Array, float]]:
    """Yield each direction with a cluster leverage near 1, and 1 less that leverage."""
    leverage = np.bincount(clusters, np.einsum("kn,kn->n", rooted, rooted))
    for cluster in np.flatnonzero(leverage > 1 - _LEFT_TO_OTHERS):
        columns = rooted[:, clusters == cluster]
        if columns.shape[1] > len(columns):
            columns = r_factor(columns.T).T
        directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        for k in np.flatnonzero(lengths**2 > 1 - _LEFT_TO_OTHERS):
            yield directions[:, k], max(1 - lengths[k] ** 2, 0.0)


def support(fit: Fit, clusters: Array | None) -> Support:
    """Examine the intercepts and slopes of one fit. Without `clusters`, each row is one."""
    design, objective, n = fit.design, fit.objective, fit.objective.n_rows
    codes = np.arange(n) if clusters is None else clusters[design.submodel.rows]
    uninformed = np.zeros(len(design.to_raw), dtype=bool)
    directions = [np.empty((len(uninformed), 0))]
    for k, (block, *_) in enumerate(design.parts):
        columns, to_raw, places = block.dense, block.basis.to_raw, design.places[k]
        if k >= objective.n_predictors:  # a shared part borrows an intercept
            columns, to_raw = np.vstack([np.ones(n), columns]), np.pad(to_raw, ((0, 0), (1, 0)))
        rooted = columns * np.sqrt(objective.row_weights / n)  # orthonormal rows
        lengths = np.hypot.reduce(to_raw, axis=1)
        unit = to_raw / np.where(lengths > 0, lengths, 1.0)[:, None]
        for direction, left in _single_cluster_directions(rooted, codes):
            # Short of exact, every coefficient is moved a little, in proportion to what is left.
            uninformed[places] |= np.square(unit @ direction) > left / _LEFT_TO_OTHERS + 1e-10
            directions.append(np.zeros((len(uninformed), 1)))
            directions[-1][places, 0] = to_raw @ direction
    return Support(np.hstack(directions), uninformed)
