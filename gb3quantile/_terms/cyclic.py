"""A cyclic smooth, ``s(x, period=24)``: a periodic smoothing spline in its Fourier form.

The penalty is that of any smooth, the integral of the squared second derivative. Over one period
the sines and cosines are orthogonal under it, and the j-th pair has the weight ``j**4`` (Wahba
1990, chapter 2). So each pair is divided by ``j**2``, which makes the penalty the identity. There
is no straight line, and a cycle that the data do not show shrinks to 0. Harmonics that the rows
cannot tell apart are kept, since they widen the band between the values that were seen.

mgcv's ``bs="cc"`` has the same penalty on a spline with knots. Ours does not depend on where the
period starts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._notes import Note, kind
from .._records import record
from .._tables.schema import Data
from .._typing import Array
from .._warnings import GB3Warning, warn
from .formula.calls import Call
from .number import Number
from .smooth import Smooth, SmoothVariable
from .splines import in_unit, principal_components
from .term import Curve, Term
from .variable import TrainingRows

_ROUNDING = 1e-9  # of a period
_SIZE = 12  # the default k, which follows any pattern of months
_YEAR, _A_MONDAY = 365.25, 4  # in days, and in days since 1970
_NOT_IN_DAYS = 12, 24, 52, 168  # periods that were likely meant in months, hours or weeks

_IN_DAYS = kind(
    "period-in-days",
    "The period of {term} is counted in days.",
    about="coefficients",
    is_label=True,
)


def _fourier(harmonics: Array, x: Array) -> Array:
    """Return a constant and then the penalised functions at x, in periods, as (row, function)."""
    angles, sizes = 2 * np.pi * np.outer(x % 1, harmonics), harmonics**-2.0
    return np.column_stack([np.ones(len(x)), np.cos(angles) * sizes, np.sin(angles) * sizes])


def _gaps(x: Array) -> Array:
    """Return the gap after each distinct place in the cycle, of values that are in periods."""
    phases = np.unique(x % 1)
    gaps = np.diff(phases, append=phases[:1] + 1)
    return gaps[gaps > _ROUNDING]


@record(
    "Cycle",
    "label sources identity number limits harmonics values scales by level",
    harmonics="knots",
)
@dataclass(frozen=True)
class Cycle(Smooth):
    """Its `limits` are one period, and its `knots` are the numbers of its harmonics."""

    @classmethod
    def basis(
        cls, knots: Array, x: Array, weights: Array, limits: tuple[float, float], **further: Any
    ) -> tuple[Array, Array]:
        """Return each design column's Fourier coefficients, and its root mean square at x."""
        shares, functions = weights / weights.sum(), _fourier(knots, in_unit(x, limits))[:, 1:]
        means = shares @ functions
        scales, rotation = principal_components(functions - means, shares)
        scales = np.where(scales > _ROUNDING, scales, 0.0)
        values = np.vstack([-means @ rotation.T, rotation.T]) * scales.any()
        return values * np.where(np.linspace(1, 2, len(values)) @ values < 0, -1, 1), scales

    @property
    def n_penalised(self) -> int:
        return len(self.scales)

    @property
    def curved_in(self) -> tuple[int, ...]:
        return self.number.curved_in

    @property
    def periods(self) -> dict[int, float]:
        is_plain = self.number.is_date or self.number.expression == ("column", self.sources[0])
        return {self.sources[0]: self._period} if is_plain else {}

    @property
    def _period(self) -> float:
        return self.limits[1] - self.limits[0]

    def curve(self, data: Data, n_points: int) -> Curve:
        return super().curve(data, n_points)._replace(period=self._period)

    def slopes_along(self, position: int) -> None:
        return None

    def _lines(self) -> list[Term]:
        """Return the first harmonic, since a straight line would not repeat."""
        column, period = self._column, self._period
        angle = ("Mult", column.expression, ("number", 2 * np.pi / period))
        return [
            Number(f"{name}({column.label}, period={period:g})", column.sources, (name, angle))
            for name in ("sin", "cos")
        ]

    def _at(self, x: Array, coef: Array | None = None) -> Array:
        values = self.values if coef is None else self.values @ coef
        return (_fourier(self.knots, self._places(x)) @ values).T

    def _drawn(self, rug: Array) -> tuple[tuple[float, float], Array]:
        low, high = self.limits
        return self.limits, np.where(
            (low <= rug) & (rug <= high), rug, low + (rug - low) % (high - low)
        )

    @property
    def _k(self) -> int:
        return 2 * len(self.knots)

    def _resized(self, k: int, x: Array, weights: Array) -> Self:
        values, scales = self.basis(harmonics := np.arange(1, k // 2 + 1), x, weights, self.limits)
        return replace(self, knots=harmonics, values=values, scales=scales)

    def _folded(self, x: Array) -> Array:
        return self.limits[0] + self._period * (np.round(self._places(x) % 1, 9) % 1)

    def finer_basis(self, data: Data) -> Array | None:
        x, own = self._places(self.number.values(data)), self.own_rows(data)
        size = min(2 * len(self.knots) + 5, len(_gaps(x[own > 0])) // 2, int(own.sum()) // 8)
        if size <= len(self.knots):
            return None
        functions = _fourier(np.arange(1, size + 1), x).T
        functions[0] -= functions[1:].sum(axis=0)  # so that they add up to the constant
        return functions * own

    def notes(self, edf: float) -> Iterator[Note]:
        is_usual = any(abs(self._period / days - 1) < 0.01 for days in (1, 7, _YEAR))
        if self.number.is_date and not (self.level or is_usual):
            yield _IN_DAYS()


@dataclass(frozen=True)
class CyclicVariable(SmoothVariable, form_of="s"):
    """``s(x, period=24)``, which may have `k` and `by` as well."""

    period: float = 1.0

    on_clock = True

    @classmethod
    def accepts(cls, call: Call) -> bool:
        return "period" in call.options and len(call.tree.args) <= 1

    @classmethod
    def from_call(cls, call: Call) -> Self:
        variable = super().from_call(call)
        period = call.positive(call.options["period"], "period")
        return replace(variable, k=variable.k if variable.k_is_given else _SIZE, period=period)

    def build(self, rows: TrainingRows) -> list[Term]:
        column = rows.data.columns[self.sources[0]]
        if column.times and isinstance(column.times.zone, tuple):
            warn(
                f"{column.label} has several offsets from UTC but names no zone, so {self.label} "
                "reads each time on its own clock, at prediction too. Name the zone, as with "
                "pd.to_datetime(s, utc=True).dt.tz_convert('Europe/London').",
                GB3Warning,
            )
        return super().build(rows)

    def _layout(
        self, x: Array, number: Number, levels: list[Any]
    ) -> tuple[type[Smooth], dict[str, Any]]:
        if len(gaps := _gaps(x / self.period)) < 2:
            raise ValueError(
                f"{self.label} has all of its values at one place in the cycle. Give the period in "
                "the column's own units, or in days for dates."
            )
        if number.is_date and self.period in _NOT_IN_DAYS:
            warn(
                f"{self.label} repeats every {self.period:g} days, since dates count in days. "
                "A day is period=1, a week is period=7, and a year is period=365.25.",
                GB3Warning,
            )
        if (gap := gaps.max()) > 0.5 + _ROUNDING:
            warn(
                f"The values of {self.label} cover only {1 - gap:.0%} of its period, so they say "
                "nothing of the rest. Give the period in the units that reach the model, and do "
                "not rescale the column. For part of a cycle, use a smooth with no period.",
                GB3Warning,
            )
        start = self._start(float(x.min()), float(x.max()), number.is_date)
        return Cycle, {
            "limits": (start, start + self.period),
            "knots": np.arange(1, self.k // 2 + 1),
        }

    def _start(self, low: float, high: float, is_date: bool) -> float:
        """Return where the picture begins, which does not affect the fit."""
        if not is_date:
            return low if high - low <= self.period and not 0 <= low <= high <= self.period else 0.0
        day = np.datetime64(int(np.floor(low)), "D")
        if abs(self.period - _YEAR) < 1:
            day = day.astype("datetime64[Y]").astype("datetime64[D]")
        days = int(day.astype(int))
        return float(days - (days - _A_MONDAY) % 7 * (self.period == 7))
