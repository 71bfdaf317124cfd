"""Reading y as a family needs it, with the weights and any trials."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._likelihood.family import Family
from .._tables.column import Column
from .._tables.response import within_bounds
from .._tables.rowset import RowSet
from .._tables.schema import Data, Schema
from .._tables.table import Table
from .._tables.trials import observed_rates, read_trials
from .._tables.vectors import read_weights, read_y
from .._typing import Array


class Present(NamedTuple):
    """The rows that carry information, and their weights."""

    rows: RowSet
    weights: Array | None


def present_rows(table: Table, sample_weight: Any, trials: int | None) -> Present:
    """Leave out the rows of weight 0, and those whose column of trials holds 0."""
    rows, weights = read_weights(sample_weight, table.rows)
    if trials is None or (counted := read_trials(table.column(trials, rows)) > 0).all():
        return Present(rows, weights)
    if not counted.any():
        raise ValueError(f"Every row has 0 trials. Check that {table.name(trials)!r} counts them.")
    return Present(rows.take(counted), None if weights is None else weights[counted])


def read_response(family: Family, y: Any, rows: RowSet, trials: Array | None) -> tuple[Column, int]:
    """Return y on some rows, and how many values were moved onto a bound."""
    if trials is None:
        given = read_y(y, rows)
        values = within_bounds(given, family.bounds, family.takes_bounds)
        return replace(given, values=values), int(np.sum(values != given.values))
    given, values = read_y(y, rows if trials.all() else rows.take(trials > 0)), np.zeros(len(rows))
    values[trials > 0] = given.values  # the rest may be the NaN of 0 / 0
    given = replace(given, values=values, rows=replace(rows, index=given.rows.index))
    return replace(given, values=observed_rates(given, trials, family.bounds)), 0


def trials_of(schema: Schema, data: Data) -> Array | None:
    """Return the trials, if the model has them."""
    return None if schema.trials is None else read_trials(data.columns[schema.trials])
