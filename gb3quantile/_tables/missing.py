"""The rows that have every value which a model reads, for ``missing="drop"``."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arguments import choice
from .._typing import Array
from .column import Column
from .rowset import RowSet
from .vectors import read_vector


def drops(estimator: Any) -> bool:
    """Tell whether an estimator leaves out incomplete rows."""
    return choice(estimator.missing, "missing", ("error", "drop")) == "drop"


def with_y(columns: Iterable[Column], y: Any, rows: RowSet) -> list[Column]:
    """Return some columns, and y as one more if it is given."""
    return [*columns, *([] if y is None else [read_vector(y, "y", rows)])]


def are_complete(columns: Iterable[Column], rows: RowSet) -> Array:
    """Mark the rows that have a value in every one of some columns."""
    return ~np.any([np.zeros(len(rows), dtype=bool), *(x.missing for x in columns)], axis=0)


def complete_rows(columns: list[Column], rows: RowSet) -> RowSet:
    """Return those rows, of which there must be some."""
    if (complete := are_complete(columns, rows)).all():
        return rows
    if not complete.any():
        worst = max(columns, key=lambda column: column.missing.sum())
        raise ValueError(
            f"Every row has a missing value, so missing='drop' leaves none. {worst.label} has the "
            f"most: {worst.missing.sum():,} of {len(rows):,}. Fill it in, or leave it out."
        )
    return rows.take(complete)
