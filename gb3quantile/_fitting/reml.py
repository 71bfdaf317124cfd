"""The REML adjustment, which makes the shapes allow for what mu has fitted.

The adjusted profile likelihood of Cox and Reid (1987) takes ``log det(X' W X + S) / 2`` from the
log-likelihood, where X is mu's design and W holds its working weights. Its derivative in one row's
log weight is h / 2, with h that row's leverage. So at fixed leverages each row's value gains::

    - h log(W / (1 + v W)) / 2,    W = a b / (a + b + 1)

where v is the sampling variance of a count, and otherwise 0. Performance iteration renews h until
it settles, and the score is then that of Cox and Reid, as in Smyth and Verbyla (1999).

With random effects, their own share of that determinant is in the Laplace approximation, so h is
only the coefficients' share.

We depart from them in two ways. The adjustment is left out of mu's own score. And a normal prior
on ``log(a / b)`` is added, because small tables hardly determine the skewness.
"""

from dataclasses import dataclass

import numpy as np

from .._likelihood.family import Likelihood, RowDerivatives
from .._likelihood.gb3 import SHAPES
from .._math.links import Link, log_shape
from .._typing import Array

# Of the prior, which counts once for the whole table. At two standard deviations the shapes differ
# 400-fold, which no table of ordinary size can tell from infinity.
SKEW_SD = 3.0


@dataclass(frozen=True)
class REMLAdjustment(Likelihood):
    """The adjustment and the prior. y has shape (n_rows, 2): h for one observation, and v.

    Its expected information is the prior's alone, since only that is sure to be positive.
    """

    links: tuple[Link, ...]
    n_observations: float

    def derivatives(
        self, y: Array, etas: list[Array], order: int, expected: bool
    ) -> RowDerivatives:
        """Return their sum, and its derivatives through ``x = log(a)`` and ``z = log(b)``."""
        (x, dx, ddx), (z, dz, ddz) = (log_shape(self.links[k], etas[k]) for k in SHAPES)
        a, b, half_h = np.exp(x), np.exp(z), y[:, 0] / 2
        p, q = a / (a + b + 1), b / (a + b + 1)
        prior, reliability = 1 / (SKEW_SD**2 * self.n_observations), 1 / (1 + b * p * y[:, 1])
        value = -half_h * (z + np.log(p * reliability)) - prior * (x - z) ** 2 / 2
        weight, w_x, w_z = half_h * reliability, 1 - p, 1 - q  # w_x and w_z are slopes of log W
        by_x, by_z = -weight * w_x - prior * (x - z), -weight * w_z + prior * (x - z)
        information = {}
        if order == 2 and expected:
            information = {(1, 1): prior * dx**2, (1, 2): -prior * dx * dz, (2, 2): prior * dz**2}
        elif order == 2:
            lost = 1 - reliability
            information = {
                (1, 1): (prior - weight * w_x * (p + lost * w_x)) * dx**2 - by_x * ddx,
                (1, 2): (weight * (p * q - lost * w_x * w_z) - prior) * dx * dz,
                (2, 2): (prior - weight * w_z * (q + lost * w_z)) * dz**2 - by_z * ddz,
            }
        return RowDerivatives(value, [np.zeros(1), by_x * dx, by_z * dz], information)  # type: ignore[arg-type]
