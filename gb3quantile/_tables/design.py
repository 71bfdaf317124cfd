"""The coding of used columns as terms: learnt at fit, and applied unchanged at prediction."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from .._spans import consecutive
from .._typing import Array
from .assignment import require_within_limit
from .column import Column, count_rows, require_complete
from .table import Table
from .text import date_error, require_categories, text_error, warn_of_near_duplicates


class Coding(TypedDict):
    """How one column enters the model. It is saved with the estimator, so it holds builtins."""

    name: str
    levels: list[Any] | None  # of a factor, with the reference first; None for numbers
    binary: bool  # numbers that were all 0 or 1


Codings = Mapping[int, Coding]
Values = Mapping[int, Array]  # by position: floats, or codes into the coding's levels


def as_numbers(column: Column, label: str) -> Array:
    """Return a column that must be numeric as finite floats."""
    if column.kind == "date":
        raise date_error(column, label)
    if column.is_coded and any(isinstance(level, str) for level in column.levels):
        raise text_error(Column("text", column.values, list(map(str, column.levels))), label)
    if column.is_coded:
        column = Column("number", np.array([*column.levels, np.nan], dtype=float)[column.values])
    require_complete(column, label)
    return column.values


def _term_levels(coding: Coding) -> range:
    """Return the codes that get a term. A lone level gets one, to be reported as aliased."""
    n_levels = len(coding["levels"] or ())
    return range(min(1, n_levels - 1), n_levels)


def width(coding: Coding) -> int:
    """Return the number of terms that a column gives."""
    return 1 if coding["levels"] is None else len(_term_levels(coding))


def _learn_column(table: Table, position: int) -> tuple[Coding, Array]:
    column, label = table.column(position), table.label(position)
    if column.kind == "date":
        raise date_error(column, label)
    if column.kind == "text":
        require_categories(column, label)
    require_complete(column, label)
    values, levels, binary = column.values, None, False
    if column.kind == "boolean":
        values, levels = values.astype(np.intp), [False, True]
    elif column.is_coded:
        levels = column.levels
        require_within_limit(len(levels), f"{table.name(position)!r} has {len(levels):,} levels")
        if column.kind == "text":
            warn_of_near_duplicates(column, label)
    else:
        binary = bool(np.all((values == 0) | (values == 1)))
    return Coding(name=table.name(position), levels=levels, binary=binary), values


def learn(
    table: Table, parts: Mapping[str, Sequence[int]], offset: int | None
) -> tuple[dict[int, Coding], dict[int, Array]]:
    """Read the used columns of the training table. Return their codings and their values."""
    n_terms = sum(1 + len(positions) for positions in parts.values())
    require_within_limit(n_terms, "that counts the columns and intercept of each part")
    codings, values = {}, {}
    for position in sorted({position for positions in parts.values() for position in positions}):
        codings[position], values[position] = _learn_column(table, position)
        uses = sum(positions.count(position) for positions in parts.values())
        n_terms += uses * (width(codings[position]) - 1)
        require_within_limit(n_terms, f"that counts the levels of {table.name(position)!r}")
    if offset is not None:
        label = f"{table.label(offset)}, the mu_offset,"
        column = table.column(offset)
        if column.kind == "category":
            raise ValueError(f"{label} is a category. An offset must be numeric.")
        numbers = as_numbers(column, label)
        values.setdefault(offset, numbers)
        codings.setdefault(offset, Coding(name=table.name(offset), levels=None, binary=False))
    return codings, values


def _as_codes(column: Column, levels: list[Any], label: str) -> Array:
    require_complete(column, label)
    if column.is_coded:
        found, codes = column.levels, column.values
    else:
        distinct, codes = np.unique(column.values, return_inverse=True)
        found = [int(x) if x.is_integer() else x for x in distinct.tolist()]
    # By value first, then by spelling: polars declares 1, 2, 3 as the categories "1", "2", "3".
    known = {str(level): k for k, level in enumerate(levels)}
    known |= {level: k for k, level in enumerate(levels)}
    lookup = np.array([known.get(level, known.get(str(level), -1)) for level in found])
    codes = lookup[codes]
    if unseen := [level for level, code in zip(found, lookup, strict=True) if code < 0]:
        raise ValueError(
            f"{label} has levels that were unseen at fit, in {count_rows(int((codes < 0).sum()))}: "
            f"{', '.join(map(repr, unseen[:5]))}{' and more' if len(unseen) > 5 else ''}. It was "
            f"fitted with {levels[:8]}{' and more' if len(levels) > 8 else ''}. Map the new levels "
            "to known ones, or merge rare levels before fitting."
        )
    return codes


def read(table: Table, codings: Codings, named: bool) -> dict[int, Array]:
    """Read the used columns of a new table. `named` tells whether the training one had names."""
    values = {}
    for position, coding in codings.items():
        if named and table.names is not None and table.name(position) != coding["name"]:
            raise ValueError(
                f"Column {position} of X is {table.name(position)!r}, but was {coding['name']!r} "
                "at fit. Pass the same columns in the same order."
            )
        column, label = table.column(position), f"Column {coding['name']!r} of X"
        levels = coding["levels"]
        values[position] = (
            as_numbers(column, label) if levels is None else _as_codes(column, levels, label)
        )
    return values


def term_names(codings: Codings, positions: Sequence[int]) -> list[str]:
    """Return distinct names for the intercept and each term."""
    names = {"intercept": None}
    for position in positions:
        name, levels = codings[position]["name"], codings[position]["levels"]
        codes = _term_levels(codings[position])
        for term in [name] if levels is None else [f"{name}[{levels[k]}]" for k in codes]:
            unique, copy = term, 1
            while unique in names:
                copy += 1
                unique = f"{term} ({copy})"
            names[unique] = None
    return list(names)


def term_spans(codings: Codings, positions: Sequence[int]) -> list[slice]:
    """Return the place of each column's terms among a part's slopes."""
    return consecutive(width(codings[position]) for position in positions)


def matrix(codings: Codings, values: Values, positions: Sequence[int], n_rows: int) -> Array:
    """Return a new array of a part's terms, as (term, row), without the intercept."""
    spans = term_spans(codings, positions)
    terms = np.empty((spans[-1].stop if spans else 0, n_rows))
    for position, span in zip(positions, spans, strict=True):
        if codings[position]["levels"] is None:
            terms[span] = values[position]
        else:
            terms[span] = values[position] == np.array(_term_levels(codings[position]))[:, None]
    return terms


def predictor(codings: Codings, values: Values, positions: Sequence[int], coef: Array) -> Array:
    """Return a linear predictor without building its matrix. With no columns it has length 1."""
    eta = coef[:1]
    for position, span in zip(positions, term_spans(codings, positions), strict=True):
        slopes = coef[1:][span]
        if codings[position]["levels"] is None:
            eta = eta + slopes[0] * values[position]
        else:
            eta = eta + np.r_[0.0, slopes][values[position]]
    return eta
