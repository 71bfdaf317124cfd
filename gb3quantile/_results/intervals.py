"""Confidence intervals for a quantile or an average prediction, which stay within the bounds."""

import numpy as np

from .._checks.result_checks import NOT_MEASURED
from .._distributions.bounded import at_level, from_log_odds, to_log_odds
from .._distributions.masses import wilson
from .._model.roots import Root, dense
from .._model.rows import Rows
from .._notes import raised
from .._typing import Array
from .estimates import Estimate, Result
from .gradient import Quantity, parts_behind
from .simulation import Level, interior_quantile, length
from .wald import critical_value


def _end_with_masses(rows: Rows, level: Level, z: Array, side: int) -> Array:
    """Combine the error of the masses with that of the interior, as in Zou and Donner (2008).

    The interval of the interior's level may reach 0 or 1, and so a bound. Otherwise the distance to
    its end is added to the interior's own error as a vector, which keeps their correlation.
    """
    fitted, (margin, multiples) = rows.parameters.distribution, level.margin(z, side)
    here = fitted.interior_level(level.tau)

    def log_odds(end: Array) -> Array:
        centre = interior_quantile(rows, np.where((here > 0) & (here < 1), here, end))
        scale = np.abs(fitted.interior.quantile(end) - centre.values) / np.maximum(margin, 1e-150)
        roots = dense(*level.roots, centre.root())
        return centre.values + side * length(np.vstack([multiples * scale, z]), roots)

    return at_level(here + side * margin, log_odds, fitted.bounds)


def _ends(rows: Rows, tau: float, level: float) -> Array:
    """Take the fewest degrees of freedom that any of the predictors has."""
    model, names = rows.model, rows.model.predictors(parts_behind(rows, tau))
    dfs = [
        Root.of(rows, {x: 1.0}).degrees_of_freedom() for x in (names if model.groups else ["mu"])
    ]
    if model.sandwich_df is not None:  # and the spread has few, but neither shape alone shows it
        dfs += [Root.of(rows, {x: 1.0}).degrees_of_freedom() for x in model.masses]
        dfs.append(interior_quantile(rows, tau).root().degrees_of_freedom())
    z = critical_value(level, np.min(dfs, axis=0))
    if model.masses:
        of_interior = Level.of(rows, tau)
        return np.column_stack([_end_with_masses(rows, of_interior, z, side) for side in (-1, 1)])
    is_mu = parts_behind(rows, tau) == ["mu"]
    centre = Quantity.of_part(rows, "mu", np.asarray) if is_mu else interior_quantile(rows, tau)
    ends = centre.values[:, None] + np.outer(z * centre.root().std_errors, [-1, 1])
    return from_log_odds(
        model.family.link("mu").forward(ends)[0] if is_mu else ends, model.family.bounds
    )


def quantile_interval(rows: Rows, level: float, tau: float) -> Array:
    """Return a Wald interval for a quantile, formed on the link's scale or the log-odds."""
    model, parts, runs = rows.model, parts_behind(rows, tau), []
    for some in rows.chunks():
        runs.append((_ends(some, tau, level), some.undetermined(parts), some.uninformed(parts)))
    ends, undetermined, uninformed = (np.concatenate(each) for each in zip(*runs, strict=True))
    if n_rows := uninformed.sum():
        where = rows.data.rows.first(uninformed)
        raised(NOT_MEASURED(n_rows=n_rows, clusters=bool(model.sample.n_clusters), where=where))
    return np.where((undetermined | uninformed)[:, None], np.nan, ends)


def _one_of_alike(rows: Rows, weights: Array) -> Rows | None:
    """Return one of the rows that count, if the model reads the same in all of them."""
    counted, naming = np.flatnonzero(weights), rows.model.only_grouping
    read = (column.values for j, column in rows.data.columns.items() if j not in naming)
    if any(np.ptp(x[counted]) for x in (*read, *rows.groups)):
        return None
    return rows.take(counted[:1])


def average_result(quantity: Quantity, weights: Array, estimate: Estimate, level: float) -> Result:
    """Return an average prediction with an interval that stays within its range.

    That is Wald's on the log-odds of the average, and Wilson's for the probability of a bound. A
    quantile that can be on a bound has its interval formed on y, and cut off there. Rows that are
    all alike get the interval of one of them, unless a grid has rearranged it.
    """
    rows, tau, (value, error, _, *ends) = quantity.rows, quantity.tau, estimate.tested(level)
    is_mass = "mu" not in quantity.names
    bounds = (0.0, 1.0) if is_mass else rows.model.family.bounds
    one = _one_of_alike(rows, weights) if tau and np.isfinite(error) else None
    if tau and one and np.isclose(Quantity.predicted(one, tau).values.item(), value, 1e-9, 0):
        ends = quantile_interval(one, level, tau)[0].tolist()
    elif not (tau and rows.model.masses) and bounds[0] < value < bounds[1]:
        log_odds, log_slope = to_log_odds(np.array(value), bounds)
        margins = np.array([-1, 1]) * critical_value(level, estimate.df) * error * np.exp(log_slope)
        ends = from_log_odds(log_odds + (wilson(margins) if is_mass else margins), bounds).tolist()
    return Result(value, error, np.nan, *np.clip(ends, *bounds)).given(estimate.df, bounds)
