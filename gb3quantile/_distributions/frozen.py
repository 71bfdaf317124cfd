"""Any `Distribution`, with the methods of a frozen SciPy one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import as_generator
from .._typing import Array
from .protocol import Bounds, Distribution


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveDistribution:
    """One distribution a row, with the names, arguments and broadcasting of SciPy's frozen ones.

    `pdf` and `logpdf` give the density, or the probability of a value that has one, such as a
    bound, an observed count or a class. Values are taken exactly, so pass an observed rate as
    events over trials, and a censored one as its limit.
    """

    _distribution: Distribution
    _places: Array  # of each row in that; NaN for one that was dropped, whose results are NaN

    def _at(self, function: Callable[[Distribution, Array], Array], values: Any) -> Array:
        """Apply a function to values that broadcast against the rows. NaN stays NaN."""
        values, rows = np.broadcast_arrays(np.asarray(values, float), self._places)
        results, known = np.full(values.shape, np.nan), ~(np.isnan(values) | np.isnan(rows))
        if known.any():
            some = self._distribution.take(rows[known].astype(int))
            results[known] = function(some, values[known])
        return results

    @property
    def _n_rows(self) -> int:
        return len(self._places)

    def support(self) -> Bounds:
        """Return the bounds."""
        return self._distribution.bounds

    def _if_possible(self, log: Callable[[Distribution, Array], Array], y: Any) -> Array:
        def of(each: Distribution, y: Array) -> Array:
            floor = each.floor(np.clip(y, *each.bounds))
            return log(each, floor.clip(each.bounds[0])) + np.where(floor == y, 0.0, floor - np.inf)

        return self._at(of, y)

    def logpdf(self, y: Any) -> Array:
        """Return the log density, or the log probability of a value that has one."""
        return self._if_possible(lambda each, y: each.log_likelihood(y), y)

    def pdf(self, y: Any) -> Array:
        """Return the density, or the probability of a value that has one."""
        return np.exp(self.logpdf(y))

    def logpmf(self, y: Any) -> Array:
        """Return the log probability of y itself."""
        return self._if_possible(lambda each, y: each.log_tails(y)[1], y)

    def pmf(self, y: Any) -> Array:
        """Return the probability of y itself, which is 0 where it has a density."""
        return np.exp(self.logpmf(y))

    def _log_tail(self, y: Any, upper: bool) -> Array:
        def of(each: Distribution, y: Array) -> Array:
            floor = each.floor(np.clip(y, *each.bounds))
            less, same, more = each.log_tails(floor.clip(each.bounds[0]))
            with np.errstate(invalid="ignore"):  # the larger tail is 1 less the smaller
                own, other = (np.logaddexp(less, same), more)[:: -1 if upper else 1]
                tail = np.where(own > other, np.log1p(-np.exp(np.minimum(other, own))), own)
            return np.where(np.minimum(y, floor) < each.bounds[0], 0.0 if upper else -np.inf, tail)

        return self._at(of, y)

    def logcdf(self, y: Any) -> Array:
        """Return the log probability of a value at or below y."""
        return self._log_tail(y, upper=False)

    def logsf(self, y: Any) -> Array:
        """Return the log probability of a value above y."""
        return self._log_tail(y, upper=True)

    def cdf(self, y: Any) -> Array:
        """Return the probability of a value at or below y."""
        return np.exp(self.logcdf(y))

    def sf(self, y: Any) -> Array:
        """Return the probability of a value above y."""
        return np.exp(self.logsf(y))

    def ppf(self, q: Any) -> Array:
        """Return the q-quantile."""

        def of(each: Distribution, q: Array) -> Array:
            inside = (q > 0) & (q < 1)
            values = each.quantile(np.where(inside, q, 0.5))
            return np.select([inside, q == 0, q == 1], [values, *each.bounds], np.nan)

        return self._at(of, q)

    def isf(self, q: Any) -> Array:
        """Return the (1 - q)-quantile."""
        return self.ppf(np.subtract(1, q))

    def median(self) -> Array:
        """Return the median."""
        return self.ppf(0.5)

    def interval(self, confidence: Any) -> tuple[Array, Array]:
        """Return the central interval with at least this probability."""
        if np.any(np.abs(np.subtract(confidence, 0.5)) > 0.5):
            raise ValueError(f"confidence must be between 0 and 1; got {confidence!r}.")
        return self.ppf(np.subtract(1, confidence) / 2), self.ppf(np.add(1, confidence) / 2)

    def rvs(self, size: Any = None, random_state: Any = None) -> Array:
        """Draw values. As in SciPy, `size` is the shape of the result, and must hold the rows."""
        shape = tuple(np.atleast_1d(self._n_rows if size is None else size).tolist())
        if self._n_rows not in (1, *shape[-1:]):
            raise ValueError(
                f"size does not match the broadcast shape of the parameters: {shape} must end in "
                f"the number of rows, {self._n_rows}. Leave size out for one draw a row."
            )
        return self._at(lambda each, _: each.draw(as_generator(random_state)), np.zeros(shape))

    def mean(self) -> Array:
        """Return the mean."""
        return self._at(lambda each, _: each.mean(), 0.0)

    def var(self) -> Array:
        """Return the variance."""
        return self._at(lambda each, _: each.variance(), 0.0)

    def std(self) -> Array:
        """Return the standard deviation."""
        return np.sqrt(self.var())
