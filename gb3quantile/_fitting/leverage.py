"""The leverage of each row on mu: for REML, and for finding rows that mu is forced through.

With columns in both shapes and few rows, the fit can shrink the spread of some rows until mu is
forced through them. That can be a true maximum, yet its standard errors are far too small.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from .._likelihood.objective import BLOCK, Objective
from .._typing import Array
from .landscape import GB3Landscape

# A row is pinned when it is this many times as precise as the median row, and its precision takes
# away all but this share of the freedom that its residual would have under constant shapes.
_PRECISION_RATIO = 100.0
_FREEDOM_LEFT = 0.1


def leverages(objective: Objective, information: Array) -> Array:
    """Return the leverage of a row of weight 1, given each row's information on mu's predictor."""
    design, part, groups = objective.designs[0], objective.parts[0], objective.groups
    weights = np.broadcast_to(
        information * (1.0 if objective.weights is None else objective.weights), objective.n_rows
    )
    blocks = [slice(start, start + BLOCK) for start in range(0, objective.n_rows, BLOCK)]
    normal = objective.penalty[part, part].copy()
    codes, own, means = (
        np.zeros(objective.n_rows, dtype=int),
        np.zeros(1),
        np.zeros((len(design), 1)),
    )
    if groups is not None and 0 in groups.parts:  # columns are measured from their group's share
        codes, prior = groups.codes, groups.precisions[groups.parts.index(0)]
        own = 1 / (np.bincount(codes, weights, groups.n_levels) + prior)
        means = own * np.array([np.bincount(codes, weights * x, groups.n_levels) for x in design])
        normal += prior * means @ means.T
    for rows in blocks:
        rooted = (design[:, rows] - means[:, codes[rows]]) * np.sqrt(weights[rows])
        normal += rooted @ rooted.T
    normal[np.diag_indices_from(normal)] *= 1 + 1e-13
    inverse = solve_triangular(cholesky(normal, lower=True), np.eye(len(normal)), lower=True)
    spread = [np.square(inverse @ (design[:, r] - means[:, codes[r]])).sum(axis=0) for r in blocks]
    return information * (np.concatenate(spread) + own[codes])


def count_pinned(landscape: GB3Landscape, theta: Array) -> int:
    """Count the rows that mu must pass through because the shapes give them so little spread."""
    objective = landscape.objective
    slope, precision, noise = landscape.likelihood.precision(
        objective.y, objective.predictors(theta)
    )
    usual = np.median(precision)
    precise = precision > _PRECISION_RATIO * usual
    if not precise.any():
        return 0
    weights = 1.0 if objective.weights is None else objective.weights
    before, after = (
        1 - weights * leverages(objective, np.square(slope) / (1 / x + noise))
        for x in (usual, precision)
    )
    return int(np.sum(precise & (before > 1e-6) & (after < _FREEDOM_LEFT * before)))
