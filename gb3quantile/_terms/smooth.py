"""A smooth: a cubic regression spline, penalised by the integral of its squared second derivative.

This is mgcv's ``bs="cr"`` (Wood 2017, section 5.3.1): a natural cubic spline, with k knots at
quantiles of the distinct values. It is held in its mixed-model form, with k - 1 design columns. The
first is a straight line, which joins its part's slopes. The others are penalised basis functions,
whose penalty is the identity. Over the training rows all are centred and uncorrelated, so they are
the basis of Demmler and Reinsch (1975), but for their scale.

We depart from mgcv in three ways. Each level of ``by=`` is centred on its own rows. A default k
doubles while the marginal likelihood clearly rises, as in Ruppert (2002). And a column with a long
tail gets a `RankSmooth`.
"""

import re
from collections.abc import Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.interpolate import PPoly

from .._fitting.block import Block
from .._fitting.smoothing.working_model import WorkingModel
from .._math.ranks import has_long_tail, rank_map, smoothed_ranks
from .._records import record
from .._tables.column import Column
from .._tables.dates import as_datetimes, numbers_or_days
from .._tables.disguised_text import date_error, looks_like_dates
from .._tables.rowset import RowSet
from .._tables.schema import Data
from .._typing import Array
from .assignment import require_within_limit
from .basis_size import best_size, in_runs, is_dependence, larger_sizes, may_be_too_small
from .factor import Factor
from .formula.calls import Call
from .formula.expressions import columns_of
from .formula.syntax import Source
from .number import Number
from .splines import (
    beside_a_line,
    extended,
    in_unit,
    natural_splines,
    penalised_functions,
    quantile_knots,
)
from .term import Curve, Residuals, Term, straight_terms
from .variable import EVERY_COLUMN, TrainingRows, Variable

_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 10, 3, 200
_PIECES = 3  # between two knots, on each of which a constraint bounds the slope
_MOST_GRADES = 25  # distinct values, at each of which a constrained curve may step
_VALUES_FOR_A_SMOOTH = 10  # s(all) leaves a column with fewer as it stands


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

    @classmethod
    def basis(
        cls, knots: Array, x: Array, weights: Array, limits: tuple[float, float], **further: Any
    ) -> tuple[Array, Array]:
        """Return `values` and `scales`, for some training values and any `further` fields."""
        functions, x = penalised_functions(knots), in_unit(x, limits)
        mixing, scales = beside_a_line(extended(natural_splines(knots, functions), x), x, weights)
        values = np.column_stack([np.ones(len(knots)), knots, functions]) @ mixing
        return values * np.where(values[-1] < 0, -1, 1) ** (np.arange(len(scales)) > 0), scales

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
        return natural_splines(self.knots, self.values)

    def _places(self, x: Array) -> Array:
        """Return where some values lie on the scale of the knots."""
        return in_unit(x, self.limits)

    def _at(self, x: Array, coef: Array | None = None) -> Array:
        """Return its design columns at x, or the combinations of them in the columns of `coef`."""
        splines = self._splines
        splines = splines if coef is None else PPoly.construct_fast(splines.c @ coef, splines.x)
        return extended(splines, self._places(x)).T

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

    def own_rows(self, data: Data) -> Array:
        return np.ones(data.n_rows) if self.by is None else self.by.indicator(data, self.level)

    def _slopes(self) -> Array:
        """Return the B-spline coefficients of its columns' derivatives, on a finer set of knots.

        A spline lies within the range of those. The first and the last are the slopes beyond.
        """
        edges = np.linspace(self.knots[:-1], self.knots[1:], _PIECES + 1)
        starts, halves = edges[:-1].ravel(), np.diff(edges, axis=0).reshape(-1, 1) / 2
        inside = self._splines(starts, 1) + halves * self._splines(starts, 2)
        return np.vstack([self._splines([0.0, 1.0], 1), inside])

    def slopes_along(self, position: int) -> Array | None:
        inner = self.number.slopes_along(position) if position in self.number.sources else None
        is_by = self.by is not None and position in self.by.sources
        return None if inner is None or is_by else inner * self._slopes()

    @property
    def _k(self) -> int:
        return len(self.knots)

    def _resized(self, k: int, x: Array, weights: Array) -> Self:
        """Return it with k knots among some values."""
        knots = quantile_knots(np.unique(np.r_[0.0, self._places(x).clip(0, 1), 1.0]), k)
        values, scales = self.basis(knots, x, weights, self.limits, **self._further)
        return replace(self, knots=knots, values=values, scales=scales)._with_line(self.scales[0])

    @property
    def _further(self) -> dict[str, Any]:
        return {}

    def _with_line(self, has_line: Any) -> Self:
        """Return it, or the same with a line of 0, which the fit then takes as aliased."""
        kept = np.r_[bool(has_line) or not self.n_slopes, np.ones(len(self.scales) - 1)]
        return replace(self, values=self.values * kept, scales=self.scales * kept)

    def _folded(self, x: Array) -> Array:
        """Return values that mean the same as x, and that are in the order of the curve."""
        return x

    def adapted(self, residuals: Residuals, coef: Array, may_grow: bool) -> Self:
        """Raise k if the rows need that, even when they may be dependent.

        The working model is fitted to runs of the values, so rows that share one count as one.
        """
        if not (may_grow and self.scales.any()):
            return self
        own = (self.own_rows(residuals.data) == 1) & (residuals.information > 0)
        x = self._folded(self.number.values(residuals.data)[own])
        information = residuals.information[own]
        if len(x) < 2 * _KNOTS:
            return self
        clusters = None if residuals.clusters is None else residuals.clusters[own]
        weights, at, left = in_runs(x, information, residuals.score[own], clusters)
        if not (sizes := larger_sizes(self._k, len(at))):
            return self
        columns = self._at(at)
        model = WorkingModel(coef @ columns + left, weights, at[None][: self.n_slopes])
        if not may_be_too_small(model, columns[self.n_slopes :], left * np.sqrt(weights), self._k):
            return self
        bases = {self._k: columns} | {k: self._resized(k, at, weights)._at(at) for k in sizes}
        bases = {k: basis[self.n_slopes :] for k, basis in bases.items()}
        k = best_size(model, bases)
        if k == self._k or is_dependence(model, columns, [*bases.values()][1:]):
            return self
        return self._resized(k, x, residuals.weights[own])

    def margins(self, columns: Set[int], rows: TrainingRows) -> list[Term]:
        """The levels can all have one curve."""
        if self.level or not columns >= set(self.number.sources):
            return []
        x = self.number.values(rows.data)
        values, scales = self.basis(self.knots, x, rows.weights, self.limits, **self._further)
        return [replace(self, sources=self.number.sources, by=None, values=values, scales=scales)]

    def finer_basis(self, data: Data) -> Array | None:
        x, own, n_knots = self.number.values(data), self.own_rows(data), len(self.knots)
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
        ends, rug = self._drawn((x := self.number.values(data))[self.own_rows(data) == 1])
        matrix = self._at(grid := np.linspace(*ends, n_points))
        if self.number.is_date:  # elapsed time is shown on the clock, too
            known, first = np.unique(x, return_index=True)
            ahead = (numbers_or_days(data.columns[self.number.sources[0]]) - x)[first]
            grid, rug = (as_datetimes(t + np.interp(t, known, ahead)) for t in (grid, rug))
        return Curve(self._column.label, grid, matrix, rug)


def _ranks(x: Array, limits: tuple[float, float], mapping: Array) -> Array:
    return in_unit(smoothed_ranks(x, mapping), tuple(smoothed_ranks(np.array(limits), mapping)))


@record("RankSmooth", "label sources identity number limits knots values scales by level mapping")
@dataclass(frozen=True)
class RankSmooth(Smooth):
    """A spline in the `smoothed_ranks` of its number, since no one penalty suits a long tail.

    The line that has no penalty is still that in the number itself, so a line in the ranks is one
    more penalised function. The last row of `values` multiplies the number.
    """

    mapping: Array

    @classmethod
    def basis(
        cls, knots: Array, x: Array, weights: Array, limits: tuple[float, float], **further: Any
    ) -> tuple[Array, Array]:
        functions = np.column_stack([knots, penalised_functions(knots)])
        at_rows = extended(natural_splines(knots, functions), _ranks(x, limits, further["mapping"]))
        mixing, scales = beside_a_line(at_rows, in_unit(x, limits), weights)
        values = np.vstack([mixing[0] + functions @ mixing[2:], mixing[1]])
        return values * np.where(values[-1] < 0, -1, 1), scales

    @property
    def _further(self) -> dict[str, Any]:
        return {"mapping": self.mapping}

    @cached_property
    def _splines(self) -> PPoly:
        return natural_splines(self.knots, self.values[:-1])

    @cached_property
    def _outer_ranks(self) -> tuple[float, float]:
        return tuple(smoothed_ranks(np.array(self.limits), self.mapping))

    def _places(self, x: Array) -> Array:
        return in_unit(smoothed_ranks(x, self.mapping), self._outer_ranks)

    def _slopes(self) -> Array:
        """The ranks flatten out, so both the spline in them and the line must rise."""
        return np.vstack([super()._slopes(), self.values[-1]])

    def _at(self, x: Array, coef: Array | None = None) -> Array:
        slopes = self.values[-1] if coef is None else self.values[-1] @ coef
        return super()._at(x, coef) + slopes[:, None] * in_unit(x, self.limits)


@dataclass(frozen=True)
class SmoothVariable(Variable, call="s"):
    """``s(x)``, ``s(x, k=20, by=g)`` or ``s(all)``."""

    k: int
    k_is_given: bool = field(default=False, compare=False)  # if not, it adapts to the values
    is_monotone: bool = field(default=False, compare=False, kw_only=True)

    order, is_penalised = 1, True
    on_clock = False  # whether it reads dates on their zone's clock, and not as elapsed time

    @classmethod
    def of(cls, number: Number) -> Self:
        """Return the default smooth of a number that has been built."""
        expression = number.expression or ("column", number.sources[0])
        return cls(expression[1] if number.is_date else expression, number.label, "", _KNOTS)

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
        grows = "k" not in options
        if not call.is_of_all:
            expression = call.expression(first)
            return cls(expression, call.label, call.text, k, not grows, by=by, grows=grows)
        if other := next((name for name in options if name != "k"), None):
            example = "by=g" if other == "by" else "period=24"
            raise call.error(f"s(all) takes no {other}. Name each column: s(x, {example}).")
        return cls(EVERY_COLUMN, call.label, call.text, k, grows=grows)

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
                is_ordered = column.kind == "number" or (column.times and looks_like_dates(column))
                n_values = len(np.unique(column.values)) if is_ordered else 0
            except TypeError:  # it is refused later, unless the formula takes it out
                n_values = 0
            width += self.k - 1 if n_values >= _VALUES_FOR_A_SMOOTH else 1
            require_within_limit(width // 2, f"{source.argument} has that many columns to smooth")
            if n_values >= _VALUES_FOR_A_SMOOTH:
                label, text = f"s({variable.label})", f"s({variable.text})"
                if not self.grows:  # a formula that names a column must not ask for too many knots
                    label = f"s({variable.label}, k={self.k})"
                    text = f"s({variable.text}, k={min(self.k, n_values)})"
                named = {"expression": variable.expression, "label": label, "text": text}
                variable = replace(self, **named, from_all=True)  # type: ignore[arg-type]
            variables.append(variable)
        return variables

    def named_width(self, data: Data) -> int:
        return self.k - 2 if self.k_is_given else 0

    def check(self, column: Column, position: int, name: str) -> None:
        if self.expression == ("column", position) and column.kind != "number":
            if looks_like_dates(column, even_if_declared=True):
                raise date_error(column)
            raise ValueError(
                f"{self.label} is a smooth of the factor {name!r}, and a smooth needs numbers. "
                f"Use {name} as it stands, (1 | {name}) to shrink its levels, or s(x, by={name})."
            )

    def _factor(self, position: int, rows: TrainingRows) -> Factor:
        name, column = rows.table.name(position), rows.data.columns[position]
        if column.kind == "number" and np.any(column.values % 1):
            raise ValueError(
                f"{self.label} needs a factor after by=, and {name!r} holds measurements. "
                f"Cut it into levels, or write s(x):{name} for a slope that varies with x."
            )
        stated = (x for term in rows.earlier for x in term.factors() if x.sources == (position,))
        factor = Factor.build(name, position, rows, next((x.levels[0] for x in stated), None))
        require_within_limit(len(factor.levels) * (self.k - 1), f"{self.label} has that many")
        return factor

    def _layout(
        self, x: Array, number: Number, levels: list[Any]
    ) -> tuple[type[Smooth], dict[str, Any]]:
        """Return the kind of term, with its limits and knots, for x and each level's rows."""
        distinct = np.unique(x)
        if len(distinct) < (self.k if self.k_is_given else 2):
            lower = f"Pass k={len(distinct)}, or use" if len(distinct) > 2 else "Use"
            raise ValueError(
                f"{self.label} has too few values for a smooth: {len(distinct)} distinct ones, for "
                f"{self.k} knots. {lower} the column as it stands, or as a factor with C()."
            )
        limits, k = (float(distinct[0]), float(distinct[-1])), min(self.k, len(distinct))
        if self.is_monotone and self.grows and 2 < len(distinct) <= _MOST_GRADES:
            k = 3 * len(distinct) - 2  # a cubic needs three pieces to rise between two flat ones
        if not (
            has_long_tail(distinct) and any(has_long_tail(np.unique(x[own])) for own in levels)
        ):
            return Smooth, {"limits": limits, "knots": quantile_knots(in_unit(distinct, limits), k)}
        knots = quantile_knots(_ranks(distinct, limits, mapping := rank_map(distinct)), k)
        return RankSmooth, {"limits": limits, "knots": knots, "mapping": mapping}

    def build(self, rows: TrainingRows) -> list[Term]:
        """If earlier terms hold a line that all levels share, that is the reference level's."""
        by = None if self.by is None else self._factor(self.by, rows)
        number, smooths = Number.of(self.label, self.expression, rows, self.on_clock), list[Term]()
        levels: list[Any] = [slice(None)]
        if by is not None:
            codes = by.codes(rows.data)
            levels = [np.flatnonzero(codes == level) for level in range(len(by.levels))]
        term, layout = self._layout(x := number.values(rows.data), number, levels)
        is_shared = by is not None and number.has_a_slope(rows)
        for level, chosen in enumerate(levels):
            values, scales = term.basis(x=x[chosen], weights=rows.weights[chosen], **layout)
            label = self.label if by is None else f"{self.label}[{by.levels[level]}]"
            own: dict[str, Any] = {"values": values, "scales": scales, "by": by, "level": level}
            smooths.append(
                term(label, self.sources, number, **layout, **own)._with_line(
                    level or not is_shared
                )
            )
        return smooths
