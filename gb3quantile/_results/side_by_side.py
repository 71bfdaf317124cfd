"""Several fitted models side by side: a grid of taus, or any that a user names."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from .._checks.catalogue import IN_A_SUMMARY, by_tau, merged, notes_for
from .._checks.result_checks import comparability, forced_slopes
from .._model.model import Model
from .._notes import Note
from .._reports.cells import Cell
from .._reports.contents import Entry
from .._reports.report import Report
from .._typing import Array
from .facts import PSEUDO_R2, facts_of, method_name, pseudo_r2_words
from .summary import (
    Line,
    estimate_cells,
    lines,
    logged_parts,
    source_of,
    statistics,
    unexponentiated,
    untested,
)


def _meanings(model: Model) -> dict[tuple[str, str], Hashable]:
    """Return what each row of a summary stands for, whatever the order and spelling of its term."""

    def plain(names: Iterable[str]) -> Hashable:
        """Keep the text of a level, and drop the spacing and quoting of a call."""
        pieces = (name.partition("[") if "(" in name else ("", "", name) for name in names)
        return frozenset(re.sub(r"[\s`]", "", x).replace("^", "**") + y + z for x, y, z in pieces)

    meanings: dict[tuple[str, str], Hashable] = {}
    for key, part in model.parts.items():
        for term, span in part.blocks:
            factors = term.factors_of_names if term.curve_scales is None else [(term.label,)]
            names = part.names[span] if term.curve_scales is None else [term.label]
            for name, pieces in zip(names, factors, strict=True):
                meanings[key, name] = plain(pieces if name == ":".join(pieces) else [name])
        for term in (group.term for group in part.groups):
            factor = frozenset(model.schema.names[j] for j in term.grouping)
            for label, slope in zip(term.names, term.slope_names, strict=True):
                meanings[key, label] = "|", factor, slope and plain([slope])
    return meanings


def aligned(models: Sequence[Model]) -> dict[tuple[str, str], list[Line]]:
    """Return the rows of several models by term, with an empty one where a model lacks it."""
    spellings, by_model = dict[Hashable, tuple[str, str]](), []
    for model in models:
        meanings, table = _meanings(model), {}
        for line in lines(model):
            key = spellings.setdefault((line.key[0], meanings.get(line.key, line.key)), line.key)
            table[line.key if key in table else key] = line
        by_model.append(table)
    keys = dict.fromkeys(key for table in by_model for key in table)
    order = list(models[0].family.roles) + [part for part, _ in keys]
    index = sorted(keys, key=lambda key: order.index(key[0]))
    return {key: [table.get(key, Line(key)) for table in by_model] for key in index}


def asked_for(models: Sequence[Model], keys: Iterable[tuple[str, str]]) -> list[bool]:
    """Mark the rows that are worth showing, which those of an automatic precision are not."""
    return [any(part in model.shown_parts for model in models) for part, _ in keys]


def _stacked(table: Sequence[Line], data: dict[str, Array], intervals: bool) -> list[Entry]:
    """Return each estimate over its standard error and any interval."""
    entries = list[Entry]()
    for k, (line, cell) in enumerate(zip(table, estimate_cells(table, data), strict=True)):
        if np.isnan(line.edf):
            error = cell.beside(data["std_error"][k], brackets="()")
            interval = cell.beside(data["lower"][k], data["upper"][k], brackets="[]")
            missing = Cell.missing_information(line.missing_information, in_words=True)
            entries.append((cell, error, interval, missing) if intervals else (cell, error))
        elif np.isnan(line.estimate):
            edf = replace(Cell.fixed(line.edf, 2), prefix="edf ", p_value=line.p_value)
            entries.append((edf, Cell.probability(line.p_value, in_words=True)))
        else:
            entries.append(replace(cell, prefix="sd "))
    return entries


def _facts(named: Mapping[Any, Model], headings: Sequence[str]) -> list[tuple[str, str]]:
    """Return those of some facts that several models have."""
    by_model = [dict(facts_of(model)) for model in named.values()]
    for model, known in zip(named.values(), by_model, strict=True):
        known["Method"] = method_name(model)
        if any(len(other.shown_parts) < len(other.parts) for other in named.values()):
            is_named = len(model.shown_parts) == len(model.parts)
            known["Spread"] = "as shown" if is_named else "follows mu's columns, under a ridge"
    present = (heading for heading in headings if any(heading in known for known in by_model))
    values = {heading: [known.get(heading, "none") for known in by_model] for heading in present}
    if not np.isnan([model.pseudo_r2 for model in named.values()]).all():
        kinds = dict.fromkeys(map(pseudo_r2_words, named.values()))
        values[PSEUDO_R2] = ["; or ".join(kinds)]
    return [(key, x[0] if len(set(x)) == 1 else " | ".join(x)) for key, x in values.items()]


def _notes(named: Mapping[Any, Model], table: Mapping[Any, list[Line]], about: Any) -> list[Note]:
    """Return the notes on the rows that are shown, each once."""
    by_model = {
        str(name): [*notes_for(model, about, model.shown_parts), *untested(model, column)]
        for (name, model), column in zip(
            named.items(), zip(*table.values(), strict=True), strict=True
        )
    }
    return merged({"": [*merged(by_model), *forced_slopes(list(named.values()))]})


def _measures(model: Model) -> dict[str, Cell]:
    return {
        "rows": Cell.fixed(model.sample.n_rows, 0),
        "log-likelihood": Cell.fixed(model.comparable_log_likelihood, 2),
        "AIC": Cell.fixed(model.aic, 2),
        "BIC": Cell.fixed(model.bic, 2),
        "pseudo-R²": Cell.fixed(model.pseudo_r2, 3),
    }


def _footer(models: Sequence[Model], names: Iterable[str]) -> list[list[Entry]]:
    by_model = list(map(_measures, models))
    return [["fit", name, *(measures[name] for measures in by_model)] for name in names]


def grid_body(
    columns: Mapping[float, Sequence[Line]],
    level: float,
    logged: Sequence[Collection[str]],
    parts: Collection[str],
) -> dict[str, Any]:
    """Return the fields of a report that hold each tau's lines, of which it shows some `parts`."""
    keys = [line.key for line in next(iter(columns.values()))]
    shown, data, cells = [part in parts for part, _ in keys], dict[Any, Array](), {}
    for (tau, column), logs in zip(columns.items(), logged, strict=True):
        numbers = statistics(column, level, logs)
        data |= {(tau, name): x for name, x in numbers.items() if name not in ("z", "p_value")}
        cells[f"tau={tau:.12g}"] = list(compress(_stacked(column, numbers, intervals=True), shown))
    index = list(compress(keys, shown))
    return {"_index": index, "_all_keys": keys, "_data": data, "_cells": cells}


def side_by_side(
    models: Sequence[Model], facts: Sequence[tuple[str, str]], level: float, exponentiate: bool
) -> Report:
    """Return estimates, standard errors and intervals, with columns for each model's tau."""
    table, named = aligned(models), {by_tau(model): model for model in models}
    columns = {
        model.family.tau: [row[k]._replace(key=key) for key, row in table.items()]
        for k, model in enumerate(models)
    }
    source = source_of(columns, models, level, exponentiate)
    headings = (
        "Links",
        "Bounds",
        "Offset",
        "Constraints",
        "Rows",
        "Dropped",
        "Time",
        "Weights",
        "Groups",
        "Spread",
        "Method",
    )
    shared = _facts(named, (*headings, "Pinball weight", "Covariance", "Converged"))
    what = "odds ratio" if exponentiate else "estimate"
    return Report(
        _title=f"{models[0].family.title}s: {what} (standard error) [{100 * level:g}% interval]",
        _facts=[*shared, *facts, *(unexponentiated(models) if exponentiate else [])],
        _footer=_footer(models, ["log-likelihood", "pseudo-R²"]),
        _notes=_notes(named, table, IN_A_SUMMARY),
        _column_names=["tau", "statistic"],
        _source=source,
        **grid_body(columns, level, source["logged"], source["shown"]),
    )


def compared(named: Mapping[Any, Model], exponentiate: bool) -> Report:
    """Return the coefficients of several models, and then their measures of fit."""
    models = list(named.values())
    table, data, cells = aligned(models), {}, {}
    shown = asked_for(models, table)
    for (name, model), column in zip(named.items(), zip(*table.values(), strict=True), strict=True):
        numbers = statistics(column, 0.95, logged_parts(model, exponentiate))
        of_fit = np.array(
            [_measures(model)[x].values[0] for x in ("rows", "log-likelihood", "AIC", "BIC")]
        )
        data[name, "estimate"] = np.r_[numbers["estimate"], of_fit]
        data |= {(name, x): np.r_[numbers[x], np.nan * of_fit] for x in ("std_error", "p_value")}
        cells[str(name)] = list(compress(_stacked(column, numbers, intervals=False), shown))
    headings = ["tau", "Links", "Constraints", "Spread", "Method", "Pinball weight"]
    headings += ["Covariance", "Converged"]
    return Report(
        _title=f"Models compared: {'odds ratio' if exponentiate else 'estimate'} (standard error)",
        _facts=_facts(named, headings) + (unexponentiated(models) if exponentiate else []),
        _index=list(compress(table, shown)),
        _all_keys=list(table),
        _data=data,
        _cells=cells,
        _footer=_footer(models, _measures(models[0])),
        _notes=[*comparability(models), *_notes(named, table, IN_A_SUMMARY)],
        _column_names=["model", "statistic"],
    )
