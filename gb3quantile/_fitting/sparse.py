"""The columns of a wide design in which each row has few entries, as a large factor's has.

Orthonormal dummies are dense. So the columns are kept as they came, beside the small matrix that
orthonormalises them, and each product applies that matrix last. A cross-product then loses twice
the digits that the matrix amplifies, so only a well-conditioned design is kept this way.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._typing import Array


@dataclass(frozen=True)
class SparseColumns:
    """Stands for an array of shape (column, row), in matrix products.

    Attributes
    ----------
    raw : sparse array of shape (raw column, row)
        It is compressed by row of the table, so that rows are cheap to take.
    mixing : ndarray of shape (k, r)
        The first k columns are this times the first r raw ones. The others are as they stand.
    """

    raw: sparse.csc_array
    mixing: Array

    __array_ufunc__ = None  # so that NumPy leaves ``array @ columns`` to this class

    def __len__(self) -> int:
        return self.raw.shape[0] + self.mixing.shape[0] - self.mixing.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of columns and of rows."""
        return len(self), self.raw.shape[1]

    def _mixed(self, by_raw: Array) -> Array:
        r = self.mixing.shape[1]
        return np.concatenate([self.mixing @ by_raw[:r], by_raw[r:]])

    def __matmul__(self, by_row: Array) -> Array:
        return self._mixed(self.raw @ by_row)

    def __rmatmul__(self, coef: Array) -> Array:
        k = len(self.mixing)
        return (self.raw.T @ np.concatenate([self.mixing.T @ coef.T[:k], coef.T[k:]])).T

    def toarray(self) -> Array:
        """Return the columns themselves."""
        return self._mixed(self.raw.toarray())

    def on_rows(self, rows: slice | Array) -> Self:
        """Return the columns on some rows."""
        return replace(self, raw=self.raw[:, rows])

    def weighted_product(self, weights: Array, other: Any) -> Array:
        """Return ``X' W Z``, with Z's columns in either form."""
        if not isinstance(other, SparseColumns):
            return self @ (other * weights).T
        crossed = (self.raw.multiply(weights).tocsr() @ other.raw.T).toarray()
        return self._mixed(other._mixed(crossed.T).T)

    def quadratic_forms(self, matrix: Array) -> Array:
        """Return ``x' A x`` for each row x, which needs only the entries of A that x meets."""
        k = len(self.mixing)
        for _ in range(2):
            matrix = np.concatenate([self.mixing.T @ matrix[:k], matrix[k:]]).T
        starts, counts = self.raw.indptr[:-1], np.diff(self.raw.indptr)
        entries = starts + np.arange(counts.max())[:, None]  # (entry, row)
        is_entry = entries < starts + counts
        entries = np.where(is_entry, entries, 0)
        places, values = self.raw.indices[entries], self.raw.data[entries] * is_entry
        return sum(
            (
                x * np.sum(matrix[j, places] * values, axis=0)
                for j, x in zip(places, values, strict=True)
            ),
            np.zeros(len(starts)),
        )
