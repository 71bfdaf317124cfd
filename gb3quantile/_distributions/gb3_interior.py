"""The GB3 distribution of each row, in the parameters of Bourguignon, Gallardo and Saulo (2021)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import polygamma

from .._math import interpolants, moments, tails
from .._math.density import kernel
from .._typing import Array
from .libby_novick import draw_log_odds
from .protocol import CORE, TAIL, Interior, both_ways


@dataclass(frozen=True)
class GB3Interior(Interior):
    """``t = m + d - d_tau``, where d is the centred log-odds of a Beta(a, b) variable.

    d_tau is the tau-quantile of d. A shape that is the same for all rows may have length 1.
    """

    tau: float
    m: Array
    log_a: Array
    log_b: Array

    @cached_property
    def shapes(self) -> tuple[Array, Array]:
        """Alpha and beta."""
        return np.exp(self.log_a), np.exp(self.log_b)

    @cached_property
    def _at_tau(self) -> Array:
        """The quantile d_tau and the log density at the mode, as (2, row)."""
        return interpolants.values(self.tau, self.log_a, self.log_b)

    @cached_property
    def standard(self) -> Array:
        """The mode of t and the two shapes, as (3, row)."""
        return np.array(np.broadcast_arrays(self.m - self._at_tau[0], *self.shapes))

    def take(self, rows: Array) -> Self:
        log_a, log_b = (x[rows] if len(x) > 1 else x for x in (self.log_a, self.log_b))
        return replace(self, m=self.m[rows], log_a=log_a, log_b=log_b)

    def quantile(self, level: Array | float) -> Array:
        if not isinstance(level, float):
            return self.m + (tails.quantile(level, *self.shapes) - self._at_tau[0])
        if level == self.tau:
            return self.m
        return self.m + (interpolants.values(level, self.log_a, self.log_b)[0] - self._at_tau[0])

    def log_density(self, t: Array) -> Array:
        of_a, of_b, _ = kernel(t - self.m + self._at_tau[0], *self.shapes)
        return of_a + of_b + self._at_tau[1]

    def log_tails(self, t: Array) -> tuple[Array, Array]:
        return tails.log_tails(t - self.m + self._at_tau[0], *self.shapes)

    def tail_at(self, t: Array, upper: Array, rows: Array) -> Array:
        centre, a, b = self.standard[:, rows]
        return tails.either_tail(t - centre, a, b, upper)

    def far_residuals(self, t: Array, limit: float) -> Array:
        d_tau = interpolants.values(self.tau, self.log_a, self.log_b, fitted=True, rough=True)[0]
        d, a, b = np.broadcast_arrays(t - self.m + d_tau, *self.shapes)
        # Half the fall in log density that a normal tail would have is a cheap first sieve.
        far, residuals = sum(kernel(d, *self.shapes)[:2]) < -(limit**2) / 4, np.zeros(len(t))
        if np.any(far):
            residuals[far] = tails.normal_score(*tails.log_tails(d[far], a[far], b[far]))
        return residuals

    def draw(self, rng: Any) -> Array:
        centre, a, b = self.standard
        return centre + draw_log_odds(a, b, len(centre), rng)

    @cached_property
    def landmarks(self) -> Array:
        """Values of t that follow each row's core, its tails and the shoulders between them."""
        centre, a, b = self.standard
        core = both_ways(CORE) * np.sqrt(1 / a + 1 / b)
        shoulders = np.where(np.minimum(a, b) < 2, both_ways(TAIL[:3]), 0)
        return centre + np.vstack([core, -TAIL[:, None] / a, TAIL[:, None] / b, shoulders])

    @property
    def variance(self) -> Array:
        return polygamma(1, self.shapes[0]) + polygamma(1, self.shapes[1])

    def mean(self) -> Array:
        return moments.mean(*self.standard)
