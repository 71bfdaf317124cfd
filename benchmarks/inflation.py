"""The inflated model: the calibration of its quantiles on real tables."""

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.model_selection import KFold

from gb3quantile import InflatedGB3QuantileRegressor

from common import TAUS, generator, parser, show

TABLES = {
    "us_county_cfr": ("cfr", ["log_cases", "log_density", "age_over_65_2017"]),
    "loss_aversion": ("invest", ["age", "male", "arrangement"]),
}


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
    args = parser(__doc__, data=True).parse_args()
    header = ["table", "rows", *TAUS, "zeros: predicted / seen", "ones: predicted / seen"]
    show("Held-out coverage of each quantile", header, [calibration(name, args) for name in TABLES])


if __name__ == "__main__":
    main()
