"""From the ways a user can name columns to their positions."""

from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.compose import make_column_selector

from .._tables.rowset import first_few
from .._tables.table import Table
from .._warnings import ColumnLabelWarning, warn

# BFGS and the covariance hold p x p matrices, and take time in proportion to p**3.
MAX_COEFFICIENTS = 2000

_KEEP_NAMES = (
    "Pass a DataFrame, or give positions. In a Pipeline, an earlier step has dropped the names: "
    "call pipeline.set_output(transform='pandas'), with sparse_output=False in any OneHotEncoder."
)


def require_within_limit(n_coefficients: int, cause: str) -> None:
    """Refuse a design that is too wide to fit."""
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model needs at least {n_coefficients:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}: {cause}. Use fewer columns, or merge rare levels. One factor "
            "of any size can enter as a random intercept, (1 | g)."
        )


def unknown_name(name: str, names: Sequence[str], argument: str) -> ValueError:
    """Return the error for a name that is not among `names`, with the likeliest way out."""
    prefixed = [other for other in names if other.endswith(f"__{name}")]
    expanded = [other for other in names if other.rpartition("__")[2].startswith(f"{name}_")]
    folded = {other.casefold(): other for other in names}
    if name.startswith("(") and "|" in name:
        advice = "Random effects need a formula in place of a list, as in 'x + (1 | g)'."
    elif inner := [other for other in names if f"({other})" in name]:
        advice = f"Name the column itself, {inner[0]!r}."
        if argument in ("columns", "step"):
            advice += " For a logged column, pass a proportional step, such as step='10%'."
    elif prefixed:
        advice = (
            f"An earlier step has prefixed it: use {prefixed[0]!r}, or set "
            "verbose_feature_names_out=False in the ColumnTransformer."
        )
    elif len(expanded) > 1:
        advice = (
            f"Did you mean {expanded[0]!r}? If an earlier step expanded the column, select all "
            f"of its outputs with make_column_selector({name + '_'!r})."
        )
    elif close := get_close_matches(name.casefold(), folded, n=1, cutoff=0.5):
        advice = f"Did you mean {folded[close[0]]!r}?"
    elif expanded:
        advice = f"Did you mean {expanded[0]!r}?"
    else:
        advice = f"The columns are {first_few(names)}."
        if names and names[0].rpartition("__")[2].startswith("x0"):
            advice += f" {_KEEP_NAMES}"
    return ValueError(f"{argument} names the unknown column {name!r}. {advice}")


def _is_position(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def resolve_one(key: Any, table: Table, argument: str) -> int:
    """Return the position of the column with this name or position."""
    if _is_position(key):
        if not -table.n_columns <= key < table.n_columns:
            raise ValueError(
                f"{argument} has the position {key}, but X has {table.n_columns} feature(s). "
                "Positions count from 0."
            )
        labels = table.labels if table.names is None else None
        if labels is not None and key in labels and labels[key] != key:
            warn(
                f"{argument} has {key}, which is taken as a position: the column labelled "
                f"{labels[key]!r}, and not the one labelled {key}. To choose by label, turn the "
                "labels into names with X.rename(columns=str), and pass those.",
                ColumnLabelWarning,
            )
        return int(key) % table.n_columns
    if not isinstance(key, str):
        raise ValueError(f"{argument} has {key!r}, which is not a column name or position.")
    key = str(key)
    if table.names is None:
        raise ValueError(
            f"{argument} names the column {key!r}, but X has no column names. {_KEEP_NAMES}"
        )
    if key not in table.names:
        raise unknown_name(key, table.names, argument)
    if table.names.count(key) > 1:
        raise ValueError(
            f"{argument} names {key!r}, which several columns of X share. Rename them."
        )
    return table.names.index(key)


def _call(selector: Any, table: Table, argument: str) -> Any:
    try:
        chosen = selector(table.source)
    except (ValueError, AttributeError, TypeError) as error:
        if table.is_pandas:
            raise
        advice = "Convert X with .to_pandas(), or list the names." if table.names else _KEEP_NAMES
        raise ValueError(
            f"{argument} is a callable that failed on X, which is not a pandas DataFrame "
            f"({error}). {advice}"
        ) from error
    if table.is_pandas and table.names is None and isinstance(selector, make_column_selector):
        return table.source.columns.isin(chosen)  # it gives labels, and not positions
    return chosen


def _slice(span: slice, table: Table, argument: str) -> range:
    """Treat names as ColumnTransformer does: a slice includes the one it stops at."""
    start, stop = span.start, span.stop
    if isinstance(start, str):
        start = resolve_one(start, table, argument)
    if isinstance(stop, str):
        stop = resolve_one(stop, table, argument) + (1 if (span.step or 1) > 0 else -1)
        stop = None if stop < 0 else stop
    return range(table.n_columns)[start : stop : span.step]


def resolve(assignment: Any, table: Table, argument: str, left_out: Collection[int]) -> list[int]:
    """Return the positions that a column assignment stands for. "all" skips `left_out`."""
    if callable(assignment):
        assignment = _call(assignment, table, argument)
    if assignment is None:
        return []
    everything = isinstance(assignment, str) and assignment == "all"
    if everything or isinstance(assignment, slice):
        span = range(table.n_columns) if everything else _slice(assignment, table, argument)
        require_within_limit(len(span), f"{argument} has {len(span):,} columns")
        return [position for position in span if not (everything and position in left_out)]
    if isinstance(assignment, str) or not isinstance(assignment, Iterable):
        assignment = [assignment]
    if isinstance(assignment, set | frozenset | dict):
        raise ValueError(f"{argument} must be a list, since a set or dict gives no clear order.")
    keys = list(assignment)
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        if len(keys) != table.n_columns:
            raise ValueError(
                f"{argument} is a boolean mask of length {len(keys)}, but X has "
                f"{table.n_columns} feature(s)."
            )
        require_within_limit(sum(keys), f"{argument} has {sum(keys):,} columns")
        return np.flatnonzero(keys).tolist()
    require_within_limit(len(keys), f"{argument} has {len(keys):,} columns")
    return [resolve_one(key, table, argument) for key in keys]
