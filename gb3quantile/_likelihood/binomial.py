"""Events out of trials: binomial counts whose true rate is GB3.

The score is the posterior mean of the score with the true rate known, and the information is the
posterior mean of that one's, less the posterior variance of its score. "Known" can mean the rate
itself, or its place in its distribution. The first cancels when the shapes are huge, and the
second when the trials are, so each row takes the other.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, ndtr

from .._math import surface
from .._math.averaged import hermite
from .._math.binomial import Binomial, Joint
from .._math.conditional import Conditional
from .._math.counts import Counts, events_of
from .._math.quadrature import rules
from .._typing import Array
from .family import Piece
from .gb3 import (
    GB3_PARTS,
    GB3Family,
    GB3Likelihood,
    Information,
    expected_information,
    information,
    through_links,
)
from .objective import RowTerms

_PAIRS = [(i, j) for i in range(3) for j in range(i, 3)]
_RATE_NODES, _EVENT_NODES = 11, 4  # for Fisher's information, which they give to about 1%


@dataclass(frozen=True)
class BinomialFamily(GB3Family):
    """An observed rate, with its trials in a column of X."""

    title = "Binomial GB3 quantile regression"
    takes_bounds = True
    has_trials = True

    def pieces(self, y: Array, trials: Array | None) -> list[Piece]:
        assert trials is not None
        likelihood = BinomialLikelihood(self.tau, tuple(map(self.link, GB3_PARTS)))
        counts = Binomial(events_of(y, trials, self.bounds), trials)
        response = np.column_stack([counts.events, trials])
        rows = np.ones(len(y), dtype=bool)
        return [Piece((*GB3_PARTS, "precision"), rows, "", likelihood, response, counts.constant)]

    def observed(self, rate: Conditional, trials: Array | None) -> Counts:
        assert trials is not None
        return Counts(rate, trials)


def _moments(y: Array, centre: Array, a: Array, b: Array, order: int) -> Array:
    """Return the log integral, the posterior means that the derivatives need, and covariances."""
    joint = Joint(Binomial(y[:, 0], y[:, 1]), centre, a, b)
    found = np.empty((4 if order == 1 else 14, len(y)))
    for rule, _ in rules(joint, joint.start):
        (*_, of_a, of_b, r, g, w), rows = rule.values, rule.rows

        def mean(values: Array, weights: Array = rule.weights) -> Array:
            return np.einsum("kn,kn->n", weights, values)

        total = a[rows] + b[rows]
        curve, noise = a[rows] * b[rows] / (total + 1), mean(w)
        by_rate = noise > curve
        scores = np.where(by_rate, r, -g), of_a + r, of_b - r
        means = [mean(x) for x in scores]
        found[:4, rows] = rule.log_integral, *means
        if order == 2:
            slope, spread = mean(r), mean(r * r) / total
            curve = (a[rows] * b[rows] + slope * (a[rows] - b[rows])) / total - spread
            centred = [x - centre for x, centre in zip(scores, means, strict=True)]
            found[4:8, rows] = by_rate, slope, spread, np.where(by_rate, curve, noise)
            found[8:, rows] = [mean(centred[i] * centred[j]) for i, j in _PAIRS]
    return found


def _observed(moments: Array, c: Array, peak: Array, a: Array, b: Array) -> Information:
    _, u, by_x, by_z, by_rate, slope, spread, curve, *covariances = moments
    r_x, r_z = (b * slope / (a + b) + spread) * by_rate, (a * slope / (a + b) - spread) * by_rate
    found = information(c, peak, (r_x, r_z), u, curve, spread, by_x, by_z)
    uu, ux, uz, xx, xz, zz = covariances  # the scores are -u, by_x + c[1] u and by_z + c[2] u
    with_x, with_z = ux + c[1] * uu, uz + c[2] * uu
    variances = (
        uu,
        -with_x,
        -with_z,
        xx + c[1] * (ux + with_x),
        xz + c[1] * with_z + c[2] * ux,
        zz + c[2] * (uz + with_z),
    )
    return {pair: found[pair] - variance for pair, variance in zip(_PAIRS, variances, strict=True)}


def _working(plain: Information, on_m: Array, share: Array) -> Information:
    """Return a positive stand-in for the expected information, to steer the fit.

    Normal noise that leaves a share s of the information on the location leaves s**2 of that on
    the spread, and s**3 of that on the skewness. The location's is taken as observed.
    """
    along = [plain[0, k] / plain[0, 0] for k in range(3)]
    rest = {(i, j): plain[i, j] - along[i] * plain[0, j] for i, j in _PAIRS}
    spread = [0 * share, rest[1, 1] + rest[1, 2], rest[1, 2] + rest[2, 2]]
    size, on_m = np.maximum(spread[1] + spread[2], 1e-300), np.maximum(on_m, 0)
    return {
        (i, j): on_m * along[i] * along[j]
        + share**2 * (share * rest[i, j] + (1 - share) * spread[i] * spread[j] / size)
        for i, j in _PAIRS
    }


def _event_rule(trials: Array, rate: Array) -> tuple[Array, Array]:
    """Return Gauss's nodes and weights for binomial events, as (node, row)."""
    k = np.arange(_EVENT_NODES)
    n, p = trials[:, None], rate[:, None]
    matrix = np.zeros((len(trials), len(k), len(k)))
    matrix[:, k, k] = k * (1 - 2 * p)
    matrix[:, k[1:], k[:-1]] = np.sqrt(k[1:] * np.maximum(n - k[:-1], 0) * p * (1 - p))
    nodes, vectors = np.linalg.eigh(matrix)
    events = np.clip(nodes + n * p, 0, n)
    return np.where(np.abs(events - np.rint(events)) < 1e-6, np.rint(events), events).T, vectors[
        :, 0
    ].T ** 2


@dataclass(frozen=True)
class BinomialLikelihood(GB3Likelihood):
    """The response has a column of events and a column of trials."""

    exact: bool = False  # whether the expected information is Fisher's, at 44 times the cost

    def fisher(self) -> Self:
        return replace(self, exact=True)

    def noise(self, y: Array, m: Array) -> Array | float:
        return 1 / np.maximum(y[:, 1] * expit(m) * expit(-m), 1e-100)

    def _fisher(self, y: Array, centre: Array, logs: Array, c: Array, peak: Array) -> Information:
        """Average the square of the score over the true rate, and then over the events."""
        total = dict.fromkeys(_PAIRS, np.zeros(len(y)))
        for node, weight in zip(*hermite(_RATE_NODES), strict=True):
            rate = expit(centre + surface.values(float(ndtr(node)), *logs)[0])
            for events, share in zip(*_event_rule(y[:, 1], rate), strict=True):
                _, u, by_x, by_z = _moments(
                    np.column_stack([events, y[:, 1]]), centre, np.exp(logs[0]), np.exp(logs[1]), 1
                )
                score = -u, by_x + peak[1] + u * c[1], by_z + peak[2] + u * c[2]
                total = {
                    (i, j): x + weight * share * score[i] * score[j] for (i, j), x in total.items()
                }
        return total

    def terms(self, y: Array, etas: list[Array], order: int, expected: bool) -> RowTerms:
        linked = self.linked(etas)
        m, x, z = (value for value, _, _ in linked)
        c, peak = surface.evaluate(self.tau, x, z, order).swapaxes(0, 1)
        centre, *logs = np.broadcast_arrays(m - c[0], x, z, y[:, 0])[:3]
        a, b = np.exp(logs)
        moments = _moments(y, centre, a, b, order)
        value, u, by_x, by_z = moments[:4]
        score, found = [-u, by_x + peak[1] + u * c[1], by_z + peak[2] + u * c[2]], {}
        if order == 2 and expected and self.exact:
            found = self._fisher(y, centre, np.array(logs), c, peak)
        elif order == 2:
            found = _observed(moments, c, peak, a, b)
            if expected:
                plain = expected_information(c, peak, a, b)
                found = _working(plain, found[0, 0], 1 / (1 + plain[0, 0] * self.noise(y, centre)))
        return through_links(RowTerms(value + peak[0], score, found), linked, expected)
