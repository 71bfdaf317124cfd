"""The test of equal slopes, with a column in both shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gb3quantile as gb3

pytestmark = pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")
BOTH = {"alpha_features": [0, 1], "beta_features": [0, 1]}


def equal_slopes(model, X, y):
    grid = gb3.MultiQuantileGB3Regressor(model, [0.1, 0.5, 0.9]).fit(X, y)
    return gb3.equal_slopes_test(grid, X, y)


@pytest.mark.parametrize("link", ["log", "softplus"])
def test_it_finds_slopes_that_differ(link):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(600, 2))
    y = rng.beta(5 * np.exp(X[:, 0]), 8 * np.exp(X[:, 0]))
    test = equal_slopes(gb3.GB3QuantileRegressor(alpha_link=link, **BOTH), X, y)
    assert test.df == 4 and test.pvalue < 0.001


def test_counts_are_tested_as_if_the_column_were_in_the_precision():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(300, 2)), np.full(300, 100)]
    y = rng.binomial(100, rng.beta(5, 8, 300)) / 100
    both, shared = (
        equal_slopes(gb3.BinomialGB3QuantileRegressor(trials=2, **params), X, y)
        for params in (BOTH, {"precision_features": [0, 1], "method": "reml"})
    )
    assert_allclose(both, shared, rtol=0.01)


@pytest.mark.slow
def test_it_has_its_size():
    rng, model = np.random.default_rng(0), gb3.GB3QuantileRegressor(**BOTH)
    tests = [equal_slopes(model, rng.normal(size=(200, 2)), rng.beta(2, 3, 200)) for _ in range(60)]
    assert np.mean([test.pvalue < 0.05 for test in tests]) < 0.12
