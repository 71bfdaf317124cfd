"""Finding the GB3 estimator inside pipelines, searches and selectors."""

from collections.abc import Iterator, Mapping
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import BaseGB3Regressor
from .._estimators.model import Model


def _not_ours(estimator: Any) -> ValueError:
    return ValueError(
        "Expected a GB3 estimator, a Pipeline that ends in one, or a search or selector over "
        f"either; found {type(estimator).__name__}."
    )


def is_multi(estimator: Any) -> bool:
    """Tell whether an estimator predicts one column for each of several taus."""
    return hasattr(estimator, "taus")


def layers(estimator: Any) -> Iterator[tuple[str, Any]]:
    """Yield each layer of an unfitted estimator with its parameter prefix, the GB3 one last."""
    prefix = ""
    while True:
        yield prefix, estimator
        if isinstance(estimator, BaseGB3Regressor):
            return
        if isinstance(estimator, Pipeline):
            name, estimator = estimator.steps[-1]
        elif getattr(estimator, "estimator", None) is not None and not is_multi(estimator):
            name, estimator = "estimator", estimator.estimator
        elif hasattr(estimator, "_inner") and not is_multi(estimator):
            name, estimator = "estimator", estimator._inner()  # a selector with its default
        else:
            raise _not_ours(estimator)
        prefix += f"{name}__"


def address(estimator: Any, fit_params: Mapping[str, Any]) -> dict[str, Any]:
    """Prefix weights and clusters as a Pipeline needs them when metadata routing is off."""
    steps = [layer.steps[-1][0] for _, layer in layers(estimator) if isinstance(layer, Pipeline)]
    prefix = "".join(f"{step}__" for step in steps)
    return {
        prefix + key if key in ("sample_weight", "clusters") else key: value
        for key, value in fit_params.items()
        if value is not None
    }


def unwrap(estimator: Any, X: Any = None, allow_multi: bool = False) -> tuple[Any, Any]:
    """Return the fitted GB3 estimator inside another, and X as that estimator sees it."""
    while True:
        if isinstance(estimator, Pipeline):
            for _, step in estimator.steps[:-1]:
                if X is not None and step is not None and step != "passthrough":
                    X = step.transform(X)
            estimator = estimator.steps[-1][1]
            continue
        if not hasattr(estimator, "fit"):
            raise _not_ours(estimator)
        check_is_fitted(estimator)
        if is_multi(estimator) and not allow_multi:
            raise ValueError(
                "This takes a model of one tau. Pass one of the wrapper's estimators_."
            )
        if isinstance(estimator, BaseGB3Regressor) or is_multi(estimator):
            return estimator, X
        if getattr(estimator, "refit", True) is False:
            raise ValueError("The search has refit=False, so it holds no fitted model.")
        if not hasattr(estimator, "best_estimator_"):
            raise _not_ours(estimator)
        estimator = estimator.best_estimator_


def fitted_model(estimator: Any) -> Model:
    """Return the coefficients of the fitted GB3 estimator inside another."""
    return unwrap(estimator)[0]._model()


def fitted_tau(estimator: Any) -> float:
    """Return the tau at which an estimator was fitted, whatever was set since."""
    return fitted_model(estimator).state["tau"]
