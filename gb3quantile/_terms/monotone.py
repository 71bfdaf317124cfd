"""Reading `monotonic_cst`, and keeping its columns out of the terms that could not follow it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import is_number
from .._tables.rowset import RowSet
from .._tables.table import Table
from .assignment import resolve_one
from .bare_column import ColumnVariable
from .formula.parser import Formula
from .formula.syntax import Source
from .process import ProcessVariable
from .smooth import SmoothVariable
from .variable import FormulaTerm

ARGUMENT = "monotonic_cst"


def by_label(given: Any) -> Any:
    """Return constraints as a dict if they are labelled by columns' names, as a Series may be."""
    is_labelled = hasattr(given, "keys") and any(isinstance(key, str) for key in dict(given))
    return dict(given) if is_labelled else given


def read_constraints(given: Any, table: Table) -> dict[int, int]:
    """Return the sign of each constrained column, by its position."""
    if given is None:
        return {}
    if isinstance(given := by_label(given), Mapping):
        if table.names is None and (name := next((x for x in given if isinstance(x, str)), None)):
            raise ValueError(
                f"{ARGUMENT} names the column {name!r}, but X has no column names. Pass a "
                "DataFrame, or give a list with an entry for each column. After a transformer, "
                "call set_output(transform='pandas'). RFE drops columns, so cannot keep "
                "constraints: use GB3CovariateSelector."
            )
        signs = {resolve_one(key, table, ARGUMENT): sign for key, sign in given.items()}
        if len(signs) < len(given):
            raise ValueError(f"{ARGUMENT} names one column twice: {given!r}.")
    elif (entries := np.asarray(given, dtype=object)).shape == (table.n_columns,):
        signs = dict(enumerate(entries))
    else:
        raise ValueError(
            f"{ARGUMENT} must be a dict from column to 1, -1 or 0, such as {{'age': 1}}, or have "
            f"one entry for each of the {table.n_columns} columns of X; got {given!r}."
        )
    for j, sign in signs.items():
        if not (is_number(sign) and sign in (1, -1, 0)):
            raise ValueError(
                f"{ARGUMENT} must be 1 (rising), -1 (falling) or 0 (free), and has {sign!r} for "
                f"{table.name(j)!r}."
            )
    return {j: int(sign) for j, sign in sorted(signs.items()) if sign}


def _without(term: FormulaTerm, columns: list[ColumnVariable]) -> FormulaTerm | None:
    """Take some columns out of any ``gp(all)`` in a term. Return None if that leaves it empty."""
    each = [
        x.without(columns) if isinstance(x, ProcessVariable) and x.from_all else x
        for x in term.variables
    ]
    return None if None in each else replace(term, variables=tuple(filter(None, each)))


def _marked(term: FormulaTerm, positions: Collection[int]) -> FormulaTerm:
    """Tell a smooth that it is constrained."""
    first, *others = term.variables
    if others or type(first) is not SmoothVariable or set(first.sources).isdisjoint(positions):
        return term
    return replace(term, variables=(replace(first, is_monotone=True),))


def for_constraints(
    terms: list[FormulaTerm], positions: Collection[int], table: Table, rows: RowSet
) -> list[FormulaTerm]:
    """Return a part's terms with some columns out of ``gp(all)``, and with one line for each.

    A column that only ``gp(all)`` held gets the term that ``s(all)`` would give it. And
    ``x + s(x)`` becomes ``s(x)``, which is the same model, since a curve must own its line to rise.
    """
    columns = [ColumnVariable.at(table, j) for j in positions]
    kept = [own for term in terms if (own := _without(term, columns))]
    before, after = ({j for term in some for j in term.sources} for some in (terms, kept))
    if lost := before - after:
        others = set(range(table.n_columns)) - lost
        kept += Formula(Source("s(all)", ARGUMENT, table), rows).terms(others)
    alone = (term.variables[0] for term in kept if not term.variables[1:])
    smoothed = {x.expression for x in alone if type(x) is SmoothVariable}
    lines = {FormulaTerm((x,)) for x in columns if x.expression in smoothed}
    kept = [_marked(term, positions) for term in kept if term not in lines]
    return sorted(kept, key=lambda term: term.order)
