"""The outputs of the calibration study. To add one, write a function and decorate it.

Each takes a `Sample`, and returns something for each quantity that it judges: the p-value of a true
hypothesis, or intervals with their truths. It returns None where it does not apply.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import gb3quantile as gb3

from .truth import Truth

STEP = 0.5


class Output(NamedTuple):
    function: object
    level: float  # of its intervals, or the size of its tests
    optional: bool  # whether a structure must ask for it


OUTPUTS = {}


def output(name, level=0.95, optional=False):
    def register(function):
        OUTPUTS[name] = Output(function, level, optional)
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
        names = self.model.param_names_
        return {name: (ends[names.index(name)], known[name]) for name in known if name in names}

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
    full = restricted = sample.model
    if full.method_ == "ml":  # any other is refused, whatever it is compared with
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
    model.set_params(precision_features=model.precision_features or "x")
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
