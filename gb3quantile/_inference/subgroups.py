"""Why an effect can differ between subgroups when the model has no interaction to show for it."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._results.effects import Prediction, parts_behind
from .._tables.column import Column
from .._tables.rowset import first_few
from .._terms.term import Term
from .._typing import Array
from .averaging import Averaging


def _terms_behind(prediction: Prediction) -> Iterator[Term]:
    """Yield the terms, groups and offsets of the parts that a prediction depends on."""
    for part in (prediction.rows.model.parts[name] for name in parts_behind(prediction)):
        yield from (*part.terms, *(group.term for group in part.groups))
        yield from [part.offset] if part.offset else []


def _is_balanced(column: Column, subgroups: Sequence[Array]) -> bool:
    """Tell whether a column has exactly the same distribution under each subgroup's weights."""
    levels, codes = column.distinct
    first, *others = (np.bincount(codes + 1, x / x.sum(), len(levels) + 1) for x in subgroups)
    return all(np.allclose(first, shares, atol=0) for shares in others)


def subgroup_notes(
    averaging: Averaging, observed: Sequence[Prediction], positions: list[int], compare: str | None
) -> Iterator[str]:
    """Yield what else than an interaction sets the effects in the subgroups of `by` apart."""
    if (by := averaging.by) is None or len(averaging.subgroups) < 2:
        return
    inputs, name, joined = averaging.inputs, averaging.inputs.table.name, set[int]()
    for (k, _), prediction in zip(averaging.levels, observed, strict=True):
        for term in _terms_behind(prediction):
            if inputs.reaches(by)[k].intersection(term.sources):
                joined |= {j for j in positions if inputs.reaches(j)[k].intersection(term.sources)}
    if apart := [name(j) for j in positions if j not in joined]:
        yield (
            f"No term behind this prediction joins {name(by)!r} with "
            f"{', '.join(map(repr, apart))}. Such an effect differs between the subgroups only "
            "through the curve of the link, their other columns and any groups, so no difference "
            f"here shows an interaction. To allow for one, add a term like {apart[0]}:{name(by)}."
        )
    if not (compare and joined):
        return
    k, weights = averaging.levels[0][0], [x for _, x in averaging.subgroups]
    read = {j for prediction in observed for x in _terms_behind(prediction) for j in x.sources}
    others = set(range(inputs.table.n_columns)) - {by}
    if len(positions) == 1 and (inputs.levels(positions[0]) or inputs.is_switch(positions[0])):
        others -= set(positions)  # which is set in every row
    used = (j for j in sorted(others) if inputs.reaches(j)[k] & read)
    if unlike := [name(j) for j in used if not _is_balanced(inputs.table.column(j), weights)]:
        yield (
            f"The subgroups also differ in {first_few(unlike, 6)}. Through the curve of the link, "
            "that alone can make their effects differ, with a small p-value. To hold those equal, "
            f"pass a copy of all the rows for each value of {name(by)!r}, one below the other. "
            "wald_test tests the interaction itself."
        )
