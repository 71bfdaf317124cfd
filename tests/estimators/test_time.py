"""Rows in time: `time`, `autocorrelation_`, and what follows them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit, logit

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, plot

MONTHS = pd.date_range("2015-01", periods=144, freq="MS")


def noise(rng, shape, rho=0.7):
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks).ravel()


def series(n=120, seed=0, rho=0.7):
    rng, t = np.random.default_rng(seed), np.arange(n)
    X = pd.DataFrame({"t": t, "step": 1 * (t >= n // 2), "x": rng.normal(size=n), "n": 200})
    return X, expit(-1 + 0.4 * noise(rng, n, rho))


def panel(rng, n_series, n, rho=0.7):
    g, t = np.repeat(np.arange(n_series), n), np.tile(np.arange(n), n_series)
    X = pd.DataFrame({"g": g, "t": t, "law": (t >= n // 2) * (g % 2)})
    return X, expit(-1 + rng.normal(0, 0.4, n_series)[g] + 0.4 * noise(rng, (n_series, n), rho))


def fit(formula, X, y, time="t", **params):
    return GB3QuantileRegressor(mu_features=formula, time=time, **params).fit(X, y)


def true_errors(X, columns, rho=0.7):
    """Return those of least squares, which GB3's slopes are for normal log-odds."""
    solved, t = np.linalg.pinv(np.c_[np.ones(len(X)), X[columns]])[1:], X["t"].to_numpy()
    return 0.4 * np.sqrt(np.diag(solved @ rho ** np.abs(t - t[:, None]) @ solved.T))


def usual(error):
    """Return the median of a standard error over some samples, since one is noisy."""
    return np.median([error(np.random.default_rng(seed)) for seed in range(9)])


def codes(model):
    return [note.code for note in model.summary().notes]


@pytest.mark.parametrize("n", [350, 2500])  # the longer is taken in blocks
@pytest.mark.parametrize("params", [{}, {"method": "ml"}])
def test_slow_columns_get_the_long_run_variance_and_fast_ones_do_not(n, params):
    X, y = series(n)
    model = fit("t + x", X, y, **params)
    assert_allclose(model.std_errors_[1:3], true_errors(X, ["t", "x"]), rtol=0.2)
    assert model.autocorrelation_ == pytest.approx(0.7, abs=0.06)


def test_a_line_keeps_its_estimates():
    X, y = series()
    assert_allclose(fit("t", X, y, method="ml").params_, fit("t", X, y, None, method="ml").params_)


def test_gaps_are_measured_in_time_and_not_in_rows():
    X = series(600)[0][kept := np.random.default_rng(1).uniform(size=600) < 0.6]  # in no blocks

    def model(rng):
        return fit("t", X, expit(-1 + 0.4 * noise(rng, 600, 0.8))[kept], method="ml")

    assert usual(lambda rng: model(rng).autocorrelation_) == pytest.approx(0.8, abs=0.03)
    assert_allclose(usual(lambda rng: model(rng).std_errors_[1]), true_errors(X, ["t"], 0.8), 0.15)


@pytest.mark.parametrize("formula", ["step + x", "s(t)"])
def test_the_order_of_the_rows_and_the_units_of_time_do_not_matter(formula):
    (X, y), order = series(), np.random.default_rng(0).permutation(120)
    model = fit(formula, X, y)
    other = fit(formula, X.assign(when=1e9 + 3600.0 * X["t"]).take(order), y[order], "when")
    assert_allclose(*(x.predict_confidence_interval(X) for x in (model, other)), rtol=1e-4)
    assert other.autocorrelation_ == pytest.approx(model.autocorrelation_, abs=1e-4)


@pytest.mark.parametrize(
    ("n_times", "formula", "clustered"),
    [(50, "t", False), (200, "t", False), (150, "t + (1 | t)", False), (150, "t", True)],
)
def test_rows_at_one_time_share_their_shock_even_as_a_group(n_times, formula, clustered):
    X = pd.DataFrame({"t": (t := np.repeat(np.arange(n_times), 4))})
    model = GB3QuantileRegressor(mu_features=formula, time="t")

    def error(rng):
        y = expit(-1 + 0.4 * noise(rng, n_times)[t] + 0.2 * rng.normal(size=len(t)))
        return model.fit(X, y, clusters=t if clustered else None).std_errors_[1]

    assert_allclose(usual(error), true_errors(X, ["t"]), rtol=0.25)


def test_frequency_weights_are_copies_at_one_time():
    (X, y), weights = series(), np.arange(120) % 3 + 1
    model = GB3QuantileRegressor(mu_features="t + x", time="t")
    copies = np.repeat(np.arange(120), weights)
    expected = model.fit(X.take(copies), y[copies]).std_errors_[:3]
    assert_allclose(model.fit(X, y, sample_weight=weights).std_errors_[:3], expected, rtol=1e-3)


def test_each_group_is_its_own_series():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"t": np.tile(np.arange(40), 8), "g": np.repeat(np.arange(8), 40)})
    y = expit(-1 + rng.normal(0, 0.5, 8)[X["g"]] + 0.4 * noise(rng, (8, 40)))
    model = fit("t + (1 | g)", X, y)
    assert_allclose(model.std_errors_[1], true_errors(X[:40], ["t"]) / np.sqrt(8), rtol=0.25)
    assert model.autocorrelation_ == pytest.approx(0.7, abs=0.08)
    assert "t, in 8 series" in str(model.summary())


@pytest.mark.parametrize("terms", ["C(g) + t", "(1 | g) + (1 | t)"])
def test_the_units_of_a_panel_are_its_series_however_they_enter(terms):
    X, _ = panel(np.random.default_rng(0), 10, 24)
    expected = true_errors(X[:24].assign(step=X["t"] >= 12), ["step"]) * np.sqrt(2 / 5)
    if "C(g)" not in terms:  # the differences between series then tell too
        expected = expected / 1.1

    def error(rng):
        return fit(f"law + {terms}", *panel(rng, 10, 24)).std_errors_[1]

    assert_allclose(usual(error), expected, rtol=0.3)


def test_a_group_that_recurs_does_not_cut_the_series_apart():
    X = series(144)[0].assign(month=np.arange(144) % 12)

    def error(rng):
        y = expit(-1 + 0.4 * noise(rng, 144) + rng.normal(0, 0.4, 12)[X["month"]])
        return fit("step + (1 | month)", X, y).std_errors_[1]

    assert_allclose(usual(error), true_errors(X, ["step"]), rtol=0.25)


def test_series_that_share_their_shocks_are_not_independent_evidence():
    X, _ = panel(np.random.default_rng(0), 10, 60)

    def error(rng):
        y = expit(-1 + 0.4 * noise(rng, 60, 0.5)[X["t"]] + rng.normal(0, 0.2, 600))
        return fit("t + (1 | g)", X, y).std_errors_[1]

    assert_allclose(usual(error), true_errors(X[:60], ["t"], 0.5), rtol=0.25)


def test_a_real_peak_in_independent_rows_is_not_taken_for_noise():
    X = series(200)[0]
    peak = 1.5 * np.exp(-(((X["t"] - 100) / 15) ** 2))
    y = expit(-1 + peak + np.random.default_rng(0).normal(0, 0.3, 200))
    assert_allclose(*(fit("s(t)", X, y, time).predict(X) for time in ("t", None)), atol=0.01)


def test_the_selector_keeps_the_time_when_it_drops_the_date():
    X, y = series()
    model = GB3QuantileRegressor(mu_features="x + s(date)")
    best = gb3.GB3CovariateSelector(model).fit(X.assign(date=MONTHS[:120]), y).best_estimator_
    assert "s(date)" not in str(best.summary()) and best.autocorrelation_ > 0.5


def test_a_date_that_is_the_time_can_be_a_line_or_a_factor():
    X, y = series()
    X = X.assign(date=MONTHS[:120], days=(MONTHS[:120] - MONTHS[0]).days)
    assert_allclose(*(fit(f"step + {x}", X, y, x).std_errors_[1] for x in ("date", "days")), 1e-3)
    X, y = panel(np.random.default_rng(0), 10, 12)
    assert fit("C(g) + C(date)", X.assign(date=MONTHS[X["t"]]), y, "auto").autocorrelation_ > 0.3


def test_rows_without_a_time_are_dropped_wherever_rows_are_read():
    X, y = series()
    X["t"] = X["t"].where(kept := X["t"] % 7 > 0)
    grid = gb3.MultiQuantileGB3Regressor(fit("x", X, y, missing="drop"), taus=(0.25, 0.75))
    tests = (gb3.equal_slopes_test(grid.fit(*x), *x) for x in ((X, y), (X[kept], y[kept])))
    assert_allclose(*(test.pvalue for test in tests))


@pytest.mark.parametrize("part", ["mu", "zero"])
def test_counts_and_zeros_allow_for_time(part):
    (X, rate), rng = series(350, rho=0.8), np.random.default_rng(1)
    model, y = gb3.BinomialGB3QuantileRegressor(trials="n"), rng.binomial(200, rate) / 200
    if part == "zero":  # only the zeros are dependent
        model = gb3.InflatedGB3QuantileRegressor(zero_features="t")
        y = np.where(rate < np.quantile(rate, 0.3), 0, rng.beta(5, 8, 350))
    model.set_params(mu_features="t")
    with_time, without = (
        model.set_params(time=x).fit(X, y).summary().to_frame().loc[(part, "t"), "std_error"]
        for x in ("t", None)
    )
    assert 1.8 < with_time / without < 3.6  # it is 3 for the normal scores, and 2.4 for their signs


def test_the_one_date_column_is_the_time_unless_the_fit_is_model_based():
    (X, y), model = series(), GB3QuantileRegressor(mu_features="s(date)")
    X = X.assign(date=MONTHS[:120], other=MONTHS[:120][X["x"].argsort()])
    assert model.fit(X, y).autocorrelation_ == fit("s(date)", X, y, "date").autocorrelation_ > 0.5
    assert f"Autocorrelation  {model.autocorrelation_:.2f}" in str(model.summary())
    assert pickle.loads(pickle.dumps(model)).summary().to_latex() == model.summary().to_latex()
    for params in {"time": None}, {"method": "reml"}, {"mu_features": "s(date) + s(other)"}:
        other = GB3QuantileRegressor(mu_features="s(date)").set_params(**params).fit(X, y)
        assert other.autocorrelation_ == 0
        assert "correlated-rows" in codes(other) and "dependent-rows" not in codes(other)


def test_a_named_time_changes_no_term_and_is_not_needed_to_predict():
    X, y = series()
    X = X[["x"]].assign(date=MONTHS[:120])
    model = GB3QuantileRegressor(time="date").fit(X, y)
    assert_allclose(model.predict(X[["x"]]), expit(model.intercept_ + model.mu_coef_ * X["x"]))
    assert GB3QuantileRegressor(time=0).fit(series()[0][["t", "x"]].to_numpy(), y).coef_.shape == (
        2,
    )


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"time": "tt"}, "time.*'tt'"),
        ({"time": np.arange(120)}, "not values"),
        ({"time": "n"}, "has one value"),
        ({"time": "word"}, "'word' of X holds text"),
        ({"time": "gaps"}, "'gaps' of X has a missing value"),
        ({"cov_type": "observed"}, "takes the rows as independent"),
    ],
)
def test_a_bad_time_is_refused(params, words):
    X, y = series()
    with pytest.raises(ValueError, match=words):
        fit("x", X.assign(word="a", gaps=X["t"].where(X["t"] != 5)), y, **params)


def test_forecasts_widen_and_do_not_warn():
    X, y = series()
    X = pd.DataFrame({"date": MONTHS})
    model = GB3QuantileRegressor(mu_features="s(date)").fit(X[:120], y)
    assert np.all(np.diff(np.ptp(logit(model.predict_interval(X[120:])), axis=1)) > 0)


def test_the_note_finds_series_that_are_interleaved_and_spares_a_sorted_y():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"year": np.tile(np.arange(15), 20), "g": np.repeat(np.arange(20), 15)})
    y, order = expit(0.4 * noise(rng, (20, 15))), np.argsort(X["year"], kind="stable")
    model = fit("C(g) + C(year)", X.take(order), y[order], None)
    (note,) = (x for x in model.summary().notes if x.code == "correlated-rows")
    assert note.figures["within"] == "g" and "time=" in note.text and "clusters=" in note.text
    assert "correlated-rows" not in codes(model.fit(X, y, clusters=X["g"]))
    assert "correlated-rows" not in codes(fit(None, X, np.sort(y), None))
    assert "correlated-rows" not in codes(fit("year", X, rng.permutation(y), None))


def test_the_residual_display_draws_the_correlation_by_lag():
    (X, y), order = series(), np.random.default_rng(0).permutation(120)
    model = fit("x", X, y)
    display = plot.QuantileResidualDisplay.from_estimator(
        model, X.take(order), y[order], kind="acf"
    )
    residuals = model.residuals(X, y) - model.residuals(X, y).mean()
    expected = [np.mean(residuals[k:] * residuals[:-k]) / residuals.var() for k in (1, 2, 3)]
    assert_allclose(display.scatter_.get_offsets()[:3], np.c_[[1, 2, 3], expected])


def test_the_display_needs_the_clusters_that_were_the_series():
    X, y = panel(np.random.default_rng(0), 6, 20)
    model = GB3QuantileRegressor(mu_features="law", time="t").fit(X, y, clusters=X["g"])
    with pytest.raises(ValueError, match="Pass the same clusters"):
        plot.QuantileResidualDisplay.from_estimator(model, X, y, kind="acf")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pairs", "parametric"])
def test_the_bootstrap_keeps_the_serial_correlation(kind):
    X, y = series(350)
    model = GB3QuantileRegressor(mu_features="t", time="t")
    result = gb3.bootstrap(model, X, y, kind=kind, n_resamples=80, random_state=0)
    assert_allclose(result.std_errors[1], true_errors(X, ["t"]), rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["t", "s(t)", "s(t, period=12)", "step"])
def test_null_terms_keep_their_size(term):
    tests = (gb3.wald_test(fit(term, *series(seed=k)), [f"mu:{term}"]) for k in range(60))
    assert sum(test.pvalue < 0.05 for test in tests) <= stats.binom.ppf(0.95, 60, 0.12)


@pytest.mark.slow
def test_a_smooth_does_not_take_the_levels_of_clusters_for_a_map():
    found, g = [], np.repeat(np.arange(40), 8)
    for rng in map(np.random.default_rng, range(30)):
        places = rng.uniform(size=(40, 2))[g] + rng.normal(0, 0.005, (320, 2))
        X = pd.DataFrame(places, columns=["a", "b"]).assign(z=g % 2)
        y = expit(-1 + rng.normal(0, 0.6, 40)[g] + rng.normal(0, 0.4, 320))
        model = GB3QuantileRegressor(mu_features="z + s(a, b)").fit(X, y, clusters=g)
        lower, upper = model.predict_confidence_interval(X).T
        found.append(np.mean((lower < expit(-1)) & (expit(-1) < upper)))
    assert np.mean(found) > 0.91


@pytest.mark.slow
def test_a_wandering_series_gets_errors_of_one_size_from_both_methods():
    X = series(2000)[0]
    for rng in map(np.random.default_rng, range(20)):
        y = expit(-1 + 0.4 * (rng.normal(size=2000) + rng.normal(size=2000).cumsum() / 50))
        errors = [fit("x + step", X, y, method=x).std_errors_[:3] for x in ("auto", "reml")]
        assert_allclose(*np.log(errors), atol=0.7)


@pytest.mark.slow
def test_binomial_noise_does_not_hide_the_serial_correlation_of_counts():
    model, edf = gb3.BinomialGB3QuantileRegressor(mu_features="s(t)", trials="n", time="t"), []
    for seed in range(40):
        X, rate = series(seed=seed, rho=0.8)
        y = np.random.default_rng(seed + 100).binomial(40, rate) / 40
        edf.append(model.fit(X.assign(n=40), y).summary().to_frame().loc[("mu", "s(t)"), "edf"])
    assert np.mean(np.array(edf) > 2) <= 0.25
