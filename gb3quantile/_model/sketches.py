"""Sketches: a few numbers for each training column, which tell whether two models share their data.

A sketch is a fixed random projection of the centred column, in the manner of CountSketch (Charikar,
Chen and Farach-Colton 2002). It is linear, so a combination of columns has the same combination of
their sketches, and rounding stays rounding. It is far shorter than the column, which cannot be
recovered from it. The projection is part of the saved format, and must never change.
"""

from collections.abc import Iterable

import numpy as np

from .._typing import Array

_TOLERANCE = 1e-5  # allows columns that were scaled in float32


class Projection:
    """Row i is multiplied by a random number, and added to bucket ``i % size``.

    That is done with two sizes, so that two rare levels seldom share both of their buckets.
    """

    def __init__(self, n_rows: int) -> None:
        self._sizes = (11, 13) if n_rows >= 100 else (3, 4) if n_rows >= 15 else (1, 1)
        self._multipliers = np.random.default_rng(0).uniform(-1, 1, (2, n_rows))

    def sketch(self, matrices: Iterable[Iterable[Array]], weights: Array | None = None) -> Array:
        """Return the sketches of some matrices of shape (column, row), as (column, bucket)."""
        n, sketches = self._multipliers.shape[1], []
        for column in (column for matrix in matrices for column in matrix):
            centred = column - column[0]  # which makes a constant exactly 0
            centred -= np.average(centred, weights=weights)
            for size, multipliers in zip(self._sizes, self._multipliers, strict=True):
                whole = n - n % size
                pair = (x[:whole].reshape(-1, size) for x in (centred, multipliers))
                sketches.append(np.einsum("rb,rb->b", *pair))
                sketches[-1][: n - whole] += centred[whole:] * multipliers[whole:]
        return np.concatenate([[], *sketches]).reshape(-1, sum(self._sizes)) / np.sqrt(n)


def same(first: Array, second: Array) -> Array:
    """Tell whether sketches differ only by rounding, along their last axis."""
    return np.abs(first - second).max(axis=-1) <= _TOLERANCE * np.abs(first).max(axis=-1)


def scaled(sketches: Array) -> Array:
    """Scale each sketch so that its largest entry is 1, which makes it blind to units."""
    sizes = np.abs(sketches).max(axis=-1, keepdims=True)
    return sketches / np.where(sizes > 0, sizes, 1.0)


def combination(sketch: Array, others: Array) -> Array | None:
    """Return weights on the rows of `others` that give a sketch, or None if none do."""
    weights = np.linalg.lstsq(others.T, sketch, rcond=1e-9)[0]
    return weights if same(sketch, weights @ others) else None
