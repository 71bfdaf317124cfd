"""SciPy's BFGS (Nocedal and Wright 2006, chapter 6), preconditioned by the information.

On the way to a limit the curvature changes by orders of magnitude, faster than BFGS can follow. So
BFGS is restarted every few iterations, with a new preconditioner. Between those rounds, convergence
is tested by the analytic information, and not by the size of the gradient.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ... import _progress as progress
from ..._typing import Array
from ..objective import Objective
from .maximand import Maximand
from .quadratic import Quadratic, quadratic_at

Status = Literal["converged", "max_iter", "stalled", "degenerate", "penalties", "abandoned"]

_ITERATIONS_A_ROUND = 8
_LIMITED_MEMORY = 500  # coefficients, from which an update of BFGS costs more than an evaluation
# A line search cannot see a rise smaller than this share of the log-likelihood's terms.
_RESOLUTION = 1e-13
# Past this size a last Newton step moves the estimates by too little to measure the surface again.
_ROWS_TO_REEXAMINE = 20_000
# There a pass is costly, and one step can be trusted to divide the remaining rise by this.
_LAST_STEP = 100.0
# A rise this small is not worth pursuing from a further start that is behind.
_ROUGH = 1e-3


class Solution(NamedTuple):
    """Where a search ended, and why."""

    point: Quadratic
    status: Status
    n_iter: int
    lead: float | None = None  # over the next highest maximum that a start found
    finite_lead: float | None = None  # over the highest one at which nothing is infinite

    @property
    def value(self) -> float:
        """The objective there."""
        return self.point.value

    @property
    def converged(self) -> bool:
        """Whether it is a verified maximum."""
        return self.status == "converged"


class _UnseenError(Exception):
    """A line search has come down to steps whose rise is below the objective's rounding."""


def resolution(objective: Objective, tol: float) -> float:
    """Return `tol`, or the least rise that can be seen if that is more."""
    return max(tol, _RESOLUTION * objective.n_rows)


def _method(size: int, gtol: float, max_iter: int) -> dict[str, Any]:
    """Return SciPy's arguments, for a gradient that is to become shorter than `gtol`.

    Its BFGS multiplies two square matrices at each step. L-BFGS-B keeps the same few updates as
    vectors. That tests the gradient's largest entry, and only takes a full first step within a box.
    """
    if size < _LIMITED_MEMORY:
        return {"method": "BFGS", "options": {"gtol": gtol, "norm": 2, "maxiter": max_iter}}
    options = {"gtol": gtol / np.sqrt(size), "ftol": 0.0, "maxiter": max_iter, "maxcor": max_iter}
    return {"method": "L-BFGS-B", "bounds": [(-1e3, 1e3)] * size, "options": options}


def bfgs_round(
    objective: Objective,
    theta: Array,
    quadratic: Quadratic,
    tol: float,
    max_iter: int,
    incumbent: Quadratic | None = None,
    trust_last_step: bool = False,
) -> tuple[Array, int]:
    """Run BFGS from `theta`. Return its end, and its number of iterations.

    It works on minus the objective over n, in coordinates u where the damped information of
    `quadratic` is the identity. The gradient there is shorter than 1, so SciPy's first trial is the
    full Newton step. The round ends early on nearing the `incumbent` maximum. With
    `trust_last_step`, that step is taken without being evaluated, and the caller must check it.
    """
    n = objective.n_rows
    whiten = quadratic.directions * np.sqrt(n / quadratic.damped)
    first_gradient = -quadratic.slopes / np.sqrt(n * quadratic.damped)

    path = [np.zeros(len(first_gradient))]
    unseen = resolution(objective, objective.least_tolerance) / 100

    def point_at(u: Array) -> Array:
        return theta + whiten @ u

    def loss(u: Array) -> tuple[float, Array]:
        progress.still_working()
        if 0 < n * np.sum((u - path[-1]) ** 2) < unseen:
            raise _UnseenError  # SciPy would go on for many costly evaluations
        if quadratic.theta is theta and not u.any():
            return -quadratic.value / n, first_gradient
        if np.isfinite(point := point_at(u)).all():
            value, score = objective.evaluate(point)[:2]
            if np.isfinite(value) and np.isfinite(score).all():
                return -value / n, -(score @ whiten) / n
        return 1e150, np.zeros_like(u)

    def accept(intermediate_result: OptimizeResult) -> None:
        path.append(intermediate_result.x.copy())
        point = point_at(intermediate_result.x)
        if (incumbent and incumbent.attracts(point)) or objective.is_stale(point):
            raise StopIteration

    tol *= _LAST_STEP if trust_last_step else 1.0
    method = _method(len(first_gradient), np.sqrt(tol / (2 * n)), max_iter)
    try:
        result = minimize(loss, path[0], jac=True, callback=accept, **method)
    except _UnseenError:
        return point_at(path[-1]), len(path) - 1
    if trust_last_step and result.success:
        return point_at(result.x - result.hess_inv @ result.jac), int(result.nit)
    return point_at(result.x), int(result.nit)


def _polish(problem: Maximand, point: Quadratic, tol: float) -> Quadratic:
    """Take the Newton step that the convergence test has already computed."""
    theta = point.theta + point.step
    if problem.objective.n_rows > _ROWS_TO_REEXAMINE and not point.unbounded:
        return replace(point, theta=theta)
    closer = quadratic_at(problem, theta)
    return closer if closer is not None and closer.is_maximum(problem.objective, tol) else point


def local_maximum(
    problem: Maximand,
    theta: Array,
    tol: float,
    max_iter: int,
    quadratic: Quadratic | None = None,
    incumbent: Quadratic | None = None,
) -> Solution | None:
    """Maximise from `theta`. Return None if the likelihood is not finite there.

    `quadratic` preconditions the first round; by default it has the expected information at
    `theta`. A search that nears a maximum no higher than the `incumbent` ends as "abandoned".
    """
    objective = problem.objective
    tol = max(resolution(objective, tol), objective.least_tolerance)
    quadratic = quadratic or quadratic_at(problem, theta, expected=True)
    if quadratic is None:
        return None
    n_iter, stalls, best = 0, 0, -np.inf
    aim = tol if incumbent is None else max(tol, _ROUGH)  # the tolerance of the next round
    large = objective.n_rows > _ROWS_TO_REEXAMINE
    while True:
        progress.next_round()
        budget = min(_ITERATIONS_A_ROUND, max_iter - n_iter)
        theta, used = bfgs_round(objective, theta, quadratic, aim, budget, incumbent, large)
        n_iter += max(used, 1)
        if incumbent is not None and incumbent.attracts(theta):
            return Solution(incumbent, "abandoned", n_iter)
        if (point := quadratic_at(problem, theta)) is None:
            return Solution(quadratic, "stalled", n_iter) if best > -np.inf else None
        if problem.is_degenerate(theta):
            return Solution(point, "degenerate", n_iter)
        converged = point.is_maximum(objective, tol)
        higher = problem.jump(theta, point.value, converged)
        if converged and higher is None:
            return Solution(_polish(problem, point, tol), "converged", n_iter)
        if incumbent is not None and higher is None:
            if point.gain < 4 * _ROUGH and point.value + point.gain < incumbent.value + _ROUGH:
                return Solution(point, "abandoned", n_iter)
            aim = min(aim, tol) if point.value + point.gain > incumbent.value else aim
        if n_iter >= max_iter:
            return Solution(point, "max_iter", n_iter)
        stalls = stalls + 1 if point.value - best < 1e-2 * aim and higher is None else 0
        if stalls == 3:
            return Solution(point, "stalled", n_iter)
        if point.gain <= min(aim, tol) and higher is None:
            aim = point.gain / 100  # no gain is in sight, yet it has not settled: look closer
        best = max(best, point.value)
        quadratic = point if higher is None else quadratic_at(problem, higher) or point
        theta = quadratic.theta
