"""Which starts the optimiser tries, and which result it keeps."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._typing import Array
from .bfgs import Solution, climb
from .curvature import Curvature
from .further_starts import edge_starts, skewed_start, tilted_starts
from .landscape import OTHER, SHAPES, GB3Landscape
from .starts import first_start

# These thresholds trade time against the chance of a lower maximum, and were set from the models
# of benchmarks/real_fits.py at seed 5. Its published figures come from other models, at seed 0.
# There, no first climb with constant skewness ended below the highest maximum. With columns in
# the shapes, one in five did, but none whose log shapes had standard errors below _DOUBTFUL, unless
# the two shapes had like columns.
_DOUBTFUL, _WEAK, _LIKE_COLUMNS = 0.42, 0.8, 0.5
_SLOW = 24  # steps; gross outliers, which can give several maxima, slow a climb down to this
_FEW_ROWS = 6  # for each coefficient, which is fewer than the benchmark has
_TILTS, _RAMPS = 6, 4
# A first ramp, or a later one, that begins this far below the best seldom finds a new maximum.
_HOPELESS = 6.0, 2.5
_ROWS_FOR_ALL_STARTS = 3000  # larger tables get a third of the tilts and half of the ramps
_ITERATIONS_FOR_OTHER_STARTS = 200  # a start that needs more is on its way to infinity
_SAME_MAXIMUM = 1e-6  # a hundred times the default tol, so that rounding never picks the winner
_VERIFIED_LEAD = 0.05  # a gain in log-likelihood too small to change any test
_MATERIAL = 0.1  # maxima that are this far apart are reported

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


def _is_enough(landscape: GB3Landscape, solution: Solution | None) -> bool:
    """Tell whether further starts can be spared."""
    objective = landscape.objective
    if solution is None or solution.status != "converged":
        return False
    if not landscape.varying:
        return solution.n_iter <= _SLOW and objective.n_rows >= _FEW_ROWS * objective.size
    overlap = objective.designs[1][1:] @ objective.designs[2][1:].T / objective.n_rows
    return _doubt(landscape, solution) < _DOUBTFUL and np.sum(overlap**2) < _LIKE_COLUMNS**2


class _Search:
    """The best point so far, and the heights of the maxima that were found on the way."""

    def __init__(self, landscape: GB3Landscape, tol: float, max_iter: int, start: Array) -> None:
        self.landscape, self.tol, self.max_iter = landscape, tol, max_iter
        self.best = climb(landscape, start, tol, max_iter)
        self.start, self.tops = start, list[float]()
        self._note(self.best)

    @cached_property
    def floor(self) -> float:
        """The height of the least-squares start. A maximum below it is spurious."""
        return self.landscape.objective.evaluate(self.start).value

    @property
    def verified(self) -> Curvature | None:
        """The best point, if it is a verified maximum."""
        return self.best.point if self.best and self.best.status == "converged" else None

    @property
    def height(self) -> float:
        """The best verified height."""
        return -np.inf if self.verified is None else self.verified.value

    def _note(self, found: Solution | None) -> None:
        if found and found.status in ("converged", "beaten") and found.point.concave:
            self.tops.append(found.point.value + found.point.gain)

    def visit(self, start: Array, held: bool = False) -> Solution | None:
        """Climb from a start. One that is `held` at a limit cannot tell if that is a maximum."""
        budget = min(self.max_iter, _ITERATIONS_FOR_OTHER_STARTS)
        found = climb(self.landscape, start, self.tol, budget, to_beat=self.verified)
        if found is None or found.point.value < self.floor and not held:
            return found
        if found.status == "max_iter" and found.point.value > self.height:
            more = climb(self.landscape, found.point.theta, self.tol, self.max_iter)
            found = more or found
        if found.status != "beaten":
            self.best = _better(self.best, found)
        self._note(None if found.point.unbounded and found is not self.best else found)
        return found

    def result(self) -> Solution | None:
        """Return the best point, with its lead over the next maximum if that is material."""
        leads = [self.height - top for top in self.tops if self.height - top > _MATERIAL]
        return self.best and self.best._replace(rival=min(leads, default=None))


def _from_many_starts(landscape: GB3Landscape, tol: float, max_iter: int) -> Solution | None:
    first = first_start(landscape)
    search = _Search(landscape, tol, max_iter, first)
    if _is_enough(landscape, search.best):
        return search.best
    large = landscape.objective.n_rows > _ROWS_FOR_ALL_STARTS
    free = [k for k in SHAPES if landscape.has_free_slopes(k)]
    if not free:
        for k in SHAPES:
            search.visit(skewed_start(landscape, first, k))
    if landscape.varying:
        for start in tilted_starts(landscape, first, _TILTS // (3 if large else 1)):
            search.visit(start)
    for k in SHAPES if free else ():
        limit = search.visit(skewed_start(landscape, first, k, infinite=True), held=True)
        if limit is not None and k in free:
            ramps = edge_starts(landscape, limit.point.theta, k, _RAMPS // (1 + large))
            for tried, (gain, start) in enumerate(ramps):
                if limit.point.value + gain < search.height - _HOPELESS[tried > 0]:
                    break
                search.visit(start)
    return search.result()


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
    if _doubt(landscape, best) < _DOUBTFUL and _is_enough(landscape, best):
        return best
    cold = _from_cold(landscape, tol, max_iter)
    best = _better(best, cold)
    return best._replace(rival=cold.rival) if best and cold else best
