"""What the defaults resolve to, and what a named model keeps."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, polygamma
from sklearn.base import clone

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import beta_frame, codes, symmetric, text_of, warns_of

RNG = np.random.default_rng(0)
X, Y = beta_frame(400)
X = X.assign(size=RNG.lognormal(size=400), f=list("uvwx") * 100, hour=np.arange(400) % 24, n=40)
X = X.assign(g=np.arange(400) // 10, few=np.arange(400) // 40, h=np.arange(400) % 7)
WHOLE, BROKEN = np.arange(400) % 3 + 1, RNG.uniform(0.5, 2, 400)


def fit(formula="a", weights=None, clusters=None, y=Y, **params):
    return GB3QuantileRegressor(mu_features=formula, **params).fit(X, y, weights, clusters)


def precision(model):
    return [x.removeprefix("precision:") for x in model.param_names_ if x.startswith("precision")]


@pytest.mark.parametrize(
    ("arguments", "method", "covariance"),
    [
        ({}, "REML, then a pinball step", "robust"),
        ({"precision_features": "noise"}, "REML, then a pinball step", "robust"),
        ({"precision_features": "(1 | few)"}, "REML, then a pinball step", "robust"),
        ({"cov_type": "observed"}, "REML, then a pinball step", "observed"),
        ({"clusters": X["g"]}, "REML, then a pinball step", "cluster (40"),
        ({"method": "pinball", "alpha_features": "a"}, "pinball loss", "robust"),
        ({"formula": "a + (1 | g)"}, "REML;", "cluster (40"),
        ({"formula": "a + (1 | few/g)"}, "REML;", "robust"),
        ({"formula": "a + (1 | g) + (1 | h)"}, "REML;", "robust"),
        ({"precision_features": None}, "ML", "observed"),
        ({"beta_features": "a"}, "ML", "observed"),
        ({"method": "reml"}, "REML, model-based", "observed"),
        ({"method": "ml", "weights": WHOLE}, "ML", "observed"),
        ({"method": "ml", "weights": BROKEN}, "ML", "robust"),
        ({"method": "ml", "clusters": X["g"]}, "ML", "cluster (40"),
        ({"method": "ml", "weights": BROKEN, "formula": "a + (1 | few)"}, "ML", "robust"),
    ],
)
def test_the_summary_names_the_method_and_the_covariance(arguments, method, covariance):
    model = fit(**arguments)
    text = text_of(model.summary())
    assert f"Method {method}" in text and f"Covariance {covariance}" in text
    assert np.isfinite(model.std_errors_[:2]).all()
    assert text_of(pickle.loads(pickle.dumps(model)).summary()) == text


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a + log(size) + (noise | g)", ["a", "log(size)"]),
        ("a + s(a) + s(log(size), k=5)", ["a", "log(size)"]),
        ("s(a, by=f, k=4)", ["f[v]", "f[w]", "f[x]", "a"]),
        ("gp(a, noise) + s(a):size", ["a", "size", "noise"]),
        ("s(hour, period=24)", ["sin(hour, period=24)", "cos(hour, period=24)"]),
        ("a + I(a > 2.2)", ["a"]),
    ],
)
def test_the_automatic_precision_has_mus_columns(formula, expected):
    assert sorted(precision(fit(formula))) == sorted(expected)


def test_a_named_penalty_or_link_is_kept():
    assert fit(shape_penalty=7.0).penalties_["precision:a"] == 7
    assert not precision(fit(alpha_link="softplus"))
    assert not precision(fit(method="pinball", alpha_features="noise"))


def test_the_estimates_do_not_depend_on_the_covariance_or_the_reference_level():
    y = symmetric(np.random.default_rng(1), X["a"], 5 * np.exp(np.arange(400) % 4 / 2))
    expected = fit("a + f", y=y, tau=0.9)
    for cov_type in (None, "observed", "expected"):
        assert_array_equal(fit("a + f", y=y, tau=0.9, cov_type=cov_type).params_, expected.params_)
    other = fit("a + C(f, ref='w')", y=y, tau=0.9)
    assert_allclose(other.predict_interval(X), expected.predict_interval(X), rtol=1e-5)
    assert fit(cov_type=None).predict_interval(X).shape == (400, 2)


def test_the_spread_is_held_beyond_half_the_training_range():
    y = symmetric(np.random.default_rng(1), 0 * X["a"], 8 * np.exp(X["a"]))
    margin = np.ptp(X["a"]) / 2 + 1e-9
    new = pd.DataFrame({"a": [X["a"].max() + margin, 1e6, X["a"].min() - margin, -1e6]})
    with warns_of("extrapolation"):
        alpha = fit(y=y).predict_params(new).alpha
    assert alpha[0] == alpha[1] > 20 * alpha[2] and alpha[2] == alpha[3]


@pytest.mark.parametrize("tau", [0.03, 0.5, 0.9])
@pytest.mark.parametrize(
    "kind",
    [
        "20 rows",
        "heavy column",
        "tied y",
        "tied level",
        pytest.param("wide", marks=pytest.mark.slow),
    ],
)
def test_awkward_tables_fit(kind, tau):
    rng, table, y = np.random.default_rng(2), X[["a", "noise", "f"]], Y
    if kind == "20 rows":
        table, y = table[:20], y[:20]
    elif kind == "heavy column":
        table = table.assign(noise=rng.standard_cauchy(400) ** 3)
    elif kind == "tied y":
        y = (5 * y).round().clip(1, 4) / 5
    elif kind == "tied level":
        y = y.mask(X["f"] == "u", 0.3)
        table = table[["f"]]
    else:
        table = table.assign(f=pd.Categorical(np.arange(400) % 150))
    with warnings.catch_warnings(action="ignore", category=gb3.GB3Warning):
        model = GB3QuantileRegressor(tau).fit(table, y)
    assert model.converged_ and np.isfinite(model.covariance_).all()
    assert abs(np.mean(y <= model.predict(table)) - tau) < 0.25


def test_the_pinball_method_refuses_what_it_cannot_see():
    with pytest.raises(ValueError, match=r"random effect \(1 \| g\).*clusters="):
        fit("a + (1 | g)", method="pinball")
    counts = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="a")
    y = np.random.default_rng(0).binomial(40, Y) / 40
    with pytest.raises(ValueError, match="true rate.*method='auto'"):
        clone(counts).set_params(method="pinball").fit(X, y)
    assert counts.fit(X, y).pinball_weight_ == 0 and precision(counts) == ["a"]
    assert "sandwich" in str(counts.summary())


@pytest.mark.parametrize("cov_type", ["auto", "observed", None])
def test_weights_mean_the_same_whatever_the_covariance(cov_type):
    for given in ({"weights": 100 * BROKEN}, {"weights": 100 * WHOLE, "weight_type": "sampling"}):
        found = fit("s(a)", cov_type=cov_type, precision_features=None, **given)
        given["weights"] = given["weights"] / given["weights"].mean()
        expected = fit("s(a)", cov_type=cov_type, precision_features=None, **given)
        assert_allclose(found.edf_["mu:s(a)"], expected.edf_["mu:s(a)"], rtol=1e-5)
        assert_allclose(found._model.std_errors, expected._model.std_errors, rtol=1e-4)
        assert found.edf_["mu:s(a)"] < 3 and "sampling weights" in text_of(found.summary())


def test_frequency_weights_are_copies_under_a_sandwich():
    rows, named = X.index.repeat(WHOLE), {"method": "ml", "cov_type": "robust"}
    copied = GB3QuantileRegressor(mu_features="a", **named).fit(X.loc[rows], Y[rows])
    assert_allclose(
        fit("a", WHOLE, weight_type="frequency", **named).covariance_, copied.covariance_, 1e-5
    )


def pairs():
    rng, g = np.random.default_rng(0), np.arange(400) // 2
    return X.assign(g=g), symmetric(rng, X["a"] + rng.normal(0, 0.5, 200)[g])


def test_sampling_weights_in_pairs_keep_their_spread():
    model = GB3QuantileRegressor(mu_features="a + (1 | g)", method="reml").fit(*pairs(), BROKEN**2)
    assert_allclose(polygamma(1, np.exp(model.params_[2:])).sum(), 2 * polygamma(1, 8), rtol=0.2)


@pytest.mark.filterwarnings("ignore:No group of")
def test_whole_weights_are_not_taken_as_copies_where_those_have_no_maximum():
    model, (table, y) = GB3QuantileRegressor(mu_features="a + (a | g)", method="reml"), pairs()
    model.fit(table[:200], y[:200], WHOLE[:200] + 1)
    assert model.converged_ and "sampling weights" in text_of(model.summary())
    assert_allclose(model.mu_coef_, 1, atol=0.1)


@pytest.mark.slow
def test_the_sandwich_of_a_few_groups_sees_a_spread_that_the_model_lacks():
    model, slopes, errors = GB3QuantileRegressor(mu_features="a + (1 | few)"), [], []
    for rng in map(np.random.default_rng, range(25)):
        noise = rng.normal(size=400) * 0.3 * (0.2 + np.abs(X["a"]))
        model.fit(X, expit(noise + rng.normal(0, 0.4, 10)[X["few"]]))
        slopes, errors = [*slopes, model.mu_coef_[0]], [*errors, model.std_errors_[1]]
    assert 0.7 < np.mean(errors) / np.sqrt(np.mean(np.square(slopes))) < 1.4
    assert "ICC" in text_of(model.summary())


def test_the_selector_keeps_the_kind_of_fit():
    table = X[["a", "noise"]]
    named = gb3.GB3CovariateSelector(criterion="bic").fit(table, Y).best_estimator_
    assert named.method_ == "ml" and not precision(named)
    assert_allclose(clone(named).fit(table, Y).params_, named.params_)
    default = gb3.GB3CovariateSelector(GB3QuantileRegressor(0.9)).fit(table, Y).best_estimator_
    assert precision(default) == ["a"] and "pinball step" in str(default.summary())


def test_a_model_based_summary_says_when_the_data_contradict_its_quantile():
    def is_noted(y, **params):
        model = GB3QuantileRegressor(0.9, mu_features="a", **params).fit(X, y)
        return "wrong-quantile" in codes(model.summary())

    rngs = list(map(np.random.default_rng, range(40)))
    assert sum(is_noted(symmetric(rng, X["a"]), method="ml") for rng in rngs) <= 2
    spreading = symmetric(rngs[0], 0 * X["a"], 10 * np.exp(X["a"]))
    assert is_noted(spreading, method="ml") and not is_noted(spreading)
    assert not is_noted(spreading, method="ml", precision_features="a")


@pytest.mark.parametrize("method", ["ml", "auto"])
def test_case_deletion_ignores_the_scale_of_sampling_weights(method):
    model = GB3QuantileRegressor(mu_features="a", precision_features="a", method=method)
    grid, found = gb3.MultiQuantileGB3Regressor(model, [0.2, 0.8]), []
    for weights in (BROKEN / BROKEN.mean(), 50 * BROKEN):
        grid.fit(X, Y, sample_weight=weights)
        test = gb3.equal_slopes_test(grid, X, Y, sample_weight=weights)
        rows = gb3.influence(grid.estimators_[0], X, Y, sample_weight=weights).to_frame()
        found.append(np.r_[test.statistic, rows["cooks_distance"]])
    assert_allclose(*found, rtol=1e-4)
