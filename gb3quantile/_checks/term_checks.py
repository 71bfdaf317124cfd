"""Terms that add nothing, or that hold something which they were not meant to."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from .._model.estimability import of_dummies
from .._model.model import Model, Part
from .._notes import Note, kind
from .._typing import Array
from .._warnings import AliasedColumnWarning, UnseenLevelWarning

_REFERENCES = kind(
    "reference-levels",
    "Reference levels: {references:*{column:name} = {level:name}{parts:? in {parts}}}.",
    about="coefficients",
    is_label=True,
)
_ALIASED = kind(
    "aliased",
    "Aliased in {parts}: {names!r}{lines:?{names:?, and }the straight line of {lines}}. Each is "
    "constant or a linear combination of earlier columns{interior:? on the rows between the bounds}"
    "{shared:?, or is in all of {shared} already}, so it gets coefficient 0. "
    "{cells:?In an interaction the usual cause is an empty cell. Merge levels, or drop the term.}"
    "{cells:~Drop it.}{dummies:? For the dummies of a factor, use OneHotEncoder(drop='first').}",
    AliasedColumnWarning,
    "coefficients",
)
_WITHOUT_LINE = kind(
    "curve-without-line",
    "Other terms of {parts} hold the straight line of {terms}, so its edf and p-value are for the "
    "departure from that line.",
    about="coefficients",
    is_label=True,
)
_FLAT = kind(
    "flat-curve",
    "Flat in {parts}, since the column has one value there: {terms!r}.",
    about="coefficients",
)
_UNSEEN = kind(
    "unseen-level",
    "{parts} has not seen these levels of {columns!r}: {levels!r}. They occur only "
    "{interior:?on a bound or }in rows of weight 0, so it treats them as "
    "{average:?the average level}{average:~the reference, {reference!r}}.",
    UnseenLevelWarning,
)
UNTESTED = kind(
    "no-p-value",
    "{terms} in {parts} has no p-value: {clusters:?its edf is too large for so few clusters}"
    "{clusters:~it nearly separates the rows}. Compare the AIC of a fit without it.",
    about="coefficients",
)


def _given_way(part: Part) -> Array:
    """Mark the aliased columns of reference levels, from which their terms' others are measured.

    That is so in ``unit + treated:C(year)``, where the units span the sum of the term's columns.
    """
    marks = np.zeros(len(part.coef), dtype=bool)
    for term, span in part.blocks if part.null_space is not None else ():
        own, references = np.r_[span], term.of_references
        for k in own[references & part.aliased[span]]:
            marks[k] = part.null_space[part.aliased[:k].sum(), 1 + own[~references]].any()  # type: ignore[index]
    return marks


def reference_levels(model: Model) -> Iterator[Note]:
    """Name each factor's reference, with its parts or terms if they do not agree on one."""
    found: dict[int, dict[Any, list[str]]] = {j: {} for j in model.schema.names}
    for key, part in model.shown_parts.items():
        given_way, first = _given_way(part), dict[int, Any]()
        terms = [(term, given_way[span].any()) for term, span in part.blocks]
        for term, is_relative in (*terms, *((group.term, False) for group in part.groups)):
            for x in term.factors():
                j, level = x.sources[0], x.levels[0]
                if (is_relative or not x.every_level) and level is not False:
                    place = key if first.setdefault(j, level) == level else term.written_as
                    places = found[j].setdefault(level, [])
                    places += [place] * (place not in places)
    references = [
        {"column": model.schema.names[j], "level": str(level), "parts": places * (len(own) > 1)}
        for j, own in found.items()
        for level, places in own.items()
    ]
    if references:
        yield _REFERENCES(references=references)


def _aliased(model: Model, name: str, interior: bool) -> Iterator[Note]:
    """A smooth's line that another term also draws, as in ``x + s(x)``, is no fault."""
    part, names, lines, drawn = model.parts[name], list[str](), list[str](), list[str]()
    aliased = part.aliased & ~_given_way(part)
    blocks = [(term, span) for term, span in part.blocks if aliased[span].any()]
    for term, span in blocks:
        if term.curve_scales is None:
            names += compress(part.names[span], aliased[span])
        elif term.curve_scales.any():
            others = (other for other in part.terms if other.identity != term.identity)
            is_drawn = any(set(term.sources) & set(other.sources) for other in others)
            (drawn if is_drawn else lines).append(term.label)
    if names or lines:
        factors = [term for term, _ in blocks if term.factors()]
        yield _ALIASED(
            name,
            names=names,
            lines=lines,
            interior=interior,
            shared=model.family.roles[name].adds_to,
            cells=any(len(term.sources) > 1 for term in factors),
            dummies=not factors and of_dummies(part).any(),
        )
    if drawn:
        yield _WITHOUT_LINE(name, terms=drawn)


def redundant_columns(model: Model) -> Iterator[Note]:
    """Look for columns, curves and levels of which a part's rows say nothing."""
    for name, part in model.named_parts.items():
        interior = bool(model.masses) and name not in model.masses
        yield from _aliased(model, name, interior) if part.aliased.any() else ()
        curves = (term for term in part.terms if term.curve_scales is not None)
        if flat := [term.label for term in curves if not np.any(term.curve_scales)]:
            yield _FLAT(name, terms=flat)
        for x in (factor for factor in part.factors.values() if factor.absent):
            like = {"average": x.shares is not None, "reference": x.levels[0]}
            yield _UNSEEN(
                name, columns=model.names_of([x]), levels=x.absent, interior=interior, **like
            )


def own_notes(model: Model) -> Iterator[Note]:
    """Ask each penalised term what it has to say."""
    for name, part in model.named_parts.items():
        for term, span in (x for x in part.blocks if x[0].n_penalised):
            for note in term.notes(float(part.edf[span].sum())):
                yield replace(note, parts=(name,), columns=(*model.names_of([term]),))._with(
                    term=term.label
                )
