"""What REML adds to each row's log-likelihood, for the shapes.

Cox and Reid's adjustment takes half the log determinant of mu's information from the
log-likelihood, so that the shapes allow for what mu has fitted. To first order that is
``- h log(W) / 2`` on each row, with h its leverage and ``W = a b / (a + b + 1)``. The fit renews
h until it settles, and the score is then exact. Noise of variance v, as counts have, turns W into
``W / (1 + v W)``.
"""

from dataclasses import dataclass

import numpy as np

from .._math.links import Link, log_shape
from .._typing import Array
from .objective import RowTerms

# A normal prior on log(alpha / beta), counted once for the whole table. At two standard deviations
# the shapes differ 400-fold, which no table of ordinary size can tell from infinity.
SKEW_SD = 3.0


@dataclass(frozen=True)
class Restriction:
    """The adjustment and the prior. Its response is each row's leverage per copy, and noise."""

    links: tuple[Link, ...]
    total_weight: float

    def terms(self, y: Array, etas: list[Array], order: int, expected: bool) -> RowTerms:
        """Return their sum and its derivatives up to `order`, 1 or 2."""
        (x, dx, ddx), (z, dz, ddz) = (log_shape(self.links[k], etas[k]) for k in (1, 2))
        a, b, half = np.exp(x), np.exp(z), y[:, 0] / 2
        p, q = a / (a + b + 1), b / (a + b + 1)
        prior, share = 1 / (SKEW_SD**2 * self.total_weight), 1 / (1 + b * p * y[:, 1])
        value = -half * (z + np.log(p * share)) - prior * (x - z) ** 2 / 2
        half, by_a, by_b = half * share, 1 - p, 1 - q
        by_x, by_z = -half * by_a - prior * (x - z), -half * by_b + prior * (x - z)
        information = {}
        if order == 2:
            bend, lost = (
                (0.0 if expected else 1.0),
                1 - share,
            )  # only the prior's is sure to be positive
            information = {
                (1, 1): (prior - bend * half * by_a * (p + lost * by_a)) * dx**2
                - bend * by_x * ddx,
                (1, 2): (bend * half * (p * q - lost * by_a * by_b) - prior) * dx * dz,
                (2, 2): (prior - bend * half * by_b * (q + lost * by_b)) * dz**2
                - bend * by_z * ddz,
            }
        return RowTerms(value, [np.zeros(1), by_x * dx, by_z * dz], information)
