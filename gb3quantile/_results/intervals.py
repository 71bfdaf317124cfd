"""Confidence intervals for a predicted quantile or an average prediction, by the delta method.

A root has shape (component, row), and the length of a row's column is that row's standard error.
"""

from typing import Any

import numpy as np

from .._distributions.bounded import from_log_odds, to_log_odds
from .._likelihood.inflated import BOUNDARY_PARTS
from .._math import tails
from .._math.links import log_shape
from .._model.errors import PredictorErrors
from .._model.rows import NEW_GROUP, TYPICAL_GROUP, Rows
from .._tables.rowset import count_rows
from .._typing import Array
from .._warnings import InferenceWarning, warn
from .effects import Estimate, Prediction, Target
from .notes import narrow_tails
from .slopes import Slopes, population_df
from .wald import critical_value

_DIFFERENCE = 1e-4


def _length(root: Array) -> Array:
    return np.hypot.reduce(root, axis=0, initial=0.0)


def _direction(root: Array) -> Array:
    return root / np.maximum(_length(root), 1e-300)


def _interior_root(rows: Rows, errors: PredictorErrors, level: Array) -> Array:
    """Return the root for the log-odds of a quantile of the GB3 part.

    That is ``m + Q(level; a, b) - Q(tau; a, b)``, with Q the quantile of the log-odds of a beta.
    """
    if rows.averages:
        parts = set(rows.model.parts) - set(BOUNDARY_PARTS)
        return Slopes.of(rows, lambda mixture: mixture.interior_log_odds(level), parts).root(errors)
    family, fitted = rows.model.family, rows.distribution
    root = errors.root("mu") * family.link("mu").forward(rows.predictor("mu"))[1]
    for k, name in enumerate(("alpha", "beta")):
        gaps = []
        for step in (_DIFFERENCE, -_DIFFERENCE):
            a, b = (s * np.exp(step * (j == k)) for j, s in enumerate(fitted.shapes))
            gaps.append(tails.quantile(level, a, b) - tails.quantile(fitted.tau, a, b))
        slope = log_shape(family.link(name), rows.predictor(name))[1]
        root += errors.root(name) * (slope * (gaps[0] - gaps[1]) / (2 * _DIFFERENCE))
    return root


def _odds_of_bound(rows: Rows, errors: PredictorErrors, name: str) -> tuple[Array, Array]:
    """Return the log-odds of a bound against the interior, and their root."""
    if not rows.averages:
        return rows.predictor(name), errors.root(name)

    def log_odds(mixture: Any) -> Array:
        return mixture.log_masses[1 + BOUNDARY_PARTS.index(name)] - mixture.log_masses[0]

    return log_odds(rows.distribution), Slopes.of(rows, log_odds, BOUNDARY_PARTS).root(errors)


def _level_margin(rows: Rows, errors: PredictorErrors, tau: float, z: Array, side: int) -> Array:
    """Return a root whose length is how far the masses can move the GB3 part's level one way.

    That level is ``tau + (tau - 1) exp(eta_zero) + tau exp(eta_one)``. Each odds gets the interval
    of Wilson (1927), whose half-width on the log-odds is ``2 asinh(z se / 2)``. Unlike Wald's, it
    stays sound under separation.
    """
    by_bound = []
    for name, weight in (("zero", tau - 1), ("one", tau)):
        if name in rows.model.parts:
            (log_odds, root), sign = _odds_of_bound(rows, errors, name), np.sign(weight)
            step = side * sign * 2 * np.arcsinh(z * np.minimum(_length(root), 1e20) / 2)
            move = weight * np.exp(np.minimum(log_odds, 200)) * np.expm1(step)
            by_bound.append(sign * np.abs(move) * _direction(root))
    return np.sum(by_bound, axis=0)


def _mixture_interval(rows: Rows, errors: PredictorErrors, tau: float, z: Array) -> Array:
    """Combine the uncertainty of the masses with that of the GB3 part.

    The mixture's quantile is the GB3 part's at a level that depends on the masses. That level's
    interval may reach 0 or 1, and so a bound. The distance to each of its ends is added to the
    GB3 part's own error as a vector, which keeps the correlation between the two.
    """
    fitted = rows.distribution
    level, limits = fitted.interior_level(tau), []
    for side in (-1, 1):
        shift = _level_margin(rows, errors, tau, z, side)
        end = level + side * _length(shift)
        inside = (end > 0) & (end < 1)
        far = np.where(inside, end, 0.5)
        near = np.where((level > 0) & (level < 1), level, far)
        centre = fitted.interior_log_odds(near)
        by_masses = np.abs(fitted.interior_log_odds(far) - centre) * _direction(shift)
        margin = _length(by_masses + z * _interior_root(rows, errors, near))
        value = from_log_odds(centre + side * margin, fitted.bounds)
        limits.append(np.where(inside, value, np.where(end <= 0, *fitted.bounds)))
    return np.column_stack(limits)


def _ends(rows: Rows, errors: PredictorErrors, tau: float, z: Array) -> Array:
    if rows.distribution.log_masses is not None:
        return _mixture_interval(rows, errors, tau, z)
    if tau != rows.model.family.tau or rows.averages:
        margins = np.outer(z * _length(_interior_root(rows, errors, np.array(tau))), [-1, 1])
        log_odds = rows.distribution.interior_log_odds(tau)[:, None] + margins
        return from_log_odds(log_odds, rows.distribution.bounds)
    family, margins = rows.model.family, np.outer(z * _length(errors.root("mu")), [-1, 1])
    log_odds = family.link("mu").forward(rows.predictor("mu")[:, None] + margins)[0]
    return from_log_odds(log_odds, family.bounds)


def _one_of_alike(rows: Rows, shares: Array) -> Rows | None:
    """Return one of the rows that count, if the model reads the same in all of them."""
    counted = np.flatnonzero(shares)
    read = (
        column.values
        for j, column in rows.data.columns.items()
        if j not in rows.model.only_grouping
    )
    if any(np.ptp(x[counted]) for x in (*read, *rows.groups)):
        return None
    one = rows.take(counted[:1])
    if one.averages or not one.in_new_groups.any():
        return one
    return one.in_groups([np.where(x == NEW_GROUP, TYPICAL_GROUP, x) for x in one.groups])


def average_interval(
    prediction: Prediction, target: Target, shares: Array, estimate: Estimate, level: float
) -> Array:
    """Return the ends of an interval for an average prediction, which stay within its range.

    It is Wald's on the log-odds of the average, and Wilson's for the probability of a bound. An
    inflated model's quantile can be on a bound, so its interval is formed on y and cut off there.
    Rows that are all alike get the interval of one of them, unless a grid has rearranged it.
    """
    rows, (value, error) = prediction.rows, (estimate.value, estimate.std_error)
    if np.isnan(error):
        return np.full(2, np.nan)
    if not isinstance(target, str):
        one = _one_of_alike(rows, shares)
        if one and np.isclose(one.distribution.quantile(target).item(), value, 1e-9, 0):
            return quantile_interval(one, level, target)[0]
    bounds = (0.0, 1.0) if target in BOUNDARY_PARTS else rows.model.family.bounds
    margins = np.array([-1, 1]) * critical_value(level, estimate.df) * error
    can_jump = not isinstance(target, str) and any(rows.model.sample.boundary_counts)
    if can_jump or not bounds[0] < value < bounds[1]:
        return np.clip(value + margins, *bounds)
    log_odds, log_slope = to_log_odds(np.array(value), bounds)
    margins = margins * np.exp(log_slope)
    if target in BOUNDARY_PARTS:
        margins = 2 * np.arcsinh(margins / 2)
    return from_log_odds(log_odds + margins, bounds)


def quantile_interval(rows: Rows, level: float, tau: float) -> Array:
    """Return a Wald interval for a quantile, formed on the link's scale or the log-odds."""
    model, runs = rows.model, []
    for note in narrow_tails(model, [] if tau == model.family.tau else [tau]):
        warn(note, InferenceWarning)
    parts = ["mu"] if model.is_mu(tau) and not rows.averages else list(model.parts)
    for some in rows.chunks():
        errors = PredictorErrors(some.under("zero") if rows.averages else some)
        dfs = [errors.degrees_of_freedom(name) for name in parts if name not in model.family.shared]
        df = np.minimum(np.min(dfs, axis=0), population_df(some))
        ends = _ends(some, errors, tau, critical_value(level, df))
        runs.append(
            (np.where(some.undetermined(parts)[:, None], np.nan, ends), some.uninformed(parts))
        )
    ends, uninformed = (np.concatenate(each) for each in zip(*runs, strict=True))
    if uninformed.any():
        warn(
            f"The interval is NaN in {count_rows(int(uninformed.sum()))}, whose prediction rests "
            f"on a single {'cluster' if model.sample.n_clusters else 'row'} at fit, which cov_type="
            f"{model.cov_type!r} cannot measure. {rows.data.rows.first(uninformed)} Merge rare "
            "levels, or use cov_type='observed'.",
            InferenceWarning,
        )
    return np.where(uninformed[:, None], np.nan, ends)
