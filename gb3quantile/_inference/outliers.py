"""Which rows are unusual, given their columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arguments import flag
from .._checks import result_checks
from .._checks.catalogue import WITH_ERRORS, notes_for, repeat_warnings
from .._checks.new_rows import beyond_range, warn_of_extrapolation
from .._meta.nesting import unwrap
from .._model.row_summary import is_training_table
from .._model.rows import Rows
from .._notes import Note
from .._reports.cells import Cell
from .._reports.report import Report
from .._results.facts import covariance_fact
from .._results.tail_probabilities import DISCOVERY_RATE, Unusualness
from .._tables.rowset import count_rows, index_of
from .._typing import Array

_FEWEST_SHOWN, _MOST_SHOWN = 10, 40


def judged_rows(estimator: Any, X: Any, y: Any) -> tuple[Rows, Array]:
    """Return the model at the rows of X that have trials or need none, and their checked y."""
    model, seen = unwrap(estimator, X)
    rows = model._weighted_rows(seen, None, y)[0]
    warn_of_extrapolation(rows)
    return rows, rows.response(y)


def _notes(rows: Rows, found: Unusualness, uncertainty: bool) -> Iterator[Note]:
    model = rows.model
    yield from notes_for(model, [*WITH_ERRORS[: 1 + uncertainty], "groups"])
    yield from beyond_range(rows, rows.data.columns)
    if n_rows := np.isinf(found.z).sum():
        yield result_checks.UNSEEN_BOUND(n_rows=n_rows)


def _apart_from(bounds: tuple[float, float], value: float, expected: Cell) -> Cell:
    """Return an observed value with the decimals of the expected, or enough to be off a bound."""
    cell = Cell.estimate(value, 10 * min(value - bounds[0], bounds[1] - value))
    return (
        cell
        if value not in bounds and cell.decimals > expected.decimals
        else expected.beside(value)
    )


def outliers(estimator: Any, X: Any, y: Any, *, uncertainty: bool | None = None) -> Report:
    """Return how unusual each row's y is, given its columns, and control false discoveries.

    The p-values are exact tail probabilities, also for a count, an interval or a value on a bound,
    and nothing is random. The effects of a group that the fit did not see are integrated out. For a
    reference chart, `z` is each person's z-score.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator, or a Pipeline, search or selector that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns, with any trials. They may be the training rows, or new ones.
    y : array-like of shape (n_samples,)
        The response.
    uncertainty : bool or None, default=None
        Whether to allow for the error of the estimates, and of each group's effects. None does so
        if the fit has a covariance. If X and y are the whole training table, it also judges each
        row by the fit without it, so that an outlier neither hides itself nor accuses its group.

    Returns
    -------
    Report
        It prints the most unusual rows. Its frame has every row, with X's labels, and NaN for one
        without trials. `expected` is the mean, and `ratio` is `observed` over that, both measured
        from the lower bound. `p_value` is twice the probability of a value at least as far out on
        the same side, and at most 1. `z` is the normal score with that p-value. `q_value` is the
        Benjamini-Hochberg adjustment: of the rows with ``q_value <= 0.05``, at most 5% are expected
        to be ordinary.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, outliers
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(alpha_coef=[2], beta_coef=[2], random_state=0)
    >>> model = GB3QuantileRegressor().fit(X, y)
    >>> y[7] = 0.999
    >>> outliers(model, X, y).to_frame().query("q_value <= 0.05").index.tolist()
    [7]
    """
    uncertainty = None if uncertainty is None else flag(uncertainty, "uncertainty")
    rows, values = judged_rows(estimator, X, y)
    repeat_warnings(rows.model)
    found, kept = Unusualness.of(rows, values, uncertainty), rows.data.rows
    places, flagged = kept.select(np.arange(kept.total)), found.q_value <= DISCOVERY_RATE
    data = np.full((len(found), kept.total), np.nan)
    data[:, places] = found
    labels = range(kept.total) if (index := index_of(X)) is None else index
    shown = np.argsort(-np.abs(found.z), kind="stable")[
        : np.clip(flagged.sum(), _FEWEST_SHOWN, _MOST_SHOWN)
    ]
    counted = f"{flagged.sum():,} of {count_rows(len(values))}"
    sizes, lower = list(map(Cell.estimate, found.expected[shown])), rows.model.family.bounds[0]
    is_uncertain = uncertainty is not False and rows.model.root is not None
    how = "none: the estimates are taken as known"
    if is_uncertain:
        is_deleted = uncertainty is None and is_training_table(rows, values)
        how = covariance_fact([rows.model])[1] + "; each row is judged without itself" * is_deleted
    return Report(
        _title="The most unusual rows",
        _facts=[
            (
                "Flagged",
                f"{counted}, at a false discovery rate of {DISCOVERY_RATE:.0%}",
            ),
            (
                "Expected",
                "the mean" + (f"; the ratio is of the distances from {lower:g}" if lower else ""),
            ),
            ("Covariance", how),
        ],
        _keys=["row"],
        _index=[[str(labels[k])] for k in places[shown]],
        _cells={
            "observed": [
                _apart_from(rows.model.family.bounds, *x)
                for x in zip(values[shown], sizes, strict=True)
            ],
            "expected": sizes,
            "ratio": [Cell.fixed(x, 2) for x in found.ratio[shown]],
            "z": [Cell.fixed(x, 2) for x in found.z[shown]],
            "p-value": list(map(Cell.probability, found.p_value[shown])),
            "q-value": list(map(Cell.probability, found.q_value[shown])),
        },
        _notes=list(_notes(rows, found, is_uncertain)),
        _data=dict(zip(found._fields, data, strict=True)),
        _labels=labels,
    )
