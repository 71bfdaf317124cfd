"""Cycles, and the dates that they and other smooths take."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import codes

RNG = np.random.default_rng(0)
X = pd.DataFrame({"hour": RNG.uniform(0, 24, 400), "days": RNG.integers(0, 1000, 400)})
X["date"] = pd.Timestamp("1970-01-01") + pd.to_timedelta(X["days"], "D")
DAILY = np.exp(np.cos(2 * np.pi * X["hour"] / 24)) / 3
Y = gb3.gb3q.rvs(expit(DAILY + np.sin(X["days"] / 200) / 3), 40, 40, 0.5, random_state=RNG)


def fit(formula, table=X, **params):
    return GB3QuantileRegressor(mu_features=formula, tol=1e-11, **params).fit(table, Y)


def test_a_cycle_is_recovered_and_repeats_without_a_warning():
    model = fit("s(hour, period=24) + s(days)")
    share, error = model.predict_terms(X)["s(hour, period=24)"].T
    assert np.mean(np.abs(share - DAILY + DAILY.mean()) < 2 * error) > 0.85 and error.max() < 0.05
    assert_allclose(model.predict(X.assign(hour=X["hour"] - 240)), model.predict(X))


def test_a_cycle_does_not_depend_on_its_start_or_its_units():
    moved = X.assign(hour=(X["hour"] + 7.3) % 24 * np.pi / 12)
    expected = fit("s(hour, period=24)").predict(X)
    assert_allclose(fit("s(hour, period=2 * pi)", moved).predict(moved), expected, rtol=1e-6)


def test_sines_and_pi_and_a_column_named_pi():
    by_hand = X.assign(s=np.sin(X["hour"] * np.pi / 12), c=np.cos(X["hour"] * np.pi / 12))
    found = fit("sin(pi * hour / 12) + cos(pi * hour / 12)", method="ml").params_
    assert_allclose(found, fit("s + c", by_hand, method="ml").params_, rtol=1e-7)
    named = fit("I(2 * pi)", X.assign(pi=X["hour"] / 2)).params_
    assert_allclose(named, fit("I(hour)").params_, rtol=1e-7)


@pytest.mark.parametrize(
    "formula", ["s({})", "s({}, period=365.25)", "gp({}, hour, k=20)", "s({}):hour"]
)
def test_dates_are_days_in_any_container(formula):
    model, expected = (
        fit(formula.format("date")),
        fit(formula.format("days"), time="days").predict(X),
    )
    as_text = X.assign(date=X["date"].dt.strftime("%Y-%m-%d"))
    for table in (X, as_text, pl.from_pandas(X).cast({"date": pl.Date})):
        assert_allclose(model.predict(table), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="held dates at fit"):
        model.predict(X.assign(date=X["days"]))


def test_effects_and_warnings_speak_of_dates():
    model, twin = fit("s(date)"), fit("s(days)", time="days")
    found, expected = (gb3.marginal_effects(x, X, step=7).to_frame() for x in (model, twin))
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], 1e-6)
    with pytest.warns(gb3.ExtrapolationWarning, match="1970-01-0. to 1972-09"):
        model.predict(X.assign(date=pd.Timestamp("1990-01-01")))
    with pytest.warns(gb3.GB3Warning, match="repeats every 12 days"):
        fit("s(date, period=12)")


def test_the_band_is_wider_between_the_only_hours_that_were_seen():
    model = fit("s(hour, period=24)", X.assign(hour=(X["hour"] + 4) // 8 * 8))
    seen, between = model.predict_terms(pd.DataFrame({"hour": [8, 12]}))["s(hour, period=24)"][:, 1]
    assert between > 2 * seen


def test_a_sine_that_is_only_rounding_is_aliased():
    with pytest.warns(gb3.AliasedColumnWarning, match="'sin"):
        fit("sin(pi * days) + cos(pi * days)")


def test_times_keep_their_clock_through_summer_time():
    times = pd.date_range("2021-01-01 00:10", periods=400, freq="19h", tz="America/New_York")
    zoned = pd.DataFrame({"t": times})
    y = gb3.gb3q.rvs(expit(np.sin(np.pi * times.hour / 12)), 40, 40, 0.5, random_state=0)
    model = GB3QuantileRegressor(mu_features="s(t, period=1)").fit(
        zoned[times.hour != 2], y[times.hour != 2]
    )
    effect = gb3.marginal_effects(model, zoned[times.hour != 2])
    assert abs(effect.to_frame()["estimate"].item()) < 1e-9 and "step-around-cycle" in codes(effect)
    assert_allclose(model.predict(zoned.assign(t=times.tz_convert("UTC"))), model.predict(zoned))
    display = gb3.plot.QuantileCurveDisplay.from_estimator(model, zoned, feature="t")
    assert np.diff(display.grid).max() < 0.1


def test_part_of_a_cycle_and_packed_dates_draw_warnings():
    with pytest.warns(gb3.GB3Warning, match="cover only 24%"):
        model = fit("s(hour, period=100)")
    with pytest.warns(gb3.ExtrapolationWarning):
        model.predict(X.assign(hour=60))
    with pytest.warns(gb3.GB3Warning, match="dates written as numbers"):
        fit("s(date)", X.assign(date=X["date"].dt.strftime("%Y%m%d").astype(int)))
    with pytest.raises(ValueError, match="'unknown' is not a date"):
        fit("s(date)", X.assign(date=X["date"].astype(str).mask(X.index == 7, "unknown")))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("s(hour, period=0)", "positive number"),
        ("s(hour, period=days)", "positive number"),
        ("s(days, period=1)", "one place in the cycle"),
        ("s(all, period=24)", "takes no period"),
        ("date", r"s\(date\)"),
    ],
)
def test_errors_name_the_way_out(formula, words):
    with pytest.raises(ValueError, match=words):
        fit(formula)
