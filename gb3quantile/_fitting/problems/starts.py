"""The first starting values of a GB3 fit, by least squares on the log-odds and by moments."""

import numpy as np
from scipy.special import digamma

from ..._likelihood.gb3 import SHAPES
from ..._math import interpolants
from ..._math.density import equal_shapes
from ..._math.links import MAX_LOG_SHAPE
from ..._typing import Array
from ..block import weighted_product
from ..matrix_roots import inverse_cholesky
from .shape_problem import ShapeProblem

_GAUSS_NEWTON_STEPS = 8


def _solve(normal: Array, right: Array) -> Array:
    """Solve normal equations that may be singular, or scaled very unevenly."""
    scale = 1 / np.sqrt(np.where(np.diag(normal) > 1e-300, np.diag(normal), np.inf))
    normal, right = normal * scale * scale[:, None], scale * right
    if (root := inverse_cholesky(normal)) is not None:
        return scale * (root @ (right @ root))
    return scale * np.linalg.lstsq(normal, right, rcond=None)[0]


def least_squares(problem: ShapeProblem, k: int, target: Array) -> tuple[Array, Array]:
    """Fit part k to a `target` of shape (n_rows,). Return its coefficients and the residuals.

    Gauss-Newton with step halving minimises ``sum w (target - g(X b + offset))**2 + s b' S b``. g
    gives logit(mu) or a log shape, and s is the target's variance, up to 1. Least squares on the
    link's own scale would be simpler, but the cauchit of a small rate is an outlier of any size.
    """
    objective, link = problem.objective, problem.likelihood.links[k]
    block, weights = objective.blocks[k], np.ones(len(target)) * objective.row_weights
    offset = objective.offset if k == 0 and objective.offset is not None else np.zeros(len(target))
    mean = weights @ target / weights.sum()
    ridge = block.penalty * min(weights @ (target - mean) ** 2 / weights.sum(), 1.0)

    def measure(coef: Array) -> tuple[float, Array, Array]:
        value, slope, _ = link.forward(coef @ block.columns + offset)
        residual = target - value
        return weights @ residual**2 + coef @ ridge @ coef, residual, np.asarray(slope)

    # The columns absorb what they can of the offset, so that no row starts far out.
    level = link.inverse(mean) - offset
    gram = weighted_product(block.columns, weights, block.columns)
    coef = _solve(gram, block.columns @ (weights * level))
    loss, residual, slope = measure(coef)
    for _ in range(_GAUSS_NEWTON_STEPS):
        if slope.ndim:
            normal = weighted_product(block.columns, weights * slope**2, block.columns) + ridge
        else:
            normal = gram * slope**2 + ridge
        if not (np.isfinite(loss) and np.isfinite(normal).all()):
            break
        step = _solve(normal, block.columns @ (weights * slope * residual) - ridge @ coef)
        for length in 0.5 ** np.arange(12):
            trial = measure(coef + length * step)
            if trial[0] <= loss:
                break
        else:
            break
        settled = trial[0] >= 0.99 * loss or slope.ndim == 0  # one step solves a linear link
        coef, (loss, residual, slope) = coef + length * step, trial
        if settled:
            break
    return coef, residual


def with_matching_mu(problem: ShapeProblem, theta: Array) -> Array:
    """Set mu in place so that, with the shapes in `theta`, the mean log-odds follows the data.

    That mean is ``m - c + digamma(a) - digamma(b) - log(a / b)``.
    """
    x, z = problem.log_shapes(theta).values()
    mean = digamma(np.exp(x)) - x - digamma(np.exp(z)) + z
    target = (
        problem.objective.y + interpolants.evaluate(problem.likelihood.tau, x, z, 0)[0, 0] - mean
    )
    theta[problem.objective.spans[0]] = least_squares(problem, 0, target)[0]
    return theta


def first_start(problem: ShapeProblem) -> Array:
    """Return least-squares slopes for mu, and equal constant shapes that match the spread."""
    problem, variance = problem.working
    objective = problem.objective
    if variance is None:
        residual = least_squares(problem, 0, objective.y)[1]
        variance = np.average(residual**2, weights=objective.weights)
    variance = np.fmin(np.fmax(variance, 1e-30), 1e9)
    log_shape = min(np.log(equal_shapes(variance)), MAX_LOG_SHAPE - 2)
    theta = np.zeros(objective.size)
    for k in SHAPES:
        theta = problem.with_constant_shape(theta, k, log_shape)
    return with_matching_mu(problem, theta)
