"""Rows that lie far from the training data, or in a cell that it lacks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gb3quantile as gb3
from gb3quantile import ExtrapolationWarning, GB3QuantileRegressor

from helpers import codes, symmetric, warnings_of

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": np.linspace(10, 20, 300), "z": RNG.normal(size=300)})
X = X.assign(g=np.repeat(list("aabbc"), 60), h=np.repeat(["off", "on", "off", "on", "off"], 60))
Y = symmetric(RNG, (X["h"] == "on") * np.where(X["g"] == "a", 0.6, -0.6))


@pytest.mark.parametrize(
    ("params", "warns"),
    [
        *(({"mu_features": f}, True) for f in ("s(x)", "poly(x, 2)", "I(x**2):g", "x:I(x - 1)")),
        ({"mu_features": "z", "precision_features": "x"}, True),
        *(({"mu_features": f}, False) for f in ("x * z", "I(x - 15) + s(z)", "I(x > 15)")),
    ],
)
def test_half_a_range_beyond_the_data_warns_for_curves_and_shapes(params, warns):
    model = GB3QuantileRegressor(**params).fit(X, Y)
    for x, is_far in ((5.1, False), (24.9, False), (4.9, True), (25.1, True)):
        for method in (model.predict, model.predict_interval, model.predict_confidence_interval):
            raised = [w.category for w in warnings_of(method, X[:1].assign(x=x))]
            assert raised == [ExtrapolationWarning] * (warns and is_far)


def test_a_score_measures_extrapolation_and_does_not_warn_of_it():
    model, far = GB3QuantileRegressor(mu_features="poly(x, 2)").fit(X, Y), X.assign(x=450)
    for scorer in (type(model).score, gb3.pinball_scorer, gb3.crps_scorer):
        assert scorer(model, far, Y) < scorer(model, X, Y)


def test_a_step_that_leaves_the_data_warns():
    share, model = X[["x"]] / 100, GB3QuantileRegressor(mu_features="poly(x, 2)")
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model).fit(share, Y)
    with pytest.warns(ExtrapolationWarning, match=r"step of \+1, 'x'.*smaller step"):
        gb3.marginal_effects(pipeline, share, step=1)
    assert not warnings_of(gb3.marginal_effects, pipeline, share)
    with pytest.warns(ExtrapolationWarning, match="0.1 to 0.2, in 300 rows"):
        model.fit(share, Y).effects(share, step=1)
    assert not warnings_of(gb3.marginal_effects, model, share, step=0.04)


@pytest.mark.parametrize("formula", ['C(g, ref="a") * h', 'C(g, ref="c") * h', "h / g", "g:h"])
def test_an_empty_cell_gets_no_effect_and_the_others_keep_theirs(formula):
    with pytest.warns(gb3.AliasedColumnWarning, match="empty cell"):
        model = GB3QuantileRegressor(mu_features=formula).fit(X, Y)
    report = gb3.marginal_effects(model, X, ["h"], by="g")
    cells = pd.Series(model.predict(X)).groupby([X["g"], X["h"]]).first().unstack()
    assert_allclose(report.to_frame()["estimate"], cells["on"] - cells["off"])  # NaN for c
    assert "not-estimable" in codes(report)
    assert gb3.marginal_effects(model, X, ["h"]).to_frame()["p_value"].isna().all()
    assert np.isnan(model.effects(X).to_frame().loc[("mu", "h[on]"), "percent_change"])
    with pytest.warns(gb3.InferenceWarning, match="not estimable in 1 row"):
        ends = model.predict_confidence_interval(X.iloc[[0, -1]].assign(h="on"))
    assert np.isnan(ends).tolist() == [[False, False], [True, True]]


@pytest.mark.filterwarnings("ignore::gb3quantile.GB3Warning")
@pytest.mark.parametrize(
    "formula", ["g * h", "g:h", "g + g:h", "C(g, ref='c') * h", "C(g, ref='c') * C(h, ref='on')"]
)
def test_an_empty_cell_is_predicted_by_yates_rule_under_any_coding(formula):
    model = GB3QuantileRegressor(mu_features=formula, method="ml").fit(X, Y)
    cells = pd.MultiIndex.from_product([list("abc"), ["off", "on"]], names=["g", "h"]).to_frame()
    cells = logit(model.predict(cells.assign(x=0.0))).reshape(3, 2)
    assert_allclose(np.diff(cells)[2], np.diff(cells)[:2].mean(), atol=1e-6)


def test_only_dummies_get_the_advice_on_encoders():
    dummies = pd.get_dummies(X["g"], dtype=float)
    for table, advised in ((dummies, True), (X[["x"]].assign(twice=2 * X["x"] + 1), False)):
        (warning,) = warnings_of(GB3QuantileRegressor().fit, table, Y)
        assert warning.message.note.figures["dummies"] == advised


@pytest.mark.filterwarnings("ignore::gb3quantile.AliasedColumnWarning")
def test_an_empty_cell_of_the_precision_leaves_mu_estimable():
    model = GB3QuantileRegressor(mu_features="g + h", precision_features="g * h").fit(X, Y)
    new = X[-1:].assign(h="on")
    assert np.isfinite(model.predict_confidence_interval(new)).all()
    with pytest.warns(gb3.InferenceWarning, match="not estimable"):
        model.predict_interval(new)


@pytest.mark.parametrize("formula", ["log(x)", "s(log(x))", "poly(log10(x), 2)", "h * log(x)"])
def test_a_logged_column_in_smaller_units_warns(formula):
    income = X.assign(x=100 * 1.5 ** X["x"])
    model = GB3QuantileRegressor(mu_features=formula).fit(income, Y)
    assert not warnings_of(model.predict, income.assign(x=income["x"] / 5))
    with pytest.warns(ExtrapolationWarning, match="in 300 rows.*units"):
        model.predict(income.assign(x=income["x"] / 1000))


@pytest.mark.parametrize("formula", ["s(dose, by=h)", "dose * h"])
def test_an_effect_that_pushes_mu_against_a_bound_is_not_significant(formula):
    table = X.assign(dose=np.where(X["h"] == "on", X["x"] - 12, 1e-4 * X["z"]))
    y = symmetric(np.random.default_rng(0), np.zeros(300))
    model = GB3QuantileRegressor(mu_features=formula).fit(table, y)
    found = gb3.marginal_effects(model, table, ["h"]).to_frame().iloc[0]
    assert abs(found["estimate"]) > 0.1 and found["p_value"] > 0.05
    assert found["lower"] < 0 < found["upper"]
