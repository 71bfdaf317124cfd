"""Starting values."""

import numpy as np
from scipy.special import digamma

from .._math import surface
from .._math.density import equal_shapes
from .._math.links import MAX_LOG_SHAPE
from .._typing import Array
from .curvature import Landscape
from .landscape import SHAPES, GB3Landscape

_GAUSS_NEWTON_STEPS = 8


def _solve(normal: Array, pull: Array) -> Array:
    """Solve normal equations that may be singular, or scaled very unevenly."""
    scale = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-300))
    return scale * np.linalg.lstsq(normal * scale * scale[:, None], scale * pull, rcond=None)[0]


def least_squares(landscape: GB3Landscape, k: int, target: Array) -> tuple[Array, Array]:
    """Fit logit(mu) or a log shape to `target` by damped Gauss-Newton.

    Return the coefficients and the residuals. Least squares on the link's own scale would be
    simpler, but the cauchit of a small rate is an outlier of any size.
    """
    objective, link = landscape.objective, landscape.likelihood.links[k]
    design, part = objective.designs[k], objective.parts[k]
    weights = np.ones(len(target)) if objective.weights is None else objective.weights
    offset = objective.offset if k == 0 and objective.offset is not None else np.zeros(len(target))
    ridge = objective.penalty[part, part] * min(np.var(target), 1.0)

    def measure(coef: Array) -> tuple[float, Array, Array]:
        value, slope, _ = link.forward(coef @ design + offset)
        residual = target - value
        return weights @ residual**2 + coef @ ridge @ coef, residual, np.asarray(slope)

    # The columns absorb what they can of the offset, so that no row starts far out.
    level = link.inverse(weights @ target / weights.sum()) - offset
    coef = _solve((design * weights) @ design.T, design @ (weights * level))
    loss, residual, slope = measure(coef)
    for _ in range(_GAUSS_NEWTON_STEPS):
        weighted = design * (weights * slope)
        normal = (weighted * slope) @ design.T + ridge
        if not (np.isfinite(loss) and np.isfinite(normal).all()):
            break
        step = _solve(normal, weighted @ residual - ridge @ coef)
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


def with_matching_mu(landscape: GB3Landscape, theta: Array) -> Array:
    """Set mu so that, with the shapes in `theta`, the mean log-odds follows the data."""
    x, z = landscape.log_shapes(theta).values()
    mean = digamma(np.exp(x)) - x - digamma(np.exp(z)) + z
    target = (
        landscape.objective.y + surface.evaluate(landscape.likelihood.tau, x, z, 0)[0, 0] - mean
    )
    theta[landscape.objective.parts[0]] = least_squares(landscape, 0, target)[0]
    return theta


def first_start(landscape: GB3Landscape) -> Array:
    """Return least-squares slopes for mu, and equal constant shapes that match the spread."""
    landscape, variance = landscape.stand_in()
    objective = landscape.objective
    if variance is None:
        residual = least_squares(landscape, 0, objective.y)[1]
        variance = np.average(residual**2, weights=objective.weights)
    variance = np.fmin(np.fmax(variance, 1e-30), 1e9)
    log_s = min(np.log(equal_shapes(variance)), MAX_LOG_SHAPE - 2)
    theta = np.zeros(objective.size)
    for k in SHAPES:
        theta = landscape.with_constant_shape(theta, k, log_s)
    return with_matching_mu(landscape, theta)


def start_of(landscape: Landscape) -> Array:
    """Return the first start of a GB3 fit, or the intercept-only maximum of a multinomial one."""
    if isinstance(landscape, GB3Landscape):
        return first_start(landscape)
    objective = landscape.objective
    counts, theta = np.bincount(objective.y, objective.weights), np.zeros(objective.size)
    theta[[part.start for part in objective.parts]] = np.log(counts[1:] / counts[0])
    return theta
