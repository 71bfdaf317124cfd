"""The multistart search of a GB3 likelihood: which starts it tries, and which result it keeps."""

from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..._likelihood.gb3 import OTHER_SHAPE, SHAPES
from ..._typing import Array
from ..block import weighted_product
from ..optimiser.bfgs import Solution, local_maximum
from ..optimiser.quadratic import Quadratic
from .further_starts import edge_starts, sign_change_starts, skewed_start
from .problem import Problem
from .shape_problem import ShapeProblem

AnyProblem = TypeVar("AnyProblem", bound=Problem)

# These thresholds trade time against the chance of a lower maximum, and were set from the models
# of benchmarks/real_fits.py at seed 5. Its published figures come from other models, at seed 0.
# There, no first start with constant skewness ended below the highest maximum. With columns in
# the shapes, one in five did, but none whose log shapes had standard errors below _SMALL_ERROR,
# unless the two shapes had like columns.
_SMALL_ERROR, _MODERATE_ERROR, _LIKE_COLUMNS = 0.42, 0.8, 0.5
_SLOW = 24  # iterations; gross outliers, which can give several maxima, slow BFGS down to this
_FEW_ROWS = 6  # for each coefficient, which is fewer than the benchmark has
_ROWS_FOR_ALL_STARTS = 3000  # larger tables get fewer
# A first edge start, or a later one, that begins this far below the best seldom finds another.
_FIRST_DEFICIT, _LATER_DEFICIT = 6.0, 2.5
_ITERATIONS_FOR_OTHER_STARTS = 200  # a start that needs more is on its way to infinity
_SAME_MAXIMUM = 1e-6  # a hundred times the default tol, so that rounding never picks the winner
_VERIFIED_LEAD = 0.05  # a gain in log-likelihood too small to change any test
MATERIAL = 0.1  # maxima that are this far apart are reported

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
        lead += _VERIFIED_LEAD if solution.converged else 0.0
        return solution.status != "degenerate", solution.value + lead

    return other if rank(other, 0.0) > rank(best, _SAME_MAXIMUM) else best


def _largest_error(problem: ShapeProblem, solution: Solution | None) -> float:
    """Return the standard error of the log shapes along their worst-determined direction."""
    if solution is None or not solution.converged:
        return np.inf
    point = solution.point
    if any(problem.has_free_slopes(k) for k in point.unbounded):
        return np.inf
    error = float(point.curvatures[~point.flat].min() ** -0.5)
    return max(error, _SMALL_ERROR) if point.unbounded or solution.n_iter > _SLOW else error


def _is_enough(problem: ShapeProblem, solution: Solution | None) -> bool:
    """Tell whether further starts can be spared."""
    objective = problem.objective
    if solution is None or not solution.converged:
        return False
    if not problem.varying:
        return solution.n_iter <= _SLOW and objective.n_rows >= _FEW_ROWS * objective.size
    of_alpha, of_beta = (objective.blocks[k].dense[1:] for k in SHAPES)
    overlap = np.sum((of_alpha @ of_beta.T / objective.n_rows) ** 2)
    return _largest_error(problem, solution) < _SMALL_ERROR and overlap < _LIKE_COLUMNS**2


class _Search:
    """The best point so far, and the values at the maxima that were found on the way."""

    def __init__(self, problem: ShapeProblem, tol: float, max_iter: int, start: Array) -> None:
        self.problem, self.tol, self.max_iter = problem, tol, max_iter
        self.best = local_maximum(problem, start, tol, max_iter)
        self.start, self.maxima = start, list[Solution]()
        self._note(self.best)

    @cached_property
    def floor(self) -> float:
        """The value at the least-squares start. A maximum below it is spurious."""
        return self.problem.objective.evaluate(self.start).value

    @property
    def verified(self) -> Quadratic | None:
        """The best point, if it is a verified maximum."""
        return self.best.point if self.best and self.best.converged else None

    @property
    def value(self) -> float:
        """The best verified value."""
        return -np.inf if self.verified is None else self.verified.value

    def _note(self, solution: Solution | None) -> None:
        if solution and solution.status in ("converged", "abandoned") and solution.point.concave:
            self.maxima.append(solution)

    def try_start(self, start: Array, at_limit: bool = False) -> Solution | None:
        """Maximise from a start. One that is held `at_limit` cannot tell if that is a maximum."""
        budget = min(self.max_iter, _ITERATIONS_FOR_OTHER_STARTS)
        solution = local_maximum(self.problem, start, self.tol, budget, incumbent=self.verified)
        if solution is None or (solution.value < self.floor and not at_limit):
            return solution
        if solution.status == "max_iter" and solution.value > self.value:
            theta = solution.point.theta
            solution = local_maximum(self.problem, theta, self.tol, self.max_iter) or solution
        if solution.status != "abandoned":
            self.best = _better(self.best, solution)
        if solution is self.best or not solution.point.unbounded:
            self._note(solution)
        return solution

    def result(self) -> Solution | None:
        """Return the best point, with its lead over the next maximum if that is material."""
        if self.best is None:
            return None
        leads = [(self.value - x.value - x.point.gain, x) for x in self.maxima]
        lead = min((gap for gap, _ in leads if gap > MATERIAL), default=None)
        if self.verified is None or not self.problem.unbounded(self.best):
            return self.best._replace(lead=lead)
        finite = (max(gap, 0.0) for gap, x in leads if not self.problem.unbounded(x))
        return self.best._replace(lead=lead, finite_lead=min(finite, default=None))


def _from_many_starts(problem: ShapeProblem, tol: float, max_iter: int) -> Solution | None:
    first = problem.start()
    search = _Search(problem, tol, max_iter, first)
    if _is_enough(problem, search.best):
        return search.best
    n_sign_changes, n_edges = (2, 2) if problem.objective.n_rows > _ROWS_FOR_ALL_STARTS else (6, 4)
    free = [k for k in SHAPES if problem.has_free_slopes(k)]
    if not free:
        for k in SHAPES:
            search.try_start(skewed_start(problem, first, k))
    if problem.varying:
        for start in sign_change_starts(problem, first, n_sign_changes):
            search.try_start(start)
    for k in SHAPES if free else ():
        limit = search.try_start(skewed_start(problem, first, k, infinite=True), at_limit=True)
        if limit is not None and k in free:
            deficit = _FIRST_DEFICIT
            for gain, start in edge_starts(problem, limit.point.theta, k, n_edges):
                if limit.value + gain < search.value - deficit:
                    break
                search.try_start(start)
                deficit = _LATER_DEFICIT
    return search.result()


def on_a_sample(problem: AnyProblem) -> AnyProblem | None:
    """Return a large table's problem on a fixed sample of its rows, or None for a small table."""
    n, n_coefficients = problem.objective.n_rows, len(problem.objective.penalty)
    size = max(int(n * _SAMPLE_SHARE), _LEAST_SAMPLE, _ROWS_A_COEFFICIENT * n_coefficients)
    if n <= max(_LARGE, 2 * size):
        return None
    rows = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
    sample = problem.objective.take(rows)
    blocks = list(sample.blocks)
    for k, block in enumerate(blocks):  # a faint ridge holds rare levels that the sample misses
        ridge = np.full(len(block), 1e-3 if k == 0 else 1.0)
        if k < sample.n_predictors:
            ridge[0] = 0.0
        blocks[k] = replace(block, penalty=block.penalty * (size / n) + np.diag(ridge))
    return replace(problem, objective=replace(sample, blocks=blocks))


def _sample_start(
    problem: ShapeProblem, small: ShapeProblem, max_iter: int
) -> tuple[Array, Quadratic | None] | None:
    """Fit a sample. Return its estimates, and its curvature if that can stand for the table's."""
    n, size, blocks = problem.objective.n_rows, small.objective.n_rows, small.objective.blocks
    if (solution := _from_many_starts(small, 1e-4, max_iter)) is None:
        return None
    point, theta = solution.point, solution.point.theta
    logs = small.log_shapes(theta)
    for k in SHAPES:
        if k in point.unbounded and problem.has_free_slopes(k):  # slopes cannot move out there
            theta = problem.with_constant_shape(theta, k, float(logs[OTHER_SHAPE[k]].mean()) + 4)
    grams = (
        weighted_product(x.columns, np.full(size, 1 / size), x.columns) for x in blocks if len(x)
    )
    sizes = np.concatenate([np.linalg.eigvalsh(gram) for gram in grams])  # all 1 for the table
    if _largest_error(small, solution) >= _SMALL_ERROR or sizes.min() < 0.5 or sizes.max() > 2:
        return theta, None
    scaled = replace(point, curvatures=point.curvatures * (n / size), slopes=0 * point.slopes)
    return theta.copy(), scaled


def _from_cold(problem: ShapeProblem, tol: float, max_iter: int) -> Solution | None:
    best, small = None, on_a_sample(problem)
    if small and (start := _sample_start(problem, small, max_iter)):
        best = local_maximum(problem, start[0], tol, max_iter, start[1])
        if _largest_error(problem, best) < _MODERATE_ERROR:  # the sample has tried the other starts
            return best
    return _better(best, _from_many_starts(problem, tol, max_iter))


def highest_maximum(
    problem: ShapeProblem, tol: float, max_iter: int, warm: Array | None
) -> Solution | None:
    """Return the highest point found. `warm` is a start to try before the others."""
    best = None if warm is None else local_maximum(problem, warm, tol, max_iter)
    if _largest_error(problem, best) < _SMALL_ERROR and _is_enough(problem, best):
        return best
    cold = _from_cold(problem, tol, max_iter)
    best = _better(best, cold)
    return best._replace(lead=cold.lead, finite_lead=cold.finite_lead) if best and cold else best
