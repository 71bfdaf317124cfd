"""Integrals of log-concave functions, one for each row, by a trapezoid rule about the mode.

The rule runs in t, where ``x = mode + 3 sd sinh(t)``, between the points where the function has
fallen by a factor of 1e11. That follows a normal core and long exponential tails alike. Its error
falls exponentially with the number of points, which doubles until a row has converged.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._typing import Array

# From points, as (row,) or (point, row), and those rows' places: the log of the function, its
# slope and minus its second derivative, and then anything that the caller wants at the nodes.
LogConcave = Callable[[Array, Array], tuple[Array, ...]]

_FALL, _STEPS = 25.0, 200
_FEWEST_INTERVALS, _MOST_INTERVALS = 20, 2560
_CELLS = 2**15  # nodes that are evaluated at once, which keeps them in cache
# A rule is accepted when half of its points give the same integral to within a tolerance. For a
# function with one scale the error is then about the square of that. One that is wider than the
# logistic's own bends may hide a second scale, and is held to the error itself.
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


def _mode(function: LogConcave, start: Array) -> tuple[Array, Array, Array]:
    """Return a point within a tenth of a standard deviation of the mode, its height and that sd."""
    n = len(start)
    x, rows, height, sd = start.copy(), np.arange(n), np.empty(n), np.empty(n)
    low, high, reach = np.full(n, -np.inf), np.full(n, np.inf), 4.0
    for _ in range(_STEPS):
        here = x[rows]
        height[rows], slope, curve = function(here, rows)[:3]
        sd[rows] = np.maximum(curve, 1e-6) ** -0.5
        going = np.abs(slope) * sd[rows] > 0.1
        if not going.any():
            break
        rows, here, slope = rows[going], here[going], slope[going]
        low[rows], high[rows] = (
            np.where(slope > 0, here, low[rows]),
            np.where(slope < 0, here, high[rows]),
        )
        trial, middle = (
            here + np.clip(slope * sd[rows] ** 2, -reach, reach),
            (low[rows] + high[rows]) / 2,
        )
        inside = (trial > low[rows]) & (trial < high[rows])
        x[rows], reach = (
            np.where(inside | ~np.isfinite(middle), trial, middle),
            min(2 * reach, 1e150),
        )
    return x, height, sd


def _extents(function: LogConcave, mode: Array, height: Array, sd: Array) -> Array:
    """Return how far the function reaches on each side, by Newton steps on log-log axes."""
    n = len(mode)
    todo, sign = np.arange(2 * n), np.repeat([-1.0, 1.0], n)
    logs = np.tile(np.log(np.minimum(7.6 * sd, 25.0)), 2)
    low, high = np.full(2 * n, -np.inf), np.full(2 * n, np.inf)
    for _ in range(_STEPS):
        rows, here = todo % n, logs[todo]
        step = sign[todo] * np.exp(here)
        value, slope = function(mode[rows] + step, rows)[:2]
        fall = np.maximum(height[rows] - value, 1e-3)
        going = ((fall < _FALL) | (fall > 1.6 * _FALL)) & (high[todo] - low[todo] > 1e-3)
        if not going.any():
            break
        todo, here, fall, rate = todo[going], here[going], fall[going], -(slope * step)[going]
        low[todo], high[todo] = (
            np.where(fall < _FALL, here, low[todo]),
            np.where(fall > _FALL, here, high[todo]),
        )
        trial = here + np.clip(np.log(1.2 * _FALL / fall) / np.maximum(rate / fall, 1.0), -2, 2)
        inside, middle = (trial > low[todo]) & (trial < high[todo]), (low[todo] + high[todo]) / 2
        logs[todo] = np.where(inside | ~np.isfinite(middle), trial, middle)
    return (sign * np.exp(logs)).reshape(2, n)


def _rule(
    function: LogConcave, rows: Array, count: int, mode: Array, scale: Array, ends: Array
) -> Rule:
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
    """Yield rules, each with a mask of the rows for which it is the last. Each row has one last."""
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
            # An exponential tail matters for half of its length, and one that ends in a cliff for
            # all.
            logs = rule.values[0]
            lengths = extents[:, rows] * np.where(logs[[1, -2]] - logs[[0, -1]] > _CLIFF, 1.0, 0.5)
            step = (
                np.hypot(scale[rows], np.abs(lengths).max(axis=0))
                * np.ptp(ends[:, rows], axis=0)
                / count
            )
            error = np.abs(2 * rule.weights[::2].sum(axis=0) - 1)
            last = ~(error > np.where(step < _WIDEST_STEP, _ONE_SCALE, _TWO_SCALES))
            last |= count >= _MOST_INTERVALS
            waiting[rows[last]] = False
            yield rule, last
        count *= 2


def log_integral(function: LogConcave, start: Array) -> Array:
    """Return the log of each row's integral. `start` is a guess at its mode."""
    found = np.empty(len(start))
    for rule, _ in rules(function, start):
        found[rule.rows] = rule.log_integral
    return found
