"""What other libraries read from the estimators, and the recipes of docs/other-tools.md."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.pipeline import make_pipeline

from gb3quantile import (
    AliasedColumnWarning,
    BinomialGB3QuantileRegressor,
    GB3QuantileRegressor,
    MultiQuantileGB3Regressor,
)

from helpers import ROOT

RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=400), "b": RNG.uniform(1, 4, 400)})
X["c"] = RNG.choice([1, 5, 6], 400)
Y = expit(0.1 * X["a"] + X["b"] - 2.5 + 0.3 * RNG.normal(size=400))
COUNTS = X.assign(c=20 * X["c"]), RNG.binomial(20 * X["c"], Y) / (20 * X["c"])

LINES = {
    "all": (GB3QuantileRegressor(), X, Y),
    "first": (GB3QuantileRegressor(mu_features="a + b", alpha_features=["c"]), X, Y),
    "none": (GB3QuantileRegressor(mu_features=None), X, Y),
    "offset": (GB3QuantileRegressor(mu_features=["a"], mu_offset="b"), X, Y),
    "aliased": (GB3QuantileRegressor(), X.assign(b=2 * X["a"]), Y),
    "boolean": (GB3QuantileRegressor(), X.assign(a=X["a"] > 0), Y),
    "monotone": (GB3QuantileRegressor(monotonic_cst={"b": 1}), X, Y),
    "trials": (BinomialGB3QuantileRegressor(trials="c"), *COUNTS),
}
# The first five have as many coefficients as X has columns.
NO_LINES = ["b + a + c", "a + log(b) + c", "b + C(c)", "a + b + a:c", "a + poly(b, 2)", "b"]
NO_LINES += ["a + s(b)", "a + b + C(c)", "a + b + (1 | c)"]


def fitted_line(name):
    model, table, y = LINES[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=AliasedColumnWarning)
        return model.fit(table, y), table.astype(float)


@pytest.mark.parametrize("name", LINES)
def test_coef_has_the_slope_of_each_column(name):
    model, table = fitted_line(name)
    assert_allclose(expit(model.intercept_ + table @ model.coef_), model.predict(table))
    assert_array_equal(model.coef_[: len(model.mu_coef_)], model.mu_coef_)


@pytest.mark.parametrize("formula", NO_LINES)
def test_without_coef_selection_follows_the_importances(formula):
    selection = SelectFromModel(GB3QuantileRegressor(mu_features=formula)).fit(X, Y)
    assert selection.get_support().tolist() == [False, True, False]
    model = selection.estimator_
    assert_array_equal(model.mu_coef_, model.params_[1:][: len(model.mu_coef_)])
    with pytest.raises(AttributeError, match="mu_coef_ has the terms' coefficients"):
        _ = model.coef_


def test_other_models_without_coef():
    dates = X.assign(a=pd.date_range("2020", periods=len(X)))
    for model in (
        GB3QuantileRegressor(),
        GB3QuantileRegressor(mu_features="a + b", time="a").fit(dates, Y),
        GB3QuantileRegressor(mu_features="C(a, ref=1)").fit(X.assign(a=1 * (X["a"] > 0)), Y),
        GB3QuantileRegressor(mu_offset="a").fit(X, Y),
        GB3QuantileRegressor(mu_features=["a", "b"], mu_offset="b").fit(X, Y),
        BinomialGB3QuantileRegressor(trials="c").fit(COUNTS[0][["c", "a", "b"]], COUNTS[1]),
        MultiQuantileGB3Regressor(taus=[0.5]).fit(X, Y),
    ):
        assert not hasattr(model, "coef_")


@pytest.mark.parametrize("features", ["all", slice(None, None, -1), slice(2), "s(all)"], ids=str)
def test_rfe_keeps_the_column_that_matters(features):
    rfe = RFE(GB3QuantileRegressor(mu_features=features), n_features_to_select=1)
    assert rfe.fit(X.to_numpy(), Y).support_.tolist() == [False, True, False]


@pytest.fixture(scope="module")
def shap():
    return pytest.importorskip("shap")


@pytest.mark.slow
@pytest.mark.parametrize("name", LINES)
def test_shap_of_a_line_adds_up_to_the_log_odds(shap, name):
    model, table = fitted_line(name)
    found = shap.Explainer(model, table[:100])(table)
    assert_allclose(expit(found.values.sum(axis=1) + found.base_values), model.predict(table))


@pytest.mark.slow
@pytest.mark.parametrize("formula", NO_LINES)
def test_shap_of_any_other_model_needs_its_predict(shap, formula):
    model = GB3QuantileRegressor(mu_features=formula).fit(X, Y)
    with pytest.raises(TypeError, match="not callable"):
        shap.Explainer(model, X)
    found = shap.Explainer(model.predict, X[:30])(X[:5])
    assert_allclose(found.values.sum(axis=1) + found.base_values, model.predict(X[:5]))


@pytest.fixture(scope="module")
def page(shap):
    """The names that the page's code leaves."""
    pytest.importorskip("mapie")
    text, names = (ROOT / "docs/other-tools.md").read_text(encoding="utf-8"), {}
    with warnings.catch_warnings():
        exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), names)
    return names


@pytest.mark.slow
def test_the_pages_shap_values_add_up_to_the_quantile(page):
    found, rows = page["explained"], page["X"][page["test"]][:20]
    assert_allclose(found.values.sum(axis=1) + found.base_values, page["model"].predict(rows))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimator does not appear fitted")
def test_conformal_intervals_mend_the_coverage_of_a_wrong_model_in_each_segment(page):
    rng, n = np.random.default_rng(1), 9000
    table = pd.DataFrame({"x": rng.uniform(1, 9, n), "g": rng.choice(["calm", "wild"], n)})
    table["kind"] = rng.choice(["u", "v"], n)
    y = expit(np.log(table["x"]) - 2 + np.where(table["g"] == "wild", 1, 0.2) * rng.normal(size=n))
    blind = GB3QuantileRegressor(mu_features="log(x) + kind")
    grid = MultiQuantileGB3Regressor(blind, [0.05, 0.95, 0.5]).fit(table[:1000], y[:1000])
    fits = [make_pipeline("passthrough", fit) for fit in grid.estimators_]
    for _, rows in table[1000:].groupby("g"):
        spare, new = rows[:2000], rows[2000:]
        conformal = page["ConformalizedQuantileRegressor"](fits, confidence_level=0.9, prefit=True)
        ends = conformal.conformalize(spare, y[spare.index]).predict_interval(new)[1][:, :, 0]
        assert abs(y[new.index].between(*grid.predict(new).T[:2]).mean() - 0.9) > 0.06
        assert abs(y[new.index].between(*ends.T).mean() - 0.9) < 0.025


@pytest.mark.slow
def test_the_pages_stack_uses_the_forests_out_of_bag_prediction_and_covers(page):
    forest, table, y, train = (page[name] for name in ("forest", "X", "y", "train"))
    forest.set_params(oob_score=True).fit(table[train].to_numpy(), logit(y[train]))
    assert_allclose(page["with_trees"](table[train], True)["trees"], forest.oob_prediction_)
    assert abs(y[page["test"]].between(page["lower"], page["upper"]).mean() - 0.9) < 0.025
