"""The rows whose y carries information, which are the only ones that a fit or a score reads."""

from typing import Any

from .._typing import Array
from .rowset import RowSet
from .table import Table
from .trials import read_trials
from .vectors import read_weights


def informative_rows(
    table: Table, rows: RowSet, sample_weight: Any, trials: int | None
) -> tuple[RowSet, Array | None]:
    """Return those among some rows, and their weights: all but rows of weight 0 or 0 trials."""
    rows, weights = read_weights(sample_weight, rows)
    if trials is None or (counted := read_trials(table.column(trials, rows)) > 0).all():
        return rows, weights
    if not counted.any():
        raise ValueError(f"Every row has 0 trials. Check that {table.name(trials)!r} counts them.")
    return rows.take(counted), None if weights is None else weights[counted]
