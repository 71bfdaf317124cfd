"""Adaptive Gauss-Hermite quadrature over each level's effects (Liu and Pierce 1994).

It takes the place of the Laplace approximation where that has a false maximum, if there is one
grouping factor with few effects. The nodes are held during a round of performance iteration. The
effects at a node are then just more columns, whose coefficients are the root L, so the score is a
posterior mean over the nodes, and the information follows from the identity of Louis (1982).
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from ..._math.quadrature import hermite
from ..._typing import Array
from ..objective import Evaluation, Objective
from .cholesky import Cholesky, Pattern
from .information import Columns, dense_columns, gram
from .laplace import LaplaceObjective
from .mode import Mode, RowTerms, row_terms, shifted
from .random_design import RandomDesign

_NODES = {1: 31, 2: 13}  # by the number of effects


class Rule(NamedTuple):
    """Nodes for the levels of one factor, with every other effect at its mode."""

    effects: Array  # (node, effect): all of v
    log_weights: Array  # (node, level), with the prior's density
    laplace: Array  # (level,): the log weight that the Laplace approximation gives the mode

    @classmethod
    def about(cls, mode: Mode, grouping: Hashable, n_nodes: int, n_axes: int) -> Self:
        """Centre and scale a product rule for each level, along its first few axes."""
        random = mode.objective.random
        own = [k for k, block in enumerate(random.blocks) if block.grouping == grouping]
        columns = np.r_[tuple(random.column_spans[k] for k in own)]
        alone = RandomDesign([random.blocks[k] for k in own])
        loadings, information = mode.loadings[columns], mode.rows.information
        inverse = Cholesky.of(alone, Pattern.of(alone), loadings, information).leading
        points = np.array(list(product(np.transpose(hermite(n_nodes)), repeat=n_axes)))
        nodes, weights = points[:, :, 0], points[:, :, 1].prod(axis=1)
        places = np.r_[tuple(random.effect_spans[k] for k in own)]
        centre = mode.effects[places].reshape(inverse.shape[1:])
        moved = centre + np.einsum("ka,abg->kbg", nodes, inverse[:n_axes])
        effects = np.tile(mode.effects, (len(nodes), 1))
        effects[:, places] = moved.reshape(len(nodes), -1)
        log_scale = np.log(np.diagonal(inverse)).sum(axis=1)
        by_node = np.log(weights) + np.square(nodes).sum(axis=1) / 2
        log_weights = by_node[:, None] + log_scale - np.square(moved).sum(axis=1) / 2
        return cls(effects, log_weights, log_scale - np.square(centre).sum(axis=0) / 2)


@dataclass(frozen=True, kw_only=True)
class QuadratureObjective(LaplaceObjective):
    """The marginal log-likelihood by one `rule`, whose effects are those that L multiplies."""

    rule: Rule | None = None

    @classmethod
    def instead_of(cls, laplace: LaplaceObjective, theta: Array) -> Self | None:
        """Return it with its nodes about `theta`, or None if the effects are too many."""
        if not len(laplace.random.parts) == laplace.random.n_leading <= max(_NODES):
            return None
        given = {x.name: getattr(laplace, x.name) for x in fields(laplace)}
        return replace(cls(**given), modes=[]).renewed(theta)

    @property
    def approximation(self) -> str:
        return "quadrature"

    def _matrices(self, theta: Array) -> list[Array]:
        pairs = self.random.with_parameters(theta[self.n_coefficients :])
        return [block.matrix(own) for block, own in pairs]

    def renewed(self, theta: Array) -> Self:
        q, grouping = self.random.n_leading, self.random.blocks[0].grouping
        rule = Rule.about(self.mode(theta), grouping, _NODES[q], q)
        decompositions = map(np.linalg.eigh, self._matrices(theta))
        signs = [axes * np.where(sizes < 0, -1, 1) @ axes.T for sizes, axes in decompositions]
        effects = self.random.transformed(signs, rule.effects)  # since A is L without its signs
        return replace(self, rule=rule._replace(effects=effects))

    def adjusted_like(self, other: Objective) -> Self:
        assert isinstance(other, QuadratureObjective)
        return replace(super().adjusted_like(other), rule=other.rule)

    def _at_nodes(self, theta: Array, order: int) -> Iterator[tuple[RowTerms, list[Columns]]]:
        """Yield the rows' derivatives at each node, with the columns of all of theta there."""
        assert self.rule is not None
        random, p, fixed = self.random, self.n_coefficients, self.without_effects(theta)
        loadings = random.loadings(self._matrices(theta))
        for v in self.rule.effects:
            designs = dense_columns(self)
            for block, span, own in zip(
                random.blocks, random.parameter_spans, random.by_block(v), strict=True
            ):
                values = np.einsum("jan,an->jn", block.basis @ own[:, block.codes], block.columns)
                designs.append(Columns(block.part, slice(p + span.start, p + span.stop), values))
            yield row_terms(self, shifted(self, fixed, random.times(loadings, v)), order), designs

    def _posterior(self, theta: Array) -> tuple[float, Array, Array]:
        """Return the value, the nodes' weights as (node, level), and each level's score there."""
        assert self.rule is not None
        codes, values, scores = self.random.blocks[0].codes, [], []
        for rows, designs in self._at_nodes(theta, 1):
            values.append(np.bincount(codes, rows.value))
            scores.append(
                [np.bincount(codes, x) for part, _, xs in designs for x in xs * rows.score[part]]
            )
        logs = np.nan_to_num(values, nan=-np.inf) + self.rule.log_weights
        totals = logsumexp(logs, axis=0)
        return float(totals.sum()), np.exp(logs - totals), np.nan_to_num(scores)

    def _unpenalised(self, mode: Mode, order: int, expected: bool) -> Evaluation:
        theta, p, information = mode.theta, self.n_coefficients, np.zeros_like(self.penalty)
        value, weights, scores = self._posterior(theta)
        by_level = np.einsum("kg,kjg->jg", weights, scores)
        score = by_level.sum(axis=1)
        if self.restriction is not None:
            added, gradients = self.restriction.at(mode)
            value, score[p:] = value + added, score[p:] + self.random.score(theta[p:], gradients)
        if order == 2 and expected:
            information = self._working(mode, self._value_and_gradients(mode)[1])
        elif order == 2:
            codes, nodes = self.random.blocks[0].codes, self._at_nodes(theta, 2)
            for (rows, designs), weight, own in zip(nodes, weights, scores, strict=True):
                by_row = np.nan_to_num(rows.information) * weight[codes]
                information += gram(designs, by_row, self.size)
                information -= (own - by_level) * weight @ (own - by_level).T
            information = self._made_positive(information, self._scales(mode))
        return Evaluation(value, score, information)

    def log_likelihood(self, theta: Array) -> float:
        return self.renewed(theta)._posterior(theta)[0] / self.frequency

    def row_scores(self, theta: Array) -> Array:
        codes, scores = self.random.blocks[0].codes, np.zeros((self.size, self.n_rows))
        for (rows, designs), weight in zip(
            self._at_nodes(theta, 1), self._posterior(theta)[1], strict=True
        ):
            for part, span, values in designs:
                scores[span] += values * np.nan_to_num(rows.score[part]) * weight[codes]
        return scores / self.frequency
