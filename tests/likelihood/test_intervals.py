"""The likelihood of an interval, against mpmath, SciPy and differences."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from gb3quantile._likelihood.coarsened import coarsened
from gb3quantile._likelihood.gb3 import GB3Family
from gb3quantile._math import interpolants, tails, truncated
from gb3quantile._math.density import log_peak
from gb3quantile._math.links import MAX_LOG_SHAPE
from gb3quantile._tables.coarse_input import read_coarsening

from helpers import jacobian

INF, EDGES = np.inf, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1]
PAIRS = [(i, j) for i in range(3) for j in range(i, 3)]


def families(tau=0.3, link="logit", resolution=EDGES, censoring=None):
    exact = GB3Family(tau, (0.0, 1.0), {"mu": link, "alpha": "log", "beta": "log"})
    return exact, coarsened(exact, read_coarsening(resolution, censoring, (0.0, 1.0), False))


def likelihood_of(**options):
    return families(**options)[1].submodels(np.full(1, 0.5), np.array([[0.0], [1.0]]))[0].likelihood


def at(likelihood, ends, etas, order=2):
    return likelihood.derivatives(
        np.array([ends], float), [np.array([x]) for x in etas], order, False
    )


def by_mpmath(lower, upper, x, z):
    """The log probability of an interval of the centred log-odds, from its nearer tail."""
    a, b = mp.exp(x), mp.exp(z)
    if lower > 0:
        lower, upper, a, b = -upper, -lower, b, a
    if b > 1e11:  # the gamma limit
        return mp.log(mp.gammainc(a, a * mp.exp(lower), a * mp.exp(upper), regularized=True))
    if a > 1e11:
        return (
            by_mpmath(-upper, -lower, z, x)
            if upper >= 0
            else mp.log(mp.gammainc(b, b * mp.exp(-upper), b * mp.exp(-lower), regularized=True))
        )
    ends = (1 / (1 + b / a * mp.exp(-mp.mpf(d))) for d in (lower, upper))
    return mp.log(mp.betainc(a, b, *ends, regularized=True))


ENDS = [
    (-INF, -40),
    (-INF, -1),
    (-INF, 2),
    (-3, 0.5),
    (0.2, 0.2001),
    (-30, -29),
    (0.5, INF),
    (4, INF),
]


@pytest.mark.parametrize("logs", [(1, 1), (-2, 0.5), (4, 2), (-3, -3), (0.5, 28), (28, -1)])
@pytest.mark.parametrize("ends", ENDS)
def test_the_probability_and_its_slopes_in_the_shapes_match_mpmath(logs, ends):
    (a, b), (lower, upper) = np.exp(logs)[:, None], np.array(ends, float)[:, None]
    log_integral, means, _ = truncated.moments(lower, upper, np.zeros(1), a, b, 1)
    peak = interpolants.evaluate(0.5, *np.array(logs, float)[:, None], 1)[:, 1, 0]
    with mp.workdps(80):
        x, z, h = *map(mp.mpf, logs), mp.mpf(10) ** -20
        value = by_mpmath(*ends, x, z)
        slopes = [(by_mpmath(*ends, x + p, z + q) - value) / h for p, q in ((h, 0), (0, h))]
    if value > -1e9:  # beyond that, the cap on a shape is not yet its limit
        assert_allclose(log_integral + peak[0], float(value), rtol=1e-8, atol=3e-9)
        assert_allclose(
            means[1:, 0] + peak[1:], np.array(slopes, float), 1e-6, 1e-6 - 1e-8 * float(value)
        )


def test_random_intervals_have_the_difference_of_scipys_tails():
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.uniform(-3, 8, (2, 5000)))
    sd = np.sqrt(1 / a + 1 / b)
    lower = 3 * sd * rng.normal(size=5000)
    upper = lower + sd * rng.choice([0.01, 0.3, 2, 20, INF], 5000)
    (less, at_least), (at_most, more) = (
        tails.log_tails(x, a, b) for x in (lower, upper.clip(max=1e9))
    )
    big, small = np.where(lower > 0, [at_least, more], [at_most, less])
    found = truncated.moments(lower, upper, 0 * a, a, b, 1)[0] + log_peak(a, b)
    assert_allclose(found, big + np.log(-np.expm1(small - big)), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("etas", [(-1, 1, 0.5), (1.5, -1.5, 2), (-6, 3, 3), (0.5, 0.3, 20)])
@pytest.mark.parametrize("ends", [(-INF, -3), (-1.1, 0), (3, INF), (-60, -59), (0.3, 0.3)])
def test_the_score_and_the_information_are_the_derivatives_of_the_value(link, etas, ends):
    likelihood, etas = likelihood_of(link=link), np.array(etas, float)
    value, score, information = at(likelihood, ends, etas)
    size = 1 + abs(value.item())
    slopes = jacobian(lambda x: at(likelihood, ends, x).value, etas, 1e-4)
    assert_allclose(np.ravel(score), slopes[0], rtol=1e-5, atol=1e-6 * size)
    second = jacobian(lambda x: np.ravel(at(likelihood, ends, x).score), etas, 1e-4)
    found = [information[pair].item() for pair in PAIRS]
    assert_allclose(found, [-second[pair] for pair in PAIRS], rtol=1e-4, atol=1e-5 * size)


@pytest.mark.parametrize("ends", [(-INF, -3), (-1.1, 0), (1, INF)])
def test_the_score_of_a_shape_vanishes_as_it_tends_to_infinity(ends):
    rows = [at(likelihood_of(), ends, (-1, 1, z)) for z in (8, 12, MAX_LOG_SHAPE, 40)]
    slopes = np.array([x.score[2].item() for x in rows])
    assert slopes[1] / slopes[0] == pytest.approx(np.exp(-4), rel=0.01)
    assert abs(slopes[2]) < 1e-8 and slopes[3] == 0
    assert rows[1].value == pytest.approx(rows[3].value, abs=1e-3)


@pytest.mark.parametrize("width", [1e-5, 1e-9, 1e-13])
def test_a_narrow_interval_has_the_derivatives_of_the_density(width):
    exact, etas = families()[0].submodels(np.full(1, 0.5), None)[0].likelihood, (-1.0, 1.0, 2.0)
    point = exact.derivatives(np.array([width / 2]), [np.array([x]) for x in etas], 2, False)
    narrow = at(likelihood_of(), (0, width), etas)
    assert_allclose(narrow.value - np.log(width), point.value, rtol=1e-9)
    assert_allclose(narrow.score, point.score, rtol=1e-7)
    assert_allclose(*([x.information[k] for k in PAIRS] for x in (narrow, point)), rtol=1e-6)


@pytest.mark.parametrize(
    ("resolution", "etas"), list(product([EDGES, 0.05], [(-1, 1, 2), (2, -1, 0)]))
)
def test_fishers_information_is_the_mean_square_of_the_score_over_the_classes(resolution, etas):
    edges = logit(EDGES if resolution is EDGES else np.r_[0, np.arange(0.025, 1, 0.05), 1])
    likelihood = likelihood_of(resolution=resolution)
    y = np.column_stack([edges[:-1], edges[1:], *np.outer([0, 1], np.ones(len(edges) - 1))])
    etas = [np.full(len(y), float(x)) for x in etas]
    value, score, fisher = likelihood.with_fisher_information().derivatives(y, etas, 2, True)
    assert np.exp(value).sum() == pytest.approx(1, abs=1e-8)
    for i, j in PAIRS:
        assert fisher[i, j][0] == pytest.approx(np.exp(value) @ (score[i] * score[j]), rel=0.005)


def test_only_the_rows_that_are_intervals_are_integrated(monkeypatch):
    seen, moments = [], truncated.moments
    monkeypatch.setattr(truncated, "moments", lambda *x: seen.append(len(x[0])) or moments(*x))
    y, limits = np.linspace(0.01, 0.99, 99), np.outer([0.105, 1], np.ones(99))
    submodel = families(resolution=None, censoring=(0.105, None))[1].submodels(y, limits)[0]
    submodel.likelihood.derivatives(submodel.response, [0 * y, np.ones(1), np.ones(1)], 2, False)
    assert seen == [10]
