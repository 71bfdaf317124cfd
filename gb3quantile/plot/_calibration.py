"""Nominal against observed coverage."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.stats import binom

from .._arguments import MOST_TAUS, probabilities, probability
from .._meta.nesting import grid_levels, is_grid, unwrap
from .._meta.scored_rows import ScoredRows, scored_rows
from .._model.rows import NEW_GROUP, Rows
from .._typing import Array
from ._common import BLUE, GREY, Display, pyplot


def _coverage(sample: ScoredRows, taus: Any, grid: bool) -> tuple[Array, Array]:
    """Return increasing levels, and how far each y counts as below each quantile, by row."""
    if not grid:
        taus = np.arange(1, 20) / 20 if taus is None else taus
        levels = np.unique(probabilities(taus, "taus", MOST_TAUS))
        return levels, sample.observed().share_below(sample.y, levels)
    levels, places = grid_levels(sample.taus, taus)
    shares = []
    for level, k, quantile in zip(levels, places, sample.quantiles().T[places], strict=True):
        tie_share = sample.observed(k).share_below(sample.y, np.array([level]))[:, 0]
        is_tie = np.isclose(sample.y, quantile, rtol=1e-12, atol=0)
        shares.append(np.where(is_tie, tie_share, sample.y < quantile))
    return levels, np.column_stack(shares)


def _design_effect(rows: Rows, shares: Array, weights: Array) -> float:
    """Return by how much the rows that share a new group raise the variance of the coverage."""
    centred, effects = weights[:, None] * (shares - weights @ shares), [1.0]
    for _, group, codes in rows.groups_in(rows.model.parts):
        if (is_new := codes == NEW_GROUP).any() and centred.any():
            labels = group.term.on_rows(rows.data).codes(rows.data)
            units = np.where(is_new, len(codes) + labels, np.arange(len(codes)))
            totals = [np.bincount(units, column) for column in centred.T]
            effects.append(float(np.square(totals).sum() / np.square(centred).sum()))
    return max(effects)


@dataclass(eq=False, repr=False)
class QuantileCalibrationDisplay(Display):
    """The share of y at or below each predicted quantile, against that quantile's level.

    Create it with `from_estimator`.

    Parameters
    ----------
    nominal, observed : ndarray of shape (n_taus,)
        The levels, and the shares covered.
    n_samples : int
        The number of independent rows, for the band. Rows that share a new group count as fewer.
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
    difference_ax_ : matplotlib Axes
        The strip, or the inset on given axes, that shows the observed less the nominal coverage.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, plot
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor().fit(X[:200], y[:200])
    >>> plot.QuantileCalibrationDisplay.from_estimator(model, X[200:], y[200:]).n_samples
    105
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
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model's calibration, best on rows that it was not fitted to.

        A y that ties with its quantile, as a count or on a bound, counts by the share of its own
        probability that lies below tau. A correct model then follows the diagonal.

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
            The pointwise level of the band that a correct model stays within.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts in the shares. The band is for Kish's effective number of rows.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        QuantileCalibrationDisplay
            The drawn display.
        """
        sample = scored_rows(estimator, X, y, sample_weight)
        nominal, shares = _coverage(sample, taus, is_grid(unwrap(estimator, grids=True)[0]))
        weights = np.ones(len(shares)) if sample.weights is None else sample.weights
        observed, weights = np.average(shares, 0, weights), weights / weights.sum()
        n_samples = round(1 / (weights @ weights) / _design_effect(sample.fits[0], shares, weights))
        return cls(nominal, observed, n_samples=n_samples, level=level).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        grid = np.linspace(0, 1, 201)
        band = np.array(binom.interval(probability(self.level, "level"), self.n_samples, grid))
        # With many rows the band is thinner than a line, so a strip shows the differences alone.
        if ax is None:
            style = {"figsize": (4.6, 5.8), "height_ratios": (5, 2), "layout": "constrained"}
            ax, strip = pyplot().subplots(2, sharex=True, **style)[1]
            strip.set(xlabel="Nominal coverage", ylabel="Difference")
        else:
            strip = ax.inset_axes((0.58, 0.08, 0.4, 0.24), xlim=(0, 1))
            strip.tick_params(labelsize="x-small")
            strip.set_title("Difference", fontsize="small", loc="right")
            ax.set_xlabel("Nominal coverage")
        self.ax_, self.difference_ax_ = ax, strip
        label = f"{100 * self.level:g}% band of a correct model"
        band = band / self.n_samples
        markers = {"color": BLUE, "marker": "o", "ms": 4, "lw": 1.2}
        for axes, slope in ((strip, 1), (ax, 0)):  # of the line that is subtracted
            axes.fill_between(grid, *(band - slope * grid), color="0.8", lw=0, label=label)
            axes.plot([0, 1], [0, 1 - slope], color=GREY, lw=1)
            (self.line_,) = axes.plot(self.nominal, self.observed - slope * self.nominal, **markers)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
        ax.set(xlim=(0, 1), ylim=(0, 1), ylabel="Observed coverage")
