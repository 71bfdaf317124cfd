"""The paper's analysis of case fatality rates in Chile's communes.

The CSV needs the columns cfr, log_dens (or dens), posit and vaccine, the last two as fractions.
"""

from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone

from gb3quantile import GB3CovariateSelector, GB3QuantileRegressor, MultiQuantileGB3Regressor
from gb3quantile.plot import CoefficientPathDisplay, QuantileResidualDisplay

from common import LINKS, TAUS, paper_table, parser, run, show

COVARIATES = ["log_dens", "posit", "vaccine"]
FINAL = {"mu_features": ["log_dens", "vaccine"], "alpha_features": ["log_dens", "posit"]}


def read(options, path):
    if not path.is_file():
        options.error(f"{path} is not a file")
    table = pd.read_csv(path)
    if "log_dens" not in table and "dens" in table:
        table["log_dens"] = np.log(table["dens"])
    if missing := [name for name in ["cfr", *COVARIATES] if name not in table]:
        options.error(f"{path} lacks the columns {missing}; it has {list(table)}")
    if table["vaccine"].median() > 1:
        options.error("vaccine must be a fraction of the population, not a percentage")
    return table


def select(X, y, tau, link):
    full = GB3QuantileRegressor(tau, link=link, alpha_features="all", beta_features="all")
    return GB3CovariateSelector(full).fit(X, y)


def listing(columns):
    return ", ".join(columns) or "none"


def show_selection(X, y, cells, jobs):
    paper, rows = paper_table("chile_selection", ["tau", "link"]), []
    for cell, selector in zip(cells, run(select, [(X, y, *c) for c in cells], jobs), strict=True):
        model, path = selector.best_estimator_, selector.history_
        ours = [f"{model.aic_:.1f}", f"{model.bic_:.1f}"]
        ours += [listing(columns) for columns in selector.selected_.values()]
        aic, bic, *codes = paper.loc[cell]  # its digits number the columns, from 1
        printed = [aic, bic, *(listing(COVARIATES[int(k) - 1] for k in x[1:]) for x in codes)]
        trouble = sum(bool(step["unbounded"]) or not step["converged"] for step in path)
        pairs = (f"{mine} ({theirs})" for mine, theirs in zip(ours, printed, strict=True))
        rows.append([*cell, *pairs, f"{trouble} of {len(path)}"])
    header = ["tau", "link", "AIC", "BIC", "mu", "alpha", "beta", "failed or unbounded fits"]
    show("Backward selection at 5%", header, rows)


def show_estimates(multi):
    paper, rows = paper_table("chile_estimates", ["term", "tau"]), []
    for k, name in enumerate(multi.estimators_[0].param_names_):
        unit = 0.01 if name == "mu:vaccine" else 1  # the paper's is per percentage point
        pairs = ((fit.params_[k], fit.std_errors_[k]) for fit in multi.estimators_)
        rows.append([name, *(f"{unit * value:.4f} ({unit * error:.4f})" for value, error in pairs)])
        rows.append(["*paper*", *("*{} ({})*".format(*paper.loc[name, tau]) for tau in TAUS)])
    show("The paper's final model: estimate (SE)", ["term", *(f"tau = {t}" for t in TAUS)], rows)


def show_effects(median, X):
    steps = {"log_dens": 1.0, "vaccine": 0.01, "posit": 0.01}
    exact, taylor = (median.effects(X, steps, method=m).to_frame() for m in ("exact", "taylor"))
    rows = [
        [
            *key,
            steps[key[1]],
            "{:+.2f} ({:+.2f} to {:+.2f})".format(*exact.loc[key]),
            f"{taylor.loc[key].iloc[0]:+.2f}",
        ]
        for key in exact.index
    ]
    show(
        "Percentage changes at tau = 0.5",
        ["part", "term", "step", "exact (95% interval)", "Taylor"],
        rows,
    )


def show_scenario(median, table, output):
    """The paper's "30% more" could be relative or in points, so both are shown."""
    X, vaccine = table[COVARIATES], table["vaccine"]
    medians = pd.DataFrame({"as observed": median.predict(X)})
    for name, raised in (("times 1.3", 1.3 * vaccine), ("plus 30 points", vaccine + 0.3)):
        medians[name] = median.predict(X.assign(vaccine=np.maximum(raised.clip(upper=1), vaccine)))
    change = 100 * (medians.div(medians["as observed"], axis=0) - 1)
    rows = [
        [name, f"{medians[name].mean():.5f}", f"{change[name].mean():+.2f}%"] for name in medians
    ]
    show(
        "Vaccination up 30%, capped at 100%",
        ["vaccine", "mean predicted median", "mean change"],
        rows,
    )
    table.filter(["commune"]).join(medians).to_csv(output / "chile_medians.csv", index=False)


def draw(multi, X, y, args):
    # The table of estimates has mu's vaccine in percentage points, so the paths do too.
    in_points = clone(multi).fit(X.assign(vaccine=100 * X["vaccine"]), y)
    paths = CoefficientPathDisplay.from_estimator(in_points)
    paths.figure_.savefig(args.output / "chile_paths.png", dpi=110)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained", sharey=True)
    options = {"refit": True, "n_simulations": 3 if args.quick else 199, "random_state": args.seed}
    for ax, model in zip(axes, multi.estimators_[::2], strict=True):
        QuantileResidualDisplay.from_estimator(model, X, y, ax=ax, **options)
        ax.set_title(rf"$\tau$ = {model.tau}")
    figure.savefig(args.output / "chile_residuals.png", dpi=110)


def main():
    options = parser(__doc__)
    options.add_argument("csv", type=Path)
    options.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    args = options.parse_args()
    table = read(options, args.csv)
    args.output.mkdir(parents=True, exist_ok=True)
    X, y = table[COVARIATES], table["cfr"]
    show_selection(X, y, [(0.5, "logit")] if args.quick else list(product(TAUS, LINKS)), args.jobs)
    multi = MultiQuantileGB3Regressor(GB3QuantileRegressor(**FINAL), TAUS).fit(X, y)
    show_estimates(multi)
    show_effects(multi.estimators_[2], X)
    show_scenario(multi.estimators_[2], table, args.output)
    draw(multi, X, y, args)


if __name__ == "__main__":
    main()
