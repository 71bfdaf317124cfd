"""A block of the design: some columns, their penalty, and their products."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._typing import Array


class Basis(NamedTuple):
    """The way back from a block's k coefficients to its r raw ones."""

    to_raw: Array  # (r, k)
    aliased: Array  # (r,): the user's columns that add nothing to earlier ones
    penalty_root: Array  # (r, k): R in ``penalty = R' R``, with a row for each raw coefficient
    intercept_shift: Array = np.empty(0)  # how far each slope moves the raw intercept, by centring


@dataclass(frozen=True)
class Block:
    """Columns X of one part's design, whose coefficients b have the penalty ``b' S b / 2``.

    A block is dense or sparse. A sparse block gives each row a level, and each level k coefficients
    of its own, so X has ``n_levels * k`` columns, of which only k are stored. Its penalty is the
    same k x k matrix for every level: the inverse of the covariance of one level's effects. This is
    the layout of a random-effects term in lme4 (Bates et al. 2015). A random intercept has k = 1
    and a column of ones. `Objective` and `schur` take any k and S, but a smoothing parameter can be
    estimated only for that one; see `Penalties.of`.

    Attributes
    ----------
    columns : ndarray of shape (k, n_rows)
        The transpose of X, so that each column is contiguous.
    penalty : ndarray of shape (k, k)
        S. If there is a `key`, S is diagonal, and a smoothing parameter multiplies it.
    part : int
        The place of its part in the submodel.
    key : hashable or None
        The name of that smoothing parameter, which several blocks may share.
    codes : ndarray of shape (n_rows,) or None
        Each row's level, from 0. None for a dense block.
    n_levels : int
        The number of levels.
    grouping : hashable or None
        For random effects, the grouping factor. Blocks with the same one have the same codes.
    basis : Basis
        For a dense block that has been made ready to fit, the way back to the user's units.
    """

    columns: Array
    penalty: Array
    part: int = 0
    key: Hashable = None
    codes: Array | None = None
    n_levels: int = 1
    grouping: Hashable = None
    basis: Basis = Basis(np.empty((0, 0)), np.empty(0), np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.columns)

    def take(self, rows: slice | Array) -> Self:
        """Return the block on a slice of its rows, or on those at some places."""
        columns = self.columns[:, rows] if isinstance(rows, slice) else self.columns.take(rows, 1)
        codes = None if self.codes is None else self.codes[rows]
        return replace(self, columns=columns, codes=codes)

    def weighted(self, weights: Array) -> "Block":
        """Return W X, for a diagonal W."""
        return Block(self.columns * weights, self.penalty, codes=self.codes, n_levels=self.n_levels)

    def dense(self) -> Self:
        """Return the same X and S with every column stored, level by level."""
        if self.codes is None:
            return self
        columns = (self.codes == np.arange(self.n_levels)[:, None, None]) * self.columns
        columns, penalty = np.concatenate(columns), np.kron(np.eye(self.n_levels), self.penalty)
        return replace(self, columns=columns, penalty=penalty, codes=None, n_levels=1)

    def times(self, coef: Array) -> Array:
        """Return X b. The coefficients have shape (k,), or (n_levels, k) if it is sparse."""
        if self.codes is None:
            return coef @ self.columns
        return np.einsum("nk,kn->n", coef[self.codes], self.columns)

    def transposed_times(self, by_row: Array) -> Array:
        """Return X' v, in the shape of the coefficients."""
        if self.codes is None:
            return self.columns @ by_row
        sums = [np.bincount(self.codes, x * by_row, self.n_levels) for x in self.columns]
        return np.column_stack(sums)

    def cross(self, other: "Block", weights: Array) -> Array:
        """Return X' W Z, where Z is `other`, with j stored columns, and W is diagonal.

        For two dense blocks the result has shape (k, j). For a sparse X it has shape
        (n_levels, k, j). Z may then be sparse with the same codes: the product is block diagonal,
        and these are its blocks.
        """
        if self.codes is None:
            return self.columns @ (other.columns * weights).T
        product = np.empty((self.n_levels, len(self), len(other)))
        for j, column in enumerate(other.columns):
            product[:, :, j] = self.transposed_times(column * weights)
        return product
