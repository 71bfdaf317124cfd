"""Coefficients across tau."""

import textwrap
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._arguments import probabilities
from .._meta.nesting import fitted_model, is_grid, unwrap
from .._model.notes import repeat_warnings
from .._model.summary import aligned, forced_slopes
from .._model.wald import critical_value
from .._typing import Array
from ._common import GREY, Display, literal, pyplot

_MOST_PANELS = 48


@dataclass(eq=False, repr=False)
class CoefficientPathDisplay(Display):
    """Each coefficient against tau, with pointwise confidence bands.

    Create it with `from_estimator`.

    Parameters
    ----------
    taus : ndarray of shape (n_taus,)
        Increasing levels.
    terms : list of (part, term) pairs
        One for each panel.
    estimates, std_errors : ndarray of shape (n_terms, n_taus)
        NaN leaves a gap.
    levels : sequence of float, default=(0.9, 0.95, 0.99)
        The levels of the bands.
    df : float, default=inf
        The degrees of freedom of their t reference.
    note : str, default=""
        Text to print with the panels.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        One for each term.
    figure_ : matplotlib Figure
        The figure.
    """

    taus: Array
    terms: Sequence[tuple[str, str]]
    estimates: Array
    std_errors: Array
    _: KW_ONLY
    levels: Sequence[float] = (0.9, 0.95, 0.99)
    df: float = np.inf
    note: str = ""

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        terms: Sequence[tuple[str, str]] | None = None,
        levels: Sequence[float] = (0.9, 0.95, 0.99),
        ax: Any = None,
    ) -> Self:
        """Plot the coefficients of a fitted `MultiQuantileGB3Regressor`.

        A coefficient that is absent, aliased or infinite at some tau leaves a gap there.

        Parameters
        ----------
        estimator : fitted estimator
            A `MultiQuantileGB3Regressor`, or a Pipeline or search that holds one.
        terms : list of (part, term) pairs, default=None
            The panels to draw. None means all.
        levels : sequence of float, default=(0.9, 0.95, 0.99)
            The levels of the bands.
        ax : matplotlib Axes or array of them, default=None
            One for each term, or a single one whose space is divided. None makes a new figure.

        Returns
        -------
        CoefficientPathDisplay
            The drawn display.
        """
        multi = unwrap(estimator, grids=True)[0]
        if not is_grid(multi):
            raise ValueError("Coefficients across tau need a fitted MultiQuantileGB3Regressor.")
        order = np.argsort(multi.taus_)
        models = [fitted_model(multi.estimators_[k]) for k in order]
        if len({model.family.links["mu"] for model in models}) > 1:
            raise ValueError(
                "The fits have different links, so their coefficients are on different scales. "
                "Refit with one link."
            )
        slopes = {k: own for k, own in aligned(models).items() if all(np.isnan(x.edf) for x in own)}
        index, errors = list(slopes), np.array([[x.error for x in own] for own in slopes.values()])
        estimates = np.array(
            [[np.nan if x.blank else x.estimate for x in own] for own in slopes.values()]
        )
        chosen = index if terms is None else [tuple(key) for key in terms]
        if unknown := [key for key in chosen if key not in index]:
            raise ValueError(f"terms has {unknown[0]}, which is not among the pairs {index}.")
        if not 0 < len(chosen) <= _MOST_PANELS:
            raise ValueError(f"Choose 1 to {_MOST_PANELS} panels with terms=; got {len(chosen)}.")
        rows = [index.index(key) for key in chosen]  # type: ignore[arg-type]
        panels = [index[row] for row in rows]
        display = cls(multi.taus_[order], panels, estimates[rows], errors[rows], levels=levels)
        display.df, display.note = (
            min(x.df for key in panels for x in slopes[key]),
            " ".join(forced_slopes(models)),
        )
        for model in models:
            repeat_warnings(model, f" (tau={model.family.tau:g})")
        return display.plot(ax=ax)

    def _axes(self, ax: Any) -> Array:
        n = len(self.terms)
        if ax is not None and np.size(ax) >= n:
            return np.ravel(ax)[:n]
        if np.size(ax) > 1:
            raise ValueError(f"ax has {np.size(ax)} axes, and there are {n} terms to draw.")
        n_rows = -(-n // 4)
        n_columns = -(-n // n_rows)
        if ax is None:
            size = (2.8 * n_columns + 0.2, 2.4 * n_rows + 0.2)
            figure = pyplot().figure(figsize=size, layout="constrained")
            grid = figure.add_gridspec(n_rows, n_columns)
        else:
            host = np.ravel(ax)[0]
            host.set_axis_off()
            figure, grid = host.figure, host.get_subplotspec().subgridspec(n_rows, n_columns)
        return np.array([figure.add_subplot(grid[k]) for k in range(n)])

    def _panel(self, ax: Any, estimate: Array, error: Array, levels: Array) -> None:
        known = np.isfinite(estimate)
        alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
        colours = pyplot().get_cmap("Blues")(np.linspace(0.16, 0.5, len(levels)))
        for level, colour in zip(levels, colours, strict=True):
            margin = critical_value(level, self.df) * error
            low, high, label = estimate - margin, estimate + margin, f"{100 * level:g}%"
            ax.fill_between(self.taus, low, high, color=colour, lw=0, label=label)
            ax.vlines(self.taus[alone], low[alone], high[alone], color=colour, lw=6)
        ax.plot(self.taus, estimate, color="black", lw=1.2, marker="o", ms=3)
        bottom, top = ax.get_ylim()
        if not known.any():
            ax.text(0.5, 0.5, "not estimable", ha="center", color=GREY, transform=ax.transAxes)
            ax.set_yticks([])
        elif bottom < 0 < top:
            ax.axhline(0, color=GREY, lw=0.8, ls="--")
        ax.set(xlim=(0, 1), xlabel=r"$\tau$")

    def _draw(self, ax: Any) -> None:
        levels = np.unique(probabilities(self.levels, "levels"))[::-1]
        self.ax_ = self._axes(ax)
        for k, (part, term) in enumerate(self.terms):
            self._panel(self.ax_[k], self.estimates[k], self.std_errors[k], levels)
            self.ax_[k].set_title(literal(f"{part}: {term}"), fontsize="medium")
        self.ax_[0].legend(framealpha=0.95, fontsize="small", reverse=True)
        if self.note:
            figure = self.ax_[0].figure
            width = int(14 * figure.bbox.width / figure.dpi)  # characters that fit across
            figure.supxlabel(textwrap.fill(literal(self.note), width), fontsize="small")
