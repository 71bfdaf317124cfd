"""Confidence intervals for the predicted quantile."""

import numpy as np

from .._math import tails
from .._math.conditional import from_log_odds
from .._math.links import log_shape
from .._typing import Array
from .rows import Rows
from .wald import critical_value

_DIFFERENCE = 1e-4


def _interior_error(rows: Rows, level: Array) -> Array:
    """Return the standard error of the log-odds of a quantile of the GB3 part."""
    model, fitted = rows.model, rows.distribution
    errors = rows.covariance_root("mu") * model.family.link("mu").forward(rows.predictor("mu"))[1]
    for k, name in enumerate(("alpha", "beta")):
        gaps = []
        for step in (_DIFFERENCE, -_DIFFERENCE):
            a, b = (s * np.exp(step * (j == k)) for j, s in enumerate(fitted.shapes))
            gaps.append(tails.quantile(level, a, b) - tails.quantile(fitted.tau, a, b))
        slope = log_shape(model.family.link(name), rows.predictor(name))[1]
        errors += rows.covariance_root(name) * (slope * (gaps[0] - gaps[1]) / (2 * _DIFFERENCE))
    return np.hypot.reduce(errors, axis=0, initial=0.0)


def _mixture_interval(rows: Rows, z: float) -> Array:
    """Combine the doubt about the masses with the doubt about the GB3 part.

    The mixture's quantile is the GB3 part's at a level that depends on the masses. That level
    gets a delta-method interval, which may reach 0 or 1 and so a bound. Each end of it is then
    widened, in quadrature, by the GB3 part's own error.
    """
    fitted, parts = rows.distribution, rows.model.parts
    level = fitted.interior_level(fitted.tau)
    # level = tau + (tau - 1) exp(eta_zero) + tau exp(eta_one)
    errors = [
        rows.covariance_root(name) * (factor * np.exp(np.minimum(rows.predictor(name), 300)))
        for name, factor in (("zero", fitted.tau - 1), ("one", fitted.tau))
        if name in parts
    ]
    margin = z * np.hypot.reduce(np.sum(errors, axis=0), axis=0, initial=0.0)
    limits = []
    for side in (-1, 1):
        end = level + side * margin
        inside = (end > 0) & (end < 1)
        far = np.where(inside, end, 0.5)
        near = np.where((level > 0) & (level < 1), level, far)
        centre = fitted.interior_log_odds(near)
        reach = np.hypot(fitted.interior_log_odds(far) - centre, z * _interior_error(rows, near))
        value = from_log_odds(centre + side * reach, fitted.bounds)
        limits.append(np.where(inside, value, np.where(end <= 0, *fitted.bounds)))
    return np.column_stack(limits)


def quantile_interval(rows: Rows, level: float) -> Array:
    """Return a Wald interval on the scale of the link, carried to the scale of y."""
    z = critical_value(level)
    if rows.distribution.log_masses is not None:
        return _mixture_interval(rows, z)
    margin = z * np.hypot.reduce(rows.covariance_root("mu"), axis=0, initial=0.0)
    ends = rows.predictor("mu")[:, None] + np.column_stack([-margin, margin])
    return from_log_odds(rows.model.family.link("mu").forward(ends)[0], rows.model.family.bounds)
