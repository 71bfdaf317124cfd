import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from gb3quantile import (
    GB3CovariateSelector,
    GB3QuantileRegressor,
    InflatedGB3QuantileRegressor,
    gb3q,
)

from helpers import (
    codes,
    inflated_frame,
    paper_frame,
    paper_model,
    real,
    reference_case,
)

EVERYWHERE = {"alpha_features": "all", "beta_features": "all"}
runaways_allowed = pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tau", "mu", "alpha", "beta", "log_likelihood"),
    [
        (0.1, ["log_dens", "posit"], ["log_dens"], ["log_dens"], 1008.9428),
        (0.5, ["log_dens", "posit"], ["log_dens", "vaccine"], [], 1009.4696),
        (0.9, ["posit"], ["log_dens"], [], 1005.0430),
    ],
)
def test_reproduces_the_chilean_eliminations(tau, mu, alpha, beta, log_likelihood):
    table = real("chile_cfr")
    selector = GB3CovariateSelector(GB3QuantileRegressor(tau, **EVERYWHERE))
    selector.fit(table[["log_dens", "posit", "vaccine"]], table["cfr"])
    assert selector.selected_ == {"mu": mu, "alpha": alpha, "beta": beta}
    assert_allclose(selector.best_estimator_.log_likelihood_, log_likelihood, atol=1e-4)
    assert len(selector.history_) == 10 - len(mu + alpha + beta)
    assert all(step["p_value"] > 0.05 for step in selector.history_[1:])


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["pvalue", "aic", "bic"])
def test_backward_finds_the_truth_and_records_its_path(criterion):
    X, y = paper_frame(3000)
    selector = GB3CovariateSelector(criterion=criterion).fit(X, y)
    for part, columns in {"mu": {"t1", "t2"}, "alpha": {"t1", "t2"}, "beta": {"t3"}}.items():
        assert columns <= set(selector.selected_[part])
    history = pd.DataFrame(selector.history_)
    assert len(history) >= 3
    assert history["selected"].iloc[-1] == selector.selected_
    if criterion == "pvalue":
        p_values = GB3QuantileRegressor(**EVERYWHERE).fit(X, y).summary().to_frame()["p_value"]
        assert tuple(history.loc[1, ["part", "column"]]) == p_values.idxmax()
        assert_allclose(history.loc[1, "p_value"], p_values.max())
    else:
        assert history[criterion].is_monotonic_decreasing


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_exhaustive_finds_the_least_criterion(frame, n_jobs, capsys):
    X, y = frame
    full = paper_model(mu_features=["t1", "t3"], alpha_features=["t2"], beta_features=["t1"])
    selector = GB3CovariateSelector(
        full, method="exhaustive", criterion="bic", n_jobs=n_jobs, verbose=1
    )
    selector.fit(X, y)
    subsets = itertools.product([[], ["t1"], ["t3"], ["t1", "t3"]], [[], ["t2"]], [[], ["t1"]])
    bics = [
        paper_model(mu_features=mu, alpha_features=a, beta_features=b).fit(X, y).bic_
        for mu, a, b in subsets
    ]
    assert_allclose(sorted(step["bic"] for step in selector.history_), sorted(bics))
    assert_allclose(selector.best_estimator_.bic_, min(bics))
    assert "model 1 of 15" in capsys.readouterr().out


@pytest.mark.slow
@runaways_allowed
@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_on_a_small_table(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(60, 3)), gb3q.rvs(0.2, 3, 30, 0.5, size=60, random_state=rng)
    selector = GB3CovariateSelector(threshold=1e-6).fit(X, y)
    assert selector.selected_ == {"mu": [], "alpha": [], "beta": []}
    assert np.ptp(selector.predict(X)) == 0


@pytest.mark.slow
@runaways_allowed
def test_columns_of_a_runaway_shape_get_likelihood_ratio_p_values():
    model, table, y, _ = reference_case("bodyfat_full")
    history = pd.DataFrame(GB3CovariateSelector(model).fit(table, y).history_)
    assert history.loc[0, "unbounded"] == ("beta",)
    assert "likelihood_ratio" in set(history["rule"][history["part"] == "beta"])
    assert history["p_value"][1:].notna().all()


@pytest.mark.slow
@runaways_allowed
def test_an_overfitted_model_is_not_selected():
    table = real("gasoline_yield")
    X = table[["gravity", "pressure", "temp10", "temp"]]
    selector = GB3CovariateSelector().fit(X, table["yield"])
    assert selector.history_[1]["rule"] == "unsound"
    assert "overfitted-shapes" not in codes(selector.summary())


def test_aliased_columns_go_first_and_factors_stay_whole(frame):
    X, y = frame
    X = X.assign(t1=pd.cut(X["t1"], [-9, -1, -0.99, 1, 9]), copy=X["t2"], g=list("abc") * 200)
    selector = GB3CovariateSelector(GB3QuantileRegressor(), threshold=0.001).fit(X, y)
    assert (selector.history_[1]["column"], selector.history_[1]["rule"]) == ("copy", "aliased")
    assert selector.selected_["mu"] == ["t1", "t2"]
    assert len(selector.best_estimator_.mu_coef_) == X["t1"].nunique()


def test_selects_for_the_inflated_model():
    X, y = inflated_frame(2000)
    full = InflatedGB3QuantileRegressor(zero_features="all", one_features="all")
    selector = GB3CovariateSelector(full, threshold=0.001).fit(X, y)
    assert (selector.selected_["zero"], selector.selected_["one"]) == (["t3"], ["t1"])
    assert selector.predict_boundary_proba(X).shape == (2000, 2)


def test_is_an_estimator(frame):
    X, y = frame
    selector = GB3CovariateSelector(paper_model(mu_features="all"))
    assert not hasattr(selector, "predict_boundary_proba")
    with pytest.raises(NotFittedError):
        selector.summary()
    scores = cross_val_score(selector, X, y, cv=3)
    assert_allclose(scores, cross_val_score(paper_model(), X, y, cv=3), atol=0.02)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"method": "exhaustive", "criterion": "aic"}, "32,768 models, and the limit is 4,096"),
        ({"method": "exhaustive", "estimator": paper_model()}, "needs criterion"),
        ({"method": "forward"}, "method must be"),
        ({"threshold": 5}, "threshold"),
        ({"estimator": paper_model(cov_type=None)}, "needs a covariance"),
        ({"estimator": make_pipeline(paper_model())}, "last step"),
    ],
)
def test_bad_parameters_are_refused_before_any_fit(params, message):
    with pytest.raises(ValueError, match=message):
        GB3CovariateSelector(**params).fit(np.zeros((9, 5)), None)


@pytest.mark.parametrize("method", ["backward", "exhaustive"])
@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_scale_of_sampling_weights_does_not_choose(frame, criterion, method):
    w = np.random.default_rng(0).uniform(0.5, 2, 600)
    full = GB3QuantileRegressor(cov_type="robust", method="ml")
    selector = GB3CovariateSelector(full, criterion=criterion, method=method)
    expected = GB3QuantileRegressor(mu_features=["t1", "t2"], method="ml").fit(*frame, w / w.mean())
    for weights in (w, 1e4 * w, w / w.sum()):
        assert selector.fit(*frame, sample_weight=weights).selected_["mu"] == ["t1", "t2"]
        least = min(step[criterion] for step in selector.history_)
        assert_allclose(least, getattr(expected, f"{criterion}_"))
        own = selector.best_estimator_.log_likelihood_
        assert_allclose(own, expected.log_likelihood_ * weights.mean())


@pytest.mark.parametrize("name", ["house income", "a:b", "all", "s(x)"])
@pytest.mark.parametrize("formula", ["s(all)", "s(all, k=20)", "."])
def test_a_strong_term_stays_whatever_its_name(name, formula):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: rng.normal(size=300), "noise": rng.integers(15, size=300)})
    y = gb3q.rvs(expit(X[name]), 10, 10, 0.5, random_state=rng)
    full = GB3QuantileRegressor(mu_features=formula)
    selector = GB3CovariateSelector(full).fit(X, y)
    assert [step["rule"] for step in selector.history_] == [None, "wald"]
    assert_allclose(selector.history_[0]["log_likelihood"], full.fit(X, y).log_likelihood_)
    (kept,) = selector.selected_["mu"]
    assert name in kept
    again = clone(selector.best_estimator_).fit(X, y)  # its parameters ask for the same model
    assert_allclose(again.predict(X), selector.predict(X))
    assert again.param_names_ == selector.best_estimator_.param_names_


def test_the_factor_that_by_implies_outlives_its_smooth():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=400), "g": rng.choice(list("abc"), 400)})
    y = gb3q.rvs(expit(X["g"].map({"a": 0, "b": 1.5, "c": -1})), 10, 10, 0.5, random_state=rng)
    selector = GB3CovariateSelector(GB3QuantileRegressor(mu_features="s(x, by=g)")).fit(X, y)
    assert selector.selected_["mu"] == ["g"]
    assert selector.best_estimator_.param_names_[1:3] == ["mu:C(g)[b]", "mu:C(g)[c]"]
    assert clone(selector.best_estimator_).fit(X, y).param_names_[1] == "mu:C(g)[b]"
    assert_allclose(selector.best_estimator_.mu_coef_, [1.5, -1], atol=0.15)
