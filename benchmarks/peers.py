"""The peers. Those of the recipe return held-out quantiles at `LEVELS`, as (row, level)."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
# Each r is its x as a standardised rank among the training rows, as in gp().
MGCV = """
suppressMessages(library(mgcv))
args <- commandArgs(TRUE); d <- read.csv(args[1], stringsAsFactors = TRUE)
d$mean <- d$precision <- NA
for (k in 0:4) {
  test <- d$fold == k
  for (x in names(d)[startsWith(names(d), "x") & sapply(d, is.numeric)]) {
    values <- sort(unique(d[!test, x]))
    d[[sub("x", "r", x)]] <- approx(values, scale(seq_along(values)), d[[x]], rule = 2)$y
  }
  fit <- gam(as.formula(args[2]), betar, d[!test, ], method = "REML", drop.unused.levels = FALSE)
  d$mean[test] <- predict(fit, d[test, ], type = "response")
  d$precision[test] <- fit$family$getTheta(TRUE)
}
write.csv(d, args[1])
"""
# "nid" is the sandwich of Hendricks and Koenker. Where it is singular there is no interval.
RQ = """
suppressMessages(library(quantreg))
args <- commandArgs(TRUE); d <- read.csv(args[1])
found <- lapply(split(d[-1], d$sample), function(rows) {
  fit <- suppressWarnings(rq(z ~ ., as.numeric(args[2]), rows))
  errors <- tryCatch(suppressWarnings(coef(summary(fit, se = "nid"))[, 2]), error = function(e) NA)
  margin <- qt(0.975, nrow(rows) - length(coef(fit))) * errors
  cbind(coef(fit), coef(fit) - margin, coef(fit) + margin)
})
write.csv(do.call(rbind, found), args[1], row.names = FALSE)
"""


def in_r(script, table, argument):
    """Run a script that reads a table from a file, and return what it writes there."""
    with tempfile.TemporaryDirectory() as folder:
        data, path = Path(folder, "table.csv"), Path(folder, "fit.R")
        table.to_csv(data, index=False)
        path.write_text(script)
        subprocess.run(["Rscript", path, data, str(argument)], check=True, capture_output=True)
        return pd.read_csv(data)


def rq(samples, tau):
    """Return `rq`'s estimates and 95% intervals for some (X, z), as (sample, coefficient, 3)."""
    tables = [pd.DataFrame(np.c_[np.full(len(z), k), z, X]) for k, (X, z) in enumerate(samples)]
    table = pd.concat(tables).rename(columns={0: "sample", 1: "z"})
    return in_r(RQ, table, tau).to_numpy().reshape(len(samples), -1, 3)


def folds(n):
    return np.argsort(np.argsort(np.arange(n) * 0.6180339887498949 % 1)) * 5 // n


def held_out(n):
    """Return a mask of the test rows for each fold."""
    return folds(n) == np.arange(5)[:, None]


def mgcv(record, X, y, with_process=False):
    """Fit an additive beta regression, perhaps with a Matérn 3/2 smooth of all the numbers."""
    table, terms, ranks = pd.DataFrame({"y": y, "fold": folds(len(y))}), [], []
    for k, (name, column) in enumerate(X.items()):
        numeric = name in record["numbers"]
        table[f"x{k}"] = column.to_numpy() if numeric else [f"level {value}" for value in column]
        least = min(column[~test].nunique() for test in held_out(len(y)))
        basis = "re" if name == record["group"] else "cr" if numeric and least >= 10 else None
        terms.append(f"s(x{k}, bs='{basis}')" if basis else f"x{k}")
        ranks += [f"r{k}"] * numeric
    if with_process:  # a negative m leaves out the straight lines, which the other terms hold
        size, length = min(100, len(y) // 4), 2 * np.sqrt(len(ranks) / 3)
        terms.append(f"s({', '.join(ranks)}, bs='gp', m=c(-3, {length}), k={size})")
    fitted = in_r(MGCV, table, f"y ~ {' + '.join(terms)}")
    mean, precision = fitted[["mean", "precision"]].to_numpy().T
    return stats.beta.ppf(LEVELS[:, None], mean * precision, (1 - mean) * precision).T


def forest(record, X, y):
    """Fit the quantile regression forest of Meinshausen (2006), with factors as dummies."""
    from quantile_forest import RandomForestQuantileRegressor

    X = pd.get_dummies(X, columns=X.columns.difference(record["numbers"])).to_numpy(float)
    quantiles = np.empty((len(y), len(LEVELS)))
    for test in held_out(len(y)):
        model = RandomForestQuantileRegressor(
            300, min_samples_leaf=5, max_features=0.5, max_samples_leaf=None, random_state=0
        )
        quantiles[test] = model.fit(X[~test], y[~test]).predict(X[test], list(LEVELS))
    return quantiles


def boosting(record, X, y):
    """Fit boosted trees for each level, until the loss on a fifth of the rows stops falling."""
    X = X.astype(dict.fromkeys(X.columns.difference(record["numbers"]), "category"))
    options = {"max_iter": 2000, "early_stopping": True, "validation_fraction": 0.2}
    options |= {"learning_rate": 0.05, "n_iter_no_change": 20, "random_state": 0}
    options |= {"min_samples_leaf": int(np.clip(len(y) // 25, 5, 20))}
    quantiles = np.empty((len(y), len(LEVELS)))
    for test in held_out(len(y)):
        for k, level in enumerate(LEVELS):
            model = HistGradientBoostingRegressor(loss="quantile", quantile=level, **options)
            quantiles[test, k] = model.fit(X[~test], y[~test]).predict(X[test])
    return np.sort(quantiles, axis=1)
