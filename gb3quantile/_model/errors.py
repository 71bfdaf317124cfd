"""The errors of the predictors of some rows, and the degrees of freedom of those errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._fitting.basis import r_factor
from .._fitting.degrees_of_freedom import satterthwaite
from .._spans import chunks, consecutive
from .._typing import Array
from .rows import NEW_GROUP, Rows


@dataclass(frozen=True)
class PredictorErrors:
    """Roots of shape (component, row), for the rows of one table.

    The components are the model's, then one for the fitted effects of each part that has groups,
    then one for each effect of a new group. The last two kinds differ from row to row, so only the
    roots of one row may be combined.
    """

    rows: Rows

    @cached_property
    def _designs(self) -> list[sparse.csr_matrix]:
        each = self.rows.model.groups, self.rows.groups, self.rows.loadings
        return [group.design(codes, x) for (_, group), codes, x in zip(*each, strict=True)]

    @cached_property
    def _further(self) -> dict[str, sparse.csr_matrix]:
        """By part, each row's loadings on the components that only random effects have."""
        model, by_part = self.rows.model, dict[str, sparse.csr_matrix]()
        for (part, group), design in zip(model.groups, self._designs, strict=True):
            loadings = design @ group.further_root(model.n_further)
            by_part[part] = by_part[part] + loadings if part in by_part else loadings
        return by_part

    @cached_property
    def _of_effects(self) -> dict[str, Array]:
        """By part, a small root with the same products between the parts of one row."""
        matrices = self._further.values()
        products = np.array(
            [[np.ravel(a.multiply(b).sum(axis=1)) for a in matrices] for b in matrices]
        )
        if len(products) == 1:
            return dict.fromkeys(self._further, np.sqrt(products[0]))
        sizes, axes = np.linalg.eigh(products.T)
        roots = axes * np.sqrt(np.maximum(sizes, 0))[:, None]
        return dict(zip(self._further, roots.transpose(1, 2, 0), strict=True))

    @cached_property
    def _spans(self) -> list[slice]:
        model = self.rows.model
        sizes = (len(group.factor) for _, group in model.groups)
        return consecutive([model.require_root().shape[1], len(self._further), *sizes])

    @property
    def of_new_groups(self) -> slice:
        """The place of the last kind of component."""
        return slice(self._spans[1].stop, None)

    def root(self, name: str) -> Array:
        """Return the root for a predictor."""
        rows, model, (common, of_effects, *new) = self.rows, self.rows.model, self._spans
        by_row = np.zeros((self._spans[-1].stop, rows.data.n_rows))
        for key in model.feeding(name):
            by_row[common] += model.require_root()[model.spans[key]].T @ rows.design(key)
            if key in self._further:
                by_row[of_effects] += self._of_effects[key]
        for k, group, codes in rows.groups_in(model.feeding(name)):
            by_row[common] += (self._designs[k] @ group.common_root).T
            by_row[new[k]] = group.widening @ rows.loadings[k] * (codes == NEW_GROUP)
        return by_row

    def variance_root(self, part: str) -> Array:
        """Return the root for the variance that a part's effects give each row."""
        by_row = np.zeros((self._spans[-1].stop, self.rows.data.n_rows))
        for k, group, _ in self.rows.groups_in([part]):
            x = self.rows.loadings[k]
            by_row[self._spans[0]] += np.einsum(
                "abc,an,bn->cn", group.require_covariance_root(), x, x
            )
        return by_row

    def variance_shares(self, name: str, root: Array) -> list[tuple[Array, float]]:
        """Return each random term's share of the variance of a predictor's `root`, and its df.

        The share is the derivative of the log of that variance in the log of the term's. For
        spherical effects v, it is ``|Cov(v, prediction)|**2`` over the variance, and a new group
        adds the variance of its own effects.
        """
        rows, model, shares = self.rows, self.rows.model, []
        variance = np.maximum(np.square(root).sum(axis=0), 1e-300)
        known, feeding = slice(self._spans[0].stop - model.n_smoothing), model.feeding(name)
        further = [self._further[key] for key in feeding if key in self._further]
        for k, (part, group) in enumerate(model.groups):
            common = group.common_root[:, known]
            squares = np.square(r_factor(common) @ root[known]).sum(axis=0)
            if further:
                own, by_row = (
                    group.further_root(model.n_further).T.tocsr(),
                    sum(further[1:], further[0]),
                )
                squares += 2 * np.einsum("nc,cn->n", by_row @ (own @ common), root[known])
                squares += _quadratic_forms(by_row, own @ own.T)
            if part in feeding:
                squares += np.square(rows.loadings[k]).sum(axis=0) * (rows.groups[k] == NEW_GROUP)
            shares.append((np.clip(squares / variance, 0, 1), group.df))
        return shares

    def degrees_of_freedom(self, name: str) -> Array:
        """Return those of the t reference for each row's predictor, as for a coefficient."""
        model = self.rows.model
        if all(np.isinf(group.df) for _, group in model.groups) or model.sample.n_clusters:
            return np.full(self.rows.data.n_rows, model.df)
        return satterthwaite(self.variance_shares(name, self.root(name)), model.df)


def _quadratic_forms(vectors: sparse.csr_matrix, matrix: sparse.csr_matrix) -> Array:
    """Return ``x' M x`` for each row x. With crossed factors, ``M x`` can be nearly dense."""
    size = max(2**22 * matrix.shape[0] // (100 * max(matrix.nnz, 1)), 256)
    runs = (vectors[run] for run in chunks(vectors.shape[0], size))
    return np.concatenate([np.ravel((x @ matrix).multiply(x).sum(axis=1)) for x in runs])
