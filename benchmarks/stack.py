"""The recipe for prediction, with and without a forest's prediction and spread as further columns.

The tables and the folds are those of recipe.py. The stack is that of docs/other-tools.md.
"""

import one_thread  # noqa: F401

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.ensemble import RandomForestRegressor

from gb3quantile import GB3QuantileRegressor

from common import parser, run, show
from peers import LEVELS, held_out
from recipe import FORMULAS, load, pinball, records, without_repeats


def with_trees(record, X, y, test):
    """Add the mean and the spread of the trees that were not grown on each row."""
    numbers = pd.get_dummies(X, columns=X.columns.difference(record["numbers"])).to_numpy(float)
    forest = RandomForestRegressor(300, min_samples_leaf=5, max_features=0.5, random_state=0)
    forest.fit(numbers[~test], logit(y[~test]))
    votes = np.array([tree.predict(numbers) for tree in forest])
    for vote, seen in zip(votes, forest.estimators_samples_, strict=True):
        vote[np.flatnonzero(~test)[seen]] = np.nan
    return X.assign(trees=np.nanmean(votes, axis=0), spread=np.nanstd(votes, axis=0))


def compare(record):
    """Return the loss, the coverage and the failed fits of the recipe and of the stack."""
    X, y = load(record)
    group = f" + (1 | {record['group']})" if record["group"] else ""
    model = GB3QuantileRegressor(mu_features=FORMULAS["recipe"] + group)
    quantiles, failed = np.empty((2, len(y), len(LEVELS))), 0
    for test in held_out(len(y)):
        for each, table in zip(quantiles, (X, with_trees(record, X, y, test)), strict=True):
            model.fit(table[~test], y[~test])
            each[test] = model.predict_quantiles(table[test], LEVELS, uncertainty=True)
            failed += not model.converged_
    recipe, stack = (pinball(y, each) for each in quantiles)
    covered = np.mean((quantiles[..., 0] <= y) & (y <= quantiles[..., -1]), axis=1)
    return stack / recipe, *covered, failed


def main():
    args = parser(__doc__, data=True).parse_args()
    suite = records(args.data)[-1:] if args.quick else records(args.data)
    tables = suite + [copy for record in suite for copy in without_repeats(record)]
    results = np.array(run(compare, [(record,) for record in tables], args.jobs))
    names = [f"{record['name']} ({record['n']:,})" for record in tables]
    lines = list(zip(names, results[:, :3], strict=True))
    ratios, *covered = results[: len(suite), :3].T
    lines.insert(len(suite), ("mean", [np.exp(np.log(ratios).mean()), *np.mean(covered, axis=1)]))
    show(
        "The stack beside the recipe. The mean of the ratios is geometric",
        ["table (rows)", "ratio of pinball losses", "recipe's 90% coverage", "stack's"],
        [[name, *(f"{x:.3f}" for x in values)] for name, values in lines],
    )
    print(f"\n{results[:, 3].sum():.0f} of {10 * len(tables)} fits did not converge.")


if __name__ == "__main__":
    main()
