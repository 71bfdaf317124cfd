"""How far the Laplace approximation has moved a standard deviation, judged by quadrature.

The integral over each level's effects is found again by adaptive Gauss-Hermite quadrature (Liu and
Pierce 1994), for the largest grouping factor and with the others held. The slope of that correction
gives one Newton step towards the maximum of the exact likelihood.
"""

from itertools import product

import numpy as np
from scipy.special import logsumexp

from ..._math.averaged import hermite
from ..._typing import Array
from .laplace import LaplaceObjective
from .mode import Mode, row_terms, shifted

_NODES = {1: 9, 2: 4, 3: 3}  # by the number of effects; further ones are left to Laplace
_NEARLY_NORMAL = 0.1  # a variance of the predictors below which the approximation is safe
_STEP = 0.3  # in standard errors


def _correction(mode: Mode) -> float:
    """Return the log of the quadrature over the Laplace approximation."""
    objective, random, leading = mode.objective, mode.objective.random, mode.cholesky.leading
    (q, _, n_levels), codes = leading.shape, random.blocks[0].codes

    def by_level(nodes: Array) -> Array:
        move = np.einsum(
            "ag,a...g->...g", nodes[:, None] + np.zeros(n_levels), leading[: len(nodes)]
        )
        shifts = random.times(mode.loadings, np.r_[move.ravel(), np.zeros(random.size - move.size)])
        rows = row_terms(objective, shifted(objective, mode.predictors, shifts), order=1)
        prior = np.square(mode.effects[: move.size].reshape(move.shape) + move).sum(axis=0)
        return np.bincount(codes, rows.value) + (nodes @ nodes - prior) / 2

    n = min(q, max(_NODES))
    points = np.array(list(product(np.transpose(hermite(_NODES[n])), repeat=n)))
    values = [by_level(x[:, 0]) + np.log(x[:, 1]).sum() for x in points]
    return float(np.sum(logsumexp(values, axis=0) - by_level(np.zeros(n))))


def relative_errors(objective: LaplaceObjective, theta: Array, root: Array) -> list[float]:
    """Return for each block the share by which quadrature would raise its standard deviations.

    `root` is that of the covariance of theta. A change that is small beside its own standard error
    is given as 0.
    """
    random, mode, p = objective.random, objective.mode(theta), objective.n_coefficients
    errors, here = [0.0] * len(random.blocks), None
    for k, (block, own) in enumerate(random.with_parameters(theta[p:])):
        variance = mode.approximation.variances[block.part, block.part].mean()
        if block.grouping != random.blocks[0].grouping or variance < _NEARLY_NORMAL:
            continue
        # The log of the root mean square of the effects, and its loadings on the components.
        slopes = (
            np.trace(block.jacobian(own), axis1=1, axis2=2) / np.square(mode.roots[k]).sum() / 2
        )
        loadings = slopes @ root[p:][random.parameter_spans[k]]
        if not 0 < (error := float(np.linalg.norm(loadings))) < 1:
            continue
        here = _correction(mode) if here is None else here
        try:
            moved = objective.mode(theta + _STEP * root @ loadings / error)
        except np.linalg.LinAlgError:
            continue
        standardised = (_correction(moved) - here) / _STEP
        errors[k] = float(standardised * error) if abs(standardised) > 0.5 else 0.0
    return errors
