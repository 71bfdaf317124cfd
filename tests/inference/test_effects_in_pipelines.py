"""A Pipeline's marginal effects ask the same question as those of the bare estimator."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import ConciseDateFormatter
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    Binarizer,
    FunctionTransformer,
    MinMaxScaler,
    OneHotEncoder,
    StandardScaler,
)

from gb3quantile import GB3QuantileRegressor, InflatedGB3QuantileRegressor, marginal_effects, plot

from helpers import note_of, symmetric

RNG = np.random.default_rng(0)
X = pd.DataFrame({"kids": RNG.poisson(0.7, 300), "region": RNG.choice(list("abc"), 300)})
X["urban"] = RNG.integers(0, 2, 300)
Y = symmetric(RNG, 0.3 * X["kids"] + 0.5 * (X["region"] == "b") - 0.4 * X["urban"])


@pytest.mark.parametrize("blank", [np.nan, -999])
def test_imputed_rows_are_left_out_and_counted(blank):
    known = np.arange(300) % 3 > 0
    gaps = X[["kids"]].where(known[:, None], blank)
    pipeline = make_pipeline(SimpleImputer(missing_values=blank), GB3QuantileRegressor())
    report, whole = marginal_effects(pipeline.fit(gaps, Y), gaps), gaps[known]
    expected = np.mean(pipeline.predict(whole + 1) - pipeline.predict(whole))
    assert_allclose(report.to_frame()["estimate"], expected)
    assert note_of(report, "missing-values").figures["n_missing"] == 100


@pytest.mark.parametrize("query", ["region == 'b' and kids < 2", "urban == 1", "kids == 0"])
def test_the_contrasts_do_not_depend_on_the_rows(query):
    steps = (StandardScaler(), ["kids", "urban"]), (OneHotEncoder(drop="first"), ["region"])
    pipeline = make_pipeline(make_column_transformer(*steps), GB3QuantileRegressor())
    first, second = (
        marginal_effects(model.fit(X, Y), X.query(query), step={"kids": 2}).to_frame()
        for model in (GB3QuantileRegressor(), pipeline)
    )
    assert first["contrast"].tolist() == ["+2", "b vs a", "c vs a", "0 to 1"]
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


@pytest.mark.parametrize("as_type", [lambda s: s, lambda s: s.dt.date, lambda s: s.astype(str)])
def test_a_date_is_a_number_of_days(as_type):
    days, start = pd.DataFrame({"date": np.arange(300) % 90}), pd.Timestamp("2020-01-01")
    dates = pd.DataFrame({"date": as_type(start + pd.to_timedelta(days["date"], "D"))})
    count = FunctionTransformer(lambda X: (pd.to_datetime(X["date"]) - start).dt.days.to_frame())
    pipeline = make_pipeline(count, GB3QuantileRegressor()).fit(dates, Y)
    effects = marginal_effects(pipeline, dates, step=7).to_frame()
    expected = marginal_effects(GB3QuantileRegressor().fit(days, Y), days, step=7).to_frame()
    assert effects["contrast"].tolist() == ["+7 days"]
    assert_allclose(effects[["estimate", "std_error"]], expected[["estimate", "std_error"]])
    display = plot.QuantileCurveDisplay.from_estimator(pipeline, dates, Y, "date")
    residuals = plot.QuantileResidualDisplay.from_estimator(pipeline, dates, Y, feature="date")
    for ax in (display.ax_, residuals.ax_):
        assert isinstance(ax.xaxis.get_major_formatter(), ConciseDateFormatter)


@pytest.mark.parametrize("step", [MinMaxScaler(clip=True), Binarizer()])
def test_a_switch_stays_one_behind_a_step_that_clips(step):
    table, pipeline = X[["urban"]], make_pipeline(step, GB3QuantileRegressor())
    expected = marginal_effects(GB3QuantileRegressor().fit(table, Y), table).to_frame()
    for rows in (table, table.query("urban == 1")):
        pd.testing.assert_frame_equal(
            marginal_effects(pipeline.fit(table, Y), rows).to_frame(), expected
        )


@pytest.mark.filterwarnings("ignore:mu has not seen")
def test_a_level_that_is_always_on_a_bound_has_an_effect():
    params = {"zero_features": "region", "boundary_penalty": 1}
    model = InflatedGB3QuantileRegressor(**params).fit(X, Y * (X["region"] != "c"))
    effects = marginal_effects(model, X, ["region"]).to_frame().set_index("contrast")["estimate"]
    assert_allclose(effects["c vs a"], -model.predict(X.assign(region="a")).mean())
