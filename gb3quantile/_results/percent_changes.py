"""The report of `effects`: percentage changes in mu, the shapes and the odds of a bound."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from .._arguments import choice, probability
from .._checks.catalogue import notes_for, repeat_warnings
from .._checks.new_rows import warn_of_extrapolation
from .._checks.result_checks import NOT_ESTIMABLE, TAYLOR, cycles
from .._model.model import Model
from .._model.rows import Rows
from .._notes import Note
from .._reports.cells import Cell, interval_columns
from .._reports.report import Report
from .._tables.column import Column
from .._tables.dates import days_of, holding, numbers_or_days
from .._terms.assignment import unknown_name
from .._terms.term import distinct
from .._typing import Array
from .contrasts import Step, contrasts, read_steps, stepped
from .effects import Change
from .estimates import Estimate
from .facts import GROUPS, covariance_fact
from .gradient import Quantity


def _log_response(model: Model, part: str, method: str) -> Callable[[Array], Array]:
    """Return the map from a part's predictor to the log of what changes by a percentage."""
    link, (lower, upper) = model.family.link(part), model.family.bounds
    if part != "mu":
        return lambda eta: link.forward(eta)[0]

    def exact(eta: Array) -> Array:
        if lower == 0:  # the width cancels in a ratio, and the log of mu cannot underflow
            return log_expit(link.forward(eta)[0])
        if np.any((value := lower + (upper - lower) * expit(link.forward(eta)[0])) <= 0):
            raise ValueError(
                f"A percentage change needs a positive quantile, and with bounds=({lower:g}, "
                f"{upper:g}) it is not always positive. Compare predict() on two tables instead."
            )
        return np.log(value)

    if method == "exact":
        return exact
    return partial(np.multiply, np.diff(exact(np.array([-1e-5, 1e-5]))) / 2e-5)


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


def _part_changes(
    rows: Rows, part: str, method: str, steps: Mapping[int, Step], notes: list[Note]
) -> Iterator[tuple[str, str, Estimate]]:
    """Yield the name, the words and the estimate of each contrast. Rows keep their groups."""
    model, response = rows.model, _log_response(rows.model, part, method)

    def at(j: int, column: Column) -> Quantity:
        moved = Rows(model, rows.data.with_column(j, column)).in_groups(rows.groups)
        try:
            return Quantity.of_part(moved, part, response)
        except ValueError as error:
            raise ValueError(
                f"effects cannot move {model.schema.names[j]!r} by its step, because then "
                f"{str(error).partition('. ')[0]}. Pass a smaller step, or only rows where it "
                "can move."
            ) from None

    observed = Quantity.of_part(rows, part, response)
    for j, column in ((j, rows.data.columns[j]) for j in model.parts[part].sources):
        is_first = part == next(name for name, x in model.parts.items() if j in x.sources)
        for name, words, before, after in _versions(model, part, j, column, steps[j]):
            start = observed if before is column else at(j, before)
            change = Change(start, at(j, after), percent=True, are_logs=True)
            stepped_in = {j} if start is observed and is_first else set()
            notes += (far := warn_of_extrapolation(change.end.rows, stepped_in, step=words))
            moved, lone = change.moved, before.kind == "category" and before.levels == after.levels
            if lone or (moved.any() and model.aliased[moved].all()) or model.infinite[moved].any():
                yield name, words, Estimate()
            else:
                all_rows = [np.ones(len(start.values))]
                yield name, words, next(change.averages(all_rows, None if far else name, notes))


def _what_changes(model: Model, parts: list[str]) -> str:
    words = {"quantile": "mu, the tau-quantile" + " between the bounds" * bool(model.masses)}
    words |= {"shape": "the shapes", "mass": "the odds of a bound against lying between them"}
    return "; ".join(
        dict.fromkeys(f"in {words[model.family.roles[x].kind]}" for x in parts or ["mu"])
    )


def percent_changes(rows: Rows, step: Any, level: float, method: str) -> Report:
    """Return percentage changes, with delta-method intervals formed on the log of the ratio."""
    model, level = rows.model, probability(level, "level")
    method, notes = choice(method, "method", ("exact", "taylor")), list[Note]()
    steps, index, results = read_steps(step, partial(_position, model)), [], []
    for part in (parts := [name for name, x in model.named_parts.items() if x.sources]):
        added = list(_part_changes(rows, part, method, steps, notes))
        names = distinct(["intercept", *(name for name, _, _ in added)])[1:]  # as in the summary
        index += [(part, name) for name in names]
        results += added
    repeat_warnings(model)
    tested = [estimate.tested(level) for *_, estimate in results]
    percent, error, p_value, lower, upper = np.reshape(tested, (-1, 5)).T
    how = f"exact, averaged over {rows.data.n_rows:,} rows" if method == "exact" else method
    notes += [TAYLOR("mu")] if method == "taylor" else []
    notes += [NOT_ESTIMABLE()] if model.aliased.any() and np.isnan(percent).any() else []
    changes = [replace(x, unit="%") for x in map(Cell.estimate, percent, error, p_value)]
    return Report(
        _title="Percentage changes",
        _facts=[
            ("tau", f"{model.family.tau:g}"),
            ("Change", _what_changes(model, parts)),
            ("Method", how),
            *([("Groups", GROUPS["fitted"])] if model.groups else []),
            covariance_fact([model]),
        ],
        _index=index,
        _data={"percent_change": percent, "lower": lower, "upper": upper},
        _cells={
            "step": [words for _, words, _ in results],
            "change": changes,
            **interval_columns(changes, lower, upper, level),
        },
        _notes=[*notes_for(model, parts=parts), *cycles(model, model.schema.names), *notes],
    )
