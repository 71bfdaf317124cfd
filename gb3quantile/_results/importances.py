"""How much each column, and each pair of columns, moves a predictor."""

from itertools import combinations

import numpy as np

from .._fitting.basis import r_factor
from .._model.rows import Rows
from .._tables.schema import Data
from .._terms.term import Term
from .._typing import Array

_ROWS = 300  # at which a term of several columns is evaluated again for each column or pair
_MOST_PAIRED = 20  # columns; of more, only those that move the term most are paired


def _deviation(values: Array, weights: Array | None) -> float:
    centred = values - np.average(values, weights=weights)
    return float(np.sqrt(np.average(centred**2, weights=weights)))


def _with_typical(data: Data, j: int, weights: Array) -> Data:
    """Return the rows with one column held at its median, or at its most common level."""
    column = data.columns[j]
    _, firsts, codes = np.unique(column.values, return_index=True, return_inverse=True)
    shares = np.bincount(codes, weights) / weights.sum()
    typical = shares.round(9).argmax() if column.is_coded else np.sum(shares.cumsum() < 0.5 - 1e-9)
    return data.with_values_from(np.full(data.n_rows, firsts[typical]), [j])


def importances(rows: Rows, weights: Array | None) -> dict[int, float]:
    """Return the standard deviation that each used column gives mu's predictor.

    A column gets the whole of each term that holds it. But of a surface or a process, it gets only
    what changes when the column is held at a typical value.
    """
    mu = rows.model.parts["mu"]
    shared = [(term, mu.coef[span]) for term, span in mu.blocks if term.surface()]
    if shared:
        weights = np.ones(rows.data.n_rows) if weights is None else weights
        places, weights = rows.data.distinct_places(weights, rows.data.columns, _ROWS)
        rows = rows.take(places)
    shares = [term.predictor(rows.data, coef) for term, coef in shared]

    def spread(j: int) -> float:
        share = rows.total("mu", lambda term: j in term.sources and not term.surface())
        for (term, coef), whole in zip(shared, shares, strict=True):
            if j in term.sources and weights is not None:
                share = share + whole - term.predictor(_with_typical(rows.data, j, weights), coef)
        return _deviation(share + np.zeros(rows.data.n_rows), weights)

    return {j: spread(j) for j in rows.data.columns}


def interaction_strengths(
    term: Term, coef: Array, root: Array, data: Data
) -> dict[tuple[int, int], tuple[float, float]]:
    """Return the standard deviation of the part of a term that needs both columns of each pair.

    That is the root of the superset importance of Liu and Owen (2006). Each row takes one column,
    the other, and both from a partner, and the second difference of the term is squared. The same
    figure for the term's error comes with it, from the `root` of the coefficients' covariance.
    """
    data, weights = data.distinct(np.ones(data.n_rows), term.sources, _ROWS)
    partners = np.random.default_rng(0).permutation(data.n_rows)
    own, shares = term.matrix(data), weights * weights[partners] / (weights @ weights[partners])
    directions = np.vstack([coef, r_factor(root.T)])

    def change(*columns: int) -> Array:
        return directions @ (term.matrix(data.with_values_from(partners, columns)) - own)

    singles, strengths = {j: change(j) for j in term.sources}, {}
    paired = sorted(singles, key=lambda j: -shares @ singles[j][0] ** 2)[:_MOST_PAIRED]
    for i, j in combinations(sorted(paired), 2):
        squares = np.square(change(i, j) - singles[i] - singles[j]) @ shares / 4
        strengths[i, j] = float(np.sqrt(squares[0])), float(np.sqrt(squares[1:].sum()))
    return strengths
