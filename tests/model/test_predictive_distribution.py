"""`predict_distribution` under every choice, against quadrature and the other methods."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from scipy.special import expit, logit
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gb3quantile as gb3

from helpers import symmetric

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {"x": RNG.normal(size=240), "g": np.arange(240) % 12, "n": RNG.integers(3, 20, 240)}
)
RATE = np.asarray(symmetric(RNG, 0.5 * X["x"] + RNG.normal(0, 0.6, 12)[X["g"]], 4))
U = RNG.uniform(size=240)
Y = {
    "plain": 10 + 20 * RATE,
    "inflated": 10 + 20 * np.select([expit(X["x"] - 1.5) > U, U > 0.92], [0, 1], RATE),
    "counts": 10 + 20 * RNG.binomial(X["n"], RATE) / X["n"].to_numpy(),
}
NEW = X[:3].assign(g=[0, 99, 5])
CHOICES = [
    dict(zip(("uncertainty", "observed", "random_effects"), x, strict=True))
    for x in product((False, True), (False, True), ("fitted", "zero", "average"))
]


@cache
def fitted(family):
    options = {"mu_features": "x + (1 | g)", "bounds": (10, 30)}
    model = {
        "plain": gb3.GB3QuantileRegressor(**options),
        "inflated": gb3.InflatedGB3QuantileRegressor(**options, zero_features="x"),
        "counts": gb3.BinomialGB3QuantileRegressor(**options, trials="n"),
    }[family]
    return model.fit(X, Y[family])


@pytest.mark.parametrize("options", CHOICES, ids=lambda x: "-".join(map(str, x.values())))
@pytest.mark.parametrize("family", Y)
def test_its_methods_describe_the_one_distribution_of_the_other_predictions(family, options):
    model, levels = fitted(family), np.array([0.03, 0.5, 0.9])
    found = model.predict_distribution(NEW, **options)
    quantiles = found.ppf(levels[:, None])
    assert_allclose(quantiles.T, model.predict_quantiles(NEW, levels, **options), 1e-9)
    assert_allclose(found.interval(0.8), model.predict_interval(NEW, 0.8, **options).T, 1e-9)
    assert np.all(found.cdf(quantiles) > levels[:, None] - 1e-8)
    assert np.all(found.cdf(quantiles - 1e-4) < levels[:, None])
    if family == "counts" and options["observed"]:
        y = 10 + 20 * np.arange(20)[:, None] / NEW["n"].to_numpy()
        weights = found.pmf(y)
        assert_allclose(found.cdf(y), weights.cumsum(axis=0), atol=2e-3)
    else:
        nodes, weights = np.polynomial.legendre.leggauss(60)
        y = np.r_[10, 20 + 10 * nodes, 30][:, None]
        ends = family == "inflated"
        weights = found.pdf(y) * np.r_[ends, 10 * weights, ends][:, None]
    assert_allclose(found.cdf(y) + found.sf(y), 1, atol=1e-5)
    assert_allclose(np.nansum(weights, axis=0), 1, atol=1e-4)
    assert_allclose(found.mean(), mean := np.nansum(weights * y, axis=0), 1e-4)
    assert_allclose(found.var(), np.nansum(weights * (y - mean) ** 2, axis=0), 1e-3)


@pytest.mark.parametrize("uncertainty", [False, True])
@pytest.mark.parametrize("family", Y)
def test_it_gives_the_likelihood_of_what_is_observed(family, uncertainty):
    found = fitted(family).predict_distribution(X, uncertainty=uncertainty, observed=True)
    expected = fitted(family).log_likelihood(X, Y[family], uncertainty)
    assert_allclose(found.logpdf(Y[family]), expected, atol=1e-8)


def test_the_average_over_groups_is_the_mixture_of_their_distributions():
    model, row = fitted("plain"), X[:1]
    mu, alpha, beta = np.ravel(model.predict_params(row.assign(g=99)))

    def cdf(effect):
        own = expit(logit((mu - 10) / 20) + model.group_sd_["mu:g"] * effect)
        return gb3.gb3q.cdf(0.3, own, alpha, beta, 0.5) * np.exp(-(effect**2) / 2)

    found = model.predict_distribution(row.drop(columns="g"), random_effects="average")
    assert_allclose(found.cdf(16), integrate.quad(cdf, -8, 8)[0] / np.sqrt(2 * np.pi), 1e-4)


@pytest.mark.parametrize("family", Y)
def test_it_takes_any_value_as_scipy_does(family):
    found = fitted(family).predict_distribution(NEW, uncertainty=True, observed=True)
    values = np.array([-np.inf, 9, 31, np.inf, np.nan])[:, None]
    assert_allclose(found.cdf(values), np.tile([[0], [0], [1], [1], [np.nan]], 3), atol=1e-12)
    assert_array_equal(found.pdf(values), np.tile([[0], [0], [0], [0], [np.nan]], 3))
    ends = found.ppf(np.array([0, 1, -0.1, 1.1, np.nan])[:, None])
    assert_array_equal(ends[:, 0], [10, 30, np.nan, np.nan, np.nan])
    draws = found.rvs((400, 3), random_state=0)
    assert np.all(np.abs(draws.mean(axis=0) - found.mean()) < 3.5 * found.std() / 20)
    assert_array_equal(pickle.loads(pickle.dumps(found)).median(), found.median())


def test_only_a_bound_or_a_count_has_a_probability_of_its_own():
    model = fitted("inflated")
    chances = model.predict_distribution(NEW).pmf([[10], [30], [17], [31]])
    assert_allclose(chances, np.c_[model.predict_boundary_proba(NEW), np.zeros((3, 2))].T)
    found = fitted("counts").predict_distribution(X, observed=True)
    assert_allclose(found.ppf(found.cdf(Y["counts"])), Y["counts"])


def test_a_row_without_trials_has_no_observed_rate():
    found = fitted("counts").predict_distribution(NEW.assign(n=[4, 0, 4]), observed=True)
    for values in (found.mean(), found.var(), found.cdf(20), found.pmf(20), found.ppf(0.5)):
        assert np.isnan(values).tolist() == [False, True, False]
    assert found.pmf(21)[0] == 0 and found.cdf(24)[0] == found.cdf(20)[0] < found.cdf(25)[0]


def test_the_function_reaches_through_a_search_over_a_pipeline():
    steps = make_pipeline(StandardScaler(), gb3.GB3QuantileRegressor(method="reml"))
    search = GridSearchCV(steps, {"gb3quantileregressor__tau": [0.5]}, cv=2).fit(X[["x"]], RATE)
    bare = gb3.GB3QuantileRegressor(method="reml").fit(X[["x"]], RATE)
    found = gb3.predict_distribution(search, X[["x"]], uncertainty=True)
    assert_allclose(found.ppf(0.9), bare.predict_quantiles(X[["x"]], 0.9, True)[:, 0], 1e-6)
    with pytest.raises(ValueError, match="random_effects must be"):
        gb3.predict_distribution(search, X[["x"]], random_effects="mean")
