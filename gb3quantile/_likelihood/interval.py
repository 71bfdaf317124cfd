"""The log-likelihood of a rate that is known to lie in an interval, which may be a point.

In the notation of `gb3`, a row whose log-odds lie in (l, u] has the likelihood::

    F(u) - F(l) = integral from l - m + c to u - m + c of exp(K(d; a, b) + peak) dd

The rate is missing data, so the derivatives are those of `incomplete`. A point has its density, and
its moments are the values at that point.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import polygamma

from .._distributions.bounded import from_log_odds
from .._distributions.coarsened import log_odds_of
from .._math import interpolants, truncated
from .._tables.coarsening import Coarsening
from .._typing import Array
from .family import Information, RowDerivatives
from .gb3 import GB3Likelihood, RowParameters, curvatures, expected_information, information_from
from .incomplete import less_missing, mean_score, working_information

_LEAST = 1e-9  # of a row's complete information; less is the error of the quadrature
_PROBES = 3 * np.sinh(np.linspace(-2.4, 2.4, 73))  # in standard deviations about the mode


class _Moments(NamedTuple):
    """Those of the kernel's slope r and its derivatives k_x and k_z, within each row's interval."""

    log_integral: Array
    means: Array  # (3, row)
    covariances: Array  # (pair, row), at order 2

    @classmethod
    def of(cls, y: Array, centre: Array, a: Array, b: Array, order: int) -> Self:
        """Integrate only on the rows whose interval has a width."""
        lower, upper, centre, a, b = np.broadcast_arrays(y[:, 0], y[:, 1], centre, a, b)
        if (is_wide := lower != upper).all():
            return cls(*truncated.moments(lower, upper, centre, a, b, order))
        own = truncated.slopes(np.where(is_wide, 0.0, lower - centre), a, b)
        moments = cls(own[1] + own[2], own, np.zeros((6 * (order - 1), len(y))))
        if (rows := np.flatnonzero(is_wide)).size:
            found = truncated.moments(
                lower[rows], upper[rows], centre[rows], a[rows], b[rows], order
            )
            for whole, values in zip(moments, found, strict=True):
                whole[..., rows] = values
        return moments

    def curvatures(self, a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
        """Return the means of the kernel's `curvatures`."""
        r = self.means[0]
        return curvatures(r, r * r + self.covariances[0], a, b)

    def reliability(self, a: Array, b: Array) -> Array:
        """Return the share of the information on m that the interval keeps. It is 1 at a point."""
        w = np.maximum(self.curvatures(a, b)[0], _LEAST * a * b / (a + b + 1))
        return np.clip(1 - self.covariances[0] / w, _LEAST, 1)


@dataclass(frozen=True, kw_only=True)
class IntervalLikelihood(GB3Likelihood):
    """y has shape (n_rows, 4): the log-odds of an interval's ends, and then the row's limits."""

    coarsening: Coarsening
    exact: bool = False  # whether the expected information is Fisher's, which visits every class

    def with_fisher_information(self) -> Self:
        return replace(self, exact=True)

    def location(self, y: Array, etas: list[Array]) -> tuple[Array | float, Array, Array | float]:
        """Take the sampling variance as that which loses as much information as the interval."""
        slope, information, _ = super().location(y, etas)
        m, x, z = (value for value, _, _ in self.linked(etas))
        centre = m - interpolants.values(self.tau, x, z, fitted=True, rough=self.is_rough)[0]
        shapes = np.exp(x), np.exp(z)
        reliability = _Moments.of(y, centre, *shapes, 2).reliability(*shapes)
        return slope, information, (1 / reliability - 1) / information

    def _fisher(self, y: Array, centre: Array, shapes: Array, c: Array, peak: Array) -> Information:
        """Take from the complete information what each interval that the row could be in loses.

        Probes find those intervals. One that falls between two is too narrow to lose much.
        """
        bounds, (a, b), limits = self.coarsening.bounds, shapes, y[:, 2:].T
        sd, last = np.sqrt(polygamma(1, a) + polygamma(1, b)), np.full(len(y), np.nan)
        lost = np.zeros((6, len(y)))
        for probe in _PROBES:
            ends = self.coarsening.around(from_log_odds(centre + probe * sd, bounds), limits)
            rows, last = np.flatnonzero((ends[0] != last) & (ends[0] < ends[1])), ends[0]
            if rows.size:
                own = log_odds_of(ends[:, rows], bounds).T, centre[rows], a[rows], b[rows]
                log_integral, _, covariances = _Moments.of(*own, 2)
                lost[:, rows] += covariances * np.exp(log_integral + (peak[0] + 0 * a)[rows])
        return less_missing(expected_information(c, peak, a, b), lost, c)

    def _before_links(
        self, y: Array, at: RowParameters, order: int, expected: bool
    ) -> RowDerivatives:
        m, x, z, c, peak = at
        centre, a, b = m - c[0], np.exp(x), np.exp(z)
        moments, information = _Moments.of(y, centre, a, b, order), {}
        if order == 2 and expected and self.exact:
            each = np.array(np.broadcast_arrays(centre, a, b, y[:, 0]))
            information = self._fisher(y, each[0], each[1:3], c, peak)
        elif order == 2 and expected:
            complete, share = expected_information(c, peak, a, b), moments.reliability(a, b)
            information = working_information(complete, share * complete[0, 0], share)
        elif order == 2:
            (r, k_x, k_z), (w, s, r_x, r_z) = moments.means, moments.curvatures(a, b)
            complete = information_from(c, peak, (k_x, k_z), (r, r_x, r_z), w, s)
            information = less_missing(complete, moments.covariances, c)
        value, score = moments.log_integral + peak[0], mean_score(moments.means, c, peak)
        return RowDerivatives(value, score, information)
