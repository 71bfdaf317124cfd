"""Whether one model's columns are combinations of another's, judged from their sketches.

Columns are matched by their training values, since names and positions can differ or mislead. A
sketch outside the span of the others proves that the models are not nested. One inside it shows
that they are, unless the others are so many that they span almost any sketch.
"""

from itertools import compress

import numpy as np

from .._model.model import Model, Part
from .._model.sketches import in_span, same, scaled
from .._typing import Array

# Chance puts a sketch in the span of others only if they leave it fewer dimensions than this.
_SPARE_DIMENSIONS = 3


def _slopes(part: Part) -> tuple[list[str], Array]:
    """Return the names and the scaled sketches of the slopes that are not aliased."""
    assert part.sketches is not None
    first = len(part.names) - len(part.sketches)
    kept = ~part.aliased[first:]
    return list(compress(part.names[first:], kept)), scaled(part.sketches[kept])


def _holds(full: Model, name: str, sketch: Array) -> bool | None:
    """Tell whether a model can add a column to just what one part adds to; None if it is unclear.

    The precision adds to both shapes, so the sketches of those two predictors are laid end to end.
    """
    shared = full.family.shared
    predictors = next((fed for key, fed in shared.items() if name in (key, *fed)), (name,))
    others = {key: _slopes(full.parts[key])[1] for p in predictors for key in full.feeding(p)}
    multiples = {key: x[same(sketch, x) | same(sketch, -x)] for key, x in others.items()}

    def joint(key: str, sketches: Array) -> Array:
        return np.kron(np.isin(predictors, shared.get(key, key)), sketches)

    def spans(sketches: dict[str, Array]) -> bool:
        return in_span(joint(name, sketch), np.vstack([joint(*item) for item in sketches.items()]))

    if spans(multiples):
        return True
    if not spans(others):
        return False
    most = max(sum(len(others[key]) for key in full.feeding(p)) for p in predictors)
    return True if most <= len(sketch) - _SPARE_DIMENSIONS else None


def check_nested(restricted: Model, full: Model) -> bool:
    """Raise if two models are known not to be nested. Return whether they are known to be."""
    if any(model.parts["mu"].sketches is None for model in (restricted, full)):
        return False  # format 1 has none
    for name, sketch in restricted.sample.sketches.items():
        if not same(sketch, full.sample.sketches[name]):
            raise different_data(name)
    verdicts = []
    for name, part in restricted.parts.items():
        for term, sketch in zip(*_slopes(part), strict=True):
            verdicts.append(_holds(full, name, sketch))
            if verdicts[-1] is False and name in full.parts and term in full.parts[name].names:
                raise ValueError(
                    f"The models were fitted to different data: the values of {term!r} differ, "
                    "so they are not nested."
                )
            if verdicts[-1] is False:
                raise ValueError(
                    f"The models are not nested: the restricted one has {term!r} in {name}, and "
                    "the full one does not. Pass the smaller model first, or compare them by AIC."
                )
    parts = [model.parts["mu"] for model in (restricted, full)]
    first, second = (np.zeros(1) if p.offset_sketch is None else p.offset_sketch for p in parts)
    if not same(first, second):  # then the full model's columns must make up the difference
        verdicts.append(_holds(full, "mu", scaled(first - second)))
        if verdicts[-1] is False:
            raise ValueError("The models differ in mu_offset, so they are not nested.")
    return all(verdicts)


def different_data(name: str) -> ValueError:
    """Return the error for an argument of `fit` that differed between two models."""
    return ValueError(
        f"The models were fitted to different data: {name} differs. Fit both to the same rows, in "
        "the same order."
    )
