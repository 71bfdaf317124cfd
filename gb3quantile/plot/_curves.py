"""Fitted quantile curves over the data."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._arguments import count, probabilities, probability
from .._meta.input_columns import InputColumns
from .._meta.nesting import grid_levels, is_grid, unwrap
from .._model.rows import TYPICAL_GROUP, Rows
from .._results.intervals import quantile_interval
from .._results.new_rows import checked
from .._results.notes import repeat_warnings
from .._results.side_by_side import fixed_slopes_note
from .._tables.dates import numbers_or_days
from .._tables.table import Table
from .._tables.vectors import read_y
from .._terms.assignment import resolve_one
from .._typing import Array
from ._common import (
    Display,
    date_ticks,
    get_axes,
    grid_along,
    legend_beside,
    level_ticks,
    literal,
    literal_lines,
    panel_axes,
    pyplot,
    scatter,
    x_scale,
)

_MOST_PANELS = 12
_POINTS_IN_A_CYCLE, _MOST_POINTS = 12, 10_000
_DEFAULT_TAUS = (0.1, 0.25, 0.5, 0.75, 0.9)


def _typical(table: Table, position: int, as_levels: bool, among: Any = True) -> tuple[int, Any]:
    """Return a row that holds the column's median or its commonest level, and that value."""
    try:
        column = table.column(position)
    except TypeError:  # the model cannot be using such a column, so any row will do
        return 0, None
    present = np.flatnonzero(~column.missing & among)
    if not present.size:
        return 0, None
    distinct, codes = column.take(present, column.rows).distinct
    code = np.bincount(codes).argmax() if as_levels else np.sort(codes)[(len(codes) - 1) // 2]
    value = bool(distinct[code]) if column.kind == "boolean" else distinct[code]
    return int(present[np.argmax(codes == code)]), value


def _words(name: str, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"


def _in_typical_groups(rows: Rows, chosen: set[int]) -> Rows:
    """Return the rows with the effect 0 for each group, unless its columns were chosen."""
    typical = np.full(rows.data.n_rows, TYPICAL_GROUP)
    return rows if rows.held else rows.in_groups([typical] * len(rows.model.groups), chosen)


def _curves(
    estimator: Any, fits: list[Rows], taus: Any, level: float | None
) -> tuple[Array, Array, Array | None]:
    """Return increasing levels, the quantiles as (point, level), and any bands."""
    inner = unwrap(estimator, grids=True)[0]
    if is_grid(inner):
        levels, places = grid_levels(inner.taus_, taus)
        columns = [rows.distribution.quantile(rows.model.family.tau) for rows in fits]
        quantiles = np.column_stack(columns)
        if inner.rearrange:  # Chernozhukov, Fernandez-Val and Galichon (2010)
            quantiles[:, np.argsort(inner.taus_)] = np.sort(quantiles, axis=1)
        quantiles = quantiles[:, places]
    else:
        levels = np.unique(probabilities(_DEFAULT_TAUS if taus is None else taus, "taus"))
        places, quantiles = np.zeros(len(levels), dtype=int), fits[0].distribution.quantiles(levels)
    if level is None:
        return levels, quantiles, None
    pairs = zip(places, levels.tolist(), strict=True)
    bands = [quantile_interval(fits[k], level, tau) for k, tau in pairs]
    return levels, quantiles, np.stack(bands, axis=1)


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
    """Fitted quantiles along one column, with the others held at stated values.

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
        Further text to print with the curves.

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
    x_label: str = "x"
    y_label: str = "y"
    x_levels: Sequence[Any] | None = None
    bands: Array | None = None
    held: str = ""
    by_labels: Sequence[str] | None = None
    by_codes: Array | None = None
    x_is_date: bool = False
    note: str = ""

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
        n_points: int = 200,
        random_effects: str = "fitted",
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model's quantiles along one column or factor.

        Every other column is held at its median or commonest level.
        The plot states those values. The points vary in those columns too, so they need not fall
        between the curves. For the count model, the curves are those of the true rate. A very
        skewed, positive column gets a log axis.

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
            A column with at most 12 values, each of which gets a panel with its own points. If it
            names groups, the other columns are held at each group's own usual values.
        level : float, default=None
            The level of a pointwise confidence band about each curve. None draws no bands.
        n_points : int, default=200
            The number of points on each curve. A short cycle gets more.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            "fitted" draws any group that `feature`, `at` or `by` chooses, and otherwise a typical
            one. "zero" always draws a typical group, and "average" the quantiles of the whole
            population. The last two do not need the columns that name the groups.
        ax : matplotlib Axes or array of them, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        QuantileCurveDisplay
            The drawn display.
        """
        inputs = InputColumns(table := Table(X), estimator, random_effects)
        roles = {j: inputs.role(j) for j in range(table.n_columns)}
        position = resolve_one(feature, table, "feature")
        split = None if by is None else resolve_one(by, table, "by")
        given = {resolve_one(key, table, "at"): value for key, value in (at or {}).items()}
        chosen = [position, *given, *([] if split is None else [split])]
        if unused := [table.name(j) for j in chosen if roles[j] == "unused"]:
            used = [table.name(j) for j, role in roles.items() if role != "unused"]
            raise ValueError(
                f"The model does not use {unused[0]!r}, so no curve depends on it. Choose among "
                f"{used[:20]}."
            )
        if len(set(chosen)) < len(chosen):
            raise ValueError("feature, by and at must name different columns.")

        def typical_of(among: Any) -> dict[int, tuple[int, Any]]:
            as_levels = {j: x == "term" and inputs.levels(j) is not None for j, x in roles.items()}
            return {j: _typical(table, j, as_levels[j], among) for j in roles}

        typical, by_group = typical_of(True), split is not None and roles[split] == "group"
        x_levels, x = inputs.levels(position), inputs.codes(position)
        if x_levels is None:
            grid = grid_along(x, _enough_points(inputs, position, count(n_points, "n_points", 2)))
        else:
            grid = np.arange(len(x_levels))
        by_levels = None if split is None else inputs.levels(split) or inputs.present(split)
        if by_levels is not None and len(by_levels) > _MOST_PANELS:
            raise ValueError(
                f"by has {len(by_levels):,} values, and the limit is {_MOST_PANELS}. Cut it into "
                "levels, or use at."
            )
        level = None if level is None else probability(level, "level")
        # For each fit, the positions among its columns that the chosen columns of X feed.
        # Along a number, as in year + (1 | year), the curve is that of a typical group.
        naming = chosen[1:] if x_levels is None else chosen
        reached = [
            set().union(*(inputs.reaches(j)[k] for j in naming)) for k in range(len(inputs.fits))
        ]
        values: dict[int, Any] = {j: [held] * len(grid) for j, held in given.items()}
        values[position] = x_levels or inputs.cells(position, grid)
        panels = []
        by_codes = None if split is None else inputs.codes(split, by_levels)
        for k, value in enumerate(by_levels or [None]):
            own = typical_of(by_codes == k) if by_group else typical
            by_values = {} if split is None else {split: [value] * len(grid)}
            fits = inputs.at({j: row for j, (row, _) in own.items()}, values | by_values)
            fits = list(map(_in_typical_groups, fits, reached))
            checked(fits[0])
            panels.append(_curves(estimator, fits, taus, level))
        for rows in inputs.fits if level else ():
            repeat_warnings(rows.model)
        others = [j for j, role in roles.items() if role != "unused" and j not in (position, split)]
        words = (
            f"a typical {table.name(j)}"
            if roles[j] == "group" and j not in given
            else f"each panel's usual {table.name(j)}"
            if by_group and j not in given
            else _words(table.name(j), given.get(j, typical[j][1]))
            for j in others
        )
        levels, quantiles, bands = panels[0]
        if by_levels:
            _, quantiles, bands = (np.array(each) for each in zip(*panels, strict=True))
        models = [rows.model for rows in inputs.fits]
        notes = (
            []
            if models[0].family.target == "y"
            else [f"The curves are of {models[0].family.target}."]
        )
        if random_effects != "fitted" and models[0].groups:
            whose = "a typical group" if random_effects == "zero" else "all groups together"
            notes.append(f"The quantiles are those of {whose}.")
        if len(levels) > 1 and inputs.moves_only_mu(position):
            notes += fixed_slopes_note(models, [table.name(position)])
        by_labels = None
        if split is not None:
            by_labels = [_words(table.name(split), value) for value in by_levels or ()]
        return cls(
            grid,
            quantiles,
            levels,
            x=x,
            y=None if y is None else read_y(y, table.rows, missing=True).values.copy(),
            x_label=table.name(position),
            y_label=str(getattr(y, "name", None) or "y"),
            x_levels=x_levels,
            bands=None if level is None else bands,
            held=", ".join(words),
            by_labels=by_labels,
            by_codes=by_codes,
            x_is_date=x_levels is None and inputs.is_date(position),
            note=" ".join(notes),
        ).plot(ax=ax)

    def _panel(self, ax: Any, quantiles: Array, bands: Array | None, shown: Any) -> None:
        if self.x is not None and self.y is not None and len(x := self.x[shown]):
            if self.x_levels is not None:
                x = x + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
            scatter(ax, x, self.y[shown], colour="0.55")
        colours = pyplot().get_cmap("viridis")(np.linspace(0.0, 0.85, len(self.taus)))
        for k, (tau, colour) in enumerate(zip(self.taus, colours, strict=True)):
            style = {"color": colour, "lw": 2.4 if tau == 0.5 else 1.5, "label": f"{tau:g}"}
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
        if self.x_levels is not None:
            level_ticks(ax, self.x_levels)
        elif self.x_is_date:
            date_ticks(ax.xaxis)
        elif self.x is not None and x_scale(self.x) == "log":
            ax.set_xscale("log")
        ax.set(xlabel=literal(self.x_label), ylabel=literal(self.y_label))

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
                panel.set_title(literal(label), fontsize="medium")
            limits = np.array([panel.get_ylim() for panel in self.ax_])
            for panel in self.ax_:
                panel.set_ylim(limits.min(), limits.max())
        axes = np.ravel(self.ax_)
        legend_beside(axes[-1], title="Quantile", ncols=1 + len(self.taus) // 14)
        note = f"Held at {textwrap.shorten(self.held, 300)}. " if self.held else ""
        note += "The points vary in these too. " if self.held and self.y is not None else ""
        if note := (note + self.note).strip():
            if self.by_labels is None:
                axes[0].set_title(literal_lines(note, axes[0]), fontsize="small", loc="left")
            else:
                axes[0].figure.supxlabel(literal_lines(note, axes[0].figure), fontsize="small")
