"""The error of anything that is read off a fitted model, and the degrees of freedom of that error.

The error is a sum of independent standard normal components, and its *root* holds the loadings on
them. For a result with the gradient g in the coefficients, whose covariance is L L', that is L' g.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._fitting.basis import r_factor
from .._fitting.degrees_of_freedom import satterthwaite
from .._spans import chunks
from .._typing import Array
from .model import Model
from .rows import NEW_GROUP, Rows


@dataclass(frozen=True)
class Root:
    """The loadings of some results: one for each row of a table, or one sum over the rows."""

    model: Model
    common: Array  # (component, result), on the components of `Model.root`
    further: Any  # sparse (result, component), on those that only fitted groups have; or 0
    new: list[Array]  # for each random term, (effect, result) on a new group's spherical effects
    beyond: Array  # (1, result), on one for all that `Model.regularised` adds; or (0, result)
    most_df: float = np.inf  # as in `Rows.most_df`

    @classmethod
    def of(
        cls,
        rows: Rows,
        slopes: Mapping[str, Array | float],
        of_variances: Mapping[str, Array] | None = None,
        weights: Array | None = None,
    ) -> Self:
        """Apply the chain rule to each row's `slopes` in its predictors and in their variances.

        With `weights`, the result is the weighted sum over the rows. The effect of a new group is
        an error of one row's result, unless it is integrated out. A sum takes it as 0.
        """
        model, data, is_sum = rows.model, rows.data, weights is not None
        by_row = np.ones(data.n_rows) if weights is None else weights
        common = np.zeros((model.require_root().shape[1], 1 if is_sum else data.n_rows))
        further: Any = sparse.csr_matrix((common.shape[1], model.n_further)) if model.groups else 0
        new = [np.zeros((len(group.factor), common.shape[1])) for _, group in model.groups]
        for part in dict.fromkeys(part for name in slopes for part in model.feeding(name)):
            slope = by_row * sum(x for name, x in slopes.items() if part in model.feeding(name))
            sums = (term.gradient(data, slope) for term in model.parts[part].terms)
            gradient = np.hstack([[], *sums])[:, None] if is_sum else rows.design(part) * slope
            common += model.require_root()[model.spans[part]].T @ gradient
            for k, group, codes in rows.groups_in([part]):
                if codes.max() < 0 and (is_sum or rows.integrates):
                    continue
                design = group.design(codes, loadings := rows.loadings[k] * slope)
                design = sparse.csr_matrix(design.sum(axis=0)) if is_sum else design
                common += (design @ group.common_root).T
                further += design @ group.further_root(model.n_further)
                if not (is_sum or rows.integrates):
                    new[k] = loadings * (codes == NEW_GROUP)
        for part, slope in (of_variances or {}).items():
            for k, group, codes in rows.groups_in([part]):
                x, scale = rows.loadings[k], by_row * slope * (codes == NEW_GROUP)
                products = np.einsum(f"an,bn->ab{'' if is_sum else 'n'}", x * scale, x)
                moves = np.tensordot(group.require_covariance_root(), products, ([0, 1], [0, 1]))
                common += moves.reshape(common.shape)
        return cls(
            model, common, further, new, 0.0 * common[: bool(model.regularised)], rows.most_df
        )

    @classmethod
    def of_vector(cls, model: Model, vector: Array) -> Self:
        """Return the root of a sum, from its `vector`."""
        common, further, beyond = split_components(model, vector[:, None])
        new = [np.zeros((len(group.factor), 1)) for _, group in model.groups]
        return cls(model, common, sparse.csr_matrix(further.T) if new else 0, new, beyond)

    @property
    def of_new_groups(self) -> Array:
        """The loadings on a new group's effects, as intervals take them."""
        pairs = zip(self.model.groups, self.new, strict=True)
        return np.vstack([self.common[:0], *(group.widening @ x for (_, group), x in pairs)])

    @cached_property
    def std_errors(self) -> Array:
        """The length of each result's root."""
        return np.hypot.reduce(dense(self)[0], axis=0, initial=0.0)

    @property
    def vector(self) -> Array:
        """All the loadings of a sum."""
        further = [self.further.toarray().ravel()] if self.new else []
        return np.concatenate([self.common.ravel(), *further, self.beyond.ravel()])

    def variance_shares(self) -> list[tuple[Array, float]]:
        """Return each random term's share of each result's variance, and that term's df.

        The share is the derivative of the log of that variance in the log of the term's. For
        spherical effects v, it is ``|Cov(v, result)|**2`` over the variance, and a new group adds
        the variance of its own effects.
        """
        model, shares = self.model, []
        known = self.common[: len(self.common) - model.n_smoothing]
        for (_, group), new in zip(model.groups, self.new, strict=True):
            common, own = group.common_root[:, : len(known)], group.further_root(model.n_further)
            squares = _squared_covariances(common, own, known, self.further) + np.sum(
                new**2, axis=0
            )
            shares.append(
                (np.clip(squares / np.maximum(self.std_errors**2, 1e-300), 0, 1), group.df)
            )
        return shares

    def degrees_of_freedom(self) -> Array:
        """Return those of each result's t reference.

        They are Satterthwaite's, as a coefficient's are, unless clusters give them. A result over
        all groups rests on the groups' variances, so it has no more than those.
        """
        model, df = self.model, np.full(self.common.shape[1], self.model.df)
        if model.sandwich_df is not None:
            df = model.sandwich_df.of(self.common, model.df)
        if model.groups and not model.sample.n_clusters:
            df = np.minimum(df, satterthwaite(self.variance_shares(), model.df))
        return np.minimum(df, self.most_df)


def split_components(model: Model, values: Array) -> list[Array]:
    """Split an array over all the components into those of `common`, `further` and `beyond`."""
    return np.split(values, np.cumsum([model.require_root().shape[1], model.n_further]))


def _squared_covariances(common: Array, own: Any, known: Array, further: Any) -> Array:
    """Return the squared length of each column of ``common @ known + own @ further.T``.

    With many results that matrix is too large, so the square is expanded.
    """
    if known.shape[1] == 1:
        return np.square(common @ known + (own @ further.T).toarray()).sum(axis=0)
    squares, products = np.square(r_factor(common) @ known).sum(axis=0), own.T.tocsr() @ own
    squares += 2 * np.einsum("nc,cn->n", further @ (own.T @ common), known)
    size = max(2**22 * products.shape[0] // (100 * max(products.nnz, 1)), 256)
    runs = (further[run] for run in chunks(len(squares), size))
    return squares + np.concatenate([np.ravel((x @ products).multiply(x).sum(1)) for x in runs])


def dense(*roots: Root) -> Array:
    """Return short roots as (root, component, row), with the same products within each row."""
    pieces = [np.array([root.common for root in roots]), np.array([root.beyond for root in roots])]
    if roots[0].new:
        products = [[np.ravel(a.further.multiply(b.further).sum(1)) for a in roots] for b in roots]
        sizes, axes = np.linalg.eigh(np.transpose(products))
        pieces.append((axes * np.sqrt(np.maximum(sizes, 0))[:, None]).transpose(1, 2, 0))
        pieces.append(np.array([root.of_new_groups for root in roots]))
    return np.concatenate(pieces, axis=1)
