"""Minus the second derivatives of the Laplace approximation, in the notation of `mode`.

As the coefficients move, the mode follows them by ``B = -inv(H) Z' W X``, so a row's predictors
move by ``X + Z B``. With the log determinant held, the information is the Schur complement of the
mixed-model equations, ``X' W X + X' W Z B``.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ..block import weighted_product
from ..objective import Objective
from .cholesky import Cholesky
from .mode import Approximation, Mode, information_after
from .random_design import RandomDesign

_DIFFERENCE = 2e-3  # of a predictor; second differences need a longer one than those of `mode`


class Columns(NamedTuple):
    """The derivatives of one part's share in some of theta."""

    part: int
    span: slice
    values: Array  # (coefficient, n_rows)


def gram(designs: Sequence[Columns], information: Array, size: int) -> Array:
    """Return ``X' W X``."""
    product = np.zeros((size, size))
    for k, (part, span, values) in enumerate(designs):
        for j, (other, across, theirs) in enumerate(designs[k:]):
            block = weighted_product(values, information[part, other], theirs)
            product[span, across] += block
            product[across, span] += np.transpose(block) if j else 0.0
    return product


def cross(
    random: RandomDesign, loadings: Array, designs: Sequence[Columns], information: Array, size: int
) -> Array:
    """Return ``X' W Z``, as (coefficient, effect)."""
    product = np.zeros((size, random.size))
    for part, span, values in designs:
        weighted = loadings * information[random.parts, part]
        for totals, column in zip(product[span], values, strict=True):
            totals += random.totals(weighted * column)
    return product


def dense_columns(objective: Objective) -> list[Columns]:
    """Return X."""
    pairs = zip(objective.blocks, objective.spans, strict=True)
    return [Columns(part, span, block.dense) for part, (block, span) in enumerate(pairs)]


def regression(mode: Mode, cholesky: Cholesky, information: Array) -> Array:
    """Return B, as (coefficient, effect), under some rows' information and its `cholesky`."""
    random, p = mode.objective.random, mode.objective.n_coefficients
    return -cholesky.solve(
        cross(random, mode.loadings, dense_columns(mode.objective), information, p)
    )


def followed_columns(mode: Mode) -> tuple[list[Columns], Array]:
    """Return ``X + Z B`` under the observed information, and B."""
    objective, follow = mode.objective, regression(mode, mode.cholesky, mode.rows.information)
    designs = dense_columns(objective)
    for part, values in objective.random.times(mode.loadings, follow).items():
        values[designs[part].span] += designs[part].values
        designs[part] = Columns(part, slice(0, objective.n_coefficients), values)
    return designs, follow


def followed_scores(mode: Mode) -> tuple[Array, Array]:
    """Return each row's score as the effects follow the coefficients, and its total information.

    Given the effects these scores are independent, unlike the rows' shares of the marginal score.
    The rest of the information comes from the effects' prior.
    """
    objective, designs = mode.objective, followed_columns(mode)[0]
    scores = np.zeros((objective.size, objective.n_rows))
    for part, span, values in designs:
        scores[span] += values * mode.approximation.score[part]
    information = gram(designs, mode.rows.information, objective.size)
    return scores / objective.frequency, information / objective.frequency


def _of_levels(
    mode: Mode, designs: Sequence[Columns], slopes: dict[tuple[int, int], Array]
) -> Array:
    """Return ``trace(inv(D) dD inv(D) dD) / 2`` for each pair of coefficients.

    D is the largest factor's block of H. With one factor that is all of H. With nested ones it
    nearly is, since the larger groups add nothing to the span of Z. `slopes` holds the derivatives
    of W for each pair of random parts.
    """
    random, leading = mode.objective.random, mode.cholesky.leading
    codes, q, p = random.blocks[0].codes, len(leading), mode.objective.n_coefficients
    changes = np.zeros((p, *leading.shape))
    for a, b in zip(*np.triu_indices(q), strict=True):
        weights = mode.loadings[a] * mode.loadings[b] * slopes[random.parts[a], random.parts[b]]
        for part, span, values in designs:
            for change, column in zip(changes[span], values, strict=True):
                change[a, b] += np.bincount(codes, weights[part] * column)
        changes[:, b, a] = changes[:, a, b]
    whitened = np.einsum("dcg,pacg->padg", leading, np.einsum("abg,pbcg->pacg", leading, changes))
    return whitened.reshape(p, -1) @ whitened.reshape(p, -1).T / 2


def _bent(mode: Mode, at: Approximation) -> tuple[Array, dict[tuple[int, int], Array]]:
    """Return ``W' d + C : W'' / 2``, and W' for each pair of random parts."""
    random, information = mode.objective.random, mode.rows.information
    weights = np.zeros_like(information)
    slopes: dict[tuple[int, int], Any] = {}
    for a, shift in random.times(mode.loadings, at.response).items():
        # A difference along two parts at once holds each one's own second derivative too.
        bend = sum(x if b == a else -x for (first, b), x in at.variances.items() if first == a)
        for sign in (1, -1):
            change = information_after(mode, [a], sign * _DIFFERENCE)
            change -= information
            for b in random.random_parts:
                slopes[a, b] = slopes.get((a, b), 0.0) + sign * change[b] / (2 * _DIFFERENCE)
            change *= sign * shift / (2 * _DIFFERENCE) + bend / (2 * _DIFFERENCE**2)
            weights += change
            del change
    for (a, b), sign in product(combinations(random.random_parts, 2), (1, -1)):
        change = information_after(mode, [a, b], sign * _DIFFERENCE) - information
        weights += change * at.variances[a, b] / (2 * _DIFFERENCE**2)
    return weights, slopes


def observed_information(mode: Mode) -> Array:
    """Return it for the coefficients, without their penalty.

    With ``U = X + Z B``, and with primes on W for its derivatives in the predictors, it is::

        U' (W + W' d + C : W'' / 2) U + B' B - trace(inv(H) dH inv(H) dH) / 2

    The last term is taken from the largest factor alone. That overstates the information on the
    spread by less than the share of the rows that the levels of a crossed factor make up.
    """
    (designs, follow), (weights, slopes) = followed_columns(mode), _bent(mode, mode.approximation)
    weights += mode.rows.information
    own = gram(designs, weights, mode.objective.n_coefficients) + follow @ follow.T
    return own - _of_levels(mode, designs, slopes)


def information_of_later(mode: Mode) -> Array:
    """Return the share of that which comes from `Mode.of_later`."""
    return gram(
        followed_columns(mode)[0], _bent(mode, mode.of_later)[0], mode.objective.n_coefficients
    )


def working_information(mode: Mode, gradients: Sequence[Array]) -> Array:
    """Return a positive approximation for all of theta, without the penalty, to steer the fit.

    The coefficients get the Schur complement of the expected information. The covariances get the
    average information of Gilmour, Thompson and Cullis (1995), which is half that of the columns
    ``Z dSigma inv(Sigma) u``. It vanishes with the root L, so the curvature that their `gradients`
    give to ``L L`` is added by its size. No step is then longer than L.
    """
    objective, random, information = mode.objective, mode.objective.random, mode.expected
    p, designs, effects = objective.n_coefficients, dense_columns(mode.objective), mode.effects
    added = np.zeros((objective.size, objective.size))
    for k, (block, own) in enumerate(random.with_parameters(mode.theta[p:])):
        span = slice(p + random.parameter_spans[k].start, p + random.parameter_spans[k].stop)
        scaled = np.linalg.solve(mode.roots[k], random.by_block(effects)[k])[:, block.codes]
        values = np.einsum("jan,an->jn", block.jacobian(own) @ scaled, block.columns) / np.sqrt(2)
        designs.append(Columns(block.part, span, values))
        sizes, axes = np.linalg.eigh(gradients[k])
        bent = axes * np.abs(sizes) @ axes.T @ block.basis
        added[span, span] = 2 * np.einsum("iab,jab->ij", bent, block.basis)
    products = cross(random, mode.loadings, designs, information, objective.size)
    solved = objective.factorise(mode.loadings, information).solve(products)
    total = gram(designs, information, objective.size) - products @ solved.T + added
    total[:p, p:] = total[p:, :p] = 0.0
    return total
