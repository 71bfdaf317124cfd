"""Rubin's rules, and the note on a single imputation."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.compose import make_column_transformer
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, marginal_effects, marginal_predictions, pool
from gb3quantile._inference.filled_in import warn_of_imputation
from gb3quantile._results.rubin import pooled_p_value, rubin

from helpers import codes, note_of, symmetric, text_of, warns_of

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=300), "z": RNG.normal(size=300), "g": np.arange(300) % 15})
X["arm"] = RNG.choice(["a", "b", "c"], 300)
ETA = 0.4 * X["x"] + 0.1 * (X["arm"] == "b") + RNG.normal(0, 0.3, 15)[X["g"]] - 1
Y = np.asarray(symmetric(RNG, ETA))
ZEROS = Y * (RNG.uniform(size=300) > expit(X["x"] - 1))
GAP = np.arange(300) % 4 == 0
TABLES = [X.assign(x=X["x"] + GAP * RNG.normal(0, 0.7, 300)) for _ in range(3)]


@cache
def fits(formula="x * arm", **settings):
    return [GB3QuantileRegressor(mu_features=formula, **settings).fit(x, Y) for x in TABLES]


def each(function, *args, models=None, **options):
    pairs = zip(models or fits(), TABLES, strict=True)
    return [function(model, table, *args, **options) for model, table in pairs]


def column(reports, name):
    return np.array([report.to_frame()[name] for report in reports], float)


def by_hand(values, errors, complete=np.inf, level=0.95):
    """Return the estimate, error, p-value and ends, in the terms of Barnard and Rubin (1999)."""
    m, mean = len(values), values.mean(axis=0)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    df = (m - 1) * (total / between) ** 2
    if np.isfinite(complete).all():
        observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
        df = df * observed / (df + observed)
    ends = stats.t.interval(level, df, mean, total**0.5)
    return mean, total**0.5, 2 * stats.t.sf(abs(mean) / total**0.5, df), *ends


@pytest.mark.parametrize(
    ("complete", "df", "missing"),
    [(np.inf, 11.621242837128417, 0.643219744370536), (20, 4.57575604975433, 0.69579891225233)],
)
def test_the_rules_agree_with_pool_scalar_in_mice(complete, df, missing):
    values, errors = np.array([[0.52, 0.31, 0.47, 0.66, 0.40], [0.11, 0.13, 0.1, 0.12, 0.14]])
    found = rubin(values, errors, np.full(5, complete))
    assert_allclose(found, [0.472, 0.035324**0.5, df, missing], rtol=1e-12)


def test_d2_has_its_closed_form():
    # The roots 3, 4 and 5 give a relative increase in variance of 4 / 3.
    assert_allclose(
        pooled_p_value(stats.chi2.sf([9, 16, 25], 2), 2), stats.f.sf(17 / 7, 2, 49 / 16)
    )
    assert_allclose(pooled_p_value(np.full(4, 0.03), 2.5), 0.03, rtol=1e-5)


def test_a_summary_has_each_coefficients_own_df_and_its_own_level():
    models = fits("x + (1 | g)")
    reports = [model.summary(0.9) for model in models]
    rows = [("mu", "intercept"), ("mu", "x")]
    frames = np.array([r.to_frame().loc[rows, ["estimate", "std_error"]] for r in reports])
    dfs = stats.hmean([model._model.dfs[:2] for model in models])
    assert dfs[0] < 20 < dfs[1]
    frame = pool(iter(reports)).to_frame()
    found = frame.loc[rows, ["estimate", "std_error", "p_value", "lower", "upper"]]
    assert_allclose(found.T, by_hand(frames[..., 0], frames[..., 1], dfs, 0.9), rtol=1e-7)
    sds = [r.to_frame()["estimate"]["mu", "(1 | g)"] for r in reports]
    assert_allclose(frame.loc[("mu", "(1 | g)"), ["estimate", "std_error"]], [np.mean(sds), np.nan])


def test_odds_ratios_are_pooled_as_logs():
    plain, ratios = (pool(m.summary(exponentiate=x) for m in fits()) for x in (False, True))
    ends = ["estimate", "lower", "upper"]
    assert_allclose(ratios.to_frame().loc["mu", ends], np.exp(plain.to_frame().loc["mu", ends]))
    same = ["p_value", "missing_information"]
    assert_allclose(ratios.to_frame()[same], plain.to_frame()[same])


def test_percentages_are_pooled_as_logs_and_predictions_as_log_odds():
    reports = each(marginal_effects, ["x"], scale="percent", rows="fixed")
    ratios, dfs = 1 + column(reports, "estimate") / 100, df_of(reports)
    mean, _, p, *ends = by_hand(np.log(ratios), column(reports, "std_error") / 100 / ratios, dfs)
    frame = pool(reports).to_frame()
    assert_allclose(frame[["estimate", "lower", "upper"]].T, 100 * np.expm1([mean, *ends]))
    assert_allclose(frame["p_value"], p, rtol=1e-6)
    reports = each(marginal_predictions, at={"x": [-2, 0]}, taus=[0.1, 0.5])
    rates = column(reports, "estimate")
    errors = column(reports, "std_error") / (rates * (1 - rates))
    mean, error, _, *ends = by_hand(logit(rates), errors, df_of(reports))
    frame = pool(reports).to_frame()
    assert_allclose(frame[["estimate", "lower", "upper"]].T, expit([mean, *ends]))
    assert_allclose(frame["std_error"], error * expit(mean) * expit(-mean))
    assert "p_value" not in frame


def df_of(reports):
    return stats.hmean([report._source["results"][:, 5] for report in reports])


def test_holm_comes_after_the_pooling():
    options = {"by": "arm", "compare": "pairwise"}
    reports = each(marginal_effects, ["x"], adjust=None, **options)
    p = by_hand(column(reports, "estimate"), column(reports, "std_error"), df_of(reports))[2]
    assert_allclose(pool(reports).to_frame()["p_value"], p)
    adjusted = pool(each(marginal_effects, ["x"], **options)).to_frame()["p_value"]
    expected = np.maximum.accumulate(np.sort(p) * [3, 2, 1]).clip(max=1)
    assert_allclose(adjusted.to_numpy()[np.argsort(p)], expected)


def test_identical_reports_keep_their_intervals_even_simulated_ones():
    model = gb3.InflatedGB3QuantileRegressor(0.3, mu_features="x", zero_features="x", method="ml")
    model.fit(X, ZEROS)
    at = {"x": [-3, 0, 0.2, 3]}
    for report in (
        model.summary(),
        marginal_effects(model, X, taus=[0.3, 0.6], rows="fixed"),
        marginal_predictions(model, X, at=at),
        marginal_predictions(model, X, at=at, target="zero"),
    ):
        pooled, ends = pool([report] * 3), ["estimate", "std_error", "lower", "upper"]
        # Barnard and Rubin's rule takes about 2 from each finite df, which is over 200 here.
        assert_allclose(pooled.to_frame()[ends], report.to_frame()[ends], rtol=1e-3, atol=1e-5)
        assert codes(pooled) == [*codes(report), "identical-imputations"]


def test_predictions_near_a_bound_stay_within_it():
    new = gb3.InflatedGB3QuantileRegressor
    models = [new(0.3, mu_features="x").fit(table, ZEROS) for table in TABLES]
    reports = each(marginal_predictions, models=models, at={"x": np.linspace(-1, 3, 9)})
    frame = pool(reports).to_frame()
    assert frame.eval("0 <= lower <= estimate <= upper < 1").all()
    assert frame["lower"].iloc[0] > 0 == frame["upper"].iloc[-1]


def test_a_grid_is_pooled_as_each_of_its_fits():
    new = GB3QuantileRegressor(mu_features="s(x) + arm")
    grids = [gb3.MultiQuantileGB3Regressor(new, taus=[0.2, 0.8]).fit(x, Y) for x in TABLES]
    pooled = pool(grid.summary() for grid in grids)
    alone = pool(grid.estimators_[1].summary() for grid in grids)
    found = pooled.to_frame()[0.8]
    pd.testing.assert_frame_equal(found, alone.to_frame()[found.columns], check_names=False)
    assert "D2" in str(alone) and "log-likelihood" not in str(pooled)
    assert "missing info" in str(pooled) and "missing" not in pooled.to_latex(drop="missing info")


@pytest.mark.parametrize("kind", ["summary", "one tau", "two taus"])
def test_the_result_is_an_ordinary_report(kind):
    taus = [0.2, 0.8] if kind == "two taus" else None
    reports = (
        [m.summary() for m in fits()] if kind == "summary" else each(marginal_effects, taus=taus)
    )
    pooled, saved = pool(reports), pickle.dumps(reports)
    assert b"gb3quantile._" not in saved + pickle.dumps(pooled)
    assert str(pool(pickle.loads(saved))) == str(pickle.loads(pickle.dumps(pooled))) == str(pooled)
    for text in (text_of(pooled), pooled._repr_html_(), pooled.to_latex(), pooled.to_markdown()):
        assert "3, pooled by Rubin" in text and "missing info" in text
        assert not any(x in text for x in ("AIC", "Log-likelihood", "residual", "Pinball weight"))
    assert "missing" not in pooled.to_markdown(keep="x", drop="missing info")
    assert codes(pooled) == codes(reports[0])


def test_a_term_that_an_automatic_part_lacks_counts_as_zero():
    rare = [X.assign(z=1.0 * (np.arange(300) < n)) for n in (2, 40)]
    reports = [GB3QuantileRegressor(mu_features="x + z").fit(x, Y).summary() for x in rare]
    without, within = (report.to_frame()["estimate"] for report in reports)
    assert ("precision", "z") not in without
    frame = pool(reports).to_frame()
    assert frame.index.equals(within.index)
    assert_allclose(frame["estimate"]["precision", "z"], within["precision", "z"] / 2)


def test_a_curve_that_only_some_bounds_took_is_not_pooled():
    rng = np.random.default_rng(1)
    y = Y * (rng.uniform(size=300) > expit(1.5 * X["z"] ** 2 - 2))
    tables = X, X.assign(z=rng.normal(size=300))
    model = gb3.InflatedGB3QuantileRegressor(mu_features="x + s(z)")
    pooled = pool(model.fit(table, y).summary() for table in tables)
    frame = pooled.to_frame().loc["zero"]
    assert frame.loc[["z", "s(z)"]].isna().all(axis=None) and frame["std_error"]["x"] > 0
    assert note_of(pooled, "not-pooled").figures == {"n_rows": 2}


def test_a_coefficient_that_some_tables_alias_is_not_pooled():
    model = GB3QuantileRegressor(mu_features="x + z", method="ml")
    with warns_of("aliased"):
        aliased = [model.fit(x.assign(z=2 * x["x"]), Y).summary() for x in TABLES]
    assert codes(pool(aliased)) == ["aliased"]
    assert np.isnan(pool(aliased).to_frame()["std_error"]["mu", "z"])
    mixed = pool([model.fit(X, Y).summary(), aliased[0]])
    assert mixed.to_frame().loc[("mu", "z")].isna().all()
    assert note_of(mixed, "aliased").figures["models"] == ["imputation 2"]
    assert note_of(mixed, "not-pooled").figures == {"n_rows": 1}


def test_what_cannot_be_pooled_is_named():
    first, second, _ = fits()
    summary, effects = first.summary(), marginal_effects(first, X)

    def other(table=X, y=Y, mu_features="x * arm", **settings):
        return GB3QuantileRegressor(mu_features=mu_features, **settings).fit(table, y).summary()

    subgroups = (marginal_effects(first, x, by="g") for x in (X, X.assign(g=X["g"].clip(1))))
    for reports, words in [
        (summary, "got one Report"),
        ([], "at least two"),
        ([summary], "at least two"),
        (fits(), r"reports\[0\] is a GB3QuantileRegressor. Pass its summary"),
        ([summary, pool([summary, second.summary()])], "pooled already"),
        ([first.effects(X)] * 2, "scale='percent'"),
        ([summary, other(cov_type=None)], "cov_type=None"),
        ([summary, effects], "title"),
        ([summary, second.summary(exponentiate=True)], "title"),
        ([summary, second.summary(0.9)], "level"),
        ([summary, other(tau=0.9)], "tau"),
        ([summary, other(X[:200], Y[:200])], "Rows"),
        ([summary, other(mu_features="x + arm")], r"terms.*x:arm"),
        ([effects, marginal_effects(second, X, target="mean")], "Change"),
        (each(marginal_effects, ["x"], step="sd"), "give step"),
        (subgroups, "same levels"),
    ]:
        with pytest.raises(ValueError, match=words):
            pool(reports)


GAPS = X[["x", "z", "arm"]].assign(x=X["x"].mask(GAP))


@pytest.mark.parametrize("imputer", [SimpleImputer(), KNNImputer(), IterativeImputer()])
def test_inference_through_an_imputer_says_so(imputer):
    numbers = make_pipeline(StandardScaler(), imputer), ["x", "z"]
    columns = make_column_transformer(numbers, (OneHotEncoder(drop="first"), ["arm"]))
    model = make_pipeline(columns, GB3QuantileRegressor()).fit(GAPS, Y)
    for report in (marginal_effects(model, GAPS, ["z"]), marginal_predictions(model, GAPS)):
        assert note_of(report, "single-imputation").figures == {"names": ["x"], "n_rows": 75}
        assert "An imputer" in report.to_markdown()
    with warns_of("single-imputation"):
        warn_of_imputation(model, GAPS)
    with warnings.catch_warnings(action="error"):
        warn_of_imputation(model, GAPS[~GAP])
    assert not codes(marginal_predictions(model, GAPS[~GAP]))


def test_the_note_follows_what_the_model_reads():
    gaps = GAPS[["x", "z"]]
    unused = make_pipeline(SimpleImputer(), GB3QuantileRegressor(mu_features=[1])).fit(gaps, Y)
    assert not codes(marginal_predictions(unused, gaps))
    rename = FunctionTransformer(lambda table: table.add_suffix("2") * 2)
    renamed = make_pipeline(rename, SimpleImputer(), GB3QuantileRegressor()).fit(gaps, Y)
    coded = gaps.fillna(-999).to_numpy()
    placeholder = make_pipeline(SimpleImputer(missing_values=-999), GB3QuantileRegressor())
    for model, table in ((renamed, gaps), (placeholder.fit(coded, Y), coded)):
        assert codes(marginal_predictions(model, table)) == ["single-imputation"]
