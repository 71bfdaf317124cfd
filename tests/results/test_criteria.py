"""AIC and the pseudo-R² must give no credit for fitting noise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from gb3quantile import BinomialGB3QuantileRegressor, GB3QuantileRegressor

pytestmark = pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")


def test_an_estimated_ridge_has_steins_degrees_of_freedom():
    """A lone slope is shrunk to ``z - 1 / z`` standard errors, whose derivative is 1 + 1 / z²."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 3000))
    X, y = x[:, None], expit(0.02 * x + 0.5 * noise)
    free, shrunk = (
        GB3QuantileRegressor(method="reml", l2_penalty=k).fit(X, y) for k in (0, "auto")
    )
    z = free.params_[1] / free.std_errors_[1]
    assert 1.5 < z < 4
    assert_allclose(shrunk.aic_ / 2 + shrunk.log_likelihood_, 3 + 1 + 1 / z**2, atol=0.02)


def test_a_ridge_that_shrinks_its_slopes_away_still_counts():
    X = np.tile(np.eye(5)[:, 1:], (40, 1))
    y = np.repeat(np.random.default_rng(0).beta(5, 8, 40), 5)  # the same at every level
    model = GB3QuantileRegressor(method="reml", l2_penalty="auto").fit(X, y)
    assert_allclose(model.aic_ / 2 + model.log_likelihood_, 3 + np.sqrt(4) / 2, atol=0.01)


@pytest.mark.slow
def test_aic_seldom_prefers_a_null_curve():
    rng, preferred = np.random.default_rng(0), []
    formulas = "a + b", "s(a) + b", "a + b + gp(a, b)", "a + b + s(c, period=1)"
    for _ in range(100):
        X = pd.DataFrame(rng.uniform(size=(200, 3)), columns=list("abc"))
        y = expit(X["a"] + X["b"] + 0.6 * rng.normal(size=200))
        aic = [GB3QuantileRegressor(mu_features=x, method="reml").fit(X, y).aic_ for x in formulas]
        preferred.append(np.less(aic[1:], aic[0] - 0.01))
    assert np.mean(preferred, axis=0).max() < 0.22


@pytest.mark.slow
@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("formula", ["(1 | pair)", "s(x, k=15)", "C(level)"])
def test_the_pseudo_r2_is_that_of_refits_without_each_row(formula, counts):
    rng, n = np.random.default_rng(0), np.arange(80)
    X = pd.DataFrame({"pair": n // 2, "level": n // 4, "x": n / 3, "n": 40})
    y = expit(np.sin(X["x"]) + 0.6 * rng.normal(size=80))
    model, score = GB3QuantileRegressor(mu_features=formula, method="reml"), d2_pinball_score
    if counts:
        model = BinomialGB3QuantileRegressor(mu_features=formula, method="reml", trials="n")
        y, score = rng.binomial(40, y) / 40, r2_score
    held_out = score(y, cross_val_predict(model, X, y, cv=LeaveOneOut()))
    assert score(y, model.fit(X, y).predict(X)) > held_out + 0.08
    assert_allclose(model._model.pseudo_r2, held_out, atol=0.04)
    assert "each row left out" in " ".join(str(model.summary()).split())


def test_pairs_with_no_effects_have_no_pseudo_r2():
    rng, X = np.random.default_rng(0), pd.DataFrame({"pair": np.arange(200) // 2})
    model = GB3QuantileRegressor(mu_features="(1 | pair)")
    assert max(model.fit(X, rng.beta(5, 8, 200))._model.pseudo_r2 for _ in range(5)) < 0.02
