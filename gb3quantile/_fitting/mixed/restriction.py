"""What REML adds for the covariances of random effects, so that they allow for the coefficients.

Integrating the coefficients out as well takes ``log det(M + S) / 2`` from the log-likelihood, where
M is the Schur complement of `information` and S the penalty (Patterson and Thompson 1971). Here it
is a function of the covariances alone, with the rows' information W held. Performance iteration
renews that, and `reml` gives the shapes their share of the same term.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..._typing import Array
from ..matrix_roots import spectral_inverse_root
from .information import cross, dense_columns, gram
from .mode import Mode


def _whitening(matrix: Array) -> tuple[Array, float]:
    """Return L with ``L' L`` its inverse, and its log determinant. It may be nearly singular."""
    triangle, failed = dpotrf(matrix, lower=1)
    if not failed and np.diag(triangle).min() > 1e-5:
        return dtrtri(triangle, lower=1)[0], 2 * float(np.log(np.diag(triangle)).sum())
    root, log_determinant = spectral_inverse_root(matrix, np.ones(len(matrix)), 1e-14)
    return root.T, log_determinant


class Restriction(NamedTuple):
    """The pieces of ``M + S`` that do not depend on the covariances."""

    information: Array  # W
    dense: Array  # X' W X + S
    products: Array  # X' W Z, for the columns of Z and not their loadings

    @classmethod
    def of(cls, mode: Mode, penalty: Array) -> Self:
        """Hold the information at a mode. A tiny ridge keeps M positive at an infinite shape.

        It is the expected information, which is positive, but scaled to the observed one for mu.
        The term then cancels ``log det(H)`` exactly where coefficients can stand in for effects.
        """
        random, p = mode.objective.random, mode.objective.n_coefficients
        designs, information = dense_columns(mode.objective), mode.expected.copy()
        ratio = np.maximum(mode.rows.information[0, 0], 0) / np.maximum(information[0, 0], 1e-300)
        information[0] *= np.sqrt(ratio)
        information[:, 0] *= np.sqrt(ratio)
        dense = gram(designs, information, p)
        dense += penalty + np.diag(1e-12 * np.diag(dense) + 1e-8)
        return cls(information, dense, cross(random, random.columns, designs, information, p))

    def at(self, mode: Mode) -> tuple[float, list[Array]]:
        """Return the term at a mode's covariances, and its derivative in each of them."""
        random = mode.objective.random
        products = random.transformed(mode.roots, self.products)
        cholesky = mode.objective.factorise(mode.loadings, self.information)
        solved, inverses = cholesky.solve(products), list(map(np.linalg.inv, mode.roots))
        scale = np.sqrt(np.diag(self.dense))
        whitening, log_determinant = _whitening(
            (self.dense - products @ solved.T) / scale / scale[:, None]
        )
        whitened = (whitening / scale) @ solved
        residuals = random.transformed(inverses, whitened)
        gradients = [np.einsum("pag,pbg->ab", x, x) / 2 for x in random.by_block(residuals)]
        return -log_determinant / 2, gradients
