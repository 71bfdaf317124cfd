import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gb3quantile import (
    GB3QuantileRegressor,
    InflatedGB3QuantileRegressor,
    MultiQuantileGB3Regressor,
)
from gb3quantile.plot import (
    CoefficientPathDisplay,
    InfluenceDisplay,
    QuantileCalibrationDisplay,
    QuantileCurveDisplay,
    QuantileResidualDisplay,
    TermDisplay,
)

from helpers import PAPER, inflated_frame, paper_model, real, symmetric


@pytest.fixture(autouse=True)
def draw_and_close():
    plt.close("all")
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def points(display):
    return np.asarray(display.scatter_.get_offsets()).T


def test_residual_plots_show_the_residuals(frame):
    X, y = frame
    model = make_pipeline(StandardScaler(), paper_model()).fit(X, y)
    residuals = model[-1].residuals(model[0].transform(X), y)

    def show(**options):
        return points(QuantileResidualDisplay.from_estimator(model, X, y, **options))

    normal, ordered = show()
    assert_allclose(ordered, np.sort(residuals))
    assert_allclose(show(kind="worm"), [normal, ordered - normal])
    assert_allclose(show(kind="fitted"), [model.predict(X), residuals])
    assert_allclose(show(feature="t2"), [X["t2"], residuals])
    with pytest.raises(ValueError, match="go together"):
        show(kind="feature")


@pytest.mark.slow
def test_the_envelope_holds_a_right_model_and_not_a_wrong_one(frame):
    X, y = frame

    def envelope(model, refit, rows=slice(None)):
        options = {"refit": refit, "n_simulations": 60, "random_state": 0}
        display = QuantileResidualDisplay.from_estimator(
            model.fit(X, y), X[rows], y[rows], **options
        )
        _, low, high = display.envelope
        ordered = np.sort(display.residuals)
        return np.mean((ordered >= low) & (ordered <= high)), np.median(high - low)

    known, refitted = envelope(paper_model(), False), envelope(paper_model(), True)
    assert min(known[0], refitted[0]) > 0.85
    # Rows that are not those of the fit have a mean and a spread of their own.
    assert refitted[1] < 0.8 * envelope(paper_model(), False, slice(1, None))[1]
    assert refitted[1] == pytest.approx(known[1], rel=0.2)
    wrong = QuantileResidualDisplay.from_estimator(paper_model().fit(X, y), X, y[::-1])
    assert np.mean(np.sort(wrong.residuals) < wrong.envelope[1]) > 0.2


def test_coefficient_paths_have_three_bands(frame):
    model = MultiQuantileGB3Regressor(paper_model(), [0.9, 0.1, 0.5]).fit(*frame)
    display = CoefficientPathDisplay.from_estimator(model)
    ax, fits = display.ax_[1], [model.estimators_[k] for k in (1, 2, 0)]
    assert (len(display.ax_), ax.get_title()) == (8, "mu: t1")
    assert_allclose(ax.lines[0].get_data(), [[0.1, 0.5, 0.9], [fit.coef_[0] for fit in fits]])
    for band, level in zip(ax.collections[::2], (0.99, 0.95, 0.9), strict=True):
        ends = np.array([fit.conf_int(level)[1] for fit in fits])
        assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(ends))
    figure, own = plt.subplots()
    assert CoefficientPathDisplay.from_estimator(model, terms=[("mu", "t2")], ax=own).ax_[0] is own
    assert display.plot(ax=own).figure_ is figure
    with pytest.raises(ValueError, match="MultiQuantileGB3Regressor"):
        CoefficientPathDisplay.from_estimator(fits[0])


def test_an_infinite_coefficient_is_not_drawn():
    table = real("food_expenditure")
    model = MultiQuantileGB3Regressor(GB3QuantileRegressor(method="ml"))
    model.fit(table[["income", "persons"]], table["food_share"])
    display = CoefficientPathDisplay.from_estimator(model, terms=["beta:intercept"])
    assert np.isnan(display.ax_[0].lines[0].get_ydata()).all()


@pytest.mark.parametrize("library", [pd, pl])
def test_curves_hold_other_columns_at_typical_values(frame, library):
    X, y = frame
    columns = {"t1": X["t1"].to_numpy(), "t2": X["t2"].to_numpy(), "g": ["a", "b", "b"] * 200}
    model = GB3QuantileRegressor().fit(table := library.DataFrame(columns), y)
    display = QuantileCurveDisplay.from_estimator(model, table, y, "t1", taus=[0.8, 0.2])
    held = pd.DataFrame({"t1": display.grid, "t2": np.sort(X["t2"])[299], "g": "b"})
    assert_allclose(display.lines_[1].get_ydata(), model.predict_quantiles(held, [0.8])[:, 0])
    assert display.held == f"t2 = {held['t2'][0]:.4g}, g = b"
    assert display.held in display.ax_.get_title("left")
    by_level = QuantileCurveDisplay.from_estimator(
        model, table, y, "g", at={"t1": 1, "t2": -1}, level=0.9
    )
    held = pd.DataFrame({"t1": 1, "t2": -1, "g": ["a", "b"]})
    assert_allclose(by_level.quantiles[:, 2], model.predict(held))
    assert_allclose(by_level.bands[:, 2], model.predict_confidence_interval(held, 0.9))
    assert [label.get_text() for label in by_level.ax_.get_xticklabels()] == ["a", "b"]
    panels = QuantileCurveDisplay.from_estimator(model, table, y, "t1", by="g", at={"t2": 0})
    for quantiles, level in zip(panels.quantiles, "ab", strict=True):
        assert_allclose(
            quantiles[:, 2], model.predict(pd.DataFrame({"t1": panels.grid, "t2": 0, "g": level}))
        )
    with pytest.raises(ValueError, match="does not use 't2'"):
        QuantileCurveDisplay.from_estimator(
            model.set_params(mu_features="t1 + g").fit(table, y), table, y, "t2"
        )


def test_calibration_counts_rows_below_each_quantile(frame):
    X, y = frame
    model = MultiQuantileGB3Regressor(paper_model(), [0.7, 0.2]).fit(X.to_numpy(), y)
    display = QuantileCalibrationDisplay.from_estimator(model, X.to_numpy(), y)
    observed = (y[:, None] <= model.predict(X.to_numpy())).mean(axis=0)
    assert_array_equal(display.line_.get_data(), [[0.2, 0.7], observed[::-1]])
    assert len(QuantileCurveDisplay.from_estimator(model, X.to_numpy()).lines_) == 2


@pytest.mark.slow
def test_a_right_inflated_model_follows_the_diagonal():
    X, y = inflated_frame(6000)
    model = InflatedGB3QuantileRegressor(zero_features=[2], one_features=[0], **PAPER).fit(X, y)
    for estimator in (model, MultiQuantileGB3Regressor(model, [0.05, 0.5, 0.95]).fit(X, y)):
        display = QuantileCalibrationDisplay.from_estimator(estimator, X, y)
        assert_allclose(display.observed, display.nominal, atol=0.015)
    assert QuantileCurveDisplay.from_estimator(model, X, y, "t3").quantiles.min() == 0
    residuals = QuantileResidualDisplay.from_estimator(model, X, y, random_state=0).residuals
    assert_array_equal(residuals, model.residuals(X, y, random_state=0))


def test_names_are_not_read_as_mathematics(frame):
    X, y = frame
    name = r"cost in $ \bad{ per $"
    X = X.rename(columns={"t1": name}).assign(g=["$a^$", "$_b"] * 300)
    y = pd.Series(y, name="$_^$")
    model = MultiQuantileGB3Regressor(taus=[0.3, 0.6]).fit(X, y)
    CoefficientPathDisplay.from_estimator(model)
    QuantileResidualDisplay.from_estimator(model.estimators_[0], X, y, feature="g")
    display = QuantileCurveDisplay.from_estimator(model, X, y, name)
    assert display.ax_.get_xlabel() == name.replace("$", r"\$")


def test_a_band_at_another_quantile_is_that_quantiles_own_interval(frame):
    X, y = frame
    display = QuantileCurveDisplay.from_estimator(
        GB3QuantileRegressor(method="ml").fit(X, y), X, level=0.95, at={1: 0, 2: 0}
    )
    held = pd.DataFrame({"t1": display.grid, "t2": 0, "t3": 0})
    assert_allclose(
        display.bands[:, 4],
        GB3QuantileRegressor(0.9, method="ml").fit(X, y).predict_confidence_interval(held),
        1e-4,
    )


def test_residuals_name_every_level_show_blanks_and_keep_outliers_dark(frame):
    X, y = frame
    X = X.assign(state=[f"s{k % 51:02}" for k in range(600)], t3=X["t3"].mask(X.index < 30))
    model = make_pipeline(SimpleImputer(), paper_model()).fit(X.iloc[:, :3], y)
    blanks = QuantileResidualDisplay.from_estimator(
        model, X.iloc[:, :3], np.r_[1e-9, y[1:]], feature="t3"
    )
    x, alpha = points(blanks)[0], blanks.scatter_.get_alpha()
    assert x[:30].max() < x[30:].min()
    assert alpha[0] == 1 > np.median(alpha)
    states = QuantileResidualDisplay.from_estimator(
        paper_model(beta_features=None).fit(X, y), X, y, feature="state"
    )
    assert [label.get_text() for label in states.ax_.get_xticklabels()] == sorted(set(X["state"]))


def test_paths_leave_out_the_dummies_of_a_large_factor(frame):
    X, y = frame
    grid = MultiQuantileGB3Regressor(GB3QuantileRegressor(link="probit"), [0.2, 0.8]).fit(
        X.assign(g=[f"s{k % 60}" for k in range(600)]), y
    )
    display = CoefficientPathDisplay.from_estimator(grid)
    assert [term for part, term in display.terms if part == "mu"] == ["intercept", "t1", "t2", "t3"]
    assert "too many: mu:g[" in " ".join(display.figure_.get_supxlabel().split())


def test_terms_and_influence_show_what_the_model_computes(frame):
    X, y = frame
    X = X.assign(g=np.arange(600) % 7).set_axis([f"r{k}" for k in range(600)])
    model = GB3QuantileRegressor(
        mu_features="s(t1) + t2 + (1 | g)", precision_features="s(t2)"
    ).fit(X, y)
    smooth, group, _ = TermDisplay.from_estimator(model, X).panels
    along = X.iloc[[0] * 200].assign(t1=smooth.x)
    assert_allclose(np.c_[smooth.estimates, smooth.std_errors], model.predict_terms(along)["s(t1)"])
    assert_array_equal(smooth.rug, X["t1"])
    assert group.estimates.tolist() == sorted(model.group_effects_["mu:g"][k][0] for k in group.x)
    assert len(TermDisplay.from_estimator(model, X, terms=["precision:s(t2)"]).ax_) == 1
    display = InfluenceDisplay.from_estimator(model, X, y)
    assert display.ax_.texts[0].get_text() == X.index[display.cooks_distances.argmax()]


@pytest.mark.parametrize(("least", "scale"), [(0.01, "log"), (0.0, "linear")])
def test_a_curve_follows_the_model_where_a_skewed_column_crowds(least, scale):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.r_[least, np.exp(2.5 * rng.normal(size=499)).clip(0.02)]})
    y = symmetric(rng, np.sin(np.log(X["x"] + 0.1)))
    model = GB3QuantileRegressor(mu_features="s(log(x + 0.1))").fit(X, y)
    display = QuantileCurveDisplay.from_estimator(model, X, y, "x", taus=[0.5])
    drawn = np.interp(X["x"], *display.lines_[0].get_data())
    assert len(display.grid) == 200
    assert_allclose(drawn, model.predict(X), atol=0.01)
    residuals = QuantileResidualDisplay.from_estimator(model, X, y, feature="x")
    assert display.ax_.get_xscale() == residuals.ax_.get_xscale() == scale
