"""What a first fit shows that the bounds' automatic parts lack.

They start with straight terms under one ridge. A curve or a grouping that they then miss would be
taken for the effect of some other column, and many null columns would shrink a real slope away.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from .._fitting.degrees_of_freedom import with_vague_ridges
from .._fitting.matrix_roots import inverse_root
from .._fitting.maximum import Fit
from .._tables.schema import Data
from .._terms.assignment import MAX_COEFFICIENTS
from .._terms.term import FEWEST_ROWS, Term, in_runs
from .._typing import Array
from .assembly import by_column
from .frame import ModelFrame

_SIZE = 0.03  # of the test by which a bound takes a term
_WORTH_A_REFIT = 1.5  # the factor by which the ridge would weaken


def _random_columns(term: Any, data: Data) -> Any:
    """Return a term's penalised columns, or its groups' dummies, as (column, row)."""
    if not term.is_random:
        return term.for_fit(data)[1].dense
    places = term.codes(data), np.arange(data.n_rows)
    return sparse.csr_array((np.ones(data.n_rows), places), (term.n_levels, data.n_rows))


def _moments(term: Term, data: Data, scores: Array, variances: Array) -> tuple[float, ...]:
    """Return the squared score of a term's columns, with its null mean and half its variance."""
    total: Any = 0
    covariance: Any = 0
    for run, some in in_runs(term, data):
        columns = _random_columns(term, some)
        total += columns @ scores[run]
        covariance += (columns * variances[run]) @ columns.T
    return total @ total, covariance.diagonal().sum(), (covariance * covariance).sum()


def _p_value(terms: Sequence[Term], data: Data, scores: Array, variances: Array) -> float:
    """Test a variance that terms on separate rows share (Lin 1997), by Satterthwaite's rule."""
    square, mean, half = np.sum([_moments(x, data, scores, variances) for x in terms], axis=0)
    return float(chdtrc(mean**2 / half, square * mean / half)) if half > 0 else 1.0


def with_needed_terms(frame: ModelFrame, fit: Fit) -> ModelFrame:
    """Give each bound those of the `offered` terms that its residuals call for."""
    terms, counts, settings = dict(frame.terms), frame.counts_of_rows, frame.settings
    room = MAX_COEFFICIENTS - sum(t.width for x in terms.values() for t in x if not t.is_random)
    for part, name in enumerate(fit.design.submodel.parts if frame.offered else ()):
        if name not in settings.automatic or frame.room_in(name) < FEWEST_ROWS:
            continue
        scores, variances = fit.by_row(part)[0] * counts
        variances *= counts if settings.sampling_weights else 1
        for new in (list(x) for _, x in groupby(frame.offered, lambda term: term.identity)):
            width = sum(term.width for term in new)
            if width <= room and _p_value(new, frame.data, scores, variances) < _SIZE:
                lines = [x.sources for x in new if x.n_slopes and not x.is_random]
                # A constrained curve must own its line, even if it is one of several levels'.
                lines += [(j,) for x in new for j in x.sources if j in settings.monotone]
                kept = (x for x in terms[name] if x.n_penalised or x.sources not in lines)
                terms[name], room = sorted([*kept, *new], key=lambda x: x.is_random), room - width
    is_same = all(terms[name] is frame.terms[name] for name in terms)
    return frame if is_same else replace(frame, terms=terms)


def _needed_variances(frame: ModelFrame, fit: Fit, key: Hashable, name: str) -> Iterator[float]:
    """Yield the prior variance that each column's slopes need, beyond the most that chance gives.

    Chance is the universal threshold of Donoho and Johnstone (1994), ``2 log(p)`` variances.
    """
    design, vague = fit.design, with_vague_ridges(fit)
    ridged = design.penalties.index == design.penalties.keys.index(key)
    columns = by_column(frame, fit, name).values()
    for places in columns:
        to_raw = design.to_raw[places][:, ridged]
        to_raw = inverse_root(to_raw / design.penalties.entries[ridged] @ to_raw.T).T @ to_raw
        if width := len(to_raw):
            errors = np.square(to_raw @ vague.root[ridged]).sum() / fit.objective.frequency
            chance = errors * (1 + 2 * np.log(len(columns)) / np.sqrt(width))
            yield (np.square(to_raw @ vague.mode[ridged]).sum() - chance) / width


def with_room_for_large_slopes(frame: ModelFrame, fit: Fit) -> ModelFrame:
    """Weaken the estimated ridge, if it is too strong for a slope that stands out."""
    settings, ridges = frame.settings, fit.smoothing_parameters
    names = [name for name in fit.design.submodel.parts if name in settings.automatic]
    key = next((settings.family.roles[name].penalty for name in names), None)
    if key not in ridges or key in settings.given:
        return frame
    needed = max((x for name in names for x in _needed_variances(frame, fit, key, name)), default=0)
    if needed * ridges[key] < _WORTH_A_REFIT:
        return frame
    return replace(frame, settings=replace(settings, given=settings.given | {key: 1 / needed}))
