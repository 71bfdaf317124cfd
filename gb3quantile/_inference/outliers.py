"""Which rows are unusual, given their columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arguments import flag
from .._meta.nesting import unwrap
from .._model.rows import Rows
from .._reports.cells import Cell
from .._reports.report import Report
from .._results.new_rows import beyond_range_notes, warn_of_extrapolation
from .._results.notes import caveats, covariance_fact, repeat_warnings
from .._results.random_effects import outlying_groups
from .._results.tail_probabilities import DISCOVERY_RATE, Unusualness, log_tails, scores
from .._tables.rowset import count_rows, index_of
from .._typing import Array
from .._warnings import InferenceWarning, warn

_FEWEST_SHOWN, _MOST_SHOWN = 10, 40
_NOTABLE_SHRINKAGE = 0.05


def judged_rows(estimator: Any, X: Any, y: Any) -> tuple[Rows, Array]:
    """Return the model at the rows of X that have trials or need none, and their checked y."""
    model, seen = unwrap(estimator, X)
    rows = model._weighted_rows(seen, None)[0]
    warn_of_extrapolation(rows)
    return rows, rows.response(y)


def _are_training_rows(rows: Rows, y: Array) -> bool:
    sample = rows.model.sample
    mean = rows.model.family.counts(y, rows.trials).get("y", y).mean()
    return len(y) == sample.n_rows and bool(
        np.isclose(sample.sketches.get("y", [mean])[0], mean, 1e-9, 0)
    )


def _cost_of_known_estimates(rows: Rows, found: Unusualness, flagged: Array) -> Iterator[str]:
    """Yield a note if the error of the estimates would change what is said of the furthest rows."""
    places = np.argsort(-np.abs(found.z))[: max(flagged.sum(), _FEWEST_SHOWN)]
    tails = np.log(np.maximum(found.p_value, 1e-300) / 2)
    tails[places] = log_tails(rows.take(places), found.observed[places], True).min(axis=1)
    z, _, q_values = scores(np.column_stack([tails, np.zeros(len(tails))]))
    is_far = (np.abs(found.z[places]) > 1) & np.isfinite(found.z[places])
    shrinkage = (
        1 - np.median(np.abs(z[places][is_far] / found.z[places][is_far])) if is_far.any() else 0
    )
    if (kept := np.sum(q_values[flagged] <= DISCOVERY_RATE)) < flagged.sum():
        change = f"The number of flagged rows falls from {flagged.sum():,} to {kept:,}"
    elif shrinkage > _NOTABLE_SHRINKAGE:
        change = f"The largest z-scores are {shrinkage:.0%} smaller"
    else:
        return
    note = (
        f"{change} once the error of the estimates is allowed for. For rows that the fit did not "
        "see, pass uncertainty=True."
    )
    if kept < flagged.sum() / 2:
        warn(note, InferenceWarning)
    yield note


def _notes(rows: Rows, found: Unusualness, flagged: Array, uncertainty: bool) -> Iterator[str]:
    model = rows.model
    yield (
        "expected is the mean. z is the normal score of the two-sided p-value, and the q-value is "
        "the false discovery rate at which the row is flagged (Benjamini and Hochberg). All rest "
        "on the model's tails, so check its residuals."
    )
    if lower := model.family.bounds[0]:
        yield f"The ratio is of the distances from the lower bound, {lower:g}."
    if any(model.sample.boundary_counts):
        yield (
            "No p-value is less than twice the row's probability of the bound on its side, so no "
            "row can be flagged towards a bound that is common."
        )
    if impossible := int(np.isinf(found.z).sum()):
        yield f"In {count_rows(impossible)}, y is on a bound that never occurred at fit, so p is 0."
    if not (uncertainty or model.root is None or _are_training_rows(rows, found.observed)):
        yield from _cost_of_known_estimates(rows, found, flagged)
    if model.groups and not rows.in_new_groups.all():
        yield "A row is judged against its own group. To find unusual groups, use group_effects."
    yield from beyond_range_notes(rows, rows.data.columns)
    yield from outlying_groups(model)
    yield from caveats(model)


def _apart_from(bounds: tuple[float, float], value: float, expected: Cell) -> Cell:
    """Return an observed value with the decimals of the expected, or enough to be off a bound."""
    cell = Cell.estimate(value, 10 * min(value - bounds[0], bounds[1] - value))
    return (
        cell
        if value not in bounds and cell.decimals > expected.decimals
        else expected.beside(value)
    )


def outliers(estimator: Any, X: Any, y: Any, *, uncertainty: bool = False) -> Report:
    """Return how unusual each row's y is, given its columns, and control false discoveries.

    The p-values are exact tail probabilities, also for a count and for a value on a bound, and
    nothing is random. The effects of a group that the fit did not see are integrated out. For a
    reference chart, `z` is each person's z-score.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator, or a Pipeline, search or selector that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns, with any trials. They may be the training rows, or new ones.
    y : array-like of shape (n_samples,)
        The response.
    uncertainty : bool, default=False
        Allow for the error of the estimates, and of each group's effects. Use it for rows that the
        fit did not see, which are otherwise flagged too often. The training rows do not need it,
        since the fit was drawn towards them.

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
    uncertainty = flag(uncertainty, "uncertainty")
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
    sizes = list(map(Cell.estimate, found.expected[shown]))
    how = (
        covariance_fact([rows.model])[1]
        if uncertainty
        else "none: the estimates are taken as known"
    )
    return Report(
        _title="The most unusual rows",
        _facts=[
            (
                "Flagged",
                f"{counted}, at a false discovery rate of {DISCOVERY_RATE:.0%}",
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
        _notes=list(_notes(rows, found, flagged, uncertainty)),
        _data=dict(zip(found._fields, data, strict=True)),
        _labels=labels,
    )
