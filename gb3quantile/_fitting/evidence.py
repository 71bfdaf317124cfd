"""The marginal likelihood of the learnt precisions, under a quadratic model of the likelihood.

Its maximum is the fixed point of the Fellner-Schall update, ``precision = edf / |block|**2``.
That update creeps towards an infinite precision, which is the usual answer for a straight line
or a null group. Here each prior's variance is optimised directly, and may land on 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.optimize import minimize

from .._likelihood.objective import Evaluation, GroupInformation
from .._typing import Array
from .layout import Priors
from .profile import Profile, profile

# A prior's variance is measured against the sampling variance of its best-determined coefficient.
# At the least, a block of 100,000 coefficients has 0.01 degrees of freedom.
LEAST_VARIANCE, _MOST_VARIANCE = 1e-7, 1e15


class Posterior(NamedTuple):
    """The normal approximation to the coefficients, for weights of mean 1."""

    profile: Profile
    covariance: Array  # of the designs' coefficients
    log_determinant: float  # of the whole information


@dataclass(frozen=True)
class Evidence:
    """The objective at `theta`, without its learnt priors, with its expected information."""

    priors: Priors
    theta: Array
    bare: Evaluation
    copies: float  # the number of observations that a row of weight 1 stands for

    def _effects(self, theta: Array) -> Array:
        return theta[len(self.priors.owner) :].reshape(-1, max(len(self.priors.sparse), 1))

    @property
    def sizes(self) -> Array:
        """The number of coefficients under each prior."""
        return self.priors.total(np.ones(len(self.priors.owner)), len(self._effects(self.theta)))

    @property
    def yardsticks(self) -> Array:
        """For each prior, the factor that would halve its best-determined coefficient."""
        priors, found = self.priors, np.full(len(self.priors.keys), 1e-8)
        held = priors.owner >= 0
        sizes = np.diag(self.bare.information)[held] / priors.scale[held]
        np.maximum.at(found, priors.owner[held], sizes)
        if self.bare.groups is not None:
            own = np.diagonal(self.bare.groups.own, axis1=1, axis2=2).max(axis=0)
            found[priors.sparse] = np.maximum(own, 1e-8)
        return found

    def penalised(self, factors: Array) -> Evaluation:
        """Return the evaluation with the priors added."""
        value, score, information, groups = self.bare
        diagonal, sparse = self.priors.diagonal(factors), factors[self.priors.sparse]
        pull = diagonal * self.theta[: len(diagonal)]
        if groups is not None:
            pull = np.r_[pull, (self._effects(self.theta) * sparse).ravel()]
            groups = GroupInformation(groups.own + np.diag(sparse), groups.cross)
        penalty = float(pull @ self.theta) / 2
        return Evaluation(value - penalty, score - pull, information + np.diag(diagonal), groups)

    def posterior(self, found: Evaluation) -> Posterior:
        """Invert the information. A trace on its diagonal holds a coefficient that is infinite."""
        solved, identity = profile(found), np.eye(len(found.information))
        trace = 1e-12 * np.diag(self.bare.information) + 1e-10
        information = solved.information + trace * identity
        try:
            factor = cholesky(information, check_finite=False)
        except np.linalg.LinAlgError:  # rounding, where a shape is on its way to infinity
            scale = np.sqrt(np.abs(np.diag(information)))
            sizes, axes = np.linalg.eigh(information / scale / scale[:, None])
            rooted = np.sqrt(np.maximum(np.abs(sizes), 1e-12))[:, None] * axes.T * scale
            factor = np.asarray(np.linalg.qr(rooted, mode="r"))
        covariance = cho_solve((factor, False), identity, check_finite=False)
        log_determinant = 2 * np.log(np.abs(np.diag(factor))).sum()
        return Posterior(solved, covariance, solved.log_determinant + log_determinant)

    def edf(self, factors: Array, posterior: Posterior) -> Array:
        """Return the effective degrees of freedom under each prior."""
        solved, covariance, _ = posterior
        follow = solved.follow.swapaxes(0, 1)
        by_effect = np.square(solved.root).sum(axis=(0, 2))
        by_effect += np.array([np.sum(covariance * (each.T @ each)) for each in follow])
        variances = self.priors.total(np.diag(covariance) * self.priors.scale, by_effect)
        return self.sizes - factors * variances

    def _newton(self, factors: Array) -> tuple[Posterior, Array]:
        """Return the posterior and its mode."""
        posterior = self.posterior(self.penalised(factors))
        solved, step = posterior.profile, posterior.covariance @ posterior.profile.score
        best = self.theta + solved.lift(step)
        best[len(step) :] += solved.step.ravel()
        return posterior, best

    def mode(self, factors: Array) -> Array:
        """Return the quadratic model's maximum."""
        return self._newton(factors)[1]

    def shrunk(self, factors: Array) -> Array:
        """Return `theta`, with each prior's coefficients scaled down to what it can bear."""
        scale = np.sqrt(
            np.minimum(
                10 * self.sizes / (self.copies * factors * self._penalty(self.theta) + 1e-300), 1
            )
        )
        effects = self._effects(self.theta) * (
            scale[self.priors.sparse] if len(self.priors.sparse) else 1
        )
        return np.r_[
            self.theta[: len(self.priors.owner)] * np.r_[scale, 1.0][self.priors.owner],
            effects.ravel(),
        ]

    def _loss(self, factors: Array) -> tuple[float, Array]:
        """Return minus the log evidence, and its derivatives in the logs of the factors."""
        posterior, best = self._newton(factors)
        # At its mode the model's height is linear in the mode, which avoids a large cancellation.
        bare, p = self.bare, len(self.priors.owner)
        pull = self.priors.diagonal(factors) * best[:p]
        if bare.groups is not None:
            pull = np.r_[pull, (self._effects(best) * factors[self.priors.sparse]).ravel()]
        peak = (bare.score @ (best - self.theta) - pull @ self.theta) / 2
        value = self.copies * peak + (self.sizes @ np.log(factors) - posterior.log_determinant) / 2
        slopes = self.edf(factors, posterior) - self.copies * factors * self._penalty(best)
        return -float(value), -slopes / 2

    def _penalty(self, theta: Array) -> Array:
        priors = self.priors
        by_effect = np.square(self._effects(theta)).sum(axis=0)[: len(priors.sparse)]
        return priors.total(theta[: len(priors.owner)] ** 2 * priors.scale, by_effect)

    def improve(self, factors: Array, held: Array) -> tuple[Array, float]:
        """Return the best factors near these, leaving the `held` ones, and the rise in evidence."""
        free, yardsticks = ~held, self.yardsticks[~held]
        if not free.any():
            return factors, 0.0
        # The log of 1 + variance is linear near 0, where the evidence is too, and a log far out.
        # The evidence bends in proportion to the number of coefficients that the data determine.
        start = np.clip(yardsticks / factors[free], LEAST_VARIANCE, _MOST_VARIANCE)
        stretch, values = np.sqrt(1 + self.sizes[free] / 10), []

        def placed(x: Array) -> Array:
            trial = factors.copy()
            trial[free] = yardsticks / np.expm1(x / stretch)
            return trial

        def loss(x: Array) -> tuple[float, Array]:
            value, slopes = self._loss(placed(x))
            values.append(value)
            return value - values[0], slopes[free] / np.expm1(-x / stretch) / stretch

        bounds = np.outer(stretch, np.log1p([LEAST_VARIANCE, _MOST_VARIANCE]))
        options = {"ftol": 1e-12, "gtol": 1e-6, "maxiter": 100, "maxls": 10}
        result = minimize(
            loss,
            stretch * np.log1p(start),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        return placed(result.x), max(-float(result.fun), 0.0)
