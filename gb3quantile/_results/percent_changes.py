"""The report of `effects`: percentage changes in mu, the shapes and the odds of a bound."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from .._arguments import choice, probability
from .._likelihood.inflated import BOUNDARY_PARTS
from .._model.model import Model
from .._model.rows import Rows
from .._reports.cells import Cell, interval_columns
from .._reports.report import Report
from .._tables.column import Column
from .._tables.dates import days_of, holding, numbers_or_days
from .._terms.assignment import unknown_name
from .._terms.term import distinct
from .._typing import Array
from .contrasts import Step, contrasts, read_steps, stepped
from .effects import (
    NOT_ESTIMABLE,
    Change,
    Prediction,
    average_change,
    moved_coefficients,
    undetermined,
    warn_of_saturation,
)
from .new_rows import warn_of_long_step
from .notes import caveats, covariance_fact, cycles_note, repeat_warnings
from .random_effects import own_slopes

# From a linear predictor to the log of the quantity that changes, and the slope of that log.
LogResponse = Callable[[Array], tuple[Array, Any]]


def _log_response(model: Model, part: str, method: str) -> LogResponse:
    if part in BOUNDARY_PARTS:
        return lambda eta: (eta, 1.0)
    link = model.family.link(part)
    if part != "mu":
        return lambda eta: link.forward(eta)[:2]
    lower, upper = model.family.bounds

    def exact(eta: Array) -> tuple[Array, Array]:
        m, slope, _ = link.forward(eta)
        if lower == 0:  # the width cancels in a ratio, and the log of mu cannot underflow
            return log_expit(m), slope * expit(-m)
        value = lower + (upper - lower) * expit(m)
        if np.any(value <= 0):
            raise ValueError(
                f"A percentage change needs a positive quantile, and with bounds=({lower:g}, "
                f"{upper:g}) it is not always positive. Compare predict() on two tables instead."
            )
        return np.log(value), slope * (upper - lower) * expit(m) * expit(-m) / value

    if method == "exact":
        return exact
    tangent = exact(np.zeros(1))[1]
    return lambda eta: (tangent * eta, tangent)


def _position(model: Model, key: Any) -> int:
    positions = {name: j for j, name in model.schema.names.items()}
    if key not in positions and key not in model.schema.names:
        raise unknown_name(str(key), list(positions), "step")
    return positions[key] if key in positions else int(key)


def _versions(
    model: Model, part: str, j: int, column: Column, step: Step
) -> Iterator[tuple[str, str, Column, Column]]:
    """Yield the name and the words of each contrast, with the column before and after it."""
    name, factors = model.schema.names[j], (model.parts[key].factors for key in model.feeding(part))
    levels = next((by_column[j].levels for by_column in factors if j in by_column), None)
    if levels is not None and len(levels) == 1:  # it is aliased, and gets a row that says so
        levels = 2 * levels

    def held_at(value: Any) -> Column:
        zeros = np.zeros(len(column.values), dtype=int)
        if levels is None:
            return replace(column, kind="number", values=zeros + float(value))
        return replace(column, kind="category", values=zeros, levels=[value])

    if levels is None and j not in model.schema.binary:
        words, numbers = stepped(step, name, numbers_or_days(column), days_of(column) is not None)
        yield name, words, column, holding(column, numbers)
        return
    for words, before, after in contrasts(levels):
        key, words = (name, words) if levels is None else (f"{name}[{after}]", f"vs {before}")
        yield key, words, held_at(before), held_at(after)


def _first_part(model: Model, j: int) -> str:
    return next(name for name, part in model.parts.items() if j in part.sources)


def _part_changes(
    rows: Rows, part: str, response: LogResponse, steps: Mapping[int, Step], level: float
) -> Iterator[tuple[str, str, Change]]:
    """Yield the name, the words and the change of each contrast. Rows keep their groups."""
    model, eta = rows.model, rows.predictor(part)
    shares = np.full(rows.data.n_rows, 1 / rows.data.n_rows)

    def share(j: int, some: Rows) -> Array:
        return some.total(part, lambda term: j in term.sources)

    def predict(j: int, rest: Array, column: Column) -> Prediction:
        moved = Rows(model, rows.data.with_column(j, column)).in_groups(rows.groups)
        try:
            moved_share = share(j, moved)
        except ValueError as error:
            raise ValueError(
                f"effects cannot move {model.schema.names[j]!r} by its step, because then "
                f"{str(error).partition('. ')[0]}. Pass a smaller step, or only rows where it "
                "can move."
            ) from None
        values, slope = response(rest + moved_share)
        return Prediction(moved, values, {part: slope})

    for j in model.parts[part].sources:
        rest = eta - share(j, rows)
        for name, words, before, after in _versions(model, part, j, rows.data.columns[j], steps[j]):
            start, end = predict(j, rest, before), predict(j, rest, after)
            moved = moved_coefficients(start, end, {j})
            lone = before.kind == "category" and before.levels == after.levels
            aliased = lone or (moved.any() and model.aliased[moved].all())
            is_step = before is rows.data.columns[j] and part == _first_part(model, j)
            warned = is_step and warn_of_long_step(end.rows, {j}, words)
            arbitrary = undetermined(start.rows, end.rows, model.feeding(part), with_dropped=False)
            if aliased or model.infinite[moved].any() or arbitrary.any():
                yield name, words, Change()
            else:
                change = average_change(start, end, moved, shares, True)
                if not warned:
                    warn_of_saturation(start, end, moved, shares, change, name)
                yield name, words, change.tested(level)


def _notes(model: Model, method: str) -> list[str]:
    parts = model.parts
    notes = ["mu: change in the tau-quantile. alpha, beta: change in that shape."]
    if any(part in parts for part in BOUNDARY_PARTS):
        notes = [
            "mu: change in the tau-quantile of y given that it lies between the bounds. alpha, "
            "beta: change in that shape. zero, one: change in the odds of that bound."
        ]
    if "precision" in model.named_parts:
        notes.append("precision: change that its terms make in both shapes; more is less spread.")
    if method == "taylor":
        notes.append(
            "The Taylor approximation expands about a predictor of 0. It is poor far from there, "
            "as for small rates; method='exact' has no such limit."
        )
    moved = model.schema.names
    return notes + own_slopes(model, moved) + cycles_note(model, moved) + caveats(model)


def percent_changes(rows: Rows, step: Any, level: float, method: str) -> Report:
    """Return percentage changes, with delta-method intervals formed on the log of the ratio."""
    model, level = rows.model, probability(level, "level")
    method = choice(method, "method", ("exact", "taylor"))
    steps, index, results = read_steps(step, partial(_position, model)), [], []
    for part in (name for name, x in model.named_parts.items() if x.sources):
        added = list(_part_changes(rows, part, _log_response(model, part, method), steps, level))
        names = distinct(["intercept", *(name for name, _, _ in added)])[1:]  # as in the summary
        index += [(part, name) for name in names]
        results += added
    repeat_warnings(model)
    percent, error, p_value, lower, upper = np.reshape([x for *_, x in results], (-1, 5)).T
    how = f"exact, averaged over {rows.data.n_rows:,} rows" if method == "exact" else method
    lacks_some = model.aliased.any() and np.isnan(percent).any()
    changes = [replace(x, unit="%") for x in map(Cell.estimate, percent, error, p_value)]
    return Report(
        _title="Percentage changes",
        _facts=[("tau", f"{model.family.tau:g}"), ("Method", how), covariance_fact([model])],
        _index=index,
        _data={"percent_change": percent, "lower": lower, "upper": upper},
        _cells={
            "step": [words for _, words, _ in results],
            "change": changes,
            **interval_columns(changes, lower, upper, level),
        },
        _notes=_notes(model, method) + ([NOT_ESTIMABLE] if lacks_some else []),
    )
