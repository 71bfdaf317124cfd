import io
import pickle
import re
import time
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, GB3Warning, plot
from gb3quantile._tables.dates import days_of, elapsed
from gb3quantile._tables.table import Table

from helpers import codes

ZONES = ["UTC", "Europe/London", "America/New_York", "Asia/Kolkata", "Australia/Lord_Howe"]
# Both of New York's changes of the clock are among them.
HOURS = pd.Series(pd.date_range("2021-03-01 05:00", periods=120, freq="53h").repeat(3))
DAYS = pd.Series(pd.date_range("2020-01-01", periods=24, freq="MS").repeat(8))


def frame(t):
    return pd.DataFrame({"t": t})


def arrow(t):
    return pa.table({"t": pa.array(t)})


CONTAINERS = {
    "pandas": frame,
    "arrow-backed": lambda t: arrow(t).to_pandas(types_mapper=pd.ArrowDtype),
    "category": lambda t: frame(t.astype("category")),
    "objects": lambda t: frame(pd.Series([x.to_pydatetime() for x in t], dtype=object)),
    "text": lambda t: frame([x.isoformat() for x in t]),
    "polars": lambda t: pl.from_arrow(arrow(t)),
    "pyarrow": arrow,
    "dictionary": lambda t: pa.table({"t": pa.array(t).dictionary_encode()}),
}
OF_DAYS = CONTAINERS | {
    "periods": lambda t: frame(t.dt.to_period("D")),
    "months": lambda t: frame(t.dt.to_period("M")),
    "category of months": lambda t: frame(t.dt.to_period("M").astype("category")),
    "text of days": lambda t: frame(t.dt.strftime("%Y-%m-%d")),
    "text of months": lambda t: frame(t.dt.strftime("%Y-%m")),
    "dates": lambda t: frame(t.dt.date),
    "polars dates": lambda t: pl.DataFrame({"t": list(t.dt.date)}),
    "pyarrow dates": lambda t: arrow(t.dt.date),
    "arrow-backed dates": lambda t: arrow(t.dt.date).to_pandas(types_mapper=pd.ArrowDtype),
}


def zoned(zone, t=HOURS):
    return t.dt.tz_localize("UTC").dt.tz_convert(zone)


def response(n):
    rng = np.random.default_rng(0)
    mu = expit(np.sin(np.arange(n) // 3 * 53 * np.pi / 12) + np.sin(np.arange(n) // 24))
    return rng.beta(40 * mu, 40 * (1 - mu))


def fit(formula, X):
    model = GB3QuantileRegressor(mu_features=formula, precision_features=[], cov_type="observed")
    return model.fit(X, response(len(X)))


def answers(model, X, at):
    effects = gb3.marginal_effects(model, X, step=2, rows="fixed")
    predictions = gb3.marginal_predictions(model, X, at={"t": at}, rows="fixed")
    return np.r_[model.predict(X), *(x.to_frame()["estimate"] for x in (effects, predictions))]


@cache
def in_new_york():
    model = fit("s(t) + s(t, period=1) + (1 | t)", X := frame(zoned("America/New_York")))
    return model, answers(model, X, "2021-06-01 08:00")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 2**31 - 10**8), min_size=1, max_size=8),
    st.sampled_from(list(CONTAINERS)),
    st.sampled_from(["s", "ms", "us", "ns"]),
    st.sampled_from(ZONES),
)
def test_any_instants_are_read_as_python_reads_them(seconds, container, unit, zone):
    t = zoned(zone, pd.Series(np.array(seconds, "datetime64[s]"))).dt.as_unit(unit)
    column = Table(CONTAINERS[container](t)).column(0)
    ahead = [datetime.fromtimestamp(x, ZoneInfo(zone)).utcoffset().total_seconds() for x in seconds]
    assert_array_equal(elapsed(column), np.divide(seconds, 86400))
    assert_array_equal(days_of(column), np.add(seconds, ahead) / 86400)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(CONTAINERS)),
    st.sampled_from(["s", "ms", "us", "ns"]),
    st.sampled_from([*ZONES, "+09:00"]),
)
def test_the_same_instants_give_the_same_results(container, unit, zone):
    model, expected = in_new_york()
    X = CONTAINERS[container](zoned(zone).dt.as_unit(unit))
    at = pd.Timestamp("2021-06-01 12:00", tz="UTC").tz_convert(zone)
    assert_allclose(answers(model, X, at), expected, 1e-9)


@pytest.mark.parametrize("container", OF_DAYS)
@pytest.mark.parametrize("formula", ["s(t)", "C(t, ref='2020-02-01')", "(1 | t)"])
def test_the_same_days_fit_and_predict_alike_in_any_type(formula, container):
    X, plain = OF_DAYS[container](DAYS), frame(DAYS)
    model, twin = fit(formula, X), fit(formula, plain)
    expected = twin.predict(plain)
    assert_allclose([model.predict(plain), twin.predict(X)], [expected] * 2, 1e-7)
    found = gb3.marginal_predictions(model, X, at={"t": np.datetime64("2020-03-01")})
    assert_allclose(found.to_frame()["estimate"], expected[16], 1e-7)


def test_arrays_of_times_and_of_objects():
    expected = fit("s(t)", frame(DAYS)).effects(frame(DAYS)).to_frame().select_dtypes(float)
    for X in (DAYS.to_numpy().astype("datetime64[M]")[:, None], DAYS.dt.date.to_numpy()[:, None]):
        assert_allclose(fit("s(x0)", X).effects(X).to_frame().select_dtypes(float), expected, 1e-7)


@pytest.mark.parametrize("container", ["pandas", "arrow-backed", "polars", "pyarrow"])
def test_a_million_times_are_read_quickly(container):
    t = zoned("Europe/London", pd.Series(pd.date_range("2000", periods=10**6, freq="601s")))
    table, start = Table(CONTAINERS[container](t)), time.process_time()
    assert len(days_of(table.column(0))) == 10**6 and time.process_time() - start < 1


def test_only_a_cycle_depends_on_the_zone_of_the_fit():
    X, other = frame(zoned("America/New_York")), frame(zoned("Australia/Lord_Howe"))
    assert_allclose(fit("s(t)", X).predict(X), fit("s(t)", other).predict(X), 1e-9)
    clock = frame(X["t"].dt.tz_localize(None))
    model = pickle.loads(pickle.dumps(fit("s(t, period=1)", X)))
    assert_allclose(model.predict(other), fit("s(t, period=1)", clock).predict(clock), 1e-9)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_step_of_a_day_goes_once_round_a_daily_cycle(container):
    t = pd.Series(pd.date_range("2021-03-12", periods=120, freq="h"))
    model = fit("s(t, period=1)", frame(zoned("America/New_York", t)))
    effect = gb3.marginal_effects(model, CONTAINERS[container](zoned("UTC", t)), step=1)
    assert abs(effect.to_frame()["estimate"].item()) < 1e-9


@pytest.mark.parametrize(
    ("container", "zone"),
    [(x, None) for x in OF_DAYS if "month" not in x] + [(x, "Asia/Kolkata") for x in CONTAINERS],
)
def test_a_transformer_gets_moved_dates_in_its_own_type(container, zone):
    t = DAYS if zone is None else DAYS.dt.tz_localize(zone)
    X, seen = OF_DAYS[container](t), set()

    def count(X):
        seen.add(str(X.schema if hasattr(X, "schema") else X["t"].dtype))
        return frame(elapsed(Table(X).column(0)))

    pipeline = make_pipeline(FunctionTransformer(count), GB3QuantileRegressor(mu_features="t"))
    found = gb3.marginal_effects(pipeline.fit(X, response(len(t))), X, step=7).to_frame()
    expected = gb3.marginal_effects(pipeline[-1], count(X), step=7).to_frame()
    assert_allclose(found["estimate"], expected["estimate"], 1e-6)
    assert len(seen) == 1 or container in ("category", "dictionary", "objects")


@pytest.mark.parametrize("container", ["pandas", "dates", "months", "text of months"])
def test_an_encoder_takes_dates_as_levels(container):
    X, y = OF_DAYS[container](DAYS[:48]), response(48)
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    pipeline = make_pipeline(encoder, GB3QuantileRegressor(precision_features=[])).fit(X, y)
    found = gb3.marginal_effects(pipeline, X).to_frame()["estimate"]
    assert_allclose(found, pipeline.predict(X)[8::8] - pipeline.predict(X)[0])


def test_by_splits_the_same_instants_in_any_zone():
    X, other = frame(zoned("America/New_York")[:30]), CONTAINERS["polars"](zoned("UTC")[:30])
    model = fit("C(t)", X)
    found = gb3.marginal_predictions(model, other, by="t").to_frame()["estimate"]
    assert_allclose(found, model.predict(X)[::3])


@pytest.mark.parametrize("formula", ["s(t, period=1)", "(1 | t)", "C(t)"])
def test_times_with_and_without_a_zone_do_not_mix(formula):
    naive, aware = frame(HOURS[:60]), frame(zoned("Europe/London")[:60])
    with pytest.raises(ValueError, match="has no time zone, and had one"):
        fit(formula, aware).predict(naive)
    with pytest.raises(ValueError, match="has a time zone, and had none"):
        fit(formula, naive).predict(aware)
    mixed = [datetime(2020, 1, 1, tzinfo=UTC if k == 7 else None) + timedelta(k) for k in range(60)]
    for cells in (mixed, list(map(str, mixed))):
        with pytest.raises(ValueError, match="as in row 7, and times without one, as in row 0"):
            fit(formula, frame(pd.Series(cells, dtype=object)))


def test_offsets_that_name_no_zone_follow_their_own_clock():
    X = frame(zoned("America/New_York"))
    with pytest.warns(GB3Warning, match="names no zone"):
        model = fit("s(t, period=1)", text := X.astype(str))
    named = frame(pd.to_datetime(text["t"], utc=True).dt.tz_convert("America/New_York"))
    assert_allclose(model.predict(text), fit("s(t, period=1)", named).predict(X), 1e-9)
    with pytest.warns(GB3Warning, match=r"UTC\+0, and was in UTC-5"):
        model.predict(frame(zoned("UTC")))


@pytest.mark.parametrize("frequency", ["W", "Q", "Q-MAR", "Y"])
def test_periods_match_the_labels_that_pandas_gives_them(frequency):
    X = frame(DAYS.dt.to_period(frequency))
    model = fit("C(t)", X.astype(str))
    for table in (X, X.astype("category"), X.astype(object)):
        assert_array_equal(model.predict(table), model.predict(X.astype(str)))


@pytest.mark.parametrize("first", [2000, 2008, 2018])
@pytest.mark.parametrize("formula", ["t", "s(all)"])
def test_seasons_are_a_factor(formula, first):
    years = first + np.arange(240) % (12 if first == 2000 else 3)
    model = fit(formula, X := frame([f"{x}-{(x + 1) % 100:02}" for x in years]))
    assert f"mu:t[{X['t'][1]}]" in model.param_names_
    found = gb3.marginal_predictions(model, X[:1], at={"t": X["t"][1]}).to_frame()
    assert_allclose(found["estimate"], model.predict(X[1:2]))


@pytest.mark.parametrize(
    "form",
    ["%d%b%Y", "%a %d %b %Y", "%b %Y", "%B %Y", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%Y%m"]
    + ["%Y%m%d", "%d-%b-%y", "%b %d, %Y", "%Y/%m/%d", "%m/%Y"],
)
def test_the_advice_for_other_forms_gives_the_dates(form):
    s = DAYS.dt.strftime(form)
    with pytest.raises(ValueError, match="is not a date.*row 0") as error:
        fit("s(all)", frame(s))
    advised = re.findall(r"to_datetime\(s, format='(.*?)'\)", str(error.value))
    assert form in advised and len(advised) == 1 + bool(re.match("%[dm].%[dm]", form))
    assert (pd.to_datetime(s, format=form) == DAYS).all()


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("unknown", "not a date in"), ("2020-02-30", "that exists"), ("2021-01-01 ", "spaces")],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_bad_cell_is_named_with_its_row(cell, cause, dtype):
    X = frame(DAYS.astype(str).mask(DAYS.index == 100, cell).astype(dtype))
    model = fit("s(t)", frame(DAYS))
    for run in (model.predict, lambda X: fit("s(t)", X), lambda X: elapsed(Table(X).column(0))):
        with pytest.raises(ValueError, match=f"{cell!r} .*{cause}.* It is row 100"):
            run(X)


@pytest.mark.parametrize("container", ["pandas", "arrow-backed", "category", "polars", "pyarrow"])
def test_a_missing_time_is_named_with_its_row(container):
    X = CONTAINERS[container](zoned("Europe/London").mask(HOURS.index == 9))
    with pytest.raises(ValueError, match="missing value.*It is row 9"):
        fit("s(t)", X)


def test_a_null_in_an_arrow_dictionary_is_missing():
    g = pa.array(["u", "v", None, "u"] * 50).dictionary_encode(null_encoding="encode")
    with pytest.raises(ValueError, match="missing value.*The first is row 2"):
        fit("g", pa.table({"g": g}))


def test_dates_as_a_spreadsheet_saves_them():
    text = "\ufefft\r\n" + "\r\n".join(DAYS.dt.strftime('"%Y-%m-%dT%H:%M:%S.000Z"'))
    X = pd.read_csv(io.BytesIO(text.encode()))
    assert_array_equal(elapsed(Table(X).column(0)), (DAYS - pd.Timestamp(0)).dt.days)


def test_months_as_numbers_draw_a_warning():
    with pytest.warns(GB3Warning, match="202001 in row 0.*format='%Y%m'"):
        fit("s(t)", X := frame(DAYS.dt.strftime("%Y%m").astype(int)))
    assert (pd.to_datetime(X["t"].astype(int).astype(str), format="%Y%m") == DAYS).all()


def test_the_advice_for_a_random_slope_of_a_date_works():
    X = frame(s := DAYS).assign(g=np.arange(192) % 8)
    advice = "(s - s.min()).dt.total_seconds() / 86400"
    assert any(advice in note.text for note in fit("s(t) + (t | g)", X).summary().notes)
    X["t"] = (s - s.min()).dt.total_seconds() / 86400
    assert "far-origin" not in codes(fit("s(t) + (t | g)", X).summary())


@pytest.mark.parametrize("cell", ["9999-12-31", "0001-01-01", "1900-01-01"])
def test_a_placeholder_draws_a_warning_and_can_be_plotted(cell):
    X = frame(DAYS.astype(str).mask(DAYS.index == 100, cell))
    with pytest.warns(GB3Warning, match=f"{cell}.*It is row 100"):
        model = fit("s(t)", X)
    y = response(len(X))
    for display in (
        plot.TermDisplay.from_estimator(model, X),
        plot.QuantileCurveDisplay.from_estimator(model, X, y, feature="t"),
        plot.QuantileResidualDisplay.from_estimator(model, X, y, kind="feature", feature="t"),
    ):
        display.figure_.canvas.draw()


def test_plots_ignore_the_time_zone_of_matplotlib():
    model = fit("s(t, period=1)", X := frame(HOURS))
    with matplotlib.rc_context({"timezone": "America/New_York"}):
        ax = np.ravel(plot.TermDisplay.from_estimator(model, X).ax_)[0]
        ticks = zip(ax.get_xticks(), ax.get_xticklabels(), strict=True)
        assert all(f"{round(x % 1 * 24):02}:00" == label.get_text() for x, label in ticks)
