"""Identities that must hold wherever two features meet.

Each test draws an estimator, its terms, a covariance, a wrapper and a container, and compares
everything that a user could ask of two fits that must be the same.
"""

import pickle
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import gb3quantile as gb3

# A case is a handful of choices, so shrinking a failure costs minutes and shows nothing more.
QUICK = settings(phases=[Phase.generate], max_examples=40)
N = 240
LEVELS = ["west", "east", "north"]
CONTAINERS = {
    "pandas": lambda X: X,
    "arrow-backed": lambda X: pa.Table.from_pandas(X).to_pandas(types_mapper=pd.ArrowDtype),
    "pyarrow": lambda X: pa.Table.from_pandas(X, preserve_index=False),
    "polars": lambda X: pl.from_pandas(X).cast({"g": pl.Enum([*LEVELS, "void"])}),
}
FAMILIES = {
    "plain": (gb3.GB3QuantileRegressor, {}),
    "inflated": (gb3.InflatedGB3QuantileRegressor, {"zero_features": ["a"]}),
    "counts": (gb3.BinomialGB3QuantileRegressor, {"trials": "n"}),
    "coarse": (gb3.GB3QuantileRegressor, {"resolution": 0.1, "censoring": (0.1, None)}),
}
TERMS = [
    {"mu_features": ["a", "g", "flag"]},
    # Without a penalty, the highest maximum of a slope that is truly 0 can be at infinity.
    {
        "mu_features": ["a", "b", "text"],
        "alpha_features": "b",
        "link": "probit",
        "shape_penalty": 1,
    },
    {"mu_features": ["b", "a"], "mu_offset": "a", "beta_features": ["g"], "shape_penalty": 2.0},
    {"mu_features": ["a", "g"], "l2_penalty": 3.0, "unseen_levels": "average", "tau": 0.7},
    {"mu_features": "a * g + log(b)", "precision_features": ["a"], "method": "reml"},
    {"mu_features": "a + poly(b, 2) + C(text, ref='q'):flag", "alpha_features": "I(b > 4)"},
    {
        "mu_features": "a + s(b, k=5, by=flag)",
        "precision_features": "a + g",
        "shape_penalty": "auto",
    },
    {"mu_features": "s(a) + g + (1 | site)", "precision_features": "(1 | site)", "tau": 0.3},
    {"mu_features": "a + (1 | site/flag)", "l2_penalty": "auto", "link": "cloglog"},
    {"mu_features": "a + b + (a | site)", "method": "ml"},
    {"mu_features": "a + flag + (flag || site) + (1 | text)", "tau": 0.8},
    {"mu_features": "s(a) + g + gp(a, b, g, k=20)", "precision_features": "s(b, period=5)"},
    {"mu_features": "a + s(b):a + s(log(b), a, k=15) + (1 | site)", "unseen_levels": "average"},
]


def make_table(seed, family):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=N), "b": rng.gamma(4, size=N)})
    X["g"] = pd.Categorical(rng.choice(LEVELS, N), [*LEVELS, "void"])
    X["flag"], X["text"] = rng.uniform(size=N) < 0.4, rng.choice(["p", "q", "r"], N)
    X["site"] = rng.integers(24, size=N)
    mean = expit(-0.5 + 0.6 * X["a"] + 0.3 * X["flag"] + 0.4 * (X["g"] == "east") + X["site"] / 30)
    y, u = rng.beta(6 * mean, 6 * (1 - mean)), rng.uniform(size=N)
    X["n"], inflated = rng.integers(1, 60, N), family == "inflated"
    if family == "coarse":
        return X, y.round(1)
    if family == "counts":
        return X, rng.binomial(X["n"], y) / X["n"].to_numpy()
    return X, np.select([u < 0.15 * inflated, 1 - u < 0.1 * inflated], [0.0, 1.0], y)


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    terms: dict
    cov_type: str
    wrapper: str
    container: str

    def data(self):
        X, y = make_table(self.seed, self.family)
        return X, y, X["site"].to_numpy()

    @property
    def grouped(self):
        return "|" in str(self.terms)

    @property
    def refused_covariances(self):
        """Groups make rows dependent, and those of text cut across the clusters."""
        return ["robust"] * self.grouped + ["cluster"] * ("| text" in str(self.terms))

    def fit(self, X, y, clusters, weights=None):
        """Return the fitted wrapper, and the GB3 estimator inside it."""
        kind, own = FAMILIES[self.family]
        model = kind(cov_type=self.cov_type, tol=1e-11, **own, **self.terms)
        X, params = CONTAINERS[self.container](X), {"sample_weight": weights}
        params |= {"clusters": clusters} if self.cov_type == "cluster" else {}
        with warnings.catch_warnings(action="ignore", category=gb3.UnseenLevelWarning):
            if self.wrapper == "pipeline":
                outer = Pipeline([("same", FunctionTransformer()), ("gb3", model)])
                return outer.fit(X, y, **{f"gb3__{k}": v for k, v in params.items()}), model
            if self.wrapper == "grid":
                outer = gb3.MultiQuantileGB3Regressor(model, [model.tau, 0.9]).fit(X, y, **params)
                return outer, outer.estimators_[0]
            if self.wrapper == "selector":
                outer = gb3.GB3CovariateSelector(model, threshold=1 - 1e-9).fit(X, y, **params)
                return outer, outer.best_estimator_
            if self.wrapper == "search":
                assume(self.container != "pyarrow" or not sklearn.__version__.startswith("1.6"))
                rows = np.arange(len(y))
                rows = rows if weights is None else rows[weights > 0]
                outer = GridSearchCV(model, {"max_iter": [500]}, cv=[(rows, rows)])
                return outer.fit(X, y, **params), outer.best_estimator_
            model.fit(X, y, **params)
        return (FrozenEstimator(model) if self.wrapper == "frozen" else model), model

    def answers(self, outer, model, change=lambda X: X):
        X, y = make_table(self.seed + 1000, self.family)
        X["site"] += 8 * (np.arange(N) < 20)  # some of these are new groups
        X = CONTAINERS[self.container](change(X))
        # An inflated quantile's errors may be simulated, and then only agree to the draws' noise.
        of_quantile, of_mean = (
            gb3.marginal_effects(outer, X, ["a"], by="flag", target=x, sample_weight=1)
            .to_frame()
            .iloc[:, 4:]
            for x in ("quantile", "mean")
        )
        return {
            "predict": outer.predict(X),
            "pinball": gb3.pinball_scorer(outer, X, y),
            "summary": model.summary().to_frame()[["estimate", "std_error", "p_value"]],
            "effects": model.effects(X, sample_weight=1).to_frame(),
            "interval": model.predict_interval(X),
            "confidence": model.predict_confidence_interval(X),
            "log_likelihood": model.log_likelihood(X, y),
            "residuals": model.residuals(X, y, random_state=0),
            "wald": gb3.wald_test(model, [("mu", "s(a)" if "s(a)" in str(self.terms) else "a")]),
            "averaged": model.log_likelihood(X, y, uncertainty=True),
            "terms": np.hstack(list(model.predict_terms(X).values())),
            "average": model.predict_confidence_interval(X[:5], random_effects="average"),
            "groups": list(model.group_sd_.values()),
            "importances": np.sort(model.feature_importances_),
            "marginal": of_quantile["estimate"] if self.family == "inflated" else of_quantile,
            "marginal mean": of_mean,
            "simulated": of_quantile["std_error"],
            "aic": model.aic_,
            "crossing": getattr(outer, "crossing_rate_", 0),
        }


def cases(cov_types=("observed", "expected", "robust", "cluster")):
    return st.builds(
        Case,
        seed=st.integers(0, 20),
        family=st.sampled_from(["plain", "inflated", "counts"]),
        terms=st.sampled_from(TERMS),
        cov_type=st.sampled_from(cov_types),
        wrapper=st.sampled_from(["bare", "pipeline", "grid", "selector", "search", "frozen"]),
        container=st.sampled_from(list(CONTAINERS)),
    ).filter(lambda case: case.cov_type not in case.refused_covariances)


def assert_same(found, expected):
    for name, value in expected.items():
        rtol = 0.1 if name == "simulated" else 1e-4
        assert_allclose(found[name], value, rtol=rtol, atol=1e-6, err_msg=name)


@pytest.mark.slow
@QUICK
@given(cases())
def test_containers_and_saving_change_nothing(case):
    plain = replace(case, container="pandas")
    loaded = pickle.loads(pickle.dumps(case.fit(*case.data())))
    assert_same(case.answers(*loaded), plain.answers(*plain.fit(*case.data())))


# With "robust", a weight is the importance of one row, and its copies would be independent rows.
@pytest.mark.slow
@QUICK
@given(cases(("observed", "expected", "cluster")))
def test_whole_weights_are_repeated_rows(case):
    (X, y, clusters), weights = case.data(), np.random.default_rng(0).integers(0, 4, N)
    rows = np.arange(N).repeat(weights)
    # Against an estimated penalty, sampling weights are scaled to average 1.
    assume(not (case.cov_type == "cluster" and case.grouped))
    assume(case.cov_type != "cluster" or case.fit(X, y, clusters)[1].method_ == "ml")
    repeated = case.fit(X.iloc[rows].reset_index(drop=True), y[rows], clusters[rows])
    expected = case.answers(*repeated)
    if case.cov_type == "cluster":  # AIC scales them likewise
        expected["aic"] += 2 * repeated[1].log_likelihood_ * (1 - 1 / weights[weights > 0].mean())
    assert_same(case.answers(*case.fit(X, y, clusters, weights)), expected)


@pytest.mark.slow
@QUICK
@given(cases())
def test_a_row_of_weight_0_is_a_dropped_row_whatever_it_holds(case):
    (X, y, clusters), weights = case.data(), np.r_[np.zeros(6), np.arange(N - 6) % 3 + 1]
    dropped = case.fit(X[6:].reset_index(drop=True), y[6:], clusters[6:], weights[6:])
    X.loc[0, "a"], X.loc[1, "b"], X.loc[2, "g"] = np.nan, np.inf, "void"
    X.loc[3, "text"], X.loc[4, "text"], X.loc[5, "site"] = "aaa", None, 99
    y[:4], clusters = [0, 1, np.nan, 7], np.r_[np.nan, 77, clusters[2:]]
    outer, model = case.fit(X, y, clusters, weights)
    assert_same(case.answers(outer, model), case.answers(*dropped))
    for score in (lambda *data: gb3.pinball_scorer(outer, *data), model.score):
        expected = score(X[6:], y[6:], weights[6:])
        assert_allclose(score(CONTAINERS[case.container](X), y, weights), expected)


@pytest.mark.slow
@QUICK
@given(cases())
def test_the_order_of_rows_and_columns_changes_nothing(case):
    (X, y, clusters), rows = case.data(), np.random.default_rng(0).permutation(N)
    shuffled = case.fit(X.iloc[rows, ::-1].reset_index(drop=True), y[rows], clusters[rows])
    found = case.answers(*shuffled, change=lambda X: X.iloc[:, [2, 0, 6, 1, 5, 4, 3]])
    assert_same(found, case.answers(*case.fit(X, y, clusters)))


@pytest.mark.slow
@QUICK
@given(cases(), st.sampled_from([0.5, -0.125]))
def test_an_effect_is_the_ratio_of_two_predictions(case, step):
    X, y, clusters = case.data()
    model = case.fit(X, y, clusters)[1]
    table = model.effects(CONTAINERS[case.container](X), step, random_effects="fitted").to_frame()[
        "percent_change"
    ]
    assume(table.notna().all())
    for (part, term), found in table.drop(["zero", "one"], level=0, errors="ignore").items():
        column, _, level = term.rstrip("]").partition("[")
        if level:
            reference = {"g": "west", "text": "pq"["ref=" in str(case.terms)], "flag": False}[
                column
            ]
            pair = reference, level == "True" if column == "flag" else level
        else:
            pair = X[column], X[column] + step
        before, after = (model.predict_params(X.assign(**{column: value})) for value in pair)
        part = "beta" if part == "precision" else part
        assert_allclose(
            found, 100 * np.mean(getattr(after, part) / getattr(before, part) - 1), atol=1e-10
        )


@pytest.mark.slow
@settings(QUICK, max_examples=15)
@given(cases(), st.sampled_from(["pairs", "parametric"]))
def test_the_bootstrap_ignores_containers_and_rows_of_weight_0(case, kind):
    assume(case.wrapper in ("bare", "pipeline", "frozen"))
    (X, y, clusters), weights = case.data(), np.r_[0, np.arange(N - 1) % 2 + 1]
    clustered = case.cov_type == "cluster"
    assume(not (case.grouped and clustered))
    outer = case.fit(X, y, clusters)[0]
    X.loc[0, "a"], y[0] = np.nan, 5.0

    def samples(X, rows):
        with warnings.catch_warnings(action="ignore", category=gb3.InferenceWarning):
            return gb3.bootstrap(
                outer,
                X,
                y[rows],
                kind="pairs" if clustered else "parametric" if case.grouped else kind,
                n_resamples=4,
                random_state=0,
                sample_weight=weights[rows],
                clusters=clusters[rows] if clustered else None,
            ).samples

    found = samples(CONTAINERS[case.container](X), slice(None))
    assert_allclose(found, samples(X[1:], slice(1, None)), rtol=1e-6)


@pytest.mark.slow
@QUICK
@given(cases(), st.sampled_from(["quantile", "mean"]))
def test_a_marginal_effect_is_the_difference_of_two_predictions(case, target):
    X, y, clusters = case.data()
    (outer, model), make = case.fit(X, y, clusters), CONTAINERS[case.container]
    table = gb3.marginal_effects(
        outer, make(X), target=target, step=0.5, random_effects="fitted"
    ).to_frame()
    assert "a" in set(table["column"]) and not {"site", "n"} & set(table["column"])
    for row in table[~(table["tau"] > 0.8)].itertuples():
        if row.contrast == "+0.5":
            pair = X[row.column] + 0.5, X[row.column]
        else:
            pair = [{"True": True, "False": False}.get(x, x) for x in row.contrast.split(" vs ")]
        predict = model.predict_mean if target == "mean" else outer.predict
        after, before = (
            predict(X.assign(**{row.column: value})).reshape(N, -1)[:, 0] for value in pair
        )
        assert_allclose(row.estimate, np.mean(after - before), rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("k", range(len(TERMS)))
@given(family=st.just("coarse"))  # the tests that it calls make assumptions
def test_a_rounded_and_censored_y_keeps_those_identities(k, family):
    wrapper, container = ("bare", "pipeline", "grid")[k % 3], list(CONTAINERS)[k % 4]
    case = Case(k, family, TERMS[k], "observed", wrapper, container)
    for test in (
        test_containers_and_saving_change_nothing,
        test_whole_weights_are_repeated_rows,
        test_a_row_of_weight_0_is_a_dropped_row_whatever_it_holds,
        test_the_order_of_rows_and_columns_changes_nothing,
    ):
        test.hypothesis.inner_test(case)
