"""Smooths, groups, estimated ridges and REML, against independent results."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import make_smoothing_spline
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, InflatedGB3QuantileRegressor

from helpers import beta_frame, codes, hessian, jacobian, real


def nearly_normal(n=600, n_groups=40, seed=0, sd=0.1):
    """A normal model of the log-odds, with so little spread that the shapes are large."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.uniform(size=n), "g": rng.integers(n_groups, size=n)})
    X["h"], X["z"] = rng.integers(9, size=n), rng.normal(size=n_groups)[X["g"]]
    noise = rng.normal(0, 0.1, n) + rng.normal(0, sd, n_groups)[X["g"]]
    return X, 0.5 * X["x"] + noise, rng


def fit(formula, X, log_odds, **params):
    return GB3QuantileRegressor(mu_features=formula, **params).fit(X, expit(log_odds))


@pytest.mark.parametrize("n_groups", [12, 250])
def test_a_random_intercept_is_statsmodels_mixed_model(n_groups):
    X, y, _ = nearly_normal(n_groups=n_groups)
    model = fit("x + z + (1 | g)", X, y, precision_features=None)
    peer = sm.MixedLM(10 * y, sm.add_constant(X[["x", "z"]]), X["g"]).fit()
    errors = peer.bse_fe.to_numpy() / 10
    assert np.all(np.abs(model.params_[:3] - peer.fe_params / 10) < 0.15 * errors)
    assert_allclose(model.std_errors_[1:3], errors[1:], rtol=0.02)
    assert_allclose(model.group_sd_["mu:g"], np.sqrt(peer.cov_re.iloc[0, 0]) / 10, rtol=0.02)
    effects = [model.group_effects_["mu:g"][k][0] for k in peer.random_effects]
    assert_allclose(effects, [u.iloc[0] / 10 for u in peer.random_effects.values()], atol=0.01)
    assert model.param_names_ == [
        "mu:intercept",
        "mu:x",
        "mu:z",
        "alpha:intercept",
        "beta:intercept",
    ]


def test_crossed_groups_solve_hendersons_equations():
    X, y, rng = nearly_normal()
    y = (y + rng.normal(0, 0.2, 9)[X["h"]]) / 100  # which is normal to five digits
    X, y = pd.concat([X, X.assign(g=X["g"] + 40, h=X["h"] + 9)]), np.r_[y, -y]  # with no skewness
    model = fit("x + (1 | h) + (1 | g)", X, y, precision_features=None)
    design = np.column_stack([np.ones(1200), X["x"], np.eye(18)[X["h"]], np.eye(80)[X["g"]]])
    a, b = (shape[0] for shape in model.predict_params(X)[1:])
    prior = np.repeat([0, *model.penalties_.values()], [2, 18, 80])
    information = a * b / (a + b + 1) * design.T @ design
    covariance = np.linalg.inv(information + np.diag(prior))
    found = np.array([x for effects in model.group_effects_.values() for x in effects.values()])
    # The effects also move with the log of the rows' information, which has its own error.
    slopes, moves = np.array([b, a]) / (a + b), covariance @ (prior * np.r_[0, 0, found[:, 0]])
    variances = np.diag(covariance) + moves**2 * (slopes @ model.covariance_[2:, 2:] @ slopes)
    assert_allclose(found[:, 1], np.sqrt(variances)[2:], rtol=1e-5)
    edf = np.diag(covariance @ information)
    for key, span in (("h", slice(2, 20)), ("g", slice(20, None))):
        assert_allclose(model.edf_[f"mu:(1 | {key})"], edf[span].sum(), rtol=1e-6)
        variance = np.sum(np.r_[0, 0, found[:, 0]][span] ** 2) / edf[span].sum()  # Fellner-Schall
        assert_allclose(model.group_sd_[f"mu:{key}"] ** 2, variance, rtol=1e-4)
    error = np.sqrt(np.einsum("ij,jk,ik->i", design, covariance, design))
    width = np.diff(logit(model.predict_confidence_interval(X)))[:, 0]
    assert_allclose(width, 2 * stats.t.ppf(0.975, 1200 - edf.sum()) * error, rtol=0.01)
    assert_allclose(model.aic_, 2 * (4 + 2) - 2 * model.marginal_log_likelihood_)
    assert_allclose(model.log_likelihood_, model.log_likelihood(X, expit(y)).sum())


def test_a_column_that_is_constant_within_groups_gets_their_degrees_of_freedom():
    X, y, _ = nearly_normal(n_groups=8, sd=0.5)
    model = fit("x + z + (1 | g)", X, y)
    critical = np.diff(model.conf_int())[:, 0] / model.std_errors_ / 2
    assert_allclose(critical[1:3], stats.t.ppf(0.975, [591, 6]), rtol=0.005)


def test_a_smooth_with_a_knot_at_every_value_is_scipys_smoothing_spline():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 25)
    X = pd.DataFrame({"x": grid.repeat(4)})
    y = 0.05 * np.sin(6 * X["x"]) + rng.normal(0, 0.02, 100)
    model = fit("s(x, k=25)", X, y, precision_features=None)
    a, b = (shape[0] for shape in model.predict_params(X)[1:])
    smoothing = model.penalties_["mu:s(x, k=25)"] * (a + b + 1) / (a * b) / 4
    peer = make_smoothing_spline(grid, y.groupby(X["x"]).mean(), lam=smoothing)(X["x"])
    assert_allclose(model.predict_terms(X)["s(x, k=25)"][:, 0], peer - peer.mean(), atol=2e-4)


@pytest.mark.slow
def test_a_line_and_a_null_group_cost_next_to_nothing():
    found = []
    for seed in range(15):
        X, y, _ = nearly_normal(seed=seed, sd=0)
        model = fit("s(x) + (1 | g)", X, y)
        found.append([model.edf_["mu:s(x)"], model.group_sd_["mu:g"], model.converged_])
    edf, sd, converged = np.median(found, axis=0)
    assert 1 <= edf < 1.2
    assert sd < 0.01
    assert np.min(found, axis=0)[2] == converged == 1


@pytest.mark.filterwarnings("ignore::gb3quantile.ExtrapolationWarning")
def test_smooths_are_straight_beyond_the_data_and_blind_to_units():
    X, y, _ = nearly_normal(sd=0)
    y = y + np.sin(7 * X["x"])
    model = fit("s(x)", X, y)
    for end, way in ((X["x"].max(), 1), (X["x"].min(), -1)):
        points = end + way * np.array([-1e-5, 0, 1, 2, 5])
        slopes = np.diff(model.predict_terms(pd.DataFrame({"x": points}))["s(x)"][:, 0]) / np.diff(
            points
        )
        assert_allclose(slopes, slopes[0], rtol=1e-6)
    for changed in (X * 1e8, X * -1e-8, X + 1e6):
        other = fit("s(x)", changed, y)
        assert_allclose(other.predict(changed), model.predict(X), atol=1e-6)
        assert_allclose(other.edf_["mu:s(x)"], model.edf_["mu:s(x)"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [lambda x: np.sin(6 * x) / 2, lambda x: 0.8 * x**2])
def test_bands_cover_a_known_curve(shape):
    covered = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"x": rng.uniform(size=200)})
        curve = shape(X["x"])
        y = gb3.gb3q.rvs(expit(curve - 1), 4, 9, 0.5, random_state=rng)
        model = GB3QuantileRegressor(mu_features="s(x)", method="reml").fit(X, y)
        share, error = model.predict_terms(X)["s(x)"].T
        covered.append(np.mean(np.abs(share - curve + curve.mean()) < 1.96 * error))
    assert 0.93 < np.mean(covered) < 0.995


def test_a_smooth_for_each_level_has_its_own_smoothing_parameter():
    X, y, _ = nearly_normal(sd=0)
    X["kind"] = np.where(X["h"] < 4, "bent", "straight")
    truth = 0.5 * X["x"] + (X["kind"] == "bent") * (1 + np.sin(7 * X["x"]))
    model = fit("s(x, by=kind)", X, y + truth - 0.5 * X["x"])
    assert model.edf_["mu:s(x, by=kind)[bent]"] > 6 > 3 > model.edf_["mu:s(x, by=kind)[straight]"]
    assert np.abs(logit(model.predict(X)) - truth).max() < 0.1
    assert_allclose(sum(model.predict_terms(X).values())[:, 0], logit(model.predict(X)))
    table = model.summary().to_frame()
    assert list(table.loc["mu"].index[1:]) == [
        "kind[straight]",
        "s(x, by=kind)[bent]",
        "s(x, by=kind)[straight]",
    ]
    assert table.loc["mu", "p_value"].iloc[2:].max() < 1e-10


@pytest.mark.parametrize("part", ["alpha", "beta", "precision", "zero", "one"])
def test_a_smooth_and_a_group_are_recovered_in_any_part(part):
    rng, n = np.random.default_rng(0), 6000
    X = pd.DataFrame({"x": rng.uniform(size=n), "g": rng.integers(40, size=n)})
    effects, curve = rng.normal(0, 0.5, 40), np.sin(6 * X["x"].to_numpy())
    eta = dict.fromkeys(["alpha", "beta", "precision", "zero", "one"], np.zeros(n))
    eta[part] = curve + effects[X["g"]]
    shapes = (3 * np.exp(eta[name] + eta["precision"]) for name in ("alpha", "beta"))
    y, odds = (
        gb3.gb3q.rvs(0.4, *shapes, 0.5, random_state=rng),
        np.exp([eta["zero"] - 1.5, eta["one"] - 1.5]),
    )
    (zero, one), u = odds / (1 + odds.sum(axis=0)), rng.uniform(size=n)
    model = InflatedGB3QuantileRegressor(mu_features=None, **{f"{part}_features": "s(x) + (1 | g)"})
    model.fit(X, np.select([u < zero, 1 - u < one], [0, 1], y))
    assert abs(model.group_sd_[f"{part}:g"] - effects.std()) < 0.12
    assert np.std(model.predict_terms(X, part)["s(x)"][:, 0] - curve) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "most"), [(None, 200e6), ("auto", 450e6)])
def test_a_hundred_thousand_groups_are_never_made_dense(precision, most):
    X, y, _ = nearly_normal(n=220_000, n_groups=100_000)
    tracemalloc.start()
    try:
        model = fit("x + (1 | g)", X, y, precision_features=precision)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < most
    assert_allclose([model.mu_coef_[0], model.group_sd_["mu:g"]], [0.5, 0.1], atol=0.003)
    assert len(str(model.summary()).splitlines()) < 30


def test_a_new_group_has_a_typical_effect_of_0_and_a_wider_interval():
    X, y, _ = nearly_normal(sd=0.3)
    model, new = fit("x + (1 | g)", X, y), pd.DataFrame({"x": [0.5], "g": [999]})
    typical = model.predict(new, random_effects="zero")
    assert_allclose(logit(typical), model.intercept_ + 0.5 * model.mu_coef_[0])
    assert model.predict_terms(new)["(1 | g)"].tolist() == [[0, model.group_sd_["mu:g"]]]
    width = np.diff(logit(model.predict_interval(new)))
    n, sd = (
        X["g"].nunique(),
        model.group_sd_["mu:g"],
    )  # the interval for one more of n normal values
    expected = 2 * stats.t.ppf(0.95, n - 1) * np.hypot(sd * np.sqrt(1 + 1 / n), 0.1)
    assert_allclose(width, expected, rtol=0.03)


def test_groups_that_all_have_one_row_add_nothing_and_say_so():
    X, y, _ = nearly_normal()
    with pytest.warns(gb3.InferenceWarning, match="has one row"):
        model = fit("x + (1 | row)", X.assign(row=np.arange(600)), y, precision_features=None)
    assert_allclose(model.predict(X.assign(row=0)), fit("x", X, y, method="reml").predict(X), 1e-5)


def test_reml_is_least_squares_with_t_intervals_on_a_nearly_normal_table():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(15, 4)), rng.normal(0, 0.01, 15)
    X, y = np.vstack([X, X]), np.r_[X[:, 0] + noise, X[:, 0] - noise]  # with no skewness
    model, peer = fit("all", X, y, method="reml"), sm.OLS(y, sm.add_constant(X)).fit()
    assert_allclose(model.conf_int()[1:5], peer.conf_int()[1:], atol=1e-5)
    assert_allclose(gb3.wald_test(model, ["mu:x1", "mu:x2"]).pvalue, 1, atol=1e-6)
    exact = peer.get_prediction(sm.add_constant(X)).conf_int(obs=True, alpha=0.1)
    assert_allclose(np.diff(logit(model.predict_interval(X))), np.diff(exact), rtol=0.03)
    assert "few-rows" in codes(fit("all", X, y, method="ml").summary())
    assert "few-rows" not in codes(model.summary())
    test = gb3.likelihood_ratio_test(fit([0], X, y), model)
    assert (test.method, test.df) == ("Wald", 3)


def test_reml_solves_the_adjusted_score_equations():
    X, y = beta_frame(60)
    model = GB3QuantileRegressor(0.8, precision_features=["a"], method="reml").fit(X, y)
    design = np.column_stack([np.ones(60), X])

    def criterion(p):
        a, b = np.exp(p[3:5, None] + p[5] * X["a"].to_numpy())
        information = design.T * (a * b / (a + b + 1)) @ design
        value = gb3.gb3q.logpdf(y, expit(design @ p[:3]), a, b, 0.8).sum()
        return value - np.linalg.slogdet(information)[1] / 2 - (p[3] - p[4]) ** 2 / 18

    assert_allclose(jacobian(criterion, model.params_), 0, atol=2e-3)


@pytest.mark.slow
def test_precision_is_one_slope_shared_by_both_shapes():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(3000, 2)) + 3, columns=["a", "b"])
    y = gb3.gb3q.rvs(0.3, *np.exp([[-1], [0]] + 0.7 * X["a"].to_numpy()), 0.5, random_state=rng)
    model = GB3QuantileRegressor(mu_features=None, precision_features="all", method="ml").fit(X, y)

    def total(p):
        return gb3.gb3q.logpdf(
            y, expit(p[0]), *np.exp(p[1:3, None] + X.to_numpy() @ p[3:]), 0.5
        ).sum()

    assert_allclose(model.log_likelihood_, total(model.params_))
    assert_allclose(model.covariance_, np.linalg.inv(-hessian(total, model.params_)), 0.01, 1e-6)
    assert_allclose(model.precision_coef_, [0.7, 0], atol=0.06)
    both = GB3QuantileRegressor(
        mu_features=None, alpha_features="all", beta_features="all", method="ml"
    ).fit(X, y)
    assert gb3.likelihood_ratio_test(model, both).df == 2
    with pytest.warns(gb3.AliasedColumnWarning, match="precision: 'b'"):
        model.set_params(alpha_features="all", beta_features=["b"]).fit(X, y)
    assert_allclose(model.log_likelihood_, both.log_likelihood_)
    with pytest.raises(ValueError, match="needs alpha_link='log'"):
        model.set_params(beta_link="softplus").fit(X, y)


def test_beside_a_shape_at_infinity_precision_acts_on_the_other():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 1))
    y = expit(np.log(rng.weibull(3.0, 500)) * np.exp(X[:, 0] / 4))
    shared, alone = (
        GB3QuantileRegressor(**{k: "all"}, method="ml").fit(X, y)
        for k in ("precision_features", "alpha_features")
    )
    assert shared.unbounded_shapes_ == alone.unbounded_shapes_ == ("beta",)
    assert_allclose(shared.precision_coef_, alone.alpha_coef_, rtol=1e-5)
    assert_allclose(shared.std_errors_[-1], alone.std_errors_[3], rtol=1e-4)


@pytest.mark.parametrize("argument", ["l2_penalty", "shape_penalty", "boundary_penalty"])
def test_an_estimated_ridge_is_the_fixed_one_at_its_value(argument):
    X, y = beta_frame()
    y = y.mask(X["a"] + 3 * np.random.default_rng(1).normal(size=300) < -2, 0) ** np.exp(
        X["noise"] / 4
    )
    params = {"precision_features": "all", "zero_features": "all", "method": "reml"}
    estimated = InflatedGB3QuantileRegressor(**params, **{argument: "auto"}).fit(X, y)
    (value,) = set(estimated.penalties_.values())
    fixed = InflatedGB3QuantileRegressor(**params, **{argument: value}).fit(X, y)
    assert_allclose(estimated.params_, fixed.params_, atol=1e-4)
    X = X if argument == "boundary_penalty" else X[y > 0]
    slopes = [
        estimated.params_[estimated.param_names_.index(key)] * X[key.split(":")[1]].std(ddof=0)
        for key in estimated.penalties_
    ]
    assert_allclose(
        value * np.sum(np.square(slopes)),
        sum(estimated.edf_[key] for key in estimated.penalties_),
        1e-3,
    )


@pytest.mark.parametrize(
    ("name", "response", "columns"),
    [
        ("gasoline_yield", "yield", ["gravity", "pressure", "temp10", "temp"]),
        ("food_expenditure", "food_share", ["income", "persons"]),
    ],
)
def test_an_estimated_ridge_makes_every_column_in_the_shapes_cheap(name, response, columns):
    table, taus = real(name), np.array([0.1, 0.25, 0.5, 0.75, 0.9])
    X, y, losses = table[columns], table[response].to_numpy(), np.zeros(2)
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        for k, shapes in enumerate((None, "all")):
            model = GB3QuantileRegressor(
                alpha_features=shapes, beta_features=shapes, shape_penalty="auto"
            )
            miss = y[test, None] - model.fit(X.iloc[train], y[train]).predict_quantiles(
                X.iloc[test], taus
            )
            losses[k] += np.maximum(taus * miss, (taus - 1) * miss).sum()
    assert losses[1] < 1.05 * losses[0]


@pytest.mark.slow
def test_sandwiches_work_with_these_terms_or_say_why_not():
    X, y, _ = nearly_normal(n=3000, n_groups=150)
    y, formula = expit(y + np.sin(6 * X["x"])), "z + s(x) + (1 | g/h)"
    model, clustered = (
        GB3QuantileRegressor(mu_features=formula, cov_type=k) for k in ("observed", "cluster")
    )
    model.fit(X, y)
    clustered.fit(X, y, np.full(3000, 1e-3), clusters=X["g"])
    assert_allclose(clustered.params_, model.params_, atol=1e-4)
    for ours, expected in zip(
        clustered.predict_terms(X).values(), model.predict_terms(X).values(), strict=True
    ):
        assert_allclose(ours[:, 1].mean(), expected[:, 1].mean(), rtol=0.15)
    with pytest.raises(ValueError, match="hold whole groups"):
        clustered.fit(X, y, clusters=X["h"])
    with pytest.raises(ValueError, match="takes rows as independent"):
        model.set_params(cov_type="robust").fit(X, y)
    robust = model.set_params(mu_features="s(x)").fit(X, y).predict_terms(X)["s(x)"][:, 1]
    plain = model.set_params(cov_type="observed").fit(X, y).predict_terms(X)["s(x)"][:, 1]
    assert_allclose(robust, plain, rtol=0.15)


@pytest.mark.slow
def test_the_bootstrap_draws_new_groups_or_says_why_not():
    X, y, _ = nearly_normal()
    model = fit("s(x) + z + (1 | g)", X, y, method="reml")
    result = gb3.bootstrap(model, X, expit(y), kind="parametric", n_resamples=60, random_state=0)
    assert_allclose(result.std_errors[:3], model.std_errors_[:3], rtol=0.3)
    with pytest.raises(ValueError, match="kind='parametric'"):
        gb3.bootstrap(model, X, expit(y))


def test_penalties_that_have_not_settled_are_no_convergence():
    X, y, _ = nearly_normal()
    with pytest.warns(ConvergenceWarning):
        model = fit("s(x) + (1 | g)", X, y, max_iter=2)
    assert not pickle.loads(pickle.dumps(model)).converged_
