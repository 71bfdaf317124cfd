"""Finding the fitted columns in a new table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gb3quantile import ColumnLabelWarning, GB3CovariateSelector, GB3QuantileRegressor

from helpers import beta_frame

X, Y = beta_frame()


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_named_columns_are_found_by_name(make):
    a, noise = X.to_numpy().T
    model = GB3QuantileRegressor(mu_features=[0]).fit(make({"a": a, "noise": noise}), Y)
    for columns in ({"a": a}, {"noise": noise, "a": a}, {"new": noise, "other": noise, "a": a}):
        assert_array_equal(model.predict(make(columns)), model.predict(X))
    with pytest.raises(ValueError, match=r"lacks columns.*\['a'\]"):
        model.predict(make({"A": a, "noise": noise}))


@pytest.mark.parametrize(
    "labels",
    [[0, 1], [1, 0], [2020, 2021], [0.5, 1.5], pd.MultiIndex.from_product([["x"], [1, 2]])],
)
def test_labels_that_are_not_names_are_found_too(labels):
    table = X.set_axis(labels, axis=1)
    model = GB3QuantileRegressor().fit(table, Y)
    assert_array_equal(model.predict(table.iloc[:, ::-1]), model.predict(X.to_numpy()))
    with pytest.raises(ValueError, match="lacks columns"):
        model.predict(table.iloc[:, :1])


def test_default_labels_stand_for_positions_and_partly_shared_ones_are_refused():
    model = GB3QuantileRegressor().fit(X.set_axis([1, 2], axis=1), Y)
    assert_array_equal(model.predict(pd.DataFrame(X.to_numpy())), model.predict(X.to_numpy()))
    with pytest.raises(ValueError, match="same labels"):
        model.predict(X.set_axis([2, 3], axis=1))


def test_a_name_that_two_columns_share_is_refused():
    with pytest.raises(ValueError, match="share the label 'a'"):
        GB3QuantileRegressor().fit(X, Y).predict(pd.concat([X, X[["a"]] + 1], axis=1))


@pytest.mark.parametrize("params", [{"mu_features": [1]}, {"mu_offset": 0}, {"alpha_features": 0}])
def test_a_position_that_is_another_columns_label_warns(params):
    with pytest.warns(ColumnLabelWarning, match="taken as a position"):
        model = GB3QuantileRegressor(**params).fit(X.set_axis([1, 0], axis=1), Y)
    assert_array_equal(model.params_, GB3QuantileRegressor(**params).fit(X, Y).params_)


def test_positions_that_the_user_did_not_write_do_not_warn():
    table = X.set_axis([1, 0], axis=1)
    selector = GB3CovariateSelector(GB3QuantileRegressor(mu_features=np.ones(2, bool)))
    assert selector.fit(table, Y).selected_["mu"] == [0]
