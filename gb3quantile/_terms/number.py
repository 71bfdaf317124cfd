"""A slope: of a numeric column, or of arithmetic on columns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._records import record
from .._tables.dates import utc_offsets, warn_of_packed_dates
from .._tables.schema import Data
from .._typing import Array
from .formula.expressions import Expression, columns_of, curved_in, evaluate, logged_in
from .term import Term
from .variable import TrainingRows, Variable

_FENCE = 1.5  # times the distance between the outer deciles; for a normal column, 5 deviations out


@record("Number", "label sources identity expression")
@dataclass(frozen=True)
class Number(Term):
    """One slope, in the value's own units."""

    expression: Expression | None = None  # None for its one column as it stands

    @classmethod
    def of(cls, label: str, expression: Expression, rows: TrainingRows) -> Self:
        """Return the value of an expression, which is in days if that is a column of dates."""
        if expression[0] == "column":
            column = rows.data.columns[expression[1]]
            if expression[1] in rows.dates:
                expression = ("days", expression, *(("number", x) for x in utc_offsets(column)))
            else:
                warn_of_packed_dates(column)
        return cls(label, columns_of(expression), expression)

    @property
    def is_date(self) -> bool:
        """Whether its values are days since 1970."""
        return self.expression is not None and self.expression[0] == "days"

    @property
    def curved_in(self) -> tuple[int, ...]:
        return () if self.expression is None else curved_in(self.expression)

    @property
    def logged_in(self) -> tuple[int, ...]:
        return () if self.expression is None else logged_in(self.expression)

    def values(self, data: Data) -> Array:
        """Return each row's number."""
        return evaluate(self.expression or ("column", self.sources[0]), data, self.label)

    def matrix(self, data: Data) -> Array:
        return self.values(data)[None]

    def predictor(self, data: Data, coef: Array) -> Array:
        return coef[0] * self.values(data)

    def straight_terms(self, data: Data, weights: Array) -> list[Term]:
        """Hold it within its training range, and within fences that only a long tail passes."""
        distinct = np.unique(self.values(data))
        low, high = distinct[len(distinct) // 10], distinct[-1 - len(distinct) // 10]
        reach = _FENCE * high - _FENCE * low
        ends = max(distinct[0], low - reach), min(distinct[-1], high + reach)
        whole = self.expression or ("column", self.sources[0])
        return [replace(self, expression=("clip", whole, *(("number", float(x)) for x in ends)))]


@dataclass(frozen=True)
class NumberVariable(Variable):
    """Arithmetic, as in ``log(x)`` or ``I(x - 40)``."""

    call = "I"

    def build(self, rows: TrainingRows) -> list[Term]:
        return [Number(self.label, self.sources, self.expression)]
