"""Each note on lack of fit appears where it is true, and not where the model is right."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gb3quantile as gb3

from helpers import codes, note_of, symmetric


def table(seed, n=500):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.uniform(0, 10, n), "z": rng.normal(size=n), "g": np.arange(n) % 50})
    return rng, X.assign(n=rng.integers(5, 60, n), arm=rng.choice(["a", "b"], n))


@pytest.mark.parametrize(("bound", "part"), [(0, "zero"), (1, "one")])
def test_columns_that_predict_a_bound_are_named_in_the_summary_and_the_effects(bound, part):
    rng, X = table(0)
    y = np.where(rng.uniform(size=500) < expit(X["z"]), bound, symmetric(rng, 0.3 * X["z"]))
    model = gb3.InflatedGB3QuantileRegressor(mu_features="x + z", **{f"{part}_features": None}).fit(
        X, y
    )
    for report in (model.summary(), gb3.marginal_effects(model, X)):
        note = note_of(report, "bound-lacks-columns")
        assert (note.parts, note.figures) == ((part,), {"terms": ["z"], "bound": bound})
    assert not model.effects(X).notes
    model.set_params(**{f"{part}_features": "z"}).fit(X, y)
    assert "bound-lacks-columns" not in codes(model.summary())


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.004, 0.4])
def test_a_bound_that_falls_at_random_gets_no_note(share):
    for rng, X in map(table, range(15)):
        y = np.where(rng.uniform(size=500) < share, 0, symmetric(rng, 0.3 * X["z"]))
        model = gb3.InflatedGB3QuantileRegressor(
            mu_features="x + exp(2 * z) + arm", zero_features=None
        ).fit(X, y)
        assert "bound-lacks-columns" not in codes(model.summary())


@pytest.mark.parametrize("n_clusters", [10, 50])
def test_zeros_that_come_in_clusters_are_not_credited_to_a_column_of_the_clusters(n_clusters):
    for rng, X in map(table, range(8)):
        X["g"] %= n_clusters
        X["w"] = rng.normal(size=50)[X["g"]]
        y = np.where(rng.uniform(size=50)[X["g"]] < 0.3, 0, symmetric(rng, 0.3 * X["w"]))
        model = gb3.InflatedGB3QuantileRegressor(mu_features="w", cov_type="cluster")
        assert "bound-lacks-columns" not in codes(model.fit(X, y, clusters=X["g"]).summary())


@pytest.mark.parametrize(
    ("formula", "speed", "named"),
    [
        ("s(x, k=10)", 3, ["s(x, k=10)"]),
        ("s(x, k=10) + (1 | g)", 3, ["s(x, k=10)"]),
        ("s(x, k=10) + s(z)", 5, ["s(x, k=10)"]),
        ("s(x, k=10, by=arm)", 3, ["s(x, k=10, by=arm)[a]", "s(x, k=10, by=arm)[b]"]),
        ("s(x)", 3, []),
        ("s(x, k=40)", 3, []),
        ("s(x, k=10)", 1, []),  # which uses 8 of its 9 degrees of freedom, and needs no more
    ],
)
def test_a_basis_that_is_too_small_is_named(formula, speed, named):
    rng, X = table(0)
    y = symmetric(rng, 0.6 * np.sin(speed * X["x"]), 20)
    notes = gb3.GB3QuantileRegressor(mu_features=formula).fit(X, y).summary().notes
    assert [x.figures["term"] for x in notes if x.code == "basis-too-small"] == named


def test_the_scatter_of_clusters_is_not_taken_for_detail_in_a_curve():
    rng, X = table(0)
    X["g"] %= 25
    X["w"], y = rng.normal(size=25)[X["g"]], symmetric(rng, rng.normal(0, 0.5, 25)[X["g"]])
    model = gb3.GB3QuantileRegressor(mu_features="s(w)", cov_type="cluster")
    assert "dependent-rows" not in codes(model.fit(X, y, clusters=X["g"]).summary())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("bound", "words"), [(0, "no events"), (1, "only events")])
def test_structural_zeros_and_full_counts_get_a_note(bound, words, seed):
    rng, X = table(seed)
    rate = symmetric(rng, (2 * bound - 1) + 0.5 * X["z"])
    model = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="z")
    assert "excess-counts" not in codes(model.fit(X, rng.binomial(X["n"], rate) / X["n"]).summary())
    rate = np.where(rng.uniform(size=500) < 0.3, bound, rate)
    summary = model.fit(X, rng.binomial(X["n"], rate) / X["n"]).summary()
    assert words in note_of(summary, "excess-counts").text


@pytest.mark.slow
def test_the_shrunken_effects_of_small_groups_are_not_taken_for_excess_counts():
    rng, g = np.random.default_rng(0), np.arange(2000) // 2
    X = pd.DataFrame({"g": g, "n": 20})
    y = rng.binomial(20, symmetric(rng, rng.normal(-1, 1, 1000)[g], 10)) / 20
    model = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="(1 | g)").fit(X, y)
    assert np.mean(y == 0) > 1.25 * np.exp(model.log_likelihood(X, 0 * y)).mean()
    assert "excess-counts" not in codes(model.summary())
