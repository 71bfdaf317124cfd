"""The lines above a table, which say what was fitted and how."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._model.model import Model
from .._reports.cells import plain_number
from .._tables.rowset import count_rows

PSEUDO_R2, AUTOCORRELATION = "Pseudo-R²", "Autocorrelation"
GROUPS = {
    "fitted": "each row's own, so the result is about these groups",
    "zero": "a typical one, whose effects are 0",
    "average": "the mixture over the whole population",
}


def _own_variance(model: Model, name: str) -> float | None:
    """Return the variance of a row about its groups on a part's scale, if one stands for all.

    Under an automatic precision it is the mean over the training rows.
    """
    if name in model.masses:
        return np.pi**2 / 3
    family, varying = model.family, [x for x in model.shape_parts.values() if x.varies]
    if name != "mu" or family.links["mu"] != "logit" or not all(x.is_automatic for x in varying):
        return None
    intercepts = {x: model.parts[x].coef[:1] for x in ("mu", *family.shapes)}
    return model.own_variance if varying else family.interior(intercepts).variance.item()


def intraclass_correlations(model: Model) -> dict[str, float]:
    """Return each random intercept's share of the variance, in the parts where that is one number.

    For mu it is the variance of the log-odds of y or the true rate, and for a bound that of the
    latent logistic variable (Nakagawa, Johnson and Schielzeth 2017).
    """
    shares: dict[str, float] = {}
    for name, part in model.parts.items():
        own = _own_variance(model, name) if part.groups else None
        if own is not None and not any(group.term.slope_sources for group in part.groups):
            variances = {x.term.name: (x.sds**2 * ~x.are_null).item() for x in part.groups}
            total = own + sum(variances.values())
            shares |= {f"{name}:{key}": value / total for key, value in variances.items()}
    return shares


def pseudo_r2_words(model: Model) -> str:
    """Return what a model's pseudo-R² measures."""
    words = f"from {model.family.pseudo_r2_of}"
    words += ", between the bounds" if model.masses else ""
    words += ", given the groups' effects" if model.groups else ""
    return words + (", with each row left out" if model.is_held_out else "")


def method_name(model: Model) -> str:
    """Return how the model was fitted."""
    separated = " and ".join(model.outcome.by_firth)
    firth = separated and f"; Firth's penalty for separation in {separated}"
    if model.pinball_weight == 1:
        return "pinball loss, with the shapes by REML" + firth
    if model.has_step:
        return "REML, then a pinball step" + firth
    by_quadrature = any(group.approximation == "quadrature" for _, group in model.groups)
    name = model.method.upper() + " by adaptive quadrature" * by_quadrature
    return name + ", model-based" * model.is_model_based + firth


def _covariance_name(model: Model) -> str:
    in_time = ", with serial correlation" * bool(model.serial and model.serial.in_sandwich)
    if n_clusters := model.sample.n_clusters:
        return f"cluster ({n_clusters:,} clusters){in_time}"
    if model.cov_type in ("observed", "expected"):
        return f"{'observed' if model.groups else model.cov_type} information"
    return "none" if model.cov_type is None else f"robust (sandwich){in_time}"


def covariance_fact(models: Sequence[Model]) -> tuple[str, str]:
    """Return the line of a table that names the covariance behind its errors."""
    return "Covariance", " | ".join(dict.fromkeys(map(_covariance_name, models)))


def _limits(model: Model) -> Iterator[str]:
    """Name the variances that were estimated as 0. Intervals allow for their error all the same."""
    for name, group in model.groups:
        if group.n_parameters and group.is_singular:
            yield f"singular in {name}:{group.term.name}"
    if model.has_no_spread:
        yield "only binomial spread, so all quantiles are equal"


def facts_of(model: Model) -> Iterator[tuple[str, str]]:
    """Yield the lines above a coefficient table, each with its heading."""
    parts, (lower, upper) = model.parts, model.family.bounds
    yield "tau", f"{model.family.tau:g}"
    yield "Links", ", ".join(f"{name}: {link}" for name, link in model.family.links.items())
    if (lower, upper) != (0, 1):
        yield "Bounds", f"{lower:g} to {upper:g}"
    if offset := parts["mu"].offset:
        yield "Offset", offset.label
    signs = model.signs
    if ways := [f"{'rises' if x > 0 else 'falls'} with {name}" for name, x in signs.items() if x]:
        held = ", ".join(":".join(model.index[k]) for k in np.flatnonzero(model.held))
        yield "Constraints", ", ".join(ways) + f"; held at 0: {held}" * bool(held)
    counts = model.family.describe_rows(model.sample.boundary_counts, model.sample.totals)
    rows = f"{model.sample.n_rows:,}{counts}"
    yield "Rows", rows
    yield from model.family.facts(model.sample.totals, model.sample.total_weight)
    if model.sample.n_dropped:
        yield "Dropped", f"{count_rows(model.sample.n_dropped)} with a missing value"
    if serial := model.serial:
        yield "Time", serial.name + f", in {serial.n_series:,} series" * (serial.n_series > 1)
        yield AUTOCORRELATION, f"{serial.autocorrelation:z.2f}, of neighbouring residuals"
    if model.sample.weighted or model.sample.total_weight != model.sample.n_rows:
        kind = "sampling" if model.has_sampling_weights else "frequency"
        scaled = "; the log-likelihood is for an average of 1" * model.has_sampling_weights
        yield (
            "Weights",
            f"{kind} weights, with total weight {model.sample.total_weight:,.10g}{scaled}",
        )
    inside = " with a row between the bounds" * bool(model.masses)
    if groups := {
        x.term.name: f"{x.term.n_levels:,}{inside * (part not in model.masses)}"
        for part, x in model.groups
    }:
        yield "Groups", ", ".join(f"{name}: {count}" for name, count in groups.items())
    if shares := intraclass_correlations(model):
        yield "ICC", ", ".join(f"{key} {share:.3f}" for key, share in shares.items())
    left = f"; {model.residual_df:,.1f} residual degrees of freedom"
    yield "Method", method_name(model) + (left if model.method == "reml" else "")
    if model.has_step:
        yield "Pinball weight", f"{model.pinball_weight:.2f}"
    ridged = {n: part for n, part in parts.items() if part.ridge}
    how = {n: " (estimated)" if part.ridge_is_estimated else "" for n, part in ridged.items()}
    if ridged:
        yield (
            "Penalties",
            ", ".join(f"{n}: {plain_number(part.ridge)}{how[n]}" for n, part in ridged.items()),
        )
    yield "Log-likelihood", f"{model.comparable_log_likelihood:.4f}"
    yield "AIC, BIC", f"{model.aic:.2f}, {model.bic:.2f}"
    if not np.isnan(model.pseudo_r2):
        yield PSEUDO_R2, f"{model.pseudo_r2:z.3f}, {pseudo_r2_words(model)}"
    yield covariance_fact([model])
    yield "Converged", "NO" if model.outcome.failure else "; ".join(["yes", *_limits(model)])
