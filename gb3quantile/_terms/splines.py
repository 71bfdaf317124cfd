"""Natural cubic splines on the unit interval, in a basis whose penalty is the identity."""

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.linalg import cholesky, solve_triangular

from .._fitting.basis import weighted_r_factor
from .._typing import Array

_ROUNDING = 1e-14  # of x and of the basis functions, once x runs from 0 to 1


def natural_splines(knots: Array, values: Array) -> PPoly:
    """Return the natural splines through each column of `values`."""
    return CubicSpline(knots, values, bc_type="natural")


def extended(spline: PPoly, x: Array) -> Array:
    """Return splines at x, as (row, spline). They are straight past 0 and 1."""
    result = spline(inside := np.minimum(np.maximum(x, 0.0), 1.0))
    if np.count_nonzero(beyond := x - inside):
        for end, rows in ((0.0, beyond < 0), (1.0, beyond > 0)):
            result[rows] += np.outer(beyond[rows], spline(end, 1))
    return result


def in_unit(x: Array, limits: tuple[float, float]) -> Array:
    """Return x on a scale on which the limits are 0 and 1."""
    return (x - limits[0]) / (limits[1] - limits[0])


def quantile_knots(distinct: Array, count: int) -> Array:
    """Return quantiles of the distinct values, without any that differ only by rounding."""
    knots = np.quantile(distinct, np.linspace(0, 1, count))
    apart = np.diff(knots) > 1e-13
    return np.r_[knots[:-1][apart], 1.0] if apart.sum() > 1 else np.linspace(0, 1, 3)


def penalised_functions(knots: Array) -> Array:
    """Return k - 2 splines whose second derivatives are orthonormal, as (knot, spline).

    A natural spline's second derivative is linear between the knots. If it has the values g at the
    inner ones, the integral of its square is ``g' B g``, with B tridiagonal (Green and Silverman
    1994). So each g is a column of the inverse of B's Cholesky factor, and is integrated twice.
    """
    gaps = np.diff(knots)
    beside = np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)
    gram = np.diag(gaps[:-1] + gaps[1:]) / 3 + beside / 6
    second = np.pad(solve_triangular(cholesky(gram), np.eye(len(gram))), ((1, 1), (0, 0)))
    segments = np.stack([np.diff(second, axis=0) / gaps[:, None], second[:-1]])
    return PPoly(segments, knots).antiderivative(2)(knots)


def principal_components(functions: Array, shares: Array) -> tuple[Array, Array]:
    """Return their root mean squares and their loadings, for centred (row, function) values."""
    padding = np.zeros(2 * functions.shape[1:])  # for a level with fewer rows than functions
    triangle = weighted_r_factor(functions.T, shares)
    return np.linalg.svd(np.vstack([triangle, padding]), False)[1:]


def beside_a_line(at_rows: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """Return design columns, as combinations of 1, x and some penalised (row, function) values.

    Their root mean squares come second. Taking a straight line from a penalised function leaves
    its penalty as it is, and so does rotating those functions to their principal components. A
    column that is only rounding at every x gets a root mean square of 0.
    """
    shares = weights / weights.sum()
    centre, means, varies = shares @ x, shares @ at_rows, np.ptp(x) > _ROUNDING
    variance = shares @ (x - centre) ** 2
    slopes = (shares * (x - centre)) @ (at_rows - means) / variance if varies else 0 * means
    scales, rotation = principal_components(at_rows - means - np.outer(x - centre, slopes), shares)
    scales = np.r_[np.sqrt(variance) * varies, np.where(scales > _ROUNDING, scales, 0.0)]
    curves = np.vstack([centre * slopes - means, -slopes, np.eye(len(means))]) @ rotation.T
    curves *= scales[1] > 0  # one or two values say nothing of how much it bends
    return np.column_stack([np.r_[-centre, 1.0, 0 * means], curves]), scales
