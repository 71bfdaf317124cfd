"""The centred log-odds of a beta variable on an interval: its probability, and moments within it.

The derivatives of that probability in the shapes have no closed form, so all are found by one
quadrature. The density is log-concave, so it falls on both sides of its highest point in the
interval. Gauss-Legendre panels run outwards from there, until the interval ends or the density has
vanished. Everything is measured from that point, so nothing underflows however far out it lies, and
a narrow interval gives its width times the density.
"""

import numpy as np

from .._spans import chunks
from .._typing import Array
from .density import kernel

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES, _WEIGHTS = (_NODES[:, None] + 1) / 2, _WEIGHTS[:, None] / 2
_PAIRS = np.triu_indices(3)
_BLOCK, _MOST_PANELS = 2048, 60
# A panel spans so much fall at its first slope, or so many standard deviations at its first
# curvature. The logistic curve's poles limit it too. With these, the error is about 1e-9 at most.
_SLOPE, _CURVATURE, _SHORTEST, _TOWARDS, _AWAY = 10.0, 3.0, 2.2, 0.6, 1.5
_VANISHED = 25.0  # a fall in the log density


def slopes(d: Array, a: Array, b: Array) -> Array:
    """Return the `kernel`'s derivatives in d, log a and log b. The last two add up to its value."""
    of_a, of_b, r = kernel(d, a, b)
    return np.array([r, of_a + r, of_b - r])


def _length(d: Array, sign: Array, r: Array, a: Array, b: Array) -> Array:
    """Return that of a panel which starts at d, where the log density has the slope r."""
    curvature = np.maximum((a - r) * (b + r) / (a + b), 0)
    t = d + np.log(a / b)
    # Beyond these log-odds the tails are exponential, and the panels can grow.
    clear = (np.abs(t) - np.log1p(a + b)) * np.where(sign * t > 0, _AWAY, _TOWARDS)
    rate = np.sqrt((r / _SLOPE) ** 2 + curvature / _CURVATURE**2)
    return 1 / np.maximum(rate, 1 / np.maximum(clear, _SHORTEST))


def _panel(start: Array, step: Array, a: Array, b: Array, top: Array, order: int) -> Array:
    """Return the integrals of 1, of the `slopes` less those at the `top`, and of their products."""
    terms = slopes(start + _NODES * step, a, b) - top[:, None]
    weights = np.exp(np.clip(terms[1] + terms[2], -100, 0)) * _WEIGHTS
    weighted = terms * weights
    sums = [weights.sum(axis=0), *weighted.sum(axis=1)]
    if order == 2:
        sums += [np.einsum("kn,kn->n", weighted[i], terms[j]) for i, j in zip(*_PAIRS, strict=True)]
    return np.array(sums) * np.abs(step)


def moments(
    lower: Array, upper: Array, centre: Array, a: Array, b: Array, order: int
) -> tuple[Array, Array, Array]:
    """Integrate over ``lower < centre + d <= upper``. Either end may be infinite.

    Return the log of the integral of the `kernel`; the means of its `slopes`, as (3, row); and at
    `order` 2 the upper triangle of their covariance, as (6, row).
    """
    n, highest = len(lower), np.clip(centre, lower, upper)
    d, top = highest - centre, slopes(highest - centre, a, b)
    rows, sign = np.tile(np.arange(n), 2), np.repeat([-1.0, 1.0], n)
    # One panel serves a short interval about the mode, from its lower end.
    start = np.where(
        (d == 0) & (upper - lower < _length(d, np.ones(1), top[0], a, b)), lower, highest
    )
    left, fall = np.r_[start - lower, upper - start], np.zeros(2 * n)
    d, r, sums = (start - centre)[rows], top[0, rows], np.zeros((4 if order == 1 else 10, n))
    for _ in range(_MOST_PANELS):
        if not (going := (left > 0) & (fall < _VANISHED)).any():
            break
        rows, sign, left, fall, d, r = (x[going] for x in (rows, sign, left, fall, d, r))
        own_a, own_b, own_top = a[rows], b[rows], top[:, rows]
        length = np.minimum(_length(d, sign, r, own_a, own_b), left)
        step = sign * length
        found = np.hstack(
            [
                _panel(d[k], step[k], own_a[k], own_b[k], own_top[:, k], order)
                for k in chunks(len(d), _BLOCK)
            ]
        )
        for total, values in zip(sums, found, strict=True):
            total += np.bincount(rows, values, n)
        # The tangent bounds the fall from below, even where rounding hides the step.
        d, left, least = d + step, left - length, fall + np.abs(r) * length
        of_a, of_b, r = kernel(d, own_a, own_b)
        fall = np.maximum(own_top[1] + own_top[2] - of_a - of_b, least)
    means, covariances = sums[1:4] / sums[0], sums[4:] / sums[0]
    if order == 2:
        covariances -= means[_PAIRS[0]] * means[_PAIRS[1]]
    return top[1] + top[2] + np.log(sums[0]), top + means, covariances
