import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import KFold

from gb3quantile import InflatedGB3QuantileRegressor, SeparationWarning, gb3q

from helpers import (
    PAPER,
    TRUTH,
    beta_frame,
    inflated_frame,
    jacobian,
    paper_frame,
    paper_model,
    real,
    warnings_of,
)


def inflated(tau=0.5, **params):
    return InflatedGB3QuantileRegressor(
        tau, **{**PAPER, "zero_features": ["t3"], "one_features": ["t1"], **params}
    )


def test_recovers_its_parameters():
    model = inflated().fit(*inflated_frame(10_000))
    assert np.all(np.abs(model.params_ - np.r_[TRUTH, -1.5, 1, -2, -0.8]) < 3.5 * model.std_errors_)
    assert model.std_errors_.max() < 0.06


@pytest.mark.parametrize("cov_type", ["observed", "robust"])
def test_is_a_multinomial_logit_times_a_plain_fit(cov_type):
    X, y = inflated_frame(800)
    model = inflated(zero_features="all", one_features="all", cov_type=cov_type).fit(X, y)
    inside = (y > 0) & (y < 1)
    plain = paper_model(cov_type=cov_type).fit(X[inside], y[inside])
    logit = sm.MNLogit((y == 0) + 2 * (y == 1), sm.add_constant(X.to_numpy()))
    logit = logit.fit(disp=0)
    errors, design, p = logit.bse.T.ravel(), logit.model.exog, logit.predict()[:, 1:].T
    if cov_type == "robust":  # HC3, with each bound's own leverages
        h = [np.sum(np.linalg.qr(design * np.sqrt(w)[:, None])[0] ** 2, 1) for w in p * (1 - p)]
        scores = logit.model.score_obs(logit.params) / np.repeat(1 - np.array(h), 4, axis=0).T
        errors = np.linalg.norm(scores @ logit.cov_params(), axis=0)
    assert_allclose(model.params_, np.r_[plain.params_, logit.params.T.ravel()], atol=1e-7)
    assert_allclose(model.std_errors_, np.r_[plain.std_errors_, errors], rtol=1e-6)
    assert_allclose(model.predict_boundary_proba(X), logit.predict()[:, 1:], atol=1e-8)
    assert_allclose(model.log_likelihood_, plain.log_likelihood_ + logit.llf)
    assert_allclose(model.score(X, y) * 800, model.log_likelihood_)
    assert_allclose(model.bic_, 16 * np.log(800) - 2 * model.log_likelihood_)
    assert_allclose(model.predict_params(X).mu, plain.predict(X))
    assert list(model.summary().to_frame().index.unique("part")[3:]) == ["zero", "one"]
    odds = model.effects(X).to_frame().loc[("zero", "t3"), "percent_change"]
    assert_allclose(odds, 100 * np.expm1(model.zero_coef_[2]))


def test_quantiles_and_distribution_are_those_of_the_mixture():
    X, y = inflated_frame(800)
    model = inflated(0.3, bounds=(0, 100)).fit(X, 100 * y)
    zero, one = model.predict_boundary_proba(X).T
    frozen = model.predict_distribution(X)
    for tau, quantile in zip((0.3, 0.8), model.predict_quantiles(X, [0.3, 0.8]).T, strict=True):
        assert_array_equal(quantile == 0, zero >= tau)
        assert_array_equal(quantile == 100, one >= 1 - tau)
        inside = (quantile > 0) & (quantile < 100)
        assert 0 < inside.mean() < 1
        assert_allclose(frozen.cdf(quantile)[inside], tau, rtol=1e-8)
        assert_allclose(frozen.sf(quantile)[inside], 1 - tau, rtol=1e-8)
        assert_allclose([frozen.ppf(tau), frozen.isf(1 - tau)], [quantile] * 2, rtol=1e-7)
    assert_array_equal(model.predict(X), model.predict_quantiles(X, [0.3])[:, 0])
    assert_allclose(frozen.logpdf(100 * y), model.log_likelihood(X, 100 * y), atol=1e-8)
    few = model.predict_distribution(X[:2])
    draws = few.rvs((20_000, 2), random_state=0)
    assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [few.mean(), few.std()], rtol=0.04)


def test_residuals_are_normal_and_random_only_on_the_bounds():
    X, y = inflated_frame(3000)
    model = inflated().fit(X, y)
    first, again, other = (model.residuals(X, y, random_state=seed) for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert_array_equal(first != other, (y == 0) | (y == 1))
    assert stats.kstest(first, "norm").pvalue > 0.05


@pytest.mark.slow
def test_confidence_intervals_cover_the_mixtures_quantile():
    points = inflated_frame(40, seed=999)[0]
    truth = inflated().fit(*inflated_frame(200_000)).predict(points)
    covered = []
    for seed in range(1, 81):
        model = inflated().fit(*inflated_frame(500, seed))
        lower, upper = model.predict_confidence_interval(points).T
        assert np.all((lower <= model.predict(points)) & (model.predict(points) <= upper))
        covered.append((lower <= truth) & (truth <= upper))
    assert 0.92 < np.mean(covered) < 0.98


def test_with_no_boundary_values_it_is_the_plain_estimator(frame):
    X, y = frame
    model, plain = inflated().fit(X, y), paper_model().fit(X, y)
    assert model.param_names_ == plain.param_names_
    assert model.aic_ == plain.aic_
    assert not model.predict_boundary_proba(X).any()
    for method in ("predict", "predict_interval", "predict_confidence_interval"):
        assert_array_equal(getattr(model, method)(X), getattr(plain, method)(X))
    assert_array_equal(model.residuals(X, y), plain.residuals(X, y))
    assert_array_equal(model.log_likelihood(X[:2], [0, 1]), [-np.inf, -np.inf])


@pytest.mark.parametrize(("bound", "absent"), [(0, "one"), (1, "zero")])
@pytest.mark.filterwarnings("ignore::gb3quantile.ExtrapolationWarning")
def test_a_bound_that_never_occurs_has_no_coefficients(bound, absent):
    X, y = inflated_frame(600)
    model = inflated().fit(X, y).fit(X[y != 1 - bound], y[y != 1 - bound])
    assert not any(name.startswith(absent) for name in model.param_names_)
    assert getattr(model, f"{absent}_coef_").size == 0
    assert model.predict_boundary_proba(X).any(axis=0).tolist() == [bound == 0, bound == 1]
    assert np.isfinite(model.predict_confidence_interval(X * 100)).all()


@pytest.mark.filterwarnings("ignore::gb3quantile.ExtrapolationWarning")
def test_complete_separation_warns_and_a_penalty_cures_it(frame):
    X, y = frame
    y = np.where(X["t3"] > 1, 0, y)
    with pytest.warns(SeparationWarning, match="Firth"):
        model = inflated(method="ml").fit(X, y)
    assert_allclose(model.predict_boundary_proba(X)[:, 0], y == 0, atol=1e-6)
    assert np.isnan(model.std_errors_).tolist() == [False] * 8 + [True] * 2
    for table in (X, 100 * X):
        assert np.isfinite(model.predict_interval(table)).all()
        assert np.isfinite(model.predict_confidence_interval(table)).all()
    assert np.isfinite(inflated(boundary_penalty=1).fit(X, y).std_errors_).all()


def test_one_separated_level_leaves_the_other_errors_valid():
    X, y = inflated_frame(900)
    y, X["g"] = np.where(y == 1, 0.5, y), np.where((np.arange(900) < 200) & (y > 0), "b", "a")
    with pytest.warns(SeparationWarning, match=r"g\[b\]"):
        model = inflated(zero_features=["t3", "g"], method="ml").fit(X, y)
    rest = inflated(method="ml").fit(X[X["g"] == "a"], y[X["g"] == "a"])
    assert_allclose(model.std_errors_[8:], np.r_[rest.std_errors_[8:], np.nan], rtol=1e-5)


def test_weights_count_rows():
    X, y = inflated_frame(400)
    weights = np.random.default_rng(0).integers(0, 3, 400)
    weighted = inflated(boundary_penalty=2).fit(X, y, weights)
    repeated = inflated(boundary_penalty=2).fit(X.loc[X.index.repeat(weights)], y.repeat(weights))
    for name in ("params_", "std_errors_", "bic_"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([0, 1] * 300, "Too few rows.*between the bounds"),
        ([0, 0.5] * 300, "constant between the bounds"),
        ([0, 0.5, 1.5] * 200, "outside the bounds"),
    ],
)
def test_bad_responses(frame, y, message):
    with pytest.raises(ValueError, match=message):
        inflated().fit(frame[0], y)


@pytest.mark.parametrize(
    ("name", "response", "columns"),
    [
        ("us_county_cfr", "cfr", ["log_density", "age_over_65_2017", "log_cases"]),
        ("loss_aversion", "invest", ["age", "male", "arrangement"]),
    ],
)
def test_held_out_calibration_on_real_tables(name, response, columns):
    table = real(name)
    if "log_cases" in columns:
        table["log_cases"] = np.log(table["cases"])
    X, y = table[columns], table[response].to_numpy()
    parts = dict.fromkeys(["zero_features", "one_features", "alpha_features"], "all")
    levels, masses = np.empty(len(y)), np.empty((len(y), 2))
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        model = InflatedGB3QuantileRegressor(boundary_penalty=1, **parts).fit(
            X.iloc[train], y[train]
        )
        levels[test] = stats.norm.cdf(model.residuals(X.iloc[test], y[test], random_state=0))
        masses[test] = model.predict_boundary_proba(X.iloc[test])
    taus = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
    assert_allclose((levels[:, None] <= taus).mean(axis=0), taus, atol=0.04)
    assert_allclose(masses.mean(axis=0), [np.mean(y == 0), np.mean(y == 1)], atol=0.01)


@pytest.mark.parametrize("bound", [0, 1])
@pytest.mark.parametrize("n_inside", [0, 2])
def test_a_level_that_is_nearly_always_on_a_bound_has_that_bound_as_its_interval(bound, n_inside):
    X, y = beta_frame(500)
    X["g"] = np.where(np.arange(500) < 200, "b", "a")
    y[n_inside:200], y[200:230] = bound, bound
    model = InflatedGB3QuantileRegressor(mu_features=["a"], zero_features=["g"], one_features=["g"])
    warnings_of(model.fit, X, y)  # with no row inside, the level is separated
    ends = model.predict_confidence_interval(X)
    assert np.all(ends[:200] == bound)
    assert np.all((ends[200:] > 0) & (ends[200:] < 1))


def test_the_cluster_interval_is_the_delta_method_with_the_whole_covariance():
    rng, labels = np.random.default_rng(0), np.arange(40_000) // 10
    u = stats.norm.cdf((rng.normal(size=4000)[labels] + rng.normal(size=40_000)) / np.sqrt(2))
    y = gb3q.ppf(np.maximum(u - 0.3, 0) / 0.7, 0.3, 3, 5, 0.5)
    X = np.zeros((40_000, 1))
    model = InflatedGB3QuantileRegressor(mu_features=None, cov_type="cluster", method="ml")
    model.fit(X, y, clusters=labels)

    def median(p):
        level = 0.5 - 0.5 * np.exp(p[3])
        return gb3q.ppf(level, stats.logistic.cdf(p[0]), *np.exp(p[1:3]), 0.5)

    gradient = jacobian(median, model.params_)
    width = 2 * 1.96 * np.sqrt(gradient @ model.covariance_ @ gradient)
    assert_allclose(np.diff(model.predict_confidence_interval(X[:1])), width, rtol=0.01)


def test_draws_follow_scipys_rules_for_size():
    X, y = inflated_frame(400)
    ours, scipys = inflated().fit(X, y), paper_model().fit(*paper_frame(400))
    for n_rows, size in itertools.product((1, 3), (None, (), 1, 3, 5, (4, 3), (4, 1), (3, 4))):
        frozen = ours.predict_distribution(X[:n_rows])
        try:
            expected = scipys.predict_distribution(X[:n_rows]).rvs(size)
        except ValueError:
            with pytest.raises(ValueError, match="size does not match"):
                frozen.rvs(size)
        else:
            assert np.atleast_1d(frozen.rvs(size)).shape == np.atleast_1d(expected).shape
