"""Time and memory of the work that users wait longest for, against an earlier release.

Each piece of work runs in a process of its own, on one thread, first with the earlier code and then
with today's. Memory is that process's peak, so it includes the interpreter and the table.
"""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import one_thread  # noqa: F401

import numpy as np
import pandas as pd
from scipy.special import expit

import gb3quantile as gb3

from common import seconds, show

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "7dc87f8"  # version 0.2.0


def table(n, n_numbers=3, n_levels=3):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, n_numbers))).add_prefix("x")
    codes = rng.permutation(n) % n_levels
    mean = expit(np.sin(1.5 * X["x0"]) / 2 + 0.3 * X["x1"] + 0.3 * rng.normal(size=n_levels)[codes])
    X = X.assign(g=[f"L{k:02}" for k in codes]) if n_levels > 1 else X
    return X, rng.beta(20 * mean, 20 * (1 - mean))


def fit(formula, X, y):
    return lambda: (
        gb3.GB3QuantileRegressor(mu_features=formula, precision_features=None)
        .fit(X, y)
        .predict(X[:1000])
    )


def effects(X, y, **options):
    model = gb3.GB3QuantileRegressor(precision_features=None).fit(X, y)
    return lambda: gb3.marginal_effects(model, X, **options).to_frame()[["estimate", "std_error"]]


def crps(X, rate, most):
    rng = np.random.default_rng(1)
    X = X.assign(n=rng.integers(most // 40, most, len(X)))
    y = rng.binomial(X["n"], rate) / X["n"]
    model = gb3.BinomialGB3QuantileRegressor(trials="n", precision_features=None).fit(X, y)
    return lambda: gb3.crps_scorer(model, X, y)


# Each takes the number by which a quick run divides its sizes, and returns what is timed.
WORK = {
    "`s(x, by=g)`, 100 levels, 6,000 rows": lambda k: fit(
        "s(x0, by=g)", *table(6000 // k, 3, 100 // k)
    ),
    "`s(all)`, 80 columns, 3,000 rows": lambda k: fit("s(all)", *table(3000 // k, 80 // k, 1)),
    "a factor of 1,500 levels, 100,000 rows": lambda k: fit(
        "all", *table(100_000 // k, 3, 1500 // k)
    ),
    "five smooths, 1,000,000 rows": lambda k: fit("s(all)", *table(1_000_000 // k**2, 5, 1)),
    "`marginal_effects`, 200 columns, 5,000 rows": lambda k: effects(
        *table(5000 // k, 200 // k, 1)
    ),
    "the same, pairwise, 30 levels, 10,000 rows": lambda k: effects(
        *table(10_000 // k, 3, 2 + 28 // k), columns=["g"], contrast="pairwise"
    ),
    "`crps_scorer`, 10,000 rows of up to 200 trials": lambda k: crps(*table(10_000 // k), 200),
    "the same, 2,000 rows of up to 20,000 trials": lambda k: crps(*table(2000 // k), 20_000),
}


def measure(name, divisor):
    """Print the time, the peak memory and the result of one piece of work."""
    warnings.simplefilter("ignore")
    work, start = WORK[name](divisor), time.perf_counter()
    result, elapsed = np.ravel(work()).tolist(), time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([elapsed, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), result]))


def in_a_process(source, name, divisor):
    command = [sys.executable, __file__, "--measure", name, "--divisor", str(divisor)]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--against", default=RELEASE, help="a git revision of this clone")
    options.add_argument("--repeats", type=int, default=3, help="the medians are reported")
    options.add_argument("--quick", action="store_true", help="small tables, and no earlier code")
    options.add_argument("--measure", help=argparse.SUPPRESS)
    options.add_argument("--divisor", type=int, help=argparse.SUPPRESS)
    args = options.parse_args()
    if args.measure:
        return measure(args.measure, args.divisor)
    if args.quick:
        warnings.simplefilter("ignore")
        rows = [[name, np.size(work(20)())] for name, work in WORK.items()]
        return show("The size of each result", ["work", "numbers"], rows)
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", args.against, "gb3quantile"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier, filter="data")
        for name in WORK:
            runs = [
                [in_a_process(x, name, 1) for x in (earlier, ROOT)] for _ in range(args.repeats)
            ]
            (before, old_peak), (now, peak) = np.median([[x[:2] for x in run] for run in runs], 0)
            gap = np.abs(np.divide(runs[0][1][2], runs[0][0][2]) - 1).max()
            memory = f"{peak:,.0f} MB ({old_peak:,.0f})"
            rows.append([name, seconds(now), f"{now / before:.2f}", memory, f"{gap:.0e}"])
            print(*rows[-1], file=sys.stderr)
    header = ["work", "time", "ratio", "peak memory (before)", "largest relative change"]
    show(f"Against {args.against}", header, rows)


if __name__ == "__main__":
    main()
