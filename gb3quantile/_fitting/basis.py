"""Reparameterising a block before it is fitted, which makes the fit blind to the columns' units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from .._spans import block_diagonal, chunks
from .._typing import Array
from .block import Basis, Block

# A column is aliased when earlier ones explain all but this share of its standard deviation.
# It sits above the rounding of a column that was derived from others in float32.
_ALIASED = 3e-7
_EPS = np.finfo(float).eps


def _shares(weights: Array | None, n_rows: int) -> Array:
    return np.full(n_rows, 1 / n_rows) if weights is None else weights / weights.sum()


def _root_mean_squares(columns: Array, shares: Array) -> Array:
    return np.sqrt(np.einsum("kn,kn,n->k", columns, columns, shares))


def r_factor(matrix: Array) -> Array:
    """Return the R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _weighted_r_factor(columns: Array, shares: Array) -> Array:
    """Return R with ``R' R = X' W X``, updated chunk by chunk as mgcv's `bam` does."""
    triangle = np.empty((0, len(columns)))
    for rows in chunks(len(shares)):
        triangle = r_factor(np.vstack([triangle, (columns[:, rows] * np.sqrt(shares[rows])).T]))
    return triangle


def gram_schmidt(vectors: Array, noise: Array) -> tuple[Array, Array]:
    """Orthonormalise the rows of `vectors` in order. Return the result, and which rows were kept.

    A row is dropped if what is left of it is shorter than its `noise`, or than the rounding that
    earlier rows have brought in. Pivoted QR would choose by size, but the promise to users is that
    the later column gives way.
    """
    kept, span = np.zeros(len(vectors), dtype=bool), np.empty(vectors.shape)
    rank, floor = 0, _ALIASED
    for k, vector in enumerate(vectors):
        for _ in range(2):  # the second pass removes the rounding of the first
            vector = vector - (span[:rank] @ vector) @ span[:rank]
        length = np.linalg.norm(vector)
        if length > max(floor, noise[k]):
            span[rank], kept[k] = vector / length, True
            rank, floor = rank + 1, max(floor, min(noise[k], 1e-4))
    return span[:rank], kept


def _standardise(columns: Array, shares: Array) -> tuple[Array, Array]:
    """Centre and scale columns in place. Return each one's mean over its deviation, and the latter.

    A constant column becomes 0.
    """
    # A power of two rescales exactly, and keeps the squares below from overflowing.
    size = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    size = np.ldexp(1.0, np.clip(np.frexp(size)[1], -1000, 1000))
    columns /= size[:, None]
    means = np.zeros(len(columns))
    for _ in range(2):  # the second pass removes the rounding of the first
        shift = columns @ shares
        columns -= shift[:, None]
        means += shift
    deviations = _root_mean_squares(columns, shares)
    constant = deviations <= 4 * _EPS * np.abs(means)
    columns[constant], deviations[constant] = 0.0, 1.0
    columns /= deviations[:, None]
    return means / deviations, deviations * size


def _orthonormalise(
    columns: Array, shares: Array, beside: Sequence[Block]
) -> tuple[Array, Array, Array, Array]:
    """Return orthonormal columns, the maps to raw and to standardised slopes, and the aliased.

    With Z the standardised columns that are not aliased and ``Z' W Z = R' R``, the new columns are
    ``[1, Z inv(R)]``. Each result but the standardised slopes has a first row for the intercept.
    """
    centres, deviations = _standardise(columns, shares)
    to_standard, kept = np.zeros((len(columns), 1)), np.zeros(len(columns), dtype=bool)
    if len(columns):
        triangle = unexplained = _weighted_r_factor(columns, shares)
        if beside and all(len(other) > 1 for other in beside):
            rests = (columns - (columns * shares) @ x.columns.T @ x.columns for x in beside)
            unexplained = np.vstack([_weighted_r_factor(rest, shares) for rest in rests])
        # A column far from 0 for its spread carries rounding noise, which is not a direction.
        kept = gram_schmidt(unexplained.T, 2 * _EPS * np.abs(centres))[1]
    if kept.any():
        triangle = r_factor(triangle[:, kept])
        triangle *= np.sign(np.diag(triangle))[:, None]
        to_standard = np.zeros((len(columns), 1 + len(triangle)))
        to_standard[kept, 1:] = solve_triangular(triangle, np.eye(len(triangle)))
    design = np.empty((to_standard.shape[1], len(shares)))
    design[0] = 1.0
    np.matmul(to_standard[:, 1:].T, columns, out=design[1:])
    intercept = np.eye(1, len(design))[0] - centres @ to_standard
    to_raw = np.vstack([intercept, to_standard / deviations[:, None]])
    return design, to_raw, to_standard, np.append(False, ~kept)


def slopes_block(
    part: int, columns: Array, weights: Array | None, ridge: float | str, beside: Sequence[Block]
) -> Block:
    """Return the orthonormal block of a part's intercept and slopes.

    Parameters
    ----------
    part : int
        The place of the part.
    columns : ndarray of shape (n_slopes, n_rows)
        In the user's units. They are overwritten, to save a copy of the largest array of a fit.
    weights : ndarray of shape (n_rows,) or None
        The rows' weights.
    ridge : float or str
        The penalty on the slopes of the standardised columns, or the key of one to be estimated.
        The basis is then rotated so that this penalty is diagonal.
    beside : sequence of Block
        For a shared part, the blocks of the predictors that it adds to. It then has no intercept,
        and a column is aliased if each of those blocks could do its work.
    """
    shares = _shares(weights, columns.shape[1])
    design, to_raw, to_standard, aliased = _orthonormalise(columns, shares, beside)
    first, key = 1 if beside else 0, None
    if isinstance(ridge, str) and len(design) > 1:
        turn = block_diagonal(np.eye(1), np.linalg.svd(to_standard[:, 1:], full_matrices=False)[2])
        design, to_raw, to_standard = turn @ design, to_raw @ turn.T, to_standard @ turn.T
        key, strength = ridge, 1.0
        penalty = np.diag(np.square(to_standard[:, first:]).sum(axis=0))
    else:
        strength = 0.0 if isinstance(ridge, str) else ridge
        penalty = strength * to_standard[:, first:].T @ to_standard[:, first:]
    root = np.sqrt(strength) * np.vstack([np.zeros(len(design)), to_standard])
    basis = Basis(to_raw[first:, first:], aliased[first:], root[first:, first:], to_raw[0, 1:])
    return Block(design[first:], penalty, part, key, basis=basis)


def orthonormal_effects(
    columns: Array, weights: Array | None, has_intercept: bool
) -> tuple[Array, Array, Array]:
    """Return orthonormal columns for random effects, the map to raw effects, and the aliased.

    Any intercept is the first of the `columns`. Without one they are not centred, since that would
    change the model.
    """
    shares = _shares(weights, columns.shape[1])
    if has_intercept:
        design, to_raw, _, aliased = _orthonormalise(columns[1:].copy(), shares, ())
        return design, to_raw, aliased
    sizes = np.maximum(np.abs(columns).max(axis=1), 1e-300)
    sizes *= np.maximum(_root_mean_squares(columns / sizes[:, None], shares), 1e-8)
    triangle = _weighted_r_factor(columns / sizes[:, None], shares)
    kept = gram_schmidt(triangle.T, np.zeros(len(columns)))[1]
    to_standard = np.linalg.pinv(triangle * np.sign(np.diag(triangle))[:, None])
    return to_standard.T @ (columns / sizes[:, None]), to_standard / sizes[:, None], ~kept


def rescaled(block: Block, weights: Array | None) -> Block:
    """Give a block's columns a root mean square of 1, in place. S must be diagonal."""
    columns = block.columns
    sizes = _root_mean_squares(columns, _shares(weights, columns.shape[1]))
    sizes[sizes == 0] = 1.0
    columns /= sizes[:, None]
    basis = Basis(np.diag(1 / sizes), np.zeros(len(sizes), bool), np.sqrt(block.penalty) / sizes)
    return replace(block, penalty=block.penalty * sizes**-2.0, basis=basis)
