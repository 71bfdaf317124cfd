"""The arguments `resolution` and `censoring`, and a response and limits checked against them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import mannwhitneyu

from .._arguments import is_number
from .._typing import Array
from .coarsening import Coarsening, are_same
from .column import Column
from .disguised_text import as_numbers
from .response import snap, within_bounds
from .rowset import RowSet, count_rows

LIMITS = "censoring[0]", "censoring[1]"  # the arguments that may name a column
_SIDES = "lower", "upper"
_FEWEST_CLASSES = 4  # whose three free probabilities determine mu, alpha and beta
_FINEST = 1e-13  # of the bounds' size; a finer step is lost in the rounding of floats
_UNSEEN = 1e-8  # of the bounds' width; y may miss a multiple by this
_PRINTED = 0.2  # of a step; a last digit that is finer than this still tells the multiple
_BY_CHANCE = 1e-4
_FILL = "Fill in each row's limit, or {:g} where it has none or y was detected."


def _listed(value: Any) -> list[Any] | None:
    """Return a flat sequence of any kind as a list."""
    values = np.asarray(value, dtype=object)
    return values.tolist() if values.ndim == 1 else None


def _edges(resolution: Any, bounds: tuple[float, float]) -> tuple[float, ...]:
    """Return them from bound to bound, whether or not those were given."""
    if not (edges := _listed(resolution)) or not all(map(is_number, edges)):
        raise ValueError(
            "resolution must be the positive step that y was rounded to, such as 0.1, or a list of "
            "the edges of its classes, such as [0, 0.05, 0.25, 0.5, 0.75, 1]; got "
            f"{resolution!r:.200}."
        )
    for k, edge in enumerate(edges):
        if not bounds[0] <= edge <= bounds[1]:
            raise ValueError(
                f"resolution has the edge {edge:g}, at position {k}, outside the bounds "
                f"({bounds[0]:g}, {bounds[1]:g}). Give the edges, y and bounds on one scale, as "
                "with bounds=(0, 100) for percentages."
            )
        if k and edge <= edges[k - 1]:
            raise ValueError(
                f"resolution has its edges out of order: {edge:g}, at position {k}, follows "
                f"{edges[k - 1]:g}. List each edge once, in increasing order."
            )
    inner = [float(x) for x in edges if not any(are_same(x, bound) for bound in bounds)]
    return bounds[0], *inner, bounds[1]


def _limit(limit: Any, side: int, bounds: tuple[float, float]) -> float | str:
    if limit is None or isinstance(limit, str):
        return bounds[side] if limit is None else str(limit)
    if not is_number(limit):
        raise ValueError(
            f"censoring has the {_SIDES[side]} limit {limit!r:.100}. Give a number, None, or the "
            "name of a column of X. Limits that differ between rows go in X, so that they follow "
            "their rows through cross-validation."
        )
    if limit == bounds[side]:
        raise ValueError(
            f"censoring has the {_SIDES[side]} limit {limit:g}, which is the bound, so no rate can "
            "lie beyond it. For no limit, pass None. Rows on a bound need "
            "InflatedGB3QuantileRegressor, or resolution= if they were only rounded to it."
        )
    if not bounds[0] < limit < bounds[1]:
        raise ValueError(
            f"censoring has the {_SIDES[side]} limit {limit:g}, which is not inside the bounds "
            f"({bounds[0]:g}, {bounds[1]:g}). Give it on the scale of bounds. A number is never a "
            "position: a column of limits needs its name, in a DataFrame."
        )
    return float(limit)


def read_coarsening(
    resolution: Any, censoring: Any, bounds: tuple[float, float], has_masses: bool
) -> Coarsening | None:
    """Return what those two arguments say, or None if y is exact."""
    pair = censoring if isinstance(censoring, list | tuple) else _listed(censoring)
    if censoring is not None and (pair is None or len(pair) != 2):
        raise ValueError(
            "censoring must be a pair of the lower and the upper limit, such as (0.02, None); got "
            f"{censoring!r:.200}."
        )
    low, high = limits = tuple(_limit(x, k, bounds) for k, x in enumerate(pair or (None, None)))
    if isinstance(low, float) and isinstance(high, float) and low >= high:
        raise ValueError(
            f"The limits in censoring cross: the lower, {low:g}, is not below the upper, {high:g}. "
            "Give the lower one first."
        )
    step = float(resolution) if is_number(resolution) and resolution > 0 else 0.0
    edges = () if step or resolution is None else _edges(resolution, bounds)
    if step > (bounds[1] - bounds[0]) / 2:
        raise ValueError(
            f"resolution={step:g} leaves too few classes within the bounds ({bounds[0]:g}, "
            f"{bounds[1]:g}). It is the step of y, such as 0.01, and not a number of digits. "
            "For percentages, set bounds=(0, 100)."
        )
    step = step and max(step, _FINEST * max(map(abs, bounds)))
    if step and 1e-12 < abs((n_steps := np.ptp(bounds) / step) - round(n_steps)) < 1e-4:
        step = float(np.ptp(bounds) / round(n_steps))  # it was printed, or was a float32
    middles = tuple(np.add(edges[1:], edges[:-1]).round(14) / 2)
    coarsening = Coarsening(bounds, has_masses, step, edges, tuple(map(float, middles)), limits)
    return coarsening if coarsening.has_classes or coarsening.sides else None


def _column_of_limits(column: Column, side: int, bounds: tuple[float, float]) -> Array:
    if column.missing.any():
        raise ValueError(
            f"{column.label} has a missing value (NaN, null or blank) in "
            f"{count_rows(int(column.missing.sum()))}. {column.rows.first(column.missing)} "
            + _FILL.format(bounds[side])
        )
    values = snap(replace(column, values=as_numbers(column)), bounds)
    if (outside := (values < bounds[0]) | (values > bounds[1])).any():
        raise ValueError(
            f"{column.label} holds the {_SIDES[side]} limits of censoring, which are outside the "
            f"bounds ({bounds[0]:g}, {bounds[1]:g}) in {count_rows(int(outside.sum()))}. "
            f"{column.rows.first(outside, values)} Give them on the scale of y. If a Pipeline "
            "scales that column, pass it through unchanged."
        )
    return values


def require_blanks_at_random(y: Column, limits: Column, bound: float) -> None:
    """Refuse to drop the rows that lack a limit if their y differ, by a rank-sum test."""
    blank, known = limits.missing & ~y.missing, ~(limits.missing | y.missing)
    if not (blank.any() and known.any()):
        return
    if mannwhitneyu(y.values[blank], y.values[known]).pvalue < _BY_CHANCE:
        raise ValueError(
            f"{limits.label} is blank in {count_rows(int(blank.sum()))}, whose y differ from the "
            f"others', so dropping them would bias the fit. {limits.rows.first(blank)} "
            + _FILL.format(bound)
        )


def read_limits(coarsening: Coarsening, columns: Mapping[str, Column], rows: RowSet) -> Array:
    """Return each row's lower and upper limit, as (2, row)."""
    limits = np.empty((2, len(rows)))
    for side, (argument, limit) in enumerate(zip(LIMITS, coarsening.censoring, strict=True)):
        own = columns.get(argument)
        limits[side] = limit if own is None else _column_of_limits(own, side, coarsening.bounds)
    if (crossed := limits[0] >= limits[1]).any():
        low, high = limits[:, np.argmax(crossed)]
        raise ValueError(
            f"The limits in censoring cross in {count_rows(int(crossed.sum()))}. "
            f"{rows.first(crossed)} Its lower limit, {low:g}, is not below its upper, {high:g}. "
            "Correct those rows, or give the lower limit first."
        )
    return limits


def _as_multiples(y: Column, coarsening: Coarsening, exempt: Array) -> Array:
    """Return y on the multiples of the step, which it may miss as 0.33 misses a third."""
    step, values = coarsening.step, y.values
    multiples, slack = np.rint(values / step) * step, _UNSEEN * np.ptp(coarsening.bounds)
    is_one = exempt | are_same(values, multiples) | (np.abs(values - multiples) < slack)
    first = int(np.ceil(-np.log10(_PRINTED * step)))
    for digits in () if is_one.all() else range(first, first + 6):
        is_one |= are_same(values, multiples.round(digits))
    if not is_one.all():
        raise ValueError(
            f"y is not a multiple of resolution={step:g} in {count_rows(int(np.sum(~is_one)))}. "
            f"{y.rows.first(~is_one, values)} Correct those rows, or give the step that y was "
            "rounded to. For midpoints, or for steps that differ, pass the edges of the classes as "
            "resolution=[...], which takes any value in a class."
        )
    return np.where(exempt, values, coarsening.code(coarsening.number(multiples)))


def _put_on(values: Array, marks: list[Array]) -> Array:
    for mark in marks:
        values = np.where(are_same(values, mark), mark, values)
    return values


def read_coarse(y: Column, coarsening: Coarsening, limits: Array) -> Array:
    """Return y, checked. A value that misses a limit or an edge by rounding is put on it."""
    bounds, marks = coarsening.bounds, [*limits[coarsening.sides]]
    values = within_bounds(y, bounds, True)
    if coarsening.edges:
        marks.insert(0, coarsening.edge(coarsening.number(values)))
    values = _put_on(values, marks)
    censored, on_bound = coarsening.beyond(values, limits).any(axis=0), np.isin(values, bounds)
    if coarsening.step:
        return _put_on(
            _as_multiples(replace(y, values=values), coarsening, censored | on_bound), marks
        )
    if not (coarsening.edges or coarsening.has_masses) and (exact := on_bound & ~censored).any():
        within_bounds(replace(y, values=values).take(exact, y.rows.take(exact)), bounds, False)
    return values


def require_informative(y: Column, coarsening: Coarsening, limits: Array) -> None:
    """Refuse training rows whose intervals cannot show a distribution, or are misread."""
    values, (lower, upper) = y.values, coarsening.bounds
    inside = ~coarsening.on_mass(values)
    where = "" if inside.all() else " between the bounds"
    censored = coarsening.beyond(values, limits)
    if inside.any() and not (seen := inside & ~censored.any(axis=0)).any():
        raise ValueError(
            f"Every row{where} is censored: {censored[0].sum():,} at or below the lower limit, and "
            f"{censored[1].sum():,} at or above the upper. {y.rows.first(inside, values)} Check "
            "that censoring is (lower, upper), on the scale of y. A column of limits holds the "
            "limit of each row's measurement, and not its y."
        )
    if not inside.any():
        return
    classes, possible = values[seen], np.inf
    if coarsening.has_classes:
        first, last = coarsening.number(
            coarsening.cuts(limits) + [[_UNSEEN * (upper - lower)], [0]]
        )
        classes, possible = (
            coarsening.number(classes),
            np.max(last - first) + 1 + len(coarsening.sides),
        )
    n_classes = len(np.unique(classes)) + censored.any(axis=1).sum()
    if possible < _FEWEST_CLASSES or n_classes < _FEWEST_CLASSES - 1:
        raise ValueError(
            f"y{where} falls in too few classes to show the shapes: {n_classes}, as it is "
            f"{coarsening}. mu, alpha and beta need {_FEWEST_CLASSES}, of which one may be empty. "
            "Check that resolution and censoring are on the scale of y. If they are, model the "
            "classes themselves, by a logistic or an ordinal regression."
        )
    on_edges = not coarsening.has_masses and np.isin(values, coarsening.edges)
    if (
        np.all(on_edges)
        and lower in values
        and (upper not in values or coarsening.edges[1] in values)
    ):
        raise ValueError(
            f"Every y is an edge, and a class holds its upper edge, so {lower:g} and "
            f"{coarsening.edges[1]:g} would be one class. If y holds the lower edges, pass the "
            "midpoints as y. If resolution lists the values of y, pass the edges between them."
        )
