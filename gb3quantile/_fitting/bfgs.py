"""SciPy's BFGS, run in rounds, in coordinates whitened afresh by the information."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from .._likelihood.objective import Objective
from .._typing import Array
from .curvature import Curvature, Landscape, examine

Status = Literal["converged", "max_iter", "stalled", "degenerate", "penalties", "beaten"]

# The curvature changes by orders of magnitude on the way to a limit, faster than BFGS learns it.
_ITERATIONS_A_ROUND = 8
# A line search cannot see a rise smaller than this share of the log-likelihood's terms.
_RESOLUTION = 1e-13
# Past this size a last Newton step moves the estimates by too little to measure the surface again.
_ROWS_TO_REEXAMINE = 20_000
# There a pass is costly, and one step can be trusted to cut the remaining rise by this factor.
_LAST_STEP = 100.0
# One step length serves all the groups, so no single group's Newton step may be longer than this.
_LONGEST_GROUP_STEP = 2.0
# A rise this small is not worth pursuing from a further start that is behind.
_ROUGH = 1e-3


class Solution(NamedTuple):
    """Where a search ended, and why."""

    point: Curvature
    status: Status
    n_iter: int
    rival: float | None = None  # how far below it lies the next maximum that a start found


def resolution(objective: Objective, tol: float) -> float:
    """Return `tol`, or the least rise that can be seen if that is more."""
    return max(tol, _RESOLUTION * objective.n_rows)


def bfgs_round(
    objective: Objective,
    theta: Array,
    guide: Curvature,
    tol: float,
    max_iter: int,
    known: Curvature | None = None,
    unseen: bool = False,
) -> tuple[Array, int]:
    """Run BFGS in the coordinates that `guide` whitens. Return its end, and its iterations.

    The effects of a large grouping factor follow the other coefficients, and add one coordinate:
    the length of their own Newton step. The round ends early on reaching the `known` maximum.
    With `unseen`, the last step is not evaluated, and the caller must check it.
    """
    # Per row, the whitened gradient is below 1, so SciPy's first trial is the full Newton step.
    n, p, groups = objective.n_rows, len(guide.slopes), guide.groups
    whiten = guide.directions * np.sqrt(n / guide.damped)
    first = -guide.slopes / np.sqrt(n * guide.damped)
    own = np.clip(groups.step, -_LONGEST_GROUP_STEP, _LONGEST_GROUP_STEP).ravel()
    follow, rise = groups.follow.reshape(-1, p), float(own @ groups.pull.ravel())
    if own.size:
        own = own * np.sqrt(n / rise) if rise > 0 else 0 * own
        first = np.r_[first, -(own @ groups.pull.ravel()) / n]

    def moved(u: Array) -> Array:
        change = whiten @ u[:p]
        return theta + (np.r_[change, follow @ change + u[p] * own] if own.size else change)

    def loss(u: Array) -> tuple[float, Array]:
        if guide.theta is theta and not u.any():
            return -guide.value / n, first
        point = moved(u)
        if np.isfinite(point).all():
            value, score = objective.evaluate(point)[:2]
            if np.isfinite(value) and np.isfinite(score).all():
                if own.size:
                    score = np.r_[(score[:p] + score[p:] @ follow) @ whiten, score[p:] @ own]
                return -value / n, -(score if own.size else score @ whiten) / n
        return 1e150, np.zeros_like(u)

    def stop_at_known(intermediate_result: OptimizeResult) -> None:
        if known and known.draws(moved(intermediate_result.x)):
            raise StopIteration

    tol *= _LAST_STEP if unseen else 1.0
    options = {"gtol": np.sqrt(tol / (2 * n)), "norm": 2, "maxiter": max_iter}
    watch = None if known is None else stop_at_known
    start = np.zeros(len(first))
    result = minimize(loss, start, jac=True, method="BFGS", callback=watch, options=options)
    end = result.x - result.hess_inv @ result.jac if unseen and result.success else result.x
    return moved(end), int(result.nit)


def _polish(landscape: Landscape, point: Curvature, tol: float) -> Curvature:
    """Take the Newton step that the convergence test has already computed."""
    theta = point.theta + point.step
    if landscape.objective.n_rows > _ROWS_TO_REEXAMINE and not point.unbounded:
        return replace(point, theta=theta)
    closer = examine(landscape, theta)
    if closer is not None and closer.is_maximum(landscape.objective, tol):
        return closer
    return point


def climb(
    landscape: Landscape,
    theta: Array,
    tol: float,
    max_iter: int,
    guide: Curvature | None = None,
    to_beat: Curvature | None = None,
) -> Solution | None:
    """Maximise from `theta`. Return None if the likelihood is not finite there.

    `guide` whitens the first round; by default it is the expected information at `theta`. A climb
    that nears a top no higher than the maximum `to_beat` ends there, as "beaten".
    """
    objective = landscape.objective
    tol = resolution(objective, tol)
    guide = guide or examine(landscape, theta, expected=True)
    if guide is None:
        return None
    n_iter, stalls, aim, best = 0, 0, tol, -np.inf
    if to_beat is not None:
        aim = max(tol, _ROUGH)
    unseen = objective.n_rows > _ROWS_TO_REEXAMINE and objective.groups is None
    while True:
        budget = min(_ITERATIONS_A_ROUND, max_iter - n_iter)
        theta, used = bfgs_round(objective, theta, guide, aim, budget, to_beat, unseen)
        n_iter += max(used, 1)
        if to_beat is not None and to_beat.draws(theta):
            return Solution(to_beat, "beaten", n_iter)
        point = examine(landscape, theta)
        if point is None:
            return Solution(guide, "stalled", n_iter) if best > -np.inf else None
        if landscape.is_degenerate(theta):
            return Solution(point, "degenerate", n_iter)
        converged = point.is_maximum(objective, tol)
        higher = landscape.shortcut(theta, point.value, converged)
        if converged and higher is None:
            return Solution(_polish(landscape, point, tol), "converged", n_iter)
        if to_beat is not None and higher is None:
            if point.gain < 4 * _ROUGH and point.value + point.gain < to_beat.value + _ROUGH:
                return Solution(point, "beaten", n_iter)
            aim = min(aim, tol) if point.value + point.gain > to_beat.value else aim
        if n_iter >= max_iter:
            return Solution(point, "max_iter", n_iter)
        stalls = stalls + 1 if point.value - best < 1e-2 * aim and higher is None else 0
        if stalls == 3:
            return Solution(point, "stalled", n_iter)
        if (
            point.gain <= min(aim, tol) and higher is None
        ):  # no gain in sight, yet not settled: look closer
            aim = point.gain / 100
        best = max(best, point.value)
        guide = point if higher is None else examine(landscape, higher) or point
        theta = guide.theta
