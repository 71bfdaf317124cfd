"""Held-out accuracy on real tables, against the peers, on the same folds and columns."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import RepeatedKFold
from sklearn.preprocessing import StandardScaler
from statsmodels.othermod.betareg import BetaModel

from gb3quantile import GB3QuantileRegressor

from common import TAUS, parser, run, show

# Rows on a bound are left out, because the peers cannot take them.
TABLES = {
    "gasoline_yield": ("yield", ["gravity", "pressure", "temp10", "temp"]),
    "food_expenditure": ("food_share", ["income", "persons"]),
    "stress_anxiety": ("anxiety", ["stress"]),
    "bodyfat": ("arms", ["bmi", "age", "sex"]),
    "chile_cfr": ("cfr", ["log_dens", "posit", "vaccine"]),
    "loss_aversion": ("invest", ["age", "male", "arrangement"]),
    "us_county_cfr": (
        "cfr",
        ["log_density", "age_over_65_2017", "poverty_2017", "median_household_income_2017"],
    ),
    "water": ("phpws", ["mhdi", "incpc", "region", "pop"]),
}
EVERYWHERE = {"alpha_features": "all", "beta_features": "all"}
LEVELS = np.array(TAUS)


def load(folder, name):
    table, (response, columns) = pd.read_csv(folder / f"{name}.csv"), TABLES[name]
    table = table[(table[response] > 0) & (table[response] < 1)]
    if name == "us_county_cfr":
        table = table[table["cases"] >= 50]
    return pd.get_dummies(table[columns], drop_first=True).to_numpy(float), table[
        response
    ].to_numpy()


# Each method returns quantiles as (row, tau), each row's log density or NaN, and a failure flag.
def gb3(X, y, new_X, new_y, **params):
    model = GB3QuantileRegressor(**params, precision_features=None).fit(X, y)
    return (
        model.predict_quantiles(new_X, TAUS),
        model.log_likelihood(new_X, new_y),
        not model.converged_,
    )


def beta_regression(X, y, new_X, new_y, precision_columns):
    X, new_X = (np.column_stack([np.ones(len(x)), x]) for x in (X, new_X))
    used = slice(None) if precision_columns else slice(1)
    result = BetaModel(y, X, exog_precision=X[:, used]).fit(disp=0, maxiter=1000)
    of_mean, of_precision = np.split(result.params, [X.shape[1]])
    mean, precision = expit(new_X @ of_mean), np.exp(new_X[:, used] @ of_precision)
    frozen = stats.beta(mean * precision, (1 - mean) * precision)
    return frozen.ppf(LEVELS[:, None]).T, frozen.logpdf(new_y), not result.mle_retvals["converged"]


def logit_quantile_regression(X, y, new_X, new_y):
    model = sm.QuantReg(logit(y), np.column_stack([np.ones(len(X)), X]))
    coef = np.column_stack([model.fit(q=tau, max_iter=5000).params for tau in TAUS])
    return np.sort(expit(coef[0] + new_X @ coef[1:]), axis=1), np.nan * new_y, False


def boosting(X, y, new_X, new_y):
    models = (
        HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0) for tau in TAUS
    )
    return (
        np.sort([model.fit(X, y).predict(new_X) for model in models], axis=0).T,
        np.nan * new_y,
        False,
    )


METHODS = {
    "GB3 constant": (gb3, {}),
    "GB3 all": (gb3, EVERYWHERE),
    "GB3 penalised": (gb3, {"shape_penalty": "auto", **EVERYWHERE}),
    "Beta constant": (beta_regression, {"precision_columns": False}),
    "Beta all": (beta_regression, {"precision_columns": True}),
    "Logit QR": (logit_quantile_regression, {}),
    "Boosting": (boosting, {}),
}
REFERENCE = list(METHODS).index("Logit QR")


def fold(X, y, train, test):
    """Return pinball loss, log density, coverage and failure, as (method, measure, test row)."""
    X, held = StandardScaler().fit(X[train]).transform(X), y[test]  # the peers need scaled columns
    results = []
    for method, options in METHODS.values():
        quantiles, log_density, failed = method(X[train], y[train], X[test], held, **options)
        miss = held[:, None] - quantiles
        loss = np.maximum(LEVELS * miss, (LEVELS - 1) * miss).mean(axis=1)
        covered = (quantiles[:, 0] <= held) & (held <= quantiles[:, -1])
        results.append([loss, log_density, covered, np.full(len(held), failed)])
    return np.array(results, dtype=float)


def rows_for(name, args):
    X, y = load(args.data, name)
    repeats = 1 if args.quick else args.replicates
    splits = list(
        RepeatedKFold(
            n_splits=2 if args.quick else 5, n_repeats=repeats, random_state=args.seed
        ).split(X)
    )
    results = run(fold, [(X, y, *split) for split in splits], args.jobs)
    by_row = np.zeros((len(METHODS), 4, len(y)))
    for (_, test), result in zip(splits, results, strict=True):
        by_row[:, :, test] += result / repeats
    loss, log_density, covered, _ = by_row.swapaxes(0, 1)
    scale = loss[REFERENCE].mean()
    ratios = loss.mean(axis=1) / scale
    errors = (loss - ratios[:, None] * loss[REFERENCE]).std(axis=1) / np.sqrt(len(y)) / scale
    pinball = [f"{ratio:.3f} ± {error:.3f}" for ratio, error in zip(ratios, errors, strict=True)]
    pinball[REFERENCE] = f"1 ({scale:.3g})"
    densities = [
        "" if np.isnan(x) else f"{x:.3f}" if x > -100 else f"{x:.0e}"
        for x in log_density.mean(axis=1)
    ]
    failures = sum(result[:, 3, 0] for result in results).astype(int)
    columns = pinball, densities, [f"{x:.3f}" for x in covered.mean(axis=1)], failures
    return [[f"{name} ({len(y):,})", *cells] for cells in columns]


def main():
    args = parser(__doc__, replicates=5, data=True).parse_args()
    tables = [rows_for(name, args) for name in (["stress_anxiety"] if args.quick else TABLES)]
    titles = (
        "Pinball loss over that of Logit QR",
        "Mean log-likelihood",
        "Coverage of 80% intervals",
        "Fits that did not converge",
    )
    for title, rows in zip(titles, zip(*tables, strict=True), strict=True):
        shown = (
            None if title.startswith(("Pinball", "Coverage")) else 6
        )  # only these have a likelihood
        show(title, ["table (rows)", *METHODS][:shown], [row[:shown] for row in rows])


if __name__ == "__main__":
    main()
