import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gb3quantile import GB3QuantileRegressor, InferenceWarning, gb3q, wald_test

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
    if cov_type == "cluster":
        scores = np.eye(40)[labels].T @ scores * np.sqrt(40 / 39)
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
    table, t = model.summary().to_frame(), stats.t(7)
    ends = model.params_[:, None] + np.outer(model.std_errors_, t.interval(0.95))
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
