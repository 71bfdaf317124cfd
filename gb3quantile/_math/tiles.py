"""A costly smooth function of a few numbers, read from tables of polynomials.

The space is cut into fixed tiles, and a tile gets a tensor-product Chebyshev interpolant (Trefethen
2013) when a point first lands in it. No result depends on what was cached before.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from .._typing import Array

_TERMS = 7
_MOST_TILES = 40  # on each side of 0, along a coordinate
_TOLERANCE = 1e-4  # of the last terms of a series, which are larger than its error
_NODES = chebyshev.chebpts1(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


@lru_cache(maxsize=4096)
def _tile(function: Callable[..., Array], settings: tuple, centre: tuple, widths: tuple) -> Array:
    """Return the coefficients of the powers, which are NaN if the series converges too slowly."""
    axes = (
        x + _NODES * width / 2 if width else [x] for x, width in zip(centre, widths, strict=True)
    )
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    with np.errstate(all="ignore"):
        values = function(*settings, grid.reshape(len(grid), -1)).reshape(grid.shape[1:]).squeeze()
    error = 0.0
    powers = values
    for axis in range(values.ndim):
        error = np.maximum(error, np.abs(np.tensordot(values, _TO_SERIES[-1], (axis, 0))).max())
        powers = np.tensordot(powers, _TO_POWERS, (0, 1))
    return powers if error < _TOLERANCE else np.nan * powers


def tabulated(
    function: Callable[..., Array],
    settings: tuple,
    points: Array,
    widths: Array,
    always: Sequence,
    most: int,
) -> Array:
    """Return ``function(*settings, points)``, or NaN where no table serves.

    `points` is (coordinate, point), and `widths` are those of a tile. A coordinate that is the same
    for all points is taken exactly, unless it is among those that are `always` tiled. No table has
    more than `most` dimensions.
    """
    is_tiled, values = np.ptp(points, axis=1) > 1e-10, np.full(points.shape[1], np.nan)
    is_tiled[always] = True
    if is_tiled.sum() > most or not widths[is_tiled].all():
        return values
    places = points[is_tiled] / widths[is_tiled, None]
    cells, sizes = np.floor(places), tuple((widths * is_tiled).tolist())
    keys, centre = (2.0 * _MOST_TILES) ** np.arange(len(cells)) @ cells, points[:, 0].round(10)
    local, left = 2 * (places - cells) - 1, (np.abs(places) < _MOST_TILES).all(axis=0)
    powers = np.ones((_TERMS, *local.shape))
    for k in range(1, _TERMS):
        np.multiply(powers[k - 1], local, out=powers[k])
    while left.any():
        some = np.flatnonzero(left & (keys == keys[left.argmax()]))
        centre[is_tiled], left[some] = (cells[:, some[0]] + 0.5) * widths[is_tiled], False
        *others, last = powers.take(some, axis=2).swapaxes(0, 1)
        found = _tile(function, settings, tuple(centre.tolist()), sizes).reshape(-1, _TERMS) @ last
        for each in reversed(others):
            found = (found.reshape(-1, *each.shape) * each).sum(axis=1)
        values[some] = found[0]
    return values
