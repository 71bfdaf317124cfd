"""Influence, the test of equal slopes, linear hypotheses and the CRPS."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, MultiQuantileGB3Regressor
from gb3quantile._fitting.problems import multistart

from helpers import beta_frame, reference_case


def leave_one_out(model, X, y, rows):
    moves = [clone(model).fit(X, y, np.arange(len(y)) != k).params_ - model.params_ for k in rows]
    return np.einsum("ij,jk,ik->i", moves, np.linalg.inv(model.covariance_), moves) / len(
        model.params_
    )


@pytest.mark.slow
def test_cooks_distances_on_the_chilean_table_are_those_of_refits(monkeypatch):
    monkeypatch.setattr(multistart, "_is_enough", lambda *args: True)  # for speed
    model, table, y, _ = reference_case("chile_tau0.5")
    table = table.set_index("commune")
    report = gb3.influence(model.fit(table, y), table, y)
    found, exact = report.to_frame(), leave_one_out(model, table, y, range(len(y)))
    assert found.index.equals(table.index)
    assert stats.spearmanr(found["cooks_distance"], exact).statistic > 0.99
    assert table.index[exact.argmax()] in str(report)
    assert_allclose(found["residual"], model.residuals(table, y))


def three_families(family, n=250):
    X, y = beta_frame(n)
    rng, X["n"] = np.random.default_rng(0), np.arange(n) % 40 + 20
    y = pd.Series(gb3.gb3q.rvs(expit(X["a"] / 2), 1.5, 2, 0.5, random_state=rng))
    if family == "inflated":
        model = gb3.InflatedGB3QuantileRegressor(
            mu_features=["a"], zero_features=["a"], one_features=None, method="ml"
        )
        return model, X, y.mask(rng.logistic(size=n) > 1.5 + X["a"], 0).mask(X.index % 9 == 0, 1)
    if family == "counts":
        return (
            gb3.BinomialGB3QuantileRegressor(trials="n", mu_features=["a"], method="ml"),
            X,
            rng.binomial(X["n"], y) / X["n"],
        )
    return GB3QuantileRegressor(mu_features=["a"], method="ml"), X, y


@pytest.mark.parametrize("family", ["plain", "inflated", "counts"])
def test_influence_of_each_family(family):
    model, X, y = three_families(family)
    found = gb3.influence(model.fit(X, y), X, y).to_frame()
    assert_allclose(found["cooks_distance"][:12], leave_one_out(model, X, y, range(12)), rtol=0.1)
    assert_allclose(found["leverage"].sum(), 2)


def test_influence_with_smooths_groups_weights_and_a_pipeline():
    X, y = beta_frame()
    X["g"], weights = np.arange(300) % 20, np.arange(300) % 3
    model = GB3QuantileRegressor(mu_features="s(a) + (1 | g)").fit(
        X, y ** (1 + X["g"] / 30), weights
    )
    found = gb3.influence(model, X, y ** (1 + X["g"] / 30), sample_weight=weights).to_frame()
    assert_array_equal(found["leverage"].isna(), weights == 0)
    assert_allclose(
        found["leverage"].sum(), sum(v for k, v in model.edf_.items() if k[:2] == "mu"), 1e-3
    )
    with pytest.raises(ValueError, match="same sample_weight"):
        gb3.influence(model, X, y)
    piped = make_pipeline(StandardScaler(), GB3QuantileRegressor(cov_type="robust")).fit(X, y)
    plain = gb3.influence(GB3QuantileRegressor().fit(X, y), X, y).to_frame()
    assert_allclose(gb3.influence(piped, X, y).to_frame(), plain, rtol=1e-4)
    with pytest.raises(ValueError, match="rows that the model was fitted to"):
        gb3.influence(piped, X[1:], y[1:])


def slopes_test(seed, spread, **params):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 2))
    y = gb3.gb3q.rvs(
        expit(X @ [0.5, -0.3] - 1),
        *np.outer([4, 9], np.exp(spread * X[:, 0])),
        0.5,
        random_state=rng,
    )
    grid = MultiQuantileGB3Regressor(
        GB3QuantileRegressor(precision_features="all", method="ml"), [0.1, 0.5, 0.9]
    )
    return gb3.equal_slopes_test(grid.fit(X, y), X, y, **params)


@pytest.mark.slow
def test_equal_slopes_keeps_its_size_and_has_power():
    null = np.array([slopes_test(seed, 0.0) for seed in range(80)])
    assert np.all(null[:, 1] == 2)
    assert stats.kstest(null[:, 2], "uniform").pvalue > 0.01
    assert slopes_test(0, 0.6).pvalue < 1e-4 < 0.01 < slopes_test(0, 0.6, terms=["x1"]).pvalue


@pytest.mark.parametrize("family", ["plain", "inflated", "counts"])
def test_equal_slopes_agrees_with_the_test_of_the_spread_or_says_that_they_are_forced(family):
    model, X, y = three_families(family, 1500)
    grid = MultiQuantileGB3Regressor(model, [0.2, 0.8]).fit(X, y)
    with pytest.warns(gb3.InferenceWarning, match="forces"):
        assert np.isnan(gb3.equal_slopes_test(grid, X, y).pvalue)
    model.set_params(precision_features=["a"], cov_type="robust")
    found = gb3.equal_slopes_test(grid.fit(X, y), X, y)
    assert_allclose(
        found.statistic**0.5,
        gb3.wald_test(model.fit(X, y), ["precision:a"]).statistic ** 0.5,
        atol=0.15,
    )


def test_equal_slopes_with_weights_and_clusters():
    model, X, y = three_families("plain")
    grid = MultiQuantileGB3Regressor(model.set_params(precision_features=["a"]), [0.2, 0.8])
    weights = np.arange(250) % 3
    rows, once = X.index.repeat(weights), gb3.equal_slopes_test(grid.fit(X, y), X, y)
    weighted = gb3.equal_slopes_test(
        grid.fit(X, y, sample_weight=weights), X, y, sample_weight=weights
    )
    assert_allclose(
        weighted, gb3.equal_slopes_test(grid.fit(X.loc[rows], y[rows]), X.loc[rows], y[rows]), 1e-4
    )
    rows = X.index.repeat(4)
    clustered = gb3.equal_slopes_test(
        grid.fit(X.loc[rows], y[rows]), X.loc[rows], y[rows], clusters=rows
    )
    # Rows are corrected for the 5 coefficients, and clusters by G / (G - 1).
    assert_allclose(clustered.statistic / 249, once.statistic / 245, rtol=1e-4)


def test_linear_hypotheses():
    X, y = beta_frame()
    model = GB3QuantileRegressor(mu_features="a + noise + I(a >= 1)").fit(X, y)
    for equations, matrix, values in [
        ("mu:a = mu:noise", [[1, -1, 0]], 0),
        (["mu:a == 0.8"], [[1, 0, 0]], 0.8),
        (
            ["2*a - mu:I(a >= 1) + 1e-1 = -noise + 1.5", ("mu", "noise")],
            [[2, 1, -1], [0, 1, 0]],
            [1.4, 0],
        ),
        (["noise = I(a >= 1) = -0.1"], [[0, 1, 0], [0, 0, 1]], -0.1),
    ]:
        miss, covariance = (
            matrix @ model.mu_coef_ - values,
            matrix @ model.covariance_[1:4, 1:4] @ np.transpose(matrix),
        )
        assert_allclose(
            gb3.wald_test(model, equations)[:2],
            [miss @ np.linalg.solve(covariance, miss), len(miss)],
        )
    for equation, message in [
        ("mu:nose = 0", "Did you mean 'mu:noise'"),
        ("a = a", "says nothing"),
        ("a =", "An equation"),
    ]:
        with pytest.raises(ValueError, match=message):
            gb3.wald_test(model, equation)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["plain", "inflated"])
@pytest.mark.parametrize("power", [0.05, 1, 9])
def test_crps_and_the_mean_against_quadrature(family, power):
    model, X, y = three_families(family)
    y = 100 * (0.2 + (y - 0.2) / 50 if power < 1 and family == "plain" else y ** max(power / 3, 1))
    model.set_params(bounds=(0, 100)).fit(X, y)
    for k in (0, 1, 2, int(y.idxmin()), int(y.idxmax())):
        row = X[k : k + 1]
        frozen = model.predict_distribution(row)
        cuts = [y[k], *model.predict_quantiles(row, [1e-4, 0.1, 0.5, 0.9, 0.9999])[0]]

        def integral(function, cuts=cuts):
            return integrate.quad(
                lambda x: function(x)[0], 0, 100, points=cuts, epsabs=1e-11, limit=200
            )[0]

        expected = integral(lambda x, frozen=frozen, k=k: (frozen.cdf(x) - (x >= y[k])) ** 2)
        assert_allclose(gb3.crps_scorer(model, row, y[k : k + 1]), -expected, rtol=1e-6)
    assert_allclose(model.predict_mean(row), integral(frozen.sf), rtol=1e-8)


@pytest.mark.parametrize("trials", [1, 7, 60, 3000])
def test_crps_of_counts_is_the_sum_over_every_count(trials):
    model, X, y = three_families("counts")
    model.fit(X, y)
    table, rates = X.iloc[[0] * (trials + 1)].assign(n=trials), np.arange(trials + 1) / trials
    cdf = np.exp(model.log_likelihood(table, rates)).cumsum()[:-1]
    for k in {0, trials // 3, trials}:
        expected = np.mean((cdf - (np.arange(trials) >= k)) ** 2)
        assert_allclose(gb3.crps_scorer(model, table[:1], rates[[k]]), -expected, rtol=1e-4)


def test_quantiles_and_intervals_in_one_line():
    X, y = beta_frame()
    pipeline = make_pipeline(StandardScaler(), GB3QuantileRegressor(method="ml"))
    grid = {"gb3quantileregressor__mu_features": [[1], [0]]}
    search = GridSearchCV(pipeline, grid, scoring=gb3.crps_scorer, cv=2).fit(X, y)
    expected = (
        GB3QuantileRegressor(mu_features=["a"], method="ml").fit(X, y).predict_interval(X, 0.8)
    )
    assert_allclose(
        [
            gb3.predict_interval(search, X, 0.8),
            gb3.predict_quantiles(search, X, [0.1, 0.9], uncertainty=True),
        ],
        [expected] * 2,
        1e-6,
    )


@pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")
def test_equal_slopes_takes_a_column_in_both_shapes():
    X, y = gb3.datasets.make_gb3_regression(1000, random_state=0)
    model = GB3QuantileRegressor(alpha_features=[1, 2], beta_features=[2])
    grid = MultiQuantileGB3Regressor(model, [0.25, 0.75]).fit(X, y)
    assert gb3.equal_slopes_test(grid, X, y, ["x1"]).df == 1
    assert gb3.equal_slopes_test(grid, X, y).pvalue < 0.001


def test_equal_slopes_says_what_to_do_when_mu_has_only_smooths():
    X, y = gb3.datasets.make_gb3_regression(200, random_state=0)
    model = gb3.GB3QuantileRegressor(mu_features="s(x0)", precision_features="x0")
    grid = gb3.MultiQuantileGB3Regressor(model, [0.2, 0.8]).fit(X, y)
    with pytest.raises(ValueError, match="no slopes to compare.*wald_test"):
        gb3.equal_slopes_test(grid, X, y)
