"""The GB3 distribution as SciPy objects, in its two parameterisations."""

from typing import Any

import numpy as np
from scipy.special import expit, logit, xlogy
from scipy.stats import rv_continuous

from .._typing import Array
from . import moments
from .density import log_density, log_peak
from .tails import log_tails, quantile


def draw_log_odds(a: Array, b: Array, size: Any, rng: Any) -> Array:
    """Draw the centred log-odds of a beta variable, as a difference of log gamma variables."""

    def log_gamma(shape: Array) -> Array:
        # Gamma(s) is Gamma(s + 1) U**(1 / s), whose logarithm cannot underflow at small s.
        boosted = rng.standard_gamma(shape + 1, size)
        return np.log(boosted / shape) - rng.standard_exponential(size) / shape

    return log_gamma(a) - log_gamma(b)


class _ShiftedLogOdds(rv_continuous):
    """A variable whose log-odds is a constant plus the centred log-odds of a beta variable."""

    def _standard(self, *shapes: Array) -> tuple[Array, Array, Array]:
        """Return that constant and the two beta shapes."""
        raise NotImplementedError

    def _prepare(self, shapes: tuple[Any, ...]) -> tuple[Array, Array, Array]:
        arrays = [np.asarray(x, dtype=float) for x in shapes]
        # SciPy hands over scalars broadcast to the size of y; one quantile then serves for all.
        return self._standard(
            *(x.flat[0] if x.size and (x == x.flat[0]).all() else x for x in arrays)
        )

    def _argcheck(self, *shapes: Array) -> Any:
        valid: Any = True
        for shape in shapes:
            valid = valid & (shape > 0) & np.isfinite(shape)
        return valid

    def _logpdf(self, y: Array, *shapes: Array) -> Array:
        centre, a, b = self._prepare(shapes)
        inside = (y > 0) & (y < 1)
        safe = np.where(inside, y, 0.5)
        value = log_density(logit(safe) - centre, a, b) - np.log(safe) - np.log1p(-safe)
        if np.all(inside):
            return value
        near, far = np.where(y == 0, a, b), np.where(y == 0, b, a)
        asymptote = log_peak(a, b) + (a + b) * np.log1p(near / far)
        limit = xlogy(near - 1, 0.0) + asymptote + near * np.where(y == 0, -centre, centre)
        return np.where(inside, value, limit)

    def _pdf(self, y: Array, *shapes: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self._logpdf(y, *shapes))

    def _log_tails(self, y: Array, shapes: tuple[Array, ...]) -> tuple[Array, Array]:
        centre, a, b = self._prepare(shapes)
        return log_tails(logit(y) - centre, a, b)

    def _logcdf(self, y: Array, *shapes: Array) -> Array:
        return self._log_tails(y, shapes)[0]

    def _logsf(self, y: Array, *shapes: Array) -> Array:
        return self._log_tails(y, shapes)[1]

    def _cdf(self, y: Array, *shapes: Array) -> Array:
        return np.exp(self._logcdf(y, *shapes))

    def _sf(self, y: Array, *shapes: Array) -> Array:
        return np.exp(self._logsf(y, *shapes))

    def _ppf(self, p: Array, *shapes: Array) -> Array:
        centre, a, b = self._prepare(shapes)
        return expit(centre + quantile(p, a, b))

    def _isf(self, p: Array, *shapes: Array) -> Array:
        centre, a, b = self._prepare(shapes)
        return expit(centre - quantile(p, b, a))

    def _rvs(self, *shapes: Array, size: Any = None, random_state: Any = None) -> Array:
        centre, a, b = self._prepare(shapes)
        return expit(centre + draw_log_odds(a, b, size, random_state))

    def _munp(self, order: int, *shapes: Array) -> Array:
        standard = self._standard(*(np.asarray(x, dtype=float) for x in shapes))
        return np.vectorize(moments.raw_moment, otypes="d")(order, *standard)

    def _stats(self, *shapes: Array) -> tuple[Array, ...]:
        standard = self._standard(*(np.asarray(x, dtype=float) for x in shapes))
        with np.errstate(all="ignore"):  # vectorize reports the flags that the callee silenced
            return np.vectorize(moments.standard_moments, otypes="dddd")(*standard)


class _GB3(_ShiftedLogOdds):
    r"""The three-parameter generalised beta distribution of Libby and Novick.

    %(before_notes)s

    See Also
    --------
    gb3q : The same family, indexed by one of its quantiles.

    Notes
    -----
    For :math:`0 < y < 1` and positive `a`, `b` and `lam`, the density is

    .. math::

        f(y) = \frac{\lambda^a y^{a-1} (1-y)^{b-1}}{B(a, b) [1 - (1-\lambda) y]^{a+b}}.

    ``lam = 1`` gives the beta distribution. Moments are computed by quadrature.
    """

    def _standard(self, *shapes: Array) -> tuple[Array, Array, Array]:
        a, b, lam = shapes
        return np.log(a / b) - np.log(lam), a, b

    def _fitstart(self, data: Array, args: Any = None) -> tuple[float, ...]:
        return 2.0, 2.0, 1.0, 0.0, 1.0


class _GB3Q(_ShiftedLogOdds):
    """The GB3 distribution whose `tau`-quantile is `mu`.

    %(before_notes)s

    See Also
    --------
    gb3 : The same family in its classical parameters.

    Notes
    -----
    `mu` and `tau` lie in (0, 1), and the shapes `a` and `b` are positive. This is ``gb3(a, b,
    lam)`` with `lam` the odds of the `tau`-quantile of Beta(a, b) over the odds of `mu`.
    """

    def _standard(self, *shapes: Array) -> tuple[Array, Array, Array]:
        mu, a, b, tau = shapes
        return logit(mu) - quantile(tau, a, b), a, b

    def _argcheck(self, *shapes: Array) -> Any:
        return super()._argcheck(*shapes) & (shapes[0] < 1) & (shapes[3] < 1)

    def _fitstart(self, data: Array, args: Any = None) -> tuple[float, ...]:
        return 0.5, 2.0, 2.0, 0.5, 0.0, 1.0


gb3 = _GB3(a=0.0, b=1.0, name="gb3", shapes="a, b, lam")
gb3q = _GB3Q(a=0.0, b=1.0, name="gb3q", shapes="mu, a, b, tau")
