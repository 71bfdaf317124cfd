"""The default fit's held-out pinball loss on 14 real tables, with one fit for each quantile.

The tables and folds are those of `recipe.py`. With straight lines the peer is R's `rq` on logit y,
which statsmodels stands in for where R is absent. With smooths it is qgam, whose losses are read
from the suite's file.
"""

import one_thread  # noqa: F401

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, logit

from gb3quantile import GB3QuantileRegressor, MultiQuantileGB3Regressor

from common import has_r, parser, run, show
from peers import LEVELS, held_out, rq
from recipe import load, pinball, records

TAUS = (0.1, 0.5, 0.9)


def lines(record, with_r):
    """Return the default's and maximum likelihood's loss over the peer's, at each tau."""
    X, y = load(record)
    X = X[record["numbers"] + record["factors"]]
    dummies = pd.get_dummies(X, columns=record["factors"], drop_first=True).to_numpy(float)
    folds, design, ratios = held_out(len(y)), sm.add_constant(dummies), {}
    for tau in TAUS:
        if with_r:
            peer = rq([(dummies[~test], logit(y[~test])) for test in folds], tau)[:, :, 0]
        else:
            peer = [sm.QuantReg(logit(y[~test]), design[~test]).fit(tau).params for test in folds]
        predicted = np.empty((3, len(y)))
        for test, coef in zip(folds, peer, strict=True):
            for k, method in enumerate(("auto", "ml")):
                model = GB3QuantileRegressor(tau, method=method).fit(X[~test], y[~test])
                predicted[k, test] = model.predict(X[test])
            predicted[2, test] = expit(design[test] @ coef)
        *ours, theirs = np.mean((y - predicted) * (tau - (y < predicted)), axis=1)
        ratios |= {f"default, {tau}": ours[0] / theirs, f"ML, {tau}": ours[1] / theirs}
    return dict(sorted(ratios.items(), key=lambda item: item[0].lower()))


def smooths(record):
    """Return the default's loss over a model-based fit's, and both over qgam's."""
    (X, y), group = load(record), f" + (1 | {record['group']})" if record["group"] else ""
    model, quantiles = GB3QuantileRegressor(mu_features="s(all)" + group), np.empty((2, len(y), 7))
    named = GB3QuantileRegressor(mu_features=model.mu_features, precision_features=None)
    for test in held_out(len(y)):
        grid = MultiQuantileGB3Regressor(model, LEVELS).fit(X[~test], y[~test])
        quantiles[0, test] = grid.predict(X[test])
        # With the logit link and constant shapes, every tau gives the same distribution.
        quantiles[1, test] = named.fit(X[~test], y[~test]).predict_quantiles(X[test], LEVELS)
    ours, by_model = (pinball(y, each) for each in quantiles)
    qgam = record["pinball"].get("qgam") or np.nan
    names = "default / model-based", "default / qgam", "model-based / qgam"
    return dict(zip(names, (ours / by_model, ours / qgam, by_model / qgam), strict=True))


def report(title, tables, results):
    table = pd.DataFrame(results, [f"{record['name']} ({record['n']:,})" for record in tables])
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    cells = table.map("{:.3f}".format).replace("nan", "")
    show(title, ["table (rows)", *table], [[name, *row] for name, row in cells.iterrows()])


def main():
    args = parser(__doc__, data=True).parse_args()
    tables = records(args.data)[-1:] if args.quick else records(args.data)
    tasks = [(record, not args.quick and has_r("quantreg")) for record in tables]
    report("Straight lines: loss over rq's", tables, run(lines, tasks, args.jobs))
    report("Smooths", tables, run(smooths, [(record,) for record in tables], args.jobs))


if __name__ == "__main__":
    main()
