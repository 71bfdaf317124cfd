"""The penalised log-likelihood of several linear predictors, with its score and information."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._likelihood.family import Likelihood, RowDerivatives
from .._spans import block_diagonal, chunks, consecutive
from .._typing import Array
from .block import Block, DesignColumns, weighted_product

_SPARSE_ROWS = 2**17  # in a chunk, since each one pays for mixing the columns


class Evaluation(NamedTuple):
    """The objective at one point."""

    value: float
    score: Array
    information: Array  # the penalty alone below order 2


@dataclass(frozen=True)
class Objective:
    """What the fit maximises.

    As in GAMLSS (Rigby and Stasinopoulos 2005), each parameter has its own linear predictor::

        l_p(theta) = sum_i w_i l(y_i; eta_i) - theta' S theta / 2,    eta_j = X_j theta_j
        score_j = X_j' W dl/deta_j - S_j theta_j
        information_jk = X_j' W (-d2l / deta_j deta_k) X_k + S_jk

    theta holds the coefficients of the blocks. `mixed.laplace` extends this to random effects.

    Attributes
    ----------
    blocks : sequence of Block
        One block for each part. The first parts have a predictor each, and an intercept.
    shared : sequence of tuples
        For each later part, such as the precision, the predictors that it adds to.
    weights : ndarray of shape (n_rows,) or None
        They average 1, so that tolerances do not depend on their scale.
    frequency : float
        The number of observations that a row of weight 1 stands for. The penalised log-likelihood
        of the user's data is this times l_p.
    sampling_weights : bool
        Whether the weights tell the importance of rows, so that each row is one observation.
    offset : ndarray of shape (n_rows,) or None
        It is added to the first predictor.
    adjustment : tuple or None
        A further function of each row's predictors, and its y. See `reml`.
    """

    likelihood: Likelihood
    y: Array
    blocks: Sequence[Block]
    shared: Sequence[tuple[int, ...]] = ()
    weights: Array | None = None
    frequency: float = 1.0
    offset: Array | None = None
    adjustment: tuple[Likelihood, Array] | None = None
    sampling_weights: bool = False

    least_tolerance: ClassVar[float] = 0.0  # a rise in the value that is too small to be seen

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def n_predictors(self) -> int:
        """The number of linear predictors."""
        return len(self.blocks) - len(self.shared)

    @property
    def size(self) -> int:
        """The length of theta."""
        return len(self.penalty)

    @property
    def n_coefficients(self) -> int:
        """How much of theta belongs to the blocks."""
        return self.spans[-1].stop

    @property
    def row_weights(self) -> Array | float:
        """The weights, or 1 if there are none."""
        return 1.0 if self.weights is None else self.weights

    @property
    def observations_in_a_row(self) -> float:
        """The `frequency` as evidence, which the scale of sampling weights does not change."""
        return 1.0 if self.sampling_weights else self.frequency

    @property
    def copies(self) -> Array | float:
        """The number of observations that each row is."""
        return 1.0 if self.sampling_weights else self.row_weights * self.frequency

    @cached_property
    def penalty(self) -> Array:
        """S, for all of theta."""
        return block_diagonal(*(block.penalty for block in self.blocks))

    @cached_property
    def spans(self) -> list[slice]:
        """The place of each part's coefficients in theta."""
        return consecutive(map(len, self.blocks))

    @cached_property
    def feeds(self) -> list[tuple[int, ...]]:
        """The predictors that each part adds to."""
        return [*((k,) for k in range(self.n_predictors)), *self.shared]

    def take(self, rows: slice | Array) -> Self:
        """Return the same objective on some of the rows."""
        return replace(
            self,
            y=self.y[rows],
            blocks=[block.take(rows) for block in self.blocks],
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            adjustment=self.adjustment and (self.adjustment[0], self.adjustment[1][rows]),
        )

    def places_of(self, part: int) -> Array:
        """Return all the places in theta that belong to one part."""
        return np.arange(self.size)[self.spans[part]]

    def renewed(self, theta: Array, last: "Objective") -> Self:
        """Return it with what the `last` round held, such as nodes, taken afresh about `theta`."""
        return self

    def is_stale(self, theta: Array) -> bool:
        """Tell whether `theta` is so far from where it was `renewed` that the round should end."""
        return False

    def restricted(self, theta: Array) -> Self:
        """Return the objective with what REML adds for any random effects, about `theta`."""
        return self

    def adjusted_like(self, other: "Objective") -> Self:
        """Return the objective with the REML adjustments of another, and whatever else it holds."""
        return replace(self, adjustment=other.adjustment)

    def between(self, last: "Objective", share: float) -> Self:
        """Return it with its adjustments only a `share` of the way from the `last` round's."""
        if not (self.adjustment and last.adjustment):
            return self
        (function, new), old = self.adjustment, last.adjustment[1]
        return replace(self, adjustment=(function, old + share * (new - old)))

    def absorbed(
        self, theta: Array, weights: Array, own: bool
    ) -> tuple[DesignColumns, Array, Array | float]:
        """Return mu's columns and penalty, with any random effects absorbed at these `weights`.

        If `own` is true, the third result is the variance that those effects give each row's mu.
        """
        return self.blocks[0].columns, self.blocks[0].penalty, 0.0

    def jump(self, theta: Array) -> Array | None:
        """Offer a higher point than `theta` that its score does not lead to."""
        return None

    def shares(self, theta: Array) -> list[Array]:
        """Return what each part's coefficients add. A constant share has length 1."""
        return [
            theta[span] @ x.columns if len(x) > 1 or k >= self.n_predictors else theta[span]
            for k, (span, x) in enumerate(zip(self.spans, self.blocks, strict=True))
        ]

    def changes(self, theta: Array) -> list[Array]:
        """Return what the coefficients add to each linear predictor."""
        n, shares = self.n_predictors, self.shares(theta)
        for share, fed in zip(shares[n:], self.shared, strict=True):
            for k in fed:
                shares[k] = shares[k] + share
        return shares[:n]

    def predictors(self, theta: Array) -> list[Array]:
        """Return the linear predictors. A constant one has length 1."""
        etas = self.changes(theta)
        if self.offset is not None:
            etas[0] = etas[0] + self.offset
        return etas

    def derivatives(
        self, etas: list[Array], order: int, expected: bool, run: slice | Array = slice(None)
    ) -> RowDerivatives:
        """Return the derivatives in the share of each part, on a `run` of rows with these etas."""
        rows = self.likelihood.derivatives(self.y[run], etas, order, expected)
        if self.adjustment is not None:
            function, y = self.adjustment
            rows = rows.plus(function.derivatives(y[run], etas, order, expected))
        _, score, information = rows
        for j, fed in enumerate(self.shared, start=self.n_predictors):
            score.append(sum(score[k] for k in fed))  # type: ignore[arg-type]
            for i in range(j + 1) if information else ():
                information[i, j] = sum(information[min(i, k), max(i, k)] for k in fed)  # type: ignore[assignment]
        return rows

    def _chunks(self) -> Iterator[tuple[slice, Self]]:
        is_sparse = any(block.is_sparse for block in self.blocks)
        slices = chunks(self.n_rows, _SPARSE_ROWS) if is_sparse else chunks(self.n_rows)
        return ((rows, self.take(rows) if slices[1:] else self) for rows in slices)

    def evaluate(self, theta: Array, order: int = 1, expected: bool = False) -> Evaluation:
        """Return the value and score, and at `order` 2 the observed or `expected` information."""
        score, spans = -self.penalty @ theta, self.spans
        value = 0.5 * float(theta @ score)
        information = self.penalty.copy() if order == 2 else self.penalty
        for _, chunk in self._chunks():
            by_row = chunk.derivatives(chunk.predictors(theta), order, expected)
            columns = [block.columns for block in chunk.blocks]
            weights = np.ones(chunk.n_rows) if chunk.weights is None else chunk.weights
            value += float((by_row.value * weights).sum())
            for span, x, row_score in zip(spans, columns, by_row.score, strict=True):
                score[span] += x @ (row_score if chunk.weights is None else row_score * weights)
            for (i, j), row_information in by_row.information.items():
                if chunk.weights is not None or np.shape(row_information) != weights.shape:
                    row_information = weights * row_information
                product = weighted_product(columns[i], row_information, columns[j])
                information[spans[i], spans[j]] += product
                if i != j:
                    information[spans[j], spans[i]] += product.T
        return Evaluation(value, score, information)

    def by_row(self, theta: Array) -> tuple[float, list[Array]]:
        """Return the value without the penalty, and each row's weighted score in each part."""
        value, scores = 0.0, np.empty((len(self.blocks), self.n_rows))
        for rows, chunk in self._chunks():
            terms = chunk.derivatives(chunk.predictors(theta), 1, False)
            value += float(np.sum(terms.value * chunk.row_weights))
            for k, score in enumerate(terms.score):
                scores[k, rows] = score * chunk.row_weights
        return value, list(scores)

    def row_scores(self, theta: Array) -> Array:
        """Return each row's weighted score, of shape (size, n_rows)."""
        pairs = zip(self.blocks, self.by_row(theta)[1], strict=True)
        return np.vstack([block.dense * by_row for block, by_row in pairs])
