"""Plots of quantile residuals."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .. import _arguments as check
from .._inference.averaging import as_text
from .._meta.input_columns import InputColumns
from .._meta.nesting import unwrap
from .._meta.usable_rows import usable_rows
from .._model.model import Model
from .._model.serial import cells_in
from .._reports.cells import plain_number
from .._tables.dates import date_text
from .._tables.missing import with_y
from .._tables.rowset import count_rows
from .._tables.schema import Data
from .._tables.table import Table, take_rows
from .._tables.vectors import read_clusters, read_y
from .._terms.assignment import resolve_one
from .._typing import Array
from .._warnings import UnseenBoundWarning, warn
from ._common import (
    BLUE,
    GREY,
    MOST_PANELS,
    VERMILION,
    Display,
    date_ticks,
    get_axes,
    level_ticks,
    name_axes,
    panel_axes,
    residual_guides,
    scatter,
    share_y,
    weighted_median,
    x_scale,
)
from ._envelope import envelopes, normal_positions

_KINDS = ("qq", "worm", "fitted", "feature", "acf")
_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
_MOST_VALUES = 6  # of a number, for each to get a panel
_MOST_LAGS = 30
_FAR = 3.0  # residuals beyond this are drawn in full, however many points there are


def _split(inputs: InputColumns, position: int, drawn: Array) -> tuple[list[str], Array]:
    """Return a title for each panel and each row's panel: its level, or its quarter of the rows."""
    name, numbers, levels = (
        inputs.table.name(position),
        inputs.numbers(position),
        inputs.present(position),
    )
    if (
        numbers is None
        or len(levels) <= _MOST_VALUES
        or (inputs.role(position) != "unused" and inputs.levels(position))
    ):
        if len(levels) > MOST_PANELS:
            raise ValueError(
                f"by has {len(levels):,} levels, and the limit is {MOST_PANELS}. Merge levels, or "
                "pass it as feature."
            )
        codes, titles = inputs.codes(position, levels), [f"{name} = {as_text(x)}" for x in levels]
    else:
        edges = np.unique(np.nanquantile(numbers, [0.25, 0.5, 0.75], method="lower"))
        codes = np.where(np.isnan(numbers), np.nan, np.searchsorted(edges, numbers))
        text = date_text if inputs.is_date(position) else plain_number
        inside = (numbers[codes == k] for k in range(int(np.nanmax(codes)) + 1))
        titles = [f"{name} from {text(x.min())} to {text(x.max())}" for x in inside]
    codes, titles = (
        np.where(np.isnan(codes), len(titles), codes).astype(int),
        [*titles, f"{name} is blank"],
    )
    used = np.unique(codes[drawn])
    return [titles[k] for k in used], np.where(drawn, np.searchsorted(used, codes), -1)


@dataclass(eq=False, repr=False)
class QuantileResidualDisplay(Display):
    """Quantile residuals, which are standard normal if the model is right.

    Create it with `from_estimator`.

    Parameters
    ----------
    residuals : ndarray of shape (n_samples,)
        The residuals, in the order of the rows.
    kind : {"qq", "worm", "fitted", "feature", "acf"}, default="qq"
        The plot to draw.
    envelope : ndarray of shape (3, n_points), default=None
        For "qq" and "worm": normal quantiles, and the lower and upper end at each. With
        `by_labels`, a list that has one for each panel.
    level : float, default=0.95
        The envelope's level, for the legend.
    x : ndarray of shape (n_samples,), default=None
        For "fitted" and "feature": what the residuals are plotted against.
    x_label : str, default=""
        Its name.
    x_levels : list, default=None
        If `x` holds the codes of a factor, its levels.
    x_is_date : bool, default=False
        Whether `x` is days since 1970, to be shown as dates.
    by_labels : list of str, default=None
        For "qq" and "worm": the title of each panel.
    by_codes : ndarray of shape (n_samples,), default=None
        The panel of each row.
    weights : ndarray of shape (n_samples,), default=None
        How much each row counts.
    autocorrelations : ndarray of shape (2, n_lags), default=None
        For "acf": the correlation at each lag from 1, and the pairs of times behind it.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes; with `by_labels`, an array of them.
    figure_ : matplotlib Figure
        The figure.
    scatter_ : matplotlib Artist
        The points; with `by_labels`, those of the last panel.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, plot
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor().fit(X, y)
    >>> plot.QuantileResidualDisplay.from_estimator(model, X, y, kind="worm").residuals.shape
    (305,)
    """

    residuals: Array
    _: KW_ONLY
    kind: str = "qq"
    envelope: Array | Sequence[Array] | None = None
    level: float = 0.95
    x: Array | None = None
    x_label: str = ""
    x_levels: list[Any] | None = None
    x_is_date: bool = False
    by_labels: Sequence[str] | None = None
    by_codes: Array | None = None
    weights: Array | None = None
    autocorrelations: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        kind: str | None = None,
        feature: str | int | None = None,
        by: str | int | None = None,
        level: float = 0.95,
        n_simulations: int = 199,
        refit: bool = False,
        sample_weight: Any = None,
        clusters: Any = None,
        random_state: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the residuals of a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            A GB3 estimator, or a Pipeline, search or selector that holds one.
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns.
        y : array-like of shape (n_samples,)
            The response.
        kind : {"qq", "worm", "fitted", "feature", "acf"}, default=None
            A normal QQ plot, the same less its diagonal, or the residuals against the fitted
            quantile or a column. "acf" is their correlation by lag: in the model's `time`, or else
            in the order of the rows, and within any groups. None means "feature" if one is given,
            "worm" with `by`, and "qq" otherwise.
        feature : str or int, default=None
            The column of X for ``kind="feature"``. The model need not use it.
        by : str or int, default=None
            A column of X that splits a worm or QQ plot into panels: one for each level, or for each
            quarter of the rows along a number. The model need not use it.
        level : float, default=0.95
            The pointwise level of the envelope.
        n_simulations : int, default=199
            The number of simulated samples behind it.
        refit : bool, default=False
            Refit the model to each simulated sample, for the exact envelope of training rows. That
            takes as long as `n_simulations` fits, which the model's `verbose` counts. Without it,
            their envelope allows for the fitted location and spread, unless y has counts or bounds.
        sample_weight : array-like of shape (n_samples,) or 1, default=None
            How much each row counts in the order and the medians, and the area of its point. A row
            of weight 0 is left out. After a weighted fit, `refit` needs it.
        clusters : array-like of shape (n_samples,), default=None
            For "acf": the label of each row's series, if the model's groups do not give it.
        random_state : int, RandomState, Generator or None, default=None
            For the envelope, and for residuals on a bound.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        QuantileResidualDisplay
            The drawn display.
        """
        usual = "feature" if feature is not None else "qq" if by is None else "worm"
        kind = check.choice(kind or usual, "kind", _KINDS)
        if (kind == "feature") != (feature is not None):
            raise ValueError(
                "feature and kind='feature' go together: give both or neither. To split a worm or "
                "QQ plot by a column, pass it as by."
            )
        if by is not None and kind not in ("qq", "worm"):
            raise ValueError(f"by splits a worm or QQ plot into panels; got kind={kind!r}.")
        rng = check.as_generator(random_state)
        further = partial(with_y, [], y, whole := Table(X).rows)
        reading = {"observed": True, "timed": kind == "acf"}
        kept, weights, _ = usable_rows(estimator, X, whole, sample_weight, further, **reading)
        if kept.positions is not None:
            X, y = take_rows(X, kept), read_y(y, kept).values
        model, seen = unwrap(estimator, X)
        residuals = model.residuals(seen, y, rng)
        if infinite := int(np.isinf(residuals).sum()):
            warn(
                f"{infinite} residuals are infinite and not drawn: y is on a bound unseen at fit.",
                UnseenBoundWarning,
            )
        display = cls(
            residuals, kind=kind, level=check.probability(level, "level"), weights=weights
        )
        if kind == "fitted":
            display.x = model.predict(seen)
            display.x_label = f"Fitted {model._model.family.tau:g} quantile"
        elif kind == "acf":
            series = None if clusters is None else read_clusters(clusters, kept)
            display._add_lags(model._model, model._data(seen, timed=True), series)
        elif kind == "feature":
            inputs = InputColumns(table := Table(X), estimator)
            position = resolve_one(feature, table, "feature")
            if (numbers := inputs.numbers(position)) is None or (
                inputs.role(position) != "unused" and inputs.levels(position)
            ):
                display.x_levels = inputs.present(position)
            display.x = numbers
            display.x_is_date = display.x_levels is None and inputs.is_date(position)
            if display.x_levels is not None:
                display.x = inputs.codes(position, display.x_levels)
            display.x_label = table.name(position)
        else:
            size = check.count(n_simulations, "n_simulations", most=10_000)
            drawn = ~np.isnan(residuals)
            panels = [drawn]
            if by is not None:
                inputs = InputColumns(table := Table(X), estimator)
                display.by_labels, display.by_codes = _split(
                    inputs, resolve_one(by, table, "by"), drawn
                )
                panels = [display.by_codes == k for k in range(len(display.by_labels))]
            simulated = envelopes(
                model, seen, y, residuals, weights, panels, size, level, refit, rng
            )
            display.envelope = simulated[0] if by is None else simulated
        return display.plot(ax=ax)

    @property
    def _counts(self) -> Array:
        return np.ones(len(self.residuals)) if self.weights is None else self.weights

    def _add_lags(self, model: Model, data: Data, clusters: Array | None) -> None:
        """Correlate the residuals within the fit's series, or else the clusters or groups."""
        groups = (group.term for _, group in model.groups if clusters is None)
        smallest, serial = max(groups, key=lambda x: x.n_levels, default=None), model.serial
        cells = cells_in(data, serial, smallest.grouping if smallest else (), clusters)
        n_lags = int(np.clip(np.bincount(cells.series).max() // 3, 1, _MOST_LAGS))
        self.autocorrelations = np.array(
            cells.autocorrelations(self.residuals, self._counts, n_lags)
        )
        self.x_label = "Lag, in rows"
        if serial:
            step, is_date = plain_number(cells.spacing, 3), data.columns[serial.position].times
            unit = " day" + "s" * (step != "1") if is_date else f" in {serial.name}"
            self.x_label = f"Lag, in steps of {step}{unit}"

    def _plot_ordered(self, ax: Any, shown: Any, envelope: Any) -> None:
        """Draw the QQ plot of some rows, or the worm plot of van Buuren and Fredriks (2001)."""
        places = np.flatnonzero(shown & ~np.isnan(self.residuals))
        places = places[np.argsort(self.residuals[places])]
        ordered, weights = self.residuals[places], self._counts[places]
        positions, is_worm = normal_positions(weights), self.kind == "worm"
        slope = 1.0 if is_worm else 0.0  # of the line that is subtracted
        if envelope is not None:
            at, low, high = envelope
            band = low - slope * at, high - slope * at
            label = f"{100 * self.level:g}% simulated envelope"
            ax.fill_between(at, *band, color="0.87", lw=0, label=label)
        ends = positions[[0, -1]]
        ax.plot(ends, (1 - slope) * ends, color=GREY, lw=1, zorder=1)
        far = np.maximum(np.abs(ordered), np.abs(positions)) > _FAR
        self.scatter_ = scatter(
            ax, positions, ordered - slope * positions, bold=far, weights=weights
        )
        ax.set_xlabel("Normal quantile")
        ax.set_ylabel("Residual less normal quantile" if is_worm else "Quantile residual")

    def _plot_against(self, ax: Any, x: Array) -> None:
        """Draw the residuals against x, with their median in each level or bin of x."""
        residual_guides(ax)
        levels, blank = self.x_levels, ~np.isfinite(x)
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
        if levels is not None:
            x = bins = np.where(blank, len(levels), x)
            level_ticks(ax, [*levels, "(blank)"] if blank.any() else levels)
        else:
            bins, known = x, np.zeros(1) if blank.all() else x[~blank]
            if len(np.unique(known)) > 10:
                n_bins = int(np.clip(len(x) // 30, 2, 10))
                bins = np.digitize(x, np.quantile(known, np.arange(1, n_bins) / n_bins))
            # Rows without an x are drawn in a strip to the left of the others.
            gap = 0.1 * (np.ptp(known) or 1.0)
            x, bins = np.where(blank, known.min() - gap, x), np.where(blank, np.nan, bins)
            jitter = np.where(blank, jitter * gap, 0.0)
            if blank.any():
                ax.axvline(known.min() - gap / 2, color=GREY, lw=0.8)
                style = {"transform": ax.get_xaxis_transform(), "ha": "center", "fontsize": "small"}
                ax.text(known.min() - gap, 1.01, "blank", **style)
        far = np.abs(self.residuals) > _FAR
        self.scatter_ = scatter(ax, x + jitter, self.residuals, bold=far, weights=self.weights)
        members = [bins == value for value in np.unique(bins[np.isfinite(bins)])]
        middles = [weighted_median(x[rows], self._counts[rows]) for rows in members]
        medians = [weighted_median(self.residuals[rows], self._counts[rows]) for rows in members]
        line = "-" if levels is None else ""
        ax.plot(middles, medians, color=VERMILION, marker="o", ms=4, ls=line, label="Binned median")
        ax.legend(**_ABOVE)
        if self.x_is_date:
            date_ticks(ax.xaxis)
        elif self.kind == "feature" and levels is None and not blank.any() and x_scale(x) == "log":
            ax.set_xscale("log")
        name_axes(ax, self.x_label, "Quantile residual")

    def _plot_by_lag(self, ax: Any, correlations: Array, n_pairs: Array) -> None:
        """Draw the correlations, within the limits that independent rows give (Bartlett 1946)."""
        lags, label = np.arange(1, len(n_pairs) + 1), f"{100 * self.level:g}% if independent"
        limits = np.minimum(ndtri((1 + self.level) / 2) / np.sqrt(np.maximum(n_pairs, 1)), 1)
        ax.bar(lags, 2 * limits, 1, -limits, color="0.87", lw=0, label=label)
        ax.axhline(0, color=GREY, lw=1)
        ax.vlines(lags, 0, correlations, color=BLUE)
        self.scatter_ = scatter(ax, lags, correlations, bold=True)
        ax.use_sticky_edges = False
        ax.locator_params("x", integer=True, min_n_ticks=1)
        ax.legend(**_ABOVE)
        name_axes(ax, self.x_label, "Correlation of quantile residuals")

    def _plot_panels(self, ax: Any, labels: Sequence[str]) -> None:
        self.ax_ = panel_axes(ax, len(labels), (3.5, 2.9), 2 if len(labels) == 4 else 3)
        for k, (panel, label) in enumerate(zip(self.ax_, labels, strict=True)):
            shown = np.asarray(self.by_codes) == k
            self._plot_ordered(panel, shown, None if self.envelope is None else self.envelope[k])
            name_axes(panel, title=f"{label} ({count_rows(int(shown.sum()))})")
        share_y(self.ax_)
        if self.envelope is not None:
            self.ax_[0].legend(loc="upper center", frameon=False, fontsize="small")

    def _draw(self, ax: Any) -> None:
        ordered = check.choice(self.kind, "kind", _KINDS) in ("qq", "worm")
        if (
            not ordered
            and getattr(self, name := "autocorrelations" if self.kind == "acf" else "x") is None
        ):
            raise ValueError(f"kind={self.kind!r} needs {name}.")
        if ordered and self.by_labels is not None:
            self._plot_panels(ax, self.by_labels)
            return
        self.ax_ = get_axes(ax, (float(np.clip(0.17 * len(self.x_levels or ()), 5, 12)), 4.4))
        if ordered:
            self._plot_ordered(self.ax_, True, self.envelope)
            if self.envelope is not None:
                self.ax_.legend(**_ABOVE)
        elif self.kind == "acf":
            self._plot_by_lag(self.ax_, *np.asarray(self.autocorrelations))
        else:
            self._plot_against(self.ax_, np.asarray(self.x))
