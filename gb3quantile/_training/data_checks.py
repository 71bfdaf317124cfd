"""Signs, in the training data, that the user's input is not what they take it for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._model.rows import Rows
from .._tables.rowset import count_rows
from .._typing import Array
from .._warnings import LeakageWarning, OutlierWarning, PiledResponseWarning

# A pile is this many ties at an extreme, and this many times the ties at any of the next values.
# Rounding a density as steep as 1 / y gives a ratio of 2.2.
_PILE, _PILE_RATIO, _NEIGHBOURS = 5, 4, 5
# Fewer ties count if they sit this many times nearer to the bound than the next values are to
# each other. Rounded rates are a whole step from the bound, and midpoints of bins half a step.
_SMALL_PILE, _OFF_THE_GRID = 3, 3
# A residual is absurd when a correct model would give one so large in this share of tables.
_ABSURD = 1e-6
# A column that orders this many rows and values exactly as y does is a function of y.
_ROWS_TO_TELL, _VALUES_TO_TELL, _ROWS_COMPARED = 20, 10, 2000


class Caution(NamedTuple):
    """A warning or, without a category, a note. `where` points to a row, so is never saved."""

    text: str
    category: type[Warning] | None = None
    where: str = ""


def _is_pile(distances: Array, counts: Array, centres: Array, all_centres: Array) -> bool:
    """Judge the first of some distinct values, given by their distances from the nearer bound."""
    if len(counts) <= _NEIGHBOURS or counts[0] < _SMALL_PILE:
        return False
    if counts[0] >= _PILE and counts[0] > _PILE_RATIO * counts[1:].max():
        return True
    duplicates = np.ptp(centres) == 0 < np.ptp(all_centres)  # of one row, which tie in X as well
    return not duplicates and _OFF_THE_GRID * distances[0] < np.diff(distances).min()


def piles(rows: Rows, y: Array, inside: Array) -> Iterator[Caution]:
    """Look for many ties at the least or the greatest y."""
    family, centres = rows.model.family, rows.distribution.m
    values, counts = np.unique(y[inside], return_counts=True)
    ends = slice(_NEIGHBOURS + 1), slice(-1, -_NEIGHBOURS - 2, -1)
    for word, bound, end in zip(("least", "greatest"), family.bounds, ends, strict=True):
        tied = y == values[end][0]
        if _is_pile(np.abs(values[end] - bound), counts[end], centres[tied], centres):
            yield Caution(
                f"y is piled up at its {word} value between the bounds, which "
                f"{count_rows(int(tied.sum()))} share. A continuous distribution cannot fit that, "
                "and every quantile is distorted. If those rows were clipped or squeezed, put them "
                f"back at {bound:g} and use InflatedGB3QuantileRegressor; if y cannot pass that "
                "value, make it one of that estimator's bounds.",
                PiledResponseWarning,
                rows.data.rows.first(tied, y),
            )


def outliers(rows: Rows, y: Array, inside: Array) -> Iterator[Caution]:
    """Look for residuals that chance cannot give."""
    limit = -ndtri(_ABSURD / (2 * len(y)))
    sizes = np.where(inside, np.abs(rows.observed.far_residuals(y, limit)), 0.0)
    nudged = ""
    if rows.model.family.has_density:
        nudged = (
            "If they are zeros or ones that were nudged inside the bounds, put them back and use "
            "InflatedGB3QuantileRegressor. "
        )
    if_sound = "the model is not: try another link, or let the spread vary"
    if not rows.model.is_model_based:
        if_sound = "GB3's tails do not suit them: fit each quantile with its own tau"
    if (absurd := sizes > limit).any():
        yield Caution(
            f"y is far outside its fitted distribution in {count_rows(int(absurd.sum()))}, with a "
            f"quantile residual of size {sizes.max():.1f} where {len(y):,} rows should stay under "
            f"{-ndtri(0.025 / len(y)):.1f}. Such rows can move every estimate. Correct them if "
            f"they are errors. {nudged}If they are sound, {if_sound}.",
            OutlierWarning,
            rows.data.rows.first(absurd, y),
        )


def far_values(rows: Rows) -> Iterator[Caution]:
    """Look for a smooth whose column has values so far out that it cannot bend among the rest."""
    terms = {term.written_as: term for part in rows.model.parts.values() for term in part.terms}
    for label, term in terms.items():
        if (x := term.too_far_out(rows.data)) is not None:
            farthest = x[np.abs(x - (median := np.median(np.unique(x)))).argmax()]
            yield Caution(
                f"The column of {label} reaches {farthest:.10g}, while its other values crowd "
                f"around {median:.3g}. At that distance rounding can flatten the curve, and spoil "
                "its test. If that is a code for a missing value or an error, correct it. If not, "
                "transform the column, as in s(log(x)).",
                OutlierWarning,
                rows.data.rows.first(x == farthest, x),
            )


def other_units(found: list[Caution], y: Array, bounds: tuple[float, float]) -> list[Caution]:
    """Name the likelier cause of a pile or of outliers, if percentages all lie below 1."""
    if bounds != (0, 100) or y.max() > 1:
        return found
    hint = "y never passes 1, so it may hold fractions: if so, leave bounds at (0, 1). If not: "
    symptoms = PiledResponseWarning, OutlierWarning
    return [x._replace(text=hint + x.text) if x.category in symptoms else x for x in found]


def _is_function_of(x: Array, y: Array) -> bool:
    """Tell whether x is y in other units, or rounded, or on another scale such as the logit."""
    x, y = ((v - v.mean()) / np.abs(v).max() if np.ptp(v) else 0 * v for v in (x / 4, y))
    if not (x.any() and y.any()) or abs(correlation := x @ y / np.sqrt(x @ x * (y @ y))) < 0.3:
        return False
    n_values = min(len(np.unique(x)), len(np.unique(y)))
    if 1 - correlation**2 < 1e-10:
        return n_values > 3  # any two values lie on a line, and three evenly spaced ones do
    if len(y) < _ROWS_TO_TELL or n_values < _VALUES_TO_TELL:
        return False
    x = x * np.sign(correlation)
    return bool(np.diff(x[np.lexsort((x, y.round(12)))]).min() > -1e-9 * np.ptp(x))


def leaks(rows: Rows, y: Array, events: Array | None) -> Iterator[Caution]:
    """Look for a column that is y itself."""
    some = slice(None, None, 1 + len(y) // _ROWS_COMPARED)
    for column in (rows.data.columns[j] for j in rows.model.schema.names):
        if column.kind != "number":
            continue
        if events is not None and np.array_equal(column.values, events):
            yield Caution(
                f"{column.label} holds the events themselves, so y is regressed on its own "
                "numerator. Drop it from X, or list the columns to use in mu_features.",
                LeakageWarning,
            )
        elif _is_function_of(column.values[some], y[some]):
            yield Caution(
                f"{column.label} is y itself, or a function of y alone, so y is regressed on "
                "itself. Drop it from X, or list the columns to use in mu_features.",
                LeakageWarning,
            )
