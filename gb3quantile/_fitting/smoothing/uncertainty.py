"""The part of a smooth's error that comes from the uncertainty of its smoothing parameter.

A gentle curve is often estimated as a straight line, whose band would then leave no room for any
curvature. So the squared error of each smooth's coefficients b is averaged over its lambda::

    E[(b - estimate) (b - estimate)'] = E[Cov(b | lambda)] + E[shift shift']

where shift is how far the posterior mean at lambda lies from the estimate. The weights are the
marginal likelihood times a prior that is flat in the standard deviation ``lambda**-0.5``, and that
tails off above ten times the estimate's or the sampling error, whichever is larger.

The aim is that of Kass and Steffey (1989) and of Wood, Pya and Säfken (2016). They expand about the
estimate of ``log(lambda)``, which fails where that is infinite. We sum over a grid, for one smooth
at a time, and keep only the directions in which the variance grows.
"""

import numpy as np
from scipy.special import softmax

from ..._typing import Array
from ..fit import Fit

_GRID = np.exp(np.linspace(-8, 10, 73))  # of prior variances, in units that are set below


def _added_root(root: Array, theta: Array, places: Array, penalty_root: Array) -> Array:
    """Return the further columns of the root, for the coefficients at `places`.

    The work is in the directions where the estimated prior has variance 1 and the posterior is
    uncorrelated. Each has its own information, and the marginal likelihood is a product over them.
    """
    scaled = penalty_root[:, None] * root[places]
    directions, deviations, components = np.linalg.svd(scaled, full_matrices=False)
    variance = np.clip(deviations**2, 1e-30, 1.0)
    information, estimate = 1 / variance - 1, (penalty_root * theta[places]) @ directions
    if not information.max() > 1e-12:
        return np.zeros((len(root), len(deviations)))
    priors = _GRID[:, None] * max(1.0, 1 / information.max())
    variances, score = 1 / (information + 1 / priors), estimate / variance  # (grid, direction)
    log_marginal = np.sum(score**2 * variances - np.log1p(information * priors), axis=1) / 2
    # Directions that the data cannot see at all would leave a flat prior without a finite variance.
    weights = softmax(log_marginal + np.log(priors[:, 0]) / 2 - np.log1p(_GRID / 100) * 2)
    shifts = score * variances - estimate
    added = np.diag(weights @ variances - variance) + (shifts.T * weights) @ shifts
    eigenvalues, vectors = np.linalg.eigh(added / np.sqrt(np.outer(variance, variance)))
    return root @ components.T @ (vectors * np.sqrt(np.maximum(eigenvalues, 0.0)))


def smoothing_uncertainty(fit: Fit, root: Array) -> Array:
    """Return further columns for `root`, the root of the model-based covariance of theta."""
    penalties, columns = fit.design.penalties, [np.empty((len(root), 0))]
    for j, (key, smoothing) in enumerate(fit.smoothing_parameters.items()):
        if key in fit.design.places and not penalties.is_random[j]:  # a smooth, and not a ridge
            places = np.flatnonzero(penalties.index == j)
            penalty_root = np.sqrt(smoothing * penalties.entries[places])
            columns.append(_added_root(root, fit.limits.theta, places, penalty_root))
    return np.hstack(columns)
