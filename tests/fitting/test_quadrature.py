"""Fits for which the Laplace approximation is biased, against the exact likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import betaincinv, betaln, expit, log_expit, logit, logsumexp

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, InflatedGB3QuantileRegressor
from gb3quantile._fitting.mixed.cholesky import Pattern
from gb3quantile._fitting.mixed.gauss_hermite import QuadratureObjective
from gb3quantile._fitting.mixed.laplace import LaplaceObjective
from gb3quantile._fitting.mixed.random_design import RandomBlock, RandomDesign
from gb3quantile._fitting.objective import Objective
from gb3quantile._likelihood.gb3 import GB3Likelihood
from gb3quantile._math.links import MU_LINKS, SHAPE_LINKS

from helpers import blocks_of, hessian, jacobian, symmetric, text_of

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def integrated(by_row, size):
    """Integrate log densities of shape (row, ..., node) over the effect of each run of rows."""
    return logsumexp(by_row.reshape(-1, size, *by_row.shape[1:]).sum(axis=1), axis=-1, b=WEIGHTS)


def maximum(function, start):
    """Return where it is, and the standard errors."""
    best = minimize(lambda p: -function(p), start).x
    return best, np.sqrt(np.diag(np.linalg.inv(-hessian(function, best))))


def with_zeros(X, is_zero, formula, method="ml"):
    y = np.random.default_rng(0).beta(3, 3, len(X)) * ~np.asarray(is_zero)
    model = InflatedGB3QuantileRegressor(mu_features=None, zero_features=formula, method=method)
    return model.fit(X, y)


@pytest.mark.parametrize(("intercept", "sd"), [(0, 2.5), (-4, 2)], ids=["too small", "too large"])
def test_binary_pairs_get_the_exact_maximum(intercept, sd):
    rng, g = np.random.default_rng(3), np.arange(1200) // 2
    X = pd.DataFrame({"g": g, "x": (x := rng.normal(size=1200))})
    is_zero = rng.uniform(size=1200) < expit(intercept + x + rng.normal(0, sd, 600)[g])

    def exact(p):
        etas = (p[0] + p[1] * x)[:, None] + p[2] * NODES
        return integrated(log_expit(np.where(is_zero[:, None], etas, -etas)), 2).sum()

    model, (best, errors) = with_zeros(X, is_zero, "x + (1 | g)"), maximum(exact, [intercept, 1, 2])
    assert_allclose([*model.params_[3:], model.group_sd_["zero:g"]], best, atol=0.01)
    assert_allclose(model.std_errors_[3:], errors[:2], rtol=0.02)
    null = with_zeros(X, is_zero, "x")
    statistic = 2 * (exact(best) - exact([*null.params_[3:], 0]))
    assert_allclose(gb3.likelihood_ratio_test(null, model).statistic, statistic, atol=0.05)
    assert "by adaptive quadrature" in text_of(model.summary()) and not model.summary().notes


def in_pairs(a, b, n):
    """Return a fit to pairs of rows, its estimates, and its exact log-likelihood."""
    rng, g = np.random.default_rng(0), np.arange(n) // 2
    z = rng.normal(-1, 0.8, n // 2)[g] + logit(rng.beta(a, b, n)) - logit(betaincinv(a, b, 0.9))

    def exact(p):
        a, b = np.exp(p[1:3])
        e = (z - p[0] + logit(betaincinv(a, b, 0.9)))[:, None] - p[3] * NODES
        by_row = a * log_expit(e) + b * log_expit(-e) - betaln(a, b)
        return integrated(by_row, 2).sum() - np.sum(log_expit(z) + log_expit(-z))

    model = GB3QuantileRegressor(0.9, mu_features="(1 | g)", method="ml")
    model.fit(pd.DataFrame({"g": g}), expit(z))
    return model, [*model.params_, model.group_sd_["mu:g"]], exact


@pytest.mark.slow
def test_skewed_pairs_get_the_exact_shapes():
    model, found, exact = in_pairs(0.8, 4, 2000)
    best, errors = maximum(exact, [-1, -0.2, 1.4, 0.8])
    assert_allclose((found - best) / errors, 0, atol=0.01)
    assert_allclose(model.std_errors_, errors[:3], rtol=0.02)


def test_where_laplace_stands_the_log_likelihood_is_still_the_exact_one():
    model, found, exact = in_pairs(6, 6, 1000)
    assert "quadrature" not in text_of(model.summary())
    assert_allclose(model.marginal_log_likelihood_, exact(found), atol=0.1)


@pytest.mark.slow
def test_nested_pairs_end_within_half_an_error_of_the_exact_maximum():
    rng, rows = np.random.default_rng(0), np.arange(2000)
    X = pd.DataFrame({"inner": rows // 2, "outer": rows // 4})
    eta = -1 + rng.normal(0, 1.5, 1000)[rows // 2] + rng.normal(0, 1.5, 500)[rows // 4]
    is_zero = rng.uniform(size=2000) < expit(eta)
    counts = is_zero.reshape(-1, 2, 2).sum(axis=2)

    def exact(p):
        chances = expit(p[0] + p[1] * NODES + p[2] * NODES[:, None])
        of_pair = np.array([chances**k * (1 - chances) ** (2 - k) @ WEIGHTS for k in range(3)])
        return np.log(of_pair[counts].prod(axis=1) @ WEIGHTS).sum()

    model = with_zeros(X, is_zero, "(1 | inner) + (1 | outer)")
    best, errors = maximum(exact, [-1, 1.5, 1.5])
    assert_allclose(([model.params_[3], *model.group_sd_.values()] - best) / errors, 0, atol=0.5)


def test_rare_zeros_beside_a_crossed_factor_match_its_fixed_effects():
    """Its groups are large and far apart, so it hardly matters that their effects are random."""
    rng, g = np.random.default_rng(0), np.arange(3000) // 3
    X = pd.DataFrame({"x": rng.normal(size=3000), "g": g, "h": rng.integers(5, size=3000)})
    eta = -5.5 + X["x"] + rng.normal(0, 2, 1000)[g] + 0.6 * X["h"]
    is_zero = rng.uniform(size=3000) < expit(eta)
    crossed, fixed = (with_zeros(X, is_zero, f"x + (1 | g) + {h}") for h in ("(1 | h)", "C(h)"))
    assert_allclose(crossed.group_sd_["zero:g"], fixed.group_sd_["zero:g"], rtol=0.03)
    assert_allclose(crossed.params_[4], fixed.params_[4], rtol=0.03)
    assert_allclose(crossed.std_errors_[4], fixed.std_errors_[4], rtol=0.03)
    assert_allclose(crossed.params_[3], fixed.params_[3] + fixed.params_[5:].sum() / 5, atol=0.15)
    assert abs(gb3.group_effects(crossed).to_frame()["estimate"][-5:].mean()) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "auto"])
def test_rare_zeros_in_two_factors_of_pairs_are_refused(method):
    rng, g = np.random.default_rng(3), np.arange(400) // 2
    is_zero = rng.uniform(size=400) < expit(-4 + rng.normal(0, 2, 200)[g])
    X = pd.DataFrame({"g": g, "k": np.arange(400) % 201})
    with pytest.raises(ValueError, match="Two grouping factors"):
        with_zeros(X, is_zero, "(1 | g) + (1 | k)", method)


def test_a_likelihood_with_two_modes_in_a_group_is_integrated():
    rng, g = np.random.default_rng(3), np.arange(60) // 3
    y = symmetric(rng, rng.normal(-3, 2.5, 20)[g], 1.0)
    model = GB3QuantileRegressor(link="cauchit", mu_features="(1 | g)", precision_features=None)
    assert model.fit(pd.DataFrame({"g": g}), y).converged_
    grid = np.linspace(-7, 7, 14001)
    mu = stats.cauchy.cdf(model.intercept_ + model.group_sd_["mu:g"] * grid)
    by_row = gb3.gb3q.logpdf(y[:, None], mu, *np.exp(model.params_[1:]), 0.5)
    exact = logsumexp(by_row.reshape(20, 3, -1).sum(axis=1), axis=1, b=stats.norm.pdf(grid) / 1000)
    assert_allclose(model.marginal_log_likelihood_, exact.sum(), atol=0.5)


@pytest.mark.parametrize("later", [[], [(5, 2, 0)], [(8, 1, 3)]])
def test_the_score_and_information_against_differences(later):
    rng, n, blocks = np.random.default_rng(1), 120, []
    columns = np.vstack([np.ones(n), rng.normal(size=n)])
    for size, k, part in [(40, 2, 0), *later]:
        blocks.append(RandomBlock(columns[:k], np.eye(k), np.arange(n) % size, size, part))
    design, links = RandomDesign.of(blocks), (MU_LINKS["probit"], *[SHAPE_LINKS["log"]] * 2)
    fixed = blocks_of([columns, columns[:1], columns[:1], columns[1:]])
    y = logit(symmetric(rng, rng.normal(0, 0.5, 40)[np.arange(n) % 40], 3))
    plain = Objective(GB3Likelihood(0.3, links), y, fixed, [(1, 2)], rng.uniform(0.5, 1.5, n), 2.0)
    start = np.array([-0.3, 0.1, 1.0, 1.2, 0.1])
    laplace, theta = LaplaceObjective.around(plain, design, Pattern.of(design), start)
    theta[5:] = 0.05 - theta[5:] * 0.7
    objective = QuadratureObjective.over(40, laplace.mode(theta), 1)
    _, score, information = objective.evaluate(theta, 2)
    assert_allclose(score, jacobian(lambda t: objective.evaluate(t).value, theta), 1e-5, 1e-5)
    expected = -jacobian(lambda t: objective.evaluate(t).score, theta)
    assert_allclose(information[:5], expected[:5], *((0.02, 0.2) if later else (2e-3, 2e-2)))
    assert_allclose(objective.row_scores(theta).sum(axis=1), score, atol=1e-6)
