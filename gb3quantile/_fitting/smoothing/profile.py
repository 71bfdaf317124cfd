"""The marginal likelihood along one smoothing parameter, over its whole range.

With the other penalties held and their coefficients integrated out, the coefficients b of one
penalty have an information I and a score g at ``b = 0``. In the directions that solve
``I v = d S v``, their prior has the variance ``s = 1 / lambda`` and they are independent, so::

    Var(b_k) = 1 / (d_k + 1 / s),    E(b_k) = g_k Var(b_k)
    V(s) = sum_k [g_k**2 Var(b_k) - log(1 + s d_k)] / 2

One decomposition therefore gives V at every s, as in the method of Demmler and Reinsch (1975).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from ..._typing import Array

_ROUNDING = 1e-13  # of an information whose diagonal is about 1


@dataclass(frozen=True)
class Profile:
    """One penalty's k directions. Everything is on the scale of the user's observations."""

    information: Array  # (k,): d
    score: Array  # (k,): g
    moves: Array  # (p, k): how all of theta follows a unit along each direction

    @classmethod
    def of(
        cls, places: Array, entries: Array, information: Array, covariance: Array, mode: Array
    ) -> Self:
        """Decompose the coefficients at `places`, whose S has these diagonal `entries`.

        `information` holds their columns of H. `covariance` and `mode` hold their rows of the
        posterior's at any lambda. With C the covariance, I is ``inv(C_bb) (C H)_bb``. The simpler
        ``inv(C_bb) - lambda S`` would cancel at a large lambda. The d can span 20 powers of ten, so
        we decompose a root of I.
        """
        sd = np.sqrt(np.diag(covariance[:, places]))
        correlation = covariance[:, places] / sd / sd[:, None]
        solved = np.linalg.solve(correlation, np.c_[covariance, mode] / sd[:, None])
        regression, score = solved[:, :-1] / sd[:, None], solved[:, -1] / sd
        marginal = regression @ information
        scale = np.sqrt(np.diag(information[places]).clip(0))
        scale[scale < 1e-100] = 1.0
        sizes, axes = np.linalg.eigh((marginal + marginal.T) / 2 / scale / scale[:, None])
        seen = sizes > _ROUNDING
        root = np.sqrt(np.where(seen, sizes, 0.0))[:, None] * axes.T * scale / np.sqrt(entries)
        left, lengths, directions = np.linalg.svd(root)
        # g lies in the span of I. Going through its root keeps rounding out of other directions.
        whitened = axes.T @ (score / scale) / np.sqrt(np.where(seen, sizes, np.inf))
        moves = regression.T @ (directions / np.sqrt(entries)).T
        return cls(lengths**2, lengths * (whitened @ left), moves)

    def posterior(self, prior_variances: Array) -> tuple[Array, Array]:
        """Return the means and the variances under each prior, both as (prior, direction).

        A prior has one variance, or one for each direction.
        """
        variances = 1 / (self.information + 1 / prior_variances.reshape(len(prior_variances), -1))
        return self.score * variances, variances

    def log_marginal(self, prior_variances: Array) -> Array:
        """Return V under each prior, measured from its value at a variance of 0."""
        log_determinant = np.log1p(np.outer(prior_variances, self.information)).sum(axis=1)
        return (self.posterior(prior_variances)[0] @ self.score - log_determinant) / 2

    def maximum(self, prior_variances: Array) -> float:
        """Return the variance with the highest V, within the range of an increasing grid."""

        def slope(s: float) -> float:
            shares = 1 / (1 + s * self.information)
            return float(shares @ (self.score**2 * shares - self.information))

        k = int(self.log_marginal(prior_variances).argmax())
        low, high = prior_variances[max(k - 1, 0)], prior_variances[: k + 2][-1]
        if slope(low) > 0 > slope(high):
            return float(brentq(slope, low, high, xtol=1e-10 * low))
        return float(prior_variances[k])
