"""A slope: of a numeric column, or of arithmetic on columns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._records import record
from .._tables.dates import warn_of_packed_dates
from .._tables.schema import Data
from .._typing import Array
from .formula.direction import direction
from .formula.expressions import Expression, columns_of, curved_in, evaluate, logged_in
from .term import Term
from .variable import TrainingRows, Variable

_FENCE = 1.5  # times the distance between the outer deciles; for a normal column, 5 deviations out
_SPANNED = 1e-7  # the share of a number's spread that earlier slopes may leave


@record("Number", "label sources identity expression")
@dataclass(frozen=True)
class Number(Term):
    """One slope, in the value's own units."""

    expression: Expression | None = None  # None for its one column as it stands

    @classmethod
    def of(
        cls, label: str, expression: Expression, rows: TrainingRows, on_clock: bool = False
    ) -> Self:
        """Return the value of an expression. Dates give the days elapsed, or those `on_clock`."""
        if expression[0] == "column":
            column = rows.data.columns[expression[1]]
            if expression[1] in rows.dates:
                expression = ("days" if on_clock else "elapsed", expression)
            else:
                warn_of_packed_dates(column)
        return cls(label, columns_of(expression), expression)

    @property
    def is_date(self) -> bool:
        """Whether its values are days since 1970."""
        return self.expression is not None and self.expression[0] in ("days", "elapsed")

    @property
    def curved_in(self) -> tuple[int, ...]:
        return () if self.expression is None else curved_in(self.expression)

    @property
    def logged_in(self) -> tuple[int, ...]:
        return () if self.expression is None else logged_in(self.expression)

    def values(self, data: Data) -> Array:
        """Return each row's number."""
        return evaluate(self.expression or ("column", self.sources[0]), data, self.label)

    def has_a_slope(self, rows: TrainingRows) -> bool:
        """Tell whether the unpenalised columns of the earlier terms span it."""
        related = (term for term in rows.earlier if set(term.sources) & set(self.sources))
        slopes = [term.matrix(rows.data)[: term.n_slopes] for term in related]
        columns = np.vstack([*slopes, self.values(rows.data)])
        columns -= columns.mean(axis=1, keepdims=True)
        columns /= np.maximum(np.abs(columns).max(axis=1, keepdims=True), 1e-300)
        others, z = columns[:-1].T, columns[-1]
        rest = z - others @ np.linalg.lstsq(others, z, rcond=1e-10)[0]
        return bool(np.abs(rest).max() < _SPANNED)

    def centred(self, rows: TrainingRows) -> Self:
        """Return it less its mean over the training rows."""
        mean = float(np.average(self.values(rows.data), weights=rows.weights))
        whole = self.expression or ("column", self.sources[0])
        return replace(self, expression=("Sub", whole, ("number", mean)))

    def matrix(self, data: Data) -> Array:
        return self.values(data)[None]

    def predictor(self, data: Data, coef: Array) -> Array:
        return coef[0] * self.values(data)

    def slopes_along(self, position: int) -> Array | None:
        sign = direction(self.expression or ("column", position), position)
        return np.array([[float(sign)]]) if sign else None

    def straight_terms(self, data: Data, weights: Array) -> list[Term]:
        """Hold it within fences that only a long tail passes, and near its training range.

        The margin of half that range leaves room for an effect's step from the outermost rows.
        """
        distinct = np.unique(self.values(data))
        low, high = distinct[len(distinct) // 10], distinct[-1 - len(distinct) // 10]
        reach, margin = _FENCE * high - _FENCE * low, distinct[-1] / 2 - distinct[0] / 2
        ends = max(distinct[0] - margin, low - reach), min(distinct[-1] + margin, high + reach)
        whole = self.expression or ("column", self.sources[0])
        return [replace(self, expression=("clip", whole, *(("number", float(x)) for x in ends)))]


@dataclass(frozen=True)
class NumberVariable(Variable):
    """Arithmetic, as in ``log(x)`` or ``I(x - 40)``."""

    call = "I"

    def build(self, rows: TrainingRows) -> list[Term]:
        return [Number(self.label, self.sources, self.expression)]
