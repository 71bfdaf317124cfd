"""The penalties whose strength is estimated.

A smooth, a random intercept and an "auto" ridge are one thing here: some coefficients b_j with the
penalty ``lambda_j b_j' S_j b_j / 2``, which is the normal prior ``N(0, inv(lambda_j S_j))``
(Wood 2017, section 5.8). For a random intercept, the smoothing parameter lambda_j is one over the
groups' variance. Each S_j is diagonal, and no coefficient has two.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._spans import consecutive
from ..._typing import Array
from ..block import Block
from ..objective import Objective


@dataclass(frozen=True)
class Penalties:
    """The J penalties of a design with p dense coefficients, and q effects for each level.

    An argument `smoothing` holds the J smoothing parameters, in the order of `keys`.
    """

    keys: list[Hashable]
    index: Array  # (p,): each dense coefficient's j, or -1
    entries: Array  # (p,): its entry on the diagonal of S_j, or 0
    effect_index: Array  # (q,): the j of each eliminated effect, whose entry is 1
    is_random: Array  # (J,): which belong to random effects

    @classmethod
    def of(cls, dense: Sequence[Block], eliminated: Sequence[Block]) -> Self:
        """Collect the penalties of the blocks that have a key, as every eliminated one must."""
        if not all(block.key and np.array_equal(block.penalty, [[1]]) for block in eliminated):
            raise NotImplementedError("An eliminated block must have one effect for each level.")
        is_random = {b.key: b.grouping is not None for b in (*dense, *eliminated) if b.key}
        keys = list(is_random)
        number = {key: j for j, key in enumerate(keys)}
        entries = np.concatenate([np.diag(b.penalty) if b.key else np.zeros(len(b)) for b in dense])
        index = np.repeat([number.get(b.key, -1) for b in dense], [len(b) for b in dense])
        effect_index = np.array([number[block.key] for block in eliminated], dtype=int)
        random = np.array(list(is_random.values()), dtype=bool)
        return cls(keys, np.where(entries > 0, index, -1), entries, effect_index, random)

    def diagonal(self, smoothing: Array) -> Array:
        """Return the diagonal of the sum of ``lambda_j S_j``, over the dense coefficients."""
        return np.r_[smoothing, 0.0][self.index] * self.entries

    def effects(self, theta: Array) -> Array:
        """Return the eliminated effects in theta, as (level, effect)."""
        return theta[len(self.index) :].reshape(-1, max(len(self.effect_index), 1))

    def gradient(self, smoothing: Array, theta: Array) -> Array:
        """Return the gradient of the whole penalty, the sum of ``lambda_j S_j theta``."""
        dense = self.diagonal(smoothing) * theta[: len(self.index)]
        return np.concatenate([dense, (self.effects(theta) * smoothing[self.effect_index]).ravel()])

    def total(self, by_coefficient: Array, by_effect: Array | float) -> Array:
        """Add up values of shapes (p,) and (q,), for each j."""
        totals = np.bincount(self.index + 1, by_coefficient, len(self.keys) + 1)[1:].astype(float)
        totals[self.effect_index] += by_effect
        return totals

    def quadratic_forms(self, theta: Array) -> Array:
        """Return each ``b_j' S_j b_j``."""
        by_effect = np.square(self.effects(theta)).sum(axis=0)[: len(self.effect_index)]
        return self.total(theta[: len(self.index)] ** 2 * self.entries, by_effect)

    def added_to(self, objective: Objective, smoothing: Array) -> Objective:
        """Return an objective that had only its fixed penalties, with these as well."""
        diagonal = np.r_[self.diagonal(smoothing), smoothing[self.effect_index]]
        blocks, n_parts = [*objective.blocks, *objective.eliminated], len(objective.blocks)
        for k, span in enumerate(consecutive(map(len, blocks))):
            blocks[k] = replace(blocks[k], penalty=blocks[k].penalty + np.diag(diagonal[span]))
        return replace(objective, blocks=blocks[:n_parts], eliminated=blocks[n_parts:])
