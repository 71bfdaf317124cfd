import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.base import clone

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import codes

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.uniform(size=400), "z": RNG.normal(size=400), "g": ["u", "v"] * 200})
SLOPE = 0.3 + np.sin(5 * X["x"]) / 2
Y = gb3.gb3q.rvs(expit(SLOPE * X["z"]), 40, 40, 0.5, random_state=RNG)


def fit(formula):
    return GB3QuantileRegressor(mu_features=formula, tol=1e-11).fit(X, Y)


def test_the_slope_is_recovered_with_its_level():
    model = fit("s(x):z")
    slopes = logit(model.predict(X.assign(z=1))) - logit(model.predict(X.assign(z=0)))
    assert np.std(slopes - SLOPE) < 0.04 and abs(np.mean(slopes - SLOPE)) < 0.03


def test_beside_its_own_slope_it_is_the_departure_and_the_same_model():
    alone, beside = fit("z:s(x)"), fit("z + s(x):z")
    assert_allclose(beside.predict(X), alone.predict(X), rtol=1e-6)
    assert_allclose(beside.mu_coef_[0], SLOPE.mean(), atol=0.03)
    assert "departure-from-slope" in codes(beside.summary())


@pytest.mark.parametrize("formula", ["s(x) * z", "s(x) + s(x):z", "z + gp(x, g) + gp(x, g):z"])
def test_beside_a_curve_the_origin_of_the_number_does_not_matter(formula):
    years = X.assign(z=2000 + 5 * X["z"])
    model, moved = fit(formula), clone(fit(formula)).fit(years, Y)
    assert_allclose(moved.predict(years), model.predict(X), rtol=1e-4)
    tests = [x.summary().to_frame().loc["mu", "p_value"].iloc[-2:] for x in (moved, model)]
    assert_allclose(*tests, atol=1e-3)


def test_alone_it_has_no_effect_where_the_number_is_0():
    model = GB3QuantileRegressor(mu_features="s(x):z").fit(X.assign(z=X["z"] + 1), Y)
    assert np.ptp(model.predict(X.assign(z=0))) < 1e-12


def test_a_process_leaves_a_varying_slope_its_effect():
    table = fit("s(x):z + gp(x, g):z").summary().to_frame()
    assert table.loc[("mu", "s(x):z"), "p_value"] < 1e-10 and table["edf"].dropna().iloc[1] < 3


def test_s_all_still_smooths_its_column():
    assert {"mu:s(x)", "mu:s(z)", "mu:s(x):z"} <= set(fit("s(all) + s(x):z").edf_)


@pytest.mark.parametrize("formula", ["s(x):g", "s(x):s(z)", "s(x):z:g"])
def test_other_products_name_the_way_out(formula):
    with pytest.raises(ValueError, match=r"s\(x, by=g\)"):
        fit(formula)
