"""Fitting rows that are dependent, in time or within clusters."""

from collections.abc import Hashable

import numpy as np

from .._fitting.dependence.estimation import with_dependence
from .._fitting.maximum import Fit, with_penalties
from .frame import ModelFrame

_MOST_REFITS = 3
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
    placing = [k for k, name in enumerate(parts) if has_time and roles[name].kind != "shape"]
    for refits_left in range(_MOST_REFITS, -1, -1):
        with np.errstate(all="ignore"):
            fit, penalties = with_dependence(fit, frame.blocks, placing, frame.is_serial)
            free = {key: x for key, x in penalties.items() if key not in settings.given}
            if not (refits_left and _would_change(fit, free)):
                break
        held |= free
        options = {"reml": settings.reml, "tol": settings.tol, "max_iter": settings.max_iter}
        if (other := with_penalties(fit, settings.given | held, **options)) is None:  # type: ignore[arg-type]
            break
        fit = other
    return fit
