"""The outputs of the calibration study. To add one, write a function and decorate it.

Each takes a `Sample`, and returns something for each quantity that it judges: the p-value of a true
hypothesis, or intervals with their truths. It returns None where it does not apply.
"""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit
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
    is_bound: bool  # whether the level is only a bound, so that being cautious is no fault


OUTPUTS, _OVERALL = {}, {}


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
            "inflated": (gb3.InflatedGB3QuantileRegressor, {}),
            "counts": (gb3.BinomialGB3QuantileRegressor, {"trials": "n"}),
        }[self.family]
        with warnings.catch_warnings(record=True, action="always") as self.warnings:
            return self.fit(kind(self.structure.tau, **own | self.structure.model))

    def fit(self, estimator):
        return estimator.fit(self.X, self.y, **self.arguments)

    def coefficients(self, ends):
        """Pair intervals for `params_` with those coefficients whose truth is known."""
        known = {f"{part}:x": self.structure.slope(part) for part in ("mu", "precision", "zero")}
        known |= {"mu:z": 0.0, "precision:z": 0.0, "zero:intercept": self.structure.zero}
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

    def effects(self, estimator, X, truth, **options):
        """Pair the marginal effects of x and z with their truths."""
        options |= {"step": STEP, "sample_weight": self.weights}
        frame = gb3.marginal_effects(estimator, X, ["x", "z"], **options).to_frame()
        of_x, of_z = frame[["lower", "upper"]].to_numpy()
        return {"x": (of_x, truth), "z": (of_z, 0.0)}

    def overall(self, level=None, step=0.0, **at):
        """Return the average of a quantile over all rows and groups, after moving or setting x."""
        level = level or self.structure.tau
        key = self.structure.name, self.family, level, step, *at.items()
        if key not in _OVERALL:
            X = self.truth.population.assign(**at)
            _OVERALL[key] = self.truth.population_quantile(X.assign(x=X["x"] + step), level).mean()
        return _OVERALL[key]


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
    """By default they describe all rows, in all groups."""
    return sample.effects(sample.model, sample.X, sample.overall(step=STEP) - sample.overall())


@output("effects, Pipeline", optional=True)
def effects_through_a_pipeline(sample):
    """The imputer changes no training row. The effect is asked for where half of x is missing."""
    options = {"remainder": "passthrough", "verbose_feature_names_out": False}
    imputer = make_column_transformer((SimpleImputer(), ["x"]), **options)
    X = sample.X[[x for x in sample.X if re.search(rf"\b{x}\b", str(sample.structure.model))]]
    pipeline = make_pipeline(imputer.set_output(transform="pandas").fit(X), sample.model)
    gaps = X.assign(x=X["x"].mask(np.arange(len(X)) % 2 == 0))
    known, tau = gaps["x"].notna(), sample.structure.tau
    before, after = (
        sample.truth.population_quantile(sample.X[known].assign(x=X["x"] + step), tau)
        for step in (0, STEP)
    )
    weights = None if sample.weights is None else np.asarray(sample.weights)[known]
    return sample.effects(pipeline, gaps, np.average(after - before, weights=weights), rows="fixed")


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
def confidence_over_all_groups(sample):
    if not sample.structure.sds:
        return None
    X = sample.rows("new")[:5].assign(h=-1)  # new in a crossed factor too
    ends = sample.model.predict_confidence_interval(X)
    return {"quantile": (ends, sample.truth.population_quantile(X, sample.structure.tau))}


@output("quantile 0.97", optional=True)
def confidence_for_another_quantile(sample):
    X = sample.rows("seen")
    ends = sample.model.predict_confidence_interval(X, tau=0.97)
    return {"quantile": (ends, sample.truth.quantile(X, 0.97))}


@output("predictions", optional=True)
def adjusted_predictions(sample):
    """The first two describe all rows in all groups, and the others the rows of the fit."""
    X, truth, tau = sample.X, sample.truth, sample.structure.tau
    ask = partial(sample.ends, gb3.marginal_predictions)
    found = {
        f"tau {level}": (
            ask(at={"x": [-1, 1]}, taus=level),
            [sample.overall(level, x=x) for x in (-1, 1)],
        )
        for level in (0.5, 0.9)
    }
    found["all rows"] = ask(), sample.overall()
    own = {"fitted": X, "zero": X.assign(_mu=0.0, _precision=0.0, _zero=0.0, _slope=0.0)}
    for how in own if sample.structure.sds else ["fitted"]:
        ends = ask(by="z", random_effects=how, rows="fixed")
        found[how] = ends, sample.by_z(truth.quantile(own[how], tau))
    return found


@output("comparisons", optional=True)
def comparisons(sample):
    """The rows with z = 1 are moved along x, so that the effect differs between the subgroups."""
    X, tau, options = sample.X, sample.structure.tau, {"compare": "reference", "rows": "fixed"}
    X = X.assign(x=X["x"] + X["z"] - 0.5)
    low, high, own, moved = (
        sample.truth.population_quantile(X.assign(x=x), tau) for x in (-1, 1, X["x"], X["x"] + STEP)
    )
    predictions = partial(sample.ends, gb3.marginal_predictions, X, **options)
    effects = partial(sample.ends, gb3.marginal_effects, columns=["x"], step=STEP)
    first, last = (sample.overall(x, STEP) - sample.overall(x) for x in (0.5, 0.8))
    return {
        "at": (predictions(at={"x": [-1, 1]}), np.average(high - low, weights=sample.weights)),
        "by": (predictions(by="z"), np.diff(sample.by_z(own))),
        "effects": (effects(X=X, by="z", **options), np.diff(sample.by_z(moved - own))),
        "taus": (effects(taus=[0.5, 0.8], compare="taus"), last - first),
    }


@output("null arms", 0.05, optional=True)
def null_arms(sample):
    """The two arms differ only by the rows that they happen to have."""
    options = {"by": "z", "compare": "reference", "sample_weight": sample.weights}
    report = gb3.marginal_predictions(sample.model, sample.X, **options)
    return {"z": report.to_frame()["p_value"].item()}


@output("pairwise", 0.05, optional=True, is_bound=True)
def any_difference_between_null_levels(sample):
    options = {"at": {"site": sorted(set(sample.X["site"]))}, "compare": "pairwise"}
    report = gb3.marginal_predictions(sample.model, sample.X, **options)
    return {"site": report.to_frame()["p_value"].min()}


@output("sorted grid", optional=True)
def grid_beyond_its_crossing(sample):
    taus, row = [0.1, 0.5, 0.9], sample.X[:1].assign(x=2.5)
    grid = sample.fit(gb3.MultiQuantileGB3Regressor(clone(sample.model), taus))
    ends = gb3.marginal_predictions(grid, row).to_frame()[["lower", "upper"]]
    return {"quantile": (ends, [sample.truth.quantile(row, tau).item() for tau in taus])}


@output("bound", optional=True)
def probability_of_zero(sample):
    if sample.family != "inflated":
        return None
    X, zero = sample.truth.population, sample.truth.probability_of_zero
    return {
        "prediction": (sample.ends(gb3.marginal_predictions, target="zero"), zero(X).mean()),
        "effect": (
            sample.ends(gb3.marginal_effects, columns=["x"], step=STEP, target="zero"),
            np.mean(zero(X.assign(x=X["x"] + STEP)) - zero(X)),
        ),
    }


def q_values(model, X, y):
    return gb3.outliers(model, X, y).to_frame()["q_value"].to_numpy()


@output("FDR", 0.05, optional=True, is_bound=True)
def false_discoveries(sample):
    """With no true outlier, the false discovery rate is the chance of any discovery."""
    return {"q": q_values(sample.model, sample.X, sample.y).min()}


@output("FDR, new y", 0.05, optional=True, is_bound=True)
def false_discoveries_among_new_rows(sample):
    X = sample.table
    y = sample.truth.response(X, sample.rng.uniform(size=len(X)), sample.rng)[1]
    return {"q": q_values(sample.model, X, y).min()}


@output("FDR, 3 outliers", 0.05, optional=True, is_bound=True)
def false_discoveries_beside_true_ones(sample):
    """The rate is the chance that a flagged row, picked at random, is an ordinary one."""
    shifts = np.zeros(len(sample.y))
    shifts[[0, 30, 60]] = 6, -6, 6
    y = expit(logit(sample.y) + shifts)
    flagged = q_values(clone(sample.model).fit(sample.X, y), sample.X, y) <= 0.05
    return {"q": float(not flagged.any() or sample.rng.choice(shifts[flagged]) != 0)}


@output("AIC", 0.16, optional=True, is_bound=True)
def choices_of_a_null_term(sample):
    """One null coefficient wins in 16% of large samples. A 0 stands for a wrong choice."""
    terms, model = ("v", "s(v)", "s(v, period=1)", "gp(u, v)"), sample.model
    larger = (clone(model).set_params(mu_features=f"{model.mu_features} + {x}") for x in terms)
    return {
        x: float(sample.fit(m).aic_ > model.aic_ - 0.01) for x, m in zip(terms, larger, strict=True)
    }


@output("false alarms", 0.1, is_bound=True)
def false_alarms(sample):
    """A 0 stands for a fit with any warning, or any note that is more than a label."""
    if sample.structure.noise is not None:
        return None
    notes = [x for x in sample.model.summary().notes if x.severity != "info"]
    return {"any": float(not (notes or sample.warnings))}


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


@output("quantiles, new group", 0.9)
def quantiles_in_new_groups(sample):
    """These take the estimates as known, so they are judged where the groups are many."""
    if not sample.structure.sds or sample.structure.n_groups < 40:
        return None
    X = sample.rows("new")
    return {"y or true rate": (sample.model.predict_quantiles(X, [0.05, 0.95]), X["_rate"])}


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
