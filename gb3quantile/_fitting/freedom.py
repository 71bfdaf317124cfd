"""Degrees of freedom: those that each coefficient uses, and those that are left to test it."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .fit import Fit


class Freedom(NamedTuple):
    """The effective degrees of freedom of one fit."""

    edf: Array  # of each of the user's coefficients
    by_key: dict[str, float]  # under each learnt prior
    from_groups: list[tuple[Array, float]]  # each grouping factor's share of each variance, its edf


def freedom(fit: Fit) -> Freedom:
    """Measure the penalties against the expected information."""
    layout, priors = fit.layout, fit.layout.priors
    edf = 1.0 * ~layout.aliased
    if not (priors.keys or layout.fixed.any()):
        return Freedom(edf, {}, [])
    with np.errstate(all="ignore"):
        evidence = fit.learning.evidence(fit.objective, fit.solution.point.theta)
        posterior = evidence.posterior(evidence.penalised(fit.factors))
    factors = dict(zip(priors.keys, fit.factors, strict=True))
    # A prior takes from a coefficient the ratio of its posterior variance to its prior variance.
    rooted = np.zeros_like(layout.to_raw)
    for places, basis, ridge in zip(layout.free, layout.bases, layout.ridges, strict=True):
        factor = factors.get(ridge, 0) if isinstance(ridge, str) else ridge / fit.learning.copies
        slopes = places[len(places) - len(basis.spread) :]
        rooted[slopes] = np.sqrt(factor) * basis.spread[:, None] * layout.to_raw[slopes]
    for key, places in layout.places.items():
        if places[0] < len(edf):
            rooted[places] = np.sqrt(factors[key]) * layout.to_raw[places]
    edf = np.clip(edf - np.sum(rooted @ posterior.covariance * rooted, axis=1), 0, 1)
    by_key = dict(
        zip(priors.keys, np.maximum(evidence.edf(fit.factors, posterior), 0).tolist(), strict=True)
    )

    scaled = layout.to_raw / np.maximum(np.abs(layout.to_raw).max(axis=1), 1e-300)[:, None]
    response = scaled @ posterior.covariance
    variances, shares = np.maximum(np.sum(response * scaled, axis=1), 1e-300), []
    for k in np.flatnonzero(priors.of_groups):
        metric = np.diag(priors.scale * (priors.owner == k))
        if k in priors.sparse:
            follow = posterior.profile.follow[:, priors.sparse.tolist().index(k)]
            metric = follow.T @ follow
        share = fit.factors[k] * np.sum(response @ metric * response, axis=1) / variances
        shares.append((share, by_key[priors.keys[k]]))
    return Freedom(edf, by_key, shares)


def satterthwaite(found: Freedom, residual_df: float) -> Array:
    """Return the degrees of freedom of each coefficient's t reference.

    A column that is constant within groups gets its variance from the groups' standard deviation,
    which is known only as well as the number of groups allows.
    """
    rest = np.clip(1 - sum(share for share, _ in found.from_groups), 0, 1)
    doubt = rest**2 / residual_df + np.zeros(len(found.edf))
    for share, edf in found.from_groups:
        doubt += share**2 / max(edf, 1.0)
    return np.clip(1 / doubt, 1.0, residual_df)
