"""The jackknife form of a sandwich, and the degrees of freedom of its errors.

The fit leans towards each cluster, so the scores understate their own variance, most of all for a
cluster that is large or has extreme columns. Leaving out cluster g moves the estimates by about
``inv(H - H_g) s_g``, and the jackknife adds up the squares of those moves (Bell and McCaffrey 2002;
MacKinnon, Nielsen and Webb 2023). With a row for a cluster, that is HC3 (MacKinnon and White 1985).

We take H as the expected information, and find each part's leverages with the other parts held.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .._math.student import equivalent_df
from .._spans import chunks
from .._typing import Array
from .block import Block, weighted_product
from .matrix_roots import inverse_root, matrix_root
from .objective import Objective
from .sparse import SparseColumns

ALONE = 0.99  # the leverage from which one cluster informs a direction alone
_LEAST_LEVERAGE = 0.02  # rows with less leave over 50 degrees of freedom
_NEGLIGIBLE = 0.005  # a cluster's leverage, which then changes its term by under 1%
_MANY_ROWS = 1000  # a larger cluster is costly, and spreads its leverage over all directions
_POWERS = np.array([1.5, 2, 4])
_CELLS = 2**20  # of the columns that are made dense at once
_FEW_ROWS = 32  # a cluster with more is worth reducing to the sparse columns that it has


class Leverages(NamedTuple):
    """The eigenvalues and eigenvectors of ``R' H_g R`` for some clusters, where R R' is inv(H)."""

    clusters: Array
    values: Array  # (cluster, direction)
    axes: Array  # (cluster, coefficient, direction)


def _gain(leverage: Array) -> Array:
    """Return ``h / (1 - h)``. Where one cluster is alone, its score is 0 and stays so."""
    leverage = np.where((leverage > 0) & (leverage < ALONE), leverage, 0.0)
    return leverage / (1 - leverage)


@dataclass(frozen=True)
class Hat:
    """One part's hat matrix. Its information is ``X' W U + S``.

    U is what is left of the columns X once any random effects have followed them.
    """

    block: Block
    followed: Block
    weights: Array  # W, for all the copies of a row
    copies: Array | float
    clusters: Array | None

    @classmethod
    def of_parts(
        cls, objective: Objective, theta: Array, copies: Array | float, clusters: Array | None
    ) -> list[Self]:
        """Return one for each of an objective's blocks."""
        etas, weights = (
            objective.predictors(theta),
            np.empty((len(objective.blocks), len(objective.y))),
        )
        for run in chunks(objective.n_rows):
            some = [x if len(x) == 1 else x[run] for x in etas]
            with np.errstate(all="ignore"):
                information = objective.derivatives(some, 2, True, run).information
            for k, row in enumerate(weights):
                row[run] = information[k, k]
        weights = np.where(weights > 0, weights, 0.0) * objective.row_weights
        first, *others = objective.blocks
        if (columns := objective.absorbed(theta, weights[0], False)[0]) is not first.columns:
            first = replace(first, columns=columns)
        each = zip(objective.blocks, [first, *others], weights, strict=True)
        return [cls(*x, copies, clusters) for x in each]

    @cached_property
    def information(self) -> Array:
        """H."""
        product = weighted_product(self.block.columns, self.weights, self.followed.columns)
        return product + self.block.penalty

    @cached_property
    def root(self) -> Array:
        """R."""
        return inverse_root(self.information)

    @cached_property
    def of_rows(self) -> Array:
        """The leverage of one copy of each row."""
        if isinstance(columns := self.block.columns, SparseColumns):
            distances = columns.quadratic_forms(self.root @ self.root.T)
        else:
            runs = (self.root.T @ columns[:, run] for run in chunks(len(self.weights)))
            distances = np.concatenate([np.einsum("kn,kn->n", x, x) for x in runs])
        return distances * self.weights / self.copies

    def _whitened(self, block: Block, places: Array, weights: Array) -> Array:
        """Return ``R' X' sqrt(W)`` at places of shape (cluster, row), as (cluster, column, row)."""
        columns = self.root.T @ block.take(places.ravel()).columns * np.sqrt(weights.ravel())
        return columns.reshape(-1, *places.shape).swapaxes(0, 1)

    def _reduced(self, columns: SparseColumns, places: Array, weights: Array) -> Array:
        """Return the same for one cluster, with no more rows than it has columns that are not 0."""
        raw = columns.on_rows(places).raw
        picks = sparse.eye_array(raw.shape[0], format="csc")[:, np.unique(raw.indices)]
        own = picks.T @ raw
        products = (own.multiply(weights) @ own.T).toarray()
        return (self.root.T @ replace(columns, raw=picks) @ matrix_root(products))[None]

    def _decompose(self, clusters: Array, places: Array, weights: Array) -> Leverages:
        if isinstance(columns := self.block.columns, SparseColumns) and places.shape[1] > _FEW_ROWS:
            left = right = self._reduced(columns, places[0], weights[0])
        else:
            left = right = self._whitened(self.block, places, weights)
        if self.followed is not self.block:
            right = self._whitened(self.followed, places, weights)
        if left.shape[2] >= left.shape[1]:
            return Leverages(clusters, *np.linalg.eigh(left @ right.swapaxes(1, 2)))
        basis, triangle = np.linalg.qr(left)
        values, axes = np.linalg.eigh(triangle @ right.swapaxes(1, 2) @ basis)
        return Leverages(clusters, values, basis @ axes)

    def of_clusters(self) -> Iterator[Leverages]:
        """Yield those of the clusters that matter, in batches that are padded to one size."""
        assert self.clusters is not None
        sizes = np.bincount(self.clusters)
        order = np.argsort(self.clusters.astype(np.min_scalar_type(len(sizes))), kind="stable")
        starts, kinds = np.cumsum(sizes) - sizes, np.ceil(np.log2(sizes.clip(0.5)))
        least = np.where(sizes > _MANY_ROWS, _LEAST_LEVERAGE, _NEGLIGIBLE)
        kinds[np.bincount(self.clusters, self.of_rows * self.copies) < least] = -1
        for kind in np.unique(kinds[kinds >= 0]):
            size = sizes[alike := np.flatnonzero(kinds == kind)].max()
            at_once = max(_CELLS // (size * len(self.block)), 1)
            for run in chunks(
                len(alike), 1 if self.block.is_sparse and size > _FEW_ROWS else at_once
            ):
                is_row = np.arange(size) < sizes[alike[run], None]
                places = order[starts[alike[run], None] + np.arange(size) * is_row]
                yield self._decompose(alike[run], places, self.weights[places] * is_row)

    def _of_extreme_rows(self) -> Iterator[Leverages]:
        extreme = np.flatnonzero(self.of_rows > _LEAST_LEVERAGE)
        for places in (extreme[run] for run in chunks(len(extreme), _CELLS // len(self.block))):
            values = self.of_rows[places, None]
            weights = (self.weights / self.copies)[places, None] / values
            yield Leverages(places, values, self._whitened(self.block, places[:, None], weights))

    def inflate_rows(self, scores: Array) -> Array:
        """Return each row's score over 1 less its leverage."""
        return scores * (1 + _gain(self.of_rows))

    def inflate_totals(self, totals: Array) -> Array:
        """Return ``H inv(H - H_g) s_g``, for totals s of shape (coefficient, cluster)."""
        whitened, added = totals.T @ self.root, np.zeros((totals.shape[1], self.root.shape[1]))
        for clusters, values, axes in self.of_clusters() if self.root.size else ():
            along = np.einsum("gk,gkr->gr", whitened[clusters], axes) * _gain(values)
            added[clusters] = np.einsum("gr,gkr->gk", along, axes)
        return totals + self.information @ self.root @ added.T

    def moments(self, contrasts: Array) -> Array:
        """Return what the model expects of some contrasts' errors, as (5, contrast).

        With e_g the mean of a cluster's term in the jackknife, they are the true variance, the
        excess of ``sum(e)`` over it, and the sums of e to the `_POWERS`.
        """
        whitened, moments = contrasts @ self.root, np.zeros((5, len(contrasts)))
        moments[0], by_row = np.sum(whitened**2, axis=1), self.clusters is None
        copies = np.broadcast_to(self.copies, self.weights.shape)
        batches = self._of_extreme_rows() if by_row else self.of_clusters()
        for units, values, axes in batches if self.root.size else ():
            squares = np.square(np.tensordot(whitened, axes, (1, 1))) * _gain(values)
            times = copies[units] if by_row else np.ones(len(units))
            moments[1] += np.sum(squares * values, axis=2) @ times
            moments[2:] += squares.sum(axis=2).clip(0) ** _POWERS[:, None, None] @ times
        return moments


def jackknife_df(hats: Sequence[Hat], contrasts: Sequence[Array]) -> Array:
    """Return the degrees of freedom of some contrasts, given their columns for each part.

    A variance that rests on a few clusters is noisy, however many others there are. As in Hansen
    (2025), the jackknife's is taken as ``a**2 chi2(K) / K`` times the true one. K is that of
    Satterthwaite, with two changes. Of the covariances between the clusters' terms we count only
    the part along the contrast itself. And the effective number of clusters uses the power 1.5 of
    their shares in place of 2, which gives too few where the shares are unequal.
    """
    pairs = zip(hats, contrasts, strict=True)
    moments = sum((hat.moments(own) for hat, own in pairs), np.zeros(1))
    scales = np.where(moments[0] > 0, moments[0], 1.0) ** np.r_[1, _POWERS][:, None]
    excess, lower, squares, fourths = (moments[1:] / scales).clip(1e-30)
    effective = (1 + excess) ** 3 / lower**2
    df = effective / (1 + (squares - fourths / squares).clip(0))
    return equivalent_df(df, (1 + excess) ** -0.5)
