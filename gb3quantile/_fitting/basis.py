"""An orthonormal basis for a predictor's columns, which makes the fit blind to their units."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from .._likelihood.objective import BLOCK
from .._typing import Array

# A column is aliased when earlier ones explain all but this share of its standard deviation.
# It sits above the rounding of a column that was derived from others in float32.
_ALIASED = 3e-7
_EPS = np.finfo(float).eps


class Basis(NamedTuple):
    """A design of uncorrelated unit columns, and the way back to the user's columns."""

    design: Array  # (coefficient, row), with the intercept first
    to_raw: Array  # basis coefficients -> the user's intercept and slopes
    to_standard: Array  # basis coefficients -> slopes of the standardised columns
    aliased: Array  # for the intercept and each of the user's columns
    spread: Array  # the standard deviation of each of the user's columns

    def rotated(self) -> Self:
        """Return the basis in which a ridge on the standardised slopes is a diagonal matrix."""
        turn = block_diag(1.0, np.linalg.svd(self.to_standard[:, 1:], full_matrices=False)[2])
        return self._replace(
            design=turn @ self.design,
            to_raw=self.to_raw @ turn.T,
            to_standard=self.to_standard @ turn.T,
        )


def _r_factor(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _triangle(columns: Array, shares: Array) -> Array:
    """Return the R of a weighted QR factorisation, accumulated over blocks of rows."""
    triangle = np.empty((0, len(columns)))
    for start in range(0, columns.shape[1], BLOCK):
        rows = slice(start, start + BLOCK)
        block = (columns[:, rows] * np.sqrt(shares[rows])).T
        triangle = _r_factor(np.vstack([triangle, block]))
    return triangle


def _independent(triangle: Array, noise: Array) -> Array:
    """Mark each column that adds a direction to those before it.

    Pivoted QR would choose by size; the promise to users is that the later column gives way.
    """
    kept = np.zeros(triangle.shape[1], dtype=bool)
    span = np.empty((triangle.shape[1], len(triangle)))
    rank, floor = 0, _ALIASED
    for k, column in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes the rounding of the first
            column = column - (span[:rank] @ column) @ span[:rank]
        length = np.linalg.norm(column)
        if length > max(floor, noise[k]):
            span[rank], kept[k] = column / length, True
            rank, floor = rank + 1, max(floor, min(noise[k], 1e-4))
    return kept


def make_basis(columns: Array, weights: Array | None, beside: Sequence[Array] = ()) -> Basis:
    """Build the basis of `columns`, given as (column, row), which it leaves standardised.

    If they add to several predictors, `beside` holds those predictors' own bases. A column is then
    aliased if each of them could do its work.
    """
    n_columns, n_rows = columns.shape
    if not n_columns:
        return Basis(
            np.ones((1, n_rows)), np.eye(1), np.empty((0, 1)), np.zeros(1, dtype=bool), np.empty(0)
        )
    shares = np.full(n_rows, 1 / n_rows) if weights is None else weights / weights.sum()
    # A power of two rescales exactly, and keeps the squares below from overflowing.
    size = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    size = np.ldexp(1.0, np.clip(np.frexp(size)[1], -1000, 1000))
    columns /= size[:, None]
    means = np.zeros(n_columns)
    for _ in range(2):  # the second pass removes the rounding of the first
        shift = columns @ shares
        columns -= shift[:, None]
        means += shift
    spread = np.sqrt(np.einsum("kn,kn,n->k", columns, columns, shares))
    constant = spread <= 4 * _EPS * np.abs(means)
    columns[constant], spread[constant] = 0.0, 1.0
    columns /= spread[:, None]

    to_standard = np.zeros((n_columns, 1))
    kept = ~constant
    if kept.any():
        triangle = _triangle(columns, shares)
        # A column far from 0 for its spread carries rounding noise, which is not a direction.
        left = triangle
        if beside and all(len(other) > 1 for other in beside):
            rests = (columns - (columns * shares) @ other.T @ other for other in beside)
            left = np.vstack([_triangle(rest, shares) for rest in rests])
        kept &= _independent(left, 2 * _EPS * np.abs(means) / spread)
    if kept.any():
        triangle = _r_factor(triangle[:, kept])
        triangle *= np.sign(np.diag(triangle))[:, None]
        to_standard = np.zeros((n_columns, 1 + len(triangle)))
        to_standard[kept, 1:] = solve_triangular(triangle, np.eye(len(triangle)))

    design = np.empty((to_standard.shape[1], n_rows))
    design[0] = 1.0
    np.matmul(to_standard[:, 1:].T, columns, out=design[1:])
    intercept = np.eye(1, len(design))[0] - (means / spread) @ to_standard
    to_raw = np.vstack([intercept, to_standard / (spread * size)[:, None]])
    return Basis(design, to_raw, to_standard, np.append(False, ~kept), spread * size)
