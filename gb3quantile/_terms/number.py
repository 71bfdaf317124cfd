"""A slope: of a numeric column, or of arithmetic on columns."""

from dataclasses import dataclass
from typing import Self

from .._records import record
from .._tables.dates import utc_offsets, warn_of_packed_dates
from .._tables.schema import Data
from .._typing import Array
from .expressions import Expression, columns_of, curved_in, evaluate, logged_in
from .term import Term
from .variable import TrainingRows, Variable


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


@dataclass(frozen=True)
class NumberVariable(Variable):
    """Arithmetic, as in ``log(x)`` or ``I(x - 40)``."""

    call = "I"

    def build(self, rows: TrainingRows) -> list[Term]:
        return [Number(self.label, self.sources, self.expression)]
