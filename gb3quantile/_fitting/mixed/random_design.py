"""The random effects of one submodel: their sparse design Z, and the parameters of their spread.

As in lme4 (Bates et al. 2015), a level's effects are ``A v``. The *spherical effects* v are
standard normal, and A is a root of the effects' covariance, so a singular covariance is an ordinary
point. A row's *loadings* ``A' z`` are what one unit of each spherical effect adds to its predictor.

lme4's root is triangular. Ours is symmetric: the covariance is ``L L + floor I``, and the
parameters are the lower triangle of a symmetric L. A triangular root has false maxima and flat
directions where its diagonal is 0, and a symmetric one has neither.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from ..._spans import consecutive
from ..._typing import Array


@dataclass(frozen=True)
class RandomBlock:
    """k correlated effects for each level of a grouping factor, in one part.

    Attributes
    ----------
    columns : ndarray of shape (k, n_rows)
        What each effect multiplies. They are orthonormal, so that the fit is blind to their units.
    to_raw : ndarray of shape (k, k)
        The map from a level's effects to those of the user's columns.
    codes : ndarray of shape (n_rows,)
        Each row's level, from 0 and with no gaps.
    grouping : hashable
        The factor. Blocks with the same one have the same codes.
    part : int
        The place of its part in the submodel.
    key : hashable
        Its name.
    is_held : bool
        Whether the data cannot tell its variance, which is then held at its floor.
    floor : float
        A variance that is too small to matter. It keeps the root invertible.
    """

    columns: Array
    to_raw: Array
    codes: Array
    grouping: Hashable
    part: int = 0
    key: Hashable = None
    is_held: bool = False
    floor: float = 0.0

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def n_levels(self) -> int:
        """The number of levels."""
        return int(self.codes.max()) + 1

    @property
    def n_parameters(self) -> int:
        """Those of its covariance."""
        return 0 if self.is_held else len(self) * (len(self) + 1) // 2

    @property
    def basis(self) -> Array:
        """The derivative of L in each parameter, as (parameter, k, k)."""
        return _symmetric_basis(len(self))[: self.n_parameters]

    def matrix(self, parameters: Array) -> Array:
        """Return L."""
        return np.einsum("j,jab->ab", parameters, self.basis)

    def parameters(self, matrix: Array) -> Array:
        """Return the parameters of a symmetric L."""
        return matrix[np.tril_indices(len(self))][: self.n_parameters]

    def root(self, parameters: Array) -> Array:
        """Return A, the positive root of the covariance."""
        values, vectors = np.linalg.eigh(self.matrix(parameters))
        return vectors * np.sqrt(values**2 + self.floor) @ vectors.T

    def jacobian(self, parameters: Array) -> Array:
        """Return the derivative of the covariance in each parameter, as (parameter, k, k)."""
        half = self.basis @ self.matrix(parameters)
        return half + half.swapaxes(1, 2)


@cache
def _symmetric_basis(size: int) -> Array:
    rows, columns = np.tril_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1.0
    return basis


@dataclass(frozen=True)
class RandomDesign:
    """Some blocks, with those of one grouping factor first. The others are the *later* ones.

    Each row has Q effects, one for each column of each block. The vector v of all spherical effects
    runs through those Q columns, and within each through its levels. Several such vectors are
    stacked as (vector, effect).
    """

    blocks: Sequence[RandomBlock]

    @classmethod
    def of(cls, blocks: Sequence[RandomBlock], first: Hashable = None) -> Self:
        """Put one factor `first`, which by default is the one with the most effects."""
        sizes: dict[Hashable, int] = {}
        for block in blocks:
            sizes[block.grouping] = sizes.get(block.grouping, 0) + len(block) * block.n_levels
        first = max(sizes, key=sizes.__getitem__) if first is None else first
        return cls(sorted(blocks, key=lambda block: block.grouping != first))

    def with_floors(self, floors: Sequence[float]) -> Self:
        """Return the same design, with each block's least variance."""
        pairs = zip(self.blocks, floors, strict=True)
        return replace(self, blocks=[replace(block, floor=floor) for block, floor in pairs])

    @cached_property
    def n_leading(self) -> int:
        """How many of the Q columns belong to the first factor."""
        return sum(len(b) for b in self.blocks if b.grouping == self.blocks[0].grouping)

    @cached_property
    def column_spans(self) -> list[slice]:
        """The place of each block among the Q columns."""
        return consecutive(map(len, self.blocks))

    @cached_property
    def effect_spans(self) -> list[slice]:
        """The place of each block in v."""
        return consecutive(len(block) * block.n_levels for block in self.blocks)

    @cached_property
    def parameter_spans(self) -> list[slice]:
        """The place of each block among the parameters of the covariances."""
        return consecutive(block.n_parameters for block in self.blocks)

    @property
    def size(self) -> int:
        """The length of v."""
        return self.effect_spans[-1].stop

    @property
    def n_parameters(self) -> int:
        """The number of parameters of the covariances."""
        return self.parameter_spans[-1].stop

    @cached_property
    def parts(self) -> list[int]:
        """The part of each of the Q columns."""
        return [block.part for block in self.blocks for _ in block.columns]

    @cached_property
    def random_parts(self) -> list[int]:
        """The parts that have random effects."""
        return sorted(set(self.parts))

    @cached_property
    def columns(self) -> Array:
        """Z, as (Q, n_rows)."""
        return np.vstack([block.columns for block in self.blocks])

    @cached_property
    def places(self) -> Array:
        """Where each row's effects are in v, as (Q, n_rows)."""
        pairs = zip(self.blocks, self.effect_spans, strict=True)
        return np.vstack(
            [x.start + b.n_levels * np.arange(len(b))[:, None] + b.codes for b, x in pairs]
        )

    def with_parameters(self, parameters: Array) -> Iterator[tuple[RandomBlock, Array]]:
        """Yield each block with its own parameters."""
        return zip(self.blocks, (parameters[x] for x in self.parameter_spans), strict=True)

    def roots(self, parameters: Array) -> list[Array]:
        """Return each block's A."""
        return [block.root(own) for block, own in self.with_parameters(parameters)]

    def loadings(self, roots: Sequence[Array]) -> Array:
        """Return each row's loadings, as (Q, n_rows)."""
        return np.vstack([a @ block.columns for a, block in zip(roots, self.blocks, strict=True)])

    def by_block(self, v: Array) -> list[Array]:
        """Return views of some effects, each of shape (..., k, n_levels)."""
        pairs = zip(self.blocks, self.effect_spans, strict=True)
        return [v[..., x].reshape(*v.shape[:-1], len(b), b.n_levels) for b, x in pairs]

    def transformed(self, matrices: Sequence[Array], v: Array) -> Array:
        """Return some effects, with each level's multiplied by its block's matrix."""
        pairs = zip(matrices, self.by_block(v), strict=True)
        flat = [(a @ x).reshape(*v.shape[:-1], x.shape[-2] * x.shape[-1]) for a, x in pairs]
        return np.concatenate(flat, axis=-1)

    def times(self, loadings: Array, v: Array) -> dict[int, Array]:
        """Return what some effects add to each part that has any, as (..., n_rows)."""
        shares: dict[int, Array] = {}
        for part, loading, places in zip(self.parts, loadings, self.places, strict=True):
            share = v.take(places, axis=-1) * loading
            shares[part] = shares[part] + share if part in shares else share
        return shares

    def totals(self, values: Array) -> Array:
        """Add up values of shape (Q, n_rows) within each effect, into the shape of v."""
        return np.bincount(self.places.ravel(), values.ravel(), self.size)

    def score(self, parameters: Array, gradients: Sequence[Array]) -> Array:
        """Turn derivatives in each block's covariance, as (k, k, ...), into ones in parameters."""
        pairs = zip(self.with_parameters(parameters), gradients, strict=True)
        return np.concatenate(
            [np.einsum("jab,ab...->j...", block.jacobian(own), x) for (block, own), x in pairs]
        )
