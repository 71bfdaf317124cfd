"""Effects, tests and intervals where they meet random intercepts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import symmetric


def five_groups(seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(5), 40)
    return pd.DataFrame({"g": g}), symmetric(rng, rng.normal(0, 1, 5)[g], 200)


def test_a_row_keeps_its_group_when_a_column_that_names_it_moves():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"trt": np.repeat(["A", "B"], 80), "plot": np.arange(160) // 10 % 8})
    X["id"], y = np.arange(160) // 10, symmetric(rng, np.repeat(rng.normal(0, 0.6, 16), 10))
    nested, by_id = (
        GB3QuantileRegressor(mu_features=f"trt + (1 | {g})").fit(X, y) for g in ("trt:plot", "id")
    )
    first, second = (gb3.marginal_effects(m, X, ["trt"]).to_frame() for m in (nested, by_id))
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)
    assert_allclose(first["p_value"], gb3.wald_test(nested, ["mu:trt"]).pvalue, atol=0.02)
    assert_allclose(nested.effects(X).to_frame(), by_id.effects(X).to_frame(), rtol=1e-6)


def test_the_median_over_five_groups_gets_students_interval():
    X, y = five_groups()
    means = logit(y).reshape(5, -1).mean(axis=1)
    margin = stats.t.ppf(0.975, 4) * means.std(ddof=1) * np.sqrt(1 / 5)
    model = GB3QuantileRegressor(mu_features="(1 | g)").fit(X, y)
    ends = logit(model.predict_confidence_interval(pd.DataFrame({"g": [99]})))[0]
    assert_allclose(ends, means.mean() + np.array([-margin, margin]), atol=0.02 * margin)


def test_a_variance_that_is_estimated_as_0_leaves_a_new_group_some_room():
    X, y = pd.DataFrame({"g": np.arange(200) // 40}), np.tile(five_groups()[1][:40], 5)
    model = GB3QuantileRegressor(mu_features="(1 | g)").fit(X, y)
    of_one_mean = logit(y).var() / 40
    new = pd.DataFrame({"g": [99]})
    of_new, of_typical = (
        np.diff(logit(model.predict_interval(new, random_effects=x))).item() / (2 * 1.645)
        for x in ("fitted", "zero")
    )
    assert model.group_sd_["mu:g"] < 1e-3
    assert_allclose(of_new**2 - of_typical**2, of_one_mean * np.sqrt(2 / 4), rtol=0.15)


@pytest.mark.slow
def test_the_bootstrap_of_five_groups_is_as_wide_as_students_interval():
    X, y = five_groups()
    model = GB3QuantileRegressor(mu_features="(1 | g)")
    result = gb3.bootstrap(model, X, y, kind="parametric", n_resamples=60, random_state=0)
    width = 2 * stats.t.ppf(0.975, 4) * stats.sem(logit(y).reshape(5, -1).mean(axis=1))
    assert_allclose(np.diff(result.conf_int()[0]), width, rtol=0.25)


@pytest.mark.filterwarnings("ignore:Every group|mu has not seen")
def test_the_inflated_bootstrap_takes_a_group_that_is_all_zeros(monkeypatch):
    rng, X = np.random.default_rng(0), pd.DataFrame({"g": np.repeat(np.arange(20), 5)})
    y = symmetric(rng, rng.normal(0, 0.5, 20)[X["g"]]) * (rng.uniform(size=100) > 0.2)
    model, y = gb3.InflatedGB3QuantileRegressor(mu_features="(1 | g)"), y * (X["g"] > 0)
    options = {"kind": "parametric", "n_resamples": 8, "random_state": 0}
    assert gb3.bootstrap(model, X, y, **options).n_failed == 0
    monkeypatch.setattr("gb3quantile._distributions.bounded.Bounded.draw", lambda *_: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        gb3.bootstrap(model, X, y, **options)


@pytest.mark.slow
def test_equal_slopes_agrees_with_walds_test_of_a_precision_that_has_groups():
    rng, g, pairs = np.random.default_rng(0), np.repeat(np.arange(40), 15), []
    model = GB3QuantileRegressor(mu_features="z + (1 | g)", precision_features="z + (1 | g)")
    for _ in range(6):
        X = pd.DataFrame({"g": g, "z": rng.normal(size=40)[g]})
        y = symmetric(rng, rng.normal(0, 0.5, 40)[g], 8 * np.exp(rng.normal(0, 0.6, 40)[g]))
        grid = gb3.MultiQuantileGB3Regressor(model, [0.1, 0.9]).fit(X, y)
        test = gb3.equal_slopes_test(grid, X, y, clusters=g)
        pairs.append([test.statistic, gb3.wald_test(grid.estimators_[0], ["precision:z"])[0]])
    ours, walds = np.sum(pairs, axis=0)
    assert 0.5 < ours / walds < 2  # without the prior's score, it is above 10


@pytest.mark.parametrize(("mu", "precision"), [("x", "z"), ("I(z**2)", "s(z)"), ("c", "(1 | g)")])
def test_slopes_that_differ_through_a_correlated_column_are_tested(mu, precision):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"x": rng.normal(size=1000)})
    X["z"] = X["x"] + 0.3 * rng.normal(size=1000)
    X["g"], X["c"] = np.arange(1000) % 50, np.arange(1000) % 50 / 15
    spread = {"x": X["z"], "I(z**2)": X["z"] ** 2 / 2, "c": X["c"]}[mu]
    y = symmetric(rng, 0.3 * X["x"], 8 * np.exp(0.8 * spread))
    model = GB3QuantileRegressor(
        mu_features=mu, precision_features=precision, method="ml" if precision == "z" else "reml"
    )
    grid = gb3.MultiQuantileGB3Regressor(model, [0.1, 0.9]).fit(X, y)
    statistic, df, pvalue = test = gb3.equal_slopes_test(grid, X, y, clusters=X["g"])
    assert pvalue < 0.001 and test.distribution == "F"
    assert_allclose(pvalue, stats.f.sf(statistic, df, test.df_denominator))


def test_too_many_crossed_levels_are_named():
    X = pd.DataFrame({"a": np.arange(30_000) % 9001, "b": np.arange(30_000) % 9000})
    with pytest.raises(ValueError, match=r"a\) has 9,001, \(1 \| b\) has 9,000.*8,000.*Drop one"):
        GB3QuantileRegressor(mu_features="(1 | a) + (1 | b)").fit(X, np.linspace(0.1, 0.9, len(X)))


def test_running_out_of_memory_names_the_factor(monkeypatch):
    monkeypatch.setattr("gb3quantile._terms.factor.Factor.matrix", lambda *_: np.empty(2**58))
    model = GB3QuantileRegressor(mu_features="C(g)")
    with pytest.raises(MemoryError, match=r"C\(g\) gives 4 of them.*\(1 \| g\)"):
        model.fit(*five_groups())
    assert not hasattr(model, "params_")


def test_a_count_model_with_groups_and_constant_shapes_is_the_same_at_every_tau():
    rng, X = np.random.default_rng(0), pd.DataFrame({"g": np.arange(400) // 4, "n": 10})
    y = rng.binomial(10, symmetric(rng, rng.normal(-1, 0.8, 100)[X["g"]])) / 10
    low, median, high = (
        gb3.BinomialGB3QuantileRegressor(tau, trials="n", mu_features="(1 | g)").fit(X, y)
        for tau in (0.05, 0.5, 0.95)
    )
    for model in (low, high):
        expected = median.predict_quantiles(X, [0.05, 0.95])
        assert_allclose(model.predict_quantiles(X, [0.05, 0.95]), expected, rtol=1e-3)


def test_equal_slopes_warns_when_few_clusters_hide_directions():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 3)), columns=list("abc"))
    y, model = symmetric(rng, 0.3 * X["a"]), GB3QuantileRegressor(precision_features="all")
    grid = gb3.MultiQuantileGB3Regressor(model, [0.1, 0.9]).fit(X, y)
    clusters = np.repeat(range(6), [198, 198, 1, 1, 1, 1])  # of which only two carry weight
    with pytest.warns(gb3.InferenceWarning, match="only [12] of the 3 directions"):
        gb3.equal_slopes_test(grid, X, y, clusters=clusters)
    assert gb3.equal_slopes_test(grid, X, y, clusters=np.arange(400) % 40).df == 3


def test_equal_slopes_refuses_clusters_that_split_a_shapes_groups():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=240), "g": np.arange(240) // 12})
    y = symmetric(rng, 0.3 * X["a"], 8 * np.exp(rng.normal(0, 0.7, 20))[X["g"]])
    model = GB3QuantileRegressor(mu_features="a", precision_features="a + (1 | g)", method="reml")
    grid = gb3.MultiQuantileGB3Regressor(model, [0.2, 0.8]).fit(X, y)
    with pytest.raises(ValueError, match="hold whole groups"):
        gb3.equal_slopes_test(grid, X, y, clusters=np.arange(240) % 30)
