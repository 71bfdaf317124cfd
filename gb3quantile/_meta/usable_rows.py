"""The rows of the user's table that a question about a fitted estimator reads."""

from collections.abc import Callable
from typing import Any

from .._tables.column import Column
from .._tables.missing import complete_rows, drops
from .._tables.rowset import RowSet
from .._tables.vectors import read_weights
from .._typing import Array
from .nesting import members


def usable_rows(
    estimator: Any,
    X: Any,
    rows: RowSet,
    sample_weight: Any,
    further: Callable[[], list[Column]] = list,
    **reading: Any,
) -> tuple[RowSet, Array | None, int]:
    """Return those of positive weight, their weights, and how many were dropped as incomplete.

    A row is incomplete if it lacks one of the `further` columns, or one that a model gets from its
    transformers. `reading` says which of those the model needs, as in its `_data`.
    """
    if any(drops(model) for model, _ in members(estimator)):
        read = (model._data(seen, **reading) for model, seen in members(estimator, X))
        columns = [x for data in read for x in data.columns.values()]
        if any(len(x.values) != len(rows) for x in columns):
            raise ValueError("Found inconsistent numbers of samples in X and y.")
        rows = complete_rows([*columns, *further()], rows)
    return *read_weights(sample_weight, rows), rows.total - len(rows)
