"""The shortcuts of wide designs, against the plain dense route that small ones take."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gb3quantile as gb3
from gb3quantile._fitting.sparse import SparseColumns
from gb3quantile._training import model_matrix

from helpers import symmetric

RNG = np.random.default_rng(0)
CODES = RNG.permutation(3000) % 120
X = pd.DataFrame({"x": RNG.normal(size=3000), "g": pd.Categorical(CODES), "n": 30})
X = X.assign(h=pd.Categorical(CODES % 24), of_g=np.sin(CODES), year=RNG.integers(2000, 2020, 3000))
X = X.assign(time=1.7e9 + 1e3 * X["x"], tiny=1e-200 * RNG.normal(size=3000), one=7.0)
Y = np.asarray(symmetric(RNG, np.sin(X["x"]) / 2 + RNG.normal(0, 0.3, 120)[CODES]))
WEIGHTS = RNG.integers(4, size=3000)
PLAIN, INFLATED = gb3.GB3QuantileRegressor, gb3.InflatedGB3QuantileRegressor
CASES = {
    "units": PLAIN(mu_features="time + g + tiny"),
    "aliased": PLAIN(0.8, mu_features="one + of_g + g + h + x", link="probit"),
    "slopes": PLAIN(mu_features="g + x + h:I(year - 1990)", cov_type="robust"),
    "curves": PLAIN(mu_features="s(x, by=h, k=6)", precision_features="x"),
    "ridge": PLAIN(mu_features="x + g", l2_penalty="auto"),
    "precision": PLAIN(mu_features="x", precision_features="g", shape_penalty=2.0),
    "zeros": INFLATED(mu_features="x", zero_features="x + g"),
    "counts": gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="g + x"),
}


def fitted(model, weights):
    y = Y * (np.arange(3000) % 7 > 2) if isinstance(model, INFLATED) else Y
    y = np.random.default_rng(0).binomial(30, y) / 30 if hasattr(model, "trials") else y
    with warnings.catch_warnings(action="ignore", category=gb3.GB3Warning):
        model.fit(X, y, weights)
    assert model.converged_
    return model.params_, model.std_errors_, model.log_likelihood_, list(model.edf_.values())


@pytest.fixture
def kinds(monkeypatch):
    """Whether each part of the fits so far was sparse."""
    seen, build = [], model_matrix.part_blocks

    def watched(*arguments):
        blocks = build(*arguments)
        seen.append(isinstance(blocks[1], SparseColumns))
        return blocks

    monkeypatch.setattr(model_matrix, "part_blocks", watched)
    return seen


@pytest.mark.parametrize(
    "weights", [None, pytest.param(WEIGHTS, marks=pytest.mark.slow)], ids=["unweighted", "weighted"]
)
@pytest.mark.parametrize("name", CASES)
def test_a_wide_fit_equals_the_plain_one(name, weights, kinds, monkeypatch):
    monkeypatch.setattr("gb3quantile._fitting.optimiser.bfgs._LIMITED_MEMORY", 100)
    monkeypatch.setattr("gb3quantile._terms.term._CELLS", 2**16)
    params, errors, log_likelihood, edf = fitted(CASES[name], weights)
    assert any(kinds)
    monkeypatch.undo()
    for module in ("matrix_roots", "optimiser.quadratic", "smoothing.marginal_likelihood"):
        monkeypatch.setattr(f"gb3quantile._fitting.{module}.MANY_COEFFICIENTS", np.inf)
    monkeypatch.setattr("gb3quantile._training.blocks.MANY_COEFFICIENTS", np.inf)
    expected = fitted(CASES[name], weights)
    assert np.nanmax(np.abs(params - expected[0]) / expected[1]) < 2e-3
    assert_allclose(errors, expected[1], 2e-3)
    assert_allclose(log_likelihood, expected[2], atol=2e-3)
    assert_allclose(edf, expected[3], atol=2e-3)


def test_slopes_of_a_column_far_from_0_are_not_kept_sparse(kinds):
    far, near = (PLAIN(mu_features=f"g / I({x})").fit(X, Y) for x in ("time", "x"))
    assert [kinds[0], kinds[-3]] == [False, True]
    assert_allclose(far.std_errors_[120:240] * 1e3, near.std_errors_[120:240], 1e-5)


def test_an_error_counts_all_of_the_rows(monkeypatch):
    monkeypatch.setattr("gb3quantile._terms.term._CELLS", 2**14)
    with pytest.raises(ValueError, match=f"undefined in {np.sum(X['x'] <= 0):,} rows"):
        PLAIN(mu_features="g:log(x)").fit(X, Y)


@pytest.mark.slow
def test_a_large_factor_is_never_dense():
    table = pd.DataFrame({"g": pd.Categorical(np.arange(60_000) % 400)})
    y = symmetric(np.random.default_rng(0), np.zeros(60_000))
    tracemalloc.start()
    PLAIN().fit(table, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 60_000 * 400 / 2


@pytest.mark.parametrize("level", [0, 5], ids=["reference", "other"])
def test_separation_is_found_in_a_sparse_design(level, kinds):
    y = Y * ((np.arange(3000) % 7 > 2) | (level == CODES))
    with pytest.warns(gb3.SeparationWarning):
        model = INFLATED(mu_features="x", zero_features="g", method="ml").fit(X, y)
    assert kinds[-1] and model.converged_
    shares = pd.Series(y == 0).groupby(CODES).transform("mean")
    assert_allclose(model.predict_boundary_proba(X)[:, 0], shares, atol=1e-6)
    assert np.isnan(model.std_errors_).sum() == (1 if level else 120)
    by_level = pd.Series(y == 0).groupby(CODES)
    halves = (by_level.transform("sum") + 0.5) / (by_level.transform("size") + 1)
    model.set_params(method="auto").fit(X, y)
    found = model.predict_boundary_proba(X)[:, 0]
    assert_allclose(found.mean(), np.mean(y == 0), atol=1e-4)
    assert_allclose(found - found.mean(), halves - halves.mean(), atol=0.004)
