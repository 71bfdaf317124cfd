"""A block of the design: some columns, and their penalty."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .._spans import chunks
from .._typing import Array
from .sparse import SparseColumns

DesignColumns = Array | SparseColumns

_MANY_COLUMNS = 32  # from which a symmetric product repays the roots of its weights


class Basis(NamedTuple):
    """The way back from a block's k coefficients to its r raw ones."""

    to_raw: Array  # (r, k)
    aliased: Array  # (r,): the user's columns that add nothing to earlier ones
    penalty_root: Array  # (r, k): R in ``penalty = R' R``, with a row for each raw coefficient
    ranks: Array  # (r,): the share of k that each stands for; 1 if the columns are distinct
    intercept_shift: Array = np.empty(0)  # how far each slope moves the raw intercept, by centring


@dataclass(frozen=True)
class Block:
    """Columns X of one part's design, whose coefficients b have the penalty ``b' S b / 2``.

    Attributes
    ----------
    columns : ndarray or SparseColumns, of shape (k, n_rows)
        The transpose of X, so that each column is contiguous.
    penalty : ndarray of shape (k, k)
        S. If there is a `key`, S is diagonal, and a smoothing parameter multiplies it.
    part : int
        The place of its part in the submodel.
    key : hashable or None
        The name of that smoothing parameter, which several blocks may share.
    basis : Basis
        For a block that has been made ready to fit, the way back to the user's units.
    missed : tuple of float
        For any first columns that only estimate a function, the share of it that each may miss.
    """

    columns: DesignColumns
    penalty: Array
    part: int = 0
    key: Hashable = None
    basis: Basis = Basis(np.empty((0, 0)), np.empty(0), np.empty((0, 0)), np.empty(0))
    missed: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def is_sparse(self) -> bool:
        """Whether its columns are held so."""
        return isinstance(self.columns, SparseColumns)

    @property
    def dense(self) -> Array:
        """Its columns as an array, for work that has no sparse form."""
        return self.columns.toarray() if isinstance(self.columns, SparseColumns) else self.columns

    def take(self, rows: slice | Array) -> Self:
        """Return the block on a slice of its rows, or on those at some places."""
        if isinstance(self.columns, SparseColumns):
            return replace(self, columns=self.columns.on_rows(rows))
        columns = self.columns[:, rows] if isinstance(rows, slice) else self.columns.take(rows, 1)
        return replace(self, columns=columns)


def weighted_product(left: DesignColumns, weights: Array, right: DesignColumns) -> Array:
    """Return ``X' W Z`` for columns as (column, row), with no copy of the whole of either."""
    if isinstance(left, SparseColumns):
        return left.weighted_product(weights, right)
    if isinstance(right, SparseColumns):
        return right.weighted_product(weights, left).T
    is_symmetric = left is right and len(left) >= _MANY_COLUMNS and weights.min() >= 0
    product = np.zeros((len(left), len(right)))
    for rows in chunks(len(weights)):
        if is_symmetric:
            rooted = left[:, rows] * np.sqrt(weights[rows])
            product += rooted @ rooted.T
        elif len(left) < len(right):
            product += left[:, rows] * weights[rows] @ right[:, rows].T
        else:
            product += left[:, rows] @ (right[:, rows] * weights[rows]).T
    return product


def totals(columns: DesignColumns, by_row: Array, codes: Array, n_codes: int) -> Array:
    """Add up the columns times `by_row` over the rows that share a code, as (column, code)."""
    if isinstance(columns, SparseColumns):
        raw = sparse.csc_array((by_row, codes, np.arange(len(codes) + 1)), (n_codes, len(codes)))
        return columns.weighted_product(np.ones(len(codes)), SparseColumns(raw, np.empty((0, 0))))
    return np.array([np.bincount(codes, x * by_row, n_codes) for x in columns]).reshape(-1, n_codes)
