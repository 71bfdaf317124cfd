from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gb3quantile import (
    AliasedColumnWarning,
    GB3QuantileRegressor,
    InferenceWarning,
    likelihood_ratio_test,
    wald_test,
)

from helpers import beta_frame, codes, paper_model


def test_wald_is_the_quadratic_form_in_any_units(frame):
    X, y = frame
    model = paper_model(cov_type="robust").fit(X, y)
    at = [2, 4, 7]
    expected = model.params_[at] @ np.linalg.solve(
        model.covariance_[np.ix_(at, at)], model.params_[at]
    )
    terms = [("mu", "t2"), ("alpha", "t1"), ("beta", "t3")]
    scaled = paper_model(cov_type="robust").fit(X * [1e8, 1e-8, 1], y)
    piped = make_pipeline(StandardScaler(), paper_model(cov_type="robust"))
    piped.set_output(transform="pandas").fit(X, y)
    for fitted in (model, scaled, piped):
        assert_allclose(wald_test(fitted, terms), [expected, 3, stats.chi2.sf(expected, 3)], 1e-5)
    assert wald_test(model, ["mu:t2"]) == wald_test(model, ("mu", "t2"))


def test_a_factor_is_tested_whole(frame):
    X, y = frame
    X["g"] = list("abcd") * 150
    model = paper_model(mu_features=["t1", "t2", "g"]).fit(X, y)
    result = wald_test(model, [("mu", "g")])
    assert result == wald_test(model, [("mu", f"g[{level}]") for level in "bcd"])
    ratio = likelihood_ratio_test(paper_model().fit(X, y), model)
    assert result.df == ratio.df == 3
    assert_allclose(result.statistic, ratio.statistic, rtol=0.05)


def test_wald_refuses_what_it_cannot_test(frame):
    X, y = frame
    with pytest.warns(AliasedColumnWarning):
        model = paper_model(mu_features=["t1", "t2", "c"], cov_type="cluster").fit(
            X.assign(c=1.0), y, clusters=np.arange(600) % 2
        )
    for terms, message in [
        ([("mu", "c")], "aliased or unbounded"),
        ([("mu", "t11")], "Did you mean 't1'"),
        ([("sigma", "t1")], "no part 'sigma'"),
        (["t1"], "pairs"),
        ([], "empty"),
        ([("mu", "t1"), ("mu", "t2")], "singular"),
    ]:
        with pytest.raises(ValueError, match=message):
            wald_test(model, terms)


def test_likelihood_ratio_matches_columns_by_their_values(frame):
    X, y = frame
    full = paper_model().fit(X, y)
    restricted = paper_model(alpha_features=None, beta_features=None).fit(
        X[["t2", "t1"]].to_numpy(), y
    )
    statistic = 2 * (full.log_likelihood_ - restricted.log_likelihood_)
    expected = statistic, 3, stats.chi2.sf(statistic, 3)
    assert_allclose(likelihood_ratio_test(restricted, full), expected)
    fixed = paper_model(mu_features=["t1"], mu_offset="t2").fit(X, y)
    assert likelihood_ratio_test(fixed, full).df == 1


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda m, X, y: m.set_params(tau=0.4).fit(X, y), "differ in tau"),
        (lambda m, X, y: m.set_params(link="probit").fit(X, y), "link of mu"),
        (lambda m, X, y: m.set_params(alpha_link="softplus").fit(X, y), "link of alpha"),
        (lambda m, X, y: m.set_params(bounds=(0, 2)).fit(X, y), "bounds"),
        (lambda m, X, y: m.set_params(mu_offset="t3").fit(X, y), "mu_offset"),
        (lambda m, X, y: m.set_params(beta_features=["t1"]).fit(X, y), "not nested.*'t1' in beta"),
        (lambda m, X, y: m.set_params(beta_features=["t3"]).fit(X, y), "adds no coefficient"),
        (lambda m, X, y: m.fit(X[1:], y[1:]), "different data"),
        (lambda m, X, y: m.fit(X, y[::-1]), "different data"),
        (lambda m, X, y: m.fit(X.assign(t2=X["t2"] ** 2), y), "different data.*'t2'"),
        (lambda m, X, y: m.fit(X, y, np.full(600, 2)), "sample_weight differs"),
    ],
)
def test_likelihood_ratio_refuses(frame, fit, message):
    restricted = fit(paper_model(beta_features=None), *frame)
    with pytest.raises(ValueError, match=message):
        likelihood_ratio_test(restricted, paper_model().fit(*frame))


def test_likelihood_ratio_is_divided_by_the_mean_design_effect_of_a_sandwich(frame):
    small, plain = paper_model(alpha_features=None).fit(*frame), paper_model().fit(*frame)
    robust, tested = paper_model(cov_type="robust").fit(*frame), np.ix_([4, 5], [4, 5])
    effects = np.linalg.eigvals(
        np.linalg.solve(plain.covariance_[tested], robust.covariance_[tested])
    ).real
    ratio, adjusted = (likelihood_ratio_test(small, full) for full in (plain, robust))
    assert (ratio.method, adjusted.method, adjusted.df) == ("likelihood ratio", "Rao-Scott", 2)
    scale, df = (effects @ effects) / effects.sum(), effects.sum() ** 2 / (effects @ effects)
    assert_allclose(
        stats.chi2.logsf(adjusted.statistic, 2), stats.chi2.logsf(ratio.statistic / scale, df)
    )


def test_a_ratio_that_cannot_allow_for_the_clusters_is_refused():
    X, y = beta_frame()
    labels = np.arange(300) // 10
    small, full = (
        GB3QuantileRegressor(mu_features=terms, method="ml").fit(
            X.assign(one=labels == 0), y, clusters=labels
        )
        for terms in ("a", "a + one")
    )
    with pytest.raises(ValueError, match="single cluster"):
        likelihood_ratio_test(small, full)


@pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")
def test_maximum_likelihood_on_few_rows_has_the_references_of_least_squares():
    """Only the intervals and the p-values change, and only if the method was left to us."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 4)), expit(rng.normal(size=30))
    small, auto, named = (
        GB3QuantileRegressor(mu_features=columns, precision_features=None, method=method).fit(X, y)
        for columns, method in [([0], "auto"), ("all", "auto"), ("all", "ml")]
    )
    assert_allclose([auto.params_, auto.std_errors_], [named.params_, named.std_errors_])
    assert ["few-rows" in codes(x.summary()) for x in (auto, named)] == [False, True]
    criticals = [np.ptp(x.conf_int()[1]) / 2 / x.std_errors_[1] for x in (auto, named)]
    assert_allclose(criticals, [stats.t.ppf(0.975, 23) * np.sqrt(30 / 23), 1.959964], rtol=1e-5)
    wald, ratio = wald_test(auto, ["mu:x1", "mu:x2", "mu:x3"]), likelihood_ratio_test(small, auto)
    assert_allclose(wald.pvalue, stats.f.sf(wald.statistic * 23 / 30 / 3, 3, 23))
    assert_allclose(ratio.pvalue, stats.f.sf(np.expm1(ratio.statistic / 30) * 23 / 3, 3, 23))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")
@pytest.mark.filterwarnings("ignore::gb3quantile.OverfittedShapeWarning")
@pytest.mark.parametrize("params", [{"precision_features": None}, {"alpha_features": [0]}])
def test_maximum_likelihood_on_thirty_rows_covers(params):
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        model = GB3QuantileRegressor(**params).fit(rng.normal(size=(30, 4)), rng.beta(5, 8, 30))
        covered.append(model.conf_int()[1:5].prod(axis=1) < 0)
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.filterwarnings("ignore:.*too many for that to be checked")
@pytest.mark.parametrize(
    ("small", "full", "hypothesis"),
    [
        ({"mu_features": "a"}, "a + noise + C(g)", ["mu:noise", "mu:C(g)"]),
        ({"mu_features": "I(a + noise)"}, "a + noise", ["mu:a = mu:noise"]),
        ({"mu_features": "noise", "mu_offset": "a"}, "a + noise", ["mu:a = 1"]),
        ({"mu_features": "s(a)"}, "s(a) + noise", ["mu:noise"]),
        ({"mu_features": "a"}, "a + s(noise)", ["mu:s(noise)"]),
        ({"mu_features": "C(g)"}, "C(g, ref='3') + noise", ["mu:noise"]),
        ({"mu_features": "a", "l2_penalty": 1, "method": "ml"}, "a + noise", ["mu:noise"]),
    ],
)
def test_where_the_ratio_is_not_valid_the_test_is_walds(small, full, hypothesis):
    X, y = with_levels(30)
    small, full = GB3QuantileRegressor(0.8, **small), GB3QuantileRegressor(0.8, mu_features=full)
    found = likelihood_ratio_test(small.fit(X, y), full.fit(X, y))
    assert found.method == "Wald" and "Wald" in repr(found)
    assert_allclose(found, wald_test(full, hypothesis), rtol=1e-5)


def test_a_named_precision_lies_within_an_automatic_one():
    X, y = beta_frame()
    small, full = (
        GB3QuantileRegressor(mu_features="a", precision_features="a"),
        GB3QuantileRegressor(),
    )
    assert likelihood_ratio_test(small.fit(X, y), full.fit(X, y)).terms == ["mu:noise"]
    with pytest.raises(ValueError, match="automatic precision is not tested"):
        likelihood_ratio_test(small.set_params(mu_features="all").fit(X, y), full)


def test_a_line_is_tested_against_its_smooth():
    X, y = beta_frame()
    line, curve = (GB3QuantileRegressor(mu_features=f) for f in ("a", "s(a)"))
    bent = expit(logit(y) + 0.3 * X["a"] ** 2)
    straight, curved = (likelihood_ratio_test(line.fit(X, v), curve.fit(X, v)) for v in (y, bent))
    assert straight.pvalue > 0.05 and curved.pvalue < 1e-6
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(curve, line)


@pytest.mark.slow
def test_a_test_on_eight_clusters_keeps_its_size():
    labels, p_values = np.arange(160) // 20, []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(160, 4)), rng.beta(8, 12, 160)
        model = GB3QuantileRegressor(method="ml", cov_type="cluster").fit(X, y, clusters=labels)
        p_values.append(wald_test(model, [("mu", j) for j in range(4)]).pvalue)
    assert 0.025 < np.mean(np.array(p_values) < 0.05) < 0.08


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X * (1 + 1e-15),
        lambda X: (X - X.mean()) / X.std(),
        lambda X: X.astype("float32"),
        lambda X: X.assign(t1=X["t1"] + X["t3"], t2=X["t2"] - 5 * X["t1"]),
    ],
)
def test_likelihood_ratio_sees_through_rounding_units_and_combinations(frame, change):
    X, y = frame
    small = GB3QuantileRegressor(mu_features=["t1", "t2"], method="ml").fit(X, y)
    expected = likelihood_ratio_test(small, GB3QuantileRegressor(method="ml").fit(X, y))
    other = GB3QuantileRegressor(method="ml").fit(change(X), y * (1 - 1e-16))
    assert_allclose(likelihood_ratio_test(small, other), expected, rtol=1e-3)


def test_likelihood_ratio_tells_rare_levels_apart():
    X, y = beta_frame()
    rare = {f"r{k}": np.arange(300) == k for k in (0, 11, 13, 24)}
    X = X.assign(**rare)
    full = GB3QuantileRegressor(mu_features=["a", "r11", "r13"]).fit(X, y)
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(GB3QuantileRegressor(mu_features=["r0"]).fit(X, y), full)


def test_likelihood_ratio_ignores_the_scale_of_sampling_weights():
    X, y = beta_frame()
    models = [GB3QuantileRegressor(mu_features=c, cov_type="robust") for c in (["a"], "all")]
    first, second = (likelihood_ratio_test(*(m.fit(X, y, w) for m in models)) for w in (1, 1e4))
    assert_allclose(first, second, rtol=1e-6)


def with_levels(n_levels):
    X, y = beta_frame()
    return X.assign(g=np.random.default_rng(0).integers(n_levels, size=300).astype(str)), y


@pytest.mark.filterwarnings("ignore:.*is unbounded")
@pytest.mark.parametrize(
    ("n_levels", "small", "full", "df", "checked"),
    [
        (13, "C(g) + a", "C(g) / a", 12, True),
        (23, "C(g) + a", "C(g) / a", 22, False),
        (21, "C(g)", "C(g, ref='3') + a", 1, True),
        (30, "C(g)", "C(g, ref='3') + a", 1, False),
        (30, "C(g) + a", "noise + a + C(g)", 1, True),
        (30, "C(g) + a", "poly(a, 3) + C(g)", 2, True),
    ],
)
def test_likelihood_ratio_tests_wide_models_and_says_if_it_cannot_check(
    n_levels, small, full, df, checked
):
    X, y = with_levels(n_levels)
    small, full = (GB3QuantileRegressor(mu_features=f, method="ml") for f in (small, full))
    with nullcontext() if checked else pytest.warns(InferenceWarning, match="too many"):
        result = likelihood_ratio_test(small.fit(X, y), full.fit(X, y))
    assert_allclose(result[:2], [2 * (full.log_likelihood_ - small.log_likelihood_), df])


@pytest.mark.filterwarnings("ignore:.*is unbounded")
def test_likelihood_ratio_names_a_column_that_a_wide_model_does_not_use():
    X, y = with_levels(30)
    small, full = (
        GB3QuantileRegressor(mu_features=f"C(g) + {x}", method="ml")
        for x in ("noise", "poly(a, 2)")
    )
    with pytest.warns(InferenceWarning, match=r"\['mu:noise'\].*does not use \['noise'\]"):
        likelihood_ratio_test(small.fit(X, y), full.fit(X, y))
    with pytest.raises(ValueError, match=r"below the restricted.*does not use \['a'\]"):
        small.set_params(mu_features="C(g) + a").fit(X, y)
        likelihood_ratio_test(small, full.set_params(mu_features="C(g) + poly(noise, 2)").fit(X, y))


def test_likelihood_ratio_sees_the_shapes_and_the_precision_together(frame):
    X, y = frame
    small = paper_model(alpha_features=["t1"], beta_features=None).fit(X, y)
    shapes = {"alpha_features": ["t2"], "beta_features": "I(t1 + t2)"}
    full = paper_model(**shapes, precision_features="I(t1 + t2)").fit(X, y)
    assert likelihood_ratio_test(small, full).df == 2
    with pytest.raises(ValueError, match="not nested.*'t1' in alpha"):
        likelihood_ratio_test(small, full.set_params(beta_features=None).fit(X, y))
