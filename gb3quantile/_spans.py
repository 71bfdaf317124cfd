"""Places of blocks that are laid end to end, as the parts and terms of a model are."""

from collections.abc import Iterable
from itertools import accumulate, pairwise


def consecutive(lengths: Iterable[int]) -> list[slice]:
    """Return a slice for each length, the first from 0 and each from the end of the last."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]
