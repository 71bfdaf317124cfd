"""The search for smoothing parameters on awkward columns, and intervals under an "auto" ridge."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from gb3quantile import (
    GB3QuantileRegressor,
    InferenceWarning,
    marginal_effects,
)

from helpers import codes, symmetric, warns_of


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tail", ["outlier", "lognormal"])
def test_a_strong_curve_is_found_when_its_column_has_a_long_tail(tail, seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=400)
    x, m = np.exp(2 * z), 0.6 * np.sin(2 * z)
    if tail == "outlier":
        x = np.r_[1000, rng.uniform(0, 10, 399)]
        m = 0.6 * np.sin(x)
    with warns_of(*["stray-values"] * (tail == "outlier")):
        model = GB3QuantileRegressor(mu_features="s(x0)").fit(x[:, None], symmetric(rng, m, 20))
    assert model.edf_["mu:s(x0)"] > 7
    assert np.abs(model.predict(x[:, None]) - expit(m)).mean() < 0.025  # a line gives 0.09


@pytest.mark.parametrize("code", [999999, 9999999, 999999999, -999999999, 1e12, 9.96921e36])
@pytest.mark.parametrize("formula", ["s(x)", "s(x, by=arm)"])
def test_a_code_for_a_missing_value_never_flattens_a_curve(code, formula):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 400)
    X = pd.DataFrame({"x": np.r_[code, x[1:]], "arm": np.resize(["a", "b"], 400)})
    model, y = GB3QuantileRegressor(mu_features=formula), symmetric(rng, 0.6 * np.sin(x), 20)
    with warns_of("stray-values"):
        model.fit(X, y)
    assert np.abs(model.predict(X) - expit(0.6 * np.sin(x))).mean() < 0.025


@pytest.mark.parametrize("doses", [[0.0], [3.0], [2.0, 7.0]])
def test_a_level_with_one_or_two_values_gets_a_flat_or_straight_curve(doses):
    rng, arm = np.random.default_rng(0), np.repeat(["control", "drug"], 100)
    X = pd.DataFrame({"dose": np.r_[np.resize(doses, 100), rng.uniform(1, 10, 100)], "arm": arm})
    y = symmetric(rng, -1 + 0.6 * np.sin(X["dose"] / 2), 20)
    model = GB3QuantileRegressor(mu_features="s(dose, by=arm)").fit(X, y)
    means = pd.Series(logit(y[:100])).groupby(X["dose"][:100]).transform("mean")
    assert_allclose(logit(model.predict(X[:100])), means, atol=0.03)
    is_flat, others = len(doses) == 1, pd.DataFrame({"dose": [1, 5, 9], "arm": "control"})
    with pytest.warns(InferenceWarning, match="not estimable") if is_flat else nullcontext():
        curve = logit(model.predict(others))
    effects = marginal_effects(model, X, ["dose"], by="arm").to_frame()["estimate"]
    assert effects.isna().tolist() == [is_flat, False]
    assert_allclose(np.diff(curve, len(doses)), 0, atol=1e-9)
    assert ("flat-curve" in codes(model.summary())) == is_flat


@pytest.mark.parametrize("seed", range(3))
def test_weighted_rows_and_their_copies_reach_the_same_penalties_to_rounding(seed):
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(120, 2)), rng.integers(1, 5, 120)
    y, rows = symmetric(rng, 0.5 * np.sin(2 * X[:, 0])), np.arange(120).repeat(weights)
    model = GB3QuantileRegressor(
        mu_features="s(x0)", precision_features="x0 + x1", shape_penalty="auto", tol=1e-11
    )
    expected = list(model.fit(X[rows], y[rows]).penalties_.values())
    found = list(model.fit(X, y, sample_weight=weights).penalties_.values())
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("n_columns", [1, 10])
def test_an_estimated_ridge_leaves_a_weak_slope_an_interval_that_covers(n_columns):
    rng, covered, widths = np.random.default_rng(0), [], []
    for _ in range(60):
        x = rng.normal(size=(200, n_columns))
        model = GB3QuantileRegressor(l2_penalty="auto").fit(x, symmetric(rng, 0.08 * x[:, 0]))
        lower, upper = model.conf_int()[1]
        covered.append(lower < 0.08 < upper)
        widths.append(upper - lower)
    unpenalised = 2 * 1.96 * np.sqrt(2 / 7.5 / 200)
    assert np.mean(covered) >= 0.9
    assert 0.7 * unpenalised < min(widths) < np.mean(widths) < 2 * unpenalised


def test_a_ridges_intervals_are_at_least_those_of_clusters_and_of_few_groups():
    rng, g = np.random.default_rng(0), np.arange(120) // 20
    X, y = pd.DataFrame({"z": g % 2, "g": g}), symmetric(rng, rng.normal(0, 0.5, 6)[g])
    for params, clusters in (
        ({"mu_features": "z + (1 | g)"}, None),
        ({"mu_features": "z", "cov_type": "cluster"}, g),
    ):
        plain, ridged = (
            np.diff(
                GB3QuantileRegressor(l2_penalty=x, **params)
                .fit(X, y, clusters=clusters)
                .conf_int()[1]
            )
            for x in (0, "auto")
        )
        assert 0.8 < ridged / plain < 2


def test_the_room_for_each_slope_does_not_widen_the_interval_for_a_new_y():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 30)), symmetric(rng, np.zeros(60))
    ends = logit(GB3QuantileRegressor(l2_penalty="auto").fit(X, y).predict_interval(X))
    assert_allclose(np.diff(ends).mean(), 2 * 1.645 * logit(y).std(), rtol=0.1)


@pytest.mark.parametrize("formula", ["age + I(age**2)", "age + I(age + noise / 4)"])
def test_a_ridge_leaves_correlated_columns_at_least_their_unpenalised_intervals(formula):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(50, 70, 200), "noise": rng.normal(size=200)})
    y = symmetric(rng, 0.05 * X["noise"] - 0.002 * (X["age"] - 60) ** 2)
    plain, ridged = (
        GB3QuantileRegressor(mu_features=formula, l2_penalty=x).fit(X, y) for x in (0, "auto")
    )
    expected = np.hypot(plain.std_errors_, plain.params_ - ridged.params_)
    assert_allclose(ridged.std_errors_[1:3], expected[1:3], rtol=0.15)


@pytest.mark.parametrize("jitter", [1e-6, 1e-3])
def test_a_level_with_a_tiny_range_of_x_converges_to_a_line(jitter):
    for rng in map(np.random.default_rng, range(5)):
        dose = np.r_[jitter * rng.normal(size=180), rng.uniform(10, 20, 120)]
        X = pd.DataFrame({"dose": dose, "arm": np.repeat(["control", "treated"], [180, 120])})
        model = GB3QuantileRegressor(mu_features="s(dose, by=arm)")
        assert model.fit(X, symmetric(rng, np.zeros(300))).converged_
        assert_allclose(model.edf_["mu:s(dose, by=arm)[control]"], 1, atol=0.01)
