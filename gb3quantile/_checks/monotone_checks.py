"""Whether the data contradict a monotonic constraint."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtr

from .._model.rows import Rows
from .._notes import Note, kind
from .._reports.cells import plain_number
from .._tables.column import Column
from .._tables.dates import elapsed
from .._tables.schema import Data
from .._terms.term import Term
from .._training.frame import ModelFrame
from .._typing import Array

_CONTRADICTED = kind(
    "constraint-contradicted",
    "The data contradict monotonic_cst. As {columns!r} goes from {start} to {end}, {parts} would "
    "{rises:?rise}{rises:~fall} without it, by {change:.2g} ({scale}) in {term}, which is {z:.1f} "
    "standard errors. So the fit is biased there. Check the sign, and look for a missing column.",
)
_SIZE = 0.01  # for all the terms together
_LEVELS = np.linspace(0, 1, 13)  # of the column's quantiles, between which a term is compared
_OVERSHOOT = 0.1  # of its height, by which a spline can dip beside a sharp rise


def _changes(term: Term, position: int, data: Data) -> tuple[Array, Array]:
    """Return pairs of a column's values, and the change in the term's design columns over each."""
    column = data.columns[position]
    x = elapsed(column) if column.times else column.values
    order = (own := np.flatnonzero(term.own_rows(data)))[np.argsort(x[own])]
    points = order[np.round(_LEVELS * (len(order) - 1)).astype(int)]
    points = points[np.unique(x[points], return_index=True)[1]]
    points = points if term.n_penalised else points[[0, -1]]
    some = data.take(np.repeat(points[:1], len(points)))  # the other columns stay as they are
    some = Data(some.columns | {position: data.take(points).columns[position]}, some.rows)
    matrix, pairs = term.matrix(some), np.array(np.triu_indices(len(points), 1))
    return x[points][pairs], matrix[:, pairs[1]] - matrix[:, pairs[0]]


def _in_words(value: float, column: Column) -> str:
    if column.times:
        return str(np.datetime64(int(value // 1), "D"))
    return str(bool(value)) if column.kind == "boolean" else plain_number(value)


def contradicted(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Test the largest wrong change of each term in the free fit, by Bonferroni's bound."""
    if (model := frame.unconstrained) is None:
        return
    terms = ((k, *x) for k in filter(model.family.direction, model.parts) for x in model.places(k))
    each = [
        (name, term, at, j) for name, term, at in terms for j in term.sources if j in model.monotone
    ]
    for name, term, places, j in each:
        data = frame.data if name in model.masses else frame.data.take(frame.submodels[0].rows)
        ends, contrasts = _changes(term, j, data)
        if not contrasts.any():
            continue
        sign = model.monotone[j] * model.family.direction(name)
        wrong, errors = model.share(places, -sign * contrasts)
        beyond = wrong - _OVERSHOOT * bool(term.n_penalised) * np.abs(wrong).max()
        k = np.argmax(z := beyond / np.maximum(errors, 1e-300))
        if (
            z[k] > 0
            and stdtr(min(model.dfs[places].min(), 1e9), -z[k]) * len(z) * len(each) < _SIZE
        ):
            yield _CONTRADICTED(
                name,
                columns=[model.schema.names[j]],
                term=term.label,
                rises=bool(sign < 0),
                change=wrong[k],
                scale=model.family.scale_name(name),
                start=_in_words(ends[0, k], data.columns[j]),
                end=_in_words(ends[1, k], data.columns[j]),
                z=wrong[k] / errors[k],
            )
