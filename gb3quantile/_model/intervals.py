"""Confidence intervals for the predicted quantile."""

import numpy as np

from .._math import tails
from .._math.conditional import from_log_odds
from .._math.links import log_shape
from .._tables.rowset import count_rows
from .._typing import Array
from .._warnings import InferenceWarning, warn
from .rows import Rows
from .wald import critical_value

_DIFFERENCE = 1e-4


def _length(root: Array) -> Array:
    return np.hypot.reduce(root, axis=0, initial=0.0)


def _direction(root: Array) -> Array:
    return root / np.maximum(_length(root), 1e-300)


def _interior_root(rows: Rows, level: Array) -> Array:
    """Return the covariance root of the log-odds of a quantile of the GB3 part."""
    family, fitted = rows.model.family, rows.distribution
    root = rows.covariance_root("mu") * family.link("mu").forward(rows.predictor("mu"))[1]
    for k, name in enumerate(("alpha", "beta")):
        gaps = []
        for step in (_DIFFERENCE, -_DIFFERENCE):
            a, b = (s * np.exp(step * (j == k)) for j, s in enumerate(fitted.shapes))
            gaps.append(tails.quantile(level, a, b) - tails.quantile(fitted.tau, a, b))
        slope = log_shape(family.link(name), rows.predictor(name))[1]
        root += rows.covariance_root(name) * (slope * (gaps[0] - gaps[1]) / (2 * _DIFFERENCE))
    return root


def _level_reach(rows: Rows, tau: float, z: float, side: int) -> Array:
    """Return a root whose length is how far the masses can move the GB3 part's level one way.

    That level is ``tau + (tau - 1) exp(eta_zero) + tau exp(eta_one)``. Each odds gets Wilson's
    interval, which is symmetric on the log-odds and, unlike Wald's, stays sound under separation.
    """
    reach = []
    for name, factor in (("zero", tau - 1), ("one", tau)):
        if name in rows.model.parts:
            root, sign = rows.covariance_root(name), np.sign(factor)
            step = side * sign * 2 * np.arcsinh(z * np.minimum(_length(root), 1e20) / 2)
            move = factor * np.exp(np.minimum(rows.predictor(name), 200)) * np.expm1(step)
            reach.append(sign * np.abs(move) * _direction(root))
    return np.sum(reach, axis=0)


def _mixture_interval(rows: Rows, tau: float, z: float) -> Array:
    """Combine the doubt about the masses with the doubt about the GB3 part.

    The mixture's quantile is the GB3 part's at a level that depends on the masses. That level's
    interval may reach 0 or 1, and so a bound. The distance to each of its ends is added to the
    GB3 part's own error as a vector, which keeps the correlation between the two.
    """
    fitted = rows.distribution
    level, limits = fitted.interior_level(tau), []
    for side in (-1, 1):
        reach = _level_reach(rows, tau, z, side)
        end = level + side * _length(reach)
        inside = (end > 0) & (end < 1)
        far = np.where(inside, end, 0.5)
        near = np.where((level > 0) & (level < 1), level, far)
        centre = fitted.interior_log_odds(near)
        by_masses = np.abs(fitted.interior_log_odds(far) - centre) * _direction(reach)
        margin = _length(by_masses + z * _interior_root(rows, near))
        value = from_log_odds(centre + side * margin, fitted.bounds)
        limits.append(np.where(inside, value, np.where(end <= 0, *fitted.bounds)))
    return np.column_stack(limits)


def _ends(rows: Rows, tau: float, z: float) -> Array:
    if rows.distribution.log_masses is not None:
        return _mixture_interval(rows, tau, z)
    if tau != rows.model.family.tau:
        margins = np.outer(z * _length(_interior_root(rows, np.array(tau))), [-1, 1])
        return from_log_odds(
            rows.distribution.interior_log_odds(tau)[:, None] + margins, rows.distribution.bounds
        )
    family, margins = rows.model.family, np.outer(z * _length(rows.covariance_root("mu")), [-1, 1])
    log_odds = family.link("mu").forward(rows.predictor("mu")[:, None] + margins)[0]
    return from_log_odds(log_odds, family.bounds)


def quantile_interval(rows: Rows, level: float, tau: float) -> Array:
    """Return a Wald interval for a quantile, formed on the link's scale or the log-odds."""
    model, z = rows.model, critical_value(level, rows.model.df)
    parts = (
        list(model.parts)
        if any(model.sample.boundary_counts) or tau != model.family.tau
        else ["mu"]
    )
    found = [(_ends(some, tau, z), some.uninformed(parts)) for some in rows.chunks()]
    ends, blind = (np.concatenate(each) for each in zip(*found, strict=True))
    if blind.any():
        warn(
            f"The interval is NaN in {count_rows(int(blind.sum()))}, whose prediction rests on a "
            f"single {'cluster' if model.sample.n_clusters else 'row'} at fit, which cov_type="
            f"{model.cov_type!r} cannot measure. {rows.data.rows.first(blind)} Merge rare levels, "
            "or use cov_type='observed'.",
            InferenceWarning,
        )
    return np.where(blind[:, None], np.nan, ends)
