"""A default k grows to follow a real pattern, and not to follow dependent rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit, logit

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import symmetric


def table(seed=0, n=500):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["x", "w"])
    return rng, X.assign(z=rng.normal(size=n), g=np.arange(n) % 25, arm=np.resize(["a", "b"], n))


def wave(X):
    return 0.6 * np.sin(10 * np.pi * X["x"])  # which ten knots cannot follow


def width(model):
    return model._model.parts["mu"].terms[-1].width


@pytest.mark.parametrize(
    "formula",
    ["s(x)", "s(x) + (1 | g)", "s(x, by=arm)", "s(x, period=1.6)", "s(x):z", "s(all) - g"],
)
@pytest.mark.filterwarnings("ignore:The values of")
def test_a_default_k_grows_to_follow_a_wave(formula):
    rng, X = table()
    eta = wave(X) * (X["z"] if ":" in formula else 1)
    model = GB3QuantileRegressor(mu_features=formula).fit(X, symmetric(rng, eta, 20))
    assert np.std(logit(model.predict(X)) - eta) < 0.25 * np.std(eta)


def test_it_grows_for_counts_and_for_a_bound():
    rng, X = table(n=1000)
    rate, X["n"] = symmetric(rng, wave(X), 20), 50
    counts = gb3.BinomialGB3QuantileRegressor(mu_features="s(x)", trials="n")
    assert np.std(logit(counts.fit(X, rng.binomial(50, rate) / 50).predict(X)) - wave(X)) < 0.1
    y = np.where(rng.uniform(size=1000) < expit(3 * wave(X)), 0, rate)
    model = gb3.InflatedGB3QuantileRegressor(mu_features="z", zero_features="s(x)").fit(X, y)
    assert np.std(np.asarray(model.predict_boundary_proba(X))[:, 0] - expit(3 * wave(X))) < 0.1


def test_a_named_k_stays_and_an_ordinary_curve_keeps_ten_knots():
    rng, X = table()
    y = symmetric(rng, wave(X), 20)
    for formula in "s(x, k=10)", "s(all, k=10) - w - z - g":
        assert width(GB3QuantileRegressor(mu_features=formula).fit(X, y)) == 9
    y = symmetric(rng, np.sin(6 * X["x"]) / 2, 20)
    default, named = (GB3QuantileRegressor(mu_features=x).fit(X, y) for x in ("s(x)", "s(x, k=10)"))
    assert_allclose(default.params_, named.params_, rtol=1e-12)


def test_weights_are_copies_and_resamples_keep_the_basis():
    rng, X = table(n=300)
    y, weights = symmetric(rng, wave(X), 20), rng.integers(1, 3, 300)
    rows = rng.permutation(np.arange(300).repeat(weights))
    model = GB3QuantileRegressor(mu_features="s(x)", tol=1e-11)
    copied = model.fit(X.iloc[rows], np.asarray(y)[rows]).predict(X)
    assert_allclose(model.fit(X, y, sample_weight=weights).predict(X), copied, rtol=1e-4)
    result = gb3.bootstrap(model, X, y, n_resamples=5, random_state=0)
    assert result.samples.shape == (5, len(model.fit(X, y).params_)) and width(model) > 9


@pytest.mark.slow
def test_the_band_of_a_narrow_bump_covers():
    covered = []
    for rng, X in (table(seed, 1000) for seed in range(20)):
        eta = np.exp(-(((X["x"] - 0.45) / 0.04) ** 2))
        model = GB3QuantileRegressor(mu_features="s(x)").fit(X, symmetric(rng, eta, 8))
        lower, upper = logit(model.predict_confidence_interval(X)).T
        covered.append(np.mean((lower < eta) & (eta < upper)))
    assert np.mean(covered) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.5, 0.8, 0.95, "clusters"])
def test_it_does_not_follow_dependent_rows(noise):
    widths = []
    for rng, X in map(table, range(10)):
        if noise == "clusters":
            X["x"], eta = X["w"][X["g"] + 25 * (X["z"] > 0)].to_numpy(), rng.normal(size=50) / 2
            eta = eta[np.unique(X["x"], return_inverse=True)[1]]
        else:
            X["x"] = np.arange(500)
            eta = lfilter([np.sqrt(1 - noise**2) / 2], [1, -noise], rng.normal(size=500))
        y = symmetric(rng, eta, 100)
        widths.append(width(GB3QuantileRegressor(mu_features="s(x)").fit(X, y)))
    assert np.sum(np.array(widths) > 9) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("call", ["gp", "s"])
def test_a_process_grows_to_follow_a_fine_surface(call):
    (rng, X), new = table(n=900), table(1)[1]
    eta, truth = (np.sin(20 * x["x"]) * np.sin(20 * x["w"]) for x in (X, new))
    y = symmetric(rng, eta, 100)
    grown, named = (
        np.std(logit(GB3QuantileRegressor(mu_features=x).fit(X, y).predict(new)) - truth)
        for x in (f"{call}(x, w)", f"{call}(x, w, k=96)")
    )
    assert grown < 0.8 * named


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gb3quantile.InferenceWarning")
def test_a_process_does_not_grow_to_follow_clusters():
    for rng, X in (table(seed, 600) for seed in range(3)):
        X["g"] = np.arange(600) % 100
        X[["x", "w"]] = X[["x", "w"]].to_numpy()[X["g"]] + rng.normal(0, 0.002, (600, 2))
        y = symmetric(rng, rng.normal(0, 0.5, 100)[X["g"]], 100)
        model = GB3QuantileRegressor(mu_features="gp(x, w)")
        assert width(model.fit(X, y, clusters=X["g"])) < 100
