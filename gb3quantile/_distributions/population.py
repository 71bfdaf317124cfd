"""The GB3 distribution over a population of groups, whose effects on the predictors are normal.

It is the mixture of `averaged`, with two differences. The shapes' own predictors are normal here,
which is exact. And the rules are finer, since a group's effect is often larger than the scatter of
y about it. They keep a probability within about 1e-5, or 1e-3 if a shape is below 0.5.

A quantile's distance from mu is a smooth function of a few numbers, so many rows read it from a
table, which is about as accurate as those rules.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from scipy.special import expit, logsumexp, ndtr, ndtri

from .._math import interpolants, moments
from .._math.density import kernel
from .._math.links import MU_LINKS, Link, log_shape
from .._math.quadrature import hermite, log_integral
from .._math.tiles import tabulated
from .._typing import Array
from .averaged import Averaged
from .gb3_interior import GB3Interior

# As in `averaged`. A standard deviation of 0 needs one node.
_LOCATION = np.array([0.0, 0.3, 1.0]), (1, 9, 21, 0)
_SHAPE = np.array([1e-7, 0.1, 0.6]), (1, 3, 7, 13)
_FAR = -16.0  # the log of a tail that the nodes no longer follow
_ROWS_WORTH_A_TABLE = 100
_ROWS_WORTH_A_COSTLY_TABLE = 4000  # one of three dimensions, with groups in the shapes too
# The widths of a tile in the coordinates of `_distances`. The shapes' own variances are not tiled.
_TILE = np.array([1.0, 1.0, 0.7, 1.0, 2.0, 0.0, 0.0, 0.0])
# For the mean: Hermite's nodes for mu's effect, by its standard deviation on the log-odds, and a
# trapezoid rule for the scatter about it, in units of its width. That needs shapes of at least 1.
_EFFECT, _STEPS = (np.array([0.0, 0.5, 1.0, 2.0]), (1, 7, 11, 25, 81)), np.linspace(-2.4, 2.4, 29)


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

    def quantile(self, level: Array | float) -> Array:
        if len(self.eta) < _ROWS_WORTH_A_TABLE:
            return super().quantile(level)
        typical, is_logit = self.typical, self.link is MU_LINKS["logit"]
        points = np.broadcast_arrays(
            0.0 if is_logit else self.eta,
            np.logaddexp(-typical.log_a, -typical.log_b),
            np.arcsinh(self.cholesky[2, 2] / self.scales[0]),
            typical.log_a - typical.log_b,
            ndtri(level),
            *self.cholesky[[0, 1, 1], [0, 0, 1]],
        )
        settings, always = (typical.tau, self.link, self.shape_links), [1, 2] + [0] * (not is_logit)
        most = 2 if self.cholesky[:2].any() and len(self.eta) < _ROWS_WORTH_A_COSTLY_TABLE else 3
        distances = tabulated(_distances, settings, np.array(points), _TILE, always, most)
        quantile = typical.m + self.width * distances
        if (missed := np.flatnonzero(np.isnan(distances))).size:
            levels = np.broadcast_to(level, self.eta.shape)[missed]
            quantile[missed] = Averaged.quantile(self.take(missed), levels)
        return quantile

    def mean(self) -> Array:
        """The rate is smooth in mu's effect, however narrow the scatter about that is."""
        counts, means = self._counts(), np.empty(len(self.eta))
        counts[0] = np.take(_EFFECT[1], np.searchsorted(_EFFECT[0], np.prod(self.scales, axis=0)))
        for rule in np.unique(counts, axis=1).T:
            rows = np.flatnonzero((rule == counts.T).all(axis=1))
            (z, weights), total = hermite(rule[0]), np.zeros(len(rows))
            m = self.link.forward(self.eta[rows] + np.outer(z, self.cholesky[2, 2, rows]))[0]
            for first, second in product(*(zip(*hermite(n), strict=True) for n in rule[1:])):
                shifts = np.einsum("j,ijn->in", [first[0], second[0]], self.cholesky[:2, :2, rows])
                log_a, log_b = self._log_shapes(rows, shifts[:, None])[:, 0]
                modes = m - interpolants.values(self.typical.tau, log_a, log_b)[0]
                each = _means(modes, np.exp(log_a), np.exp(log_b))
                total += first[1] * second[1] * (weights @ each)
            means[rows] = total
        return means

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


def _distances(tau: float, link: Link, shape_links: tuple[Link, Link], points: Array) -> Array:
    """Return how far a quantile lies from mu, in units of the mixture's width."""
    eta, spread, ratio, skew, score, *of_shapes = points
    log_shapes = np.logaddexp(0, [skew, -skew]) - spread
    m, cholesky = link.forward(eta)[0], np.zeros((3, 3, len(eta)))
    cholesky[[0, 1, 1, 2], [0, 0, 1, 2]] = *of_shapes, np.sinh(ratio) * np.exp(spread / 2)
    etas = np.array([x.inverse(values) for x, values in zip(shape_links, log_shapes, strict=True)])
    mixture = Population(GB3Interior(tau, m, *log_shapes), link, eta, cholesky, shape_links, etas)
    return (Averaged.quantile(mixture, ndtr(score)) - m) / mixture.width


def _means(modes: Array, a: Array, b: Array) -> Array:
    """Return the GB3 means for some `modes`, as (node, row), with each row's own shapes."""
    d = np.outer(3 * np.sinh(_STEPS), np.sqrt(1 / a + 1 / b))
    weights = np.exp(sum(kernel(d, a, b)[:2])) * np.cosh(_STEPS)[:, None]
    means = np.array([np.sum(weights * expit(mode + d), axis=0) for mode in modes]) / weights.sum(0)
    if (wide := np.minimum(a, b) < 1).any():
        arrays = np.broadcast_arrays(modes[:, wide], a[wide], b[wide])
        means[:, wide] = moments.mean(*map(np.ravel, arrays)).reshape(len(modes), -1)
    return means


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
