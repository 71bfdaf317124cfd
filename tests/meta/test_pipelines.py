"""The estimators inside scikit-learn's own tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import BaggingRegressor, StackingRegressor
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.inspection import PartialDependenceDisplay, permutation_importance
from sklearn.metrics import d2_pinball_score, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from gb3quantile import (
    AliasedColumnWarning,
    GB3CovariateSelector,
    GB3QuantileRegressor,
    InflatedGB3QuantileRegressor,
    MultiQuantileGB3Regressor,
    UnseenBoundWarning,
    bootstrap,
    d2_pinball_scorer,
    marginal_effects,
    pinball_scorer,
    predict_distribution,
    predict_interval,
    predict_quantiles,
)
from gb3quantile.datasets import make_gb3_regression

from helpers import beta_frame, inflated_frame, paper_model, warnings_of

LINKS = ["logit", "probit", "loglog", "cloglog"]
WEIGHTS, CLUSTERS = np.random.default_rng(0).integers(1, 5, 600), np.arange(600) % 45


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_scaling_and_imputing_change_nothing(frame, output):
    X, y = frame
    holes = X.mask(np.random.default_rng(0).uniform(size=X.shape) < 0.02)
    pipeline = make_pipeline(SimpleImputer(), StandardScaler(), paper_model())
    pipeline.set_output(transform=output).fit(holes, y)
    filled = holes.fillna(holes.mean())
    assert_allclose(pipeline.predict(holes), paper_model().fit(filled, y).predict(filled), 1e-7)


def test_a_full_spline_basis_fits_as_the_reduced_one_does(frame):
    X, y = frame
    with pytest.warns(AliasedColumnWarning):
        full = make_pipeline(SplineTransformer(), GB3QuantileRegressor(method="ml")).fit(X, y)
    reduced = make_pipeline(
        SplineTransformer(include_bias=False), GB3QuantileRegressor(method="ml")
    ).fit(X, y)
    assert_allclose(full.predict(X), reduced.predict(X), rtol=1e-6)


def test_a_default_one_hot_encoder_fits_as_a_factor_does(frame):
    X, y = frame
    groups = np.digitize(X, [-1, -0.3, 0.3, 1]) + 0 * X.astype(int)
    with pytest.warns(AliasedColumnWarning, match="'x4', 'x9', 'x14'"):
        pipeline = make_pipeline(OneHotEncoder(), GB3QuantileRegressor(method="ml")).fit(groups, y)
    factors = groups.astype("category")
    expected = GB3QuantileRegressor(method="ml").fit(factors, y).predict(factors)
    assert_allclose(pipeline.predict(groups), expected, rtol=1e-6)


def test_names_after_a_column_transformer(frame):
    X, y = frame

    def fit(features, output="pandas", first=None):
        columns = make_column_transformer((first or StandardScaler(), ["t1", "t2"]))
        pipeline = make_pipeline(columns, GB3QuantileRegressor(alpha_features=features))
        return pipeline.set_output(transform=output).fit(X, y)[-1]

    for features in (["standardscaler__t2"], make_column_selector("t2$")):
        assert fit(features).param_names_[4] == "alpha:standardscaler__t2"
    with pytest.raises(ValueError, match="'standardscaler__t2'.*verbose_feature_names_out=False"):
        fit(["t2"])
    with pytest.raises(ValueError, match=r"dropped the names.*set_output\(transform='pandas'\)"):
        fit(["t2"], output="default")
    with pytest.raises(ValueError, match=r"make_column_selector\('t2_'\)"):
        fit(["t2"], first=SplineTransformer())


def test_inspection_tools(frame):
    X, y = frame
    model = paper_model().fit(X, y)
    assert np.corrcoef(cross_val_predict(model, X, y), model.predict(X))[0, 1] > 0.99
    assert permutation_importance(model, X, y, random_state=0).importances_mean.argmax() == 0
    display = PartialDependenceDisplay.from_estimator(model, X, ["t1"], grid_resolution=5)
    assert (np.diff(display.pd_results[0]["average"]) > 0).all()
    assert RFE(GB3QuantileRegressor(), n_features_to_select=2).fit(X, y).support_.tolist() == [
        1,
        1,
        0,
    ]


def test_an_offset_follows_its_rows_through_cross_validation(frame):
    X, y = frame
    shifted = cross_val_predict(GB3QuantileRegressor(mu_offset="o"), X.assign(o=3 * X["t1"]), y)
    assert_allclose(shifted, cross_val_predict(GB3QuantileRegressor(), X, y), rtol=1e-6)


@pytest.mark.parametrize("wrap", ["bare", "pipeline", "multi", "selector"])
def test_weights_and_clusters_arrive_by_routing(frame, routing, wrap):
    X, y = frame
    model = paper_model(cov_type="cluster")
    model.set_fit_request(sample_weight=True, clusters=True).set_score_request(sample_weight=True)
    pipeline = make_pipeline(SimpleImputer(), model).set_score_request(sample_weight=True)
    outer, inner = {
        "bare": (model, lambda fit: fit),
        "pipeline": (pipeline, lambda fit: fit[-1]),
        "multi": (MultiQuantileGB3Regressor(pipeline, [0.5]), lambda fit: fit.estimators_[0][-1]),
        "selector": (GB3CovariateSelector(model, threshold=0.9), lambda fit: fit.best_estimator_),
    }[wrap]
    params = {"sample_weight": WEIGHTS, "clusters": CLUSTERS}
    result = cross_validate(outer, X, y, cv=2, params=params, return_estimator=True)
    expected = clone(model).fit(X[300:], y[300:], WEIGHTS[300:], CLUSTERS[300:])
    assert_allclose(inner(result["estimator"][0]).covariance_, expected.covariance_)
    scorer = pinball_scorer if wrap == "multi" else GB3QuantileRegressor.score
    assert_allclose(result["test_score"][0], scorer(expected, X[:300], y[:300], WEIGHTS[:300]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gb3quantile.OutlierWarning")  # under the wrong links
@pytest.mark.filterwarnings("ignore::gb3quantile.UnboundedShapeWarning")  # likewise
@pytest.mark.parametrize("link", LINKS)
def test_a_default_search_recovers_the_link(link):
    X, y = make_gb3_regression(2000, tau=0.25, link=link, random_state=0)
    pipeline = Pipeline([("scale", StandardScaler()), ("gb3", paper_model())])
    search = GridSearchCV(pipeline, {"gb3__link": LINKS, "gb3__tau": [0.25, 0.9]}, cv=3).fit(X, y)
    assert search.best_params_ == {"gb3__link": link, "gb3__tau": 0.25}


def test_column_assignments_can_be_searched(frame):
    grid = {"alpha_features": [None, ["t3"], ["t1", "t2"]]}
    search = GridSearchCV(paper_model(), grid, cv=3).fit(*frame)
    assert search.best_params_ == {"alpha_features": ["t1", "t2"]}


def test_with_the_logit_link_and_constant_shapes_every_tau_ties(frame):
    search = GridSearchCV(GB3QuantileRegressor(method="ml"), {"tau": [0.1, 0.5, 0.9]}, cv=3).fit(
        *frame
    )
    assert np.ptp(search.cv_results_["mean_test_score"]) < 1e-7


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", [GB3QuantileRegressor, InflatedGB3QuantileRegressor])
def test_scorers_use_each_candidates_tau(frame, routing, kind, weighted):
    X, y = frame if kind is GB3QuantileRegressor else inflated_frame(600)
    pipeline = Pipeline(
        [("fill", SimpleImputer()), ("gb3", kind().set_fit_request(sample_weight=False))]
    )
    scoring = pickle.loads(pickle.dumps({"loss": pinball_scorer, "d2": d2_pinball_scorer}))
    search = GridSearchCV(
        pipeline, {"gb3__tau": [0.3, 0.9]}, scoring=scoring, refit=False, cv=KFold(2)
    )
    results = search.fit(X, y, **({"sample_weight": WEIGHTS} if weighted else {})).cv_results_
    for k, tau in enumerate([0.3, 0.9]):
        arguments = y[:300], kind(tau).fit(X[300:], y[300:]).predict(X[:300])
        options = {"alpha": tau, "sample_weight": WEIGHTS[:300] if weighted else None}
        assert_allclose(results["split0_test_loss"][k], -mean_pinball_loss(*arguments, **options))
        assert_allclose(results["split0_test_d2"][k], d2_pinball_score(*arguments, **options))


def test_a_dict_of_scorers_takes_weights_without_routing(frame):
    scoring = {"loss": pinball_scorer, "d2": d2_pinball_scorer}
    search = GridSearchCV(paper_model(), {"tau": [0.3]}, scoring=scoring, refit="d2", cv=2)
    assert search.fit(*frame, sample_weight=WEIGHTS).best_score_ > 0.2
    assert pinball_scorer(search, *frame) == pinball_scorer(search.best_estimator_, *frame)


def test_importances_follow_the_columns_of_x(frame):
    X, y = frame
    X["g"] = list("abc") * 200
    model = GB3QuantileRegressor(mu_features=["g", "t2", "t1"], mu_offset="t1").fit(X, y)
    by_level = np.r_[0, model.mu_coef_[:2]]
    spreads = (
        abs(1 + model.mu_coef_[3]) * X["t1"].std(ddof=0),
        abs(model.mu_coef_[2]) * X["t2"].std(ddof=0),
    )
    assert_allclose(model.feature_importances_, [*spreads, 0, by_level.std()])


def test_feature_selection_by_importances_keeps_the_signal():
    X, y = beta_frame()
    getter = {"importance_getter": "feature_importances_"}
    chosen = SelectFromModel(GB3QuantileRegressor(mu_features=["noise", "a"]), **getter).fit(X, y)
    assert chosen.get_support().tolist() == [True, False]
    table = np.column_stack([0.4 * X["a"], X["noise"], X["a"] * 1e6])
    ranked = RFE(GB3QuantileRegressor(mu_offset=0), n_features_to_select=2, **getter).fit(table, y)
    assert ranked.support_.tolist() == [True, False, True]


def test_scorers_reach_inside_frozen_estimators_and_rfe(frame):
    X, y = frame
    model = GB3QuantileRegressor(0.8)
    grid = MultiQuantileGB3Regressor(taus=[0.8]).fit(X, y)
    scaled = make_pipeline(StandardScaler(), clone(model)).fit(X, y)
    for outer in (RFE(model).fit(X, y), *map(FrozenEstimator, (model.fit(X, y), scaled, grid))):
        expected = mean_pinball_loss(y, outer.predict(X), alpha=0.8)
        assert_allclose(pinball_scorer(outer, X, y), -expected)
    with pytest.raises(ValueError, match=r"make_scorer\(mean_pinball_loss"):
        d2_pinball_scorer(BaggingRegressor(model, 2, random_state=0).fit(X, y), X, y)


def test_a_search_survives_a_level_of_one_row():
    X, y = beta_frame()
    X["g"] = np.where(np.arange(300) == 7, "lone", np.where(X["a"] > 0, "high", "low"))
    model = GB3QuantileRegressor(unseen_levels="average")
    search = GridSearchCV(model, {"mu_features": [["noise"], ["g"]]}).fit(X, y)
    assert search.best_params_ == {"mu_features": ["g"]}


def test_a_search_on_a_single_zero_says_why_it_cannot_choose():
    X, y = beta_frame()
    search = GridSearchCV(InflatedGB3QuantileRegressor(), {"mu_features": [["noise"], ["a"]]})
    y[3] = 0
    caught = warnings_of(search.fit, X, y)
    message = next(str(w.message) for w in caught if w.category is UnseenBoundWarning)
    assert "bound 0" in message and "row 3" in message and "pinball_scorer" in message
    assert search.set_params(scoring=pinball_scorer).fit(X, y).best_params_["mu_features"] == ["a"]


@pytest.mark.parametrize("passthrough", [False, True])
def test_predictions_and_scorers_reach_the_end_of_a_stack(frame, passthrough):
    X, y = frame
    first = [("tree", DecisionTreeRegressor(max_depth=3, random_state=0))]
    stack = StackingRegressor(first, GB3QuantileRegressor(0.8), passthrough=passthrough)
    for outer in (stack.fit(X, y), make_pipeline(StandardScaler(), clone(stack)).fit(X, y)):
        own = outer.predict(X)
        assert_allclose(predict_quantiles(outer, X, [0.2, 0.8])[:, 1], own)
        assert_allclose(predict_interval(outer, X, 0.6, uncertainty=False)[:, 1], own)
        assert_allclose(predict_distribution(outer, X).cdf(own), 0.8)
        assert_allclose(pinball_scorer(outer, X, y), -mean_pinball_loss(y, own, alpha=0.8))
        with pytest.raises(ValueError, match="first models as known"):
            marginal_effects(outer, X)
        with pytest.raises(ValueError, match="found StackingRegressor"):
            bootstrap(outer, X, y)
    with pytest.raises(ValueError, match="found RidgeCV"):
        predict_quantiles(StackingRegressor(first).fit(X, y), X, [0.5])


def test_quantiles_of_rfe_are_its_own_predictions(frame):
    X, y = frame
    for table in (X, X.assign(t2=pd.cut(X["t2"], 3, labels=False).astype("category"))):
        rfe = RFE(GB3QuantileRegressor(), n_features_to_select=2).fit(table, y)
        assert_allclose(predict_quantiles(rfe, table, [0.5])[:, 0], rfe.predict(table))


@pytest.mark.filterwarnings("error::FutureWarning")
@pytest.mark.parametrize("scaled", [["a", "noise"], [0, 1], slice("a", "noise"), slice(2)])
def test_an_encoder_of_the_remaining_columns_gives_their_levels(scaled):
    X, y = beta_frame()
    X["g"] = list("uvw") * 100
    encoder = OneHotEncoder(drop="first")
    columns = make_column_transformer((StandardScaler(), scaled), remainder=encoder)
    pipeline = make_pipeline(columns, GB3QuantileRegressor()).fit(X, y)
    found = marginal_effects(pipeline, X[X["g"] == "w"], "g").to_frame()
    assert found["contrast"].tolist() == ["v vs u", "w vs u"]
