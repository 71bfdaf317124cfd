"""The error that a smooth gets from the doubt in its own penalty.

A gentle curve is often estimated as a straight line, whose band would then leave no room for any
bend. So each smooth's squared error is averaged over its penalty, weighted by the evidence, with
a flat prior on the standard deviation of its bends.
"""

import numpy as np
from scipy.special import softmax

from .._typing import Array
from .fit import Fit

# Prior variances, over the sampling variance of the best-determined bend, about the estimate's.
_GRID = np.exp(np.linspace(-8, 10, 73))


def _of_block(root: Array, theta: Array, places: Array, rooted_prior: Array) -> Array:
    """Work in directions where the prior has variance 1, and the posterior is uncorrelated."""
    axes, sizes, components = np.linalg.svd(
        rooted_prior[:, None] * root[places], full_matrices=False
    )
    variance = np.clip(sizes**2, 1e-30, 1.0)
    information, estimate = 1 / variance - 1, (rooted_prior * theta[places]) @ axes
    if not information.max() > 1e-12:
        return np.zeros((len(root), len(sizes)))
    priors = _GRID[:, None] * max(1.0, 1 / information.max())
    variances = 1 / (information + 1 / priors)
    pull = estimate / variance
    evidence = np.sum(pull**2 * variances - np.log1p(information * priors), axis=1) / 2
    # Bends that the data cannot see at all would leave the flat prior without a finite variance.
    weights = softmax(evidence + np.log(priors[:, 0]) / 2 - np.log1p(_GRID / 100) * 2)
    shifts = pull * variances - estimate
    added = np.diag(weights @ variances - variance) + (shifts.T * weights) @ shifts
    sizes, turn = np.linalg.eigh(added / np.sqrt(np.outer(variance, variance)))
    return root @ components.T @ (turn * np.sqrt(np.maximum(sizes, 0.0)))


def penalty_doubt(fit: Fit, root: Array) -> Array:
    """Return further columns for the root of the model's own covariance, in basis coefficients."""
    priors, found = fit.layout.priors, [np.empty((len(root), 0))]
    for k, key in enumerate(priors.keys):
        if key in fit.layout.places and not priors.of_groups[k]:
            places = np.flatnonzero(priors.owner == k)
            rooted_prior = np.sqrt(fit.factors[k] * fit.learning.copies * priors.scale[places])
            found.append(_of_block(root, fit.theta, places, rooted_prior))
    return np.hstack(found)
