"""Adjusted predictions: set some columns of X, predict, and average over the rows."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np

from .. import _arguments as check
from .. import _progress as progress
from .._checks.new_rows import beyond_range, checked, warn_of_extrapolation
from .._meta.input_columns import InputColumns
from .._model.rows import Rows
from .._notes import Note
from .._reports.report import Report
from .._results.contrasts import pairs, require_few
from .._results.effects import Change, averages, undetermined
from .._results.estimates import Estimate, Result
from .._results.gradient import Quantity
from .._results.intervals import average_result
from .._tables.labels import places_among
from .._tables.rowset import first_few
from .._tables.times import Times, as_time
from .._terms.assignment import resolve_one
from .._typing import Array
from .averaging import Averaging, as_text, read_adjust, versus

Setting = Mapping[int, Any]  # the value of each column of `at`, by its position
Results = Iterator[tuple[tuple, Result]]


def _known_levels(inputs: InputColumns, j: int) -> list[Any] | None:
    """Return a column's levels at fit, if it has levels and the fit tells them."""
    if inputs.role(j) == "group":
        return inputs.group_levels(j)
    return None if inputs.rests_on_rows(j) else inputs.levels(j)


def read_value(inputs: InputColumns, j: int, value: Any) -> Any:
    """Return one value of `at`, in a form that the column can hold."""
    name = inputs.table.name(j)
    levels, cell = _known_levels(inputs, j), value
    if (own := inputs.on_clock(j).times) and places_among([value], levels or [])[0] < 0:
        if (time := as_time(value)) is None and levels is None:
            raise ValueError(f"at sets the date {name!r} to {value!r}. Write it as '2020-03-01'.")
        if time and time.tzinfo and own.zone is None:
            raise ValueError(f"at gives {name!r} a time zone, in {value!r}, and it has none.")
        if time:  # one without a zone is on the column's clock
            cell = time if time.tzinfo else inputs.cells(j, Times.of_objects([time]).days)[0]
    if levels is not None:
        if (place := places_among([cell], levels)[0]) < 0:
            raise ValueError(
                f"at sets {name!r} to {value!r}, and its levels are {first_few(levels)}."
            )
        return levels[place]
    takes_numbers = inputs.table.column(j).kind == "number"
    if takes_numbers and not (check.is_number(value) or isinstance(value, bool)):
        raise ValueError(f"at sets {name!r} to {value!r}, and it takes finite numbers.")
    return cell


def _read_at(inputs: InputColumns, at: Any, n_taus: int) -> dict[int, list[Any]]:
    """Return the values of each column, by its position."""
    if not isinstance(at, Mapping):
        raise ValueError(f"at must map columns to values, as in {{'arm': ['a', 'b']}}; got {at!r}.")
    values = {}
    for key, given in at.items():
        name = inputs.table.name(j := resolve_one(key, inputs.table, "at"))
        if j in values:
            raise ValueError(f"at names {name!r} twice. Give its values as one list.")
        is_one = isinstance(given, str) or not hasattr(given, "__iter__")
        listed = [given] if is_one else sorted(given) if isinstance(given, set) else list(given)
        if not listed or any(np.ndim(x) for x in listed):
            raise ValueError(f"at must give {name!r} a value, or a flat list of values.")
        scalars = (x.item() if isinstance(x, np.number | np.bool_ | np.str_) else x for x in listed)
        values[j] = list(dict.fromkeys(scalars))
        if inputs.role(j) == "unused":
            inputs.probe_with(j, values[j])
        if inputs.role(j) == "unused":
            raise ValueError(f"at has {name!r}, which no prediction depends on. Leave it out.")
    require_few(prod(map(len, values.values())), n_taus, "at", "predictions")
    return values


def fits_at_each(
    inputs: InputColumns, settings: Sequence[Setting], along: int | None = None
) -> Iterator[list[Rows]]:
    """Yield the fits at each setting. Only the first that leaves the data far behind warns."""
    checked(inputs.fits[0])
    warned = list[Note]()
    progress.stage("predicting")
    for setting in settings:
        progress.next_round(len(settings), "combination")
        held = {j: read_value(inputs, j, value) for j, value in setting.items()}
        try:
            fits = inputs.fits_held_at(held, along)
            _ = fits[0].parameters
        except ValueError as error:
            words = ", ".join(f"{inputs.table.name(j)} = {x!r}" for j, x in setting.items())
            raise ValueError(f"The model cannot predict at {words}: {error}") from error
        warned = warned or warn_of_extrapolation(
            fits[0], inputs.fits[0].changed_columns(fits[0]), at=True
        )
        yield fits


def _range_notes(inputs: InputColumns, values: dict[int, list[Any]]) -> Iterator[Note]:
    """Yield a note for each column that `at` sets beyond its training range."""
    for j, given in values.items():
        if inputs.levels(j) is None:
            cells = {j: [read_value(inputs, j, value) for value in given]}
            rows = inputs.at(dict.fromkeys(cells, 0), cells)[0]
            yield from beyond_range(rows, inputs.reaches(j)[0])


def _arbitrary(averaging: Averaging, k: int, quantity: Quantity) -> Array:
    """Mark the rows whose k-th prediction is not estimable, with their columns as they are set."""
    as_given = averaging.inputs.fits[averaging.levels[k][0]]
    return undetermined(quantity.rows, as_given, quantity.parts, True)


def average_values(averaging: Averaging, fits: list[Rows]) -> Array:
    """Return the estimates of `adjusted` alone, which is far quicker."""
    weights, each = (
        np.array([weights for _, weights in averaging.subgroups]),
        averaging.predict(fits),
    )
    values = weights @ np.transpose([x.values for x in each]) / weights.sum(axis=1, keepdims=True)
    arbitrary = [_arbitrary(averaging, *x) for x in enumerate(each)]
    return np.where(weights @ np.transpose(arbitrary) > 0, np.nan, values)


def _averages(
    averaging: Averaging, k: int, quantity: Quantity, to_compare: bool = False
) -> list[Estimate]:
    """Return each subgroup's average of the k-th prediction."""
    subgroups = [weights for _, weights in averaging.subgroups]
    arbitrary = _arbitrary(averaging, k, quantity)
    return list(averages(quantity, subgroups, arbitrary, averaging.sampling, to_compare))


def adjusted(averaging: Averaging, fits: list[Rows], level: float) -> list[list[Result]]:
    """Return the average predictions at one setting with their intervals, by subgroup and tau."""
    by_tau = [(x, _averages(averaging, k, x)) for k, x in enumerate(averaging.predict(fits))]
    return [
        [average_result(quantity, weights, estimates[k], level) for quantity, estimates in by_tau]
        for k, (_, weights) in enumerate(averaging.subgroups)
    ]


def _predictions(averaging: Averaging, settings: list[Setting], level: float) -> Results:
    for setting, fits in zip(settings, fits_at_each(averaging.inputs, settings), strict=True):
        for (label, _), changes in zip(
            averaging.subgroups, adjusted(averaging, fits, level), strict=True
        ):
            for tau, change in zip(averaging.taus, changes, strict=True):
                yield (*setting.values(), label, tau), change


def _difference_keys(after: Setting, before: Setting) -> list[Any]:
    """Return each column's key. If several differ, the first of them names both cells."""
    differing = [j for j in after if after[j] != before[j]]
    if len(differing) < 2:
        return list(map(versus, after.values(), before.values()))
    cells = (f"({', '.join(as_text(x[j]) for j in differing)})" for x in (after, before))
    return [*({**after} | dict.fromkeys(differing, "") | {differing[0]: versus(*cells)}).values()]


def _between_settings(
    averaging: Averaging, settings: list[Setting], pairwise: bool, level: float
) -> Results:
    inputs, (labels, subgroups) = averaging.inputs, zip(*averaging.subgroups, strict=True)
    compared = pairs(len(settings), pairwise, "at", len(averaging.levels))
    predictions, unread = dict[int, list[Quantity]](), fits_at_each(inputs, settings)
    for a, b in compared:  # which meet the settings in their order
        progress.still_working()
        predictions |= {k: averaging.predict(next(unread)) for k in (a, b) if k not in predictions}
        ends = predictions[b] if pairwise else predictions.pop(b)
        by_tau = (
            list(Change(*x).averages(subgroups, averaging.sampling))
            for x in zip(predictions[a], ends, strict=True)
        )
        keys = _difference_keys(settings[b], settings[a])
        for label, changes in zip(labels, zip(*by_tau, strict=True), strict=True):
            for tau, change in zip(averaging.taus, changes, strict=True):
                yield (*keys, label, tau), change.tested(level)


def _between_subgroups(
    averaging: Averaging, setting: Setting, pairwise: bool, level: float
) -> Results:
    if len(labels := [label for label, _ in averaging.subgroups]) < 2:
        raise ValueError(
            "There is nothing to compare. Give a column several values in at, or name one with at "
            "least two values in by."
        )
    compared = pairs(len(labels), pairwise, "by", len(averaging.levels))
    (fits,) = fits_at_each(averaging.inputs, [setting])
    by_tau = [_averages(averaging, *x, True) for x in enumerate(averaging.predict(fits))]
    for (a, b), (tau, each) in product(compared, zip(averaging.taus, by_tau, strict=True)):
        key = *setting.values(), versus(labels[b], labels[a]), tau
        yield key, each[b].minus(each[a]).tested(level)


def marginal_predictions(
    estimator: Any,
    X: Any,
    *,
    at: Mapping[Any, Any] | None = None,
    by: str | int | None = None,
    taus: Any = None,
    target: str = "quantile",
    compare: str | None = None,
    adjust: str | None = "holm",
    rows: str = "auto",
    random_effects: str = "average",
    level: float = 0.95,
    sample_weight: Any = None,
    verbose: int = 0,
) -> Report:
    """Return predictions averaged over the rows of X, with some columns set to given values.

    These are adjusted predictions, or predictive margins. With ``at={"arm": ["a", "b"]}``, every
    row is predicted in each arm, so the two averages differ only by the arm. If `at` sets all of
    the model's columns, the result is a table of its centiles with their confidence limits.

    An average of the rows' own 0.9-quantiles is not the 0.9-quantile of all the rows pooled, which
    also holds the differences between them. A result that the fit does not determine is NaN.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator or a grid of them, or a Pipeline, search or selector that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The rows over which the predictions are averaged, before any transformers.
    at : dict, default=None
        From a column to a value or a list of values. Every combination is predicted, and the last
        column varies fastest. None leaves the rows as they are.
    by : str or int, default=None
        A column of X within whose levels the predictions are averaged. Each subgroup keeps its own
        rows, so unlike `at`, this does not adjust for the other columns.
    taus : array-like, default=None
        The quantiles. None means the model's own, or a grid's.
    target : {"quantile", "mean", "zero", "one"}, default="quantile"
        What is predicted. The last two are the inflated model's probabilities of the lower and of
        the upper bound. The count model predicts the true rate.
    compare : {"reference", "pairwise"}, default=None
        Give differences with their p-values: each combination of `at` less the first, or less every
        earlier one, within each subgroup. If `at` has only one, the subgroups are compared.
    adjust : {"holm", None}, default="holm"
        Adjust those p-values for their number by Holm's rule, within each tau and any subgroup. The
        intervals are not adjusted.
    rows : {"auto", "sample", "fixed"}, default="auto"
        "sample" describes the population from which the rows were drawn, and "fixed" just these
        rows, as in `marginal_effects`. "auto" is "sample" for the training rows.
    random_effects : {"average", "fitted", "zero"}, default="average"
        "average" describes the whole population of groups, and "zero" a typical group. Neither
        needs the groups' columns. "fitted" keeps each row in its own groups, unless `at` chooses
        others. So does "average" when `at` or `by` names the label of some groups.
    level : float, default=0.95
        The confidence level of the intervals, which are formed as in `marginal_effects`. That of a
        prediction stays within the bounds.
    sample_weight : array-like of shape (n_samples,) or 1, default=None
        The weight of each row in the average. After a weighted fit it must be given, unless `at`
        sets every column, and 1 means equal weights.
    verbose : int, default=0
        If positive, print the stage, the combination and the time as the work goes on.

    Returns
    -------
    Report
        Its frame has a column for each key of `at`, then `by`, `tau`, `estimate`, `std_error`,
        `lower` and `upper`. With `compare`, the keys read "b vs a", and it has `p_value` too. If
        two cells differ in several columns, the first of those reads "(b, d) vs (a, c)". A key with
        one of the frame's own names gets the prefix ``at_``.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, marginal_predictions
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor().fit(X, y)
    >>> table = marginal_predictions(model, X, at={0: [-1, 1]}, compare="reference").to_frame()
    >>> table["x0"].tolist()
    ['1 vs -1']
    """
    with progress.shown(verbose, "marginal_predictions"):
        progress.stage("reading the table")
        compare = check.choice(compare, "compare", (None, "reference", "pairwise"))
        level, adjusts = check.probability(level, "level"), read_adjust(adjust)
        averaging = Averaging.read(
            estimator,
            X,
            taus,
            target,
            by,
            sample_weight,
            random_effects,
            rows,
            lambda table: (
                [resolve_one(x, table, "at") for x in at] if isinstance(at, Mapping) else []
            ),
        )
        averaging = averaging.from_reference() if compare else averaging
        values = _read_at(averaging.inputs, {} if at is None else at, len(averaging.levels))
        settings: list[Setting] = [
            dict(zip(values, x, strict=True)) for x in product(*values.values())
        ]
        averaging.notes.extend(
            averaging.notes_on_columns([j for j, x in values.items() if len(x) > 1])
        )
        what, is_averaged = averaging.quantity, averaging.leaves_columns(values)
        if is_averaged:
            averaging.require_weights()
        if compare is None:
            results = _predictions(averaging, settings, level)
        elif len(settings) > 1:
            results = _between_settings(averaging, settings, compare == "pairwise", level)
        else:
            results = _between_subgroups(averaging, settings[0], compare == "pairwise", level)
            what += ", in each subgroup's own rows"
        table, in_common = list(results), -2 if len(settings) > 1 else -1
        averaging.notes.extend(_range_notes(averaging.inputs, values))
        names = map(averaging.inputs.table.name, values)
        return averaging.report(
            "Differences between adjusted predictions" if compare else "Adjusted predictions",
            ("Predicted", what),
            [
                *(f"at_{x}" if x in ("by", "tau", *Result._fields) else x for x in names),
                "by",
                "tau",
            ],
            table,
            None,
            level,
            tested=bool(compare),
            is_averaged=is_averaged,
            families=[repr(key[in_common:]) for key, _ in table if compare and adjusts],
        )
