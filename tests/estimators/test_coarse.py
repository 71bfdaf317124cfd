"""Rates that are rounded, in classes or censored."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import trapezoid
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import betainc, betaincinv, expit, logit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor as Plain
from gb3quantile import InflatedGB3QuantileRegressor as Inflated
from gb3quantile import plot

from helpers import codes, hessian, shared_fit, symmetric, text_of, warns_of

EDGES = np.array([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2


def table(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n), "u": rng.uniform(size=n), "g": np.arange(n) % 40})
    X["lod"] = rng.choice([0.05, 0.1, 0.2], n)
    return X, symmetric(rng, -1.6 + 0.8 * X["x"], 3.0)


def recorded(how, X, rate):
    """Return the arguments, the recorded y, and the ends of the interval that it stands for."""
    k, tenths, lod = np.digitize(rate, EDGES[:-1]), rate.round(1), X["lod"].to_numpy()
    around = np.clip([tenths - 0.05, tenths + 0.05], 0, 1)
    clipped = (
        np.where(rate < lod, 0, np.minimum(rate, 0.6)),
        np.where(rate > 0.6, 1, np.maximum(rate, lod)),
    )
    both = (
        np.where(tenths <= 0.1, 0, around[0].clip(max=0.63)),
        np.where(rate > 0.63, 1, around[1].clip(0.15, 0.63)),
    )
    return {
        "classes": ({"resolution": EDGES}, MIDDLES[k - 1], (EDGES[k - 1], EDGES[k])),
        "tenths": ({"resolution": 0.1}, tenths, around),
        "censored": ({"censoring": ("lod", 0.6)}, np.clip(rate, lod, 0.6), clipped),
        "both": (
            {"resolution": 0.1, "censoring": (0.1, 0.63)},
            np.where(rate > 0.63, 0.63, tenths.clip(0.1)),
            (np.where(rate > 0.63, 0.63, both[0]), both[1]),
        ),
    }[how]


X, RATE = table()
WAYS = ("classes", "tenths", "censored", "both")
ON_BOUNDS = np.select([np.arange(600) % 7 == 0, np.arange(600) % 19 == 0], [0.0, 1.0], np.nan)


def fitted(how, kind=Plain, **options):
    """Return a shared fit and its y. Beside masses, no other rate is recorded on a bound."""
    arguments, y, _ = recorded(how, X, RATE)
    y = y if kind is Plain else np.where(np.isnan(ON_BOUNDS), np.where(y == 0, 0.1, y), ON_BOUNDS)
    return shared_fit(kind(**{"mu_features": "x"} | arguments | options), X, y), y


def textbook_cdf(params, x, y, tau):
    a, b = np.exp(params[2:4])
    return betainc(a, b, expit(logit(y) - params[0] - params[1] * x + logit(betaincinv(a, b, tau))))


def textbook(params, x, ends, tau):
    """Each row's log-likelihood, from SciPy's incomplete beta function and its density."""
    (lower, upper), (a, b) = ends, np.exp(params[2:4])
    u = expit(logit(upper) - params[0] - params[1] * x + logit(betaincinv(a, b, tau)))
    with np.errstate(all="ignore"):
        density = stats.beta.pdf(u, a, b) * u * (1 - u) / (upper * (1 - upper))
    between = textbook_cdf(params, x, upper, tau) - textbook_cdf(params, x, lower, tau)
    return np.log(np.where(lower == upper, density, between))


@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.parametrize("how", WAYS)
def test_maximum_likelihood_agrees_with_an_independent_one(how, tau):
    (model, y), ends, x = (
        fitted(how, tau=tau, method="ml"),
        recorded(how, X, RATE)[2],
        X["x"].to_numpy(),
    )

    def loss(params):
        return -textbook(params, x, ends, tau).sum()

    best = minimize(
        loss,
        [-1, 0.5, 1, 1],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-11, "maxfev": 5000},
    )
    assert_allclose(model.params_, best.x, atol=1e-4)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(model.std_errors_, np.sqrt(np.diag(np.linalg.inv(hessian(loss, best.x)))), 2e-3)
    assert_allclose(model.log_likelihood(X, y), textbook(model.params_, x, ends, tau), atol=1e-9)
    expected = fitted(how, tau=tau, method="ml", cov_type="expected")[0]
    assert_allclose(expected.std_errors_[:2], model.std_errors_[:2], rtol=0.08)


@pytest.mark.parametrize("how", ["classes", "censored"])
def test_the_inflated_model_is_the_plain_one_between_its_bounds(how):
    (model, y), inside = (
        fitted(how, Inflated, method="ml", zero_features=None, one_features=None),
        np.isnan(ON_BOUNDS),
    )
    plain = Plain(mu_features="x", method="ml", **recorded(how, X, RATE)[0]).fit(
        X[inside], y[inside]
    )
    assert_allclose(model.params_[:4], plain.params_, atol=1e-6)
    assert_allclose(
        model.predict_boundary_proba(X[:1])[0], [np.mean(y == 0), np.mean(y == 1)], 1e-6
    )
    assert model.log_likelihood(X, y).sum() == pytest.approx(model.log_likelihood_, abs=1e-6)


@pytest.mark.parametrize("how", WAYS)
def test_the_default_fit_finds_the_slope_with_a_sandwich_and_no_step(how):
    large, rate = table(20_000, 1)
    arguments, y, _ = recorded(how, large, rate)
    model = Plain(mu_features="x", **arguments).fit(large, y)
    assert abs(model.coef_[0] - 0.8) < 3 * model.std_errors_[1] < 0.035
    assert model.pinball_weight_ == 0 and "precision:x" in model.param_names_
    assert "robust (sandwich)" in text_of(model.summary())


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("arguments", [{"resolution": 1e-9}, {"censoring": (1e-9, None)}])
def test_a_very_fine_resolution_or_a_far_limit_gives_the_ordinary_fit(arguments, method):
    ordinary = Plain(0.8, mu_features="x + u", method=method).fit(X, RATE)
    fine = clone(ordinary).set_params(**arguments).fit(X, RATE)
    assert_allclose(fine.params_, ordinary.params_, atol=1e-5)
    assert_allclose(fine.std_errors_, ordinary.std_errors_, rtol=1e-4)
    widths = 600 * np.log(arguments.get("resolution", 1))
    assert fine.log_likelihood_ - widths == pytest.approx(ordinary.log_likelihood_, abs=1e-3)


def test_any_value_in_a_class_or_beyond_a_limit_gives_the_same_fit():
    for how, others in (("classes", [RATE, EDGES[np.digitize(RATE, EDGES)]]), ("censored", [RATE])):
        model, y = fitted(how)
        for other in (*others, y.astype(np.float32)):
            assert_allclose(clone(model).fit(X, other).params_, model.params_, atol=1e-5)
            assert model.score(X, other) == pytest.approx(model.score(X, y))
            assert gb3.pinball_scorer(model, X, other) == pytest.approx(
                gb3.pinball_scorer(model, X, y)
            )
    model, y = fitted("classes")
    inner = Plain(mu_features="x", resolution=pd.Series(100 * EDGES[1:-1]), bounds=(0, 100))
    assert_allclose(inner.fit(X, 100 * y).params_, model.params_, atol=1e-6)


def test_a_step_may_be_printed_to_a_few_digits():
    sevenths = np.rint(7 * RATE) / 7
    fits = [
        Plain(mu_features="x", resolution=1 / 7).fit(X, y) for y in (sevenths, sevenths.round(2))
    ]
    fits.append(Plain(mu_features="x", resolution=0.142857).fit(X, sevenths))
    for other in fits[1:]:
        assert_array_equal(other.params_, fits[0].params_)


@pytest.mark.parametrize("kind", [Plain, Inflated])
@pytest.mark.parametrize("how", WAYS)
def test_the_recorded_value_has_the_distribution_of_the_recorded_rate(how, kind):
    (model, y), rows, n = fitted(how, kind), X[:3], 200_000
    levels = (np.arange(n) + 0.5) / n
    observed = model.predict_distribution(rows, observed=True)
    for k in range(3):
        rate = model.predict_distribution(rows[k : k + 1]).ppf(levels)
        values = recorded(how, rows.iloc[np.full(n, k)], rate)[1]
        if kind is Inflated:
            values = np.where(
                np.isin(rate, (0, 1)),
                rate,
                values.clip(0.1 * (how == "tenths"), 0.9 if how == "tenths" else 1),
            )
        grid = np.linspace(0, 1, 20_001)
        cdf = np.searchsorted(values, grid + 1e-12) / n
        assert_allclose(observed.cdf(grid[::100, None])[:, k], cdf[::100], atol=1e-5)
        assert_allclose(observed.ppf(levels[::9973, None])[:, k], values[::9973], atol=1e-9)
        assert observed.mean()[k] == pytest.approx(values.mean(), abs=1e-5)
        assert observed.var()[k] == pytest.approx(values.var(), abs=1e-5)
        crps = trapezoid((cdf - (grid >= y[k])) ** 2, grid)
        assert -gb3.crps_scorer(model, rows[k : k + 1], y[k : k + 1]) == pytest.approx(
            crps, abs=1e-4
        )
    if how != "censored":
        possible = np.unique(np.r_[y, MIDDLES if how == "classes" else np.arange(11) / 10])
        assert_allclose(observed.pmf(possible[:, None]).sum(axis=0), 1, atol=1e-9)
        assert np.isin(observed.rvs((200, 3), 0), possible).all()


def test_predictions_describe_the_rate_and_need_no_limits():
    model, _ = fitted("censored")
    low = pd.DataFrame({"x": [-3.0]})
    lower, upper = model.predict_confidence_interval(low, 0.99)[0]
    assert lower < expit(-4) < upper < 0.05
    assert model.predict_quantiles(low.assign(lod=0.2), [0.5], observed=True) == 0.2
    with pytest.raises(ValueError, match="lacks columns.*lod"):
        model.predict_interval(low, observed=True)
    everything = Plain(censoring=("lod", None)).fit(X[["x", "lod"]], np.maximum(RATE, X["lod"]))
    assert everything.param_names_[:3] == ["mu:intercept", "mu:x", "alpha:intercept"]


def test_a_class_is_predicted_as_it_was_coded():
    own = np.array([0.001, 0.1, 0.3, 0.6, 0.8, 0.99])
    model = Plain(mu_features="x", resolution=EDGES).fit(X, y := own[np.digitize(RATE, EDGES) - 1])
    ends = pickle.loads(pickle.dumps(model)).predict_interval(X, observed=True)
    assert set(ends.ravel()) <= set(y) | {0.975}
    assert np.mean((ends[:, 0] <= y) & (y <= ends[:, 1])) > 0.9


@pytest.mark.parametrize("how", WAYS)
def test_residuals_are_normal_and_lie_within_their_intervals(how):
    (model, y), ends = fitted(how, method="ml"), recorded(how, X, RATE)[2]
    residuals = model.residuals(X, y, random_state=0)
    lower, upper = (textbook_cdf(model.params_, X["x"].to_numpy(), x, 0.5) for x in ends)
    assert np.all(
        (lower - 1e-9 <= stats.norm.cdf(residuals)) & (stats.norm.cdf(residuals) <= upper + 1e-9)
    )
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    found = gb3.outliers(model, X, y, uncertainty=False).to_frame()
    assert_allclose(found["p_value"], np.minimum(2 * np.minimum(upper, 1 - lower), 1), rtol=1e-6)
    calibration = plot.QuantileCalibrationDisplay.from_estimator(model, X, y)
    assert_allclose(calibration.observed, calibration.nominal, atol=0.035)
    drawn = plot.QuantileCurveDisplay.from_estimator(model, X, y, "x")
    assert_allclose(drawn.intervals.T, ends, atol=1e-12)


def test_a_censored_row_is_an_outlier_only_if_its_whole_interval_is():
    model, _ = fitted("censored")
    new = pd.DataFrame({"x": [-8.0, 12.0], "lod": 0.2})
    with pytest.warns(gb3.ExtrapolationWarning, match="'x'"):
        found = gb3.outliers(model, new, [0.2, 0.2]).to_frame()
    assert found["p_value"][0] == 1 and found["p_value"][1] < 1e-3


@pytest.mark.parametrize("how", ["classes", "censored"])
def test_smooths_and_groups_recover_their_truths(how):
    large, rate = table(2000, 2)
    effects, curve = np.random.default_rng(0).normal(0, 0.6, 40), np.sin(2 * np.pi * large["u"]) / 2
    arguments, y, _ = recorded(
        how, large, expit(logit(rate) + curve.to_numpy() + effects[large["g"]])
    )
    model = Plain(mu_features="x + s(u) + (1 | g)", **arguments).fit(large, y)
    assert abs(model.mu_coef_[0] - 0.8) < 2.5 * model.std_errors_[1]
    assert model.group_sd_["mu:g"] == pytest.approx(effects.std(), rel=0.12)
    assert np.std(model.predict_terms(large)["s(u)"][:, 0] - curve) < 0.07
    assert np.isfinite(model.score(large.assign(g=-1), y))


@pytest.mark.parametrize("how", ["classes", "censored"])
def test_whole_weights_count_rows_and_equal_sampling_weights_change_nothing(how):
    (model, y), weights = fitted(how), 1 + np.arange(600) % 3
    copies = np.repeat(np.arange(600), weights)
    weighted, repeated = (
        clone(model).fit(X, y, weights),
        clone(model).fit(X.iloc[copies], y[copies]),
    )
    assert_allclose(weighted.params_, repeated.params_, atol=1e-4)
    assert_allclose(weighted.std_errors_[:2], repeated.std_errors_[:2], rtol=1e-3)
    sampled = clone(model).fit(X, y, np.full(600, 2.5))
    assert_allclose(sampled.std_errors_[:2], model.std_errors_[:2], rtol=0.02)
    clustered = clone(model).fit(X.iloc[copies], y[copies], clusters=copies)
    assert clustered.std_errors_[1] > 1.3 * repeated.std_errors_[1]


@pytest.mark.parametrize("how", ["classes", "censored"])
def test_grids_searches_the_selector_and_the_bootstrap_take_intervals(how):
    model, y = fitted(how)
    grid = gb3.MultiQuantileGB3Regressor(model, [0.25, 0.75]).fit(X, y)
    assert_allclose([x.coef_[0] for x in grid.estimators_], 0.8, atol=0.12)
    assert gb3.equal_slopes_test(grid, X, y).pvalue > 0.05
    selector = gb3.GB3CovariateSelector(clone(model).set_params(mu_features="x + u")).fit(X, y)
    assert_allclose(selector.predict(X), model.predict(X), atol=1e-3)
    for scoring in (None, gb3.pinball_scorer, gb3.crps_scorer):
        search = GridSearchCV(model, {"mu_features": ["u", "x"]}, scoring=scoring, cv=2)
        assert search.fit(X, y).best_params_ == {"mu_features": "x"}
    for kind in ("pairs", "parametric"):
        result = gb3.bootstrap(model, X, y, n_resamples=40, kind=kind, random_state=0)
        assert result.std_errors[1] == pytest.approx(model.std_errors_[1], rel=0.35)
    assert gb3.influence(model, X, y).to_frame()["leverage"].sum() == pytest.approx(2)


@pytest.mark.parametrize("shrunk", [1, 0.03])
def test_a_level_that_is_always_censored_is_kept_finite(shrunk):
    levels = X.assign(site=np.where(X.index < 20, "clean", "busy"))
    y = np.where(
        X.index < 20, 0.1, expit(logit(0.1) + shrunk * (logit(RATE) - logit(0.1))).clip(0.1)
    )
    model = Plain(mu_features="x + site", censoring=(0.1, None)).fit(levels, y)
    assert "Firth's penalty" in text_of(model.summary())
    assert -8 * shrunk < model.mu_coef_[1] < model.conf_int()[2, 1] < -shrunk
    assert abs(model.mu_coef_[0] - 0.8 * shrunk) < 2.5 * model.std_errors_[1]
    with warns_of("separation"):
        clone(model).set_params(method="ml").fit(levels, y)


def test_a_curve_through_every_class_leaves_a_spread():
    x = np.linspace(-3, 3, 30)[:, None]
    model = Plain(resolution=EDGES).fit(x, MIDDLES[np.digitize(expit(x[:, 0]), EDGES) - 1])
    assert model.converged_ and not model.unbounded_shapes_
    assert model.conf_int()[1, 0] < 1 < model.conf_int()[1, 1]


def test_likelihoods_of_different_recordings_are_not_compared():
    (tenths, y), classes = fitted("tenths"), Plain(mu_features="x + u", resolution=EDGES)
    assert "not-comparable" in codes(
        gb3.compare_models({"tenths": tenths, "classes": classes.fit(X, y)})
    )
    with pytest.raises(ValueError, match="rounded to multiples of 0.1.*not comparable"):
        gb3.likelihood_ratio_test(tenths, classes)
    assert "Response rounded to multiples of 0.1" in text_of(tenths.summary())
    share = np.mean(X["lod"] >= RATE)
    assert f"Censored {share:.1%} below" in text_of(fitted("censored")[0].summary())


def spoilt(values, value):
    return np.where(np.arange(600) == 7, value, values)


@pytest.mark.parametrize(
    ("arguments", "y", "message"),
    [
        ({"resolution": [0, 0.5, 0.25, 1]}, RATE, "out of order: 0.25, at position 2"),
        ({"resolution": [0, 5, 25, 100]}, RATE, "edge 5, at position 1, outside the bounds"),
        *(
            ({"resolution": x}, RATE, "positive step")
            for x in (0, -1, "0.1", [], [0, np.nan], True)
        ),
        ({"resolution": 2}, RATE, "not a number of digits"),
        ({"resolution": 0.1}, spoilt(RATE.round(1), 0.301), "not a multiple.*row 7.*0.301"),
        ({"resolution": 0.1}, spoilt(RATE.round(1), 1.1), "outside the bounds.*row 7"),
        ({"resolution": [0.2, 0.4]}, RATE, "too few classes to show the shapes: 3"),
        ({"resolution": EDGES}, RATE.clip(0.1, 0.4), "too few classes to show the shapes: 2"),
        ({"resolution": EDGES}, EDGES[np.digitize(RATE, EDGES) - 1], "lower edges"),
        ({"resolution": 0.1, "method": "pinball"}, RATE.round(1), "leave out resolution"),
        ({"resolution": np.arange(11) / 10}, RATE.round(1), "edges between them"),
        ({"resolution": EDGES}, np.array(["low", "middle", "high"] * 200), "number in its class"),
        ({"censoring": (None, 1)}, RATE, "is the bound"),
        ({"censoring": 0.02}, RATE, "must be a pair"),
        ({"censoring": (0.5, 0.2)}, RATE, "limits in censoring cross"),
        ({"censoring": ("lod", 0.15)}, RATE, r"cross in \d+ rows. The first is row \d"),
        ({"censoring": (3, None)}, RATE, "not inside the bounds.*needs its name"),
        ({"censoring": (RATE, None)}, RATE, "go in X"),
        ({"censoring": ("limit", None)}, RATE, "censoring.*limit"),
        ({"censoring": ("x", None)}, RATE, r"lower limits.*outside the bounds.*row \d"),
        ({"censoring": (0.999, None)}, RATE, "Every row is censored: 600"),
        ({"censoring": (0.02, None)}, spoilt(RATE, 1), "on the bounds in 1 row.*row 7"),
    ],
)
def test_bad_input_names_its_cause(arguments, y, message):
    model = Plain(mu_features="x", **arguments)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert not hasattr(model, "params_")


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize(
    ("text", "advice"),
    [
        *(
            (x, r"censoring=\(0.02, None\)")
            for x in ("<0.02", "< 0,02", "≤0.02", "LT 0.02", "0.02U")
        ),
        *((x, r"censoring=\(limit, None\)") for x in ("ND", "<LOD", "bdl", "not detected")),
        *((x, r"censoring=\(None, 0.9\)") for x in (">0.9", "0.9+")),
        *((x, r"resolution=\[") for x in ("5-25%", "(0.05, 0.25]")),
    ],
)
def test_text_for_an_interval_is_told_what_to_set_and_not_to_drop_it(text, advice, missing):
    y = pd.Series(spoilt(RATE.round(4).astype(str), text)).mask(X.index == 3)
    with pytest.raises(ValueError, match=f"row 7.*{advice}") as error:
        Plain(mu_features="x", missing=missing).fit(X, y)
    assert not any(word in str(error.value).lower() for word in ("drop", "na_values"))


def test_a_missing_limit_is_an_error_or_drops_its_row():
    (model, y), gaps = fitted("censored"), X.assign(lod=spoilt(X["lod"], np.nan))
    with pytest.raises(ValueError, match="'lod' of X has a missing value.*row 7.*or 0 where"):
        clone(model).fit(gaps, y)
    dropped = clone(model).set_params(missing="drop").fit(gaps, y)
    assert_allclose(dropped.params_, clone(model).fit(X.drop(7), np.delete(y, 7)).params_)
    assert (
        np.isnan(dropped.residuals(gaps, y)).sum() == 1 and np.isfinite(dropped.predict(gaps)).all()
    )


def test_limits_that_are_blank_only_for_detected_rows_are_not_dropped():
    (model, y), blank = fitted("censored"), (X["lod"] < RATE) & (X.index % 2 == 0)
    with pytest.raises(ValueError, match="would bias the fit.*or 0 where"):
        clone(model).set_params(missing="drop").fit(X.assign(lod=X["lod"].mask(blank)), y)
    filled = clone(model).fit(X.assign(lod=X["lod"].mask(blank, 0)), y)
    assert_allclose(filled.params_, model.params_, atol=1e-7)


@pytest.mark.parametrize("how", ["classes", "tenths", "censored"])
def test_errors_in_time_are_the_spread_of_the_estimates(how):
    misses, errors = [], []
    for seed in range(25):
        shocks = np.random.default_rng(seed).normal(0, 0.6, (2, 300))
        x, noise = lfilter([1], [1, -0.8], shocks)
        series, rate = (
            pd.DataFrame({"x": x, "t": range(300), "lod": 0.2}),
            expit(0.8 * x + noise - 1),
        )
        (arguments, y, _), model = recorded(how, series, rate), Plain(mu_features="x", time="t")
        model.set_params(**arguments).fit(series, y)
        misses.append(model.params_[:2] - [-1, 0.8])
        errors.append(model.std_errors_[:2])
    ratios = np.mean(errors, axis=0) / np.sqrt(np.mean(np.square(misses), axis=0))
    assert np.all((ratios > 0.7) & (ratios < 1.4))


def test_a_quantile_that_the_intervals_contradict_is_noted():
    large, _ = table(500)
    noise = np.random.default_rng(0).exponential(size=500)
    y = expit(0.8 * large["x"] + noise - 2).round(3)
    assert "wrong-quantile" in codes(
        Plain(mu_features="x", resolution=0.001).fit(large, y).summary()
    )
    assert not any(codes(fitted(how)[0].summary()) for how in WAYS)


def test_slopes_that_an_infinite_ridge_holds_equal_do_not_differ_by_rounding():
    found = []
    for seed in range(6):
        rows, rate = table(300, seed)
        arguments, y, _ = recorded("classes", rows, rate)
        grid = gb3.MultiQuantileGB3Regressor(Plain(mu_features="x", **arguments), [0.2, 0.8])
        if grid.fit(rows, y).estimators_[0].penalties_["precision:x"] > 1e8:
            found.append(gb3.equal_slopes_test(grid, rows, y).pvalue)
    assert set(found) == {1.0}
