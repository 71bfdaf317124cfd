"""Starts for the other maxima that a GB3 likelihood can have.

The data fix each row's spread well and its skewness poorly, so the maxima differ in the skewness.
On real tables they are of three kinds, and each has its starts:

- One shape is infinite on every row: `skewed_start`.
- The skewness changes sign across the shapes' columns: `sign_change_starts`.
- One shape is infinite except on a few unusual rows at the edge of its columns: `edge_starts`.

These are heuristics from trials on real tables, and have no published source.
"""

from collections.abc import Iterator

import numpy as np

from ..._likelihood.gb3 import OTHER_SHAPE, SHAPES
from ..._typing import Array
from ..basis import gram_schmidt
from .shape_problem import ShapeProblem
from .starts import least_squares, with_matching_mu

# Logs of the ratio of one shape to the other, at which each row's log-likelihood is tabulated. An
# edge start has the ratio at one of these places on its outermost row. Going inwards, its log rises
# by one of these slopes for each standard deviation of the columns.
_LOG_RATIOS = np.array([-6.0, -5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5, 9])
_EDGE_PLACES, _EDGE_SLOPES = (0, 2, 4, 6), (1.0, 2.0, 4.0, 10.0, 30.0, 100.0)


def _with_shape(problem: ShapeProblem, theta: Array, k: int, log_shape: Array) -> Array:
    """Return `theta` with shape k as near to these values as its columns allow."""
    theta = theta.copy()
    theta[problem.objective.spans[k]] = least_squares(problem, k, log_shape)[0]
    return theta


def _with_log_ratio(problem: ShapeProblem, first: Array, log_ratio: Array) -> Array:
    """Return a start with the spread of the first, and ``log(beta / alpha)`` near `log_ratio`.

    The spread fixes ``1 / alpha + 1 / beta``. Local maxima differ in how that sum is shared.
    """
    theta, equal = first, float(problem.log_shapes(first)[1][0])
    for k, side in zip(SHAPES, (-log_ratio, log_ratio), strict=True):
        theta = _with_shape(problem, theta, k, equal - np.log(2) + np.logaddexp(0, side))
    return with_matching_mu(problem, theta)


def skewed_start(problem: ShapeProblem, first: Array, k: int, infinite: bool = False) -> Array:
    """Return a start at which shape k is the larger on every row, or is infinite."""
    problem, log_ratio = problem.working[0], (12.0 if infinite else 2.5) * (1 if k == 2 else -1)
    theta = _with_log_ratio(problem, first, np.full(problem.objective.n_rows, log_ratio))
    return problem.at_cap(theta, k, 1.0) if infinite else theta


def _directions(n_columns: int, count: int) -> Array:
    """Return unit vectors in opposite pairs: around a circle in a plane, and seeded above."""
    if n_columns <= 2:
        angles = np.arange(count // 2 if n_columns == 2 else 1) * 2 * np.pi / count
        half = np.column_stack([np.cos(angles), np.sin(angles)])[:, :n_columns]
    else:
        half = np.random.default_rng(0).standard_normal((count // 2, n_columns))
        half /= np.linalg.norm(half, axis=1, keepdims=True)
    return np.stack([half, -half], axis=1).reshape(-1, n_columns)


def sign_change_starts(problem: ShapeProblem, first: Array, count: int) -> Iterator[Array]:
    """Yield starts whose skewness changes sign across the shapes' columns, in each direction."""
    problem = problem.working[0]
    columns = np.vstack([problem.objective.blocks[k].dense[1:] for k in problem.varying])
    root_n = np.sqrt(columns.shape[1])  # the length of each, since its root mean square is 1
    columns = gram_schmidt(columns / root_n, np.full(len(columns), 1e-3))[0] * root_n
    trends = (direction @ columns for direction in _directions(len(columns), count))
    if len(problem.varying) == 2:
        yield from (_with_log_ratio(problem, first, np.clip(3 * x, -8, 8)) for x in trends)
        return
    # A shape that varies alone must be the larger on most rows, or it would move the spread.
    (k,) = problem.varying
    skewed = skewed_start(problem, first, k)
    level = problem.log_shapes(skewed)[k]
    yield from (_with_shape(problem, skewed, k, level + np.clip(2.5 * x, -12, 12)) for x in trends)


def _row_gains(problem: ShapeProblem, limit: Array, k: int, log_shapes: Array) -> Array:
    """Return each row's log-likelihood at these values of shape k, less that at the last one."""
    objective, etas = problem.objective, problem.objective.predictors(limit)
    table = np.empty((len(log_shapes), objective.n_rows))
    for row, log_shape in zip(table, log_shapes, strict=True):
        etas[k] = problem.likelihood.links[k].inverse(np.array([log_shape]))
        row[:] = problem.likelihood.derivatives(objective.y, etas, 1, False).value
    return np.nan_to_num(table - table[-1], nan=-np.inf) * objective.row_weights


def edge_starts(
    problem: ShapeProblem, limit: Array, k: int, count: int
) -> Iterator[tuple[float, Array]]:
    """Yield starts at which shape k is finite only towards one edge of its columns, best first.

    Such a shape gives a long tail to a few unusual rows and leaves the rest at `limit`, where it
    is infinite. Those maxima are narrow, so hundreds of candidates are screened from a table of the
    rows' gains. Each start comes with the gain in log-likelihood that it promises.
    """
    link, columns = problem.likelihood.links[k], problem.objective.blocks[k].dense[1:]
    log_shapes = problem.log_shapes(limit)[OTHER_SHAPE[k]].mean() + _LOG_RATIOS
    gains, directions = _row_gains(problem, limit, k, log_shapes), _directions(len(columns), 24)
    if len(columns) > 1:  # add the directions of the rows with the most to gain
        rows = columns.T[np.argsort(-gains.max(axis=0), kind="stable")[:4]]
        lengths = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-100)
        directions = np.vstack([directions, rows / lengths])
    depths = directions @ columns
    depths = depths.max(axis=1, keepdims=True) - depths  # of each row, inside the outermost
    rows, candidates, taken = np.arange(columns.shape[1]), [], list[tuple[int, float]]()
    for slope in _EDGE_SLOPES:
        steps = np.minimum(slope * depths + 0.5, len(log_shapes)).astype(np.intp)
        for place in _EDGE_PLACES:
            totals = gains[np.minimum(steps + place, len(log_shapes) - 1), rows].sum(axis=1)
            candidates += [(gain, j, slope, place) for j, gain in enumerate(totals.tolist())]
    for gain, j, slope, place in sorted(candidates, key=lambda x: -round(x[0], 6)):
        if len(taken) == count:
            return
        alike = (s for i, s in taken if directions[j] @ directions[i] > 0.8)
        if any(abs(np.log(slope / s)) < 1.5 for s in alike):
            continue
        taken.append((j, slope))
        target = log_shapes[place] + slope * depths[j]
        if link.forward(target)[0] is not target:  # only the log link can follow so steep a rise
            target = np.minimum(target, log_shapes[-1])
        yield gain, _with_shape(problem, limit, k, target)
