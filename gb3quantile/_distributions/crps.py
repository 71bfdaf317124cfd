"""The continuous ranked probability score (Matheson and Winkler 1976; Gneiting and Raftery 2007).

For a distribution function F and an observation y::

    CRPS = integral of (F(x) - 1{x >= y})**2 dx

Lower is better. Each row's range is cut into panels, whose edges are held as (edge, row), and
each panel gets a Gaussian rule. With few trials, it is quicker to add up every count.
"""

import numpy as np
from scipy.special import expit, gammaln, log_expit, log_softmax

from .._math import tails
from .._math.density import kernel
from .._spans import chunks
from .._typing import Array
from .averaged import Averaged
from .bounded import CORE, TAIL, Conditional, both_ways
from .counts import Counts, events_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_BLOCK = 512
_MOST_CELLS = 2**17  # of nodes by counts; with more in one row, panels are quicker
_IN_CACHE = 2**16
_NEGLIGIBLE = 1e-11  # the probability of the true rate that is left beyond the nodes, on each side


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


def _by_panels(fitted: Conditional, trials: Array, y: Array) -> Array:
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


def _by_every_count(
    d: Array, events: Array, trials: Array, centre: Array, a: Array, b: Array
) -> Array:
    """Take the same sum count by count. The trapezoid rule has the nodes d, as (node, row)."""
    of_a, of_b, _ = kernel(d, a, b)
    z, k, n = centre + d, np.arange(trials.max()), trials[:, None]
    by_node = log_softmax(of_a + of_b, axis=0) + trials * log_expit(-z)
    by_count = gammaln(n + 1) - gammaln(k + 1) - gammaln(np.maximum(n - k, 0) + 1)
    logs = z.T[:, :, None] * np.minimum(k, n)[:, None]  # (row, node, count)
    logs += by_node.T[:, :, None]
    logs += by_count[:, None]
    below = np.exp(logs, out=logs).sum(axis=1).cumsum(axis=1)
    return np.sum((below - (k >= events[:, None])) ** 2, axis=1, where=k < n) / trials


def _of_counts(fitted: Conditional, trials: Array, y: Array) -> Array:
    """Give each row to the quicker way. Nodes are closer than the integrand's narrowest peak."""
    scores, few = np.empty(len(y)), np.zeros(len(y), dtype=bool)
    if not isinstance(fitted, Averaged):
        events, (a, b) = events_of(y, trials, fitted.bounds), fitted.shapes
        by_row = np.array(np.broadcast_arrays(events, trials, fitted.centre, a, b))
        low, high = tails.quantile(_NEGLIGIBLE, a, b), -tails.quantile(_NEGLIGIBLE, b, a)
        spacing = np.minimum(0.8 / np.sqrt(a * b / (a + b) + trials / 4), 0.4)
        n_nodes = 16 * np.ceil((high - low) / spacing / 16)
        few = n_nodes * trials <= _MOST_CELLS
        for size in np.unique(n_nodes[few]).astype(int):
            alike = np.flatnonzero(few & (n_nodes == size))
            alike = alike[np.argsort(trials[alike])]
            for run in chunks(len(alike), max(int(_IN_CACHE / size / trials[alike[-1]]), 1)):
                rows = alike[run]
                d = np.linspace(low[rows], high[rows], size)
                scores[rows] = np.ptp(fitted.bounds) * _by_every_count(d, *by_row[:, rows])
    if (rows := np.flatnonzero(~few)).size:
        scores[rows] = _by_panels(fitted.take(rows), trials[rows], y[rows])
    return scores


def crps(fitted: Conditional | Counts, y: Array) -> Array:
    """Return each row's score, on the scale of y."""
    blocks = np.array_split(np.arange(len(y)), 1 + len(y) // _BLOCK)
    if isinstance(fitted, Counts):
        scores = [_of_counts(fitted.rate.take(b), fitted.trials[b], y[b]) for b in blocks]
    else:
        scores = [_of_rates(fitted.take(b), y[b]) for b in blocks]
    return np.concatenate(scores)
