"""Orthogonal polynomials of a number."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from .._records import record
from .._tables.schema import Data
from .._typing import Array
from .formula.calls import Call
from .number import Number
from .term import Term
from .variable import TrainingRows, Variable

_HIGHEST_DEGREE = 20


@record("Polynomial", "label sources identity number centres lengths")
@dataclass(frozen=True)
class Polynomial(Term):
    """Powers that are centred and orthonormal over the training rows, as those of R's `poly` are.

    They follow the three-term recurrence of Forsythe (1957), from ``p_0 = 1 / lengths[0]``::

        lengths[k + 1] p_{k+1}(x) = (x - centres[k]) p_k(x) - lengths[k] p_{k-1}(x)
    """

    number: Number
    centres: Array  # (degree,)
    lengths: Array  # (degree + 1,)

    @property
    def inner(self) -> list[Term]:
        return [self.number]

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{k + 1}]" for k in range(len(self.centres))]

    @property
    def curved_in(self) -> tuple[int, ...]:
        return self.sources if len(self.centres) > 1 else self.number.curved_in

    def straight_terms(self, data: Data, weights: Array) -> list[Term]:
        (number,) = self.number.straight_terms(data, weights)
        return [replace(self, number=cast(Number, number))]

    def matrix(self, data: Data) -> Array:
        x = self.number.values(data)
        powers = [np.zeros(len(x)), np.full(len(x), 1 / self.lengths[0])]
        for k, centre in enumerate(self.centres):
            following = (x - centre) * powers[-1] - self.lengths[k] * powers[-2]
            powers.append(following / self.lengths[k + 1])
        return np.array(powers[2:])


@dataclass(frozen=True)
class PolynomialVariable(Variable, call="poly"):
    """``poly(x, degree)``."""

    degree: int

    @classmethod
    def from_call(cls, call: Call) -> Self:
        first, options = call.arguments("degree")
        degree = call.whole(options.get("degree"), "the degree", 1, _HIGHEST_DEGREE)
        return cls(call.expression(first), call.label, call.text, degree)

    def build(self, rows: TrainingRows) -> list[Term]:
        number, weights = Number(self.label, self.sources, self.expression), rows.weights
        x = number.values(rows.data)
        if (n_values := len(np.unique(x))) <= self.degree:
            raise ValueError(
                f"{self.label} needs more than {self.degree} distinct values, and has {n_values}. "
                "Lower the degree."
            )
        centres, lengths = [], [np.sqrt(weights.sum())]
        before, now = np.zeros(len(x)), np.full(len(x), 1 / lengths[0])
        for _ in range(self.degree):
            centres.append(weights @ (x * now**2))
            following = (x - centres[-1]) * now - lengths[-1] * before
            lengths.append(np.sqrt(weights @ following**2))
            before, now = now, following / lengths[-1]
        return [Polynomial(self.label, self.sources, number, np.array(centres), np.array(lengths))]
