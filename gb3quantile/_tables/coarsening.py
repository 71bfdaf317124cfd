"""Coarsening (Heitjan and Rubin 1991): how a rate is recorded as the interval that it lies in.

Rounding, classes and limits of detection each cut the bounds into intervals ``(lower, upper]``.
Each has one recorded value, and a rate that nothing coarsens is an interval of no width. Where the
bounds have masses, a y on one is such a point too, and the end classes reach to the bounds.

Everything is on the scale of y. `limits` are each row's lower and upper limit, as (2, row), and a
limit on its own bound censors nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._records import record
from .._typing import Array

_FLOAT32 = 2e-7  # relative; y, an edge or a limit may have passed through one
_TIE = 1e-9  # of a step or an edge, so that a quantile undoes the distribution function


def are_same(values: Array, others: Array | float) -> Array:
    """Tell where they differ only as a float32 does."""
    return np.abs(values - others) <= _FLOAT32 * np.abs(others)


@record("Coarsening", "bounds has_masses step edges codes censoring")
@dataclass(frozen=True)
class Coarsening:
    """Its classes have whole numbers k, and class k runs from `edge` k to the next."""

    bounds: tuple[float, float]
    has_masses: bool
    step: float  # of rounding, or 0
    edges: tuple[float, ...]  # of classes, from bound to bound, or none
    codes: tuple[float, ...]  # the value that stands for each of those
    censoring: tuple[float | str, ...]  # each limit, or the name of its column

    @property
    def has_classes(self) -> bool:
        """Whether every y between the limits is an interval."""
        return bool(self.step or self.edges)

    @property
    def sides(self) -> list[int]:
        """Those that are censored: 0 for the lower, and 1 for the upper."""
        return [k for k in (0, 1) if self.censoring[k] != self.bounds[k]]

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The numbers of the first class and the last."""
        if self.edges:
            return 0, len(self.edges) - 2
        lower, upper = np.divide(self.bounds, self.step)
        inwards = (1.0 if self.has_masses else 0.5) + _TIE
        return np.floor(lower + inwards), np.ceil(upper - inwards)

    def number(self, rate: Array) -> Array:
        """Return that of each rate's class."""
        if self.edges:
            return np.searchsorted(self.edges[1:-1], rate - _TIE * np.abs(rate))
        return np.clip(np.ceil(rate / self.step - 0.5 - _TIE), *self._ends)

    def edge(self, k: Array) -> Array:
        """Return the lower edge of some classes."""
        if self.edges:
            return np.take(self.edges, k.astype(int), mode="clip")
        first, last = self._ends
        return np.select([k <= first, k > last], self.bounds, (k - 0.5) * self.step)

    def code(self, k: Array) -> Array:
        """Return the value that stands for some classes. Three tenths is 0.3 exactly."""
        if self.edges:
            return np.take(self.codes, k.astype(int), mode="clip")
        multiples = np.round(k * self.step, 12 - int(np.floor(np.log10(self.step))))
        return np.clip(multiples, *self.bounds) + 0.0

    def cuts(self, limits: Array) -> Array:
        """Return the rates from which a row is censored. One that rounds to a limit is so too."""
        (low, high), (lower, upper) = limits, self.bounds
        if not (self.step and self.sides):
            return limits
        slack = _FLOAT32 * np.abs(limits)
        below, above = (
            np.floor((low + slack[0]) / self.step),
            np.ceil((high - slack[1]) / self.step),
        )
        low = np.where(low > lower, np.maximum(low, self.edge(below + 1)), low)
        return np.array([low, np.where(high < upper, np.minimum(high, self.edge(above)), high)])

    def on_mass(self, values: Array) -> Array:
        """Mark the values that belong to the mass on a bound."""
        return self.has_masses & ((values == self.bounds[0]) | (values == self.bounds[1]))

    def _within(self, values: Array, limits: Array, beyond: Array) -> Array:
        """Return the intervals of some values, of which some lie `beyond` each limit."""
        cuts, ends = self.cuts(limits), np.array([values, values])
        if self.has_classes:
            k = self.number(values)
            ends = np.array(
                [np.maximum(self.edge(k), cuts[0]), np.minimum(self.edge(k + 1), cuts[1])]
            )
        for side in self.sides:
            ends[side] = np.where(beyond[side], self.bounds[side], ends[side])
            ends[1 - side] = np.where(beyond[side], cuts[side], ends[1 - side])
        return np.where(self.on_mass(values), values, ends)

    def beyond(self, values: Array, limits: Array) -> Array:
        """Mark the values at or below their lower limit, and at or above their upper."""
        limited = limits != np.reshape(self.bounds, (2, 1))
        return (
            np.array([values <= limits[0], values >= limits[1]]) & limited & ~self.on_mass(values)
        )

    def interval(self, y: Array, limits: Array) -> Array:
        """Return the ends of the interval that each recorded y stands for, as (2, row)."""
        return self._within(y, limits, self.beyond(y, limits))

    def around(self, rate: Array, limits: Array) -> Array:
        """Return the same for the interval that each underlying rate lies in."""
        return self._within(rate, limits, self.beyond(rate, self.cuts(limits)))

    def recorded(self, rate: Array, limits: Array) -> Array:
        """Return the value that stands for the interval `around` each rate."""
        values, beyond = rate, self.beyond(rate, self.cuts(limits))
        if self.has_classes:
            values = self.code(self.number(rate))
        if self.edges and self.sides:  # a limit may leave a class without its code
            middles = self._within(rate, limits, beyond).mean(axis=0)
            values = np.where(self.beyond(values, limits).any(axis=0), middles, values)
        return np.select([self.on_mass(rate), *beyond], [rate, *limits], values)

    def coded(self, y: Array, limits: Array) -> Array:
        """Return the value that stands for the `interval` of each y."""
        return self.recorded(self.interval(y, limits).mean(axis=0), limits)

    def with_codes_of(self, y: Array, limits: Array) -> Self:
        """Let each class be coded as it is in y, where that has one value for it."""
        if not self.edges:
            return self
        in_classes = ~(self.on_mass(y) | self.beyond(y, limits).any(axis=0))
        values, codes = np.unique(y[in_classes]), np.array(self.codes)
        classes, first, counts = np.unique(self.number(values), True, return_counts=True)
        codes[classes[counts == 1]] = values[first[counts == 1]]
        return replace(self, codes=tuple(codes.tolist()))

    def __str__(self) -> str:
        words = [f"rounded to multiples of {self.step:g}"] if self.step else []
        if edges := [f"{x:g}" for x in self.edges]:
            listed = edges if len(edges) < 13 else [*edges[:6], "...", *edges[-6:]]
            words.append(f"in {len(edges) - 1} classes with the edges {', '.join(listed)}")
        for side in self.sides:
            limit = self.censoring[side]
            named = repr(limit) if isinstance(limit, str) else f"{limit:g}"
            words.append(f"censored {('below', 'above')[side]} {named}")
        return " and ".join(words)
