"""Whether one model's columns are combinations of another's, judged from their sketches.

Columns are matched by their training values, since names and positions can differ or mislead. A
sketch outside the span of some others proves that its column is no combination of theirs. One
inside it shows that it is, unless the others are so many that they span almost any sketch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._model.model import Model
from .._model.sketches import combination, same, scaled
from .._results.wald import picks
from .._tables.rowset import first_few
from .._terms.term import Term
from .._typing import Array

# Chance puts a sketch in the span of others only if they leave it fewer dimensions than this.
_SPARE_DIMENSIONS = 3
_ROUNDING = 1e-7  # of the weight of a scaled sketch


class Nesting(NamedTuple):
    """The full model's coefficients that give each of the restricted one's columns."""

    slopes: Array  # (restricted slope, full coefficient), in any units
    offset: Array  # (full coefficient,): what makes up for a difference of offsets
    doubt: str  # a warning, if that could not be checked; the arrays are then a guess


class _Slope(NamedTuple):
    part: str
    name: str
    term: str
    reads: set[str]  # the names of columns of X
    sketch: Array  # as it was saved
    place: int = -1  # in `Model.coef`


def _slopes(model: Model) -> Iterator[_Slope]:
    """Yield the slopes that the user asked for, and that are not aliased."""
    for key, part in model.named_parts.items():
        assert part.sketches is not None
        first = len(part.names) - len(part.sketches)  # an intercept has none
        for term, span in part.blocks[first:]:
            reads, start = {model.schema.names[j] for j in term.sources}, model.spans[key].start
            for k in span.start + np.flatnonzero(~part.aliased[span][: term.n_slopes]):
                sketch = part.sketches[k - first]
                yield _Slope(key, part.names[k], term.label, reads, sketch, start + k)


def _in_terms_of(slope: _Slope, others: list[_Slope], full: Model) -> Array | None:
    """Return the coefficients by which others add a column to just what its part adds to.

    The result is None if that is unclear, and empty if they cannot. The precision adds to both
    shapes, so the sketches of those two predictors are laid end to end. The fewer the columns that
    span it, the surer that is, so the likeliest are tried first.
    """
    shared, width = full.family.shared, len(slope.sketch)
    predictors = next((x for key, x in shared.items() if slope.part in (key, *x)), (slope.part,))
    feeds = {p: np.isin(predictors, shared.get(p, p)) for p in {slope.part, *shared, *predictors}}
    others = [other for other in others if other.part in feeds and feeds[other.part].any()]
    saved = np.reshape([x.sketch for x in others], (-1, width))
    sketch, sketches = scaled(slope.sketch), scaled(saved)
    fed = np.reshape([feeds[other.part] for other in others], (-1, len(predictors)))
    joint = (fed[:, :, None] * sketches[:, None]).reshape(-1, len(predictors) * width)
    target = np.kron(feeds[slope.part], sketch)
    alike = np.array([bool(other.reads & slope.reads) for other in others], dtype=bool)
    equal = same(sketch, sketches) | same(sketch, -sketches)
    for chosen in (equal, alike, np.ones_like(alike)):
        few = fed[chosen].sum(axis=0).max(initial=0) <= width - _SPARE_DIMENSIONS
        if (few or chosen is equal) and (weights := combination(target, joint[chosen])) is not None:
            coef, sizes = np.zeros(len(full.coef)), np.abs(saved[chosen]).max(1, initial=1e-300)
            weights[np.abs(weights) < _ROUNDING] = 0.0
            places = np.array([x.place for x in others], dtype=int)[chosen]
            coef[places] = weights * np.abs(slope.sketch).max() / sizes
            return coef
    return np.empty(0) if combination(target, joint) is None else None


def different_data(name: str) -> ValueError:
    """Return the error for an argument of `fit` that differed between two models."""
    return ValueError(
        f"The models were fitted to different data: {name} differs. Fit both to the same rows, in "
        "the same order. With missing='drop', first drop the rows that the larger model lacks."
    )


def _not_nested(slope: _Slope, full: Model) -> ValueError:
    if (slope.part, slope.name) in full.index and slope.part in full.named_parts:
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
    for name, group in restricted.named_groups:
        assert group.sketches is not None
        others = [scaled(x.sketches) for x in full.parts[name].groups if x.sketches is not None]
        own = scaled(group.sketches)
        if not any(all(combination(x, other) is not None for x in own) for other in others):
            raise ValueError(
                f"The models are not nested term by term: the restricted one has "
                f"{group.term.label} in {name}, and no random term of the full one holds it. Pass "
                "the smaller model first, or compare them by AIC."
            )


def curves_of(model: Model) -> dict[tuple[str, str], tuple[Term, Array]]:
    """Return the penalised terms with their places, by part and by label without its spaces."""
    terms = ((name, *each) for name in model.named_parts for each in model.places(name))
    return {(name, "".join(x.label.split())): (x, at) for name, x, at in terms if x.n_penalised}


def check_nested(restricted: Model, full: Model) -> Nesting:
    """Return how two models are nested, or raise if they are known not to be."""
    found, shift = [np.zeros(len(full.coef))], np.zeros(len(full.coef))
    if any(model.parts["mu"].sketches is None for model in (restricted, full)):
        found += [1.0 * np.array([x == key for x in full.index]) for key in restricted.index]
        return Nesting(
            np.array(found),
            shift,
            "An earlier release saved a model, so its y, weights and columns could not be checked. "
            "The test is wrong unless the models are nested and share their rows. Fit it again.",
        )
    for name, sketch in restricted.sample.sketches.items():
        if not same(sketch, full.sample.sketches[name]):
            raise different_data(name)
    _require_nested_groups(restricted, full)
    own, signs = restricted.signs, full.signs
    if differ := [name for name, sign in own.items() if signs.get(name, sign) != sign]:
        raise ValueError(
            f"The models differ in monotonic_cst for {first_few(differ)}, so no test compares "
            "them. Give both the same constraints. A summary says if the data contradict one."
        )
    for key, (term, _) in curves_of(restricted).items():
        if key not in curves_of(full):
            raise _not_nested(_Slope(key[0], term.label, term.label, set(), shift), full)
    automatic = (x for x in full.parts.items() if x[1].is_automatic)
    follows = {name: {full.schema.names[j] for j in part.sources} for name, part in automatic}
    slopes = [x for x in _slopes(restricted) if not x.reads <= follows.get(x.part, set())]
    others, unclear = list(_slopes(full)), []
    parts = [model.parts["mu"] for model in (restricted, full)]
    first, second = (np.zeros(1) if p.offset_sketch is None else p.offset_sketch for p in parts)
    offset, guessed = None, set[int]()
    if not same(first, second):  # then the full model's columns must make up the difference
        reads = {part.offset.label for part in parts if part.offset}
        offset = _Slope("mu", "", "mu_offset", reads, first - second)
        slopes.append(offset)
    for slope in slopes:
        if (coef := _in_terms_of(slope, others, full)) is None:
            unclear.append(slope)
            alike = (x for x in others if x.part == slope.part and x.reads == slope.reads)
            guessed |= {x.place for x in alike}
        elif not coef.size and slope is offset:
            raise ValueError("The models differ in mu_offset, so they are not nested.")
        elif not coef.size:
            raise _not_nested(slope, full)
        elif slope is offset:
            shift = coef
        else:
            found.append(coef)
    if not unclear:
        return Nesting(np.array(found), shift, "")
    terms = first_few(list(dict.fromkeys(f"{slope.part}:{slope.term}" for slope in unclear)))
    unread = sorted(set().union(*(x.reads for x in unclear)) - set(full.schema.names.values()))
    hint = f" It does not use {first_few(unread)}, so they probably are not." if unread else ""
    doubt = (
        f"The test is wrong unless {terms} of the restricted model are combinations of the full "
        f"one's columns, which are too many for that to be checked.{hint} If they are not, compare "
        "the models by AIC."
    )
    return Nesting(np.vstack([*found, picks(full, np.array(sorted(guessed)))]), shift, doubt)
