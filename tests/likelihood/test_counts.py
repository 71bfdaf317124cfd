import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from gb3quantile._fitting.objective import Objective
from gb3quantile._likelihood.binomial import BinomialLikelihood
from gb3quantile._math import compound
from gb3quantile._math.links import MU_LINKS, SHAPE_LINKS

from helpers import blocks_of, jacobian

SHAPES = [(0.1, 0.1), (0.1, 1.4e12), (2, 5), (300, 0.3), (1e5, 3e5), (1.4e12, 1.4e12)]


def ours(function, *arguments):
    return function(*np.broadcast_arrays(*(np.atleast_1d(x).astype(float) for x in arguments)))


def exact(k, n, centre, a, b):
    """The defining integral, cut at the mode and at each factor's own bend."""
    k, n, centre, a, b = map(mp.mpf, (k, n, centre, a, b))
    shift = mp.log(a / b) - centre

    def log_f(z):
        return (
            k * z
            - n * mp.log1p(mp.exp(z))
            + a * (z + shift)
            - (a + b) * mp.log1p(mp.exp(z + shift))
        )

    mode = mp.findroot(
        lambda z: mp.tanh(k - n / (1 + mp.exp(-z)) + a - (a + b) / (1 + mp.exp(-z - shift))),
        (-80, 80),
        "bisect",
        tol=1e-24,
        maxsteps=200,
        verify=False,
    )
    top, sd = log_f(mode), (-mp.diff(log_f, mode, 2)) ** -0.5
    cuts = {mode + s * x for s in (-1, 1) for x in (0, 2 * sd, 6 * sd, 20 * sd, 30, 100, 400)}
    cuts |= {at + x for at in (centre, -mp.log(n), mp.log(n)) for x in (-3, 0, 3)}
    area = mp.quad(lambda z: mp.exp(max(log_f(z) - top, -200)), sorted(cuts), maxdegree=5)
    constant = mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)
    return float(
        top + mp.log(area) + constant + mp.loggamma(a + b) - mp.loggamma(a) - mp.loggamma(b)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), SHAPES)
@pytest.mark.parametrize(
    ("k", "n", "centre"),
    [(0, 1, 2), (7, 7, -3), (3, 40, -2), (0, 1e9, -25), (2e7, 1e9, -3.892), (1e9, 1e9, 17)],
)
def test_log_probabilities_against_mpmath(k, n, centre, a, b):
    with mp.workdps(32):
        assert_allclose(
            ours(compound.log_probability, k, n, centre, a, b),
            exact(k, n, centre, a, b),
            atol=1e-7,
            rtol=0,
        )


@pytest.mark.parametrize(("a", "b"), SHAPES)
@pytest.mark.parametrize("centre", [-12, -1, 4])
@pytest.mark.parametrize("n", [1, 30])
def test_probabilities_sum_to_1_and_to_their_tails(n, centre, a, b):
    arguments = np.arange(n + 1), n, centre, a, b
    logs = ours(compound.log_probability, *arguments)
    assert abs(logsumexp(logs)) < 1e-7
    assert_allclose(
        ours(compound.log_at_most, *arguments), np.logaddexp.accumulate(logs), atol=1e-6
    )
    assert_allclose(
        ours(compound.log_at_least, *arguments),
        np.logaddexp.accumulate(logs[::-1])[::-1],
        atol=1e-6,
    )


def test_it_is_the_beta_binomial_where_lambda_is_1():
    rng = np.random.default_rng(0)
    (a, b), n = np.exp(rng.uniform(-2.3, 7, (2, 2000))), np.rint(np.exp(rng.uniform(0, 9, 2000)))
    k = np.floor(rng.beta(0.3, 0.3, 2000) * (n + 0.99))
    assert_allclose(
        ours(compound.log_probability, k, n, np.log(a / b), a, b),
        stats.betabinom.logpmf(k, n, a, b),
        atol=1e-7,
    )


def make(link, trials):
    rng = np.random.default_rng(0)
    design, n = np.vstack([np.ones(40), rng.normal(size=40)]), rng.integers(1, trials, 40)
    y = np.column_stack([rng.binomial(n, rng.beta(2, 6, 40)), n]).astype(float)
    likelihood = BinomialLikelihood(
        0.3, (MU_LINKS[link], SHAPE_LINKS["log"], SHAPE_LINKS["softplus"])
    )
    return Objective(likelihood, y, blocks_of([design] * 3))


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize(
    ("trials", "shapes"), [(3, (0, 1)), (200, (1, 5)), (10**9, (-1, 3)), (200, (14, 1e6))]
)
def test_score_and_information(link, trials, shapes):
    objective, theta = make(link, trials), np.array([-1.3, 0.2, shapes[0], 0.3, shapes[1], -0.2])
    _, score, information = objective.evaluate(theta, 2)
    assert_allclose(score, jacobian(lambda t: objective.evaluate(t).value, theta, 1e-4), 1e-5, 1e-5)
    assert_allclose(
        information, -jacobian(lambda t: objective.evaluate(t).score, theta, 1e-4), 1e-5, 1e-4
    )


@pytest.mark.parametrize("n", [2, 12, 400])
def test_fishers_information_is_the_sum_over_every_count(n):
    likelihood = make("logit", 5).likelihood.with_fisher_information()
    y, theta = np.column_stack([np.arange(n + 1.0), np.full(n + 1, n)]), np.array([-2.0, 1, 5])
    objective = Objective(likelihood, y, blocks_of([np.ones((1, n + 1))] * 3))
    logs = (
        likelihood.derivatives(y, objective.predictors(theta), 1, False).value
        + compound.Binomial(*y.T).constant
    )
    scores = objective.row_scores(theta)
    found = objective.take(np.array([0])).evaluate(theta, 2, expected=True).information
    expected = scores * np.exp(logs) @ scores.T
    size = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / size, expected / size, atol=0.02)
