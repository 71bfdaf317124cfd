"""Seeing what the GB3 estimator inside a wrapper was fitted on."""

from typing import Any

from .._estimators.base import witness
from .._model.training import Training
from .nesting import unwrap


def fit_and_watch(estimator: Any, X: Any, y: Any, fit_params: dict[str, Any]) -> Training | None:
    """Fit an estimator. Return what its final GB3 step was trained on, or None if it is frozen.

    Nothing else can tell: `fit_transform` may differ from `transform`, as a TargetEncoder's does,
    and only scikit-learn knows where it routes the weights.
    """
    last: dict[Any, Any] = {}
    token = witness.set(last)
    try:
        estimator.fit(X, y, **fit_params)
    finally:
        witness.reset(token)
    return last["training"] if last.get("estimator") is unwrap(estimator)[0] else None
