import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.pipeline import make_pipeline

import gb3quantile as gb3

from helpers import beta_frame, shared_fit

RNG = np.random.default_rng(0)
X = pd.DataFrame({"n": RNG.integers(20, 200, 3000)})
Y = RNG.binomial(X["n"], RNG.beta(30, 70, 3000)) / X["n"]


@pytest.mark.parametrize("uncertainty", [False, True])
def test_the_observed_interval_is_the_beta_binomials(uncertainty):
    pipeline = shared_fit(make_pipeline(gb3.BinomialGB3QuantileRegressor(trials="n")), X, Y)
    n = X[:50].to_numpy()
    ends = gb3.predict_interval(pipeline, X[:50], uncertainty=uncertainty, observed=True)
    assert_allclose(ends * n, stats.betabinom.ppf([0.05, 0.95], n, 30, 70), atol=1.01)
    true = gb3.predict_interval(pipeline, X[:1], uncertainty=uncertainty)
    assert_allclose(true[0], stats.beta.ppf([0.05, 0.95], 30, 70), atol=0.01)


def test_a_grid_predicts_observed_quantiles():
    model = gb3.BinomialGB3QuantileRegressor(trials="n")
    grid = gb3.MultiQuantileGB3Regressor(model, [0.1, 0.9]).fit(X[:500], Y[:500])
    expected = grid.estimators_[0].predict_observed_quantiles(X[:20], [0.1, 0.9])
    assert_array_equal(grid.predict(X[:20], observed=True), expected)


def test_it_changes_nothing_in_the_other_families():
    table, y = beta_frame()
    model = gb3.GB3QuantileRegressor().fit(table, y)
    assert_array_equal(model.predict_interval(table, observed=True), model.predict_interval(table))
