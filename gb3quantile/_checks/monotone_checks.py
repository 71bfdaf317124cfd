"""Whether the data contradict a monotonic constraint."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .._model.model import Model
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
    "The data contradict monotonic_cst in the term {term!r}. As {columns!r} goes from {start} to "
    "{end}, a free fit has it {rises:?raise}{rises:~lower} {what} by {change:.2g} ({scale}), which "
    "is {z:.1f} standard errors. So the constrained fit is biased there. {beside:?The constraint "
    "is on each term, and another one clearly follows it, so their total may do so too. Within a "
    "part, one smooth can replace several terms.}{beside:~Check the sign, and look for a missing "
    "column.}",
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
    some = some.with_column(position, data.take(points).columns[position])
    matrix, pairs = term.matrix(some), np.array(np.triu_indices(len(points), 1))
    return x[points][pairs], matrix[:, pairs[1]] - matrix[:, pairs[0]]


def _in_words(value: float, column: Column) -> str:
    if column.times:
        return str(np.datetime64(int(value // 1), "D"))
    return str(bool(value)) if column.kind == "boolean" else plain_number(value)


def _terms(model: Model, position: int) -> Iterator[tuple[str, Term, Array]]:
    for name in filter(model.family.direction, model.parts):
        yield from ((name, x, at) for x, at in model.places(name) if position in x.sources)


def _of_column(model: Model, frame: ModelFrame, j: int) -> Iterator[Note]:
    terms, notes, follows = list(_terms(model, j)), [], set[Any]()
    for name, term, places in terms:
        data = frame.data if name in model.masses else frame.data.take(frame.submodels[0].rows)
        ends, contrasts = _changes(term, j, data)
        if not contrasts.any():
            continue
        sign = model.monotone[j] * model.family.direction(name)
        wrong, errors = model.share(places, -sign * contrasts)
        beyond = wrong - _OVERSHOOT * bool(term.n_penalised) * np.abs(wrong).max()
        k, df = np.argmax(z := beyond / errors.clip(1e-300)), min(model.dfs[places].min(), 1e9)
        least = -stdtrit(df, _SIZE / (len(z) * len(terms) * len(model.monotone)))
        if z[k] > least:
            bound = model.family.bounds[model.family.roles[name].bound]
            note = _CONTRADICTED(
                columns=[model.schema.names[j]],
                term=term.label,
                what=f"the odds that y is {bound:g}" if name in model.masses else name,
                rises=bool(sign < 0),
                change=wrong[k],
                scale=model.family.scale_name(name),
                start=_in_words(ends[0, k], data.columns[j]),
                end=_in_words(ends[1, k], data.columns[j]),
                z=wrong[k] / errors[k],
            )
            notes.append((note, (name, term.identity)))
        elif z.min() < -least:
            follows.add((name, term.identity))
    yield from (note._with(beside=bool(follows - {own})) for note, own in notes)


def contradicted(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Test the largest wrong change of each term in the free fit, by Bonferroni's bound."""
    if (model := frame.unconstrained) is not None:
        for position in model.monotone:
            yield from _of_column(model, frame, position)
