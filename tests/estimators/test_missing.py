"""``missing="drop"`` gives what the complete rows give, wherever rows are read."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gb3quantile as gb3
from gb3quantile import plot

RNG, N = np.random.default_rng(0), 240
FULL = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "arm": RNG.choice([*"abc"], N),
        "g": np.arange(N) % 8,
        "date": pd.date_range("2020-01-01", periods=N),
        "n": RNG.integers(40, 90, N),
        "unused": np.nan,
    }
)
RATE = expit(-1 + 0.5 * FULL["x"] + RNG.normal(0, 0.4, 8)[FULL["g"]] + RNG.normal(0, 0.4, N))
COUNTED = RNG.binomial(FULL["n"], RATE) / FULL["n"]
X = FULL.assign(**{x: FULL[x].mask(FULL.index % 40 == k) for k, x in enumerate(FULL.columns[:4])})
HAS_X, HAS_Y = np.arange(N) % 40 > 3, np.arange(N) % 40 != 9
BOTH = HAS_X & HAS_Y
FORMULA = {"mu_features": "x + arm + s(date) + (1 | g)"}
MODELS = {
    "plain": (gb3.GB3QuantileRegressor(**FORMULA), RATE),
    "inflated": (gb3.InflatedGB3QuantileRegressor(**FORMULA), RATE.mask(RATE < 0.13, 0.0)),
    "counts": (gb3.BinomialGB3QuantileRegressor(trials="n", **FORMULA), COUNTED),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    """A fit that drops rows, one to the complete rows, and y with its gaps."""
    model, y = MODELS[request.param]
    dropping = clone(model).set_params(missing="drop").fit(X, y := y.where(HAS_Y))
    return dropping, clone(model).fit(X[BOTH], y[BOTH]), y


def assert_spread(found, expected, rows):
    assert_allclose(np.asarray(found)[rows], expected)
    assert np.isnan(np.asarray(found)[~rows]).all()


def test_the_fit_is_that_to_the_complete_rows_and_counts_the_others(case):
    dropping, complete, _ = case
    assert_allclose(dropping.covariance_, complete.covariance_)
    assert_array_equal(dropping.params_, complete.params_)
    assert "30 rows with a missing value" in str(dropping.summary())
    assert "missing value" not in str(complete.summary())


PREDICTIONS = [
    lambda m, X: m.predict(X),
    lambda m, X: m.predict_mean(X),
    lambda m, X: m.predict_quantiles(X, [0.2, 0.5, 0.8], observed=True),
    lambda m, X: m.predict_interval(X),
    lambda m, X: m.predict_confidence_interval(X),
    lambda m, X: np.transpose(m.predict_params(X)),
    lambda m, X: getattr(m, "predict_boundary_proba", m.predict)(X),
]
OF_SOME = [
    lambda m, X: m.predict_terms(X)["x"],
    lambda m, X: m.predict_distribution(X).cdf([[0.2], [0.4]]).T,
    lambda m, X: m.predict_distribution(X, random_effects="fitted").mean(),
]


@pytest.mark.parametrize("method", PREDICTIONS + OF_SOME)
def test_an_incomplete_row_is_predicted_as_nan(case, method):
    dropping, complete, _ = case
    assert_spread(method(dropping, X), method(complete, X[HAS_X]), HAS_X)
    if method in OF_SOME:
        with pytest.raises(ValueError, match="Every row has a missing value.*'x'"):
            method(dropping, X[:1])
    else:
        assert_spread(method(dropping, X[:1]), method(complete, X[4:5])[:0], HAS_X[:1])


def test_a_column_that_a_prediction_does_not_read_may_be_missing(case):
    assert_array_equal(np.isnan(case[0].predict(X, random_effects="zero")), ~HAS_X & X["g"].notna())


@pytest.mark.parametrize(
    "method",
    [
        lambda m, X, y: m.log_likelihood(X, y),
        lambda m, X, y: m.residuals(X, y, 0),
        lambda m, X, y: np.transpose(getattr(m, "shrunken_rates", m.log_likelihood)(X, y)),
        lambda m, X, y: gb3.outliers(m, X, y).to_frame(),
        lambda m, X, y: gb3.influence(m, X, y).to_frame(),
    ],
)
def test_a_row_without_y_is_not_judged(case, method):
    dropping, complete, y = case
    assert_spread(method(dropping, X, y), method(complete, X[BOTH], y[BOTH]), BOTH)


@pytest.mark.parametrize("scorer", [lambda m, *x: m.score(*x), gb3.pinball_scorer, gb3.crps_scorer])
def test_scores_skip_incomplete_rows_and_their_weights(case, scorer):
    (dropping, complete, y), weights = case, np.where(BOTH, np.arange(N) % 3, np.nan)
    expected = scorer(complete, X[BOTH], y[BOTH], weights[BOTH])
    assert scorer(dropping, X, y, weights) == pytest.approx(expected)


@pytest.mark.parametrize("function", [gb3.marginal_effects, gb3.marginal_predictions])
def test_averages_skip_incomplete_rows_and_know_the_training_table(case, function):
    dropping, complete, _ = case
    options = {"by": "arm", "random_effects": "fitted"}
    report = function(dropping, X, **options)
    expected = function(complete, X[HAS_X], rows="sample", **options)
    pd.testing.assert_frame_equal(report.to_frame(), expected.to_frame())
    assert "24 rows with a missing value" in str(report)


def test_effects_skip_incomplete_rows(case):
    found, expected = (m.effects(x, random_effects="fitted") for m, x in zip(case, (X, X[HAS_X])))  # noqa: B905
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


def test_every_display_draws_the_complete_rows(case):
    dropping, _, y = case
    for kind in "qq", "fitted", "acf":
        display = plot.QuantileResidualDisplay.from_estimator(dropping, X, y, kind=kind)
        assert len(display.residuals) == BOTH.sum()
    plot.QuantileCurveDisplay.from_estimator(dropping, X, y, "x")
    plot.TermDisplay.from_estimator(dropping, X)
    plot.InfluenceDisplay.from_estimator(dropping, X, y)
    plot.QuantileCalibrationDisplay.from_estimator(dropping, X, y)


def test_the_error_names_the_way_out(case):
    with pytest.raises(ValueError, match="missing='drop'"):
        case[1].predict(X)
    with pytest.raises(ValueError, match="missing must be one of"):
        clone(case[1]).set_params(missing="skip").fit(X, case[2])


def test_infinity_is_not_dropped():
    with pytest.raises(ValueError, match="infinity"):
        gb3.GB3QuantileRegressor(missing="drop").fit(X[["x"]].fillna(np.inf), RATE)


def test_polars_nulls_weights_and_clusters_follow_their_rows():
    model = gb3.GB3QuantileRegressor(mu_features="x + arm", missing="drop")
    weights, kept = np.where(X["x"].isna(), np.nan, FULL["n"] / 7), np.arange(N) % 40 > 1
    table = pl.DataFrame({k: [None if pd.isna(x) else x for x in X[k]] for k in ("x", "arm")})
    clusters = FULL["g"].where(kept)
    found = clone(model).fit(table, RATE.to_numpy(), weights, clusters)
    expected = model.fit(X[kept], RATE[kept], weights[kept], clusters[kept])
    assert_allclose(found.std_errors_, expected.std_errors_)


def test_a_pipeline_and_a_grid_pass_the_gaps_on():
    scaler = make_column_transformer((StandardScaler(), ["x"]))
    pipeline = make_pipeline(scaler, gb3.GB3QuantileRegressor(missing="drop"))
    grid, kept = gb3.MultiQuantileGB3Regressor(pipeline, [0.2, 0.8]), X["x"].notna().to_numpy()
    expected = clone(grid).fit(X[kept], RATE[kept])
    assert_spread(grid.fit(X, RATE).predict(X), expected.predict(X[kept]), kept)
    tests = (
        gb3.equal_slopes_test(grid, X, RATE),
        gb3.equal_slopes_test(expected, X[kept], RATE[kept]),
    )
    assert_allclose(*tests, rtol=1e-6)
    assert np.isfinite(cross_val_score(pipeline, X, RATE, scoring=gb3.pinball_scorer)).all()


def test_the_selector_compares_its_candidates_on_the_same_rows():
    model = gb3.GB3QuantileRegressor(mu_features="x + arm", missing="drop")
    selector, kept = gb3.GB3CovariateSelector(model, criterion="bic"), np.arange(N) % 40 > 1
    expected = [step["bic"] for step in clone(selector).fit(X[kept], RATE[kept]).history_]
    assert_allclose([step["bic"] for step in selector.fit(X, RATE).history_], expected)
    assert selector.selected_["mu"] == ["x"]


def test_the_bootstrap_resamples_the_complete_rows():
    model, kept = gb3.GB3QuantileRegressor(mu_features="x", missing="drop"), X["x"].notna()
    found, expected = (
        gb3.bootstrap(model, *x, n_resamples=5, random_state=0).samples
        for x in ((X, RATE), (X[kept], RATE[kept]))
    )
    assert_allclose(found, expected)
