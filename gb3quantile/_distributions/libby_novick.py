"""The GB3 distribution as SciPy objects, in its two parameterisations."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import expit, logit, xlogy
from scipy.stats import rv_continuous

from .._math import moments
from .._math.density import equal_shapes, log_density, log_peak
from .._math.tails import log_tails, quantile
from .._typing import Array


def draw_log_odds(a: Array, b: Array, size: Any, rng: Any) -> Array:
    """Draw the centred log-odds of a beta variable, ``log(G_a / a) - log(G_b / b)``.

    G_s is Gamma(s). It is drawn as ``G_(s + 1) U**(1 / s)`` with U uniform (Marsaglia and Tsang
    2000), but on the log scale, where a small s cannot make it underflow.
    """

    def log_gamma(shape: Array) -> Array:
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
        arrays = [x.flat[0] if x.size and (x == x.flat[0]).all() else x for x in arrays]
        return self._standard(*arrays)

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
        # At a bound, the density goes as the distance from it to the power `near` - 1.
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

    def _stats(self, *shapes: Array, **options: str) -> tuple[Any, ...]:
        standard = self._standard(*(np.asarray(x, dtype=float) for x in shapes))
        if options.get("moments") == "m":
            arrays = np.broadcast_arrays(*standard)
            return moments.mean(*map(np.ravel, arrays)).reshape(arrays[0].shape), None, None, None
        with np.errstate(all="ignore"):  # vectorize reports the flags that the callee silenced
            return np.vectorize(moments.standard_moments, otypes="dddd")(*standard)

    def _entropy(self, *shapes: Array) -> float:
        return moments.entropy(*map(float, self._prepare(shapes)))

    def expect(
        self,
        func: Callable[[float], Any] | None = None,
        args: tuple[Any, ...] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **kwds: Any,
    ) -> Any:
        """Return the expectation of a function, with the arguments of SciPy's method.

        SciPy integrates over y, where it can miss a narrow tail or fail at an infinite density.
        This integrates over the log-odds.
        """
        if not (self._argcheck(*args) and scale > 0):
            return np.nan
        centre, a, b = self._prepare(args)
        given = [loc if lb is None else lb, loc + scale if ub is None else ub]
        limits = logit(np.clip((np.array(given, dtype=float) - loc) / scale, 0, 1)) - centre
        edges = moments.panel_edges(float(centre), float(a), float(b))
        edges = np.unique(np.clip(edges, *np.sort(limits)))
        inside = np.nextafter([loc, loc + scale], loc + scale / 2)

        def integral(function: Callable[[float], Any]) -> Any:
            def integrand(d: float) -> Any:
                density = np.exp(log_density(np.asarray(d), a, b))
                if density == 0:  # the function may be infinite there
                    return density
                return density * function(np.clip(loc + scale * expit(centre + d), *inside))

            total = sum(quad(integrand, *panel, **kwds)[0] for panel in pairwise(edges))
            return np.array(total if limits[0] <= limits[1] else -total)[()]

        value = integral(func or float)
        return value / integral(lambda y: 1.0) if conditional else value

    @staticmethod
    def _rough_fit(data: Any) -> tuple[float, float, float, float]:
        """Return a median, equal shapes, a location and a scale, for `fit` to start from."""
        if not isinstance(data, np.ndarray) or not np.ptp(data):  # censored, or constant
            return 0.5, 2.0, 0.0, 1.0
        loc, scale = 0.0, 1.0
        if data.min() <= 0 or data.max() >= 1:
            loc, scale = data.min() - 0.01 * np.ptp(data), 1.02 * np.ptp(data)
        log_odds = logit((data - loc) / scale)
        return expit(np.median(log_odds)), equal_shapes(np.var(log_odds)), loc, scale


class _GB3(_ShiftedLogOdds):
    r"""The three-parameter generalised beta distribution of Libby and Novick (1982).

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

    Examples
    --------
    >>> from gb3quantile import gb3
    >>> print(round(gb3(2, 5, 1).mean(), 4))  # with lam = 1 it is the beta distribution
    0.2857
    """

    def _standard(self, *shapes: Array) -> tuple[Array, Array, Array]:
        a, b, lam = shapes
        return np.log(a / b) - np.log(lam), a, b

    def _fitstart(self, data: Array, args: Any = None) -> tuple[float, ...]:
        median, shape, loc, scale = self._rough_fit(data)
        return shape, shape, 1 / median - 1, loc, scale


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

    Examples
    --------
    >>> from gb3quantile import gb3q
    >>> print(round(gb3q(0.02, 4, 30, 0.9).cdf(0.02), 4))
    0.9
    """

    def _standard(self, *shapes: Array) -> tuple[Array, Array, Array]:
        mu, a, b, tau = shapes
        return logit(mu) - quantile(tau, a, b), a, b

    def _argcheck(self, *shapes: Array) -> Any:
        return super()._argcheck(*shapes) & (shapes[0] < 1) & (shapes[3] < 1)

    def _fitstart(self, data: Array, args: Any = None) -> tuple[float, ...]:
        median, shape, loc, scale = self._rough_fit(data)
        return median, shape, shape, 0.5, loc, scale


gb3 = _GB3(a=0.0, b=1.0, name="gb3", shapes="a, b, lam")
gb3q = _GB3Q(a=0.0, b=1.0, name="gb3q", shapes="mu, a, b, tau")
