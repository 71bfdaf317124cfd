"""The continuous ranked probability score (Matheson and Winkler 1976; Gneiting and Raftery 2007).

For a distribution function F and an observation y::

    CRPS = integral of (F(x) - 1{x >= y})**2 dx

Lower is better. Each row's range is cut into panels, whose edges are held as (edge, row), and
each panel gets a Gaussian rule.
"""

import numpy as np
from scipy.special import expit

from .._typing import Array
from .conditional import CORE, TAIL, Conditional, both_ways
from .counts import Counts, events_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_BLOCK = 512


def _of_rates(fitted: Conditional, y: Array) -> Array:
    """Integrate over the log-odds z, by 6-point Gauss-Legendre rules.

    There ``dx = (upper - lower) expit(z) expit(-z) dz``. The panels also follow that curve, and
    break at y. A y beyond the bounds adds its distance from them.
    """
    (lower, upper), (inside, low, high) = fitted.bounds, fitted.masses
    within = np.clip(y, lower, upper)
    with np.errstate(divide="ignore"):
        at = np.clip(np.log(within - lower) - np.log(upper - within), -700, 700)
    around = [np.tile(both_ways(np.r_[0, TAIL, 40]), len(y)), at + both_ways(np.r_[0, TAIL])]
    edges = np.sort(np.clip(np.vstack([fitted.landmarks(), *around]), -750, 750), axis=0)
    half = np.diff(edges, axis=0) / 2
    panels, rows = np.nonzero(half > 0)
    z = edges[panels, rows] + half[panels, rows] * (1 + _NODES[:, None])
    above = edges[panels, rows] >= at[rows]  # there the error is the upper tail
    sides, places = (np.tile(x, len(z)) for x in (above, rows))
    tail = fitted.tail_at(z.ravel(), sides, places).reshape(z.shape)
    error = np.where(above, high[rows], low[rows]) + inside[rows] * tail
    area = np.bincount(rows, half[panels, rows] * (_WEIGHTS @ (error**2 * expit(z) * expit(-z))))
    return (upper - lower) * area + np.abs(y - within)


def _of_counts(fitted: Conditional, trials: Array, y: Array) -> Array:
    """Sum ``(F(k) - 1{k >= events})**2 / trials`` over the counts k, panel by panel.

    A panel of N counts gets the 3-point Gaussian rule for a sum, whose nodes are the zeros of the
    discrete Chebyshev polynomial of degree 3: the middle, and ``sqrt((3 N**2 - 7) / 20)`` to each
    side. It is exact for N up to 3. Between whole numbers, `Counts.log_at_most` continues F.
    """
    events, middle = events_of(y, trials, fitted.bounds), trials * expit(fitted.centre)
    by_rate = trials * expit(fitted.landmarks())
    by_chance = middle + both_ways(CORE) * np.sqrt(middle * expit(-fitted.centre) + 1)
    ends = np.tile([[0], [3], [9]], len(trials))
    edges = np.vstack([by_rate, by_chance, ends, trials - ends, events])
    edges = np.sort(np.clip(np.rint(edges), 0, trials), axis=0)
    panels, rows = np.nonzero(np.diff(edges, axis=0))
    first, size = edges[panels, rows], np.diff(edges, axis=0)[panels, rows]
    reach = np.sqrt(np.maximum(3 * size**2 - 7, 0) / 20)
    outer = size * 5 * (size**2 - 1) / (6 * (3 * size**2 - 7))
    k = first + (size - 1) / 2 + np.outer([-1, 0, 1], reach)
    weights = np.array([outer, size - 2 * outer, outer])
    used = weights > 1e-9
    k, rows, weights = k[used], np.broadcast_to(rows, k.shape)[used], weights[used]
    below = np.exp(Counts(fitted, trials).log_at_most(k, rows))
    error = np.where(k >= events[rows] - 1e-9, below - 1, below)
    area = np.bincount(rows, weights * error**2, len(y))
    return np.ptp(fitted.bounds) * area / trials


def crps(fitted: Conditional | Counts, y: Array) -> Array:
    """Return each row's score, on the scale of y."""
    blocks = np.array_split(np.arange(len(y)), 1 + len(y) // _BLOCK)
    if isinstance(fitted, Counts):
        scores = [_of_counts(fitted.rate.take(b), fitted.trials[b], y[b]) for b in blocks]
    else:
        scores = [_of_rates(fitted.take(b), y[b]) for b in blocks]
    return np.concatenate(scores)
