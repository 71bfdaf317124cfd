"""Results over all groups, against averages of a model's own predictions for given effects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit, logsumexp, ndtri_exp
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, plot

from helpers import symmetric

NODES, WEIGHTS = np.linspace(-7, 7, 141), stats.norm.pdf(np.linspace(-7, 7, 141)) / 10
NEW = pd.DataFrame({"x": [-1.0, 0.5, 2.0], "n": [5, 40, 300]})


def table(seed, n_groups=40, size=8, shape=8.0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    X = pd.DataFrame({"g": g + 1000 * seed, "x": rng.normal(size=len(g)), "n": 30})
    a, b, c = rng.normal(size=(3, n_groups))[:, g]
    return X, symmetric(rng, -1 + 0.8 * a + (0.4 + 0.3 * b) * X["x"], shape), c, rng


@cache
def fitted(kind):
    X, y, other, rng = table(0, shape=200.0 if kind == "narrow" else 8.0)
    options = {"mu_features": "x + (x | g)", "tau": 0.7, "precision_features": None}
    if kind == "counts":
        return gb3.BinomialGB3QuantileRegressor(trials="n", **options).fit(
            X, rng.binomial(30, y) / 30
        )
    if kind == "inflated":
        y = y * (rng.uniform(size=len(y)) > expit(-2 + 1.5 * other))
        return gb3.InflatedGB3QuantileRegressor(zero_features="(1 | g)", **options).fit(X, y)
    if kind == "precision":
        y = symmetric(rng, logit(y).reshape(40, -1).mean(axis=1).repeat(8), 8 * np.exp(0.7 * other))
        options |= {"precision_features": "(1 | g)", "method": "reml"}
    return GB3QuantileRegressor(**options).fit(X, y)


def mixture(model, x):
    """Return the weights, the GB3 distributions and the mass at 0 of one row of a new group."""
    sds, (at, zero) = model.group_sd_, np.array([[1, x], [0.0, 0]])
    z = at * [sds["mu:g"], sds["mu:x | g"]]
    m = model.params_[:2] @ at + np.sqrt(z @ model.group_corr_["mu:g"] @ z) * NODES
    scales = np.exp(sds["precision:g"] * NODES[::5]) if "precision:g" in sds else np.ones(1)
    weights = np.outer(WEIGHTS[::5] * 5 if len(scales) > 1 else 1, WEIGHTS).ravel()
    shapes = np.outer(np.exp(model.params_[2:4]), scales.repeat(len(m)))
    zero = WEIGHTS @ expit(model.params_[4] + sds["zero:g"] * NODES) if "zero:g" in sds else 0.0
    return weights, gb3.gb3q(np.tile(expit(m), len(scales)), *shapes, model.tau), zero


@pytest.mark.parametrize("kind", ["plain", "narrow", "precision", "inflated"])
def test_the_average_and_the_judging_of_a_new_group_are_the_mixture(kind):
    model, levels, new = fitted(kind), [0.4, 0.7, 0.98], NEW.assign(g=-1)
    quantiles = model.predict_quantiles(NEW, levels, random_effects="average")
    means, y = model.predict_mean(NEW, random_effects="average"), quantiles[:, 2]
    grid = np.linspace(0, 1, 801)[1::2]
    for k, x in enumerate(NEW["x"]):
        weights, each, zero = mixture(model, x)
        assert_allclose(
            zero + (1 - zero) * each.cdf(quantiles[k, :, None]) @ weights, levels, atol=1e-4
        )
        density = (1 - zero) * each.pdf(y[k]) @ weights
        assert_allclose(model.log_likelihood(new, y)[k], np.log(density), atol=2e-3)
        if kind != "precision":
            cdf = zero + (1 - zero) * each.cdf(grid[:, None]) @ weights
            assert_allclose(means[k], 1 - cdf.mean(), atol=1e-4)
            expected = np.mean((cdf - (grid > 0.5)) ** 2)
            assert_allclose(-gb3.crps_scorer(model, new[k : k + 1], [0.5]), expected, atol=2e-4)
    assert_allclose(model.residuals(new, y, 0), stats.norm.ppf(0.98), atol=1e-6)
    assert_allclose(-gb3.pinball_scorer(model, new, y), 0.7 * np.mean(y - quantiles[:, 1]))


@pytest.mark.parametrize("kind", ["plain", "narrow"])
def test_a_far_outlier_in_a_new_group_has_the_exponential_tail(kind):
    model, new, y = fitted(kind), NEW[:1].assign(g=-1), 1e-30
    (a, b), z = np.exp(model.params_[2:]), [1, -1] * np.array(list(model.group_sd_.values()))
    sd, nodes = np.sqrt(z @ model.group_corr_["mu:g"] @ z), np.linspace(-85, 10, 9501)
    each = gb3.gb3q(expit(model.params_[0] - model.params_[1] + sd * nodes), a, b, model.tau)
    prior = stats.norm.logpdf(nodes) + np.log(0.01)
    assert_allclose(model.log_likelihood(new, [y]), logsumexp(each.logpdf(y) + prior), rtol=1e-6)
    assert_allclose(model.residuals(new, [y]), ndtri_exp(logsumexp(each.logcdf(y) + prior)), 1e-3)


def test_counts_in_a_new_group_against_a_grid_of_true_rates():
    model, new, events = fitted("counts"), NEW.assign(g=-1), np.array([0, 25, 100])
    y, rates = events / NEW["n"], expit(np.linspace(-12, 8, 801))
    quantiles = model.predict_observed_quantiles(new, [0.2, 0.9])
    assert_allclose(
        quantiles, model.predict_observed_quantiles(NEW, [0.2, 0.9], random_effects="average")
    )
    for k, (x, n) in enumerate(zip(NEW["x"], NEW["n"], strict=True)):
        weights, each, _ = mixture(model, x)
        prior = each.pdf(rates[:, None]) @ weights * rates * (1 - rates) / 40
        chances = stats.binom.pmf(np.arange(n + 1)[:, None], n, rates) @ prior
        assert_allclose(model.log_likelihood(new, y)[k], np.log(chances[events[k]]), atol=1e-4)
        assert_allclose(quantiles[k] * n, np.searchsorted(chances.cumsum(), [0.2, 0.9]))
        crps = np.sum((chances.cumsum() - (np.arange(n + 1) >= events[k])) ** 2) / n
        assert_allclose(-gb3.crps_scorer(model, new[k : k + 1], y[k : k + 1]), crps, rtol=2e-3)


def test_rows_of_fitted_and_new_groups_do_not_affect_each_other():
    model, (X, y, _, _) = fitted("plain"), table(0)
    X = X[::20].assign(g=lambda X: X["g"].where(np.arange(16) % 3 > 0, -1))
    alone = [model.log_likelihood(X[k : k + 1], y[k : k + 1]).item() for k in range(16)]
    assert_allclose(model.log_likelihood(X, y[:16]), alone)


def test_a_typical_group_needs_no_column_and_has_the_fixed_effects_alone():
    model, new = fitted("plain"), NEW.assign(g=-1)
    pipeline = make_pipeline("passthrough", model)
    found = gb3.predict_quantiles(pipeline, NEW, [0.7], random_effects="zero")[:, 0]
    assert_allclose(logit(found), model.params_[0] + model.params_[1] * NEW["x"])
    ends = logit(model.predict_confidence_interval(NEW, random_effects="zero"))
    design = np.column_stack([np.ones(3), NEW["x"]])
    errors = np.sqrt(np.sum(design @ model.covariance_[:2, :2] * design, axis=1))
    assert_allclose(np.diff(ends)[:, 0], 2 * stats.t.ppf(0.975, 39) * errors, rtol=0.01)
    with pytest.raises(ValueError, match="lacks columns.*random_effects='zero'"):
        model.predict_mean(NEW)
    with pytest.raises(ValueError, match="random_effects must be"):
        model.predict_mean(new, random_effects=None)


@pytest.mark.parametrize("which", ["fitted", "zero", "average"])
@pytest.mark.parametrize("kind", ["plain", "inflated"])
def test_effects_and_curves_are_made_of_predictions(kind, which):
    model, X = fitted(kind), table(0)[0][::16]
    X = X if which == "fitted" else X.drop(columns="g")
    after, before = (
        model.predict_mean(X.assign(x=X["x"] + d), random_effects=which) for d in (1, 0)
    )
    frame = gb3.marginal_effects(model, X, target="mean", random_effects=which).to_frame()
    assert_allclose(frame["estimate"], [np.mean(after - before)])
    display = plot.QuantileCurveDisplay.from_estimator(
        model, X, feature="x", n_points=4, random_effects=which
    )
    grid, which = pd.DataFrame({"x": display.grid}), which.replace("fitted", "zero")
    assert_allclose(
        display.quantiles, model.predict_quantiles(grid, display.taus, random_effects=which)
    )


@pytest.mark.slow
def test_the_error_of_a_population_effect_is_its_spread_over_samples():
    results = []
    for seed in range(30):
        X, y, _, _ = table(seed, size=4)
        model = GB3QuantileRegressor(0.95, mu_features="x + (x | g)", method="ml").fit(X, y)
        frame = gb3.marginal_effects(model, NEW[1:2], random_effects="average").to_frame()
        results.append(frame.loc[0, ["estimate", "std_error"]])
    estimates, errors = np.array(results, dtype=float).T
    assert 0.75 < errors.mean() / estimates.std(ddof=1) < 1.35


def test_a_grid_predicts_the_population():
    X, y, _, _ = table(0)
    grid = gb3.MultiQuantileGB3Regressor(fitted("plain"), [0.7, 0.2]).fit(X, y)
    expected = fitted("plain").predict_quantiles(NEW, [0.7, 0.2], random_effects="average")
    assert_allclose(grid.predict(NEW, random_effects="average"), expected, rtol=1e-3)


def test_over_new_groups_the_true_model_scores_no_worse():
    X, y, _, _ = table(1)
    options = {"groups": X["g"], "cv": GroupKFold(3)}
    models = (GB3QuantileRegressor(mu_features=formula) for formula in ("x", "x + (x | g)"))
    without, true = (cross_val_score(model, X, y, **options).mean() for model in models)
    assert true > without


@pytest.mark.slow
def test_shrunken_rates_and_the_funnel_hold_in_fitted_and_in_new_groups():
    model = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="x + (1 | g)")
    for seed in (0, 1):
        rng, g = np.random.default_rng(seed), np.arange(600) // 3
        X = pd.DataFrame({"g": g + 1000 * seed, "x": rng.normal(size=600), "n": 30})
        rate = symmetric(rng, -1 + rng.normal(0, 0.8, 200)[g], 30)
        y = rng.binomial(30, rate) / 30
        model = model if seed else model.fit(X, y)
        rates = model.shrunken_rates(X, y)
        assert 0.92 < np.mean((rates.lower < rate) & (rate < rates.upper)) < 0.98
    assert len(plot.FunnelDisplay.from_estimator(model, X, y).outside_) <= 4
    display = plot.QuantileCalibrationDisplay.from_estimator(model, X, y, taus=[0.1, 0.9])
    assert_allclose(display.observed, [0.1, 0.9], atol=0.05)
    assert display.n_samples < 400  # the three rows of a group say little more than one


def test_an_interval_for_a_new_group_has_its_spread_after_maximum_likelihood_too():
    (X, y, _, _), (new, later, _, _) = table(0, shape=200.0), table(1, shape=200.0)
    model = GB3QuantileRegressor(mu_features="x + (x | g)", method="ml").fit(X, y)
    lower, upper = model.predict_interval(new).T
    assert np.mean((lower < later) & (later < upper)) > 0.8


def test_the_plots_of_a_right_model_in_small_groups_look_right():
    X, y, _, _ = table(0, n_groups=200, size=4, shape=50.0)
    model = GB3QuantileRegressor(mu_features="x + (x | g)").fit(X, y)
    display = plot.QuantileResidualDisplay.from_estimator(model, X, y, random_state=0)
    _, low, high = display.envelope
    assert display.residuals.std() < 0.8
    assert np.mean((low < np.sort(display.residuals)) & (np.sort(display.residuals) < high)) > 0.7
    report = gb3.marginal_effects(model, X, random_effects="fitted")
    assert "about these groups" in " ".join(str(report).split())


@pytest.mark.parametrize("kind", ["plain", "precision", "inflated", "counts"])
def test_every_prediction_for_a_new_group_is_the_populations(kind):
    model, new, over = fitted(kind), NEW.assign(g=-1), {"random_effects": "average"}
    expected = model.predict_quantiles(NEW, [0.7], **over)[:, 0]
    piped = make_pipeline("passthrough", model)
    for found in (
        model.predict(new),
        model.predict(NEW, **over),
        model.predict_distribution(new).ppf(0.7),
        gb3.predict_quantiles(piped, new, [0.7])[:, 0],
        model.predict_interval(new, 0.4, uncertainty=False)[:, 1],
    ):
        assert_allclose(found, expected)
    assert_allclose(model.predict_mean(new), model.predict_mean(NEW, **over))
    both = pd.concat([new, NEW.assign(g=3)])
    ends = [
        model.predict_confidence_interval(NEW, **over),
        model.predict_confidence_interval(both[3:]),
    ]
    assert_allclose(model.predict_confidence_interval(both), np.vstack(ends))
    assert_allclose(
        model.predict_params(both).mu[:3], expit(model.params_[:2] @ [np.ones(3), NEW["x"]])
    )
    if kind == "inflated":
        assert_allclose(model.predict_boundary_proba(new)[:, 0], mixture(model, 0)[2], rtol=1e-3)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("shape", [0.7, 8.0, 200.0])
def test_many_new_groups_get_what_each_gets_alone(link, shape):
    """Many rows read their quantiles from a table."""
    X, y, _, rng = table(2, shape=shape)
    y = y * (rng.uniform(size=len(y)) > expit(X["x"] - 3))
    model = gb3.InflatedGB3QuantileRegressor(
        mu_features="x + (x | g)", zero_features="x", link=link
    )
    model, new = model.fit(X, y), X.assign(g=-1)
    together, alone = (model.predict_quantiles(x, [0.3, 0.95]) for x in (new, new[::16]))
    assert_allclose(together[::16], alone, rtol=1e-4)


def test_an_average_over_fitted_and_new_groups_in_several_runs():
    model, X = fitted("plain"), NEW.assign(g=3)
    rows = pd.concat([X] * 1400 + [X.assign(g=-1)] * 100)
    options = {"random_effects": "fitted", "step": 0.5}
    found = gb3.marginal_effects(model, rows, **options).to_frame()
    same = gb3.marginal_effects(model, rows[4197:4203], sample_weight=[14] * 3 + [1] * 3, **options)
    assert_allclose(found.iloc[:, 4:6], same.to_frame().iloc[:, 4:6], rtol=2e-3)


@pytest.mark.parametrize("cov_type", ["auto", None])
def test_an_interval_allows_for_the_estimates_whenever_it_can(cov_type):
    X, y, _, _ = table(0)
    for method in ("ml", "reml"):
        model = GB3QuantileRegressor(mu_features="x", method=method, cov_type=cov_type).fit(X, y)
        expected = model.predict_quantiles(NEW, [0.05, 0.95], uncertainty=cov_type is not None)
        assert_allclose(model.predict_interval(NEW), expected)
