"""The leverage of each row on mu: for REML, for influence, and to find overfitted shapes."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from .._spans import chunks
from .._typing import Array
from .objective import Objective

# mu is taken to interpolate a row that has this many times the median row's information, if that
# takes away all but this share of the 1 - leverage that it would have under constant shapes.
_INFORMATION_RATIO, _SHARE_LEFT = 100.0, 0.1


def leverages(
    objective: Objective, slope: Array | float, information: Array, variance: Array | float
) -> Array:
    """Return the diagonal of mu's hat matrix, for rows of weight 1, with shape (n_rows,).

    The other arguments are those of `GB3Likelihood.location`, and give the working weights W. As in
    a penalised GLM (Wood 2017, section 6.1), ``h_i = W_i x_i' inv(X' W X + S) x_i``.

    An eliminated random intercept is absorbed as in `schur`. With D_g the sum of level g's weights
    plus lambda, each x_i is measured from the sum of ``W x / D_g`` over its level, and h_i gains
    ``W_i / D_g``.
    """
    block, n = objective.blocks[0], objective.n_rows
    working = np.square(slope) / (1 / information + variance)
    weights, normal = np.broadcast_to(working * objective.row_weights, n), block.penalty.copy()
    codes, inverse_d, means = np.zeros(n, dtype=int), np.zeros(1), np.zeros((len(block), 1))
    for random in objective.eliminated:
        if random.part == 0 and random.codes is not None:
            codes, smoothing = random.codes, random.penalty.item()
            inverse_d = 1 / (random.cross(random, weights)[:, 0, 0] + smoothing)
            means = inverse_d * np.ascontiguousarray(random.cross(block, weights)[:, 0].T)
            normal += smoothing * means @ means.T

    def centred(rows: slice) -> Array:
        return block.columns[:, rows] - means[:, codes[rows]]

    for rows in chunks(n):
        rooted = centred(rows) * np.sqrt(weights[rows])
        normal += rooted @ rooted.T
    normal[np.diag_indices_from(normal)] *= 1 + 1e-13
    inverse = solve_triangular(cholesky(normal, lower=True), np.eye(len(normal)), lower=True)
    distances = [np.square(inverse @ centred(rows)).sum(axis=0) for rows in chunks(n)]
    return working * (np.concatenate(distances) + inverse_d[codes])


def count_interpolated(
    objective: Objective, slope: Array | float, information: Array, variance: Array | float
) -> int:
    """Count the rows that mu must pass through because the shapes give them so little spread.

    That happens with columns in both shapes and few rows. It can be a true maximum, yet its
    standard errors are far too small.
    """
    usual = np.median(information)
    if not (precise := information > _INFORMATION_RATIO * usual).any():
        return 0
    before, after = (
        1 - objective.row_weights * leverages(objective, slope, x, variance)
        for x in (usual, information)
    )
    return int(np.sum(precise & (before > 1e-6) & (after < _SHARE_LEFT * before)))
