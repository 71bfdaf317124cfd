"""Links, as maps from a linear predictor straight to logit(mu) or to the log of a shape.

Going straight there avoids mu itself, which rounds to 0 or 1 at modest predictors. Each
forward map returns its value, slope and second derivative, elementwise. For the links of mu
(McCullagh and Nelder 1989) the value is ``m = logit(mu)``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array

# Shapes are held between exp(-20) and exp(28) = 1.4e12. At the top, the distribution is its gamma
# limit to about 1e-12, so this value stands for a shape at infinity.
MIN_LOG_SHAPE = -20.0
MAX_LOG_SHAPE = 28.0

Derivatives = tuple[Array, Array | float, Array | float]


class Link(NamedTuple):
    """A map from the predictor, with its first two derivatives, and the inverse map."""

    forward: Callable[[Array], Derivatives]
    inverse: Callable[[Array], Array]


def _identity(eta: Array) -> Derivatives:
    return eta, 1.0, 0.0


def _log_softplus(x: Array) -> Array:
    return np.where(x < -40, x, np.log(np.logaddexp(0.0, np.maximum(x, -40))))


def _probit(eta: Array) -> Derivatives:
    """Map ``mu = Phi(eta)``, from the log of the smaller normal tail."""
    eta = np.clip(eta, -1e100, 1e100)
    size = np.abs(eta)
    log_small = special.log_ndtr(-size)
    large = -np.expm1(log_small)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(size / np.sqrt(2))
    slope = hazard / large
    sign = np.sign(eta)
    return sign * (np.log(large) - log_small), slope, slope * (sign * slope * (2 * large - 1) - eta)


def _probit_inverse(m: Array) -> Array:
    return -np.sign(m) * special.ndtri_exp(special.log_expit(-np.abs(m)))


def _cloglog(eta: Array) -> Derivatives:
    """Map ``mu = 1 - exp(-exp(eta))``, for which ``m = log(expm1(exp(eta)))``."""
    eta = np.minimum(eta, 300.0)  # far past any logit of a float, and its square is finite
    hazard = np.exp(eta)
    slope = 1 / special.exprel(-hazard)
    return eta + hazard - np.log(slope), slope, slope * (1 - slope * np.exp(-hazard))


def _loglog(eta: Array) -> Derivatives:
    """Map ``mu = exp(-exp(-eta))``, the mirror image of the complementary log-log."""
    m, slope, second = _cloglog(-eta)
    return -m, slope, -second


def _cauchit(eta: Array) -> Derivatives:
    """Map ``mu = 1/2 + arctan(eta) / pi``, with each tail as an angle so that neither cancels."""
    eta = np.clip(eta, -1e150, 1e150)
    below, above = np.arctan2(1.0, -eta), np.arctan2(1.0, eta)
    density = 1 / (1 + eta**2)
    slope = np.pi * density / (below * above)
    second = slope * (slope * (below - above) / np.pi - 2 * eta * density)
    return np.log(below / above), slope, second


def _cauchit_inverse(m: Array) -> Array:
    return np.sign(m) / np.tan(np.pi * special.expit(-np.minimum(np.abs(m), 340.0)))


def _softplus(eta: Array) -> Derivatives:
    """Map ``shape = log(1 + exp(eta))`` to the log of the shape."""
    log_shape = _log_softplus(eta)
    slope = np.exp(special.log_expit(eta) - log_shape)
    return log_shape, slope, slope * (special.expit(-eta) - slope)


def _softplus_inverse(log_shape: Array) -> Array:
    shape = np.exp(log_shape)
    return shape + np.log(-np.expm1(-shape))


MU_LINKS = {
    "logit": Link(_identity, np.asarray),
    "probit": Link(_probit, _probit_inverse),
    "loglog": Link(_loglog, lambda m: -_log_softplus(-m)),
    "cloglog": Link(_cloglog, _log_softplus),
    "cauchit": Link(_cauchit, _cauchit_inverse),
}
SHAPE_LINKS = {"log": Link(_identity, np.asarray), "softplus": Link(_softplus, _softplus_inverse)}


def log_shape(link: Link, eta: Array) -> Derivatives:
    """Return the log shape held within its limits, with derivatives that are 0 beyond them."""
    value, slope, second = link.forward(eta)
    least, most = (value.item(),) * 2 if value.size == 1 else (value.min(), value.max())
    if least >= MIN_LOG_SHAPE and most <= MAX_LOG_SHAPE:
        return value, slope, second
    clipped = np.minimum(np.maximum(value, MIN_LOG_SHAPE), MAX_LOG_SHAPE)
    inside = clipped == value
    return clipped, np.where(inside, slope, 0.0), np.where(inside, second, 0.0)
