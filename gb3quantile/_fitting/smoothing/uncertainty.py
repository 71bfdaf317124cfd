"""The part of the error that comes from the uncertainty of a smooth's or a ridge's penalty.

A gentle curve is often estimated as a straight line, and a weak slope as 0. Their intervals would
then leave no room for anything else. So the squared error of each penalty's coefficients b is
taken about the estimate, under a wider prior than the estimated one::

    E[(b - estimate) (b - estimate)'] = E[Cov(b | lambda)] + E[shift shift']

where shift is how far the posterior mean at lambda lies from the estimate. We keep only the
directions in which the variance grows.

For a smooth, the average is over a grid of lambda. The weights are the marginal likelihood times a
prior that is flat in the standard deviation ``lambda**-0.5``, and that tails off above ten times
the estimate's or the sampling error, whichever is larger. The aim is that of Kass and Steffey
(1989) and of Wood, Pya and Säfken (2016). They expand about the estimate of ``log(lambda)``, which
fails where that is infinite.

For a ridge, such an average would cover only the average slope: many slopes of 0 settle lambda at
a value that leaves no room for one that is not. So each direction's prior is fixed at that tenfold
deviation, from its own sampling error, which is large for a difference of correlated columns. The
error is then nearly the unpenalised variance, plus the square of the shrinkage.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..._spans import consecutive
from ..._typing import Array
from ..matrix_roots import matrix_root
from ..maximum import Fit
from ..sandwich import Equations, Scores
from .profile import Profile

_GRID = np.exp(np.linspace(-8, 10, 73))  # of prior variances, in units that are set below
VAGUE_VARIANCE = 100.0  # in those units, the variance of a prior that hardly shrinks
_VAGUE_SHARE = 1e-9  # of a ridge, which may be so strong that it leaves no slope at all
_UNSEEN = 1e-11  # of the largest information; with less, a direction has no sampling error


def _added_root(profile: Profile, squared_error: Array, variances: Array) -> Array:
    """Return the columns that raise the directions' `variances` to their `squared_error`."""
    sd = np.sqrt(variances)
    return profile.moves * sd @ matrix_root((squared_error - np.diag(variances)) / sd / sd[:, None])


def _of_smooth(profile: Profile, estimated: float) -> Array:
    priors = _GRID * max(estimated, 1 / profile.information.max())
    # Directions that the data cannot see at all would leave a flat prior without a finite variance.
    log_prior = np.log(priors) / 2 - 2 * np.log1p(_GRID / VAGUE_VARIANCE)
    weights = softmax(profile.log_marginal(priors) + log_prior)
    means, variances = profile.posterior(np.r_[estimated, priors])
    shifts = means[1:] - means[0]
    squared_error = np.diag(weights @ variances[1:]) + (shifts.T * weights) @ shifts
    return _added_root(profile, squared_error, variances[0])


def _of_ridge(profile: Profile, estimated: float, meat: Array | None, is_floored: bool) -> Array:
    most = profile.information.max()
    sampling = 1 / np.where(profile.information > _UNSEEN * most, profile.information, most)
    priors = np.array(
        [np.full(len(sampling), estimated), VAGUE_VARIANCE * np.maximum(estimated, sampling)]
    )
    (own_mean, mean), variances = profile.posterior(priors)
    if meat is not None:
        of_scores = np.sum(meat @ profile.moves * profile.moves, axis=0)
        of_scores = np.maximum(of_scores, profile.information if is_floored else 0.0)
        variances = variances**2 * (of_scores + 1 / priors)
    squared_error = np.diag(variances[1]) + np.outer(mean - own_mean, mean - own_mean)
    return _added_root(profile, squared_error, variances[0])


def _solved(matrix: Array, places: Array, target: Array) -> Array:
    return np.linalg.lstsq(matrix[np.ix_(places, places)], target, rcond=None)[0]


def _of_estimated_columns(fit: Fit) -> Iterator[Array]:
    """Yield how the coefficients would move, if such columns had missed a share of their effect.

    An estimated propensity is a confounder that is measured with error. So it leaves confounding
    in the slopes, in proportion to what it takes out. The other coefficients follow the slopes.
    """
    blocks = fit.design.dense
    spans = [np.r_[x] for x in consecutive(map(len, blocks))]
    for block, span in (x for x in zip(blocks, spans, strict=True) if x[0].missed):
        information, covariance = fit.marginal.unpenalised.information, fit.posterior.covariance
        slopes = next(at for x, at in zip(blocks, spans, strict=True) if x.part == block.part)
        own = span[: len(block.missed)]
        effects = _solved(information, own, information[own][:, span] @ fit.posterior.mode[span])
        moves = _solved(information, slopes, information[slopes][:, own] @ (effects * block.missed))
        yield covariance[:, slopes] @ _solved(covariance, slopes, moves)[:, None]


def _without_ridges(fit: Fit, scores: Scores) -> Scores:
    """Return scores whose clusters have the leverages that they would have under vague priors."""
    if scores.clusters is None:
        return scores
    ridges = fit.design.penalties.diagonal(fit.smoothing * fit.design.are_ridges)
    hats = []
    for hat, span in zip(scores.hats, fit.objective.spans, strict=False):
        kept = np.where(ridges[span] > 0, _VAGUE_SHARE, 1.0)
        block = replace(hat.block, penalty=hat.block.penalty * kept)
        followed = block if hat.followed is hat.block else hat.followed
        hats.append(replace(hat, block=block, followed=followed))
    return replace(scores, hats=hats)


def smoothing_uncertainty(
    fit: Fit, sandwich: Equations | None, mu_is_held: bool
) -> tuple[Array, Array]:
    """Return further columns for the root for theta: of smooths, and of ridges.

    After a pinball step `mu_is_held`, so that the shrinkage of the shapes does not reach it.
    """
    penalties, none = fit.design.penalties, np.empty((len(fit.objective.penalty), 0))
    smooths, ridges, mu, meat = [none], [none], fit.objective.spans[0], None
    if sandwich and sandwich.scores and fit.design.are_ridges.any():
        meat = _without_ridges(fit, sandwich.scores).centred_meat * fit.objective.frequency**2
    smooths += _of_estimated_columns(fit)
    is_floored = sandwich is not None and sandwich.by_model is not None
    for j, effect in enumerate(fit.design_effects):
        profile = fit.marginal.profile(j, fit.posterior)
        profile = Profile(profile.information / effect, profile.score / effect, profile.moves)
        estimated = effect / (fit.smoothing[j] * fit.objective.frequency)
        if not estimated * profile.information.max() > 1e-12:
            continue
        if fit.design.are_ridges[j]:
            own = None if meat is None else meat / effect**2
            ridges.append(_of_ridge(profile, estimated, own, is_floored))
            if mu_is_held and j not in penalties.index[mu]:
                ridges[-1][mu] = 0.0
        else:
            smooths.append(_of_smooth(profile, estimated))
    return np.hstack(smooths), np.hstack(ridges)
