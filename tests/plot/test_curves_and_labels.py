import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, plot

from helpers import inflated_frame, note_of, symmetric

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=600), "year": np.arange(600) % 5, "sex": list("fm") * 300})
Y = symmetric(RNG, 0.3 * X["x"] + 0.5 * X["year"] - 1)
MODEL = GB3QuantileRegressor(mu_features="x + C(year) + sex").fit(X, Y)
curves = plot.QuantileCurveDisplay.from_estimator


def boxes(texts):
    texts[0].figure.draw_without_rendering()
    return [Text.get_window_extent(text) for text in texts]


def are_apart(boxes):
    return not any(a.padded(-1).overlaps(b.padded(-1)) for a, b in itertools.combinations(boxes, 2))


def test_averaged_curves_are_means_over_each_panels_rows():
    options = {"taus": [0.1, 0.9], "by": "sex", "average": True, "n_points": 3}
    plain, banded = (curves(MODEL, X, Y, "x", level=x, **options) for x in (None, 0.9))
    for panel, sex in zip(plain.quantiles, "fm", strict=True):
        by_row = [
            MODEL.predict_quantiles(X[X["sex"] == sex].assign(x=x), [0.1, 0.9]) for x in plain.grid
        ]
        assert_allclose(panel, np.mean(by_row, axis=1))
    table = gb3.marginal_predictions(
        MODEL, X, at={"x": plain.grid}, by="sex", taus=[0.1, 0.9], level=0.9
    )
    assert_allclose(banded.quantiles, plain.quantiles)
    assert_allclose(
        banded.bands.swapaxes(0, 1).reshape(-1, 2), table.to_frame()[["lower", "upper"]]
    )
    assert plain.held == "" and "averaged over the rows" in plain.note


def test_the_picture_says_when_its_points_miss_its_curves():
    assert curves(MODEL, X, Y, "x").held.startswith("year = 2")  # of five equally common years
    first = curves(MODEL, X, Y, "x", taus=[0.9], at={"year": 0})
    above = np.mean(np.interp(X["x"], first.grid, first.quantiles[:, 0]) < Y)
    note = note_of(first, "points-stray")
    assert note.figures["share"] == above and note.figures["shifted"] and note.text in first.note
    alone = GB3QuantileRegressor(mu_features="x").fit(X, Y)
    assert not curves(alone, X, Y, "x").notes


def test_centiles_are_named_on_their_lines():
    taus = [0.004, 0.01, 0.02, 0.03, 0.11, 0.5, 0.97]
    display = curves(MODEL, X, Y, "x", taus=taus, line_labels=True)
    labels = list(display.ax_.texts)
    assert [x.get_text() for x in labels] == ["0.4th", "1st", "2nd", "3rd", "11th", "50th", "97th"]
    assert_allclose([x.xy[1] for x in labels], display.quantiles[-1])
    assert display.ax_.get_legend() is None and are_apart(boxes(labels))
    assert max(box.x1 for box in boxes(labels)) < display.ax_.bbox.x1


@pytest.mark.parametrize("by", ["x", "sex"])
def test_worms_by_a_column_hold_each_row_once(by):
    display = plot.QuantileResidualDisplay.from_estimator(MODEL, X, Y, by=by, n_simulations=39)
    codes = pd.qcut(X["x"], 4).cat.codes if by == "x" else X["sex"] == "m"
    assert len(display.ax_) == codes.nunique()
    for k, (ax, envelope) in enumerate(zip(display.ax_, display.envelope, strict=True)):
        normal, worm = np.asarray(ax.collections[-1].get_offsets()).T
        assert_allclose(normal + worm, np.sort(MODEL.residuals(X, Y)[codes == k]))
        assert_allclose(envelope[0], normal)


def test_paths_leave_out_what_cannot_differ_between_taus():
    def panels(**params):
        model = gb3.InflatedGB3QuantileRegressor(
            mu_features="t1", zero_features="t3", **params, method="ml"
        )
        grid = gb3.MultiQuantileGB3Regressor(model, [0.1, 0.9]).fit(*inflated_frame(400))
        return plot.CoefficientPathDisplay.from_estimator(grid)

    assert panels().terms == [("mu", "intercept")]
    assert "flat or infinite: mu:t1," in panels().note
    free = panels(precision_features="t1")
    assert ("mu", "t1") in free.terms and not any(part == "zero" for part, _ in free.terms)
    assert (
        panels(link="probit").ax_[0].get_ylabel().replace("\n", " ") == "Coefficient (probit scale)"
    )


def test_long_labels_are_whole_apart_and_inside_the_picture():
    rng, name = np.random.default_rng(0), "the_number_of_patients_who_were_admitted_" * 3
    table = pd.DataFrame({name: np.r_[500:508, rng.integers(20, 900, 292)]})
    y = rng.binomial(table[name], symmetric(rng, np.full(300, -2.0), 40)) / table[name]
    model = gb3.BinomialGB3QuantileRegressor(trials=name).fit(table, y)
    labels = [f"The General Infirmary and Children's Hospital, site {k}" for k in range(300)]
    y[:8] = 200 / table[name][:8]
    display = plot.FunnelDisplay.from_estimator(model, table, y, labels=labels, max_labels=8)
    texts = [*display.ax_.texts, display.ax_.xaxis.label]
    assert {x.get_text().replace("\n", " ") for x in texts[:-1]} == set(labels[:8])
    assert "".join(texts[-1].get_text().split()) == f"{name}(logscale)"
    assert are_apart(boxes(texts))
    assert all(display.figure_.bbox.contains(*p) for box in boxes(texts) for p in box.corners())


def test_curves_of_the_true_rate_say_so():
    table, y = X.assign(n=20), np.random.default_rng(2).binomial(20, Y) / 20
    model = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="x + year").fit(table, y)
    assert "of the true rate" in curves(model, table, y, "x").note
    assert "true rate" not in curves(MODEL, X, Y, "x").note


def test_points_on_a_bound_count_by_their_share():
    y = Y * (np.random.default_rng(1).logistic(size=600) > X["year"] - 3)
    model = gb3.InflatedGB3QuantileRegressor(mu_features="x + year", zero_features="year").fit(X, y)
    display = curves(model, X, y, "x", taus=[0.25], at={"year": 0})
    assert abs(note_of(display, "points-stray").figures["right"] - 0.25) < 0.04


@pytest.mark.parametrize("level", [None, 0.9])
def test_an_average_that_is_not_estimable_is_a_gap(level):
    kept = (X["year"] < 4) | (X["sex"] == "f")
    with pytest.warns(gb3.AliasedColumnWarning):
        model = GB3QuantileRegressor(mu_features="C(year) * sex").fit(X[kept], Y[kept])
    with pytest.warns(gb3.InferenceWarning, match="not estimable"):
        display = curves(
            model, X[kept], Y[kept], "year", level=level, average=True, line_labels=True
        )
    assert np.isnan(display.quantiles).all(axis=1).tolist() == [False] * 4 + [True]


def test_one_far_point_does_not_squash_the_curves():
    y = np.array(Y) / 20
    model = GB3QuantileRegressor(mu_features="x", method="ml").fit(X, y)
    y[0] = 0.9
    display = curves(model, X, y, "x", level=0.9)
    assert display.ax_.get_ylim()[1] < 0.1 and display.y[0] == 0.9
    assert [text.get_text() for text in display.ax_.texts] == ["0.9"]
    assert "90% bands" in display.ax_.get_legend().get_title().get_text()
    assert not curves(MODEL, X, Y, "x").ax_.texts


def test_labels_stand_clear_of_a_factors_points():
    ax = curves(MODEL, X, Y, "sex", line_labels=True).ax_
    lefts = [box.x0 for box in boxes(ax.texts)]
    assert min(lefts) > ax.transData.transform(ax.collections[0].get_offsets())[:, 0].max()


def test_a_factors_name_chooses_the_paths_of_its_levels():
    grid = gb3.MultiQuantileGB3Regressor(MODEL, [0.2, 0.8]).fit(X, Y)
    display = plot.CoefficientPathDisplay.from_estimator(grid, terms=[("mu", "C(year)"), "mu:x"])
    assert display.terms == [*(("mu", f"C(year)[{k}]") for k in range(1, 5)), ("mu", "x")]
