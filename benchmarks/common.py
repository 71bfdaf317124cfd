"""What the benchmarks share: options, parallel runs with progress, and Markdown output."""

import argparse
import os
import shutil
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from gb3quantile import GB3QuantileRegressor

LINKS = ("logit", "probit", "loglog", "cloglog")
TAUS = (0.1, 0.25, 0.5, 0.75, 0.9)

# The paper's simulation design.
SIZES, SIMULATED_TAUS = (100, 200, 305), (0.25, 0.5, 0.9)
COLUMNS = {"mu_features": [0, 1], "alpha_features": [0, 1], "beta_features": [2]}
TRUTH = np.array([-2, 1.5, 0.3, 1, -0.4, 0.7, 1, -0.5])


def paper_model(tau, **params):
    return GB3QuantileRegressor(tau, **{"precision_features": None, **COLUMNS, **params})


def parser(description, replicates=None, data=False):
    """Return a parser with the options that every study has."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a run of seconds, as a check")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    if replicates:
        options.add_argument("--replicates", type=int, default=replicates)
    if data:
        folder = os.environ.get("GB3_DATA_DIR")
        text = "the folder of real tables (default: GB3_DATA_DIR)"
        options.add_argument("--data", type=Path, default=folder, required=not folder, help=text)
    return options


def generator(*keys):
    """Return a stream that depends on the seed and the task alone, not on the worker."""
    return np.random.default_rng([round(1000 * key) for key in keys])


def _quietly(function, task):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the studies count these outcomes instead
        return function(*task)


def run(function, tasks, jobs):
    """Return ``function(*task)`` for each task, with progress on standard error."""
    results, start = [], time.monotonic()
    calls = (delayed(_quietly)(function, task) for task in tasks)
    for done, result in enumerate(Parallel(jobs, return_as="generator")(calls), start=1):
        results.append(result)
        if done % max(1, len(tasks) // 20) == 0:
            print(f"{done} of {len(tasks)} ({time.monotonic() - start:.0f} s)", file=sys.stderr)
    return results


def try_fit(model, *args, **kwargs):
    """Fit, and name the outcome: "finite", "unbounded", "not converged" or "error"."""
    try:
        model.fit(*args, **kwargs)
    except Exception as error:
        print(f"A fit failed: {error!r}", file=sys.stderr)
        return "error"
    if not model.converged_:
        return "not converged"
    return "unbounded" if model.unbounded_shapes_ else "finite"


def show(title, header, rows):
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def paper_table(name, index):
    """Return one of the paper's tables, as text."""
    table = pd.read_csv(Path(__file__).parent / "paper" / f"{name}.csv", dtype=str)
    for column in {"tau", "n"} & set(index):
        table[column] = pd.to_numeric(table[column])
    return table.set_index(index).sort_index()


def race(repeats, *contenders):
    """Return each contender's median time, after one untimed call each."""
    times = np.empty((repeats + 1, len(contenders)))
    for row in times:
        for k, contender in enumerate(contenders):
            start = time.perf_counter()
            contender()
            row[k] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def seconds(value):
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def has_r(package):
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )
