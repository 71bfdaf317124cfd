"""Smooths of long-tailed columns, and of levels beside a common curve."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit, ndtr

from gb3quantile import GB3QuantileRegressor

from helpers import symmetric, warns_of

TAILS = {
    "lognormal": lambda w: np.exp(2 * w),
    "left": lambda w: -1 / ndtr(w),
    "both": lambda w: np.tan(np.pi * (ndtr(w) - 0.5)),
}


def fit(formula, X, y):
    return GB3QuantileRegressor(mu_features=formula).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("tail", TAILS)
def test_a_long_tail_is_fitted_as_well_as_the_scale_on_which_the_curve_is_smooth(tail):
    covered, errors = [], []
    for rng in map(np.random.default_rng, range(16)):
        X = pd.DataFrame({"w": (w := rng.normal(size=300)), "x": TAILS[tail](w)})
        y = symmetric(rng, eta := np.sin(2 * w) / 2)
        model, oracle = fit("s(x)", X, y), fit("s(w)", X, y)
        lower, upper = logit(model.predict_confidence_interval(X)).T
        covered.append(np.mean((lower < eta) & (eta < upper)))
        errors.append([np.std(logit(each.predict(X)) - eta) for each in (model, oracle)])
    assert np.mean(covered) > 0.92 and np.divide(*np.mean(errors, axis=0)) < 1.2


def test_on_ranks_a_straight_line_is_still_free_and_units_do_not_matter():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"x": np.exp(1.5 * rng.normal(size=400))})
    y = symmetric(rng, 0.05 * X["x"], 50)
    model, moved = fit("s(x)", X, y), 7 - 1e3 * X
    assert model.edf_["mu:s(x)"] < 1.5
    assert_allclose(model.predict(X), fit("x", X, y).predict(X), atol=0.01)
    assert_allclose(fit("s(x)", moved, y).predict(moved), model.predict(X), rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X), rtol=1e-12)


def test_a_far_code_among_few_values_leaves_the_others_their_curve():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.resize([1, 2, 3, 4, 5, 6, 999_999_999], 350)})
    eta = np.resize([0, 0.6, 0.9, 0.9, 0.6, 0, 0.3], 350)
    with warns_of("stray-values"):
        model = fit("s(x)", X, symmetric(rng, eta, 50))
    assert_allclose(logit(model.predict(X)), eta, atol=0.1)


@pytest.mark.parametrize(
    ("factor", "different"), [("g", "b"), ("C(g, ref='c')", "b"), ("C(g, ref='b')", "ac")]
)
def test_beside_a_common_curve_the_levels_are_tested_against_the_reference(factor, different):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(size=450), "g": list("abc") * 150})
    y = symmetric(rng, np.sin(6 * X["x"]) + (X["g"] == "b") * X["x"], 20)
    table = fit(f"{factor} + s(x) + s(x, by=g)", X, y).summary().to_frame().loc["mu"]
    assert [g for g in "abc" if table.loc[f"s(x, by=g)[{g}]", "p_value"] < 0.001] == [*different]
