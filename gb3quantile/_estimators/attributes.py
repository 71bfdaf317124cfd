"""The public fitted attributes, read from the fitted model."""

from typing import Any

import numpy as np

from .._model.groups import FittedGroup
from .._model.model import Model
from .._spans import block_diagonal
from .._terms.factor import Factor
from .._terms.number import Number
from .._terms.term import Term
from .._typing import Array


def _coefficients(model: Model) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for name in model.family.roles:
        prefix, part = "" if name == "mu" else f"{name}_", model.parts.get(name)
        coef = np.empty(0) if part is None else part.coef.copy()
        if name not in model.family.shared:
            attributes[f"{prefix}intercept_"] = float(coef[0]) if coef.size else -np.inf
            coef = coef[1:]
        attributes[f"{name}_coef_"] = coef
    return attributes


def _is_column(term: Term) -> bool:
    """Tell whether a term's one design column is a column of X, read as numbers."""
    if isinstance(term, Factor):
        return term.width == 1 and term.levels == [0, 1]  # as [False, True] is
    return isinstance(term, Number) and term.expression is None


def slopes_by_column(model: Model, n_columns: int) -> Array:
    """Return `coef_`, from which other libraries take mu's predictor to be a line in X.

    It is `mu_coef_` and then the further columns, so no slope has two different places.
    """
    mu, slopes = model.parts["mu"], np.zeros(n_columns)
    terms = [*mu.terms[1:], *([mu.offset] if mu.offset else [])]
    places = [x.sources[0] for x in terms if _is_column(x)]
    n_slopes = len(mu.terms) - 1
    if mu.groups or len(set(places)) < len(terms) or places[:n_slopes] != list(range(n_slopes)):
        raise AttributeError(
            "This model has no coef_, because mu's terms are not the columns of X as they stand "
            "and in their order, as shap and scikit-learn would take them to be. mu_coef_ has "
            "the terms' coefficients, and param_names_ has their names."
        )
    slopes[places] = [*mu.coef[1:], *[1.0] * (len(terms) - n_slopes)]
    return slopes


def _groups(model: Model) -> dict[str, Any]:
    sds, effects, blocks = {}, {}, dict[str, list[FittedGroup]]()
    for part, group in model.groups:
        term, each = group.term, (group.sds.tolist(), group.estimates, group.std_errors)
        blocks.setdefault(f"{part}:{term.name}", []).append(group)
        for slope, sd, estimates, errors in zip(term.slope_names, *each, strict=True):
            key = f"{part}:{term.name}" if slope is None else f"{part}:{slope} | {term.name}"
            pairs = zip(estimates.tolist(), errors.tolist(), strict=True)
            sds[key], effects[key] = sd, dict(zip(term.keys, pairs, strict=True))
    correlations = {
        key: block_diagonal(*(x.correlation for x in some)) for key, some in blocks.items()
    }
    return {"group_sd_": sds, "group_effects_": effects, "group_corr_": correlations}


def fitted_attributes(model: Model) -> dict[str, Any]:
    """Return them by name. They are copies, so that changing one cannot change a prediction."""
    covariance, outcome = None, model.outcome
    if model.root is not None:
        root = np.where(model.undefined[:, None], np.nan, model.root)
        with np.errstate(over="ignore", invalid="ignore"):
            covariance = root @ root.T
    weight = model.pinball_weight or 0.0
    return (
        _coefficients(model)
        | _groups(model)
        | {
            "params_": model.coef.copy(),
            "param_names_": [f"{part}:{term}" for part, term in model.index],
            "covariance_": covariance,
            "std_errors_": None if covariance is None else model.std_errors.copy(),
            "log_likelihood_": outcome.log_likelihood,
            "marginal_log_likelihood_": outcome.marginal_log_likelihood,
            "aic_": model.aic,
            "bic_": model.bic,
            "converged_": outcome.failure is None,
            "n_iter_": outcome.n_iter,
            "unbounded_shapes_": tuple(
                name for name in outcome.unbounded if name not in model.masses
            ),
            "method_": "pinball" if weight == 1 else model.method,
            "pinball_weight_": weight,
            "autocorrelation_": model.serial.autocorrelation if model.serial else 0.0,
            "penalties_": model.penalties,
            "edf_": model.edf,
        }
    )
