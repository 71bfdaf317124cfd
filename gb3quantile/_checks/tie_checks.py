"""Ties in y, which are signs of rounding or censoring that the user has not named."""

from collections.abc import Iterator

import numpy as np

from .._model.predictive import predictive
from .._model.rows import Rows
from .._notes import Note, kind
from .._tables.coarsening import Coarsening
from .._training.frame import ModelFrame
from .._typing import Array
from .._warnings import PiledResponseWarning

# A pile is this many ties at an extreme, and this many times the ties at any of the next values.
# Rounding a density as steep as 1 / y gives a ratio of 2.2.
_PILE, _PILE_RATIO, _NEIGHBOURS = 5, 4, 5
# Fewer ties count if they sit this many times nearer to the bound than the next values are to
# each other. Rounded rates are a whole step from the bound, and midpoints of bins half a step.
_SMALL_PILE, _OFF_THE_GRID = 3, 3
_HEAP, _LARGE = 0.02, 0.1  # shares of the rows, on one value
# y is coarse if the class of a typical row holds this much of its fitted probability. That is a
# step of 0.35 standard deviations, or of one where it is no wider than two printed digits give.
_COARSE_SHARE, _PRINTED_SHARE, _PRINTED = 0.1, 0.3, 0.0101
_ROWS_A_VALUE, _FEWEST_ROWS, _MOST_ROWS = 3, 20, 2000
_MOST_LIMITS, _FEW_VALUES = 4, 12
_MISSED = 7  # rows that are expected, of which chance gives none in one table in a thousand
_UNITS = 1e6  # into which the bounds are cut, to find a common step

FRACTIONS = "{fractions:?y never passes 1. If it holds fractions, set bounds=(0, 1). If not: }"
_PILED = kind(
    "piled-response",
    FRACTIONS + "y is piled up at {piles:*{place}, which {n_rows:rows} share}, and that distorts "
    "every quantile. {differ:?If limits of detection differ between the rows, put each row's in a "
    "column of X, and name that in censoring.}{differ:~For a limit of detection or a top code, set "
    "censoring=({lower}, {upper}), or the true limit if that is another.} If those rows were "
    "clipped or squeezed, put them back on the bound and use InflatedGB3QuantileRegressor; if y "
    "cannot pass that value, make it one of its bounds.",
    PiledResponseWarning,
)
_COARSE = kind(
    "coarse-response",
    FRACTIONS + "y takes only {n_values:,} values, which is coarse for its spread and biases the "
    "quantiles and their slopes. {step:?If it was rounded, set resolution={step:.6g}. }If it was "
    "scored in classes, pass their edges as resolution=[...]{few:?, which needs four classes}. For "
    "events out of a few trials, use BinomialGB3QuantileRegressor.",
    PiledResponseWarning,
)
_EMPTY_END = kind(
    "empty-end-class",
    "y is {censored:?censored {upper:?above}{upper:~below}}{censored:~in its {upper:?last}"
    "{upper:~first} class} in {seen:rows}, where the fit expects about {expected:,.0f}. If such "
    "rows were dropped or moved, it is biased: put them back{censored:? at their limit}."
    "{n_rows:? The {n_rows:rows} at {bound:g} are taken as truly there, and not as censored.}",
    PiledResponseWarning,
)


def may_be_fractions(frame: ModelFrame) -> bool:
    """Tell whether percentages all lie below 1, which is the likelier cause of what is found."""
    family = frame.settings.family
    return bool(family.observes_rate and family.bounds == (0, 100) and frame.y.max() <= 1)


def _common_step(values: Array, width: float) -> float:
    """Return the greatest step of which they are all multiples."""
    return np.gcd.reduce(np.rint(values / width * _UNITS).astype(np.int64)) * width / _UNITS


def _is_pile(values: Array, counts: Array, bound: float, width: float, are_copies: bool) -> bool:
    """Judge the first of the distinct values, which run inwards from a bound."""
    if len(counts) <= _NEIGHBOURS or counts[0] < _SMALL_PILE:
        return False
    distances, rivals = np.abs(values[: _NEIGHBOURS + 1] - bound), _PILE_RATIO * counts >= counts[0]
    if counts[0] >= _PILE and not rivals[1 : _NEIGHBOURS + 1].any():
        return True
    # Among heaps on round numbers, a top code is the one that is not round.
    is_heap = counts[0] >= max(_PILE, _HEAP * counts.sum()) and not rivals[1] and rivals.sum() > 3
    if is_heap and _common_step(values[rivals], width) < _common_step(values[rivals][1:], width):
        return True
    return not are_copies and _OFF_THE_GRID * distances[0] < np.diff(distances).min()


def _inner_piles(
    values: Array, counts: Array, bounds: tuple[float, float], is_censored: bool
) -> Array:
    """Return a few values with far more ties than their neighbours. Many such are heaps.

    With no other sign of censoring, they must be large, and the rest of y mostly untied.
    """
    places = np.flatnonzero(
        counts >= max(_MISSED, (_HEAP if is_censored else _LARGE) * counts.sum())
    )
    usual = [np.median(counts[max(k - _NEIGHBOURS, 0) : k + _NEIGHBOURS + 1]) for k in places]
    places = places[counts[places] > 2 * _PILE_RATIO * np.array(usual)]
    are_heaps = len(places) > _MOST_LIMITS or np.mean(bounds) in values[places]
    is_tied = not is_censored and np.delete(counts, places).sum() > 1.5 * len(counts)
    return values[:0] if are_heaps or is_tied else values[places]


def _limit_behind(values: Array) -> str:
    """Return the first value, or a round one at the far end of a gap, as half a limit leaves."""
    limit, gaps = values[0], np.diff(values[: _NEIGHBOURS + 2])
    if abs(gaps[0]) > 2 * _PILE_RATIO * np.abs(gaps[1:]).mean():
        unit = np.copysign(10 ** np.floor(np.log10(abs(gaps[0]) / 2)), gaps[0])
        limit = np.floor(values[1] / unit + 1e-6) * unit
    return str(np.float32(limit)).removesuffix(".0")


def _piles(
    rows: Rows, frame: ModelFrame, free: Array, values: Array, counts: Array
) -> Iterator[Note]:
    family, centres, y = rows.model.family, rows.parameters.etas["mu"], frame.y
    named, limits, piles = family.coarsened_by, ["None", "None"], dict[float, str]()
    for side, bound in enumerate(family.bounds):
        own, its_counts = (x[:: 1 - 2 * side] for x in (values, counts))
        are_copies = np.ptp(centres[free & (y == own[0])]) == 0 < np.ptp(centres)  # tied in X too
        if named and side in named.sides:
            limits[side] = repr(named.censoring[side])
        is_end_class = named and named.step and abs(own[0] - bound) < 1.5 * named.step
        if not is_end_class and _is_pile(own, its_counts, bound, np.ptp(family.bounds), are_copies):
            piles[own[0]] = f"its {('least', 'greatest')[side]} value between the bounds"
            limits[side] = _limit_behind(own)
    is_censored = bool(piles or (named and named.sides))
    inner = [x for x in _inner_piles(values, counts, family.bounds, is_censored) if x not in piles]
    inner = [x for x in inner if np.ptp(centres[y == x]) or not np.ptp(centres)]
    if piles := piles | {x: f"{x:g}" for x in inner}:
        yield _PILED(
            piles=[{"place": x, "n_rows": int(np.sum(free & (y == k)))} for k, x in piles.items()],
            differ=bool(inner),
            lower=limits[0],
            upper=limits[1],
            fractions=may_be_fractions(frame),
            where=rows.data.rows.first(free & np.isin(y, list(piles)), y),
        )


def _coarse(rows: Rows, frame: ModelFrame, free: Array, values: Array) -> Iterator[Note]:
    """Take each distinct value to stand for the rates that are nearer to it than to another."""
    places, (lower, upper) = np.flatnonzero(free), rows.model.family.bounds
    if frame.counts_of_rows[free].sum() < max(_FEWEST_ROWS, _ROWS_A_VALUE * len(values)):
        return
    pairs = np.unique(frame.y[places] + 1j * rows.parameters.etas["mu"][places])
    if np.ptp(pairs.imag) and len(pairs) < 1.2 * len(values):  # the rows are copies
        return
    if len(values) > _FEW_VALUES:  # an extreme that stands apart from so many is a pile
        places = places[~np.isin(frame.y[places], values[[0, -1]])]
    places = places[:: 1 + len(places) // _MOST_ROWS]
    gaps, y = np.diff(values), frame.y[places]
    half = np.minimum(np.r_[gaps, np.inf], np.r_[np.inf, gaps])[np.searchsorted(values, y)] / 2
    fitted = rows.take(places).parameters.distribution
    below, above = (
        np.exp(fitted.log_tails(np.clip(y + x, lower, upper))[0]) for x in (-half, half)
    )
    least = np.where(2 * half > _PRINTED * (upper - lower), _COARSE_SHARE, _PRINTED_SHARE)
    shares = (above - below) / fitted.masses[0]
    if np.average(shares / least, weights=frame.row_weights[places]) > 1:
        step = gaps.min() * np.allclose(values / gaps.min(), np.rint(values / gaps.min()), 1e-4)
        yield _COARSE(
            n_values=len(values),
            step=step,
            few=len(np.unique(frame.y)) < 4,
            fractions=may_be_fractions(frame),
        )


def _empty_ends(rows: Rows, frame: ModelFrame, named: Coarsening) -> Iterator[Note]:
    """Look for an interval beside a bound that has far fewer rows than it should."""
    y, limits, counts = frame.y, frame.conditions, frame.counts_of_rows
    ends = named.interval(y, limits)
    for side, bound in enumerate(named.bounds):
        has_one = (limits[side] != bound) | bool(named.step and not named.has_masses)
        seen = counts @ (in_it := has_one & (ends[side] == bound) & (ends[0] < ends[1]))
        if _PILE_RATIO * seen >= counts @ has_one:
            continue
        places = np.flatnonzero(has_one)[:: 1 + len(y) // _MOST_ROWS]
        logs = predictive(rows.take(places), observed=True).log_likelihood(limits[side, places])
        expected = np.exp(logs).mean() * (counts @ has_one)
        if expected - _PILE_RATIO * seen > max(_MISSED, _HEAP / 2 * counts.sum()):
            about = {"censored": side in named.sides, "upper": bool(side), "bound": bound}
            on_mass = np.sum(y == bound) * named.has_masses
            yield _EMPTY_END(expected=expected, seen=in_it.sum(), n_rows=on_mass, **about)


def ties(rows: Rows, frame: ModelFrame) -> list[Note]:
    """Look for a y that is coarse for its spread or is piled at its limits, and give one note."""
    family, named = rows.model.family, rows.model.family.coarsened_by
    if not family.observes_rate or (named and named.edges):
        return list(_empty_ends(rows, frame, named)) if named else []
    free = ~np.isin(frame.y, family.bounds)
    if named:
        free &= ~named.beyond(frame.y, frame.conditions).any(axis=0)
    values, counts = np.unique(frame.y[free], return_counts=True)
    if len(values) < 2:
        return []
    is_named = named and np.diff(values).min() < 1.5 * named.step
    coarse = () if is_named else _coarse(rows, frame, free, values)
    piles = _piles(rows, frame, free, values, counts)
    first, second = (piles, coarse) if len(values) > _FEW_VALUES else (coarse, piles)
    return list(first) or list(second) or (list(_empty_ends(rows, frame, named)) if named else [])
