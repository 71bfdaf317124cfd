"""The paper's parameter recovery study: bias, mean SE, RMSE and coverage."""

from collections import Counter
from itertools import product

import numpy as np

from gb3quantile.datasets import make_gb3_regression

from common import (
    SIMULATED_TAUS,
    SIZES,
    TRUTH,
    generator,
    paper_model,
    paper_table,
    parser,
    run,
    show,
    try_fit,
)

NAMES = ("theta0", "theta1", "theta2", "nu0", "nu1", "nu2", "eta0", "eta1")
OUTCOMES = ("finite", "unbounded", "not converged", "error")


def replicate(seed, tau, n, k):
    X, y = make_gb3_regression(n, tau=tau, random_state=generator(seed, tau, n, k))
    model = paper_model(tau)
    outcome = try_fit(model, X, y)
    if outcome == "error":
        return outcome, np.full(8, np.nan), np.full(8, np.nan)
    return outcome, model.params_, model.std_errors_


def describe(estimates, errors, truth, printed):
    """Summarise one coefficient. A replicate with no standard error counts as not covered."""
    miss = estimates - truth
    coverage = np.mean(np.abs(miss) <= 1.959964 * errors)
    finite = np.isfinite(errors)
    miss, n = miss[finite], finite.sum()
    rmse = np.sqrt(np.mean(miss**2))
    cells = [
        (miss.mean(), miss.std() / np.sqrt(n)),
        (errors[finite].mean(), errors[finite].std() / np.sqrt(n)),
        (rmse, np.std(miss**2) / np.sqrt(n) / (2 * rmse)),
        (coverage, np.sqrt(coverage * (1 - coverage) / len(finite))),
    ]
    pairs = zip(cells, printed, strict=True)
    return [f"{value:.3f} ± {error:.3f} ({paper})" for (value, error), paper in pairs]


def main():
    args = parser(__doc__, replicates=1000).parse_args()
    size = 3 if args.quick else args.replicates
    cells = list(product(SIZES, SIMULATED_TAUS))
    tasks = [(args.seed, tau, n, k) for n, tau in cells for k in range(size)]
    results = run(replicate, tasks, args.jobs)
    paper = paper_table("recovery", ["n", "tau", "parameter"])
    counts, tables = [], {n: [] for n in SIZES}
    for at, (n, tau) in enumerate(cells):
        outcomes, estimates, errors = zip(*results[at * size : (at + 1) * size], strict=True)
        counts.append([n, tau, *(Counter(outcomes)[name] for name in OUTCOMES)])
        for k, name in enumerate(NAMES):
            columns = np.array(estimates)[:, k], np.array(errors)[:, k]
            tables[n].append([tau, name, *describe(*columns, TRUTH[k], paper.loc[n, tau, name])])
    show(f"Outcomes of {size:,} replicates", ["n", "tau", *OUTCOMES], counts)
    for n, rows in tables.items():
        show(
            f"Recovery at n = {n}",
            ["tau", "parameter", "bias", "mean SE", "RMSE", "coverage"],
            rows,
        )


if __name__ == "__main__":
    main()
