import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn import clone

from gb3quantile import (
    BinomialGB3QuantileRegressor,
    GB3QuantileRegressor,
    InferenceWarning,
    InflatedGB3QuantileRegressor,
    gb3q,
    likelihood_ratio_test,
    marginal_effects,
    wald_test,
)

from helpers import (
    beta_frame,
    codes,
    hessian,
    jacobian,
    mild,
    paper_model,
    real,
    textbook_rows,
)


@pytest.mark.parametrize("penalty", [0.0, 10.0])
@pytest.mark.parametrize("cov_type", ["observed", "robust", "cluster"])
def test_against_numerical_derivatives(cov_type, penalty):
    X, y = mild(300, tau=0.25, link="probit")
    weights, labels = np.random.default_rng(0).uniform(0.5, 3, 300), np.arange(300) % 40
    model = paper_model(0.25, link="probit", cov_type=cov_type, shape_penalty=penalty)
    model.set_params(weight_type="frequency" if cov_type == "observed" else "auto")
    model.fit(X, y, weights, [f"g{k}" for k in labels] if cov_type == "cluster" else None)

    def rows(params):
        return weights * textbook_rows(params, X, y, 0.25, "probit")

    variance = np.diag(np.cov(X.T, aweights=weights, ddof=0))
    ridge = penalty * np.diag(np.r_[0, 0, 0, 0, variance[:2], 0, variance[2]])
    expected = bread = np.linalg.inv(ridge - hessian(lambda p: rows(p).sum(), model.params_))
    scores = jacobian(rows, model.params_)
    members = np.eye(40)[labels] if cov_type == "cluster" else np.eye(300)
    scores, (mu, a, b) = members.T @ scores, model.predict_params(X)
    # Each row's expected information in each predictor, summed over a grid of normal scores.
    z, information = np.linspace(-6.5, 6.5, 53), np.zeros((3, 300))
    for level, share in zip(stats.norm.cdf(z), stats.norm.pdf(z) / 4, strict=True):
        at = gb3q.ppf(level, mu, a, b, 0.25).clip(1e-12, 1 - 1e-12)
        by_intercept = jacobian(
            lambda p, at=at: textbook_rows(p, X, at, 0.25, "probit"), model.params_
        )
        information += share * by_intercept[:, [0, 3, 6]].T ** 2 * weights
    for span, columns, own in zip(
        np.split(np.arange(8), [3, 6]), ([0, 1], [0, 1], [2]), information, strict=True
    ):
        design = np.c_[np.ones(300), X[:, columns]]
        by_unit = np.einsum("ng,n,nj,nk->gjk", members, own, design, design, optimize=True)
        total = by_unit.sum(axis=0) + ridge[np.ix_(span, span)]
        scores[:, span] = np.linalg.solve(total - by_unit, scores[:, span, None])[..., 0] @ total
    if cov_type != "observed":
        expected = bread @ scores.T @ scores @ bread
    assert_allclose(model.covariance_, expected, rtol=1e-4, atol=1e-7)
    assert_allclose(model.std_errors_, np.sqrt(np.diag(expected)), rtol=1e-4)


def test_expected_and_observed_agree_in_a_large_sample():
    X, y = mild(15_000)
    observed, expected = (paper_model(cov_type=k).fit(X, y) for k in ("observed", "expected"))
    assert_allclose(expected.std_errors_, observed.std_errors_, rtol=0.04)
    assert np.abs(expected.std_errors_ / observed.std_errors_ - 1).max() > 1e-4


@pytest.mark.slow
def test_cluster_intervals_cover_where_the_default_ones_do_not():
    """A Gaussian copula ties the rows of a cluster together, and leaves each row exactly GB3."""
    rng, labels = np.random.default_rng(0), np.arange(600) // 10
    covered = {"observed": [], "cluster": []}
    for _ in range(200):
        x = rng.normal(size=60)[labels]
        u = stats.norm.cdf((rng.normal(size=60)[labels] + rng.normal(size=600)) / np.sqrt(2))
        y = gb3q.ppf(u, stats.logistic.cdf(-1 + 0.5 * x), 2, 3, 0.5)
        for kind, hits in covered.items():
            model = GB3QuantileRegressor(cov_type=kind)
            model.fit(x[:, None], y, clusters=labels if kind == "cluster" else None)
            lower, upper = model.conf_int()[1]
            hits.append(lower < 0.5 < upper)
    assert 0.89 <= np.mean(covered["cluster"]) <= 0.99
    assert np.mean(covered["observed"]) < 0.75


def clustered(rng, sizes, n_treated, tau=0.5):
    """A table with no effects, whose rows are GB3 and have the correlation 0.5 in a cluster."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    X = pd.DataFrame({"w": rng.normal(size=len(sizes))[g], "treated": 1.0 * (g < n_treated)})
    u = stats.norm.cdf((rng.normal(size=len(sizes))[g] + rng.normal(size=len(g))) / np.sqrt(2))
    return X, gb3q.ppf(u, 0.3, 5, 8, tau), g


@pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")
@pytest.mark.parametrize("kind", ["plain", "weights", "counts", "inflated", "groups"])
def test_the_errors_are_those_of_refits_without_each_cluster(kind):
    rng = np.random.default_rng(1)
    X, y, g = clustered(rng, [20, 30, 40, 50, 60, 70, 80, 130], 4)
    params = {"mu_features": "w + treated", "method": "ml"}
    model, at = GB3QuantileRegressor(**params), [1, 2]
    weights = rng.uniform(0.5, 3, len(y)) if kind == "weights" else np.ones(len(y))
    if kind == "counts":
        model, y = BinomialGB3QuantileRegressor(trials="n", **params), rng.binomial(60, y) / 60
    elif kind == "inflated":
        model = InflatedGB3QuantileRegressor(zero_features="w", **params)
        y, at = np.where(y < 0.24, 0.0, y), [-1]
    elif kind == "groups":
        model.set_params(mu_features="w + treated + (1 | h)")
    X = X.assign(n=60, h=np.arange(len(y)) // 5)
    refits = [clone(model).fit(X[g != k], y[g != k], weights[g != k]).params_ for k in range(8)]
    model.fit(X, y, weights, clusters=g)
    expected = np.linalg.norm(refits - model.params_, axis=0)
    # One Newton step stands for each refit, and is roughest for a binary outcome.
    assert_allclose(model.std_errors_[at], expected[at], rtol=0.25 if kind == "inflated" else 0.15)


def test_a_wide_factor_gets_the_jackknife_of_its_dummies():
    rng = np.random.default_rng(0)
    X, y, g = clustered(rng, [10] * 40 + [400] * 4, 20)
    X["level"] = rng.permutation(len(y)) % 150
    model = GB3QuantileRegressor(mu_features="w + treated + C(level)", method="ml")
    dummies = np.c_[X[["w", "treated"]], np.eye(150)[X["level"], 1:]]
    dense = GB3QuantileRegressor(method="ml").fit(dummies, y, clusters=g)
    assert_allclose(model.fit(X, y, clusters=g).conf_int()[1:3], dense.conf_int()[1:3], rtol=1e-3)


@pytest.mark.slow
def test_intervals_from_few_clusters_hold_the_rows_of_new_ones():
    rng, held = np.random.default_rng(0), []
    for _ in range(300):
        (X, y, g), (new, y_new, _) = (clustered(rng, x, 4) for x in ([25] * 8, [1] * 8))
        model = GB3QuantileRegressor(mu_features="treated").fit(X, y, clusters=g)
        lower, upper = model.predict_interval(new).T
        held.append(np.mean((lower < y_new) & (y_new < upper)))
    assert 0.88 < np.mean(held) < 0.93


def test_few_treated_clusters_have_few_degrees_of_freedom_in_every_result():
    """Three clusters against very many give the one-sample t on 2 df, of sqrt(2 / 3) jackknives."""
    X, y, g = clustered(np.random.default_rng(0), [5] * 300, 3)
    model = GB3QuantileRegressor(mu_features="treated", method="ml").fit(X, y, clusters=g)
    critical = np.ptp(model.conf_int()[1]) / 2 / model.std_errors_[1]
    assert_allclose(critical, stats.t.ppf(0.975, 2) * np.sqrt(2 / 3), rtol=0.05)
    effect = marginal_effects(model, X, "treated").to_frame().iloc[0]
    assert_allclose((effect["upper"] - effect["lower"]) / 2 / effect["std_error"], critical, 0.02)
    widths = np.ptp(special.logit(model.predict_confidence_interval(X.iloc[[0, -1]])), axis=1)
    errors = np.sqrt([model.covariance_[:2, :2].sum(), model.covariance_[0, 0]])
    assert_allclose(widths / 2 / errors, [critical, 1.97], rtol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")
@pytest.mark.parametrize("params", [{"method": "ml"}, {"tau": 0.9}])
@pytest.mark.parametrize(
    ("sizes", "n_treated"),
    [([30] * 8, 4), (np.rint(3 * 1.09 ** np.arange(50)).astype(int), 40), ([10] * 30, 2)],
)
def test_few_unequal_or_few_treated_clusters_cover(sizes, n_treated, params):
    rng, covered, rejected = np.random.default_rng(0), [], []
    for _ in range(150):
        X, y, g = clustered(rng, sizes, n_treated, params.get("tau", 0.5))
        small, model = (
            GB3QuantileRegressor(mu_features=terms, **params).fit(X, y, clusters=g)
            for terms in ("w", "w + treated")
        )
        covered.append(model.conf_int()[1:3].prod(axis=1) < 0)
        rejected.append(likelihood_ratio_test(small, model).pvalue < 0.05)
    assert np.mean(covered, axis=0).min() > 0.9 and np.mean(rejected) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")
def test_the_sandwich_covers_the_slope_of_a_skewed_column():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        x, y = np.exp(1.5 * rng.normal(size=(200, 1))), gb3q.ppf(rng.random(200), 0.3, 5, 8, 0.5)
        model = GB3QuantileRegressor(cov_type="robust", method="ml").fit(x, y)
        covered.append(model.conf_int()[1].prod())
    covered = np.array(covered)
    assert (
        np.isnan(covered).mean() < 0.03 and 0.92 < np.mean(covered[~np.isnan(covered)] < 0) < 0.995
    )


def test_without_a_covariance(frame):
    X, y = frame
    model = paper_model(cov_type=None).fit(X, y)
    assert model.covariance_ is None
    assert model.summary().to_frame()["std_error"].isna().all()
    assert model.effects(X).to_frame()["lower"].isna().all()
    for call in (model.conf_int, lambda: model.predict_confidence_interval(X)):
        with pytest.raises(ValueError, match="cov_type=None"):
            call()


@pytest.mark.parametrize(
    ("cov_type", "clusters", "message"),
    [
        ("cluster", None, "needs a label"),
        ("observed", np.arange(600), "would ignore it"),
        ("cluster", np.zeros(600), "one label"),
        ("cluster", ["a", None, "b"] * 200, "missing value.*200 rows"),
        ("cluster", np.arange(5), "inconsistent"),
        ("cluster", "t1", r"X\['t1'\]"),
    ],
)
def test_bad_clusters(frame, cov_type, clusters, message):
    with pytest.raises(ValueError, match=message):
        paper_model(cov_type=cov_type).fit(*frame, clusters=clusters)


def test_long_integer_labels_stay_distinct(frame):
    labels = np.arange(600) % 50
    fits = [paper_model(cov_type="cluster").fit(*frame, clusters=labels + k) for k in (0, 2**60)]
    assert_allclose(fits[1].covariance_, fits[0].covariance_)


def test_clusters_get_t_references_everywhere():
    X, y = beta_frame()
    model = GB3QuantileRegressor(cov_type="cluster").fit(X, y, clusters=np.arange(300) % 8)
    table, t = model.summary().to_frame(), stats.t(model._model.dfs)
    assert_allclose(model._model.dfs[:3], 7, rtol=0.01)  # the clusters are alike
    ends = model.params_[:, None] + (model.std_errors_ * t.interval(0.95)).T
    assert_allclose([table[["lower", "upper"]], model.conf_int()], [ends, ends])
    assert_allclose(table["p_value"], 2 * t.sf(np.abs(table["z"])))
    assert_allclose(wald_test(model, ["mu:noise"]).pvalue, table.loc[("mu", "noise"), "p_value"])
    assert_allclose(model.predict_confidence_interval(0 * X[:1])[0], stats.logistic.cdf(ends[0]))
    effect = model.effects(X, method="taylor").to_frame().loc[("mu", "a"), ["lower", "upper"]]
    assert_allclose(effect, 100 * np.expm1(ends[1] / 2))


def test_dummies_of_the_clusters_themselves_get_no_standard_errors():
    table = real("us_county_cfr").query("cases >= 50 and deaths > 0")
    model = GB3QuantileRegressor(
        mu_features=["log_density", "state"], cov_type="cluster", method="ml"
    )
    model.fit(table, table["cfr"], clusters=table["state"])
    known = [n for n, e in zip(model.param_names_, model.std_errors_, strict=True) if e > 0]
    assert known == ["mu:log_density", "alpha:intercept", "beta:intercept"]
    assert "single-cluster" in codes(model.summary())
    assert model.effects(table).to_frame()["lower"].notna().sum() == 1
    with pytest.raises(ValueError, match="single cluster"):
        wald_test(model, [("mu", "state")])


@pytest.mark.parametrize(("cov_type", "size"), [("robust", 1), ("cluster", 1), ("cluster", 10)])
def test_a_column_that_one_unit_informs_gets_no_standard_error(cov_type, size):
    X, y = beta_frame()
    X["treated"] = 1e6 * (np.arange(300) < size)
    model = GB3QuantileRegressor(cov_type=cov_type, method="ml")
    model.fit(X, y, clusters=np.arange(300) // 10 if cov_type == "cluster" else None)
    assert np.isnan(model.std_errors_).tolist() == [False] * 3 + [True] + [False] * 2
    with pytest.warns(InferenceWarning, match="row 0"):
        ends = model.predict_confidence_interval(X)
    assert np.isnan(ends[:, 0]).tolist() == (X["treated"] > 0).tolist()
