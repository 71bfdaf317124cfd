"""Coverage of 95% intervals, and the size of tests, on clustered data.

A Gaussian copula with correlation 0.5 ties the responses of a cluster together, while leaving
each row's own distribution exactly as in the model.
"""

import numpy as np
from scipy.special import expit, ndtr

from gb3quantile import GB3QuantileRegressor, InflatedGB3QuantileRegressor, gb3q, wald_test

from common import TRUTH, generator, paper_model, parser, run, show, try_fit

KINDS, COUNTS = ("observed", "robust", "cluster"), (8, 30, 200)


def clustered(rng, n_clusters, size, n_columns):
    """Return cluster labels, independent columns and each row's level in its distribution."""
    labels = np.arange(n_clusters).repeat(size)
    X = rng.normal(size=(len(labels), n_columns))
    normal = (rng.normal(size=n_clusters)[labels] + rng.normal(size=len(X))) / np.sqrt(2)
    return labels, X, ndtr(normal)


def coefficients(rng, n_clusters):
    """The paper's design in clusters of 10 rows, which share t1."""
    labels, X, levels = clustered(rng, n_clusters, 10, 3)
    X[:, 0] = rng.normal(size=n_clusters)[labels]
    mu = expit(TRUTH[0] + X[:, :2] @ TRUTH[1:3])
    alpha, beta = np.exp(TRUTH[3] + X[:, :2] @ TRUTH[4:6]), np.exp(TRUTH[6] + X[:, 2] * TRUTH[7])
    y = gb3q.ppf(levels, mu, alpha, beta, 0.5)
    covered = np.full((len(KINDS), len(TRUTH)), np.nan)
    for row, kind in zip(covered, KINDS, strict=True):
        model = paper_model(0.5, cov_type=kind)
        if try_fit(model, X, y, clusters=labels if kind == "cluster" else None) != "error":
            lower, upper = model.conf_int().T
            row[:] = np.where(np.isnan(lower), np.nan, (lower < TRUTH) & (upper > TRUTH))
    return covered


def test_size(rng, n_clusters):
    """Wald tests of one and of four noise columns, in clusters of 20 rows."""
    labels, X, levels = clustered(rng, n_clusters, 20, 4)
    y = gb3q.ppf(levels, 0.3, 4, 6, 0.5)
    model = GB3QuantileRegressor(cov_type="cluster").fit(X, y, clusters=labels)
    return [wald_test(model, [("mu", j) for j in range(q)]).pvalue < 0.05 for q in (1, 4)]


def mixture(rng, n_clusters):
    """The median at two points of a model with 30% zeros, and at a level with 99% zeros."""
    labels, X, levels = clustered(rng, n_clusters, 20, 2)
    X[:, 1] = X[:, 1] > 0.67

    def quantile(X, p):
        zero = np.where(X[:, 1], 0.99, 0.3)
        return gb3q.ppf(np.maximum(p - zero, 0) / (1 - zero), expit(X[:, 0] / 2 - 1), 4, 6, 0.5)

    model = InflatedGB3QuantileRegressor(mu_features=[0], zero_features=[1], cov_type="cluster")
    if try_fit(model, X, quantile(X, levels), clusters=labels) == "error":
        return [np.nan] * 3
    points = np.array([[0.0, 0], [1, 0], [0, 1]])
    (lower, upper), truth = model.predict_confidence_interval(points).T, quantile(points, 0.5)
    return [*((lower <= truth) & (truth <= upper))[:2], upper[2] == 0]


def main():
    args = parser(__doc__, replicates=1000).parse_args()
    size, first, second = 2 if args.quick else args.replicates, [], []
    for count in COUNTS:
        covered, rejected, mixed = (
            np.array(
                run(
                    study, [(generator(args.seed, count, k), count) for k in range(size)], args.jobs
                )
            )
            for study in (coefficients, test_size, mixture)
        )
        missing = np.isnan(covered).any(axis=2).sum(axis=0)
        for kind, shares, n in zip(KINDS, np.nanmean(covered, axis=0), missing, strict=True):
            shapes = f"{shares[3:].min():.3f} to {shares[3:].max():.3f}"
            first.append([count, kind, *(f"{x:.3f}" for x in shares[:3]), shapes, n])
        second.append([count, *(f"{x:.3f}" for x in (*rejected.mean(0), *np.nanmean(mixed, 0)))])
    header = ["clusters", "cov_type", "mu: intercept", "mu: t1", "mu: t2", "shapes"]
    show(f"Coverage in {size:,} replicates", [*header, "fits that lack an interval"], first)
    header = ["clusters", "size, 1 term", "size, 4 terms", "median at x = 0", "median at x = 1"]
    show("Tests, and the inflated model's interval", [*header, "99% zeros gives [0, 0]"], second)


if __name__ == "__main__":
    main()
