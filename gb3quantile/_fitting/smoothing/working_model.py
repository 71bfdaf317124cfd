"""The working linear model of one term, in which bases are compared without a further fit.

Its response is the term's partial residual on the scale of the predictor, and its weights are the
information, as in iteratively reweighted least squares (Wood 2017, section 6.1). A basis is judged
by its restricted likelihood, at the best smoothing parameter and scale.

Dependent rows look like detail, which a larger basis would follow without end (Opsomer, Wang and
Yang 2001). So each basis may explain its residuals by a correlation instead, if that is
clearly likelier.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..dependence.noise import whitened

# Each is an autoregression's coefficient, and its share of the variance beside independent noise.
Noise = tuple[float, float]
_INDEPENDENT: Noise = 0.0, 0.0
_DEPENDENT: list[Noise] = [(0.3, 1.0), (0.6, 1.0), (0.85, 1.0), (0.7, 0.3), (0.85, 0.65)]
_DEPENDENT += [(0.92, 0.2), (0.95, 0.5), (0.97, 0.85), (0.98, 0.97)]
_PRICE = 3.0  # in the log-likelihood, of any correlation but 0
_VARIANCES = np.r_[0.0, np.geomspace(1e-2, 1e12, 100)]  # over the least sampling variance
_ROUNDING = 1e-13  # of the largest information


class Evidence(NamedTuple):
    """The best fit of some penalised columns."""

    value: float  # the restricted log-likelihood
    rise: float  # over that without them
    direction: Array  # of their coefficients; it is that of the score if they shrink to 0
    edf: float


@dataclass(frozen=True)
class WorkingModel:
    """A response at some points, whose errors may be correlated.

    They are then exchangeable within any `clusters`, and otherwise hold an autoregression in the
    points' order.
    """

    response: Array
    weights: Array
    free: Array  # (column, point), which are fitted with an intercept and no penalty
    may_depend: bool = False
    clusters: Array | None = None  # codes from 0

    def _whitened(self, columns: Array, noise: Noise) -> tuple[Array, float]:
        """Return columns with independent errors, and the log determinant of the correlations."""
        (rho, share), n = noise, len(self.weights)
        if not share:
            return columns, 0.0
        if self.clusters is None:
            weights, lags = self.weights / self.weights.mean(), rho * (np.arange(n) > 0)
            own = (1 - share) / weights
            columns, log_determinant = whitened(columns / np.sqrt(weights), own, share, lags)
            return columns, log_determinant + np.log(weights).sum()
        sizes = np.bincount(self.clusters).clip(1)
        factors = 1 + sizes * rho * share / (1 - rho * share)
        members = sparse.csr_array((np.ones(n), (self.clusters, np.arange(n))))
        taken = (members @ columns.T).T * (1 - factors**-0.5) / sizes
        return columns - taken[:, self.clusters], np.log(factors).sum()

    @cached_property
    def _free_bases(self) -> dict[Noise, tuple[Array, float]]:
        """For each noise, an orthonormal basis of the whitened `free`, and a log determinant."""
        free, bases = self.free - self.free.mean(axis=1, keepdims=True), {}
        free /= np.abs(free).max(axis=1, keepdims=True).clip(1e-300)
        free = np.vstack([np.ones(len(self.weights)), free]) * np.sqrt(self.weights)
        for noise in (_INDEPENDENT, *_DEPENDENT * self.may_depend):
            own = self._whitened(free, noise)[0]
            sizes, axes = np.linalg.eigh(own @ own.T)
            kept = sizes > 1e-11 * sizes[-1]
            bases[noise] = (
                (axes[:, kept] / np.sqrt(sizes[kept])).T @ own,
                np.log(sizes[kept]).sum(),
            )
        return bases

    def _at(self, columns: Array, noise: Noise) -> Evidence:
        (rest, of_errors), (free, of_free) = self._whitened(columns, noise), self._free_bases[noise]
        rest = rest - rest @ free.T @ free
        gram = rest @ rest.T
        information, axes = np.linalg.eigh(gram[:-1, :-1])
        largest = max(information.max(initial=0), 1e-300)
        score = gram[-1, :-1] @ axes * (information > _ROUNDING * largest) / np.sqrt(largest)
        ratios = np.outer(_VARIANCES, information.clip(0) / largest)
        squares = gram[-1, -1] - _VARIANCES * ((1 / (1 + ratios)) @ score**2)
        squares = np.maximum(squares, 1e-10 * gram[-1, -1] + 1e-300)
        deviances = (rest.shape[1] - len(free)) * np.log(squares) + np.log1p(ratios).sum(axis=1)
        best = ratios[deviances.argmin()]
        value = -(deviances.min() + of_errors + of_free) / 2 - _PRICE * any(noise)
        rise, edf = (deviances[0] - deviances.min()) / 2, np.sum(best / (1 + best))
        return Evidence(value, rise, axes @ (score / (1 + best)), edf)

    def evidence(self, penalised: Array) -> Evidence:
        """Fit some columns, as (column, point), whose penalty is the identity."""
        columns = np.vstack([penalised, self.response]) * np.sqrt(self.weights)
        fits = (self._at(columns, noise) for noise in self._free_bases)
        return max(fits, key=lambda fit: fit.value)
