"""Propensities, which keep a shrunken Gaussian process from leaving confounding in.

If a column such as a treatment depends on an interaction of others, its unpenalised coefficient
takes up what the process's penalty takes from that interaction. So the column's expectation given
the others joins the basis, with a wide prior (Hahn, Murray and Carvalho 2020). It is itself
estimated by a small process, and does not read y.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._fitting.smoothing.working_model import WorkingModel
from .._records import record
from .._tables.schema import Data
from .._typing import Array
from .components import beyond_main_effects, whitening_of
from .kernel import Kernel
from .relevance import free_columns, search
from .term import Intercept, Term, design_matrix, with_coefficients
from .variable import TrainingRows

_CLEAR_RISE = 2.0  # in the marginal likelihood, for which a column has a propensity
# These bound the time: how many there may be, with and without those of smoothed columns.
_MOST_WITH_SMOOTHS, _MOST, _MOST_TRIED, _MOST_ROWS = 3, 6, 30, 1000
_IDLE = 0.2  # a column with less relevance is left out
_MISSED = 0.01  # of a propensity, for each of its degrees of freedom; set by simulation
_MOST_SLOPES = 5  # of one term; a wider factor is taken for a control, and not a treatment


@record("Propensity", "label sources identity kernel values mains projection missed")
@dataclass(frozen=True)
class Propensity(Term):
    """One function, without its main effects, whose root mean square at fit is 1."""

    kernel: Kernel
    values: Array  # (centre,)
    mains: tuple[Term, ...]
    projection: Array  # (column of the mains,): what is taken out
    missed: float  # the share of the true function that it may lack

    @classmethod
    def of(
        cls, label: str, kernel: Kernel, mains: Sequence[Term], data: Data, model: WorkingModel
    ) -> Self:
        """Fit it on the columns that are relevant to it."""
        kernel = kernel.on(kernel.relevances > _IDLE * kernel.relevances.max())
        mains, whitening = _within(mains, kernel), whitening_of(kernel)
        correlations, taken, left = beyond_main_effects(kernel, mains, data, model.weights)
        fit = model.evidence((correlations @ whitening).T)
        values = whitening @ fit.direction
        values /= np.sqrt(np.average((left @ values) ** 2, weights=model.weights)) or 1.0
        own = kernel, values, (Intercept(), *mains), taken @ values, float(_MISSED * fit.edf)
        return cls(label, tuple(kernel.sources), *own)

    def summands(self, coef: Array) -> list[tuple[Term, Array]]:
        bare = replace(self, mains=(), projection=self.projection[:0])
        return [(bare, coef), *with_coefficients(self.mains, -coef[0] * self.projection)]

    def matrix(self, data: Data) -> Array:
        runs = (some for _, some in data.runs(1024))
        each = (
            self.kernel.correlations(x) @ self.values
            - self.projection @ design_matrix(self.mains, x)
            for x in runs
        )
        return np.concatenate([[], *each])[None]


def _slopes(terms: Sequence[Term], data: Data) -> Iterator[tuple[Term, Array]]:
    """Yield each slope's term and column. A smooth's counts by its ranks, for its tails."""
    for term in terms:
        for x in term.matrix(data)[: term.n_slopes]:
            x = np.unique(x, return_inverse=True)[1] if term.n_penalised else x
            if np.ptp(x):
                yield term, (x - x.mean()) / np.ptp(x)


def _within(mains: Sequence[Term], kernel: Kernel) -> list[Term]:
    return [main for main in mains if set(main.sources) <= set(kernel.sources)]


def propensities_of(
    kernel: Kernel, mains: Sequence[Term], rows: TrainingRows
) -> tuple[Propensity, ...]:
    """Return those of the earlier terms of one column, on a kernel's. Plain slopes come first."""
    simple = (x for x in rows.earlier if len(x.sources) == 1 and not x.is_random)
    terms = sorted((x for x in simple if 0 < x.n_slopes <= _MOST_SLOPES), key=lambda x: x.width)
    if not (terms := terms[:_MOST_TRIED]):
        return ()
    sources = {*kernel.sources, *(term.sources[0] for term in terms)}
    (data, weights), clear = rows.data.distinct(rows.weights, sources, _MOST_ROWS), list[Any]()
    free = dict(zip(map(id, mains), free_columns(mains, data), strict=True))
    for term, x in _slopes(terms, data):
        if len(clear) >= _MOST_WITH_SMOOTHS and term.n_penalised and not clear[-1][0].n_penalised:
            break  # the plain slopes have left no room
        used = np.array(
            [term.sources[0] not in c.sources for c in (*kernel.numbers, *kernel.factors)]
        )
        start = kernel.on(used)
        others = [free[id(main)] for main in _within(mains, start)]
        if used.sum() > bool(others) and data.n_rows > 4 * sum(map(len, others)) + _MOST_SLOPES:
            model = WorkingModel(x, weights, np.vstack([np.empty((0, len(x))), *others]))
            found = search(start, data, model)
            if found.first + max(found.further, 0) > _CLEAR_RISE:
                clear.append((term, found, model))
    clear.sort(key=lambda each: (each[0].n_penalised > 0, -each[1].first))
    return tuple(
        Propensity.of(term.label, found.kernel, mains, data, model)
        for k, (term, found, model) in enumerate(clear)
        if k < (_MOST_WITH_SMOOTHS if term.n_penalised else _MOST)
    )
