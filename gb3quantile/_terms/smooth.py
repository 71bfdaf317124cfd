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
from collections.abc import Iterable, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.fft import dct
from scipy.interpolate import CubicSpline, PPoly
from scipy.linalg import cholesky, solve_triangular
from scipy.special import fdtrc

from .._fitting.basis import weighted_r_factor
from .._fitting.block import Block
from .._fitting.smoothing.working_model import WorkingModel
from .._math.ranks import has_long_tail, rank_map, smoothed_ranks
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
from .term import Curve, Residuals, Term, straight_terms
from .variable import EVERY_COLUMN, TrainingRows, Variable

_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 10, 3, 200
_ROUNDING = 1e-14  # of x and of the basis functions, once x runs from 0 to 1
_DOUBLINGS, _BINS = 3, 320  # of a default k, and the runs of values in which that is judged
_USED_UP, _SIZE_FOR_DETAIL = 0.7, 0.002  # two signs to look: a share of the basis, and a p-value
_CLEAR_RISE = 2.0  # in the marginal likelihood, for which a basis grows
_RISE_OF_A_WAVE = 9.0  # for which it grows although the rows look dependent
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


def in_unit(x: Array, limits: tuple[float, float]) -> Array:
    """Return x on a scale on which the limits are 0 and 1."""
    return (x - limits[0]) / (limits[1] - limits[0])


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


def _beside_a_line(at_rows: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """Return design columns, as combinations of 1, x and some penalised (row, function) values.

    Their root mean squares come second. Taking a straight line from a penalised function leaves
    its penalty as it is, and so does rotating those functions to their principal components. A
    column that is only rounding at every x gets a root mean square of 0.
    """
    shares = weights / weights.sum()
    centre, means, varies = shares @ x, shares @ at_rows, np.ptp(x) > _ROUNDING
    variance = shares @ (x - centre) ** 2
    slopes = (shares * (x - centre)) @ (at_rows - means) / variance if varies else 0 * means
    scales, rotation = principal_components(at_rows - means - np.outer(x - centre, slopes), shares)
    scales = np.r_[np.sqrt(variance) * varies, np.where(scales > _ROUNDING, scales, 0.0)]
    curves = np.vstack([centre * slopes - means, -slopes, np.eye(len(means))]) @ rotation.T
    curves *= scales[1] > 0  # one or two values say nothing of how much it bends
    return np.column_stack([np.r_[-centre, 1.0, 0 * means], curves]), scales


def _binned(x: Array, *totals: Array) -> list[Array]:
    """Return the sums of some arrays over runs of the distinct values of x, in their order."""
    distinct, codes = np.unique(x, return_inverse=True)
    codes = codes * min(len(distinct), _BINS) // len(distinct)
    return [np.bincount(codes, each) for each in totals]


def _has_detail(residuals: Array, k: int) -> bool:
    """Tell whether ordered residuals have more power just above k's frequencies than far above."""
    power = dct(residuals, norm="ortho") ** 2
    ends = (end for end in k * 2 ** np.arange(1, _DOUBLINGS + 1) if 2 * end <= len(power))
    bands = ((power[k // 2 : end], power[end:]) for end in ends)
    tests = (fdtrc(len(a), len(b), a.mean() / max(b.mean(), 1e-300)) for a, b in bands)
    return any(p < _SIZE_FOR_DETAIL for p in tests)


def _best_size(model: WorkingModel, bases: dict[int, Array]) -> int:
    """Go up while a basis is clearly likelier, or is about as likely and outgrows the last."""
    (k, best), *others = ((size, model.evidence(basis)) for size, basis in bases.items())
    for size, larger in others:
        if larger.value > best.value + (-_CLEAR_RISE if larger.edf > k else _CLEAR_RISE):
            k, best = size, larger
    return k


def _is_dependence(model: WorkingModel, first: Array, larger: Iterable[Array]) -> bool:
    """Tell whether dependent rows explain what the first basis leaves, so that no other is needed.

    The clearer their correlation, the more a larger basis must add to it. A fast wave is unlikely
    under the penalty, so each basis is also tried with one variance for all of its directions.
    """
    model = replace(model, free=first)
    dependent, none = replace(model, may_depend=True), first[:0]
    rival = dependent.evidence(none).value
    if not (needed := min((rival - model.evidence(none).value) / 4, 2 * _CLEAR_RISE)):
        return False
    return not any(
        dependent.evidence(basis).value > rival + needed
        or dependent.evidence(basis / basis.std(axis=1, keepdims=True).clip(1e-300)).value
        > rival + _RISE_OF_A_WAVE
        for basis in larger
    )


def _by_cluster(x: Array, clusters: Array | None) -> Array:
    """Return x, or its mean in each row's cluster if it hardly varies within them."""
    if clusters is None:
        return x
    means = (np.bincount(clusters, x) / np.bincount(clusters).clip(1))[clusters]
    return means if np.median(np.abs(x - means)) < 0.1 * np.median(np.abs(x - np.median(x))) else x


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
        functions, x = _penalised_functions(knots), in_unit(x, limits)
        mixing, scales = _beside_a_line(_extended(_natural(knots, functions), x), x, weights)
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
        return _natural(self.knots, self.values)

    def _places(self, x: Array) -> Array:
        """Return where some values lie on the scale of the knots."""
        return in_unit(x, self.limits)

    def _at(self, x: Array, coef: Array | None = None) -> Array:
        """Return its design columns at x, or the combinations of them in the columns of `coef`."""
        splines = self._splines
        splines = splines if coef is None else PPoly.construct_fast(splines.c @ coef, splines.x)
        return _extended(splines, self._places(x)).T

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

    @property
    def _k(self) -> int:
        return len(self.knots)

    def _resized(self, k: int, x: Array, weights: Array) -> Self:
        """Return it with k knots among some values."""
        knots = _knots(np.unique(np.r_[0.0, self._places(x).clip(0, 1), 1.0]), k)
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
        own = (self._own_rows(residuals.data) == 1) & (residuals.information > 0)
        x = self._folded(self.number.values(residuals.data)[own])
        information = residuals.information[own]
        if len(x) < 2 * _KNOTS:
            return self
        clusters = None if residuals.clusters is None else residuals.clusters[own]
        sums = _binned(_by_cluster(x, clusters), information, information * x, residuals.score[own])
        weights, (at, left) = sums[0], sums[1:] / sums[0]
        sizes = np.minimum(self._k * 2 ** np.arange(1, _DOUBLINGS + 1), len(at) // 2)
        sizes = np.unique(sizes[(sizes > self._k + 2) & (sizes <= _MOST_KNOTS // 2)])
        if not sizes.size:
            return self
        columns = self._at(at)
        model = WorkingModel(coef @ columns + left, weights, at[None][: self.n_slopes])
        is_used_up = model.evidence(columns[self.n_slopes :]).edf > _USED_UP * self.n_penalised
        if not (is_used_up or _has_detail(left * np.sqrt(weights), self._k)):
            return self
        bases = {self._k: columns} | {k: self._resized(k, at, weights)._at(at) for k in sizes}
        bases = {k: basis[self.n_slopes :] for k, basis in bases.items()}
        k = _best_size(model, bases)
        if k == self._k or _is_dependence(model, columns, [*bases.values()][1:]):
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
        functions = np.column_stack([knots, _penalised_functions(knots)])
        at_rows = _extended(_natural(knots, functions), _ranks(x, limits, further["mapping"]))
        mixing, scales = _beside_a_line(at_rows, in_unit(x, limits), weights)
        values = np.vstack([mixing[0] + functions @ mixing[2:], mixing[1]])
        return values * np.where(values[-1] < 0, -1, 1), scales

    @property
    def _further(self) -> dict[str, Any]:
        return {"mapping": self.mapping}

    @cached_property
    def _splines(self) -> PPoly:
        return _natural(self.knots, self.values[:-1])

    def _places(self, x: Array) -> Array:
        return _ranks(x, self.limits, self.mapping)

    def _at(self, x: Array, coef: Array | None = None) -> Array:
        slopes = self.values[-1] if coef is None else self.values[-1] @ coef
        return super()._at(x, coef) + np.outer(slopes, in_unit(x, self.limits))


@dataclass(frozen=True)
class SmoothVariable(Variable, call="s"):
    """``s(x)``, ``s(x, k=20, by=g)`` or ``s(all)``."""

    k: int
    k_is_given: bool = field(default=False, compare=False)  # if not, it adapts to the values

    order, is_penalised = 1, True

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
                is_ordered = column.kind == "number" or days_of(column) is not None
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
        if not (
            has_long_tail(distinct) and any(has_long_tail(np.unique(x[own])) for own in levels)
        ):
            return Smooth, {"limits": limits, "knots": _knots(in_unit(distinct, limits), k)}
        knots = _knots(_ranks(distinct, limits, mapping := rank_map(distinct)), k)
        return RankSmooth, {"limits": limits, "knots": knots, "mapping": mapping}

    def build(self, rows: TrainingRows) -> list[Term]:
        """If earlier terms hold a line that all levels share, that is the reference level's."""
        by = None if self.by is None else self._factor(self.by, rows)
        number, smooths = Number.of(self.label, self.expression, rows), list[Term]()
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
