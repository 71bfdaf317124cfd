"""Real tables, against optima and limits that were found by other means."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from gb3quantile import UnboundedShapeWarning

from helpers import fitted_reference, note_of, reference_case, references

# Half of the anxiety scores are zeros that were moved to 0.01.
pytestmark = pytest.mark.filterwarnings("ignore::gb3quantile.PiledResponseWarning")


def fit(model, table, y, record):
    if record["optimum"] != "open":
        return model.fit(table, y)
    with pytest.warns(UnboundedShapeWarning, match="shape_penalty"):
        return model.fit(table, y)


@pytest.mark.parametrize("name", references())
def test_reaches_the_reference(name):
    model, table, y, record, caught = fitted_reference(name)
    unbounded = [str(w.message) for w in caught if w.category is UnboundedShapeWarning]
    assert any("shape_penalty" in text for text in unbounded) == (record["optimum"] == "open")
    assert model.converged_
    assert model.unbounded_shapes_ == tuple(record["unbounded"])
    slack = {"interior": 1e-4, "limit": 1e-3, "open": 0.05}[record["optimum"]]
    assert abs(model.log_likelihood_ - record["log_likelihood"]) < slack
    assert abs(model.log_likelihood_ - model.log_likelihood(table, y).sum()) < 1e-8 * len(y)
    if record["optimum"] == "interior":
        assert np.all(np.abs(model.params_ - record["params"]) < 0.02 * model.std_errors_)
        assert_allclose(model.std_errors_, record["std_errors"], rtol=0.01)
    else:
        runaway = [name.split(":")[0] in record["unbounded"] for name in model.param_names_]
        assert np.isnan(model.std_errors_).tolist() == runaway
        k = len(record["mu_params"])
        assert np.all(
            np.abs(model.params_[:k] - record["mu_params"]) < 0.02 * model.std_errors_[:k]
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", references())
def test_units_of_a_column_do_not_matter(name):
    model, table, y, record, _ = fitted_reference(name)
    expected = model.predict(table)
    for column in (record["mu"][0], record["mu"][-1]):
        for changed in (table[column] * 1e8, table[column] * -1e-8, table[column] + 1e6):
            other_table = table.assign(**{column: changed})
            other = fit(clone(model), other_table, y, record)
            assert_allclose(other.predict(other_table), expected, rtol=0, atol=1e-5)
            assert abs(other.log_likelihood_ - model.log_likelihood_) < 1e-4


def test_the_beta_limit_is_the_gamma_regression_of_the_odds():
    model = fitted_reference("food")[0]
    assert_allclose(model.log_likelihood_, 46.81541, atol=1e-5)
    assert_allclose(model.mu_coef_, [-0.0115894, 0.1296772], atol=1e-7)
    assert_allclose(model.std_errors_[1:3], [0.0028990, 0.0341369], atol=1e-7)
    assert note_of(model.summary(), "infinite-shape").parts == ("beta",)


def test_a_penalty_too_faint_to_stop_a_runaway_still_warns():
    model, table, y, _ = reference_case("bodyfat_full")
    with pytest.warns(UnboundedShapeWarning, match="raise shape_penalty"):
        model.set_params(shape_penalty=1e-12).fit(table, y)


@pytest.mark.parametrize("shape_link", ["log", "softplus"])
def test_a_shape_penalty_cures_a_runaway(shape_link):
    model, table, y, _ = reference_case("bodyfat_full")
    model.set_params(shape_penalty=1.0, alpha_link=shape_link, beta_link=shape_link)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit(table, y)
    assert model.converged_
    assert np.abs(model.beta_coef_).max() < 5
