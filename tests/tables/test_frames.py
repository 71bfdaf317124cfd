import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gb3quantile import AliasedColumnWarning, GB3QuantileRegressor

from helpers import mild, note_of, real

X, Y = mild(120)
GROUPS = ["mid", "low", "high"] * 40
DAYS = [datetime.date(2021, 1, 1) + datetime.timedelta(k % 4) for k in range(120)]


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "pyarrow"])
def make(request):
    return lambda **columns: request.param({"x": X[:, 0], **columns})


def fit(table, **params):
    return GB3QuantileRegressor(**params).fit(table, Y)


def test_strings_and_booleans_are_coded_against_a_reference(make):
    flags = X[:, 1] > 0
    table = make(g=GROUPS, flag=flags)
    model = fit(table, method="ml")
    assert model.param_names_[1:5] == ["mu:x", "mu:g[low]", "mu:g[mid]", "mu:flag[True]"]
    by_hand = np.column_stack([X[:, 0], np.array(GROUPS)[:, None] == ["low", "mid"], flags])
    expected = fit(by_hand, method="ml")
    assert_array_equal(model.params_, expected.params_)
    assert_allclose(model.predict(table[:1]), expected.predict(by_hand[:1]))
    assert "g = high" in note_of(model.summary(), "reference-levels").text


def test_a_declared_order_sets_the_reference_and_unused_levels_are_dropped():
    order = ["never", "low", "mid", "high"]
    pandas = pd.DataFrame({"g": pd.Categorical(GROUPS, order)})
    polars = pl.DataFrame({"g": pl.Series(GROUPS, dtype=pl.Enum(order))})
    others = [pandas.astype(str), polars.cast(pl.Categorical), polars, pandas]
    for table in (pandas, polars):
        model = fit(table)
        assert model.param_names_[1:3] == ["mu:g[mid]", "mu:g[high]"]
        for other in others:
            assert_array_equal(model.predict(other), fit(pandas).predict(pandas))


def test_a_declared_category_is_taken_at_its_word():
    numbers, text = np.arange(120) % 3, ["0,25", "12%", "1 200"] * 40
    table = pd.DataFrame({"n": pd.Categorical(numbers)})
    assert fit(table).param_names_[1:3] == ["mu:n[1]", "mu:n[2]"]
    assert_array_equal(fit(table).predict(table.astype(float)), fit(table).predict(table))
    for declared in (
        pd.DataFrame({"n": pd.Categorical(text)}),
        pl.DataFrame({"n": text}).cast(pl.Categorical),
        pd.DataFrame({"n": pd.cut(numbers, 3)}),
    ):
        assert_allclose(fit(declared).predict(declared), fit(table).predict(table))


def test_sex_fits_the_same_as_male():
    table = real("bodyfat")
    first, second = (
        GB3QuantileRegressor(mu_features=["bmi", "age", column]).fit(table, table["arms"])
        for column in ("sex", "male")
    )
    assert_array_equal(first.params_, second.params_)
    assert_allclose(first.effects(table).to_frame(), second.effects(table).to_frame())


def test_an_unseen_level_is_named(make):
    with pytest.raises(ValueError, match="'g'.*unseen.*2 rows: 'other'"):
        fit(make(g=GROUPS)).predict(make(g=["other"] * 2 + GROUPS[2:]))


def test_unused_columns_may_hold_anything(make):
    junk = {"id": [f"n{k}" for k in range(120)], "day": DAYS, "none": [None] * 120}
    table = make(**junk, nested=[[1, 2]] * 120, gap=[np.nan, np.inf] * 60)
    assert_array_equal(fit(table, mu_features=["x"]).predict(table), fit(make()).predict(make()))


@pytest.mark.parametrize(
    "series",
    [
        *(pd.Series([1, 2, None] * 40, dtype=dtype) for dtype in ("Int64", "Float32", "category")),
        *(pd.Series(["a", "b", None] * 40, dtype=dtype) for dtype in ("string", object)),
        *(pd.Series([True, False, None] * 40, dtype=dtype) for dtype in ("boolean", object)),
        pd.Series([1.5, 2, pd.NA] * 40, dtype=object),
        pd.Series(["a", "b", " "] * 40),
        *(
            pl.Series(values * 40)
            for values in ([1, 2, None], [True, False, None], ["a", "b", None])
        ),
        pl.Series([1.0, 2.0, np.nan] * 40),
        pl.Series(["a", "b", None] * 40, dtype=pl.Categorical),
    ],
)
def test_missing_values_are_named_and_counted(series):
    table = (pd if isinstance(series, pd.Series) else pl).DataFrame({"c": series})
    with pytest.raises(ValueError, match="'c'.*missing.* 40 rows"):
        fit(table)


def test_nullable_and_object_numbers_are_numbers():
    values = np.rint(10 * X[:, 0])
    expected = fit(values[:, None]).params_
    decimals = [Decimal(int(value)) for value in values]
    for column in (pd.array(values, "Int64"), pd.array(values, "Float64"), decimals):
        assert_array_equal(fit(pd.DataFrame({"c": column})).params_, expected)


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (["0,25", "0,5", "1,75"], "0,25"),
        (["12%", "15 %", "3.5%"], "12%"),
        (["1 200", "950", "13\u00a0000"], "1 200"),
        (["1.5", "2.5", "n/a"], "n/a"),
        (["7", "-", "n/a"], "-"),
        (["$1,200.50", "(300)", "\u22124"], "1,200.50"),
        (["1", "2", "3"], "1"),
        (["1"] * 8 + ["#DIV/0!", "error"], "#DIV/0!"),
        (["<0.5", "1e-3", "2"], "<0.5"),
        ([f"{k} kg" for k in range(20)], "0 kg"),
    ],
)
def test_numbers_stored_as_text_are_refused(make, values, shown):
    with pytest.raises(ValueError, match=f"'c'.*text, such as '.?{shown}'"):
        fit(make(c=values * (120 // len(values))))


def test_one_stray_string_among_numbers(make):
    stray = pd.DataFrame({"x": [*X[1:, 0], "n/a"]})
    for call in (fit, fit(make()).predict):
        with pytest.raises(ValueError, match="'x'.*'n/a'"):
            call(stray)


@pytest.mark.parametrize(
    "levels", [["6-8", "10-12"], ["5 mg", "10 mg"], ["1st", "2nd"], ["+", "-"], ["NA", "EU"]]
)
def test_labels_that_hold_digits_are_still_categories(make, levels):
    assert len(fit(make(c=levels * 60)).mu_coef_) == 2


def test_an_identifier_is_refused(make):
    with pytest.raises(ValueError, match="'c'.*identifier.*'id0'"):
        fit(make(c=[f"id{k % 110}" for k in range(120)]))


@pytest.mark.parametrize(
    "values",
    [
        DAYS,
        [datetime.datetime(2021, 1, day.day) for day in DAYS],
        [day - DAYS[0] for day in DAYS],
        *([day.strftime(style) for day in DAYS] for style in ("%F", "%d.%m.%Y", "%d-%b-%y")),
    ],
)
def test_dates_are_refused_with_a_recipe(make, values):
    with pytest.raises(ValueError, match=r"'when'.*dates.*(\.dt\.days|total_seconds|format=)"):
        fit(make(when=values))


@pytest.mark.parametrize(
    "twin", ["r\u00edo", "R\u00edo ", "R\u00edo.", "Ri\u0301o", "R\u00edo\u200b"]
)
def test_levels_that_look_alike_warn(make, twin):
    with pytest.warns(UserWarning, match="'town'.*look alike"):
        fit(make(town=["R\u00edo", twin, "Lima"] * 40))


def test_a_factor_with_one_level_is_aliased(make):
    with pytest.warns(AliasedColumnWarning, match=r"g\[only\]"):
        model = fit(make(g=["only"] * 120))
    assert_allclose(model.predict(make(g=["only"] * 120)), fit(make()).predict(make()))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("levels", [[30, 10, 20], ["mid", "low", "high"]])
def test_arrow_categories_are_factors_in_their_declared_order(levels, ordered):
    table = pd.DataFrame({"g": pd.Categorical(sorted(levels) * 40, levels, ordered)})
    arrow = pa.Table.from_pandas(table)
    for other in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        assert fit(other).param_names_[1:3] == [f"mu:g[{level}]" for level in levels[1:]]
        assert_array_equal(fit(other).params_, fit(table).params_)
        assert_array_equal(fit(table).predict(other), fit(table).predict(table))
