"""Degrees of freedom: those that each coefficient uses, and those that are left to test it."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._spans import block_diagonal
from .._typing import Array
from .fit import Fit
from .smoothing.uncertainty import WIDE


class DegreesOfFreedom(NamedTuple):
    """The effective degrees of freedom of one fit."""

    edf: Array  # of each raw dense coefficient
    by_key: dict[Hashable, float]  # under each smoothing parameter
    # For each random intercept: its share of each raw coefficient's variance, and its own edf.
    variance_shares: list[tuple[Array, float]]


def satterthwaite(shares: list[tuple[Array, float]], residual_df: float) -> Array:
    """Return the degrees of freedom of a t reference, after Satterthwaite (1946).

    `shares` holds each random intercept's share of some variances, and its own df_j. Then
    ``1 / df = sum_j share_j**2 / df_j``, over those and the residual. A column that is constant
    within groups gets its variance from their standard deviation, which is known only as well as
    the number of groups allows. We take the variance components as independent, and each one's edf
    as its df_j, where lmerTest uses their estimated covariance.
    """
    rest = np.clip(1 - sum(share for share, _ in shares), 0, 1)
    reciprocal = rest**2 / residual_df + sum(share**2 / max(df, 1.0) for share, df in shares)
    return np.clip(1 / np.maximum(reciprocal, 1e-300), 1.0, residual_df)


def degrees_of_freedom(fit: Fit) -> DegreesOfFreedom:
    """Return the diagonal of ``inv(H + S) H``, for the raw coefficients (Wood 2017, section 6.1).

    H is as in `marginal_likelihood`. The raw penalties are diagonal, so each entry is 1 less the
    ratio of its coefficient's posterior variance to its prior variance.
    """
    design, penalties, edf = fit.design, fit.design.penalties, 1.0 * ~fit.design.aliased
    if not fit.objective.penalty.any() and not penalties.keys:
        return DegreesOfFreedom(edf, {}, [])
    marginal, posterior = fit.marginal, fit.posterior
    strengths = dict(zip(penalties.keys, fit.smoothing, strict=True))
    strengths[None] = 1 / fit.objective.frequency
    root = block_diagonal(*(np.sqrt(strengths[b.key]) * b.basis.penalty_root for b in design.dense))
    edf = np.clip(edf - np.sum(root @ posterior.covariance * root, axis=1), 0, 1)
    totals = np.maximum(marginal.edf(fit.smoothing, posterior), 0).tolist()

    # The intervals of a ridge's slopes are nearly those without it, and so are their df.
    smoothing, group_dfs = fit.smoothing, totals
    if design.are_ridges.any() and penalties.is_random.any():
        weak = np.minimum(smoothing, marginal.largest_information) / WIDE**2  # for weak slopes too
        smoothing = np.where(design.are_ridges, weak, smoothing)
        posterior = marginal.posterior(smoothing)
        group_dfs = marginal.edf(smoothing, posterior).tolist()

    # The j-th prior gives c' theta the variance lambda_j c' Cov S_j Cov c.
    contrasts = design.to_raw / np.maximum(np.abs(design.to_raw).max(axis=1), 1e-300)[:, None]
    covariances = contrasts @ posterior.covariance
    variances, shares = np.maximum(np.sum(covariances * contrasts, axis=1), 1e-300), []
    for j in np.flatnonzero(penalties.is_random):
        penalty = np.diag(penalties.entries * (penalties.index == j))
        if j in penalties.effect_index:
            regression = posterior.schur.regression[:, penalties.effect_index.tolist().index(j)]
            penalty = regression.T @ regression
        share = fit.smoothing[j] * np.sum(covariances @ penalty * covariances, axis=1) / variances
        shares.append((share, group_dfs[j]))
    return DegreesOfFreedom(edf, dict(zip(penalties.keys, totals, strict=True)), shares)
