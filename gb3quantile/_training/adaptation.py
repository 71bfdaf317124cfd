"""What a first fit tells the penalised terms about the bases that the user left to us."""

import numpy as np

from .._fitting.maximum import Fit
from .._spans import consecutive
from .._terms.assignment import MAX_COEFFICIENTS
from .._terms.term import Residuals, Term
from .assembly import places_in
from .frame import ModelFrame


def adapted_terms(frame: ModelFrame, fit: Fit) -> dict[str, list[Term]]:
    """Return the terms of each part of a submodel in which some `Term.adapted` differs."""
    submodel, changed = fit.design.submodel, {}
    room = MAX_COEFFICIENTS - sum(
        t.width for x in frame.terms.values() for t in x if not t.is_random
    )
    for part, name in enumerate(submodel.parts):
        asked = frame.settings.terms.get(name, ())
        grows = {x.identity: x.grows for x in asked if x.is_open}
        terms, rows = list(frame.terms[name]), frame.take(submodel.rows)
        if not grows:
            continue
        with np.errstate(all="ignore"):
            score, information = fit.by_row(part)[0] * rows.frequencies
        if not np.isfinite([score, information]).all():
            continue
        residuals = Residuals(
            rows.data, rows.frequencies, score, information.clip(0), rows.clusters
        )
        coef = fit.coef[places_in(frame, fit)[name]]
        spans = consecutive(term.width for term in terms if not term.is_random)
        for k, (term, span) in enumerate(zip(frame.terms[name], spans, strict=False)):
            if term.identity in grows:
                new = term.adapted(residuals, coef[span], grows[term.identity])
                if new is not term and new.width - term.width <= room:
                    terms[k], changed[name], room = new, terms, room - new.width + term.width
    return changed
