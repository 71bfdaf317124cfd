"""Smooth curves, surfaces, and the effects of groups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np

from .._arguments import probability
from .._checks.catalogue import repeat_warnings
from .._meta.nesting import unwrap
from .._model.rows import Rows
from .._results.importances import interaction_strengths
from .._results.random_effects import effects_df
from .._results.wald import critical_value
from .._terms.term import Surface, Term
from .._typing import Array
from ._common import (
    BLUE,
    GREY,
    Display,
    date_ticks,
    evenly_spaced,
    level_ticks,
    name_axes,
    panel_axes,
)
from ._surfaces import Axis, MapPanel, PairsPanel, crossed

_POINTS, _MOST_RUG, _MOST_BARS = 200, 1000, 150
_MAP_POINTS, _MOST_CURVES = 70, 12


class Panel(NamedTuple):
    """A smooth along a grid, or a group's effects in order."""

    part: str
    term: str
    x_label: str
    x: Any  # the grid, or the levels
    estimates: Array
    std_errors: Array
    rug: Array | None  # None for a group
    height: str = "Effect"  # what the estimates are
    period: float = 0.0  # of a cycle


AnyPanel = Panel | MapPanel | PairsPanel


def _surface_panels(rows: Rows, name: str, surface: Surface, places: Array) -> Iterator[AnyPanel]:
    """Yield a curve, a curve for each level, a map or the pairs, as the term's columns allow."""
    model, data, term, names = rows.model, rows.data, surface.term, rows.model.schema.names
    if len(term.sources) > 2:
        root = np.zeros((len(places), 1)) if model.root is None else model.root[places]
        by_pair = interaction_strengths(term, model.coef[places], root, data)
        ranked = sorted(by_pair, key=lambda pair: -by_pair[pair][0])
        strengths, errors = np.array([by_pair[pair] for pair in ranked]).T
        pairs = [(names[i], names[j]) for i, j in ranked]
        yield PairsPanel(name, term.label, pairs, strengths, errors)
        return
    axes = [Axis.of(term, data, j, names[j], _MAP_POINTS) for j in term.sources]
    x, *others = axes = sorted(axes, key=lambda axis: axis.levels is not None)
    heights = model.share(places, term.matrix(crossed(data, axes[::-1])))
    estimates, errors = np.reshape(heights, (2, -1, len(x.grid)))
    if not others:
        rug = None if x.levels else x.shown(x.rows)
        yield Panel(name, term.label, x.label, x.shown(x.grid), estimates[0], errors[0], rug)
    elif x.levels or not (levels := others[0].levels) or len(levels) > _MOST_CURVES:
        style = term.height, surface.is_isotropic
        yield MapPanel(name, term.label, x, others[0], estimates, errors, *style)
    else:
        for k, level in enumerate(levels):
            label, rug = f"{term.label}[{level}]", x.shown(x.rows[others[0].rows == k])
            yield Panel(name, label, x.label, x.shown(x.grid), estimates[k], errors[k], rug)


def _term_panels(rows: Rows, name: str, term: Term, places: Array) -> Iterator[AnyPanel]:
    if (curve := term.curve(rows.data, _POINTS)) is not None:
        heights = rows.model.share(places, curve.matrix)
        yield Panel(
            name, term.label, curve.x_label, curve.grid, *heights, curve.rug, period=curve.period
        )
    elif (surface := term.surface()) is not None:
        yield from _surface_panels(rows, name, surface, places)


def _panels(rows: Rows) -> Iterator[AnyPanel]:
    model = rows.model
    for name, part in model.named_parts.items():
        for term, places in model.places(name):
            for panel in _term_panels(rows, name, term, places):
                yield panel._replace(height=term.height) if isinstance(panel, Panel) else panel
        for group in part.groups:
            keys = group.level_names
            for label, effects, errors in zip(
                group.term.names, group.estimates, group.std_errors, strict=True
            ):
                order = np.argsort(effects, kind="stable")
                values = [keys[k] for k in order], effects[order], errors[order]
                yield Panel(name, label, group.term.name, *values, None)


def _named(panels: list[AnyPanel], key: Any) -> list[AnyPanel]:
    """Return the panels that a key names. A smooth's name also stands for each of its levels."""
    text = (key if isinstance(key, str) else ":".join(key)).replace(" ", "")
    names = [f"{panel.part}:{panel.term}".replace(" ", "") for panel in panels]
    matches = []
    for panel, name in zip(panels, names, strict=True):
        spellings = name, panel.term.replace(" ", "")
        if any(text in (x, x.partition(")[")[0] + ")") for x in spellings):
            matches.append(panel)
    if not matches:
        raise ValueError(f"terms has {key!r}, and the panels are {names}.")
    return matches


def _has_levels(panel: Any) -> TypeGuard[Panel]:
    return getattr(panel, "rug", ()) is None


def _draw_along(ax: Any, panel: Panel, critical: float) -> None:
    """Draw a curve with its band and rug, or some levels with their bars."""
    margin = critical * panel.std_errors
    ends = panel.estimates - margin, panel.estimates + margin
    x = np.arange(len(panel.x)) if panel.rug is None else panel.x
    if panel.rug is None and len(x) <= _MOST_BARS:
        ax.vlines(x, *ends, color=BLUE, alpha=0.45, lw=1.2)
        ax.plot(x, panel.estimates, "o", color=BLUE, ms=3)
    else:
        ax.fill_between(x, *ends, color=BLUE, alpha=0.2, lw=0, rasterized=len(x) > 5000)
        ax.plot(x, panel.estimates, color=BLUE, lw=1.8)
    if panel.rug is None:
        level_ticks(ax, panel.x)
    else:
        rug = np.unique(panel.rug)
        rug = rug[evenly_spaced(len(rug), _MOST_RUG)]
        ax.vlines(rug, 0, 0.03, transform=ax.get_xaxis_transform(), color="k", lw=0.5, alpha=0.5)
        if rug.dtype.kind == "M":
            date_ticks(ax.xaxis, panel.period)
        elif np.abs(x).max() >= 10_000:  # whose labels would touch
            ax.locator_params(axis="x", nbins=4)
    ax.axhline(0, color=GREY, lw=0.8, ls="--")
    name_axes(ax, x=panel.x_label)


@dataclass(eq=False, repr=False)
class TermDisplay(Display):
    """Each smooth with its band and a rug of the data, and each random effect's levels in order.

    Create it with `from_estimator`. Heights are on the scale of the part's linear predictor. A
    surface of two columns is a map, which fades where there are no data. A Gaussian process of more
    columns is shown by the pairs of them that interact most.

    Parameters
    ----------
    panels : list of named tuples
        Each has a `part` and a `term`. A curve or a group then has `x_label`, `x`, `estimates`,
        `std_errors` and `rug`. A map has `estimates` and `std_errors` at `y.grid` by `x.grid`.
        A process of many columns has `pairs`, and their `strengths` and `errors`.
    level : float, default=0.95
        The pointwise level of the bands and bars.
    df : float or sequence of float, default=inf
        The degrees of freedom of their t reference, or of each panel's.
    scales : dict, default=None
        What the heights of each part are in units of, such as "log-odds".

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        One for each panel.
    figure_ : matplotlib Figure
        The figure.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, plot
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor(mu_features="s(x0) + s(x1)").fit(X, y)
    >>> len(plot.TermDisplay.from_estimator(model, X).ax_)
    2
    """

    panels: Sequence[AnyPanel]
    _: KW_ONLY
    level: float = 0.95
    df: float | Sequence[float] = np.inf
    scales: Mapping[str, str] | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        terms: Any = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot the smooths and groups of a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            A GB3 estimator, or a Pipeline, search or selector that holds one.
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The rows for the rugs, and for the extent of a map. After a Pipeline, the axes are in
            the transformed units.
        y : ignored
            It is accepted so that the call is that of the other displays.
        terms : list, default=None
            The panels to draw, as terms, ``"part:term"`` or pairs. None means all that the
            formulas name.
        level : float, default=0.95
            The pointwise level of the bands and bars.
        ax : matplotlib Axes or array of them, default=None
            One for each panel, or a single one whose space is divided. None makes a new figure.

        Returns
        -------
        TermDisplay
            The drawn display.
        """
        model, seen = unwrap(estimator, X)
        rows = model._rows(seen, needs_some=True)
        if not (panels := list(_panels(rows))):
            raise ValueError("The model has no smooth or group to draw. Try QuantileCurveDisplay.")
        if terms is not None:
            keys = [terms] if isinstance(terms, str) else terms
            panels = [panel for key in keys for panel in _named(panels, key)]
        repeat_warnings(rows.model)
        df: Any = rows.model.df
        if any(map(_has_levels, panels)):
            each = ((part, x, label) for part, x in rows.model.groups for label in x.term.names)
            dfs = {(part, label): effects_df(rows.model, x) for part, x, label in each}
            df = [dfs.get(panel[:2], df) for panel in panels]
        scales = {part: rows.model.family.scale_name(part) for part in rows.model.parts}
        return cls(panels, level=probability(level, "level"), df=df, scales=scales).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        levels = (x for panel in self.panels if _has_levels(panel) for x in panel.x[:50])
        longest = max((len(str(x)) for x in levels), default=0)
        size = 4.0, 3.1 + 0.1 * min(max(longest - 14, 0), 10)
        if shapes := [panel.aspect or 1.0 for panel in self.panels if isinstance(panel, MapPanel)]:
            size = 1.2 + 3.6 * min(max(*shapes, 1.0), 1.8), max(size[1], 3.8)
        self.ax_ = panel_axes(ax, len(self.panels), size, 3 if size[0] < 6 else 2)
        dfs = np.broadcast_to(self.df, len(self.panels))
        for axes, panel, df in zip(self.ax_, self.panels, dfs, strict=True):
            name_axes(axes, title=f"{panel.part}: {panel.term}")
            scale = f" ({self.scales[panel.part]})" if self.scales else ""
            if isinstance(panel, MapPanel | PairsPanel):
                panel.draw(axes, critical_value(self.level, df), scale)
                continue
            _draw_along(axes, panel, critical_value(self.level, df))
            name_axes(axes, y=f"{panel.height}{scale}, with {100 * self.level:g}% interval")
