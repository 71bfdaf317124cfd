"""Automatic relevance determination (Neal 1996) for the columns of a Gaussian process.

Columns that do not interact dilute those that do. One variance must then serve them all, so it
shrinks a real interaction too far, and its band is too narrow. So each column's coordinates are
multiplied by a relevance, which is repeatedly scaled by the root mean square slope of the fitted
function along them. The marginal likelihood chooses a point on that path.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._fitting.smoothing.working_model import WorkingModel
from .._tables.schema import Data
from .._typing import Array
from .components import whitening_of
from .kernel import Kernel, length_of, matern
from .term import Residuals, Term

_FLOOR = 0.15  # of the greatest relevance, which leaves room for an interaction too weak to be seen
_STEPS, _WORTH_A_STEP = 5, 0.5
_SERIAL = 3.0  # standard errors of the correlation of neighbouring residuals


def at_points(
    residuals: Residuals, sources: Collection[int], mains: Sequence[Term], most: int
) -> tuple[Data, WorkingModel]:
    """Return rows that differ in some columns, and a model of the mean residual at each.

    Without clusters, they are sorted by any column along which the residuals are correlated.
    """
    data = residuals.data
    places, weights = data.distinct_places(residuals.information, sources, data.n_rows)
    totals = data.distinct_places(residuals.score, sources, data.n_rows)[1]
    kept = np.flatnonzero(weights > 0)
    kept = kept[np.linspace(0, len(kept) - 1, min(len(kept), most)).astype(int)]
    may_depend, clusters = residuals.clusters is not None, None
    if residuals.clusters is not None:
        clusters = np.unique(residuals.clusters[places[kept]], return_inverse=True)[1]
    else:
        errors, keys = (
            totals[kept] / np.sqrt(weights[kept]),
            (data.columns[j].values for j in sources),
        )
        orders = [np.argsort(key[places[kept]], kind="stable") for key in keys]
        products = [errors[order[1:]] @ errors[order[:-1]] for order in orders]
        if max(products) * np.sqrt(len(kept)) > _SERIAL * (errors @ errors):
            may_depend, kept = True, kept[orders[int(np.argmax(products))]]
    data = data.take(places[kept])
    free = np.vstack([np.empty((0, len(kept))), *free_columns(mains, data)])
    model = WorkingModel(totals[kept] / weights[kept], weights[kept], free, may_depend, clusters)
    return data, model


class Search(NamedTuple):
    """The best point on a path of relevances."""

    kernel: Kernel
    first: float  # the rise in the marginal likelihood that the function gave before the search
    further: float  # what the search added, less the price of that


def free_columns(mains: Sequence[Term], data: Data) -> list[Array]:
    """Return the columns of each main effect, or only its slopes if the rows are too few."""
    is_wide = 4 * sum(main.width for main in mains) > data.n_rows
    return [main.matrix(data)[: main.n_slopes if is_wide else None] for main in mains]


def search(kernel: Kernel, data: Data, model: WorkingModel) -> Search:
    """Start from a kernel whose columns all count alike, and use few of its centres."""
    kernel, points, owners = kernel.coarse(), kernel.points(data), kernel.owners
    variances, path = points.var(axis=0), []
    relevance = np.ones(len(kernel.relevances))
    for step in range(_STEPS if len(relevance) > 2 else 1):
        scales = relevance / length_of(points * relevance[owners], False)
        at, stretched = points * scales[owners], kernel.stretched(scales)
        whitening = whitening_of(stretched)
        squares = cdist(at, stretched.centres, "sqeuclidean")
        fit = model.evidence((matern(squares) @ whitening).T)
        path.append((fit, stretched))
        if (fit.value - path[-2][0].value if step else fit.rise) < _WORTH_A_STEP:
            break
        pulls = np.exp(-np.sqrt(squares)) * (whitening @ fit.direction)
        slopes = (pulls @ stretched.centres - pulls.sum(axis=1)[:, None] * at).var(axis=0)
        along = np.bincount(owners, slopes * variances) / np.bincount(owners, variances).clip(
            1e-300
        )
        relevance = relevance * np.sqrt(along / along.max().clip(1e-300))
        relevance = (relevance / relevance.max().clip(1e-300)).clip(_FLOOR)
    first, (fit, best) = path[0][0], max(path, key=lambda each: each[0].value)
    return Search(best, first.rise, fit.value - first.value - 2 - len(relevance) / 2)
