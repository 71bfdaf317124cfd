"""The GB3 log-likelihood of one row, with its score and information.

The response is ``logit(y)``, so the value lacks the Jacobian, which holds no parameter. With
``m = logit(mu)``, ``x = log(alpha)``, ``z = log(beta)`` and c the tau-quantile of the centred
log-odds, a row's log-likelihood is the log density of that variable at ``d = logit(y) - m + c``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._math import surface
from .._math.conditional import Conditional, to_log_odds
from .._math.density import kernel
from .._math.links import MU_LINKS, SHAPE_LINKS, Derivatives, Link, log_shape
from .._typing import Array
from .family import Family, Piece
from .objective import RowTerms

GB3_PARTS = ("mu", "alpha", "beta")
Information = dict[tuple[int, int], Array]


@dataclass(frozen=True)
class GB3Family(Family):
    """A response strictly between its bounds."""

    title = "GB3 quantile regression"
    penalty_arguments = {
        "mu": "l2_penalty",
        "alpha": "shape_penalty",
        "beta": "shape_penalty",
        "precision": "shape_penalty",
    }
    shared = {"precision": ("alpha", "beta")}

    def link(self, part: str) -> Link:
        return (MU_LINKS if part == "mu" else SHAPE_LINKS)[self.links.get(part, "log")]

    def pieces(self, y: Array, trials: Array | None) -> list[Piece]:
        inside = (y > self.bounds[0]) & (y < self.bounds[1])
        likelihood = GB3Likelihood(self.tau, tuple(map(self.link, GB3_PARTS)))
        where = "" if inside.all() else " between the bounds"
        return [
            Piece(
                (*GB3_PARTS, "precision"),
                inside,
                where,
                likelihood,
                *to_log_odds(y[inside], self.bounds),
            )
        ]

    def distribution(self, etas: Mapping[str, Array], n_rows: int) -> Conditional:
        m = np.broadcast_to(self.link("mu").forward(etas["mu"])[0], n_rows)
        log_a, log_b = (log_shape(self.link(p), etas[p])[0] for p in ("alpha", "beta"))
        return Conditional(self.tau, self.bounds, m, log_a, log_b)


@dataclass(frozen=True)
class GB3Likelihood:
    """The GB3 distribution at one tau, with links for mu, alpha and beta."""

    tau: float
    links: tuple[Link, ...]

    def fisher(self) -> Self:
        """Return the same likelihood, with an expected information that is fit to be reported."""
        return self

    def linked(self, etas: list[Array]) -> list[Derivatives]:
        """Return m and the log shapes, with their derivatives in the predictors."""
        shapes = (log_shape(self.links[k], etas[k]) for k in (1, 2))
        return [self.links[0].forward(etas[0]), *shapes]

    def noise(self, y: Array, m: Array) -> Array | float:
        """Return the variance that observing adds to log-odds near m."""
        return 0.0

    def precision(self, y: Array, etas: list[Array]) -> tuple[Array | float, Array, Array | float]:
        """Return the slope of m, the information that a true rate has on m, and the noise."""
        (m, slope, _), (x, _, _), (z, _, _) = self.linked(etas)
        a, b = np.exp(x), np.exp(z)
        return slope, a * b / (a + b + 1), self.noise(y, m)

    def terms(self, y: Array, etas: list[Array], order: int, expected: bool) -> RowTerms:
        """Return the log-likelihood and its derivatives up to `order`, 1 or 2."""
        linked = self.linked(etas)
        m, x, z = (value for value, _, _ in linked)
        c, peak = surface.evaluate(self.tau, x, z, order).swapaxes(0, 1)
        a, b = np.exp(x), np.exp(z)
        of_a, of_b, r = kernel(y - m + c[0], a, b)
        by_x, by_z = of_a + r, of_b - r  # derivatives of the kernel at fixed d
        score, found = [-r, by_x + peak[1] + r * c[1], by_z + peak[2] + r * c[2]], {}
        if order == 2 and expected:
            found = expected_information(c, peak, a, b)
        elif order == 2:
            p, q, spread = a / (a + b), b / (a + b), r * r / (a + b)
            curve = a * q + r * (p - q) - spread
            found = information(
                c, peak, (q * r + spread, p * r - spread), r, curve, spread, by_x, by_z
            )
        return through_links(RowTerms(of_a + of_b + peak[0], score, found), linked, expected)


def through_links(terms: RowTerms, linked: list[Derivatives], expected: bool) -> RowTerms:
    """Turn derivatives in (m, x, z) into derivatives in the predictors."""
    (value, score, found), (_, slopes, bends) = terms, zip(*linked, strict=True)
    if all(isinstance(slope, float) for slope in slopes):  # every link is the identity
        return terms
    for i, j in found:
        found[i, j] = found[i, j] * (slopes[i] * slopes[j])
        if i == j and not expected:
            found[i, j] = found[i, j] - score[i] * bends[i]
    return RowTerms(value, [x * slope for x, slope in zip(score, slopes, strict=True)], found)


def information(
    c: Array,
    peak: Array,
    r_by_shapes: tuple[Array, Array],
    r: Array,
    curve: Array,
    spread: Array,
    by_x: Array,
    by_z: Array,
) -> Information:
    """Return minus the second derivatives in (m, x, z).

    They are linear in all but the first two arguments, so expectations in give an expectation
    out. `r` is the kernel's slope in d, `r_by_shapes` holds its derivatives at fixed d, `curve` is
    minus its slope, and `spread` is ``r**2 / (a + b)``.
    """
    r_x, r_z = r_by_shapes
    with_x, with_z = r_x - curve * c[1], r_z - curve * c[2]  # d moves with the quantile
    return {
        (0, 0): curve,
        (0, 1): with_x,
        (0, 2): with_z,
        (1, 1): -(by_x + spread + peak[3] + (r_x + with_x) * c[1] + r * c[3]),
        (1, 2): spread - (peak[4] + with_x * c[2] + r_z * c[1] + r * c[4]),
        (2, 2): -(by_z + spread + peak[5] + (r_z + with_z) * c[2] + r * c[5]),
    }


def expected_information(c: Array, peak: Array, a: Array, b: Array) -> Information:
    """Return it from the facts that every score has mean 0, and r the variance ``curve``."""
    curve = a * b / (a + b + 1)
    spread = curve / (a + b)
    return information(c, peak, (spread, -spread), 0 * curve, curve, spread, -peak[1], -peak[2])
