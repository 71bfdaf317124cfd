"""Record the results of a few hundred varied models, or compare them with such a record.

Record before a change that should move no result, and compare after it. The record also holds
each fitted estimator, so the comparison shows that what the older code saved answers the same.
"""

import pickle
import re
import sys
import tempfile
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

import one_thread  # noqa: F401

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import gb3quantile as gb3

from common import generator, parser, run, show

TOLERANCE = 1e-8
FAMILIES = ("plain", "inflated", "counts")
WRAPPERS = ("bare", "pipeline", "grid", "bare", "selector", "search", "bare", "grid")
TERMS = [
    {"mu_features": None},
    {"mu_features": ["a", "b", "g", "flag", "switch"]},
    {"mu_features": ["a", "b", "twice_a"], "precision_features": ["a", "g"], "link": "loglog"},
    {"mu_features": ["a", "b"], "alpha_features": ["a", "b"], "beta_features": ["b"]},
    {"mu_features": ["a", "g"], "alpha_features": ["b"], "alpha_link": "softplus"},
    {"mu_features": ["a"], "beta_features": ["a", "g"], "link": "cauchit", "tau": 0.9},
    {"mu_features": "a", "alpha_features": "a", "beta_features": "a", "precision_features": "a+b"},
    {"mu_features": ["b", "a"], "mu_offset": "a", "beta_features": ["g"], "shape_penalty": 2.0},
    {"mu_features": ["a", "g"], "l2_penalty": 3.0, "unseen_levels": "average", "tau": 0.1},
    {"mu_features": "a * g + log(b)", "precision_features": ["a"], "method": "reml"},
    {"mu_features": "a + poly(b, 2) + C(g, ref='east'):flag", "alpha_features": "I(b > 4)"},
    {"mu_features": "(a + b + g)**2", "l2_penalty": "auto", "link": "probit"},
    {"mu_features": "s(a) + s(b, k=6)", "precision_features": "s(a, k=5)"},
    {"mu_features": "s(a) + g", "alpha_features": "b", "method": "ml"},
    {"mu_features": "s(all) - twice_a - site - block", "l2_penalty": 0.5, "tau": 0.75},
    {"mu_features": "s(a, k=5, by=g) + g", "precision_features": "a + g", "shape_penalty": "auto"},
    {"mu_features": "a + b + (1 | site)"},
    {"mu_features": "a + (1 | site)", "alpha_features": "(1 | site)", "method": "ml"},
    {"mu_features": "s(a) + g + (1 | site)", "precision_features": "(1 | site)", "tau": 0.3},
    {"mu_features": "a + flag + (1 | site/flag)", "l2_penalty": "auto", "link": "cloglog"},
    {"mu_features": "a + (1 | site) + (1 | block)", "precision_features": "b + (1 | block)"},
]
BOUND_TERMS = [
    {"zero_features": ["a"]},
    {"zero_features": "s(b, k=5)", "one_features": ["g"], "boundary_penalty": "auto"},
    {},
    {"zero_features": "a + (1 | site)", "one_features": "(1 | site)"},
    {"one_features": ["a", "switch"], "boundary_penalty": 1.0},
]
COVARIANCES = ("observed", "observed", "expected", "robust", "cluster", None)


def make_table(rng, n, family):
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.gamma(4, size=n)})
    X["g"], X["flag"] = rng.choice(["west", "east", "north"], n), rng.uniform(size=n) < 0.4
    X["switch"], X["twice_a"] = 1.0 * (rng.uniform(size=n) < 0.3), 2 * X["a"]
    X["site"], X["block"] = rng.integers(max(n // 20, 8), size=n), rng.integers(6, size=n)
    eta = 0.5 * X["a"] + 0.4 * np.sin(2 * X["a"]) + 0.3 * X["flag"] + 0.4 * (X["g"] == "east")
    mean = expit(eta - 1 + rng.normal(0, 0.4, n)[X["site"]] + rng.normal(0, 0.2, 6)[X["block"]])
    size = 15 * np.exp(0.3 * X["a"])
    y, u = rng.beta(size * mean, size * (1 - mean)).clip(1e-9, 1 - 1e-9), rng.uniform(size=n)
    if family == "counts":
        X["n"] = rng.integers(1, 80, n)
        return X, rng.binomial(X["n"], y) / X["n"].to_numpy()
    if family == "inflated":
        y = np.select([u < expit(-2 - X["a"]), u > 0.92], [0.0, 1.0], y)
    return X, y


def make_case(seed, number, n, family, terms, wrapper, is_model_based):
    """Return an unfitted estimator, its data and the other arguments of its fit."""
    rng = generator(seed, number)
    X, y = make_table(rng, n, family)
    if family == "inflated":
        terms = terms | BOUND_TERMS[rng.integers(len(BOUND_TERMS))]
    cov_type = COVARIANCES[rng.integers(len(COVARIANCES))]
    if "|" in str(terms) and (cov_type == "robust" or "| block" in str(terms)):
        cov_type = "observed"
    if wrapper == "selector":
        cov_type = cov_type or "observed"
    model = {
        "plain": gb3.GB3QuantileRegressor(),
        "inflated": gb3.InflatedGB3QuantileRegressor(),
        "counts": gb3.BinomialGB3QuantileRegressor(trials="n"),
    }[family].set_params(cov_type=cov_type, **terms)
    if is_model_based and "precision_features" not in terms:
        model.set_params(precision_features=None)
    elif is_model_based and "method" not in terms:
        is_penalised = re.search(r"\bs\(|\||auto", str(terms))
        model.set_params(method="reml" if is_penalised else "ml")
    weights = [None, None, rng.integers(0, 4, n), rng.uniform(0.5, 3, n)][rng.integers(4)]
    params = {} if weights is None else {"sample_weight": weights}
    if cov_type == "cluster":
        params["clusters"] = X["site"].to_numpy()
    if wrapper == "pipeline":
        model = make_pipeline(FunctionTransformer(), model)
    elif wrapper == "grid":
        model = gb3.MultiQuantileGB3Regressor(model, [0.2, 0.8])
    elif wrapper == "selector":
        model = gb3.GB3CovariateSelector(model, criterion=["pvalue", "bic"][rng.integers(2)])
    elif wrapper == "search":
        model = GridSearchCV(model, {"tau": [0.3, 0.6]}, cv=2, scoring=gb3.pinball_scorer)
    return model, X, y, params


def fit(estimator, X, y, params):
    prefix = f"{estimator.steps[-1][0]}__" if hasattr(estimator, "steps") else ""
    return estimator.fit(X, y, **{prefix + name: value for name, value in params.items()})


def inner(estimator):
    if hasattr(estimator, "steps"):
        return estimator[-1]
    return getattr(estimator, "estimators_", [getattr(estimator, "best_estimator_", estimator)])[0]


def questions(outer, X, y, params, refits):
    """Return, by name, the things that a user could ask of a fitted estimator."""
    model, weights = inner(outer), params.get("sample_weight")
    new, seen = X[:60].assign(site=X["site"][:60] + 2), y[:60]
    attributes = "params_ std_errors_ log_likelihood_ aic_ bic_ n_iter_ converged_ edf_ penalties_"
    attributes += " param_names_ group_sd_ group_effects_ feature_importances_ unbounded_shapes_"
    asked = {name: lambda name=name: getattr(model, name) for name in attributes.split()}
    asked |= {
        "history_": lambda: getattr(outer, "history_", None),
        "predict": lambda: outer.predict(new),
        "score": lambda: outer.score(new, seen),
        "summary": lambda: model.summary(),
        "conf_int": lambda: model.conf_int(),
        "predict_mean": lambda: model.predict_mean(new),
        "predict_interval": lambda: model.predict_interval(new, uncertainty=True),
        "predict_confidence_interval": lambda: model.predict_confidence_interval(new),
        "predict_terms": lambda: model.predict_terms(new),
        "residuals": lambda: model.residuals(new, seen, random_state=0),
        "shrunken_rates": lambda: model.shrunken_rates(new, seen),
        "effects": lambda: model.effects(new, step=0.5),
        "effects, Taylor": lambda: model.effects(new, {"a": -1}, method="taylor"),
        "marginal_effects": lambda: gb3.marginal_effects(outer, new, by="flag"),
        "marginal_effects, percent": lambda: gb3.marginal_effects(
            outer, new, scale="percent", contrast="pairwise", step={"a": 0.1}
        ),
        "marginal_effects, mean": lambda: gb3.marginal_effects(outer, new, ["a"], target="mean"),
        "wald_test": lambda: gb3.wald_test(model, ["mu:intercept = -1", model.param_names_[1]]),
        "compare_models": lambda: gb3.compare_models({"one": model, "two": model}),
        "influence": lambda: gb3.influence(model, X, y, sample_weight=weights),
        "equal_slopes_test": lambda: gb3.equal_slopes_test(outer, X, y, **params),
        "likelihood_ratio_test": lambda: gb3.likelihood_ratio_test(
            fit(clone(model).set_params(mu_features=None), X, y, params), model
        ),
    }
    for kind in ("pairs", "parametric") if refits else ():
        asked[f"bootstrap, {kind}"] = lambda kind=kind: (
            gb3.bootstrap(model, X, y, kind=kind, n_resamples=2, random_state=0, **params).samples
        )
    return asked


def leaves(value):
    """Yield the arrays and labels in a result."""
    if isinstance(value, gb3.Report):
        frame = value.to_frame()
        value = [list(frame.index), {name: frame[name].tolist() for name in frame}]
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def answer(question):
    """Return a result's contents and the classes of its warnings, or the class of its error."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            contents = list(leaves(question()))
        except (ValueError, AttributeError) as error:
            return [f"raises {type(error).__name__}"]
    return [*contents, *sorted(warning.category.__name__ for warning in caught)]


def study(case, saved):
    """Return a fresh fit's answers, that fit as a pickle, and the answers of a saved one."""
    estimator, X, y, params = make_case(*case)

    def answers(fitted, refits):
        asked = questions(fitted, X, y, params, refits and len(y) < 1000)
        return {name: answer(question) for name, question in asked.items()}

    fresh = {"fit": answer(lambda: fit(estimator, X, y, params) and None)}
    if fresh["fit"][0] is not None:
        return fresh, None, {}
    reopened = {} if saved is None else answers(pickle.loads(saved), False)
    return fresh | answers(estimator, case[1] % 4 == 0), pickle.dumps(estimator), reopened


def difference(before, after):
    """Return the largest difference, relative to the value where that is above 1."""
    if len(before) != len(after):
        return np.inf
    largest = 0.0
    for old, new in zip(map(np.asarray, before), map(np.asarray, after), strict=True):
        if old.dtype.kind != "f" or old.shape != new.shape or new.dtype.kind != "f":
            largest = max(largest, 0.0 if np.array_equal(old, new) else np.inf)
        elif (unequal := (old != new) & ~(np.isnan(old) & np.isnan(new))).any():
            gaps = np.abs(old - new)[unequal] / np.maximum(np.abs(old[unequal]), 1)
            largest = max(largest, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max())
    return largest


def make_cases(seed, quick, is_model_based):
    """Every family with every set of terms, at five sizes, and a few large tables."""
    sizes = product((60, 150, 240, 400, 700), FAMILIES, TERMS)
    designs = [(*design, WRAPPERS[k % len(WRAPPERS)]) for k, design in enumerate(sizes)]
    designs += [(n, f, TERMS[k], "bare") for n, f, k in product([9000], FAMILIES[:2], (3, 12, 18))]
    designs += [(30_000, "plain", TERMS[k], "bare") for k in (1, 2, 3, 16)]
    cases = [(seed, number, *design, is_model_based) for number, design in enumerate(designs)]
    return cases[64:66] if quick else cases


def compare(cases, record, results):
    """Print the differences, and return the number that pass the tolerance."""
    largest, counts, failures = {}, Counter(), 0
    for case, (before, _, _), (fresh, _, reopened) in zip(cases, record, results, strict=True):
        for column, after in enumerate((fresh, reopened)):
            for name in after:
                gap = difference(before.get(name, []), after[name])
                worst = largest.setdefault(name, [0.0, 0.0])
                worst[column] = max(worst[column], gap)
                counts[name] += column == 0 and not str(after[name][:1]).startswith("['raises")
                if gap > TOLERANCE:
                    failures += 1
                    source = ("a fresh fit", "the saved fit")[column]
                    print(f"{name} of {source} differs by {gap:.2g}: {case}", file=sys.stderr)
    rows = [[name, counts[name], *(f"{x:.1g}" for x in gaps)] for name, gaps in largest.items()]
    header = ["result", "models that give it", "fresh fits", "saved fits"]
    show(f"Largest differences over {len(cases)} models", header, rows)
    return failures


def main():
    options = parser(__doc__)
    options.add_argument("record", nargs="?", type=Path, help="made if missing, else compared with")
    options.add_argument("--model-based", action="store_true", help="make every fit so")
    options.add_argument("--fresh", action="store_true", help="skip the saved fits of a draft")
    args = options.parse_args()
    cases = make_cases(args.seed, args.quick, args.model_based)
    with tempfile.TemporaryDirectory() as scratch:
        path = args.record or Path(scratch) / "record"
        if not path.exists():
            path.write_bytes(pickle.dumps(run(study, [(c, None) for c in cases], args.jobs)))
            if args.record:
                return
        record = pickle.loads(path.read_bytes())
    tasks = [
        (case, None if args.fresh else saved)
        for case, (_, saved, _) in zip(cases, record, strict=True)
    ]
    if failures := compare(cases, record, run(study, tasks, args.jobs)):
        sys.exit(f"{failures} results differ by more than {TOLERANCE:g}.")


if __name__ == "__main__":
    main()
