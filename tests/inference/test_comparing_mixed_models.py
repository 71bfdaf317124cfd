"""AIC, the likelihood-ratio test and the selector, with random effects."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, likelihood_ratio_test

from helpers import shared_fit, symmetric

RNG, G = np.random.default_rng(0), np.repeat(np.arange(40), 8)
X = pd.DataFrame({"g": G, "h": np.arange(320) % 10, "z": RNG.normal(size=40)[G]})
X[["x", "w"]] = RNG.normal(size=(320, 2))
Y = symmetric(RNG, RNG.normal(0, 0.6, 40)[G] + 0.4 * X["z"] + RNG.normal(0, 0.4, 40)[G] * X["x"])


def fit(formula, method="ml", table=X):
    return shared_fit(GB3QuantileRegressor(mu_features=formula, method=method), table, Y)


def test_a_column_of_the_groups_moves_aic_and_the_test_as_it_moves_walds():
    small, large = fit("(1 | g)"), fit("z + (1 | g)")
    test, wald = likelihood_ratio_test(small, large), gb3.wald_test(large, ["mu:z"]).statistic
    assert (test.df, test.distribution) == (1, "chi-square")
    assert_allclose(test.statistic, 40 * np.log1p(wald / 40), rtol=0.02)  # as for 40 normal means
    assert_allclose(small.aic_ - large.aic_, test.statistic - 2)
    assert 0 < fit("z + (1 | g)", "reml").aic_ - large.aic_ < 0.5
    assert_allclose(large.bic_ - large.aic_, 5 * (np.log(320) - 2))


@pytest.mark.parametrize(
    ("small", "large", "dfs"),
    [
        ("x", "x + (1 | g)", [1]),
        ("x + (1 | g)", "x + (x | g)", [1, 2]),
        ("w + (1 | g)", "w + (w | g)", [1, 2]),
    ],
)
def test_a_variance_on_its_boundary_gets_a_mixture(small, large, dfs):
    test = likelihood_ratio_test(fit(small), fit(large))
    assert (test.df, test.distribution) == (dfs[-1], "chi-square mixture")
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, dfs).sum() / 2)


def test_a_variance_that_is_estimated_as_0_has_the_p_value_1():
    table, y = pd.DataFrame({"g": np.arange(200) // 40}), np.tile(Y[:40], 5)
    models = (GB3QuantileRegressor(mu_features=f, method="ml") for f in (None, "(1 | g)"))
    assert likelihood_ratio_test(*(model.fit(table, y) for model in models)) == (0, 1, 1)


def test_a_correlation_is_not_on_a_boundary_and_labels_do_not_matter():
    relabelled = X.assign(g=[f"site {39 - k}" for k in G])
    test = likelihood_ratio_test(fit("x + (x || g)", table=relabelled), fit("x + (x | g)"))
    assert (test.df, test.distribution) == (1, "chi-square")


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("(1 | h)", "x + (1 | g)"),
        ("x + (x | g)", "x + w + z + (x || g)"),
        ("(w | g)", "x + (x | g)"),
    ],
)
def test_random_terms_that_are_not_nested_are_refused(small, large):
    with pytest.raises(ValueError, match="no random term of the full one"):
        likelihood_ratio_test(fit(small), fit(large))


def test_a_test_that_rejects_only_for_lack_of_groups_warns():
    rng, table = np.random.default_rng(0), pd.DataFrame({"g": G % 6, "z": G % 2})
    y = symmetric(rng, np.array([0, 1, 0.7, 1.5, -0.4, 0.5])[G % 6], 50)
    models = (GB3QuantileRegressor(mu_features=f, method="ml") for f in ("(1 | g)", "z + (1 | g)"))
    with pytest.warns(gb3.InferenceWarning, match="so few groups"):
        assert likelihood_ratio_test(*(model.fit(table, y) for model in models)).pvalue < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("criterion", "rest"), [("bic", []), ("pvalue", ["(1 | h)"])])
def test_the_selector_drops_null_effects_and_keeps_what_a_slope_rests_on(criterion, rest):
    full = GB3QuantileRegressor(mu_features="x + w + z + (x + w | g) + (1 | h)")
    selector = gb3.GB3CovariateSelector(full, criterion=criterion).fit(X, Y)
    assert selector.selected_["mu"] == ["x", "z", "(1 | g)", "(x | g)", *rest]
    assert_allclose(clone(selector.best_estimator_).fit(X, Y).predict(X), selector.predict(X))


def test_a_model_with_groups_and_clusters_can_be_tested():
    small, large = (deepcopy(fit(f"{terms} + (1 | g)")) for terms in ("x", "x + z"))
    ratio, variance = likelihood_ratio_test(small, large).statistic, large.covariance_[2, 2]
    for model in (small, large):
        model.set_params(cov_type="cluster").fit(X, Y, clusters=G)
    test = likelihood_ratio_test(small, large)
    assert test.method == "Rao-Scott"
    assert_allclose(test.statistic, ratio * variance / large.covariance_[2, 2])
    without = clone(small).set_params(mu_features="x").fit(X, Y, clusters=G)
    with pytest.raises(ValueError, match="to test a variance, 'observed'"):
        likelihood_ratio_test(without, small)
