"""Plots with weights against the same plots of copied rows, and the envelope of training rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, plot

from helpers import shared_fit, symmetric

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(300, 2)), columns=["x", "z"]).assign(g=np.arange(300) // 10)
Y = symmetric(RNG, 0.5 * X["x"] + X["z"] + RNG.normal(0, 0.3, 30)[X["g"]])
WEIGHTS = np.where(X["z"] > 0, 6, 1) * (np.arange(300) > 1)
COPIES = np.repeat(np.arange(300), WEIGHTS)
MODEL = GB3QuantileRegressor(mu_features="x + z", method="ml").fit(X, Y, WEIGHTS)


@pytest.mark.parametrize("average", [False, True])
def test_curves_count_weights_as_copies(average):
    draw, options = plot.QuantileCurveDisplay.from_estimator, {"average": average, "n_points": 4}
    found = draw(MODEL, X, Y, "x", sample_weight=WEIGHTS, **options)
    expected = draw(MODEL, X.iloc[COPIES], Y[COPIES], "x", sample_weight=1, **options)
    assert_allclose(found.quantiles, expected.quantiles)
    assert len(found.y) == 298 and found.held == expected.held
    assert_allclose(np.divide(*np.unique(found.ax_.collections[0].get_sizes())[::-1]), 6)


def test_what_averages_or_refits_needs_the_weights_of_the_fit():
    with pytest.raises(ValueError, match="sample_weight=1"):
        plot.QuantileCurveDisplay.from_estimator(MODEL, X, Y, "x", average=True)
    with pytest.raises(ValueError, match="sample_weight=1"):
        plot.QuantileResidualDisplay.from_estimator(MODEL, X, Y, refit=True)


def test_residuals_and_calibration_count_weights_as_copies():
    draw, copies = plot.QuantileResidualDisplay.from_estimator, (X.iloc[COPIES], Y[COPIES])
    found = draw(MODEL, X, Y, sample_weight=WEIGHTS, refit=True, n_simulations=5, random_state=0)
    positions, ordered = found.scatter_.get_offsets().T
    below = stats.percentileofscore(MODEL.residuals(*copies), ordered, "mean") / 100
    assert_allclose(stats.norm.cdf(positions), below, atol=1e-3)
    table, y = X.assign(half=np.where(X["x"] > 0, "high", "low")), Y
    found = draw(MODEL, table, y, feature="half", sample_weight=WEIGHTS)
    medians = pd.Series(MODEL.residuals(*copies)).groupby(table["half"].to_numpy()[COPIES]).median()
    assert_allclose(found.ax_.lines[-1].get_ydata(), medians)
    draw = plot.QuantileCalibrationDisplay.from_estimator
    assert_allclose(
        draw(MODEL, X, Y, sample_weight=WEIGHTS).observed, draw(MODEL, *copies).observed
    )


def test_an_averaged_curve_is_the_populations_as_adjusted_predictions_are():
    model = shared_fit(GB3QuantileRegressor(mu_features="x + z + (1 | g)"), X, Y)
    options = {"average": True, "taus": 0.9, "level": 0.9, "n_points": 3}
    found = plot.QuantileCurveDisplay.from_estimator(model, X, Y, "x", **options)
    table = gb3.marginal_predictions(model, X, at={"x": found.grid}, taus=0.9, level=0.9).to_frame()
    assert_allclose(found.bands[:, 0], table[["lower", "upper"]])


@pytest.mark.slow
def test_the_envelope_of_training_rows_is_nearly_that_of_refits():
    model = shared_fit(GB3QuantileRegressor(mu_features="x + z", method="ml"), X, Y)

    def width(y, **options):
        display = plot.QuantileResidualDisplay.from_estimator(
            model, X, y, random_state=0, **options
        )
        return np.diff(display.envelope[1:, 30:-30], axis=0).mean()

    assert_allclose(width(Y), width(Y, refit=True), rtol=0.15)
    assert width(Y * 0.999) > 1.4 * width(Y)  # other responses did not set the estimates
