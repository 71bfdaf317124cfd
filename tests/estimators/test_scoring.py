"""One row scores as it does among many, in any container, and keeps every check."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit
from sklearn.base import clone

from gb3quantile import ExtrapolationWarning, GB3QuantileRegressor, InflatedGB3QuantileRegressor

from helpers import shared_fit, symmetric

RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=400), "count": RNG.poisson(20, 400)})
X = X.assign(skewed=RNG.lognormal(size=400), g=RNG.choice(list("uvw"), 400, p=[0.5, 0.3, 0.2]))
X = X.assign(flag=RNG.uniform(size=400) < 0.4, b=np.sin(2 * X["a"]) + RNG.normal(0, 0.5, 400))
INSIDE = np.asarray(symmetric(RNG, np.sin(X["a"]) * X["b"] + (X["g"] == "v") / 2, 20.0))
Y = np.where(RNG.uniform(size=400) < 0.1, 0.0, INSIDE)
FORMULAS = ["all", "s(all) + gp(all)", "a * g + log(skewed) + s(b, by=g) + flag + count"]


def fitted(formula):
    return shared_fit(InflatedGB3QuantileRegressor(mu_features=formula), X, Y)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("method", ["predict", "predict_interval"])
def test_one_row_in_any_container_is_scored_as_among_all(formula, method):
    call = getattr(fitted(formula), method)
    for k, expected in enumerate(call(X)[:5]):
        row = X[k : k + 1]
        polars = pl.DataFrame(row.to_dict("list"))
        for each in (row, row[row.columns[::-1]], row.convert_dtypes(), row.astype(object), polars):
            assert_allclose(call(each)[0], expected, rtol=1e-9)


@pytest.mark.parametrize("formula", [*FORMULAS, "a + s(a, b)", "g + s(skewed) + gp(a, skewed, g)"])
def test_the_prediction_is_the_sum_of_its_terms_before_and_after_pickling(formula):
    model = GB3QuantileRegressor(mu_features=formula).fit(X, INSIDE)
    total = sum(shares[:, 0] for shares in model.predict_terms(X).values())
    assert_allclose(logit(model.predict(X)), total, atol=1e-11)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_one_row_keeps_every_check(formula, container):
    model, row = fitted(formula), X[:1].to_dict("list")
    for cell, words in [
        ({"a": [np.nan]}, "'a' of X has a missing value"),
        ({"count": [None]}, "'count' of X has a missing value"),
        ({"a": [-np.inf]}, "'a' of X contains infinity"),
        ({"a": ["1,5"]}, "'a' of X holds text"),
        ({"g": [" "]}, "'g' of X has a missing value"),
        ({"g": ["x"]}, "'g' of X has levels that were unseen"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.predict(container(row | cell))
    with pytest.warns(ExtrapolationWarning, match="'b' is far outside"):
        model.predict(container(row | {"b": [-999.0]}))


def test_scoring_leaves_nothing_in_a_pickle_or_for_the_next_table_or_fit():
    model, row = InflatedGB3QuantileRegressor(mu_features=FORMULAS[1]).fit(X, Y), X[:1].copy()
    saved, first = pickle.dumps(model), model.predict_interval(row)
    assert pickle.dumps(model) == saved
    row.loc[0, ["a", "g"]] = 1.0, "w"
    assert_array_equal(
        model.predict_interval(row), pickle.loads(saved).predict_interval(row.copy())
    )
    assert not np.allclose(model.predict_interval(row), first)
    model.set_params(mu_features="all").fit(X, 1 - Y)
    assert_array_equal(model.predict(row), clone(model).fit(X, 1 - Y).predict(row))


@pytest.mark.parametrize("kind", [GB3QuantileRegressor, InflatedGB3QuantileRegressor])
def test_without_a_covariance_an_interval_is_that_of_the_estimates(kind):
    model = kind(cov_type=None).fit(X, INSIDE if kind is GB3QuantileRegressor else Y)
    assert_allclose(model.predict_interval(X, 0.5), model.predict_quantiles(X, [0.25, 0.75]))
    with pytest.raises(ValueError, match="cov_type=None"):
        model.predict_interval(X, uncertainty=True)


@pytest.mark.parametrize("formula", [*FORMULAS, "s(a, by=g) + (0 + g | count)"])
def test_unseen_levels_is_read_at_prediction_and_after_pickling(formula):
    new = X[:3].assign(g=["u", "new", "w"])
    model = InflatedGB3QuantileRegressor(mu_features=formula).fit(X, Y)
    lenient = clone(model).set_params(unseen_levels="average").fit(X, Y)
    opened = pickle.loads(pickle.dumps(model))
    for each in (model.set_params(unseen_levels="average"), opened):
        each.unseen_levels = "average"
        assert_array_equal(each.predict_interval(new), lenient.predict_interval(new))
        assert each.score(new, Y[:3]) == lenient.score(new, Y[:3])
    with pytest.raises(ValueError, match="'new'.*Set unseen_levels='average'"):
        lenient.set_params(unseen_levels="error").predict(new)
    for call in (model.set_params(unseen_levels="mean").predict, lambda x: model.fit(X, Y)):
        with pytest.raises(ValueError, match="unseen_levels must be"):
            call(new)


def test_a_level_that_is_allowed_after_the_fit_gets_the_mean_effect():
    model = GB3QuantileRegressor(mu_features="a + g").fit(X, INSIDE)
    mean = logit(model.predict(X.assign(a=0.0))).mean()
    model.set_params(unseen_levels="average")
    assert_allclose(logit(model.predict(X[:1].assign(a=0.0, g="new"))), mean)


def test_missing_is_read_at_prediction():
    model = GB3QuantileRegressor().fit(X, INSIDE).set_params(missing="drop")
    found = model.predict(X[:2].assign(a=[X["a"][0], np.nan]))
    assert_allclose(found, [model.predict(X)[0], np.nan])
