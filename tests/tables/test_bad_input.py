import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gb3quantile import GB3QuantileRegressor

from helpers import mild


def with_values(y, *values):
    return np.r_[values, y[len(values) :]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda y: with_values(y, 0, 0, 1),
            "on the bounds in 3 rows.*InflatedGB3QuantileRegressor",
        ),
        (lambda y: with_values(y, -0.1, 1.2), r"outside the bounds \(0, 1\) in 2 rows.*Set bounds"),
        (lambda y: 100 * y, r"bounds=\(0, 100\)"),
        (lambda y: with_values(y, np.nan), "y has a missing value.*NaN.* 1 row"),
        (lambda y: with_values(y, np.inf), "y contains infinity in 1 row"),
        (lambda y: np.ma.masked_array(y, np.arange(600) < 4), "missing value.* 4 rows"),
        (lambda y: 0 * y + 0.3, "y is constant"),
        (lambda y: y[1:], "inconsistent"),
        (lambda y: np.c_[y, y], "1d array"),
        (lambda y: pd.Series([f"{v:.0%}" for v in y], name="rate"), "'rate'.* text, such as '.*%'"),
        (lambda y: [*y[1:], "n/a"], "y holds text, such as 'n/a'"),
    ],
)
def test_bad_y(frame, change, message):
    with pytest.raises(ValueError, match=message):
        GB3QuantileRegressor().fit(frame[0], change(frame[1]))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([-1, 1, 1] * 200, "negative in 200 rows"),
        ([0] * 600, "all zero"),
        ([np.nan, 1] * 300, "sample_weight has a missing value"),
        ([1] * 5 + [0] * 595, "n_samples=5 with positive weight"),
    ],
)
def test_bad_weights(frame, weights, message):
    with pytest.raises(ValueError, match=message):
        GB3QuantileRegressor().fit(*frame, sample_weight=weights)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("tau", value) for value in (0, 1, 50, np.nan, "0.5", [0.1, 0.9], True)),
        *(("bounds", value) for value in ((1, 0), (0, np.inf), 100, (0, 1, 2))),
        ("link", "log"),
        ("alpha_link", "logit"),
        ("beta_link", None),
        ("l2_penalty", -1),
        ("shape_penalty", np.inf),
        ("cov_type", "HC0"),
        ("max_iter", 0),
        ("tol", -1),
        ("warm_start", "no"),
        ("mu_offset", np.zeros(600)),
        ("mu_offset", "t9"),
    ],
)
def test_bad_parameters_are_named(frame, name, value):
    with pytest.raises(ValueError, match=name):
        GB3QuantileRegressor(**{name: value}).fit(*frame)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_non_finite_x_at_fit_and_at_prediction(value):
    X, y = mild(100)
    model = GB3QuantileRegressor().fit(X, y)
    X[:2, 1] = value
    for call in (model.predict, lambda X: model.fit(X, y)):
        with pytest.raises(ValueError, match="'x1'.*(NaN|infinity).* 2 rows"):
            call(X)


def test_too_few_rows():
    with pytest.raises(ValueError, match="Too few rows: n_samples=6, for 6 coefficients"):
        GB3QuantileRegressor().fit(*mild(6))


def test_other_dtypes_give_the_float64_result_and_are_left_alone():
    X, y = mild(200)
    X, y, weights = np.rint(10 * X), y.astype("float32").astype(float), np.arange(200.0) % 3
    expected = GB3QuantileRegressor().fit(X.copy(), y.copy(), weights.copy())
    for array in (X, y, weights):
        array.flags.writeable = False
    containers = (np.asarray, np.float32, np.int16, np.asfortranarray, sparse.coo_array)
    for table in [*(make(X) for make in containers), X.tolist(), X.astype(object)]:
        model = GB3QuantileRegressor().fit(table, np.float32(y), np.int8(weights))
        assert_array_equal(model.params_, expected.params_)
        assert_array_equal(model.log_likelihood(table, y), expected.log_likelihood(X, y))
