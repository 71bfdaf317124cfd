import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import clone, config_context
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder

from gb3quantile import (
    GB3QuantileRegressor,
    InferenceWarning,
    InflatedGB3QuantileRegressor,
    bootstrap,
)

from helpers import PAPER, beta_frame, inflated_frame, paper_frame, paper_model, real


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pairs", "parametric"])
@pytest.mark.parametrize("case", ["plain", "counts", "inflated"])
def test_agrees_with_the_asymptotic_errors(kind, case):
    model, (X, y), weights = paper_model(), paper_frame(1000), None
    if case == "counts":
        weights = np.arange(1000) % 3 * 2
    if case == "inflated":
        model = InflatedGB3QuantileRegressor(zero_features=["t3"], one_features=["t1"], **PAPER)
        X, y = inflated_frame(1500)
    result = bootstrap(
        model, X, y, kind=kind, n_resamples=150, random_state=0, sample_weight=weights
    )
    assert not hasattr(model, "params_")
    model.fit(X, y, weights)
    assert result.n_failed == 0
    assert_allclose(result.std_errors, model.std_errors_, rtol=0.3)
    assert np.all(model.std_errors_ > np.abs(result.conf_int(0.8) - model.conf_int(0.8)).T)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pairs", "parametric"])
def test_depends_on_the_seed_and_not_on_n_jobs(frame, kind, capsys):
    model = make_pipeline(StandardScaler(), paper_model())
    first, again, other = (
        bootstrap(
            model, *frame, kind=kind, n_resamples=25, n_jobs=jobs, random_state=seed, verbose=1
        )
        for jobs, seed in ((1, 0), (2, 0), (1, 1))
    )
    assert_array_equal(first.samples, again.samples)
    assert not np.allclose(first.samples, other.samples)
    assert "10 resamples, batch 1 of 3" in capsys.readouterr().out


@pytest.mark.slow
def test_clusters_are_resampled_whole():
    X, y = paper_frame(500)
    copies = np.arange(500).repeat(4)
    options = {"n_resamples": 20, "random_state": 0}
    clustered = bootstrap(paper_model(), X.iloc[copies], y[copies], clusters=copies, **options)
    rows = bootstrap(paper_model(cov_type="robust"), X, y, **options)
    assert_allclose(clustered.samples, rows.samples, atol=1e-6)


def test_resamples_that_lose_a_level_are_counted(frame):
    X, y = frame
    X["g"] = np.where(np.arange(600) < 1, "rare", "common")
    with pytest.warns(UserWarning, match="of 40 resamples failed"):
        result = bootstrap(GB3QuantileRegressor(), X, y, n_resamples=40, random_state=0)
    assert 5 < result.n_failed == 40 - len(result.samples) < 25


def test_a_shape_at_infinity_is_no_failure():
    table = real("food_expenditure")
    X, y = table[["income", "persons"]], table["food_share"]
    result = bootstrap(GB3QuantileRegressor(method="ml"), X, y, n_resamples=10, random_state=3)
    assert result.n_failed == 0 < result.n_unbounded
    assert np.isnan(result.std_errors).tolist() == [False] * 4 + [True]
    assert np.isnan(result.conf_int()[-1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "wild"}, "kind must be"),
        ({"n_resamples": 1}, "n_resamples"),
        ({"sample_weight": np.full(600, 0.5)}, "whole numbers"),
        ({"kind": "parametric", "clusters": np.arange(600)}, "independent rows"),
    ],
)
def test_bad_arguments(frame, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(paper_model(weight_type="frequency"), *frame, **options)


def assert_centred(result, expected):
    assert_allclose(result.params, expected.params_, atol=1e-7)
    assert np.all(np.abs(np.median(result.samples, 0) - expected.params_) < expected.std_errors_)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pairs", "parametric"])
def test_resamples_what_the_final_step_was_fitted_on(kind):
    y = beta_frame(1000)[1]
    X = pd.DataFrame({"g": np.random.default_rng(1).integers(100, size=1000)})
    pipeline = make_pipeline(TargetEncoder(), GB3QuantileRegressor())
    result = bootstrap(pipeline, X, y, kind=kind, n_resamples=40, random_state=0)
    lower, upper = result.conf_int()[1]
    assert lower < result.params[1] < upper < 2  # `transform` in place of `fit_transform` gives 5


@pytest.mark.slow
def test_weights_travel_as_they_do_in_fit():
    X, y = beta_frame()
    weights = np.where(np.abs(X["a"]) > 1, 9, 1)
    with config_context(enable_metadata_routing=True):
        steps = StandardScaler(), GB3QuantileRegressor()
        unasked = make_pipeline(*map(clone, steps))
        asked = make_pipeline(*(step.set_fit_request(sample_weight=True) for step in steps))
        options = {"sample_weight": weights, "n_resamples": 40, "random_state": 0}
        assert_centred(
            bootstrap(asked, X, y, **options), asked.fit(X, y, sample_weight=weights)[-1]
        )
        result = bootstrap(unasked, X, y, **options)
    assert_centred(result, unasked.fit(X, y, gb3quantileregressor__sample_weight=weights)[-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*ran to infinity")
@pytest.mark.parametrize("routing", [False, True])
def test_a_search_that_splits_by_groups(routing):
    (X, y), groups = beta_frame(), np.arange(300) // 5
    grid, options = {"mu_features": [["noise"], ["a"]]}, {"n_resamples": 20, "random_state": 0}
    search = GridSearchCV(GB3QuantileRegressor(method="ml"), grid, cv=GroupKFold(3))
    with config_context(enable_metadata_routing=routing):
        with pytest.raises(ValueError, match="groups="):
            bootstrap(search, X, y, **options)
        results = [
            bootstrap(search, X, y, **{k: groups}, **options) for k in ("groups", "clusters")
        ]
        search.fit(X, y, groups=groups)
        results += [bootstrap(each, X, y, **options) for each in (search, FrozenEstimator(search))]
    for result in results:
        assert_centred(result, search.best_estimator_)


def test_the_warning_and_the_result_give_one_count():
    table = real("gasoline_yield")
    with pytest.warns(InferenceWarning) as caught:
        result = bootstrap(
            GB3QuantileRegressor(mu_features=["temp", "temp10"], method="ml"),
            table,
            table["yield"],
            n_resamples=40,
            random_state=0,
        )
    assert any(f"In {result.n_unbounded} of 40" in str(w.message) for w in caught)


def test_few_clusters_widen_the_percentiles():
    result = bootstrap(
        GB3QuantileRegressor(),
        *beta_frame(),
        clusters=np.arange(300) % 8,
        n_resamples=30,
        random_state=0,
    )
    tail = stats.norm.cdf(np.sqrt(8 / 7) * stats.t.ppf(0.1, 7))
    expected = np.quantile(result.samples, [tail, 1 - tail], axis=0).T
    assert_allclose(result.conf_int(0.8)[1:3], expected[1:3], atol=1e-6)


def test_few_treated_clusters_widen_them_more():
    """Three against many need the t on 2 df, and resamples lose a third of the variance."""
    X, y = beta_frame()
    labels = np.arange(300) // 3
    model = GB3QuantileRegressor(mu_features="treated", method="ml", cov_type=None)
    with pytest.warns(InferenceWarning, match="resamples failed"):
        result = bootstrap(
            model,
            X.assign(treated=1.0 * (labels < 3)),
            y,
            clusters=labels,
            n_resamples=80,
            random_state=0,
        )
    stretch = np.ptp(result.conf_int()[1]) / np.ptp(
        np.quantile(result.samples[:, 1], [0.025, 0.975])
    )
    assert_allclose(stretch, stats.t.ppf(0.975, 2) * np.sqrt(3 / 2) / 1.96, rtol=0.2)


@pytest.mark.parametrize("kind", ["pairs", "parametric"])
@pytest.mark.parametrize("part", ["mu", "precision", "zero"])
def test_resamples_undo_an_estimated_ridge(kind, part):
    """They have the centre and the spread of the fit without it, which has no bias."""
    rng = np.random.default_rng(2)
    X, y = rng.normal(size=(400, 3)), rng.beta(5, 8, 400) * (rng.random(400) > 0.3)
    parts = {"mu_features": [], "precision_features": None, "zero_features": None}
    free = InflatedGB3QuantileRegressor(method="reml", **parts | {f"{part}_features": "all"})
    penalty = {"mu": "l2_penalty", "precision": "shape_penalty", "zero": "boundary_penalty"}[part]
    result = bootstrap(
        clone(free).set_params(**{penalty: "auto"}), X, y, kind=kind, n_resamples=60, random_state=0
    )
    at = [result.param_names.index(f"{part}:x{k}") for k in range(3)]
    estimates, errors = free.fit(X, y).params_[at], free.std_errors_[at]
    assert np.linalg.norm(result.params[at]) < 0.6 * np.linalg.norm(estimates)
    assert_allclose(result.std_errors[at].mean(), errors.mean(), rtol=0.2)
    assert np.all(np.ptp(result.conf_int()[at], axis=1) > 2.8 * errors)
    assert_allclose((result.samples[:, at].mean(axis=0) - estimates) / errors, 0, atol=0.45)
