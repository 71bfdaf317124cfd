import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, marginal_effects

from helpers import beta_frame, shared_fit

X, Y = beta_frame(400)
X = X.assign(g=np.arange(400) % 3 * 10, h=pd.Categorical(list("uv") * 200, ["v", "u"]))


def frame(*args, **options):
    return marginal_effects(*args, **options).to_frame()


def test_an_interaction_made_by_a_transformer_is_that_of_a_formula():
    table = X[["a", "noise"]]
    steps = StandardScaler(), PolynomialFeatures(interaction_only=True, include_bias=False)
    piped = make_pipeline(*steps, GB3QuantileRegressor(method="ml"))
    expected = frame(
        GB3QuantileRegressor(mu_features="a * noise", method="ml").fit(table, Y),
        table,
        taus=[0.2, 0.5],
    )
    assert list(expected) == [
        "column",
        "contrast",
        "tau",
        "by",
        "estimate",
        "std_error",
        "p_value",
        "lower",
        "upper",
    ]
    for given in (table, table.to_numpy()):
        found = frame(piped.fit(given, Y), given, taus=[0.2, 0.5])
        assert_allclose(found.iloc[:, 4:], expected.iloc[:, 4:], rtol=1e-4)
    matrix = sparse.csr_matrix(table)
    assert_allclose(
        frame(
            GB3QuantileRegressor(mu_features="x0 * x1", method="ml").fit(matrix, Y),
            matrix,
            taus=[0.2, 0.5],
        ).iloc[:, 4:],
        expected.iloc[:, 4:],
        1e-6,
    )


@pytest.mark.parametrize("unknown", ["error", "ignore"])
@pytest.mark.filterwarnings("ignore:Found unknown categories")
def test_numbers_that_an_encoder_takes_as_labels_are_compared_as_levels(unknown):
    encoder = OneHotEncoder(drop="first", handle_unknown=unknown)
    columns = make_column_transformer((encoder, ["g", "h"]), (SimpleImputer(), ["a"]))
    table = X.assign(name=[f"n{k}" for k in range(400)])
    pipeline = make_pipeline(columns, GB3QuantileRegressor(method="ml")).fit(table, Y)
    found = frame(pipeline, table, contrast="pairwise")
    assert found["contrast"].tolist() == ["+1", "10 vs 0", "20 vs 0", "20 vs 10", "u vs v"]
    model = GB3QuantileRegressor(mu_features="a + C(g) + h", method="ml").fit(X, Y)
    expected = frame(model, X, contrast="pairwise")
    assert_allclose(found.iloc[:, 4:], expected.iloc[:, 4:], rtol=1e-4)


def test_percentages_are_the_papers_effects():
    model = GB3QuantileRegressor(mu_features="s(a) + h * noise + (1 | g)", mu_offset="noise").fit(
        X, Y
    )
    options = {"scale": "percent", "step": {"a": 0.3}, "rows": "fixed"}
    found = frame(model, X, ["h", "noise", "a"], random_effects="fitted", **options)
    expected = model.effects(X, {"a": 0.3}, random_effects="fitted").to_frame()
    assert_allclose(found[["estimate", "lower", "upper"]], expected, 1e-6)
    found, expected = frame(model, X, ["h", "noise", "a"], **options), model.effects(X, {"a": 0.3})
    assert_allclose(found["estimate"], expected.to_frame()["percent_change"], 1e-6)


def test_subgroups_and_weights():
    model, weights = GB3QuantileRegressor(mu_features="a * h").fit(X, Y), np.arange(400) % 5
    found = frame(model, X.assign(a=X["a"].mask(weights == 0)), "a", by="h", sample_weight=weights)
    assert found["by"].tolist() == ["v", "u"]
    for k, level in enumerate("vu"):
        copies = X.loc[X.index.repeat(weights * (X["h"] == level))]
        assert_allclose(
            found.iloc[k, 4:].astype(float), frame(model, copies, ["a"]).iloc[0, 4:].astype(float)
        )
    assert frame(model, X[X["h"] == "u"], ["h"])["contrast"].tolist() == ["u vs v"]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["plain", "inflated", "counts"])
def test_intervals_agree_with_the_bootstraps(family):
    rng = np.random.default_rng(0)
    table, params = X[["a"]].assign(n=30), {"mu_features": ["a"], "precision_features": ["a"]}
    y = gb3.gb3q.rvs(1 / (1 + np.exp(-X["a"] / 2)), 2, 3, 0.5, random_state=rng)
    model = GB3QuantileRegressor(**params)
    if family == "inflated":
        model = gb3.InflatedGB3QuantileRegressor(zero_features=["a"], **params)
        y = y * (rng.logistic(size=400) + X["a"].to_numpy() > -1.5)
    if family == "counts":
        model, y = gb3.BinomialGB3QuantileRegressor(trials="n", **params), rng.binomial(30, y) / 30
    found = [
        frame(model.fit(table, y), table, rows="fixed", **options).iloc[0]
        for options in ({"taus": [0.8]}, {"target": "mean"})
    ]
    samples = []
    for _ in range(80):
        model.fit(table, y, rng.multinomial(400, [1 / 400] * 400))
        moved = table + 1
        samples.append(
            [
                np.mean(
                    model.predict_quantiles(moved, [0.8]) - model.predict_quantiles(table, [0.8])
                ),
                np.mean(model.predict_mean(moved) - model.predict_mean(table)),
            ]
        )
    assert_allclose([row["std_error"] for row in found], np.std(samples, axis=0), rtol=0.25)


def test_a_grid_gives_each_fits_own():
    model = GB3QuantileRegressor(mu_features=["a"], precision_features=["a"])
    found = frame(gb3.MultiQuantileGB3Regressor(model, [0.9, 0.1]).fit(X, Y), X)
    own = [frame(model.set_params(tau=tau).fit(X, Y), X) for tau in (0.1, 0.9)]
    pd.testing.assert_frame_equal(found, pd.concat(own, ignore_index=True))


def test_memory_is_linear_in_the_rows():
    model, peaks = GB3QuantileRegressor(mu_features="s(a) + h").fit(X, Y), []
    for copies in (25, 250):
        table = pd.concat([X] * copies)
        tracemalloc.start()
        marginal_effects(model, table)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 11 * peaks[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["noise"]}, "no prediction depends"),
        ({"columns": ["aa"]}, "Did you mean 'a'"),
        ({"step": {"g": -30}}, "'g' cannot be moved.*log needs"),
        ({"scale": "percent"}, "needs a positive prediction"),
        ({"target": "mean", "taus": [0.5]}, "has no tau"),
        ({"by": "a"}, "too many for by"),
        ({"step": np.nan}, "finite"),
    ],
)
def test_bad_arguments(options, message):
    model = shared_fit(
        gb3.InflatedGB3QuantileRegressor(0.1, mu_features="a + log(g + 5)"), X, Y * (Y > 0.2)
    )
    with pytest.raises(ValueError, match=message):
        marginal_effects(model, X, **options)


@pytest.mark.parametrize("n", [49, 60, 98, 103])  # for some of these, n times 1 / n is not 1
def test_a_column_that_cannot_move_the_quantile_has_no_p_value(n):
    table, y = beta_frame()
    model = gb3.GB3QuantileRegressor(mu_features=["a"], precision_features=["noise"]).fit(table, y)
    for scale in ("difference", "percent"):
        result = gb3.marginal_effects(model, table[:n], ["noise"], scale=scale).to_frame().iloc[0]
        assert result["estimate"] == result["std_error"] == 0
        assert np.isnan(result["p_value"])
    model.set_params(cov_type=None).fit(table, y)
    assert frame(model, table[:n], ["noise"], scale="percent")["estimate"].item() == 0
    assert not model.effects(table[:n], step=0).to_frame()["percent_change"].any()


def test_the_error_allows_for_rows_whose_quantile_jumps_onto_a_bound():
    rng, table = (
        np.random.default_rng(0),
        pd.DataFrame({"x": stats.norm.ppf(np.linspace(0.002, 0.998, 400))}),
    )
    y = rng.beta(20, 20, 400) * (rng.logistic(size=400) > 1.5 * table["x"] - 2.5)
    model = gb3.InflatedGB3QuantileRegressor(mu_features=None, zero_features="x").fit(table, y)
    draws = rng.multivariate_normal(model.params_[-2:], model.covariance_[-2:, -2:], 2000)
    x = table["x"].to_numpy()  # the median is near 0.5 until P(0) passes 0.5, and then it is 0

    def medians(x):
        level = 0.5 - 0.5 * np.exp(draws[:, :1] + draws[:, 1:] * x)
        return stats.beta.ppf(np.maximum(level, 0), 20, 20).mean(axis=1)

    error = frame(model, table, step=0.5, rows="fixed")["std_error"].item()
    assert_allclose(error, np.std(medians(x + 0.5) - medians(x)), rtol=0.25)
