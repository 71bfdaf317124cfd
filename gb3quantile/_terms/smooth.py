"""A smooth curve: a natural cubic spline, penalised by its integrated squared curvature."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.linalg import cholesky, solve_triangular

from .._tables.schema import Data
from .._typing import Array
from .factor import Factor
from .number import Number
from .term import Term


def _spline(knots: Array, values: Array, x: Array) -> Array:
    """Return natural splines through `values` at x, as (row, spline), straight past the ends."""
    spline, inside = CubicSpline(knots, values, bc_type="natural"), np.clip(x, 0.0, 1.0)
    result = spline(inside)
    for end in (0.0, 1.0):
        beyond = (inside == end) & (x != end)
        result[beyond] += np.outer(x[beyond] - end, spline(end, 1))
    return result


def _bends(knots: Array) -> Array:
    """Return, at the knots, splines whose second derivatives are orthonormal."""
    gaps = np.diff(knots)
    overlap = (
        np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    )
    curvature = np.pad(solve_triangular(cholesky(overlap), np.eye(len(overlap))), ((1, 1), (0, 0)))
    pieces = np.stack([np.diff(curvature, axis=0) / gaps[:, None], curvature[:-1]])
    return PPoly(pieces, knots).antiderivative(2)(knots)


@dataclass(frozen=True)
class Smooth(Term):
    """A straight line, then bends that share one learnt prior. All are centred and uncorrelated."""

    number: Number
    limits: tuple[float, float]  # of the training values, which are mapped to 0 and 1
    knots: Array
    values: Array  # (knot, design column)
    sizes: Array  # of the design columns over the training rows
    by: Factor | None = None
    level: int = 0  # the one of `by` whose curve this is

    @property
    def names(self) -> list[str]:
        return [f"{self.label}.{k + 1}" for k in range(len(self.sizes))]

    @property
    def whole(self) -> str:
        return self.number.label

    @cached_property
    def own_prior(self) -> Array:
        return np.arange(len(self.sizes)) > 0

    @property
    def curve_sizes(self) -> Array | None:
        return self.sizes

    def factors(self) -> list[Factor]:
        return [] if self.by is None else [self.by]

    def _at(self, data: Data, values: Array) -> Array:
        low, high = self.limits
        curves = _spline(self.knots, values, (self.number.values(data) - low) / (high - low)).T
        return curves if self.by is None else curves * self.by.indicator(data, self.level)

    def curve(self, data: Data, n_points: int) -> tuple[str, Array, Array, Array] | None:
        name = re.sub(r"^s\(\s*|(,\s*(k|by)\s*=.*)?\)$", "", self.number.label).strip("`")
        rug = self.number.values(data)
        rug = rug if self.by is None else rug[self.by.indicator(data, self.level) == 1]
        # A level's curve is drawn over that level's own values.
        low, high = self.limits if self.by is None or not rug.size else (rug.min(), rug.max())
        grid = np.linspace(low, high, n_points)
        scaled = (grid - self.limits[0]) / (self.limits[1] - self.limits[0])
        return name, grid, _spline(self.knots, self.values, scaled).T, rug

    def matrix(self, data: Data) -> Array:
        return self._at(data, self.values)

    def predictor(self, data: Data, coef: Array) -> Array:
        return self._at(data, self.values @ coef[:, None])[0]


def _knots(distinct: Array, count: int) -> Array:
    """Return quantiles of the distinct values, without any that differ only by rounding."""
    knots = np.quantile(distinct, np.linspace(0, 1, count))
    apart = np.diff(knots) > 1e-13
    return np.r_[knots[:-1][apart], 1.0] if apart.sum() > 1 else np.linspace(0, 1, 3)


def learn_smooths(
    number: Number, k: int, exactly: bool, by: Factor | None, data: Data, weights: Array
) -> Iterator[Smooth]:
    """Yield a smooth with k knots, or one for each level. Unless `exactly`, it may have fewer."""
    x = number.values(data)
    distinct = np.unique(x)
    if len(distinct) < (k if exactly else 3):
        lower = f"Pass k={len(distinct)}, or use" if len(distinct) > 2 else "Use"
        raise ValueError(
            f"{number.label} has too few values for a smooth: {len(distinct)} distinct ones, for "
            f"{k} knots. {lower} the column as it stands, or as a factor with C()."
        )
    low, high = float(distinct[0]), float(distinct[-1])
    knots = _knots((distinct - low) / (high - low), min(k, len(distinct)))
    x = (x - low) / (high - low)
    for level in range(1 if by is None else len(by.levels)):
        rows = slice(None) if by is None else by.indicator(data, level) > 0
        own, shares, bends = x[rows], weights[rows] / weights[rows].sum(), _bends(knots)
        centre = shares @ own
        line, variance = (knots - centre) * (np.ptp(own) > 0), shares @ (own - centre) ** 2
        bent = _spline(knots, bends, own)
        means = shares @ bent
        slopes = (shares * (own - centre)) @ (bent - means) / variance if line.any() else 0 * means
        bent -= means + np.outer(own - centre, slopes)
        bent *= np.sqrt(shares)[:, None]
        sizes, turn = np.linalg.eigh(bent.T @ bent)
        bends = (bends - means - np.outer(line, slopes)) @ turn[:, ::-1]
        values = np.column_stack([line, bends * np.where(bends[-1] < 0, -1, 1)])
        sizes = np.sqrt(np.r_[variance, np.maximum(sizes[::-1], 0)])
        label = number.label if by is None else f"{number.label}[{by.levels[level]}]"
        sources = number.sources + (() if by is None else by.sources)
        yield Smooth(label, sources, number, (low, high), knots, values, sizes, by, level)
