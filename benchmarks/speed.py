"""Time and memory against the peers: in one process, in turn, on one thread, as medians."""

import argparse
import os
import platform
import time
import warnings
from functools import partial
from importlib.metadata import version

import one_thread  # noqa: F401

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special
from sklearn.linear_model import QuantileRegressor
from statsmodels.othermod.betareg import BetaModel

from gb3quantile import GB3QuantileRegressor, MultiQuantileGB3Regressor
from gb3quantile._math import interpolants
from gb3quantile.datasets import make_gb3_regression

from common import TAUS, paper_model, peak_megabytes, race, seconds, show

TAU = 0.25


class Problem:
    """The paper's design, and each contender's way of fitting it."""

    def __init__(self, n, constant=False, extra_columns=0):
        mu_coef = np.r_[-2, 1.5, 0.3, 0, np.full(extra_columns, 0.05)]
        self.X, self.y = make_gb3_regression(n, tau=TAU, mu_coef=mu_coef, random_state=0)
        in_mu = [0, 1] if not extra_columns else list(range(self.X.shape[1]))
        shapes = {"alpha_features": None, "beta_features": None} if constant else {}
        self.model = paper_model(TAU, mu_features=in_mu, **shapes)
        self.mean = np.column_stack([np.ones(n), self.X[:, in_mu]])
        self.precision = np.column_stack([np.ones(n), self.X[:, : 0 if constant else 3]])

    def ours(self):
        if not self.model.fit(self.X, self.y).converged_:
            raise RuntimeError("The timed fit did not converge.")

    def ours_at_a_new_tau(self):
        interpolants._tiles.cache_clear()
        self.ours()

    def beta_model(self):
        return BetaModel(self.y, self.mean, exog_precision=self.precision).fit(disp=0)

    def quant_reg(self):
        sm.QuantReg(special.logit(self.y), self.mean).fit(q=TAU)

    def quantile_regressor(self):
        QuantileRegressor(quantile=TAU, alpha=0).fit(self.mean[:, 1:], special.logit(self.y))

    def papers_recipe(self):
        """BFGS on finite differences of the printed density, from zeros; no standard errors."""

        def loss(theta):
            a, b = np.exp(self.mean @ theta[3:6]), np.exp(theta[6] + theta[7] * self.X[:, 2])
            log_lam = special.logit(special.betaincinv(a, b, TAU)) - self.mean @ theta[:3]
            kernel = a * log_lam + (a - 1) * np.log(self.y) + (b - 1) * np.log1p(-self.y)
            rows = kernel - special.betaln(a, b) - (a + b) * np.log1p(np.expm1(log_lam) * self.y)
            return -rows.mean()

        optimize.minimize(loss, np.zeros(8), method="BFGS")


def against_beta_model(small, medium, large, repeats):
    cases = [
        (f"{small:,} rows", Problem(small), 10 * repeats),
        (f"{medium:,} rows", Problem(medium), repeats),
        (f"{large:,} rows", Problem(large), repeats),
        (f"{medium:,} rows, constant shapes", Problem(medium, constant=True), repeats),
        (f"{medium:,} rows, 50 columns in the mean", Problem(medium, extra_columns=47), repeats),
    ]
    rows = []
    for label, problem, count in cases:
        cold, ours, ruler = race(count, problem.ours_at_a_new_tau, problem.ours, problem.beta_model)
        ratios = f"{ours / ruler:.2f}", f"{cold / ruler:.2f}"
        rows.append([label, seconds(ours), seconds(ruler), *ratios])
    show("Against BetaModel", ["work", "GB3", "BetaModel", "ratio", "ratio at a new tau"], rows)


def beta_regression(n, seed):
    """Return a table with five columns, whose precision varies with the first."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 5))
    mean, size = special.expit(X @ [0.4, 0.2, 0, -0.3, 0.1] - 1), 20 * np.exp(0.3 * X[:, 0])
    return X, rng.beta(mean * size, (1 - mean) * size)


def against_quant_reg(sizes, repeats):
    """Time the default fit on several tables, since QuantReg's iterations vary much with each."""
    rows = []
    for n in sizes:
        tables = [beta_regression(n, seed) for seed in range(repeats * (10 if n < 1000 else 1))]
        row = [f"{n:,}"]
        for tau in (0.1, 0.5, 0.9):
            times = []
            for X, y in tables:
                fit = partial(GB3QuantileRegressor(tau).fit, X, y)
                peer = sm.QuantReg(special.logit(y), sm.add_constant(X))
                times.append(race(1, fit, partial(peer.fit, tau)))
            ours, peer = np.median(times, axis=0)
            row.append(f"{ours / peer:.2f} ({seconds(ours)})")
        rows.append([*row, f"{peak_megabytes(fit):.0f} MB"])
    header = ["rows", "tau 0.1", "tau 0.5", "tau 0.9", "peak memory"]
    show("The default fit's time over QuantReg's", header, rows)


def scaling(sizes, repeats):
    problems = [Problem(n) for n in sizes]
    times = race(repeats, *(problem.ours for problem in problems))
    peaks = [peak_megabytes(problem.ours) for problem in problems]
    rows = [
        [
            f"{n:,}",
            seconds(times[k]),
            f"{peaks[k]:.0f} MB",
            f"{peak_megabytes(problems[k].beta_model):.0f} MB",
        ]
        + ([f"{times[k] / times[k - 1]:.1f}", f"{peaks[k] / peaks[k - 1]:.1f}"] if k else ["", ""])
        for k, n in enumerate(sizes)
    ]
    header = [
        "rows",
        "time",
        "peak memory",
        "BetaModel's peak",
        "growth in time",
        "growth in memory",
    ]
    show("Ten times the rows", header, rows)


def other_peers(sizes, repeats):
    rows = []
    for n in sizes:
        problem = Problem(n)
        peers = [problem.quant_reg, problem.quantile_regressor, problem.papers_recipe]
        ours, *times = race(repeats, problem.ours, *peers[: 3 if n <= 10_000 else 1])
        cells = [f"{seconds(t)} ({ours / t:.2g})" for t in times]
        rows.append([f"{n:,}", seconds(ours), *cells, *[""] * (3 - len(cells))])
    header = ["rows", "GB3", "QuantReg", "QuantileRegressor", "the paper's recipe"]
    show("Other peers, with GB3's time over theirs", header, rows)


def prediction(n, repeats):
    problem = Problem(n)
    problem.ours()
    model, X, y, fitted = problem.model, problem.X, problem.y, problem.beta_model()
    frozen = fitted.get_distribution(problem.mean, problem.precision, transform=False)
    times = race(
        repeats,
        lambda: model.predict_quantiles(X, TAUS),
        lambda: frozen.ppf(np.array(TAUS)[:, None]),
        lambda: model.log_likelihood(X, y),
        lambda: frozen.logpdf(y),
    )
    names = ("predict_quantiles, 5 taus", "log_likelihood")
    rows = [
        [name, seconds(a), seconds(b), f"{a / b:.2f}"]
        for name, (a, b) in zip(names, times.reshape(2, 2), strict=True)
    ]
    show(f"Prediction on {n:,} rows", ["work", "GB3", "BetaModel's distribution", "ratio"], rows)


def parallel(n, taus, repeats):
    problem = Problem(n)
    grids = [MultiQuantileGB3Regressor(problem.model, taus, n_jobs=k) for k in (1, 2)]
    start = time.perf_counter()
    grids[1].fit(problem.X, problem.y)
    first = time.perf_counter() - start
    one, two = race(repeats, *(lambda grid=grid: grid.fit(problem.X, problem.y) for grid in grids))
    header = ["1 worker", "2 workers", "speed-up", "speed-up while the workers start"]
    row = [seconds(one), seconds(two), f"{one / two:.2f}", f"{one / first:.2f}"]
    show(f"{len(taus)} taus on {n:,} rows", header, [row])


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="small tables, as a check")
    quick = options.parse_args().quick
    warnings.simplefilter("ignore")  # the peers' own overflows
    medium, large, repeats = (1000, 10_000, 1) if quick else (100_000, 1_000_000, 5)
    packages = (
        f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn", "statsmodels")
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(packages))
    against_quant_reg([300, medium, large], min(repeats, 3))
    against_beta_model(305, medium, large, repeats)
    scaling([medium // 10, medium, large], repeats)
    parallel(medium, np.arange(1, 20)[:: 9 if quick else 1] / 20, repeats)
    other_peers([305] if quick else [305, 10_000, medium, large], min(repeats, 3))
    prediction(large, min(repeats, 3))


if __name__ == "__main__":
    main()
