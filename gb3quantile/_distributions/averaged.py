"""The predictive distribution of y, averaged over the uncertainty in each row's parameters.

With a row's parameters normal about their estimates, with covariance ``L L'``::

    F(y) = sum over k of w_k F(y | estimates + L z_k)

The nodes z and weights w are a product of Gauss-Hermite rules. They are fixed, so the result is
the same on every call, and a row's does not depend on the other rows. The parameters taken as
normal are mu's predictor, the spread ``log(1 / a + 1 / b)`` and the skewness ``log(a / b)``. The
likelihood is a narrow ridge along the last, which would be curved in the log shapes themselves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product

import numpy as np
from scipy.special import betainc, expit, ndtr, ndtri

from .._math import interpolants, tails
from .._math.density import kernel
from .._math.links import MAX_LOG_SHAPE, MIN_LOG_SHAPE, Link
from .._math.quadrature import safeguard
from .._typing import Array
from .bounded import Conditional

# Nodes for each dimension, and the standard deviations up to which each count serves. The
# location's is in units of the distribution's own width. These keep a probability within 1e-3.
_LOCATION = np.array([0.1, 0.3, 0.6, 1.0]), (2, 3, 5, 9, 0)
_SPREAD = np.array([0.06, 0.15]), (2, 3, 5)
_SKEW = np.array([0.3]), (2, 3)
# A count of 0 marks a location whose standard error exceeds that width. The location is then
# integrated exactly, and the nodes go to the scatter of y about it.
_SCATTER_NODES = 15
_MAX_SHAPE_SD = 3.0  # a shape on its way to infinity has any standard error
_NEWTON_STEPS = 60


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Hermite nodes and weights for a mean over the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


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
        d, sign = t - self.centre[:, rows], np.where(upper, -1.0, 1.0)
        if self.shapes is None:
            return self.weights @ ndtr(sign * self._standardised(d, rows))
        a, b = self.shapes[:2, :, rows]
        a, b = np.where(upper, b, a), np.where(upper, a, b)
        return self.weights @ tails.lower_tail(sign * d, a, b)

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
            z = sign[rows] * ndtri(np.clip(self.tail(here, upper[rows], rows), 1e-300, 1 - 1e-16))
            error = z - target[rows]
            low[rows] = np.where(error < 0, here, low[rows])
            high[rows] = np.where(error > 0, here, high[rows])
            step = -error * np.exp(-(z**2) / 2 - self.log_density(here, rows)) / np.sqrt(2 * np.pi)
            step = np.where(np.isnan(step), -np.sign(error) * np.inf, step)
            trial = here + np.clip(step, -max_step[rows], max_step[rows])
            converged = np.abs(error) < 1e-5  # the step just taken squares this error
            t[rows] = safeguard(trial, low[rows], high[rows], accept=converged)
            rows, max_step = rows[~converged], 2 * max_step
            if not rows.size:
                break
        return t


def _tail(upper: bool, mixture: _Mixture, log_odds: Array, rows: Array) -> Array:
    return mixture.tail(log_odds, np.array(upper), rows)


@dataclass(frozen=True, kw_only=True)
class Averaged(Conditional):
    """A `Conditional` whose quantiles and density allow for uncertainty in its parameters."""

    link: Link
    eta: Array  # mu's predictor
    roots: Array  # (3, component, row): of the covariance of that predictor and the log shapes

    @cached_property
    def _cholesky(self) -> Array:
        """L for the spread, the skewness and mu's predictor, as (3, 3, row).

        The delta method carries `roots` from the log shapes to the spread and the skewness. The
        standard deviations of those two are then capped, since the normal approximation fails for
        a shape that is nearly infinite.
        """
        of_eta, of_a, of_b = self.roots
        share = expit(self.log_b - self.log_a)
        cholesky = triangular(np.array([-share * of_a - (1 - share) * of_b, of_a - of_b, of_eta]))
        shape_sd = np.linalg.norm(cholesky[:2], axis=1, keepdims=True)
        cholesky[:2] /= np.maximum(shape_sd / _MAX_SHAPE_SD, 1.0)
        return cholesky

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """The rough sd of each row's log-odds, and their location's standard error over that."""
        width = np.broadcast_to(np.sqrt(np.exp(-self.log_a) + np.exp(-self.log_b)), self.eta.shape)
        return width, self._cholesky[2, 2] * self.link.forward(self.eta)[1] / width

    def _log_shapes(self, rows: Array, shifts: Array) -> Array:
        """Return some rows' log shapes, after shifts of shape (2, node, row) in L's first two."""
        log_a, log_b = (np.broadcast_to(x, self.eta.shape)[rows] for x in (self.log_a, self.log_b))
        spread, skew = np.logaddexp(-log_a, -log_b) + shifts[0], log_a - log_b + shifts[1]
        log_shapes = np.array([np.logaddexp(0, skew) - spread, np.logaddexp(0, -skew) - spread])
        return np.clip(log_shapes, MIN_LOG_SHAPE, MAX_LOG_SHAPE)

    def _mixture(self, rows: Array, counts: tuple[int, int, int]) -> _Mixture:
        """Return some rows' mixture, with `counts` nodes for the location, spread and skewness."""
        cholesky, (n_location, *n_shapes) = self._cholesky[:, :, rows], counts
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

        at_tau, peak = at(self.tau)
        points, masses = hermite(n_location or _SCATTER_NODES)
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
        cholesky, (width, location) = self._cholesky, self.scales
        # The location also moves with the shapes' nodes, so their rules must resolve that too.
        along = np.linalg.norm(cholesky[2, :2], axis=0) * self.link.forward(self.eta)[1] / width
        spread = np.maximum(cholesky[0, 0], along / 4)
        skew = np.maximum(np.hypot(*cholesky[1, :2]), along)
        rules = (location, _LOCATION), (spread, _SPREAD), (skew, _SKEW)
        return np.array([np.take(n, np.searchsorted(edges, sd)) for sd, (edges, n) in rules])

    def _by_rule(self, counts: Array) -> Iterator[tuple[Array, _Mixture]]:
        """Yield the rows that take each product rule, with their mixture."""
        for rule in np.unique(counts, axis=1).T:
            rows = np.flatnonzero((rule == counts.T).all(axis=1))
            yield rows, self._mixture(rows, tuple(rule.tolist()))

    @cached_property
    def _mixtures(self) -> list[tuple[Array, _Mixture]]:
        return list(self._by_rule(self._counts()))

    def interior_log_odds(self, level: Array | float) -> Array:
        """Return the log-odds of a quantile of the averaged GB3 part."""
        (width, ratio), levels = self.scales, np.broadcast_to(level, self.eta.shape)
        middle, stretch = super().interior_log_odds(0.5), np.hypot(1, ratio)
        start = middle + (super().interior_log_odds(level) - middle) * stretch
        quantile = np.empty(len(start))
        with np.errstate(all="ignore"):
            for rows, mixture in self._mixtures:
                quantile[rows] = mixture.quantile(
                    levels[rows], start[rows], (width * stretch)[rows]
                )
        return quantile

    def _on_rows(self, function: Callable[..., Array], log_odds: Array, rows: Array) -> Array:
        """Apply ``function(mixture, log_odds, its rows)`` to the mixture of each of some rows."""
        values = np.empty(len(log_odds))
        with np.errstate(all="ignore"):
            for members, mixture in self._mixtures:
                places = np.minimum(np.searchsorted(members, rows), len(members) - 1)
                if (is_member := members[places] == rows).any():
                    values[is_member] = function(mixture, log_odds[is_member], places[is_member])
        return values

    def density_at(self, log_odds: Array, rows: Array) -> Array:
        """Return the log density of the averaged GB3 part's log-odds, on some rows."""
        return self._on_rows(_Mixture.log_density, log_odds, rows)

    def tail_at(self, log_odds: Array, upper: Array, rows: Array) -> Array:
        """Return the probability below some rows' log-odds, or above them where `upper`."""
        values = np.empty(len(rows))
        for side in (False, True):
            tail, some = partial(_tail, side), np.flatnonzero(upper == side)
            values[some] = self._on_rows(tail, log_odds[some], rows[some])
        return values

    def interior_log_tails(self, log_odds: Array) -> tuple[Array, Array]:
        """Return those of the averaged GB3 part, which are held above the log of 1e-300."""
        rows = np.arange(len(log_odds))
        below, above = (self._on_rows(partial(_tail, x), log_odds, rows) for x in (False, True))
        return np.log(np.maximum(below, 1e-300)), np.log(np.maximum(above, 1e-300))

    def landmarks(self) -> Array:
        """Return log-odds that follow each row's core and its tails, as (point, row)."""
        return self._log_odds_at_nodes

    def binomial_tail(self, events: Array, trials: Array, rows: Array, upper: bool) -> Array:
        """Return, on some rows, the probability of at most these events, or if `upper` of more.

        The former is ``P(rate < B)``, with B a Beta(events + 1, trials - events) variable. The
        narrower of the two gets the nodes, so that the other's distribution function is smooth.
        """
        a, b, (width, ratio) = events + 1, trials - events, self.scales
        narrow = 1 / a + 1 / b < (width**2 * (1 + ratio**2))[rows]
        (nodes, weights), values = hermite(_SCATTER_NODES), np.empty((_SCATTER_NODES, len(rows)))
        tail = partial(_tail, upper)
        for k, level in enumerate(ndtr(nodes) if narrow.any() else ()):
            t = np.log(a / b)[narrow] + tails.quantile(level, a[narrow], b[narrow])
            values[k, narrow] = self._on_rows(tail, t, rows[narrow])
        if not narrow.all():
            a, b, t = a[~narrow], b[~narrow], self._log_odds_at_nodes[:, rows[~narrow]]
            values[:, ~narrow] = betainc(a, b, expit(t)) if upper else betainc(b, a, expit(-t))
        return weights @ values

    @cached_property
    def _log_odds_at_nodes(self) -> Array:
        """Each row's quantiles at the normal scores of the Gauss-Hermite rule, as (node, row)."""
        return np.array(
            [self.interior_log_odds(float(p)) for p in ndtr(hermite(_SCATTER_NODES)[0])]
        )

    def interior_log_density(self, log_odds: Array) -> Array:
        """Return `density_at` on every row."""
        return self.density_at(log_odds, np.arange(len(log_odds)))
