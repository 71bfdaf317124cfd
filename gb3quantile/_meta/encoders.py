"""What a Pipeline's encoders and imputers know of each column of X."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from .._typing import Array


def _names_after(step: Any, names: Array) -> Array:
    """Return the names of a step's outputs. One that gives none is taken to keep its columns."""
    try:
        return np.asarray(step.get_feature_names_out(getattr(step, "feature_names_in_", names)))
    except (AttributeError, ValueError):
        return names


def _chosen(names: Array, columns: Any) -> Array:
    """Return the names that an entry of a ColumnTransformer selects."""
    if isinstance(columns, slice):
        start, stop, place = columns.start, columns.stop, names.tolist().index
        start = place(start) if isinstance(start, str) else start
        return names[start : place(stop) + 1 if isinstance(stop, str) else stop : columns.step]
    keys = np.atleast_1d(columns)
    return names[keys] if keys.dtype.kind in "bi" else keys


def _by_column(steps: Iterable[Any], names: Array) -> Iterator[tuple[Any, list[str]]]:
    """Yield each transformer that holds no others, with the columns that it reads, in order.

    A column is followed by its name, without the prefixes that scikit-learn adds.
    """
    for step in (step for step in steps if hasattr(step, "transform")):
        names = getattr(step, "feature_names_in_", names)
        if isinstance(step, Pipeline):
            yield from _by_column((each for _, each in step.steps), names)
        elif isinstance(step, FeatureUnion):
            for _, each in step.transformer_list:
                yield from _by_column([each], names)
        elif isinstance(step, ColumnTransformer) and len(names) == step.n_features_in_:
            rest = names  # scikit-learn 1.6 warns whoever reads its own list of these
            for name, each, columns in step.transformers_:
                chosen = rest if name == "remainder" else _chosen(names, columns)
                rest = rest[~np.isin(rest, chosen)]
                yield from _by_column([each], chosen)
        else:
            yield step, [str(name).rpartition("__")[2] for name in names]
        names = _names_after(step, names)


def _is_known(value: Any) -> bool:
    same = value == value  # which is no boolean for pandas' NA
    return value is not None and (same is True or same is np.True_)


def fitted_levels(steps: Iterable[Any], names: Array) -> dict[str, list[Any]]:
    """Return the `categories_` of the encoders among some transformers, whose input has `names`."""
    levels: dict[str, list[Any]] = {}
    for step, columns in _by_column(steps, names):
        if len(categories := getattr(step, "categories_", ())) == len(columns):
            for name, values in zip(columns, categories, strict=True):
                levels.setdefault(name, list(filter(_is_known, values.tolist())))
    return levels


def imputed_columns(steps: Iterable[Any], names: Array) -> set[str]:
    """Return the columns that reach one of scikit-learn's imputers, which share one parameter."""
    found = _by_column(steps, names)
    return {name for step, columns in found if hasattr(step, "add_indicator") for name in columns}


def missing_values(steps: Iterable[Any], names: Array) -> dict[str, Any]:
    """Return what imputers take as missing in each column, if that is a value such as -999."""
    found = (
        (getattr(x, "missing_values", None), columns) for x, columns in _by_column(steps, names)
    )
    known = ((x.item() if isinstance(x, np.generic) else x, columns) for x, columns in found)
    return {name: value for value, columns in known if _is_known(value) for name in columns}
