import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import gb3quantile as gb3
from gb3quantile.plot import TermDisplay

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(size=(500, 4)), columns=["b", "a", "c", "d"])
X = X.assign(g=RNG.choice(["$u", "v$"], 500), hour=RNG.integers(24, size=500))
X["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(900, size=500), "D")
X = X[(X["a"] < 0.6) | (X["b"] < 0.6)]
Y = gb3.gb3q.rvs(expit(5 * (X["a"] - 0.5) * (X["b"] - 0.5)), 40, 40, 0.5, random_state=RNG)


def drawn(formula):
    model = gb3.GB3QuantileRegressor(mu_features=formula).fit(X, Y)
    display = TermDisplay.from_estimator(model, X)
    display.figure_.canvas.draw()
    return model, display


def test_a_map_shows_the_term_and_fades_where_there_are_no_rows():
    model, display = drawn("s(a, b)")
    (panel,), (ax,) = display.panels, display.ax_
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    row = X[:1].assign(a=panel.x.grid[10], b=panel.y.grid[50])
    expected = model.predict_terms(row)["s(a, b)"][0]
    assert_allclose([panel.estimates[50, 10], panel.std_errors[50, 10]], expected)
    assert panel.fading[-1, -1] == 1 and panel.fading[:35, :35].mean() < 0.05
    assert ax.texts  # the labels of the contours


def test_many_columns_show_the_pairs_that_interact():
    panel = drawn("a + b + c + d + gp(a, b, c, d)")[1].panels[0]
    assert set(panel.pairs[0]) == {"a", "b"} and len(panel.pairs) == 6
    assert list(panel.strengths > 2 * panel.errors) == [True, *[False] * 5]
    assert panel.strengths[1] < panel.strengths[0] / 3
    assert_allclose(panel.strengths[0], 5 * X["a"].std() * X["b"].std(), rtol=0.3)


def test_cycles_dates_slopes_and_levels():
    model, display = drawn("s(hour, period=24) + s(date) + s(a):c + gp(b, g, k=10)")
    cycle, dates, _, first, second = display.panels
    assert (cycle.x[0], cycle.x[-1]) == (0, 24)
    assert_allclose(cycle.estimates[0], cycle.estimates[-1], atol=1e-12)
    assert (dates.x[0], dates.x[-1]) == (X["date"].min(), X["date"].max())
    assert "2021" in [label.get_text() for label in display.ax_[1].get_xticklabels()]
    assert display.ax_[2].get_ylabel().startswith("Slope of c")
    expected = model.predict_terms(X[:1].assign(b=second.x[5], g="v$"))["gp(b, g, k=10)"][0]
    assert_allclose([second.estimates[5], second.std_errors[5]], expected)
    assert first.term == "gp(b, g, k=10)[$u]"


def test_a_cycle_of_dates_is_drawn_by_weekdays_or_months():
    display = drawn("s(date, period=7) + s(date, period=365.25)")[1]
    week, year = ([label.get_text() for label in ax.get_xticklabels()] for ax in display.ax_)
    assert week[:2] == ["Mon", "Tue"] and year[:2] == ["Jan", "Mar"]


@pytest.mark.parametrize("formula", ["gp(date, a)", "gp(C(hour), g)", "gp(g)", "s(a, b):c"])
def test_every_kind_of_column_is_drawn(formula):
    assert np.isfinite(drawn(formula)[1].panels[0].estimates).all()
