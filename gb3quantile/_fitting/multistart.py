"""Which starts the optimiser tries, and which result it keeps."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from .bfgs import Solution, climb
from .curvature import Curvature
from .landscape import OTHER, SHAPES, GB3Landscape
from .starts import first_start, other_starts

# These thresholds trade time against the chance of a lower maximum. None can make a result
# wrong, since every result is verified. They are judgements, and no benchmark has tuned them.
# Several maxima occur when the data say little about some log shape: two more starts are tried
# when it is known only to a factor of about 1.5, and all of them at a factor of 2.2.
_DOUBTFUL, _WEAK = 0.42, 0.8
_SLOW = 18  # whitened BFGS needs at most this many steps on the paper's nearly quadratic design
_MOST_STARTS = 12  # six mirrored pairs
_ROWS_FOR_ALL_STARTS = 3000  # larger tables get fewer, so that the extra time stays the same
_ITERATIONS_FOR_OTHER_STARTS = 200  # a start that needs more is on its way to infinity
_SAME_MAXIMUM = 1e-6  # a hundred times the default tol, so that rounding never picks the winner
_VERIFIED_LEAD = 0.05  # a gain in log-likelihood too small to change any test

# A larger table starts from a fit to a sample of its rows, which costs about one pass over all of
# them. The sample has enough rows, in all and for each coefficient, for its fit to be regular.
_LARGE = 20_000
_SAMPLE_SHARE, _LEAST_SAMPLE, _ROWS_A_COEFFICIENT = 1 / 25, 5000, 50


def _better(best: Solution | None, other: Solution | None) -> Solution | None:
    """Prefer the higher point, with a slight lead for a verified one; then the earlier.

    A degenerate point is as high as the cap on the shapes lets it be, so it comes last.
    """
    if best is None or other is None:
        return best or other

    def rank(solution: Solution, lead: float) -> tuple[bool, float]:
        lead += _VERIFIED_LEAD * (solution.status == "converged")
        return solution.status != "degenerate", solution.point.value + lead

    return other if rank(other, 0.0) > rank(best, _SAME_MAXIMUM) else best


def _doubt(landscape: GB3Landscape, solution: Solution | None) -> float:
    """Return the standard error of the log shapes along their worst-determined direction."""
    if solution is None or solution.status != "converged":
        return np.inf
    point = solution.point
    if any(landscape.has_free_slopes(k) for k in point.unbounded):
        return np.inf
    error = float(point.curvatures[~point.flat].min() ** -0.5)
    return max(error, _DOUBTFUL) if point.unbounded or solution.n_iter > _SLOW else error


def _from_many_starts(landscape: GB3Landscape, tol: float, max_iter: int) -> Solution | None:
    start = first_start(landscape)
    best = climb(landscape, start, tol, max_iter)
    if _doubt(landscape, best) < _DOUBTFUL:
        return best
    count = int(_MOST_STARTS * min(1.0, _ROWS_FOR_ALL_STARTS / landscape.objective.n_rows))
    floor, several = landscape.objective.evaluate(start).value, False
    for tried, other_start in enumerate(other_starts(landscape, start, max(count, 2))):
        if tried == 2 and not several and _doubt(landscape, best) < _WEAK:
            break
        other = climb(landscape, other_start, tol, min(max_iter, _ITERATIONS_FOR_OTHER_STARTS))
        several |= not (best and other and abs(other.point.value - best.point.value) < 1e-4)
        if other and not other.point.value < floor:  # a maximum below least squares is spurious
            best = _better(best, other)
    return best


def _sample_start(
    landscape: GB3Landscape, size: int, max_iter: int
) -> tuple[Array, Curvature | None] | None:
    """Fit a sample. Return its estimates, and its curvature if that can stand for the table's."""
    objective = landscape.objective
    n = objective.n_rows
    sample = objective.subset(np.sort(np.random.default_rng(0).choice(n, size, replace=False)))
    # A faint ridge holds the coefficients of rare levels that the sample misses.
    ridge = np.ones(len(objective.penalty))
    ridge[objective.parts[0]] = 1e-3
    ridge[[part.start for part in objective.parts[: objective.n_predictors]]] = 0.0
    sample = replace(sample, penalty=objective.penalty * (size / n) + np.diag(ridge))
    small = replace(landscape, objective=sample)
    solution = _from_many_starts(small, 1e-4, max_iter)
    if solution is None:
        return None
    point, theta = solution.point, solution.point.theta
    logs = small.log_shapes(theta)
    for k in SHAPES:
        if k in point.unbounded and landscape.has_free_slopes(k):  # slopes cannot move out there
            theta = landscape.with_constant_shape(theta, k, float(logs[OTHER[k]].mean()) + 4)
    spreads = np.concatenate([np.linalg.eigvalsh(d @ d.T / size) for d in sample.designs if len(d)])
    if _doubt(small, solution) >= _DOUBTFUL or spreads.min() < 0.5 or spreads.max() > 2:
        return theta, None
    scaled = replace(point, curvatures=point.curvatures * (n / size), slopes=0 * point.slopes)
    return theta.copy(), scaled


def _from_cold(landscape: GB3Landscape, tol: float, max_iter: int) -> Solution | None:
    n, n_coefficients = landscape.objective.n_rows, len(landscape.objective.penalty)
    size = max(int(n * _SAMPLE_SHARE), _LEAST_SAMPLE, _ROWS_A_COEFFICIENT * n_coefficients)
    best = None
    if n > max(_LARGE, 2 * size) and (start := _sample_start(landscape, size, max_iter)):
        best = climb(landscape, start[0], tol, max_iter, guide=start[1])
        if _doubt(landscape, best) < _WEAK:  # the sample has tried the other starts
            return best
    return _better(best, _from_many_starts(landscape, tol, max_iter))


def highest_maximum(
    landscape: GB3Landscape, tol: float, max_iter: int, warm: Array | None
) -> Solution | None:
    """Return the highest point found. `warm` is a start to try before the others."""
    best = None if warm is None else climb(landscape, warm, tol, max_iter)
    if _doubt(landscape, best) < _DOUBTFUL:
        return best
    return _better(best, _from_cold(landscape, tol, max_iter))
