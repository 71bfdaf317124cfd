"""The leverage of each row on mu: for REML, for influence, and to find overfitted shapes."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from .._spans import chunks
from .._typing import Array
from .block import weighted_product
from .objective import Objective
from .sparse import SparseColumns

# mu is taken to interpolate a row that has this many times the median row's information, if that
# takes away all but this share of the 1 - leverage that it would have under constant shapes.
_INFORMATION_RATIO, _SHARE_LEFT = 100.0, 0.1


def leverages(
    objective: Objective,
    theta: Array,
    slope: Array | float,
    information: Array,
    variance: Array | float,
    own: bool = True,
) -> Array:
    """Return the diagonal of mu's hat matrix, for rows of weight 1, with shape (n_rows,).

    The next three arguments are those of `GB3Likelihood.location`, and give the working weights W.
    As in a penalised GLM (Wood 2017, section 6.1), ``h_i = W_i x_i' inv(X' W X + S) x_i``.

    With random effects, x_i is what is left of a row's columns once those have followed them. The
    effects' `own` share of the leverage is added if it is asked for.
    """
    n, working = objective.n_rows, np.square(slope) / (1 / information + variance)
    weights = np.broadcast_to(working * objective.row_weights, n)
    columns, penalty, of_effects = objective.absorbed(theta, weights, own)
    normal = penalty + weighted_product(columns, weights, columns)
    normal[np.diag_indices_from(normal)] *= 1 + 1e-13
    inverse = dtrtri(cholesky(normal, lower=True), lower=1)[0]
    if isinstance(columns, SparseColumns):
        return working * columns.quadratic_forms(inverse.T @ inverse)
    products = (
        dtrmm(1.0, inverse, columns[:, rows].T, side=1, lower=1, trans_a=1) for rows in chunks(n)
    )
    distances = [np.einsum("nk,nk->n", product, product) for product in products]
    return working * (np.concatenate(distances) + of_effects)


def count_interpolated(
    objective: Objective, theta: Array, information: Array, location: Callable[[Array], tuple]
) -> int:
    """Count the rows that mu must pass through because the shapes give them so little spread.

    That happens with columns in both shapes and few rows. It can be a true maximum, yet its
    standard errors are far too small. `information` is that of `location`, which can be costly.
    """
    usual = np.median(information)
    if not (precise := information > _INFORMATION_RATIO * usual).any():
        return 0
    slope, _, variance = location(theta)
    before, after = (
        1 - objective.row_weights * leverages(objective, theta, slope, x, variance)
        for x in (usual, information)
    )
    return int(np.sum(precise & (before > 1e-6) & (after < _SHARE_LEFT * before)))
