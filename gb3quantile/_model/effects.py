"""Percentage changes in the quantile, the shapes and the odds of a bound."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logsumexp, softmax

from .._arguments import choice, is_number
from .._likelihood.inflated import BOUNDARY_PARTS
from .._reports.report import Report
from .._terms.assignment import unknown_name
from .._typing import Array
from .model import Model
from .notes import fit_notes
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


def _steps(model: Model, step: Any) -> dict[int, float]:
    """Return the step of each used column."""
    names = model.schema.names
    given = step if isinstance(step, Mapping) else dict.fromkeys(names, step)
    positions = {name: position for position, name in names.items()}
    steps = dict.fromkeys(names, 1.0)
    for key, value in given.items():
        if not is_number(value):
            raise ValueError(
                f"step must be a finite number, or map columns to such; got {value!r}."
            )
        if key not in positions and key not in names:
            raise unknown_name(str(key), list(positions), "step")
        steps[positions[key] if key in positions else int(key)] = float(value)
    return steps


def _part_effects(
    rows: Rows, part: str, response: LogResponse, steps: dict[int, float]
) -> Iterator[tuple[int, str, float, Array]]:
    """Yield each term's place, its change in words, its log mean ratio and that one's gradient."""
    model = rows.model
    first, coef = model.spans[part].start, model.parts[part].coef
    eta = np.broadcast_to(rows.predictor(part), rows.data.n_rows)
    for block, places in model.places(part):
        position, terms = block.sources[0], places - first
        levels = block.levels_of(position)
        switch = levels is not None or position in model.schema.binary
        step = 1.0 if switch else steps[position]
        words = f"vs {levels[0]}" if levels else "0 to 1" if switch else f"{step:+.4g}"
        base = eta - block.predictor(rows.data, coef[terms]) if switch else eta
        before, slope_before = response(base)
        for term in terms:
            after, slope_after = response(base + step * coef[term])
            shares = softmax(after - before)  # of each row in the mean ratio
            gradient = rows.gradient(part, shares * (slope_after - slope_before))
            if switch:
                gradient[terms] = 0.0
            gradient[term] += step * np.sum(shares * slope_after)
            yield (
                first + term,
                words,
                logsumexp(after - before) - np.log(rows.data.n_rows),
                gradient,
            )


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
    return notes + [text for text, category in fit_notes(model) if category]


def effects(rows: Rows, step: Any, level: float, method: str) -> Report:
    """Return percentage changes, with delta-method intervals formed on the log of the ratio."""
    model, z = rows.model, critical_value(level)
    method = choice(method, "method", ("exact", "taylor"))
    steps, infinite = _steps(model, step), model.infinite
    index, changes, log_ratios = [], [], []
    for part, span in model.spans.items():
        if span.stop - span.start == 1:
            continue
        response = _log_response(model, part, method)
        for place, words, value, gradient in _part_effects(rows, part, response, steps):
            margin = np.nan
            if not np.isnan(model.std_errors[place]):
                margin = z * np.linalg.norm(gradient @ model.require_root()[span])
            index.append(model.index[place])
            changes.append(words)
            log_ratios.append((np.nan if infinite[place] else value) + np.r_[0, -margin, margin])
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
