"""The distribution of y over a population of groups, whose effects on the predictors are normal.

It is the mixture of `averaged`, with two differences. The shapes' own predictors are normal here,
which is exact. And the rules are finer, since a group's effect is often larger than the scatter of
y about it. They keep a probability within about 1e-5, or 1e-3 if a shape is below 0.5.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, logsumexp

from .._math import moments
from .._math.density import kernel
from .._math.links import Link, log_shape
from .._math.quadrature import log_integral
from .._typing import Array
from .averaged import Averaged, triangular
from .bounded import CORE, TAIL, both_ways

# As in `averaged`. A standard deviation of 0 needs one node.
_LOCATION = np.array([0.0, 0.3, 1.0]), (1, 9, 21, 0)
_SHAPE = np.array([1e-7, 0.1, 0.6]), (1, 3, 7, 13)
_FAR = -16.0  # the log of a tail that the nodes no longer follow


@dataclass(frozen=True, kw_only=True)
class Population(Averaged):
    """Its `roots` are those of the predictors of mu, alpha and beta."""

    shape_links: tuple[Link, Link]
    shape_etas: Array  # (2, row)

    @cached_property
    def _cholesky(self) -> Array:
        """L for the predictors of alpha, beta and mu, as (3, 3, row)."""
        return triangular(self.roots[[1, 2, 0]])

    def _log_shapes(self, rows: Array, shifts: Array) -> Array:
        moved = self.shape_etas[:, None, rows] + shifts
        return np.array([log_shape(*pair)[0] for pair in zip(self.shape_links, moved, strict=True)])

    def _counts(self) -> Array:
        rules = (self.scales[1], _LOCATION), *((self._cholesky[k, k], _SHAPE) for k in (0, 1))
        return np.array([np.take(n, np.searchsorted(edges, sd)) for sd, (edges, n) in rules])

    def take(self, rows: Array) -> Self:
        some = vars(super().take(rows))
        roots, shape_etas = self.roots[:, :, rows], self.shape_etas[:, rows]
        return replace(self, **some, eta=self.eta[rows], roots=roots, shape_etas=shape_etas)

    def _mean_by_panels(self, rows: Array) -> Array:
        """Integrate the upper tail over y, by Gauss-Legendre panels in the log-odds."""
        some, logistic = self.take(rows), np.tile(both_ways(np.r_[CORE, TAIL[2:], 40]), len(rows))
        edges = np.sort(np.clip(np.vstack([some.landmarks(), logistic]), -750, 750), axis=0)
        half, total, places = (
            np.diff(edges, axis=0) / 2,
            expit(edges[0]),
            np.indices(edges[1:].shape)[1],
        )
        for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
            z = edges[:-1] + half * (1 + node)
            above = some.tail_at(z.ravel(), np.ones(z.size, dtype=bool), places.ravel())
            total = total + weight * np.sum(
                half * above.reshape(z.shape) * expit(z) * expit(-z), axis=0
            )
        return total

    def mean(self) -> Array:
        """Return the mean of each row."""
        rate = np.empty(len(self.eta))
        for rows, mixture in self._mixtures:
            if mixture.shapes is None:
                rate[rows] = self._mean_by_panels(rows)
                continue
            means = moments.mean(mixture.centre.ravel(), *mixture.shapes[:2].reshape(2, -1))
            rate[rows] = mixture.weights @ means.reshape(mixture.centre.shape)
        (lower, upper), (inside, _, high) = self.bounds, self.masses
        return lower + (upper - lower) * (inside * rate + high)

    def interior_log_density(self, log_odds: Array) -> Array:
        """Integrate over mu's effect by a rule about each row's own mode.

        Fixed nodes would miss it far out, where one outlier could then decide a score.
        """
        values, counts = super().interior_log_density(log_odds), self._counts()
        moves, counts[0] = counts[0] != 1, 1
        for rows, mixture in self._by_rule(counts) if moves.any() else ():
            assert mixture.shapes is not None
            some = rows[kept := moves[rows]]
            at_tau = self.m[some] - mixture.centre[:, kept]
            a, b, peak = mixture.shapes[:, :, kept]
            arrays = np.broadcast_arrays(
                log_odds[some] + at_tau, a, b, self.eta[some], self._cholesky[2, 2, some]
            )
            with np.errstate(all="ignore"):
                logs = _over_effect(self.link, *(x.ravel() for x in arrays)).reshape(a.shape)
            values[some] = logsumexp(logs + peak, axis=0, b=mixture.weights[:, None])
        return values

    def interior_log_tails(self, log_odds: Array) -> tuple[Array, Array]:
        """Far out, a tail is the density over the slope of its log, as for an exponential."""
        below, above = super().interior_log_tails(log_odds)
        if (far := np.flatnonzero(np.minimum(below, above) < _FAR)).size:
            some, step = self.take(far), 0.01 * (self.scales[0] * np.hypot(1, self.scales[1]))[far]
            left, right = (some.interior_log_density(log_odds[far] + x) for x in (-step, step))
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
