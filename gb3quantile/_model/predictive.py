"""Predictive distributions that allow for the uncertainty of the estimates, and for new groups.

Each row's predictors are taken as normal, with their estimates and covariance, and its distribution
is averaged over them by Gauss-Hermite quadrature. With few groups a predictor is nearer to
Student's t, so the normal is given the variance of that.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from .._distributions.averaged import Averaged, hermite
from .._fitting.basis import r_factor
from .._fitting.degrees_of_freedom import satterthwaite
from .._likelihood.inflated import BOUNDARY_PARTS, log_probabilities
from .._math.links import log_shape
from .._typing import Array
from .errors import PredictorErrors
from .rows import Rows

_FEWEST_DF = 3.0  # of a t distribution that has a variance
_NODES = 11  # for the log-odds of each bound; a new group can give them a deviation of 2 or more


def predictive_root(errors: PredictorErrors, name: str) -> Array:
    """Return a predictor's root, widened for the uncertainty of the groups' variances.

    A new y needs only the error that is right on average over the slopes. So the components that
    make room for each slope of a ridge apart are left out.
    """
    rows, root = errors.rows, errors.root(name)
    n_common = rows.model.require_root().shape[1]
    root[n_common - rows.model.n_ridge : n_common] = 0.0
    if not rows.model.groups:
        return root
    df = np.maximum(satterthwaite(errors.variance_shares(name, root), np.inf), _FEWEST_DF)
    return root / np.sqrt(1 - 2 / df)


def _log_masses(errors: PredictorErrors) -> Array:
    """Return the log of the mean probabilities of the interior and of each bound."""
    rows, model, n = errors.rows, errors.rows.model, errors.rows.data.n_rows
    seen = [name for name in BOUNDARY_PARTS if name in model.parts]
    roots = np.stack([predictive_root(errors, name) for name in seen])
    triangle = r_factor(roots.T)  # (row, component, bound)
    etas, total = {name: rows.predictor(name) for name in seen}, np.full((3, n), -np.inf)
    for point in product(zip(*hermite(_NODES), strict=True), repeat=triangle.shape[1]):
        nodes, weights = np.array(point).T
        moved = dict.fromkeys(BOUNDARY_PARTS, np.array([-np.inf]))
        for name, move in zip(seen, np.einsum("k,nkb->bn", nodes, triangle), strict=True):
            # Under separation the error is huge, and only Wilson's scale gives it a meaning.
            separated = name in model.outcome.unbounded
            moved[name] = etas[name] + (2 * np.arcsinh(move / 2) if separated else move)
        each = log_probabilities(list(moved.values()), n) + np.log(weights.prod())
        total = np.logaddexp(total, each)
    return total


def averaged(rows: Rows) -> Iterator[tuple[Rows, Averaged]]:
    """Yield runs of the rows, each with its averaged distribution."""
    family = rows.model.family
    for some in rows.chunks():
        errors, fitted = (
            PredictorErrors(some),
            family.distribution(some.predictors, some.data.n_rows),
        )
        roots = [predictive_root(errors, "mu")]
        for name in ("alpha", "beta"):
            slope = log_shape(family.link(name), some.predictor(name))[1]
            roots.append(predictive_root(errors, name) * slope)
        masses = None if fitted.log_masses is None else _log_masses(errors)
        parameters = fitted.tau, fitted.bounds, fitted.m, fitted.log_a, fitted.log_b, masses
        eta = np.broadcast_to(some.predictor("mu"), some.data.n_rows)
        yield some, Averaged(*parameters, link=family.link("mu"), eta=eta, roots=np.stack(roots))
