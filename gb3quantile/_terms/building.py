"""From the terms that a formula asks for to those that are built from the training rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._tables.column import Column, require_complete
from .._tables.dates import warn_of_placeholders
from .._tables.disguised_text import (
    date_error,
    looks_like_dates,
    require_categories,
    warn_of_small_levels,
)
from .._tables.labels import warn_of_near_duplicates, warn_of_rounded_labels
from .._tables.rowset import RowSet
from .._tables.schema import Data, Schema
from .._tables.table import Table
from .._typing import Array
from .assignment import require_within_limit
from .interaction import Interaction, code_factors
from .term import Term
from .variable import FormulaTerm, TrainingRows, Variable, joined
from .varying import varying_slope


def _check(
    column: Column, name: str, variables: Sequence[Variable], position: int, as_days: bool
) -> None:
    """Refuse a column that cannot serve the variables that read it."""
    declared = any(position in variable.categorical for variable in variables)
    if as_days:
        require_complete(column)
        warn_of_placeholders(column)
        return
    if not declared and looks_like_dates(column):
        require_complete(column)
        raise date_error(column)
    if column.kind == "text" and not declared:
        require_categories(column)
    for variable in variables:
        variable.check(column, position, name)
    require_complete(column)
    if not all(position in variable.grouping for variable in variables):
        require_within_limit(len(column.levels), f"{name!r} has {len(column.levels):,} levels")
    if column.kind == "text":
        warn_of_near_duplicates(column)
    if column.kind == "text" and not declared:
        warn_of_small_levels(column, name)
    if declared:
        warn_of_rounded_labels(column)


def _has_few_values(values: Array, low: float, high: float) -> bool:
    """Tell whether a column could be a 0/1 column that was rescaled, and perhaps imputed."""
    between = (values > low) & (values < high)
    return not np.any(between & (values != values[np.argmax(between)]))


def read_training_columns(
    table: Table,
    rows: RowSet,
    parts: Mapping[str, list[FormulaTerm]],
    reserved: Mapping[str, int],
    time: int | None = None,
) -> tuple[Schema, Data]:
    """Read and check the columns that some part uses, and those that arguments reserve."""
    require_within_limit(sum(map(len, parts.values())), "that counts the terms of each part")
    readers: dict[int, list[Variable]] = {}
    for variable in (v for terms in parts.values() for term in terms for v in term.variables):
        for j in variable.sources:
            readers.setdefault(j, []).append(variable)
    columns, numbers = {}, {}
    for j in sorted(readers):
        columns[j] = table.column(j, rows)
        # A category of dates is a factor, unless a smooth of it alone needs numbers.
        dated = [v.dated for v in readers[j] if j in v.dated]
        dated += [(j,) for v in readers[j] if j == time and not v.call]  # which has a slope too
        if (
            dated
            and (times := columns[j].times)
            and ((j,) in dated or looks_like_dates(columns[j]))
        ):
            numbers[j] = times.days
        _check(columns[j], table.name(j), readers[j], j, j in numbers)
    binary = tuple(j for j, column in columns.items() if column.is_binary)
    numbers |= {j: column.values for j, column in columns.items() if column.kind == "number"}
    for argument, j in reserved.items():
        columns[j] = table.column(j, rows)
        if columns[j].kind == "category":
            raise ValueError(f"{columns[j].label} is a category. {argument} must be numeric.")
        if argument == "mu_offset" and columns[j].kind == "number" and columns[j].is_complete:
            numbers[j] = columns[j].values
    ranges = {j: (float(x.min()), float(x.max())) for j, x in numbers.items()}
    few_valued = tuple(j for j, x in numbers.items() if _has_few_values(x, *ranges[j]))
    names = {j: table.name(j) for j in columns if j in readers or j == reserved.get("mu_offset")}
    conditions = {key: (j, table.name(j)) for key, j in reserved.items() if key != "mu_offset"}
    schema = Schema(table.names is not None, names, binary, table.keys, conditions)
    zones = {j: column.times.zone for j, column in columns.items() if column.times}
    return replace(schema, ranges=ranges, few_valued=few_valued, zones=zones), Data(columns, rows)


def _keys(variables: Sequence[Variable], terms: Sequence[Term]) -> Sequence[Hashable]:
    """Return what each variable spans. A factor spans the same whatever its reference is."""
    keys = [x.sources if x.has_reference else v for v, x in zip(variables, terms, strict=True)]
    return keys if len(set(keys)) == len(keys) else variables


def build_terms(
    wanted: Sequence[FormulaTerm], rows: TrainingRows, has_intercept: bool = True
) -> list[Term]:
    """Return the terms of one part or bracket, without its intercept."""
    terms: list[Term] = []
    built: dict[Variable, Sequence[Term]] = {}
    spanned: set[frozenset[Hashable]] = {frozenset()} if has_intercept else set()
    width = 0
    for asked in joined(wanted):
        variables = asked.variables
        if asked.is_penalised:
            beside = rows._replace(earlier=tuple(terms))
            added = varying_slope(asked, beside) if variables[1:] else variables[0].build(beside)
        else:
            built |= {v: v.build(rows) for v in variables if v not in built}
            added = built[variables[0]]
            inner = [built[v][0] for v in variables]
            products = code_factors(_keys(variables, inner), inner, spanned)
            if len(variables) > 1:
                added = [Interaction(asked.label, asked.sources, products)]
            elif not has_intercept:  # its first factor then has a column for every level
                added = [term for product in products for term in product] or added
        terms += [replace(term, identity=asked.identity) for term in added]
        width += sum(term.width for term in added if not term.is_random)
        require_within_limit(width, f"that counts the terms up to {asked.label}")
    return terms
