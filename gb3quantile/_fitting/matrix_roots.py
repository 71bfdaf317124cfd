"""Square roots of symmetric matrices and of their inverses, where those may be nearly singular."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from .._typing import Array

MANY_COEFFICIENTS = 100  # from which a decomposition's time outweighs that of its call
_ROUNDING = 1e-12  # of an eigenvalue, once the diagonal is 1


def inverse_cholesky(matrix: Array) -> Array | None:
    """Return an upper triangular root of the inverse, for a large matrix with a diagonal of ones.

    It is None if the matrix is small or nearly singular.
    """
    if len(matrix) < MANY_COEFFICIENTS:
        return None
    triangle, failed = dpotrf(matrix.T)
    if failed:
        return None
    root = dtrtri(triangle, overwrite_c=True)[0]
    return root if np.abs(root).max() < 1e4 else None


def spectral_inverse_root(scaled: Array, scale: Array, floor: float) -> tuple[Array, float]:
    """Return R with ``R R'`` the inverse of a matrix that Cholesky's method does not serve.

    It is given `scaled`, with its rows and columns multiplied by `scale`, and the second result is
    the log determinant of that. Each eigenvalue counts by its size, and at least as the `floor`.
    With a floor of 0, directions in which the matrix is only rounding are left out.
    """
    sizes, axes = np.linalg.eigh(scaled)
    sizes = np.maximum(np.abs(sizes), floor)
    if floor:
        return scale[:, None] * axes / np.sqrt(sizes), np.log(sizes).sum()
    kept = sizes > _ROUNDING
    return scale[:, None] * (axes[:, kept] / np.sqrt(sizes[kept])), np.log(sizes[kept]).sum()


def inverse_root(matrix: Array, floor: float = 0.0) -> Array:
    """Return R with ``R R'`` the inverse, by whichever of those two ways serves."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-200))
    scaled = matrix * scale * scale[:, None]
    if (root := inverse_cholesky(scaled)) is not None:
        return scale[:, None] * root
    return spectral_inverse_root(scaled, scale, floor)[0]


def matrix_root(variance: Array) -> Array:
    """Return L with ``L L'`` a variance that may be singular."""
    sizes, axes = np.linalg.eigh(variance)
    return axes * np.sqrt(np.maximum(sizes, 0.0))
