"""Marginal effects: change a column of X, predict, and average the difference."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _arguments as check
from .._meta.input_columns import InputColumns, changed_columns
from .._meta.nesting import grid_levels, is_grid, unwrap
from .._model.rows import Rows
from .._reports.report import Report, number, p_value
from .._results.effects import (
    NOT_ESTIMABLE,
    Change,
    Contrast,
    Prediction,
    average_change,
    contrasts,
    moved_coefficients,
    read_steps,
    undetermined,
    warn_of_saturation,
)
from .._results.groups import own_slopes
from .._results.new_rows import checked, warn_of_extrapolation
from .._results.notes import caveats_of_grid, cycles_note, repeat_warnings
from .._results.side_by_side import fixed_slopes_note
from .._tables.column import require_complete
from .._tables.rowset import count_rows, first_few
from .._tables.table import Table, take_rows
from .._tables.vectors import read_weights
from .._terms.assignment import resolve, resolve_one
from .._typing import Array

_MOST_CONTRASTS, _MOST_SUBGROUPS = 2000, 200
_GROUPS = {
    "fitted": "each row's own, so the result is about these groups",
    "zero": "a typical one, whose effects are 0",
    "average": "the mixture over the whole population",
}


def _positions(inputs: InputColumns, columns: Any) -> list[int]:
    if columns is None:
        return [j for j in range(inputs.table.n_columns) if inputs.role(j) == "term"]
    positions = resolve(columns, inputs.table, "columns", ())
    if unused := [inputs.table.name(j) for j in positions if inputs.role(j) == "unused"]:
        raise ValueError(f"columns has {unused}, which no prediction depends on. Leave them out.")
    return positions


def _contrasts(inputs: InputColumns, j: int, step: float, pairwise: bool) -> list[Contrast]:
    levels = inputs.levels(j)
    n_levels = len(levels or ())
    if (n_pairs := n_levels * (n_levels - 1) // 2 if pairwise else n_levels - 1) > _MOST_CONTRASTS:
        raise ValueError(
            f"{inputs.table.name(j)!r} would give {n_pairs:,} contrasts, and the limit is "
            f"{_MOST_CONTRASTS:,}. Leave it out of columns, or use contrast='reference'."
        )
    if levels is None and inputs.is_date(j):
        if step % 1 and not np.any(np.nan_to_num(inputs.codes(j)) % 1):
            raise ValueError(
                f"{inputs.table.name(j)!r} holds dates, so its step must be whole days."
            )
        return [Contrast(f"{step:+g} {'day' if abs(step) == 1 else 'days'}", None, step)]
    return contrasts(levels, levels is None and inputs.is_switch(j), step, pairwise)


def _subgroups(by: Any, table: Table, weights: Array | None) -> Iterator[tuple[Any, Array]]:
    """Yield each subgroup's label, and each row's weight in it."""
    weights = np.ones(table.n_rows) if weights is None else weights
    if by is None:
        yield None, weights
        return
    if not isinstance(by, str) and hasattr(by, "__len__"):
        raise ValueError(
            "by takes the name or position of one column of X. Put the subgroups in X."
        )
    column = table.column(resolve_one(by, table, "by"))
    require_complete(column)
    levels, codes = column.distinct
    if len(levels) > _MOST_SUBGROUPS:
        raise ValueError(
            f"{column.label} has {len(levels):,} values, too many for by. Cut it into levels."
        )
    for k, level in enumerate(levels):
        yield bool(level) if column.kind == "boolean" else level, weights * (codes == k)


def _targets(inner: Any, fits: list[Rows], taus: Any, mean: bool) -> list[tuple[int, float]]:
    """Return the fit and the level of each prediction."""
    if is_grid(inner):
        levels, places = grid_levels(inner.taus_, taus)
        return list(zip(places.tolist(), levels.tolist(), strict=True))
    if mean and taus is not None:
        raise ValueError("target='mean' has no tau. Leave taus out.")
    levels = check.probabilities(fits[0].model.family.tau if taus is None else taus, "taus")
    return [(0, np.nan if mean else tau) for tau in levels.tolist()]


def _predict(
    inner: Any, fits: list[Rows], targets: list[tuple[int, float]], mean: bool
) -> list[Prediction]:
    predictions = [Prediction.of(fits[k], None if mean else tau) for k, tau in targets]
    if mean or not (is_grid(inner) and inner.rearrange):
        return predictions
    ordered = np.sort([rows.distribution.quantile(rows.model.family.tau) for rows in fits], axis=0)
    ranks = np.argsort(np.argsort(inner.taus_))[[k for k, _ in targets]]
    return [x._replace(values=ordered[rank]) for x, rank in zip(predictions, ranks, strict=True)]


def _changes(
    start: Prediction,
    end: Prediction,
    subgroups: list[Array],
    percent: bool,
    level: float,
    name: str | None,
) -> Iterator[Change]:
    """Yield the average change under each subgroup's weights. With no `name`, do not warn."""
    counted = np.any(subgroups, axis=0)
    if percent and (bad := counted & ((start.values <= 0) | (end.values < 0))).any():
        raise ValueError(
            f"A percentage change needs a positive prediction, and some are not. "
            f"{start.rows.data.rows.first(bad, start.values)} Use scale='difference'."
        )
    moved = moved_coefficients(start, end, changed_columns(start.rows, end.rows))
    arbitrary = undetermined(start, end, with_dropped=True)
    ends = (start.logged(), end.logged()) if percent else (start, end)
    for weights in subgroups:
        if weights[arbitrary].any() or not weights.any():
            yield Change()
        else:
            change = average_change(*ends, moved, shares := weights / weights.sum(), percent, level)
            if name is not None:
                warn_of_saturation(start, end, moved, shares, change, name)
            yield change


def _versions(inputs: InputColumns, j: int, contrast: Contrast) -> tuple[list[Rows], list[Rows]]:
    """Return the fits before and after a contrast. Rows keep their groups, unless j names those."""
    named = inputs.reaches(j) if inputs.role(j) == "group" else [set() for _ in inputs.fits]

    def at(X: Any) -> list[Rows]:
        versions = zip(inputs.fits_at(X), inputs.fits, named, strict=True)
        return [rows.in_groups(own.groups, columns) for rows, own, columns in versions]

    _, before, after = contrast
    if before is not None:
        return at(inputs.held_at(j, before)), at(inputs.held_at(j, after))
    return inputs.fits, at(inputs.moved(j, after))


def _notes(inputs: InputColumns, positions: list[int], several_taus: bool) -> Iterator[str]:
    """Yield what the reader must know of the columns that were moved."""
    table, models = inputs.table, [rows.model for rows in inputs.fits]
    for j in positions:
        if n_missing := int(inputs.missing(j).sum()):
            yield (
                f"{table.name(j)!r} is missing in {count_rows(n_missing)}, so its effect is "
                f"averaged over the other {table.n_rows - n_missing:,}."
            )
    if unsure := [table.name(j) for j in positions if inputs.rests_on_rows(j)]:
        yield (
            f"The transformers do not tell which values {first_few(unsure)} had at fit, so the "
            "contrasts are between those in these rows."
        )
    reached = set().union(*(inputs.reaches(j)[0] for j in positions))
    if inputs.random_effects == "fitted":
        yield from own_slopes(models[0], reached)
    yield from cycles_note(models[0], reached)
    if several_taus:
        fixed = [table.name(j) for j in positions if inputs.moves_only_mu(j)]
        yield from fixed_slopes_note(models, fixed)


def _report(
    keys: list[tuple], changes: list[Change], unit: str, level: float, facts: list, notes: list[str]
) -> Report:
    names = ("column", "contrast", "tau", "by")
    data: dict[str, Any] = {name: [key[k] for key in keys] for k, name in enumerate(names)}
    data |= dict(zip(Change._fields, np.reshape(changes, (-1, len(Change._fields))).T, strict=True))
    texts = {
        "column": data["column"],
        "contrast": data["contrast"],
        "tau": ["" if np.isnan(tau) else f"{tau:g}" for tau in data["tau"]],
        "by": ["" if label is None else str(label) for label in data["by"]],
    }
    texts = {name: column for name, column in texts.items() if any(column) or name == "column"}
    headers = {"estimate": "estimate", "std_error": "std error", "p_value": "p-value"}
    headers |= {end: f"{100 * level:g}% {end}" for end in ("lower", "upper")}

    def show(name: str, x: float) -> str:
        return p_value(x) if name == "p_value" else number(x) + ("" if np.isnan(x) else unit)

    cells = {header: [show(name, x) for x in data[name]] for name, header in headers.items()}
    return Report(
        _title="Marginal effects",
        _facts=facts,
        _keys=list(texts),
        _index=list(zip(*texts.values(), strict=True)),
        _cells=cells,
        _notes=notes,
        _data=data,
        _labels=range(len(keys)),
    )


def marginal_effects(
    estimator: Any,
    X: Any,
    columns: Any = None,
    *,
    taus: Any = None,
    target: str = "quantile",
    scale: str = "difference",
    step: Any = 1.0,
    contrast: str = "reference",
    by: str | int | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
    random_effects: str = "fitted",
) -> Report:
    """Return how far the prediction moves, on average, when a column of X changes.

    The column is changed in X as it is passed, so the result is right through interactions,
    smooths, offsets and a Pipeline's transformers. For the inflated model the prediction is that
    of the whole mixture, and for the count model that of the true rate.

    A row in which the column is missing is left out, and a note counts those.
    An effect that the training rows do not determine is NaN.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator or a grid of them, or a Pipeline, search or selector that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The rows over which the changes are averaged.
    columns : list of str or int, default=None
        The columns to change, one at a time. None means all that the predictions depend on,
        except those that only name groups.
    taus : array-like, default=None
        The quantiles. None means the model's own, or a grid's.
    target : {"quantile", "mean"}, default="quantile"
        What is predicted.
    scale : {"difference", "percent"}, default="difference"
        The change on the scale of y, or the average of each row's percentage change.
    step : float or mapping, default=1.0
        How much is added to each numeric column, or to those named; the others get 1. A column of
        0 and 1 always goes from 0 to 1. The step of a date is in days.
    contrast : {"reference", "pairwise"}, default="reference"
        Compare a factor's levels with its reference, or each with every other.
    by : str or int, default=None
        A column of X within whose levels the changes are averaged.
    level : float, default=0.95
        The confidence level of the delta-method intervals. Those of a percentage are formed on
        the log of the ratio.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row in the average.
    random_effects : {"fitted", "zero", "average"}, default="fitted"
        "fitted" keeps each row in its own groups, with their own slopes, so the result is about
        these groups. "zero" gives the change in a typical group, and "average" that in the
        quantile or mean of the whole population. The last two do not need the groups' columns.

    Returns
    -------
    Report
        Its frame has a row for each result, and the columns `column`, `contrast`, `tau`, `by`,
        `estimate`, `std_error`, `p_value`, `lower` and `upper`.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, marginal_effects
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor(mu_features="x0 * x1").fit(X, y)
    >>> effects = marginal_effects(model, X, step=0.5).to_frame()
    >>> effects["column"].tolist(), effects["contrast"].tolist()
    (['x0', 'x1'], ['+0.5', '+0.5'])
    """
    mean = check.choice(target, "target", ("quantile", "mean")) == "mean"
    percent = check.choice(scale, "scale", ("difference", "percent")) == "percent"
    pairwise = check.choice(contrast, "contrast", ("reference", "pairwise")) == "pairwise"
    level, inner = check.probability(level, "level"), unwrap(estimator, grids=True)[0]
    rows, weights = read_weights(sample_weight, Table(X).rows)
    inputs = InputColumns(table := Table(take_rows(X, rows)), estimator, random_effects)
    targets = _targets(inner, inputs.fits, taus, mean)
    steps = read_steps(step, lambda key: resolve_one(key, table, "step"))
    keys, changes = [], list[Change]()
    observed = _predict(inner, inputs.fits, targets, mean)
    labels, subgroups = zip(*_subgroups(by, table, weights), strict=True)
    positions = _positions(inputs, columns)
    checked(inputs.fits[0])
    for j in positions:
        present = [within * ~inputs.missing(j) for within in subgroups]
        for each in _contrasts(inputs, j, steps[j], pairwise):
            try:
                starts, ends = (
                    observed if fits is inputs.fits else _predict(inner, fits, targets, mean)
                    for fits in _versions(inputs, j, each)
                )
            except ValueError as error:
                raise ValueError(
                    f"{table.name(j)!r} cannot be moved ({each.words}): {error} Pass another "
                    "step, or only the rows where it can move."
                ) from error
            moved = changed_columns(starts[0].rows, ends[0].rows) if each.before is None else set()
            warned = warn_of_extrapolation(ends[0].rows, moved, f"After a step of {each.words}, ")
            name = None if warned else table.name(j)
            for (_, tau), start, end in zip(targets, starts, ends, strict=True):
                keys += [(table.name(j), each.words, tau, label) for label in labels]
                changes += _changes(start, end, present, percent, level, name)
    models = [inputs.fits[k].model for k in dict(targets)]
    for model in models:
        repeat_warnings(model, f" (tau={model.family.tau:g})" if len(inputs.fits) > 1 else "")
    how = "in percent" if percent else "on the scale of y"
    facts = [("Change", f"in the {target} of {models[0].family.target}, {how}")]
    facts.append(("Averaged", f"over {table.n_rows:,} rows" + ("" if by is None else f", by {by}")))
    facts += [("Groups", _GROUPS[random_effects])] if models[0].groups else []
    notes = caveats_of_grid(models)
    notes += _notes(inputs, positions, len(targets) > 1 and not mean)
    if any(model.aliased.any() for model in models) and any(np.isnan(x.estimate) for x in changes):
        notes.append(NOT_ESTIMABLE)
    return _report(keys, changes, "%" if percent else "", level, facts, notes)
