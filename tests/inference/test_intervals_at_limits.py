"""Intervals of averages where the delta method fails: on a bound, and at an infinite estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri
from statsmodels.stats.proportion import proportion_confint

import gb3quantile as gb3
from gb3quantile import InflatedGB3QuantileRegressor, marginal_effects, marginal_predictions
from gb3quantile._results.estimates import Estimate

from helpers import symmetric

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.uniform(1, 2, 200), "arm": np.repeat(["a", "b"], 100)})
Y = np.asarray(symmetric(RNG, 0.4 * X["x"] - 1))


def with_zeros(in_a, in_b, **options):
    y = np.where(np.arange(200) % 100 < np.repeat([in_a, in_b], 100), 0, Y)
    model = InflatedGB3QuantileRegressor(mu_features="x", zero_features="arm", **options)
    return model.fit(X, y, clusters=np.arange(200) % 50 if "cluster" in options.values() else None)


def test_two_medians_on_a_bound_that_they_might_leave_can_differ():
    model, at = with_zeros(51, 53), {"arm": ["a", "b"]}
    each = marginal_predictions(model, X, at=at).to_frame()
    report = marginal_predictions(model, X, at=at, compare="reference")
    difference = report.to_frame().iloc[0]
    assert difference["estimate"] == 0 and difference["p_value"] == 1
    assert difference["lower"] < -each["upper"][0] / 2 < 0 < each["upper"][1] / 2
    assert difference["upper"] > each["upper"][1] / 2
    far = marginal_effects(with_zeros(80, 85), X, ["arm"]).to_frame().iloc[0]
    assert far["lower"] == far["upper"] == 0


def test_a_percentage_near_a_jump_reaches_the_bound_and_stops_there():
    model = with_zeros(20, 48)
    found = marginal_effects(model, X, ["arm"], scale="percent").to_frame().iloc[0]
    ratios = model.predict(X.assign(arm="b")) / model.predict(X.assign(arm="a"))
    assert_allclose(found["estimate"], 100 * (ratios.mean() - 1))
    assert found["lower"] == -100 and found["upper"] > found["estimate"] + 10


@pytest.mark.parametrize("cov_type", ["observed", "robust", "cluster"])
def test_an_arm_without_zeros_gets_wilsons_interval_under_any_covariance(cov_type):
    with pytest.warns(gb3.SeparationWarning):
        model = with_zeros(20, 0, cov_type=cov_type, method="ml")
    found = marginal_predictions(model, X, at={"arm": "b"}, target="zero").to_frame()
    # Clusters have a t reference, with 49 degrees of freedom.
    assert_allclose(found["upper"], proportion_confint(0, 100, method="wilson")[1], 0.06)


def test_a_percentage_ignores_the_jumps_of_rows_that_do_not_count():
    y = np.where(np.arange(200) % 100 < 10, 0, Y)
    table = pd.concat([X.assign(site="p"), X.assign(site="q")])
    y = np.r_[y, np.where(np.arange(200) % 100 < np.repeat([10, 48], 100), 0, Y)]
    model = InflatedGB3QuantileRegressor(mu_features="x", zero_features="arm * site").fit(table, y)
    both, alone = (
        marginal_effects(model, rows, ["arm"], by="site", scale="percent", rows="fixed")
        .to_frame()
        .iloc[0]
        for rows in (table, table[:200])
    )
    assert_allclose([both["lower"], both["upper"]], [alone["lower"], alone["upper"]])


def many_levels(chance, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"arm": np.arange(900) % 2, "site": np.char.mod("s%d", np.r_[:900] // 30)})
    y = expit(0.5 + 0.3 * table["arm"] + rng.normal(0, 0.4, 900)) * (rng.uniform(size=900) > chance)
    return InflatedGB3QuantileRegressor(mu_features="arm", zero_features="site").fit(
        table, y
    ), table


@pytest.mark.parametrize("chance", [0.4, 0.6])
@pytest.mark.parametrize("seed", [1, 27])
def test_an_average_over_many_levels_near_a_jump_allows_for_its_bias(chance, seed):
    level = max((0.5 - chance) / (1 - chance), 0)
    truth = expit(np.r_[0.5, 0.8] + 0.4 * ndtri(level)).mean()
    found = marginal_predictions(*many_levels(chance, seed)).to_frame().iloc[0]
    assert found["lower"] <= min(truth, found["estimate"])
    assert max(truth, found["estimate"]) <= found["upper"] < 0.7


def test_a_percentage_over_many_levels_near_a_jump_keeps_its_error():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": rng.integers(2, size=2000), "site": np.r_[:2000] // 50})
    y = expit(0.05 * table["arm"] + rng.normal(-0.5, 0.6, 2000)) * (np.r_[:2000] % 50 > 20)
    model = InflatedGB3QuantileRegressor(mu_features="arm", zero_features="C(site)").fit(table, y)
    found = marginal_effects(model, table, ["arm"], scale="percent").to_frame().iloc[0]
    # Every site has the same share of zeros, so a fit without them is far from the jump.
    inside = InflatedGB3QuantileRegressor(mu_features="arm", zero_features=None).fit(table, y)
    peer = marginal_effects(inside, table, ["arm"], scale="percent").to_frame().iloc[0]
    assert found["std_error"] == pytest.approx(peer["std_error"], rel=0.25)


@pytest.mark.parametrize("zeros", [(20, 46), (46, 10), (44, 49)])
@pytest.mark.parametrize("scale", ["difference", "percent"])
def test_an_interval_near_a_jump_holds_the_percentiles_of_exact_draws(zeros, scale):
    model, rows = with_zeros(*zeros, method="ml"), X[:1].assign(x=1.5)
    draws = np.random.default_rng(1).multivariate_normal(model.params_, model.covariance_, 20_000)
    (intercept, slope, *_, in_a, shift), shapes = draws.T, np.exp(model.params_[2:4])
    ends = []
    for log_odds, fitted in ((in_a, model.params_[-2]), (in_a + shift, model.params_[-2:].sum())):
        level = 0.5 - 0.5 * np.exp(fitted + 2 * np.arcsinh((log_odds - fitted) / 2))
        ends.append(gb3.gb3q.ppf(level.clip(0), expit(intercept + 1.5 * slope), *shapes, 0.5))
    changes = ends[1] - ends[0]
    if scale == "percent":
        changes = 100 * changes[ends[0] > 0] / ends[0][ends[0] > 0]
    found = marginal_effects(model, rows, ["arm"], scale=scale).to_frame().iloc[0]
    assert np.mean(changes < found["lower"]) < 0.035 and np.mean(changes > found["upper"]) < 0.035
    assert found["upper"] - found["lower"] < 1.1 * np.ptp(np.quantile(changes, [0.001, 0.999]))


@pytest.mark.parametrize("zeros", [(10, 46), (40, 52), (46, 49), (35, 45)])
def test_a_simulated_interval_is_repeatable_and_agrees_with_its_p_value(zeros):
    model, state = with_zeros(*zeros), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again = (marginal_effects(model, X, ["arm"]).to_frame().iloc[0] for _ in range(2))
    assert first.equals(again) and np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002
    for factor in (0.9, 1.1):
        level = 1 - min(factor * first["p_value"], 0.999)
        found = marginal_effects(model, X, ["arm"], level=level).to_frame().iloc[0]
        assert (found["lower"] <= 0 <= found["upper"]) == (factor < 1 or first["p_value"] == 1)


@pytest.mark.parametrize(
    ("bias", "tail", "ends"),
    [(0, 0, [-1.96, 1.96]), (0, 10, [-1.96, 11.96]), (0.3, 0, [-2.26, 2.26])],
)
def test_a_long_tail_widens_only_its_own_side_and_a_bias_widens_both(bias, tail, ends):
    scores = ndtri((np.arange(2048) + 0.5) / 2048)
    found = Estimate(0.0, simulated=scores + bias + tail * (scores > 1.5)).tested(0.95)
    assert_allclose([found.lower, found.upper], ends, atol=0.01)
