"""Brackets of random effects, against statsmodels and against their own other spellings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit, polygamma

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, plot

from helpers import codes, shared_fit, symmetric, text_of

RNG, G = np.random.default_rng(0), np.repeat(np.arange(30), 12)
X = pd.DataFrame({"g": G, "x": RNG.normal(size=360), "f": RNG.choice(list("abc"), 360)})
X["h"], X["year"], X["z"] = np.arange(360) % 3, 2000 + 1e-3 * X["x"], G % 2
EFFECTS = RNG.multivariate_normal([0, 0.3], [[0.25, 0.08], [0.08, 0.09]], 30)[G]
Y = symmetric(RNG, EFFECTS[:, 0] + EFFECTS[:, 1] * X["x"], 20)


def fit(formula, y=Y, **params):
    return GB3QuantileRegressor(mu_features=formula, **params).fit(X, y)


def shared(formula):
    return shared_fit(GB3QuantileRegressor(mu_features=formula), X, Y)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_random_slope_is_statsmodels_mixed_model(method):
    normal = EFFECTS[:, 0] + EFFECTS[:, 1] * X["x"] + np.random.default_rng(1).normal(0, 0.3, 360)
    model, design = fit("x + (x | g)", expit(normal / 100), method=method), sm.add_constant(X["x"])
    peer = sm.MixedLM(normal, design, G, design).fit(reml=method == "reml")
    sds = np.array([model.group_sd_["mu:g"], model.group_sd_["mu:x | g"]]) * 100
    assert_allclose(model.group_corr_["mu:g"] * np.outer(sds, sds), peer.cov_re, rtol=0.02)
    assert_allclose(100 * model.std_errors_[:2], peer.bse_fe, rtol=0.01)
    slopes = [100 * model.group_effects_["mu:x | g"][k][0] for k in peer.random_effects]
    assert_allclose(slopes, [effects["x"] for effects in peer.random_effects.values()], atol=0.02)
    table = model.summary().to_frame().loc["mu", "estimate"]
    expected = [*sds / 100, model.group_corr_["mu:g"][0, 1]]
    assert_allclose(table[["(1 | g)", "(x | g)", "cor(1, x | g)"]], expected)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x + (x | g)", "x + (1 + x | g)"),
        ("x + (x | g)", "year + (year | g)"),
        ("x + (x | g)", "x + (I(1e9 * x) | g)"),
        ("x + (x || g)", "x + (x - 1 | g) + (1 | g)"),
        ("f + (f | g)", "f + (0 + f | g)"),
        ("x + (x | z/g)", "x + (x | z) + (x | g)"),
    ],
)
def test_two_spellings_of_one_model(first, second):
    one, other = shared(first), shared(second)
    assert_allclose(one.marginal_log_likelihood_, other.marginal_log_likelihood_, atol=1e-3)
    assert_allclose(one.aic_, other.aic_, atol=2e-3)
    for which in ("fitted", "average"):
        ends = (m.predict_confidence_interval(X[::40], random_effects=which) for m in (one, other))
        assert_allclose(*ends, atol=5e-3 if "f" in first else 1e-4)


def test_the_names_of_the_effects():
    model = fit("x + f + (0 + x | g) + (f || g)", precision_features="(1 | g)")
    assert list(model.group_sd_) == list(model.group_effects_)
    assert set(model.group_sd_) == {"mu:g", "mu:x | g", "mu:f[b] | g", "mu:f[c] | g", "precision:g"}
    assert next(iter(model.group_sd_)) == "mu:g"
    assert_allclose(model.group_corr_["mu:g"], np.eye(4))
    assert_allclose(sum(model.predict_terms(X).values())[:, 0], logit(model.predict(X)))


def test_the_report_and_the_plot_show_every_effect():
    model = shared("x + (x | g)")
    report = gb3.group_effects(model, 0.9)
    frame = report.to_frame()
    assert list(frame) == ["part", "term", "level", "estimate", "std_error", "lower", "upper"]
    slopes = frame[frame["term"] == "(x | g)"].set_index("level")
    assert_allclose(slopes[["estimate", "std_error"]], [*model.group_effects_["mu:x | g"].values()])
    assert (
        np.mean(pd.Series(EFFECTS[::12, 1] - 0.3).between(slopes["lower"], slopes["upper"])) > 0.75
    )
    assert "40 of 60 effects" in str(report)
    panel = plot.TermDisplay.from_estimator(model, X, terms=["(x | g)"]).panels[0]
    assert_allclose(panel.estimates, slopes.loc[panel.x, "estimate"])
    with pytest.raises(ValueError, match="no random effects"):
        gb3.group_effects(fit("x"))


def test_the_intraclass_correlation_is_shown_only_where_it_is_one_number():
    model = fit("x + (1 | g)", precision_features=None)
    variance = model.group_sd_["mu:g"] ** 2
    share = variance / (variance + polygamma(1, np.exp(model.params_[2:])).sum())
    assert f"ICC mu:g {share:.3f}" in text_of(model.summary())
    for other in (
        fit("x + (x | g)", precision_features=None),
        fit("(1 | g)", precision_features="x"),
        fit("(1 | g)", link="probit", precision_features=None),
    ):
        assert "ICC" not in text_of(other.summary())


def test_a_singular_covariance_is_a_result_that_the_summary_names():
    noise = np.tile(logit(symmetric(np.random.default_rng(0), np.zeros(12))), 30)
    table = X.assign(x=np.tile(X["x"][:12], 30))
    y = expit(EFFECTS[:, 0] * (1 + table["x"] / 2) + noise)
    model = GB3QuantileRegressor(mu_features="x + (x | g)").fit(table, y)
    assert model.converged_ and model.group_corr_["mu:g"][0, 1] > 0.9999
    assert "singular in mu:g" in text_of(model.summary())
    assert "singular" not in text_of(shared("x + (x | g)").summary())


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("(1 | g) + (x | g)", r"effect \(1 \| g\) twice"),
        ("(x + I(2 * x) | g)", "linear combination"),
        ("(C(g) | h)", "limit is 12"),
        ("C(g) + (x | g)", "already give each group"),
    ],
)
def test_effects_that_cannot_be_fitted_are_refused(formula, words):
    with pytest.raises(ValueError, match=words):
        fit(formula)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("C(g) + (1 | g)", "already give each group"),
        ("year + (year || g)", "far from 0"),
        ("z + (z | g)", "constant within each group"),
    ],
)
def test_effects_that_the_rows_cannot_tell_warn(formula, words):
    with pytest.warns(gb3.InferenceWarning, match=words):
        assert fit(formula).converged_


def test_a_slope_with_no_fixed_one_has_a_note():
    assert "no-fixed-slope" in codes(fit("(x | g)").summary())


def test_a_groups_panel_holds_the_other_columns_at_its_own_values():
    model, some = fit("x + z + (x | g)"), X[X["g"] < 2]
    display = plot.QuantileCurveDisplay.from_estimator(model, some, feature="x", by="g", taus=0.5)
    for g, curve in enumerate(display.quantiles):
        assert_allclose(
            curve[:, 0], model.predict(pd.DataFrame({"x": display.grid, "g": g, "z": g}))
        )


def test_the_paths_of_a_grid_leave_out_the_correlations():
    grid = gb3.MultiQuantileGB3Regressor(shared("x + (x | g)"), [0.2, 0.8]).fit(X, Y)
    assert not any(
        "|" in term for _, term in plot.CoefficientPathDisplay.from_estimator(grid).terms
    )
