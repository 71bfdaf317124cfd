"""A fit, from top to bottom."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import _progress as progress
from .._fitting.constrained import constrained
from .._fitting.covariance import covariance_roots
from .._fitting.maximum import Fit, UnfittableError, maximise
from .._fitting.pinball_step import Step, take_step
from .._likelihood.family import Submodel
from .._model.model import Model
from .adaptation import adapted_terms
from .assembly import assemble, by_column
from .automatic import FEWEST_TO_SCREEN, standing_out
from .automatic_bounds import with_needed_terms, with_room_for_large_slopes
from .dependence import allowing_for_dependence, holding_the_basis_of_time
from .frame import ModelFrame
from .model_matrix import build_design, warm_start
from .monotone import broken_constraints

_MOST_ADAPTATIONS = 2


class Fitted(NamedTuple):
    """A model, and what it was made from. Only the model is kept, for the rest hold the rows."""

    model: Model
    frame: ModelFrame  # with the terms that were fitted
    fits: list[Fit]  # of each submodel
    step: Step | None


def _maximum(frame: ModelFrame, submodel: Submodel) -> Fit:
    settings, rows, has_mu = frame.settings, frame.take(submodel.rows), "mu" in submodel.parts
    of_parts = "" if has_mu else f" of {' and '.join(submodel.parts)}"
    progress.stage(f"building the design{of_parts}")
    design = build_design(rows, submodel)
    offset = rows.offset.values(rows.data) if rows.offset and has_mu else None
    progress.stage(f"maximising the likelihood{of_parts}")
    are_constant = all(len(frame.terms[name]) == 1 for name in settings.family.shapes)
    is_usual = settings.takes_step or bool(
        settings.family.coarsened_by and not settings.is_model_based
    )
    return maximise(
        design,
        design.objective(rows.weights, rows.unit, offset, settings.sampling_weights),
        reml=settings.reml,
        quick=has_mu and is_usual and are_constant,
        given=settings.given,
        warm=warm_start(rows, submodel),
        tol=settings.tol,
        max_iter=settings.max_iter,
    )


def _retreats(frame: ModelFrame) -> Iterator[ModelFrame]:
    """Yield the frame, and then the same with less of what the user left to us.

    An automatic precision has no maximum where y is the same in all the rows of a level, and no
    meaning for counts without spread. Random effects have no maximum if they can pass through rows
    that whole weights make into copies.
    """
    yield frame
    if (name := frame.settings.automatic_precision) and frame.terms.get(name):
        yield (frame := replace(frame, terms=frame.terms | {name: []}))
    if frame.has_groups and frame.settings.weight_type == "auto" and frame.row_weights.max() > 1:
        yield replace(frame, settings=replace(frame.settings, weight_type="sampling")).scaled()


def _maximum_of_mu(frame: ModelFrame) -> tuple[ModelFrame, Fit]:
    """Fit the first submodel, on the first of the `_retreats` that has a sound maximum."""
    frames = list(_retreats(frame))
    for each, following in pairwise(frames):
        with suppress(UnfittableError):
            fit = _maximum(each, each.submodels[0])
            unbounded = {fit.design.submodel.parts[k] for k in fit.limits.unbounded}
            is_spoilt = fit.limits.n_interpolated or unbounded & {*frame.settings.family.shapes}
            is_spoilt = is_spoilt and following.terms is not each.terms
            if fit.solution.status in ("converged", "max_iter") and not is_spoilt:
                return each, fit
    return frames[-1], _maximum(frames[-1], frames[-1].submodels[0])


def _adapted(frame: ModelFrame, fit: Fit) -> tuple[ModelFrame, Fit]:
    """Fit a submodel again while its terms find better bases. Later fits of the frame keep them."""
    submodel = fit.design.submodel
    for _ in range(_MOST_ADAPTATIONS if fit.solution.status in ("converged", "penalties") else 0):
        if not (terms := adapted_terms(frame, fit)):
            break
        try:
            trial = replace(frame, terms=frame.terms | terms)
            has_mu = "mu" in submodel.parts
            trial, other = _maximum_of_mu(trial) if has_mu else (trial, _maximum(trial, submodel))
        except UnfittableError:
            break
        if not other.solution.converged or other.limits.n_interpolated > fit.limits.n_interpolated:
            break
        frame, fit = trial, other
    asked = frame.settings.terms
    own = (name for name in submodel.parts if any(x.is_open for x in asked.get(name, ())))
    if settled := {name: [replace(x, is_settled=True) for x in asked[name]] for name in own}:
        frame = replace(frame, settings=replace(frame.settings, terms=asked | settled))
    return frame, fit


def _maximum_of_bounds(frame: ModelFrame, submodel: Submodel) -> tuple[ModelFrame, Fit]:
    """Fit a later submodel, and again with what its automatic parts turn out to lack."""
    frame, fit = _adapted(frame, _maximum(frame, submodel))
    for mended in (with_needed_terms, with_room_for_large_slopes):
        with suppress(UnfittableError), np.errstate(all="ignore"):
            trial = mended(frame, fit) if fit.solution.converged else frame
            if trial is not frame and (other := _maximum(trial, submodel)).solution.converged:
                frame, fit = trial, other
    return replace(frame, offered=()), allowing_for_dependence(frame, fit)


def _stepped(frame: ModelFrame, fit: Fit) -> tuple[Fit, Step | None]:
    """Take the pinball step, if the fit has one."""
    if not frame.settings.takes_step or fit.solution.status == "degenerate":
        return fit, None
    progress.stage("taking the pinball step")
    with np.errstate(all="ignore"):
        columns = list(by_column(frame, fit, "mu").values())
        return take_step(fit, frame.covariance[1], frame.settings.pinball_weight, columns)


def _assembled(frame: ModelFrame, fits: list[Fit], step: Step | None) -> Fitted:
    progress.stage("computing the covariance")
    (cov_type, units), roots, blend = frame.covariance, [], step.blend if step else None
    if cov_type is not None:
        roots = covariance_roots(fits, cov_type, units, frame.floors_sandwich, blend)
    return Fitted(assemble(frame, fits, step, roots), frame, fits, step)


def fit_model(frame: ModelFrame) -> Fitted:
    """Return the fitted model, and the maximum of each submodel.

    The stages are those of lme4: the model frame, which is given; the design and its objective;
    the optimisation; and the result. The pinball step comes after the optimisation. If the result
    breaks a constraint, the fit goes on from the maxima under it.
    """
    given, (frame, first) = frame, _adapted(*_maximum_of_mu(frame))
    if (name := frame.settings.automatic_precision) and frame.settings.screens_automatic:
        frame = replace(frame, settings=replace(frame.settings, screens_automatic=False))
        terms = frame.terms[name]
        is_open = len(terms) >= FEWEST_TO_SCREEN and first.solution.status == "converged"
        if is_open and (kept := standing_out(first, terms, by_column(frame, first, name))):
            return fit_model(replace(frame, terms=frame.terms | {name: kept}))
    first = allowing_for_dependence(frame, first)
    if held := holding_the_basis_of_time(given, frame, first):
        return fit_model(held)
    stepped, step = _stepped(frame, first)
    maxima = [first]
    for submodel in frame.submodels[1:]:
        frame, fit = _maximum_of_bounds(frame, submodel)
        maxima.append(fit)
    fitted = _assembled(frame, fits := [stepped, *maxima[1:]], step)
    if not any(broken := [broken_constraints(frame, fit) for fit in fits]):
        return fitted
    progress.stage("imposing the constraints")
    limits = frame.settings.tol, frame.settings.max_iter
    fits = [
        constrained(x, c, *limits) if c else y for x, y, c in zip(maxima, fits, broken, strict=True)
    ]
    if broken[0]:
        fits[0], step = _stepped(frame, fits[0])
    return _assembled(replace(frame, unconstrained=fitted.model), fits, step)
