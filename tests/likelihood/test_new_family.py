"""A family with no alpha or beta, written here alone, gets every answer. It is the logit-normal.

Under a constant sigma its fit is least squares on the log-odds, which gives the expected values.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, log_ndtr, logit, ndtri

import gb3quantile as gb3
from gb3quantile._distributions.bounded import to_log_odds
from gb3quantile._distributions.protocol import Interior
from gb3quantile._estimators.base import BaseRegressor
from gb3quantile._likelihood.family import Family, Likelihood, Role, RowDerivatives, Submodel


@dataclass(frozen=True)
class Normal(Interior):
    mean_: np.ndarray
    sd: np.ndarray

    def take(self, rows):
        return Normal(self.mean_[rows], self.sd[rows])

    def quantile(self, level):
        return self.mean_ + self.sd * ndtri(level)

    def log_density(self, t):
        return stats.norm.logpdf(t, self.mean_, self.sd)

    def log_tails(self, t):
        return log_ndtr((t - self.mean_) / self.sd), log_ndtr((self.mean_ - t) / self.sd)


@dataclass(frozen=True)
class NormalLikelihood(Likelihood):
    at_tau: float

    def derivatives(self, y, etas, order, expected):
        w, c = np.exp(-etas[1]), self.at_tau
        u = (y - etas[0]) * w
        value = stats.norm.logpdf(z := u + c) - etas[1]
        mixed, spread = (-c, 2 + c * c) if expected else (z + u, u * (z + u))
        information = {(0, 0): w * w, (0, 1): w * mixed, (1, 1): spread + 0 * w}
        return RowDerivatives(value, [z * w, z * u - 1], information if order == 2 else {})


@dataclass(frozen=True)
class LogitNormal(Family):
    title = "Logit-normal quantile regression"
    roles = {"mu": Role("quantile", "l2_penalty", "link"), "sigma": Role("shape", "shape_penalty")}

    def submodels(self, y, trials):
        likelihood, rows = NormalLikelihood(ndtri(self.tau)), np.ones(len(y), dtype=bool)
        return [Submodel(("mu", "sigma"), rows, "", likelihood, *to_log_odds(y, self.bounds))]

    def interior(self, etas):
        mu, sd = np.broadcast_arrays(etas["mu"], np.exp(etas["sigma"]))
        return Normal(mu - sd * ndtri(self.tau), sd)


@dataclass(eq=False, repr=False)
class LogitNormalRegressor(BaseRegressor):
    _: KW_ONLY
    sigma_features: Any = None

    _family = LogitNormal


RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=300), "g": RNG.choice(["a", "b"], 300)})
Y = expit(0.5 * X["x"] + 0.4 * (X["g"] == "b") - 1 + 0.6 * RNG.normal(size=300))
DESIGN = np.column_stack([np.ones(300), X["x"], X["g"] == "b"])
OLS = sm.OLS(logit(Y).to_numpy(), DESIGN).fit()
SD = np.sqrt(OLS.ssr / 300)
COVARIANCE = OLS.normalized_cov_params * SD**2


@pytest.fixture(scope="module")
def model():
    return LogitNormalRegressor().fit(X, Y)


def delta_method(function):
    steps = 1e-5 * np.eye(3)
    gradient = np.array([function(OLS.params + h) - function(OLS.params - h) for h in steps]) / 2e-5
    return function(OLS.params), np.sqrt(gradient @ COVARIANCE @ gradient)


def test_it_gets_a_summary(model):
    table = (summary := model.summary()).to_frame()
    assert table.index.tolist()[2:] == [("mu", "g[b]"), ("sigma", "intercept")]
    assert_allclose(table["estimate"], [*OLS.params, np.log(SD)], atol=1e-6)
    assert_allclose(table["std_error"], np.sqrt([*np.diag(COVARIANCE), 1 / 600]), 1e-5)
    assert [note.code for note in summary.notes] == ["reference-levels"]
    assert "alpha" not in str(summary) + str(model.get_params()) + str(model.effects(X))
    assert_allclose(model.sigma_intercept_, np.log(SD), atol=1e-6)


def test_it_gets_effects_and_intervals(model):
    def ends(coef):
        return expit(DESIGN @ coef), expit(DESIGN @ coef + coef[1])

    found = (
        gb3.marginal_effects(model, X, "x", rows="fixed")
        .to_frame()
        .loc[0, ["estimate", "std_error"]]
    )
    assert_allclose(found.tolist(), delta_method(lambda b: np.diff(ends(b), axis=0).mean()), 1e-5)
    log, error = delta_method(lambda b: np.log(np.mean(ends(b)[1] / ends(b)[0])))
    expected = 100 * np.expm1(log + error * ndtri([0.5, 0.025, 0.975]))
    assert_allclose(model.effects(X).to_frame().loc["mu", "x"], expected, 1e-5)
    centre = OLS.fittedvalues + SD * ndtri(0.9)
    error = np.sqrt(np.sum(DESIGN @ COVARIANCE * DESIGN, axis=1) + (SD * ndtri(0.9)) ** 2 / 600)
    expected = expit(centre[:, None] + np.outer(error, ndtri([0.025, 0.975])))
    assert_allclose(model.predict_confidence_interval(X, tau=0.9), expected, 1e-5)


def test_it_gets_a_whole_distribution(model):
    normal, fitted = stats.norm(OLS.fittedvalues[0], SD), model.predict_distribution(X[:1])
    mean = normal.expect(expit)
    assert_allclose(fitted.mean(), mean, 1e-5)
    assert_allclose(fitted.var(), normal.expect(lambda t: (expit(t) - mean) ** 2), 1e-4)
    assert_allclose(model.residuals(X, Y), OLS.resid / SD, atol=1e-5)
    crps = integrate.quad(lambda y: (normal.cdf(logit(y)) - (y >= Y[0])) ** 2, 0, 1, points=Y[:1])
    assert_allclose(-gb3.crps_scorer(model, X[:1], Y[:1]), crps[0], 1e-4)
    assert_allclose(
        gb3.outliers(model, X, Y, uncertainty=False).to_frame()["z"], OLS.resid / SD, atol=1e-5
    )
    leverages = gb3.influence(model, X, Y).to_frame()["leverage"]
    assert_allclose(leverages, OLS.get_influence().hat_matrix_diag, 1e-5)


def test_it_gets_plots(model):
    curves = gb3.plot.QuantileCurveDisplay.from_estimator(
        model, X, Y, "x", at={"g": "a"}, level=0.9
    )
    centre = OLS.params[0] + OLS.params[1] * curves.grid[:, None]
    assert_allclose(curves.quantiles, expit(centre + SD * ndtri(curves.taus)), 1e-5)
    residuals = gb3.plot.QuantileResidualDisplay.from_estimator(
        model, X, Y, refit=True, n_simulations=3
    )
    assert_allclose(residuals.residuals, OLS.resid / SD, atol=1e-5)
    shares = gb3.plot.QuantileCalibrationDisplay.from_estimator(model, X, Y, taus=[0.2]).observed
    assert shares == np.mean(OLS.resid < SD * ndtri(0.2))
    curved = LogitNormalRegressor(mu_features="s(x) + g", sigma_features="g")
    (panel,) = gb3.plot.TermDisplay.from_estimator(curved.fit(X, Y), X).panels
    assert abs(np.polyfit(panel.x, panel.estimates, 1)[0] - OLS.params[1]) < 0.05
    grid = gb3.MultiQuantileGB3Regressor(LogitNormalRegressor(), [0.1, 0.9]).fit(X, Y)
    path = gb3.plot.CoefficientPathDisplay.from_estimator(grid)
    assert_allclose(path.estimates, [OLS.params[0] + SD * ndtri([0.1, 0.9])], 1e-5)
