"""Tail probabilities and quantiles of the centred log-odds of a beta variable.

The distribution function is the regularised incomplete beta function (DLMF 8.17.2)::

    F(d) = I_u(a, b),  u = expit(t),  t = d + log(a / b)

SciPy computes it wherever its argument and result are representable. This module chooses the
side to call it from, by ``I_u(a, b) = 1 - I_(1 - u)(b, a)`` (DLMF 8.17.4), and covers the rest.
`log_tails` and `quantile` broadcast their arguments; the private functions take flat arrays.
"""

from typing import Any

import numpy as np
from scipy import special

from .._typing import Array
from .density import kernel, log_density, log_peak

_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(8)
# Below this probability, or this log-odds, the tail is exponential enough for that 8-point rule.
_DEEP_PROBABILITY = 1e-100
_DEEP_LOG_ODDS = -600.0
# With both shapes above this, the Cornish-Fisher quantile is within about 1e-10 standard
# deviations, and inverting the incomplete beta function is slow and no more accurate.
_NEARLY_NORMAL = 1e6
# Below this shape SciPy's inverse is tried alone, and stands if it gives p to this relative error.
_MODERATE, _CONFIRMED = 1e4, 2e-14
_NEWTON_STEPS = 60


def _flatten(*arrays: Array | float) -> tuple[tuple[int, ...], list[Array]]:
    shape = np.broadcast(*arrays).shape
    return shape, [np.full(shape, x, dtype=float).ravel() for x in arrays]


def _log_deep_tail(d: Array, a: Array, b: Array) -> Array:
    """Return log F(d) far below the mode, where F underflows, by Gauss-Laguerre quadrature.

    With f the density and s the slope of log f at d, ``F(d) = f(d) / s`` times the integral over
    x > 0 of ``exp(-x) g(x)``. There ``g(x) = exp(x) f(d - x / s) / f(d)``, which is nearly 1.
    """
    of_a, of_b, slope = kernel(d, a, b)
    height = of_a + of_b
    nodes = _LAGUERRE_NODES[:, None]
    of_a, of_b, _ = kernel(d - nodes / slope, a, b)
    # The density is log-concave, so a positive excess over the tangent is rounding.
    excess = np.clip(of_a + of_b - height + nodes, -30.0, 0.0)
    correction = (_LAGUERRE_WEIGHTS[:, None] * np.exp(excess)).sum(axis=0)
    return height + log_peak(a, b) - np.log(slope) + np.log(correction)


def _probabilities(t: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return both tail probabilities at log-odds t <= 0, each to full relative accuracy.

    Where b is huge, ``-(b + (a - 1) / 2) log(1 - u)`` is taken as Gamma(a). That is the leading
    term of the expansion for large b in DiDonato and Morris (1992).
    """
    lower, upper = np.empty_like(t), np.empty_like(t)
    # w = -log(1 - u) is gamma distributed up to a multiplier exp((a - 1) w**2 / 24). Where that is
    # 1 to rounding, the gamma form avoids the digits that betainc loses in 1 - u.
    w = np.logaddexp(0.0, t)
    gamma = (np.maximum(w, (a + 1) / b) < 1e-5 / np.sqrt(a + 1)) & (a < 1e5)
    if gamma.any():
        scaled = (w * (b + (a - 1) / 2))[gamma]
        lower[gamma] = special.gammainc(a[gamma], scaled)
        upper[gamma] = special.gammaincc(a[gamma], scaled)
    u, rest = special.expit(t), ~gamma
    lower[rest] = special.betainc(a[rest], b[rest], u[rest])
    upper[rest] = 1 - lower[rest]
    cancelled = rest & (upper < 1e-2)  # betaincc is ten times slower, so only where it is needed
    upper[cancelled] = special.betaincc(a[cancelled], b[cancelled], u[cancelled])
    return lower, upper


def log_tails(d: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the logarithms of the distribution function and the survival function."""
    shape, (d, a, b) = _flatten(d, a, b)
    t = d + np.log(a / b)
    mirrored = t > 0
    d, t = np.where(mirrored, -d, d), -np.abs(t)
    a, b = np.where(mirrored, b, a), np.where(mirrored, a, b)
    lower, upper = _probabilities(t, a, b)
    with np.errstate(divide="ignore"):
        log_lower = np.where(upper < 0.5, np.log1p(-upper), np.log(lower))
        log_upper = np.where(lower < 0.5, np.log1p(-lower), np.log(upper))
        deep = ((lower < _DEEP_PROBABILITY) | (t < _DEEP_LOG_ODDS)) & (d < 0)
        if deep.any():
            value = np.minimum(_log_deep_tail(d[deep], a[deep], b[deep]), 0.0)
            log_lower[deep] = value
            log_upper[deep] = np.where(
                value < -1, np.log1p(-np.exp(value)), np.log(-np.expm1(value))
            )
        deep = (upper < _DEEP_PROBABILITY) & (d > 0)
        if deep.any():
            log_upper[deep] = _log_deep_tail(-d[deep], b[deep], a[deep])
    return (
        np.where(mirrored, log_upper, log_lower).reshape(shape),
        np.where(mirrored, log_lower, log_upper).reshape(shape),
    )


def either_tail(d: Array, a: Array, b: Array, upper: Array) -> Array:
    """Return F(d), or 1 - F(d) where `upper`, by one call of SciPy where all is ordinary.

    It is quicker than `log_tails`. d and the shapes must all have one shape.
    """
    d, a, b = np.where(upper, -d, d), np.where(upper, b, a), np.where(upper, a, b)
    t = d + np.log(a / b)
    cdf = special.betainc(a, b, special.expit(t))
    if (extreme := (np.abs(t) > 12) | (np.maximum(a, b) > 1e6)).any():
        cdf[extreme] = np.exp(log_tails(d[extreme], a[extreme], b[extreme])[0])
    return cdf


def normal_score(log_cdf: Array, log_sf: Array) -> Array:
    """Return the standard normal quantile with these tails, from the smaller of the two."""
    return np.where(log_cdf < log_sf, 1.0, -1.0) * special.ndtri_exp(np.minimum(log_cdf, log_sf))


def randomised_score(less: Array, same: Array, more: Array, rng: Any) -> Array:
    """Return the quantile residuals of Dunn and Smyth (1996), from the logs of three probabilities.

    That is ``ndtri(P(Y < y) + u P(Y = y))``, with u uniform. It stays finite where the
    distribution function would round to 0 or 1.
    """
    uniform = rng.uniform(np.finfo(float).tiny, 1.0, len(same))
    with np.errstate(invalid="ignore"):  # NaN stays NaN
        below = np.logaddexp(less, same + np.log(uniform))
        return normal_score(below, np.logaddexp(more, same + np.log1p(-uniform)))


def _cornish_fisher(p: Array, a: Array, b: Array) -> Array:
    """Return the quantile by the expansion of Cornish and Fisher (1938), to the fourth cumulant.

    The log-odds is a difference of two log gamma variables, so its cumulants are sums and
    differences of polygamma functions of a and b. Each is cut to the leading terms of its series
    in 1 / a and 1 / b.
    """
    x, y, z = 1 / a, 1 / b, special.ndtri(p)
    mean = (y - x) / 2 + (y**2 - x**2) / 12
    variance = x + y + (x**2 + y**2) / 2
    skew = (y**2 - x**2 + y**3 - x**3) / variance**1.5
    kurtosis = 2 * (x**3 + y**3) / variance**2
    second_order = kurtosis * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36
    return mean + np.sqrt(variance) * (z + skew * (z**2 - 1) / 6 + second_order)


def _first_guess(p: Array, a: Array, b: Array) -> Array:
    """Invert with SciPy, from the side on which the beta quantile does not round to 1."""
    guess = np.empty_like(p)
    huge_b, huge_a = b > 1e4 * (a + 1), a > 1e4 * (b + 1)
    guess[huge_b] = np.log(special.gammaincinv(a[huge_b], p[huge_b]) / a[huge_b])
    guess[huge_a] = -np.log(special.gammainccinv(b[huge_a], p[huge_a]) / b[huge_a])
    rest = ~(huge_a | huge_b)
    p, a, b = p[rest], a[rest], b[rest]
    t = special.logit(special.betaincinv(a, b, p))
    high = t > 10
    t[high] = -special.logit(special.betainccinv(b[high], a[high], p[high]))
    guess[rest] = t - np.log(a / b)
    return guess


def _invert(p: Array, a: Array, b: Array) -> Array:
    """Solve ``log F(d) = log(p)`` for p <= 1/2, by Newton's method with bisection as a safeguard.

    The step is ``-(log F - log p) F / f``, with f the density.
    """
    # Each tail lies under its exponential asymptote. That brackets the root, and is the root
    # itself where the beta quantile underflows.
    peak, log_p = log_peak(a, b), np.log(p)
    low = (log_p + np.log(a) - peak - (a + b) * np.log1p(a / b)) / a
    high = -(np.log1p(-p) + np.log(b) - peak - (a + b) * np.log1p(b / a)) / b
    at_low, at_high = low + np.log(a / b + a) < -40, np.log(b / a + b) - high < -40
    d = np.where(at_low, low, high)
    todo = np.flatnonzero(~(at_low | at_high))
    d[todo] = np.fmin(np.fmax(_first_guess(p[todo], a[todo], b[todo]), low[todo]), high[todo])
    for _ in range(_NEWTON_STEPS):
        if not todo.size:
            break
        here, shapes = d[todo], (a[todo], b[todo])
        log_cdf = log_tails(here, *shapes)[0]
        error = log_cdf - log_p[todo]
        low[todo] = np.where(error < 0, here, low[todo])
        high[todo] = np.where(error > 0, here, high[todo])
        newton = here - error * np.exp(log_cdf - log_density(here, *shapes))
        converged = np.abs(error) < 1e-8  # the step just taken squares this error
        inside = (newton > low[todo]) & (newton < high[todo])
        d[todo] = np.where(converged | inside, newton, (low[todo] + high[todo]) / 2)
        todo = todo[~converged]
    return d


def _ordinary(p: Array, a: Array, b: Array) -> Array:
    """Invert with SciPy where the shapes are moderate. Give NaN unless its own F confirms that."""
    a = np.where(np.maximum(a, b) < _MODERATE, a, np.nan)
    u = special.betaincinv(a, b, p)
    is_root = (np.abs(special.betainc(a, b, u) - p) < _CONFIRMED * p) & (u > 1e-10) & (u < 0.99)
    return np.where(is_root, special.logit(u) - np.log(a / b), np.nan)


def quantile(p: Array | float, a: Array, b: Array) -> Array:
    """Return the quantile of the centred log-odds at probability p in (0, 1)."""
    shape, (p, a, b) = _flatten(p, a, b)
    mirrored = p > 0.5
    p, a, b = np.minimum(p, 1 - p), np.where(mirrored, b, a), np.where(mirrored, a, b)
    with np.errstate(all="ignore"):  # a guess or a step that overflows falls outside the bracket
        d = _ordinary(p, a, b)
        if np.count_nonzero(left := np.isnan(d)):
            normal = np.minimum(a, b) > _NEARLY_NORMAL
            for method, some in ((_cornish_fisher, normal), (_invert, left & ~normal)):
                if some.any():
                    d[some] = method(p[some], a[some], b[some])
    return np.where(mirrored, -d, d).reshape(shape)
