"""The continuous ranked probability score of a count k out of n trials.

On the scale of the rate, it is::

    CRPS = sum over j < n of (F(j) - 1{j >= k})**2 / n

With few trials it is quickest to add up every count. Otherwise they are cut into panels, whose
edges are held as (edge, row), and each panel gets a Gaussian rule.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, gammaln, log_expit, log_softmax

from .._math import tails
from .._math.density import kernel
from .._spans import chunks
from .._typing import Array
from .protocol import CORE, both_ways

_MOST_CELLS = 2**17  # of nodes by counts; with more in one row, panels are quicker
_IN_CACHE = 2**16
_NEGLIGIBLE = 1e-11  # the probability of the true rate that is left beyond the nodes, on each side


def by_panels(
    events: Array,
    trials: Array,
    centre: Array,
    landmarks: Array,
    log_at_most: Callable[[Array, Array], Array],
) -> Array:
    """Return the score, given the mode and the `Interior.landmarks` of the true log-odds.

    A panel of N counts gets the 3-point Gaussian rule for a sum, whose nodes are the zeros of the
    discrete Chebyshev polynomial of degree 3: the middle, and ``sqrt((3 N**2 - 7) / 20)`` to each
    side. It is exact for N up to 3. Between whole numbers, `log_at_most` continues F.
    """
    middle, by_rate = trials * expit(centre), trials * expit(landmarks)
    by_chance = middle + both_ways(CORE) * np.sqrt(middle * expit(-centre) + 1)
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
    below = np.exp(log_at_most(k, rows))
    error = np.where(k >= events[rows] - 1e-9, below - 1, below)
    return np.bincount(rows, weights * error**2, len(trials)) / trials


def _summed(d: Array, events: Array, trials: Array, centre: Array, a: Array, b: Array) -> Array:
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


def by_every_count(events: Array, trials: Array, centre: Array, a: Array, b: Array) -> Array:
    """Return the score of a GB3 rate where this way is the quicker, and NaN elsewhere.

    The nodes are closer than the integrand's narrowest peak.
    """
    scores, by_row = np.full(len(events), np.nan), np.array([events, trials, centre, a, b])
    low, high = tails.quantile(_NEGLIGIBLE, a, b), -tails.quantile(_NEGLIGIBLE, b, a)
    spacing = np.minimum(0.8 / np.sqrt(a * b / (a + b) + trials / 4), 0.4)
    n_nodes = 16 * np.ceil((high - low) / spacing / 16)
    few = n_nodes * trials <= _MOST_CELLS
    for size in np.unique(n_nodes[few]).astype(int):
        alike = np.flatnonzero(few & (n_nodes == size))
        alike = alike[np.argsort(trials[alike])]
        for run in chunks(len(alike), max(int(_IN_CACHE / size / trials[alike[-1]]), 1)):
            rows = alike[run]
            scores[rows] = _summed(np.linspace(low[rows], high[rows], size), *by_row[:, rows])
    return scores
