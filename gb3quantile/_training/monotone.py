"""From `monotonic_cst` to inequalities on a submodel's coefficients.

Each term that holds a constrained column must follow it. mu and the odds of the upper bound go with
the constraint, and the odds of the lower bound against it. Every quantile then follows, unless the
column is in a shape.
"""

from collections.abc import Iterator

import numpy as np

from .._fitting.maximum import Fit, UnfittableError
from .._fitting.optimiser.projection import Constraints
from .._terms.term import Term, with_coefficients
from .._typing import Array
from .assembly import places_in
from .frame import ModelFrame

_LEAST_RISE = 1e-8  # over a curve's range, so that rounding cannot make a flat stretch fall


def _inequalities(frame: ModelFrame, fit: Fit) -> Iterator[tuple[Array, Array]]:
    """Yield each constrained term's rows of `Constraints.matrix`, and its raw places."""
    family, design = frame.settings.family, fit.design
    for name, places in places_in(frame, fit).items():
        terms = [term for term in frame.terms[name] if not term.is_random]
        for term, own in with_coefficients(terms, places):
            if (rows := term.following(frame.settings.monotone, family.direction(name))).size:
                _require_own_line(term, design.aliased[own])
                rows = rows @ design.to_raw[own]
                yield rows[rows.any(axis=1)], own


def _require_own_line(term: Term, aliased: Array) -> None:
    if term.curve_scales is not None and aliased[0] and term.curve_scales[1:].any():
        raise UnfittableError(
            f"{term.label} cannot keep monotonic_cst, because other terms hold its straight line. "
            "Drop those. For a curve in each level, s(x, by=g) needs no s(x) beside it."
        )


def broken_constraints(frame: ModelFrame, fit: Fit) -> Constraints | None:
    """Return a submodel's constraints, if its fit does not meet them all."""
    if not frame.settings.monotone:
        return None
    if not (each := [(rows, at) for rows, at in _inequalities(frame, fit) if len(rows)]):
        return None
    floors = np.concatenate([np.full(len(rows), _LEAST_RISE * (len(at) > 1)) for rows, at in each])
    slopes = np.isin(np.arange(len(fit.coef)), [at[0] for _, at in each if len(at) == 1])
    constraints = Constraints(np.vstack([rows for rows, _ in each]), floors, slopes)
    return None if constraints.hold(fit.theta) else constraints
