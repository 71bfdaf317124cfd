"""The penalised log-likelihood of several linear predictors, with its score and information."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._likelihood.family import Likelihood, RowDerivatives
from .._spans import block_diagonal, chunks, consecutive
from .._typing import Array
from .block import Block


class LevelInformation(NamedTuple):
    """The information that involves the eliminated effects. Different levels share none."""

    within: Array  # (level, effect, effect)
    cross: Array  # (level, effect, dense coefficient)


class Evaluation(NamedTuple):
    """The objective at one point."""

    value: float
    score: Array  # for all of theta
    information: Array  # (p, p), of the dense coefficients; the penalty alone below order 2
    by_level: LevelInformation | None = None


@dataclass(frozen=True)
class Objective:
    """What the fit maximises.

    As in GAMLSS (Rigby and Stasinopoulos 2005), each parameter has its own linear predictor::

        l_p(theta) = sum_i w_i l(y_i; eta_i) - theta' S theta / 2,    eta_j = X_j theta_j
        score_j = X_j' W dl/deta_j - S_j theta_j
        information_jk = X_j' W (-d2l / deta_j deta_k) X_k + S_jk

    theta holds the p coefficients of the dense blocks, and then the effects of the eliminated
    ones, level by level.

    Attributes
    ----------
    blocks : sequence of Block
        One dense block for each part. The first parts have a predictor each, and an intercept.
    shared : sequence of tuples
        For each later part, such as the precision, the predictors that it adds to.
    eliminated : sequence of Block
        Sparse blocks of one grouping factor, at most one in each part. See `schur`.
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
    eliminated: Sequence[Block] = ()
    weights: Array | None = None
    frequency: float = 1.0
    offset: Array | None = None
    adjustment: tuple[Likelihood, Array] | None = None
    sampling_weights: bool = False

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
        return len(self.penalty) + sum(len(block) * block.n_levels for block in self.eliminated)

    @property
    def row_weights(self) -> Array | float:
        """The weights, or 1 if there are none."""
        return 1.0 if self.weights is None else self.weights

    @cached_property
    def penalty(self) -> Array:
        """S for the dense coefficients, of shape (p, p)."""
        return block_diagonal(*(block.penalty for block in self.blocks))

    @cached_property
    def spans(self) -> list[slice]:
        """The place of each part's dense coefficients in theta."""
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
            eliminated=[block.take(rows) for block in self.eliminated],
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            adjustment=self.adjustment and (self.adjustment[0], self.adjustment[1][rows]),
        )

    def effects(self, theta: Array) -> list[tuple[Block, Array]]:
        """Return each eliminated block with a view of its effects, of shape (n_levels, k)."""
        if not self.eliminated:
            return []
        effects = theta[len(self.penalty) :].reshape(self.eliminated[0].n_levels, -1)
        spans = consecutive(map(len, self.eliminated))
        return [(b, effects[:, span]) for b, span in zip(self.eliminated, spans, strict=True)]

    def changes(self, theta: Array) -> list[Array]:
        """Return the linear predictors without the offset. A constant one has length 1."""
        n = self.n_predictors
        shares = [
            block.times(theta[span]) if len(block) > 1 or k >= n else theta[span]
            for k, (span, block) in enumerate(zip(self.spans, self.blocks, strict=True))
        ]
        for block, effects in self.effects(theta):
            shares[block.part] = shares[block.part] + block.times(effects)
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

    def _derivatives(self, theta: Array, order: int, expected: bool) -> RowDerivatives:
        """Return each row's derivatives in the share of each part, shared ones included."""
        etas = self.predictors(theta)
        rows = self.likelihood.derivatives(self.y, etas, order, expected)
        if self.adjustment is not None:
            function, y = self.adjustment
            rows = rows.plus(function.derivatives(y, etas, order, expected))
        _, score, information = rows
        for j, fed in enumerate(self.shared, start=self.n_predictors):
            score.append(sum(score[k] for k in fed))  # type: ignore[arg-type]
            for i in range(j + 1) if information else ():
                information[i, j] = sum(information[min(i, k), max(i, k)] for k in fed)  # type: ignore[assignment]
        return rows

    def _chunks(self) -> Iterator[tuple[slice, Self]]:
        slices = chunks(self.n_rows)
        return ((rows, self if len(slices) == 1 else self.take(rows)) for rows in slices)

    def evaluate(self, theta: Array, order: int = 1, expected: bool = False) -> Evaluation:
        """Return the value and score, and at `order` 2 the observed or `expected` information."""
        dense, spans = theta[: len(self.penalty)], self.spans
        score = -self.penalty @ dense
        value = 0.5 * float(dense @ score)
        information = self.penalty.copy() if order == 2 else self.penalty
        n_kept = 1 + len(self.blocks) if order == 2 else 1
        kept = np.empty((len(self.eliminated), n_kept, self.n_rows))
        for rows, chunk in self._chunks():
            by_row, weighted = chunk._derivatives(theta, order, expected), chunk.blocks
            if chunk.weights is not None:
                weighted = [block.weighted(chunk.weights) for block in chunk.blocks]
            value += float((by_row.value * weighted[0].columns[0]).sum())  # the intercept's
            for span, block, row_score in zip(spans, weighted, by_row.score, strict=True):
                score[span] += block.transposed_times(row_score)
            for (i, j), row_information in by_row.information.items():
                product = chunk.blocks[i].cross(weighted[j], row_information)
                information[spans[i], spans[j]] += product
                if i != j:
                    information[spans[j], spans[i]] += product.T
            for derivatives, i in zip(kept, (b.part for b in self.eliminated), strict=True):
                derivatives[0, rows] = by_row.score[i]
                for j in range(n_kept - 1):
                    derivatives[1 + j, rows] = by_row.information[min(i, j), max(i, j)]
        dense_part = Evaluation(value, score, information)
        return self._with_effects(dense_part, theta, kept) if self.eliminated else dense_part

    def _with_effects(self, dense: Evaluation, theta: Array, kept: Array) -> Evaluation:
        """Add the eliminated blocks' share, in one pass, since a level's rows may be anywhere.

        `kept` has shape (block, derivative, row). It holds the score in each block's part and, at
        order 2, the information between that part and each part.
        """
        kept *= self.row_weights
        pairs = list(zip(self.eliminated, kept, strict=True))
        penalty = block_diagonal(*(block.penalty for block in self.eliminated))
        effects = theta[len(self.penalty) :].reshape(-1, len(penalty))
        shrinkage, by_level = effects @ penalty, None
        score = np.hstack([block.transposed_times(rows[0]) for block, rows in pairs]) - shrinkage
        if kept.shape[1] > 1:
            within, cross = (
                np.block([[x.cross(z, rows[1 + z.part]) for z in others] for x, rows in pairs])
                for others in (self.eliminated, self.blocks)
            )
            by_level = LevelInformation(within + penalty, np.ascontiguousarray(cross))
        value = dense.value - 0.5 * float(np.sum(shrinkage * effects))
        return Evaluation(value, np.r_[dense.score, score.ravel()], dense.information, by_level)

    def row_scores(self, theta: Array) -> Array:
        """Return each row's weighted score in the dense coefficients, of shape (p, n_rows)."""
        scores = np.empty((len(self.penalty), self.n_rows))
        for rows, chunk in self._chunks():
            by_part = chunk._derivatives(theta, 1, False).score
            for span, block, row_score in zip(self.spans, chunk.blocks, by_part, strict=True):
                scores[span, rows] = block.columns * row_score
        scores *= self.row_weights
        return scores
