"""Rounded, classed and censored rates: the bias of taking them as exact, and the cost of not.

The median's log-odds are -1.6 + 0.8 x, and both shapes are 3.
"""

import one_thread  # noqa: F401

import numpy as np
from scipy.special import expit, logit

from gb3quantile import GB3QuantileRegressor

from common import generator, parser, peak_megabytes, race, run, show

EDGES = np.array([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
RECORDINGS = {
    "six classes": ({"resolution": EDGES}, lambda y: MIDDLES[np.digitize(y, EDGES[1:-1])]),
    "tenths": ({"resolution": 0.1}, lambda y: y.round(1)),
    "40% censored": ({"censoring": (0.13, None)}, lambda y: y.clip(0.13)),
    "3% censored": ({"censoring": (0.02, None)}, lambda y: y.clip(0.02)),
}


def table(rng, n, n_columns):
    X = rng.normal(size=(n, n_columns))
    return X, expit(-1.6 + 0.8 * X[:, 0] + logit(rng.beta(3, 3, n)))


def slopes(name, seed, k):
    """Return the slope and whether it is covered: with y taken as exact, and then as named."""
    (X, rate), (arguments, record) = table(generator(seed, k), 400, 1), RECORDINGS[name]
    as_exact = GB3QuantileRegressor().fit(X, record(rate).clip(0.02, 0.98))
    fits = as_exact, GB3QuantileRegressor(**arguments).fit(X, record(rate))
    return [(x.coef_[0], x.conf_int()[1, 0] < 0.8 < x.conf_int()[1, 1]) for x in fits]


def misfit(n, seed, k):
    """Return the intercept's bias, whether it is covered and whether a note says that it is not."""
    rng = generator(seed, n, k)
    X, noise = rng.normal(size=(n, 1)), 0.7 * (rng.exponential(size=n) - np.log(2))
    model = GB3QuantileRegressor(resolution=0.1).fit(X, expit(0.8 * X[:, 0] + noise - 1).round(1))
    (lower, upper), notes = model.conf_int()[0], [x.code for x in model.summary().notes]
    return model.intercept_ + 1, lower < -1 < upper, "wrong-quantile" in notes


def cost(name, X, rate, method):
    """Return the ratios of time and of memory to a fit of the exact rates."""
    (arguments, record), ordinary = RECORDINGS[name], GB3QuantileRegressor(method=method)
    model, y = GB3QuantileRegressor(method=method, **arguments), record(rate)
    works = lambda: model.fit(X, y), lambda: ordinary.fit(X, rate)
    return [f"{a / b:.1f}" for a, b in (race(5, *works), map(peak_megabytes, works))]


def main():
    args = parser(__doc__, replicates=500).parse_args()
    size, n_rows = (3, 1000) if args.quick else (args.replicates, 100_000)
    X, rate = table(generator(args.seed), n_rows, 5)
    rows = [[x, *cost(x, X, rate, "auto"), *cost(x, X, rate, "ml")] for x in RECORDINGS]
    header = ["y", "time", "memory", "time, ML", "memory, ML"]
    show(f"Over an ordinary fit, on {n_rows:,} rows", header, rows)
    rows = []
    for name in list(RECORDINGS)[:3]:
        found = np.mean(run(slopes, [(name, args.seed, k) for k in range(size)], args.jobs), axis=0)
        rows.append([name, *(f"{slope:.2f} ({share:.0%})" for slope, share in found)])
    show("The mean slope, and its coverage", ["y", "taken as exact", "as named"], rows)
    rows = []
    for n in (300, 1000):
        found = np.mean(run(misfit, [(n, args.seed, k) for k in range(size)], args.jobs), axis=0)
        rows.append([n, f"{found[0]:.2f}", f"{found[1]:.0%}", f"{found[2]:.0%}"])
    show("Exponential errors, in tenths", ["rows", "bias", "covered", "noted"], rows)


if __name__ == "__main__":
    main()
