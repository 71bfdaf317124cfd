"""A smooth: a cubic regression spline, penalised by the integral of its squared second derivative.

This is mgcv's ``bs="cr"`` (Wood 2017, section 5.3.1): a natural cubic spline, with k knots at
quantiles of the distinct values. It is held in its mixed-model form, with k - 1 design columns. The
first is a straight line, which joins its part's slopes. The others are penalised basis functions,
whose penalty is the identity. Over the training rows all are centred and uncorrelated, so they are
the basis of Demmler and Reinsch (1975), but for their scale.

We depart from mgcv in that each level of ``by=`` is centred on its own rows.
"""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import CubicSpline, PPoly
from scipy.linalg import cholesky, solve_triangular

from .._fitting.basis import weighted_r_factor
from .._fitting.block import Block
from .._math.skewness import is_very_skewed
from .._records import record
from .._tables.column import Column
from .._tables.dates import as_datetimes, days_of
from .._tables.rowset import RowSet
from .._tables.schema import Data
from .._typing import Array
from .assignment import require_within_limit
from .factor import Factor
from .formula.calls import Call
from .formula.expressions import columns_of
from .formula.syntax import Source
from .number import Number
from .term import Curve, Term, straight_terms
from .variable import EVERY_COLUMN, TrainingRows, Variable

_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 10, 3, 200
_ROUNDING = 1e-14  # of x and of the basis functions, once x runs from 0 to 1
_CROWDED = 1e-7  # of the range; what bends within a tenth of this is as small as that rounding
_VALUES_FOR_A_SMOOTH = 10  # s(all) leaves a column with fewer as it stands


def _natural(knots: Array, values: Array) -> PPoly:
    """Return the natural splines through each column of `values`."""
    return CubicSpline(knots, values, bc_type="natural")


def _extended(spline: PPoly, x: Array) -> Array:
    """Return splines at x, as (row, spline). They are straight past 0 and 1."""
    result = spline(inside := np.clip(x, 0.0, 1.0))
    for end in (0.0, 1.0):
        if (beyond := (inside == end) & (x != end)).any():
            result[beyond] += np.outer(x[beyond] - end, spline(end, 1))
    return result


def _knots(distinct: Array, count: int) -> Array:
    """Return quantiles of the distinct values, without any that differ only by rounding."""
    knots = np.quantile(distinct, np.linspace(0, 1, count))
    apart = np.diff(knots) > 1e-13
    return np.r_[knots[:-1][apart], 1.0] if apart.sum() > 1 else np.linspace(0, 1, 3)


def _penalised_functions(knots: Array) -> Array:
    """Return k - 2 splines whose second derivatives are orthonormal, as (knot, spline).

    A natural spline's second derivative is linear between the knots. If it has the values g at the
    inner ones, the integral of its square is ``g' B g``, with B tridiagonal (Green and Silverman
    1994). So each g is a column of the inverse of B's Cholesky factor, and is integrated twice.
    """
    gaps = np.diff(knots)
    beside = np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)
    gram = np.diag(gaps[:-1] + gaps[1:]) / 3 + beside / 6
    second = np.pad(solve_triangular(cholesky(gram), np.eye(len(gram))), ((1, 1), (0, 0)))
    segments = np.stack([np.diff(second, axis=0) / gaps[:, None], second[:-1]])
    return PPoly(segments, knots).antiderivative(2)(knots)


def principal_components(functions: Array, shares: Array) -> tuple[Array, Array]:
    """Return their root mean squares and their loadings, for centred (row, function) values."""
    padding = np.zeros(2 * functions.shape[1:])  # for a level with fewer rows than functions
    triangle = weighted_r_factor(functions.T, shares)
    return np.linalg.svd(np.vstack([triangle, padding]), False)[1:]


def _basis(knots: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """Return the design columns at the knots, as (knot, column), and their root mean squares at x.

    Taking a straight line from a penalised function leaves its penalty as it is, and so does
    rotating those functions to their principal components. A column that is only rounding at
    every x gets a root mean square of 0.
    """
    shares, functions = weights / weights.sum(), _penalised_functions(knots)
    centre = shares @ x
    line, varies = knots - centre, np.ptp(x) > _ROUNDING
    variance, at_rows = shares @ (x - centre) ** 2, _extended(_natural(knots, functions), x)
    means = shares @ at_rows
    slopes = (shares * (x - centre)) @ (at_rows - means) / variance if varies else 0 * means
    at_rows -= means + np.outer(x - centre, slopes)
    scales, rotation = principal_components(at_rows, shares)
    scales = np.r_[np.sqrt(variance) * varies, np.where(scales > _ROUNDING, scales, 0.0)]
    functions = (functions - means - np.outer(line, slopes)) @ rotation.T
    if not scales[1]:  # one or two values say nothing of how much it bends
        functions[:] = 0.0
    return np.column_stack([line, functions * np.where(functions[-1] < 0, -1, 1)]), scales


@record(
    "Smooth", "label sources identity number limits knots values sizes by level", sizes="scales"
)
@dataclass(frozen=True)
class Smooth(Term):
    """One curve. With ``by=``, each level has its own, and its own smoothing parameter."""

    number: Number
    limits: tuple[float, float]  # of the training values, which are mapped to 0 and 1
    knots: Array
    values: Array  # (knot, design column)
    scales: Array  # the root mean squares of the design columns over the training rows
    by: Factor | None
    level: int  # the one of `by` whose curve this is

    basis = staticmethod(_basis)

    @property
    def inner(self) -> list[Term]:
        return [self.number] if self.by is None else [self.number, self.by]

    @property
    def n_penalised(self) -> int:
        return len(self.scales) - 1

    @property
    def curved_in(self) -> tuple[int, ...]:
        return self.number.sources

    @property
    def written_as(self) -> str:
        return self.number.label

    @property
    def curve_scales(self) -> Array | None:
        return self.scales

    @property
    def _column(self) -> Number:
        """Its number, under the name of that and not of the smooth."""
        name = re.sub(r"^s\(\s*|(,\s*(k|by|period)\s*=.*)?\)$", "", self.number.label).strip("`")
        return replace(self.number, label=name)

    def _lines(self) -> list[Term]:
        """Return the simplest columns that follow its number."""
        return [self._column]

    def straight_terms(self, data: Data, weights: Array) -> list[Term]:
        terms = [] if self.level else [*self._lines(), *self.factors()]
        return straight_terms(terms, data, weights)

    @cached_property
    def _splines(self) -> PPoly:
        return _natural(self.knots, self.values)

    def _at(self, x: Array, coef: Array | None = None) -> Array:
        """Return its design columns at x, or the combinations of them in the columns of `coef`."""
        (low, high), splines = self.limits, self._splines
        splines = splines if coef is None else PPoly.construct_fast(splines.c @ coef, splines.x)
        return _extended(splines, (x - low) / (high - low)).T

    def _on_rows(self, data: Data, coef: Array | None = None) -> Array:
        x = self.number.values(data)
        if self.by is None:
            return self._at(x, coef)
        own = np.flatnonzero(indicator := self.by.indicator(data, self.level))
        curves = np.zeros((len(self.scales) if coef is None else coef.shape[1], len(x)))
        curves[:, own] = self._at(x[own], coef) * indicator[own]
        return curves

    def matrix(self, data: Data) -> Array:
        return self._on_rows(data)

    def for_fit(self, data: Data) -> tuple[Array, Block | None]:
        seen = self if self.scales.all() else replace(self, values=self.values * (self.scales > 0))
        return Term.for_fit(seen, data)

    def _own_rows(self, data: Data) -> Array:
        return np.ones(data.n_rows) if self.by is None else self.by.indicator(data, self.level)

    def basis_on_ranks(self, data: Data) -> Array | None:
        x, own = self.number.values(data), self._own_rows(data)
        if not is_very_skewed(distinct := np.unique(x[own > 0])):
            return None
        return legvander(np.interp(x, distinct, np.linspace(-1, 1, len(distinct))), 4).T * own

    def too_far_out(self, data: Data) -> Array | None:
        distinct = np.unique(x := self.number.values(data))
        middle = distinct[len(distinct) // 4 : len(distinct) - len(distinct) // 4]
        return x if len(middle) > 1 and np.ptp(middle) < _CROWDED * np.ptp(distinct) else None

    def finer_basis(self, data: Data) -> Array | None:
        x, own, n_knots = self.number.values(data), self._own_rows(data), len(self.knots)
        distinct = np.unique(x[own > 0])
        size = min(2 * n_knots + 10, len(distinct), int(own.sum()) // 4)
        if size <= n_knots:
            return None
        places = np.interp(x, np.quantile(distinct, np.linspace(0, 1, size)), np.arange(size))
        return np.maximum(1 - np.abs(places - np.arange(size)[:, None]), 0) * own

    def predictor(self, data: Data, coef: Array) -> Array:
        return self._on_rows(data, coef[:, None])[0]

    def _drawn(self, rug: Array) -> tuple[tuple[float, float], Array]:
        """Return the ends of its picture, and where these values of its own rows lie in that."""
        return self.limits if self.by is None or not rug.size else (rug.min(), rug.max()), rug

    def curve(self, data: Data, n_points: int) -> Curve:
        ends, rug = self._drawn(self.number.values(data)[self._own_rows(data) == 1])
        matrix = self._at(grid := np.linspace(*ends, n_points))
        if self.number.is_date:
            grid, rug = as_datetimes(grid), as_datetimes(rug)
        return Curve(self._column.label, grid, matrix, rug)


@dataclass(frozen=True)
class SmoothVariable(Variable, call="s"):
    """``s(x)``, ``s(x, k=20, by=g)`` or ``s(all)``."""

    k: int
    k_is_given: bool = field(default=False, compare=False)  # if not, it adapts to the values

    order, is_penalised = 1, True
    term: ClassVar[type[Smooth]] = Smooth

    @classmethod
    def from_call(cls, call: Call) -> Self:
        if "bs" in call.options:
            raise call.error(
                "s() has no bs. For a cycle, write s(x, period=24); for a random intercept, "
                "(1 | g); for a surface, s(a, b) or gp(a, b)."
            )
        first, options = call.arguments("k", "by", "period")
        k = call.whole(options["k"], "k", _FEWEST_KNOTS, _MOST_KNOTS) if "k" in options else _KNOTS
        by = call.column(options["by"], "by") if "by" in options else None
        if not call.is_of_all:
            return cls(call.expression(first), call.label, call.text, k, "k" in options, by=by)
        if other := next((name for name in options if name != "k"), None):
            example = "by=g" if other == "by" else "period=24"
            raise call.error(f"s(all) takes no {other}. Name each column: s(x, {example}).")
        return cls(EVERY_COLUMN, call.label, call.text, k)

    @property
    def dated(self) -> tuple[int, ...]:
        return columns_of(self.expression) if self.expression[0] == "column" else ()

    def expand(
        self, columns: list[Variable], formula: list[Variable], source: Source, rows: RowSet
    ) -> list[Variable]:
        """Smooth each column with enough numbers or dates, unless the formula smooths it itself."""
        taken = {j for v in formula if v.call == self.call for j in columns_of(v.expression)}
        variables, width = [], 0
        for variable in (column for column in columns if column.sources[0] not in taken):
            try:
                column = source.table.column(variable.sources[0], rows)
                is_ordered = column.kind == "number" or days_of(column) is not None
                n_values = len(np.unique(column.values)) if is_ordered else 0
            except TypeError:  # it is refused later, unless the formula takes it out
                n_values = 0
            width += self.k - 1 if n_values >= _VALUES_FOR_A_SMOOTH else 1
            require_within_limit(width // 2, f"{source.argument} has that many columns to smooth")
            if n_values >= _VALUES_FOR_A_SMOOTH:
                label, text = f"s({variable.label})", f"s({variable.text})"
                if (
                    "=" in self.text
                ):  # a formula that names a column must not ask for too many knots
                    label = f"s({variable.label}, k={self.k})"
                    text = f"s({variable.text}, k={min(self.k, n_values)})"
                variable = SmoothVariable(variable.expression, label, text, self.k, from_all=True)
            variables.append(variable)
        return variables

    def check(self, column: Column, position: int, name: str) -> None:
        if self.expression == ("column", position) and column.kind != "number":
            raise ValueError(
                f"{self.label} is a smooth of the factor {name!r}, and a smooth needs numbers. "
                f"Use {name} as it stands, (1 | {name}) to shrink its levels, or s(x, by={name}). "
                "If it holds dates, convert it to a type of date first."
            )

    def _factor(self, position: int, rows: TrainingRows) -> Factor:
        name, column = rows.table.name(position), rows.data.columns[position]
        if column.kind == "number" and np.any(column.values % 1):
            raise ValueError(
                f"{self.label} needs a factor after by=, and {name!r} holds measurements. "
                f"Cut it into levels, or write s(x):{name} for a slope that varies with x."
            )
        factor = Factor.build(name, position, rows)
        require_within_limit(len(factor.levels) * (self.k - 1), f"{self.label} has that many")
        return factor

    def _layout(self, x: Array, number: Number) -> tuple[tuple[float, float], Array]:
        """Return the limits and the knots, for these training values."""
        distinct = np.unique(x)
        if len(distinct) < (self.k if self.k_is_given else 2):
            lower = f"Pass k={len(distinct)}, or use" if len(distinct) > 2 else "Use"
            raise ValueError(
                f"{self.label} has too few values for a smooth: {len(distinct)} distinct ones, for "
                f"{self.k} knots. {lower} the column as it stands, or as a factor with C()."
            )
        low, high = float(distinct[0]), float(distinct[-1])
        return (low, high), _knots((distinct - low) / (high - low), min(self.k, len(distinct)))

    def build(self, rows: TrainingRows) -> list[Term]:
        by = None if self.by is None else self._factor(self.by, rows)
        number = Number.of(self.label, self.expression, rows)
        limits, knots = self._layout(x := number.values(rows.data), number)
        x, smooths = (x - limits[0]) / (limits[1] - limits[0]), list[Term]()
        for level in range(1 if by is None else len(by.levels)):
            chosen = slice(None) if by is None else by.indicator(rows.data, level) > 0
            basis = self.term.basis(knots, x[chosen], rows.weights[chosen])
            label = self.label if by is None else f"{self.label}[{by.levels[level]}]"
            smooths.append(self.term(label, self.sources, number, limits, knots, *basis, by, level))
        return smooths
