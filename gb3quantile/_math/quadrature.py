"""Integrals of log-concave functions, one for each row, by a trapezoid rule about the mode.

With ``x(t) = mode + scale sinh(t)`` and nodes t that are h apart::

    integral of f(x) dx = h sum f(x(t)) scale cosh(t)

The scale is 3 standard deviations of the normal approximation at the mode, and at most 6. The
nodes end where f has fallen to 1e-11 of its peak. The error falls exponentially with their
number (Trefethen and Weideman 2014), which doubles until a row has converged.

The centring and scaling are those of adaptive Gauss-Hermite quadrature (Liu and Pierce 1994). The
sinh map takes the place of Hermite's nodes, because small shapes give long exponential tails.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from .._typing import Array

# From points, as (row,) or (point, row), and those rows' indices: the log of the function, its
# slope and its curvature (minus its second derivative), and then anything else for the nodes.
LogConcave = Callable[[Array, Array], tuple[Array, ...]]

_FALL, _STEPS = 25.0, 200
_FEWEST_INTERVALS, _MOST_INTERVALS = 20, 2560
_CELLS = 2**15  # nodes that are evaluated at once, which keeps them in cache
# A rule is accepted when half of its points give the same integral to within a tolerance. For a
# function with one scale the error is then about the square of that. One that is wider than the
# logistic curve's rise may hide a second scale, and is held to the error itself.
_ONE_SCALE, _TWO_SCALES, _WIDEST_STEP = 3e-4, 2e-8, 0.7
_CLIFF = 4.0  # a fall in the log, over the last interval, that no exponential tail has


class Rule(NamedTuple):
    """The nodes of some rows, evenly spaced in t."""

    rows: Array
    log_integral: Array
    weights: Array  # (node, row); they sum to 1
    values: tuple[Array, ...]  # what the function returned at the nodes
    place: Callable[[Array], Array]  # from the share of the way along the nodes to x
    share: Callable[[Array], Array]  # and back


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Hermite nodes and weights for a mean over the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def safeguard(trial: Array, low: Array, high: Array, accept: Array | bool = False) -> Array:
    """Return a Newton iterate, or the midpoint of the root's bracket if the iterate has left it.

    This is the safeguard of ``rtsafe`` (Press et al. 2007), without its test for slow progress.
    The iterate also stands where `accept` is true, or where the bracket is still open at one end.
    """
    inside, middle = (trial > low) & (trial < high), (low + high) / 2
    return np.where(accept | inside | ~np.isfinite(middle), trial, middle)


def _mode(function: LogConcave, start: Array) -> tuple[Array, Array, Array]:
    """Return the mode, the log of the function there and ``sd = curvature ** -0.5``, as (row,).

    Newton's method stops within a tenth of that sd, which is near enough to centre a rule.
    """
    n = len(start)
    x, rows, height, sd = start.copy(), np.arange(n), np.empty(n), np.empty(n)
    low, high, max_step = np.full(n, -np.inf), np.full(n, np.inf), 4.0
    for _ in range(_STEPS):
        here = x[rows]
        height[rows], slope, curvature = function(here, rows)[:3]
        sd[rows] = np.maximum(curvature, 1e-6) ** -0.5
        active = np.abs(slope) * sd[rows] > 0.1
        if not active.any():
            break
        rows, here, slope = rows[active], here[active], slope[active]
        low[rows] = np.where(slope > 0, here, low[rows])
        high[rows] = np.where(slope < 0, here, high[rows])
        trial = here + np.clip(slope * sd[rows] ** 2, -max_step, max_step)
        x[rows] = safeguard(trial, low[rows], high[rows])
        max_step = min(2 * max_step, 1e150)
    return x, height, sd


def _extents(function: LogConcave, mode: Array, height: Array, sd: Array) -> Array:
    """Return the signed distances from the mode to the ends of each rule, as (2, row).

    At an end, the log of the function has fallen by 1 to 1.6 times `_FALL`. Newton's method runs
    on the log of that fall against the log of the distance, which is a straight line both for a
    normal tail and for an exponential one.
    """
    n = len(mode)
    todo, sign = np.arange(2 * n), np.repeat([-1.0, 1.0], n)
    log_distance = np.tile(np.log(np.minimum(7.6 * sd, 25.0)), 2)
    low, high = np.full(2 * n, -np.inf), np.full(2 * n, np.inf)
    for _ in range(_STEPS):
        rows, here = todo % n, log_distance[todo]
        step = sign[todo] * np.exp(here)
        value, slope = function(mode[rows] + step, rows)[:2]
        fall = np.maximum(height[rows] - value, 1e-3)
        active = ((fall < _FALL) | (fall > 1.6 * _FALL)) & (high[todo] - low[todo] > 1e-3)
        if not active.any():
            break
        todo, here, fall, rate = todo[active], here[active], fall[active], -(slope * step)[active]
        low[todo] = np.where(fall < _FALL, here, low[todo])
        high[todo] = np.where(fall > _FALL, here, high[todo])
        trial = here + np.clip(np.log(1.2 * _FALL / fall) / np.maximum(rate / fall, 1.0), -2, 2)
        log_distance[todo] = safeguard(trial, low[todo], high[todo])
    return (sign * np.exp(log_distance)).reshape(2, n)


def _rule(
    function: LogConcave, rows: Array, count: int, mode: Array, scale: Array, ends: Array
) -> Rule:
    """Return the trapezoid rule of `count` intervals between `ends`, which are t as (2, row)."""
    first, span = ends[0], ends[1] - ends[0]
    growth = np.exp(first + np.linspace(0, 1, count + 1)[:, None] * span)
    decay = 1 / growth
    values = function(mode + scale / 2 * (growth - decay), rows)
    top = values[0].max(axis=0)
    weights = np.exp(values[0] - top) * (growth + decay)
    total = weights.sum(axis=0)
    return Rule(
        rows,
        top + np.log(total * scale * span / (2 * count)),
        weights / total,
        values,
        lambda share: mode + scale * np.sinh(first + share * span),
        lambda x: (np.arcsinh((x - mode) / scale) - first) / span,
    )


def rules(
    function: LogConcave, start: Array, fewest: int = _FEWEST_INTERVALS
) -> Iterator[tuple[Rule, Array]]:
    """Yield rules, each with a mask of the rows for which it is the last. Each row has one last.

    `start` is a guess at each row's mode, and `fewest` the least number of intervals. A rule's
    error is estimated by comparing it with the rule on every second node.
    """
    mode, height, sd = _mode(function, start)
    extents = _extents(function, mode, height, sd)
    scale, reach = np.minimum(3 * sd, 6.0), np.abs(extents).max(axis=0)
    ends = np.arcsinh(extents / scale)
    wanted = np.where(reach < 9 * sd, 1, 2) * _FEWEST_INTERVALS
    count, waiting = _FEWEST_INTERVALS, np.ones(len(start), dtype=bool)
    while waiting.any():
        ready = np.flatnonzero(waiting & (wanted <= count) & (count >= fewest))
        size = max(_CELLS // count, 1)
        for rows in (ready[k : k + size] for k in range(0, len(ready), size)):
            rule = _rule(function, rows, count, mode[rows], scale[rows], ends[:, rows])
            # An exponential tail matters for half its length, and one that ends in a cliff for all.
            logs = rule.values[0]
            lengths = extents[:, rows] * np.where(logs[[1, -2]] - logs[[0, -1]] > _CLIFF, 1.0, 0.5)
            dx_dt = np.hypot(scale[rows], np.abs(lengths).max(axis=0))
            step = dx_dt * np.ptp(ends[:, rows], axis=0) / count
            error = np.abs(2 * rule.weights[::2].sum(axis=0) - 1)
            last = ~(error > np.where(step < _WIDEST_STEP, _ONE_SCALE, _TWO_SCALES))
            last |= count >= _MOST_INTERVALS
            waiting[rows[last]] = False
            yield rule, last
        count *= 2


def log_integral(function: LogConcave, start: Array) -> Array:
    """Return the log of each row's integral. `start` is a guess at its mode."""
    log_integrals = np.empty(len(start))
    for rule, _ in rules(function, start):
        log_integrals[rule.rows] = rule.log_integral
    return log_integrals
