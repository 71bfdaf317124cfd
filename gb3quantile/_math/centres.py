"""Centres that are spread over a cloud of points, for a low-rank Gaussian process.

The method is principal direction divisive partitioning (Boley 1998). The cluster with the largest
sum of squares is cut through its mean, across its first principal component, until there are enough
clusters. Unlike k-means it draws no random numbers, and it can refuse to leave a row by itself. So
each centre is an average of several rows, and a saved model holds none of them.
"""

import heapq

import numpy as np

from .._typing import Array

_GRID = 2.0**20  # coordinates are rounded to this, so that their own rounding decides no tie
_POWER_STEPS = 3


def _halves(centred: Array, sizes: Array) -> tuple[Array, Array] | None:
    """Return the places of the points on each side of the cut, unless no cut leaves two rows."""
    squares = np.einsum("ij,ij->i", centred, centred)
    if sizes.sum() < 4 or squares.max() < 0.1 / _GRID**2:
        return None
    along = centred @ centred[squares.argmax()]
    for _ in range(_POWER_STEPS):
        along = centred @ (along @ centred / np.abs(along).max())
    order = along.argsort(kind="stable")
    below = sizes[order].cumsum()
    cuts = np.flatnonzero((below >= 2) & (below[-1] - below >= 2)) + 1
    if not len(cuts):
        return None
    cut = min(max(np.count_nonzero(along < 0), cuts[0]), cuts[-1])
    return order[:cut], order[cut:]


def centres_of(points: Array, weights: Array, count: int) -> Array:
    """Return up to `count` centres of distinct points. One of weight 2 or more may stand alone."""
    points, sizes = np.round(points * _GRID) / _GRID, 1 + (weights > 2 - 1e-9)
    pending: list[tuple[float, int, Array, Array]] = []
    done: list[Array] = []

    def add(places: Array) -> None:
        centred = (own := points[places]) - own.sum(axis=0) / len(places)
        heapq.heappush(pending, (-np.vdot(centred, centred), places[0], places, centred))

    add(np.arange(len(points)))
    while pending and len(pending) + len(done) < count:
        _, _, places, centred = heapq.heappop(pending)
        halves = _halves(centred, sizes[places])
        done += [] if halves else [places]
        for half in halves or ():
            add(places[half])
    clusters = done + [places for _, _, places, _ in pending]
    return np.array([points[places].sum(axis=0) / len(places) for places in clusters])
