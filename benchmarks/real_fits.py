"""Random models on real tables: the time against BetaModel, and how often the fit is the highest.

The highest maximum is the best verified one from the default fit and from many random starts.
"""

from functools import partial
from unittest import mock

import one_thread  # noqa: F401

import numpy as np
from sklearn.base import clone
from statsmodels.othermod.betareg import BetaModel

from gb3quantile import GB3QuantileRegressor
from gb3quantile._fitting.optimiser.bfgs import local_maximum
from gb3quantile._fitting.problems import gb3_problem, starts

from common import LINKS, generator, parser, race, run, show
from recipe import load, records

KINDS = ("constant shapes", "precision_features", "alpha and beta columns")
WITHIN = 0.01


def draw_model(rng, tables, kind):
    """Return a model of the given kind, with its X and y."""
    X, y = tables[rng.integers(len(tables))]
    rows = rng.permutation(len(y))[: round(np.exp(rng.uniform(np.log(40), np.log(1500))))]
    X, y = X[rows], y[rows]
    usable = np.flatnonzero(X.std(axis=0) > 0)

    def some(least, most):
        return rng.permutation(usable)[: rng.integers(least, most + 1)].tolist()

    parts = {"mu_features": some(1, 5), "precision_features": None}
    if kind == KINDS[1]:
        parts["precision_features"] = some(1, 2)
    while kind == KINDS[2] and not (parts.get("alpha_features") or parts.get("beta_features")):
        parts |= {"alpha_features": some(0, 2) or None, "beta_features": some(0, 2) or None}
    tau = rng.choice([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
    return GB3QuantileRegressor(float(tau), link=str(rng.choice(LINKS)), **parts, method="ml"), X, y


def models(folder, seed, count):
    tables = []
    for record in records(folder):
        X, y = load(record)
        tables.append((X[record["numbers"]].to_numpy(float), y))
    return [draw_model(generator(seed, k), tables, KINDS[k % 3]) for k in range(count)]


def random_search(count, problem, tol, max_iter, warm):
    """Stand in for the package's search: start from random shapes, and keep the best maximum."""
    rng, first, solutions = np.random.default_rng(1), starts.first_start(problem), []
    for _ in range(count):
        theta, spread = first.copy(), rng.choice([0.3, 1.0, 3.0])
        for k, span in enumerate(problem.objective.spans[1:], start=1):
            theta[span] += rng.normal(0, spread if k < 3 else 0.3, len(theta[span]))
            theta[span.start] += (k < 3) * rng.uniform(0, 3 * spread) * rng.integers(2)
        solutions.append(local_maximum(problem, starts.with_matching_mu(problem, theta), tol, 200))
    return max(filter(None, solutions), key=lambda solution: (solution.converged, solution.value))


def highest(model, X, y, count):
    with mock.patch.object(gb3_problem, "highest_maximum", partial(random_search, count)):
        model = clone(model).fit(X, y)
    return model.log_likelihood_ if model.converged_ else -np.inf


def time_ratio(model, X, y):
    def design(*parts):
        columns = sorted({j for part in parts for j in getattr(model, f"{part}_features") or []})
        return np.c_[np.ones(len(y)), X[:, columns]]

    mean, precision = design("mu"), design("alpha", "beta", "precision")
    ours, ruler = race(
        1, lambda: model.fit(X, y), lambda: BetaModel(y, mean, precision).fit(disp=0)
    )
    return ours / ruler


def trial(model, X, y, count):
    ratio = time_ratio(model, X, y)
    short = highest(model, X, y, count) - model.log_likelihood_ if count else np.nan
    return (
        ratio,
        short,
        model.converged_,
        any(x.code == "other-maxima" for x in model.summary().notes),
    )


def main():
    options = parser(__doc__, replicates=600, data=True)
    options.add_argument("--starts", type=int, default=40, help="random starts for each model")
    args = options.parse_args()
    size, count = (3, 2) if args.quick else (args.replicates, args.starts)
    tasks = [(*case, count) for case in models(args.data, args.seed, size)]
    results = np.array(run(trial, tasks, args.jobs))
    rows = []
    for label, own in [*((KINDS[k], results[k::3]) for k in range(3)), ("all", results)]:
        ratio, short, converged, noted = own.T
        times = [f"{x:.2f}" for x in np.percentile(ratio, [50, 90])]
        counts = [np.sum(x) for x in (short > WITHIN, converged == 0, noted == 1)]
        rows.append([label, len(own), *times, *counts])
    header = ["models", "count", "median time ratio", "90th percentile"]
    show(
        "Random models on real tables",
        [*header, "below the highest maximum", "not converged", "note of other maxima"],
        rows,
    )


if __name__ == "__main__":
    main()
