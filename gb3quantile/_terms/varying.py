"""A varying coefficient (Hastie and Tibshirani 1993): ``s(x):z``, a slope of z that varies with x.

Its columns are z times those of the smooth, which are centred. So z itself comes first, unless an
earlier term already gives z a slope. The term is then the departure from that slope.

Beside a curve in x, z is centred too. That spans the same functions, and keeps the two penalties
from competing for one curve, so no result depends on the origin of z.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._fitting.block import Block
from .._notes import Note, kind
from .._records import record
from .._tables.schema import Data
from .._typing import Array
from .number import Number
from .term import Curve, Residuals, Surface, Term
from .variable import FormulaTerm, TrainingRows

_DEPARTURE = kind(
    "departure-from-slope",
    "Another term gives {number} a slope, so the p-value of {term} tests whether that slope "
    "varies.",
    about="coefficients",
    is_label=True,
)


@record("VaryingSlope", "label sources identity smooth number has_constant")
@dataclass(frozen=True)
class VaryingSlope(Term):
    """The product of a number and a smooth, a cycle or a surface."""

    smooth: Term
    number: Number
    has_constant: bool

    @property
    def inner(self) -> list[Term]:
        return [self.smooth, self.number]

    @property
    def n_penalised(self) -> int:
        return self.smooth.n_penalised

    @property
    def periods(self) -> dict[int, float]:
        return {j: x for j, x in self.smooth.periods.items() if j not in self.number.sources}

    @property
    def curve_scales(self) -> Array:
        assert self.smooth.curve_scales is not None
        return self._with_constant(self.smooth.curve_scales[:, None])[:, 0]

    @property
    def height(self) -> str:
        return f"{'Slope' if self.has_constant else 'Change in the slope'} of {self.number.label}"

    def _with_constant(self, columns: Array) -> Array:
        return np.vstack([np.ones(columns.shape[1]), columns]) if self.has_constant else columns

    def matrix(self, data: Data) -> Array:
        return self._with_constant(self.smooth.matrix(data)) * self.number.values(data)

    def for_fit(self, data: Data) -> tuple[Array, Block | None]:
        (slopes, block), z = self.smooth.for_fit(data), self.number.values(data)
        assert block is not None
        return self._with_constant(slopes) * z, replace(block, columns=block.dense * z)

    def curve(self, data: Data, n_points: int) -> Curve | None:
        curve = self.smooth.curve(data, n_points)
        return curve and curve._replace(matrix=self._with_constant(curve.matrix))

    def surface(self) -> Surface | None:
        surface, one = self.smooth.surface(), Number(self.number.label, (), ("number", 1.0))
        slope = replace(self, sources=self.smooth.sources, number=one)
        return surface and surface._replace(term=slope)

    def adapted(self, residuals: Residuals, coef: Array, may_grow: bool) -> Self:
        residuals = residuals.times(self.number.values(residuals.data))
        smooth = self.smooth.adapted(residuals, coef[self.has_constant :], may_grow)
        return self if smooth is self.smooth else replace(self, smooth=smooth)

    def finer_basis(self, data: Data) -> Array | None:
        finer = self.smooth.finer_basis(data)
        return None if finer is None else finer * self.number.values(data)

    def notes(self, edf: float) -> Iterator[Note]:
        yield from self.smooth.notes(edf - self.has_constant)
        if not self.has_constant:
            yield _DEPARTURE(number=self.number.label)


def require_smooth_and_number(asked: FormulaTerm, argument: str) -> None:
    """Refuse any other product that holds a smooth or a group."""
    penalised = [variable for variable in asked.variables if variable.is_penalised]
    if len(asked.variables) > 2 or len(penalised) > 1 or penalised[0].is_random:
        raise ValueError(
            f"{argument} has the term {asked.label}, but a group cannot be in an interaction, and "
            "a smooth can only multiply one number, as in s(x):z. For a curve in each level, write "
            "s(x, by=g), and for any other interaction, gp(x, z)."
        )
    if penalised[0].by is not None:
        raise ValueError(
            f"{argument} has the term {asked.label}, but a smooth cannot both have by= and "
            "multiply a number. Write gp(x, g):z."
        )


def varying_slope(asked: FormulaTerm, rows: TrainingRows) -> list[Term]:
    """Return the term for the product of a smooth and a number."""
    other, smooth = sorted(asked.variables, key=lambda variable: variable.is_penalised)
    if not isinstance(number := other.build(rows)[0], Number):
        raise ValueError(
            f"{asked.label} multiplies a smooth by {other.label}, which is not one number. For a "
            "curve in each level of a factor, write s(x, by=g)."
        )
    slopes = [term for term in rows.earlier if isinstance(term, VaryingSlope)]
    alike = [term.smooth for term in slopes if term.number.label == number.label]
    (curve,) = smooth.build(rows._replace(earlier=alike))
    others = (x for x in rows.earlier if not (x.is_random or isinstance(x, VaryingSlope)))
    has_constant = not number.has_a_slope(rows)
    if set(curve.sources) <= {j for x in others if x.n_penalised for j in x.sources}:
        number = number.centred(rows)
    return [VaryingSlope(asked.label, asked.sources, curve, number, has_constant)]
