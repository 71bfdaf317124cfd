"""The one way to the GB3 estimator inside pipelines, searches, selectors and their like."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.ensemble import StackingRegressor
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

from .._arguments import probabilities
from .._estimators.base import BaseRegressor, witness
from .._model.model import Model
from .._training.frame import ModelFrame
from .._typing import Array


class NotOursError(ValueError):
    """No single GB3 estimator lies inside."""


def is_grid(estimator: Any) -> bool:
    """Tell whether an estimator predicts one column for each of several taus."""
    return hasattr(estimator, "taus") and not isinstance(estimator, FrozenEstimator)


def _columns(names: list[str], X: Any) -> Any:
    return nw.from_native(X, eager_only=True).select(names).to_native()


def _inside(outer: Any, fitted: bool) -> tuple[str, Any, list[Any]]:
    """Return the next estimator in, its parameter name, and the transformers on the way to it."""
    if isinstance(outer, Pipeline):
        steps = [step for _, step in outer.steps[:-1] if step not in (None, "passthrough")]
        return outer.steps[-1][0], outer.steps[-1][1], steps
    if isinstance(outer, FrozenEstimator):
        return "estimator", outer.estimator, []
    if not fitted:
        inner = outer._inner() if hasattr(outer, "_inner") else getattr(outer, "estimator", None)
        return "estimator", inner, []
    if isinstance(outer, StackingRegressor):  # only once fitted: nothing here can refit a stack
        return "final_estimator", outer.final_estimator_, [outer]
    if isinstance(outer, RFE):  # it may have fitted to a frame, though `transform` gives an array
        is_named = hasattr(outer.estimator_, "feature_names_in_")
        by_name = FunctionTransformer(partial(_columns, outer.get_feature_names_out().tolist()))
        return "estimator", outer.estimator_, [by_name if is_named else outer]
    if getattr(outer, "refit", True) is False:
        raise ValueError("The search has refit=False, so it holds no fitted model.")
    return "estimator", getattr(outer, "best_estimator_", None), []


def layers(estimator: Any, fitted: bool, grids: bool = False) -> Iterator[tuple[str, Any, list]]:
    """Yield each layer with its parameter prefix and the transformers that lead to it.

    The last is the GB3 estimator, or a grid of them if `grids` allows that.
    """
    prefix, steps = "", list[Any]()
    while True:
        is_container = isinstance(estimator, Pipeline | FrozenEstimator)
        if fitted and hasattr(estimator, "fit") and not is_container:
            check_is_fitted(estimator)
        yield prefix, estimator, steps
        if isinstance(estimator, BaseRegressor) or (grids and is_grid(estimator)):
            return
        if is_grid(estimator):
            raise ValueError("This takes a model of one tau. Pass one of the grid's estimators_.")
        name, inner, steps = _inside(estimator, fitted)
        if inner is None:
            raise NotOursError(
                "Expected a GB3 estimator, a Pipeline that ends in one, or a search or selector "
                f"over either; found {type(estimator).__name__}."
            )
        prefix, estimator = f"{prefix}{name}__", inner


def refuse_stack(estimator: Any) -> None:
    """Refuse a question whose errors would have to allow for those of a stack's first models."""
    if any(isinstance(x, StackingRegressor) for _, x, _ in layers(estimator, True, grids=True)):
        raise ValueError(
            "A StackingRegressor is for prediction: the errors of an effect or a curve would take "
            "its first models as known, and be far too small. Fit a GB3 estimator to the columns "
            "themselves, or use sklearn.inspection.PartialDependenceDisplay, which has no errors."
        )


def unwrap(estimator: Any, X: Any = None, grids: bool = False) -> tuple[Any, Any]:
    """Return the fitted GB3 estimator inside another, and X as that estimator sees it."""
    nested = list(layers(estimator, True, grids))
    for step in (step for _, _, steps in nested for step in steps if X is not None):
        X = step.transform(X)
    return nested[-1][1], X


def members(estimator: Any, X: Any = None) -> list[tuple[Any, Any]]:
    """Return the fitted GB3 estimator inside another, or each of a grid's, with X as it sees it."""
    inner, seen = unwrap(estimator, X, grids=True)
    return [unwrap(member, seen) for member in (inner.estimators_ if is_grid(inner) else [inner])]


def fitted_model(estimator: Any) -> Model:
    """Return the fitted model inside an estimator."""
    return unwrap(estimator)[0]._model


def fit_and_watch(estimator: Any, X: Any, y: Any, fit_params: dict[str, Any]) -> ModelFrame | None:
    """Fit an estimator. Return the model frame of its final GB3 step, or None if that is frozen.

    Nothing else can tell: `fit_transform` may differ from `transform`, as a TargetEncoder's does,
    and only scikit-learn knows where it routes the weights.
    """
    last: dict[str, Any] = {}
    token = witness.set(last)
    try:
        estimator.fit(X, y, **fit_params)
    finally:
        witness.reset(token)
    return last["frame"] if last.get("estimator") is unwrap(estimator)[0] else None


def address(estimator: Any, fit_params: Mapping[str, Any]) -> dict[str, Any]:
    """Prefix weights and clusters as a Pipeline needs them when metadata routing is off."""
    pipelines = (layer for _, layer, _ in layers(estimator, False) if isinstance(layer, Pipeline))
    prefix = "".join(f"{pipeline.steps[-1][0]}__" for pipeline in pipelines)
    return {
        prefix + key if key in ("sample_weight", "clusters") else key: value
        for key, value in fit_params.items()
        if value is not None
    }


def grid_levels(fitted: Array, taus: Any) -> tuple[Array, Array]:
    """Return increasing levels, and their places among those that a grid has fitted."""
    levels = np.unique(probabilities(fitted if taus is None else taus, "taus"))
    matches = np.isclose(levels[:, None], fitted, rtol=0, atol=1e-12)
    if not matches.any(axis=1).all():
        raise ValueError(f"taus must be among those that were fitted: {fitted.tolist()}.")
    return levels, matches.argmax(axis=1)
