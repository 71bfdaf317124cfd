"""Smooth curves, and the effects of groups."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._arguments import probability
from .._meta.nesting import unwrap
from .._model.rows import Rows
from .._results.groups import effects_df, level_names
from .._results.notes import repeat_warnings
from .._results.wald import critical_value
from .._typing import Array
from ._common import BLUE, GREY, Display, evenly_spaced, level_ticks, literal, panel_axes

_POINTS, _MOST_RUG, _MOST_BARS = 200, 1000, 150


class Panel(NamedTuple):
    """A smooth along a grid, or a group's effects in order."""

    part: str
    term: str
    x_label: str
    x: Any  # the grid, or the levels
    estimates: Array
    std_errors: Array
    rug: Array | None  # None for a group


def _panels(rows: Rows) -> Iterator[Panel]:
    model = rows.model
    for name, part in model.parts.items():
        for term, places in model.places(name):
            if (curve := term.curve(rows.data, _POINTS)) is not None:
                x_label, grid, matrix, rug = curve
                estimates, errors = model.coef[places] @ matrix, np.nan * grid
                if model.root is not None and not model.infinite[places].any():
                    errors = np.linalg.norm(model.root[places].T @ matrix, axis=0)
                yield Panel(name, term.label, x_label, grid, estimates, errors, rug)
        for group in part.groups:
            term, keys = group.term, level_names(group)
            for label, effects, errors in zip(
                term.names, group.estimates, group.std_errors, strict=True
            ):
                order = np.argsort(effects, kind="stable")
                values = [keys[k] for k in order], effects[order], errors[order]
                yield Panel(name, label, term.name, *values, None)


def _named(panels: list[Panel], key: Any) -> list[Panel]:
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


@dataclass(eq=False, repr=False)
class TermDisplay(Display):
    """Each smooth with its band and a rug of the data, and each random effect's levels in order.

    Create it with `from_estimator`. Heights are on the scale of the part's linear predictor.

    Parameters
    ----------
    panels : list of named tuples
        For each panel: `part`, `term`, `x_label`, `x`, `estimates`, `std_errors` and `rug`.
    level : float, default=0.95
        The pointwise level of the bands and bars.
    df : float or sequence of float, default=inf
        The degrees of freedom of their t reference, or of each panel's.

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

    panels: Sequence[Panel]
    _: KW_ONLY
    level: float = 0.95
    df: float | Sequence[float] = np.inf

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
            The rows for the rug. After a Pipeline, the axes are in the transformed units.
        y : ignored
            It is accepted so that the call is that of the other displays.
        terms : list, default=None
            The panels to draw, as terms, ``"part:term"`` or pairs. None means all.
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
        rows = model._rows(seen)
        if not (panels := list(_panels(rows))):
            raise ValueError("The model has no smooth or group to draw. Try QuantileCurveDisplay.")
        if terms is not None:
            keys = [terms] if isinstance(terms, str) else terms
            panels = [panel for key in keys for panel in _named(panels, key)]
        repeat_warnings(rows.model)
        df: Any = rows.model.df
        if any(panel.rug is None for panel in panels):
            each = ((part, x, label) for part, x in rows.model.groups for label in x.term.names)
            dfs = {(part, label): effects_df(rows.model, x) for part, x, label in each}
            df = [dfs.get(panel[:2], df) for panel in panels]
        return cls(panels, level=probability(level, "level"), df=df).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        longest = max(
            (len(str(x)) for p in self.panels if p.rug is None for x in p.x[:50]), default=0
        )
        self.ax_ = panel_axes(
            ax, len(self.panels), (4.0, 3.1 + 0.1 * min(max(longest - 14, 0), 10)), 3
        )
        dfs = np.broadcast_to(self.df, len(self.panels))
        for axes, panel, df in zip(self.ax_, self.panels, dfs, strict=True):
            margin = critical_value(self.level, df) * panel.std_errors
            ends = panel.estimates - margin, panel.estimates + margin
            x = np.arange(len(panel.x)) if panel.rug is None else panel.x
            if panel.rug is None and len(x) <= _MOST_BARS:
                axes.vlines(x, *ends, color=BLUE, alpha=0.45, lw=1.2)
                axes.plot(x, panel.estimates, "o", color=BLUE, ms=3)
            else:
                axes.fill_between(x, *ends, color=BLUE, alpha=0.2, lw=0, rasterized=len(x) > 5000)
                axes.plot(x, panel.estimates, color=BLUE, lw=1.8)
            if panel.rug is None:
                level_ticks(axes, panel.x)
            else:
                rug = np.unique(panel.rug)
                rug = rug[evenly_spaced(len(rug), _MOST_RUG)]
                style = {"color": "black", "lw": 0.5, "alpha": 0.5}
                axes.vlines(rug, 0, 0.03, transform=axes.get_xaxis_transform(), **style)
            axes.axhline(0, color=GREY, lw=0.8, ls="--")
            axes.set_title(literal(f"{panel.part}: {panel.term}"), fontsize="medium")
            axes.set_xlabel(literal(panel.x_label))
            axes.set_ylabel(f"Effect, with {100 * self.level:g}% interval")
