"""A frozen distribution with point masses on its bounds, which SciPy's classes cannot hold."""

from typing import Any

import numpy as np

from .._arguments import as_generator
from .._typing import Array
from .bounded import Bounds


class InflatedDistribution:
    """A frozen continuous distribution, mixed with masses on its bounds.

    The methods have the names, arguments and broadcasting of a frozen SciPy distribution.
    `pdf` and `logpdf` give the density between the bounds, and the probability on them.
    """

    def __init__(self, interior: Any, bounds: Bounds, masses: Array) -> None:
        self._interior, self._bounds = interior, bounds
        self._inside, self._low, self._high = masses

    def support(self) -> Bounds:
        """Return the bounds."""
        return self._bounds

    def logpdf(self, y: Any) -> Array:
        """Return the log density, or on a bound the log probability."""
        y = np.asarray(y, dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.select(
                [y == self._bounds[0], y == self._bounds[1]],
                [np.log(self._low), np.log(self._high)],
                np.log(self._inside) + self._interior.logpdf(y),
            )

    def pdf(self, y: Any) -> Array:
        """Return the density, or on a bound the probability."""
        return np.exp(self.logpdf(y))

    def cdf(self, y: Any) -> Array:
        """Return the probability of a value at or below y."""
        y = np.asarray(y, dtype=float)
        below = np.where(y >= self._bounds[0], self._low, 0) + self._inside * self._interior.cdf(y)
        return np.where(y >= self._bounds[1], 1.0, below)

    def sf(self, y: Any) -> Array:
        """Return the probability of a value above y."""
        y = np.asarray(y, dtype=float)
        above = np.where(y < self._bounds[1], self._high, 0) + self._inside * self._interior.sf(y)
        return np.where(y < self._bounds[0], 1.0, above)

    def _level(self, p: Any, before: Array) -> Array:
        p = np.asarray(p, dtype=float)
        level = np.clip((p - before) / np.maximum(self._inside, 1e-150), 0, 1)
        return np.where((p >= 0) & (p <= 1), level, np.nan)

    def ppf(self, q: Any) -> Array:
        """Return the q-quantile."""
        return self._interior.ppf(self._level(q, self._low))

    def isf(self, q: Any) -> Array:
        """Return the (1 - q)-quantile."""
        return self._interior.isf(self._level(q, self._high))

    def median(self) -> Array:
        """Return the median."""
        return self.ppf(0.5)

    def interval(self, confidence: float) -> tuple[Array, Array]:
        """Return the central interval with at least this probability."""
        if np.any((np.asarray(confidence) < 0) | (np.asarray(confidence) > 1)):
            raise ValueError(f"confidence must be between 0 and 1; got {confidence!r}.")
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def rvs(self, size: Any = None, random_state: Any = None) -> Array:
        """Draw values. As in SciPy, `size` is the shape of the result, and must hold the rows."""
        shape = self._low.shape
        if size is not None:
            (n_rows,), shape = shape, tuple(np.atleast_1d(size))
            if n_rows not in (1, *shape[-1:]):
                raise ValueError(
                    f"size does not match the broadcast shape of the parameters: {shape} must end "
                    f"in the number of rows, {n_rows}. Leave size out for one draw a row."
                )
        return self.ppf(as_generator(random_state).uniform(size=shape))

    def mean(self) -> Array:
        """Return the mean."""
        lower, upper = self._bounds
        return self._low * lower + self._high * upper + self._inside * self._interior.mean()

    def var(self) -> Array:
        """Return the variance, by the law of total variance."""
        (lower, upper), mean = self._bounds, self.mean()
        inner_mean, inner_variance = self._interior.stats("mv")
        on_bounds = self._low * (lower - mean) ** 2 + self._high * (upper - mean) ** 2
        return on_bounds + self._inside * (inner_variance + (inner_mean - mean) ** 2)

    def std(self) -> Array:
        """Return the standard deviation."""
        return np.sqrt(self.var())
