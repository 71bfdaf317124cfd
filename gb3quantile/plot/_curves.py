"""Fitted quantile curves over the data."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._arguments import count, flag, probabilities, probability
from .._inference.averaging import Averaging
from .._meta.input_columns import InputColumns
from .._meta.nesting import is_grid, unwrap
from .._notes import Note
from .._reports.cells import plain_number
from .._tables.dates import numbers_or_days
from .._tables.table import Table
from .._tables.vectors import read_y
from .._terms.assignment import resolve_one
from .._typing import Array
from ._common import (
    MOST_PANELS,
    Display,
    caption,
    date_ticks,
    get_axes,
    grid_along,
    legend_beside,
    level_ticks,
    name_axes,
    panel_axes,
    pyplot,
    scatter,
    share_y,
    x_scale,
)
from ._curve_values import Curves, setting_text
from ._labels import centile, label_line_ends

_POINTS, _POINTS_TO_AVERAGE, _POINTS_OF_A_LINE = 200, 40, 15
_POINTS_IN_A_CYCLE, _MOST_POINTS = 12, 10_000
_JITTER = 0.25  # of the points about their level
_FAR_SHARE = 0.01  # of the points, which may be drawn on the edge if they would squash the rest
_LINES = " Each grey line is a row's interval."
_DEFAULT_TAUS = (0.1, 0.25, 0.5, 0.75, 0.9)


def _require_used(inputs: InputColumns, chosen: list[int]) -> None:
    name, roles = inputs.table.name, list(map(inputs.role, range(inputs.table.n_columns)))
    if unused := [name(j) for j in chosen if roles[j] == "unused"]:
        used = [name(j) for j, role in enumerate(roles) if role != "unused"]
        raise ValueError(
            f"The model does not use {unused[0]!r}, so no curve depends on it. Choose among "
            f"{used[:20]}."
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError("feature, by and at must name different columns.")


def _panels(inputs: InputColumns, split: int | None, average: bool) -> list[tuple[Any, Array]]:
    """Return each panel's value of `by`, and a mask of its rows. An average needs some."""
    if split is None:
        return [(None, np.ones(inputs.table.n_rows, dtype=bool))]
    levels = inputs.levels(split) or inputs.present(split)
    if len(levels) > MOST_PANELS:
        raise ValueError(
            f"by has {len(levels):,} values, and the limit is {MOST_PANELS}. Cut it into levels, "
            "or use at."
        )
    codes = inputs.codes(split, levels)
    return [(x, codes == k) for k, x in enumerate(levels) if not average or k in codes]


def _whose(averaging: Averaging, average: bool) -> str:
    """Return what the curves are of, if that is not y in a row with the held values."""
    family, groups = averaging.models[0].family, averaging.models[0].groups
    words = [] if family.is_exact else [f"of {family.target}"]
    if groups and (how := averaging.inputs.random_effects) != "fitted":
        words.append("for a typical group" if how == "zero" else "for all groups together")
    words += ["averaged over the rows"] * average
    return f"Quantiles {', '.join(words)}." if words else ""


def _points_to_average(inputs: InputColumns, position: int) -> int:
    """Take fewer where each is a costly mixture over groups, and the column has no curve."""
    rows, reached = inputs.fits[0], inputs.reaches(position)[0]
    terms = (x for part in rows.model.parts.values() for x in part.terms)
    bends = len(reached) > 1 or any(reached & {*x.curved_in, *x.periods} for x in terms)
    return _POINTS_OF_A_LINE if rows.integrates and not bends else _POINTS_TO_AVERAGE


def _enough_points(inputs: InputColumns, position: int, n_points: int) -> int:
    """Raise the number of points for a short cycle, which would otherwise show as a longer one."""
    rows, reached = inputs.fits[0], inputs.reaches(position)[0]
    terms = (term for part in rows.model.parts.values() for term in part.terms)
    periods = [(j, x) for term in terms for j, x in term.periods.items() if j in reached]
    cycles = max((np.ptp(numbers_or_days(rows.data.columns[j])) / x for j, x in periods), default=0)
    if (needed := int(_POINTS_IN_A_CYCLE * cycles)) > max(n_points, _MOST_POINTS):
        raise ValueError(
            f"The curves would repeat {cycles:,.0f} times along {inputs.table.name(position)!r}, "
            "which is too often to draw. Pass the rows of a shorter stretch, or use TermDisplay."
        )
    return max(n_points, needed)


@dataclass(eq=False, repr=False)
class QuantileCurveDisplay(Display):
    """Fitted quantiles along one column, with the others held at stated values or averaged over.

    Create it with `from_estimator`.

    Parameters
    ----------
    grid : ndarray of shape (n_points,)
        Values of the column, or the places of a factor's levels.
    quantiles : ndarray of shape (n_points, n_taus)
        The predictions along it. With `by_labels`, there is a first axis for the panels.
    taus : ndarray of shape (n_taus,)
        Their increasing levels.
    x, y : ndarray of shape (n_samples,), default=None
        The data to draw underneath.
    intervals : ndarray of shape (n_samples, 2), default=None
        The ends that each y stands for, if it is rounded or censored. They are drawn as lines.
    weights : ndarray of shape (n_samples,), default=None
        Their weights, which set their areas.
    x_label, y_label : str
        The names of the axes.
    x_levels : list, default=None
        The levels, if the column is a factor.
    bands : ndarray, default=None
        The ends of each quantile's confidence interval, on a last axis of length 2.
    held : str, default=""
        The values at which the other columns are held, in words.
    by_labels : list of str, default=None
        The title of each panel.
    by_codes : ndarray of shape (n_samples,), default=None
        The panel of each point.
    x_is_date : bool, default=False
        Whether `grid` and `x` are days since 1970, to be shown as dates.
    note : str, default=""
        Further text to print with the curves. With `held`, it is cut to two lines.
    notes : list of notes, default=()
        The notes on the curves, as in `Report.notes`. `note` gives the first in words.
    level : float, default=None
        The level of the bands, for the legend.
    line_labels : bool, default=False
        Name each curve by its centile at its right end, in place of the legend.
    bold_tau : float, default=0.5
        The level whose curve is drawn thicker. `from_estimator` takes a single fit's own tau.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes; with `by_labels`, an array of them.
    figure_ : matplotlib Figure
        The figure.
    lines_ : list of matplotlib Artists
        One for each tau, panel after panel.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, plot
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor().fit(X, y)
    >>> plot.QuantileCurveDisplay.from_estimator(model, X, y, 0, at={1: 0.5, 2: 0}).held
    'x1 = 0.5, x2 = 0'
    """

    grid: Array
    quantiles: Array
    taus: Array
    _: KW_ONLY
    x: Array | None = None
    y: Array | None = None
    intervals: Array | None = None
    weights: Array | None = None
    x_label: str = "x"
    y_label: str = "y"
    x_levels: Sequence[Any] | None = None
    bands: Array | None = None
    held: str = ""
    by_labels: Sequence[str] | None = None
    by_codes: Array | None = None
    x_is_date: bool = False
    note: str = ""
    notes: Sequence[Note] = ()
    level: float | None = None
    line_labels: bool = False
    bold_tau: float = 0.5

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        feature: str | int = 0,
        *,
        taus: Any = None,
        at: Mapping[Any, Any] | None = None,
        by: str | int | None = None,
        level: float | None = None,
        n_points: int | None = None,
        random_effects: str | None = None,
        average: bool = False,
        sample_weight: Any = None,
        line_labels: bool = False,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model's quantiles along one column or factor.

        By default every other column is held at its median or commonest level, and the plot states
        those values. The points vary in those columns too. If that puts many of them on the wrong
        side of a curve, the plot says how many. For the count model, the curves are those of the
        true rate. A very skewed, positive column gets a log axis.

        Parameters
        ----------
        estimator : fitted estimator
            A GB3 estimator or `MultiQuantileGB3Regressor`, or a Pipeline, search or selector.
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns, before any Pipeline.
        y : array-like of shape (n_samples,), default=None
            The response. None draws the curves alone.
        feature : str or int, default=0
            The column to vary. The model must use it.
        taus : array-like, default=None
            The levels. None means those of a multi-quantile model, or else 0.1, 0.25, 0.5, 0.75
            and 0.9.
        at : dict, default=None
            Values at which to hold other columns.
        by : str or int, default=None
            A column with at most 12 values, each of which gets a panel with its own points. The
            curves are pale beyond those. If it names groups,
            the other columns are held at each group's own usual values.
        level : float, default=None
            The level of a pointwise confidence band about each curve. None draws no bands.
        n_points : int, default=None
            The number of points on each curve. None means 200, or up to 40 with `average`. A short
            cycle gets more.
        random_effects : {"fitted", "zero", "average"}, default=None
            "fitted" draws any group that `feature`, `at` or `by` chooses, and otherwise a typical
            one. "zero" always draws a typical group, and "average" the quantiles of the whole
            population. The last two do not need the columns that name the groups. None is "fitted"
            for held curves, and as in `marginal_predictions` for averaged ones.
        average : bool, default=False
            Average each quantile over the rows of X, or of each panel, in place of holding the
            other columns. The curves and bands are then those of `marginal_predictions`, and under
            "fitted" each row keeps its groups. It does so even along a number that names them, as
            in ``year + (1 | year)``. Every row is predicted at every point, so pass a sample of a
            large table.
        sample_weight : array-like of shape (n_samples,) or 1, default=None
            The weight of each row in the averages and the held values, and the area of its point.
            After a weighted fit `average` needs it, and 1 means equal weights.
        line_labels : bool, default=False
            Name each curve by its centile at its right end, in place of the legend.
        ax : matplotlib Axes or array of them, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        QuantileCurveDisplay
            The drawn display.
        """
        if not is_grid(unwrap(estimator, grids=True)[0]):
            taus = np.unique(probabilities(_DEFAULT_TAUS if taus is None else taus, "taus"))
        table, average = Table(X), flag(average, "average")
        level = None if level is None else probability(level, "level")
        position = resolve_one(feature, table, "feature")
        split = None if by is None else resolve_one(by, table, "by")
        given = {resolve_one(key, table, "at"): value for key, value in (at or {}).items()}
        chosen = [position, *given, *([] if split is None else [split])]
        if random_effects is None:
            random_effects = "average" if average else "fitted"
        averaging = Averaging.read(
            estimator,
            X,
            taus,
            "quantile",
            None,
            sample_weight,
            random_effects,
            named=lambda _: chosen,
        )
        if average:
            averaging.require_weights()
        _require_used(inputs := averaging.inputs, chosen)
        x_levels, x = inputs.levels(position), inputs.codes(position)
        if x_levels is None:
            usual = _points_to_average(inputs, position) if average else _POINTS
            size = usual if n_points is None else count(n_points, "n_points", 2, _MOST_POINTS)
            grid = grid_along(x, _enough_points(inputs, position, size))
        else:
            grid = np.arange(len(x_levels))
        panels, values = (
            _panels(inputs, split, average),
            x_levels or list(inputs.cells(position, grid)),
        )
        curves = Curves(averaging, position, values, given, split, panels)
        quantiles, bands = curves.averaged(level) if average else curves.held(level)
        if level:
            averaging.warn()
        points = None if y is None else read_y(y, averaging.kept, missing=True).values.copy()
        intervals = None if points is None else inputs.intervals(points)
        strays = (
            []
            if points is None or intervals is not None
            else curves.strays(grid, quantiles, x, points)
        )
        strays = [note._with(shifted=False) for note in strays] if average else strays
        notes = [*strays, *averaging.notes, *averaging.notes_on_columns([position])]
        by_labels = by_codes = None
        if split is None:
            quantiles, bands = quantiles[0], None if bands is None else bands[0]
        else:
            by_labels = [setting_text(table.name(split), value) for value, _ in panels]
            by_codes = inputs.codes(split, [value for value, _ in panels])
        return cls(
            grid,
            quantiles,
            np.array(averaging.taus),
            x=x,
            y=points,
            intervals=intervals,
            weights=averaging.weights,
            x_label=table.name(position),
            y_label=str(getattr(y, "name", None) or "y"),
            x_levels=x_levels,
            bands=bands,
            held=curves.held_words(average),
            by_labels=by_labels,
            by_codes=by_codes,
            bold_tau=0.5 if averaging.models[1:] else averaging.models[0].family.tau,
            x_is_date=x_levels is None and inputs.is_date(position),
            note=" ".join(
                [
                    _whose(averaging, average) + _LINES * (intervals is not None),
                    *map(str, notes[:1]),
                ]
            ).strip(),
            notes=notes,
            level=level,
            line_labels=flag(line_labels, "line_labels"),
        ).plot(ax=ax)

    def _fade_beyond(self, ax: Any, x: Array) -> None:
        """Veil the curves where a panel has no rows."""
        for ends in ((self.grid[0], np.nanmin(x)), (np.nanmax(x), self.grid[-1])):
            if ends[0] < ends[1]:
                ax.axvspan(*ends, color="white", alpha=0.65, lw=0, zorder=2.1)

    def _edges(self) -> tuple[float, float]:
        """Return the range beyond which a few points would leave the rest under a third of it."""
        if self.y is None or not np.isfinite(self.y).any():
            return -np.inf, np.inf
        bulk = np.nanquantile(self.y, [_FAR_SHARE, 1 - _FAR_SHARE])
        drawn = np.r_[bulk, np.ravel(self.quantiles if self.bands is None else self.bands)]
        low, high = np.nanmin(drawn), np.nanmax(drawn)
        if not 0 < 3 * (high - low) < np.nanmax(self.y) - np.nanmin(self.y):
            return -np.inf, np.inf
        return low - (high - low) / 2, high + (high - low) / 2

    def _points(self, ax: Any, x: Array, y: Array, shown: Any) -> None:
        if self.x_levels is not None:
            x = x + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
        (low, high), weights = self._edges(), None if self.weights is None else self.weights[shown]
        for edge, far, marker in ((low, y < low, "v"), (high, y > high, "^")):
            if far.any():
                ax.scatter(x[far], np.full(far.sum(), edge), s=22, color="0.3", marker=marker, lw=0)
                k = np.nanargmax(np.abs(y - edge) * far)
                style = {"textcoords": "offset points", "va": "center", "fontsize": "x-small"}
                ax.annotate(plain_number(y[k]), (x[k], edge), (5, 0), **style).set_in_layout(False)
        scatter(ax, x, np.where((y < low) | (y > high), np.nan, y), "0.55", weights=weights)
        if self.intervals is not None:
            line = {"lw": 0.8, "alpha": float(np.clip(150 / len(x), 0.06, 0.6)), "zorder": 1}
            ax.vlines(
                x,
                *self.intervals[shown].clip(low, high).T,
                color="0.55",
                rasterized=len(x) > 5000,
                **line,
            )

    def _panel(self, ax: Any, quantiles: Array, bands: Array | None, shown: Any) -> None:
        if self.x is not None and self.y is not None and len(x := self.x[shown]):
            self._points(ax, x, self.y[shown], shown)
        colours = pyplot().get_cmap("viridis")(np.linspace(0.0, 0.85, len(self.taus)))
        for k, (tau, colour) in enumerate(zip(self.taus, colours, strict=True)):
            style = {
                "color": colour,
                "lw": 2.4 if tau == self.bold_tau else 1.5,
                "label": f"{tau:g}",
            }
            if self.x_levels is not None:
                width = min(24, 260 / len(self.grid))
                style |= {"ls": "", "marker": "_", "mew": style["lw"], "ms": width}
            self.lines_ += ax.plot(self.grid, quantiles[:, k], **style)
            if bands is not None and self.x_levels is None:
                ax.fill_between(self.grid, *bands[:, k].T, color=colour, alpha=0.18, lw=0)
            elif bands is not None:
                heights = np.ptp(bands[:, k], axis=1)
                ax.bar(self.grid, heights, 0.5, bottom=bands[:, k, 0], color=colour, alpha=0.18)
                ax.use_sticky_edges = False
        if self.x is not None and self.x_levels is None and np.isfinite(self.x[shown]).any():
            self._fade_beyond(ax, self.x[shown])
        if self.x_levels is not None:
            level_ticks(ax, self.x_levels)
        elif self.x_is_date:
            date_ticks(ax.xaxis)
        elif self.x is not None and x_scale(self.x) == "log":
            ax.set_xscale("log")
        name_axes(ax, self.x_label, self.y_label)

    def _draw(self, ax: Any) -> None:
        self.lines_: list[Any] = []
        if self.by_labels is None:
            self.ax_ = get_axes(ax, (6.6, 4.3))
            self._panel(self.ax_, self.quantiles, self.bands, slice(None))
        else:
            self.ax_ = panel_axes(ax, len(self.by_labels), (3.9, 3.6), 3)
            for k, (panel, label) in enumerate(zip(self.ax_, self.by_labels, strict=True)):
                bands = None if self.bands is None else self.bands[k]
                self._panel(panel, self.quantiles[k], bands, self.by_codes == k)
                name_axes(panel, title=label)
            share_y(self.ax_)
        axes, bands = np.ravel(self.ax_), f"{100 * self.level:g}% bands" if self.level else ""
        if not self.line_labels:
            legend_beside(
                axes[-1], title=f"Quantile\n{bands}".strip(), ncols=1 + len(self.taus) // 14
            )
        host = axes[0] if self.by_labels is None else axes[0].figure
        note = f"{self.note} With {bands}." if bands and self.line_labels else self.note
        text = caption(host, note, self.held and f"Held at {self.held}.")
        if self.by_labels is None:
            host.set_title(text, fontsize="small", loc="left")
        elif text:
            host.supxlabel(text, fontsize="small")
        beyond = 0.0 if self.x_levels is None else _JITTER + 0.03
        for panel in axes if self.line_labels else ():
            lines = [line for line in self.lines_ if line.axes is panel]
            label_line_ends(panel, lines, list(map(centile, self.taus)), beyond)
