"""What an average describes, and the errors and tests that follow from that."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.multitest import multipletests

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, marginal_effects, marginal_predictions

from helpers import jacobian, shared_fit, symmetric, text_of

RNG, G = np.random.default_rng(0), np.arange(400) // 10
X = pd.DataFrame({"x": 0.8 * RNG.normal(size=40)[G] + 0.6 * RNG.normal(size=400), "g": G})
X = X.assign(arm=G % 2, f=RNG.choice(list("abcd"), 400), share=RNG.uniform(0.2, 0.3, 400), n=20)
Y = symmetric(RNG, X["x"] - 1 + 0.3 * RNG.normal(size=40)[G] + 0.2 * (X["f"] == "b"))
WEIGHTS = np.where(X["x"] > 0, 1, 5)


def first(function, *args, **options):
    return function(*args, **options).to_frame().iloc[0]


def sampling_error(function, *args, **options):
    """Return what rows="auto" adds to the standard error, in quadrature."""
    errors = [first(function, *args, rows=x, **options)["std_error"] for x in ("auto", "fixed")]
    return np.sqrt(errors[0] ** 2 - errors[1] ** 2)


def test_sampled_rows_add_the_standard_error_of_their_mean():
    model = shared_fit(GB3QuantileRegressor(mu_features="x + arm"), X, Y)
    values, after = model.predict(X), model.predict(X.assign(x=X["x"] + 1))
    shuffled = X.sample(frac=1, random_state=0)
    assert_allclose(sampling_error(marginal_predictions, model, shuffled), stats.sem(values))
    for scale, changes in (("difference", after - values), ("percent", 100 * after / values)):
        found = sampling_error(marginal_effects, model, X, ["x"], scale=scale)
        assert_allclose(found, stats.sem(changes))
    found = sampling_error(marginal_predictions, model, X, by="arm", compare="reference")
    assert_allclose(found, np.hypot(*(stats.sem(values[X["arm"] == k]) for k in (0, 1))))
    assert "rows are a sample" in text_of(marginal_effects(model, X))
    for other in (X[:399], X.assign(x=X["x"] + 0.01)):
        assert "rows are fixed" in text_of(marginal_effects(model, other))
        assert "rows are a sample" in text_of(marginal_effects(model, other, rows="sample"))


def test_the_training_rows_are_known_in_a_pipeline_and_beside_rows_without_trials():
    table = X.assign(n=np.where(np.arange(400) < 9, 0, 20))
    counts = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="x + f")
    counts.fit(table, np.round(20 * Y) / 20)
    grid = gb3.MultiQuantileGB3Regressor(taus=[0.2, 0.8])
    piped = make_pipeline(StandardScaler(), grid).fit(X[["x"]], Y)
    for model, rows in ((counts, table), (piped, X[["x"]])):
        saved = pickle.loads(pickle.dumps(model))
        assert "rows are a sample" in text_of(marginal_predictions(saved, rows))


@pytest.mark.parametrize("labels", ["in X", "elsewhere"])
@pytest.mark.parametrize("kind", ["clusters", "groups"])
def test_rows_that_came_in_clusters_are_sampled_by_cluster(kind, labels):
    model = GB3QuantileRegressor(mu_features="x" if kind == "clusters" else "x + (1 | g)")
    model.fit(X, Y, clusters=G if kind == "clusters" else None)
    means = model.predict(X, random_effects="average").reshape(40, 10).mean(axis=1)
    found = sampling_error(marginal_predictions, model, X if labels == "in X" else X[["x"]])
    assert_allclose(found, stats.sem(means), rtol=1e-6 if labels == "in X" else 0.05)


def test_fitted_groups_are_strata():
    model = shared_fit(GB3QuantileRegressor(mu_features="x + (1 | g)"), X, Y)
    within = stats.sem(model.predict(X).reshape(40, 10), axis=1)
    found = sampling_error(marginal_predictions, model, X, random_effects="fitted")
    assert_allclose(found, np.linalg.norm(within) / 40)


def test_sampling_weights_give_the_error_of_a_weighted_mean():
    model = GB3QuantileRegressor(mu_features="x").fit(X, Y, WEIGHTS / 3)
    peer = sm.WLS(model.predict(X), np.ones(400), WEIGHTS).fit(cov_type="HC2")
    found = sampling_error(marginal_predictions, model, X, sample_weight=7 * WEIGHTS)
    assert_allclose(found, peer.bse.item())


def test_an_average_after_a_weighted_fit_needs_weights_and_they_count_as_copies():
    model = GB3QuantileRegressor(mu_features="x + f", method="ml")
    copies = np.repeat(np.arange(400), WEIGHTS)
    expanded = shared_fit(model, X.iloc[copies], Y[copies])
    model.fit(X, Y, WEIGHTS)
    for ask in (marginal_effects, marginal_predictions, GB3QuantileRegressor.effects):
        with pytest.raises(ValueError, match="sample_weight=1"):
            ask(model, X)
        found, expected = ask(model, X, sample_weight=WEIGHTS), ask(expanded, X.iloc[copies])
        pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-4)
    equal = first(marginal_predictions, model, X, sample_weight=1)
    assert_allclose(equal["estimate"], model.predict(X).mean())
    cell = first(marginal_predictions, model, X, at={"x": 0, "f": "a"})
    assert_allclose(cell["estimate"], expit(model.params_[0]))


@pytest.mark.slow
def test_random_slopes_about_0_are_seldom_significant():
    rng, g, rejected = np.random.default_rng(0), np.arange(400) // 20, []
    for _ in range(30):
        table = pd.DataFrame({"x": rng.normal(size=400), "g": g})
        y = symmetric(rng, rng.normal(-1, 0.5, 20)[g] + rng.normal(0, 0.5, 20)[g] * table["x"])
        model = GB3QuantileRegressor(mu_features="x + (x | g)").fit(table, y)
        options = {"at": {"x": [0, 1]}, "compare": "reference"}
        found = [model.effects(table), marginal_effects(model, table)]
        found = [
            x.to_frame().iloc[0] for x in (*found, marginal_predictions(model, table, **options))
        ]
        rejected.append([x["lower"] * x["upper"] > 0 for x in found])
    assert np.mean(rejected, axis=0).max() <= 0.2  # these groups' own mean slope gives 0.6


def test_the_papers_effects_describe_the_population():
    rng = np.random.default_rng(0)
    y = Y * (rng.logistic(size=400) > 0.5 * X["x"] + rng.normal(-2, 1.5, 40)[G])
    model = gb3.InflatedGB3QuantileRegressor(
        0.9, mu_features="x + (1 | g)", zero_features="x + (1 | g)"
    )
    found = model.set_params(precision_features=None).fit(X, y).effects(X[:30]).to_frame()
    odds, interior = [], []
    for rows in (X[:30].assign(g=-1), X[:30].assign(g=-1, x=X["x"] + 1)):
        zero = model.predict_boundary_proba(rows)[:, 0]
        odds.append(zero / (1 - zero))
        interior.append(model.predict_distribution(rows).ppf(zero + 0.9 * (1 - zero)))
    expected = [100 * np.mean(after / before - 1) for before, after in (interior, odds)]
    assert_allclose(found["percent_change"], expected, rtol=1e-5)


def test_few_groups_do_not_blunt_the_test_of_a_column_that_varies_within_them():
    model = GB3QuantileRegressor(mu_features="x + share + (1 | h)").fit(X.assign(h=G % 3), Y)
    found = first(marginal_effects, model, X, ["share"])
    assert_allclose(found["p_value"], gb3.wald_test(model, ["mu:share"]).pvalue, atol=0.01)


def test_a_question_about_named_groups_is_about_those_groups():
    model = shared_fit(GB3QuantileRegressor(mu_features="x + (1 | g)"), X, Y)
    found = marginal_predictions(model, X, by="g").to_frame()["estimate"]
    assert_allclose(found, model.predict(X).reshape(40, 10).mean(axis=1))
    with pytest.raises(ValueError, match="random_effects='fitted'"):
        marginal_effects(model, X, ["x", "g"])


@pytest.mark.parametrize(
    ("function", "options", "family"),
    [
        (
            marginal_predictions,
            {"at": {"f": list("abcd")}, "by": "arm", "compare": "pairwise"},
            ["by"],
        ),
        (marginal_predictions, {"by": "f", "compare": "reference"}, []),
        (marginal_effects, {"by": "f", "compare": "pairwise"}, ["column", "contrast"]),
        (marginal_effects, {"by": "arm", "contrast": "pairwise"}, ["column", "by"]),
    ],
)
def test_p_values_are_adjusted_within_each_family(function, options, family):
    model = shared_fit(GB3QuantileRegressor(mu_features="x + f"), X, Y)
    found, raw = (
        function(model, X, taus=[0.5, 0.9], **options, **x).to_frame()
        for x in ({}, {"adjust": None})
    )
    by_family = raw.groupby([*family, "tau"])["p_value"]
    expected = by_family.transform(lambda p: multipletests(p, method="holm")[1])
    assert_allclose(found["p_value"], expected)
    assert (found["p_value"] > raw["p_value"]).any() and found["lower"].equals(raw["lower"])


def test_a_difference_of_two_cells_names_both():
    model = shared_fit(GB3QuantileRegressor(mu_features="x + f"), X, Y)
    at = {"f": ["a", "b"], "x": [0, 1]}
    found = marginal_predictions(model, X, at=at, compare="reference").to_frame()
    assert found["f"].tolist() == ["a", "b vs a", "(b, 1) vs (a, 0)"]
    assert found["x"].tolist() == ["1 vs 0", 0, ""]


def test_effects_at_two_taus_are_compared_by_the_delta_method():
    model = GB3QuantileRegressor(mu_features="x", precision_features="x", method="ml").fit(X, Y)

    def gap(p):
        values = []
        for x in (X["x"].to_numpy(), X["x"].to_numpy() + 1):
            shapes = np.exp(p[2:4, None] + p[4] * x)
            values.append(gb3.gb3q.ppf([[0.9], [0.2]], expit(p[0] + p[1] * x), *shapes, 0.5))
        return np.diff(np.mean(values[1] - values[0], axis=1))[0]

    options, gradient = {"compare": "taus", "rows": "fixed"}, jacobian(gap, model.params_)
    expected = [gap(model.params_), np.sqrt(gradient @ model.covariance_ @ gradient)]
    found = first(marginal_effects, model, X, taus=[0.9, 0.2], **options)
    assert found["tau"] == "0.2 vs 0.9"
    assert_allclose(found[["estimate", "std_error"]].tolist(), expected, rtol=1e-5)
    grid = gb3.MultiQuantileGB3Regressor(model, [0.9, 0.2]).fit(X, Y)
    found = first(marginal_effects, grid, X, **options)
    assert_allclose(found[["estimate", "std_error"]].tolist(), expected, rtol=0.05)
    with pytest.raises(ValueError, match="several quantiles"):
        marginal_effects(model, X, compare="taus")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gb3quantile.OutlierWarning")
def test_a_grids_difference_between_taus_has_its_spread_over_samples():
    rng, table, found = np.random.default_rng(0), X[["arm"]], []
    for _ in range(60):
        y = expit(0.3 * (1 + 0.5 * X["arm"]) * rng.standard_t(5, 400))
        grid = gb3.MultiQuantileGB3Regressor(taus=[0.5, 0.9]).fit(table, y)
        found.append(first(marginal_effects, grid, table, compare="taus"))
    found, truth = pd.DataFrame(found), np.diff(expit(stats.t.ppf(0.9, 5) * np.r_[0.3, 0.45]))[0]
    assert np.mean((found["lower"] < truth) & (truth < found["upper"])) >= 0.88
    assert 0.8 < found["std_error"].mean() / found["estimate"].std() < 1.4


@pytest.mark.filterwarnings("ignore::gb3quantile.ExtrapolationWarning")
def test_a_sorted_value_has_the_error_of_the_fit_that_gave_it():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (400, 1))
    grid = gb3.MultiQuantileGB3Regressor(GB3QuantileRegressor(precision_features="all"), [0.1, 0.9])
    grid.fit(x, symmetric(rng, x[:, 0], 9 * 9 ** x[:, 0]))
    far = np.array([[4.0], [5.0]])
    assert grid.crossing_rate(far) == 1
    for ask in (marginal_predictions, marginal_effects):
        found, *own = (ask(m, far).to_frame() for m in (grid, *grid.estimators_[::-1]))
        names = ["estimate", "std_error", "lower", "upper"]
        assert_allclose(found[names], pd.concat(own)[names], rtol=1e-6)


@pytest.mark.parametrize("scale", ["difference", "percent"])
def test_a_saturated_effect_has_the_interval_of_exact_draws(scale):
    rng, arm = np.random.default_rng(3), np.arange(120) % 2
    table = pd.DataFrame({"x": rng.uniform(size=120) * np.where(arm, 0.4, 10), "arm": arm})
    model = GB3QuantileRegressor(mu_features="x * arm", method="ml")
    model.fit(table, symmetric(rng, (0.2 + 0.8 * arm) * table["x"] - 1))
    draws = rng.multivariate_normal(model.params_[:4], model.covariance_[:4, :4], 20_000)
    x = table["x"].to_numpy()
    before, after = (expit(draws @ [x**0, x, k * x**0, k * x]) for k in (0, 1))
    changes = np.mean(after - before if scale == "difference" else 100 * (after / before - 1), 1)
    found = first(marginal_effects, model, table, ["arm"], scale=scale, rows="fixed")
    assert 0.015 < np.mean(changes < found["lower"]) < 0.035
    assert np.mean(changes > found["upper"]) < 0.035 and found["upper"] < changes.max()
    if scale == "percent":
        ends = model.effects(table).to_frame().loc[("mu", "arm"), ["lower", "upper"]]
        assert_allclose(ends, found[["lower", "upper"]].tolist(), rtol=1e-3)


@pytest.mark.parametrize("rows", [400, 5, 1])
def test_the_default_step_of_a_narrow_column(rows):
    table, model = X[["x", "share"]].assign(share=X["share"] / 2), GB3QuantileRegressor()
    piped = make_pipeline(StandardScaler(), GB3QuantileRegressor()).fit(table, Y)
    for fit in (model.fit(table, Y), piped):
        found = marginal_effects(fit, table[:rows]).to_frame()
        assert found["contrast"].tolist() == ["+1", "+0.01"]
        moved = fit.predict(table[:rows] + np.array([0, 0.01])) - fit.predict(table[:rows])
        assert_allclose(found["estimate"][1], moved.mean())
    named = marginal_effects(model, table[:rows], step={"x": 2}).to_frame()
    assert named["contrast"].tolist() == ["+2", "+0.01"]
    assert marginal_effects(model, table[:rows], step=1).to_frame()["contrast"][1] == "+1"
    assert (
        model.effects(table[:rows])
        .to_frame()
        .equals(model.effects(table[:rows], {"share": 0.01}).to_frame())
    )


@pytest.mark.parametrize("code", [np.float64(-999), np.float32(-999), np.int64(-999)])
def test_an_imputers_code_may_be_numpys_own_number(code):
    table = X[["x"]].mask(X[["g"]].to_numpy() < 6, -999.0)
    pipeline = make_pipeline(SimpleImputer(missing_values=code), GB3QuantileRegressor()).fit(
        table, Y
    )
    expected = np.mean(pipeline.predict(table[60:] + 1) - pipeline.predict(table[60:]))
    assert_allclose(first(marginal_effects, pipeline, table)["estimate"], expected)
