"""The probabilities of the bounds follow mu's columns, unless the user names theirs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import gb3quantile as gb3
from gb3quantile import InflatedGB3QuantileRegressor as Inflated

from helpers import symmetric


def table(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(size=n), "g": np.arange(n) % 20})
    X["arm"] = rng.choice(list("abc"), n)
    zero = rng.uniform(size=n) < expit(-1.5 - X["x"])
    return X, np.where(zero, 0, symmetric(rng, 0.2 * X["x"] - 1))


def names(model, part):
    return [x.partition(":")[2] for x in model.param_names_ if x.startswith(f"{part}:")]


@pytest.mark.parametrize("params", [{}, {"method": "ml"}, {"alpha_features": "x"}])
def test_a_large_table_gives_the_logistic_regression(params):
    X, y = table(6000)
    model = Inflated(mu_features="x + z", **params).fit(X, y)
    peer = sm.Logit(y == 0, sm.add_constant(X[["x", "z"]])).fit(disp=0)
    assert_allclose(model.predict_boundary_proba(X)[:, 0], peer.predict(), atol=0.005)
    assert model.method_ == ("ml" if params else "reml")  # the ridge does not choose the method


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("s(x) + arm + (1 | g)", ["arm[b]", "arm[c]", "x"]), ("x * z", ["x", "z", "x:z"]), ("1", [])],
)
def test_they_have_mus_columns_but_not_its_groups(formula, expected):
    model = Inflated(mu_features=formula).fit(*table())
    assert names(model, "zero") == ["intercept", *expected]
    assert names(model, "one") == []


def test_a_curve_that_a_bound_follows_is_not_taken_for_a_treatment():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 2000)
    X = pd.DataFrame({"x": x, "t": 1 * (rng.uniform(size=2000) < expit(x**2 - 1.3))})
    y = symmetric(rng, 0.3 * x**2 - 1) * (rng.uniform(size=2000) > expit(0.7 * x**2 - 2.5))
    model = Inflated(mu_features="t + s(x)").fit(X, y)
    found = model.predict_boundary_proba(X)[:, 0]
    peer = sm.Logit(y == 0, np.vander(x, 3)).fit(disp=0)  # which is told the true form
    assert np.abs(found - peer.predict()).mean() < 0.02
    effect = gb3.marginal_effects(model, X, ["t"], target="zero").to_frame().iloc[0]
    assert abs(effect["estimate"]) < 0.03 and effect["p_value"] > 0.05
    assert len(gb3.plot.TermDisplay.from_estimator(model, X).panels) == 1  # only what was named
    smaller = Inflated(mu_features="s(x)").fit(X, y)
    assert gb3.likelihood_ratio_test(smaller, model).terms == ["mu:t"]


def test_the_curves_of_all_levels_are_tested_and_taken_together():
    X, y = table()
    y = np.where(y == 0, np.linspace(0.1, 0.5, 600), y) * (X["z"] > expit(X["x"] ** 2 / 2 - 2))
    model = Inflated(mu_features="arm + s(x, by=arm)").fit(X, y)
    assert sum(x.startswith("zero:s(x") for x in model.edf_) == 3


def linked_groups(n_groups, size):
    """Groups with a low rate have more zeros."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(n_groups), size)
    X, effects = pd.DataFrame({"g": g, "t": g % 2}), rng.normal(size=n_groups)[g]
    is_zero = rng.uniform(size=len(g)) < expit(-0.5 - 1.5 * effects)
    return X, symmetric(rng, 0.7 * effects - 1) * ~is_zero


@pytest.mark.parametrize(
    ("n_groups", "params"), [(20, {}), (60, {}), (60, {"method": "reml"}), (20, {"method": "ml"})]
)
def test_the_share_of_zeros_is_as_uncertain_as_the_groups_make_it(n_groups, params):
    X, y = linked_groups(n_groups, 30)
    model = Inflated(mu_features="t + (1 | g)", **params).fit(X, y)
    found = gb3.marginal_predictions(model, X, target="zero").to_frame().iloc[0]
    assert_allclose(found["std_error"], pd.Series(y == 0).groupby(X["g"]).mean().sem(), 0.2)
    assert ("zero:g" in model.group_sd_) == (n_groups < 30 or bool(params))
    smaller = Inflated(mu_features="(1 | g)", **params).fit(X, y)
    assert gb3.likelihood_ratio_test(smaller, model).df == 1


@pytest.mark.parametrize("zero_features", ["auto", "(1 | g)"])
def test_the_population_has_the_tables_mean_when_zeros_go_with_low_rates(zero_features):
    X, y = linked_groups(200, 15)
    model = Inflated(mu_features="(1 | g)", zero_features=zero_features).fit(X, y)
    assert_allclose(model.predict_mean(X[:1], random_effects="average"), y.mean(), 0.02)
    assert_allclose(model.predict_mean(X[:1].assign(g=-1)), y.mean(), 0.02)


@pytest.mark.parametrize("n_null", [4, 12])
def test_null_columns_do_not_shrink_a_clear_slope_away(n_null):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, n_null))).add_prefix("x").assign(t=np.arange(1000) % 2)
    y = symmetric(rng, np.zeros(1000)) * (rng.uniform(size=1000) > expit(0.8 * X["t"] - 1.5))
    model, peer = Inflated().fit(X, y), sm.Logit(y == 0, sm.add_constant(X)).fit(disp=0)
    assert_allclose(model.params_[-1], peer.params["t"], 0.1)
    assert_allclose(model.std_errors_[-1], peer.bse["t"], 0.1)


def test_what_is_named_is_fitted_as_named():
    X, y = table()
    y[:60] = 1
    model = Inflated(mu_features="x + z", zero_features="z").fit(X, y)
    assert (names(model, "zero"), names(model, "one")) == (
        ["intercept", "z"],
        ["intercept", "x", "z"],
    )
    assert "zero:z" not in model.penalties_
    constant = Inflated(mu_features="x", zero_features=None, one_features=None).fit(X, y)
    assert_allclose(constant.predict_boundary_proba(X[:1])[0], [np.mean(y == 0), 0.1], 1e-5)
    assert Inflated(mu_features="x", boundary_penalty=3).fit(X, y).penalties_["zero:x"] == 3


@pytest.mark.filterwarnings("ignore::gb3quantile.UnseenLevelWarning")
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_that_is_always_on_a_bound_is_predicted_there(level):
    X, y = table()
    model = Inflated(mu_features="x + arm").fit(X, np.where(X["arm"] == level, 0, y))
    assert np.all(model.predict_boundary_proba(X[X["arm"] == level])[:, 0] > 0.8)


def test_a_bound_of_a_few_rows_stays_constant():
    X, y = table()
    y = np.where(np.arange(600) < 3, 0, np.where(y == 0, np.linspace(0.1, 0.5, 600), y))
    assert names(Inflated(mu_features="x + z + arm").fit(X, y), "zero") == ["intercept"]


def test_the_scale_of_sampling_weights_does_not_move_the_ridge():
    (X, y), weights = table(), np.random.default_rng(0).uniform(1, 3, 600)
    small, large = (
        Inflated(mu_features="x + z", method="ml").fit(X, y, sample_weight=k * weights)
        for k in (1, 1000)
    )
    assert_allclose(small.params_, large.params_, atol=1e-5)


def test_the_ratio_test_after_maximum_likelihood_leaves_them_out():
    X, y = table()
    tests = [
        gb3.likelihood_ratio_test(
            *(
                Inflated(mu_features=f, method="ml", zero_features=z).fit(X, y)
                for f in ("z", "x + z")
            )
        )
        for z in ("auto", None)
    ]
    assert tests[0].method == "likelihood ratio"
    assert_allclose(tests[0], tests[1], 1e-6)


def test_the_selector_leaves_them_automatic():
    X, y = table()
    chosen = gb3.GB3CovariateSelector(Inflated(mu_features="x + z")).fit(X, y).best_estimator_
    assert chosen.zero_features == "auto" and "x" in names(chosen, "zero")


def test_with_both_bounds_their_exponentials_are_not_called_odds_ratios():
    X, y = table()
    for n_ones in (0, 60):
        model = Inflated(mu_features="x").fit(X, np.where(np.arange(600) < n_ones, 1, y))
        assert ("relative-risk ratios" in str(model.summary(exponentiate=True))) == bool(n_ones)


@pytest.mark.slow
def test_the_effect_on_the_mean_is_covered():
    rng, covered = np.random.default_rng(0), []
    noise = np.log(rng.gamma(8, size=(2000, 1)) / rng.gamma(8, size=(2000, 1)))
    for X, y in (table(300, seed) for seed in range(80)):
        before, after = (
            np.mean(expit(1.5 + x) * expit(0.2 * x - 1 + noise))
            for x in (X["x"].to_numpy() + step for step in (0, 1))
        )
        model = Inflated(mu_features="x + z").fit(X, y)
        found = gb3.marginal_effects(model, X, ["x"], target="mean").to_frame().iloc[0]
        covered.append(found["lower"] < after - before < found["upper"])
    assert np.mean(covered) > 0.88


@pytest.mark.parametrize("values", [np.arange(3.0), np.linspace(0, 2, 500)])
def test_a_step_from_the_highest_values_moves_the_automatic_parts_too(values):
    rng = np.random.default_rng(0)
    x = rng.choice(values, 20000)
    y = symmetric(rng, 0 * x, 8 * np.exp(x / 2)) * (rng.uniform(size=len(x)) > expit(x / 2 - 2))
    X = pd.DataFrame({"x": x})
    model = Inflated().fit(X, y)
    effect = gb3.marginal_effects(model, X, target="zero").to_frame()["estimate"].item()
    assert_allclose(effect, np.mean(expit((x + 1) / 2 - 2) - expit(x / 2 - 2)), rtol=0.1)
    alpha = model.predict_params(pd.DataFrame({"x": [2.0, 3.0]})).alpha
    assert_allclose(np.log(alpha[1] / alpha[0]), 0.5, atol=0.05)
