"""Fitting rows that are dependent, in time or within clusters."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from .._fitting.dependence.estimation import with_dependence
from .._fitting.maximum import Fit, with_penalties
from .frame import ModelFrame

_MOST_REFITS = 3
_STILL_CORRELATED = 2.0  # a design effect, which is that of a correlation of 1 / 3
_WORTH_A_REFIT = 0.1  # a change in some penalty's edf, as a share of its root plus 1


def _would_change(fit: Fit, penalties: dict[Hashable, float]) -> bool:
    """Tell whether some other smoothing parameters would move the fit notably."""
    if not penalties:
        return False
    other = np.array([*(fit.smoothing_parameters | penalties).values()]) / fit.objective.frequency
    before, after = (fit.marginal.edf(x, fit.marginal.posterior(x)) for x in (fit.smoothing, other))
    return bool(np.any(np.abs(after - before) > _WORTH_A_REFIT * np.sqrt(1 + before.clip(0))))


def allowing_for_dependence(frame: ModelFrame, fit: Fit) -> Fit:
    """Estimate the dependence, and fit again until the penalties allow for it.

    Under clusters alone that matters only to smooths, since the sandwich needs no model of it.
    """
    settings, parts, has_time = frame.settings, fit.design.submodel.parts, frame.time is not None
    has_curves = frame.clusters is not None and not fit.design.are_ridges.all()
    is_held = not has_time and settings.cov_type is None and settings.given  # as in a resample
    if not (has_time or has_curves) or is_held or fit.solution.status == "degenerate":
        return fit
    roles, held = settings.family.roles, dict[Hashable, float]()
    shapes = [k for k, name in enumerate(parts) if roles[name].kind == "shape"]
    about = frame.layouts_to_fit, shapes, has_time, frame.is_serial
    for refits_left in range(_MOST_REFITS, -1, -1):
        with np.errstate(all="ignore"):
            fit, penalties = with_dependence(fit, *about)
            free = {key: x for key, x in penalties.items() if key not in settings.given}
            if not (refits_left and _would_change(fit, free)):
                break
        held |= free
        options = {"reml": settings.reml, "tol": settings.tol, "max_iter": settings.max_iter}
        if (other := with_penalties(fit, settings.given | held, **options)) is None:  # type: ignore[arg-type]
            break
        fit = other
    return fit


def holding_the_basis_of_time(frame: ModelFrame, grown: ModelFrame, fit: Fit) -> ModelFrame | None:
    """Return the frame with its smooths of time held at their size, if growing them was a mistake.

    Noise that is smoother than an autoregression of order 1 passes for detail in a curve. The
    residuals of the `grown` fit then stay correlated, where those about a real curve do not.
    """
    if frame.time is None or fit.dependence is None:
        return None
    time, asked = (frame.settings.time,), frame.settings.terms["mu"]
    pairs = zip(frame.terms["mu"], grown.terms["mu"], strict=True)
    held = {a.identity for a, b in pairs if b.width > a.width and a.curved_in == time}
    each = fit.dependence.each if held else ()
    if not any(x.errors[0].design_effect > _STILL_CORRELATED for x in each):
        return None
    settled = [replace(x, is_settled=True) if x.identity in held else x for x in asked]
    terms = frame.settings.terms | {"mu": settled}
    return replace(frame, settings=replace(frame.settings, terms=terms))
