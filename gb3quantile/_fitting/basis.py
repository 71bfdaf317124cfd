"""Reparameterising a block before it is fitted, which makes the fit blind to the columns' units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtri

from .._spans import block_diagonal, chunks
from .._typing import Array
from .block import Basis, Block, DesignColumns
from .ridge import ColumnSet, ridge_root
from .sparse import SparseColumns

# A column is aliased when earlier ones explain all but this share of its standard deviation.
# It sits above the rounding of a column that was derived from others in float32.
_ALIASED = 3e-7
_EPS = np.finfo(float).eps
_ROWS_IN_A_RUN = 2048

Order = Array | slice  # of some columns, in which the later gives way if it is aliased
_AS_GIVEN = slice(None)


def _shares(weights: Array | None, n_rows: int) -> Array:
    return np.full(n_rows, 1 / n_rows) if weights is None else weights / weights.sum()


def _root_mean_squares(columns: Array, shares: Array) -> Array:
    return np.sqrt(np.einsum("kn,kn,n->k", columns, columns, shares))


def r_factor(matrix: Array) -> Array:
    """Return the R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def weighted_r_factor(columns: Array, shares: Array) -> Array:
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


def _powers_of_two(sizes: Array) -> Array:
    """Return divisors that rescale exactly, and keep squares from overflowing."""
    return np.ldexp(1.0, np.clip(np.frexp(sizes)[1], -1000, 1000))


def _standardise(columns: Array, shares: Array) -> tuple[Array, Array]:
    """Centre and scale columns in place. Return each one's mean over its deviation, and the latter.

    A constant column becomes 0.
    """
    size = _powers_of_two(np.maximum(columns.max(axis=1), -columns.min(axis=1)))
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


class _Maps(NamedTuple):
    """From the coefficients of ``[1, Z inv(R)]``, where Z is standardised and ``Z' W Z = R' R``."""

    to_standard: Array  # the slopes of Z
    triangle: Array  # R for all of the columns, with any that are aliased
    centres: Array
    deviations: Array

    @classmethod
    def of(
        cls, triangle: Array, unexplained: Array, centres: Array, deviations: Array, order: Order
    ) -> Self:
        """Leave out of Z the columns that are aliased, as judged on `unexplained` in some order."""
        kept = np.empty(len(centres), dtype=bool)
        # A column far from 0 for its spread carries rounding noise, which is not a direction.
        kept[order] = gram_schmidt(unexplained.T[order], 2 * _EPS * np.abs(centres[order]))[1]
        to_standard = np.zeros((len(kept), 1 + kept.sum()))
        if kept.any():
            own = triangle if kept.all() else r_factor(triangle[:, kept])
            to_standard[kept, 1:] = dtrtri(own * np.sign(np.diag(own))[:, None])[0]
        return cls(to_standard, triangle, centres, deviations)

    def raw(self, to_standard: Array) -> tuple[Array, Array]:
        """Return a map to the raw coefficients, intercept first, and which of those are aliased."""
        intercept = np.eye(1, to_standard.shape[1])[0] - self.centres @ to_standard
        to_raw = np.vstack([intercept, to_standard / self.deviations[:, None]])
        return to_raw, np.append(False, ~to_standard.any(axis=1))


def _dense_maps(
    columns: Array, shares: Array, beside: Sequence[Block], order: Order = _AS_GIVEN
) -> _Maps:
    """Standardise the columns in place, and return the maps that orthonormalise them."""
    if not len(columns):
        return _Maps(np.zeros((0, 1)), np.zeros((0, 0)), np.zeros(0), np.zeros(0))
    centres, deviations = _standardise(columns, shares)
    triangle = unexplained = weighted_r_factor(columns, shares)
    if can_stand_in(beside):
        rests = (columns - (columns * shares) @ x.T @ x for x in (b.dense for b in beside))
        unexplained = np.vstack([weighted_r_factor(rest, shares) for rest in rests])
    return _Maps.of(triangle, unexplained, centres, deviations, order)


def _mix_in_place(columns: Array, to_standard: Array) -> Array:
    """Overwrite the last of ``[1, Z]`` with the new columns, and return a view of those."""
    mixed = columns[len(columns) - to_standard.shape[1] :]
    for rows in chunks(columns.shape[1]):
        mixed[1:, rows] = to_standard[:, 1:].T @ columns[1:, rows]
    mixed[0] = 1.0
    return mixed


def _sparse_r_factor(raw: sparse.csc_array, shares: Array, is_full: Array) -> Array:
    """Return `weighted_r_factor`, from runs of like rows, each of which meets few columns."""
    lasts = raw.copy()
    lasts.data = (raw.indices + 1.0) * ~is_full[raw.indices]
    order, pending = np.argsort(lasts.max(axis=0).toarray().ravel(), kind="stable"), []
    for rows in (order[run] for run in chunks(len(order), _ROWS_IN_A_RUN)):
        met = np.unique((some := raw[:, rows]).indices)
        triangle = r_factor((some.tocsr()[met].toarray() * np.sqrt(shares[rows])).T)
        pending.append(np.zeros((len(triangle), raw.shape[0])))
        pending[-1][:, met] = triangle
        if sum(map(len, pending)) > 3 * raw.shape[0]:
            pending = [r_factor(np.vstack(pending))]
    return r_factor(np.vstack(pending))


def _sparse_maps(
    raw: sparse.csc_array, shares: Array, order: Order
) -> tuple[_Maps, sparse.csc_array, Array]:
    """Return the maps for ``[1, X]``, its columns rescaled, and a matrix that standardises those.

    Only a column that is seldom 0 can be far from 0 for its spread, so only it is centred at once.
    """
    by_column = raw.tocsr()
    is_full = (by_column != 0) @ shares > 0.5
    sizes = _powers_of_two(abs(by_column).max(axis=1).toarray().ravel())
    full, centres = by_column[np.flatnonzero(is_full)].toarray(), np.zeros(len(sizes))
    centres[is_full], sizes[is_full] = _standardise(full, shares)
    full[0] = 1.0
    rest = by_column[np.flatnonzero(~is_full)].multiply(1 / sizes[~is_full, None])
    places = np.argsort(np.argsort(~is_full, kind="stable"))
    raw = sparse.csc_array(sparse.vstack([sparse.csr_array(full), rest], "csr")[places])
    triangle = _sparse_r_factor(raw, shares, is_full)
    means, triangle = triangle[0, 1:] / triangle[0, 0], triangle[1:, 1:]
    deviations = np.linalg.norm(triangle, axis=0)
    deviations[deviations == 0] = 1.0
    triangle, centres = triangle / deviations, (centres[1:] + means) / deviations
    maps = _Maps.of(triangle, triangle, centres, deviations * sizes[1:], order)
    return maps, raw, np.column_stack([-means, np.eye(len(means))]) / deviations[:, None]


def can_stand_in(beside: Sequence[Block]) -> bool:
    """Tell whether the parts that a shared one adds to all have slopes."""
    return bool(beside) and all(len(other) > 1 for other in beside)


def slopes_block(
    part: int,
    columns: Any,
    weights: Array | None,
    ridge: float | str,
    beside: Sequence[Block],
    sets: Sequence[ColumnSet] = (),
    order: Order = _AS_GIVEN,
) -> Block:
    """Return the orthonormal block of a part's intercept and slopes.

    Parameters
    ----------
    part : int
        The place of the part.
    columns : ndarray or sparse array, of shape (1 + n_slopes, n_rows)
        Ones, and then the columns in the user's units. To save a copy of the largest array of a
        fit, the block of an ndarray is written over its last columns.
    weights : ndarray of shape (n_rows,) or None
        The rows' weights.
    ridge : float or str
        The penalty on the slopes of the standardised columns, or the key of one to be estimated.
        The basis is then rotated so that this penalty is diagonal.
    beside : sequence of Block
        For a shared part, the blocks of the predictors that it adds to. It then has no intercept,
        and a column is aliased if each of those blocks could do its work.
    sets : sequence of ColumnSet
        The columns that the ridge takes together, such as a factor's.
    order : ndarray of shape (n_slopes,) or slice
        Of columns that are aliased, the one that is later in this order gives way.
    """
    shares, first, key = _shares(weights, columns.shape[1]), 1 if beside else 0, None
    if sparse.issparse(columns):
        maps, raw, standardiser = _sparse_maps(columns, shares, order)
    else:
        maps = _dense_maps(columns[1:], shares, beside, order)
    to_standard = spread = ridged = maps.to_standard
    ranks = 1.0 * to_standard.any(axis=1)
    if ridge and ranks.any():
        coordinates = (maps.triangle @ to_standard[:, 1:]).T @ maps.triangle
        *both, ranks = ridge_root(to_standard[:, 1:], coordinates, sets)
        spread, ridged = (np.pad(x, ((0, 0), (1, 0))) for x in both)
    to_raw, aliased = maps.raw(spread)
    if isinstance(ridge, str) and to_raw.shape[1] > 1:
        turn = block_diagonal(np.eye(1), np.linalg.svd(ridged[:, 1:], full_matrices=False)[2])
        to_raw, to_standard, ridged = (x @ turn.T for x in (to_raw, to_standard, ridged))
        key, strength, penalty = ridge, 1.0, np.diag(np.square(ridged[:, first:]).sum(axis=0))
    else:
        strength = 0.0 if isinstance(ridge, str) else ridge
        penalty = strength * ridged[:, first:].T @ ridged[:, first:]
    design: DesignColumns
    if sparse.issparse(columns):
        mixing = to_standard.T @ standardiser
        mixing[0, 0] = 1.0
        design = SparseColumns(raw, mixing[first:])
    else:
        design = _mix_in_place(columns, to_standard)[first:]
    root = np.sqrt(strength) * np.vstack([np.zeros(to_raw.shape[1]), ridged])
    own = to_raw[first:, first:], aliased[first:], root[first:, first:], np.r_[1.0, ranks][first:]
    return Block(design, penalty, part, key, basis=Basis(*own, to_raw[0, 1:]))


def orthonormal_effects(
    columns: Array, weights: Array | None, has_intercept: bool
) -> tuple[Array, Array, Array]:
    """Return orthonormal columns for random effects, the map to raw effects, and the aliased.

    Any intercept is the first of the `columns`. Without one they are not centred, since that would
    change the model.
    """
    shares = _shares(weights, columns.shape[1])
    if has_intercept:
        maps = _dense_maps((columns := columns.copy())[1:], shares, ())
        return _mix_in_place(columns, maps.to_standard), *maps.raw(maps.to_standard)
    sizes = np.maximum(np.abs(columns).max(axis=1), 1e-300)
    sizes *= np.maximum(_root_mean_squares(columns / sizes[:, None], shares), 1e-8)
    triangle = weighted_r_factor(columns / sizes[:, None], shares)
    kept = gram_schmidt(triangle.T, np.zeros(len(columns)))[1]
    to_standard = np.linalg.pinv(triangle * np.sign(np.diag(triangle))[:, None])
    return to_standard.T @ (columns / sizes[:, None]), to_standard / sizes[:, None], ~kept


def rescaled(block: Block, weights: Array | None) -> Block:
    """Give a block's columns a root mean square of 1, in place. S must be diagonal."""
    columns, shares = block.columns, _shares(weights, block.columns.shape[1])
    if isinstance(columns, SparseColumns):
        sizes = np.sqrt(columns.raw.power(2) @ shares)
        sizes[sizes == 0] = 1.0
        columns.raw.data /= sizes[columns.raw.indices]
    else:
        sizes = _root_mean_squares(columns, shares)
        sizes[sizes == 0] = 1.0
        columns /= sizes[:, None]
    ranks = np.ones(len(sizes))
    basis = Basis(np.diag(1 / sizes), ranks == 0, np.sqrt(block.penalty) / sizes, ranks)
    return replace(block, penalty=block.penalty * sizes**-2.0, basis=basis)
