"""Predictions that allow for the uncertainty of the estimates, against simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid
from scipy.special import expit

from gb3quantile import GB3QuantileRegressor, InflatedGB3QuantileRegressor, gb3q

from helpers import INVERSE_LINKS, beta_frame, mild

TAUS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "loglog"])
@pytest.mark.parametrize("distance", [0, 4, 12, 30])
def test_it_is_the_average_over_draws_of_the_coefficients(link, distance):
    X, y = mild(400, tau=0.8, link=link, alpha_coef=(1,), beta_coef=(1.5,))
    model = GB3QuantileRegressor(0.8, link=link, method="ml").fit(X, y)
    point = np.array([[0.5, 0, distance]])
    draws = np.random.default_rng(0).multivariate_normal(model.params_, model.covariance_, 40_000)
    frozen = gb3q(
        INVERSE_LINKS[link](draws[:, :4] @ np.r_[1, point[0]]), *np.exp(draws[:, 4:].T), 0.8
    )
    quantiles = model.predict_quantiles(point, TAUS, uncertainty=True)[0]
    assert_allclose([frozen.cdf(q).mean() for q in quantiles], TAUS, atol=0.005)
    ours = model.log_likelihood(point[[0] * 3], quantiles[1:4], uncertainty=True)
    assert_allclose(ours, [np.log(frozen.pdf(q).mean()) for q in quantiles[1:4]], atol=0.03)


def test_new_groups_are_averaged_over_in_the_masses_too():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"g": np.arange(6000) // 40})
    centre, odds = rng.normal(0, [[1.0], [1.5]], (2, 150))[:, X["g"]]
    y = gb3q.rvs(expit(centre), 9, 9, 0.5, random_state=rng) * (
        rng.uniform(size=6000) > expit(odds - 2)
    )
    model = InflatedGB3QuantileRegressor(mu_features="(1 | g)", zero_features="(1 | g)").fit(X, y)
    new, grid = pd.DataFrame({"g": [-1] * 2001}), np.linspace(0, 1, 2001)[:-1]
    density = np.exp(model.log_likelihood(new[1:], grid, uncertainty=True))
    assert_allclose(density[0], np.mean(y == 0), atol=0.02)
    assert_allclose(density[0] + trapezoid(density[1:], grid[1:]), 1, atol=1e-3)
    low, middle, high = model.predict_quantiles(new[:1], [0.1, 0.5, 0.9], uncertainty=True)[0]
    assert low == 0
    assert_allclose([np.mean(y <= middle), np.mean(y <= high)], [0.5, 0.9], atol=0.04)


def test_intervals_use_it_by_default():
    X, y = beta_frame(40)
    for method in ("ml", "reml"):
        model = GB3QuantileRegressor(method=method).fit(X, y)
        assert_array_equal(model.predict_interval(X), model.predict_interval(X, 0.9, True))
        assert np.all(
            np.diff(model.predict_interval(X, 0.9, True))
            > np.diff(model.predict_interval(X, 0.9, False))
        )
    with pytest.raises(ValueError, match="cov_type=None"):
        model.set_params(cov_type=None).fit(X, y).predict_interval(X, uncertainty=True)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.filterwarnings("ignore::gb3quantile.ExtrapolationWarning")
def test_far_from_the_data_it_stays_ordered_and_inside_the_bounds(link):
    X, y = beta_frame(50)
    model = GB3QuantileRegressor(link=link, precision_features="all", method="reml").fit(X, y)
    far = pd.concat([X * scale for scale in (10, 1e3, 1e8)])
    quantiles = model.predict_quantiles(far, [1e-6, 0.1, 0.5, 0.999], uncertainty=True)
    assert np.all((quantiles > 0) & (quantiles < 1))
    assert np.all(np.diff(quantiles) >= 0)
    assert np.isfinite(model.log_likelihood(far, np.full(150, 0.4), uncertainty=True)).all()
