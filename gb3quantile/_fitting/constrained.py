"""The maximum under linear inequalities, from the maximum without them.

A heavy penalty holds the constraints that bind, and is renewed until they settle (Eilers 2005). A
quadratic programme chooses them in each round, and the last one makes all of them exact.

The smoothing parameters stay as they were, and the penalty is taken off again at the end. So the
covariance is that of an unconstrained estimate. A projection onto a convex set brings an estimate
no further from any truth in that set, so intervals about it keep their level, or exceed it. Errors
that took the binding constraints as known would be 0 wherever a curve is flat.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._typing import Array
from .maximum import Fit
from .mixed.laplace import BreakdownError
from .optimiser.bfgs import Solution, local_maximum
from .optimiser.projection import Constraints
from .optimiser.quadratic import Quadratic, quadratic_at
from .problems.problem import Problem, UnfittableError

_MOST_ROUNDS = 30
_HEAVY, _ROUGH = 1e6, 1e-6  # the penalty over the information, and the tolerance under it
_SETTLED = 1e-4  # a squared move in standard errors, after which the next is of its square's order
_LEAST_CURVATURE = 1.0  # which keeps a shape that is all but infinite from following far


def _step(point: Quadratic, constraints: Constraints) -> tuple[Array, Array, float]:
    """Return the quadratic's constrained maximum, the rows that bind, and its squared distance."""
    sizes = np.maximum(np.abs(point.curvatures), _LEAST_CURVATURE)
    free = point.theta + point.directions @ (point.slopes / sizes)
    theta, binding = constraints.projection(free, point.directions / np.sqrt(sizes))
    return theta, binding, sizes @ np.linalg.solve(point.directions, theta - point.theta) ** 2


def _holding(problem: Problem, binding: Array) -> Problem:
    objective, penalty = problem.objective, _HEAVY * binding.T @ binding
    pairs = zip(objective.blocks, objective.spans, strict=True)
    blocks = [replace(x, penalty=x.penalty + penalty[span, span]) for x, span in pairs]
    return replace(problem, objective=replace(objective, blocks=blocks))


def _maximum(
    problem: Problem, start: Solution, constraints: Constraints, tol: float, max_iter: int
) -> Solution | None:
    """Judge convergence by the quadratic programme, since rounding can stall a heavy penalty."""
    point, status, n_iter = start[:3]
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        theta, binding, distance = _step(point, constraints)
        if status != "converged" or distance * problem.objective.frequency < _SETTLED:
            break
        held = local_maximum(_holding(problem, binding), theta, max(tol, _ROUGH), max_iter)
        if held is None or (there := quadratic_at(problem, held.point.theta)) is None:
            return None
        point, n_iter = there, n_iter + held.n_iter
        if held.status in ("degenerate", "max_iter") or not rounds_left:
            status = "stalled" if held.converged else held.status
    end = quadratic_at(problem, theta)
    return None if end is None else start._replace(point=end, status=status, n_iter=n_iter)


def constrained(fit: Fit, constraints: Constraints, tol: float, max_iter: int) -> Fit:
    """Return the fit at its highest point that meets the constraints."""
    separated = fit.separated and constrained(fit.separated, constraints, tol, max_iter)
    fit = replace(fit, constraints=constraints, separated=separated)
    if constraints.hold(fit.theta):
        return fit
    with np.errstate(all="ignore"), suppress(BreakdownError):
        if solution := _maximum(fit.problem, fit.solution, constraints, tol, max_iter):
            limits = fit.problem.limits(solution, fit.design)
            return replace(fit, solution=solution, limits=limits, last_marginal=None)
    raise UnfittableError(
        "The likelihood has no maximum under monotonic_cst, which the data contradict. Check its "
        "signs against a fit without it."
    )
