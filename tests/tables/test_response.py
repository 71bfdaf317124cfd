"""y, the weights and the clusters: bounds, row order, and where errors point."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gb3quantile import (
    GB3QuantileRegressor,
    InflatedGB3QuantileRegressor,
    RowOrderWarning,
    bootstrap,
    pinball_scorer,
)

from helpers import beta_frame, note_of

X, Y = beta_frame()
EXACT = Y.mask(Y > 0.7, 1.0).mask(Y < 0.15, 0.0)


@pytest.mark.parametrize(
    ("y", "bounds"),
    [
        (EXACT.replace(1.0, 0.7 + 0.2 + 0.1), (0, 1)),
        (EXACT.replace(1.0, 0.1 * 3 / 0.3), (0, 1)),
        (EXACT.replace(0.0, 0.1 + 0.2 - 0.3), (0, 1)),
        (EXACT.replace(0.0, 0.3 - 0.2 - 0.1), (0, 1)),
        (100 * EXACT.replace(1.0, 0.7 + 0.2 + 0.1), (0, 100)),
        (np.float32(0.1 + 0.6 * EXACT), (0.1, 0.7)),
        ((0.1 + 0.6 * EXACT).astype("Float32"), (0.1, 0.7)),
        (pl.Series(np.float32(0.1 + 0.6 * EXACT)), (0.1, 0.7)),
    ],
)
def test_y_within_rounding_of_a_bound_is_on_it(y, bounds):
    model = InflatedGB3QuantileRegressor(0.9, bounds=bounds).fit(X, y)
    assert_allclose(model.params_, InflatedGB3QuantileRegressor(0.9).fit(X, EXACT).params_, 1e-4)
    assert_allclose(model.log_likelihood(X, y).sum(), model.log_likelihood_)
    moved = np.sum(np.isin(EXACT, (0, 1)) & ~np.isin(np.asarray(y, dtype=float), bounds))
    assert note_of(model.summary(), "snapped-to-bound").figures == {"n_rows": moved}


def test_a_small_rate_is_not_a_zero():
    model = InflatedGB3QuantileRegressor().fit(X, 1e-11 * Y)
    assert not model.predict_boundary_proba(X).any()


def test_the_plain_estimator_calls_a_rounded_bound_a_bound():
    with pytest.raises(ValueError, match="on the bounds.*Inflated"):
        GB3QuantileRegressor().fit(X, Y.mask(Y > 0.7, 0.1 * 3 / 0.3))


@pytest.mark.parametrize("name", ["y", "sample_weight", "clusters"])
def test_labels_in_another_order_warn_and_still_go_by_position(name):
    arrays = {"y": Y.to_numpy(), "sample_weight": 1 + Y.to_numpy(), "clusters": np.arange(300) % 40}
    table, model = X.sort_values("noise"), GB3QuantileRegressor(cov_type="cluster")
    expected = model.fit(table, **arrays).covariance_
    with pytest.warns(RowOrderWarning, match=rf"{name}\.loc\[X\.index\]"):
        model.fit(table, **arrays | {name: pd.Series(arrays[name])})
    assert_array_equal(model.covariance_, expected)


def test_labels_in_another_order_warn_wherever_y_is_read():
    model, table = GB3QuantileRegressor().fit(X, Y), X.sort_values("noise")
    for call in (
        model.score,
        model.residuals,
        model.log_likelihood,
        lambda X, y: pinball_scorer(model, X, y),
        lambda X, y: bootstrap(model, X, y, n_resamples=2, random_state=1),
    ):
        with pytest.warns(RowOrderWarning):
            call(table, Y)


def test_a_reset_index_is_no_reordering():
    rows = np.random.default_rng(0).permutation(300)[:200]
    model = GB3QuantileRegressor().fit(X.iloc[rows].reset_index(drop=True), Y.iloc[rows])
    assert abs(model.coef_[0] - 0.8) < 0.1


def test_a_totals_row_is_named_without_talk_of_percentages():
    table, y = (
        pd.concat([X, X.sum().to_frame("Total").T]),
        pd.concat([Y, pd.Series({"Total": 87.5})]),
    )
    with pytest.raises(ValueError, match=r"row 'Total' \(position 300\), with the value 87.5") as e:
        GB3QuantileRegressor().fit(table, y)
    assert "percent" not in str(e.value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("y", value) for value in (0.0, 7.0, np.nan, np.inf, "n/a")),
        *(("a", value) for value in (np.nan, np.inf, "n/a")),
        ("w", -1.0),
        ("w", np.nan),
        ("g", None),
        ("cluster", None),
    ],
)
def test_every_error_locates_the_first_row(name, value):
    table = X.assign(y=Y, w=1.0 * (X.index > 4), g=["u", "v"] * 150, cluster=X.index % 30)
    table = table.set_axis([f"r{k}" for k in range(300)]).astype({name: object})
    table.loc[["r17", "r40"], name] = value
    model = GB3QuantileRegressor(mu_features=["a", "g"], cov_type="cluster")
    with pytest.raises(ValueError, match=r"row 'r17' \(position 17\)"):
        model.fit(table, table["y"], table["w"], table["cluster"])


def test_a_row_whose_label_is_missing_is_still_located():
    table, y = beta_frame()
    table.index, y[1] = pd.array([0, None, *range(2, 300)], dtype="Int64"), 2.0
    with pytest.raises(ValueError, match=r"outside the bounds.*row <NA> \(position 1\)"):
        GB3QuantileRegressor().fit(table, np.asarray(y))
