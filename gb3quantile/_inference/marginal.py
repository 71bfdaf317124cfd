"""Marginal effects: change a column of X, predict, and average the difference."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .. import _arguments as check
from .._meta.nesting import grid_levels, is_grid, unwrap
from .._meta.raw import RawColumns, fits_at
from .._model.changes import Change, Prediction, average_change
from .._model.notes import caveats, repeat_warnings
from .._model.rows import Rows
from .._reports.report import Report, number, p_value
from .._tables.column import require_complete
from .._tables.table import Table, take_rows
from .._tables.vectors import read_weights
from .._terms.assignment import resolve, resolve_one
from .._typing import Array

_MOST_CONTRASTS, _MOST_SUBGROUPS = 2000, 200


class _Contrast(NamedTuple):
    words: str
    before: Any  # X
    after: Any


def _positions(raw: RawColumns, columns: Any) -> list[int]:
    if columns is None:
        return [j for j in range(raw.table.n_columns) if raw.role(j) == "term"]
    positions = resolve(columns, raw.table, "columns", ())
    if unused := [raw.table.name(j) for j in positions if raw.role(j) == "unused"]:
        raise ValueError(f"columns has {unused}, which no prediction depends on. Leave them out.")
    return positions


def _steps(step: Any, table: Table) -> dict[int, float]:
    given = step if isinstance(step, Mapping) else dict.fromkeys(range(table.n_columns), step)
    if bad := [value for value in given.values() if not check.is_number(value)]:
        raise ValueError(f"step must be a finite number, or map columns to such; got {bad[0]!r}.")
    named = isinstance(step, Mapping)
    return {resolve_one(key, table, "step") if named else key: float(x) for key, x in given.items()}


def _contrasts(raw: RawColumns, j: int, step: float, pairwise: bool) -> Iterator[_Contrast]:
    table, levels = raw.table, raw.levels(j)
    if levels is not None:
        n_pairs = len(levels) * (len(levels) - 1) // 2 if pairwise else len(levels) - 1
        if n_pairs > _MOST_CONTRASTS:
            raise ValueError(
                f"{table.name(j)!r} would give {n_pairs:,} contrasts, and the limit is "
                f"{_MOST_CONTRASTS:,}. Leave it out of columns, or use contrast='reference'."
            )
        for first, second in (
            combinations(levels, 2) if pairwise else ((levels[0], x) for x in levels[1:])
        ):
            yield _Contrast(f"{second} vs {first}", raw.held_at(j, first), raw.held_at(j, second))
    elif raw.is_switch(j):
        yield _Contrast("0 to 1", raw.held_at(j, 0), raw.held_at(j, 1))
    else:
        yield _Contrast(
            f"{step:+.4g}", table.source, table.with_column(j, table.column(j).values + step)
        )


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
        own = weights * (codes == k)
        yield bool(level) if column.kind == "boolean" else level, own / own.sum()


def _targets(inner: Any, fits: list[Rows], taus: Any, mean: bool) -> list[tuple[int, float]]:
    """Return the fit and the level of each prediction."""
    if is_grid(inner):
        levels, places = grid_levels(inner.taus_, taus)
        return list(zip(places.tolist(), levels.tolist(), strict=True))
    if mean and taus is not None:
        raise ValueError("target='mean' has no tau. Leave taus out.")
    own = fits[0].model.family.tau
    return [
        (0, np.nan if mean else tau)
        for tau in check.probabilities(own if taus is None else taus, "taus").tolist()
    ]


def _predict(
    inner: Any, fits: list[Rows], targets: list[tuple[int, float]], mean: bool
) -> list[Prediction]:
    found = [Prediction.of(fits[k], None if mean else tau) for k, tau in targets]
    if mean or not (is_grid(inner) and inner.rearrange):
        return found
    raw = np.array([rows.distribution.quantile(rows.model.family.tau) for rows in fits])
    ranks, ordered = np.argsort(np.argsort(inner.taus_)), np.sort(raw, axis=0)
    return [
        each._replace(values=ordered[ranks[k]]) for each, (k, _) in zip(found, targets, strict=True)
    ]


def _report(
    keys: list[tuple],
    changes: list[Change],
    scale: str,
    level: float,
    facts: list,
    notes: list[str],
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
    unit, percent = "%" * (scale == "percent"), f"{100 * level:g}%"
    headers = {"estimate": "estimate", "std_error": "std error", "p_value": "p-value"}
    headers |= {"lower": f"{percent} lower", "upper": f"{percent} upper"}
    cells = {
        header: [
            p_value(x) if name == "p_value" else number(x) + unit * (not np.isnan(x))
            for x in data[name]
        ]
        for name, header in headers.items()
    }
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
    scale = check.choice(scale, "scale", ("difference", "percent"))
    pairwise = check.choice(contrast, "contrast", ("reference", "pairwise")) == "pairwise"
    level, inner = check.probability(level, "level"), unwrap(estimator, grids=True)[0]
    present, weights = read_weights(sample_weight, Table(X).rows)
    raw = RawColumns(estimator, table := Table(take_rows(X, present)))
    targets, steps = _targets(inner, raw.fits, taus, mean), _steps(step, table)
    keys, changes, observed = [], [], _predict(inner, raw.fits, targets, mean)
    for j in _positions(raw, columns):
        for words, before, after in _contrasts(raw, j, steps.get(j, 1.0), pairwise):
            try:
                ends = _predict(inner, fits_at(estimator, after), targets, mean)
            except ValueError as error:
                raise ValueError(
                    f"{table.name(j)!r} cannot be moved ({words}): {error} Pass another step, or "
                    "only the rows where it can move."
                ) from error
            if before is table.source:
                starts = observed
            else:
                starts = _predict(inner, fits_at(estimator, before), targets, mean)
            for (_, tau), start, end in zip(targets, starts, ends, strict=True):
                for label, shares in _subgroups(by, table, weights):
                    keys.append((table.name(j), words, tau, label))
                    changes.append(average_change(start, end, shares, scale == "percent", level))
    models = [raw.fits[k].model for k in dict(targets)]
    for model in models:
        repeat_warnings(model, f" (tau={model.family.tau:g})" * (len(raw.fits) > 1))
    of = "the true rate" if models[0].family.has_trials else "y"
    facts = [
        (
            "Change",
            f"in the {target} of {of}, "
            f"{'in percent' if scale == 'percent' else 'on the scale of y'}",
        )
    ]
    facts.append(("Averaged", f"over {table.n_rows:,} rows" + ("" if by is None else f", by {by}")))
    notes = list(dict.fromkeys(note for model in models for note in caveats(model)))
    return _report(keys, changes, scale, level, facts, notes)
