"""The penalties whose strength is estimated.

A smooth and an "auto" ridge are one thing here: some coefficients b_j with the penalty
``lambda_j b_j' S_j b_j / 2``, which is the normal prior ``N(0, inv(lambda_j S_j))`` (Wood 2017,
section 5.8). Each S_j is diagonal, and no coefficient has two.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._typing import Array
from ..block import Block
from ..objective import Objective


@dataclass(frozen=True)
class Penalties:
    """The J penalties of a design whose theta has length p.

    An argument `smoothing` holds the J smoothing parameters, in the order of `keys`.
    """

    keys: list[Hashable]
    index: Array  # (p,): each coefficient's j, or -1
    entries: Array  # (p,): its entry on the diagonal of S_j, or 0

    @classmethod
    def of(cls, blocks: Sequence[Block], n_further: int) -> Self:
        """Collect the penalties of the blocks that have a key. theta may go on beyond them."""
        keys = list(dict.fromkeys(block.key for block in blocks if block.key))
        number = {key: j for j, key in enumerate(keys)}
        entries = [np.diag(b.penalty) if b.key else np.zeros(len(b)) for b in blocks]
        whole = np.concatenate([*entries, np.zeros(n_further)])
        index = np.repeat(
            [*(number.get(b.key, -1) for b in blocks), -1], [*map(len, blocks), n_further]
        )
        return cls(keys, np.where(whole > 0, index, -1), whole)

    def diagonal(self, smoothing: Array) -> Array:
        """Return the diagonal of the sum of ``lambda_j S_j``."""
        return np.r_[smoothing, 0.0][self.index] * self.entries

    def total(self, by_coefficient: Array) -> Array:
        """Add up values of shape (p,), for each j."""
        return np.bincount(self.index + 1, by_coefficient, len(self.keys) + 1)[1:].astype(float)

    def quadratic_forms(self, theta: Array) -> Array:
        """Return each ``b_j' S_j b_j``."""
        return self.total(theta**2 * self.entries)

    def added_to(self, objective: Objective, smoothing: Array) -> Objective:
        """Return an objective that had only its fixed penalties, with these as well."""
        diagonal, pairs = (
            self.diagonal(smoothing),
            zip(objective.blocks, objective.spans, strict=True),
        )
        blocks = [replace(b, penalty=b.penalty + np.diag(diagonal[span])) for b, span in pairs]
        return replace(objective, blocks=blocks)
