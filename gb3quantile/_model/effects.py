"""Percentage changes in the quantile, the shapes and the odds of a bound."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logsumexp, softmax

from .._arguments import choice
from .._likelihood.inflated import BOUNDARY_PARTS
from .._reports.report import Report
from .._terms.term import distinct
from .._typing import Array
from .model import Model
from .moves import Move, moves, read_steps
from .notes import fit_notes, repeat_warnings
from .rows import Rows
from .wald import critical_value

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


def _gradient(rows: Rows, part: str, position: int, by_row: Array) -> Array:
    """Return `Rows.gradient` for the terms that hold one column, and 0 for the others."""
    gradient = np.zeros(len(rows.model.parts[part].coef))
    for term, span in rows.model.parts[part].blocks:
        if position in term.sources:
            gradient[span] = term.gradient(rows.data, by_row)
    return gradient


def _part_effects(
    rows: Rows, name: str, response: LogResponse, steps: dict[int, float]
) -> Iterator[tuple[Move, float, Array, Array]]:
    """Yield each move, its log mean ratio, that one's gradient, and the coefficients it meets."""
    model, part, n = rows.model, rows.model.parts[name], rows.data.n_rows
    eta, ones = rows.predictor(name), np.ones(n)
    for j in part.sources:
        rest = eta - rows.share(name, j)
        for move in moves(model, part, j, rows.data.columns[j], steps[j]):
            start, end = (Rows(model, rows.data.with_column(j, c)) for c in move[2:])
            before, slope_before = response(rest + start.share(name, j))
            after, slope_after = response(rest + end.share(name, j))
            shares = softmax(after - before)  # of each row in the mean ratio
            gradient = start.gradient(name, shares * (slope_after - slope_before))
            for side, sign in ((start, -1), (end, 1)):
                gradient += sign * _gradient(side, name, j, shares * slope_after)
            met = _gradient(end, name, j, ones) != _gradient(start, name, j, ones)
            yield move, logsumexp(after - before) - np.log(n), gradient, met


def _notes(model: Model, method: str) -> list[str]:
    parts = model.parts
    notes = ["mu: change in the tau-quantile. alpha, beta: change in that shape."]
    if any(part in parts for part in BOUNDARY_PARTS):
        notes = [
            "mu: change in the tau-quantile of y given that it lies between the bounds. alpha, "
            "beta: change in that shape. zero, one: change in the odds of that bound."
        ]
    if method == "taylor":
        notes.append(
            "The Taylor approximation expands about a predictor of 0. It is poor far from there, "
            "as for small rates; method='exact' has no such limit."
        )
    return [
        *notes,
        *model.cautions,
        *(text for text, kind in fit_notes(model) if kind or model.uninformed.any()),
    ]


def effects(rows: Rows, step: Any, level: float, method: str) -> Report:
    """Return percentage changes, with delta-method intervals formed on the log of the ratio."""
    model, z = rows.model, critical_value(level, rows.model.df)
    method, steps = choice(method, "method", ("exact", "taylor")), read_steps(model, step)
    index, changes, log_ratios = [], [], []
    for part, span in model.spans.items():
        if not model.parts[part].sources:
            continue
        response, names = _log_response(model, part, method), ["intercept"]
        for move, value, gradient, met in _part_effects(rows, part, response, steps):
            margin = np.nan
            lone = move.before is move.after  # a factor with one level
            if (
                lone
                or model.infinite[span][met].any()
                or (met.any() and model.aliased[span][met].all())
            ):
                value = np.nan
            elif model.root is not None and not model.uninformed[span][met].any():
                margin = z * np.linalg.norm(gradient @ model.root[span])
            names.append(move.name)
            changes.append(move.words)
            log_ratios.append(value + np.r_[0, -margin, margin])
        index += [(part, name) for name in distinct(names)[1:]]
    repeat_warnings(model)
    with np.errstate(over="ignore"):
        percent, lower, upper = 100 * np.expm1(np.reshape(log_ratios, (-1, 3)).T)

    def show(values: Array) -> list[str]:
        return ["-" if np.isnan(x) else f"{x:+#.4g}".rstrip(".") + "%" for x in values]

    return Report(
        title="Percentage changes",
        facts=[
            ("tau", f"{model.family.tau:g}"),
            (
                "Method",
                f"exact, averaged over {rows.data.n_rows:,} rows" if method == "exact" else method,
            ),
        ],
        index=index,
        data={"percent_change": percent, "lower": lower, "upper": upper},
        cells={
            "step": changes,
            "change": show(percent),
            f"{100 * level:g}% lower": show(lower),
            f"{100 * level:g}% upper": show(upper),
        },
        notes=_notes(model, method),
    )
