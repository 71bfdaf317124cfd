"""Starts for the other maxima that a GB3 likelihood can have.

The data fix each row's spread well and its skewness poorly, so the maxima differ in the skewness.
On real tables they are of three kinds: one shape is infinite; the skewness changes sign across the
shapes' columns; or one shape is infinite except on a few unusual rows at the edge of its columns.
"""

from collections.abc import Iterator

import numpy as np

from .._typing import Array
from .landscape import OTHER, SHAPES, GB3Landscape
from .starts import least_squares, with_matching_mu

# A ramp starts at one of these levels among the log sizes, which are relative to the other shape,
# and rises by one of these slopes for each standard deviation of its columns.
_RAMP_SIZES = np.array([-6.0, -5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5, 9])
_RAMP_LEVELS, _RAMP_SLOPES = (0, 2, 4, 6), (1.0, 2.0, 4.0, 10.0, 30.0, 100.0)


def _with_gap(landscape: GB3Landscape, first: Array, gap: Array) -> Array:
    """Return a start with the spread of the first, and ``log(beta / alpha)`` near `gap`.

    The spread pins down ``1 / alpha + 1 / beta``. Local maxima differ in how that sum is shared.
    """
    theta, log_s = first.copy(), float(landscape.log_shapes(first)[1][0])
    for k, side in zip(SHAPES, (-gap, gap), strict=True):
        target = log_s - np.log(2) + np.logaddexp(0, side)
        theta[landscape.objective.parts[k]] = least_squares(landscape, k, target)[0]
    return with_matching_mu(landscape, theta)


def skewed_start(landscape: GB3Landscape, first: Array, k: int, infinite: bool = False) -> Array:
    """Return a start at which shape k is the larger on every row, or is infinite."""
    landscape = landscape.stand_in()[0]
    gap = (12.0 if infinite else 2.5) * (1 if k == 2 else -1)
    theta = _with_gap(landscape, first, np.full(landscape.objective.n_rows, gap))
    return landscape.at_cap(theta, k, 1.0) if infinite else theta


def _directions(n_columns: int, count: int) -> Array:
    """Return unit vectors in opposite pairs: around a circle in a plane, and seeded above."""
    if n_columns <= 2:
        angles = np.arange(count // 2 if n_columns == 2 else 1) * 2 * np.pi / count
        half = np.column_stack([np.cos(angles), np.sin(angles)])[:, :n_columns]
    else:
        half = np.random.default_rng(0).standard_normal((count // 2, n_columns))
        half /= np.linalg.norm(half, axis=1, keepdims=True)
    return np.stack([half, -half], axis=1).reshape(-1, n_columns)


def tilted_starts(landscape: GB3Landscape, first: Array, count: int) -> Iterator[Array]:
    """Yield starts whose skewness changes sign across the shapes' columns, in each direction."""
    landscape = landscape.stand_in()[0]
    objective, varying = landscape.objective, landscape.varying
    columns = _independent(np.vstack([objective.designs[k][1:] for k in varying]))
    tilts = (direction @ columns for direction in _directions(len(columns), count))
    if len(varying) == 2:
        yield from (_with_gap(landscape, first, np.clip(3 * tilt, -8, 8)) for tilt in tilts)
        return
    # A shape that varies alone must be the larger on most rows, or it would move the spread.
    (k,) = varying
    level = skewed_start(landscape, first, k)
    for tilt in tilts:
        theta, target = level.copy(), landscape.log_shapes(level)[k] + np.clip(2.5 * tilt, -12, 12)
        theta[objective.parts[k]] = least_squares(landscape, k, target)[0]
        yield theta


def _independent(columns: Array) -> Array:
    """Return uncorrelated columns of variance 1 with the same span, each from those before it."""
    kept = columns[:0]
    for column in columns:
        rest = column - (kept @ column / len(column)) @ kept
        if (size := np.sqrt(np.mean(rest**2))) > 1e-3:
            kept = np.vstack([kept, rest / size])
    return kept


def edge_starts(
    landscape: GB3Landscape, limit: Array, k: int, count: int
) -> Iterator[tuple[float, Array]]:
    """Yield starts at which shape k is finite only towards one edge of its columns, best first.

    Such a shape gives a long tail to a few unusual rows and leaves the rest at `limit`, where it
    is infinite. Those maxima are narrow, so hundreds of ramps are screened from a table of each
    row's log-likelihood at several sizes of the shape. Each start comes with the gain it promises.
    """
    objective, link = landscape.objective, landscape.likelihood.links[k]
    etas, columns = objective.predictors(limit), objective.designs[k][1:]
    sizes = landscape.log_shapes(limit)[OTHER[k]].mean() + _RAMP_SIZES
    table = np.empty((len(sizes), objective.n_rows))
    for row, size in zip(table, sizes, strict=True):
        etas[k] = link.inverse(np.array([size]))
        row[:] = landscape.likelihood.terms(objective.y, etas, 1, False).value
    gains = np.nan_to_num(table - table[-1], nan=-np.inf)
    gains *= 1.0 if objective.weights is None else objective.weights
    eager = columns.T[np.argsort(-gains.max(axis=0), kind="stable")[:4]][: 4 * (len(columns) > 1)]
    eager = eager / np.maximum(np.linalg.norm(eager, axis=1, keepdims=True), 1e-100)
    directions = np.vstack([_directions(len(columns), 24), eager])
    depths = directions @ columns
    depths = depths.max(axis=1, keepdims=True) - depths
    rows, found = np.arange(objective.n_rows), []
    for steepness in _RAMP_SLOPES:
        steps = np.minimum(steepness * depths + 0.5, len(sizes)).astype(np.intp)
        for level in _RAMP_LEVELS:
            totals = gains[np.minimum(steps + level, len(sizes) - 1), rows].sum(axis=1)
            found += [(total, j, steepness, level) for j, total in enumerate(totals.tolist())]
    taken: list[tuple[int, float]] = []
    for total, j, steepness, level in sorted(found, key=lambda ramp: -round(ramp[0], 6)):
        if len(taken) == count:
            return
        alike = (
            directions[j] @ directions[i] > 0.8 and abs(np.log(steepness / s)) < 1.5
            for i, s in taken
        )
        if not any(alike):
            taken.append((j, steepness))
            theta, target = limit.copy(), sizes[level] + steepness * depths[j]
            if link.forward(target)[0] is not target:  # no other link can follow so steep a ramp
                target = np.minimum(target, sizes[-1])
            theta[objective.parts[k]] = least_squares(landscape, k, target)[0]
            yield total, theta
