"""The note on random intercepts that are related to a column appears only where they are."""

import numpy as np
import pandas as pd
import pytest

import gb3quantile as gb3

from helpers import codes, note_of, symmetric


def panel(seed, correlation, n_groups=120, size=4):
    """Groups whose effects have some correlation with their level of x, but none with z or w."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    level, own, w = rng.normal(size=(3, n_groups))[:, g]
    x, z = level + rng.normal(0, 0.5, len(g)), rng.normal(size=len(g))
    X = pd.DataFrame(
        {"x": x, "z": z, "w": w, "g": g, "n": 300, "year": 2000 + np.arange(len(g)) % size}
    )
    effects = 0.7 * (correlation * level + np.sqrt(1 - correlation**2) * own)
    return rng, X, symmetric(rng, 0.5 * x + effects - 1, 12)


@pytest.mark.parametrize(
    "model",
    [
        gb3.GB3QuantileRegressor(),
        gb3.InflatedGB3QuantileRegressor(),
        gb3.BinomialGB3QuantileRegressor(trials="n"),
    ],
)
def test_a_column_that_is_related_to_the_random_intercepts_is_named_and_its_mean_mends_it(model):
    rng, X, y = panel(0, 0.8)
    if isinstance(model, gb3.BinomialGB3QuantileRegressor):
        y = rng.binomial(X["n"], y) / X["n"]
    elif isinstance(model, gb3.InflatedGB3QuantileRegressor):
        y[::9] = 0
    model.set_params(mu_features="x + z + w + year + (1 | g)").fit(X, y)
    assert note_of(model.summary(), "related-effects").figures == {"terms": ["x"], "grouping": "g"}
    assert np.asarray(model.conf_int())[1, 0] > 0.5
    X["mean_x"] = X.groupby("g")["x"].transform("mean")
    model.set_params(mu_features="x + mean_x + z + w + year + (1 | g)").fit(X, y)
    lower, upper = np.asarray(model.conf_int())[1]
    assert lower < 0.5 < upper and "related-effects" not in codes(model.summary())


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0.0, 200.0, "auto"])
def test_unrelated_random_intercepts_get_no_note_even_if_a_ridge_shrinks_the_slopes(penalty):
    model = gb3.GB3QuantileRegressor(mu_features="x + w + year + (1 | g)", l2_penalty=penalty)
    for _, X, y in (panel(seed, 0.0) for seed in range(10)):
        assert "related-effects" not in codes(model.fit(X, y).summary())


def test_a_strong_ridge_on_a_column_of_the_groups_is_not_taken_for_related_effects():
    model = gb3.GB3QuantileRegressor(mu_features="x + w + (1 | g)", l2_penalty=100.0)
    for rng, X, _ in (panel(seed, 0.0, n_groups=300) for seed in range(8)):
        X["w"] = X.groupby("g")["x"].transform("mean") + 0.3 * X["w"]
        y = symmetric(rng, X["w"] + rng.normal(0, 0.7, 300)[X["g"]], 12)
        assert "related-effects" not in codes(model.fit(X, y).summary())


@pytest.mark.slow
def test_many_small_groups_of_counts_are_not_taken_for_related_effects():
    rng, g = np.random.default_rng(0), np.arange(9000) // 3
    level, effects = rng.normal(size=(2, 3000))[:, g]
    X = pd.DataFrame({"x": level + rng.normal(size=9000), "g": g, "n": 10})
    y = rng.binomial(10, symmetric(rng, X["x"] + 1.5 * effects - 1.5, 6)) / 10
    model = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="x + (1 | g)").fit(X, y)
    assert "related-effects" not in codes(model.summary())


def test_rare_events_keep_the_note():
    rng, X, rate = panel(0, 0.8, 200)
    y = rng.binomial(X["n"], rate / 15) / X["n"]
    model = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="x + z + (1 | g)")
    assert note_of(model.fit(X, y).summary(), "related-effects").figures["terms"] == ["x"]


@pytest.mark.slow
def test_a_large_table_keeps_its_note():
    _, X, y = panel(0, 0.5, n_groups=2500, size=20)
    model = gb3.GB3QuantileRegressor(mu_features="x + (1 | g)").fit(X, y)
    assert note_of(model.summary(), "related-effects").columns == ("x",)


def test_a_clustered_covariance_keeps_the_note():
    _, X, y = panel(0, 0.8, n_groups=400)
    model = gb3.GB3QuantileRegressor(mu_features="x + (1 | g)", cov_type="cluster")
    assert note_of(model.fit(X, y, clusters=X["g"]).summary(), "related-effects").columns == ("x",)


@pytest.mark.slow
def test_effects_that_a_cluster_of_groups_shares_are_not_taken_for_related_ones():
    model = gb3.GB3QuantileRegressor(mu_features="x + (1 | g)", cov_type="cluster")
    for rng, X, _ in (panel(seed, 0.0, n_groups=400) for seed in range(30)):
        level, effects = rng.normal(size=(2, 20))[:, (clusters := X["g"] // 20)]
        X["x"] += 2 * level
        y = symmetric(rng, 0.5 * X["x"] + effects + 0.3 * X["w"], 12)
        assert "related-effects" not in codes(model.fit(X, y, clusters=clusters).summary())
