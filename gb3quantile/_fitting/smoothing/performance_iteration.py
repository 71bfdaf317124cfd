"""Performance iteration, which alternates between the smoothing parameters and the coefficients.

Each round takes three steps:

1. Maximise the marginal likelihood of the quadratic model about the current coefficients.
2. Renew any nodes of a quadrature, and the leverages in the adjustments of REML and of Firth.
3. Improve the coefficients, and the covariances of any random effects, by BFGS. It starts where
   the quadratic model puts them, or from shrunken ones if that model is wrong so far out.

When steps 1 and 3 together promise a rise of less than ten times `tol`, BFGS is run to its end. The
iteration stops unless that rises by a hundred times as much.

The scheme is that of Gu (1992), with three departures. Step 1 has the criterion of penalised
quasi-likelihood, where he cross-validates. Its changes are relaxed, since the plain iteration can
cycle. And step 3 is a few BFGS iterations, in place of one scoring step.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ... import _progress as progress
from ..._typing import Array
from ..mixed.laplace import BreakdownError, LaplaceObjective
from ..optimiser.bfgs import Solution, Status, bfgs_round, local_maximum, resolution
from ..optimiser.quadratic import Quadratic, quadratic_from
from ..problems.multistart import MATERIAL
from ..problems.problem import Problem
from .marginal_likelihood import LEAST_VARIANCE, MarginalLikelihood
from .penalties import Penalties

_MOST_ROUNDS = 200
_PATIENCE = 12  # rounds without halving the promised rise, with random effects or separation
_LEAST_SHARE, _HARMLESS = 0.125, 0.005
_WILD = 5.0  # a move of a log shape that the quadratic makes only where it has no information
_MOST_RIVALS, _HIGHER = 3, 1e-3
_LAST_ITERATIONS = 24  # of BFGS, once the rounds have failed
_FIRST_VARIANCE = 3.0  # a relative variance that gives some shrinkage, and room either way
_ITERATIONS_A_ROUND = 12
_MOST_RELAXATION = 8.0

Estimate = tuple[Problem, Solution, Array]  # the penalised problem, its maximum, and each lambda


class _Relaxation:
    """Under- or over-relaxation of each smoothing parameter's update, by the secant method.

    The quadratic model takes the shapes as fixed. Where they answer a change, its proposals
    overshoot and swing, or fall short and creep. If a proposed change is `ratio` times the last,
    the secant method divides the step length by ``1 - ratio``, as Aitken's extrapolation does.
    Changes are measured in ``log(1 + relative variance)``.
    """

    def __init__(self, size: int) -> None:
        self._lengths, self._last = np.ones(size), np.zeros(size)

    def step(self, old: Array, proposed: Array, information: Array) -> Array:
        """Return the smoothing parameters to use."""
        start = np.log1p(information / old)
        change = np.log1p(information / proposed) - start
        ratio = np.where(np.abs(self._last) > 1e-9, change / self._last, 0.0)
        secant = np.clip(self._lengths / np.clip(1 - ratio, 0.5, 4.0), 0.01, _MOST_RELAXATION)
        # A change that all but vanished had the right length. Only a steady approach is hurried.
        lengths = np.where(np.abs(ratio) < 0.1, self._lengths, secant)
        unsteady = (np.abs(change) > 0.5) | (ratio >= 1)
        self._lengths, self._last = np.where(unsteady, np.minimum(lengths, 1), lengths), change
        variances = np.maximum(np.expm1(start + self._lengths * change), LEAST_VARIANCE)
        return np.where(change == 0, old, information / variances)


class _History:
    """How the rounds are going. If they swing, the adjustments take a `share` of each change."""

    def __init__(self) -> None:
        self.share, self._values, self._promises = 1.0, list[float](), [np.inf]
        self._best, self.n_idle = np.inf, 0

    @property
    def is_harmless(self) -> bool:
        """Whether the last rounds only circle, within a tenth of a standard error."""
        return max(self._promises[-_PATIENCE:]) < _HARMLESS

    def add(self, value: float, promised: float) -> None:
        """Record a round's first value, and the rise that it promised."""
        self._values.append(value)
        self._promises.append(promised)
        changes = np.diff(self._values[-4:])
        swings = len(changes) == 3 and np.all(changes[1:] * changes[:-1] < 0)
        if swings and promised > self._promises[-3] / 2:
            self.share, self._values = max(self.share / 2, _LEAST_SHARE), [value]
        is_better = promised < self._best / 2
        self._best, self.n_idle = (promised, 0) if is_better else (self._best, self.n_idle + 1)


def _follow_smoothing(
    marginal: MarginalLikelihood, problem: Problem, previous: Array | None, smoothing: Array
) -> Quadratic | None:
    """Move the coefficients as far as the new smoothing parameters move the quadratic's mode."""
    origin = marginal.theta if previous is None else marginal.posterior(previous).mode
    theta = marginal.theta + (marginal.posterior(smoothing).mode - origin)
    for span in problem.objective.spans[1:] if problem.multimodal_parts else ():
        if np.abs(theta - marginal.theta)[span].max(initial=0) > _WILD:
            theta[span] = marginal.theta[span]
    reached = problem.objective.evaluate(theta)
    if previous is None or not np.abs(np.log(smoothing / previous)).max(initial=0) < 0.5:
        shrunk = marginal.shrunk(smoothing)  # the quadratic may not hold that far
        if not (other := problem.objective.evaluate(shrunk)).value < reached.value:
            theta, reached = shrunk, other
    evaluation = marginal.penalised(smoothing)._replace(value=reached.value, score=reached.score)
    return quadratic_from(problem, theta, evaluation)


def marginal_likelihood(
    unpenalised: Problem, penalties: Penalties, current: Problem, theta: Array
) -> MarginalLikelihood:
    """Return it about `theta`, with the REML adjustment that the `current` problem has."""
    objective = unpenalised.objective.adjusted_like(current.objective)
    evaluation = objective.evaluate(theta, 2, expected=True)
    return MarginalLikelihood(penalties, theta, evaluation, objective.frequency)


@dataclass(frozen=True)
class PerformanceIteration:
    """A problem that has only its fixed penalties, and how to estimate the others."""

    unpenalised: Problem
    penalties: Penalties
    reml: bool
    given: Mapping[Hashable, float]  # smoothing parameters for one observation; may be infinite
    tol: float
    max_iter: int
    firth: bool = False

    def penalised(self, smoothing: Array) -> Problem:
        """Return the problem with these smoothing parameters."""
        objective = self.penalties.added_to(self.unpenalised.objective, smoothing)
        return replace(self.unpenalised, objective=objective)

    def _choose_smoothing(
        self, marginal: MarginalLikelihood, previous: Array | None, relaxation: _Relaxation
    ) -> tuple[Array, float]:
        """Return the next smoothing parameters, and the rise in the marginal likelihood."""
        given = np.array([self.given.get(key, np.nan) for key in self.penalties.keys])
        free, information = np.isnan(given), marginal.largest_information
        given = given / marginal.frequency
        if previous is None:
            given = np.where(np.isinf(given), information / LEAST_VARIANCE, given)
            return marginal.maximise(np.where(free, information / _FIRST_VARIANCE, given), free)
        previous = np.where(np.isfinite(given), given, previous)
        proposed, rise = marginal.maximise(previous, free)
        return relaxation.step(previous, proposed, information), rise

    def _iterate(self, theta: Array, smoothing: Array | None) -> Estimate | None:
        """Run the rounds from one start. Return None if the likelihood is not finite."""
        problem, frequency = self.unpenalised, self.unpenalised.objective.frequency
        negligible = 10 * resolution(problem.objective, self.tol) * max(frequency, 1)
        # The rounds can go on below what a line search sees, for as long as they make progress.
        unseen, promised = max(negligible, 10 * problem.objective.least_tolerance), np.inf
        n_iter, relaxation, history = 0, _Relaxation(len(self.penalties.keys)), _History()
        may_wander = isinstance(problem.objective, LaplaceObjective)
        for _ in range(min(_MOST_ROUNDS, self.max_iter)):
            if history.n_idle > _PATIENCE and may_wander:
                break
            progress.next_round()
            marginal = marginal_likelihood(self.unpenalised, self.penalties, problem, theta)
            if not np.isfinite(marginal.unpenalised.information).all():
                return None
            previous = smoothing
            smoothing, rise = self._choose_smoothing(marginal, previous, relaxation)  # step 1
            last, problem = problem.objective, self.penalised(smoothing)
            problem = replace(problem, objective=problem.objective.renewed(theta, last))
            if self.reml:
                problem = problem.with_reml_adjustment(theta)  # step 2
            if self.firth:
                problem = problem.with_firth_adjustment(theta)
            if history.share < 1:
                problem = replace(problem, objective=problem.objective.between(last, history.share))
            if (start := _follow_smoothing(marginal, problem, previous, smoothing)) is None:
                return None
            may_wander |= not set(start.unbounded).isdisjoint(problem.separable)
            before, promised = promised, rise + start.gain * frequency
            history.add(start.value, promised)
            near_end = promised < negligible or before / 2 < promised < unseen
            if not (near_end or problem.is_degenerate(start.theta)):
                theta, used = _improve_coefficients(problem, start, self.tol)  # step 3
                n_iter += used
                continue
            solution = local_maximum(problem, start.theta, self.tol, self.max_iter, start)
            if solution is None:
                return None
            theta, n_iter = solution.point.theta, n_iter + solution.n_iter
            last_rise = (solution.value - start.value) * frequency
            if not solution.converged or last_rise < 100 * unseen:
                return problem, solution._replace(n_iter=n_iter), smoothing
        else:
            if self.max_iter < _MOST_ROUNDS:
                return self._give_up(problem, theta, smoothing, "max_iter")
        status: Status = "converged" if history.is_harmless else "penalties"
        return self._give_up(problem, theta, smoothing, status)

    def _give_up(
        self, problem: Problem, theta: Array, smoothing: Array | None, status: Status
    ) -> Estimate | None:
        """Return the maximum at the last smoothing parameters, with the `status` of the rounds."""
        solution = local_maximum(problem, theta, self.tol, min(self.max_iter, _LAST_ITERATIONS))
        if solution is None or smoothing is None:
            return None
        if solution.status != "degenerate" and status != "converged":
            solution = solution._replace(status=status)
        return problem, solution, smoothing

    def _rival(self, estimate: Estimate) -> tuple[Array | None, Solution]:
        """Search the final problem. Return a start that may lead higher, and the solution's leads.

        Columns in a shape get all the starts of maximum likelihood, with any random effects held.
        Otherwise the one rival is the opposite skewness.
        """
        problem, solution, _ = estimate
        objective, theta, ours = problem.objective, solution.point.theta, solution
        if not any(len(objective.blocks[k]) > 1 for k in problem.multimodal_parts):
            return problem.start_beyond_a_valley(theta, solution.value), solution
        p = objective.n_coefficients
        if isinstance(objective, LaplaceObjective):
            problem = replace(problem, objective=objective.given_effects(theta))
            ours = local_maximum(problem, theta[:p], self.tol, self.max_iter) or solution
        if not ((best := problem.maximise(self.tol, self.max_iter, theta[:p])) and best.converged):
            return None, solution
        if ours.converged and best.value < ours.value + _HIGHER:
            return None, solution._replace(lead=best.lead, finite_lead=best.finite_lead)
        return np.r_[best.point.theta, theta[p:]], solution

    def run(self, start: Array | None = None, smoothing: Array | None = None) -> Estimate | None:
        """Iterate, and do so again while other starts find a higher maximum of the final problem.

        A `start` that comes with its `smoothing` parameters is the end of such a search already.
        """
        start = first_start(self.unpenalised, self.penalties) if start is None else start
        if (estimate := self._iterate(start, smoothing)) is None or smoothing is not None:
            return estimate
        with suppress(BreakdownError, np.linalg.LinAlgError):
            for _ in range(_MOST_RIVALS):
                start, solution = self._rival(estimate)
                estimate = estimate[0], solution, estimate[2]
                other = None if start is None else self._iterate(start, estimate[2])
                if start is None or other is None or not other[1].converged:
                    break
                rise = _rise(estimate, other, start) if solution.converged else np.inf
                problem, solution, smoothing = other if rise > _HIGHER else estimate
                lead = abs(rise) if MATERIAL < abs(rise) < np.inf else None
                estimate = problem, solution._replace(lead=lead), smoothing
                if rise <= _HIGHER or isinstance(problem.objective, LaplaceObjective):
                    break  # with random effects each start is costly
        return estimate


def _rise(old: Estimate, new: Estimate, start: Array) -> float:
    """Return how much higher a new maximum is, on average over the penalties of the two.

    It is at least as high as its `start` was under the old ones.
    """

    def lead(ours: Estimate, theta: Array) -> float:
        objective = ours[0].objective
        return ours[1].value - objective.renewed(theta, objective).evaluate(theta).value

    average = (lead(new, old[1].point.theta) - lead(old, new[1].point.theta)) / 2
    return float(np.fmax(average, -lead(old, start)))


def first_start(problem: Problem, penalties: Penalties) -> Array:
    """Until the spread is known, let each penalty weigh like three rows of information 1.

    These are observations, so that weighted rows start where their copies do.
    """
    covered, one_row = penalties.index >= 0, np.zeros(len(penalties.keys))
    np.maximum.at(one_row, penalties.index[covered], 1 / penalties.entries[covered])
    objective = penalties.added_to(problem.objective, 3 * one_row / problem.objective.frequency)
    return replace(problem, objective=objective).start()


def _improve_coefficients(problem: Problem, start: Quadratic, tol: float) -> tuple[Array, int]:
    """Take a few BFGS steps, and then any jump to a limit. Return their end and their number."""
    objective, least = problem.objective, problem.objective.least_tolerance
    if max(tol, start.gain) < least:  # no line search can see the rise that is asked for
        return start.theta + start.step, 1
    aim = max(start.gain / 1000, least and resolution(objective, least))
    theta, n_iter = bfgs_round(objective, start.theta, start, aim, _ITERATIONS_A_ROUND)
    higher = problem.jump(theta, None, converged=False)
    return theta if higher is None else higher, n_iter
