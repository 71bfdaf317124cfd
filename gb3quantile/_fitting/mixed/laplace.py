"""The marginal likelihood of a model with random effects, as an objective like any other."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np

from ..._spans import block_diagonal
from ..._typing import Array
from ..block import DesignColumns
from ..objective import Evaluation, Objective
from .cholesky import Pattern
from .information import cross, dense_columns, observed_information, working_information
from .mode import Approximation, MixedObjective, Mode, find_mode, row_gradients
from .random_design import RandomDesign
from .restriction import Restriction

# These variances are relative: over the sampling variance of one level's effect.
_FLOOR = 1e-9
_ON_BOUNDARY, _LIFTS = 1e-3, (1.0, 0.1, 0.01, 1e-3)
_DIFFERENCE = 1e-4  # of a root L, relative to its size and that sampling error
_LEAST_INFORMATION = 0.3  # on that scale, to steer by; it keeps a flat parameter from wandering
_ROWS_FOR_TWO_MODES = 50_000  # keeping the one before the last spares a search after a failed trial
# A search that gains by going past these has found a fault of the approximation.
_LEAST_PIVOT, _LARGEST_SD = 0.2, 50.0


class BreakdownError(Exception):
    """The search is being drawn to a point where the Laplace approximation means nothing."""


@dataclass(frozen=True, kw_only=True)
class LaplaceObjective(MixedObjective):
    """The Laplace approximation of `mode`, less the penalty on the coefficients.

    theta holds the coefficients, and then the parameters of the effects' covariances. Each
    evaluation finds the mode of the effects afresh, from the nearest of the last `modes`.
    """

    restriction: Restriction | None = None
    root_penalty: float = 0.0  # of a normal prior on the parameters of the covariances
    shortfall: float = 0.0  # of its log-likelihood at the maximum, where quadrature found one
    modes: list[Mode] = field(default_factory=list)

    # A line search sees the rounding of the rows' information, and not only that of their values.
    least_tolerance = 1e-8
    approximation: ClassVar[str] = "laplace"  # its name in a fitted model

    @classmethod
    def around(
        cls, objective: Objective, random: RandomDesign, pattern: Pattern, start: Array
    ) -> tuple[Self, Array]:
        """Add random effects to an objective, and to a `start` that was found without them.

        They start with half of the variance that it leaves unexplained.
        """
        by_row = objective.derivatives(objective.predictors(start), 2, True).information
        floors, parameters = [], [start]
        for block in random.blocks:
            typical = float(np.mean(by_row[block.part, block.part] * objective.row_weights))
            of_level = typical * objective.n_rows * objective.frequency / block.n_levels
            floors.append(_FLOOR / np.fmax(of_level, 1e-2))
            variance = 0.5 / (1 + np.fmax(typical, 0)) / random.parts.count(block.part)
            parameters.append(block.parameters(np.sqrt(variance) * np.eye(len(block))))
        given = {x.name: getattr(objective, x.name) for x in fields(objective)}
        whole = cls(**given, random=random.with_floors(floors), pattern=pattern)
        return whole, np.concatenate(parameters)

    def places_in(self, other: RandomDesign) -> Array:
        """Return where its theta lies in that of the same blocks in an `other` order."""
        p, blocks = self.n_coefficients, map(id, self.random.blocks)
        spans = dict(zip(map(id, other.blocks), other.parameter_spans, strict=True))
        return np.r_[np.arange(p), p + np.r_[tuple(map(spans.get, blocks))]]

    @property
    def observations_in_a_row(self) -> float:
        """The `frequency`, since here it is set against the effects' prior."""
        return self.frequency

    @cached_property
    def penalty(self) -> Array:
        """S, for the coefficients and the covariances."""
        own = np.eye(self.random.n_parameters) * self.root_penalty / self.frequency
        return block_diagonal(*(block.penalty for block in self.blocks), own)

    def _find(self, theta: Array) -> Mode | None:
        last = min(self.modes, key=lambda x: np.abs(x.theta - theta).max(), default=None)
        same = last and last.objective.adjustment is self.adjustment
        if last and same and np.array_equal(last.theta, theta):
            return last
        try:
            mode = find_mode(replace(self, modes=[]), theta.copy(), last)
        except np.linalg.LinAlgError:  # even the expected information is not positive
            return None
        if mode is not None:
            self.modes[:] = [last, mode] if last and self.n_rows <= _ROWS_FOR_TWO_MODES else [mode]
        return mode

    def _require_sound(self, mode: Mode, is_accepted: bool) -> None:
        largest = max(np.abs(root).max() for root in mode.roots)
        is_unsound = mode.cholesky.least_pivot < _LEAST_PIVOT or largest > _LARGEST_SD
        if is_unsound and (is_accepted or mode.height > mode.last_height):
            raise BreakdownError

    def mode(self, theta: Array) -> Mode:
        """Return the mode at a point where the objective is finite."""
        if (mode := self._find(theta)) is None:
            raise np.linalg.LinAlgError("The random effects have no mode.")
        return mode

    def effects(self, theta: Array) -> Array:
        """Return the spherical effects that a fitted model keeps."""
        return self.mode(theta).effects

    def predictors(self, theta: Array) -> list[Array]:
        """Return the predictors at the mode."""
        mode = self._find(theta)
        return self.without_effects(theta) if mode is None else mode.predictors

    def given_effects(self, theta: Array) -> Objective:
        """Return the objective of the coefficients alone, with mu's effects held as an offset."""
        given = {x.name: getattr(self, x.name) for x in fields(Objective)}
        return Objective(
            **given
            | {"offset": self.predictors(theta)[0] - self.changes(theta)[0] + np.zeros(self.n_rows)}
        )

    def places_of(self, part: int) -> Array:
        spans = zip(self.random.blocks, self.random.parameter_spans, strict=True)
        own = [self.n_coefficients + np.r_[span] for block, span in spans if block.part == part]
        return np.concatenate([super().places_of(part), *own]).astype(int)

    def restricted(self, theta: Array) -> Self:
        p = self.n_coefficients
        penalty = self.penalty[:p, :p] * self.frequency
        return replace(self, restriction=Restriction.of(self.mode(theta), penalty))

    def adjusted_like(self, other: Objective) -> Self:
        assert isinstance(other, LaplaceObjective)
        return replace(self, adjustment=other.adjustment, restriction=other.restriction)

    def between(self, last: Objective, share: float) -> Self:
        new, old = self.restriction, cast(LaplaceObjective, last).restriction
        if new and old:
            new = Restriction(*(a + share * (b - a) for a, b in zip(old, new, strict=True)))
        return replace(super().between(last, share), restriction=new)

    def _value_and_gradients(
        self, mode: Mode, at: Approximation | None
    ) -> tuple[float, list[Array]]:
        """Return REML's term plus any value `at` the mode, and the slopes in each covariance."""
        value, gradients = 0.0, [np.zeros_like(root) for root in mode.roots]
        if at is not None:
            value, gradients = at.value, [z @ u.T for z, u in row_gradients(mode, at)]
        if self.restriction is not None:
            added, further = self.restriction.at(mode)
            value, gradients = value + added, list(map(np.add, gradients, further))
        return value, [(x + x.T) / 2 for x in gradients]

    def _score(self, theta: Array, by_part: Array, gradients: list[Array]) -> Array:
        pairs = zip(self.blocks, by_part, strict=True)
        of_covariances = self.random.score(theta[self.n_coefficients :], gradients)
        return np.concatenate([*(block.columns @ x for block, x in pairs), of_covariances])

    def _value_and_score(self, mode: Mode) -> tuple[float, Array]:
        """Return them for the user's observations, without the penalty."""
        value, gradients = self._value_and_gradients(mode, mode.approximation)
        return value, self._score(mode.theta, mode.approximation.score, gradients)

    def _of_coefficients(self, mode: Mode) -> Array:
        """Return their observed information."""
        return observed_information(mode)

    def _sampling_variances(self, mode: Mode) -> list[float]:
        """Return that of one level's effect, for each block."""
        totals = (mode.rows.information[b.part, b.part].sum() for b in self.random.blocks)
        pairs = zip(self.random.blocks, totals, strict=True)
        return [block.n_levels / max(total, 1e-2 * block.n_levels) for block, total in pairs]

    def _scales(self, mode: Mode) -> Array:
        """Return for each parameter the size of its root, or a sampling error if that is more."""
        pairs = zip(mode.roots, self._sampling_variances(mode), strict=True)
        scales = [np.sqrt(np.square(root).max() + min(variance, 1)) for root, variance in pairs]
        return np.repeat(scales, [block.n_parameters for block in self.random.blocks])

    def _made_positive(self, information: Array, scales: Array) -> Array:
        """Return the information with a positive block for the covariances.

        It is not positive where two terms can stand in for each other, which does no harm, nor at a
        variance of 0 that should be more, which `jump` sees to.
        """
        p, outer = self.n_coefficients, np.outer(scales, scales)
        sizes, axes = np.linalg.eigh((information[p:, p:] + information[p:, p:].T) / 2 * outer)
        own = axes * np.abs(sizes) @ axes.T
        information[p:, p:] = (own + np.diag(10 * _DIFFERENCE * np.diag(own) + 1e-4)) / outer
        return information

    def _observed(self, mode: Mode, score: Array) -> Array:
        """Return the observed information. Its rows for the covariances are forward differences."""
        p, n, scales = self.n_coefficients, self.random.n_parameters, self._scales(mode)
        information = block_diagonal(self._of_coefficients(mode), np.zeros((n, n)))
        for j, step in enumerate(_DIFFERENCE * scales, start=p):
            moved = find_mode(self, mode.theta + step * np.eye(1, self.size, j)[0], mode)
            if moved is None:
                raise np.linalg.LinAlgError("The random effects have no mode.")
            information[j] = (score - self._value_and_score(moved)[1]) / step
        information[:p, p:] = information[p:, :p].T
        return self._made_positive(information, scales)

    def _working(self, mode: Mode) -> Array:
        gradients = self._value_and_gradients(mode, mode.approximation)[1]
        information = working_information(mode, gradients)
        places, scales = np.arange(self.n_coefficients, self.size), self._scales(mode)
        information[places, places] *= 1 + 10 * _DIFFERENCE
        information[places, places] += _LEAST_INFORMATION / np.minimum(scales, _LARGEST_SD) ** 2
        return information

    def _unpenalised(self, mode: Mode, order: int, expected: bool) -> Evaluation:
        """Evaluate the log-likelihood of the user's observations."""
        self._require_sound(mode, is_accepted=order == 2)
        if order == 2 and not expected and (closer := mode.tightened()):
            self.modes[:] = [closer if x is mode else x for x in self.modes]
            mode = closer
        (value, score), information = self._value_and_score(mode), np.zeros_like(self.penalty)
        if order == 2:
            information = self._working(mode) if expected else self._observed(mode, score)
        return Evaluation(value, score, information)

    def evaluate(self, theta: Array, order: int = 1, expected: bool = False) -> Evaluation:
        """Return the value and score, and at `order` 2 the observed or a working information."""
        try:
            value, score, information = self._unpenalised(self.mode(theta), order, expected)
        except np.linalg.LinAlgError:
            return Evaluation(np.nan, np.nan * theta, np.nan * self.penalty)
        shrinkage, f = self.penalty @ theta, self.frequency
        value = value / f - float(theta @ shrinkage) / 2
        return Evaluation(value, score / f - shrinkage, information / f + self.penalty)

    def log_likelihood(self, theta: Array) -> float:
        """Return the value without the penalty, and without what REML adds for the covariances."""
        mode = self._find(theta)
        return (
            np.nan if mode is None else (mode.approximation.value + self.shortfall) / self.frequency
        )

    def _row_scores(self, mode: Mode, at: Approximation) -> Array:
        pairs = zip(self.blocks, at.score, strict=True)
        gradients = [z[:, None] * u for z, u in row_gradients(mode, at)]
        of_covariances = self.random.score(mode.theta[self.n_coefficients :], gradients)
        return np.vstack([*(block.columns * by_row for block, by_row in pairs), of_covariances])

    def row_scores(self, theta: Array) -> Array:
        """Return each row's share of the score. Only its sums over whole groups are independent."""
        mode = self.mode(theta)
        return self._row_scores(mode, mode.approximation) / self.frequency

    def absorbed(
        self, theta: Array, weights: Array, own: bool
    ) -> tuple[DesignColumns, Array, Array | float]:
        mode, block, random = self.mode(theta), self.blocks[0], self.random
        if 0 not in random.parts:
            return super().absorbed(theta, weights, own)
        information = np.zeros_like(mode.rows.information)
        information[0, 0] = weights * self.frequency
        cholesky, mu = self.factorise(mode.loadings, information), dense_columns(self)[:1]
        follow = -cholesky.solve(cross(random, mode.loadings, mu, information, len(block)))
        columns, variances = block.columns + random.times(mode.loadings, follow)[0], 0.0
        if own:
            by_column = cholesky.covariances(mode.loadings)[0] * mode.loadings
            variances = by_column[np.equal(random.parts, 0)].sum(axis=0) * self.frequency
        return columns, block.penalty + follow @ follow.T / self.frequency, variances

    def jump(self, theta: Array) -> Array | None:
        """Lift a covariance off its boundary, if that is higher. The score in L is 0 there."""
        if (mode := self._find(theta)) is None:
            return None
        p, gradients, variances = self.n_coefficients, None, self._sampling_variances(mode)
        for k, (block, own) in enumerate(self.random.with_parameters(theta[p:])):
            sizes, axes = np.linalg.eigh(matrix := block.matrix(own))
            axes = axes[:, sizes**2 < _ON_BOUNDARY * variances[k]]
            if not (block.n_parameters and axes.size):
                continue
            gradients = gradients or self._value_and_gradients(mode, mode.approximation)[1]
            slopes, turns = np.linalg.eigh(axes.T @ gradients[k] @ axes)
            if slopes[-1] * variances[k] < 1e-4:
                continue
            value, direction = self.evaluate(theta).value, axes @ turns[:, -1]
            for lift in _LIFTS:
                lifted = theta.copy()
                raised = matrix + np.sqrt(lift * variances[k]) * np.outer(direction, direction)
                lifted[p:][self.random.parameter_spans[k]] = block.parameters(raised)
                if self.evaluate(lifted).value > value + 10 * self.least_tolerance:
                    return lifted
        return None
