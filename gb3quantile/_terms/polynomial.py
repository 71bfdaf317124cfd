"""Orthogonal polynomials of a number."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._tables.schema import Data
from .._typing import Array
from .number import Number
from .term import Term


@dataclass(frozen=True)
class Polynomial(Term):
    """Powers that are orthonormal over the training rows, as R's are, and centred."""

    number: Number
    centres: Array  # of the three-term recurrence
    lengths: Array

    @classmethod
    def learn(cls, number: Number, degree: int, data: Data, weights: Array) -> Self:
        """Find the recurrence from the training rows."""
        x = number.values(data)
        if (n_values := len(np.unique(x))) <= degree:
            raise ValueError(
                f"{number.label} needs more than {degree} distinct values, and has {n_values}. "
                "Lower the degree."
            )
        centres, lengths = [], [np.sqrt(weights.sum())]
        before, now = np.zeros(len(x)), np.full(len(x), 1 / lengths[0])
        for _ in range(degree):
            centres.append(weights @ (x * now**2))
            following = (x - centres[-1]) * now - lengths[-1] * before
            lengths.append(np.sqrt(weights @ following**2))
            before, now = now, following / lengths[-1]
        return cls(number.label, number.sources, number, np.array(centres), np.array(lengths))

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{k + 1}]" for k in range(len(self.centres))]

    def matrix(self, data: Data) -> Array:
        x = self.number.values(data)
        rows = [np.zeros(len(x)), np.full(len(x), 1 / self.lengths[0])]
        for k, centre in enumerate(self.centres):
            rows.append(
                ((x - centre) * rows[-1] - self.lengths[k] * rows[-2]) / self.lengths[k + 1]
            )
        return np.array(rows[2:])
