"""Places of arrays that are laid end to end, as the parts and terms of a model are."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np

from ._typing import Array


def consecutive(lengths: Iterable[int]) -> list[slice]:
    """Return a slice for each length, the first from 0 and each from the end of the last."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def chunks(n_rows: int, size: int = 8192) -> list[slice]:
    """Cut rows into slices. By default they hide the cost of a NumPy call, yet stay in cache."""
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def block_diagonal(*blocks: Array) -> Array:
    """Return what SciPy's `block_diag` does, whose checks would be a twentieth of a small fit."""
    rows, columns = (consecutive(block.shape[axis] for block in blocks) for axis in (0, 1))
    matrix = np.zeros((rows[-1].stop, columns[-1].stop))
    for down, across, block in zip(rows, columns, blocks, strict=True):
        matrix[down, across] = block
    return matrix
