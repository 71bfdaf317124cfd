"""The one way from a fitted model and some rows to the distribution of their y.

To allow for the uncertainty of the estimates, each row's predictors are taken as normal, with their
estimates and covariance. With few groups or clusters a predictor is nearer to Student's t, so the
normal is given the variance of that.
"""

from dataclasses import replace

import numpy as np

from .._distributions.averaged import triangular
from .._distributions.bounded import Bounded
from .._distributions.masses import log_mean_probabilities
from .._distributions.piecewise import Piecewise
from .._distributions.protocol import Distribution
from .._fitting.degrees_of_freedom import satterthwaite
from .._typing import Array
from .roots import Root, dense
from .rows import Rows

_FEWEST_DF = 3.0  # of a t distribution that has a variance
_NODES = 11  # for the log-odds of each bound; a new group can give them a deviation of 2 or more


def predictive_roots(rows: Rows, *names: str) -> Array:
    """Return the `dense` roots of some predictors, widened for the error of their variances.

    A new y needs only the error that is right on average over the slopes. So the components that
    make room for each slope of a ridge apart are left out.
    """
    rows, roots, scales = replace(rows, integrates=False) if rows.integrates else rows, [], []
    is_rough = rows.model.sandwich_df is not None
    for name in names:
        roots.append(root := Root.of(rows, {name: 1.0}))
        root.common[len(root.common) - rows.model.n_ridge :] = 0.0
        df = (
            root.degrees_of_freedom() if is_rough else satterthwaite(root.variance_shares(), np.inf)
        )
        scales.append(np.atleast_1d(1 / np.sqrt(1 - 2 / np.maximum(df, _FEWEST_DF))))
    return dense(*roots) * np.array(scales)[:, None]


def _uncertain(rows: Rows) -> Bounded:
    """Return the rate's distribution, averaged over the estimates' errors and over new groups."""
    model, parameters, masses = rows.model, rows.parameters, None
    family, roots = model.family, predictive_roots(rows, "mu", *model.family.shapes)
    if names := model.masses:
        by_name = dict(zip(names, predictive_roots(rows, *names), strict=True))
        cholesky = triangular(parameters.by_bound(by_name, 0.0))
        n_nodes = [_NODES if x.any() else 1 for x in cholesky.swapaxes(0, 1)]
        separated = [family.roles[x].bound for x in names if x in model.outcome.unbounded]
        etas = parameters.by_bound(parameters.etas, -np.inf)
        masses = log_mean_probabilities(etas, cholesky, n_nodes, [k in separated for k in (0, 1)])
    return Bounded(family.bounds, family.mixture(parameters.etas, roots, False), masses)


def predictive(rows: Rows, *, uncertainty: bool = False, observed: bool = False) -> Distribution:
    """Return the distribution of each row's rate or, if `observed`, of y as it is recorded.

    The rows say what stands for their random effects; see `Rows.under`.
    """

    def of(some: Rows) -> Distribution:
        rate = _uncertain(some) if uncertainty else some.parameters.distribution
        return rows.model.family.observed(rate, some.conditions) if observed else rate

    if uncertainty:
        pieces = list(rows.regularised.chunks())
        kinds = np.repeat(np.arange(len(pieces)), [some.data.n_rows for some in pieces])
    elif rows.integrates:
        are_new, kinds = np.unique(rows.in_new_groups, return_inverse=True)
        pieces = [rows.take(np.flatnonzero(rows.in_new_groups == is_new)) for is_new in are_new]
    else:
        return of(rows)
    return Piecewise.of(list(map(of, pieces)), kinds)
