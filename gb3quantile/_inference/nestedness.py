"""Whether one model's columns are combinations of another's, judged from their sketches.

Columns are matched by their training values, since names and positions can differ or mislead. A
sketch outside the span of some others proves that its column is no combination of theirs. One
inside it shows that it is, unless the others are so many that they span almost any sketch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._model.model import Model
from .._model.sketches import in_span, same, scaled
from .._tables.rowset import first_few
from .._typing import Array

# Chance puts a sketch in the span of others only if they leave it fewer dimensions than this.
_SPARE_DIMENSIONS = 3


class _Slope(NamedTuple):
    part: str
    name: str
    term: str
    reads: set[str]  # the names of columns of X
    sketch: Array


def _slopes(model: Model) -> Iterator[_Slope]:
    """Yield the slopes that are not aliased."""
    for key, part in model.parts.items():
        assert part.sketches is not None
        first = len(part.names) - len(part.sketches)  # an intercept has none
        for term, span in part.blocks[first:]:
            reads = {model.schema.names[j] for j in term.sources}
            for k in span.start + np.flatnonzero(~part.aliased[span]):
                yield _Slope(
                    key, part.names[k], term.label, reads, scaled(part.sketches[k - first])
                )


def _is_spanned(slope: _Slope, others: list[_Slope], shared: dict) -> bool | None:
    """Tell whether others can add a column to just what its part adds to; None if that is unclear.

    The precision adds to both shapes, so the sketches of those two predictors are laid end to end.
    The fewer the columns that span it, the surer that is, so the likeliest are tried first.
    """
    predictors = next((x for key, x in shared.items() if slope.part in (key, *x)), (slope.part,))
    feeds = {p: np.isin(predictors, shared.get(p, p)) for p in {slope.part, *shared, *predictors}}
    others = [other for other in others if other.part in feeds and feeds[other.part].any()]
    sketch, sketches = slope.sketch, np.reshape([x.sketch for x in others], (-1, len(slope.sketch)))
    fed = np.reshape([feeds[other.part] for other in others], (-1, len(predictors)))
    joint = (fed[:, :, None] * sketches[:, None]).reshape(-1, len(predictors) * len(sketch))
    target = np.kron(feeds[slope.part], sketch)
    if in_span(target, joint[same(sketch, sketches) | same(sketch, -sketches)]):
        return True
    if not in_span(target, joint):
        return False
    alike = np.array([bool(other.reads & slope.reads) for other in others])
    for chosen in (alike, np.ones_like(alike)):
        few = fed[chosen].sum(axis=0).max() <= len(sketch) - _SPARE_DIMENSIONS
        if few and in_span(target, joint[chosen]):
            return True
    return None


def different_data(name: str) -> ValueError:
    """Return the error for an argument of `fit` that differed between two models."""
    return ValueError(
        f"The models were fitted to different data: {name} differs. Fit both to the same rows, in "
        "the same order."
    )


def _not_nested(slope: _Slope, full: Model) -> ValueError:
    if (slope.part, slope.name) in full.index:
        return ValueError(
            f"The models were fitted to different data: the values of {slope.name!r} differ, so "
            "they are not nested."
        )
    return ValueError(
        f"The models are not nested: the restricted one has {slope.name!r} in {slope.part}, and "
        "the full one does not. Pass the smaller model first, or compare them by AIC."
    )


def _require_nested_groups(restricted: Model, full: Model) -> None:
    """Raise unless each random term lies within one of the full model's, in the same part."""
    for name, group in restricted.groups:
        assert group.sketches is not None
        others = [scaled(x.sketches) for x in full.parts[name].groups if x.sketches is not None]
        if not any(all(in_span(x, other) for x in scaled(group.sketches)) for other in others):
            raise ValueError(
                f"The models are not nested term by term: the restricted one has "
                f"{group.term.label} in {name}, and no random term of the full one holds it. Pass "
                "the smaller model first, or compare them by AIC."
            )


def check_nested(restricted: Model, full: Model) -> str:
    """Raise if two models are known not to be nested. Return a warning if that is unclear."""
    if any(model.parts["mu"].sketches is None for model in (restricted, full)):
        return (
            "A model was saved in format 1, so its y, weights and columns could not be checked. "
            "The test is wrong unless the models are nested and share their rows. Fit it again."
        )
    for name, sketch in restricted.sample.sketches.items():
        if not same(sketch, full.sample.sketches[name]):
            raise different_data(name)
    _require_nested_groups(restricted, full)
    slopes, others, unclear = list(_slopes(restricted)), list(_slopes(full)), []
    parts = [model.parts["mu"] for model in (restricted, full)]
    first, second = (np.zeros(1) if p.offset_sketch is None else p.offset_sketch for p in parts)
    offset = None
    if not same(first, second):  # then the full model's columns must make up the difference
        reads = {part.offset.label for part in parts if part.offset}
        offset = _Slope("mu", "", "mu_offset", reads, scaled(first - second))
        slopes.append(offset)
    for slope in slopes:
        verdict = _is_spanned(slope, others, full.family.shared)
        if verdict is False and slope is offset:
            raise ValueError("The models differ in mu_offset, so they are not nested.")
        if verdict is False:
            raise _not_nested(slope, full)
        if verdict is None:
            unclear.append(slope)
    if not unclear:
        return ""
    terms = first_few(list(dict.fromkeys(f"{slope.part}:{slope.term}" for slope in unclear)))
    unread = sorted(set().union(*(x.reads for x in unclear)) - set(full.schema.names.values()))
    hint = f" It does not use {first_few(unread)}, so they probably are not." if unread else ""
    return (
        f"The test is wrong unless {terms} of the restricted model are combinations of the full "
        f"one's columns, which are too many for that to be checked.{hint} If they are not, compare "
        "the models by AIC."
    )
