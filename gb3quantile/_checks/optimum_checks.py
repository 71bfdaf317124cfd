"""Where the optimiser ended: at infinity, short of a maximum, or at one of several."""

from collections.abc import Collection, Iterator
from itertools import compress
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from .._model.model import Model
from .._notes import Note, kind
from .._warnings import (
    OverfittedShapeWarning,
    SeparationWarning,
    UnboundedShapeWarning,
)

_NEARLY_AS_HIGH, _NO_RIVAL = 2.0, 20.0  # in log-likelihood

REMEDY = (
    "To steady the fit, {shared:?move the shapes' columns to {shared}_features, or }"
    '{reml:?set method="reml", or }'
    '{penalty:?{ridge:?raise {penalty} above {ridge:g}}{ridge:~set {penalty}="auto"}, or }'
    "use fewer columns{arguments:? in {arguments}}."
)
_NEAR = "{lead:? A maximum with finite shapes is only {lead:.2g} lower in log-likelihood.}"

_SEPARATION = kind(
    "separation",
    "Separation in the {parts} part: some rows are predicted with certainty, so these coefficients "
    "are infinite: {names!r}. Leave method at 'auto' for finite ones, by Firth's penalty.",
    SeparationWarning,
)
_UNBOUNDED = kind(
    "unbounded-shape",
    "{shape} is unbounded: it runs to infinity on some rows, so its coefficients are arbitrary."
    + _NEAR
    + " "
    + REMEDY,
    UnboundedShapeWarning,
)
_AT_LIMIT = kind(
    "infinite-shape",
    "The likelihood is highest with {parts} at infinity{limit:?, where {limit}}." + _NEAR,
    about="coefficients",
)
_NOT_CONVERGED = kind(
    "not-converged",
    "The fit did not converge: "
    "{max_iter:?it used all of max_iter iterations. Raise max_iter first.}"
    "{stalled:?BFGS could make no more progress.{links:? Try the default links.}}"
    "{penalties:?the smoothing parameters or the groups' variances did not settle. Look for "
    "smooths or groups that can stand in for each other.}"
    "{degenerate:?the likelihood has no upper bound, because mu passes exactly through some rows. "
    "{copies:?Random effects can do that where a frequency weight makes a row into copies, so try "
    "weight_type='sampling'.}{copies:~{groups:?Use fewer random effects, or larger groups.}"
    "{groups:~Check that y is not an exact function of X or one value repeated.}}} "
    + REMEDY
    + " Do not rely on these estimates.",
    ConvergenceWarning,
)
_OTHER_MAXIMA = kind(
    "other-maxima",
    "The likelihood has other maxima, the nearest {lead:.2f} lower, and the standard errors do not "
    "allow for them. " + REMEDY,
    about="errors",
)
_OVERFITTED = kind(
    "overfitted-shapes",
    "The shapes look overfitted: mu is forced through {n_rows:rows}, so the standard errors are "
    "far "
    "too small. " + REMEDY,
    OverfittedShapeWarning,
)


def remedy(model: Model, parts: Collection[str] | None = None) -> dict[str, Any]:
    """Return the figures of `REMEDY` for some parts, or else for those of the shapes."""
    named, family = model.named_parts, model.family
    loaded = [name for name in parts or model.shape_parts if name in named and named[name].varies]
    if not loaded:
        return {}
    role, part = family.roles[loaded[0]], named[loaded[0]]
    can_share = loaded[0] in family.shapes and family.links.get(loaded[0]) == "log"
    return {
        "shared": can_share and family.automatic,
        "reml": model.method == "ml" and part.has_smoothing and role.kind != "mass",
        "penalty": not part.ridge_is_estimated and role.penalty,
        "ridge": part.ridge,
        "arguments": [f"{name}_features" for name in loaded],
    }


def _unbounded(model: Model, name: str) -> Iterator[Note]:
    part, lead = model.parts[name], model.outcome.finite_lead
    lead = lead if lead is not None and lead <= _NEARLY_AS_HIGH else 0.0
    if name not in model.family.shapes:
        names = list(compress(part.names, part.infinite))
        yield _SEPARATION(name, names=names)
    elif model.has_no_spread:
        return
    elif part.coef[1:].any() or not (part.ridge or part.aliased[1:].all() or part.has_smoothing):
        yield _UNBOUNDED(shape=name, lead=lead, **remedy(model, [name]))
    elif model.outcome.failure is None:
        yield _AT_LIMIT(name, limit=model.family.roles[name].limit, lead=lead)


def optimum(model: Model) -> Iterator[Note]:
    """Look for anything but one finite maximum."""
    outcome = model.outcome
    for name in outcome.unbounded:
        yield from _unbounded(model, name)
    if outcome.failure is not None:
        links = not set(model.family.links.values()) <= {"logit", "log"}
        groups = bool(model.groups)
        copies = groups and model.sample.weighted and not model.has_sampling_weights
        causes = {outcome.failure: True, "links": links, "groups": groups, "copies": copies}
        yield _NOT_CONVERGED(**causes, **remedy(model))
    elif outcome.lead is not None and outcome.lead < _NO_RIVAL:
        yield _OTHER_MAXIMA(lead=outcome.lead, **remedy(model))
    if outcome.n_interpolated:
        yield _OVERFITTED(n_rows=outcome.n_interpolated, **remedy(model))
