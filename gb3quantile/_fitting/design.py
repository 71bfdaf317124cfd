"""The design of one submodel: its blocks in order, and the way back to the raw coefficients."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._likelihood.family import Submodel
from .._spans import block_diagonal, consecutive
from .._typing import Array
from .basis import rescaled
from .block import Block
from .objective import Objective
from .smoothing.penalties import Penalties


def _stack(blocks: Sequence[Block], weights: Array | None) -> tuple[Block, list[Block]]:
    """Copy one part's dense blocks into one, so that a single matrix product serves them all.

    Return that block, which has only their fixed penalties, and the blocks as rescaled views of it.
    """
    if len(blocks) > 1:
        spans = consecutive(map(len, blocks))
        columns = np.empty((spans[-1].stop, blocks[0].columns.shape[1]))
        np.concatenate([block.columns for block in blocks], out=columns)
        views = [replace(b, columns=columns[x]) for b, x in zip(blocks, spans, strict=True)]
        blocks = [views[0], *(rescaled(block, weights) for block in views[1:])]
    else:
        columns = blocks[0].columns
    penalty = block_diagonal(*(b.penalty if b.key is None else 0 * b.penalty for b in blocks))
    return Block(columns, penalty, blocks[0].part), list(blocks)


@dataclass(frozen=True)
class Design:
    """The blocks of one submodel.

    Both theta and the raw coefficients run through the dense blocks in order, and then through the
    eliminated effects, level by level.
    """

    submodel: Submodel
    parts: list[list[Block]]  # each part's dense blocks; the first has its intercept and slopes
    stacked: list[Block]  # the same, joined
    eliminated: list[Block]  # the random effects of the grouping factor with the most levels
    shared: list[tuple[int, ...]]  # as in `Objective`

    @classmethod
    def of(
        cls,
        submodel: Submodel,
        slopes: Sequence[Block],
        penalised: Sequence[Block],
        shared: list[tuple[int, ...]],
        weights: Array | None,
    ) -> Self:
        """Keep the largest grouping factor sparse, and join the other blocks of each part."""
        random = [block for block in penalised if block.grouping is not None]
        largest = max(random, key=lambda block: block.n_levels, default=None)
        eliminated = [block for block in random if largest and block.grouping == largest.grouping]
        others = [block for block in penalised if not any(block is x for x in eliminated)]
        stacks = [
            _stack([first, *(b.dense() for b in others if b.part == first.part)], weights)
            for first in slopes
        ]
        return cls(submodel, [x[1] for x in stacks], [x[0] for x in stacks], eliminated, shared)

    @cached_property
    def dense(self) -> list[Block]:
        """All the dense blocks."""
        return [block for blocks in self.parts for block in blocks]

    @cached_property
    def penalties(self) -> Penalties:
        """The penalties that have a smoothing parameter."""
        return Penalties.of(self.dense, self.eliminated)

    @cached_property
    def aliased(self) -> Array:
        """Which raw dense coefficients belong to columns that add nothing to earlier ones."""
        return np.concatenate([block.basis.aliased for block in self.dense])

    @cached_property
    def places(self) -> dict[Hashable, Array]:
        """Where the raw coefficients are: a part's slopes by its number, another block's by key."""
        names = [b.key if k else b.part for blocks in self.parts for k, b in enumerate(blocks)]
        spans = consecutive(len(block.basis.aliased) for block in self.dense)
        places = {name: np.arange(x.start, x.stop) for name, x in zip(names, spans, strict=True)}
        spans = consecutive(map(len, self.eliminated))
        for block, span in zip(self.eliminated, spans, strict=True):
            effects = np.arange(block.n_levels * spans[-1].stop).reshape(block.n_levels, -1)
            places[block.key] = len(self.aliased) + effects[:, span].ravel()
        return places

    @cached_property
    def to_raw(self) -> Array:
        """The matrix that turns the dense coefficients into raw ones."""
        to_raw = block_diagonal(*(block.basis.to_raw for block in self.dense))
        starts = [span.start for span in consecutive(map(len, self.stacked))]
        for k, fed in enumerate(self.shared, start=len(self.parts) - len(self.shared)):
            shift = self.parts[k][0].basis.intercept_shift  # it has no intercept of its own to move
            to_raw[[self.places[j][0] for j in fed], starts[k] : starts[k] + len(shift)] = shift
        return to_raw

    def from_raw(self, raw: Array) -> Array:
        """Return the dense coefficients that give these raw ones, ignoring aliased columns."""
        kept = self.to_raw[~self.aliased]
        size = np.abs(kept).max(axis=1)
        return np.linalg.solve(kept / size[:, None], raw[~self.aliased] / size)

    @property
    def are_ridges(self) -> Array:
        """Which smoothing parameters are those of a ridge on some part's slopes."""
        of_slopes = {slopes.key for slopes, *_ in self.parts}
        return np.array([key in of_slopes for key in self.penalties.keys], dtype=bool)

    def objective(
        self, weights: Array | None, unit: float, offset: Array | None, sampling_weights: bool
    ) -> Objective:
        """Return the objective with the fixed penalties. A weight of `unit` is one observation."""
        mean = 1.0 if weights is None else float(weights.mean())
        weights, frequency = None if weights is None else weights / mean, mean / unit
        blocks = [replace(block, penalty=block.penalty / frequency) for block in self.stacked]
        sparse = [replace(block, penalty=0 * block.penalty) for block in self.eliminated]
        likelihood, y = self.submodel.likelihood, self.submodel.response
        objective = Objective(
            likelihood, y, blocks, self.shared, sparse, weights, frequency, offset
        )
        return replace(objective, sampling_weights=sampling_weights)
