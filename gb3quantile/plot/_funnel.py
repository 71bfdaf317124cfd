"""Observed against expected rates, by the number of trials."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import binom, false_discovery_control

from .._arguments import count, probabilities
from .._distributions.bounded import Bounded
from .._distributions.counts import Counts
from .._inference.outliers import judged_rows
from .._model.rows import Rows
from .._results.tail_probabilities import DISCOVERY_RATE, Unusualness
from .._typing import Array
from ._common import (
    GREY,
    VERMILION,
    Display,
    get_axes,
    legend_below,
    name_axes,
    row_labels,
    scatter,
)
from ._labels import label_points

_GRID_POINTS = 80
_FEW_ROWS, _SMALL_SHARE = 10, 0.01  # that may be moved, before z-scores are drawn instead
_CLEARANCE = 0.04  # of a moved point from the curve, as a share of that curve's distance from 1


def _typical(rows: Rows, expected: Array) -> Bounded:
    """Return the true rate of the median row, among those in new groups if they are the most."""
    are_new = bool(rows.in_new_groups.mean() > 0.5)
    places = np.flatnonzero(rows.in_new_groups == are_new)
    median = places[np.argsort(expected[places])[[len(places) // 2]]]
    return rows.take(median).integrating.parameters.distribution


def _limits(one: Bounded, grid: Array, levels: Array) -> Array:
    """Return one row's limits at other trials, over its mean, as (level, side, point).

    The limits are quantiles of the count, interpolated between whole numbers as in Spiegelhalter
    (2005). Overdispersion comes from the fitted GB3 distribution, and not from an adjustment.
    """
    rate, tail = one.take(np.zeros(len(grid), dtype=int)), (1 - levels) / 2
    typical, limits = Counts((0.0, 1.0), replace(rate, bounds=(0.0, 1.0)), grid), []
    for p in np.column_stack([tail, 1 - tail]).reshape(-1, 1):
        # It lies between the last count that is inside and the first that is out.
        y = typical.quantiles(p)[:, 0]
        limits.append(np.clip(y + (typical.share_below(y, p)[:, 0] - (p < 0.5)) / grid, 0, 1))
    return np.reshape(limits, (len(levels), 2, -1)) / typical.rate.mean()


def _signed_power(power: float) -> Any:
    return lambda x: np.sign(x) * np.abs(x) ** power


@dataclass(eq=False, repr=False)
class FunnelDisplay(Display):
    """Each row's observed over its expected events, against its trials, with control limits.

    Create it with `from_estimator`. The curves are the limits of a typical row, the one with the
    median expected rate. A row is marked when it lies outside its own limits at the highest level.
    Where those differ so much that its point would fall on the wrong side of the outer curves, it
    is drawn just on the right side, and a thin line leads to its actual ratio. If that holds for
    more than 10 rows and 1% of them, no row is typical, and every row is drawn as a z-score.

    The ratios, z-scores and p-values are those of `outliers`. A ring is drawn about each row that
    it flags at a false discovery rate of 5%.

    Parameters
    ----------
    trials, ratios : ndarray of shape (n_samples,)
        Each row's trials, and its observed rate over the mean of its true rate.
    p_values : ndarray of shape (n_samples,)
        Twice the probability of a count as far out on the same side, and at most 1.
    grid : ndarray of shape (n_points,)
        The trials at which the limits are given.
    limits : ndarray of shape (n_levels, 2, n_points)
        The lower and upper limit at each level.
    levels : sequence of float, default=(0.95, 0.998)
        Those levels, in increasing order.
    labels : sequence, default=None
        The rows' labels. None means their positions.
    max_labels : int, default=15
        The most rows to label; the most extreme go first.
    x_label : str, default="Trials"
        The name of the trials.
    is_high : ndarray of shape (n_samples,), default=None
        Whether each count lies in the upper tail. None takes that from the ratios.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    outside_ : list
        The labels of all rows outside their limits, the most extreme first.

    Examples
    --------
    >>> import numpy as np
    >>> from gb3quantile import BinomialGB3QuantileRegressor, plot
    >>> rng = np.random.default_rng(0)
    >>> trials = rng.integers(10, 2000, (200, 1))
    >>> y = rng.binomial(trials[:, 0], rng.beta(20, 80, 200)) / trials[:, 0]
    >>> model = BinomialGB3QuantileRegressor(trials=0).fit(trials, y)
    >>> display = plot.FunnelDisplay.from_estimator(model, trials, y)
    """

    trials: Array
    ratios: Array
    p_values: Array
    grid: Array
    limits: Array
    _: KW_ONLY
    levels: Sequence[float] = (0.95, 0.998)
    labels: Sequence[Any] | None = None
    max_labels: int = 15
    x_label: str = "Trials"
    is_high: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        levels: Sequence[float] = (0.95, 0.998),
        labels: Any = None,
        max_labels: int = 15,
        ax: Any = None,
    ) -> Self:
        """Plot the funnel of a fitted count model. Rows with no trials are left out.

        Parameters
        ----------
        estimator : fitted estimator
            A `BinomialGB3QuantileRegressor`, or a Pipeline, search or selector that holds one.
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns, with the trials.
        y : array-like of shape (n_samples,)
            The observed rates.
        levels : sequence of float, default=(0.95, 0.998)
            The share of rows that each pair of limits should hold.
        labels : array-like of shape (n_samples,), default=None
            A name for each row. None means the index of X.
        max_labels : int, default=15
            The most rows to label.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        FunnelDisplay
            The drawn display.
        """
        (rows, y), shares = judged_rows(estimator, X, y), np.unique(probabilities(levels, "levels"))
        if "trials" not in rows.model.schema.conditions:
            raise ValueError("A funnel needs trials. Fit a BinomialGB3QuantileRegressor.")
        trials = rows.conditions
        found = Unusualness.of(rows, y)
        typical = _typical(rows, found.expected)
        grid = np.unique(np.rint(np.geomspace(trials.min(), trials.max(), _GRID_POINTS)))
        return cls(
            trials,
            found.ratio,
            found.p_value,
            grid,
            _limits(typical, grid, shares),
            levels=shares.tolist(),
            labels=row_labels(X, labels, rows.data.rows),
            max_labels=count(max_labels, "max_labels", 0),
            x_label=rows.model.schema.conditions["trials"][1] or "Trials",
            is_high=found.z > 0,
        ).plot(ax=ax)

    def _heights(self, is_outside: Array) -> Array:
        """Return the ratios, each moved if need be to its own side of the outer curves."""
        curves = [np.interp(np.log(self.trials), np.log(self.grid), x) for x in self.limits[-1]]
        curve = np.where(self.ratios > 1, curves[1], curves[0])
        disagrees = ((self.ratios < curves[0]) | (self.ratios > curves[1])) != is_outside
        moved = curve + np.where(is_outside, _CLEARANCE, -_CLEARANCE) * (curve - 1)
        return np.where(disagrees, moved, self.ratios)

    def _standardised(self) -> tuple[Array, Array]:
        """Return each row's z-score, and the limits on that scale."""
        is_high = self.ratios > 1 if self.is_high is None else self.is_high
        scores = np.where(is_high, -1, 1) * ndtri(np.maximum(self.p_values, 1e-300) / 2)
        limits = np.outer(ndtri((1 + np.array(self.levels)) / 2), [-1, 1])
        return scores, np.broadcast_to(limits[:, :, None], np.shape(self.limits))

    def _scale_ratios(self, ax: Any, heights: Array) -> None:
        if (moved := heights != self.ratios).any():
            label = f"{moved.sum()} moved to the side on which their own limits put them"
            ends = self.trials[moved], heights[moved], self.ratios[moved]
            ax.vlines(*ends, color=GREY, lw=0.6, label=label)
        # The line to a moved point's own ratio may leave the picture.
        highest = min(np.r_[heights, self.ratios].max(), 1.5 * heights.max())
        top = max(1.08 * highest, 1.1 * self.limits[:, 1, -1].max())
        if top > 4:  # a square-root scale keeps the ratios below 1 apart
            ax.set_yscale("function", functions=(_signed_power(0.5), _signed_power(2.0)))
            ticks = [0.0, 1.0]
            for tick in (0.25, *np.outer(10 ** np.arange(9), [1, 2, 5]).ravel()):
                if tick < top and np.abs(np.sqrt(ticks) - tick**0.5).min() > top**0.5 / 20:
                    ticks.append(tick)
            ax.set_yticks(sorted(ticks))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.set_ylim(min(-1e-3 * top, 1.5 * heights.min()), top)
        else:
            ax.set_ylim(top=top)

    def _draw(self, ax: Any) -> None:
        self.ax_ = ax = get_axes(ax, (6.6, 5.2))
        ranked = np.argsort(self.p_values, kind="stable")
        outside = ranked[self.p_values[ranked] < 1 - self.levels[-1]]
        self.outside_ = [k if self.labels is None else self.labels[k] for k in outside.tolist()]
        heights, limits = self._heights(self.p_values < 1 - self.levels[-1]), self.limits
        n_moved = np.sum(heights != self.ratios)
        are_alike = n_moved <= max(_FEW_ROWS, _SMALL_SHARE * len(heights))
        if not are_alike:
            heights, limits = self._standardised()
        scatter(ax, np.delete(self.trials, outside), np.delete(heights, outside))
        if (flagged := false_discovery_control(self.p_values) <= DISCOVERY_RATE).any():
            label = f"{flagged.sum()} flagged at a false discovery rate of {DISCOVERY_RATE:.0%}"
            ring = {"ls": "", "marker": "o", "ms": 8, "mfc": "none", "mec": "black", "mew": 0.7}
            ax.plot(self.trials[flagged], heights[flagged], label=label, **ring)
        ax.axhline(int(are_alike), color=GREY, lw=1)
        for k, (level, pair) in enumerate(zip(self.levels, limits, strict=True)):
            style = {"color": "black", "lw": 1, "ls": "-" if k == len(self.levels) - 1 else "--"}
            label = f"{100 * level:g}% limits{' of a typical row' if are_alike else ''}"
            ax.plot(self.grid, pair[1], label=label, **style)
            ax.plot(self.grid, pair[0], **style)
        chance = binom.ppf(0.95, len(self.trials), 1 - self.levels[-1])
        label = f"{len(outside)} outside their own limits (chance seldom gives over {chance:.0f})"
        marked = self.trials[outside], heights[outside]
        ax.scatter(*marked, s=22, color=VERMILION, zorder=3, label=label)
        y_label = "Observed / expected" if are_alike else "z-score of the observed count"
        ax.set_xscale("log")
        if are_alike:
            self._scale_ratios(ax, heights)
        name_axes(ax, self.x_label, y_label)
        legend_below(ax, 1)
        named = outside[: self.max_labels]
        label_points(ax, self.trials[named], heights[named], self.outside_[: self.max_labels])
