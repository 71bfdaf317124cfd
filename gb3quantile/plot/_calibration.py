"""Nominal against observed coverage."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.stats import binom

from .._arguments import probability
from .._meta.nesting import is_grid, unwrap
from .._tables.column import Column
from .._tables.response import snap
from .._tables.rowset import RowSet, index_of
from .._tables.vectors import read_y
from .._typing import Array
from ._common import BLUE, GREY, Display, get_axes, predict_levels


def _coverage(model: Any, X: Any, observed: Column, taus: Array, quantiles: Array) -> Array:
    """Return the share of y that counts as lying below each predicted quantile.

    A y that ties with its quantile on a bound counts by the share of that bound's mass that lies
    below tau. Counted whole, ties would make a correct model look miscalibrated.
    """
    fits = model.estimators_ if is_grid(model) else [model]
    by_tau = {fit._model.family.tau: fit._rows(seen) for fit, seen in (unwrap(f, X) for f in fits)}
    shares = []
    for tau, quantile in zip(taus, quantiles.T, strict=True):
        fitted = by_tau[min(by_tau, key=lambda other: abs(other - tau))].distribution
        y = observed.values if fitted.log_masses is None else snap(observed, fitted.bounds)
        covered, (_, low, high) = (y <= quantile).astype(float), np.maximum(fitted.masses, 1e-300)
        for bound, share in zip(fitted.bounds, (tau / low, 1 - (1 - tau) / high), strict=True):
            tied = (y == bound) & (quantile == bound)
            covered[tied] = np.clip(share[tied], 0, 1)
        shares.append(covered.mean())
    return np.array(shares)


@dataclass(eq=False, repr=False)
class QuantileCalibrationDisplay(Display):
    """The share of y at or below each predicted quantile, against that quantile's level.

    Create it with `from_estimator`.

    Parameters
    ----------
    nominal, observed : ndarray of shape (n_taus,)
        The levels, and the shares covered.
    n_samples : int
        The number of rows, for the band.
    level : float, default=0.95
        The pointwise level of the binomial band.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    line_ : matplotlib Artist
        The observed coverage.
    """

    nominal: Array
    observed: Array
    _: KW_ONLY
    n_samples: int
    level: float = 0.95

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        taus: Any = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model's calibration, best on rows that it was not fitted to.

        A y that equals its quantile on a bound counts by the share of that bound's probability
        that lies below tau, so that a correct inflated model follows the diagonal.

        Parameters
        ----------
        estimator : fitted estimator
            A GB3 estimator or `MultiQuantileGB3Regressor`, or a Pipeline, search or selector.
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns.
        y : array-like of shape (n_samples,)
            The response.
        taus : array-like, default=None
            The levels. None means those of a multi-quantile model, or else 0.05, 0.1, ..., 0.95.
        level : float, default=0.95
            The pointwise level of the band that chance alone would fill.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        QuantileCalibrationDisplay
            The drawn display.
        """
        index = index_of(X)
        model, X = unwrap(estimator, X, grids=True)
        nominal, quantiles = predict_levels(model, X, taus, np.arange(1, 20) / 20)
        y = read_y(y, RowSet(len(quantiles), index))
        observed = _coverage(model, X, y, nominal, quantiles)
        return cls(nominal, observed, n_samples=len(quantiles), level=level).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        grid = np.linspace(0, 1, 101)
        band = np.array(binom.interval(probability(self.level, "level"), self.n_samples, grid))
        self.ax_ = ax = get_axes(ax, (4.4, 4.2))
        label = f"{100 * self.level:g}% band of chance"
        ax.fill_between(grid, *(band / self.n_samples), color="0.87", lw=0, label=label)
        ax.plot([0, 1], [0, 1], color=GREY, lw=1)
        (self.line_,) = ax.plot(self.nominal, self.observed, color=BLUE, marker="o", ms=4, lw=1.2)
        ax.legend(loc="upper left", frameon=False)
        ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        ax.set(xlabel="Nominal coverage", ylabel="Observed coverage")
