"""Percentage changes in the quantile, the shapes and the odds of a bound."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logsumexp, softmax

from .._arguments import choice, probability
from .._likelihood.inflated import BOUNDARY_PARTS
from .._reports.report import Report
from .._tables.column import Column
from .._terms.term import distinct
from .._typing import Array
from .changes import in_percent, infer, moved_coefficients
from .model import Model
from .moves import Move, moves, read_steps
from .notes import caveats, repeat_warnings
from .rows import Rows, length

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


def _moved(rows: Rows, name: str, position: int, column: Column) -> tuple[Rows, Array]:
    """Return the rows with one column changed, and that column's share of the predictor."""
    moved = Rows(rows.model, rows.data.with_column(position, column))
    try:
        return moved, moved.share(name, position)
    except ValueError as error:
        raise ValueError(
            f"effects cannot move {rows.model.schema.names[position]!r} by its step, because then "
            f"{str(error).partition('. ')[0]}. Pass a smaller step, or only rows where it can move."
        ) from None


def _part_effects(
    rows: Rows, name: str, response: LogResponse, steps: dict[int, float]
) -> Iterator[tuple[Move, float, float, Array]]:
    """Yield each move, its log mean ratio, that one's error, and the coefficients it meets."""
    model, part, n = rows.model, rows.model.parts[name], rows.data.n_rows
    eta = rows.predictor(name)
    for j in part.sources:
        rest = eta - rows.share(name, j)
        for move in moves(model, name, j, rows.data.columns[j], steps[j]):
            (start, first), (end, last) = (_moved(rows, name, j, column) for column in move[2:])
            (before, slope_before), (after, slope_after) = (
                response(rest + first),
                response(rest + last),
            )
            shares = softmax(after - before)  # of each row in the mean ratio
            by_row, error = shares * (slope_after - slope_before), np.nan
            if model.root is not None:
                gradient = rows.gradient(name, by_row) - rows.gradient(name, by_row, j)
                gradient += end.gradient(name, shares * slope_after, j)
                gradient -= start.gradient(name, shares * slope_before, j)
                error = length(rows.errors(gradient, name, by_row))
            met = moved_coefficients(start, end, [name], j)
            yield move, logsumexp(after - before) - np.log(n), error, met


def _notes(model: Model, method: str) -> list[str]:
    parts = model.parts
    notes = ["mu: change in the tau-quantile. alpha, beta: change in that shape."]
    if any(part in parts for part in BOUNDARY_PARTS):
        notes = [
            "mu: change in the tau-quantile of y given that it lies between the bounds. alpha, "
            "beta: change in that shape. zero, one: change in the odds of that bound."
        ]
    if "precision" in parts:
        notes.append("precision: change that its terms make in both shapes; more is less spread.")
    if method == "taylor":
        notes.append(
            "The Taylor approximation expands about a predictor of 0. It is poor far from there, "
            "as for small rates; method='exact' has no such limit."
        )
    return notes + caveats(model)


def effects(rows: Rows, step: Any, level: float, method: str) -> Report:
    """Return percentage changes, with delta-method intervals formed on the log of the ratio."""
    model, level = rows.model, probability(level, "level")
    method, steps = choice(method, "method", ("exact", "taylor")), read_steps(model, step)
    index, changes, found = [], [], []
    for part in (name for name, fitted in model.parts.items() if fitted.sources):
        response, names = _log_response(model, part, method), ["intercept"]
        for move, value, error, met in _part_effects(rows, part, response, steps):
            lone = move.before is move.after  # a factor with one level
            if lone or model.infinite[met].any() or (met.any() and model.aliased[met].all()):
                value = np.nan
            names.append(move.name)
            changes.append(move.words)
            found.append(in_percent(infer(rows, met, value, error, level)))
        index += [(part, name) for name in distinct(names)[1:]]
    repeat_warnings(model)
    percent, _, _, lower, upper = np.reshape(found, (-1, 5)).T

    def show(values: Array) -> list[str]:
        return ["-" if np.isnan(x) else f"{x:+#.4g}".rstrip(".") + "%" for x in values]

    return Report(
        _title="Percentage changes",
        _facts=[
            ("tau", f"{model.family.tau:g}"),
            (
                "Method",
                f"exact, averaged over {rows.data.n_rows:,} rows" if method == "exact" else method,
            ),
        ],
        _index=index,
        _data={"percent_change": percent, "lower": lower, "upper": upper},
        _cells={
            "step": changes,
            "change": show(percent),
            f"{100 * level:g}% lower": show(lower),
            f"{100 * level:g}% upper": show(upper),
        },
        _notes=_notes(model, method),
    )
