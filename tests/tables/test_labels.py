import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gb3quantile import GB3QuantileRegressor, SimilarLevelsWarning

from helpers import shared_fit, symmetric

RNG, G = np.random.default_rng(0), np.repeat(np.arange(20), 10)
Y = symmetric(RNG, RNG.normal(0, 0.6, 20)[G])
LONG = [2**60 + k for k in G.tolist()]
DAYS = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(G, "D"))


def fit(labels, formula="(1 | g)", **params):
    model = GB3QuantileRegressor(mu_features=formula, **params)
    return model.fit(pd.DataFrame({"g": labels}), Y)


@pytest.mark.parametrize("formula", ["(1 | g)", "C(g)"])
@pytest.mark.parametrize(
    "table",
    [
        *(pd.DataFrame({"g": LONG}, dtype=kind) for kind in ("int64", "uint64", "Int64", object)),
        pd.DataFrame({"g": [10**30 + k for k in G.tolist()]}),
        pd.DataFrame({"g": list(map(Decimal, LONG))}),
        pl.DataFrame({"g": LONG}),
    ],
)
def test_long_whole_numbers_stay_apart(table, formula):
    model = GB3QuantileRegressor(mu_features=formula).fit(table, Y)
    plain = pd.DataFrame({"g": G})
    expected = shared_fit(GB3QuantileRegressor(mu_features=formula), plain, Y).predict(plain)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(table), expected, rtol=1e-9)


def test_long_floats_cannot_be_exact_and_warn():
    with pytest.warns(SimilarLevelsWarning, match="rounded"):
        fit(2.0**60 + 1024 * G)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (DAYS, DAYS.astype(str) + " "),
        ([f"{k:03d}" for k in G], G),
        (G, [f"{k}.0" for k in G]),
        ([f"New Jersey {k}" for k in G], [f"new  jersey {k} " for k in G]),
    ],
)
def test_a_respelt_label_is_not_a_new_group_in_silence(fitted, given):
    with pytest.warns(SimilarLevelsWarning, match="type, case or spacing, in 200 rows"):
        fit(fitted).predict(pd.DataFrame({"g": given}))


def test_a_respelt_level_of_a_factor_is_named():
    names, new = np.array(["north", "south"])[G % 2], pd.DataFrame({"g": ["North "]})
    with pytest.raises(ValueError, match="'North ' is 'north' but for"):
        fit(names, "g").predict(new)
    with pytest.warns(SimilarLevelsWarning, match="'North ' for 'north'"):
        fit(names, "g", unseen_levels="average").predict(new)


def test_a_truly_new_label_and_an_equal_number_are_silent():
    model = fit(G)
    known, new = model.predict(pd.DataFrame({"g": [7.0, 99.0]}))
    assert known == model.predict(pd.DataFrame({"g": [7]}))[0] != new


@pytest.mark.parametrize("table", [pd.DataFrame({"x": [1]}), pd.DataFrame({"g": [np.nan]})])
def test_a_missing_group_has_a_way_out(table):
    with pytest.raises(ValueError, match="label that the fit did not see"):
        fit(G).predict(table)


@pytest.mark.parametrize("formula", ["(1 | g)", "C(g)"])
def test_floats_that_round_onto_other_fitted_labels_warn(formula):
    model = fit(10**16 + G, formula)
    with pytest.warns(SimilarLevelsWarning, match="rounded"):
        model.predict(pd.DataFrame({"g": [float(10**16 + 1)]}))


@pytest.mark.parametrize("formula", ["(1 | g)", "C(g)"])
def test_objects_find_the_levels_that_an_earlier_format_rounded_them_to(formula):
    exact = pd.DataFrame({"g": [2**60 + 1000 * k + 1 for k in G.tolist()]}, dtype=object)
    rounded = exact.astype(float).astype("int64")
    model = fit(rounded["g"], formula)
    assert_allclose(model.predict(exact), model.predict(rounded))
