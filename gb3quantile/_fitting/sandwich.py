"""The sandwich covariance of some estimating equations.

It is ``B M B'``, where B is the inverse of the equations' slope. M is the sum of ``s s'`` over the
scores s of the rows (Huber 1967; White 1982), or of the G clusters (Liang and Zeger 1986). The
latter is multiplied by ``G / (G - 1)``. A fit's covariance has the `jackknife` in its place. Rows
in time add the covariances of `dependence.lagged`, and where there are many times, the rows of each
are summed first (Driscoll and Kraay 1998).

M is noisy in a small table, and is 0 along a direction that one row or cluster informs alone. So
the default fit raises it to the model's own value in each direction where it is less. That is the
rule of Angrist and Pischke (2009, section 8.1) to take the larger standard error, for a matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._spans import block_diagonal, consecutive
from .._typing import Array
from .block import Block, totals, weighted_product
from .dependence.allowance import Dependence
from .dependence.lagged import PartScores, between
from .jackknife import Hat
from .matrix_roots import inverse_root, matrix_root
from .mixed.information import followed_scores
from .mixed.laplace import LaplaceObjective
from .objective import Objective

SANDWICHES = ("robust", "cluster")


@dataclass(frozen=True)
class Scores:
    """Each row's weighted scores for some coefficients: a block's columns times a number.

    Everything is on the scale of an objective, whose weights average 1.
    """

    objective: Objective
    theta: Array
    blocks: Sequence[Block]
    by_row: Sequence[Array]  # for each block
    rows: Array  # a mask of the table's rows that they cover
    copies: Array | float  # the number of independent observations that each row stands for
    clusters: Array | None  # of all the table's rows, as codes from 0
    information: Array | None = None  # that they stand for, if that is not all but the penalty
    value: float | None = None  # of the objective without its penalty, if that came with them
    hats: Sequence[Hat] = ()  # of the objective's parts, once the scores are `jackknifed`
    serial: Sequence[PartScores] = ()  # the same, if they are correlated over time

    @classmethod
    def of(
        cls,
        objective: Objective,
        theta: Array,
        rows: Array,
        clusters: Array | None,
        dependence: Dependence | None = None,
    ) -> Self:
        """Return an objective's. With random effects, each group must lie within one cluster."""
        copies, blocks, information, value = objective.copies, objective.blocks, None, None
        in_time = dependence if dependence and dependence.is_serial else None
        if not isinstance(objective, LaplaceObjective):
            value, by_row = objective.by_row(theta)
        else:
            if clusters is None:
                scores, information = followed_scores(objective.mode(theta))
            else:
                scores = objective.row_scores(theta)
            blocks, by_row = [Block(scores, np.empty((0, 0)))], [np.ones(objective.n_rows)]
        clusters = in_time.cells.codes if in_time and in_time.cells.are_units else clusters
        serial = in_time.scores(objective, theta, by_row, copies) if in_time else ()
        given = objective, theta, blocks, by_row, rows, copies, clusters
        return cls(*given, information, value, serial=serial)

    @cached_property
    def jackknifed(self) -> Self:
        """The same, each raised for its leverage. Rows that share a random effect are not."""
        if self.information is not None:
            return self
        codes = None if self.clusters is None else self.clusters[self.rows]
        hats, by_row = Hat.of_parts(self.objective, self.theta, self.copies, codes), self.by_row
        if codes is None:
            by_row = [hat.inflate_rows(x) for hat, x in zip(hats, by_row, strict=True)]
        return replace(self, by_row=by_row, hats=hats)

    @cached_property
    def by_cluster(self) -> Array:
        """Their totals, raised for what the fit took from them, as (coefficient, cluster)."""
        assert self.clusters is not None
        codes, pairs = self.clusters[self.rows], zip(self.blocks, self.by_row, strict=True)
        sums = np.vstack([totals(x.columns, y, codes, int(self.n_units)) for x, y in pairs])
        raised = sums * np.sqrt(self.n_units / (self.n_units - 1))
        for hat, span in zip(self.hats, self.objective.spans, strict=False):
            raised[span] = hat.inflate_totals(sums[span])
        return raised

    @property
    def n_units(self) -> float:
        """The number of clusters or, without them, of observations."""
        if self.clusters is not None:
            return int(self.clusters.max()) + 1
        return len(self.rows) * float(np.mean(self.copies))

    def _on(self, rows: Array) -> Self:
        """Return them on those of their rows that a mask has too."""
        if (kept := rows[self.rows]).all():
            return self
        places, copies = np.flatnonzero(kept), np.broadcast_to(self.copies, len(kept))
        blocks, by_row = [x.take(places) for x in self.blocks], [x[places] for x in self.by_row]
        return replace(self, blocks=blocks, by_row=by_row, rows=rows, copies=copies[places])

    def times(self, other: Self) -> Array:
        """Return the block of M for these scores and some others."""
        return self.meat if other is self else self._product(other) + self.lagged(other)

    def lagged(self, other: Self) -> Array:
        """Return the share of that which comes from serial correlation."""
        product = np.zeros((self.objective.size, other.objective.size))
        for ours, theirs in ((x, y) for x in self.serial for y in other.serial):
            product[ours.span, theirs.span] += between(ours, theirs)
        return product

    def _product(self, other: Self) -> Array:
        if self.clusters is not None:
            return self.by_cluster @ other.by_cluster.T
        ours, theirs = self._on(other.rows), other._on(self.rows)
        down, across = (consecutive(map(len, x.blocks)) for x in (self, other))
        product = np.empty((down[-1].stop, across[-1].stop))
        for i, (left, x) in enumerate(zip(ours.blocks, ours.by_row, strict=True)):
            for j, (right, y) in enumerate(zip(theirs.blocks, theirs.by_row, strict=True)):
                product[down[i], across[j]] = (
                    product[down[j], across[i]].T
                    if other is self and j < i
                    else weighted_product(left.columns, x * y / ours.copies, right.columns)
                )
        return product

    @cached_property
    def meat(self) -> Array:
        """Their own block of M."""
        return self._product(self) + (self.own_lagged if self.serial else 0.0)

    @cached_property
    def own_lagged(self) -> Array:
        """The share of that which is `lagged`."""
        return self.lagged(self)

    @property
    def centred_meat(self) -> Array:
        """The same about their mean, which a penalty keeps from being 0."""
        pairs, n = zip(self.blocks, self.by_row, strict=True), self.n_units
        if self.clusters is not None:
            total = self.by_cluster.sum(axis=1)
        else:
            total = np.concatenate([block.columns @ by_row for block, by_row in pairs])
        return self.meat - np.outer(total, total) / n

    def dense(self, run: slice) -> Array:
        """Return those of a run of rows, as (coefficient, row)."""
        pairs = zip(self.blocks, self.by_row, strict=True)
        return np.vstack([block.take(run).dense * by_row[run] for block, by_row in pairs])


@dataclass(frozen=True)
class Equations:
    """Some estimating equations, combined so that their slope is the identity.

    Attributes
    ----------
    scores : Scores
        The terms of the equations as they came.
    root : ndarray of shape (coefficient, k)
        R, where ``B = R R'``. The combined scores are ``R' s``, and move the estimates by R.
    unseen : ndarray of shape (k, k)
        What is added to their M for the error that no score shows, such as a penalty's bias.
    by_model : ndarray of shape (k, k), or None
        Their variance if the model is right. None leaves M as it is.
    common : Equations or None
        The same with the rows as one series, if its series share shocks. The variance is raised to
        theirs wherever it is less.
    """

    scores: Scores | None  # None takes the model as right
    root: Array
    unseen: Array
    by_model: Array | None
    common: "Equations | None" = None

    @cached_property
    def jackknifed(self) -> Self:
        """The same, with the jackknife's scores."""
        scores, common = (x and x.jackknifed for x in (self.scores, self.common))
        return replace(self, scores=scores, common=common)  # type: ignore[arg-type]

    @cached_property
    def variance(self) -> Array:
        """The variance of the combined scores."""
        if self.common is None:
            return self._own_variance
        wider = widening(self._own_variance, self.common.variance)
        return wider @ self._own_variance @ wider.T

    @cached_property
    def _own_variance(self) -> Array:
        if self.scores is None:
            assert self.by_model is not None
            return self.by_model
        meat = self.root.T @ self.scores.meat @ self.root + self.unseen
        if self.by_model is None:
            return meat
        wider = widening(self.by_model, meat)
        return wider @ self.by_model @ wider.T

    @cached_property
    def lagged(self) -> Array:
        """What serial correlation adds to that."""
        assert self.scores is not None
        own = self.root.T @ self.scores.own_lagged @ self.root if self.scores.serial else 0.0
        return own + self.variance - self._own_variance

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the estimates."""
        return self.root @ self.variance @ self.root.T


def widening(variance: Array, floor: Array) -> Array:
    """Return A for which ``A variance A'`` is raised to the `floor` wherever it is less."""
    whiten = inverse_root(variance)
    ratios, axes = np.linalg.eigh(whiten.T @ floor @ whiten)
    axes = whiten @ axes
    return np.eye(len(floor)) + variance @ axes * (np.sqrt(ratios.clip(1)) - 1) @ axes.T


def joint_variance(stack: Sequence[Equations]) -> Array:
    """Return the variance of the combined scores of several sets of equations."""
    variance = block_diagonal(*(each.variance for each in stack))
    spans = consecutive(each.root.shape[1] for each in stack)
    for i, ours in enumerate(stack):
        for j, theirs in enumerate(stack[:i]):
            if ours.scores is not None and theirs.scores is not None:
                block = ours.root.T @ ours.scores.times(theirs.scores) @ theirs.root
                variance[spans[i], spans[j]], variance[spans[j], spans[i]] = block, block.T
    if any(x.scores and x.scores.serial for x in stack):  # whose blocks need not fit together
        return (root := matrix_root(variance)) @ root.T
    return variance
