"""The main effects of a Gaussian process, which are left to the earlier terms in its columns.

A function's main effect in some columns is its partial dependence on them (Friedman 2001): its
average over the rows' other columns. Each basis function's is fitted by the terms in those columns,
and that fit is taken out. The aim is that of Plumlee and Joseph (2018).

It would be simpler to regress the basis functions themselves on those terms. But a column with no
effect would then get a main effect from its chance correlation with an interaction of others, and
its test would reject far too often. Its partial dependence is flat in every sample.
"""

from collections.abc import Sequence

import numpy as np

from .._spans import consecutive
from .._tables.schema import Data
from .._typing import Array
from .kernel import Kernel
from .term import Term

_ROWS = 300  # that are averaged over, and that a fit has beside five for each of its coefficients


def _least_squares(terms: Sequence[Term], data: Data, weights: Array, values: Array) -> Array:
    """Fit (row, function) values by a constant and some terms. Return the terms' coefficients.

    A penalised column keeps a penalty as weak as one row, or a direction that the rows hardly see
    would be given a huge coefficient.
    """
    columns, roots = [], []
    for term in terms:
        slopes, block = term.for_fit(data)
        columns += [slopes] if block is None else [slopes, block.columns]
        largest = np.average(columns[-1] ** 2, axis=1, weights=weights).max() if block else 0.0
        roots += [np.zeros(len(slopes)), np.full(term.n_penalised, np.sqrt(largest))]
    matrix, root = np.vstack(columns), np.concatenate(roots)
    matrix -= (means := np.average(matrix, axis=1, weights=weights))[:, None]
    sizes = np.maximum(np.abs(matrix).max(axis=1), root)[:, None]
    sizes[sizes <= 1e-13 * np.abs(means)[:, None]] = np.inf  # a constant
    augmented = np.hstack([matrix * np.sqrt(weights), np.diag(root)]) / sizes
    solver = np.linalg.pinv(augmented.T, 1e-7)[:, : len(weights)] * np.sqrt(weights) / sizes
    return solver @ (values - np.average(values, axis=0, weights=weights))


def main_effects(kernel: Kernel, terms: Sequence[Term], data: Data, weights: Array) -> Array:
    """Return those of the correlations with the centres, as (column of the terms, centre).

    Terms in several columns are fitted to what those in fewer of them have left.
    """
    spans = consecutive(term.width for term in terms)
    fits: dict[frozenset[int], Array] = {}
    total = np.zeros((sum(term.width for term in terms), len(kernel.centres)))
    for columns in sorted(dict.fromkeys(frozenset(term.sources) for term in terms), key=len):
        chosen = [k for k, term in enumerate(terms) if columns.issuperset(term.sources)]
        own, places = [terms[k] for k in chosen], np.r_[tuple(spans[k] for k in chosen)]
        rows, totals = data.distinct(weights, columns, _ROWS + 5 * len(places))
        others = data.distinct(weights, set(kernel.sources) - columns, _ROWS)
        left = kernel.partial_dependence(columns, rows, *others)
        if earlier := [fit[places] for fewer, fit in fits.items() if fewer < columns]:
            left -= np.vstack([term.matrix(rows) for term in own]).T @ sum(earlier)
        fits[columns] = np.zeros_like(total)
        fits[columns][places] = _least_squares(own, rows, totals, left)
        total += fits[columns]
    return total
