import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_selector

from gb3quantile import GB3QuantileRegressor


@pytest.mark.parametrize(
    "assignment",
    [
        ["t2", "t3"],
        ("t2", 2),
        [1, -1],
        np.array([1, 2]),
        range(1, 3),
        pd.Index(["t2", "t3"]),
        [False, True, True],
        np.array([False, True, True]),
        slice(1, None),
        slice("t2", "t3"),
        make_column_selector("t[23]"),
        lambda X: X.columns != "t1",
    ],
)
def test_every_form_selects_the_same_columns(frame, assignment):
    X, y = frame
    model = GB3QuantileRegressor(mu_features=assignment, beta_features=assignment).fit(X, y)
    expected = GB3QuantileRegressor(beta_features="all").fit(X[["t2", "t3"]], y)
    assert model.param_names_ == expected.param_names_
    assert_array_equal(model.params_, expected.params_)


@pytest.mark.parametrize("assignment", [None, [], [False] * 3, slice(0), make_column_selector("z")])
def test_no_columns_leaves_the_intercept(frame, assignment):
    X, y = frame
    model = GB3QuantileRegressor(0.3, mu_features=assignment).fit(X, y)
    assert model.mu_coef_.shape == (0,)
    assert model.predict(X).shape == (600,)
    assert abs(np.mean(y <= model.predict(X)) - 0.3) < 0.05


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        (["T_2"], "alpha_features names the unknown column 'T_2'. Did you mean 't2'"),
        (["population"], r"The columns are \['t1'"),
        ([3], "position 3, but X has 3"),
        ([True, False], "mask of length 2"),
        ([0.5], "not a column name or position"),
        (True, "mask of length 1"),
        ({"t1", "t2"}, "must be a list"),
    ],
)
def test_bad_assignments(frame, assignment, message):
    with pytest.raises(ValueError, match=message):
        GB3QuantileRegressor(alpha_features=assignment).fit(*frame)


@pytest.mark.parametrize("assignment", [["t1"], make_column_selector("t1")])
def test_names_need_a_dataframe(frame, assignment):
    with pytest.raises(ValueError, match="set_output"):
        GB3QuantileRegressor(mu_features=assignment).fit(frame[0].to_numpy(), frame[1])


@pytest.mark.parametrize("kind", ["sparse", "category", "text", "sum of factors"])
def test_a_design_past_the_limit_is_refused_before_it_is_built(kind):
    n = 100_000
    codes, y = np.arange(n) % 50_000, np.random.default_rng(0).uniform(size=n)
    X = {
        "sparse": lambda: sparse.csr_matrix((np.ones(n), (np.arange(n), codes)), (n, 10**8)),
        "category": lambda: pd.DataFrame({"shop": pd.Categorical(codes)}),
        "text": lambda: pd.DataFrame({"shop": [f"s{k}" for k in codes]}),
        "sum of factors": lambda: pd.DataFrame({k: pd.Categorical(codes % 900) for k in "abc"}),
    }[kind]()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is 2,000"):
            GB3QuantileRegressor().fit(X, y)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_selector_on_integer_labels_gets_those_columns(frame):
    X, y = frame
    table = X.set_axis([1, 2, 3], axis=1).astype({1: "float32"})
    model = GB3QuantileRegressor(mu_features=make_column_selector(dtype_include="float32"))
    assert model.fit(table, y).param_names_[1] == "mu:x0"
