"""Maximising the likelihood of one submodel."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._likelihood.binomial import BinomialLikelihood
from .._likelihood.gb3 import GB3Likelihood
from .._likelihood.inflated import MultinomialLikelihood
from .._typing import Array
from .approximations import with_random_effects
from .design import Design
from .mixed.accuracy import Check
from .mixed.laplace import LaplaceObjective
from .objective import Objective
from .optimiser.bfgs import Solution
from .problems.count_problem import BinomialProblem
from .problems.gb3_problem import GB3Problem
from .problems.multinomial_problem import MultinomialProblem
from .problems.problem import Limits, Problem
from .smoothing.marginal_likelihood import MarginalLikelihood, Posterior
from .smoothing.newton_iteration import by_newton
from .smoothing.performance_iteration import (
    PerformanceIteration,
    first_start,
    marginal_likelihood,
)

# Any other likelihood gets the plain `Problem`.
PROBLEMS: dict[type, type[Problem]] = {
    GB3Likelihood: GB3Problem,
    BinomialLikelihood: BinomialProblem,
    MultinomialLikelihood: MultinomialProblem,
}


class UnfittableError(ValueError):
    """The input is valid, but these rows cannot determine the model. A resample may end so."""


@dataclass(frozen=True)
class Fit:
    """The maximum of one submodel. Its values are the objective's, for weights of mean 1."""

    design: Design
    unpenalised: Problem  # with only the fixed penalties
    problem: Problem  # with every penalty, and any REML adjustment
    solution: Solution
    smoothing: Array  # in the order of `design.penalties.keys`
    limits: Limits
    checks: list[Check]  # of the Laplace approximation, for each block of random effects
    last_marginal: MarginalLikelihood | None = None  # if the search ended with one at hand
    moved: Array | None = None  # theta, if a pinball step has taken it from the maximum

    @property
    def objective(self) -> Objective:
        """The function that was maximised."""
        return self.problem.objective

    @property
    def theta(self) -> Array:
        """The coefficients that the model gets."""
        return self.limits.theta if self.moved is None else self.moved

    @cached_property
    def coef(self) -> Array:
        """The raw coefficients."""
        return self.design.to_raw @ self.theta + 0.0  # which turns -0.0 into 0.0

    @property
    def laplace(self) -> LaplaceObjective | None:
        """The objective, if it has random effects."""
        return self.objective if isinstance(self.objective, LaplaceObjective) else None

    @cached_property
    def smoothing_parameters(self) -> dict[Hashable, float]:
        """Each lambda, on the scale of one observation."""
        values = (self.smoothing * self.objective.frequency).tolist()
        return dict(zip(self.design.penalties.keys, values, strict=True))

    @cached_property
    def marginal(self) -> MarginalLikelihood:
        """The marginal likelihood of the smoothing parameters, about the maximum."""
        if self.last_marginal is not None:
            return self.last_marginal
        penalties, theta = self.design.penalties, self.solution.point.theta
        with np.errstate(all="ignore"):
            return marginal_likelihood(self.unpenalised, penalties, self.problem, theta)

    @cached_property
    def posterior(self) -> Posterior:
        """The normal approximation that it makes at the estimated smoothing parameters."""
        with np.errstate(all="ignore"):
            return self.marginal.posterior(self.smoothing)

    def log_likelihoods(self, value: float | None = None) -> tuple[float, float]:
        """Return the log-likelihood given any random effects, and with them integrated out.

        Both have their constant, and neither has penalties or adjustments. `value` is that sum over
        the rows, if it is at hand.
        """
        bare, point = self.unpenalised.objective, self.solution.point
        theta = point.theta if self.moved is None else self.moved
        constant = float(np.sum(bare.row_weights * self.design.submodel.constant))
        if isinstance(bare, LaplaceObjective):
            with np.errstate(all="ignore"):  # at the effects that the model keeps
                by_row = bare.derivatives(self.objective.predictors(theta), 1, False).value
                marginal = bare.log_likelihood(theta)
            return float(np.sum(by_row * bare.row_weights)) + constant, marginal + constant
        if value is None:
            value = point.value if self.objective is bare else bare.evaluate(theta).value
            value += float(theta @ bare.penalty @ theta) / 2
        return value + constant, value + constant


def maximise(
    design: Design,
    objective: Objective,
    *,
    reml: bool,
    quick: bool,
    given: Mapping[Hashable, float],
    warm: Array | None,
    tol: float,
    max_iter: int,
) -> Fit:
    """Maximise over the coefficients, and over any smoothing parameters but the `given` ones.

    `warm` holds raw coefficients to start from, which only a plain maximum likelihood uses.
    `quick` tries Newton's method first on a GB3 likelihood, and needs REML and constant shapes.
    """
    problem = PROBLEMS.get(type(objective.likelihood), Problem)(objective)
    penalties, checks, marginal = design.penalties, list[Check](), None
    with np.errstate(all="ignore"):  # trial points may overflow; the optimiser rejects them
        if penalties.keys or design.random or (reml and problem.has_reml_adjustment):
            iteration = PerformanceIteration(problem, penalties, reml, given, tol, max_iter)
            if design.random is None:
                quick = quick and isinstance(problem, GB3Problem) and len(penalties.keys) < 2
                found = by_newton(iteration) if quick else None
                problem, estimate, marginal = found or (problem, iteration.run(), None)
            elif attempt := with_random_effects(iteration, design, first_start(problem, penalties)):
                problem, estimate, checks = attempt
            else:
                raise UnfittableError(
                    "The random effects have no maximum. That happens when they can pass through "
                    "nearly every row. Use fewer random effects, or larger groups."
                )
        else:
            start = None if warm is None else design.from_raw(warm)
            solution = problem.maximise(tol, max_iter, start)
            estimate = None if solution is None else (problem, solution, np.empty(0))
        if estimate is None:
            raise UnfittableError(
                "The likelihood is not finite at any starting value. Check that mu_offset is on "
                "the scale of the link, and that no sample weight is astronomically large."
            )
        penalised, solution, smoothing = estimate
        limits = penalised.limits(solution, design)
    return Fit(design, problem, penalised, solution, smoothing, limits, checks, marginal)
