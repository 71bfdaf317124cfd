"""The outer loop, which renews the learnt precisions and REML's leverages between climbs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._likelihood.objective import Evaluation, Objective
from .._likelihood.restriction import Restriction
from .._typing import Array
from .bfgs import Solution, bfgs_round, climb, resolution
from .curvature import Landscape, measure
from .evidence import LEAST_VARIANCE, Evidence
from .landscape import SHAPES, GB3Landscape
from .layout import Priors
from .leverage import leverages
from .multistart import highest_maximum
from .starts import start_of

_MOST_ROUNDS = 200
_FIRST_VARIANCE = 3.0  # in the units of `Evidence.yardsticks`: some shrinkage, and room either way
_ITERATIONS_A_ROUND = 12
_BOLDEST = 8.0  # times a proposed change


class Learnt(NamedTuple):
    """A maximum, with the objective that the loop settled on."""

    landscape: Landscape
    solution: Solution | None
    factors: Array


class _Pace:
    """How far to follow each proposed change of a precision, by the secant of its last two.

    The quadratic model takes the shapes as fixed. Where they answer a change, proposals overshoot
    and swing, or fall short and creep.
    """

    def __init__(self, size: int) -> None:
        self._shares, self._last = np.ones(size), np.zeros(size)

    def step(self, old: Array, proposed: Array, yardsticks: Array) -> Array:
        """Return the factors to use."""
        start = np.log1p(yardsticks / old)
        change = np.log1p(yardsticks / proposed) - start
        ratio = np.where(np.abs(self._last) > 1e-9, change / self._last, 0.0)
        shares = self._shares / np.clip(1 - ratio, 0.5, 4.0)
        # Only a steady approach is hurried, and a change that all but vanished was right.
        self._shares = np.where(np.abs(ratio) < 0.1, self._shares, np.clip(shares, 0.01, _BOLDEST))
        self._shares = np.where(
            (np.abs(change) > 0.5) | (ratio >= 1), np.minimum(self._shares, 1), self._shares
        )
        self._last = change
        variances = np.maximum(np.expm1(start + self._shares * change), LEAST_VARIANCE)
        return np.where(change == 0, old, yardsticks / variances)


def _carried(
    evidence: Evidence, landscape: Landscape, last: Array | None, factors: Array
) -> tuple[Array, Evaluation]:
    """Move the coefficients as far as the change of precisions moves the quadratic's maximum."""
    move = evidence.mode(factors) - (evidence.theta if last is None else evidence.mode(last))
    theta = evidence.theta + move
    reached = landscape.objective.evaluate(theta)
    if last is None or not np.abs(np.log(factors / last)).max(initial=0) < 0.5:
        near = evidence.shrunk(factors)  # the quadratic may not hold that far
        if not (other := landscape.objective.evaluate(near)).value < reached.value:
            return near, other
    return theta, reached


@dataclass(frozen=True)
class Learning:
    """An objective without its learnt priors, and what is needed to learn them."""

    bare: Landscape
    priors: Priors
    copies: float  # the number of observations that a row of weight 1 stands for
    restricted: bool
    held: Mapping[str, float]  # precisions that are given, for one observation; may be infinite

    def _penalised(self, objective: Objective, factors: Array) -> Objective:
        penalty = self.bare.objective.penalty + np.diag(self.priors.diagonal(factors))
        groups = objective.groups
        groups = groups and groups._replace(precisions=factors[self.priors.sparse])
        return replace(objective, penalty=penalty, groups=groups)

    def evidence(self, objective: Objective, theta: Array) -> Evidence:
        """Return the quadratic model of an objective at `theta`, without the learnt priors."""
        bare = self._penalised(objective, np.zeros(len(self.priors.keys)))
        return Evidence(self.priors, theta, bare.evaluate(theta, 2, expected=True), self.copies)

    def _renewed(self, theta: Array, factors: Array) -> Landscape:
        """Return the objective for these factors, with the leverages that they give at `theta`."""
        objective = self._penalised(self.bare.objective, factors)
        if self.restricted and isinstance(self.bare, GB3Landscape):
            likelihood = self.bare.likelihood
            slope, precision, noise = likelihood.precision(objective.y, objective.predictors(theta))
            leverage = (
                leverages(objective, np.square(slope) / (1 / precision + noise)) / self.copies
            )
            by_row = np.column_stack(np.broadcast_arrays(leverage, noise))
            restriction = Restriction(likelihood.links, objective.n_rows * self.copies)
            objective = replace(objective, adjustment=(restriction, by_row))
        return replace(self.bare, objective=objective)

    def _hold(self, factors: Array, evidence: Evidence) -> Array:
        given = np.array([self.held.get(key, np.nan) for key in self.priors.keys]) / self.copies
        given = np.where(np.isinf(given), evidence.yardsticks / LEAST_VARIANCE, given)
        return np.where(np.isnan(given), factors, given)

    def _settle(self, theta: Array, factors: Array | None, tol: float, max_iter: int) -> Learnt:
        held, landscape = np.isin(self.priors.keys, list(self.held)), self.bare
        aim = 10 * resolution(landscape.objective, tol) * max(self.copies, 1)
        n_iter, pace = 0, _Pace(len(held))
        for _ in range(min(_MOST_ROUNDS, max_iter)):
            evidence = self.evidence(landscape.objective, theta)
            last = factors
            if not np.isfinite(evidence.bare.information).all():
                return Learnt(landscape, None, np.empty(0))
            if factors is None:
                factors = self._hold(evidence.yardsticks / _FIRST_VARIANCE, evidence)
            factors, rise = evidence.improve(factors, held)
            if last is not None:
                factors = pace.step(last, factors, evidence.yardsticks)
            landscape = self._renewed(theta, factors)
            found, (theta, reached) = (
                evidence.penalised(factors),
                _carried(evidence, landscape, last, factors),
            )
            guide = measure(
                landscape, theta, found._replace(value=reached.value, score=reached.score)
            )
            if guide is None:
                return Learnt(landscape, None, factors)
            if rise + guide.gain * self.copies < aim or landscape.is_degenerate(theta):
                solution = climb(landscape, theta, tol, max_iter, guide)
                if (
                    solution is None
                    or solution.status != "converged"
                    or ((solution.point.value - guide.value) * self.copies < 100 * aim)
                ):
                    return Learnt(
                        landscape,
                        solution and solution._replace(n_iter=n_iter + solution.n_iter),
                        factors,
                    )
                theta, used = solution.point.theta, solution.n_iter
            else:
                theta, used = bfgs_round(
                    landscape.objective, theta, guide, guide.gain / 1000, _ITERATIONS_A_ROUND
                )
                higher = landscape.shortcut(theta, None, converged=False)
                theta = theta if higher is None else higher
            n_iter += used
        assert factors is not None
        solution = climb(landscape, theta, tol, max_iter)
        if solution is not None and solution.status == "converged":
            solution = solution._replace(
                status="max_iter" if max_iter < _MOST_ROUNDS else "penalties"
            )
        return Learnt(landscape, solution, factors)

    def run(self, tol: float, max_iter: int) -> Learnt:
        """Maximise over the coefficients and the precisions."""
        # Until the spread is known, every prior is as strong as a few rows.
        rough = self._penalised(self.bare.objective, self._per_row() * 3)
        learnt = self._settle(start_of(replace(self.bare, objective=rough)), None, tol, max_iter)
        landscape, solution, factors = learnt
        if not isinstance(landscape, GB3Landscape) or solution is None:
            return learnt
        # Slopes in a shape that no learnt prior holds can give several maxima.
        unheld = (self.priors.owner[landscape.objective.parts[k]][1:] < 0 for k in SHAPES)
        if landscape.objective.groups is None and any(slopes.any() for slopes in unheld):
            best = highest_maximum(landscape, tol, max_iter, solution.point.theta)
            reached = solution.point.value if solution.status == "converged" else -np.inf
            if best and best.status == "converged" and best.point.value > reached + 1e-3:
                other = self._settle(best.point.theta, factors, tol, max_iter)
                if other.solution is not None and other.solution.status == "converged":
                    return other
        return learnt

    def _per_row(self) -> Array:
        """Return, for each prior, a factor that weighs as much as one row of unit information."""
        priors = self.priors
        factors = np.zeros(len(priors.keys))
        np.maximum.at(factors, priors.owner[priors.owner >= 0], 1 / priors.scale[priors.owner >= 0])
        factors[priors.of_groups] = 1.0
        return factors
