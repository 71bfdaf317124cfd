"""A few numbers for each training column, which tell whether two models share their data.

A sketch is a fixed random projection. It is linear, so a column that is a combination of others
has the same combination of their sketches, and rounding in the column stays rounding in it. It
is far shorter than the column, which cannot be recovered from it.
"""

import zlib

import numpy as np

from .._typing import Array

_TOLERANCE = 1e-5  # allows columns that were scaled in float32
# Chance puts a sketch in the span of others only if they leave it fewer dimensions than this.
_SPARE_DIMENSIONS = 3


def checksum(values: Array) -> int:
    """Return the exact fingerprint, which is all that models of format 1 have."""
    return zlib.crc32((values + 0.0).data)  # the sum is contiguous, and turns -0.0 into 0.0


def sketch(columns: Array) -> Array:
    """Return the sketches of centred columns, given as (column, row)."""
    n = columns.shape[1]
    rng, sums = np.random.default_rng(0), []
    # Rows are dealt into buckets twice, so that two rare levels seldom share both of theirs.
    for size in (11, 13) if n >= 100 else (3, 4) if n >= 15 else (1, 1):
        signs, buckets = rng.uniform(-1, 1, n), np.arange(n) % size
        sums.append(np.reshape([np.bincount(buckets, signs * x) for x in columns], (-1, size)))
    return np.hstack(sums) / np.sqrt(n)


def sketch_vector(values: Array) -> Array:
    """Return the sketch of a vector whose mean matters too."""
    return np.r_[values.mean(), sketch(values[None] - values.mean())[0]]


def same(first: Array, second: Array) -> bool:
    """Tell whether two sketches differ only by rounding."""
    if first.shape != second.shape:
        return False
    return bool(np.abs(first - second).max() <= _TOLERANCE * np.abs(first).max())


def in_span(vector: Array, others: Array) -> bool:
    """Tell whether a column is a combination of others. Among very many, only a multiple counts."""
    others = others[others.any(axis=1)]
    few = len(others) <= len(vector) - _SPARE_DIMENSIONS
    for span in [others] if few else others[:, None]:
        fitted = np.linalg.lstsq(span.T, vector, rcond=1e-9)[0] @ span if len(span) else 0 * vector
        if same(vector, fitted):
            return True
    return not vector.any()
