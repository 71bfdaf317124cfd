"""Monotonic constraints: their effect on held-out loss and on bands, their note, and their cost.

Each table has a constrained column x and a free one z. The noise is Student's t with 5 degrees of
freedom on the log-odds, so it is not GB3.
"""

import one_thread  # noqa: F401

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.metrics import mean_pinball_loss

import gb3quantile as gb3

from common import generator, parser, race, run, show

NOISE = stats.t(5, scale=0.4)
TRUTHS = {  # the formula, and the log-odds as a function of a uniform u
    "no slope": ("x + z", lambda u: 0 * u),
    "weak slope": ("x + z", lambda u: 0.1 * u),
    "flat curve": ("s(x) + z", lambda u: 0 * u),
    "hinge": ("s(x) + z", lambda u: 2 * np.maximum(u - 0.6, 0)),
    "steep step": ("s(x) + z", lambda u: expit(40 * (u - 0.5))),
    "plateau, long tail": ("s(exp(8 * x)) + z", lambda u: np.minimum(2 * u, 1)),
    "falling slope": ("x + z", lambda u: -0.5 * u),
    "hump": ("s(x) + z", lambda u: np.sin(4 * u)),
}
FAMILIES = {
    "plain": gb3.GB3QuantileRegressor,
    "inflated": gb3.InflatedGB3QuantileRegressor,
    "counts": lambda *tau, **x: gb3.BinomialGB3QuantileRegressor(*tau, trials="n", **x),
}


def table(rng, n, curve, family="plain"):
    """Return columns, y, and each row's median log-odds between the bounds."""
    X = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n), "n": 50})
    eta = (curve(X["x"]) + 0.3 * X["z"] - 1).to_numpy()
    y = expit(eta + NOISE.rvs(n, random_state=rng))
    if family == "inflated":
        y *= rng.uniform(size=n) > expit(-eta - 2.5)
    return X, rng.binomial(50, y) / 50 if family == "counts" else y, eta


def sample(name, tau, seed, k):
    """Return the loss, squared error and coverage with and without the constraint, and the note."""
    (formula, curve), rng, found = TRUTHS[name], generator(seed, k), []
    (X, y, _), (new, new_y, eta) = (table(rng, n, curve) for n in (300, 5000))
    truth = expit(eta + NOISE.ppf(tau))
    for constraint in (None, {"x": 1}):
        model = gb3.GB3QuantileRegressor(tau, mu_features=formula, monotonic_cst=constraint)
        fitted, (lower, upper) = (
            model.fit(X, y).predict(new),
            model.predict_confidence_interval(new[:200]).T,
        )
        found += [mean_pinball_loss(new_y, fitted, alpha=tau), np.mean((fitted - truth) ** 2)]
        found += [np.mean((lower <= truth[:200]) & (truth[:200] <= upper))]
    return *found, "constraint-contradicted" in [note.code for note in model.summary().notes]


def cost(family, name, n, repeats):
    """Return the ratio of a fit's times with and without the constraint."""
    formula, curve = TRUTHS[name]
    X, y, _ = table(generator(1, n), n, curve, family)
    models = [FAMILIES[family](mu_features=formula, monotonic_cst=x) for x in ({"x": 1}, None)]
    return np.divide(*race(repeats, *(lambda model=model: model.fit(X, y) for model in models)))


def main():
    args = parser(__doc__, replicates=200).parse_args()
    size, sizes, repeats = (1, [200], 1) if args.quick else (args.replicates, [300, 30_000], 3)
    rows = []
    for name in TRUTHS:
        row = [name]
        for tau in (0.5, 0.9):
            tasks = [(name, tau, args.seed, k) for k in range(size)]
            free, own = np.split(np.mean(run(sample, tasks, args.jobs), axis=0), [3])
            row += [f"{own[0] / free[0]:.3f}", f"{np.sqrt(own[1] / free[1]):.2f}"]
            row += [f"{own[2]:.0%}", f"{own[3]:.0%}"]
        rows.append(row)
    header = ["truth", "loss", "RMSE", "covered", "noted"]
    show(
        "With the constraint, at tau 0.5 and 0.9", header + [f"{x}, 0.9" for x in header[1:]], rows
    )
    names = ("hinge", "falling slope", "hump")
    tasks = [(family, name, n, repeats) for family in FAMILIES for n in sizes for name in names]
    ratios = np.reshape(run(cost, tasks, 1), (-1, len(names)))
    labels = [[family, f"{n:,}"] for family in FAMILIES for n in sizes]
    rows = [[*label, *map("{:.2f}".format, x)] for label, x in zip(labels, ratios, strict=True)]
    show("Time over that of a free fit", ["family", "rows", *names], rows)


if __name__ == "__main__":
    main()
