"""The design columns of a low-rank Gaussian process.

With K the `Kernel`, the functions ``K(x, centres) K(centres, centres)**-0.5`` have independent
coefficients with one variance. That is low-rank kriging (Kammann and Wand 2003), or the predictive
process of Banerjee et al. (2008). We take out their main effects, and keep the leading principal
components of the rest, as a thin plate regression spline does (Wood 2003).

A function's main effect in some columns is its partial dependence on them (Friedman 2001): its
average over the rows' other columns. Each basis function's is fitted by the earlier terms in those
columns, and that fit is taken out. The aim is that of Plumlee and Joseph (2018).

It would be simpler to regress the basis functions themselves on those terms. But a column with no
effect would then get a main effect from its chance correlation with an interaction of others, and
its test would reject far too often. Its partial dependence is flat in every sample.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._spans import consecutive
from .._tables.schema import Data
from .._typing import Array
from .kernel import Kernel
from .term import Intercept, Term, design_matrix

_ROWS = 300  # that are averaged over, and that a fit has beside five for each of its coefficients
_ROUNDING = 1e-10  # of a variance, where the prior's is 1
_NEAR = 0.9  # the share of the distinct training rows that count as near a centre


def _least_squares(terms: Sequence[Term], data: Data, weights: Array, values: Array) -> Array:
    """Fit (row, function) values by a constant and some terms. Return the terms' coefficients.

    A penalised column keeps a penalty as weak as one row, or a direction that the rows hardly see
    would be given a huge coefficient.
    """
    columns, roots = [], []
    for term in terms:
        slopes, block = term.for_fit(data)
        columns += [slopes] if block is None else [slopes, block.dense]
        largest = np.average(columns[-1] ** 2, axis=1, weights=weights).max() if block else 0.0
        roots += [np.zeros(len(slopes)), np.full(term.n_penalised, np.sqrt(largest))]
    matrix, root = np.vstack(columns), np.concatenate(roots)
    matrix -= (means := np.average(matrix, axis=1, weights=weights))[:, None]
    sizes = np.maximum(np.abs(matrix).max(axis=1), root)[:, None]
    sizes[sizes <= 1e-13 * np.abs(means)[:, None]] = np.inf  # a constant
    augmented = np.hstack([matrix * np.sqrt(weights), np.diag(root)]) / sizes
    solver = np.linalg.pinv(augmented.T, 1e-7)[:, : len(weights)] * np.sqrt(weights) / sizes
    return solver @ (values - np.average(values, axis=0, weights=weights))


def _main_effects(kernel: Kernel, terms: Sequence[Term], data: Data, weights: Array) -> Array:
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
            left -= design_matrix(own, rows).T @ sum(earlier)
        fits[columns] = np.zeros_like(total)
        fits[columns][places] = _least_squares(own, rows, totals, left)
        total += fits[columns]
    return total


def whitening_of(kernel: Kernel) -> Array:
    """Return ``K(centres, centres)**-0.5``, but for a rotation, as (centre, function)."""
    variances, axes = np.linalg.eigh(kernel.among_centres())
    return axes[:, variances > _ROUNDING] / np.sqrt(variances[variances > _ROUNDING])


def beyond_main_effects(
    kernel: Kernel, mains: Sequence[Term], data: Data, weights: Array
) -> tuple[Array, Array, Array]:
    """Return the correlations, what a constant and the mains take of them, and what is left."""
    correlations, taken = kernel.correlations(data), _main_effects(kernel, mains, data, weights)
    left = correlations - design_matrix(mains, data).T @ taken
    means = np.average(left, axis=0, weights=weights)
    return correlations, np.vstack([means, taken]), left - means


def components(
    kernel: Kernel, n_lines: int, mains: Sequence[Term], data: Data, weights: Array, rank: int
) -> dict[str, Any]:
    """Return the fields of a `Process` from `values` on, given some distinct rows."""
    correlations, taken, left = beyond_main_effects(kernel, mains, data, weights)
    whitening, shares = whitening_of(kernel), weights / weights.sum()
    between_centres = 1 - np.square(correlations @ whitening).sum(axis=1)
    functions = left @ whitening

    variances, axes = np.linalg.eigh(functions.T * shares @ functions)
    kept = np.flatnonzero(variances > _ROUNDING)[::-1][:rank]
    values = whitening @ axes[:, kept]
    values *= np.where(np.linspace(1, 2, len(values)) @ values < 0, -1, 1)
    of_lines = np.square(kernel.coordinates(data)[:n_lines]) @ shares
    scales = np.sqrt(np.r_[of_lines, variances[kept], 0.0])

    near = max(float(np.quantile(correlations.max(axis=1), 1 - _NEAR)), _ROUNDING)
    in_kept = np.square(functions @ axes[:, kept]).sum(axis=1)
    in_rest = between_centres + np.square(functions).sum(axis=1) - in_kept
    # The data bound the variance only through what is kept, so the rest must not outweigh that.
    typical = float(np.median(in_kept))
    dropped = float(np.clip(np.median(in_rest), 0.0, typical))
    basis = {"values": values, "mains": (Intercept(), *mains), "projection": taken @ values}
    return basis | {"scales": scales, "near": near, "kept": typical, "dropped": dropped}
