import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.multitest import multipletests

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, outliers

from helpers import beta_frame, codes, symmetric, text_of

X, Y = beta_frame()
X.index = Y.index = [f"unit {k}" for k in range(300)]


def two_sided(at_most, at_least):
    return np.minimum(2 * np.minimum(at_most, at_least), 1)


def test_a_density_has_its_residuals_and_the_usual_adjustment():
    model = make_pipeline(StandardScaler(), GB3QuantileRegressor(bounds=(10, 20), method="ml")).fit(
        X, 10 + 10 * Y
    )
    y = 10 + 10 * Y.mask(Y.index == "unit 7", 1e-12)
    report = outliers(model, X, y, uncertainty=False)
    fitted = model[-1].predict_distribution(model[0].transform(X))
    found, p_values = report.to_frame(), two_sided(fitted.cdf(y), fitted.sf(y))
    assert found.index.equals(X.index)
    assert list(found) == ["observed", "expected", "ratio", "z", "p_value", "q_value"]
    assert_allclose(
        found[["p_value", "q_value"]].T,
        [p_values, multipletests(p_values, method="fdr_bh")[1]],
        1e-3,
    )
    assert_allclose(found["z"], stats.norm.ppf(fitted.cdf(y)), 1e-5)
    assert_allclose(found["ratio"][:5], ((y - 10) / (fitted.mean() - 10))[:5], 1e-6)
    assert f"Flagged {sum(found['q_value'] <= 0.05)} of 300 rows" in text_of(report)
    assert "--- unit 7 " in text_of(report)


def test_a_bound_has_its_whole_mass():
    y = Y.mask(np.arange(300) < 6, 0)
    model = gb3.InflatedGB3QuantileRegressor(zero_features=None).fit(X, y)
    found, fitted = (
        outliers(model, X, y, uncertainty=False).to_frame(),
        model.predict_distribution(X),
    )
    assert_allclose(found[["p_value", "z"]][:6], [[0.04, stats.norm.ppf(0.02)]] * 6, 1e-5)
    assert_allclose(found["p_value"][6:], two_sided(fitted.cdf(y), fitted.sf(y))[6:])
    unseen = outliers(model, X[:2], [1, 0.5])
    assert unseen.to_frame().iloc[0, 3:].tolist() == [np.inf, 0, 0]
    assert "unseen-bound" in codes(unseen)


def test_counts_are_exact_and_are_what_the_funnel_draws():
    rng = np.random.default_rng(0)
    table = X.assign(n=np.r_[0, rng.integers(1, 60, 299)])
    events = rng.binomial(table["n"], Y)
    y = events / table["n"]
    model = gb3.BinomialGB3QuantileRegressor(trials="n").fit(table, y)
    y = y.mask(np.arange(300) == (table["n"] * (table["a"] < -1)).argmax(), 1)
    found = outliers(model, table, y, uncertainty=False).to_frame()
    assert found.iloc[0].isna().all()
    found, n, k = found[1:], table["n"].to_numpy()[1:], (y * table["n"]).round().to_numpy()[1:]
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    rates = model.predict_distribution(table[1:]).ppf(
        special.ndtr(nodes).clip(0, 1 - 1e-16)[:, None]
    )
    tails = (
        weights @ x / weights.sum()
        for x in (stats.binom.cdf(k, n, rates), stats.binom.sf(k - 1, n, rates))
    )
    assert_allclose(found["p_value"], two_sided(*tails), 1e-3, 1e-9)
    assert_allclose(2 * stats.norm.sf(found["z"].abs()), found["p_value"])
    found = outliers(model, table, y).to_frame()[1:]
    funnel = gb3.plot.FunnelDisplay.from_estimator(model, table, y)
    assert_array_equal([funnel.ratios, funnel.p_values], found[["ratio", "p_value"]].T)
    assert_array_equal(funnel.ax_.lines[0].get_xdata(), n[found["q_value"] <= 0.05])
    assert funnel.ax_.lines[0].get_label().startswith("1 flagged")


def grouped(rng, effects, size):
    table = pd.DataFrame({"g": np.repeat(np.arange(len(effects)), size)})
    return table, symmetric(rng, effects[table["g"]])


def test_a_new_groups_effect_is_integrated_out():
    rng = np.random.default_rng(0)
    model = GB3QuantileRegressor(mu_features="(1 | g)").fit(*grouped(rng, rng.normal(size=30), 6))
    y, new = np.array([0.05, 0.4, 0.9]), pd.DataFrame({"g": [-1, -2, -3]})
    mu, alpha, beta = model.predict_params(new)
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)
    mus = special.expit(special.logit(mu) + model.group_sd_["mu:g"] * nodes[:, None]).clip(
        1e-12, 1 - 1e-12
    )
    below = weights @ gb3.gb3q.cdf(y, mus, alpha, beta, 0.5) / weights.sum()
    assert_allclose(
        outliers(model, new, y, uncertainty=False).to_frame()["z"], stats.norm.ppf(below), atol=1e-3
    )


def test_new_rows_of_small_groups_need_the_uncertainty():
    rng = np.random.default_rng(0)
    table, y = grouped(rng, effects := rng.normal(size=2000), 2)
    model, again = (
        GB3QuantileRegressor(mu_features="(1 | g)").fit(table, y),
        grouped(rng, effects, 2),
    )
    known, averaged = (outliers(model, *again, uncertainty=x) for x in (False, None))
    assert known.to_frame()["z"].std() > 1.15
    assert abs(averaged.to_frame()["z"].std() - 1) < 0.05


def test_new_rows_allow_for_the_error_of_a_small_fit():
    rng = np.random.default_rng(0)
    model = GB3QuantileRegressor().fit(rng.normal(size=(30, 1)), rng.beta(4, 6, 30))
    X = np.zeros((20, 1))
    y = model.predict_quantiles(X[:1], [0.998, 0.999, *np.linspace(0.1, 0.9, 18)])[0]
    assert (outliers(model, X, y).to_frame()["q_value"] > 0.05).all()
    assert (outliers(model, X, y, uncertainty=False).to_frame()["q_value"] <= 0.05).sum() == 2


@pytest.mark.parametrize("method", ["auto", "reml"])
def test_training_rows_are_judged_as_by_fits_without_them(method):
    table, y = X[:60], Y[:60].mask(Y.index[:60] == "unit 3", 0.995)
    model = GB3QuantileRegressor(method=method).fit(table, y)
    found, exact = outliers(model, table, y).to_frame()["z"][:12], []
    for row in table.index[:12]:
        without = clone(model).fit(table.drop(row), y.drop(row))
        exact.append(outliers(without, table.loc[[row]], y[[row]]).to_frame()["z"].item())
    assert_allclose(found["unit 3"], exact[3], 0.1)
    assert found["unit 3"] > outliers(model, table, y, uncertainty=False).to_frame()["z"]["unit 3"]
    clean = clone(model).fit(table.drop("unit 3"), y.drop("unit 3"))
    assert (
        np.corrcoef(found.drop("unit 3"), clean.residuals(table, y)[np.r_[:3, 4:12]])[0, 1] > 0.99
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_an_outlier_does_not_accuse_its_partner(weighted):
    rng = np.random.default_rng(0)
    table, y = grouped(rng, rng.normal(size=200), 2)
    y = special.expit(special.logit(np.asarray(y)) + 6 * np.isin(np.arange(400), [0, 30, 60]))
    weights = rng.uniform(0.8, 1.2, 400) if weighted else None
    model = GB3QuantileRegressor(mu_features="(1 | g)").fit(table, y, sample_weight=weights)
    found = outliers(model, table, y).to_frame()
    flagged = np.flatnonzero(found["q_value"] <= 0.05)
    assert flagged[:3].tolist() == [0, 30, 60]
    assert 61 not in flagged and len(flagged) <= 4
    if not weighted:  # given their own groups' effects, they would have a deviation of 0.7
        assert abs(found["z"][62:].std() - 1) < 0.1


def test_ordinary_pairs_have_the_z_of_their_differences():
    """With a wide spread between pairs, a row is judged by its partner alone."""
    rng = np.random.default_rng(1)
    table, y = grouped(rng, rng.normal(0, 3, 150), 2)
    differences = np.diff(special.logit(np.asarray(y)).reshape(-1, 2)).ravel()
    model = GB3QuantileRegressor(mu_features="(1 | g)").fit(table, y)
    z = outliers(model, table, y).to_frame()["z"].to_numpy().reshape(-1, 2)
    expected = differences / differences.std()
    kept = np.abs(expected) < 3  # further out, one row is deleted, and its partner stands alone
    assert_allclose(np.diff(z).ravel()[kept] / 2, expected[kept], atol=0.3)


def test_a_group_that_hides_its_rows_is_named():
    rng = np.random.default_rng(0)
    effects = rng.normal(0, 0.3, 50)
    for shift in (0, 4):
        table, y = grouped(rng, effects + shift * (np.arange(50) == 7), 6)
        model = GB3QuantileRegressor(mu_features="(1 | g)").fit(table, y)
        for report in (model.summary(), outliers(model, table, y)):
            assert [x.figures["levels"] for x in report.notes] == [[7]] * bool(shift)


def test_planted_outliers_are_found_at_the_promised_rate():
    rng, false_shares, n_found = np.random.default_rng(0), [], 0
    table = pd.DataFrame({"x": rng.normal(size=3000)})
    model = GB3QuantileRegressor().fit(table, symmetric(rng, table["x"]))
    for _ in range(40):
        y = symmetric(rng, table["x"][:500] + 3 * (np.arange(500) < 50))
        flagged = outliers(model, table[:500], y).to_frame()["q_value"].to_numpy() <= 0.05
        false_shares.append(flagged[50:].sum() / flagged.sum())
        n_found += flagged[:50].sum()
    assert 0.025 < np.mean(false_shares) < 0.065  # 0.045 is expected
    assert n_found > 0.95 * 2000


def test_a_grid_is_refused():
    with pytest.raises(ValueError, match="one of the grid's"):
        outliers(gb3.MultiQuantileGB3Regressor(taus=[0.2, 0.8]).fit(X, Y), X, Y)


def test_a_ratio_from_another_bound_than_0_says_so():
    for lower in (0, 10):
        model = GB3QuantileRegressor(bounds=(lower, 20)).fit(X, y := 10 + 10 * Y)
        assert ("distances from 10 " in text_of(outliers(model, X, y))) == bool(lower)


def test_the_p_values_of_an_inflated_model_have_a_floor():
    model = gb3.InflatedGB3QuantileRegressor(zero_features=None).fit(
        X, y := Y * (np.arange(300) % 9 > 0)
    )
    report = outliers(model, X, y, uncertainty=False)
    assert_allclose(report.to_frame()["p_value"][y == 0], 2 * np.mean(y == 0), 1e-6)
