"""The design of one submodel: its blocks in order, and the way back to the raw coefficients."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from typing import Self

import numpy as np

from .._likelihood.family import Submodel
from .._spans import block_diagonal, consecutive
from .._typing import Array
from .block import Block, DesignColumns
from .mixed.cholesky import Pattern
from .mixed.random_design import RandomBlock, RandomDesign
from .objective import Objective
from .smoothing.penalties import Penalties


def _stacked(blocks: Sequence[Block], columns: DesignColumns) -> Block:
    """Return one block for a whole part, which has only the fixed penalties of its blocks."""
    penalty = block_diagonal(*(b.penalty if b.key is None else 0 * b.penalty for b in blocks))
    return Block(columns, penalty, blocks[0].part)


@dataclass(frozen=True)
class Design:
    """The blocks of one submodel.

    Both theta and the raw coefficients run through the blocks in order. With random effects, theta
    ends with the parameters of their covariances.
    """

    submodel: Submodel
    parts: list[list[Block]]  # each part's blocks; the first has its intercept and slopes
    stacked: list[Block]  # the same, joined
    random: RandomDesign | None
    shared: list[tuple[int, ...]]  # as in `Objective`
    may_penalise: bool = True  # whether separation may be met with Firth's penalty

    @classmethod
    def of(
        cls,
        submodel: Submodel,
        parts: Sequence[tuple[list[Block], DesignColumns]],
        random: Sequence[RandomBlock],
        shared: list[tuple[int, ...]],
    ) -> Self:
        """Take each part's blocks with all of their columns, which one product then serves."""
        effects, stacked = RandomDesign.of(random) if random else None, starmap(_stacked, parts)
        return cls(submodel, [blocks for blocks, _ in parts], list(stacked), effects, shared)

    @cached_property
    def pattern(self) -> Pattern:
        """Which of the random effects share rows."""
        assert self.random is not None
        return Pattern.of(self.random)

    @property
    def n_covariance_parameters(self) -> int:
        """The number of parameters of the random effects."""
        return 0 if self.random is None else self.random.n_parameters

    @cached_property
    def dense(self) -> list[Block]:
        """All the blocks of coefficients."""
        return [block for blocks in self.parts for block in blocks]

    @cached_property
    def penalties(self) -> Penalties:
        """The penalties that have a smoothing parameter."""
        return Penalties.of(self.dense, self.n_covariance_parameters)

    @cached_property
    def aliased(self) -> Array:
        """Which raw coefficients belong to columns that add nothing to earlier ones."""
        return np.concatenate([block.basis.aliased for block in self.dense])

    @cached_property
    def places(self) -> dict[Hashable, Array]:
        """Where the raw coefficients are: a part's slopes by its number, another block's by key."""
        names = [b.key if k else b.part for blocks in self.parts for k, b in enumerate(blocks)]
        spans = consecutive(len(block.basis.aliased) for block in self.dense)
        return {name: np.arange(x.start, x.stop) for name, x in zip(names, spans, strict=True)}

    @cached_property
    def to_raw(self) -> Array:
        """The matrix that turns theta into the raw coefficients."""
        to_raw = block_diagonal(*(block.basis.to_raw for block in self.dense))
        starts = [span.start for span in consecutive(map(len, self.stacked))]
        for k, fed in enumerate(self.shared, start=len(self.parts) - len(self.shared)):
            shift = self.parts[k][0].basis.intercept_shift  # it has no intercept of its own to move
            to_raw[[self.places[j][0] for j in fed], starts[k] : starts[k] + len(shift)] = shift
        return block_diagonal(to_raw, np.empty((0, self.n_covariance_parameters)))

    def from_raw(self, raw: Array) -> Array:
        """Return the theta that gives these raw coefficients, ignoring aliased columns."""
        kept = self.to_raw[~self.aliased]
        size = np.abs(kept).max(axis=1)
        return np.linalg.lstsq(kept / size[:, None], raw[~self.aliased] / size, rcond=0.0)[0]

    @property
    def are_ridges(self) -> Array:
        """Which smoothing parameters are those of a ridge on some part's slopes."""
        of_slopes = {slopes.key for slopes, *_ in self.parts}
        return np.array([key in of_slopes for key in self.penalties.keys], dtype=bool)

    def objective(
        self, weights: Array | None, unit: float, offset: Array | None, sampling_weights: bool
    ) -> Objective:
        """Return the objective with the fixed penalties, and without the random effects.

        A weight of `unit` is one observation.
        """
        mean = 1.0 if weights is None else float(weights.mean())
        weights, frequency = None if weights is None else weights / mean, mean / unit
        blocks = [replace(block, penalty=block.penalty / frequency) for block in self.stacked]
        likelihood, y = self.submodel.likelihood, self.submodel.response
        objective = Objective(likelihood, y, blocks, self.shared, weights, frequency, offset)
        return replace(objective, sampling_weights=sampling_weights)
