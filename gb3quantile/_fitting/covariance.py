"""Covariance of the estimates, kept as a root L with covariance ``L L'``.

Variances of predictions and contrasts are then sums of squares. They stay accurate when a column
is far from 0, where the quadratic form in the covariance itself would cancel.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from .._typing import Array
from .fit import Fit

SANDWICHES = ("robust", "cluster")


def _inverse_information_root(fit: Fit, expected: bool) -> Array:
    """Return the root for weights of mean 1, in basis coefficients."""
    point = fit.solution.point
    if not expected and point.concave:
        return point.inverse_root()
    # Away from a maximum the observed information has no inverse worth reporting either.
    directions = point.directions[:, ~point.flat]
    with np.errstate(all="ignore"):
        information = fit.objective.evaluate(point.theta, 2, expected=True).information
    sizes, axes = np.linalg.eigh(directions.T @ information @ directions)
    return directions @ axes / np.sqrt(np.maximum(sizes, point.floor))


def covariance_root(fits: Sequence[Fit], kind: str, clusters: Array | None) -> Array:
    """Return the joint root for independent parts of one likelihood, in the user's units.

    `clusters` holds codes from 0 with no gaps.
    """
    to_raw = block_diag(*(fit.to_raw for fit in fits))
    roots = [_inverse_information_root(fit, kind == "expected") for fit in fits]
    if kind not in SANDWICHES:
        scales = [np.sqrt(fit.mean_weight) for fit in fits]
        return to_raw @ block_diag(*(r / s for r, s in zip(roots, scales, strict=True)))

    bread = block_diag(*roots)
    scores = np.zeros((bread.shape[1], len(fits[0].piece.rows)))
    start = 0
    for fit, root in zip(fits, roots, strict=True):
        with np.errstate(all="ignore"):
            whitened = root.T @ fit.objective.row_scores(fit.solution.point.theta)
        scores[start : start + len(whitened), fit.piece.rows] = whitened
        start += len(whitened)
    if clusters is not None:
        scores = np.array([np.bincount(clusters, score) for score in scores])
        n_clusters = scores.shape[1]
        scores *= np.sqrt(n_clusters / (n_clusters - 1))
    sizes, axes = np.linalg.eigh(scores @ scores.T)
    return to_raw @ bread @ (axes * np.sqrt(np.maximum(sizes, 0.0)))
