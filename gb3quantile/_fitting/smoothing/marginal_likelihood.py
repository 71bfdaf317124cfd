"""The marginal likelihood of the smoothing parameters, under a quadratic model of the likelihood.

About the current theta, replace the log-likelihood by a quadratic, with its score g and its
expected information H. With ``S = sum_j lambda_j S_j``, the coefficients can then be integrated out
exactly::

    mode = theta + inv(H + S) (g - S theta)
    V(lambda) = f * height(mode) + sum_j r_j log(lambda_j) / 2 - log det(H + S) / 2
    dV / d log(lambda_j) = (edf_j - f * lambda_j mode' S_j mode) / 2
    edf_j = r_j - lambda_j trace(inv(H + S) S_j)

Here height is the penalised quadratic, r_j the rank of S_j, and f the number of observations that
a row of weight 1 stands for. For counts, H is a cheaper working information, and not Fisher's.
V is the Laplace approximation of Wood (2011), with H held fixed as lambda moves. Any random effects
have been integrated out of the log-likelihood already.

The derivative is 0 at the fixed point of the generalised Fellner-Schall update,
``lambda_j = edf_j / (f mode' S_j mode)`` (Wood and Fasiolo 2017). We do not iterate that update,
because it creeps towards an infinite lambda, which is the usual answer for a straight line.
L-BFGS-B maximises V over the variances ``1 / lambda_j``, and may land on their floor.

V can have several maxima. When a column has a long tail, one lies at the straight line and a far
higher one many powers of ten away. So each smoothing parameter's whole range is scanned as well.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import OptimizeResult, minimize

from ... import _progress as progress
from ..._typing import Array
from ..matrix_roots import MANY_COEFFICIENTS, spectral_inverse_root
from ..objective import Evaluation
from .penalties import Penalties
from .profile import Profile

# Limits of a relative variance: a prior's variance over the sampling variance of its best-known
# coefficient. At the least, a block of 100,000 coefficients has 0.01 degrees of freedom.
LEAST_VARIANCE, _MOST_VARIANCE = 1e-7, 1e24
_SCANNED = np.geomspace(LEAST_VARIANCE, _MOST_VARIANCE, 145)
_HIGHER = 0.05  # a scanned point that is this far above a local maximum belongs to another
_SETTLED = 1e-3  # of a round's rise; the next round moves a wide model's maximum by more than this


@dataclass(frozen=True)
class Posterior:
    """The normal approximation to the coefficients, for weights of mean 1."""

    mode: Array
    root: Array  # of the covariance
    log_determinant: float  # of H + S

    @cached_property
    def covariance(self) -> Array:
        """``inv(H + S)``."""
        return self.root @ self.root.T

    @property
    def variances(self) -> Array:
        """The diagonal of that, which is all that the search needs."""
        return np.einsum("jk,jk->j", self.root, self.root)


@dataclass(frozen=True)
class MarginalLikelihood:
    """V, for the quadratic model about `theta`."""

    penalties: Penalties
    theta: Array
    unpenalised: Evaluation  # g and H, with any fixed penalties
    frequency: float
    _recent: dict[bytes, Posterior] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def ranks(self) -> Array:
        """The number of coefficients r_j under each penalty."""
        return self.penalties.total(np.ones(len(self.theta)))

    @cached_property
    def largest_information(self) -> Array:
        """For each j, the information on its best-determined coefficient, over its entry in S_j.

        A lambda_j of this size would halve that coefficient. This over lambda_j is the relative
        variance, which does not depend on any units.
        """
        penalties, information = self.penalties, self.unpenalised.information
        largest, covered = np.full(len(penalties.keys), 1e-8), penalties.index >= 0
        relative = np.diag(information)[covered] / penalties.entries[covered]
        np.maximum.at(largest, penalties.index[covered], relative)
        return largest

    def penalised(self, smoothing: Array) -> Evaluation:
        """Return the value at `theta`, ``g - S theta`` and ``H + S``."""
        (value, score, information), diagonal = self.unpenalised, self.penalties.diagonal(smoothing)
        gradient = diagonal * self.theta
        value -= float(gradient @ self.theta) / 2
        return Evaluation(value, score - gradient, information + np.diag(diagonal))

    def posterior(self, smoothing: Array) -> Posterior:
        """Return it. The first and the last are kept, since a round comes back to both."""
        if (key := smoothing.tobytes()) not in self._recent:
            if len(self._recent) > 1:
                self._recent.popitem()
            self._recent[key] = self._inverted(self.penalties.diagonal(smoothing))
        return self._recent[key]

    def _inverted(self, penalty: Array) -> Posterior:
        """Invert ``H + S``. A tiny ridge keeps that finite where a shape is infinite."""
        progress.still_working()
        _, score, information = self.unpenalised
        own = np.diag(information)
        diagonal, triangle = own + penalty + (1e-12 * own + 1e-10), information.copy().T
        np.fill_diagonal(triangle, diagonal)
        triangle, failed = dpotrf(triangle, overwrite_a=True)
        if failed:  # by rounding, where a shape is on its way to infinity
            scale = np.abs(diagonal) ** -0.5
            scaled = (information + np.diag(diagonal - own)) * scale * scale[:, None]
            root, log_determinant = spectral_inverse_root(scaled, scale, 1e-12)
            log_determinant -= 2 * np.log(scale).sum()
        else:
            log_determinant = 2 * np.log(np.diag(triangle)).sum()
            root = dtrtri(triangle, overwrite_c=True)[0]
        step = root @ ((score - penalty * self.theta) @ root)
        return Posterior(self.theta + step, root, log_determinant)

    def edf(self, smoothing: Array, posterior: Posterior) -> Array:
        """Return each edf_j."""
        traces = self.penalties.total(posterior.variances * self.penalties.entries)
        return self.ranks - smoothing * traces

    def shrunk(self, smoothing: Array) -> Array:
        """Return `theta`, with each b_j cut down to at most ten times its prior's mean square."""
        penalties, theta = self.penalties, self.theta
        squares = self.frequency * smoothing * penalties.quadratic_forms(theta)
        scale = np.sqrt(np.minimum(10 * self.ranks / (squares + 1e-300), 1))
        return theta * np.r_[scale, 1.0][penalties.index]

    def value_and_gradient(self, smoothing: Array) -> tuple[float, Array]:
        """Return V, up to a constant, and its derivatives in each ``log(lambda_j)``."""
        posterior, f = self.posterior(smoothing), self.frequency
        mode, theta = posterior.mode, self.theta
        # At the mode the height is linear in the mode, which avoids a large cancellation.
        shrinkage = self.penalties.diagonal(smoothing) * mode
        height = (self.unpenalised.score @ (mode - theta) - shrinkage @ theta) / 2
        value = f * height + (self.ranks @ np.log(smoothing) - posterior.log_determinant) / 2
        squares = f * smoothing * self.penalties.quadratic_forms(mode)
        return float(value), (self.edf(smoothing, posterior) - squares) / 2

    def _curvatures(self, smoothing: Array) -> Array:
        """Return minus V's second derivative in each ``log(1 + relative variance)``, kept positive.

        With ``u = sqrt(f lambda_j S_j) mode`` and A the block's hat matrix, the observed
        information on ``log(lambda_j)`` is ``u' A u - trace(A A) / 2`` and a multiple of V's slope.
        """
        posterior, penalties = self.posterior(smoothing), self.penalties
        roots, same = np.sqrt(penalties.diagonal(smoothing)), penalties.index[:, None]
        hat = np.eye(len(roots)) - posterior.covariance * roots * roots[:, None]
        hat *= same == same.T
        u = np.sqrt(self.frequency) * roots * posterior.mode
        expected = penalties.total(np.einsum("jk,jk->j", hat, hat)) / 2
        slopes = self.value_and_gradient(smoothing)[1]
        stretch = 1 + smoothing / self.largest_information  # d log(variance) / d log(1 + variance)
        observed = penalties.total(u * (hat @ u)) - expected + slopes / stretch
        return np.maximum(observed, expected / 4) * stretch**2

    def profile(self, j: int, posterior: Posterior) -> Profile:
        """Return V along lambda_j, with the others held."""
        places, f = np.flatnonzero(self.penalties.index == j), self.frequency
        information, covariance = self.unpenalised.information, posterior.covariance
        own = f * information[:, places], covariance[places] / f, posterior.mode[places]
        return Profile.of(places, self.penalties.entries[places], *own)

    def _scan(self, smoothing: Array, free: Array) -> tuple[Array, float]:
        """Return the best change to any one lambda, and its rise in V."""
        best = smoothing, 0.0
        for j in np.flatnonzero(free).tolist():
            trials = np.r_[smoothing[j], self.largest_information[j] / _SCANNED]
            profile = self.profile(j, self.posterior(smoothing))
            values = profile.log_marginal(1 / (self.frequency * trials))
            if (rise := float(values.max() - values[0])) > best[1]:
                best = np.where(np.arange(len(free)) == j, trials[values.argmax()], smoothing), rise
        return best

    def maximise(self, smoothing: Array, free: Array) -> tuple[Array, float]:
        """Return the highest maximum found in those that are `free`, and the rise in V."""
        smoothing, total = self._local_maximum(smoothing, free)
        scanned = free
        for _ in range(len(smoothing)):
            start, jump = self._scan(smoothing, scanned)
            if jump < _HIGHER:
                break
            before, other = smoothing, self._local_maximum(start, free)[0]
            rise = self.value_and_gradient(other)[0] - self.value_and_gradient(smoothing)[0]
            if rise > 0:
                smoothing, total = other, total + rise
            if rise < jump / 2:  # the scan saw rounding, as in a level with a tiny range of x
                scanned = scanned & (start == before)
        return smoothing, total

    def maximise_one(self, smoothing: Array) -> tuple[Array, float]:
        """Do what `maximise` does if there is one lambda, whose `profile` is then all of V."""
        profile, f = self.profile(0, self.posterior(smoothing)), self.frequency
        best = profile.maximum(_SCANNED / (f * self.largest_information[0]))
        before, after = profile.log_marginal(np.array([1 / (f * smoothing[0]), best]))
        return np.array([1 / (f * best)]), max(after - before, 0.0)

    def _local_maximum(self, smoothing: Array, free: Array) -> tuple[Array, float]:
        """Return the local maximum near `smoothing`, and the rise in V.

        The search is in ``x = stretch * log(1 + relative variance)``. That is linear near 0, as V
        is, and logarithmic far from it. The curvature of V grows with the number of
        coefficients, and the stretch evens that out. Where each value is costly, the stretch comes
        from the curvatures themselves, so that the first step is nearly Newton's.
        """
        if not free.any():
            return smoothing, 0.0
        information, stretch = self.largest_information[free], np.sqrt(1 + self.ranks[free] / 10)
        if is_wide := len(self.theta) >= MANY_COEFFICIENTS:
            stretch = np.sqrt(np.clip(np.nan_to_num(self._curvatures(smoothing)[free]), 0.05, 1e4))
        values, rises = [], [0.0]

        def smoothing_at(x: Array) -> Array:
            trial = smoothing.copy()
            trial[free] = information / np.expm1(x / stretch)
            return trial

        def loss(x: Array) -> tuple[float, Array]:
            value, gradient = self.value_and_gradient(smoothing_at(x))
            values.append(value)
            return values[0] - value, -gradient[free] / np.expm1(-x / stretch) / stretch

        def stop_when_settled(intermediate_result: OptimizeResult) -> None:
            rises.append(-intermediate_result.fun)
            if len(rises) > 2 and rises[-1] - rises[-3] < _SETTLED * rises[-1]:
                raise StopIteration

        variances = np.clip(information / smoothing[free], LEAST_VARIANCE, _MOST_VARIANCE)
        start = stretch * np.log1p(variances)
        bounds = np.outer(stretch, np.log1p([LEAST_VARIANCE, _MOST_VARIANCE]))
        options = {"ftol": 1e-12, "gtol": 1e-6, "maxiter": 100, "maxls": 10}
        result = minimize(
            loss,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=stop_when_settled if is_wide else None,
            options=options,
        )
        return smoothing_at(result.x), max(-float(result.fun), 0.0)
