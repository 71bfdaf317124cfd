"""From each part's columns, in the user's units, to the designs and priors that are fitted.

A smooth, a random intercept and a learnt ridge are one thing here: some coefficients with
independent normal priors, whose precisions are known up to one factor that is to be learnt.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._likelihood.objective import Groups
from .._spans import block_diagonal, consecutive
from .._typing import Array
from .basis import Basis, make_basis


class Grouping(NamedTuple):
    """A random intercept. Those of different parts with the same `factor` have the same codes."""

    factor: object
    codes: Array
    n_levels: int


class Columns(NamedTuple):
    """What one part is made of. Each key names a precision that is to be learnt."""

    slopes: Array  # (column, row); it is left standardised
    ridge: float | str  # on those slopes: a number, or a key
    blocks: dict[str, Array]  # (column, row), with one precision for the columns as they are
    groups: Mapping[str, Grouping]
    shared_by: tuple[int, ...] = ()  # the predictors that it adds to, if it has none of its own


@dataclass(frozen=True)
class Priors:
    """The learnt priors. A coefficient's precision is its `scale` times its key's factor."""

    keys: list[str]
    owner: Array  # each coefficient's place in `keys`, or -1
    scale: Array  # 0 where there is no such prior
    sparse: Array  # the place in `keys` of each effect of the large grouping factor
    of_groups: Array  # which keys belong to random intercepts

    def diagonal(self, factors: Array) -> Array:
        """Return each coefficient's precision."""
        return np.r_[factors, 0.0][self.owner] * self.scale

    def total(self, by_coefficient: Array, by_effect: Array | float) -> Array:
        """Add up values, by key."""
        totals = np.bincount(self.owner + 1, by_coefficient, len(self.keys) + 1)[1:].astype(float)
        totals[self.sparse] += by_effect
        return totals


@dataclass(frozen=True)
class Layout:
    """The designs of one piece of the likelihood, and the way back to the user's coefficients.

    Those are laid out part by part: the intercept, the slopes, each block and each small grouping
    factor. The effects of the large one come after them all, level by level.
    """

    bases: list[Basis]
    designs: list[Array]
    shared: list[tuple[int, ...]]
    groups: Groups | None
    fixed: Array  # the matrix of the ridges that were given as numbers
    priors: Priors
    to_raw: Array
    free: list[Array]  # the places of each part's intercept, if it has one, and slopes
    places: dict[str, Array]  # those of each block and grouping factor
    ridges: list[float | str]

    @property
    def aliased(self) -> Array:
        """Which of the user's coefficients add nothing to earlier ones."""
        aliased = np.zeros(len(self.to_raw), dtype=bool)
        for places, basis in zip(self.free, self.bases, strict=True):
            aliased[places] = basis.aliased[len(basis.aliased) - len(places) :]
        return aliased

    @property
    def n_unpenalised(self) -> int:
        """The number of coefficients that no learnt prior holds."""
        return int(np.sum(self.priors.owner < 0))

    def from_raw(self, raw: Array) -> Array:
        """Return the fitted coefficients that give the user's, ignoring aliased columns."""
        kept = self.to_raw[~self.aliased]
        size = np.abs(kept).max(axis=1)
        return np.linalg.solve(kept / size[:, None], raw[~self.aliased] / size)


def _largest_factor(parts: Sequence[Columns]) -> Grouping | None:
    found = [grouping for part in parts for grouping in part.groups.values()]
    return max(found, key=lambda grouping: grouping.n_levels, default=None)


def _design(start: Array, blocks: dict[str, Array], weights: Array | None) -> tuple[Array, Array]:
    """Return `start` followed by the blocks, which it empties, and what they were divided by."""
    if not blocks:
        return start, np.empty(0)
    spans = consecutive([len(start), *map(len, blocks.values())])
    design = np.empty((spans[-1].stop, start.shape[1]))
    design[spans[0]] = start
    for key, span in zip(list(blocks), spans[1:], strict=True):
        design[span] = blocks.pop(key)
    added = design[len(start) :]
    shares = (
        np.full(added.shape[1], 1 / added.shape[1]) if weights is None else weights / weights.sum()
    )
    sizes = np.sqrt(np.einsum("kn,kn,n->k", added, added, shares))
    sizes[sizes == 0] = 1.0
    added /= sizes[:, None]
    return design, sizes


def lay_out(parts: Sequence[Columns], weights: Array | None) -> Layout:
    """Build the designs. The columns are used up."""
    large, keys, of_groups = _largest_factor(parts), list[str](), list[str]()
    bases: list[Basis] = []
    designs, maps, fixed, owners, scales, free = [], [], [], [], [], []
    places, sparse, n_raw = {}, {}, 0
    for k, part in enumerate(parts):
        basis = make_basis(part.slopes, weights, [bases[j].design for j in part.shared_by])
        learnt = isinstance(part.ridge, str) and len(basis.design) > 1
        basis = basis.rotated() if learnt else basis
        skip = bool(part.shared_by)  # the intercept
        standard = basis.to_standard[:, skip:]
        owner = [part.ridge if learnt and x.any() else None for x in standard.T]
        scale = np.square(standard).sum(axis=0) * learnt
        for key, grouping in part.groups.items():
            of_groups.append(key)
            if large is not None and grouping.factor == large.factor:
                sparse[key] = k
            else:
                part.blocks[key] = grouping.codes == np.arange(grouping.n_levels)[:, None]
        spans = consecutive([len(basis.aliased) - skip, *map(len, part.blocks.values())])
        free.append(n_raw + np.r_[spans[0]])
        for key, span in zip(part.blocks, spans[1:], strict=True):
            places[key] = n_raw + np.r_[span]
            owner += [key] * len(places[key])
        n_raw += spans[-1].stop
        design, sizes = _design(basis.design[skip:], part.blocks, weights)
        ridge = 0.0 if isinstance(part.ridge, str) else part.ridge
        fixed.append(block_diagonal(ridge * standard.T @ standard, np.diag(0 * sizes)))
        maps.append(block_diagonal(basis.to_raw[skip:, skip:], np.diag(1 / sizes)))
        bases.append(basis if skip else basis._replace(design=design[: len(basis.design)]))
        designs.append(design)
        owners += owner
        scales += [*scale, *sizes**-2.0]

    to_raw = block_diagonal(*maps)
    for part, basis, span in zip(parts, bases, consecutive(map(len, designs)), strict=True):
        for j in part.shared_by:  # centring its columns moves the intercepts that it adds to
            to_raw[free[j][0], span.start : span.start + len(basis.design) - 1] = basis.to_raw[
                0, 1:
            ]
    groups = None
    if large is not None:
        groups = Groups(large.codes, large.n_levels, tuple(sparse.values()), np.zeros(len(sparse)))
        for k, key in enumerate(sparse):
            places[key] = n_raw + k + len(sparse) * np.arange(large.n_levels)
    keys = list(dict.fromkeys(key for key in [*owners, *sparse] if isinstance(key, str)))
    number = {key: k for k, key in enumerate(keys)}
    priors = Priors(
        keys,
        np.array([number.get(key, -1) for key in owners]),  # type: ignore[arg-type]
        np.array(scales),
        np.array([number[key] for key in sparse], dtype=int),
        np.isin(keys, of_groups),
    )
    shared = [part.shared_by for part in parts if part.shared_by]
    ridges = [part.ridge for part in parts]
    return Layout(
        bases, designs, shared, groups, block_diagonal(*fixed), priors, to_raw, free, places, ridges
    )
