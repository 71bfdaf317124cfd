"""Coverage of 95% intervals on clustered data, for each kind of covariance.

Clusters have 10 rows, and share t1. A Gaussian copula with correlation 0.5 ties their responses
together while leaving each row exactly as in the paper's design.
"""

import numpy as np
from scipy.special import expit, ndtr

from gb3quantile import gb3q

from common import TRUTH, generator, paper_model, parser, run, show, try_fit

KINDS = ("observed", "robust", "cluster")


def replicate(seed, n_clusters, k):
    rng, labels = generator(seed, n_clusters, k), np.arange(n_clusters).repeat(10)
    X = rng.normal(size=(len(labels), 3))
    X[:, 0] = rng.normal(size=n_clusters)[labels]
    levels = ndtr((rng.normal(size=n_clusters)[labels] + rng.normal(size=len(X))) / np.sqrt(2))
    mu = expit(TRUTH[0] + X[:, :2] @ TRUTH[1:3])
    alpha, beta = np.exp(TRUTH[3] + X[:, :2] @ TRUTH[4:6]), np.exp(TRUTH[6] + X[:, 2] * TRUTH[7])
    y = gb3q.ppf(levels, mu, alpha, beta, 0.5)
    covered = np.zeros((len(KINDS), len(TRUTH)), dtype=bool)
    for row, kind in zip(covered, KINDS, strict=True):
        model = paper_model(0.5, cov_type=kind)
        outcome = try_fit(model, X, y, clusters=labels if kind == "cluster" else None)
        if outcome != "error":
            lower, upper = model.conf_int().T
            row[:] = (lower < TRUTH) & (upper > TRUTH)
    return covered, outcome != "finite"


def main():
    args = parser(__doc__, replicates=1000).parse_args()
    size, rows = 2 if args.quick else args.replicates, []
    for n_clusters in (30, 200):
        results = run(replicate, [(args.seed, n_clusters, k) for k in range(size)], args.jobs)
        covered, trouble = zip(*results, strict=True)
        for kind, shares in zip(KINDS, np.mean(covered, axis=0), strict=True):
            shapes = f"{shares[3:].min():.3f} to {shares[3:].max():.3f}"
            rows.append([n_clusters, kind, *(f"{x:.3f}" for x in shares[:3]), shapes, sum(trouble)])
    header = [
        "clusters",
        "cov_type",
        "mu: intercept",
        "mu: t1",
        "mu: t2",
        "shapes",
        "failed or unbounded",
    ]
    show(f"Coverage in {size:,} replicates", header, rows)


if __name__ == "__main__":
    main()
