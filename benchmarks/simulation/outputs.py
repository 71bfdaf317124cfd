"""The outputs of the calibration study. To add one, write a function and decorate it.

Each takes a `Sample`, and returns something for each quantity that it judges: the p-value of a true
hypothesis, or intervals with their truths. It returns None where it does not apply.
"""

import re
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import gb3quantile as gb3
from gb3quantile._notes import raised

from .truth import Truth

STEP = 0.5


class Output(NamedTuple):
    function: object
    level: float  # of its intervals, or the size of its tests
    optional: bool  # whether a structure must ask for it
    is_bound: bool  # whether the level is only a bound, so that being cautious is no fault


OUTPUTS = {}


def output(name, level=0.95, optional=False, is_bound=False):
    def register(function):
        OUTPUTS[name] = Output(function, level, optional, is_bound)
        return function

    return register


@dataclass
class Sample:
    """One table from the truth, with its fitted model."""

    truth: Truth
    rng: np.random.Generator

    def __post_init__(self):
        self.structure, self.family = self.truth.structure, self.truth.family
        self.table = self.truth.draw(self.rng)
        self.X, self.arguments = self.truth.sampled(self.rows("fit"), self.rng)
        self.y, self.weights = self.X["_y"], self.arguments.get("sample_weight")

    def rows(self, role):
        return self.table[self.table["_role"] == role]

    @cached_property
    def model(self):
        kind, own = {
            "plain": (gb3.GB3QuantileRegressor, {}),
            "inflated": (gb3.InflatedGB3QuantileRegressor, {"zero_features": ["x"]}),
            "counts": (gb3.BinomialGB3QuantileRegressor, {"trials": "n"}),
        }[self.family]
        return self.fit(kind(self.structure.tau, **own | self.structure.model))

    def fit(self, estimator):
        return estimator.fit(self.X, self.y, **self.arguments)

    def coefficients(self, ends):
        """Pair intervals for `params_` with those coefficients whose truth is known."""
        known = {f"{part}:x": self.structure.slope(part) for part in ("mu", "precision", "zero")}
        known |= {"mu:z": 0.0, "precision:z": 0.0}
        known |= {"mu:intercept": self.structure.intercept} if self.structure.curve is None else {}
        if "precision_features" not in self.structure.model:  # its columns vary with the sample
            known = {name: x for name, x in known.items() if not name.startswith("precision")}
        names = self.model.param_names_
        return {name: (ends[names.index(name)], known[name]) for name in known if name in names}

    def ends(self, function, X=None, **options):
        """Return the intervals of a marginal function, over the rows of the fit or of X."""
        report = function(
            self.model, self.X if X is None else X, sample_weight=self.weights, **options
        )
        return report.to_frame()[["lower", "upper"]]

    def by_z(self, values):
        """Average a value of each row of the fit within the levels of z."""
        weights = np.ones(len(values)) if self.weights is None else self.weights
        return np.bincount(self.X["z"], weights * values) / np.bincount(self.X["z"], weights)

    def effects(self, estimator, X):
        """Pair the marginal effects of x and z with their truths, over the rows that have x."""
        options = {"step": STEP, "sample_weight": self.weights}
        frame = gb3.marginal_effects(estimator, X, ["x", "z"], **options).to_frame()
        rows, tau = self.X, self.structure.tau
        moved = self.truth.quantile(rows.assign(x=rows["x"] + STEP), tau)
        weights = X["x"].notna() * (1 if self.weights is None else self.weights)
        truth = np.average(moved - self.truth.quantile(rows, tau), weights=weights)
        of_x, of_z = frame[["lower", "upper"]].to_numpy()
        return {"x": (of_x, truth), "z": (of_z, 0.0)}


@output("conf_int")
def conf_int(sample):
    return sample.coefficients(sample.model.conf_int())


@output("Wald", 0.05)
def wald(sample):
    return {null: gb3.wald_test(sample.model, [null]).pvalue for null in sample.structure.nulls}


@output("LR", 0.05)
def likelihood_ratio(sample):
    full = sample.model
    if "gp(" in full.mu_features and "z" in full.mu_features.partition("gp(")[2]:
        return None  # the process holds z too, so it would change with it
    restricted = sample.fit(clone(full).set_params(mu_features=f"{full.mu_features} - z"))
    return {"mu:z": gb3.likelihood_ratio_test(restricted, full).pvalue}


@output("LR, variance", 0.05, optional=True)
def likelihood_ratio_of_a_variance(sample):
    formula = sample.model.mu_features.replace("1 |", "x |")
    full = sample.fit(clone(sample.model).set_params(mu_features=formula))
    return {"slope": gb3.likelihood_ratio_test(sample.model, full).pvalue}


@output("effects")
def effects(sample):
    return sample.effects(sample.model, sample.X)


@output("effects, Pipeline")
def effects_through_a_pipeline(sample):
    """The imputer changes no training row. The effect is asked for where half of x is missing."""
    options = {"remainder": "passthrough", "verbose_feature_names_out": False}
    imputer = make_column_transformer((SimpleImputer(), ["x"]), **options)
    X = sample.X[[x for x in sample.X if re.search(rf"\b{x}\b", str(sample.structure.model))]]
    pipeline = make_pipeline(imputer.set_output(transform="pandas").fit(X), sample.model)
    gaps = X.assign(x=X["x"].mask(np.arange(len(X)) % 2 == 0))
    return sample.effects(pipeline, gaps)


@output("equal slopes", 0.05, optional=True)
def equal_slopes(sample):
    model, arguments = clone(sample.model), dict(sample.arguments)
    if model.precision_features is None:
        method = sample.model.method_ if "(" in model.mu_features else "ml"
        model.set_params(precision_features="x", method=method)
    grid = sample.fit(gb3.MultiQuantileGB3Regressor(model, [0.2, 0.8]))
    arguments |= {"clusters": sample.X["g"]} if sample.structure.sds else {}
    return {"slopes": gb3.equal_slopes_test(grid, sample.X, sample.y, **arguments).pvalue}


def confidence(sample, X):
    truth = sample.truth.quantile(X, sample.structure.tau)
    return {"quantile": (sample.model.predict_confidence_interval(X), truth)}


def prediction(sample, X):
    intervals = {"y or true rate": (sample.model.predict_interval(X), X["_rate"])}
    if sample.family == "counts":
        intervals["observed rate"] = sample.model.predict_interval(X, observed=True), X["_y"]
    return intervals


@output("quantile")
def confidence_in_seen_groups(sample):
    return confidence(sample, sample.rows("seen"))


@output("quantile, new group")
def confidence_in_new_groups(sample):
    return confidence(sample, sample.rows("new")) if sample.structure.sds else None


@output("quantile, average")
def confidence_over_all_groups(sample):
    if not sample.structure.sds:
        return None
    X = sample.rows("new")[:5]
    ends = sample.model.predict_confidence_interval(X, random_effects="average")
    return {"quantile": (ends, sample.truth.population_quantile(X, sample.structure.tau))}


@output("quantile 0.97", optional=True)
def confidence_for_another_quantile(sample):
    X = sample.rows("seen")
    ends = sample.model.predict_confidence_interval(X, tau=0.97)
    return {"quantile": (ends, sample.truth.quantile(X, 0.97))}


@output("predictions", optional=True)
def adjusted_predictions(sample):
    X, truth, weights = sample.X, sample.truth, sample.weights
    ask = partial(sample.ends, gb3.marginal_predictions)
    at_x, tau = [X.assign(x=x) for x in (-1, 1)], sample.structure.tau
    found = {
        f"tau {level}": (
            ask(at={"x": [-1, 1]}, taus=level),
            [np.average(truth.quantile(x, level), weights=weights) for x in at_x],
        )
        for level in (0.5, 0.9)
    }
    found["by"] = ask(by="z"), sample.by_z(truth.quantile(X, tau))
    if sample.structure.sds:
        typical = X.assign(_mu=0.0, _precision=0.0, _zero=0.0, _slope=0.0)
        found["typical"] = (
            ask(by="z", random_effects="zero"),
            sample.by_z(truth.quantile(typical, tau)),
        )
        report = gb3.marginal_predictions(sample.model, X[:5], random_effects="average")
        ends = report.to_frame()[["lower", "upper"]]
        found["population"] = ends, truth.population_quantile(X[:5], tau).mean()
    return found


@output("comparisons", optional=True)
def comparisons(sample):
    """The rows with z = 1 are moved along x, so that the effect differs between the subgroups."""
    X, tau, options = sample.X, sample.structure.tau, {"compare": "reference"}
    X = X.assign(x=X["x"] + X["z"] - 0.5)
    low, high, own, moved = (
        sample.truth.quantile(X.assign(x=x), tau) for x in (-1, 1, X["x"], X["x"] + STEP)
    )
    predictions = partial(sample.ends, gb3.marginal_predictions, X, **options)
    effects = sample.ends(gb3.marginal_effects, X, columns=["x"], step=STEP, by="z", **options)
    return {
        "at": (predictions(at={"x": [-1, 1]}), np.average(high - low, weights=sample.weights)),
        "by": (predictions(by="z"), np.diff(sample.by_z(own))),
        "effects": (effects, np.diff(sample.by_z(moved - own))),
    }


@output("bound", optional=True)
def probability_of_zero(sample):
    if sample.family != "inflated":
        return None
    X, zero = sample.X, sample.truth.probability_of_zero
    change = np.average(zero(X.assign(x=X["x"] + STEP)) - zero(X), weights=sample.weights)
    return {
        "prediction": (
            sample.ends(gb3.marginal_predictions, by="z", target="zero"),
            sample.by_z(zero(X)),
        ),
        "effect": (
            sample.ends(gb3.marginal_effects, columns=["x"], step=STEP, target="zero"),
            change,
        ),
    }


def least_q_value(sample, X, y, **options):
    """With no true outlier, the false discovery rate is the chance of any discovery."""
    report = gb3.outliers(sample.model, X, y, **options)
    for note in report.notes:
        raised(note, category=gb3.InferenceWarning)  # the study reads only warnings
    return {"q": report.to_frame()["q_value"].min()}


@output("FDR", 0.05, optional=True, is_bound=True)
def false_discoveries(sample):
    return least_q_value(sample, X := sample.rows("fit"), X["_y"])


@output("FDR, new y", 0.05, optional=True, is_bound=True)
def false_discoveries_among_new_rows(sample):
    return least_q_value(
        sample,
        X := sample.table,
        sample.truth.response(X, sample.rng.uniform(size=len(X)), sample.rng)[1],
    )


@output("FDR, uncertainty", 0.05, optional=True, is_bound=True)
def false_discoveries_with_uncertainty(sample):
    X = sample.table
    y = sample.truth.response(X, sample.rng.uniform(size=len(X)), sample.rng)[1]
    return least_q_value(sample, X, y, uncertainty=True)


@output("term bands")
def term_bands(sample):
    """Each term is centred on the rows that mu is fitted to."""
    if not sample.structure.bands:
        return None
    X, fitted, bands = sample.rows("seen"), sample.X, {}
    fitted = fitted[fitted["_y"].between(0, 1, "neither") | (sample.family == "counts")]
    shares = sample.model.predict_terms(X)
    for term, truth in sample.structure.bands.items():
        estimates, errors = shares[term].T
        ends = estimates[:, None] + 1.96 * np.outer(errors, [-1, 1])
        bands[term] = ends, truth(X) - (0 if ":" in term else truth(fitted).mean())
    return bands


@output("group effects")
def group_effects(sample):
    if ("mu", "g") not in sample.structure.sds or len(sample.structure.sds) > 1:
        return None
    frame, truths = gb3.group_effects(sample.model).to_frame(), sample.X.groupby("g").first()
    terms = frame.groupby("term", sort=False)
    return {
        term: (rows[["lower", "upper"]], truths.loc[rows["level"], column])
        for (term, rows), column in zip(terms, ("_mu", "_slope"), strict=False)
    }


@output("new y", 0.9)
def prediction_in_seen_groups(sample):
    # A row of a fitted cluster is not independent of the fit.
    return prediction(sample, sample.rows("seen" if sample.structure.sds else "new"))


@output("new y, new group", 0.9)
def prediction_in_new_groups(sample):
    return prediction(sample, sample.rows("new")) if sample.structure.sds else None


@output("shrunken rates")
def shrunken_rates(sample):
    if sample.family != "counts":
        return None
    tables = {"fitted rows": sample.rows("fit").sample(20, random_state=sample.rng)}
    tables |= {"new groups": sample.rows("new")} if sample.structure.sds else {}
    rates = {
        name: pd.DataFrame(sample.model.shrunken_rates(X, X["_y"])._asdict())
        for name, X in tables.items()
    }
    return {name: (rates[name][["lower", "upper"]], X["_rate"]) for name, X in tables.items()}


@output("bootstrap", optional=True)
def bootstrap(sample):
    if sample.family != "plain":
        return None
    options = {
        "kind": "parametric" if sample.structure.sds else "pairs",
        "random_state": sample.rng,
    }
    result = gb3.bootstrap(
        sample.model, sample.X, sample.y, n_resamples=99, **options, **sample.arguments
    )
    return sample.coefficients(result.conf_int())
