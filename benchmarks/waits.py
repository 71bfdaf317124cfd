"""Time and memory of the work that users wait longest for, with default fits.

The peer is one fit of scikit-learn's boosting to the same table, for one quantile.
"""

import warnings

import one_thread  # noqa: F401

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

import gb3quantile as gb3

from common import parser, peak_megabytes, race, seconds, show


def table(n, n_numbers=3, n_levels=3):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, n_numbers))).add_prefix("x")
    codes = rng.permutation(n) % n_levels
    mean = expit(np.sin(1.5 * X["x0"]) / 2 + 0.3 * X["x1"] + 0.3 * rng.normal(size=n_levels)[codes])
    X = X.assign(g=pd.Categorical(codes)) if n_levels > 1 else X
    return X, rng.beta(20 * mean, 20 * (1 - mean))


def fit(formula, X, y):
    return lambda: gb3.GB3QuantileRegressor(mu_features=formula).fit(X, y), X, y


def effects(X, y, **options):
    model = gb3.GB3QuantileRegressor().fit(X, y)
    return lambda: gb3.marginal_effects(model, X, **options), X, y


def crps(X, rate, most):
    rng = np.random.default_rng(1)
    X = X.assign(n=rng.integers(most // 40, most, len(X)))
    y = rng.binomial(X["n"], rate) / X["n"]
    model = gb3.BinomialGB3QuantileRegressor(trials="n").fit(X, y)
    return lambda: gb3.crps_scorer(model, X, y), X, y


# Each takes the number by which a quick run divides its sizes, and returns the work and its table.
WORK = {
    "`s(x, by=g)`, 100 levels, 6,000 rows": lambda k: fit(
        "s(x0, by=g)", *table(6000 // k, 3, 100 // k)
    ),
    "`s(all)`, 80 columns, 3,000 rows": lambda k: fit("s(all)", *table(3000 // k, 80 // k, 1)),
    "a factor of 1,500 levels, 100,000 rows": lambda k: fit(
        "all", *table(100_000 // k, 3, 1500 // k)
    ),
    "`marginal_effects`, 200 columns, 5,000 rows": lambda k: effects(
        *table(5000 // k, 200 // k, 1)
    ),
    "the same, pairwise, 30 levels, 10,000 rows": lambda k: effects(
        *table(10_000 // k, 3, 2 + 28 // k), columns=["g"], contrast="pairwise"
    ),
    "`crps_scorer`, 10,000 rows of up to 200 trials": lambda k: crps(*table(10_000 // k), 200),
    "the same, 2,000 rows of up to 20,000 trials": lambda k: crps(*table(2000 // k), 20_000),
}


def measure(work, X, y):
    boosting = HistGradientBoostingRegressor(loss="quantile", quantile=0.5, random_state=0)
    numbers = X.to_numpy(float)
    ours, theirs = race(1, work, lambda: boosting.fit(numbers, y))
    return seconds(ours), f"{ours / theirs:.1f}", f"{peak_megabytes(work):,.0f} MB"


def main():
    divisor = 20 if parser(__doc__).parse_args().quick else 1
    warnings.simplefilter("ignore")
    rows = [[name, *measure(*work(divisor))] for name, work in WORK.items()]
    show("Wide models and their effects", ["work", "time", "over boosting", "peak memory"], rows)


if __name__ == "__main__":
    main()
