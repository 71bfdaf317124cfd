"""The arguments with one value a row: y, sample weights and clusters."""

from dataclasses import replace
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from .._typing import Array
from .._warnings import RowOrderWarning, warn
from .column import Column, read_column, require_complete, unmask
from .disguised_text import as_numbers, refuse_intervals
from .rowset import RowSet, count_rows, index_of

_TWO_COLUMNS = (
    "For successes and failures, as in R's cbind(k, n - k), pass the rate k / n as y, put n in a "
    "column of X, and name that in BinomialGB3QuantileRegressor(trials=...)."
)


def _warn_if_reordered(index: Any, label: str, rows: RowSet) -> None:
    """Warn of the same labels in another order. Different labels are usually a reset index."""
    if index is None or rows.index is None or index.equals(rows.index):
        return
    if index.nlevels == rows.index.nlevels and set(index) == set(rows.index):
        moved = np.asarray(index.to_numpy() != rows.index.to_numpy())
        warn(
            f"{label} holds the row labels of X in another order. Rows are matched by position, so "
            f"{count_rows(int(moved.sum()))} may be mismatched. "
            f"{RowSet(rows.total, rows.index).first(moved)} Pass {label}.loc[X.index], or "
            f"{label}.to_numpy() if the positions are right.",
            RowOrderWarning,
        )


def read_vector(values: Any, label: str, rows: RowSet) -> Column:
    """Read some rows of an argument that has one value for each."""
    if sparse.issparse(values):
        raise ValueError(f"{label} is sparse. Pass a dense vector.")
    given, values = values, nw.from_native(values, pass_through=True, allow_series=True)
    if not isinstance(values, nw.Series | nw.DataFrame):
        given = values = np.asarray(unmask(values))
    shape = tuple(values.shape)
    if len(shape) != 1 and shape[1:] != (1,):
        advice = _TWO_COLUMNS if label == "y" and shape[1:] == (2,) else "Pass one value a row."
        raise ValueError(f"{label} should be a 1d array, but has shape {shape}. {advice}")
    if shape[0] != rows.total:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {count_rows(rows.total)} and {label} "
            f"has {shape[0]:,}."
        )
    index = index_of(given)
    _warn_if_reordered(index, label, rows)
    if len(shape) == 2:
        warn(
            f"A column-vector {label} was passed when a 1d array was expected. Pass a Series, or "
            "use ravel().",
            DataConversionWarning,
        )
        values = values[:, 0]
    return read_column(values, label, rows if index is None else replace(rows, index=index))


def read_y(y: Any, rows: RowSet, missing: bool = False) -> Column:
    """Return y as a column of floats, which are finite unless `missing` allows gaps."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    name = getattr(y, "name", None)
    label = f"y ({name!r})" if isinstance(name, str) and name else "y"
    column = replace(read_vector(y, "y", rows), label=label)
    if missing and column.kind == "number":
        return column
    refuse_intervals(column)
    return replace(column, kind="number", values=as_numbers(column))


def are_whole(weights: Array) -> bool:
    """Tell whether some weights could count rows."""
    return np.allclose(weights, np.rint(weights), rtol=1e-12, atol=0)


def read_weights(sample_weight: Any, rows: RowSet) -> tuple[RowSet, Array | None]:
    """Return the rows of positive weight, which are the only ones to be read, and their weights."""
    if sample_weight is None:
        return rows, None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(rows.total, float(sample_weight))
    column = read_vector(sample_weight, "sample_weight", rows)
    weights = as_numbers(column)
    if (negative := weights < 0).any():
        raise ValueError(
            f"sample_weight is negative in {count_rows(int(negative.sum()))}. "
            f"{column.rows.first(negative, weights)} Weights count rows, so they must be 0 or more."
        )
    if not weights.any():
        raise ValueError("sample_weight is all zero. At least some weights must be non-zero.")
    return (rows, weights) if weights.all() else (rows.take(weights > 0), weights[weights > 0])


def read_clusters(clusters: Any, rows: RowSet) -> Array:
    """Return codes from 0, with no gaps, for the rows' cluster labels."""
    if isinstance(clusters, str):
        raise ValueError(f"clusters takes one label a row, not a name: pass X[{clusters!r}].")
    column = read_vector(clusters, "clusters", rows)
    require_complete(column)
    codes = column.distinct[1]
    if not codes.any():
        raise ValueError("clusters has one label. There must be many, and at least 2.")
    return codes
