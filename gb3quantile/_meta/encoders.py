"""The levels that a Pipeline's encoders were fitted with, by the column of X that they read."""

from collections.abc import Iterable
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
        by_name = isinstance(columns.start, str) or isinstance(columns.stop, str)
        return names[:0] if by_name else names[columns]
    keys = np.atleast_1d(columns)
    return names[keys] if keys.dtype.kind in "bi" else keys


def fitted_levels(steps: Iterable[Any], names: Array) -> dict[str, list[Any]]:
    """Return the `categories_` of every encoder among some transformers, whose input has `names`.

    A column is followed by its name, without the prefixes that scikit-learn adds.
    """
    levels: dict[str, list[Any]] = {}
    for step in (step for step in steps if hasattr(step, "transform")):
        names, inner = getattr(step, "feature_names_in_", names), []
        if isinstance(step, Pipeline):
            inner = [([each for _, each in step.steps], names)]
        elif isinstance(step, FeatureUnion):
            inner = [([each], names) for _, each in step.transformer_list]
        elif isinstance(step, ColumnTransformer) and len(names) == step.n_features_in_:
            inner = [([each], _chosen(names, columns)) for _, each, columns in step.transformers_]
        elif len(categories := getattr(step, "categories_", ())) == len(names):
            for name, values in zip(names, categories, strict=True):
                known = [x for x in values.tolist() if x is not None and (x == x) is True]
                levels.setdefault(str(name).rpartition("__")[2], known)
        for arguments in inner:
            levels = fitted_levels(*arguments) | levels
        names = _names_after(step, names)
    return levels
