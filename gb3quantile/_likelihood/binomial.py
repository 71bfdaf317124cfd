"""The count family: events out of trials, binomial given a true rate that is GB3.

In the notation of `gb3`, with k events in n trials, a row's likelihood is::

    P(k) = integral of Binomial(k; n, expit(m - c + d)) exp(K(d; a, b) + peak) dd

The true rate is missing data, so the derivatives are those of `incomplete`. The complete data can
be the rate itself, or its place d in its distribution. The first form cancels when the shapes are
huge, and the second when the trials are, so each row takes the safer one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, ndtr

from .._distributions.bounded import Bounded
from .._distributions.counts import Counts, events_of
from .._math import interpolants
from .._math.compound import Binomial, Joint
from .._math.links import MAX_LOG_SHAPE
from .._math.pseudo_r2 import of_squared_error
from .._math.quadrature import hermite, rules
from .._records import record
from .._tables.column import Column
from .._tables.rowset import RowSet
from .._tables.trials import observed_rates, read_trials, require_plausible
from .._tables.vectors import read_y
from .._typing import Array
from .family import Information, RowDerivatives, Submodel
from .gb3 import (
    GB3_PARTS,
    GB3Family,
    GB3Likelihood,
    RowParameters,
    curvatures,
    expected_information,
    information_from,
)
from .incomplete import PAIRS, less_missing, mean_score, working_information

_RATE_NODES, _EVENT_NODES = 11, 4  # for Fisher's information, which they give to about 1%
_LARGEST_ERROR, _LARGEST_ERROR_WITH_SINGLES = 0.5, 0.1
_TRIALS_AT_LIMIT = 1000  # with no more, shapes at their cap give the binomial to 1e-9


def spread_is_hidden(events: Array, trials: Array, weights: Array) -> bool:
    """Tell whether counts hardly bear on the spread, as only pairs of trials in one row do.

    Near the binomial limit, the information on the variance of the true log-odds is the sum of
    ``n (n - 1) / 2 * (p (1 - p))**2``. It is too little if it gives a standard error above 0.5, or
    above 0.1 when nine rows in ten have one trial. The weights count rows.
    """
    rate = weights @ events / (weights @ trials)
    information = weights @ (trials * (trials - 1) / 2) * (rate * (1 - rate)) ** 2
    singles = np.average(trials == 1, weights=weights) >= 0.9
    return bool(information < (_LARGEST_ERROR_WITH_SINGLES if singles else _LARGEST_ERROR) ** -2)


@record("BinomialFamily", "tau bounds links")
@dataclass(frozen=True)
class BinomialFamily(GB3Family):
    """An observed rate, with its trials in a column of X."""

    title = "Binomial GB3 quantile regression"
    column_arguments = ("trials",)
    takes_bounds, observes_rate, is_exact = True, False, False
    target, informative = "the true rate", "positive weight and trials"
    pseudo_r2_of = "the squared error of the rates (Efron)"

    @property
    def observation(self) -> str:
        return "counts"

    def read_conditions(self, columns: Mapping[str, Column], rows: RowSet) -> Array:
        return read_trials(columns["trials"])

    def submodels(self, y: Array, trials: Any) -> list[Submodel]:
        likelihood = BinomialLikelihood(self.tau, tuple(map(self.link, GB3_PARTS)))
        counts = Binomial(events_of(y, trials, self.bounds), trials)
        response, rows = np.column_stack([counts.events, trials]), np.ones(len(y), dtype=bool)
        parts = (*GB3_PARTS, "precision")
        return [Submodel(parts, rows, "", likelihood, response, counts.constant)]

    def observed(self, rate: Bounded, trials: Any) -> Counts:
        return Counts(self.bounds, rate, trials)

    def pseudo_r2(self, fitted: Bounded, y: Array, weights: Array, trials: Any) -> float:
        """Use the mean. Unlike a quantile, it is the same for the true and the observed rate."""
        return of_squared_error(y, fitted.mean(), weights)

    def read_response(self, y: Any, rows: RowSet, trials: Any) -> tuple[Column, int]:
        given = read_y(y, rows if trials.all() else rows.take(trials > 0))
        values = np.zeros(len(rows))
        values[trials > 0] = given.values  # the rest may be the NaN of 0 / 0
        given = replace(given, values=values, rows=replace(rows, index=given.rows.index))
        return replace(given, values=observed_rates(given, trials, self.bounds)), 0

    def read_scored(self, y: Any, rows: RowSet, trials: Any) -> Array:
        return self.read_response(y, rows, trials)[0].values

    def for_training(self, y: Column, trials: Any) -> Self:
        require_plausible(y, trials, self.bounds)
        return self

    def counts(self, y: Array, trials: Any) -> dict[str, Array]:
        return {"y": events_of(y, trials, self.bounds), "trials": trials}

    def describe_rows(self, boundary_counts: tuple[int, int], totals: tuple[float, ...]) -> str:
        return " ({:,.0f} events in {:,.0f} trials)".format(*totals)


def _posterior_moments(y: Array, centre: Array, a: Array, b: Array, order: int) -> Array:
    """Return the log integral and the posterior moments that the derivatives need, by quadrature.

    The result has shape (4, n_rows) at `order` 1: the log integral, then the means of u, k_x and
    k_z. u is minus the complete-data score in m, which is the kernel's slope r if the rate is the
    complete data, and otherwise minus the binomial's slope g. At `order` 2 ten more follow: which
    form the row took, the means of r, of its square and of the binomial's w, and the six
    covariances of (u, k_x, k_z).
    """
    joint = Joint(Binomial(y[:, 0], y[:, 1]), centre, a, b)
    moments = np.empty((4 if order == 1 else 14, len(y)))
    for rule, _ in rules(joint, joint.start):
        (*_, term_a, term_b, r, g, w), rows = rule.values, rule.rows

        def mean(values: Array, weights: Array = rule.weights) -> Array:
            return np.einsum("kn,kn->n", weights, values)

        total, binomial_w = a[rows] + b[rows], mean(w)
        by_rate = binomial_w > a[rows] * b[rows] / (total + 1)
        scores = np.where(by_rate, r, -g), term_a + r, term_b - r
        means = [mean(x) for x in scores]
        moments[:4, rows] = rule.log_integral, *means
        if order == 2:
            centred = [x - its_mean for x, its_mean in zip(scores, means, strict=True)]
            moments[4:8, rows] = by_rate, mean(r), mean(r * r), binomial_w
            moments[8:, rows] = [mean(centred[i] * centred[j]) for i, j in PAIRS]
    return moments


def _observed_information(moments: Array, c: Array, peak: Array, a: Array, b: Array) -> Information:
    """Apply Louis's identity, in the form that each row took."""
    u, k_x, k_z, by_rate, r, r_squared, binomial_w = moments[1:8]
    kernel_w, s, *r_slopes = curvatures(r, r_squared, a, b)
    r_x, r_z = (np.where(by_rate, x, 0.0) for x in r_slopes)
    w = np.where(by_rate, kernel_w, binomial_w)
    complete = information_from(c, peak, (k_x, k_z), (u, r_x, r_z), w, s)
    return less_missing(complete, moments[8:], c)


def _binomial_rule(trials: Array, rate: Array) -> tuple[Array, Array]:
    """Return Gaussian quadrature nodes and weights for binomial events, as (node, row).

    They are the eigenvalues, and the squared first components of the eigenvectors, of the Jacobi
    matrix of the Krawtchouk polynomials (Golub and Welsch 1969).
    """
    k, n, p = np.arange(_EVENT_NODES), trials[:, None], rate[:, None]
    jacobi = np.zeros((len(trials), len(k), len(k)))
    jacobi[:, k, k] = k * (1 - 2 * p)
    jacobi[:, k[1:], k[:-1]] = np.sqrt(k[1:] * np.maximum(n - k[:-1], 0) * p * (1 - p))
    nodes, vectors = np.linalg.eigh(jacobi)
    events = np.clip(nodes + n * p, 0, n)
    events = np.where(np.abs(events - np.rint(events)) < 1e-6, np.rint(events), events)
    return events.T, vectors[:, 0].T ** 2


def _binomial(y: Array, log_odds: Array, order: int) -> RowDerivatives:
    """Return the derivatives with both shapes at infinity, which need no quadrature."""
    rows = np.arange(len(y))
    value, score, on_m = Binomial(y[:, 0], y[:, 1]).terms(log_odds + 0.0 * rows, rows)
    zeros = np.zeros(len(y))
    information = dict.fromkeys(PAIRS, zeros) | {(0, 0): on_m} if order == 2 else {}
    return RowDerivatives(value, [score, zeros, zeros], information)


def _spread_prior(x: Array, z: Array, share: float, expected: bool) -> RowDerivatives:
    """Return a share of ``log(s) - s``, the log of a gamma density for ``s**2 = 1 / a + 1 / b``."""
    log_s, by_x, by_z = np.logaddexp(-x, -z) / 2, -expit(z - x) / 2, -expit(x - z) / 2
    s = np.exp(log_s)
    bend = 0.0 if expected else 2 * (1 - s) * by_x * by_z
    pairs = {(1, 1): s * by_x**2 - bend, (1, 2): s * by_x * by_z + bend, (2, 2): s * by_z**2 - bend}
    score = [np.zeros(1), (1 - s) * by_x, (1 - s) * by_z]
    return RowDerivatives(log_s - s, score, pairs).times(share)


@dataclass(frozen=True)
class BinomialLikelihood(GB3Likelihood):
    """y has shape (n_rows, 2), and holds the events and the trials."""

    exact: bool = False  # whether the expected information is Fisher's, at 44 times the cost
    prior_share: float = 0.0  # each row's, of `_spread_prior`

    def with_fisher_information(self) -> Self:
        return replace(self, exact=True)

    def with_spread_prior(self, share: float) -> Self:
        return replace(self, prior_share=share)

    def sampling_variance(self, y: Array, m: Array) -> Array | float:
        return 1 / np.maximum(y[:, 1] * expit(m) * expit(-m), 1e-100)

    def location(self, y: Array, etas: list[Array]) -> tuple[Array | float, Array, Array | float]:
        """Take the sampling variance at the median, so that it does not depend on tau."""
        slope, information, variance = super().location(y, etas)
        if self.tau != 0.5:
            m, x, z = (value for value, _, _ in self.linked(etas))
            own, median = (
                interpolants.values(tau, x, z, fitted=True)[0] for tau in (self.tau, 0.5)
            )
            variance = self.sampling_variance(y, m - own + median)
        return slope, information, variance

    def _fisher(self, y: Array, centre: Array, logs: Array, c: Array, peak: Array) -> Information:
        """Average the square of the score over the true rate, and then over the events."""
        total, (a, b) = dict.fromkeys(PAIRS, np.zeros(len(y))), np.exp(logs)
        for node, weight in zip(*hermite(_RATE_NODES), strict=True):
            rate = expit(centre + interpolants.values(float(ndtr(node)), *logs)[0])
            for events, share in zip(*_binomial_rule(y[:, 1], rate), strict=True):
                counts = np.column_stack([events, y[:, 1]])
                score = mean_score(_posterior_moments(counts, centre, a, b, 1)[1:], c, peak)
                for i, j in PAIRS:
                    total[i, j] = total[i, j] + weight * share * score[i] * score[j]
        return total

    def _before_links(
        self, y: Array, at: RowParameters, order: int, expected: bool
    ) -> RowDerivatives:
        m, x, z, c, peak = at
        at_limit = min(x.min(), z.min()) >= MAX_LOG_SHAPE and not self.prior_share
        if at_limit and y[:, 1].max() <= _TRIALS_AT_LIMIT:
            return _binomial(y, m - c[0], order)
        centre, *logs = np.broadcast_arrays(m - c[0], x, z, y[:, 0])[:3]
        a, b = np.exp(logs)
        moments, information = _posterior_moments(y, centre, a, b, order), {}
        if order == 2 and expected and self.exact:
            information = self._fisher(y, centre, np.array(logs), c, peak)
        elif order == 2:
            information = _observed_information(moments, c, peak, a, b)
            if expected:
                complete = expected_information(c, peak, a, b)
                reliability = 1 / (1 + complete[0, 0] * self.sampling_variance(y, centre))
                information = working_information(complete, information[0, 0], reliability)
        rows = RowDerivatives(moments[0] + peak[0], mean_score(moments[1:4], c, peak), information)
        if self.prior_share:
            rows = rows.plus(_spread_prior(x, z, self.prior_share, expected))
        return rows
