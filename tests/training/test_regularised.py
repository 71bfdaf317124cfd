"""Intervals at an infinite shape, for counts with little spread, and after ML on few rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logit

import gb3quantile as gb3
from gb3quantile._likelihood.binomial import _spread_prior

from helpers import hessian, jacobian, symmetric


def quantile(m, level, a, b):
    return expit(m + logit(stats.beta.ppf(level, a, b)) - logit(stats.beta.median(a, b)))


def inside(ends, truth):
    return np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]))


def faint_spread(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=60), "n": rng.integers(20, 100, 60)})
    rate = quantile(-2.5 + 0.4 * X["x"].to_numpy(), rng.uniform(size=60), 30, 60)
    return X, rng.binomial(X["n"], rate) / X["n"], rate


def test_the_prior_on_the_spread_has_the_derivatives_of_a_gamma_density():
    def log_density(logs):
        s = np.sqrt(np.exp(-logs).sum())
        return 0.5 * stats.gamma.logpdf(s, 2)

    logs = np.array([1.0, 2.5])
    found = _spread_prior(logs[:1], logs[1:], 0.5, False)
    assert_allclose(found.value, log_density(logs))
    assert_allclose(np.ravel(found.score[1:]), jacobian(log_density, logs), 1e-6)
    second = -hessian(log_density, logs)[np.triu_indices(2)]
    assert_allclose(np.ravel([*found.information.values()]), second, 1e-4)


def test_shrunken_rates_without_spread_match_a_posterior_that_averages_over_it():
    X, y, _ = next(
        table
        for table in map(faint_spread, range(20))
        if gb3.BinomialGB3QuantileRegressor(trials="n").fit(*table[:2]).unbounded_shapes_
    )
    model = gb3.BinomialGB3QuantileRegressor(trials="n").fit(X, y)
    # A logit-normal model on a grid, with a flat prior on its deviation.
    rng, nodes = np.random.default_rng(0), np.linspace(-4, 4, 33)
    proposal = stats.multivariate_normal(model.params_[:2], 2 * model.covariance_[:2, :2])
    coef, sds = proposal.rvs(1500, rng), rng.uniform(0, 0.6, 1500)
    eta = (coef @ [np.ones(60), X["x"]])[:, :, None] + sds[:, None, None] * nodes
    events, trials = np.rint(y * X["n"]).to_numpy()[:, None], X[["n"]].to_numpy()
    joint = stats.binom.pmf(events, trials, expit(eta)) * stats.norm.pdf(nodes)
    weights = np.exp(np.log(joint.sum(2)).sum(1) - proposal.logpdf(coef) + 100)
    rates = model.shrunken_rates(X, y)
    within = (logit(rates.lower)[:, None] < eta) & (eta < logit(rates.upper)[:, None])
    held = np.average((joint * within).sum(2) / joint.sum(2), axis=0, weights=weights)
    assert 0.93 < held.mean() < 0.99
    again = pickle.loads(pickle.dumps(model))
    assert_array_equal(again.shrunken_rates(X, y), rates)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "ml"])
def test_counts_with_a_faint_spread_cover_their_true_rates(method):
    covered = []
    for X, y, rate in map(faint_spread, range(60)):
        model = gb3.BinomialGB3QuantileRegressor(0.9, trials="n", method=method).fit(X, y)
        upper = quantile(-2.5 + 0.4 * X["x"].to_numpy(), 0.9, 30, 60)
        rates = model.shrunken_rates(X, y)
        assert np.all(rates.upper > 1.2 * rates.lower)
        shrunken = inside(np.column_stack([rates.lower, rates.upper]), rate)
        covered.append([shrunken, inside(model.predict_confidence_interval(X), upper)])
    assert np.all(np.mean(covered, axis=0) > 0.91)


def test_an_infinite_shape_gets_intervals_that_hold_those_of_reml():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(1, 2, 200)})
    y = expit(0.4 * X["x"] + rng.gamma(2, size=200) / 3 - 3)
    ml, reml = (gb3.GB3QuantileRegressor(method=x).fit(X, y) for x in ("ml", "reml"))
    assert ml.unbounded_shapes_ and not reml.unbounded_shapes_
    for ask in (
        lambda model: model.predict_confidence_interval(X, tau=0.03),
        lambda model: gb3.marginal_predictions(model, X, taus=[0.03]).to_frame()[
            ["lower", "upper"]
        ],
    ):
        own, other = (logit(np.asarray(ask(model))) for model in (ml, reml))
        assert np.all((own - other) * [-1, 1] > -0.02 * np.diff(other))
        assert np.all(np.diff(own) < 2 * np.diff(other))


@pytest.mark.slow
def test_maximum_likelihood_on_30_rows_covers_new_rows():
    shares = []
    for rng in map(np.random.default_rng, range(150)):
        X = rng.normal(size=(130, 4))
        y = symmetric(rng, 0.5 * X[:, 0] - 1)
        model = gb3.GB3QuantileRegressor(method="ml").fit(X[:30], y[:30])
        shares.append(inside(model.predict_interval(X[30:]), y[30:]))
    assert 0.875 < np.mean(shares) < 0.92


def test_an_ordinary_fit_is_made_once():
    X, y, _ = faint_spread(0)
    assert gb3.BinomialGB3QuantileRegressor(trials="n").fit(X, y)._model.regularised
    X, rate = X.assign(n=5000), symmetric(np.random.default_rng(0), X["x"])
    for model in (gb3.BinomialGB3QuantileRegressor(trials="n"), gb3.GB3QuantileRegressor()):
        assert (
            model.fit(
                X.iloc[:, : 1 + hasattr(model, "trials")], np.round(rate, 3)
            )._model.regularised
            is None
        )
