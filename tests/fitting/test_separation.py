"""Firth's penalty, against its definition as added rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit, xlogy

import gb3quantile as gb3
from gb3quantile import BinomialGB3QuantileRegressor, InflatedGB3QuantileRegressor

from helpers import text_of

RNG, ROWS = np.random.default_rng(0), np.arange(120)
X = pd.DataFrame({"x": RNG.normal(size=120), "arm": np.where(ROWS < 20, "b", "a"), "g": ROWS // 6})
RATE, ZEROS = RNG.beta(4, 4, 120), (ROWS >= 20) & (ROWS % 4 == 0)


def inflated(**params):
    return InflatedGB3QuantileRegressor(mu_features=None, **params)


def by_flac(columns, events, trials):
    """Add half of each row's leverage to each outcome, with an indicator, until that settles."""
    n, coef = len(columns), np.zeros(columns.shape[1])
    both = np.c_[np.vstack([columns, columns]), np.repeat([0, 1], n)]
    for _ in range(50):
        root = columns * np.sqrt(trials * expit(columns @ coef) * expit(-columns @ coef))[:, None]
        halves = np.square(np.linalg.qr(root)[0]).sum(axis=1) / 2
        outcomes = np.c_[np.r_[events, halves], np.r_[trials - events, halves]]
        coef = sm.GLM(outcomes, both, sm.families.Binomial()).fit().params[:-1]
    return coef


@pytest.mark.parametrize("params", [{}, {"precision_features": None}, {"method": "reml"}])
def test_complete_separation_gets_firths_estimates(params):
    is_zero = X["x"].to_numpy() > 0.5
    model = inflated(zero_features="x", **params).fit(X, RATE * ~is_zero)
    expected = by_flac(sm.add_constant(X["x"].to_numpy()), 1.0 * is_zero, 1.0)
    assert_allclose(model.params_[3:], expected, rtol=5e-3)
    assert np.isfinite(model.conf_int()).all() and "Firth" in text_of(model.summary())


@pytest.mark.parametrize("weight", [1, 3])
def test_the_average_probabilities_are_the_observed_shares(weight):
    y = np.where(ROWS % 4 == 1, 1, RATE * ~ZEROS)
    model = inflated(zero_features="arm", one_features="arm").fit(X, y, np.full(120, weight))
    found = model.predict_boundary_proba(X)[:, [0, -1]]
    assert_allclose(found.mean(axis=0), [np.mean(y == 0), np.mean(y == 1)], rtol=1e-3)
    assert 0.25 < found[0, 0] * 20 * weight < 0.5  # of a row, in the level that has no zeros


@pytest.mark.parametrize("cov_type", ["auto", "observed", "robust"])
def test_the_error_is_woolfs_with_the_added_rows_under_any_covariance(cov_type):
    model = inflated(zero_features="arm", precision_features=None, cov_type=cov_type)
    error = model.fit(X, RATE * ~ZEROS).std_errors_[-1]
    p = model.predict_boundary_proba(X[19:21])[:, 0]
    added = expit(np.diff(np.log(p / (1 - p))) / 2)  # about their own intercept, they are symmetric
    information = [20, 100] * p * (1 - p) + added * (1 - added)
    assert_allclose(error**2, np.sum(1 / information), rtol=0.01)


def test_the_likelihood_ratio_is_that_of_the_supremum():
    small, large = (
        inflated(zero_features=x, precision_features=None).fit(X, RATE * ~ZEROS)
        for x in (None, "arm")
    )
    counts, expected = np.array([[0, 20], [25, 75]]), np.outer([20, 100], [25, 95]) / 120
    statistic = 2 * xlogy(counts, counts / expected).sum()
    assert_allclose(gb3.likelihood_ratio_test(small, large).statistic, statistic, atol=1e-4)


def test_without_separation_the_fit_is_maximum_likelihood():
    model = inflated(zero_features="x").fit(X, RATE * ~ZEROS)
    peer = sm.Logit(ZEROS, sm.add_constant(X["x"])).fit(disp=0)
    assert_allclose(model.params_[3:], peer.params, atol=1e-6)
    assert "Firth" not in text_of(model.summary())


@pytest.mark.filterwarnings("ignore::gb3quantile.GB3Warning")
def test_a_level_with_no_events_gets_firths_estimates():
    events = np.where(ROWS < 20, 0, 2 + (X["x"] > 0))  # with less than binomial spread
    model = BinomialGB3QuantileRegressor(trials="n", mu_features="x + arm", precision_features=None)
    model.fit(X.assign(n=10), events / 10)
    expected = by_flac(np.c_[np.ones(120), X["x"], ROWS < 20], events, 10.0)
    assert_allclose(model.params_[:3], expected, atol=1e-3)


def test_groups_that_separate_the_rows_get_a_weak_prior_or_an_error():
    model, y = inflated(zero_features="(1 | g)"), RATE * (X["g"] % 2)
    assert model.fit(X, y).converged_
    assert_allclose(model.predict_boundary_proba(X)[:, 0], y == 0, atol=0.1)
    with pytest.raises(ValueError, match="no finite spread"):
        model.set_params(method="ml").fit(X, y)


@pytest.mark.slow
def test_aic_has_the_supremum_however_the_first_search_ends():
    rng, n = np.random.default_rng(0), 400
    table = pd.DataFrame({"x": rng.normal(size=n), "s": np.where(np.arange(n) < 20, "a", "b")})
    table = table.assign(u=rng.uniform(size=n), n=rng.integers(1, 80, n), v=rng.choice(2, n))
    noise = logit(rng.beta(3, 3, n)) + np.resize(rng.normal(0, 0.4, 20), n)
    y = rng.binomial(table["n"], expit(0.8 * table["x"] - 1.6 + noise)) / table["n"]
    y[:20] = 0
    model = BinomialGB3QuantileRegressor(trials="n", mu_features="x + s")
    orders = (np.random.default_rng(k).permutation(n) for k in range(1, 7))
    with warnings.catch_warnings(action="ignore", category=gb3.GB3Warning):
        assert np.ptp([model.fit(table.iloc[x], y.iloc[x]).aic_ for x in orders]) < 0.01
