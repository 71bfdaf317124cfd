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

from helpers import codes, symmetric, warnings_of, warns_of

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


def _sloped(slope=0.1):
    return symmetric(np.random.default_rng(1), slope * (X["x"] - 15) + 0.3 * X["z"], 200.0)


@pytest.mark.parametrize("formula", ["x + z", "x * h", "I(x - 15)", "z + (0 + x | g)"])
@pytest.mark.parametrize("code", [9_999_999, -999])
def test_a_code_in_a_straight_term_names_its_column_and_row(formula, code):
    table = X.assign(x=X["x"] / 10 - 1.5)
    model = GB3QuantileRegressor(mu_features=formula)
    warnings_of(model.fit, table, _sloped())
    new = table[:3].set_axis(["ann", "bo", "cy"]).assign(x=[0.0, code, 0.1])
    for method in (model.predict, model.predict_interval, model.predict_mean):
        with pytest.warns(ExtrapolationWarning, match=rf"'x' .* in 1 row.*row 'bo'.*value {code}"):
            method(new)


def test_a_code_in_an_offset_warns():
    model = GB3QuantileRegressor(mu_features="x", mu_offset="z").fit(X, _sloped())
    with pytest.warns(ExtrapolationWarning, match="'z' is far outside.*value -999"):
        model.predict(X[:1].assign(z=-999))


def test_a_code_in_a_bound_s_own_column_warns():
    y = np.where(np.random.default_rng(2).uniform(9, 40, 300) < X["x"], 0.0, _sloped())
    model = gb3.InflatedGB3QuantileRegressor(mu_features="z", zero_features="x").fit(X, y)
    with pytest.warns(ExtrapolationWarning, match="'x' .* term x in zero"):
        model.predict(X[:1].assign(x=999))


def test_a_line_warns_once_the_stretch_multiplies_the_odds_by_100_or_is_ten_ranges():
    for slope in (0.2, 0.01):
        model = GB3QuantileRegressor(mu_features="x + z").fit(X.eval("x = x - 15"), _sloped(slope))
        reach = min(np.log(100) / model.coef_[0], 100)
        assert (reach == 100) == (slope == 0.01)
        new = X[:4].assign(
            x=np.array([-5, -5, 5, 5]) + reach * np.array([-0.99, -1.01, 0.99, 1.01])
        )
        with pytest.warns(ExtrapolationWarning, match="in 2 rows.*first is row 1,"):
            model.predict(new)


def test_a_line_warns_of_a_wild_setting_but_not_of_a_large_step():
    model = GB3QuantileRegressor(mu_features="x + z").fit(X, _sloped())
    assert not warnings_of(model.effects, X, step=1000)
    with pytest.warns(ExtrapolationWarning, match="set by at, 'x'"):
        gb3.marginal_predictions(model, X, at={"x": 1000})


def test_a_step_function_takes_any_value():
    model = GB3QuantileRegressor(mu_features="I(x > 15)").fit(X, _sloped())
    assert model.predict(X[:1].assign(x=9_999_999)) == model.predict(X[:1].assign(x=16))


@pytest.mark.parametrize("seed", range(10))
def test_new_rows_of_a_skewed_column_do_not_warn(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"income": rng.lognormal(size=1200)})
    y = symmetric(rng, 0.05 * table["income"])
    model = GB3QuantileRegressor()
    assert not warnings_of(model.fit, table[:200], y[:200])
    assert not warnings_of(model.predict, table[200:])


def test_a_negative_code_in_a_long_tailed_amount_is_named_at_fit_and_at_prediction():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"amount": rng.lognormal(6, 2, 500)})
    rate = 1 / (1 + (table["amount"] / 400) ** 0.3 * np.exp(0.3 * rng.normal(size=500)))
    model = GB3QuantileRegressor(mu_features="s(amount)").fit(table, rate)
    with warns_of("extrapolation"):
        model.predict(pd.DataFrame({"amount": [-999.0]}))
    model.predict(pd.DataFrame({"amount": [0.0, 1.2 * table["amount"].max()]}))
    with pytest.raises(ValueError, match="date"):
        model.predict(pd.DataFrame({"amount": pd.to_datetime(["1900-01-01"])}))
    table.loc[:49, "amount"] = -999
    with warns_of("stray-values"):
        model.fit(table, rate)


@pytest.mark.parametrize(
    ("low", "high", "code", "n_rows"), [(0, 5, 9_999_999, 1), (0, 5, -999, 5), (18, 79, 999, 20)]
)
def test_a_code_is_named_at_fit_even_when_it_flattens_the_slope(low, high, code, n_rows):
    rng = np.random.default_rng(0)
    x = rng.integers(low, high + 1, (500, 1))
    y = symmetric(rng, x[:, 0] / high)
    model = GB3QuantileRegressor().fit(x, y)
    x[:n_rows] = code
    with warns_of("stray-values") as notes:
        model.fit(x, y)
    assert notes[0].figures["n_rows"] == n_rows
