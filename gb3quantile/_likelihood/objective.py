"""A penalised log-likelihood with several linear predictors, summed over rows in blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._spans import consecutive
from .._typing import Array

# Rows a block: enough to hide the cost of a NumPy call, few enough to stay in cache.
BLOCK = 8192


class RowTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives with respect to the linear predictors."""

    value: Array
    score: list[Array]
    information: dict[tuple[int, int], Array]  # minus the second derivatives; upper triangle


class Likelihood(Protocol):
    """A distribution for one row, given its linear predictors."""

    def terms(self, y: Array, etas: list[Array], order: int, expected: bool) -> RowTerms:
        """Return the log-likelihood and its derivatives up to `order`, 1 or 2."""


class Evaluation(NamedTuple):
    """The penalised log-likelihood at one point."""

    value: float
    score: Array
    information: Array  # the penalty alone below order 2


@dataclass(frozen=True)
class Objective:
    """What the fit maximises.

    Each design is stored as (coefficient, row), and its first coefficient is the intercept.
    `offset` is added to the first predictor. `penalty` is the matrix P in ``- theta' P theta / 2``.
    """

    likelihood: Likelihood
    y: Array
    designs: Sequence[Array]
    penalty: Array
    weights: Array | None = None
    offset: Array | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.y)

    @cached_property
    def parts(self) -> list[slice]:
        """The place of each predictor's coefficients in the parameter vector."""
        return consecutive(len(design) for design in self.designs)

    def subset(self, rows: Array) -> Self:
        """Return the same objective on some of the rows."""
        return replace(
            self,
            y=self.y[rows],
            designs=[design.take(rows, axis=1) for design in self.designs],
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def predictors(self, theta: Array, rows: slice = slice(None)) -> list[Array]:
        """Return the linear predictors. One with only an intercept has length 1."""
        etas = [
            theta[part] @ design[:, rows] if len(design) > 1 else theta[part]
            for part, design in zip(self.parts, self.designs, strict=True)
        ]
        if self.offset is not None:
            etas[0] = etas[0] + self.offset[rows]
        return etas

    def _blocks(
        self, theta: Array, order: int, expected: bool = False
    ) -> Iterator[tuple[slice, list[Array], RowTerms]]:
        for start in range(0, self.n_rows, BLOCK):
            rows = slice(start, start + BLOCK)
            etas = self.predictors(theta, rows)
            terms = self.likelihood.terms(self.y[rows], etas, order, expected)
            yield rows, [design[:, rows] for design in self.designs], terms

    def evaluate(self, theta: Array, order: int = 1, expected: bool = False) -> Evaluation:
        """Return the value and score, and at order 2 the observed or expected information."""
        score = -self.penalty @ theta
        value = 0.5 * float(theta @ score)
        information = self.penalty.copy() if order == 2 else self.penalty
        for rows, designs, terms in self._blocks(theta, order, expected):
            weighted = designs
            if self.weights is not None:
                weighted = [design * self.weights[rows] for design in designs]
            value += float((terms.value * weighted[0][0]).sum())
            for part, design, row_score in zip(self.parts, weighted, terms.score, strict=True):
                score[part] += design @ row_score
            for (i, j), row_information in terms.information.items():
                block = (weighted[i] * row_information) @ designs[j].T
                information[self.parts[i], self.parts[j]] += block
                if i != j:
                    information[self.parts[j], self.parts[i]] += block.T
        return Evaluation(value, score, information)

    def row_scores(self, theta: Array) -> Array:
        """Return each row's weighted score, without the penalty, as (coefficient, row)."""
        scores = np.empty((len(theta), self.n_rows))
        for rows, designs, terms in self._blocks(theta, 1):
            for part, design, row_score in zip(self.parts, designs, terms.score, strict=True):
                scores[part, rows] = design * row_score
        if self.weights is not None:
            scores *= self.weights
        return scores
