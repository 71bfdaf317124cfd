"""Which approximation a fit with random effects ends with.

The Laplace approximation comes first, and is checked by quadrature. It fails in two ways. With rare
events in small groups it has a false maximum at a huge variance, and quadrature then takes its
place where that is cheap. Where the likelihood is not log-concave in the effects, as under the
cauchit link or with effects in a shape, a level can have two modes, and the approximation is
infinite where one of them vanishes. The last resort is penalised quasi-likelihood (Breslow and
Clayton 1993), which holds the rows' information in the determinant. It has neither fault, but is
biased towards small variances.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .design import Design
from .mixed.accuracy import Check, checks
from .mixed.gauss_hermite import QuadratureObjective
from .mixed.laplace import BreakdownError, LaplaceObjective, RunawayError
from .problems.problem import Problem
from .smoothing.performance_iteration import Estimate, PerformanceIteration

_GROSS = -0.3  # a change in the log of a standard deviation; quasi-likelihood errs less than this


class Attempt(NamedTuple):
    """A search with one approximation."""

    unpenalised: Problem
    estimate: Estimate
    checks: list[Check]  # of each random block

    @property
    def converged(self) -> bool:
        """Whether it ended at a verified maximum."""
        return self.estimate[1].converged

    @property
    def stands(self) -> bool:
        """Whether quasi-likelihood is unlikely to do better."""
        is_gross = any(x.is_overstated and x.change < _GROSS for x in self.checks)
        return self.estimate[1].status in ("converged", "max_iter", "degenerate") and not is_gross


def _attempt(
    iteration: PerformanceIteration, objective: LaplaceObjective, start: Array
) -> Attempt | None:
    problem = replace(iteration.unpenalised, objective=objective)
    results = [Check()] * len(objective.random.blocks)
    with suppress(np.linalg.LinAlgError):
        if (estimate := replace(iteration, unpenalised=problem).run(start)) is None:
            return None
        final, point = estimate[0].objective, estimate[1].point
        assert isinstance(final, LaplaceObjective)
        if estimate[1].converged and final.approximation == "laplace":
            results = checks(final, point.theta, point.inverse_root() / np.sqrt(final.frequency))
        return Attempt(problem, estimate, results)
    return None


def with_random_effects(
    iteration: PerformanceIteration, design: Design, first: Array
) -> Attempt | None:
    """Maximise from a `first` start that has no random effects. Return None if that fails."""
    assert design.random is not None
    plain, laplace = iteration.unpenalised.objective, None
    objective, start = LaplaceObjective.around(plain, design.random, design.pattern, first)
    start = replace(iteration.unpenalised, objective=objective).start_for_effects(start)
    try:
        laplace = _attempt(iteration, objective, start)
        is_overstated = laplace is not None and any(x.is_overstated for x in laplace.checks)
    except BreakdownError as error:
        is_overstated = isinstance(error, RunawayError) and iteration.unpenalised.can_separate
    with suppress(np.linalg.LinAlgError):
        exact = QuadratureObjective.instead_of(objective, start) if is_overstated else None
        if exact and (other := _attempt(iteration, exact, start)) and other.converged:
            return other
    if laplace and laplace.stands:
        return laplace
    quasi = _attempt(replace(iteration, reml=True), objective.as_quasi(True), start)
    return quasi if quasi and (quasi.converged or laplace is None) else laplace
