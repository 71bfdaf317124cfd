"""A request that is far too large is refused at once, and a warning points to the user's line."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, plot
from gb3quantile._arguments import probabilities

from helpers import beta_frame, shared_fit, warnings_of

X, Y = beta_frame()
X = X.assign(g=[f"level {k % 12}" for k in range(len(X))])
PERCENTILES, TOO_MANY = np.arange(1, 100) / 100, np.arange(1, 1002) / 1002
PAIRS = r"6,534 contrasts \(66 at each of 99 taus\), and the limit is 2,000"


def predictions(model, **options):
    return gb3.marginal_predictions(model, X, taus=PERCENTILES, **options)


def effects(model, column, taus=PERCENTILES, **options):
    return gb3.marginal_effects(model, X, column, taus=taus, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: predictions(m, at={"a": np.arange(12)}, compare="pairwise"), PAIRS),
        (lambda m: predictions(m, by="g", compare="pairwise"), PAIRS),
        (lambda m: effects(m, "g", contrast="pairwise"), PAIRS),
        (lambda m: effects(m, "a", by="g", compare="pairwise"), PAIRS),
        (lambda m: predictions(m, at={"a": np.arange(60)}), "5,940 predictions"),
        (lambda m: effects(m, "a", TOO_MANY), "taus has 1,001 values, and the limit is 1,000"),
        (lambda m: gb3.MultiQuantileGB3Regressor(taus=TOO_MANY).fit(X, Y), "taus has 1,001"),
        (lambda m: plot.QuantileCurveDisplay.from_estimator(m, X, "a", taus=TOO_MANY), "1,001"),
        (lambda m: plot.QuantileCalibrationDisplay.from_estimator(m, X, Y, taus=TOO_MANY), "1,001"),
        (lambda m: m.predict_quantiles(X, range(10**12)), "taus has .* the limit is 10,000"),
        (lambda m: m.summary().to_markdown(digits=10**9), "digits is .* the limit is 20"),
        (lambda m: m.summary().to_latex(digits=21), "digits is 21"),
        (lambda m: gb3.bootstrap(m, X, Y, n_resamples=10**12), "n_resamples is .* 100,000"),
        (lambda m: plot.QuantileCurveDisplay.from_estimator(m, X, "a", n_points=10**12), "10,000"),
        (
            lambda m: plot.QuantileResidualDisplay.from_estimator(m, X, Y, n_simulations=10**12),
            "n_simulations is .* the limit is 10,000",
        ),
    ],
)
def test_too_much_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(shared_fit(GB3QuantileRegressor(), X, Y))


def test_a_request_at_a_limit_is_met():
    model = shared_fit(GB3QuantileRegressor(), X, Y)
    assert len(probabilities(TOO_MANY, "taus", most=1001)) == 1001
    assert f"{model.params_[1]:.8f}"[:-1] in model.summary().to_markdown(digits=20)


def test_a_warning_points_to_this_file_past_any_frames_between_the_packages_own():
    codes = X.assign(g=10**17 + 1024 * (np.arange(len(X)) % 12))
    model = GB3QuantileRegressor(mu_features="a + (1 | g)").fit(codes, Y)
    pipeline = make_pipeline(GB3QuantileRegressor())
    for call in (
        lambda: gb3.marginal_effects(model, codes.astype(float), "a", random_effects="fitted"),
        lambda: gb3.bootstrap(pipeline, X[["a"]].assign(constant=1), Y, n_resamples=2),
    ):
        assert {w.filename for w in warnings_of(call)} == {__file__}
