"""The part of the error that comes from the uncertainty of a smooth's or a ridge's penalty.

A gentle curve is often estimated as a straight line, and a weak slope as 0. Their intervals would
then leave no room for anything else. So the squared error of each penalty's coefficients b is
averaged over its lambda::

    E[(b - estimate) (b - estimate)'] = E[Cov(b | lambda)] + E[shift shift']

where shift is how far the posterior mean at lambda lies from the estimate. The weights are the
marginal likelihood times a prior that is flat in the standard deviation ``lambda**-0.5``, and that
tails off above ten times the estimate's or the sampling error, whichever is larger.

The aim is that of Kass and Steffey (1989) and of Wood, Pya and Säfken (2016). They expand about the
estimate of ``log(lambda)``, which fails where that is infinite. We sum over a grid, for one penalty
at a time, and keep only the directions in which the variance grows. The variance of a random
intercept is allowed for by the degrees of freedom of the t reference instead.
"""

import numpy as np
from scipy.special import softmax

from ..._typing import Array
from ..fit import Fit
from .profile import Profile

_GRID = np.exp(np.linspace(-8, 10, 73))  # of prior variances, in units that are set below


def _added_root(profile: Profile, estimated: float) -> Array:
    """Return the further columns of the root, given the `estimated` variance of the prior."""
    if not estimated * profile.information.max() > 1e-12:
        return np.zeros_like(profile.moves)
    priors = _GRID * max(estimated, 1 / profile.information.max())
    # Directions that the data cannot see at all would leave a flat prior without a finite variance.
    log_prior = np.log(priors) / 2 - 2 * np.log1p(_GRID / 100)
    weights = softmax(profile.log_marginal(priors) + log_prior)
    means, variances = profile.posterior(np.r_[estimated, priors])
    shifts, sd = means[1:] - means[0], np.sqrt(variances[0])
    added = np.diag(weights @ variances[1:] - variances[0]) + (shifts.T * weights) @ shifts
    eigenvalues, vectors = np.linalg.eigh(added / sd / sd[:, None])
    return profile.moves * sd @ (vectors * np.sqrt(np.maximum(eigenvalues, 0.0)))


def smoothing_uncertainty(fit: Fit) -> Array:
    """Return further columns for the root of the covariance of the dense part of theta."""
    columns = [np.empty((len(fit.objective.penalty), 0))]
    for j in np.flatnonzero(~fit.design.penalties.is_random).tolist():
        profile = fit.marginal.profile(j, fit.posterior)
        columns.append(_added_root(profile, 1 / (fit.smoothing[j] * fit.objective.frequency)))
    return np.hstack(columns)
