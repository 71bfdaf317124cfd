"""The blocked Cholesky factor of the information on the spherical effects, and its uses.

With W each row's information and Z its loadings, that is ``H = I + Z' W Z``. Put the effects of the
largest grouping factor first::

    H = [ D   C ]      D = L L',    F = inv(L) C,    S = E - F' F
        [ C'  E ]

No row belongs to two levels, so D has one small block for each level, and C has an entry only where
two levels share a row. S is the Schur complement. It is dense, but effects that no chain of rows
connects share nothing, so it is held as one matrix for each connected component. Nested factors
then cost time in proportion to their levels, and crossed ones as the cube of the smaller.

This is the blocked form of lme4's factorisation (Bates et al. 2015). The entries of ``inv(H)`` on
the pattern of H, which are all that a gradient needs, follow from the equations of Takahashi, Fagan
and Chen (1973).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ..._spans import chunks
from ..._typing import Array
from .random_design import RandomDesign

MOST_CONNECTED = 8000  # effects in S. Each copy of it then takes 0.5 GB, and a fit holds a few
_CELLS = 2**21  # of a dense product that is formed for some levels at once
_SMALL = 5000  # cells, up to which a dense F is quicker than the checks of a sparse one


@dataclass(frozen=True)
class Pattern:
    """Where C and S have entries. A *pair* is a level of the largest factor and a later effect.

    S has shape (n_components, width, width). A later effect's *slot* is its row when those matrices
    are stacked, and a slot that no effect takes holds the identity.
    """

    n_components: int
    width: int
    slots: Array  # of each later effect
    row_slots: Array  # (later column, n_rows)
    row_pairs: Array  # (later column, n_rows)
    pair_levels: Array  # in increasing order
    pair_slots: Array

    @classmethod
    def of(cls, design: RandomDesign) -> Self:
        """Find the connected components, unless one matrix for them all is smaller."""
        codes, n_levels = design.blocks[0].codes, design.blocks[0].n_levels
        later = design.places[design.n_leading :] - design.n_leading * n_levels
        n = design.size - design.n_leading * n_levels
        links = np.ones(later.size), (np.tile(codes, len(later)), n_levels + later.ravel())
        labels = np.zeros(n, dtype=np.int64)
        if n:
            graph = sparse.csr_matrix(links, shape=(n_levels + n, n_levels + n))
            found = connected_components(graph, directed=False)[1][n_levels:]
            sizes = np.bincount(found)
            labels += found if len(sizes) * int(sizes.max()) ** 2 < n**2 else 0
        sizes = np.bincount(labels, minlength=1)
        width, slots = int(sizes.max()), np.empty(n, dtype=np.int64)
        starts = np.arange(len(sizes)) * width - (np.cumsum(sizes) - sizes)
        slots[np.argsort(labels, kind="stable")] = np.arange(n) + starts.repeat(sizes)
        n_slots = max(len(sizes) * width, 1)
        keys = codes.astype(np.int64) * n_slots + slots[later]
        pairs, places = np.unique(keys.ravel(), return_inverse=True)
        rows = slots[later], places.reshape(later.shape)
        return cls(len(sizes), width, slots, *rows, *np.divmod(pairs, n_slots))

    @property
    def is_too_large(self) -> bool:
        """Whether S would pass the limit."""
        return self.n_components * self.width**2 > MOST_CONNECTED**2

    @cached_property
    def _level_ends(self) -> Array:
        return np.cumsum(np.bincount(self.pair_levels))

    def matrix(self, values: Array, folded: bool = False) -> Any:
        """Return values of shape (q, pair) as a matrix of (leading effect, slot), sparse if large.

        Each level meets one component only, so the components' columns may be `folded` together.
        """
        (q, n_pairs), n_levels = values.shape, len(self._level_ends)
        columns = self.pair_slots % self.width if folded else self.pair_slots
        shape = q * n_levels, self.width * (1 if folded else self.n_components)
        if q * n_levels * self.width * self.n_components <= _SMALL:
            dense = np.zeros((q, n_levels, shape[1]))
            dense[:, self.pair_levels, columns] = values
            return dense.reshape(shape)
        ends = np.r_[0, (self._level_ends + n_pairs * np.arange(q)[:, None]).ravel()]
        return sparse.csr_matrix((values.ravel(), np.tile(columns, q), ends), shape=shape)


def _inverse_factors(blocks: Array) -> Array:
    """Return inv(L) for all the lower triangles of D at once, which are (q, q, level)."""
    inverse = np.zeros_like(blocks)
    for j in range(len(blocks)):
        row = np.einsum("abg,bg->ag", inverse[:j, :j], blocks[j, :j])  # of L
        pivot = blocks[j, j] - np.square(row).sum(axis=0)
        if not np.all(pivot > 0):
            raise np.linalg.LinAlgError("The information is not positive definite.")
        inverse[j, j] = pivot**-0.5
        inverse[j, :j] = -inverse[j, j] * np.einsum("ag,abg->bg", row, inverse[:j, :j])
    return inverse


@dataclass(frozen=True)
class Cholesky:
    """H, factorised. The largest factor has G levels, with q effects each."""

    design: RandomDesign
    pattern: Pattern
    leading: Array  # (q, q, G): inv(L)
    cross: Array  # (q, pair): F
    cross_matrix: Any  # the same as a `Pattern.matrix`, or None with a single factor
    schur: Array  # the lower Cholesky factor of S

    @classmethod
    def of(
        cls, design: RandomDesign, pattern: Pattern, loadings: Array, information: Array
    ) -> Self:
        """Factorise H, for `information` as (part, part, row). Raise unless it is positive."""
        q, first, parts = design.n_leading, design.blocks[0], design.parts

        def by_row(a: int, b: int) -> Array:
            return loadings[a] * loadings[b] * information[parts[a], parts[b]]

        blocks = np.zeros((q, q, first.n_levels))
        for a in range(q):
            for b in range(a + 1):
                blocks[a, b] = np.bincount(first.codes, by_row(a, b), first.n_levels) + (a == b)
        leading, later = _inverse_factors(blocks), range(q, len(parts))
        alone = cls(design, pattern, leading, np.empty((q, 0)), None, np.empty((1, 0, 0)))
        if not later:
            return alone
        by_column = (np.ravel([by_row(a, b) for b in later]) for a in range(q))
        cross = np.array([np.bincount(pattern.row_pairs.ravel(), x) for x in by_column])
        cross = np.einsum("abk,bk->ak", leading[:, :, pattern.pair_levels], cross)
        return alone.with_cross(cross, loadings, information)

    def with_cross(self, cross: Array, loadings: Array, information: Array) -> Self:
        """Return it with the factor of ``S = E - F' F``, for any F whose rows are by level."""
        pattern, parts, width = self.pattern, self.design.parts, self.pattern.width
        later, matrix = range(self.design.n_leading, len(parts)), pattern.matrix(cross)
        schur = matrix.T @ pattern.matrix(-cross, folded=True)
        schur = (schur.toarray(order="C") if sparse.issparse(schur) else schur).ravel()
        for a, down in zip(later, pattern.row_slots, strict=True):
            for b, across in zip(later, pattern.row_slots, strict=True):
                by_row = loadings[a] * loadings[b] * information[parts[a], parts[b]]
                np.add.at(schur, down * width + across % width, by_row)
        schur = schur.reshape(-1, width, width)
        schur[:, np.arange(width), np.arange(width)] += 1.0
        if len(schur) > 1:
            return replace(self, cross=cross, cross_matrix=matrix, schur=np.linalg.cholesky(schur))
        upper = linalg.cholesky(schur[0].T, overwrite_a=True, check_finite=False)  # with no copy
        return replace(self, cross=cross, cross_matrix=matrix, schur=upper.T[None])

    @property
    def leading_log_determinant(self) -> float:
        """Of D."""
        return -2 * float(np.log(np.diagonal(self.leading)).sum())

    @property
    def log_determinant(self) -> float:
        """Of H."""
        of_schur = np.log(np.diagonal(self.schur, axis1=1, axis2=2)).sum()
        return 2 * float(of_schur) + self.leading_log_determinant

    @property
    def least_pivot(self) -> float:
        """It is at least 1 if the rows' log-likelihood is concave in the effects."""
        of_schur = np.diagonal(self.schur, axis1=1, axis2=2).min(initial=np.inf)
        return float(min(1 / np.diagonal(self.leading).max(), of_schur) ** 2)

    def hat_matrices(self, loadings: Array, information: Array) -> list[Array]:
        """Return for each block the sum over its levels of ``I - inv(H)``, as (k, k).

        It is found as ``inv(H) (H - I)``, in which nothing cancels as a variance goes to 0.
        """
        covariances, hats = self.covariances(loadings), []
        for block, span in zip(self.design.blocks, self.design.column_spans, strict=True):
            weighted = sum(x[span] * information[block.part, j] for j, x in covariances.items())
            hats.append(weighted @ loadings[span].T)
        return hats

    def _schur_root(self) -> Array:
        """Return R with ``R R' = inv(S)``, in the shape of S."""
        if len(self.schur) > 1:
            return np.linalg.inv(self.schur).swapaxes(1, 2)
        return linalg.lapack.dtrtri(self.schur[0].T)[0][None]

    def _schur_inverse(self) -> Array:
        """Return inv(S), as (slot, width)."""
        if len(self.schur) > 1:
            root = self._schur_root()
            return (root @ root.swapaxes(1, 2)).reshape(-1, self.pattern.width)
        inverse = linalg.lapack.dpotri(self.schur[0].T)[0].T  # only its lower triangle
        inverse += np.tril(inverse, -1).T
        return inverse

    def _solve_schur(self, right: Array) -> Array:
        """Return ``inv(S) right``, which has shape (slot, vector)."""
        if len(self.schur) == 1:
            return linalg.cho_solve((self.schur[0].T, False), right, check_finite=False)
        half = np.linalg.solve(self.schur, right.reshape(*self.schur.shape[:2], right.shape[1]))
        return np.linalg.solve(self.schur.swapaxes(1, 2), half).reshape(right.shape)

    def solve_later(self, right: Array) -> Array:
        """Return ``inv(S) right``, for a stack of vectors in the order of the later effects."""
        padded = np.zeros((self.pattern.n_components * self.pattern.width, len(right)))
        padded[self.pattern.slots] = right.T
        return self._solve_schur(padded)[self.pattern.slots].T

    def solve(self, right: Array) -> Array:
        """Return ``inv(H) right``, for one vector in the shape of v or a stack of them."""
        q, _, n_levels = self.leading.shape
        stack, n = right.reshape(-1, self.design.size), q * n_levels
        solved, slots = np.empty(stack.shape), self.pattern.slots
        head = np.einsum("abg,pbg->pag", self.leading, stack[:, :n].reshape(-1, q, n_levels))
        if self.cross_matrix is not None:
            rest = -(self.cross_matrix.T @ head.reshape(-1, n).T)
            rest[slots] += stack[:, n:].T
            rest = self._solve_schur(rest)
            solved[:, n:] = rest[slots].T
            head = head - (self.cross_matrix @ rest).T.reshape(head.shape)
        solved[:, :n] = np.einsum("bag,pbg->pag", self.leading, head).reshape(-1, n)
        return solved.reshape(right.shape)

    def _on_pairs(self, inverse: Array) -> Array:
        """Return ``F inv(S)`` where F has entries, as (q, pair)."""
        matrix, pattern, (q, _, n_levels) = self.cross_matrix, self.pattern, self.leading.shape
        rows = np.ravel(pattern.pair_levels + n_levels * np.arange(q)[:, None])
        columns, values = np.tile(pattern.pair_slots % pattern.width, q), np.empty(len(rows))
        for run in chunks(q * n_levels, max(_CELLS // pattern.width, 1)):
            some = slice(*np.searchsorted(rows, [run.start, run.stop]))
            values[some] = (matrix[run] @ inverse)[rows[some] - run.start, columns[some]]
        return values.reshape(self.cross.shape)

    def covariances(self, loadings: Array, through_later: bool = False) -> dict[int, Array]:
        """Return, by part, the covariance under inv(H) of each row's effects with what they add.

        Each has shape (Q, n_rows). `through_later` leaves out the share of inv(D).
        """
        design, pattern, leading, q = self.design, self.pattern, self.leading, len(self.leading)
        within, codes = np.einsum("cag,cbg->abg", leading, leading), design.blocks[0].codes
        within *= not through_later
        if self.cross_matrix is not None:
            inverse = self._schur_inverse()
            back = leading[:, :, pattern.pair_levels]
            between = -np.einsum("bak,bk->ak", back, self._on_pairs(inverse))
            regression = np.einsum("bak,bk->ak", back, self.cross)
            for a, b in np.ndindex(q, q):
                within[a, b] -= np.bincount(pattern.pair_levels, between[a] * regression[b])

        def entry(a: int, b: int) -> Array:
            a, b = min(a, b), max(a, b)
            if b < q:
                return within[a, b][codes]
            if a < q:
                return between[a][pattern.row_pairs[b - q]]
            return inverse[pattern.row_slots[a - q], pattern.row_slots[b - q] % pattern.width]

        by_part = {part: np.zeros(loadings.shape) for part in design.random_parts}
        for a, b in np.ndindex(len(loadings), len(loadings)):
            by_part[design.parts[b]][a] += entry(a, b) * loadings[b]
        return by_part

    def sparse_root(self, most: int) -> sparse.csr_matrix:
        """Return a root of inv(H), as (effect, component), with few entries in each row.

        The inverse of the Cholesky factor is such a root, and is sparse unless factors are crossed.
        Of its entries in the components of S, each effect keeps the `most` that are largest. The
        variance of the others goes to a component of its own, so that its variance stays exact.
        """
        (q, _, n_levels), pattern, size = self.leading.shape, self.pattern, self.design.size
        down, across = np.triu_indices(q)
        rows, columns = (
            np.ravel(x[:, None] * n_levels + np.arange(n_levels)) for x in (down, across)
        )
        own = sparse.csr_matrix((self.leading[across, down].ravel(), (rows, columns)), (size, size))
        if self.cross_matrix is None:
            return own
        width, root = pattern.width, self._schur_root().reshape(-1, pattern.width)
        regression = np.einsum("bak,bk->ak", self.leading[:, :, pattern.pair_levels], self.cross)
        picks = sparse.identity(len(root), format="csr")[pattern.slots]
        onto = sparse.vstack([sparse.csr_matrix(pattern.matrix(-regression)), picks], format="csr")
        met = pattern.pair_slots[np.searchsorted(pattern.pair_levels, np.arange(n_levels))]
        first = np.r_[np.tile(met, q), pattern.slots] // width * width  # of each one's component
        kept, most = [], min(most, width)
        for run in chunks(size, max(_CELLS // width, 1)):
            dense = onto[run] @ root
            places = np.argpartition(-np.abs(dense), most - 1, axis=1)[:, :most]
            values = np.take_along_axis(dense, places, axis=1)
            np.put_along_axis(dense, places, 0.0, axis=1)
            kept.append((values, places + first[run, None], np.linalg.norm(dense, axis=1)))
        values, places, rest = (np.concatenate(x) for x in zip(*kept, strict=True))
        entries = values.ravel(), places.ravel(), most * np.arange(size + 1)
        shared = sparse.csr_matrix(entries, (size, len(root)))
        whole = sparse.hstack([own, shared, sparse.diags(rest)], format="csr")
        whole.eliminate_zeros()
        return whole
