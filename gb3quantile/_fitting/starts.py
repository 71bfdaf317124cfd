"""Starting values for the GB3 fit."""

from collections.abc import Iterator

import numpy as np

from .._math import surface
from .._math.links import MAX_LOG_SHAPE
from .._typing import Array
from .landscape import SHAPES, GB3Landscape

_GAUSS_NEWTON_STEPS = 8


def _least_squares(landscape: GB3Landscape, target: Array) -> tuple[Array, Array]:
    """Fit logit(mu) to `target` by damped Gauss-Newton. Return coefficients and residuals.

    Least squares on the link's own scale would be simpler, but the cauchit of a small rate is an
    outlier of any size.
    """
    objective, link = landscape.objective, landscape.family.links[0]
    design, part = objective.designs[0], objective.parts[0]
    weights = np.ones(len(target)) if objective.weights is None else objective.weights
    offset = np.zeros(len(target)) if objective.offset is None else objective.offset
    ridge = objective.penalty[part, part] * min(np.var(target), 1.0)

    def measure(coef: Array) -> tuple[float, Array, Array]:
        m, slope, _ = link.forward(coef @ design + offset)
        return weights @ (target - m) ** 2 + coef @ ridge @ coef, target - m, np.asarray(slope)

    centre = link.inverse(np.average(target, weights=weights))
    # Let the columns absorb what they can of the offset, so that no row starts far out.
    coef = np.linalg.lstsq(
        (design * weights) @ design.T, design @ (weights * (centre - offset)), rcond=None
    )[0]
    loss, residual, slope = measure(coef)
    for _ in range(_GAUSS_NEWTON_STEPS):
        weighted = design * (weights * slope)
        normal = (weighted * slope) @ design.T + ridge
        if not np.isfinite(normal).all():
            break
        scale = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-300))
        pull = scale * (weighted @ residual - ridge @ coef)
        step = scale * np.linalg.lstsq(normal * scale * scale[:, None], pull, rcond=None)[0]
        for length in 0.5 ** np.arange(12):
            trial = measure(coef + length * step)
            if trial[0] < loss:
                break
        else:
            break
        settled = trial[0] > 0.99 * loss or slope.ndim == 0  # one step solves a linear link
        coef, (loss, residual, slope) = coef + length * step, trial
        if settled:
            break
    return coef, residual


def first_start(landscape: GB3Landscape) -> Array:
    """Return least-squares slopes for mu, and equal constant shapes that match the spread."""
    objective = landscape.objective
    _, residual = _least_squares(landscape, objective.y)
    variance = max(float(np.average(residual**2, weights=objective.weights)), 1e-30)
    # The log-odds of Beta(s, s) has variance 2 trigamma(s), which is near 2 / s + 2 / s**2.
    log_s = np.clip(np.log((1 + np.sqrt(1 + 2 * variance)) / variance), -10, MAX_LOG_SHAPE - 2)
    shift = surface.evaluate(landscape.family.tau, np.array([log_s]), np.array([log_s]), 0)[0, 0]
    theta = np.zeros(len(objective.penalty))
    theta[objective.parts[0]] = _least_squares(landscape, objective.y + shift)[0]
    for k in SHAPES:
        theta = landscape.with_constant_shape(theta, k, log_s)
    return theta


def other_starts(landscape: GB3Landscape, first: Array, count: int) -> Iterator[Array]:
    """Yield starts with the spread of the first, and skewness that differs or varies by row.

    The spread pins down ``1 / alpha + 1 / beta``. Local maxima differ in how that sum is shared
    between the shapes, so the starts differ in ``log(beta / alpha)``.
    """
    objective = landscape.objective
    log_s = float(landscape.log_shapes(first)[1][0])
    rng = np.random.default_rng(0)
    varying = [k for k in SHAPES if len(objective.designs[k]) > 1]
    for attempt in range(count if varying else 2):
        sign = 1.0 if attempt % 2 else -1.0
        gap = np.full(objective.n_rows, 2.5 * sign)
        if attempt >= 2:
            design = objective.designs[varying[attempt // 2 % len(varying)]]
            if attempt % 2 == 0:
                direction = rng.standard_normal(len(objective.penalty))
            slopes = direction[: len(design) - 1]
            gap = 3.0 * sign * (slopes @ design[1:]) / np.linalg.norm(slopes) + rng.normal(0, 2.0)
        theta = first.copy()
        for k, side in zip(SHAPES, (-gap, gap), strict=True):
            eta = landscape.family.links[k].inverse(
                log_s - np.log(2) + np.logaddexp(0, np.clip(side, -8, 8))
            )
            weighted = eta if objective.weights is None else eta * objective.weights
            theta[objective.parts[k]] = objective.designs[k] @ weighted / objective.n_rows
        yield theta
