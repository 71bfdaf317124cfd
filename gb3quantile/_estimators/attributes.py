"""The public fitted attributes, read from the fitted model."""

from typing import Any

import numpy as np

from .._likelihood.gb3 import GB3_PARTS
from .._model.model import FittedGroup, Model


def _coefficients(model: Model) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for name in model.family.penalty_arguments:
        prefix, part = "" if name == "mu" else f"{name}_", model.parts.get(name)
        coef = np.empty(0) if part is None else part.coef.copy()
        if name not in model.family.shared:
            attributes[f"{prefix}intercept_"] = float(coef[0]) if coef.size else -np.inf
            coef = coef[1:]
        attributes[f"{prefix}coef_"] = coef
    return attributes


def _effects(group: FittedGroup) -> dict[Any, tuple[float, float]]:
    pairs = zip(group.effects.tolist(), group.std_errors.tolist(), strict=True)
    return dict(zip(group.term.keys, pairs, strict=True))


def fitted_attributes(model: Model) -> dict[str, Any]:
    """Return them by name. They are copies, so that changing one cannot change a prediction."""
    covariance, outcome = None, model.outcome
    if model.root is not None:
        root = np.where(model.undefined[:, None], np.nan, model.root)
        with np.errstate(over="ignore", invalid="ignore"):
            covariance = root @ root.T
    groups = {f"{part}:{group.term.name}": group for part, group in model.groups}
    return _coefficients(model) | {
        "params_": model.coef.copy(),
        "param_names_": [f"{part}:{term}" for part, term in model.index],
        "covariance_": covariance,
        "std_errors_": None if covariance is None else model.std_errors.copy(),
        "log_likelihood_": outcome.log_likelihood,
        "aic_": model.aic,
        "bic_": model.bic,
        "converged_": outcome.failure is None,
        "n_iter_": outcome.n_iter,
        "unbounded_shapes_": tuple(name for name in outcome.unbounded if name in GB3_PARTS),
        "method_": model.method,
        "penalties_": model.penalties,
        "edf_": model.edf,
        "group_sd_": {name: group.sd for name, group in groups.items()},
        "group_effects_": {name: _effects(group) for name, group in groups.items()},
    }
