import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.special import expit, logit

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import codes


def table(n=500, seed=0, twist=1.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["a", "b", "c"])
    X["g"] = rng.choice(["u", "v", "w"], n)
    eta = np.sin(4 * X["a"]) / 2 + twist * interaction(X)
    return X, gb3.gb3q.rvs(expit(eta), 25, 25, 0.5, random_state=rng), eta


def interaction(X):
    return 2 * (X["a"] - 0.5) * np.sin(2 * np.pi * X["b"])


def fit(formula, X, y, weights=None, **params):
    return GB3QuantileRegressor(mu_features=formula, **params).fit(X, y, sample_weight=weights)


def term_of(model):
    return model._model.parts["mu"].terms[-1]


@pytest.mark.parametrize("formula", ["gp(a, b)", "s(a, b)", "s(all) + gp(all)"])
def test_it_recovers_a_surface_within_its_bands(formula):
    model, (X, _, eta) = fit(formula, *table()[:2]), table(seed=1)
    assert np.std(logit(model.predict(X)) - eta) < 0.4 * np.std(interaction(X))
    lower, upper = logit(model.predict_confidence_interval(X)).T
    assert np.mean((lower < eta) & (eta < upper)) > 0.88
    assert model.summary().to_frame().loc["mu", "p_value"].iloc[-1] < 1e-6


def test_with_every_point_a_centre_its_prior_is_the_matern_covariance():
    points = np.random.default_rng(0).uniform(size=(25, 2))
    X = pd.DataFrame(points.repeat(2, axis=0), columns=["a", "b"])
    model = fit("s(a, b, k=25)", X, np.random.default_rng(1).beta(5, 5, 50))
    basis = term_of(model).matrix(model._rows(X[::2]).data)[2:-1].T
    length = 2 * np.sqrt(np.clip(points, *np.quantile(points, [0.05, 0.95], axis=0)).var(0).sum())
    d = np.sqrt(3) * np.linalg.norm(points - points[:, None], axis=2) / length
    lines = np.c_[np.ones(25), points]
    rest = np.eye(25) - lines @ np.linalg.pinv(lines)
    expected = rest @ ((1 + d) * np.exp(-d)) @ rest
    assert_allclose(rest @ basis @ basis.T @ rest, expected, atol=1e-5)


def test_the_other_terms_are_the_partial_dependence():
    X, y, _ = table(280)
    X["b"] = (X["b"] + X["a"]) / 2  # correlated, so that a regression would give something else
    model = fit("s(a) + s(b) + g + gp(a, b, g)", X, y)

    def dependence(column, values):
        shares = (model.predict_terms(X.assign(**{column: x}))["gp(a, b, g)"] for x in values)
        return [share[:, 0].mean() for share in shares]

    # A factor can follow all of it. A spline cannot follow the kinks in the ranks.
    size = model.predict_terms(X)["gp(a, b, g)"][:, 0].std()
    assert np.std(dependence("g", "uvw")) < size / 500
    assert np.std(dependence("a", np.linspace(0.05, 0.95, 10))) < size / 10


@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.parametrize("seed", [1, 3, 4])
def test_the_default_fit_finds_an_interaction_that_is_spread_over_many_components(tau, seed):
    X, y, _ = table(280, seed)
    X["b"] = (X["b"] + X["a"]) / 2
    model = fit("s(a) + s(b) + g + gp(a, b, g)", X, y, tau=tau)
    assert gb3.wald_test(model, "mu:gp(a, b, g)").pvalue < 0.01


@pytest.mark.slow
def test_the_noise_of_clusters_is_not_taken_for_an_interaction():
    p_values, clusters = [], np.arange(400) // 8
    for seed in range(8):
        X, rng = table(400, seed)[0][["a", "b"]], np.random.default_rng(seed + 999)
        X = 0.1 * X + 0.9 * X.to_numpy()[clusters * 8]
        y = expit(
            np.sin(4 * X["a"]) / 2 + rng.normal(0, 0.2, 400) + rng.normal(0, 0.2, 50)[clusters]
        )
        model = GB3QuantileRegressor(mu_features="s(a) + s(b) + gp(a, b)").fit(
            X, y, clusters=clusters
        )
        p_values.append(model.summary().to_frame().loc["mu", "p_value"].iloc[-1])
    assert np.nanmin(p_values) > 0.05


def test_an_interaction_gives_no_effect_to_a_column_outside_it():
    X, _, eta = table(600, twist=2.0)
    y = gb3.gb3q.rvs(expit(eta), 2000, 2000, 0.5, random_state=0)
    model = fit("s(a) + s(b) + s(c) + gp(a, b, c)", X, y)
    assert np.std(model.predict_terms(X)["s(c)"][:, 0]) < 0.01  # chance correlations give 0.05
    assert model.feature_importances_[2] < 0.1 * model.feature_importances_[:2].min()


@pytest.mark.slow
def test_without_interactions_it_shrinks_to_nothing_and_says_so():
    models = [fit("s(all) + gp(all)", *table(200, k, 0.0)[:2]) for k in range(9)]
    edfs = np.array([model.edf_["mu:gp(all)"] for model in models])
    assert np.median(edfs) < 0.5
    p_values = [model.summary().to_frame()["p_value"].filter(like="gp(").item() for model in models]
    assert np.sum((edfs < 0.5) | (np.array(p_values) > 0.05)) >= 8
    assert max(np.nanmax(model.summary().to_frame().loc["mu", "std_error"]) for model in models) < 1


@pytest.mark.filterwarnings("ignore::gb3quantile.ExtrapolationWarning")
@pytest.mark.parametrize("formula", ["gp(a, b)", "s(a, b)", "s(a) + s(b) + gp(a, b)"])
def test_intervals_widen_away_from_the_data(formula):
    X, y, _ = table(700)
    kept = np.hypot(X["a"] - 0.5, X["b"] - 0.5) > 0.3
    model = fit(formula, X[kept], y[kept])
    new = pd.DataFrame({"a": [0.15, 0.5, 1.3, 2.0, 4.0], "b": 0.5})
    inside, hole, *outside = np.ptp(logit(model.predict_confidence_interval(new)), axis=1)
    assert inside < hole < outside[0] < outside[1] <= outside[2] < 40


def test_gp_ignores_units_and_a_surface_keeps_them():
    X, y, _ = table(300)
    other = X.assign(a=1e9 + 1e6 * X["a"], b=1e-8 * X["b"])
    expected = fit("a + gp(a, b)", X, y).predict(X)
    assert_allclose(fit("a + gp(a, b)", other, y).predict(other), expected, rtol=1e-5)
    moved = X.assign(a=5e6 + 1e3 * X["a"], b=1e3 * X["b"])
    expected = fit("s(a, b)", X, y).predict(X)
    assert_allclose(fit("s(a, b)", moved, y).predict(moved), expected, rtol=1e-5)
    assert "unequal-ranges" in codes(fit("s(a, b)", X.assign(a=100 * X["a"]), y).summary())


def test_weights_are_copies_in_any_order_even_on_a_grid():
    X, y, _ = table(300)
    X[["a", "b"]] = X[["a", "b"]].round(1)
    weights = np.random.default_rng(0).integers(0, 4, 300)
    rows = np.random.default_rng(0).permutation(np.arange(300).repeat(weights))
    weighted = fit("s(all) + gp(all) - c", X, y, weights, tol=1e-11)
    copied = fit("s(all) + gp(all) - c", X.iloc[rows, ::-1], y[rows], tol=1e-11)
    assert_allclose(
        weighted.predict_confidence_interval(X), copied.predict_confidence_interval(X), rtol=1e-5
    )


def test_an_unseen_level_gets_the_average_of_the_levels():
    X, y, eta = table(300)
    y = gb3.gb3q.rvs(expit(eta * (X["g"] == "u")), 25, 25, 0.5, random_state=0)
    model, shares = fit("g + gp(a, g)", X, y, unseen_levels="average"), X["g"].value_counts(True)
    average = sum(share * logit(model.predict(X.assign(g=g))) for g, share in shares.items())
    assert_allclose(logit(model.predict(X.assign(g="new"))), average, atol=1e-6)
    with pytest.raises(ValueError, match="unseen at fit"):
        fit("gp(a, g)", X, y).predict(X.assign(g="new"))


def test_no_centre_is_a_training_row_and_the_saved_size_is_bounded():
    X, y, _ = table(200)
    model = fit("s(a, b)", X, y)
    kernel = term_of(model).kernel
    points = kernel.points(model._rows(X).data)
    assert np.abs(points[:, None] - kernel.centres).sum(axis=2).min() > 1e-4
    small, large = (pickle.dumps(fit("gp(a, b, k=9)", *table(n)[:2])) for n in (1000, 3000))
    assert abs(len(large) - len(small)) < 100


@pytest.mark.parametrize("formula", ["gp(a, b, k=1000)", "a * b + gp(a, b)", "gp(c)", "gp(g)"])
def test_it_adapts_to_few_distinct_points(formula):
    X, y, _ = table(80)
    X = X.assign(a=X["a"].round(), b=X["b"].round(), c=1.0)
    model = fit(formula, X, y)
    assert model.converged_ and list(model.edf_.values())[-3] < 3.01
    assert np.ptp(model.predict_confidence_interval(X), axis=1).max() < 0.3


def test_its_test_is_the_restricted_likelihood_ratio_of_a_normal_model():
    X, _, eta = table(300, twist=0.25)
    z = eta + np.random.default_rng(0).normal(0, 0.3, 300) - np.sin(4 * X["a"]) / 2
    model = fit("a + b + gp(a, b)", X, expit(z), precision_features=None)
    basis = term_of(model).matrix(model._rows(X).data)[:-1].T
    contrasts = null_space(np.c_[np.ones(300), X[["a", "b"]]].T)
    sizes, axes = np.linalg.eigh(contrasts.T @ basis @ basis.T @ contrasts)
    variances = 1 + np.outer(np.r_[0, np.geomspace(1e-2, 1e4, 500)], sizes)
    deviances = 297 * np.log((z @ contrasts @ axes) ** 2 @ (1 / variances.T))
    deviances += np.log(variances).sum(axis=1)
    test = gb3.wald_test(model, ["mu:gp(a, b)"])
    assert_allclose(test.statistic, deviances[0] - deviances.min(), rtol=0.1)
    assert test.pvalue == model.summary().to_frame().loc[("mu", "gp(a, b)"), "p_value"]


def test_rows_that_share_a_place_are_reported():
    rng, town = np.random.default_rng(0), np.arange(600) % 100
    X = table(100)[0].iloc[town].assign(town=town)
    y = gb3.gb3q.rvs(expit(rng.normal(0, 0.3, 100)[town]), 25, 25, 0.5, random_state=rng)
    assert "dependent-rows" in codes(fit("s(a, b)", X, y).summary())
    assert "dependent-rows" not in codes(fit("s(a, b) + (1 | town)", X, y).summary())


@pytest.mark.parametrize("remote", [100, -9999])
def test_a_remote_point_spoils_neither_a_surface_nor_its_intervals(remote):
    X, y, eta = table(400)
    clean = np.ptp(fit("s(a, b)", X, y).predict_confidence_interval(X[1:]), axis=1)
    X.loc[0, ["a", "b"]] = remote
    with pytest.warns(gb3.OutlierWarning, match="far from all its other values"):
        model = fit("s(a, b)", X, y)
    assert np.median(np.ptp(model.predict_confidence_interval(X[1:]), axis=1) / clean) < 1.3
    assert np.std(logit(model.predict(X[1:])) - eta[1:]) < 0.4 * np.std(interaction(X[1:]))


def test_intervals_widen_in_a_gap_that_the_ranks_close():
    X, y, _ = table(800)
    kept = (X["a"] - 0.5).abs() > 0.2
    model, new = fit("gp(a, b)", X[kept], y[kept]), pd.DataFrame({"a": [0.2, 0.5], "b": 0.5})
    seen, gap = np.ptp(model.predict_confidence_interval(new), axis=1)
    assert gap > 2 * seen


def test_a_surface_does_not_follow_the_levels_of_clusters():
    rng, town = np.random.default_rng(0), np.arange(300) % 20
    X = table(20)[0].iloc[town]
    y = gb3.gb3q.rvs(expit(rng.normal(0, 0.4, 20)[town]), 25, 25, 0.5, random_state=rng)
    model = GB3QuantileRegressor(mu_features="gp(a, b)")
    assert model.fit(X, y).edf_["mu:gp(a, b)"] > 10
    assert model.fit(X, y, clusters=town).edf_["mu:gp(a, b)"] < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_process_that_separates_the_zeros_is_not_called_null():
    X, y, _ = table(300, seed=1)
    y[np.hypot(X["a"] - 0.5, X["b"] - 0.5) < 0.3] = 0
    model = gb3.InflatedGB3QuantileRegressor(mu_features="a", zero_features="gp(a, b, k=30)")
    p_value = model.fit(X, y).summary().to_frame().loc["zero", "p_value"].iloc[-1]
    assert p_value < 0.001 or "no-p-value" in codes(model.summary())
    assert gb3.GB3CovariateSelector(model).fit(X, y).selected_["zero"]


@pytest.mark.parametrize("other", ["s(a, by=g)", "g + poly(a, 5):g", "s(a, c)"])
def test_a_term_with_a_column_outside_it_keeps_its_main_effect(other):
    X, y, _ = table(280)
    model = fit(f"{other} + s(b) + gp(a, b)", X, y)
    shares = (model.predict_terms(X.assign(a=a))["gp(a, b)"] for a in np.linspace(0.05, 0.95, 10))
    assert np.std([share[:, 0].mean() for share in shares]) < 0.03  # that of a is 0.25


def confounded(seed, size, kind):
    """A treatment with no effect, whose uptake follows the interaction that moves y."""
    X, rng = table(400, seed)[0][["a", "b", "c"]], np.random.default_rng(seed + 999)
    uptake = 4 * interaction(X) + rng.logistic(size=400)
    t = {"binary": 1 * (uptake > 0), "dose": uptake / 4}[kind]
    return X.assign(t=t), gb3.gb3q.rvs(expit(size * interaction(X)), 5, 8, 0.5, random_state=rng)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "kind"), [(1, "binary"), (0.5, "binary"), (1, "dose")])
def test_a_null_treatment_takes_up_nothing_of_an_interaction(size, kind):
    scores = []
    for X, y in (confounded(seed, size, kind) for seed in range(16)):
        effect = gb3.marginal_effects(fit("s(all) + gp(all)", X, y), X, ["t"]).to_frame().iloc[0]
        scores.append(effect["estimate"] / effect["std_error"])
    assert abs(np.mean(scores)) < 0.9  # 1.4 to 2.3 with neither propensity nor relevance


@pytest.mark.slow
def test_a_null_dose_is_covered_where_its_propensity_is_hard_to_estimate():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(24):
        X = pd.DataFrame(rng.normal(size=(500, 4)), columns=list("abcd"))
        shared = 0.7 * (X["a"] * X["b"] + X["c"] * X["d"])
        X["t"], y = shared + rng.normal(0, 0.7, 500), expit((shared + rng.normal(size=500)) / 2)
        effects = gb3.marginal_effects(fit("s(all) + gp(all)", X, y), X, ["t"]).to_frame()
        rejected.append(effects["p_value"].item() < 0.05)
    assert np.mean(rejected) < 0.2


def test_a_real_treatment_keeps_its_effect_and_the_model_can_be_saved():
    X, y = confounded(0, 1, "binary")
    model = fit("s(all) + gp(all)", X, expit(logit(y) + 0.5 * X["t"]))
    assert abs(model.mu_coef_[0] - 0.5) < 2.5 * model.std_errors_[1] < 0.25
    assert term_of(model).propensities[0].label == "t"
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X), rtol=1e-12)
    shares = sum(share[:, 0] for share in model.predict_terms(X).values())
    assert np.ptp(shares - logit(model.predict(X))) < 1e-8


@pytest.mark.slow
def test_idle_columns_spoil_neither_its_estimate_nor_its_band():
    covered, errors = [], []
    for X, y, _ in (table(300, seed) for seed in range(6)):
        truth = interaction(X) - interaction(X).mean()
        many, few = (
            fit(f"s(all) + {term}", X, y).predict_terms(X)[term].T
            for term in ("gp(all)", "gp(a, b)")
        )
        covered.append(np.mean(np.abs(many[0] - truth) < 1.96 * many[1]))
        errors.append([np.std(x[0] - truth) for x in (many, few)])
    assert np.mean(covered) > 0.93 and np.divide(*np.mean(errors, axis=0)) < 1.4


def test_a_default_gp_has_no_note():
    X, y, _ = table()
    assert not fit("gp(a, b)", X, y).summary().notes


def test_all_leaves_out_groups_and_what_is_subtracted():
    X, y, _ = table(120)
    assert term_of(fit("gp(all) + (1 | g) - c", X, y)).sources == (0, 1)
    coded = X.assign(g=X["g"].map({"u": 1, "v": 5, "w": 2}))
    assert term_of(fit("C(g) + gp(all)", coded, y)).factors()[0].levels == [1, 2, 5]


def test_the_selector_keeps_main_effects_for_as_long_as_the_process():
    def selected(twist):
        model = GB3QuantileRegressor(mu_features="s(all) + gp(all, k=30) - g - c")
        return gb3.GB3CovariateSelector(model).fit(*table(300, 0, twist)[:2]).selected_["mu"]

    assert [x.split("(")[0] for x in selected(1.0)] == ["s", "s", "gp"]
    assert selected(0.0) == ["s(a)"]


def test_a_marginal_effect_moves_the_column_inside_it():
    X, y, _ = table(200)
    model = fit("s(a) + gp(a, b, g)", X, y)
    found = gb3.marginal_effects(model, X, ["b"], step=0.05).to_frame()["estimate"].item()
    assert_allclose(found, np.mean(model.predict(X.assign(b=X["b"] + 0.05)) - model.predict(X)))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("te(a, b)", r"Write gp\(a, b\)"),
        ("ti(a, b)", r"s\(a\) \+ s\(b\) \+ gp\(a, b\)"),
        ("s(a, bs='cc')", r"s\(x, period=24\)"),
        ("s(a, b, bs='tp')", "has no bs"),
        ("s(a, g)", r"s\(x, by=g\)"),
        ("s(a, b, by=g)", r"gp\(a, b, g\)"),
        ("s(a, I(0 * b))", "too few distinct points"),
        ("gp(a, b, 50)", "k=50"),
        ("s(a, 20)", "k=50"),
        ("s(all, 20)", "all stands alone"),
        ("gp(a, b, k=5000)", "from 3 to 1000"),
        ("gp(all, a)", "all stands alone"),
        ("gp()", "holds no column"),
        ("gp(a, b):g", "not one number"),
    ],
)
def test_errors_name_the_way_out(formula, words):
    with pytest.raises(ValueError, match=words):
        fit(formula, *table(60)[:2])


def test_kernels_that_are_too_wide_together_are_refused_before_any_is_built(monkeypatch):
    monkeypatch.delattr("gb3quantile._terms.process.components")
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("xza")), rng.beta(3, 7, 3000)
    both = {"mu_features": "gp(x, z, k=900) + s(x, a, k=900)", "precision_features": "gp(z, k=900)"}
    with pytest.raises(ValueError, match="at least 2,700 coefficients"):
        GB3QuantileRegressor(**both).fit(X, y)
