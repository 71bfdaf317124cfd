"""Which predictions, and which changes in them, the training rows determine.

An aliased column is a combination of the others on the training rows. So there is a vector v with
``v[0] + v[1:] @ x = 0`` for each row x of a part's design, and adding any multiple of it to the
coefficients fits as well. A new row, or a difference of rows, is *estimable* if it gives 0 too
(Searle 1971). Otherwise its value depends on which column happened to be set to 0.
"""

from collections.abc import Set

import numpy as np

from .._tables.schema import Data
from .._terms.term import penalised_columns
from .._typing import Array
from .model import Part

_TOLERANCE = 1e-3  # well above what `gram_schmidt` takes for rounding


def _design(part: Part, data: Data, wanted: Array) -> Array:
    """Return some of the part's design columns, after a column of ones, as (column, row)."""
    terms = ((term, wanted[span]) for term, span in part.blocks if wanted[span].any())
    return np.vstack([np.ones(data.n_rows), *(term.matrix(data)[some] for term, some in terms)])


def null_space(part: Part, data: Data) -> Array | None:
    """Return v for each aliased column, in units of its standard deviation on the training rows."""
    if not part.aliased.any():
        return None
    unpenalised = ~penalised_columns(part.terms)
    columns, aliased = _design(part, data, unpenalised)[1:], part.aliased[unpenalised]
    scales = [np.ones(t.width) if t.curve_scales is None else t.curve_scales for t in part.terms]
    columns[np.concatenate(scales)[unpenalised] == 0] = 0.0  # a flat curve's line is only rounding
    means = columns.mean(axis=1)
    columns -= means[:, None]
    sizes = np.abs(columns).max(axis=1)
    varies = sizes > 1e-14 * np.abs(means)
    sizes = np.where(varies, sizes, np.where(means == 0, 1.0, np.abs(means)))
    columns *= (varies / sizes)[:, None]
    vectors = np.eye(len(columns))[aliased]
    vectors[:, ~aliased] = -np.linalg.lstsq(columns[~aliased].T, columns[aliased].T, 1e-12)[0].T
    # The precision's column may be aliased with those of the shapes, and not with its own part's.
    vectors *= np.abs(vectors @ columns).max(axis=1, keepdims=True) < _TOLERANCE
    vectors = np.where(np.abs(vectors) > 1e-6, vectors, 0.0) / sizes
    whole = np.zeros((len(vectors), 1 + len(part.coef)))
    whole[:, 0], whole[:, 1:][:, unpenalised] = -vectors @ means, vectors
    return whole


def of_dummies(part: Part) -> Array:
    """Mark the null vectors of columns that add up to 1, as the dummies of all levels do."""
    each = ((x[0], x[1:][x[1:] != 0]) for x in (() if part.null_space is None else part.null_space))
    return np.array(
        [len(weights) > 1 and np.allclose(weights, -one) for one, weights in each], bool
    )


def _vectors(part: Part, with_dropped: bool) -> tuple[Array, Array]:
    """Return the null space on the columns that it involves, and a mask of those columns.

    A term of one column of X that is aliased whole is *dropped*: the fit is that without it. That
    does not hold for a last dummy, whose level would then stand for any unseen one.
    """
    if part.null_space is None:
        return np.empty((0, 1)), np.zeros(len(part.coef), dtype=bool)
    dropped = np.zeros(len(part.coef), dtype=bool)
    for term, span in part.blocks:
        dropped[span] = len(term.sources) == 1 and part.aliased[span][: term.n_slopes].all()
    vectors = part.null_space[with_dropped | ~dropped[part.aliased] | of_dummies(part)]
    involved = np.count_nonzero(vectors[:, 1:], axis=0) > 0
    return vectors[:, np.r_[True, involved]], involved


def undetermined_rows(part: Part, data: Data) -> Array:
    """Mark the rows whose predictor is not estimable, even in the model without dropped terms."""
    vectors, involved = _vectors(part, with_dropped=False)
    if not len(vectors):
        return np.zeros(data.n_rows, dtype=bool)
    return np.abs(vectors @ _design(part, data, involved)).max(axis=0) > _TOLERANCE


def filling(part: Part, data: Data, constrained: Set[int]) -> Array | float:
    """Return what to add to each row's predictor, so that an empty cell has no interaction.

    Of all the coefficients that fit as well, it takes those with the least sum of squares of the
    interactions. That is Yates's (1933) rule for a missing plot. Dummies count as interactions do,
    so a row with none of them gets their mean. The terms of `constrained` columns do not move.
    """
    if part.null_space is None or not (marked := undetermined_rows(part, data)).any():
        return 0.0
    vectors, involved = _vectors(part, with_dropped=False)
    vectors = vectors[~vectors[:, 1:][:, part.reading(constrained)[involved]].any(axis=1)]
    moves = np.zeros((len(part.coef), 1 + len(vectors)))
    moves[:, 0], moves[involved, 1:] = part.coef, vectors[:, 1:].T
    dummies = moves[part.null_space[of_dummies(part), 1:].any(axis=0)]
    cells = np.vstack([dummies, *(term.interactions(moves[span]) for term, span in part.blocks)])
    multiples = np.linalg.lstsq(cells[:, 1:], -cells[:, 0], rcond=None)[0]
    return marked * (multiples @ vectors @ _design(part, data, involved))


def undetermined_changes(part: Part, before: Data, after: Data, with_dropped: bool) -> Array:
    """Mark the rows whose change in the predictor is not estimable."""
    vectors, involved = _vectors(part, with_dropped)
    if not len(vectors):
        return np.zeros(before.n_rows, dtype=bool)
    change = _design(part, after, involved) - _design(part, before, involved)
    return np.any(np.abs(vectors @ change) > _TOLERANCE * np.abs(vectors) @ np.abs(change), axis=0)
