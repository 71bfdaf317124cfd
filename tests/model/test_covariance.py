import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gb3quantile import GB3QuantileRegressor, gb3q

from helpers import hessian, jacobian, mild, paper_model, textbook_rows


@pytest.mark.parametrize("penalty", [0.0, 10.0])
@pytest.mark.parametrize("cov_type", ["observed", "robust", "cluster"])
def test_against_numerical_derivatives(cov_type, penalty):
    X, y = mild(300, tau=0.25, link="probit")
    weights, labels = np.random.default_rng(0).uniform(0.5, 3, 300), np.arange(300) % 40
    model = paper_model(0.25, link="probit", cov_type=cov_type, shape_penalty=penalty)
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
