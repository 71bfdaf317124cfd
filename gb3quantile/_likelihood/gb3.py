"""The GB3 family, and the log-likelihood of one row with its score and information.

The model is that of Bourguignon, Gallardo and Saulo (2021). They write the density of y. We write
that of its log-odds about their mode, where nothing cancels at large shapes::

    l(m, x, z) = K(d; a, b) + peak(x, z),    d = logit(y) - m + c(x, z)

Here ``m = logit(mu)``, ``x = log(a)`` and ``z = log(b)`` come from the three linear predictors. K
is `density.kernel`, and r its slope in d. c is the tau-quantile of d, and `peak` the log density at
``d = 0``. The Jacobian of the logit holds no parameter, and is the submodel's constant.

`c` and `peak` have shape (6, n_rows): the value, then the derivatives in x, z, xx, xz and zz.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._distributions.averaged import Averaged, triangular
from .._distributions.bounded import Bounded, from_log_odds, to_log_odds
from .._distributions.gb3_interior import GB3Interior
from .._distributions.libby_novick import gb3q
from .._distributions.population import Population
from .._distributions.protocol import Distribution
from .._math import interpolants
from .._math.density import kernel
from .._math.links import Derivatives, Link, log_shape
from .._records import record
from .._tables.rowset import RowSet
from .._typing import Array
from .family import Family, Information, Likelihood, Role, RowDerivatives, Submodel
from .incomplete import mean_score

GB3_PARTS = ("mu", "alpha", "beta")
SHAPES = (1, 2)  # the places of alpha and beta among the predictors
OTHER_SHAPE = {1: 2, 2: 1}


@record("GB3Family", "tau bounds links")
@dataclass(frozen=True)
class GB3Family(Family):
    """A response strictly between its bounds."""

    title = "GB3 quantile regression"
    roles = {
        "mu": Role("quantile", "l2_penalty", "link"),
        "alpha": Role("shape", "shape_penalty", "alpha_link", limit="(1 - y) / y is gamma"),
        "beta": Role("shape", "shape_penalty", "beta_link", limit="y / (1 - y) is gamma"),
        "precision": Role("shape", "shape_penalty", adds_to=("alpha", "beta"), is_automatic=True),
    }

    def submodels(self, y: Array, conditions: Array | None) -> list[Submodel]:
        inside = (y > self.bounds[0]) & (y < self.bounds[1])
        likelihood = GB3Likelihood(self.tau, tuple(map(self.link, GB3_PARTS)))
        where, response = "" if inside.all() else " between the bounds", y[inside]
        parts = (*GB3_PARTS, "precision")
        return [Submodel(parts, inside, where, likelihood, *to_log_odds(response, self.bounds))]

    def interior(self, etas: Mapping[str, Array]) -> GB3Interior:
        log_a, log_b = (log_shape(self.link(name), etas[name])[0] for name in self.shapes)
        return GB3Interior(self.tau, self.link("mu").forward(etas["mu"])[0], log_a, log_b)

    def mixture(self, etas: Mapping[str, Array], roots: Array, is_exact: bool) -> Averaged:
        typical, (link, of_a, of_b) = self.interior(etas), map(self.link, GB3_PARTS)
        eta, *shapes = np.broadcast_arrays(*(etas[name] for name in GB3_PARTS))
        if is_exact:
            cholesky = triangular(roots[[1, 2, 0]])
            return Population(typical, link, eta, cholesky, (of_a, of_b), np.array(shapes))
        by_a, by_b = log_shape(of_a, shapes[0])[1], log_shape(of_b, shapes[1])[1]
        return Averaged.of(
            typical, link, eta, np.array([roots[0], by_a * roots[1], by_b * roots[2]])
        )

    def freeze(self, distribution: Distribution, rows: RowSet) -> Any:
        """Return SciPy's own frozen `gb3q`, if that is what it is."""
        interior = distribution.interior if isinstance(distribution, Bounded) else None
        if self.masses or len(rows) < rows.total or not isinstance(interior, GB3Interior):
            return super().freeze(distribution, rows)
        mu, a, b = np.array(
            np.broadcast_arrays(from_log_odds(interior.m, (0, 1)), *interior.shapes)
        )
        return gb3q(mu, a, b, self.tau, loc=self.bounds[0], scale=self.bounds[1] - self.bounds[0])


class RowParameters(NamedTuple):
    """Each row's, in the notation of this module."""

    m: Array
    x: Array
    z: Array
    c: Array
    peak: Array


@dataclass(frozen=True)
class GB3Likelihood(Likelihood):
    """The GB3 distribution at one tau, with links for mu, alpha and beta. y holds log-odds."""

    tau: float
    links: tuple[Link, ...]
    is_rough: bool = False  # as in `interpolants.evaluate`

    def linked(self, etas: list[Array]) -> list[Derivatives]:
        """Return m, x and z, each with its first two derivatives in its predictor."""
        shapes = (log_shape(self.links[k], etas[k]) for k in (1, 2))
        return [self.links[0].forward(etas[0]), *shapes]

    def sampling_variance(self, y: Array, m: Array) -> Array | float:
        """Return the variance that observing adds to log-odds near m."""
        return 0.0

    def location(self, y: Array, etas: list[Array]) -> tuple[Array | float, Array, Array | float]:
        """Return the three things that make up a row's working weight for mu.

        They are ``dm / d eta``; the information ``W = a b / (a + b + 1)`` that a true rate has on
        m; and the sampling variance v. The weight is ``(dm / d eta)**2 / (1 / W + v)``.
        """
        (m, slope, _), (x, _, _), (z, _, _) = self.linked(etas)
        a, b = np.exp(x), np.exp(z)
        return slope, a * b / (a + b + 1), self.sampling_variance(y, m)

    def density_at_mu(self, etas: list[Array]) -> Array:
        """Return the density of the link of y at mu's predictor, and the slope of its log."""
        (m, slope, second), (x, _, _), (z, _, _) = self.linked(etas)
        c, peak = interpolants.evaluate(self.tau, x, z, 0, self.is_rough)[0]
        term_a, term_b, r = kernel(c, np.exp(x), np.exp(z))
        density, log_slope = np.exp(term_a + term_b + peak) * slope, r * slope + second / slope
        return np.array(np.broadcast_arrays(density, log_slope, m)[:2])

    def derivatives(
        self, y: Array, etas: list[Array], order: int, expected: bool
    ) -> RowDerivatives:
        linked = self.linked(etas)
        m, x, z = (value for value, _, _ in linked)
        c, peak = interpolants.evaluate(self.tau, x, z, order, self.is_rough).swapaxes(0, 1)
        rows = self._before_links(y, RowParameters(m, x, z, c, peak), order, expected)
        return _through_links(rows, linked, expected)

    def _before_links(
        self, y: Array, at: RowParameters, order: int, expected: bool
    ) -> RowDerivatives:
        """Return the derivatives in (m, x, z). Each way of observing the rate has its own."""
        m, x, z, c, peak = at
        a, b = np.exp(x), np.exp(z)
        term_a, term_b, r = kernel(y - m + c[0], a, b)
        k_x, k_z = term_a + r, term_b - r  # derivatives of K at fixed d
        score, information = mean_score((r, k_x, k_z), c, peak), {}
        if order == 2 and expected:
            information = expected_information(c, peak, a, b)
        elif order == 2:
            w, s, r_x, r_z = curvatures(r, r * r, a, b)
            information = information_from(c, peak, (k_x, k_z), (r, r_x, r_z), w, s)
        return RowDerivatives(term_a + term_b + peak[0], score, information)


def _through_links(
    rows: RowDerivatives, linked: list[Derivatives], expected: bool
) -> RowDerivatives:
    """Turn derivatives in (m, x, z) into derivatives in the predictors, by the chain rule.

    With g the links, ``I_ij`` becomes ``I_ij g_i' g_j'``. The diagonal also loses
    ``score_i g_i''``, whose expectation is 0.
    """
    (value, score, information), (_, first, second) = rows, zip(*linked, strict=True)
    if all(isinstance(slope, float) for slope in first):  # every link is the identity
        return rows
    for i, j in information:
        information[i, j] = information[i, j] * (first[i] * first[j])
        if i == j and not expected:
            information[i, j] = information[i, j] - score[i] * second[i]
    return RowDerivatives(value, [x * g for x, g in zip(score, first, strict=True)], information)


def curvatures(r: Array, r_squared: Array, a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """Return w, s and the slopes of r in x and z, as in `information_from`.

    They are linear in r and its square, so the means of those give their means.
    """
    p, q, s = a / (a + b), b / (a + b), r_squared / (a + b)
    return a * q + r * (p - q) - s, s, q * r + s, p * r - s


def information_from(
    c: Array, peak: Array, k_slopes: tuple, r_and_slopes: tuple, w: Array, s: Array
) -> Information:
    """Return minus the second derivatives of l in (m, x, z), from those of the kernel K.

    `k_slopes` holds K's derivatives in x and z at fixed d, and `r_and_slopes` holds r and its own.
    ``w = -dr / dd``, and ``s = r**2 / (a + b)``. The result is linear in all of these, so their
    expectations give the expected information.
    """
    (k_x, k_z), (r, r_x, r_z) = k_slopes, r_and_slopes
    total_x, total_z = r_x - w * c[1], r_z - w * c[2]  # derivatives of r, as d moves with c
    return {
        (0, 0): w,
        (0, 1): total_x,
        (0, 2): total_z,
        (1, 1): -(k_x + s + peak[3] + (r_x + total_x) * c[1] + r * c[3]),
        (1, 2): s - (peak[4] + total_x * c[2] + r_z * c[1] + r * c[4]),
        (2, 2): -(k_z + s + peak[5] + (r_z + total_z) * c[2] + r * c[5]),
    }


def expected_information(c: Array, peak: Array, a: Array, b: Array) -> Information:
    """Return Fisher's information in (m, x, z), which the paper takes to have no closed form.

    By Bartlett's identities every score has mean 0, and ``E[r**2] = E[w] = a b / (a + b + 1)``.
    """
    w = a * b / (a + b + 1)
    s = w / (a + b)
    return information_from(c, peak, (-peak[1], -peak[2]), (0 * w, s, -s), w, s)
