"""The marginal likelihood by adaptive quadrature over the effects of the first factor.

The nodes are held during a round of the search. The effects at a node are then just more
columns, whose coefficients are the root L. So the score is a posterior mean over the nodes, and the
information follows from the identity of Louis (1982).

The effects u of any later factors, nested or crossed, get the Laplace approximation after that::

    max over u of [log quadrature(theta, u) - u'u / 2] - log det(S) / 2

Here S is the Schur complement of `cholesky`, at the joint mode of all the effects. If a later
factor has small groups too, what quadrature over that one would add to the whole Laplace
approximation is added as well. That leaves out only the terms that both factors share.
"""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logsumexp

from ..._likelihood.family import RowDerivatives
from ..._spans import block_diagonal, chunks
from ..._typing import Array
from ..objective import Objective
from .cholesky import Cholesky, Pattern
from .information import cross, dense_columns, gram, information_of_later
from .laplace import BreakdownError, LaplaceObjective
from .mode import MixedObjective, Mode, shifted
from .nodes import ON_AN_AXIS, Rule
from .random_design import RandomDesign

_CELLS = 8192  # of nodes and rows that are evaluated at once
# How far a level's mode may move before its nodes follow, and before a round ends for that.
_SLACK, _STALE = 0.15, 0.5
# A sound search takes about 40 evaluations. A long one is worth less on a small table.
_LEAST_BUDGET, _MOST_BUDGET = 60, 800
_MOST_STEPS, _MOST_HALVINGS = 20, 6
# Squares of Newton's decrement in u: where it has converged, and where rounding hides the rise.
_FOUND, _UNSEEN = 1e-14, 1e-7
_QUICK = 1e-2  # while each step divides that square by as much, the last factorisation will do


@dataclass(frozen=True)
class Integral:
    """The quadrature at one theta and u. Its effects are those that L multiplies."""

    objective: "QuadratureObjective"
    theta: Array
    later: Array  # u

    @cached_property
    def _loadings(self) -> Array:
        return self.objective.random.loadings(self.objective.matrices(self.theta))

    @cached_property
    def _held(self) -> Array:
        """All of v, with 0 for the first factor."""
        return np.r_[np.zeros(self.objective.rule.centres.size), self.later]

    def _at_nodes(self, order: int) -> Iterator[tuple[slice, RowDerivatives]]:
        """Yield some nodes and rows, with the derivatives there before any weights."""
        objective, random, nodes = self.objective, self.objective.random, self.objective.nodes[0]
        shifts, codes = random.times(self._loadings, self._held), random.blocks[0].codes
        etas = shifted(objective, objective.without_effects(self.theta), shifts)
        for rows in chunks(objective.n_rows, max(_CELLS // len(nodes), 64)):
            moves = nodes[:, :, codes[rows]] * self._loadings[: random.n_leading, rows]
            some = [eta if len(eta) == 1 else eta[rows] for eta in etas]
            for part, move in zip(random.parts, moves.swapaxes(0, 1), strict=False):
                some = shifted(objective, some, {part: move})
            yield rows, objective.on_a_grid(some, order, rows, len(nodes))

    @cached_property
    def _posterior(self) -> tuple[float, Array, Array]:
        """The log quadrature, each node's share by level, and the scores as (part, node, row)."""
        objective, (nodes, log_weights) = self.objective, self.objective.nodes
        values = np.empty((len(nodes), objective.n_rows))
        scores = np.empty((len(objective.blocks), *values.shape))
        for rows, terms in self._at_nodes(1):
            values[:, rows] = terms.value
            for own, score in zip(scores, terms.score, strict=True):
                own[:, rows] = score
        if not np.isfinite(scores.sum()):  # at a node that is far out
            values[is_lost := ~np.isfinite(scores.sum(axis=0))] = -np.inf
            scores[:, is_lost] = 0.0
        codes, weights = objective.random.blocks[0].codes, objective.frequencies
        logs = np.array([np.bincount(codes, x * weights) for x in values]) + log_weights
        totals = logsumexp(logs, axis=0)
        scores *= weights
        return float(totals.sum()), np.exp(logs - totals), scores

    @property
    def value(self) -> float:
        """With the prior of u."""
        return self._posterior[0] - float(self.later @ self.later) / 2

    @property
    def shares(self) -> Array:
        """The posterior probability of each node, as (node, level)."""
        return self._posterior[1]

    @cached_property
    def _by_row(self) -> Array:
        return self.shares[:, self.objective.random.blocks[0].codes]

    @cached_property
    def scores(self) -> Array:
        """The posterior mean of each row's score, as (part, row)."""
        return np.einsum("pkn,kn->pn", self._posterior[2], self._by_row)

    @property
    def effects(self) -> Array:
        """All of v, with the first factor's at their posterior means."""
        means = np.einsum("kg,kag->ag", self.shares, self.objective.nodes[0])
        return np.r_[means.ravel(), self.later]

    @property
    def root_scores(self) -> Array:
        """Each row's score in the parameters of L, as (parameter, row)."""
        random, nodes = self.objective.random, self.objective.nodes[0]
        products = self.scores[random.parts] * self._held[random.places]
        for a, part in enumerate(random.parts[: random.n_leading]):
            weighted = (self.shares * nodes[:, a]).take(random.blocks[0].codes, axis=1)
            products[a] = np.einsum("kn,kn->n", weighted, self._posterior[2][part])
        pairs = zip(random.blocks, random.column_spans, strict=True)
        return np.vstack(
            [np.einsum("jan,an->jn", b.basis @ products[span], b.columns) for b, span in pairs]
        )

    @property
    def later_score(self) -> Array:
        """The slope of `value` in u."""
        random = self.objective.random
        totals = random.totals(self._loadings * self.scores[random.parts])
        return totals[self.objective.rule.centres.size :] - self.later

    @cached_property
    def _complete(self) -> Array:
        """The posterior mean of each row's information, as (part, part, row)."""
        objective = self.objective
        total = np.empty((len(objective.blocks), len(objective.blocks), objective.n_rows))
        for rows, terms in self._at_nodes(2):
            shares = self._by_row[:, rows]
            for (i, j), x in terms.information.items():
                total[i, j, rows] = total[j, i, rows] = np.nansum(shares * x, axis=0)
        return total * objective.frequencies

    def _deviations(self, node: int) -> Array:
        """Return the rows' scores about their means, times the root of the node's share."""
        return (self._posterior[2][:, node] - self.scores) * np.sqrt(self._by_row[node])

    def factorised(self, mode: Mode) -> Cholesky:
        """Return a factor whose S is the information on u or, if that is not positive, near it."""
        random, pairs = self.objective.random, self.objective.pattern.row_pairs.ravel()
        later = slice(random.n_leading, None)
        by_node = (self._deviations(k)[random.parts[later]] for k in range(len(self.shares)))
        missing = np.array(
            [np.bincount(pairs, np.ravel(x * self._loadings[later])) for x in by_node]
        )
        with suppress(np.linalg.LinAlgError):
            return mode.cholesky.with_cross(missing, self._loadings, self._complete)
        return self.objective.factorise(self._loadings, mode.expected)

    def information(self, mode: Mode) -> Array:
        """Return that of the coefficients, as u follows them."""
        random, p = self.objective.random, self.objective.n_coefficients
        designs, codes = dense_columns(self.objective), random.blocks[0].codes
        total, with_u = gram(designs, self._complete, p), np.empty((p, 0))
        if self.later.size:
            with_u = cross(random, self._loadings, designs, self._complete, p)
        for deviations in map(self._deviations, range(len(self.shares))):
            by_level = np.array(
                [np.bincount(codes, x) for part, _, xs in designs for x in xs * deviations[part]]
            )
            total -= by_level @ by_level.T
            if self.later.size:
                loaded = self._loadings * deviations[random.parts]
                with_u -= [random.totals(loaded * x[codes]) for x in by_level]
        if not self.later.size:
            return total
        with_u = with_u[:, -self.later.size :]
        return total - with_u @ self.factorised(mode).solve_later(with_u).T


@dataclass
class _Last:
    """What the next evaluation can start from."""

    integral: Integral | None = None
    count: float = 0.0  # of the evaluations, and of the steps in u at half of one
    gap: Array | float = 0.0  # of its u from the joint mode
    guide: Cholesky | None = None  # for Newton's steps in u


@dataclass(frozen=True, kw_only=True)
class QuadratureObjective(LaplaceObjective):
    """The marginal log-likelihood by one `rule`. The mode still steers the search."""

    rule: Rule
    others: tuple["QuadratureObjective", ...] = ()  # over later factors, for their `correction`
    last: _Last = field(default_factory=_Last)

    approximation = "quadrature"

    @classmethod
    def over(cls, grouping: Hashable, mode: Mode, fineness: int) -> Self:
        """Return it for one factor, with nodes about a mode, and with nothing that REML adds.

        That factor comes first, so theta must go through `places_in`.
        """
        laplace, old = mode.objective, mode.objective.random
        given = {x.name: getattr(laplace, x.name) for x in fields(LaplaceObjective)}
        given |= {"adjustment": None, "restriction": None, "modes": [mode]}
        if grouping != old.blocks[0].grouping:
            random = RandomDesign.of(old.blocks, grouping)
            given |= {"random": random, "pattern": Pattern.of(random), "modes": []}
            if given["pattern"].is_too_large:
                raise np.linalg.LinAlgError("The other factors have too many levels.")
        if (led := LaplaceObjective(**given)).random.n_leading not in ON_AN_AXIS:
            raise np.linalg.LinAlgError("A level has too many effects.")
        return cls(**given, rule=_about(led.mode(mode.theta[led.places_in(old)]), fineness))

    def correction(self, theta: Array, random: RandomDesign) -> tuple[float, Array]:
        """Return what it adds to Laplace's value and score, with theta ordered by `random`."""
        places, score = self.places_in(random), np.empty(len(theta))
        mode = self.mode(theta[places])
        ours, theirs = self._value_and_score(mode), super()._value_and_score(mode)
        score[places] = ours[1] - theirs[1]
        return ours[0] - theirs[0], score

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """Those of the rule, and their log weights."""
        return self.rule.nodes()

    @cached_property
    def frequencies(self) -> Array | float:
        """The observations that each row stands for."""
        return self.row_weights * self.frequency

    def matrices(self, theta: Array) -> list[Array]:
        """Return each block's L."""
        pairs = self.random.with_parameters(theta[self.n_coefficients :])
        return [block.matrix(own) for block, own in pairs]

    def on_a_grid(self, etas: list[Array], order: int, rows: slice, n_nodes: int) -> RowDerivatives:
        """Return `derivatives` for predictors that broadcast to (node, row), in that shape."""
        places = np.tile(np.arange(*rows.indices(self.n_rows)), (n_nodes, 1))
        flat = [x if x.shape == (1,) else np.broadcast_to(x, places.shape).ravel() for x in etas]
        value, score, information = self.derivatives(flat, order, False, places.ravel())

        def shaped(x: Array) -> Array:
            return x.reshape(places.shape) if np.size(x) == places.size else x

        by_pair = {pair: shaped(x) for pair, x in information.items()}
        return RowDerivatives(shaped(value), list(map(shaped, score)), by_pair)

    def integral(self, mode: Mode) -> Integral:
        """Return it at the maximum over u."""
        last, theta = self.last, mode.theta
        old = last.integral
        is_same = old and old.objective.rule is self.rule and np.array_equal(old.theta, theta)
        if old and is_same and old.objective.adjustment is self.adjustment:
            return old
        joint = self.random.transformed(_signs(self, theta), mode.effects)[self.rule.centres.size :]
        last.count += 1
        bare = replace(self, others=(), modes=[], last=_Last())
        here, before = Integral(bare, theta, joint + last.gap), np.inf
        for _ in range(_MOST_STEPS * bool(joint.size)):
            if not np.isfinite(here.value):
                break
            score, is_fresh = here.later_score, last.guide is None
            last.guide = last.guide or here.factorised(mode)
            step = last.guide.solve_later(score[None])[0]
            if (rise := step @ score) < _FOUND or _UNSEEN > rise > before / 2:
                break
            if rise > _QUICK * before and not is_fresh:
                last.guide = here.factorised(mode)
                step = last.guide.solve_later(score[None])[0]
            last.count += 0.5
            trials = (replace(here, later=here.later + step / 2**k) for k in range(_MOST_HALVINGS))
            there = next((x for x in trials if rise < _UNSEEN or x.value > here.value), None)
            if there is None:
                raise np.linalg.LinAlgError("The later effects have no mode.")
            here, before = there, rise
        if not np.isfinite(here.value):
            raise np.linalg.LinAlgError("The quadrature is not finite.")
        last.integral, last.gap = here, here.later - joint
        return here

    def renewed(self, theta: Array, last: Objective) -> Self:
        assert isinstance(last, QuadratureObjective)
        rule = last.rule.following(_about(last.mode(theta), 0), _SLACK)
        others = (x.renewed(theta[x.places_in(self.random)], x) for x in last.others)
        return replace(self, rule=rule, others=tuple(others))

    def adjusted_like(self, other: Objective) -> Self:
        assert isinstance(other, QuadratureObjective)
        return replace(super().adjusted_like(other), rule=other.rule, others=other.others)

    def _require_sound(self, mode: Mode, is_accepted: bool) -> None:
        if self.last.count > min(_LEAST_BUDGET + self.n_rows // 2, _MOST_BUDGET):
            raise BreakdownError

    def is_stale(self, theta: Array) -> bool:
        mode = self._find(theta)
        return bool(mode and self.rule.following(_about(mode, 0), _STALE) is not self.rule)

    def effects(self, theta: Array) -> Array:
        return self.random.transformed(_signs(self, theta), self.integral(self.mode(theta)).effects)

    def _value_and_score(self, mode: Mode) -> tuple[float, Array]:
        integral = self.integral(mode)
        at = mode.of_later if integral.later.size else None
        value, gradients = self._value_and_gradients(mode, at)
        score = self._score(mode.theta, integral.scores + (at.score if at else 0.0), gradients)
        score[self.n_coefficients :] += integral.root_scores.sum(axis=1)
        for added, slopes in (x.correction(mode.theta, self.random) for x in self.others):
            value, score = value + added, score + slopes
        return value + integral.value, score

    def _of_coefficients(self, mode: Mode) -> Array:
        integral = self.integral(mode)
        return integral.information(mode) + (integral.later.size and information_of_later(mode))

    def log_likelihood(self, theta: Array) -> float:
        """Adapt the nodes first, since they may be those of the start."""
        with suppress(np.linalg.LinAlgError):
            fresh = replace(self, restriction=None).renewed(theta, self)
            return (fresh._value_and_score(self.mode(theta))[0] + self.shortfall) / self.frequency
        return np.nan

    def row_scores(self, theta: Array) -> Array:
        integral = self.integral(mode := self.mode(theta))
        pairs = zip(self.blocks, integral.scores, strict=True)
        scores = np.vstack([*(block.columns * x for block, x in pairs), integral.root_scores])
        of_later = integral.later.size and self._row_scores(mode, mode.of_later)
        return (scores + of_later) / self.frequency


def _about(mode: Mode, fineness: int) -> Rule:
    """Return a rule about a mode. None is wider than the prior, as a vanishing mode would be."""
    roots, q = mode.cholesky.leading, mode.objective.random.n_leading
    roots = roots / np.maximum(np.abs(roots).max(axis=(0, 1)), 1)
    turn = block_diagonal(*_signs(mode.objective, mode.theta))[:q, :q]
    return Rule(fineness, turn @ mode.effects[: roots[0].size].reshape(q, -1), turn @ roots)


def _signs(objective: MixedObjective, theta: Array) -> list[Array]:
    """Return the reflections between the effects that A multiplies and those that L does."""
    pairs = objective.random.with_parameters(theta[objective.n_coefficients :])
    decompositions = (np.linalg.eigh(block.matrix(own)) for block, own in pairs)
    return [axes * np.where(sizes < 0, -1, 1) @ axes.T for sizes, axes in decompositions]
