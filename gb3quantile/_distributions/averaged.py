"""The GB3 distribution, averaged over the uncertainty in each row's parameters.

With a row's parameters normal about their estimates, with covariance ``L L'``::

    F(y) = sum over k of w_k F(y | estimates + L z_k)

The nodes z and weights w are a product of Gauss-Hermite rules. They are fixed, so the result is
the same on every call, and a row's does not depend on the other rows. The parameters taken as
normal are mu's predictor, the spread ``log(1 / a + 1 / b)`` and the skewness ``log(a / b)``. The
likelihood is a narrow ridge along the last, which would be curved in the log shapes themselves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy.special import expit, ndtr, ndtri

from .._math import interpolants, moments, tails
from .._math.density import kernel
from .._math.links import MAX_LOG_SHAPE, MIN_LOG_SHAPE, Link
from .._math.quadrature import hermite, safeguard
from .._typing import Array
from .gb3_interior import GB3Interior
from .protocol import SCORES, Interior

# Nodes for each dimension, and the standard deviations up to which each count serves. The
# location's is in units of the distribution's own width. These keep a probability within 1e-3.
# A count of 0 marks a location whose standard error exceeds that width. The location is then
# integrated exactly, and the nodes go to the scatter of y about it.
_LOCATION = np.array([0.1, 0.3, 0.6, 1.0]), (2, 3, 5, 9, 0)
_SPREAD = np.array([0.06, 0.15]), (2, 3, 5)
_SKEW = np.array([0.3]), (2, 3)
_MAX_SHAPE_SD = 3.0  # a shape on its way to infinity has any standard error
_NEWTON_STEPS = 60


def triangular(roots: Array) -> Array:
    """Return lower triangular roots as (k, k, row), from any of shape (k, component, row).

    This is modified Gram-Schmidt, for all rows at once.
    """
    vectors, cholesky = roots.copy(), np.zeros((len(roots), len(roots), roots.shape[2]))
    for k, vector in enumerate(vectors):
        cholesky[k, k] = np.linalg.norm(vector, axis=0)
        unit = vector / np.maximum(cholesky[k, k], 1e-150)
        for j in range(k + 1, len(roots)):
            cholesky[j, k] = np.sum(vectors[j] * unit, axis=0)
            vectors[j] -= cholesky[j, k] * unit
    return cholesky


@dataclass(frozen=True)
class _Mixture:
    """A finite mixture for each row's log-odds t, with `weights` as (node,).

    A component is a distribution of ``d = t - centre``. With `shapes`, d is the centred log-odds
    of a beta variable. Without, ``link.inverse(d)`` is normal with mean `eta` and sd `width`.
    `centre` and `eta` are (node, row), `shapes` is (3, node, row), and `width` is (row,).
    """

    link: Link
    weights: Array
    centre: Array
    shapes: Array | None = None  # alpha, beta and the log density at the mode
    eta: Array | None = None
    width: Array | None = None

    def tail(self, t: Array, upper: Array, rows: Array) -> Array:
        """Return the probability below t, or above it where `upper`, on some rows."""
        d = t - self.centre[:, rows]
        if self.shapes is None:
            return self.weights @ ndtr(np.where(upper, -1.0, 1.0) * self._standardised(d, rows))
        return self.weights @ tails.either_tail(
            d, self.shapes[0][:, rows], self.shapes[1][:, rows], upper
        )

    def _standardised(self, d: Array, rows: Array | slice) -> Array:
        assert self.eta is not None and self.width is not None
        return (self.link.inverse(d) - self.eta[:, rows]) / self.width[rows]

    def log_density(self, t: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the log density of the log-odds."""
        d = t - self.centre[:, rows]
        if self.shapes is not None:
            a, b, peak = self.shapes[:, :, rows]
            components = sum(kernel(d, a, b)[:2], peak)
        else:
            assert self.width is not None
            slope = self.link.forward(self.link.inverse(d))[1]
            log_scale = np.log(np.sqrt(2 * np.pi) * self.width[rows] * slope)
            components = -(self._standardised(d, rows) ** 2) / 2 - log_scale
        top = components.max(axis=0)
        return top + np.log(self.weights @ np.exp(components - top))

    def quantile(self, level: Array, t: Array, scale: Array) -> Array:
        """Solve ``F(t) = level`` for each row, from a start t with first steps of about `scale`.

        Newton's method runs on ``z = ndtri(F(t))``, which is nearly a straight line in t. Its
        slope is the mixture's density over the normal density at z.
        """
        upper, rows, t = level > 0.5, np.arange(len(t)), t.copy()
        sign, target = np.where(upper, -1.0, 1.0), ndtri(level)
        low, high, max_step = np.full(len(t), -np.inf), np.full(len(t), np.inf), 2 * scale
        for _ in range(_NEWTON_STEPS):
            here = t[rows]
            z = sign[rows] * ndtri(self.tail(here, upper[rows], rows).clip(1e-300, 1 - 1e-16))
            error = z - target[rows]
            low[rows] = np.where(error < 0, here, low[rows])
            high[rows] = np.where(error > 0, here, high[rows])
            step = -error * np.exp(-(z**2) / 2 - self.log_density(here, rows)) / np.sqrt(2 * np.pi)
            step = np.where(np.isnan(step), -np.sign(error) * np.inf, step)
            trial = here + np.minimum(np.maximum(step, -max_step[rows]), max_step[rows])
            converged = np.abs(error) < 1e-5  # the step just taken squares this error
            t[rows] = safeguard(trial, low[rows], high[rows], accept=converged)
            rows, max_step = rows[~converged], 2 * max_step
            if not rows.size:
                break
        return t


@dataclass(frozen=True)
class Averaged(Interior):
    """The mixture of a `typical` distribution over normal errors in its parameters."""

    typical: GB3Interior
    link: Link
    eta: Array  # mu's predictor
    cholesky: Array  # (3, 3, row): L for the spread, the skewness and that predictor

    @classmethod
    def of(cls, typical: GB3Interior, link: Link, eta: Array, roots: Array) -> Self:
        """Make it from the roots of mu's predictor and the log shapes, as (3, component, row).

        The delta method carries those to the spread and the skewness. Their standard deviations are
        then capped, since the normal approximation fails for a shape that is nearly infinite.
        """
        (of_eta, of_a, of_b), share = roots, expit(typical.log_b - typical.log_a)
        cholesky = triangular(np.array([-share * of_a - (1 - share) * of_b, of_a - of_b, of_eta]))
        shape_sd = np.linalg.norm(cholesky[:2], axis=1, keepdims=True)
        cholesky[:2] /= np.maximum(shape_sd / _MAX_SHAPE_SD, 1.0)
        return cls(typical, link, eta, cholesky)

    def take(self, rows: Array) -> Self:
        typical, cholesky = self.typical.take(rows), self.cholesky[:, :, rows]
        return replace(self, typical=typical, eta=self.eta[rows], cholesky=cholesky)

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """The rough sd of each row's log-odds, and their location's standard error over that."""
        a, b = self.typical.shapes
        width = np.broadcast_to(np.sqrt(1 / a + 1 / b), self.eta.shape)
        return width, self.cholesky[2, 2] * self.link.forward(self.eta)[1] / width

    @cached_property
    def width(self) -> Array:
        """The rough sd of the mixture."""
        return self.scales[0] * np.hypot(1, self.scales[1])

    def _log_shapes(self, rows: Array, shifts: Array) -> Array:
        """Return some rows' log shapes, after shifts of shape (2, node, row) in L's first two."""
        log_a, log_b = (some := self.typical.take(rows)).log_a, some.log_b
        spread, skew = np.logaddexp(-log_a, -log_b) + shifts[0], log_a - log_b + shifts[1]
        log_shapes = np.array([np.logaddexp(0, skew) - spread, np.logaddexp(0, -skew) - spread])
        return np.clip(log_shapes, MIN_LOG_SHAPE, MAX_LOG_SHAPE)

    def _mixture(self, rows: Array, counts: tuple[int, int, int]) -> _Mixture:
        """Return some rows' mixture, with `counts` nodes for the location, spread and skewness."""
        cholesky, (n_location, *n_shapes) = self.cholesky[:, :, rows], counts
        (first, first_weights), (second, second_weights) = map(hermite, n_shapes)
        nodes = np.array(list(product(first, second)))
        weights = np.outer(first_weights, second_weights).ravel()
        shifts = np.einsum("kj,ijn->ikn", nodes, cholesky[:, :2])
        log_shapes = self._log_shapes(rows, shifts[:2])
        eta, flat = self.eta[rows] + shifts[2], log_shapes.reshape(2, -1)
        if (log_shapes == log_shapes[:, :, :1]).all():  # the rows can share their quantiles
            flat = log_shapes[:, :, 0]

        def at(level: float) -> Array:
            return np.broadcast_to(
                interpolants.values(level, *flat).reshape(2, len(eta), -1), log_shapes.shape
            )

        at_tau, peak = at(self.typical.tau)
        points, masses = hermite(n_location or len(SCORES))
        weights, n = np.outer(masses, weights).ravel(), len(rows)
        if n_location:
            m = self.link.forward(eta + points[:, None, None] * cholesky[2, 2])[0]
            shapes = np.tile([*np.exp(log_shapes), peak], (1, len(points), 1))
            return _Mixture(self.link, weights, (m - at_tau).reshape(-1, n), shapes)
        scatter = np.array([at(float(p))[0] for p in ndtr(points)])
        centre = (scatter - at_tau).reshape(-1, n)
        eta = np.tile(eta, (len(points), 1))
        return _Mixture(self.link, weights, centre, eta=eta, width=cholesky[2, 2])

    def _counts(self) -> Array:
        """Return each row's numbers of nodes, as (3, row)."""
        cholesky, (width, location) = self.cholesky, self.scales
        # With a shape at infinity the skewness's axis is rounding, which must not choose the rule.
        stray = cholesky[2, 1] * (cholesky[1, 1] < 1e-12 * np.abs(cholesky[1, 0]))
        location = np.hypot(location, stray * self.link.forward(self.eta)[1] / width)
        # The location also moves with the shapes' nodes, so their rules must resolve that too.
        along = np.linalg.norm(cholesky[2, :2], axis=0) * self.link.forward(self.eta)[1] / width
        spread = np.maximum(cholesky[0, 0], along / 4)
        skew = np.maximum(np.hypot(*cholesky[1, :2]), along)
        rules = (location, _LOCATION), (spread, _SPREAD), (skew, _SKEW)
        return np.array([np.take(n, np.searchsorted(edges, sd)) for sd, (edges, n) in rules])

    def _by_rule(self, counts: Array) -> Iterator[tuple[Array, _Mixture]]:
        """Yield the rows that take each product rule, with their mixture."""
        keys = np.ravel_multi_index(tuple(counts), counts.max(axis=1, initial=0) + 1)
        for rows in (np.flatnonzero(keys == key) for key in np.unique(keys)):
            yield rows, self._mixture(rows, tuple(counts[:, rows[0]].tolist()))

    @cached_property
    def _mixtures(self) -> list[tuple[Array, _Mixture]]:
        return list(self._by_rule(self._counts()))

    def quantile(self, level: Array | float) -> Array:
        levels, middle = np.full(self.eta.shape, level), self.typical.quantile(0.5)
        start = middle + (self.typical.quantile(level) - middle) * self.width / self.scales[0]
        quantile = np.empty(len(start))
        with np.errstate(all="ignore"):
            for rows, mixture in self._mixtures:
                quantile[rows] = mixture.quantile(levels[rows], start[rows], self.width[rows])
        return quantile

    def _on_rows(self, function: Callable[..., Array], rows: Array, *by_row: Array) -> Array:
        """Apply ``function(mixture, *by_row, its rows)`` to the mixture of each of some rows."""
        values = np.empty(len(rows))
        with np.errstate(all="ignore"):
            for members, mixture in self._mixtures:
                places = np.minimum(np.searchsorted(members, rows), len(members) - 1)
                if (some := members[places] == rows).any():
                    values[some] = function(mixture, *(x[some] for x in (*by_row, places)))
        return values

    def density_at(self, t: Array, rows: Array) -> Array:
        """Return the log density on some rows."""
        return self._on_rows(_Mixture.log_density, rows, t)

    def log_density(self, t: Array) -> Array:
        return self.density_at(t, np.arange(len(t)))

    def tail_at(self, t: Array, upper: Array, rows: Array) -> Array:
        return self._on_rows(_Mixture.tail, rows, t, upper)

    def log_tails(self, t: Array) -> tuple[Array, Array]:
        """Hold each above the log of 1e-300."""
        below, above = (self.tail_at(t, np.full(len(t), x), np.arange(len(t))) for x in (0, 1))
        return np.log(np.maximum(below, 1e-300)), np.log(np.maximum(above, 1e-300))

    def mean(self) -> Array:
        rate = np.empty(len(self.eta))
        for rows, mixture in self._mixtures:
            if mixture.shapes is None:
                rate[rows] = Interior.mean(self.take(rows))
            else:
                means = moments.mean(mixture.centre.ravel(), *mixture.shapes[:2].reshape(2, -1))
                rate[rows] = mixture.weights @ means.reshape(mixture.centre.shape)
        return rate
