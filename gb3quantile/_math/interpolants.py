"""The two costly functions of the shapes, and their derivatives, from a table of polynomials.

A row's likelihood needs the tau-quantile of the centred log-odds and the log density at its mode.
For one tau both are smooth in ``(log a, log b)``. That plane is cut into fixed tiles, and a tile
gets a tensor-product Chebyshev interpolant (Trefethen 2013) when a row first lands in it. With x
and z the log shapes, each scaled to [-1, 1] on the tile::

    f(x, z) = sum over j, k < 12 of c_jk T_j(x) T_k(z)

The derivatives are those of this polynomial. It is stored in powers of x and z, and not summed by
Clenshaw's recurrence, so that a tile's rows take one matrix product. It is checked against the
exact functions; rows in a tile that fails, or outside the grid, use the exact functions.

A tile depends on tau and its place alone, so no result depends on what was cached before.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from .._typing import Array
from .density import log_peak
from .tails import quantile

# Largest error, in a typical row's log-likelihood, that a tile may show at its check points.
TOLERANCE = 5e-10

_TERMS = 12
# Tiles are narrow at small shapes, where the quantile turns sharply from one tail to the other.
_STEP = 0.5
_EDGES = np.r_[np.arange(-6, -1, _STEP), -1.0, 0.0, 1.0, np.arange(2.5, 30, 2.0)]
_CENTRES, _HALF_WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES) / 2
_N_CELLS = len(_CENTRES)
_OFF_GRID = -1
_CELL_OF_STEP = np.repeat(np.arange(_N_CELLS), np.rint(np.diff(_EDGES) / _STEP).astype(int))

_NODES = chebyshev.chebpts1(_TERMS)
_CHECKS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])  # near the peaks of the interpolation error
_INTERPOLATE = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_AT_CHECKS = chebyshev.chebvander(_CHECKS, _TERMS - 1)
_POINTS = np.hstack(
    [np.reshape(np.meshgrid(x, x, indexing="ij"), (2, -1)) for x in (_NODES, _CHECKS)]
)
# Column k holds the monomial coefficients of the k-th Chebyshev polynomial.
_TO_POWERS = np.column_stack(
    [np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, _TERMS - 1 - k)) for k in range(_TERMS)]
)
_POWERS = np.arange(float(_TERMS))
_DIFFERENTIATE = np.diag(np.arange(1.0, _TERMS), k=1)

_N_DERIVATIVES = (1, 3, 6)  # up to order 0, 1 and 2
# Balances the truncation of a central difference against noise of about 1e-14 in the quantile.
_DIFFERENCE = 1e-4
# Below this many rows, exact values can cost less than the tiles would.
_ROWS_WORTH_A_TABLE = 4096
_FEW_ROWS, _PAIRS_TO_KEEP = 600, 100
_DIAGONAL_TERMS, _ROUGH = 40, 1e-9


def _exact_values(tau: float, log_a: Array, log_b: Array) -> Array:
    a, b = np.exp(log_a), np.exp(log_b)
    return np.array([quantile(tau, a, b), log_peak(a, b)])


def exact(tau: float, log_a: Array, log_b: Array, order: int) -> Array:
    """Do what `evaluate` does with the exact functions and their central differences.

    The mixed derivative comes from the second difference along the diagonal, which estimates
    ``f_aa + 2 f_ab + f_bb``. Seven points then serve in place of nine.
    """
    h = _DIFFERENCE
    stencil = np.array([(0, 0), (h, 0), (-h, 0), (0, h), (0, -h), (h, h), (-h, -h)])
    stencil = stencil[: (1, 5, 7)[order]]
    f = _exact_values(tau, log_a + stencil[:, :1], log_b + stencil[:, 1:]).swapaxes(0, 1)
    out = [f[0]]
    if order >= 1:
        out += [(f[1] - f[2]) / (2 * h), (f[3] - f[4]) / (2 * h)]
    if order == 2:
        aa, bb, diagonal = ((f[k] + f[k + 1] - 2 * f[0]) / h**2 for k in (1, 3, 5))
        out += [aa, (diagonal - aa - bb) / 2, bb]
    return np.stack(out)


def _build(tau: float, keys: list[int]) -> list[Array | None]:
    """Return each tile's monomial coefficients, or None if they are not accurate enough.

    Rows run over (derivative, function, power of log b), and columns over powers of log a.
    """
    cells = np.array(np.divmod(keys, _N_CELLS))[:, :, None]
    half_widths = _HALF_WIDTHS[cells]
    log_a, log_b = _CENTRES[cells] + half_widths * _POINTS[:, None]
    at_nodes, at_checks = np.split(_exact_values(tau, log_a, log_b), [_TERMS**2], axis=-1)
    series = _INTERPOLATE @ at_nodes.reshape(2, -1, _TERMS, _TERMS) @ _INTERPOLATE.T
    error = np.abs((_AT_CHECKS @ series @ _AT_CHECKS.T).reshape(at_checks.shape) - at_checks)
    a, b = np.exp(log_a[:, _TERMS**2 :]), np.exp(log_b[:, _TERMS**2 :])
    typical_slope = np.sqrt(a * b / (a + b + 1))
    accurate = np.all(error[0] * typical_slope + error[1] < TOLERANCE, axis=1)

    f = _TO_POWERS @ series @ _TO_POWERS.T
    by_a = _DIFFERENTIATE / half_widths[0, :, None]
    by_b = _DIFFERENTIATE.T / half_widths[1, :, None]
    stack = np.stack([f, by_a @ f, f @ by_b, by_a @ by_a @ f, by_a @ f @ by_b, f @ by_b @ by_b])
    tiles = stack.transpose(2, 0, 1, 4, 3).reshape(len(keys), -1, _TERMS)
    return [tile if good else None for tile, good in zip(tiles, accurate, strict=True)]


# A tile takes 14 kB, and a fit visits tens of the 676 that one tau can have.
@lru_cache(maxsize=32)
def _tiles(tau: float) -> dict[int, Array | None]:
    """Return the tiles built so far for this tau. Threads that race add equal tiles."""
    return {_OFF_GRID: None}


def _fetch(tau: float, keys: list[int]) -> list[Array | None]:
    tiles = _tiles(tau)
    if new := [key for key in keys if key not in tiles]:
        tiles.update(zip(new, _build(tau, new), strict=True))
    return [tiles[key] for key in keys]


def _at_one_point(tau: float, log_a: float, log_b: float, n_derivatives: int) -> Array | None:
    """Do what `evaluate` does for constant shapes, in few calls. Return None if no tile serves."""
    if not (_EDGES[0] <= log_a < _EDGES[-1] and _EDGES[0] <= log_b < _EDGES[-1]):
        return None
    i, j = (int(_CELL_OF_STEP[int((x - _EDGES[0]) / _STEP - 1e-13)]) for x in (log_a, log_b))
    (tile,) = _fetch(tau, [i * _N_CELLS + j])
    if tile is None:
        return None
    in_b = tile[: 2 * n_derivatives * _TERMS] @ ((log_a - _CENTRES[i]) / _HALF_WIDTHS[i]) ** _POWERS
    derivatives = in_b.reshape(-1, _TERMS) @ ((log_b - _CENTRES[j]) / _HALF_WIDTHS[j]) ** _POWERS
    return derivatives.reshape(n_derivatives, 2, 1)


@lru_cache(maxsize=8)
def _diagonal(tau: float, gap: float, low: float, high: float) -> Array | None:
    """Return Chebyshev series in log a, where log b is `gap` more; None if they converge slowly."""
    nodes = chebyshev.chebpts1(_DIAGONAL_TERMS)
    log_a = (low + high + nodes * (high - low)) / 2
    values = evaluate(tau, log_a, log_a + gap, 2).reshape(-1, len(nodes))
    series = values @ chebyshev.chebvander(nodes, len(nodes) - 1) * (2 / len(nodes))
    series[:, 0] /= 2
    needed = np.flatnonzero(np.abs(series[:2]).max(axis=0) > _ROUGH)
    return series[:, : needed[-1] + 2] if needed.size and needed[-1] + 2 < len(nodes) else None


def _along_a_diagonal(tau: float, log_a: Array, log_b: Array, n_derivatives: int) -> Array | None:
    """Do what `evaluate` does if the shapes have one ratio, as under a precision alone.

    One short series in one variable then serves all rows, in a fifth of the time.
    """
    if len(log_a) < _ROWS_WORTH_A_TABLE // 2 or not np.ptp(gaps := log_b - log_a) < 1e-12:
        return None
    low, high = np.floor(2 * log_a.min()) / 2, np.floor(2 * log_a.max() + 1) / 2
    if (series := _diagonal(tau, round(gaps[0], 12), low, high)) is None:
        return None
    basis = np.empty((series.shape[1], len(log_a)))  # NumPy's chebvander takes twice as long
    basis[0], basis[1] = 1.0, (2 * log_a - (low + high)) / (high - low)
    twice = 2 * basis[1]
    for k in range(2, len(basis)):
        np.multiply(twice, basis[k - 1], out=basis[k])
        basis[k] -= basis[k - 2]
    return (series[: 2 * n_derivatives] @ basis).reshape(n_derivatives, 2, -1)


def evaluate(tau: float, log_a: Array, log_b: Array, order: int, rough: bool = False) -> Array:
    """Return the quantile and the log peak, with derivatives in the log shapes up to `order`.

    The result has shape (derivative, function, row). Derivatives run: none, a, b, aa, ab, bb. A
    `rough` result may depend on the other rows by about 1e-9, which would mislead a line search.
    """
    n, n_derivatives = max(len(log_a), len(log_b)), _N_DERIVATIVES[order]
    if rough and (along := _along_a_diagonal(tau, log_a, log_b, n_derivatives)) is not None:
        return along
    if n == 1 and (single := _at_one_point(tau, log_a[0], log_b[0], n_derivatives)) is not None:
        return single
    points = np.empty((2, n))
    points[0], points[1] = log_a, log_b
    cells = _CELL_OF_STEP.take(((points - _EDGES[0]) / _STEP).astype(np.intp), mode="clip")
    local = (points - _CENTRES.take(cells)) / _HALF_WIDTHS.take(cells)
    keys = (cells[0] * _N_CELLS + cells[1]).astype(np.int16)  # 16 bits get a radix sort
    if not np.abs(local).max() <= 1 + 1e-12:
        keys[~(np.abs(local) <= 1 + 1e-12).all(axis=0)] = _OFF_GRID

    # Sorted by tile, each tile's rows are one slice and one matrix product.
    rows = keys.argsort(kind="stable")
    keys = keys.take(rows)
    powers = np.empty((_TERMS, 2, n))
    powers[0], powers[1] = 1.0, local.take(rows, axis=1)
    for known in (1, 2, 4, 8):  # each pass doubles the highest power
        more = min(known, _TERMS - 1 - known)
        np.multiply(powers[1 : more + 1], powers[known], out=powers[known + 1 : known + more + 1])
    starts = [0, *((keys[1:] != keys[:-1]).nonzero()[0] + 1).tolist()]
    tiles, missed = _fetch(tau, keys[starts].tolist()), []
    out = np.empty((2 * n_derivatives, n))
    in_a, in_b, width = powers[:, 0], powers[:, 1], len(out) * _TERMS
    # Few rows share one buffer, to save calls. Many are finished tile by tile, while in cache.
    shared = np.zeros((width, n)) if n <= _FEW_ROWS else None
    for start, stop, tile in zip(starts, [*starts[1:], n], tiles, strict=True):
        if tile is None:
            missed.append(np.arange(start, stop))
        elif shared is not None:
            np.matmul(tile[:width], in_a[:, start:stop], out=shared[:, start:stop])
        else:
            series_in_b = (tile[:width] @ in_a[:, start:stop]).reshape(len(out), _TERMS, -1)
            np.einsum("fkn,kn->fn", series_in_b, in_b[:, start:stop], out=out[:, start:stop])
    if shared is not None:
        np.einsum("fkn,kn->fn", shared.reshape(len(out), _TERMS, n), in_b, out=out)
    if missed:
        at = np.concatenate(missed)
        log_a, log_b = points[:, rows[at]]
        out[:, at] = exact(tau, log_a, log_b, order).reshape(len(out), -1)
    place = np.empty_like(rows)
    place[rows] = np.arange(n)
    return out.take(place, axis=1).reshape(n_derivatives, 2, n)


@lru_cache(maxsize=512)
def _kept_values(tau: float, pairs: bytes) -> Array:
    """Return `_exact_values` at a few pairs of log shapes, each written as one complex number."""
    log_shapes = np.frombuffer(pairs, complex)
    return _exact_values(tau, log_shapes.real, log_shapes.imag)


def values(
    tau: float, log_a: Array, log_b: Array, fitted: bool = False, rough: bool = False
) -> Array:
    """Return the quantile and the log peak as (2, row), by whichever route is quicker.

    Rows that were just `fitted` have their tiles already. `rough` is as in `evaluate`.
    """
    if len(log_a) == len(log_b) == 1 and not fitted:
        return _kept_values(tau, (log_a + 1j * log_b).tobytes()).copy()
    log_a, log_b = np.broadcast_arrays(log_a, log_b)
    n, block = len(log_a), 2 * _ROWS_WORTH_A_TABLE
    if n < _ROWS_WORTH_A_TABLE and not fitted:
        pairs, places = np.unique(log_a + 1j * log_b, return_inverse=True)
        if len(pairs) <= _PAIRS_TO_KEEP:
            return _kept_values(tau, pairs.tobytes())[:, places]
        n_tiles = 1 + (np.ptp(log_a) + np.ptp(log_b) + np.ptp(log_a - log_b) ** 2) / 4
        if not len(pairs) > _TERMS**2 / 2 * n_tiles:
            return _exact_values(tau, pairs.real, pairs.imag)[:, places]
    blocks = (slice(start, start + block) for start in range(0, n, block))
    return np.hstack([evaluate(tau, log_a[rows], log_b[rows], 0, rough)[0] for rows in blocks])
