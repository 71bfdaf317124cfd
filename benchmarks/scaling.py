"""Time and memory of smooths, groups and counts: against a peer, and at ten times the size."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import one_thread  # noqa: F401

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.othermod.betareg import BetaModel

from gb3quantile import BinomialGB3QuantileRegressor, GB3QuantileRegressor, gb3q

from common import has_r, parser, peak_megabytes, race, seconds, show
from counts import COUNTY

GLMMTMB = """
suppressMessages(library(glmmTMB))
args <- commandArgs(TRUE); d <- read.csv(args[1])
fit <- function() glmmTMB(as.formula(args[2]), d, betabinomial)
cat(median(replicate(as.integer(args[3]), system.time(fit())[["elapsed"]])))
"""


def simulated(formula, X, log_odds, columns):
    """Return our fit to a draw about these log-odds, and BetaModel's linear fit to the same."""
    y = gb3q.rvs(expit(log_odds), 6, 12, 0.5, random_state=0)
    model = GB3QuantileRegressor(mu_features=formula, precision_features=None)
    design = np.c_[np.ones(len(y)), X[columns]]
    return lambda: model.fit(X, y), lambda: BetaModel(y, design).fit(disp=0)


def smooths(n):
    X = pd.DataFrame(np.random.default_rng(1).uniform(-2, 2, (n, 5)), columns=list("abcde"))
    curves = np.sin(2 * X["a"]) + X["b"] ** 2 / 3 + np.tanh(2 * X["c"]) + X["d"] / 2
    return simulated("s(all)", X, curves / 2 - 1, list(X))


def process(n):
    X = pd.DataFrame(np.random.default_rng(1).uniform(-2, 2, (n, 5)), columns=list("abcde"))
    curves = np.sin(2 * X["a"]) + X["b"] * np.tanh(2 * X["c"]) + X["d"] / 2
    return simulated("s(all) + gp(all)", X, curves / 2 - 1, list(X))


def groups(n):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(n // 10, size=n)})
    effects = rng.normal(0, 0.4, n // 10)[X["g"]]
    return simulated("x + (1 | g)", X, X["x"] / 2 + effects - 1, ["x"])


def counties(folder, copies):
    """Return the counties, repeated under new names for their states."""
    table = pd.read_csv(folder / "us_county_cfr.csv").dropna(subset=[*COUNTY, "cases", "deaths"])
    table = table[(table["cases"] > 0) & (table["deaths"] <= table["cases"])]
    return pd.concat([table.assign(state=table["state"] + str(k)) for k in range(copies)])


def count_fit(table, formula):
    model = BinomialGB3QuantileRegressor(
        trials="cases", mu_features=formula, precision_features=None
    )
    y = table["deaths"] / table["cases"]
    return lambda: model.fit(table, y)


def glmmtmb(table, formula, repeats):
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "table.csv"), Path(folder, "fit.R")
        table.to_csv(data, index=False)
        script.write_text(GLMMTMB)
        model = f"cbind(deaths, cases - deaths) ~ {formula}"
        command = ["Rscript", script, data, model, str(repeats)]
        return float(subprocess.run(command, check=True, capture_output=True).stdout)


def row(label, repeats, small, large, measured, peer, peer_time=None):
    """Describe the fit that is `measured`, 0 or 1, and the growth from `small` to `large`."""
    *times, ruler = race(repeats, small, large, peer if peer_time is None else lambda: None)
    peaks, ruler = [peak_megabytes(small), peak_megabytes(large)], peer_time or ruler
    ratio = "" if np.isnan(ruler) else f"{times[measured] / ruler:.2f}"
    growth = [f"{big / little:.1f}" for little, big in (times, peaks)]
    return [label, seconds(times[measured]), ratio, f"{peaks[measured]:.0f} MB", *growth]


def main():
    args = parser(__doc__, data=True).parse_args()
    warnings.simplefilter("ignore")  # the peer's own overflows
    n, repeats = (20_000, 1) if args.quick else (1_000_000, 3)
    rows = []
    works = [
        ("five smooths", smooths, n),
        ("five smooths and gp", process, n // 10 if args.quick else n),
        ("groups of ten", groups, n // 10),
    ]
    for label, work, size in works:
        large, peer = work(size)
        times = 1 if work is process else repeats  # it takes over a minute
        rows.append(row(f"{label}, {size:,} rows", times, work(size // 10)[0], large, 1, peer))
    with_r = not args.quick and has_r("glmmTMB")
    tables = [counties(args.data, copies)[:: 50 if args.quick else 1] for copies in (1, 10)]
    for label, term in (("county counts", ""), ("county counts with states", " + (1 | state)")):
        formula = " + ".join(COUNTY) + term
        peer_time = glmmtmb(tables[0], formula, repeats) if with_r else np.nan
        fits = [count_fit(table, formula) for table in tables]
        rows.append(row(label, repeats, *fits, 0, None, peer_time))
    header = ["work", "time", "ratio to the peer", "peak memory"]
    show("Smooths, groups and counts", [*header, "growth in time", "growth in memory"], rows)


if __name__ == "__main__":
    main()
