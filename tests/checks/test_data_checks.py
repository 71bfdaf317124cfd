"""Each warning fires on its cause, and on nothing else."""

import numpy as np
import pytest
from scipy.special import expit, logit

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, InflatedGB3QuantileRegressor

from helpers import (
    beta_frame,
    fitted_reference,
    raised,
    references,
    suite,
    suite_table,
    symmetric,
    warnings_of,
)

X, Y = beta_frame()


@pytest.mark.parametrize("value", [1e-6, 1 - 1e-6, 1e-100])
@pytest.mark.parametrize("kind", [GB3QuantileRegressor, InflatedGB3QuantileRegressor])
def test_an_absurd_residual_warns(kind, value):
    if value < 1e-15 and kind is InflatedGB3QuantileRegressor:
        assert not raised(kind(), X, Y.mask(Y.index == 5, value))  # which is a zero
        return
    with pytest.warns(gb3.OutlierWarning, match="row 5, with the value"):
        kind().fit(X, Y.mask(Y.index == 5, value))


@pytest.mark.parametrize(
    "copy", [Y, 100 * Y, 1 - Y, (100 * Y).round(), Y.astype("float32"), logit(Y), np.log(Y)]
)
@pytest.mark.parametrize("argument", ["mu_features", "beta_features"])
def test_a_column_that_is_y_is_named(copy, argument):
    model = GB3QuantileRegressor(**{"mu_features": ["a"], argument: ["a", "rate"]})
    caught = warnings_of(model.fit, X.assign(rate=copy), Y)
    assert any(w.category is gb3.LeakageWarning and "'rate'" in str(w.message) for w in caught)


def test_an_unused_copy_and_a_strong_predictor_are_no_leak():
    last_year = Y + np.random.default_rng(1).normal(0, 0.003, 300)
    assert not raised(GB3QuantileRegressor(mu_features=["a"]), X.assign(rate=Y), Y)
    assert gb3.LeakageWarning not in raised(GB3QuantileRegressor(), X.assign(lag=last_year), Y)


@pytest.mark.parametrize(("mean", "odd"), [(1 / 300, False), (1, False), (18, False), (5e4, True)])
def test_weights_that_cannot_be_counts_warn(mean, odd):
    weights = mean * np.tile([0.5, 1.5], 150)
    model, is_whole = GB3QuantileRegressor(), mean % 2 == 0
    assert raised(model, X, Y, weights) == ({gb3.WeightScaleWarning} if odd else set())
    assert f"{'frequency' if is_whole else 'sampling'} weights, with" in str(model.summary())
    for named in ({"cov_type": "robust"}, {"weight_type": "sampling"}):
        assert not raised(GB3QuantileRegressor(**named), X, Y, weights)


@pytest.mark.parametrize("name", references())
def test_no_false_alarm_on_the_reference_fits(name):
    *_, record, caught = fitted_reference(name)
    expected = {gb3.UnboundedShapeWarning} if record["optimum"] == "open" else set()
    if name.startswith("stress"):  # half of its scores are zeros that were moved to 0.01
        expected = {gb3.PiledResponseWarning}
    assert {warning.category for warning in caught} == expected


@pytest.mark.parametrize("name", suite())
def test_no_false_alarm_on_the_suite(name):
    table, y, record = suite_table(name)
    assert not raised(
        GB3QuantileRegressor(mu_features=record["numbers"] + record["factors"]), table, y
    )


@pytest.mark.parametrize("formula", ["all", "a * noise", "s(a) + noise"])
@pytest.mark.parametrize("code", [9_999_999, -999])
def test_a_stray_value_of_a_column_is_named_and_y_is_not_blamed(formula, code):
    table = X.assign(a=X["a"].mask(X.index.isin([7, 40]), code))
    caught = warnings_of(GB3QuantileRegressor(mu_features=formula).fit, table, Y)
    (found,) = (w.message for w in caught if w.category is gb3.OutlierWarning)
    assert (found.note.code, found.note.columns) == ("stray-values", ("a",))
    assert "in 2 rows" in str(found) and f"row 7, with the value {code}" in str(found)


def test_a_nearer_stray_is_named_only_if_its_row_does_not_fit():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(20_000, 1))
    y = symmetric(rng, 2 * x[:, 0] - 1, 200.0)
    x[3] = 3.0
    (warning,) = warnings_of(GB3QuantileRegressor().fit, x, y)
    assert "'x0' is far" in str(warning.message) and "row 3," in str(warning.message)
    y[3] = expit(5.0)
    assert not warnings_of(GB3QuantileRegressor().fit, x, y)


def test_a_long_tail_under_a_log_is_no_stray():
    table = X.assign(size=np.exp(X["a"]).mask(X.index == 7, 5000.0))
    assert gb3.OutlierWarning in raised(GB3QuantileRegressor(mu_features="a + size"), table, Y)
    assert not raised(GB3QuantileRegressor(mu_features="a + log(size)"), table, Y)
