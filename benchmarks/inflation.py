"""The inflated model: parameter recovery on simulated data, and calibration on real tables."""

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.model_selection import KFold

from gb3quantile import InflatedGB3QuantileRegressor
from gb3quantile.datasets import make_gb3_regression

from common import COLUMNS, TAUS, TRUTH, generator, parser, run, show, try_fit

FULL_TRUTH = np.r_[TRUTH, -1.5, 1.0, -2.0, -0.8]
TABLES = {
    "us_county_cfr": ("cfr", ["log_cases", "log_density", "age_over_65_2017"]),
    "loss_aversion": ("invest", ["age", "male", "arrangement"]),
}


def simulated_model():
    return InflatedGB3QuantileRegressor(zero_features=[2], one_features=[0], **COLUMNS)


def replicate(seed, k):
    rng = generator(seed, k)
    X, y = make_gb3_regression(1000, random_state=rng)
    odds = np.exp(FULL_TRUTH[[8, 10]] + FULL_TRUTH[[9, 11]] * X[:, [2, 0]]).T
    (zero, one), u = odds / (1 + odds.sum(axis=0)), rng.uniform(size=len(y))
    model = simulated_model()
    outcome = try_fit(model, X, np.where(u < zero, 0, np.where(u > 1 - one, 1, y)))
    return outcome, model


def show_recovery(args):
    size = 3 if args.quick else args.replicates
    results = run(replicate, [(args.seed, k) for k in range(size)], args.jobs)
    models = [model for outcome, model in results if outcome != "error"]
    miss = np.array([model.params_ for model in models]) - FULL_TRUTH
    errors = np.array([model.std_errors_ for model in models])
    coverage = np.sum(np.abs(miss) < 1.959964 * errors, axis=0) / size
    columns = (
        FULL_TRUTH,
        miss.mean(0),
        np.nanmean(errors, 0),
        np.sqrt(np.mean(miss**2, 0)),
        coverage,
    )
    rows = [
        [name, *(f"{x:.3f}" for x in row)]
        for name, *row in zip(models[0].param_names_, *columns, strict=True)
    ]
    trouble = sum(outcome != "finite" for outcome, _ in results)
    title = f"Recovery in {size:,} samples of 1,000 rows ({trouble} failed or unbounded)"
    show(title, ["term", "truth", "bias", "mean SE", "RMSE", "coverage"], rows)


def calibration(name, args):
    """Return held-out coverage of each quantile, and predicted against observed boundary shares."""
    table, (response, columns) = pd.read_csv(args.data / f"{name}.csv"), TABLES[name]
    if "log_cases" in columns:
        table["log_cases"] = np.log(table["cases"])
    X, y = table[columns], table[response].to_numpy()
    parts = dict.fromkeys(["zero_features", "one_features", "alpha_features"], "all")
    levels, masses, rng = np.empty(len(y)), np.empty((len(y), 2)), generator(args.seed)
    for train, test in KFold(5, shuffle=True, random_state=args.seed).split(X):
        model = InflatedGB3QuantileRegressor(boundary_penalty=1, **parts).fit(
            X.iloc[train], y[train]
        )
        levels[test] = ndtr(model.residuals(X.iloc[test], y[test], random_state=rng))
        masses[test] = model.predict_boundary_proba(X.iloc[test])
    shares = (f"{masses[:, bound].mean():.3f} / {np.mean(y == bound):.3f}" for bound in (0, 1))
    return [name, len(y), *(f"{np.mean(levels <= tau):.3f}" for tau in TAUS), *shares]


def main():
    args = parser(__doc__, replicates=500, data=True).parse_args()
    show_recovery(args)
    header = ["table", "rows", *TAUS, "zeros: predicted / seen", "ones: predicted / seen"]
    show("Held-out coverage of each quantile", header, [calibration(name, args) for name in TABLES])


if __name__ == "__main__":
    main()
