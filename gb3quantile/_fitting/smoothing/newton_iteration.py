"""Performance iteration with one Newton step in each round, for the default fit's usual case.

That is REML with at most one smoothing parameter, no random effects and no columns in alpha or
beta. It has the fixed point of `performance_iteration`, and reaches it in a third of the time,
since it needs no line search and finds lambda along its `Profile`. It has no safeguards either, so
where it does not settle, the general iteration takes over.

A large table starts from the fit to a sample of its rows. Its lambda is then chosen with the
observed information, which spares a pass in each round.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ... import _progress as progress
from ..._likelihood.gb3 import GB3Likelihood
from ..._typing import Array
from ..optimiser.bfgs import Solution, resolution
from ..optimiser.quadratic import quadratic_from
from ..problems.multistart import on_a_sample
from ..problems.problem import Problem
from .marginal_likelihood import MarginalLikelihood
from .performance_iteration import Estimate, PerformanceIteration, first_start

_MOST_ROUNDS = 40
# The rise that is left after a round is about this share of the one that it promised, in a small
# table and in a large one. There the leverages and lambda hardly matter, so Newton's rate holds.
_LEFT, _LEFT_IF_LARGE = 1e-2, 1e-7
_ROUGH = 1e-3  # the tolerance for a sample


class Found(NamedTuple):
    """A finite maximum."""

    unpenalised: Problem  # as it was solved
    estimate: Estimate
    marginal: MarginalLikelihood  # of the last round


def _settle(
    iteration: PerformanceIteration, theta: Array, smoothing: Array, is_large: bool
) -> Found | None:
    unpenalised, penalties = iteration.unpenalised, iteration.penalties
    f, tol = unpenalised.objective.frequency, resolution(unpenalised.objective, iteration.tol)
    for n_iter in range(1, min(_MOST_ROUNDS, iteration.max_iter) + 1):
        progress.next_round()
        if n_iter == 1 or not is_large:
            adjusted = iteration.penalised(smoothing).with_reml_adjustment(theta).objective
            bare = unpenalised.objective.adjusted_like(adjusted)
        marginal = observed = MarginalLikelihood(penalties, theta, bare.evaluate(theta, 2), f)
        if not np.isfinite(observed.unpenalised.information).all():
            return None
        if not is_large and (penalties.keys or bare.penalty.any()):
            marginal = replace(observed, unpenalised=bare.evaluate(theta, 2, expected=True))
        is_free = penalties.keys and not iteration.given
        smoothing, rise = marginal.maximise_one(smoothing) if is_free else (smoothing, 0.0)
        problem = replace(unpenalised, objective=penalties.added_to(bare, smoothing))
        if (point := quadratic_from(problem, theta, observed.penalised(smoothing))) is None:
            return None
        # A penalty that has grown manyfold swamps the damping, which would take many short steps.
        is_swamped = (
            n_iter > 1 and theta @ problem.objective.penalty @ theta > problem.objective.n_rows
        )
        theta = marginal.posterior(smoothing).mode if is_swamped else theta + point.step
        is_near = (rise + point.gain * f) * (_LEFT_IF_LARGE if is_large else _LEFT) < 10 * tol
        # Under separation the rise vanishes long before the steps do.
        if is_near and (not problem.can_separate or point.are_settled(problem.objective)[0]):
            if not point.concave or point.unbounded or problem.is_degenerate(theta):
                return None
            point = replace(point, theta=theta, value=point.value + point.gain)
            estimate = problem, Solution(point, "converged", n_iter), smoothing
            has_rival = (
                not is_large and problem.start_beyond_a_valley(theta, point.value) is not None
            )
            return None if has_rival else Found(unpenalised, estimate, marginal)
    return None


def by_newton(iteration: PerformanceIteration) -> Found | None:
    """Return the maximum, or None unless the rounds end at a finite one with no rival."""
    objective, penalties = iteration.unpenalised.objective, iteration.penalties
    rough = replace(cast(GB3Likelihood, objective.likelihood), is_rough=True)
    problem = replace(iteration.unpenalised, objective=replace(objective, likelihood=rough))
    iteration = replace(iteration, unpenalised=problem)
    given = np.array([iteration.given.get(key, 1.0) for key in penalties.keys])
    smoothing, sample = given / problem.objective.frequency, on_a_sample(problem)
    first = replace(iteration, unpenalised=sample, tol=_ROUGH) if sample else iteration
    try:
        found = _settle(first, first_start(first.unpenalised, penalties), smoothing, False)
        if sample and found:
            _, solution, smoothing = found.estimate
            return _settle(iteration, solution.point.theta, smoothing, True)
    except np.linalg.LinAlgError:
        return None
    return found
