"""Adjusted predictions, their differences, and the newer kinds of effect, against hand work."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    KBinsDiscretizer,
    OneHotEncoder,
    StandardScaler,
)

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, marginal_effects, marginal_predictions

from helpers import codes, jacobian, note_of, shared_fit, symmetric, text_of

RNG = np.random.default_rng(0)
X = pd.DataFrame({"dose": RNG.lognormal(0, 0.5, 480), "arm": list("abc") * 160})
X = X.assign(male=RNG.integers(2, size=480), site=np.arange(480) // 40, n=40)
ETA = 0.5 * X["dose"] * X["male"] + 0.4 * (X["arm"] == "b") + RNG.normal(0, 0.4, 12)[X["site"]] - 1
Y = symmetric(RNG, ETA)
BOUNDED = np.where(
    RNG.logistic(size=480) > 3 - X["dose"], 0, np.where(RNG.random(480) < 0.05, 1, Y)
)
FORMULA = {"mu_features": "dose * male + arm", "precision_features": "dose"}
PLAIN = GB3QuantileRegressor(**FORMULA, method="ml").fit(X, Y)
INFLATED = gb3.InflatedGB3QuantileRegressor(zero_features="dose", one_features=None, **FORMULA).fit(
    X, BOUNDED
)
MIXED = GB3QuantileRegressor(mu_features="dose + arm + (1 | site)", precision_features=None).fit(
    X, Y
)
NUMBERS = ["estimate", "std_error", "p_value", "lower", "upper"]


def frame(*args, **options):
    return marginal_predictions(*args, **options).to_frame()


def by_hand(params, rows, tau):
    """`PLAIN`'s quantiles, from SciPy's beta distribution."""
    p = dict(zip(PLAIN.param_names_, params, strict=True))
    m = p["mu:intercept"] + rows["dose"] * (p["mu:dose"] + p["mu:dose:male"] * rows["male"])
    m += p["mu:male"] * rows["male"] + sum(p[f"mu:arm[{x}]"] * (rows["arm"] == x) for x in "bc")
    a, b = (
        np.exp(p[f"{x}:intercept"] + p["precision:dose"] * rows["dose"]) for x in ("alpha", "beta")
    )
    return special.expit(m + np.subtract(*special.logit(stats.beta.ppf([[tau], [0.5]], a, b))))


def delta(function, model=PLAIN):
    gradient = jacobian(lambda params: np.asarray(function(params)), model.params_)
    return function(model.params_), np.sqrt(gradient @ model.covariance_ @ gradient)


def test_predictions_and_their_errors_are_the_delta_methods():
    found = frame(PLAIN, X, at={"arm": ["b", "a"], "dose": 1.5}, by="male", taus=[0.9, 0.5])
    assert list(found) == ["arm", "dose", "by", "tau", "estimate", "std_error", "lower", "upper"]
    assert found["arm"].tolist() == list("bbbbaaaa")
    for row in found.itertuples():
        rows = X[X["male"] == row.by].assign(arm=row.arm, dose=1.5)
        value, error = delta(lambda p, rows=rows, row=row: by_hand(p, rows, row.tau).mean())
        margins = np.array([-1, 1]) * stats.norm.ppf(0.975) * error / (value * (1 - value))
        assert_allclose(
            row[-4:], [value, error, *special.expit(special.logit(value) + margins)], 1e-5
        )


def test_differences_between_subgroups_carry_their_covariance():
    def gap(values):
        return values[X["male"] == 1].mean() - values[X["male"] == 0].mean()

    def percent(p):
        return 100 * (by_hand(p, X.assign(dose=1.1 * X["dose"]), 0.9) / by_hand(p, X, 0.9) - 1)

    options = {"by": "male", "taus": 0.9, "compare": "reference", "rows": "fixed"}
    effects = marginal_effects(PLAIN, X, "dose", step="10%", scale="percent", **options).to_frame()
    for found, function in (
        (frame(PLAIN, X, **options), lambda p: gap(by_hand(p, X, 0.9))),
        (effects, lambda p: gap(percent(p))),
    ):
        value, error = delta(function)
        ends = stats.norm.interval(0.95, value, error)
        assert found["by"].tolist() == ["1 vs 0"]
        assert_allclose(
            found[NUMBERS].iloc[0],
            [value, error, 2 * stats.norm.sf(abs(value) / error), *ends],
            1e-4,
            1e-12,
        )


@pytest.mark.parametrize("random_effects", ["fitted", "zero", "average"])
def test_differences_between_arms_are_the_marginal_effects(random_effects):
    options = {"random_effects": random_effects, "taus": [0.5, 0.8], "by": "male"}
    rows = X[::12] if random_effects == "fitted" else X[::12].drop(columns="site")
    found = frame(MIXED, rows, at={"arm": list("abc")}, compare="pairwise", **options)
    effects = marginal_effects(MIXED, rows, "arm", contrast="pairwise", **options).to_frame()
    effects = effects.sort_values(["contrast", "by", "tau"])
    assert found["arm"].tolist() == effects["contrast"].tolist()
    assert_allclose(found[NUMBERS], effects[NUMBERS], 1e-8)


@pytest.mark.parametrize("random_effects", ["fitted", "zero", "average"])
def test_nearly_alike_rows_get_nearly_one_rows_interval(random_effects):
    """The two take different routes to the error, and to its degrees of freedom."""
    rows = X[:1].loc[[0, 0]].assign(dose=[1, 1 + 1e-9])
    one = MIXED.predict_confidence_interval(rows[:1], tau=0.9, random_effects=random_effects)
    for some in (rows, rows[:1]):
        found = frame(MIXED, some, taus=0.9, random_effects=random_effects)
        assert_allclose(found[["lower", "upper"]], one, 2e-3)


def test_at_can_choose_a_group_and_a_new_group_is_the_population():
    found = frame(MIXED, X, at={"site": [3, 7]})["estimate"]
    assert_allclose(found, [MIXED.predict(X.assign(site=k)).mean() for k in (3, 7)])
    new, population = (
        frame(MIXED, X.assign(site=99), random_effects="fitted"),
        frame(MIXED, X, rows="fixed"),
    )
    assert_allclose(new.iloc[:, 2:], population.iloc[:, 2:])
    with pytest.raises(ValueError, match="sets 'site' to 99"):
        frame(MIXED, X.assign(site=99), at={"site": 99})
    assert_allclose(frame(MIXED, X.assign(site=99), at={"site": 3})["estimate"], found[0])


def test_the_probability_of_a_bound():
    def zero(params, rows):
        odds = np.exp(params[-3] + params[-2] * rows["dose"])
        return np.mean(odds / (1 + odds + np.exp(params[-1])))

    found = frame(INFLATED, X, target="zero", rows="fixed").iloc[0]
    assert_allclose(
        found[["estimate", "std_error"]].tolist(), delta(lambda p: zero(p, X), INFLATED), 1e-6
    )
    assert_allclose(found["estimate"], np.mean(BOUNDED == 0), 1e-5)
    report = marginal_effects(INFLATED, X, ["dose", "male"], step="sd", target="zero", rows="fixed")
    moved = X.assign(dose=X["dose"] + X["dose"].std())
    expected = [delta(lambda p: zero(p, moved) - zero(p, X), INFLATED), (0, 0)]
    assert_allclose(report.to_frame()[["estimate", "std_error"]], expected, 1e-6)
    assert note_of(report, "not-in-part").columns == ("male",)
    with pytest.raises(ValueError, match="needs InflatedGB3"):
        frame(PLAIN, X, target="one")
    with pytest.raises(ValueError, match="never occurred"):
        frame(gb3.InflatedGB3QuantileRegressor(**FORMULA).fit(X, Y), X, target="one")


def test_the_probability_of_a_bound_in_one_arm_has_wilsons_interval():
    model = gb3.InflatedGB3QuantileRegressor(mu_features=None, zero_features="arm", method="ml")
    y = np.where(np.arange(480) < 7, 0, Y)
    found = frame(model.fit(X, y), X, at={"arm": "a"}, target="zero")
    wilson = stats.binomtest(3, 160).proportion_ci(method="wilson")
    assert_allclose(found[["estimate", "lower", "upper"]].iloc[0], [3 / 160, *wilson], 1e-4)


def test_counts_means_and_weights():
    model = gb3.BinomialGB3QuantileRegressor(trials="n", bounds=(0, 100), **FORMULA)
    model.fit(X, 100 * np.random.default_rng(0).binomial(40, Y) / 40)
    weights, rows = np.arange(480) % 3, X.drop(columns="n")
    found = frame(model, rows, at={"arm": "b"}, target="mean", sample_weight=weights)
    assert_allclose(
        found["estimate"], np.average(model.predict_mean(rows.assign(arm="b")), weights=weights)
    )
    copies = rows.loc[rows.index.repeat(weights)]
    pd.testing.assert_frame_equal(found, frame(model, copies, at={"arm": "b"}, target="mean"))
    by_weight = marginal_effects(model, rows, "dose", step="sd", sample_weight=weights).to_frame()
    pd.testing.assert_frame_equal(
        by_weight, marginal_effects(model, copies, "dose", step="sd").to_frame()
    )


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_a_grid_in_a_pipeline_takes_the_users_own_values(container):
    columns = make_column_transformer(
        (StandardScaler(), ["dose"]),
        (OneHotEncoder(drop="first", handle_unknown="ignore"), ["arm"]),
    )
    table, at = container(X.to_dict("list")), {"dose": [1, 2.5], "arm": ["c", "a"]}
    grid = gb3.MultiQuantileGB3Regressor(GB3QuantileRegressor(method="ml"), [0.2, 0.9])
    piped = make_pipeline(columns, grid).fit(table, Y)
    bare = GB3QuantileRegressor(mu_features="dose + arm", method="ml").fit(X, Y)
    expected = frame(bare, X, at=at, taus=[0.2, 0.9])
    pd.testing.assert_frame_equal(frame(piped, table, at=at), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="its levels are"):  # which the encoder would ignore
        frame(piped, table, at={"arm": "d"})


@pytest.mark.parametrize(
    "value", ["2020-02-15", pd.Timestamp("2020-02-15"), np.datetime64("2020-02-15")]
)
def test_a_date_however_it_is_written(value):
    table = X.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(480) % 50 * 2, "D"))
    model = shared_fit(GB3QuantileRegressor(mu_features="s(day) + arm"), table, Y)
    expected = model.predict(table.assign(day=pd.Timestamp("2020-02-15"))).mean()
    assert_allclose(frame(model, table, at={"day": value})["estimate"], expected)


def test_an_empty_cell_is_not_estimable_and_far_values_warn():
    kept = (X["arm"] != "c") | (X["male"] == 0)
    with pytest.warns(gb3.AliasedColumnWarning):
        model = GB3QuantileRegressor(mu_features="arm * male").fit(X[kept], Y[kept])
    report = marginal_predictions(model, X[kept], at={"arm": "c"}, by="male")
    assert report.to_frame()["estimate"].isna().tolist() == [False, True]
    assert "not-estimable" in codes(report)
    with pytest.warns(gb3.ExtrapolationWarning) as caught:
        frame(PLAIN, X, at={"dose": [50, 60]})
    assert len(caught) == 1


def test_a_difference_that_the_model_forces_is_noted():
    options = {"by": "male", "compare": "reference"}
    note = note_of(marginal_effects(PLAIN, X, ["dose", "arm"], **options), "no-interaction")
    assert note.columns == ("arm",) and note.figures["by"] == "male"
    assert "no-interaction" not in codes(marginal_effects(PLAIN, X, ["dose"], **options))


def test_a_proportional_step_is_a_step_in_the_log():
    model = GB3QuantileRegressor(mu_features="log(dose)").fit(X, Y)
    logged = np.log(X[["dose"]])
    other = GB3QuantileRegressor().fit(logged, Y)
    found = marginal_effects(model, X, step={"dose": "-20%"}).to_frame()
    assert found["contrast"].tolist() == ["-20%"]
    assert_allclose(
        found[NUMBERS], marginal_effects(other, logged, step=np.log(0.8)).to_frame()[NUMBERS], 1e-5
    )
    assert_allclose(
        model.effects(X, "-20%").to_frame(), other.effects(logged, np.log(0.8)).to_frame(), 1e-5
    )
    with pytest.raises(ValueError, match="negative values"):
        marginal_effects(other, logged, step="10%")
    with pytest.raises(ValueError, match="step='10%'"):
        marginal_effects(model, X, ["log(dose)"])
    with pytest.raises(ValueError, match="needs 'dose' to vary"):
        marginal_effects(model, X[:1], step="sd")


def test_the_interval_of_another_quantile():
    for k, ends in enumerate(PLAIN.predict_confidence_interval(X[:3], 0.9, tau=0.97)):
        value, error = delta(lambda p, k=k: special.logit(by_hand(p, X[k : k + 1], 0.97)).item())
        assert_allclose(ends, special.expit(stats.norm.interval(0.9, value, error)), 1e-5)
    with pytest.raises(ValueError, match="For 97%, pass 0.97"):
        PLAIN.predict_confidence_interval(X, tau=97)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": ["arm"]}, "must map"),
        ({"at": {"site": 1}}, "no prediction depends"),
        ({"at": {"arm": "B"}}, "its levels are"),
        ({"at": {"arm": []}}, "flat list"),
        ({"at": {"dose": np.nan}}, "finite numbers"),
        ({"at": {"dose": 1, 0: 2}}, "twice"),
        ({"at": {"arm": "a"}, "compare": "pairwise"}, "nothing to compare"),
        ({"at": {"dose": np.linspace(1, 2, 99)}, "compare": "pairwise"}, "4,851 contrasts"),
        ({"compare": True}, "compare must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        marginal_predictions(PLAIN, X, **options)


def test_a_table_says_when_it_leaves_the_training_range():
    top = X["dose"].max()
    for dose, is_noted in ((top, False), (1.3 * top, True)):
        new = X[:1].assign(dose=dose)
        for report in (
            marginal_predictions(PLAIN, X, at={"dose": [1, dose]}),
            gb3.outliers(PLAIN, new, [0.5]),
        ):
            assert ("beyond-range" in codes(report)) == is_noted


@pytest.mark.parametrize(
    ("formula", "at"),
    [
        ("arm + (1 | site:arm)", {"site": 3, "arm": "b"}),
        ("arm + (1 | site:arm)", {"site": 3}),
        ("site + (1 | site)", {"site": 3}),
        ("dose + C(site) + (0 + dose | site)", {"site": 3, "dose": 2}),
    ],
)
def test_at_chooses_groups_whose_columns_are_terms_too(formula, at):
    model = shared_fit(GB3QuantileRegressor(mu_features=formula), X, Y)
    how = "fitted" if formula == "site + (1 | site)" else "average"  # a trend names no group
    found = frame(model, X, at=at, random_effects=how)
    assert_allclose(found["estimate"], model.predict(X.assign(**at)).mean())


@pytest.mark.slow
def test_intervals_cover_when_a_whole_arm_jumps_onto_a_bound():
    rng, covered, table = np.random.default_rng(0), [], X[:150].assign(male=np.arange(150) % 2)
    zero = np.array([0.1, 0.46])  # so that the men's median is close to the jump
    medians = special.logit(stats.beta.ppf((0.5 - zero) / (1 - zero), 8, 8))
    truths = [special.expit(0.3 * table["dose"] + x).mean() for x in medians]
    model = gb3.InflatedGB3QuantileRegressor(mu_features="dose", zero_features="male")
    for _ in range(40):
        model.fit(
            table, symmetric(rng, 0.3 * table["dose"]) * (rng.random(150) > zero[table["male"]])
        )
        found = (
            frame(model, table, at={"male": 1}),
            marginal_effects(model, table, "male").to_frame(),
        )
        pairs = zip(found, (truths[1], np.diff(truths)[0]), strict=True)
        covered.append([x["lower"].item() <= truth <= x["upper"].item() for x, truth in pairs])
    assert np.mean(covered, axis=0).min() >= 0.875  # the secant alone covers two in three


def test_outer_quantiles_of_counts_without_spread_leave_room_for_some():
    y = np.round(40 * special.expit(X["dose"] / 2 + X["male"] / 4 - 1)) / 40
    model = gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="dose").fit(X, y)
    assert model.unbounded_shapes_ == ("alpha", "beta")
    middle, outer = frame(model, X, taus=[0.5, 0.975], rows="fixed")["upper"]
    assert outer > middle + 0.005


def test_the_error_allows_for_a_row_whose_change_peaks_at_the_jump():
    params = INFLATED.params_
    dose = (np.logaddexp(0, params[-1]) - params[-3]) / params[-2]  # where half of y is 0
    row, roots = X[:1].assign(dose=dose - 0.2), np.linalg.cholesky(INFLATED.covariance_[-3:, -3:])
    zero, slope, one = params[-3:, None] + roots @ np.random.default_rng(0).normal(size=(3, 4000))

    def medians(rows):
        level = 0.5 * (1 + np.exp(one) - np.exp(zero + slope * rows["dose"].item()))
        return gb3.gb3q.ppf(np.maximum(level, 0), *INFLATED.predict_params(rows), 0.5)

    found = marginal_effects(INFLATED, row, "dose", step=0.4).to_frame().iloc[0]
    changes = medians(row.assign(dose=dose + 0.2)) - medians(row)
    assert np.mean((found["lower"] <= changes) & (changes <= found["upper"])) > 0.95


def test_an_interaction_counts_only_in_the_parts_behind_the_target():
    options = {"by": "male", "compare": "reference"}
    assert "no-interaction" in codes(
        marginal_effects(INFLATED, X, ["dose"], target="zero", **options)
    )
    assert "no-interaction" not in codes(marginal_effects(INFLATED, X, ["dose"], **options))


def test_subgroups_of_copied_rows_differ_only_by_the_interaction():
    model = GB3QuantileRegressor(mu_features="arm * male + dose").fit(X, Y)
    options = {"by": "male", "compare": "reference"}
    assert "keeps its own rows" in text_of(marginal_effects(model, X, ["arm"], **options))
    copies = pd.concat([X.assign(male=0), X.assign(male=1)])
    report = marginal_effects(model, copies, ["arm"], **options)
    cells = frame(model, X, at={"male": [0, 1], "arm": ["a", "b"]})["estimate"]
    assert_allclose(report.to_frame()["estimate"][0], cells @ [1, -1, -1, 1])


def test_a_table_that_sets_every_column_claims_no_average():
    at = {"dose": 1, "male": 0}
    assert "Averaged" in text_of(marginal_predictions(PLAIN, X, at=at))
    assert "Averaged" not in text_of(marginal_predictions(PLAIN, X, at=at | {"arm": "a"}))


def test_a_grid_whose_search_drops_the_transformer_at_only_some_taus():
    table = X[["dose"]] * 100
    pipeline = make_pipeline(StandardScaler(), GB3QuantileRegressor())
    grid = gb3.MultiQuantileGB3Regressor(pipeline, [0.2, 0.8]).fit(table, Y)
    grid.estimators_[0].set_params(standardscaler="passthrough").fit(table, Y)
    expected = (grid.predict(table + 10) - grid.predict(table)).mean(axis=0)
    assert_allclose(marginal_effects(grid, table, step=10).to_frame()["estimate"], expected)


def test_a_pipeline_finds_columns_that_are_constant_in_the_rows_passed():
    table = X[["dose", "arm"]].assign(treated=X["male"] == 1)
    steps = make_column_transformer(
        (KBinsDiscretizer(2, encode="ordinal", strategy="uniform"), ["dose"]),
        (FunctionTransformer(lambda x: 1 * (x == "b")), ["arm"]),
        ("passthrough", ["treated"]),
    )
    model, row = make_pipeline(steps, GB3QuantileRegressor()).fit(table, Y), table[:1]
    for at in ({"treated": not row["treated"][0]}, {"dose": 9}, {"arm": "b"}):
        assert_allclose(frame(model, row, at=at)["estimate"], model.predict(row.assign(**at)))
    effects = marginal_effects(model, table[table["treated"]]).to_frame()
    assert {"dose", "treated"} <= set(effects["column"])


def test_a_difference_between_fitted_groups_says_what_it_is_about():
    table, options = X.assign(half=X["site"] < 6), {"by": "half", "compare": "reference"}
    for effects in ("fitted", "zero"):
        text = text_of(marginal_predictions(MIXED, table, random_effects=effects, **options))
        assert ("about these groups" in text) == (effects == "fitted")


def test_subgroups_are_compared_with_the_reference_of_the_fit():
    model = GB3QuantileRegressor(mu_features="dose * C(arm, ref='b')").fit(X, Y)
    for table in (X, X.astype({"arm": pd.CategoricalDtype(list("cab"))})):
        found = marginal_effects(model, table, ["dose"], by="arm", compare="reference").to_frame()
        assert found["by"].tolist() == ["a vs b", "c vs b"]
    assert frame(model, X, by="arm", compare="reference")["by"].tolist() == ["a vs b", "c vs b"]


def test_a_difference_between_arms_of_few_groups_has_their_degrees_of_freedom():
    """The slope is well known and cancels. The rest is the arms' gap, which has 6 - 2 of them."""
    rng, g = np.random.default_rng(0), np.arange(1200) % 6
    table = pd.DataFrame({"x": rng.normal(size=1200), "g": g, "arm": g % 2})
    y = symmetric(rng, 0.3 * table["x"] - 2 + np.array([-0.1, 0.1, 0, 0, 0.1, -0.1])[g] * 3)
    model = GB3QuantileRegressor(mu_features="x + arm + (1 | g)").fit(table, y)
    options = {"by": "arm", "compare": "reference", "rows": "fixed", "step": 0.5}
    found = marginal_effects(model, table, ["x"], **options).to_frame().iloc[0]
    critical = (found["upper"] - found["estimate"]) / found["std_error"]
    assert_allclose(critical, stats.t.ppf(0.975, 4), rtol=0.03)
