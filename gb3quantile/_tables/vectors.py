"""The arguments with one value a row: y, sample weights and clusters."""

from dataclasses import replace
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from .._typing import Array
from .._warnings import warn
from .column import Column, count_rows, read_column, require_complete, unmask
from .table import Table
from .text import as_numbers


def _read_vector(values: Any, label: str, n_rows: int) -> Column:
    if sparse.issparse(values):
        raise ValueError(f"{label} is sparse. Pass a dense vector.")
    given, values = values, nw.from_native(values, pass_through=True, allow_series=True)
    if not isinstance(values, nw.Series | nw.DataFrame):
        given = values = np.asarray(unmask(values))
    shape = tuple(values.shape)
    if len(shape) != 1 and shape[1:] != (1,):
        raise ValueError(f"{label} should be a 1d array, but has shape {shape}.")
    if shape[0] != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {count_rows(n_rows)} and {label} has "
            f"{shape[0]:,}."
        )
    if len(shape) == 1:
        return read_column(values, label)
    warn(
        f"A column-vector {label} was passed when a 1d array was expected. Pass a Series, or use "
        "ravel().",
        DataConversionWarning,
    )
    return replace(Table(given).column(0), label=label)


def read_numbers(y: Any, n_rows: int) -> Array:
    """Return y as finite floats."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    name = getattr(y, "name", None)
    label = f"y ({name!r})" if isinstance(name, str) and name else "y"
    return as_numbers(replace(_read_vector(y, "y", n_rows), label=label))


def read_response(y: Any, n_rows: int, bounds: tuple[float, float], closed: bool) -> Array:
    """Return y, checked to lie between the bounds, or on them if `closed`."""
    y = read_numbers(y, n_rows)
    lower, upper = bounds
    least, most = y.min(), y.max()
    if least < lower or most > upper:
        advice = "Set bounds to the interval that y can take, or correct those rows."
        if least >= 0 and most <= 100 and bounds == (0, 1):
            advice = "If these are percentages, set bounds=(0, 100); if not, correct those rows."
        outside, on = np.sum((y < lower) | (y > upper)), np.sum((y == lower) | (y == upper))
        also = f", and on them in {count_rows(int(on))}" if on and not closed else ""
        raise ValueError(
            f"y is outside the bounds ({lower:g}, {upper:g}) in {count_rows(int(outside))}{also}: "
            f"it runs from {least:.10g} to {most:.10g}. {advice}"
        )
    if not closed and (least == lower or most == upper):
        low, high = int(np.sum(y == lower)), int(np.sum(y == upper))
        raise ValueError(
            f"y is on the bounds in {count_rows(low + high)} ({low:,} at {lower:g}, {high:,} at "
            f"{upper:g}), where the GB3 density is undefined. Use InflatedGB3QuantileRegressor, "
            "which models such values; dropping or nudging them biases every quantile."
        )
    return y


def read_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Return non-negative weights that are not all zero, or None."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, float(sample_weight))
    weights = as_numbers(_read_vector(sample_weight, "sample_weight", n_rows))
    if negative := int(np.sum(weights < 0)):
        raise ValueError(
            f"sample_weight is negative in {count_rows(negative)}. Weights count rows, so they "
            "must be 0 or more."
        )
    if not weights.any():
        raise ValueError("sample_weight is all zero. At least some weights must be non-zero.")
    return weights


def read_clusters(clusters: Any, present: Array) -> Array:
    """Return codes from 0, with no gaps, for the cluster labels of the rows that are present."""
    if isinstance(clusters, str):
        raise ValueError(f"clusters takes one label a row, not a name: pass X[{clusters!r}].")
    column = _read_vector(clusters, "clusters", len(present))
    require_complete(column)
    labels = column.values
    if not column.is_coded and np.abs(labels).max() >= 2**53:  # floats merge such labels
        labels = np.asarray(clusters).ravel()
    codes = np.unique(labels[present], return_inverse=True)[1]
    if not codes.any():
        raise ValueError("clusters has one label. There must be many, and at least 2.")
    return codes


def weighted_mean(values: Array, sample_weight: Any) -> float:
    """Return the mean over rows. A row of weight 0 is absent, even if its value is infinite."""
    weights = read_weights(sample_weight, len(values))
    if weights is None:
        return float(values.mean())
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))
