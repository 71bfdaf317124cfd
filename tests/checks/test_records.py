"""Notes as records: what they hold, which report shows which, and how few there are."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gb3quantile as gb3
from gb3quantile._notes import KINDS

from helpers import ROOT, codes, note_of, symmetric, warns_of

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=400), "z": RNG.normal(size=400), "n": 30})
X["arm"], X["g"] = RNG.choice(["a", "b"], 400), np.arange(400) % 40
RATE = np.asarray(symmetric(RNG, 0.4 * X["x"] + RNG.normal(0, 0.3, 40)[X["g"]]))
ZEROS = RATE * (RNG.uniform(size=400) > expit(X["z"] - 2))
FAMILIES = {
    "plain": (gb3.GB3QuantileRegressor(), RATE),
    "inflated": (gb3.InflatedGB3QuantileRegressor(zero_features="z"), ZEROS),
    "counts": (gb3.BinomialGB3QuantileRegressor(trials="n"), RNG.binomial(30, RATE) / 30),
}


@pytest.mark.parametrize("formula", ["x + z + arm", "s(x) + z + (1 | g)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_an_ordinary_fit_prints_no_note_but_its_reference_levels(family, formula):
    model, y = FAMILIES[family]
    model.set_params(mu_features=formula).fit(X, y)
    assert codes(model.summary(exponentiate=True)) == ["reference-levels"] * ("arm" in formula)
    reports = model.effects(X), gb3.marginal_effects(model, X), gb3.marginal_predictions(model, X)
    for report in (*reports, gb3.influence(model, X, y), gb3.outliers(model, X, y)):
        assert not report.notes and set(str(report).splitlines()[-1]) == {"-"}


def test_a_note_shows_only_where_it_bears():
    with warns_of("separation"):
        model = gb3.InflatedGB3QuantileRegressor(mu_features="x + z", zero_features="arm")
        model.set_params(method="ml").fit(X, np.where(X["arm"] == "a", ZEROS, RATE))
    note = note_of(summary := model.summary(), "separation")
    assert (note.severity, note.parts) == ("warning", ("zero",))
    assert note.figures["names"] == ["arm[b]"] and str(note) == note.text
    assert note_of(summary, "reference-levels").severity == "info"
    assert "Separation" in summary.to_markdown(keep="zero")
    for options in ({"keep": "mu"}, {"drop": "separation"}, {"drop": "notes"}):
        assert "Separation" not in summary.to_markdown(**options)
    assert note in gb3.marginal_effects(model, X, ["x"], target="mean").notes
    with warns_of("aliased"):
        model = gb3.GB3QuantileRegressor(mu_features="x + z + I(2 * z)").fit(X, RATE)
    assert codes(model.summary()) == ["aliased"] and not gb3.marginal_effects(model, X, ["x"]).notes


def test_a_note_leaves_with_its_column_and_any_code_can_be_dropped():
    table = X.assign(site=np.where(X["g"] < 20, "north", "south"))
    summary = gb3.GB3QuantileRegressor(mu_features="x + arm + site").fit(table, RATE).summary()
    assert "Reference levels: arm = a." in summary.to_markdown(drop="site")
    assert "Reference" not in summary.to_markdown(keep=["mu:x"])
    assert summary.to_markdown(drop="few-rows") == summary.to_markdown()
    with pytest.raises(ValueError, match="nearest are \\['reference-levels'"):
        summary.to_markdown(drop="reference_levels")


def test_counts_without_spread_say_why_their_quantiles_are_equal():
    y = np.rint(30 * expit(X["x"] / 2) + X["z"].clip(-1, 1)) / 30
    model = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="x").fit(X, y)
    grid = gb3.MultiQuantileGB3Regressor(model, taus=[0.2, 0.8]).fit(X, y)
    assert codes(grid.summary()) == ["no-spread"]
    assert note_of(grid.summary(), "no-spread").text in grid.summary().to_markdown(keep="mu")
    report = gb3.marginal_effects(model, X, ["x"], taus=[0.2, 0.8])
    assert codes(report) == ["no-spread"]
    assert "Fitted at" in str(report)
    assert "Fitted at" not in str(gb3.marginal_effects(model, X, ["x"], target="mean"))
    assert codes(gb3.plot.QuantileCurveDisplay.from_estimator(model, X, y, "x")) == ["no-spread"]


def test_a_lack_of_fit_bears_on_every_column():
    model = gb3.InflatedGB3QuantileRegressor(mu_features="x + z", zero_features="x").fit(X, ZEROS)
    assert codes(gb3.marginal_effects(model, X, ["x"], target="mean")) == ["bound-lacks-columns"]


def test_notes_that_differ_in_more_than_numbers_stay_apart():
    table = X.assign(first=RATE, second=100 * RATE.round(3))
    with warns_of("leakage"):
        model = gb3.GB3QuantileRegressor(mu_features="first + second").fit(table, RATE)
    assert codes(gb3.marginal_effects(model, table)).count("leakage") == 2


def test_a_prediction_over_all_groups_has_the_notes_on_their_spread():
    with warns_of("variance-not-estimable"):
        model = gb3.GB3QuantileRegressor(mu_features="C(g) + (1 | g)").fit(X, RATE)
    for how, expected in (("fitted", False), ("average", True)):
        report = gb3.marginal_predictions(model, X, random_effects=how)
        assert ("variance-not-estimable" in codes(report)) is expected


def test_a_saved_note_is_data_without_words_or_rows():
    y = np.where(np.arange(400) == 7, 1.2345e-31, RATE)
    with warns_of("outliers") as (notes):
        model = gb3.GB3QuantileRegressor(mu_features="x").fit(X, y)
    assert "1.2345e-31" in notes[0].text
    saved = pickle.dumps(model)
    assert b"outliers" in saved and b"far outside" not in saved and b"1.2345e-31" not in saved
    assert pickle.loads(saved).summary().notes == model.summary().notes
    assert note_of(pickle.loads(pickle.dumps(model.summary())), "outliers").figures["n_rows"] == 1


def test_the_names_in_a_note_stay_text_and_can_be_renamed():
    name = "{0}{x!r:*}_<b>$"
    with warns_of("aliased"):
        model = gb3.GB3QuantileRegressor().fit(X[["x"]].assign(**{name: X["x"]}), RATE)
    summary = model.summary()
    assert f"'{name}'" in summary.notes[0].text and "<b>$" not in summary._repr_html_()
    assert r"'\{0\}\{x!r:*\}\_$<$b$>$\$'" in summary.to_latex()
    assert "'Twin'" in summary.to_markdown(rename={name: "Twin"})


def test_a_caption_has_at_most_two_lines():
    wide = X.assign(**{f"a_long_name_{k}": RNG.normal(size=400) for k in range(25)})
    model = gb3.GB3QuantileRegressor(method="ml", mu_features=". - n - g").fit(wide, RATE)
    curves = gb3.plot.QuantileCurveDisplay.from_estimator(model, wide, RATE, "z", at={"x": 2})
    assert codes(curves) == ["points-stray", "equal-slopes-forced"]
    first, second = curves.ax_.get_title("left").splitlines()
    assert first.startswith("Held at x = 2") and f"{first} {second}".endswith(curves.notes[0].text)
    curves.note = curves.held = ""
    assert not curves.plot().ax_.get_title("left")
    grid = gb3.MultiQuantileGB3Regressor(model, [0.2, 0.8]).fit(wide, RATE)
    assert (
        gb3.plot.CoefficientPathDisplay.from_estimator(grid).figure_.get_supxlabel().count("\n") < 2
    )


def test_the_manual_lists_every_code_and_marks_the_warnings():
    page = (ROOT / "docs" / "notes.md").read_text(encoding="utf-8").partition("## The codes")[2]
    cells = " ".join(line.split("|")[2] for line in page.splitlines() if line.startswith("|"))
    listed = {code: bool(mark) for code, mark in re.findall(r"`([a-z-]+)`(†?)", cells)}
    assert listed == {code: kind.category is not None for code, kind in KINDS.items()}
