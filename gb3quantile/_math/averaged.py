"""The distribution of y, averaged over normal doubt in each row's parameters.

The average is a fixed Gauss-Hermite rule, so it is the same on every call, and a row's result
does not depend on the other rows. Doubt in the shapes is taken as normal in the spread,
``log(1 / a + 1 / b)``, and the skewness, ``log(a / b)``. The likelihood is a narrow ridge along
the second, which would be curved in the log shapes themselves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from scipy.special import expit, ndtr, ndtri

from .._typing import Array
from . import surface, tails
from .conditional import Conditional
from .density import kernel
from .links import MAX_LOG_SHAPE, MIN_LOG_SHAPE, Link

# Nodes for each dimension, and the standard deviations up to which each count serves. The
# location's is in units of the distribution's own width. These keep a probability within 1e-3.
_LOCATION = np.array([0.1, 0.3, 0.6, 1.0]), (2, 3, 5, 9, 0)
_SPREAD = np.array([0.06, 0.15]), (2, 3, 5)
_SKEW = np.array([0.3]), (2, 3)
# Where the location's doubt is the wider, it is integrated exactly, and y's own scatter gets nodes.
_SCATTER_NODES = 15
_MOST_SHAPE_DOUBT = 3.0  # a shape on its way to infinity has any standard error
_NEWTON_STEPS = 60


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Return nodes and weights for the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@dataclass(frozen=True)
class _Mixture:
    """Components as (node, row): GB3 log-odds about `centre`, or normal predictors about `eta`."""

    link: Link
    weights: Array
    centre: Array
    shapes: Array | None = None  # alpha, beta and the log density at the mode
    eta: Array | None = None
    width: Array | None = None

    def tail(self, t: Array, upper: Array, rows: Array) -> Array:
        """Return the probability below t, or above it where `upper`, on some rows."""
        d, sign = t - self.centre[:, rows], np.where(upper, -1.0, 1.0)
        if self.shapes is None:
            return self.weights @ ndtr(sign * self._score(d, rows))
        a, b = self.shapes[:2, :, rows]
        return self.weights @ tails.lower_tail(
            sign * d, np.where(upper, b, a), np.where(upper, a, b)
        )

    def _score(self, d: Array, rows: Array | slice) -> Array:
        assert self.eta is not None and self.width is not None
        return (self.link.inverse(d) - self.eta[:, rows]) / self.width[rows]

    def log_density(self, t: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the log density of the log-odds."""
        d = t - self.centre[:, rows]
        if self.shapes is not None:
            a, b, peak = self.shapes[:, :, rows]
            each = sum(kernel(d, a, b)[:2], peak)
        else:
            assert self.width is not None
            slope = self.link.forward(self.link.inverse(d))[1]
            each = -(self._score(d, rows) ** 2) / 2 - np.log(
                np.sqrt(2 * np.pi) * self.width[rows] * slope
            )
        top = each.max(axis=0)
        return top + np.log(self.weights @ np.exp(each - top))

    def quantile(self, level: Array, t: Array, scale: Array) -> Array:
        """Solve from t, by Newton steps on the normal score, which is nearly a straight line."""
        upper, rows, t = level > 0.5, np.arange(len(t)), t.copy()
        sign, target = np.where(upper, -1.0, 1.0), ndtri(level)
        low, high, reach = np.full(len(t), -np.inf), np.full(len(t), np.inf), 2 * scale
        for _ in range(_NEWTON_STEPS):
            here = t[rows]
            score = sign[rows] * ndtri(
                np.clip(self.tail(here, upper[rows], rows), 1e-300, 1 - 1e-16)
            )
            miss = score - target[rows]
            low[rows], high[rows] = (
                np.where(miss < 0, here, low[rows]),
                np.where(miss > 0, here, high[rows]),
            )
            step = (
                -miss * np.exp(-(score**2) / 2 - self.log_density(here, rows)) / np.sqrt(2 * np.pi)
            )
            trial = here + np.clip(
                np.where(np.isnan(step), -np.sign(miss) * np.inf, step), -reach[rows], reach[rows]
            )
            close = np.abs(miss) < 1e-5  # the step just taken squares this error
            inside = (trial > low[rows]) & (trial < high[rows])
            middle = (low[rows] + high[rows]) / 2
            t[rows] = np.where(close | inside | ~np.isfinite(middle), trial, middle)
            rows, reach = rows[~close], 2 * reach
            if not rows.size:
                break
        return t


@dataclass(frozen=True, kw_only=True)
class Averaged(Conditional):
    """A `Conditional` whose quantiles and density allow for the doubt in its parameters."""

    link: Link
    eta: Array  # mu's predictor
    roots: Array  # (3, component, row): of the covariance of that predictor and the log shapes

    is_gb3 = False

    @cached_property
    def _doubt(self) -> Array:
        """The Cholesky factor for the spread, the skewness and mu's predictor, as (3, 3, row)."""
        of_eta, of_a, of_b = self.roots
        share = expit(self.log_b - self.log_a)
        vectors = [-share * of_a - (1 - share) * of_b, of_a - of_b, of_eta.copy()]
        factor = np.zeros((3, 3, len(self.eta)))
        for k, vector in enumerate(vectors):
            factor[k, k] = np.linalg.norm(vector, axis=0)
            unit = vector / np.maximum(factor[k, k], 1e-150)
            for j in range(k + 1, 3):
                factor[j, k] = np.sum(vectors[j] * unit, axis=0)
                vectors[j] -= factor[j, k] * unit
        size = np.linalg.norm(factor[:2], axis=1, keepdims=True)
        factor[:2] /= np.maximum(size / _MOST_SHAPE_DOUBT, 1.0)
        return factor

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """The width of each row's own log-odds, and the doubt in their location beside it."""
        width = np.broadcast_to(np.sqrt(np.exp(-self.log_a) + np.exp(-self.log_b)), self.eta.shape)
        return width, self._doubt[2, 2] * self.link.forward(self.eta)[1] / width

    def _mixture(self, rows: Array, counts: tuple[int, int, int]) -> _Mixture:
        doubt, (n_location, *n_shapes) = self._doubt[:, :, rows], counts
        (first, first_weights), (second, second_weights) = map(hermite, n_shapes)
        nodes = np.array(list(product(first, second)))
        weights = np.outer(first_weights, second_weights).ravel()
        log_a, log_b = (np.broadcast_to(x, self.eta.shape)[rows] for x in (self.log_a, self.log_b))
        moves = np.einsum("kj,ijn->ikn", nodes, doubt[:, :2])
        spread, skew = np.logaddexp(-log_a, -log_b) + moves[0], log_a - log_b + moves[1]
        logs = np.clip(
            [np.logaddexp(0, s * skew) - spread for s in (1, -1)], MIN_LOG_SHAPE, MAX_LOG_SHAPE
        )
        eta, flat = self.eta[rows] + moves[2], logs.reshape(2, -1)
        at_tau, peak = surface.values(self.tau, *flat).reshape(2, *eta.shape)
        points, masses = hermite(n_location or _SCATTER_NODES)
        weights, n = np.outer(masses, weights).ravel(), len(rows)
        if n_location:
            m = self.link.forward(eta + points[:, None, None] * doubt[2, 2])[0]
            shapes = np.tile([*np.exp(logs), peak], (1, len(points), 1))
            return _Mixture(self.link, weights, (m - at_tau).reshape(-1, n), shapes)
        scatter = np.array([surface.values(float(p), *flat)[0] for p in ndtr(points)])
        centre = (scatter.reshape(-1, *eta.shape) - at_tau).reshape(-1, n)
        return _Mixture(
            self.link, weights, centre, None, np.tile(eta, (len(points), 1)), doubt[2, 2]
        )

    @cached_property
    def _mixtures(self) -> list[tuple[Array, _Mixture]]:
        return list(self._by_rule())

    def _by_rule(self) -> Iterator[tuple[Array, _Mixture]]:
        """Yield the rows that take each rule, with their components."""
        doubt, (_, location) = self._doubt, self._scales
        # The location also moves with the shapes' nodes, so their rules must resolve that too.
        along = (
            np.linalg.norm(doubt[2, :2], axis=0) * self.link.forward(self.eta)[1] / self._scales[0]
        )
        sizes = (
            location,
            np.maximum(doubt[0, 0], along / 4),
            np.maximum(np.hypot(*doubt[1, :2]), along),
        )
        rules = zip(sizes, (_LOCATION, _SPREAD, _SKEW), strict=True)
        counts = np.array([np.take(n, np.searchsorted(edges, size)) for size, (edges, n) in rules])
        for rule in np.unique(counts, axis=1).T:
            rows = np.flatnonzero((rule == counts.T).all(axis=1))
            yield rows, self._mixture(rows, tuple(rule.tolist()))

    def interior_log_odds(self, level: Array | float) -> Array:
        """Return the log-odds of a quantile of the averaged GB3 part."""
        (width, ratio), levels = self._scales, np.broadcast_to(level, self.eta.shape)
        middle, stretch = super().interior_log_odds(0.5), np.hypot(1, ratio)
        start = middle + (super().interior_log_odds(level) - middle) * stretch
        found = np.empty(len(start))
        with np.errstate(all="ignore"):
            for rows, mixture in self._mixtures:
                found[rows] = mixture.quantile(levels[rows], start[rows], (width * stretch)[rows])
        return found

    def density_at(self, log_odds: Array, rows: Array) -> Array:
        """Return the log density of the averaged GB3 part's log-odds, on some rows."""
        found = np.empty(len(log_odds))
        with np.errstate(all="ignore"):
            for own, mixture in self._mixtures:
                places = np.minimum(np.searchsorted(own, rows), len(own) - 1)
                held = own[places] == rows
                found[held] = mixture.log_density(log_odds[held], places[held])
        return found

    def interior_log_density(self, log_odds: Array) -> Array:
        """Return it on every row."""
        return self.density_at(log_odds, np.arange(len(log_odds)))
