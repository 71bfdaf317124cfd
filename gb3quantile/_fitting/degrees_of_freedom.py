"""Degrees of freedom: those that each coefficient uses, and those that are left to test it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._spans import block_diagonal
from .._typing import Array
from .block import Block
from .maximum import Fit
from .mixed.result import hat_matrices
from .smoothing.marginal_likelihood import Posterior
from .smoothing.uncertainty import VAGUE_VARIANCE

_ROWS_FOR_ML = 20  # for each coefficient; with fewer, 95% intervals cover under about 94%
_MOST_FOR_A_PENALTY = 2.0  # which is the limit for a penalty on one coefficient


class DegreesOfFreedom(NamedTuple):
    """The effective degrees of freedom of one fit."""

    edf: Array  # of each raw coefficient
    of_groups: dict[Hashable, Array]  # by key, a k x k matrix whose trace is a random block's edf
    # For each random block: its share of each raw coefficient's variance, and its own df.
    variance_shares: dict[Hashable, tuple[Array, float]]


def satterthwaite(shares: list[tuple[Array, float]], residual_df: float) -> Array:
    """Return the degrees of freedom of a t reference, after Satterthwaite (1946).

    `shares` holds each random term's share of some variances, and its own df_j. Then
    ``1 / df = sum_j share_j**2 / df_j``, over those and the residual. A column that is constant
    within groups gets its variance from their standard deviation, which is known only as well as
    the number of groups allows. We take the variance components as independent, and the edf of
    each, for one of its columns, as its df_j, where lmerTest uses their estimated covariance.
    """
    rest = np.clip(1 - sum(share for share, _ in shares), 0, 1)
    reciprocal = rest**2 / residual_df + sum(share**2 / max(df, 1.0) for share, df in shares)
    return np.clip(1 / np.maximum(reciprocal, 1e-300), 1.0, residual_df)


def is_few_for_ml(n_observations: float, n_coefficients: float) -> bool:
    """Tell whether maximum likelihood understates the spread by enough to matter to a test.

    A joint test of many coefficients is moved by less than a single one is.
    """
    return n_observations < n_coefficients * max(_ROWS_FOR_ML, 4 * n_coefficients**0.5)


def of_penalties(fit: Fit) -> float:
    """Return the degrees of freedom that estimating the smoothing parameters adds to the edf.

    This is the first-order term of Wood, Pya and Säfken (2016), for each lambda in turn. With A its
    block of the hat matrix and ``u = sqrt(lambda S) theta``, it is::

        u' A (I - A) u / (u' A u - trace(A A) / 2)

    That jumps to 0 where lambda becomes infinite, so we keep it below twice the block's edf.
    A ridge on p slopes counts at least ``sqrt(p) / 2`` in all, which is its mean count when they
    are all 0. Otherwise a further null column could lower the count, by shrinking the others away.
    """
    penalties, total = fit.design.penalties, 0.0
    for j in range(len(penalties.keys)):
        places = np.flatnonzero(penalties.index == j)
        roots, posterior = np.sqrt(fit.smoothing[j] * penalties.entries[places]), fit.posterior
        hat = np.eye(len(roots)) - posterior.covariance[np.ix_(places, places)] * np.outer(
            roots, roots
        )
        u = roots * posterior.mode[places]
        u *= np.sqrt(max(np.trace(hat), 0) / max(u @ u, 1e-300))  # as at a maximum, if it was held
        fitted = hat @ u
        added = fitted @ (u - fitted) / max(fitted @ u - np.sum(hat**2) / 2, 1e-12)
        least = fit.design.are_ridges[j] * np.sqrt(len(places)) / 2 - np.trace(hat)
        total += max(min(added, 2 * np.trace(hat), _MOST_FOR_A_PENALTY), least, 0.0)
    return float(total)


def with_vague_ridges(fit: Fit) -> Posterior:
    """Return the normal approximation with each estimated ridge too weak to shrink."""
    weak = np.minimum(fit.smoothing, fit.marginal.largest_information) / VAGUE_VARIANCE**2
    return fit.marginal.posterior(np.where(fit.design.are_ridges, weak, fit.smoothing))


def edf_of(
    blocks: Sequence[Block], strengths: Mapping[Hashable, float], covariance: Array
) -> Array:
    """Return the edf of some blocks' raw coefficients, given ``inv(H + S)`` and each lambda.

    A fixed penalty's strength has the key None.
    """
    root = block_diagonal(*(np.sqrt(strengths[b.key]) * b.basis.penalty_root for b in blocks))
    ranks = np.concatenate([block.basis.ranks for block in blocks])
    return np.clip(ranks - np.sum(root @ covariance * root, axis=1), 0, 1)


def degrees_of_freedom(fit: Fit) -> DegreesOfFreedom:
    """Return the diagonal of ``inv(H + S) H``, for the raw coefficients (Wood 2017, section 6.1).

    H is as in `marginal_likelihood`. The raw penalties are diagonal, so each entry is 1 less the
    ratio of its coefficient's posterior variance to its prior variance.
    """
    design, penalties, edf = fit.design, fit.design.penalties, 1.0 * ~fit.design.aliased
    if not (fit.objective.penalty.any() or penalties.keys or fit.laplace):
        return DegreesOfFreedom(edf, {}, {})
    p, frequency = fit.objective.n_coefficients, fit.objective.frequency
    strengths = dict(zip(penalties.keys, fit.smoothing, strict=True)) | {None: 1 / frequency}
    covariance = wide = fit.posterior.covariance[:p, :p]
    edf = edf_of(design.dense, strengths, covariance)
    if fit.laplace is None:
        return DegreesOfFreedom(edf, {}, {})

    # The intervals of a ridge's slopes are nearly those without it, and so are their df.
    if design.are_ridges.any():
        wide = with_vague_ridges(fit).covariance[:p, :p]

    # Spherical effects v give c' theta the variance |Cov(v, c' theta)|**2.
    to_raw = design.to_raw[:, :p]
    contrasts = to_raw / np.maximum(np.abs(to_raw).max(axis=1), 1e-300)[:, None]
    covariances = contrasts @ wide / frequency
    variances, of_groups, shares = (
        np.maximum(np.sum(covariances * contrasts, axis=1), 1e-300),
        {},
        {},
    )
    with np.errstate(all="ignore"):
        hats = list(hat_matrices(fit.laplace, fit.theta))
    for block, (hat, follow) in zip(fit.laplace.random.blocks, hats, strict=True):
        products = np.tensordot(follow, follow, (2, 2))  # (coefficient, k, coefficient, k)
        own, unshrunk = (
            hat - np.einsum("paqb,pq->ab", products, x) / frequency for x in (covariance, wide)
        )
        share = np.sum(covariances @ np.einsum("paqa->pq", products) * covariances, axis=1)
        of_groups[block.key] = (own + own.T) / 2
        shares[block.key] = share / variances, float(np.trace(unshrunk)) / len(block)
    return DegreesOfFreedom(edf, of_groups, shares)
