"""How often 95% intervals cover, when the inflated model's quantile is near its jump onto a bound.

Between the bounds the log-odds of y are 0.3 x plus those of a symmetric beta variable. The true
quantiles come from SciPy. The width is the median of the intervals', over the central 95% range of
the estimates.
"""

from typing import NamedTuple

import one_thread  # noqa: F401

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

import gb3quantile as gb3

from common import generator, parser, run, show


class Design(NamedTuple):
    n_rows: int
    chances: tuple[float, float]  # of the bound in each arm, at x = 0
    slope: float = 0.0  # of their log-odds in x
    shape: float = 8.0  # a large one makes the jump abrupt
    tau: float = 0.5  # above 0.5, the bound is the upper one
    further: str = ""  # terms of the bound's part that have no effect

    def chance(self, X):
        return expit(logit(np.take(self.chances, X["arm"])) + self.slope * X["x"].to_numpy())

    def at_level(self, X, level):
        """Return y at each level of the mixture."""
        chance = self.chance(X)
        level = (level - chance * (self.tau <= 0.5)) / (1 - chance)
        own = stats.beta.ppf(np.clip(level, 0, 1), self.shape, self.shape)
        return expit(logit(own) + 0.3 * X["x"].to_numpy())


DESIGNS = {
    "one arm 40% zeros": Design(200, (0.1, 0.4)),
    "one arm 46% zeros": Design(200, (0.1, 0.46)),
    "one arm 49% zeros": Design(200, (0.1, 0.49)),
    "one arm 54% zeros": Design(200, (0.1, 0.54)),
    "both arms near": Design(200, (0.44, 0.49)),
    "both arms near, gentle": Design(200, (0.44, 0.49), shape=1.5),
    "both arms near, 2,000 rows": Design(2000, (0.48, 0.495)),
    "rows cross along x": Design(300, (0.25, 0.35), 1.0),
    "rows cross, abrupt": Design(300, (0.25, 0.35), 1.0, 30.0),
    "rows cross, weak slope": Design(300, (0.4, 0.45), 0.3),
    "tau 0.9, 8% ones": Design(300, (0.03, 0.08), 0.5, tau=0.9),
    "20 levels, 42% zeros": Design(600, (0.42, 0.42), further=" + site"),
    "20 levels, 56% zeros": Design(600, (0.56, 0.56), further=" + site"),
}


def sample(name, seed, number):
    """Return, for each result, its estimate, the ends of its interval and the truth."""
    design, rng = DESIGNS[name], generator(seed, number)
    n, part = design.n_rows, "zero" if design.tau <= 0.5 else "one"
    X = pd.DataFrame({"x": stats.norm.ppf((np.arange(n) + 0.5) / n), "arm": np.arange(n) % 2})
    X["site"] = np.char.mod("s%d", np.arange(n) // 2 % 20)
    formula = ("x + arm" if design.slope else "arm") + design.further
    terms = {"mu_features": "x", f"{part}_features": formula}
    model = gb3.InflatedGB3QuantileRegressor(design.tau, **terms)
    model.fit(X, design.at_level(X, rng.uniform(size=n)))

    def truth(rows):
        return design.at_level(rows, design.tau)

    def change(rows, step=0.5):
        return truth(rows.assign(x=rows["x"] + step)) - truth(rows)

    X, results = X[:: 2 * (n // 200) + 1], {}
    edge = logit(min(design.tau, 1 - design.tau)) - logit(design.chances[1])
    few = pd.DataFrame(
        {"x": (edge / design.slope if design.slope else 0) + np.r_[-0.25, -0.6, 0.2]}
    )
    few, in_a, in_b = few.assign(arm=1, site="s0"), truth(X.assign(arm=0)), truth(X.assign(arm=1))
    by_arm = np.diff([change(X[X["arm"] == k]).mean() for k in (0, 1)]).item()
    questions = {
        "prediction": (gb3.marginal_predictions, X, {"at": {"arm": 1}}, in_b.mean()),
        "arm": (gb3.marginal_effects, X, {"columns": "arm"}, np.mean(in_b - in_a)),
        "step": (gb3.marginal_effects, X, {"columns": "x", "step": 0.5}, change(X).mean()),
        "small step": (
            gb3.marginal_effects,
            X,
            {"columns": "x", "step": 0.05},
            change(X, 0.05).mean(),
        ),
        "3 rows": (gb3.marginal_effects, few, {"columns": "x", "step": 0.5}, change(few).mean()),
        "1 row": (gb3.marginal_effects, few[:1], {"columns": "x", "step": 0.5}, change(few)[0]),
        "by arm": (
            gb3.marginal_effects,
            X,
            {"columns": "x", "step": 0.5, "by": "arm", "compare": "reference"},
            by_arm,
        ),
    }
    if in_a.min() > 0 and model.predict(X.assign(arm=0)).min() > 0:
        percent = 100 * np.mean(in_b / in_a - 1)
        questions["percent"] = (
            gb3.marginal_effects,
            X,
            {"columns": "arm", "scale": "percent"},
            percent,
        )
    for key, (function, rows, options, true) in questions.items():
        found = function(model, rows, rows="fixed", **options).to_frame()
        results[key] = *found.loc[0, ["estimate", "lower", "upper"]], true
    ends = model.predict_confidence_interval(few[:1])[0]
    return {"quantile": (model.predict(few[:1]).item(), *ends, truth(few)[0])} | results


def judged(results):
    if not results:
        return ""
    estimate, lower, upper, true = np.transpose(results)
    covered = np.mean((lower - 1e-12 <= true) & (true <= upper + 1e-12))
    spread = np.ptp(np.quantile(estimate, [0.025, 0.975]))
    return f"{100 * covered:.1f} ({np.median(upper - lower) / spread:.1f})"


def main():
    args = parser(__doc__, replicates=1000).parse_args()
    names, size = (list(DESIGNS)[1:2], 3) if args.quick else (list(DESIGNS), args.replicates)
    samples = run(sample, [(x, args.seed, k) for x in names for k in range(size)], args.jobs)
    keys, rows = list(dict.fromkeys(key for results in samples for key in results)), []
    for k, name in enumerate(names):
        own = samples[k * size : (k + 1) * size]
        rows.append([name, *(judged([x[key] for x in own if key in x]) for key in keys)])
    show(f"Coverage in percent, and width, over {size} samples", ["design", *keys], rows)


if __name__ == "__main__":
    main()
