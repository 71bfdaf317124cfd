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

    def plus(self, other: "RowTerms") -> "RowTerms":
        """Return the sum of two functions' terms."""
        scores = [a + b for a, b in zip(self.score, other.score, strict=True)]
        both = {pair: x + other.information.get(pair, 0.0) for pair, x in self.information.items()}
        return RowTerms(self.value + other.value, scores, both)


class RowFunction(Protocol):
    """A function of one row's linear predictors."""

    def terms(self, y: Array, etas: list[Array], order: int, expected: bool) -> RowTerms:
        """Return the log-likelihood and its derivatives up to `order`, 1 or 2."""


class Likelihood(RowFunction, Protocol):
    """A distribution for one row. Its expected information may be a stand-in that steers a fit."""

    def fisher(self) -> "Likelihood":
        """Return the same likelihood, with an expected information that is fit to be reported."""


class Groups(NamedTuple):
    """A grouping factor that is never made dense. Each level has an effect in each of `parts`."""

    codes: Array
    n_levels: int
    parts: tuple[int, ...]
    precisions: Array  # of the normal prior, for each of those parts


class GroupInformation(NamedTuple):
    """The information that involves the effects of `Groups`. Different levels share none."""

    own: Array  # (level, effect, effect)
    cross: Array  # (level, effect, other coefficient)


class Evaluation(NamedTuple):
    """The penalised log-likelihood at one point."""

    value: float
    score: Array
    information: Array  # of the designs' coefficients; the penalty alone below order 2
    groups: GroupInformation | None = None


@dataclass(frozen=True)
class Objective:
    """What the fit maximises.

    Each part has a design, stored as (coefficient, row), and adds to the predictors that `feeds`
    lists for it. The first parts are the predictors' own, and start with an intercept. `offset`
    is added to the first predictor. `penalty` is the matrix P in ``- theta' P theta / 2``. The
    effects of `groups` follow the designs' coefficients in theta, level by level.
    """

    likelihood: Likelihood
    y: Array
    designs: Sequence[Array]
    penalty: Array
    weights: Array | None = None
    offset: Array | None = None
    shared: Sequence[tuple[int, ...]] = ()  # what each part beyond the predictors' own adds to
    groups: Groups | None = None
    adjustment: tuple[RowFunction, Array] | None = None  # a further function of each row, and its y

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def n_predictors(self) -> int:
        """The number of linear predictors."""
        return len(self.designs) - len(self.shared)

    @property
    def size(self) -> int:
        """The length of theta."""
        groups = self.groups
        return len(self.penalty) + (0 if groups is None else groups.n_levels * len(groups.parts))

    @cached_property
    def parts(self) -> list[slice]:
        """The place of each design's coefficients in theta."""
        return consecutive(len(design) for design in self.designs)

    @cached_property
    def feeds(self) -> list[tuple[int, ...]]:
        """The predictors that each part adds to."""
        return [*((k,) for k in range(self.n_predictors)), *self.shared]

    def subset(self, rows: Array) -> Self:
        """Return the same objective on some of the rows."""
        groups, adjustment = self.groups, self.adjustment
        return replace(
            self,
            y=self.y[rows],
            designs=[design.take(rows, axis=1) for design in self.designs],
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            groups=None if groups is None else groups._replace(codes=groups.codes[rows]),
            adjustment=None if adjustment is None else (adjustment[0], adjustment[1][rows]),
        )

    def effects(self, theta: Array) -> Array:
        """Return the effects of the groups, as (level, effect)."""
        return theta[len(self.penalty) :].reshape(self.groups.n_levels if self.groups else 0, -1)

    def changes(self, theta: Array, rows: slice = slice(None)) -> list[Array]:
        """Return the linear predictors without the offset. A constant one has length 1."""
        n = self.n_predictors
        shares = [
            theta[part] @ design[:, rows] if len(design) > 1 or k >= n else theta[part]
            for k, (part, design) in enumerate(zip(self.parts, self.designs, strict=True))
        ]
        if self.groups is not None:
            effects = self.effects(theta)[self.groups.codes[rows]]
            for k, part in enumerate(self.groups.parts):
                shares[part] = shares[part] + effects[:, k]
        for share, fed in zip(shares[n:], self.shared, strict=True):
            for k in fed:
                shares[k] = shares[k] + share
        return shares[:n]

    def predictors(self, theta: Array, rows: slice = slice(None)) -> list[Array]:
        """Return the linear predictors. A constant one has length 1."""
        etas = self.changes(theta, rows)
        if self.offset is not None:
            etas[0] = etas[0] + self.offset[rows]
        return etas

    def _by_part(self, terms: RowTerms) -> RowTerms:
        """Extend derivatives in the predictors to the shared parts."""
        score, information = list(terms.score), dict(terms.information)
        for j, fed in enumerate(self.shared, start=self.n_predictors):
            score.append(sum(score[k] for k in fed))  # type: ignore[arg-type]
            for i in range(j + 1) if information else ():
                information[i, j] = sum(information[min(i, k), max(i, k)] for k in fed)  # type: ignore[assignment]
        return RowTerms(terms.value, score, information)

    def _blocks(
        self, theta: Array, order: int, expected: bool = False
    ) -> Iterator[tuple[slice, list[Array], RowTerms]]:
        for start in range(0, self.n_rows, BLOCK):
            rows = slice(start, start + BLOCK)
            etas = self.predictors(theta, rows)
            terms = self.likelihood.terms(self.y[rows], etas, order, expected)
            if self.adjustment is not None:
                function, y = self.adjustment
                terms = terms.plus(function.terms(y[rows], etas, order, expected))
            yield rows, [design[:, rows] for design in self.designs], self._by_part(terms)

    def evaluate(self, theta: Array, order: int = 1, expected: bool = False) -> Evaluation:
        """Return the value and score, and at order 2 the observed or expected information."""
        dense = theta[: len(self.penalty)]
        score = -self.penalty @ dense
        value = 0.5 * float(dense @ score)
        information = self.penalty.copy() if order == 2 else self.penalty
        grouped = () if self.groups is None else self.groups.parts
        kept = np.empty((len(grouped), 1 + len(self.designs) * (order == 2), self.n_rows))
        for rows, designs, terms in self._blocks(theta, order, expected):
            weighted = designs
            if self.weights is not None:
                weighted = [design * self.weights[rows] for design in designs]
            value += float((terms.value * weighted[0][0]).sum())
            for part, design, row_score in zip(self.parts, weighted, terms.score, strict=True):
                score[part] += design @ row_score
            for (i, j), row_information in terms.information.items():
                block = designs[i] @ (weighted[j] * row_information).T
                information[self.parts[i], self.parts[j]] += block
                if i != j:
                    information[self.parts[j], self.parts[i]] += block.T
            for derivatives, i in zip(kept, grouped, strict=True):
                derivatives[0, rows] = terms.score[i]
                for j in range(len(derivatives) - 1):
                    derivatives[1 + j, rows] = terms.information[min(i, j), max(i, j)]
        found = Evaluation(value, score, information)
        return found if self.groups is None else self._with_groups(found, theta, self.groups, kept)

    def _with_groups(
        self, found: Evaluation, theta: Array, groups: Groups, kept: Array
    ) -> Evaluation:
        """Add the groups' share. `kept` has their rows' score, then information with each part."""

        def total(by_row: Array) -> Array:
            return np.bincount(groups.codes, by_row, groups.n_levels)

        if self.weights is not None:
            kept *= self.weights
        effects = self.effects(theta)
        pull = effects * groups.precisions
        score = np.column_stack([total(derivatives[0]) for derivatives in kept]) - pull
        information = None
        if kept.shape[1] > 1:
            own = np.array([[total(d[1 + j]) for j in groups.parts] for d in kept])
            cross = np.array(
                [
                    [total(x * d[1 + j]) for j, design in enumerate(self.designs) for x in design]
                    for d in kept
                ]
            )
            own = own.transpose(2, 0, 1) + np.diag(groups.precisions)
            information = GroupInformation(own, np.ascontiguousarray(cross.transpose(2, 0, 1)))
        value = found.value - 0.5 * float(np.sum(pull * effects))
        return Evaluation(value, np.r_[found.score, score.ravel()], found.information, information)

    def row_scores(self, theta: Array) -> Array:
        """Return each row's weighted score in the designs' coefficients, as (coefficient, row)."""
        scores = np.empty((len(self.penalty), self.n_rows))
        for rows, designs, terms in self._blocks(theta, 1):
            for part, design, row_score in zip(self.parts, designs, terms.score, strict=True):
                scores[part, rows] = design * row_score
        if self.weights is not None:
            scores *= self.weights
        return scores
