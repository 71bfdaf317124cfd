"""Random effects that the rows cannot show, or that the fit could only approximate."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy.special import ndtri

from .._model.model import Model
from .._model.rows import Rows
from .._notes import Note, kind
from .._training.frame import ModelFrame
from .._warnings import InferenceWarning

_FAR = 3.0  # the distance of a column's values from 0, over their range
_SIZE = 0.01  # the chance that some group of a term is called outlying in error

_HELD = kind(
    "variance-not-estimable",
    "{twin:?The fixed terms already give each group of {term} in {parts} an effect of its own}"
    "{twin:~Every group of {term} in {parts} has one row}, so their spread cannot be estimated, "
    "and is taken as 0. Drop {twin:?one of the two}{twin:~the term, or use larger groups}.",
    InferenceWarning,
    "groups",
)
_NO_FIXED_SLOPE = kind(
    "no-fixed-slope",
    "{term} has a slope of {columns!r} and {parts} has no fixed one, so the groups' slopes are "
    "forced to average 0. If that is not meant, add the column to the formula.",
)
_OUTLYING = kind(
    "outlying-group",
    "In {parts}, the effect {term} of {levels!r} lies up to {size:.1f} standard deviations out, "
    "which inflates the groups' spread. Check its records, and compare a fit without it.",
    about="groups",
)
_CONSTANT = kind(
    "slope-constant-in-groups",
    "{slope!r} is constant within each group of {term} in {parts}, so no group shows a slope of "
    "it. Drop it from the bracket.",
    InferenceWarning,
    "groups",
)
_SMALL_GROUPS = kind(
    "groups-too-small",
    "No group of {term} in {parts} has more rows than effects, so their variances can hardly be "
    "told from the rows' own spread. Drop a slope.",
    InferenceWarning,
)
_CENTRE = (
    " {dates:~Centre it, as in I(x - {median:.4g}).}{dates:?In place of the date, use a column of "
    "days since the start: (s - s.min()).dt.total_seconds() / 86400.}"
)
_FAR_ORIGIN = kind(
    "far-origin",
    "{slope!r} is far from 0 in {term} in {parts}, so the intercept's standard deviation and "
    "correlations say little." + _CENTRE,
    about="groups",
)
_FAR_AND_UNCORRELATED = kind(
    "far-origin-uncorrelated",
    "{slope!r} is far from 0 in {term} in {parts}, and is uncorrelated with the intercept there, "
    "so "
    "the groups' slopes cannot vary freely." + _CENTRE,
    InferenceWarning,
)


def variances(model: Model) -> Iterator[Note]:
    """Look for variances that cannot be estimated, and for slopes that are forced to average 0."""
    for name, group in model.named_groups:
        term, on_bounds = group.term, sum(model.sample.boundary_counts) * (name not in model.masses)
        if not group.n_parameters:
            yield _HELD(name, term=term.label, twin=term.n_levels < model.sample.n_rows - on_bounds)
        fixed = {j for each in model.parts[name].terms for j in each.sources}
        if alone := [model.schema.names[j] for j in term.slope_sources if j not in fixed]:
            yield _NO_FIXED_SLOPE(name, term=term.label, columns=alone)


def outlying_groups(model: Model) -> Iterator[Note]:
    """Look for groups whose effects are too far out for a normal distribution.

    The limit is Bonferroni's. It is cautious, since an effect is shrunk and adds to the spread.
    """
    for name, group in model.groups:
        limit, scores = -ndtri(_SIZE / 2 / group.effects.size), group.estimates / group.sds[:, None]
        for label, sizes in zip(group.term.names, np.abs(scores), strict=True):
            if n_far := np.sum(sizes > limit):
                levels = [group.level_names[k] for k in np.argsort(-sizes)[:n_far]]
                yield _OUTLYING(name, term=label, levels=levels, size=sizes.max())


def unidentified_slopes(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Look for random slopes that the rows within the groups cannot tell from something else."""
    for k, (name, group) in enumerate(rows.model.groups):
        term, seen = group.term, rows.groups[k] >= 0
        if term.width == 1 or not group.n_parameters:
            continue
        codes, columns = rows.groups[k][seen], term.matrix(rows.data)[:, seen]
        one_row = np.zeros(term.n_levels, dtype=int)
        one_row[codes] = np.arange(len(codes))
        are_flat = (columns == columns[:, one_row[codes]]).all(axis=1)
        if flat := [x for x in compress(term.slope_names, are_flat) if x is not None]:
            yield _CONSTANT(name, term=term.label, slope=flat[0])
        elif np.bincount(codes).max() <= term.width:
            yield _SMALL_GROUPS(name, term=term.label)


def far_origins(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Look for a slope whose column is far from 0, which is where its groups' intercept stands."""
    for name, group in rows.model.named_groups:
        term, others = group.term, (x.term for x in rows.model.parts[name].groups)
        if not any(x.has_intercept and x.grouping == term.grouping for x in others):
            continue
        for slope, values in zip(term.slope_names, term.matrix(rows.data), strict=True):
            if slope is not None and np.abs(values).min() > _FAR * np.ptp(values):
                note = _FAR_ORIGIN if term.has_intercept else _FAR_AND_UNCORRELATED
                dates = any(slope in x.names and getattr(x, "is_date", False) for x in term.terms)
                yield note(
                    name, term=term.label, slope=slope, median=np.median(values), dates=dates
                )
