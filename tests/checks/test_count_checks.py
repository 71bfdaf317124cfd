import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gb3quantile as gb3

from helpers import symmetric, warns_of

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=200), "n": RNG.integers(2000, 50000, 200)})
X["people"] = (X["n"] * RNG.uniform(1.5, 3, 200)).round()
EVENTS = RNG.binomial(X["n"], symmetric(RNG, -4 + 0.4 * X["x"]))
Y = EVENTS / X["n"]


def counts(trials="n", **params):
    return gb3.BinomialGB3QuantileRegressor(trials=trials, mu_features="x", **params)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (counts("people"), Y, "'people' is the denominator"),
        (counts("people"), Y.astype("float32"), "'people' is the denominator"),
        (counts("people"), Y.round(6), "'people' is the denominator"),
        (counts(bounds=(0, 100)), Y, r"fractions: set bounds=\(0, 1\)"),
        (counts(bounds=(0, 1000)), 100 * Y, r"percentages: set bounds=\(0, 100\)"),
        (counts(bounds=(0, 1000)), 10_000 * Y.where(Y < 0.1, 0), r"bounds=\(0, 10000\)"),
        (counts(bounds=(0, 100)), (100 * Y).round(), "rounded to steps of 1,"),
        (counts(), (200 * Y).round() / 200, "rounded to steps of 0.005,"),
    ],
)
def test_rates_that_are_not_events_over_these_trials_name_their_cause(model, y, message):
    with pytest.warns(gb3.GB3Warning, match=message):
        model.fit(X, y)
    (note,) = model._model.notes
    assert note in model.summary().notes


@pytest.mark.parametrize(
    "y", [Y, Y.astype("float32"), Y.round(4), np.floor(1e5 * Y) / 1e5, Y.map("{:.3g}".format)]
)
def test_rates_that_were_rounded_finely_are_silent(y):
    assert_allclose(counts().fit(X, y.astype(float)).mu_coef_, 0.4, atol=0.1)


def test_whole_percentages_of_few_trials_are_silent():
    few = X.assign(n=X["n"] % 80 + 10)
    events = np.random.default_rng(0).binomial(few["n"], 4 * Y)
    model = counts(bounds=(0, 100)).fit(few, (100 * events / few["n"]).round())
    assert_allclose(model.params_, counts().fit(few, events / few["n"]).params_, rtol=1e-6)


@pytest.mark.parametrize("weights", [X["n"] / X["n"].mean(), X["n"]])
def test_trials_that_are_weights_too_warn(weights):
    with pytest.warns(gb3.WeightScaleWarning) as caught:
        counts().fit(X, Y, sample_weight=weights)
    assert caught[0].message.note.code == "weighted-by-trials"


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (counts(), np.r_[X["n"][0] + 1, EVENTS[1:]], "pass events / trials"),
        (gb3.GB3QuantileRegressor(), EVENTS, "pass events / trials to Binomial"),
        (gb3.InflatedGB3QuantileRegressor(), EVENTS % 50, "pass events / trials to Binomial"),
        (counts(), np.c_[EVENTS, X["n"] - EVENTS], "cbind"),
        (counts(20), Y, r"X.assign\(n=20\)"),
        (counts(0), Y, "not the number of trials"),
    ],
)
def test_errors_give_the_way_out(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_a_few_weighted_rows_show_the_spread_that_their_copies_do():
    events = np.arange(5)
    weights = np.rint(20000 * stats.betabinom.pmf(events, 4, 10, 10))
    table = pd.DataFrame({"n": [4] * 5})
    model = gb3.BinomialGB3QuantileRegressor(trials="n").fit
    with pytest.warns(gb3.WeightScaleWarning, match="frequency weights"):
        quantiles = model(table, events / 4, weights).predict_quantiles(table[:1], [0.1, 0.9])
    assert_allclose(quantiles[0], stats.beta.ppf([0.1, 0.9], 10, 10), atol=0.005)


def test_a_wrong_denominator_shows_in_percentages_with_one_decimal():
    few = X.assign(n=X["n"] % 900 + 100, people=X["n"] % 900 + 137)
    y = (100 * np.random.default_rng(0).binomial(few["n"], 4 * Y) / few["n"]).round(1)
    counts(bounds=(0, 100)).fit(few, y)
    with pytest.warns(gb3.GB3Warning, match="'people' is the denominator"):
        counts("people", bounds=(0, 100)).fit(few, y)


def test_fractions_under_bounds_for_percentages_are_named_in_the_other_families():
    y = np.minimum(symmetric(np.random.default_rng(0), np.full(200, 1.0)) * 1.3, 1)
    with warns_of("piled-response") as notes:
        gb3.InflatedGB3QuantileRegressor(mu_features="x", bounds=(0, 100)).fit(X, y)
    assert notes[0].figures["fractions"]


def test_whole_percentages_over_the_wrong_trials_are_told_of_both_causes():
    few = X.assign(n=X["n"] % 40 + 50)
    with pytest.raises(ValueError, match="counts of events.*names the denominator"):
        counts(bounds=(0, 100)).fit(few, (300 * Y).round())


def test_rates_near_1_in_millions_of_trials_are_not_taken_for_percentages():
    many = X.assign(n=X["n"] * 1001)
    assert counts().fit(many, 1 - EVENTS / many["n"]).coef_[0] < -0.3


def test_the_log_of_the_trials_as_an_offset_warns():
    table = X.assign(logged=np.log(X["n"] / 1000).round(2), other=np.log(X["people"] / X["n"]))
    with pytest.warns(gb3.GB3Warning, match="'logged', is the log of the trials"):
        counts(mu_offset="logged").fit(table, Y)
    assert not counts(mu_offset="other").fit(table, Y)._model.notes


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (1e3 * Y, r"per 1,000: set bounds=\(0, 1000\)"),
        ((1e4 * Y).astype("float32"), r"per 10,000: set bounds=\(0, 10000\)"),
        (100 * Y, r"percentages: set bounds=\(0, 100\)"),
        ((50 * EVENTS + 1) / X["n"], "more events than trials"),
    ],
)
def test_rates_beyond_1_are_told_of_the_unit_that_gives_whole_events(y, message):
    with pytest.raises(ValueError, match=message):
        counts().fit(X, y)


@pytest.mark.parametrize("rate", [Y, Y.astype("float32"), Y.round(4)])
def test_events_that_carry_rounding_are_told_to_be_divided(rate):
    with pytest.raises(ValueError, match="pass events / trials") as caught:
        counts().fit(X, rate * X["n"] * (1 + 1e-15))
    assert "drop" not in str(caught.value)


def test_a_few_exact_rates_do_not_hide_coarse_rounding():
    with pytest.warns(gb3.GB3Warning, match="rounded to steps of 0.01,"):
        counts().fit(X, Y.round(2).mask(X.index < 3, Y))


def test_a_shrunken_rate_that_collapses_onto_a_bound_warns():
    model = counts().fit(X, Y)
    with (
        pytest.warns(gb3.ExtrapolationWarning, match="'x'"),
        pytest.warns(gb3.InferenceWarning, match="no width in 1 row"),
    ):
        model.shrunken_rates(X[:2].assign(x=[0, -30_000]), [Y[0], 0])
