"""Giving a fitted model what it must remember of its design, in place of the training rows."""

from dataclasses import replace

import numpy as np

from .._model.estimability import null_space
from .._model.groups import FittedGroup
from .._model.model import Model
from .._model.row_summary import clustering, moments
from .._model.rows import Rows
from .._model.sketches import Projection
from .._tables.schema import Schema
from .._tables.vectors import are_whole
from .._terms.term import Term, each_column
from .._typing import Array
from .frame import ModelFrame


def _with_sketch(group: FittedGroup, projection: Projection, rows: ModelFrame) -> FittedGroup:
    """Multiply its columns by a number that depends only on which rows share a group."""
    codes = group.term.codes(rows.data)
    numbers = np.bincount(codes, np.random.default_rng(1).uniform(-1, 1, len(codes)))[codes]
    return replace(group, sketches=projection.sketch([group.term.matrix(rows.data) * numbers]))


def _of_slopes(term: Term, projection: Projection, rows: ModelFrame) -> Array:
    """Sketch a term's design columns. The penalised ones get 0, since no test compares them."""
    if not term.n_penalised:
        return projection.sketch([each_column(term, rows.data)], rows.weights)
    lines = (term.predictor(rows.data, unit) for unit in np.eye(term.n_slopes, term.width))
    sketches = projection.sketch([lines], rows.weights)
    return np.vstack([sketches, np.zeros((term.n_penalised, sketches.shape[1]))])


def _with_row_summary(model: Model, frame: ModelFrame) -> Schema:
    """Summarise the columns, and how they vary between any clusters or the widest groups."""
    schema, data, clusters, weights = model.schema, frame.data, frame.clusters, frame.row_weights
    schema = replace(schema, moments=moments(schema, data, schema.names))
    if clusters is None and model.groups:
        clusters = min((x.term.on_rows(data).codes(data) for _, x in model.groups), key=np.max)
    if clusters is None:
        return schema
    copies = weights if are_whole(weights) and not model.has_sampling_weights else 1.0
    return replace(schema, clustering=clustering(Rows(model, data), weights, copies, clusters))


def with_sketches(model: Model, frame: ModelFrame) -> Model:
    """Sketch the response and the weights, and the columns that the user gave each part."""
    whole, parts = Projection(len(frame.y)), dict(model.parts)
    vectors = {"y": frame.y, "sample_weight": frame.row_weights}
    vectors |= model.family.counts(frame.y, frame.conditions)
    sketches = {name: np.r_[x.mean(), whole.sketch([x[None]])[0]] for name, x in vectors.items()}
    for submodel in frame.submodels:
        rows = frame.take(submodel.rows)
        projection = whole if rows is frame else Projection(len(rows.y))
        for name, part in ((name, parts[name]) for name in submodel.parts):
            if part.is_automatic:
                continue
            slopes = [_of_slopes(term, projection, rows) for term in part.terms if term.sources]
            groups = tuple(_with_sketch(group, projection, rows) for group in part.groups)
            sketches_of_slopes = np.vstack([projection.sketch([]), *slopes])
            parts[name] = replace(part, sketches=sketches_of_slopes, groups=groups)
            if part.offset is not None:
                offset = projection.sketch([part.offset.matrix(rows.data)], rows.weights)[0]
                parts[name] = replace(parts[name], offset_sketch=offset)
    sample, schema = replace(model.sample, sketches=sketches), _with_row_summary(model, frame)
    return replace(model, parts=parts, sample=sample, schema=schema)


def with_null_spaces(model: Model, frame: ModelFrame) -> Model:
    """Record how each aliased column depends on the others."""
    parts = dict(model.parts)
    for submodel in frame.submodels if model.aliased.any() else ():
        data = frame.take(submodel.rows).data
        named = (x for x in submodel.parts if not parts[x].is_automatic)
        parts |= {x: replace(parts[x], null_space=null_space(parts[x], data)) for x in named}
    return replace(model, parts=parts)
