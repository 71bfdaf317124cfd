import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.special import expit, logit
from sklearn.base import clone

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor as Plain
from gb3quantile import InflatedGB3QuantileRegressor as Inflated
from gb3quantile._fitting.optimiser.projection import Constraints

from helpers import codes, mild, note_of, paper_model, symmetric, text_of, textbook_rows, warns_of

TAUS = [0.03, 0.25, 0.5, 0.9]
CURVES = {
    "rising": lambda u: u,
    "falling": lambda u: -2 * u,
    "flat": lambda u: 0 * u,
    "hump": lambda u: np.sin(5 * u),
    "step": lambda u: 1.0 * (u > 0.5),
}
FAMILIES = {
    "plain": Plain(),
    "pinball": Plain(method="pinball"),
    "ml": Plain(method="ml", link="probit"),
    "ridge": Plain(l2_penalty="auto", precision_features="all"),
    "inflated": Inflated(),
    "named bounds": Inflated(zero_features="s(x) + z", one_features="x"),
    "counts": gb3.BinomialGB3QuantileRegressor(trials="n"),
    "rounded": Plain(resolution=0.05),
}
FORMULAS = [
    "x + z",
    "s(x) + z",
    "x + s(x, k=20) + s(z)",
    "s(x, by=g)",
    "log(x) + I(x > 0.5) + z",
    "s(-log(x)) + z",
    "s(all) + gp(all, k=10)",
    "s(x) + (1 | site)",
]


def table(seed=0, curve="hump", n=250, family="plain", tail=False):
    rng = np.random.default_rng(seed)
    u = rng.uniform(0.01, 1, n)
    X = pd.DataFrame({"x": np.exp(9 * u - 4) if tail else u, "z": rng.normal(size=n)})
    X["g"], X["site"] = rng.choice(["a", "b"], n), rng.integers(8, size=n)
    eta = CURVES[curve](u) + 0.3 * X["z"].to_numpy() + 0.1 * (X["site"].to_numpy() % 3)
    y = expit(eta + (0.2 + 0.5 * u) * rng.standard_t(6, n))
    if family in ("inflated", "named bounds"):
        draw = rng.uniform(size=n)
        y = np.where(draw < 0.4 * expit(-eta), 0, np.where(draw > 1 - 0.3 * expit(eta), 1, y))
    if family == "counts":
        X["n"], y = 30, rng.binomial(30, y) / 30
    return X, np.round(y * 20) / 20 if family == "rounded" else y


@settings(phases=[Phase.generate], max_examples=60)
@given(
    st.sampled_from(list(FAMILIES)),
    st.sampled_from(FORMULAS),
    st.sampled_from(list(CURVES)),
    st.sampled_from([0.1, 0.5, 0.9]),
    st.sampled_from([1, -1]),
    st.booleans(),
    st.integers(0, 99),
)
def test_no_quantile_moves_against_a_constraint(family, formula, curve, tau, sign, tail, seed):
    X, y = table(seed, curve, family=family, tail=tail)
    formula = formula.replace("(1 | site)", "z") if family == "pinball" else formula
    model = clone(FAMILIES[family])
    model.set_params(tau=tau, mu_features=formula, monotonic_cst={"x": sign})
    grid = np.unique(np.r_[np.geomspace(1e-6, 1e6, 200), np.quantile(X["x"], np.r_[0:1:300j])])
    grid = grid if "log" in formula else np.r_[-1e6, -100, -1, 0, grid]
    new = X.loc[np.repeat([0, 1, 2], len(grid))].assign(x=np.tile(grid, 3))
    new.iloc[: len(grid), 3] = 99  # a new group, if the model has groups
    with warnings.catch_warnings(action="ignore", category=gb3.GB3Warning):
        model.fit(X, y)
        found = np.column_stack([model.predict(new), model.predict_quantiles(new, TAUS)])
        shares = model.predict_terms(new)
    assert model.converged_
    assert (sign * np.diff(found.reshape(3, len(grid), -1), axis=1)).min() > -1e-12
    for label in (x for x in shares if "x" in x and "gp" not in x):
        assert (sign * np.diff(shares[label][:, 0].reshape(3, -1))).min() >= 0


def test_a_constraint_that_does_not_bind_changes_nothing():
    X, y = table(curve="rising")
    free = Plain(mu_features="s(x) + z", precision_features="z")
    held = clone(free).set_params(monotonic_cst=[1, 1, 0, 0]).fit(X, y)
    held.set_params(precision_features=None).fit(X, y)
    free.set_params(precision_features=None).fit(X, y)
    assert_array_equal(held.params_, free.params_)
    assert_array_equal(held.covariance_, free.covariance_)
    assert "Constraints rises with x, rises with z" in text_of(held.summary())


def test_the_estimate_is_the_constrained_maximum_of_the_textbook_likelihood():
    X, y = mild(400)
    model = paper_model(monotonic_cst={1: -1}).fit(X, y)
    limits = [(None, 0 if k == 2 else None) for k in range(8)]
    start = paper_model().fit(X, y).params_.clip(max=[np.inf if k != 2 else 0 for k in range(8)])
    best = optimize.minimize(
        lambda p: -textbook_rows(p, X, y).sum(), start, bounds=limits, tol=1e-13
    )
    assert model.coef_[1] == 0 and model.std_errors_[2] > 0
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(model.params_, best.x, atol=2e-3)


def test_a_contradicted_curve_is_near_the_isotonic_quantile_regression():
    X, y = table(n=3000)
    tau, z, bins = 0.9, logit(y), np.minimum(X["x"] // 0.05, 19).astype(int)
    model = Plain(tau, mu_features="s(x)", monotonic_cst={"x": 1}).fit(X, y)

    def loss(fitted):
        return np.maximum(tau * (z - fitted), (tau - 1) * (z - fitted)).mean()

    blocks = []  # pool adjacent violators
    for k in range(20):
        blocks.append([k])
        while blocks[1:] and np.diff([np.quantile(z[bins.isin(x)], tau) for x in blocks[-2:]]) < 0:
            blocks[-2:] = [blocks[-2] + blocks[-1]]
    steps = np.concatenate([[np.quantile(z[bins.isin(x)], tau)] * len(x) for x in blocks])
    assert loss(logit(model.predict(X))) < 1.01 * loss(steps[bins])
    assert np.mean(y < model.predict(X)) == pytest.approx(tau, abs=0.01)


@pytest.mark.parametrize("family", ["plain", "inflated", "counts"])
def test_the_summary_says_when_the_data_contradict_it(family):
    model = clone(FAMILIES[family]).set_params(mu_features="s(x) + z", monotonic_cst={"x": 1})
    X, y = table(n=600, family=family)
    note = next(x for x in model.fit(X, y).summary().notes if x.code == "constraint-contradicted")
    assert (note.figures["what"], note.columns) == ("mu", ("x",))
    start, end = (float(note.figures[x]) for x in ("start", "end"))
    assert np.sin(5 * start) - np.sin(5 * end) == pytest.approx(note.figures["change"], abs=0.4)
    for curve in ("flat", "rising", "step"):
        model.fit(*table(n=600, curve=curve, family=family))
        assert "constraint-contradicted" not in codes(model.summary())


def test_the_note_is_about_the_fitted_quantile_and_not_only_the_centre():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(3000, 1))
    y = expit(0.3 * x[:, 0] + (1 - 0.8 * x[:, 0]) * rng.normal(size=3000))
    note = note_of(Plain(0.9, monotonic_cst=[1]).fit(x, y).summary(), "constraint-contradicted")
    assert note.figures["change"] == pytest.approx(0.8 * 1.2816 - 0.3, abs=0.2)
    assert "constraint-contradicted" not in codes(Plain(monotonic_cst=[1]).fit(x, y).summary())


def test_the_column_stays_out_of_what_could_not_follow_it():
    X, y = table(family="inflated", curve="rising")
    for formula in ("s(all) + gp(all, k=10)", "gp(all, k=10)"):
        for precision in ("auto", "all", ". - g"):
            model = Inflated(mu_features=formula, precision_features=precision)
            parts = model.set_params(monotonic_cst={"x": 1}).fit(X, y)._model.parts
            assert [x.label for x in parts["mu"].terms if 0 in x.sources] == ["s(x)"]
            assert 0 not in parts["precision"].sources and 1 in parts["precision"].sources
            assert model.zero_coef_[parts["zero"].names.index("x") - 1] <= 0
    unused = Inflated(mu_features="gp(all, k=10) - x", monotonic_cst={"x": 1}).fit(X, y)
    assert unused.feature_importances_[0] == 0


def test_a_column_that_is_named_in_a_shape_leaves_only_mu_constrained():
    X, y = table(curve="flat", n=1000)
    model = Plain(mu_features="x", precision_features="x", monotonic_cst={"x": 1}).fit(X, y)
    low, median = np.diff(model.predict_quantiles(X[:2].assign(x=[0.1, 0.9]), [0.05, 0.5]).T)
    assert low < -0.05 and median >= 0


def test_booleans_and_dates_can_be_constrained():
    rng = np.random.default_rng(0)
    days = rng.permutation(300)
    X = pd.DataFrame({"late": rng.uniform(size=300) < 0.5})
    X["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    y = symmetric(rng, -0.5 * X["late"].to_numpy() + np.sin(days / 60))
    for late in ("late", "C(late, ref=True)"):
        model = Plain(mu_features=f"{late} + s(day)", monotonic_cst={"late": 1, "day": -1})
        ordered = X.sort_values("day")
        with_it, without = (model.fit(X, y).predict(ordered.assign(late=x)) for x in (True, False))
        assert_array_equal(with_it, without)
        assert np.diff(without).max() <= 0 and without[0] > without[-1] + 0.1


@pytest.mark.parametrize(
    "arguments",
    [
        {"mu_features": formula}
        for formula in (
            "x * z",
            "x:g",
            "s(x, period=1)",
            "poly(x, 2)",
            "I(x**2)",
            "I(1 / x)",
            "I(x * z)",
            "I(x - log(x))",
            "sin(x)",
            "s(x, z)",
            "gp(x, z)",
            "s(z):x",
            "s(x):z",
            "x + (x | site)",
            "s(x) + s(x, by=g)",
        )
    ]
    + [
        {"mu_features": "g", "monotonic_cst": {"g": 1}},
        {"mu_features": "C(site)", "monotonic_cst": {"site": 1}},
        {"mu_features": "(1 | site)", "monotonic_cst": {"site": 1}},
        {"mu_features": "s(x, by=site)", "monotonic_cst": {"site": 1}},
        {"mu_features": "I(x - z)", "monotonic_cst": {"x": 1, "z": 1}},
        {"mu_features": "x + (1 | site)", "precision_features": "x"},
    ],
    ids=str,
)
def test_a_term_that_cannot_keep_it_is_refused(arguments):
    model = Plain(**{"monotonic_cst": {"x": 1}} | arguments)
    with pytest.raises(ValueError, match="cannot keep monotonic_cst"):
        model.fit(*table())
    assert not hasattr(model, "params_")


def test_a_bound_or_a_shape_of_the_inflated_model_is_refused_likewise():
    for arguments in ({"zero_features": "x:z"}, {"alpha_features": ["x"]}):
        with pytest.raises(ValueError, match="cannot keep monotonic_cst"):
            Inflated(monotonic_cst={"x": 1}, **arguments).fit(*table(family="inflated"))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([1, 0], "one entry for each of the 4 columns"),
        (1, "must be a dict"),
        ("x", "must be a dict"),
        ({"x": 2}, "has 2 for 'x'"),
        ({"x": True}, "has True for 'x'"),
        ({"x": "increasing"}, "1 .rising."),
        ({"X": 1}, "Did you mean 'x'"),
        ({"x": 1, 0: -1}, "one column twice"),
        ({"z": -1}, "fall with mu_offset"),
    ],
)
def test_bad_constraints_are_named(given, words):
    with pytest.raises(ValueError, match=words):
        Plain(monotonic_cst=given, mu_offset="z").fit(*table())


def test_every_way_to_give_it_is_the_same_and_is_saved():
    X, y = table()
    forms = {"x": -1}, {0: -1, "z": 0}, (-1, 0, 0, 0), -np.eye(4)[0], pd.Series({"z": 0, "x": -1})
    first, *others = (Plain(mu_features="s(x) + z", monotonic_cst=x).fit(X, y) for x in forms)
    for model in (*others, pickle.loads(pickle.dumps(first))):
        assert str(model.summary()) == str(first.summary())


def test_refits_keep_the_constraint():
    X, y = table(curve="falling")
    model = Plain(mu_features="x + z", monotonic_cst={"x": 1}).fit(X, y)
    samples = gb3.bootstrap(model, X, y, n_resamples=10, random_state=0).samples
    assert_allclose(samples[:, 1], 0, atol=1e-12)
    assert "x" not in gb3.GB3CovariateSelector(model).fit(X, y).selected_["mu"]
    grid = gb3.MultiQuantileGB3Regressor(model, [0.2, 0.8]).fit(X, y)
    assert_array_equal(grid.predict(X.assign(x=0.1)), grid.predict(X.assign(x=0.9)))


def test_a_projection_is_the_solution_of_the_quadratic_programme():
    rng = np.random.default_rng(0)
    for _ in range(10):
        matrix, root, theta = rng.normal(size=(9, 5)), rng.normal(size=(5, 5)), rng.normal(size=5)
        matrix[:, 0] = np.abs(matrix[:, 0])
        found = Constraints(matrix, np.full(9, 0.1), np.zeros(5)).projection(theta, root)[0]
        within = optimize.LinearConstraint(matrix @ root, 0.1 - matrix @ theta)
        best = optimize.minimize(
            lambda u: (u @ u, 2 * u), np.zeros(5), jac=True, constraints=within, tol=1e-13
        )
        assert_allclose(found, theta + root @ best.x, atol=1e-5)


@pytest.mark.parametrize("family", ["plain", "inflated"])
def test_a_slope_that_is_held_at_0_is_named_and_its_effect_has_an_error(family):
    X, y = table(curve="falling", family=family)
    model = clone(FAMILIES[family]).set_params(mu_features="x + z", monotonic_cst={"x": 1})
    effect = gb3.marginal_effects(model.fit(X, y), X, ["x"], step=0.01).to_frame().iloc[0]
    assert effect["lower"] < 0 <= effect["estimate"] < effect["upper"]
    if family == "plain":
        slopes = model.predict(X) * (1 - model.predict(X))
        assert effect["std_error"] == pytest.approx(slopes.mean() * model.std_errors_[1] / 100)
    grid = gb3.MultiQuantileGB3Regressor(model, [0.3, 0.6]).fit(X, y)
    free = clone(model).set_params(monotonic_cst=None).fit(X, y)
    for report in (model.summary(), grid.summary(), gb3.compare_models({"a": model, "b": free})):
        assert "rises with x; held at 0: mu:x" in text_of(report)


def test_names_without_a_frame_are_not_told_to_become_positions():
    X, y = table()
    with pytest.raises(ValueError, match="a list with an entry for each column"):
        Plain(monotonic_cst={"x": 1}).fit(X[["x", "z"]].to_numpy(), y)


def test_a_smooth_of_grades_can_follow_a_staircase():
    rng, steps = np.random.default_rng(0), np.array([-2, -2, -2, -1, -1, -1, 0.5])
    grade = rng.integers(7, size=(3000, 1))
    model = Plain(mu_features="s(x0)", monotonic_cst=[1])
    model.fit(pd.DataFrame(grade, columns=["x0"]), symmetric(rng, steps[grade[:, 0]]))
    assert_allclose(logit(model.predict(pd.DataFrame({"x0": range(7)}))), steps, atol=0.06)
    assert np.diff(model.predict(pd.DataFrame({"x0": np.linspace(-1, 7, 999)}))).min() >= 0


@pytest.mark.parametrize("features", ["x", "x + z"])
def test_a_spread_that_follows_the_column_is_noted_and_a_grid_is_the_cure(features):
    X, y = table(curve="rising", n=3000)
    y = expit(logit(y) + 2 * X["x"].to_numpy())
    model = Plain(mu_features=features, monotonic_cst={"x": 1})
    with warnings.catch_warnings(action="ignore", category=gb3.OutlierWarning):
        assert note_of(model.fit(X, y).summary(), "spread-held").columns == ("x",)
        low, high = gb3.MultiQuantileGB3Regressor(model, [0.05, 0.95]).fit(X, y).predict(X).T
    for end in (X["x"] < 0.2, X["x"] > 0.8):
        assert np.mean(((low < y) & (y < high))[end]) == pytest.approx(0.9, abs=0.04)
    even = symmetric(np.random.default_rng(0), X["x"].to_numpy())
    assert "spread-held" not in codes(model.fit(X, even).summary())


def test_a_term_that_another_offsets_is_not_blamed_on_the_sign():
    X, y = table(curve="flat", n=3000)
    y = expit(logit(y) + 2 * np.log(X["x"]) - 2 * X["x"] + 2)
    with warnings.catch_warnings(action="ignore", category=gb3.OutlierWarning):
        model = Plain(mu_features="x + log(x)", monotonic_cst={"x": 1}).fit(X, y)
    assert note_of(model.summary(), "constraint-contradicted").figures["beside"]


def test_models_with_different_constraints_are_not_tested_against_each_other():
    X, y = table(curve="falling")
    small = Plain(mu_features="x", method="ml", monotonic_cst={"x": 1}).fit(X, y)
    large = clone(small).set_params(mu_features="x + z").fit(X, y)
    gain = large.log_likelihood_ - small.log_likelihood_
    assert gb3.likelihood_ratio_test(small, large).statistic == pytest.approx(2 * gain)
    with pytest.raises(ValueError, match="differ in monotonic_cst for .'x'"):
        gb3.likelihood_ratio_test(small, large.set_params(monotonic_cst=None).fit(X, y))


def test_the_filling_of_an_empty_cell_keeps_the_constraint():
    rng = np.random.default_rng(0)
    f, h = rng.integers(3, size=(2, 600))
    X = pd.DataFrame({"c": 1.0 * f * h, "f": f.astype(str), "h": h.astype(str)}).astype(
        {"f": "category", "h": "category"}
    )[(f > 0) | (h < 2)]
    model = Plain(mu_features="c + f * h", monotonic_cst={"c": 1})
    with warnings.catch_warnings(action="ignore", category=gb3.GB3Warning):
        model.fit(X, symmetric(rng, -0.3 * X["c"].to_numpy()))
        assert np.diff(model.predict(X[:1].iloc[[0] * 5].assign(c=range(5)))).min() >= 0
    with warns_of("row-not-estimable", "extrapolation"):
        model.predict(X[:1].assign(c=-999))
