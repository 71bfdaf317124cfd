"""The GB3 distribution over a population of groups, whose effects on the predictors are normal.

It is the mixture of `averaged`, with two differences. The shapes' own predictors are normal here,
which is exact. And the rules are finer, since a group's effect is often larger than the scatter of
y about it. They keep a probability within about 1e-5, or 1e-3 if a shape is below 0.5.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp

from .._math.density import kernel
from .._math.links import Link, log_shape
from .._math.quadrature import log_integral
from .._typing import Array
from .averaged import Averaged

# As in `averaged`. A standard deviation of 0 needs one node.
_LOCATION = np.array([0.0, 0.3, 1.0]), (1, 9, 21, 0)
_SHAPE = np.array([1e-7, 0.1, 0.6]), (1, 3, 7, 13)
_FAR = -16.0  # the log of a tail that the nodes no longer follow


@dataclass(frozen=True)
class Population(Averaged):
    """Its `cholesky` is for the predictors of alpha, beta and mu."""

    shape_links: tuple[Link, Link]
    shape_etas: Array  # (2, row)

    def _log_shapes(self, rows: Array, shifts: Array) -> Array:
        moved = self.shape_etas[:, None, rows] + shifts
        return np.array([log_shape(*pair)[0] for pair in zip(self.shape_links, moved, strict=True)])

    def _counts(self) -> Array:
        rules = (self.scales[1], _LOCATION), *((self.cholesky[k, k], _SHAPE) for k in (0, 1))
        return np.array([np.take(n, np.searchsorted(edges, sd)) for sd, (edges, n) in rules])

    def take(self, rows: Array) -> Self:
        return replace(super().take(rows), shape_etas=self.shape_etas[:, rows])

    def log_density(self, t: Array) -> Array:
        """Integrate over mu's effect by a rule about each row's own mode.

        Fixed nodes would miss it far out, where one outlier could then decide a score.
        """
        values, counts = super().log_density(t), self._counts()
        moves, counts[0] = counts[0] != 1, 1
        for rows, mixture in self._by_rule(counts) if moves.any() else ():
            assert mixture.shapes is not None
            some = rows[kept := moves[rows]]
            at_tau = self.typical.m[some] - mixture.centre[:, kept]
            a, b, peak = mixture.shapes[:, :, kept]
            arrays = np.broadcast_arrays(
                t[some] + at_tau, a, b, self.eta[some], self.cholesky[2, 2, some]
            )
            with np.errstate(all="ignore"):
                logs = _over_effect(self.link, *(x.ravel() for x in arrays)).reshape(a.shape)
            values[some] = logsumexp(logs + peak, axis=0, b=mixture.weights[:, None])
        return values

    def log_tails(self, t: Array) -> tuple[Array, Array]:
        """Far out, a tail is the density over the slope of its log, as for an exponential."""
        below, above = super().log_tails(t)
        if (far := np.flatnonzero(np.minimum(below, above) < _FAR)).size:
            some, step = self.take(far), 0.01 * self.width[far]
            left, right = (some.log_density(t[far] + x) for x in (-step, step))
            tail = (left + right) / 2 - np.log(np.abs(right - left) / (2 * step) + 1e-300)
            for logs in (below, above):
                logs[far] = np.where(logs[far] < _FAR, np.minimum(tail, _FAR / 2), logs[far])
        return below, above


def _over_effect(link: Link, target: Array, a: Array, b: Array, eta: Array, sd: Array) -> Array:
    """Return the log of the mean of the kernel at ``target - m``, as the predictor is normal."""

    def integrand(v: Array, rows: Array) -> tuple[Array, Array, Array]:
        m, slope, _ = link.forward(eta[rows] + sd[rows] * v)
        of_a, of_b, r = kernel(target[rows] - m, a[rows], b[rows])
        information = (a[rows] - r) * (b[rows] + r) / (a[rows] + b[rows]) * (slope * sd[rows]) ** 2
        return of_a + of_b - v**2 / 2, -r * slope * sd[rows] - v, 1 + np.maximum(information, 0)

    own, weight = link.inverse(target), (sd * link.forward(eta)[1]) ** 2 / (1 / a + 1 / b)
    start = np.clip((own - eta) / sd * weight / (1 + weight), -30, 30)
    return log_integral(integrand, start) - np.log(2 * np.pi) / 2
