"""The report of `effects`: percentage changes in mu, the shapes and the odds of a bound."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from .._arguments import choice, probability
from .._checks.catalogue import OVER_GROUPS, WITH_ERRORS, notes_for, repeat_warnings
from .._checks.new_rows import warn_of_extrapolation
from .._checks.result_checks import NOT_ESTIMABLE, TAYLOR, cycles
from .._model.model import Model
from .._model.row_parameters import Parameters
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
from .simulation import log_odds_of_bound


def _log_rate(model: Model, log_odds: Array) -> Array:
    lower, upper = model.family.bounds
    if lower == 0:  # the width cancels in a ratio, and the log of mu cannot underflow
        return log_expit(log_odds)
    if np.any((value := lower + (upper - lower) * expit(log_odds)) <= 0):
        raise ValueError(
            f"A percentage change needs a positive quantile, and with bounds=({lower:g}, "
            f"{upper:g}) it is not always positive. Compare predict() on two tables instead."
        )
    return np.log(value)


def _log_response(rows: Rows, part: str, method: str) -> Quantity:
    """Return the log of what changes by a percentage.

    Over groups, mu is the population's quantile between the bounds, and the odds of a bound are
    those of the mean probabilities. A shape is that of a typical group.
    """
    model, link = rows.model, rows.model.family.link(part)
    peers = [x for x in model.parts if (x in model.masses) == (part in model.masses)]
    mixes = method == "exact" and rows.integrates and any(model.parts[x].groups for x in peers)
    if part in model.masses and method == "exact":
        return log_odds_of_bound(rows, part)
    if part != "mu":
        return Quantity.of_part(rows, part, lambda eta: link.forward(eta)[0])

    def exact(eta: Array) -> Array:
        return _log_rate(model, link.forward(eta)[0])

    def of_population(x: Parameters) -> Array:
        return _log_rate(model, x.distribution.interior.quantile(model.family.tau))

    if method == "taylor":
        slope = np.diff(exact(np.array([-1e-5, 1e-5]))) / 2e-5
        return Quantity.of_part(rows, part, partial(np.multiply, slope))
    made = Quantity.of(rows, of_population, peers) if mixes else Quantity.of_part(rows, part, exact)
    return replace(made, flat_in=part)


def _position(model: Model, key: Any) -> int:
    positions = {name: j for j, name in model.schema.names.items()}
    if key not in positions and key not in model.schema.names:
        raise unknown_name(str(key), list(positions), "step")
    return positions[key] if key in positions else int(key)


def _versions(
    model: Model, part: str, j: int, column: Column, step: Step | None, weights: Array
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
        return replace(column, kind="category", values=zeros, levels=[value], times=None)

    if levels is None and j not in model.schema.binary:
        step, is_date = step or Step.usual(*model.schema.spread(j)), days_of(column) is not None
        words, numbers = stepped(step, name, numbers_or_days(column), is_date, weights)
        yield name, words, column, holding(column, numbers)
        return
    for words, before, after in contrasts(levels):
        key, words = (name, words) if levels is None else (f"{name}[{after}]", f"vs {before}")
        yield key, words, held_at(before), held_at(after)


def _part_changes(
    rows: Rows,
    part: str,
    method: str,
    steps: Mapping[int, Step | None],
    weights: Array,
    notes: list[Note],
) -> Iterator[tuple[str, str, Estimate]]:
    """Yield the name, the words and the estimate of each contrast. Rows keep their groups."""
    model = rows.model

    def at(j: int, column: Column) -> Quantity:
        moved = Rows(model, rows.data.with_column(j, column)).in_groups(rows.groups)
        try:
            return _log_response(moved, part, method)
        except ValueError as error:
            raise ValueError(
                f"effects cannot move {model.schema.names[j]!r} by its step, because then "
                f"{str(error).partition('. ')[0]}. Pass a smaller step, or only rows where it "
                "can move."
            ) from None

    observed = _log_response(rows, part, method)
    for j, column in ((j, rows.data.columns[j]) for j in model.parts[part].sources):
        is_first = part == next(name for name, x in model.parts.items() if j in x.sources)
        for name, words, before, after in _versions(model, part, j, column, steps[j], weights):
            start = observed if before is column else at(j, before)
            change = Change(start, at(j, after), percent=True, are_logs=True)
            stepped_in = {j} if start is observed and is_first else set()
            notes += warn_of_extrapolation(change.end.rows, stepped_in, step=words)
            moved, lone = change.moved, before.kind == "category" and before.levels == after.levels
            if lone or (moved.any() and model.aliased[moved].all()) or model.infinite[moved].any():
                yield name, words, Estimate()
            else:
                yield name, words, next(change.averages([weights]))


def _what_changes(model: Model, parts: list[str]) -> str:
    words = {"quantile": "mu, the tau-quantile" + " between the bounds" * bool(model.masses)}
    words |= {"shape": "the shapes", "mass": "the odds of a bound against lying between them"}
    return "; ".join(
        dict.fromkeys(f"in {words[model.family.roles[x].kind]}" for x in parts or ["mu"])
    )


def percent_changes(
    rows: Rows, step: Any, level: float, method: str, weights: Array | None, random_effects: str
) -> Report:
    """Return percentage changes, with delta-method intervals formed on the log of the ratio."""
    model, level = rows.model, probability(level, "level")
    method, notes = choice(method, "method", ("exact", "taylor")), list[Note]()
    steps, index, results = read_steps(step, partial(_position, model)), [], []
    weights = np.ones(rows.data.n_rows) if weights is None else weights
    for part in (parts := [name for name, x in model.shown_parts.items() if x.sources]):
        added = list(_part_changes(rows, part, method, steps, weights, notes))
        names = distinct(["intercept", *(name for name, _, _ in added)])[1:]  # as in the summary
        index += [(part, name) for name in names]
        results += added
    repeat_warnings(model)
    tested = [estimate.tested(level) for *_, estimate in results]
    percent, error, p_value, lower, upper = np.reshape(tested, (-1, 5)).T
    weighted = ", with weights" * bool(np.ptp(weights))
    how = (
        f"exact, averaged over {rows.data.n_rows:,} rows{weighted}" if method == "exact" else method
    )
    groups = "zero" if (method, random_effects) == ("taylor", "average") else random_effects
    notes += [TAYLOR("mu")] if method == "taylor" else []
    notes += [NOT_ESTIMABLE()] if model.aliased.any() and np.isnan(percent).any() else []
    changes = [replace(x, unit="%") for x in map(Cell.estimate, percent, error, p_value)]
    return Report(
        _title="Percentage changes",
        _facts=[
            ("tau", f"{model.family.tau:g}"),
            ("Change", _what_changes(model, parts)),
            ("Method", how),
            *([("Groups", GROUPS[groups])] if model.groups else []),
            covariance_fact([model]),
        ],
        _index=index,
        _data={"percent_change": percent, "lower": lower, "upper": upper},
        _cells={
            "step": [words for _, words, _ in results],
            "change": changes,
            **interval_columns(changes, lower, upper, level),
        },
        _notes=[
            *notes_for(model, OVER_GROUPS if rows.integrates else WITH_ERRORS, parts),
            *cycles(model, model.schema.names),
            *notes,
        ],
    )
