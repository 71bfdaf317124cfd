"""What REML adds for the covariances of random effects, so that they allow for the coefficients.

Integrating the coefficients out as well takes ``log det(M + S) / 2`` from the log-likelihood, where
M is the Schur complement of `information` and S the penalty (Patterson and Thompson 1971). Here it
is a function of the covariances alone, with the rows' expected information held. Performance
iteration renews that, and `reml` gives the shapes their share of the same term.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._typing import Array
from .information import cross, dense_columns, gram
from .mode import Mode


@dataclass(frozen=True)
class Restriction:
    """The pieces of ``M + S`` that do not depend on the covariances."""

    information: Array  # W
    dense: Array  # X' W X + S
    products: Array  # X' W Z, for the columns of Z and not their loadings

    @classmethod
    def of(cls, mode: Mode, penalty: Array) -> Self:
        """Hold the information at a mode. A tiny ridge keeps M positive at an infinite shape."""
        random, p = mode.objective.random, mode.objective.n_coefficients
        designs, information = dense_columns(mode), mode.expected
        dense = gram(designs, information, p)
        dense += penalty + np.diag(1e-12 * np.diag(dense) + 1e-8)
        return cls(information, dense, cross(random, random.columns, designs, information, p))

    def at(self, mode: Mode) -> tuple[float, list[Array]]:
        """Return the term at a mode's covariances, and its derivative in each of them."""
        random = mode.objective.random
        products = random.transformed(mode.roots, self.products)
        solved = mode.objective.factorise(mode.loadings, self.information).solve(products)
        scale = np.sqrt(np.diag(self.dense))
        sizes, axes = np.linalg.eigh((self.dense - products @ solved.T) / scale / scale[:, None])
        sizes = np.maximum(np.abs(sizes), 1e-14)
        whitened = (axes.T / scale / np.sqrt(sizes)[:, None]) @ solved
        residuals = random.transformed([np.linalg.inv(root) for root in mode.roots], whitened)
        gradients = [np.einsum("pag,pbg->ab", x, x) / 2 for x in random.by_block(residuals)]
        return -float(np.log(sizes).sum()) / 2, gradients
