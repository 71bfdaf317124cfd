"""The covariance of the estimates, kept as a root L with covariance ``L L'``.

Variances of predictions and contrasts are then sums of squares. They stay accurate when a column
is far from 0, where the quadratic form in the covariance itself would cancel. Each column of L is
a *component*: one independent standard normal error.

The model-based covariance is ``inv(H + S)``, with H the observed or the expected information. Under
a penalty this is the Bayesian covariance of Wahba (1983), which allows for the shrinkage.

With random effects, H is the observed information of the Laplace approximation. It includes the
parameters of their covariances, so the coefficients' errors allow for the errors of those.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._spans import block_diagonal, consecutive
from .._typing import Array
from .fit import Fit
from .mixed.result import EffectErrors, effect_errors
from .sandwich import SANDWICHES, sandwich_root, unit_scores
from .smoothing.uncertainty import smoothing_uncertainty


class CovarianceRoot(NamedTuple):
    """One fit's rows of the joint root."""

    common: Array  # (coefficient, component), in the order of `Fit.coef`
    effects: dict[Hashable, EffectErrors]  # of each block of random effects, by its key
    n_smoothing: int  # the last components of `common`, from `smoothing_uncertainty`
    n_ridge: int  # the last of those, from ridges


def _inverse_information_root(fit: Fit, expected: bool) -> Array:
    """Return the root for theta, for weights of mean 1."""
    point = fit.solution.point
    if point.concave and (fit.laplace or not expected):
        return point.inverse_root()
    # Away from a maximum the observed information has no inverse worth reporting either.
    directions = point.directions[:, ~point.flat]
    fisher = fit.objective.likelihood.with_fisher_information()
    objective = replace(fit.objective, likelihood=fisher)
    with np.errstate(all="ignore"):
        information = objective.evaluate(point.theta, 2, expected=True).information
    curvatures, vectors = np.linalg.eigh(directions.T @ information @ directions)
    return directions @ vectors / np.sqrt(np.maximum(curvatures, point.floor))


def covariance_roots(
    fits: Sequence[Fit], kind: str, clusters: Array | None
) -> list[CovarianceRoot]:
    """Return the joint root of the submodels' raw coefficients, which a sandwich correlates.

    `clusters` has shape (n_rows,), and holds codes from 0 with no gaps.
    """
    expected, is_sandwich = kind == "expected", kind in SANDWICHES
    roots = [_inverse_information_root(fit, expected) for fit in fits]
    scales = [np.sqrt(fit.objective.frequency) for fit in fits]
    model_based = [root / scale for root, scale in zip(roots, scales, strict=True)]
    joint = sandwich_root(fits, roots, clusters) if is_sandwich else block_diagonal(*model_based)
    added = []
    for fit in fits:
        needs_scores = is_sandwich and fit.design.penalties.keys
        scores = unit_scores(fit, clusters) * fit.objective.frequency if needs_scores else None
        added.append(smoothing_uncertainty(fit, scores))
    of_smooths, of_ridges = (block_diagonal(*columns) for columns in zip(*added, strict=True))
    counts = of_smooths.shape[1] + of_ridges.shape[1], of_ridges.shape[1]
    joint, results = np.hstack([joint, of_smooths, of_ridges]), []
    for fit, span in zip(fits, consecutive(map(len, roots)), strict=True):
        with np.errstate(all="ignore"):
            effects = fit.laplace and dict(
                effect_errors(fit.laplace, fit.limits.theta, joint[span])
            )
        results.append(CovarianceRoot(fit.design.to_raw @ joint[span], effects or {}, *counts))
    return results
