"""Marginal effects: change a column of X, predict, and average the difference."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _arguments as check
from .._meta.input_columns import InputColumns, changed_columns, fits_at
from .._meta.nesting import grid_levels, is_grid, unwrap
from .._model.rows import Rows
from .._reports.report import Report, number, p_value
from .._results.effects import (
    Change,
    Contrast,
    Prediction,
    average_change,
    contrasts,
    moved_coefficients,
    read_steps,
)
from .._results.notes import caveats, repeat_warnings
from .._tables.column import require_complete
from .._tables.table import Table, take_rows
from .._tables.vectors import read_weights
from .._terms.assignment import resolve, resolve_one
from .._typing import Array

_MOST_CONTRASTS, _MOST_SUBGROUPS = 2000, 200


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
    return contrasts(levels, levels is None and inputs.is_switch(j), step, pairwise)


def _subgroups(by: Any, table: Table, weights: Array | None) -> Iterator[tuple[Any, Array]]:
    """Yield each subgroup's label, and each row's share of it."""
    weights = np.ones(table.n_rows) if weights is None else weights
    if by is None:
        yield None, weights / weights.sum()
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
        within = weights * (codes == k)
        yield bool(level) if column.kind == "boolean" else level, within / within.sum()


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


def _change(
    start: Prediction, end: Prediction, shares: Array, percent: bool, level: float
) -> Change:
    if percent and (bad := (shares > 0) & ((start.values <= 0) | (end.values < 0))).any():
        raise ValueError(
            f"A percentage change needs a positive prediction, and some are not. "
            f"{start.rows.data.rows.first(bad, start.values)} Use scale='difference'."
        )
    ends = (start.logged(), end.logged()) if percent else (start, end)
    moved = moved_coefficients(start, end, changed_columns(start.rows, end.rows))
    return average_change(*ends, moved, shares, percent, level)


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
) -> Report:
    """Return how far the prediction moves, on average, when a column of X changes.

    The column is changed in X as it is passed, so the result is right through interactions,
    smooths, offsets and a Pipeline's transformers. For the inflated model the prediction is that
    of the whole mixture, and for the count model that of the true rate.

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
        0 and 1 always goes from 0 to 1.
    contrast : {"reference", "pairwise"}, default="reference"
        Compare a factor's levels with its reference, or each with every other.
    by : str or int, default=None
        A column of X within whose levels the changes are averaged.
    level : float, default=0.95
        The confidence level of the delta-method intervals. Those of a percentage are formed on
        the log of the ratio.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row in the average.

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
    inputs = InputColumns(estimator, table := Table(take_rows(X, rows)))
    targets = _targets(inner, inputs.fits, taus, mean)
    steps = read_steps(step, lambda key: resolve_one(key, table, "step"))
    keys, changes, observed = [], [], _predict(inner, inputs.fits, targets, mean)
    for j in _positions(inputs, columns):
        for words, before, after in _contrasts(inputs, j, steps[j], pairwise):
            if before is None:
                starts, moved = observed, table.with_column(j, table.column(j).values + after)
            else:
                fits = fits_at(estimator, inputs.held_at(j, before))
                starts, moved = _predict(inner, fits, targets, mean), inputs.held_at(j, after)
            try:
                ends = _predict(inner, fits_at(estimator, moved), targets, mean)
            except ValueError as error:
                raise ValueError(
                    f"{table.name(j)!r} cannot be moved ({words}): {error} Pass another step, or "
                    "only the rows where it can move."
                ) from error
            for (_, tau), start, end in zip(targets, starts, ends, strict=True):
                for label, shares in _subgroups(by, table, weights):
                    keys.append((table.name(j), words, tau, label))
                    changes.append(_change(start, end, shares, percent, level))
    models = [inputs.fits[k].model for k in dict(targets)]
    for model in models:
        repeat_warnings(model, f" (tau={model.family.tau:g})" if len(inputs.fits) > 1 else "")
    how = "in percent" if percent else "on the scale of y"
    facts = [("Change", f"in the {target} of {models[0].family.target}, {how}")]
    facts.append(("Averaged", f"over {table.n_rows:,} rows" + ("" if by is None else f", by {by}")))
    notes = list(dict.fromkeys(note for model in models for note in caveats(model)))
    return _report(keys, changes, "%" if percent else "", level, facts, notes)
