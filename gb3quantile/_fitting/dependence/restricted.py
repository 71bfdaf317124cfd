"""The noise of one part, estimated together with the part's smoothing parameters.

A smooth of time, or of a column that hardly varies within clusters, competes with the noise for the
same pattern (Opsomer, Wang and Yang 2001). So both maximise the restricted likelihood of the part's
working linear model, as in Wang (1998) and mgcv's ``gamm``. That splits into the means of the
cells, which have the covariance of `Noise`, and the independent deviations from those.

The coefficients are still fitted as if the rows were independent, as in Liang and Zeger (1986).
That fit overstates the information on a penalty's coefficients by a *design effect*. Multiplied by
it, the penalty leaves them about the degrees of freedom that they have in the working model.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize

from ..._typing import Array
from ..block import DesignColumns, weighted_product
from ..objective import Evaluation
from ..smoothing.marginal_likelihood import LEAST_VARIANCE, MarginalLikelihood
from ..smoothing.penalties import Penalties
from .cells import Cells
from .noise import Noise

_PRICES = 1.0, 1.5  # in log-likelihood: of an autoregression, and of a cell's own noise beside it
_PRICE_OF_A_CURVE = 0.5  # for each degree of freedom that the latter takes from the penalised terms
_SMALL, _MOST = 0.03, 1e4  # variances, over that of the cells' residuals
_LEAST = 1e-6  # likewise, which keeps the covariance from being singular
_SHORTEST = 0.2  # range; neighbours then have a correlation below 0.01
_SHORT_SERIES = 10.0
_MOST_VARIANCE, _STEP = 1e20, 1e-6


class Estimate(NamedTuple):
    """A maximum of the restricted likelihood."""

    value: float
    noise: Noise
    smoothing: Array  # for one observation


@dataclass(frozen=True)
class DependentModel:
    """A working linear model, about the coefficients `theta`.

    Its columns and its residuals are standardised, and the residuals stand last among them.
    """

    cells: Cells  # that have rows
    sizes: Array  # (cell,): the observations in each
    means: Array  # (column, cell)
    within: Array  # (column, column): the products of the deviations from those
    theta: Array
    fixed: Array  # the penalty that has no smoothing parameter
    penalties: Penalties
    sampling: float = 0.0  # the variance that a count's row is known to have of its own

    @classmethod
    def of(
        cls,
        cells: Cells,
        rows: Array,
        columns: DesignColumns,
        by_row: tuple[Array, Array, Array],
        *about: object,
    ) -> Self:
        """Take the columns on a mask of `rows`, with each one's copies, scale and residual."""
        copies, scales, residuals = by_row
        sizes = cells.totals(copies[None], np.ones(len(copies)), rows)[0]
        kept, crossed = sizes > 0, columns @ (copies * scales * residuals)
        sums = np.vstack(
            [
                cells.totals(*x, rows)
                for x in ((columns, copies * scales), (residuals[None], copies))
            ]
        )[:, kept]
        gram = weighted_product(columns, copies * scales**2, columns)
        gram = np.block([[gram, crossed[:, None]], [crossed, copies @ residuals**2]])
        own = replace(cells, series=cells.series[kept], times=cells.times[kept])
        means = sums / sizes[kept]
        return cls(own, sizes[kept], means, gram - means @ sums.T, *about)  # type: ignore[arg-type]

    def _row_variance(self, smoothing: Array) -> float:
        """Return that of the deviations, allowing for what the fit has taken from them."""
        if (df := self.sizes.sum() - len(self.sizes)) < 1:
            return 0.0
        gram = self.within + self.means * self.sizes @ self.means.T
        covariance = self._marginal(gram).posterior(smoothing).covariance
        df = max(df - np.sum(covariance * self.within[:-1, :-1]), 1.0)
        return float(np.clip(self.within[-1, -1] / df, 1e-3, 2 * gram[-1, -1] / self.sizes.sum()))

    def _marginal(self, gram: Array) -> MarginalLikelihood:
        score, information = gram[-1, :-1] - self.fixed @ self.theta, gram[:-1, :-1] + self.fixed
        evaluation = Evaluation(-gram[-1, -1] / 2, score, information)
        return MarginalLikelihood(self.penalties, self.theta, evaluation, 1.0)

    def marginal(self, noise: Noise) -> MarginalLikelihood:
        """Return the marginal likelihood of the smoothing parameters under some noise."""
        noise = noise._replace(cell=noise.cell + _LEAST * self._scale)
        gram, log_determinant = noise.gram(self.cells, self.means, self.sizes)
        gram += self.within / noise.row if noise.row else 0.0
        gram[-1, -1] += log_determinant
        return self._marginal(gram)

    def _at(self, noise: Noise, smoothing: Array) -> tuple[float, Array]:
        marginal = self.marginal(noise)
        value, gradient = marginal.value_and_gradient(smoothing)
        return value + marginal.unpenalised.value, gradient

    @cached_property
    def _scale(self) -> float:
        return float(np.mean(self.means[-1] ** 2) + 0.1 * np.mean(1 / self.sizes))

    @cached_property
    def _longest(self) -> float:
        """The longest range. Beyond a third of a long series, its level would be arbitrary."""
        gaps = np.where(np.isinf(self.cells.gaps), 0.0, self.cells.gaps)
        length = float(np.bincount(self.cells.series, gaps).max())
        return max(length / 3, min(length, _SHORT_SERIES))

    def _climb(self, noise: Noise, smoothing: Array, free: list[str]) -> Estimate:
        """Maximise over the smoothing parameters and the `free` fields of the noise.

        Each is a ratio that may be 0, and the search is in ``log(1 + ratio)``.
        """
        units = np.array([1.0 if x == "range" else _SMALL * self._scale for x in free])
        information, k = self.marginal(noise).largest_information, len(free)
        limits = [(_SHORTEST, self._longest) if x == "range" else (0, _MOST / _SMALL) for x in free]
        limits += [(LEAST_VARIANCE, _MOST_VARIANCE)] * len(smoothing)

        def read(x: Array) -> tuple[Noise, Array]:
            fields = dict(zip(free, np.expm1(x[:k]) * units, strict=True))
            return noise._replace(**fields), information / np.expm1(x[k:])

        def loss(x: Array) -> tuple[float, Array]:
            value, gradient = self._at(*read(x))
            moved = np.array([self._at(*read(x + step))[0] for step in _STEP * np.eye(k, len(x))])
            return -value, np.r_[(value - moved) / _STEP, -gradient / np.expm1(-x[k:])]

        start = np.r_[[getattr(noise, x) for x in free] / units, information / smoothing]
        bounds = np.log1p(limits)
        result = minimize(
            loss,
            np.clip(np.log1p(start), *bounds.T),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-7, "gtol": 1e-2, "maxiter": 60, "maxls": 8},
        )
        return Estimate(-result.fun, *read(result.x))

    def _best(self, noises: list[Noise], smoothings: list[Array], free: list[str]) -> Estimate:
        """Climb from each set of smoothing parameters, with the noise that suits it best."""
        starts = ((max(noises, key=lambda x: self._at(x, s)[0]), s) for s in smoothings)
        best = max((self._climb(*start, free) for start in starts), key=lambda x: x.value)
        if not self.penalties.keys:
            return best
        every = np.ones(len(best.smoothing), dtype=bool)
        smoothing, rise = self.marginal(best.noise).maximise(best.smoothing, every)
        if rise > 0.05:
            return self._climb(best.noise, smoothing, free)
        return Estimate(best.value + rise, best.noise, smoothing)

    def estimate(self, smoothing: Array) -> Estimate:
        """Return the simplest noise that serves, given the `smoothing` of independent rows.

        Its value is the rise from rows that share nothing but the level of their series.
        """
        cells, scale = self.cells, self._scale
        has_levels = 1 < cells.n_series < len(cells)
        first = Noise(self._row_variance(smoothing), series=scale / 2 * has_levels)
        levels, smoothings = ["series"] * has_levels, [smoothing]
        if self.penalties.keys:  # the smooths may have taken all of the noise
            smoothings.append(self.marginal(first._replace(cell=scale)).largest_information * 10)
        sizes = scale * np.array([0.1, 1, 10])
        found = [self._best([first._replace(cell=x) for x in sizes], smoothings, ["cell", *levels])]
        independent = self._at(first, smoothing)[0] if first.row else found[0].value
        ranges = np.geomspace(0.5, max(self._longest, 1), 6)
        known = 0.0 if first.row else self.sampling
        kinds = (known, 1 - known, list[str]()), (0.6 * scale, 0.4, ["cell"])
        for cell, share, free in kinds if self._longest >= 2 else ():
            noises = [
                first._replace(cell=cell, serial=share * x, range=r) for x in sizes for r in ranges
            ]
            best = self._best(noises, smoothings, [*free, "serial", "range", *levels])
            price = sum(_PRICES[: len(found)])
            if free:  # slow noise beside fast noise can stand in for any curve, even a real one
                simpler = max(found, key=lambda x: x.value)
                price += _PRICE_OF_A_CURVE * max(self._edf(simpler) - self._edf(best), 0)
            found.append(best._replace(value=best.value - price))
        best = max(found, key=lambda x: x.value)
        return best._replace(value=best.value - independent)

    def _edf(self, estimate: Estimate) -> float:
        marginal, smoothing = self.marginal(estimate.noise), estimate.smoothing
        return float(marginal.edf(smoothing, marginal.posterior(smoothing)).sum())

    def design_effects(self, estimate: Estimate, claimed: Array) -> Array:
        """Return each penalty's, for a fit that `claimed` this information.

        It is the ratio of the two informations, along the directions in which the penalty tells.
        """
        marginal = self.marginal(estimate.noise)
        covariance = marginal.posterior(estimate.smoothing).covariance
        theirs, ours = (
            self.penalties.total(np.sum(covariance @ x * covariance, 1) * self.penalties.entries)
            for x in (claimed, marginal.unpenalised.information)
        )
        return np.fmax(theirs / ours, 1.0)
