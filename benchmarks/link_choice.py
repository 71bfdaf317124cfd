"""The paper's link study: how often log-likelihood, MSPE and MAPE choose the true link."""

from collections import Counter
from itertools import product

import numpy as np
from scipy.special import expit, ndtr

from gb3quantile.datasets import make_gb3_regression

from common import (
    LINKS,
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

CRITERIA = ("LL", "MSPE", "MAPE")
TROUBLE = ("unbounded", "not converged", "error")


def true_quantile(link, eta):
    if link in ("loglog", "cloglog"):
        return np.exp(-np.exp(-eta)) if link == "loglog" else -np.expm1(-np.exp(eta))
    return expit(eta) if link == "logit" else ndtr(eta)


def replicate(seed, true_link, tau, n, k):
    """Return the link that each criterion picks, and the outcome of each of the four fits."""
    rng = generator(seed, LINKS.index(true_link), tau, n, k)
    X, y = make_gb3_regression(n, tau=tau, link=true_link, random_state=rng)
    mu = true_quantile(true_link, TRUTH[0] + X[:, :2] @ TRUTH[1:3])
    losses, outcomes = np.full((len(LINKS), len(CRITERIA)), np.inf), []
    for row, link in zip(losses, LINKS, strict=True):
        model = paper_model(tau, link=link, cov_type=None)
        outcomes.append(try_fit(model, X, y))
        if outcomes[-1] != "error":
            miss = model.predict(X) - mu
            row[:] = -model.log_likelihood_, np.mean(miss**2), np.mean(np.abs(miss))
    return losses.argmin(axis=0), outcomes


def main():
    args = parser(__doc__, replicates=200).parse_args()
    size = 1 if args.quick else args.replicates
    cells = list(product(LINKS, SIMULATED_TAUS, SIZES))[:: 9 if args.quick else 1]
    results = run(
        replicate, [(args.seed, *cell, k) for cell in cells for k in range(size)], args.jobs
    )
    paper, rows = paper_table("link_choice", ["link", "tau", "n"]), []
    for at, cell in enumerate(cells):
        picks, outcomes = zip(*results[at * size : (at + 1) * size], strict=True)
        shares = (np.array(picks)[:, :, None] == np.arange(len(LINKS))).mean(axis=0)
        right = shares[:, LINKS.index(cell[0])]
        errors = np.sqrt(right * (1 - right) / size)
        counts = Counter(np.ravel(outcomes))
        rivals = zip(LINKS, shares[0], strict=True)
        rows.append(
            [
                *cell,
                *(
                    f"{100 * p:.1f} ± {100 * e:.1f} ({q})"
                    for p, e, q in zip(right, errors, paper.loc[cell], strict=True)
                ),
                ", ".join(f"{link} {100 * p:.1f}" for link, p in rivals if p and link != cell[0]),
                " / ".join(str(counts[name]) for name in TROUBLE),
            ]
        )
    header = ["true link", "tau", "n", *CRITERIA, "LL's other picks", " / ".join(TROUBLE)]
    show(f"Percentage of {size:,} replicates that choose the true link", header, rows)


if __name__ == "__main__":
    main()
