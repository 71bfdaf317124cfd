"""The GB3 log-likelihood of one row, with its score and information.

The response is ``logit(y)``, so the value lacks the Jacobian, which holds no parameter. With
``m = logit(mu)``, ``x = log(alpha)``, ``z = log(beta)`` and c the tau-quantile of the centred
log-odds, a row's log-likelihood is the log density of that variable at ``d = logit(y) - m + c``.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._math import surface
from .._math.conditional import Conditional, to_log_odds
from .._math.density import kernel
from .._math.links import MU_LINKS, SHAPE_LINKS, Link, log_shape
from .._typing import Array
from .family import Family, Piece
from .objective import RowTerms

GB3_PARTS = ("mu", "alpha", "beta")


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

    def pieces(self, y: Array) -> list[Piece]:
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

    def precision(self, y: Array, etas: list[Array]) -> tuple[Array | float, Array, Array | float]:
        """Return the slope of m, the information on m, and the share of it that the shapes set."""
        a, b = (np.exp(log_shape(self.links[k], etas[k])[0]) for k in (1, 2))
        return self.links[0].forward(etas[0])[1], a * b / (a + b + 1), 1.0

    def terms(self, y: Array, etas: list[Array], order: int, expected: bool) -> RowTerms:
        """Return the log-likelihood and its derivatives up to `order`, 1 or 2."""
        linked = (
            self.links[0].forward(etas[0]),
            log_shape(self.links[1], etas[1]),
            log_shape(self.links[2], etas[2]),
        )
        m, x, z = (value for value, _, _ in linked)
        _, slopes, bends = zip(*linked, strict=True)
        c, peak = surface.evaluate(self.tau, x, z, order).swapaxes(0, 1)
        a, b = np.exp(x), np.exp(z)
        of_a, of_b, r = kernel(y - m + c[0], a, b)
        by_x, by_z = of_a + r, of_b - r  # derivatives of the kernel at fixed d
        score = [-r, by_x + peak[1] + r * c[1], by_z + peak[2] + r * c[2]]

        information = {}
        if order == 2:
            total = a + b
            p, q = a / total, b / total
            if expected:
                # Every score has mean 0, and r has the variance a b / (a + b + 1).
                curve = a * b / (total + 1)
                spread, by_x, by_z = curve / total, -peak[1], -peak[2]
                information = _information(c, peak, p, q, 0 * curve, curve, spread, by_x, by_z)
            else:
                spread = r * r / total
                curve = a * q + r * (p - q) - spread
                information = _information(c, peak, p, q, r, curve, spread, by_x, by_z)
            for i, j in information:
                information[i, j] = information[i, j] * (slopes[i] * slopes[j])
                if i == j and not expected:
                    information[i, j] -= score[i] * bends[i]
        score = [natural * slope for natural, slope in zip(score, slopes, strict=True)]
        return RowTerms(of_a + of_b + peak[0], score, information)


def _information(
    c: Array,
    peak: Array,
    p: Array,
    q: Array,
    r: Array,
    curve: Array,
    spread: Array,
    by_x: Array,
    by_z: Array,
) -> dict[tuple[int, int], Array]:
    """Return minus the second derivatives in (m, x, z).

    They are linear in the last five arguments, so expectations in give the expected information
    out. `r` is the kernel's slope in d, `curve` is minus the slope of r, `spread` is
    ``r**2 / (a + b)``, and `p` and `q` are the shares of a and b in their sum.
    """
    r_x, r_z = q * r + spread, p * r - spread  # at fixed d
    with_x, with_z = r_x - curve * c[1], r_z - curve * c[2]  # d moves with the quantile
    return {
        (0, 0): curve,
        (0, 1): with_x,
        (0, 2): with_z,
        (1, 1): -(by_x + spread + peak[3] + (r_x + with_x) * c[1] + r * c[3]),
        (1, 2): spread - (peak[4] + with_x * c[2] + r_z * c[1] + r * c[4]),
        (2, 2): -(by_z + spread + peak[5] + (r_z + with_z) * c[2] + r * c[5]),
    }
