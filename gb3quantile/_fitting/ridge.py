"""A ridge on standardised slopes that does not depend on the order or the coding of any levels.

A number's penalty is the variance of its share of the predictor. So is that of a set of columns,
such as a factor's, as in Zellner's (1986) g-prior. An interaction's share is what it adds to its
margins, since their coefficients depend on the reference. Where the columns can give a function in
several ways, as the dummies of all levels can, the cheapest way counts.

Columns are held by their coordinates in an orthonormal basis of the part's slopes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth, solve_triangular

from .._typing import Array

_ROUNDING = 1e-6  # of a standardised column


class ColumnSet(NamedTuple):
    """The places among a part's slopes of some columns that are penalised together."""

    own: Array
    margins: Array


def _orthonormal(columns: Array, margins: Array) -> Array:
    """Return the nearest orthonormal columns that span what these add to their margins."""
    basis = orth(margins, _ROUNDING) if margins.size else margins
    left, sizes, right = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    return left * (sizes > _ROUNDING) @ right


def ridge_root(
    to_standard: Array, coordinates: Array, sets: Sequence[ColumnSet]
) -> tuple[Array, Array, Array]:
    """Return the map to the standardised slopes, a root of their penalty, and their shares of rank.

    `to_standard` is (slope, coefficient), with rows of 0 for aliased columns, and `coordinates` is
    (coefficient, slope). Aliased dummies get coefficients, and other aliased columns add nothing.
    """
    kept = np.count_nonzero(to_standard, axis=1) > 0
    if kept.all() and not sets:
        return to_standard, to_standard, 1.0 * kept
    is_spanned = np.abs(np.linalg.norm(coordinates, axis=0) - 1) < _ROUNDING
    columns, spanned = coordinates * kept, coordinates * is_spanned
    is_alone = np.ones(len(kept), dtype=bool)
    for own, margins in sets:
        is_alone[own] = False
        if kept[own].any():
            columns[:, own] = _orthonormal(spanned[:, own], spanned[:, margins])

    # A dummy of a complete set is minus a sum of the others, with positive weights.
    last = np.flatnonzero(is_spanned & is_alone & ~kept)
    null = -to_standard @ coordinates[:, last]
    null[last, np.arange(len(last))] = 1.0
    null[np.abs(null) < _ROUNDING] = 0.0
    are_dummies = (null >= 0).all(axis=0) & ~null[~is_alone].any(axis=0)
    null, last = null[:, are_dummies], last[are_dummies]
    columns[:, last] = coordinates[:, last]
    to_standard = to_standard - null @ np.linalg.solve(null.T @ null, null.T @ to_standard)

    axes, triangle = np.linalg.qr(columns.T)
    return to_standard, solve_triangular(triangle, axes.T).T, np.square(axes).sum(axis=1)
