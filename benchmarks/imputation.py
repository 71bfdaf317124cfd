"""Missing values: the coverage of pooled intervals, and the size of a smooth's pooled test.

The population is the Californian schools of `apipop`, in R's survey package, which must be
installed. Each sample has 500 schools, and lacks 30% of a confounder completely at random.
"""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer

from gb3quantile import GB3QuantileRegressor, pool

from common import generator, parser, run, show

FITS = {"default": {}, "ML with a sandwich": {"method": "ml", "cov_type": "robust"}}
METHODS = "pool", "complete cases", "single imputation"
SLOPES = [("mu", "ell"), ("mu", "ed")]


def schools():
    """Return the population, or None without R's survey package."""
    command = ["Rscript", "-e", "data(api, package = 'survey'); write.csv(apipop)"]
    text = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not text or text.returncode:
        print("The coverage study is skipped, since it needs R's survey package.")
        return None
    table = pd.read_csv(io.StringIO(text.stdout)).rename(columns={"avg.ed": "ed"})
    return table[["meals", "ell", "ed"]].dropna().query("0 < meals < 100").astype(float)


def imputations(table, m, rng):
    """Only one column has gaps, so one round of the chained equations is enough."""
    for seed in rng.integers(2**31, size=m):
        imputer = IterativeImputer(sample_posterior=True, max_iter=1, random_state=seed)
        yield imputer.set_output(transform="pandas").fit_transform(table)


def summary(table, fit):
    model = GB3QuantileRegressor(mu_features="ell + ed", bounds=(0, 100), **FITS[fit])
    return model.fit(table, table["meals"]).summary()


def intervals(population, fit, m, seed, k):
    """Return each method's estimate and interval, as (method, slope, number)."""
    rng = generator(seed, k)
    table = population.sample(500, random_state=rng)
    table["ed"] = table["ed"].mask(rng.uniform(size=500) < 0.3)
    once = SimpleImputer(strategy="median").set_output(transform="pandas").fit_transform(table)
    pooled = pool(summary(each, fit) for each in imputations(table, m, rng))
    reports = pooled, summary(table.dropna(), fit), summary(once, fit)
    return [x.to_frame().loc[SLOPES, ["estimate", "lower", "upper"]].to_numpy() for x in reports]


def coverage(population, fit, size, args):
    truth = summary(population, fit).to_frame().loc[SLOPES, "estimate"].to_numpy()
    tasks = [(population, fit, args.imputations, args.seed, k) for k in range(size)]
    estimate, lower, upper = np.transpose(run(intervals, tasks, args.jobs), (3, 1, 2, 0))
    covered = (lower <= truth[:, None]) & (truth[:, None] <= upper)
    for k, method in enumerate(METHODS):
        shares = (f"{x:.1%}" for x in covered[k].mean(axis=1))
        bias, width = estimate[k, 0].mean() / truth[0] - 1, np.mean((upper - lower)[k, 0])
        yield [fit, method, *shares, f"{bias:+.1%}", f"{width:.4f}"]


def null_p_values(share, m, seed, k):
    """Return the pooled p-value of a smooth with no effect, and the median of the separate ones."""
    rng = generator(seed, k)
    x, noise = rng.normal(size=(2, 200))
    y = expit(0.5 * x + logit(rng.beta(8, 8, 200)))
    z = np.where(rng.uniform(size=200) < share, np.nan, 0.6 * x + 0.8 * noise)
    tables = imputations(pd.DataFrame({"x": x, "z": z, "log_odds": logit(y)}), m, rng)
    reports = [GB3QuantileRegressor(mu_features="x + s(z)").fit(t, y).summary() for t in tables]
    pooled, *each = (r.to_frame()["p_value"]["mu", "s(z)"] for r in (pool(reports), *reports))
    return pooled, np.median(each)


def main():
    options = parser(__doc__, replicates=300)
    options.add_argument("--imputations", type=int, default=10)
    args = options.parse_args()
    size = 2 if args.quick else args.replicates
    if (population := schools()) is not None:
        rows = [row for fit in FITS for row in coverage(population, fit, size, args)]
        header = ["fit", "method", "covers ell", "covers ed", "bias of ell", "width for ell"]
        show(f"95% intervals in {size} samples", header, rows)
    rows = []
    for share in (0.3, 0.6):
        tasks = [(share, args.imputations, args.seed, k) for k in range(size)]
        rejected = np.mean(np.less(run(null_p_values, tasks, args.jobs), 0.05), axis=0)
        rows.append([f"{share:.0%}", *(f"{x:.1%}" for x in rejected)])
    header = ["missing", "D2", "median p"]
    show(f"A smooth with no effect, rejected at 5% in {size} samples", header, rows)


if __name__ == "__main__":
    main()
