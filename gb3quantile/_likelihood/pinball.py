"""The smoothed pinball loss of one row, in the place of its log-likelihood.

The loss is convolved with a normal kernel of width h (Fernandes, Guerre and Horta 2021; He, Pan,
Tan and Zhou 2023), which makes it convex with two derivatives. With z the response on the scale of
mu's link, and ``u = z - eta``::

    loss = h phi(u / h) + u (t - Phi(-u / h))

We depart from them in three ways, each of which uses a GB3 fit's density f of z at the quantile.

- Each row has its own h, in proportion to ``1 / f``. It is wider where a row has high leverage,
  since their p / n is the mean leverage.
- The level t is ``tau + h**2 f' / 2``, which takes out the bias of smoothing under that fit.
- The expected curvature is f, moved towards the kernel estimate of Powell (1991) as far as there
  are rows near the quantile to support one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from .._typing import Array
from .family import Likelihood, RowDerivatives

# These three were set on the tables of benchmarks/populations.py. Results are flat about them.
_WIDTH = 1.2  # of the bandwidth, in units of ``tau (1 - tau) / f``
_NARROWER = 0.5  # the density's bandwidth over the loss's
_ROWS_FOR_A_KERNEL = 10.0  # near the quantile, for each coefficient, at which both count equally
_LEAST_CURVATURE = 0.01  # of f; it bounds a Newton step where no row is near the quantile
_MOST_GAPS = 1000  # between the values of z; of more, runs of them are averaged
_FAR = 1e6  # bandwidths; a row that is further out pulls just as hard, and would blur the value


def _normal(x: Array) -> Array:
    return np.exp(-0.5 * np.minimum(x * x, 200.0)) / np.sqrt(2 * np.pi)


def half_spacing(z: Array, eta: Array) -> Array:
    """Return half the distance between neighbouring values of z, about each row's `eta`."""
    distinct = np.unique(z)
    every = 1 + len(distinct) // _MOST_GAPS
    distinct = distinct[::every]
    if len(distinct) < 2:
        return np.ones(len(eta))
    return np.interp(eta, (distinct[1:] + distinct[:-1]) / 2, np.diff(distinct) / (2 * every))


@dataclass(frozen=True)
class SmoothedPinball(Likelihood):
    """Minus the loss, times `scale`. y has shape (n_rows, 5): z, h, t, f and the kernel's share."""

    tau: float
    scale: float  # it makes the variance of the score equal the curvature, as a likelihood's does

    @classmethod
    def about(
        cls,
        tau: float,
        z: Array,
        eta: Array,
        density: tuple[Array, Array],
        leverage: Array,
        weights: Array | None,
        n_observations: float,
    ) -> tuple[Self, Array]:
        """Return the loss and its y, about a fit that puts each row's quantile at `eta`.

        `density` holds f and the slope of its log. `leverage` is that of one observation.
        """
        (f, log_slope), variance = density, tau * (1 - tau)
        rate = (leverage + np.log(max(n_observations, 2)) / n_observations) / (4 * variance)
        # Between tied values the loss is flat, unless the kernel reaches from one to the next.
        least = np.minimum(half_spacing(z, eta) * f, variance)
        h = np.maximum(_WIDTH * variance * rate**0.4, least) / f
        level = np.clip(tau + h * h * f * log_slope / 2, tau / 2, (1 + tau) / 2)
        near = 2 * np.sqrt(np.pi) * _NARROWER * h * f  # the share of the rows that a kernel counts
        share = near / (near + _ROWS_FOR_A_KERNEL * leverage)
        y = np.array([np.clip(z, eta - _FAR * h, eta + _FAR * h), h, level, f, share]).T
        return cls(tau, 1 / (variance * float(np.average(1 / f, weights=weights)))), y

    @property
    def score_variance(self) -> float:
        """A bound on the variance of each row's score. Smoothing takes a little from it."""
        return self.scale**2 * self.tau * (1 - self.tau)

    def derivatives(
        self, y: Array, etas: list[Array], order: int, expected: bool
    ) -> RowDerivatives:
        z, h, level, f, share = y.T
        x = (z - etas[0]) / h
        score, kernel, information = level - ndtr(-x), _normal(x), {}
        if order == 2 and expected:
            estimate = _normal(x / _NARROWER) / (_NARROWER * h)
            information = {(0, 0): self.scale * (f + share * (estimate - f))}
        elif order == 2:
            information = {(0, 0): self.scale * (kernel / h + _LEAST_CURVATURE * f)}
        value = -self.scale * h * (kernel + x * score)
        return RowDerivatives(value, [self.scale * score], information)
