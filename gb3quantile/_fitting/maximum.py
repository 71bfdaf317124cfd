"""Maximising the likelihood of one submodel."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from .._likelihood.binomial import BinomialLikelihood
from .._likelihood.gb3 import GB3Likelihood
from .._likelihood.inflated import MultinomialLikelihood
from .._likelihood.interval import IntervalLikelihood
from .._spans import chunks
from .._typing import Array
from .approximations import with_random_effects
from .dependence.allowance import Dependence
from .design import Design
from .mixed.laplace import BreakdownError, LaplaceObjective
from .mixed.mode import shifted
from .objective import Objective
from .optimiser.bfgs import Solution
from .optimiser.projection import Constraints
from .problems.count_problem import BinomialProblem
from .problems.gb3_problem import GB3Problem
from .problems.interval_problem import IntervalProblem
from .problems.multinomial_problem import MultinomialProblem
from .problems.problem import Limits, Problem, UnfittableError
from .smoothing.marginal_likelihood import MarginalLikelihood, Posterior
from .smoothing.newton_iteration import by_newton
from .smoothing.performance_iteration import Estimate, PerformanceIteration, marginal_likelihood

_ROUNDING = 1e-11  # of theta
_ROOT_PENALTY = 2.5**-2  # of a weak prior on the log-odds by which groups differ

# Any other likelihood gets the plain `Problem`.
PROBLEMS: dict[type, type[Problem]] = {
    GB3Likelihood: GB3Problem,
    BinomialLikelihood: BinomialProblem,
    IntervalLikelihood: IntervalProblem,
    MultinomialLikelihood: MultinomialProblem,
}


@dataclass(frozen=True)
class Fit:
    """The maximum of one submodel. Its values are the objective's, for weights of mean 1."""

    design: Design
    unpenalised: Problem  # with only the fixed penalties
    problem: Problem  # with every penalty, and any REML adjustment
    solution: Solution
    smoothing: Array  # in the order of `design.penalties.keys`
    limits: Limits
    last_marginal: MarginalLikelihood | None = None  # if the search ended with one at hand
    moved: Array | None = None  # theta, if a pinball step has taken it from the maximum
    separated: "Fit | None" = None  # the fit at infinity, if Firth's penalty has replaced it
    dependence: Dependence | None = None  # of the rows, if they lie in time or in clusters
    constraints: Constraints | None = None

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
        """The raw coefficients. A slope that a constraint holds is exactly 0."""
        to_raw = self.design.to_raw
        coef = to_raw @ self.theta + 0.0  # which turns -0.0 into 0.0
        if self.constraints is not None:
            is_rounding = np.abs(coef) < _ROUNDING * np.abs(to_raw).max(axis=1)
            coef[is_rounding & self.constraints.slopes] = 0.0
        return coef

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

    @property
    def design_effects(self) -> Array:
        """The factor by which each smoothing parameter is raised for dependent rows."""
        penalties = self.design.penalties
        if self.dependence is None:
            return np.ones(len(penalties.keys))
        return penalties.total(self.dependence.design_effects) / self.marginal.ranks.clip(1)

    def by_row(self, *parts: int) -> Array:
        """Return the score and the information of some parts' predictors, as (part, 2, row)."""
        objective, etas = self.unpenalised.objective, self.objective.predictors(self.theta)
        found = np.empty((len(parts), 2, objective.n_rows))
        for run in chunks(objective.n_rows):
            own = [eta if len(eta) == 1 else eta[run] for eta in etas]
            by_row = objective.likelihood.derivatives(objective.y[run], own, 2, True)
            for pair, fed in zip(found, (objective.feeds[x] for x in parts), strict=True):
                pair[0, run] = sum(by_row.score[k] for k in fed)
                pair[1, run] = sum(
                    by_row.information[min(i, j), max(i, j)] for i in fed for j in fed
                )
        return found

    @property
    def by_firth(self) -> tuple[str, ...]:
        """The parts that have Firth's penalty."""
        return self.design.submodel.parts[: len(self.problem.separable)] if self.separated else ()

    @property
    def shortfall(self) -> float:
        """How far Firth's penalty has taken it below the supremum, which AIC and tests compare."""
        if self.separated is None or self.separated.solution.status != "converged":
            return 0.0
        return self.separated.log_likelihoods()[1] - self.log_likelihoods()[1]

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
                kept = cast(LaplaceObjective, self.objective)
                shifts = kept.random.times(kept.mode(theta).loadings, kept.effects(theta))
                etas = shifted(kept, kept.without_effects(theta), shifts)
                by_row = bare.derivatives(etas, 1, False).value
                marginal = bare.log_likelihood(theta)
            return float(np.sum(by_row * bare.row_weights)) + constant, marginal + constant
        if value is None:
            value = point.value if self.objective is bare else bare.evaluate(theta).value
            value += float(theta @ bare.penalty @ theta) / 2
        return value + constant, value + constant


def _maximum(
    design: Design, iteration: PerformanceIteration, quick: bool, warm: Array | None, prior: bool
) -> Fit:
    problem, penalties, marginal = iteration.unpenalised, design.penalties, None
    estimate: Estimate | None
    if design.random:
        problem, estimate = with_random_effects(iteration, design, _ROOT_PENALTY * prior)
    elif penalties.keys or iteration.firth or (iteration.reml and problem.has_reml_adjustment):
        quick = quick and isinstance(problem, GB3Problem) and len(penalties.keys) < 2
        found = by_newton(iteration) if quick else None
        problem, estimate, marginal = found or (problem, iteration.run(), None)
    else:
        start = None if warm is None else design.from_raw(warm)
        solution = problem.maximise(iteration.tol, iteration.max_iter, start)
        estimate = None if solution is None else (problem, solution, np.empty(0))
    if estimate is None:
        raise UnfittableError(
            "The likelihood is not finite at any starting value. Check that mu_offset is on "
            "the scale of the link, and that no sample weight is astronomically large."
        )
    penalised, solution, smoothing = estimate
    limits = penalised.limits(solution, design)
    return Fit(design, problem, penalised, solution, smoothing, limits, marginal)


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
    iteration = PerformanceIteration(problem, design.penalties, reml, given, tol, max_iter)
    with np.errstate(all="ignore"):  # trial points may overflow; the optimiser rejects them
        fit = _maximum(design, iteration, quick, warm, False)
        if design.may_penalise and fit.problem.is_separated(fit.solution):
            by_groups = fit.solution.status == "degenerate"
            finite = _maximum(design, replace(iteration, firth=True), False, None, by_groups)
            if not (by_groups or fit.solution.converged):  # AIC needs the supremum all the same
                held = finite.smoothing_parameters
                fit = with_penalties(finite, held, reml=reml, tol=tol, max_iter=max_iter) or fit
            fit = replace(finite, separated=fit)
    if design.random and problem.can_separate and fit.solution.status == "degenerate":
        names = design.submodel.parts[: len(problem.separable)]
        raise UnfittableError(
            f"The random effects in {' or '.join(names)} have no finite spread, because they "
            "predict nearly every row's outcome. Take the bracket out, and pass the groups as "
            "fit(X, y, clusters=...)."
            + " Or leave method at 'auto', which adds a weak prior."
            * (not design.may_penalise)
        )
    return fit


def with_penalties(
    fit: Fit, given: Mapping[Hashable, float], *, reml: bool, tol: float, max_iter: int
) -> Fit | None:
    """Go on from a maximum, with some smoothing parameters set. Return None if that fails."""
    design, firth = fit.design, fit.separated is not None
    iteration = PerformanceIteration(
        fit.unpenalised, design.penalties, reml, given, tol, max_iter, firth
    )
    for start in ((fit.solution.point.theta, fit.smoothing), ())[: 1 if fit.laplace else 2]:
        with np.errstate(all="ignore"), suppress(BreakdownError, np.linalg.LinAlgError):
            if (estimate := iteration.run(*start)) and estimate[1].converged:
                limits = estimate[0].limits(estimate[1], design)
                return Fit(design, fit.unpenalised, *estimate, limits, separated=fit.separated)
    return None
