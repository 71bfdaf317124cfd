"""From the maxima of the submodels to the fitted model, which holds no training rows."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from .._fitting.covariance import CovarianceRoot, covariance_roots
from .._fitting.degrees_of_freedom import (
    DegreesOfFreedom,
    degrees_of_freedom,
    is_few_for_ml,
    of_penalties,
    satterthwaite,
)
from .._fitting.maximum import Fit
from .._fitting.pinball_step import Step
from .._fitting.sandwich import SANDWICHES
from .._fitting.sandwich_df import SandwichDF
from .._fitting.support import Support, support
from .._model.groups import FittedGroup
from .._model.model import Model, Outcome, Part, Sample
from .._spans import block_diagonal, consecutive
from .._terms.term import penalised_columns
from .._typing import Array
from .conditional_modes import fitted_groups
from .frame import ModelFrame


def places_in(frame: ModelFrame, fit: Fit) -> dict[str, Array]:
    """Return where each part's coefficients are in `Fit.coef`, in the order of its terms."""
    by_part, at = {}, fit.design.places
    for part, name in enumerate(fit.design.submodel.parts):
        terms = [term for term in frame.terms[name] if not term.is_random]
        blocks = [at[name, k] for k, term in enumerate(terms) if term.n_penalised]
        # The design has all the slopes of a part first, and then its penalised blocks.
        order = np.argsort(penalised_columns(terms), kind="stable")
        by_part[name] = np.concatenate([at[part], *blocks])[np.argsort(order)]
    return by_part


def by_column(frame: ModelFrame, fit: Fit, name: str) -> dict[int, Array]:
    """Return, for each column of X in a part, the `places_in` of the terms that read it."""
    terms, places = [x for x in frame.terms[name] if not x.is_random], places_in(frame, fit)[name]
    found: dict[int, list[int]] = defaultdict(list)
    for term, span in zip(terms, consecutive(x.width for x in terms), strict=True):
        for source in term.sources:
            found[source].extend(places[span])
    return {source: np.array(own) for source, own in found.items()}


def _parts(
    frame: ModelFrame,
    fit: Fit,
    by_part: dict[str, Array],
    dof: DegreesOfFreedom,
    groups: dict[str, list[FittedGroup]],
    df: float,
) -> dict[str, Part]:
    """Return the parts of one submodel, given their `places_in` and the residual `df`."""
    settings, smoothing, parts = frame.settings, fit.smoothing_parameters, {}
    dfs = np.broadcast_to(satterthwaite([*dof.variance_shares.values()], df), dof.edf.shape)
    effects = dict(zip(smoothing, fit.design_effects.tolist(), strict=True))
    for name, places in by_part.items():
        curves = [k for k in range(len(frame.terms[name])) if (name, k) in smoothing]
        terms = tuple(term for term in frame.terms[name] if not term.is_random)
        ridge, ridge_key = settings.ridges[name], settings.family.roles[name].penalty
        parts[name] = Part(
            terms=terms,
            offset=frame.offset if name == "mu" else None,
            ridge=smoothing.get(ridge_key, 0.0) if ridge is None else ridge,
            ridge_is_estimated=ridge is None,
            is_automatic=name in settings.automatic,
            smoothing={k: smoothing[name, k] for k in curves},
            design_effects={k: effects[name, k] for k in curves if effects[name, k] > 1},
            groups=tuple(groups.get(name, ())),
            coef=fit.coef[places],
            aliased=fit.design.aliased[places],
            infinite=fit.limits.infinite[places],
            edf=dof.edf[places],
            df=dfs[places] if settings.reml or frame.has_groups else None,
        )
    return parts


def _residual_df(
    frame: ModelFrame, fit: Fit, places: Array, dof: DegreesOfFreedom, of_mu: list[FittedGroup]
) -> float:
    """Return the observations that mu is fitted to, less its effective degrees of freedom."""
    groups = sum(np.trace(group.edf) for group in of_mu)
    n_observations = frame.frequencies[fit.design.submodel.rows].sum()
    return float(max(n_observations - dof.edf[places].sum() - groups, 1.0))


def _with_few_rows(model: Model) -> Model:
    """Give a maximum likelihood its residual degrees of freedom, if it has few.

    A slope in a shape counts twice, since it also makes mu's weights noisy.
    """
    n, used = model.n_interior, model.interior_edf
    in_shapes = used - model.parts["mu"].edf.sum() - len(model.family.shapes)
    left = max(n - used - in_shapes, 1.0)
    return replace(model, residual_df=float(left)) if is_few_for_ml(n, used) else model


def _sample(frame: ModelFrame) -> Sample:
    family, y, weights = frame.settings.family, frame.y, frame.row_weights
    clusters = frame.covariance[1]
    return Sample(
        n_rows=len(y),
        total_weight=float(weights.sum()),
        n_clusters=None if clusters is None else int(clusters.max()) + 1,
        weight_type=frame.settings.weight_type,
        boundary_counts=family.boundary_counts(y),
        weighted=bool(np.any(weights != 1)),
        n_snapped=frame.n_snapped,
        totals=tuple(float(weights @ x) for x in family.counts(y, frame.conditions).values()),
        clusters_are_groups=clusters is not None and frame.clusters is None,
        n_dropped=frame.settings.n_dropped,
    )


def _in_all(frame: ModelFrame, fits: list[Fit], first: tuple[float, float] | None) -> list[float]:
    """Return the sum of each `Fit.log_likelihoods` for the user's weights, given any `first`."""
    by_fit = [first or fits[0].log_likelihoods(), *(fit.log_likelihoods() for fit in fits[1:])]
    return np.dot([fit.objective.frequency * frame.unit for fit in fits], by_fit).tolist()


def _outcome(frame: ModelFrame, fits: list[Fit], step: Step | None) -> Outcome:
    mean_weight, first = fits[0].objective.frequency * frame.unit, fits[0].solution
    # The leads are on the scale of `Model.comparable_log_likelihood`.
    scale = mean_weight / (frame.row_weights.mean() if frame.settings.sampling_weights else 1)
    lead, finite_lead = (x and float(x * scale) for x in (first.lead, first.finite_lead))
    given, marginal = _in_all(frame, fits, step.after if step else None)
    shortfall = sum(fit.shortfall * fit.objective.frequency * frame.unit for fit in fits)
    of_bounds = (
        (fit.log_likelihoods()[1] + fit.shortfall) * fit.objective.frequency * frame.unit
        for fit in fits[1:]
    )
    return Outcome(
        log_likelihood=given,
        marginal_log_likelihood=marginal,
        n_iter=max(fit.solution.n_iter for fit in fits),
        failure=next((s for fit in fits if (s := fit.solution.status) != "converged"), None),
        unbounded=tuple(f.design.submodel.parts[k] for f in fits for k in f.limits.unbounded),
        n_interpolated=sum(fit.limits.n_interpolated for fit in fits),
        lead=lead,
        finite_lead=finite_lead,
        maximum=(_in_all(frame, fits, step.before)[1] if step else marginal) + shortfall,
        of_bounds=float(sum(of_bounds)),
        n_parameters=np.nan,  # until the model can count them
        by_firth=tuple(name for fit in fits for name in fit.by_firth),
    )


def _support(frame: ModelFrame, fits: list[Fit], places: list[Array]) -> Support:
    pairs = [(support(fit, frame.clusters), order) for fit, order in zip(fits, places, strict=True)]
    by_model = None  # which `likelihood_ratio_test` sets the sandwich against
    if not frame.settings.reml:
        roots = covariance_roots(fits, "observed", None, False, None)
        by_model = np.vstack([x.common[order] for x, order in zip(roots, places, strict=True)])
    return Support(
        block_diagonal(*(each.directions[order] for each, order in pairs)),
        np.concatenate([each.uninformed[order] for each, order in pairs]),
        by_model,
    )


def _after_step(model: Model, step: Step, places: Array) -> Model:
    """Record the step, and give mu the degrees of freedom that it added."""
    mu = model.parts["mu"]
    if step.edf is not None:
        mu = replace(mu, edf=mu.edf + step.weight * (step.edf[places] - mu.edf).clip(0))
    return replace(model, parts=model.parts | {"mu": mu}, pinball_weight=step.weight)


def assemble(
    frame: ModelFrame, fits: list[Fit], step: Step | None, roots: list[CovarianceRoot]
) -> Model:
    """Return the model. The first fit holds mu, and there are no roots if `cov_type` is None."""
    settings, dofs = frame.settings, [degrees_of_freedom(fit) for fit in fits]
    by_parts, residual_df = [places_in(frame, fit) for fit in fits], np.inf
    groups = fitted_groups(frame, fits, dofs, roots)
    if settings.reml:
        of_mu = groups.get("mu", [])
        residual_df = _residual_df(frame, fits[0], by_parts[0]["mu"], dofs[0], of_mu)
    parts: dict[str, Part] = {}
    for fit, by_part, dof in zip(fits, by_parts, dofs, strict=True):
        parts |= _parts(frame, fit, by_part, dof, groups, residual_df)
    places = [np.concatenate(list(by_part.values())) for by_part in by_parts]
    ordered = [root.common[order] for root, order in zip(roots, places, strict=False)]
    cov_type = frame.covariance[0]
    # A floor gives a row of its own the model's variance, but nothing stands in for a cluster.
    is_blind = cov_type in SANDWICHES and (frame.clusters is not None or not frame.floors_sandwich)
    in_time = SandwichDF.of_series(roots)
    model = Model(
        family=settings.family,
        schema=frame.schema,
        parts=parts,
        method="reml" if settings.reml else "ml",
        residual_df=residual_df,
        cov_type=cov_type,
        is_model_based=settings.is_model_based,
        root=np.vstack(ordered) if roots else None,
        n_smoothing=roots[0].n_smoothing if roots else 0,
        n_ridge=roots[0].n_ridge if roots else 0,
        support=_support(frame, fits, places) if is_blind else None,
        sandwich_df=in_time or (SandwichDF.of_fits(fits, roots) if is_blind else None),
        sample=_sample(frame),
        outcome=_outcome(frame, fits, step),
        monotone=settings.monotone,
    )
    n_parameters = model.n_coefficients + sum(map(of_penalties, fits))
    n_parameters += sum(group.n_parameters for _, group in model.groups)
    model = replace(model, outcome=replace(model.outcome, n_parameters=n_parameters))
    if settings.method == "auto" and not settings.reml:
        model = _with_few_rows(model)
    return model if step is None else _after_step(model, step, by_parts[0]["mu"])
