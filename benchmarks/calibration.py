"""Coverage and test size in simulations: small tables, smooths, groups and equal slopes."""

import numpy as np
import pandas as pd
from scipy.special import expit

from gb3quantile import (
    GB3QuantileRegressor,
    MultiQuantileGB3Regressor,
    equal_slopes_test,
    gb3q,
    wald_test,
)

from common import generator, parser, run, show

SHAPES = (8, 12), (3, 20)
SLOPES = np.array([0.5, -0.3, 0.2, 0.0])
CURVES = {
    "sine": lambda x: np.sin(2 * np.pi * x) / 2,
    "bump": lambda x: np.exp(-40 * (x - 0.4) ** 2),
    "gentle curve": lambda x: 0.8 * x**2,
    "line": lambda x: x,
    "none": lambda x: 0 * x,
}


def draw(rng, log_odds, shapes=(8, 12)):
    return gb3q.rvs(expit(log_odds - 1), *shapes, 0.5, random_state=rng)


def small_table(rng, n, shapes):
    """Four normal columns and constant shapes, with 100 new rows."""
    X = rng.normal(size=(n + 100, 4))
    y, found = draw(rng, X @ SLOPES, shapes), []
    for method in ("ml", "reml"):
        model = GB3QuantileRegressor(method=method).fit(X[:n], y[:n])
        (lower, upper), (low, high) = model.conf_int()[1:5].T, model.predict_interval(X[n:]).T
        found += [
            np.mean((lower < SLOPES) & (upper > SLOPES)),
            np.mean((low < y[n:]) & (high > y[n:])),
        ]
    return found


def smooth(rng, n, name):
    """One uniform column."""
    X = pd.DataFrame({"x": rng.uniform(size=n)})
    curve = CURVES[name](X["x"].to_numpy())
    model = GB3QuantileRegressor(mu_features="s(x)").fit(X, draw(rng, curve))
    share, error = model.predict_terms(X)["s(x)"].T
    lower, upper = model.predict_confidence_interval(X).T
    band = np.mean(np.abs(share - curve + curve.mean()) < 1.96 * error)
    quantile = np.mean((lower < expit(curve - 1)) & (expit(curve - 1) < upper))
    return band, quantile, model.edf_["mu:s(x)"], wald_test(model, ["mu:s(x)"]).pvalue < 0.05


def groups(rng, n_groups, size, sd):
    """A column that varies within groups, and one that does not."""
    labels = np.arange(n_groups + 50).repeat(size)
    X = pd.DataFrame({"g": labels, "x": rng.normal(size=len(labels))})
    X["z"] = rng.normal(size=n_groups + 50)[labels]
    y = draw(rng, 0.5 * X["x"] + 0.3 * X["z"] + rng.normal(0, sd, n_groups + 50)[labels])
    old = labels < n_groups
    model = GB3QuantileRegressor(mu_features="x + z + (1 | g)").fit(X[old], y[old])
    (lower, upper), (low, high) = model.conf_int()[1:3].T, model.predict_interval(X[~old]).T
    new = np.mean((low < y[~old]) & (y[~old] < high))
    return model.group_sd_["mu:g"], *((lower < [0.5, 0.3]) & (upper > [0.5, 0.3])), new


def slopes(rng, n, spread, shapes):
    """Two normal columns. A unit of the first multiplies both shapes by exp(spread)."""
    X = rng.normal(size=(n, 2))
    y = draw(rng, X @ SLOPES[:2], np.outer([4, 9], np.exp(spread * X[:, 0])))
    model = GB3QuantileRegressor(**{f"{part}_features": "all" for part in shapes.split(" and ")})
    grid = MultiQuantileGB3Regressor(model, [0.1, 0.5, 0.9]).fit(X, y)
    return [equal_slopes_test(grid, X, y).pvalue < 0.05]


def main():
    options = parser(__doc__, replicates=500)
    options.add_argument("--only", choices=["small", "smooth", "groups", "slopes"])
    args = options.parse_args()
    size = 1 if args.quick else args.replicates

    def means(study, *settings):
        tasks = [(generator(args.seed, settings[0], k), *settings) for k in range(size)]
        return [f"{x:.3f}" for x in np.mean(run(study, tasks, args.jobs), axis=0)]

    def study(key, title, header, function, designs, labels=None):
        if args.only in (None, key):
            rows = zip(labels or designs, designs, strict=True)
            show(title, header, [[*label, *means(function, *design)] for label, design in rows])

    header = ["rows", "shapes", "ML: slopes", "ML: new y", "REML: slopes", "REML: new y"]
    designs = [(n, pair) for n in (30, 100) for pair in SHAPES]
    study(
        "small",
        "95% intervals of slopes and 90% prediction intervals",
        header,
        small_table,
        designs,
    )
    header = ["curve", "95% band of the term", "95% band of the quantile", "mean edf", "p < 0.05"]
    study(
        "smooth",
        "A smooth on 200 rows",
        header,
        smooth,
        [(200, name) for name in CURVES],
        [[name] for name in CURVES],
    )
    header = ["groups", "rows in each", "true sd", "mean estimate", "slope within", "slope between"]
    designs = (8, 20, 0.4), (100, 3, 0.4), (30, 10, 0.0)
    study("groups", "A random intercept", [*header, "new y in a new group"], groups, designs)
    designs = [(300, x, parts) for parts in ("precision", "alpha and beta") for x in (0.0, 0.3)]
    study(
        "slopes",
        "The test of equal slopes",
        ["rows", "true slope of the precision", "columns in", "p < 0.05"],
        slopes,
        designs,
    )


if __name__ == "__main__":
    main()
