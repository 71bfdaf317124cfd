"""The Matérn 3/2 correlation between rows and some centres, over numbers and factors.

Each number is one coordinate, and each level of a factor is one. At the Euclidean distance r, the
correlation is ``(1 + d) exp(-d)`` with ``d = sqrt(3) r / length`` (Rasmussen and Williams 2006,
section 4.2.1). Coordinates are scaled so that their distance is d.

The length is twice the root of the summed variances of the coordinates, which is about the width of
the data. It is not estimated, because the data tell little more than one combination of it and the
process's variance (Zhang 2004). A column's coordinates may first be shrunk by its relevance.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.polynomial import chebyshev
from scipy.spatial.distance import cdist

from .._math.centres import centres_of
from .._records import record
from .._spans import chunks
from .._tables.schema import Data
from .._typing import Array
from .factor import Factor
from .number import Number

_QUANTILES = 33  # that stand for the ranks of a number
_FEW_CENTRES = 64  # for a search, which tries many kernels
_GAP, _FEW_VALUES = 0.1, 5  # a share of the range, in a column with more values than those
_NODES = chebyshev.chebpts1(12)
_FARTHEST = 50.0  # the correlation is 1e-20 there


def matern(squares: Array) -> Array:
    """Return the correlations at these squared distances."""
    negated = np.sqrt(squares)
    np.negative(np.minimum(negated, _FARTHEST, out=negated), out=negated)
    correlations = np.exp(negated)
    correlations *= np.subtract(1, negated, out=negated)
    return correlations


def _ranks(x: Array) -> Array:
    """Return quantiles of the distinct values, and their standardised ranks, as two rows."""
    distinct = np.unique(x)
    quantiles = np.unique(np.quantile(distinct, np.linspace(0, 1, min(len(distinct), _QUANTILES))))
    if len(quantiles) == 1:
        return np.array([quantiles, [0.0]])
    end = np.sqrt(3 * (len(distinct) - 1) / (len(distinct) + 1))
    return np.array([quantiles, np.linspace(-end, end, len(quantiles))])


def _own_units(x: Array, weights: Array) -> Array:
    """Return the ends of the range, and the same less the mean, as two rows."""
    ends = np.unique([x.min(), x.max()])
    return np.array([ends, ends - ends[0] - np.average(x - ends[0], weights=weights)])


def _gaps(x: Array) -> Array:
    """Return the ends of any long stretches with no values, which ranks hide, as two rows."""
    distinct = np.unique(x)
    is_long = (np.diff(distinct) > _GAP * np.ptp(distinct)) & (len(distinct) > _FEW_VALUES)
    return np.array([distinct[:-1][is_long], distinct[1:][is_long]])


def _ends(mapping: Array) -> tuple[float, float, float, float]:
    """Return a mapping's least and greatest values, and the slopes of its lower and upper half."""
    values, heights = mapping
    middle, last = len(values) // 2, len(values) - 1
    if not last:
        return values[0], values[0], 0.0, 0.0
    below = (heights[middle] - heights[0]) / (values[middle] - values[0])
    above = (heights[last] - heights[last - middle]) / (values[last] - values[last - middle])
    return values[0], values[last], below, above


def length_of(points: Array, keeps_units: bool) -> float:
    """Return the length over the root of 3. In their own units, remote points must not set it."""
    if keeps_units:
        inner = np.clip(points, *np.quantile(points, [0.05, 0.95], axis=0))
        points = inner if np.ptp(inner, axis=0).any() else points
    size = np.abs(points).max() or 1.0  # so that no square overflows
    return float(2 * size * np.sqrt((points / size).var(axis=0).sum() / 3)) or 1.0


@record("Kernel", "numbers mappings gaps factors spacing centres relevance")
@dataclass(frozen=True)
class Kernel:
    """Where rows lie, and the centres that they are compared with."""

    numbers: tuple[Number, ...]
    mappings: tuple[Array, ...]  # for each number, some of its values over their coordinates
    gaps: tuple[Array, ...]  # for each number; see `_gaps`
    factors: tuple[Factor, ...]  # with a column for every level
    spacing: float  # the coordinate of a row's own level, where the others' are 0
    centres: Array  # (centre, coordinate), with the numbers first
    relevance: Array | float = 1.0  # of each number and then each factor; it multiplies coordinates

    @classmethod
    def build(
        cls,
        columns: Sequence[Number | Factor],
        data: Data,
        weights: Array,
        n_centres: int,
        keeps_units: bool,
        relevance: Array | float = 1.0,
    ) -> Self:
        """Place the centres among some distinct rows.

        Unless it `keeps_units`, a number is replaced by its standardised rank. Two levels of a
        factor are then as far apart as the two values of a dummy.
        """
        numbers = tuple(column for column in columns if isinstance(column, Number))
        factors = tuple(column.coded(True) for column in columns if isinstance(column, Factor))
        values = [number.values(data) for number in numbers]
        mappings = tuple(_own_units(x, weights) if keeps_units else _ranks(x) for x in values)
        gaps = tuple(np.empty((2, 0)) if keeps_units else _gaps(x) for x in values)
        each = np.full(len(columns), relevance)
        points = cls(numbers, mappings, gaps, factors, np.sqrt(2), np.empty(0), each).points(data)
        length = length_of(points, keeps_units)
        centres = centres_of(points / length, weights, n_centres)
        scaled = tuple(mapping / [[1], [length]] for mapping in mappings)
        return cls(numbers, scaled, gaps, factors, float(np.sqrt(2) / length), centres, each)

    def coarse(self) -> Self:
        """Return it with few of its centres."""
        count = len(self.centres)
        places = np.linspace(0, count - 1, min(count, _FEW_CENTRES)).astype(int)
        return replace(self, centres=self.centres[places])

    def on(self, kept: Array) -> Self:
        """Return it in only those numbers and factors that a mask picks."""
        of_numbers, of_factors = np.split(kept, [len(self.numbers)])
        each: Any = (self.numbers, self.mappings, self.gaps)
        numbers, mappings, gaps = (tuple(compress(x, of_numbers)) for x in each)
        factors, centres = (
            tuple(compress(self.factors, of_factors)),
            self.centres[:, kept[self.owners]],
        )
        return type(self)(
            numbers, mappings, gaps, factors, self.spacing, centres, self.relevances[kept]
        )

    def stretched(self, multipliers: Array) -> Self:
        """Return it with each column's relevance multiplied."""
        centres = self.centres * multipliers[self.owners]
        return replace(self, centres=centres, relevance=self.relevance * multipliers)

    @cached_property
    def relevances(self) -> Array:
        """The relevance of each column."""
        return np.full(len(self.numbers) + len(self.factors), self.relevance)

    @property
    def owners(self) -> Array:
        """For each coordinate, the place of its column among the numbers and then the factors."""
        widths = [column.width for column in (*self.numbers, *self.factors)]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def _spaced(self) -> list[tuple[Factor, float]]:
        spacings = self.spacing * self.relevances[len(self.numbers) :]
        return list(zip(self.factors, spacings, strict=True))

    @property
    def sources(self) -> list[int]:
        """The columns of X that it reads."""
        return [j for column in (*self.numbers, *self.factors) for j in column.sources]

    @cached_property
    def _extensions(self) -> Array:
        """The `_ends` of the mappings, as (4, number, 1)."""
        return np.reshape([_ends(x) for x in self.mappings], (-1, 4)).T[:, :, None]

    def coordinates(self, data: Data) -> Array:
        """Return those of the numbers, as (number, row).

        They are interpolated in the mappings, and go on past each end at the nearer half's slope.
        """
        x, inner = np.empty((2, len(self.numbers), data.n_rows))
        for k, (number, mapping) in enumerate(zip(self.numbers, self.mappings, strict=True)):
            x[k] = values = number.values(data)
            inner[k] = np.interp(values, mapping[0], mapping[1])
        low, high, below, above = self._extensions
        if np.count_nonzero(beyond := x - np.minimum(np.maximum(x, low), high)):
            inner += beyond * np.where(beyond < 0, below, above)
        return inner * self.relevances[: len(self.numbers), None]

    def points(self, data: Data) -> Array:
        """Return every coordinate, as (row, coordinate)."""
        levels = (factor.matrix(data) * spacing for factor, spacing in self._spaced)
        return np.vstack([self.coordinates(data), *levels]).T

    @cached_property
    def _all_gaps(self) -> tuple[list[Number], Array]:
        """Each gap's number; and its ends and the coordinate of a unit in it, as (3, gap, 1)."""
        numbers, found = [], []
        each = zip(self.numbers, self.mappings, self.gaps, self.relevances, strict=False)
        for number, (values, heights), gaps, size in each:
            for low, high in gaps.T:
                filled = max(np.ptp(values) - np.diff(gaps, axis=0).sum(), _GAP * np.ptp(values))
                numbers.append(number)
                found.append((low, high, size * np.ptp(heights) / filled))
        return numbers, np.reshape(found, (-1, 3)).T[:, :, None]

    def across_gaps(self, data: Data) -> Array:
        """Return each row's correlation with the nearer edges of any gaps that it lies in."""
        (numbers, (low, high, unit)), squares = self._all_gaps, np.zeros(data.n_rows)
        values = [number.values(data) for number in numbers]
        for run in chunks(data.n_rows, 2048) if values else ():
            x = np.array([each[run] for each in values])
            depths = np.maximum(np.minimum(x - low, high - x), 0.0)
            squares[run] = np.square(depths * unit).sum(axis=0)
        return matern(squares)

    def among_centres(self) -> Array:
        """Return the correlations of the centres with each other."""
        return matern(cdist(self.centres, self.centres, "sqeuclidean"))

    def partial_dependence(
        self, columns: Set[int], data: Data, others: Data, weights: Array
    ) -> Array:
        """Return the `correlations` at some `columns` of `data`, averaged over `others` elsewhere.

        For one centre that is a smooth function of the distance d in those columns. So it is
        computed at a few distances, and interpolated by a polynomial in ``exp(-d / 4)``.
        """
        each = (*self.numbers, *self.factors)
        own = np.repeat([columns >= set(x.sources) for x in each], [x.width for x in each])
        squares = cdist(self.points(others)[:, ~own], self.centres[:, ~own], "sqeuclidean")
        nodes = -4 * np.log((1 + _NODES) / 2)
        averages = [weights @ matern(squares + d**2) / weights.sum() for d in nodes]
        series = np.linalg.solve(chebyshev.chebvander(_NODES, len(_NODES) - 1), averages)
        distances = cdist(self.points(data)[:, own], self.centres[:, own])
        return chebyshev.chebval(2 * np.exp(-distances / 4) - 1, series, tensor=False)

    @cached_property
    def _to_levels(self) -> list[Array]:
        """For each factor, the squared distances from its levels to the centres."""
        start, distances = len(self.numbers), []
        for factor, spacing in self._spaced:
            own = self.centres[:, start : (start := start + len(factor.levels))].T
            by_level = np.square(own).sum(axis=0) + spacing * (spacing - 2 * own)
            distances.append(np.ascontiguousarray(np.maximum(by_level, 0.0)))
        return distances

    def correlations(self, data: Data) -> Array:
        """Return those of the rows with the centres, as (row, centre)."""
        squares = np.zeros((data.n_rows, len(self.centres)))
        if n := len(self.numbers):
            cdist(self.coordinates(data).T, self.centres[:, :n], "sqeuclidean", out=squares)
        each = zip(self.factors, self._to_levels, strict=True)
        return _over_levels(squares, [(x.codes(data), to, x.shares) for x, to in each])


def _over_levels(squares: Array, factors: list[tuple[Array, Array, Array | None]]) -> Array:
    """Add each factor's squared distances, and return the correlations.

    A factor is given as its codes, its distances as (level, centre), and the shares by which a row
    with no level of its own is averaged over the levels. Without those, it gets the first.
    """
    if not factors:
        return matern(squares)
    (codes, by_level, shares), *others = factors
    own = by_level.take(codes, axis=0, mode="wrap")
    result = _over_levels(np.add(own, squares, out=own), others)
    if shares is not None and np.count_nonzero(is_other := codes == len(by_level)):
        others = [(their_codes[is_other], *rest) for their_codes, *rest in others]  # type: ignore[misc]
        result[is_other] = sum(
            shares[level] * _over_levels(squares[is_other] + by_level[level], others)
            for level in np.flatnonzero(shares)
        )
    return result
