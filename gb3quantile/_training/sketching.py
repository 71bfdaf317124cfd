"""Giving a fitted model what it must remember of its design, in place of the training rows."""

from dataclasses import replace

import numpy as np

from .._model.estimability import null_space
from .._model.groups import FittedGroup
from .._model.model import Model
from .._model.sketches import Projection
from .._terms.term import each_column
from .frame import ModelFrame


def _with_sketch(group: FittedGroup, projection: Projection, rows: ModelFrame) -> FittedGroup:
    """Multiply its columns by a number that depends only on which rows share a group."""
    codes = group.term.codes(rows.data)
    numbers = np.bincount(codes, np.random.default_rng(1).uniform(-1, 1, len(codes)))[codes]
    return replace(group, sketches=projection.sketch([group.term.matrix(rows.data) * numbers]))


def with_sketches(model: Model, frame: ModelFrame) -> Model:
    """Sketch the response and the weights. Without REML, sketch each part's columns too."""
    whole, parts = Projection(len(frame.y)), dict(model.parts)
    vectors = {"y": frame.y, "sample_weight": frame.row_weights}
    vectors |= model.family.counts(frame.y, frame.trials)
    sketches = {name: np.r_[x.mean(), whole.sketch([x[None]])[0]] for name, x in vectors.items()}
    for submodel in frame.submodels() if model.method == "ml" else ():  # no test takes REML fits
        rows = frame.take(submodel.rows)
        projection = whole if rows is frame else Projection(len(rows.y))
        for name, part in ((name, parts[name]) for name in submodel.parts):
            slopes = (each_column(term, rows.data) for term in part.terms if term.sources)
            groups = tuple(_with_sketch(group, projection, rows) for group in part.groups)
            sketches_of_slopes = projection.sketch(slopes, rows.weights)
            parts[name] = replace(part, sketches=sketches_of_slopes, groups=groups)
            if part.offset is not None:
                offset = projection.sketch([part.offset.matrix(rows.data)], rows.weights)[0]
                parts[name] = replace(parts[name], offset_sketch=offset)
    return replace(model, parts=parts, sample=replace(model.sample, sketches=sketches))


def with_null_spaces(model: Model, frame: ModelFrame) -> Model:
    """Record how each aliased column depends on the others."""
    parts = dict(model.parts)
    for submodel in frame.submodels() if model.aliased.any() else ():
        data = frame.take(submodel.rows).data
        parts |= {
            x: replace(parts[x], null_space=null_space(parts[x], data)) for x in submodel.parts
        }
    return replace(model, parts=parts)
