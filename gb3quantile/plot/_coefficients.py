"""Coefficients across tau."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import compress
from typing import Any, Self

import numpy as np

from .._arguments import probabilities
from .._checks.catalogue import by_tau, repeat_warnings
from .._checks.result_checks import forced_slopes
from .._meta.nesting import fitted_model, is_grid, unwrap
from .._notes import Note
from .._reports.layout import without_levels
from .._results.side_by_side import aligned, asked_for
from .._results.summary import Line
from .._results.wald import critical_value
from .._typing import Array
from ._common import GREY, Display, caption, legend_beside, name_axes, panel_axes, pyplot

_MOST_PANELS, _MOST_DUMMIES = 48, 7
_SAME = 0.1  # of a standard error, which is less than the eye can see within the bands


def _is_constant(path: Sequence[Line]) -> bool:
    """Tell whether every tau gives a coefficient the same value, or all but.

    So it is for the parts of the bounds, and for all but mu's intercept when the shapes are
    constant under the logit link, since the fits are then one distribution.
    """
    estimates = [np.nan if line.blank else line.estimate for line in path]
    errors = np.nan_to_num([line.error for line in path])
    tolerance = _SAME * (errors.min() or 0.01 * np.abs(estimates).max())
    return len(path) > 1 and bool(np.isnan(estimates).all() or np.ptp(estimates) <= tolerance)


def _named(pair: tuple, index: list[tuple[str, str]]) -> list[Any]:
    """Return the levels that a factor's name stands for, or else the pair itself."""
    return [(p, term) for p, term in index if (p, without_levels(term)) == pair] or [pair]


def _by_default(index: list[tuple[str, str]]) -> list[Any]:
    """Return the first coefficients, without the dummies of a factor that has many levels."""
    sizes = Counter((part, without_levels(term)) for part, term in index)
    shown = [(p, term) for p, term in index if sizes[p, without_levels(term)] <= _MOST_DUMMIES]
    return shown[:_MOST_PANELS]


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
        Text to print with the panels, which is cut to two lines.
    notes : list of notes, default=()
        The notes behind that text, as in `Report.notes`.
    scales : dict, default=None
        What the coefficients of each part are in units of, such as "log-odds".

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        One for each term.
    figure_ : matplotlib Figure
        The figure.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, MultiQuantileGB3Regressor, plot
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> grid = MultiQuantileGB3Regressor(GB3QuantileRegressor(precision_features=[1])).fit(X, y)
    >>> plot.CoefficientPathDisplay.from_estimator(grid, terms=[("mu", "x1")]).estimates.shape
    (1, 5)
    """

    taus: Array
    terms: Sequence[tuple[str, str]]
    estimates: Array
    std_errors: Array
    _: KW_ONLY
    levels: Sequence[float] = (0.9, 0.95, 0.99)
    df: float = np.inf
    note: str = ""
    notes: Sequence[Note] = ()
    scales: Mapping[str, str] | None = None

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
            The panels to draw. A factor's name stands for its levels. None means up to 48, without
            the coefficients that move by less than a tenth of their standard error, those of an
            automatic precision, or the dummies of a factor with more than 8 levels.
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
        lines = aligned(models).items()
        paths = {
            k: xs for k, xs in lines if all(np.isnan(x.edf) and not x.is_correlation for x in xs)
        }
        index = list(paths)
        asked = list(compress(index, asked_for(models, index)))
        varying = [key for key in asked if not _is_constant(paths[key])] or asked
        if terms is None:
            chosen = _by_default(varying)
        else:
            pairs = (tuple(key.split(":", 1) if isinstance(key, str) else key) for key in terms)
            chosen = [key for pair in pairs for key in _named(pair, index)]
        if unknown := [key for key in chosen if key not in index]:
            raise ValueError(f"terms has {unknown[0]}, which is not among the pairs {index}.")
        if not 0 < len(chosen) <= _MOST_PANELS:
            raise ValueError(f"Choose 1 to {_MOST_PANELS} panels with terms=; got {len(chosen)}.")
        estimates = [[np.nan if x.blank else x.estimate for x in paths[key]] for key in chosen]
        errors = np.array([[x.error for x in paths[key]] for key in chosen])
        display = cls(multi.taus_[order], chosen, np.array(estimates), errors, levels=levels)
        display.df = min(x.df for key in chosen for x in paths[key])
        display.scales = {part: models[0].family.scale_name(part) for part, _ in chosen}
        display.notes = list(forced_slopes(models))
        display.note = " ".join(map(str, display.notes))
        if terms is None and (hidden := [":".join(key) for key in asked if key not in chosen]):
            why = (
                "flat or infinite" if len(chosen) == len(varying) else "flat, infinite or too many"
            )
            display.note += f" Left out as {why}: {', '.join(hidden)}."
        for model in models:
            repeat_warnings(model, by_tau(model))
        return display.plot(ax=ax)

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
        self.ax_ = panel_axes(
            ax, len(self.terms), (2.8, 2.6) if len(self.terms) > 1 else (5.0, 3.8), 4
        )
        for k, (part, term) in enumerate(self.terms):
            self._panel(self.ax_[k], self.estimates[k], self.std_errors[k], levels)
            scale = f" ({self.scales[part]})" if self.scales else ""
            name_axes(self.ax_[k], y=f"Coefficient{scale}", title=f"{part}: {term}")
        legend_beside(self.ax_[-1], title="Interval", fontsize="small")
        if text := caption(figure := self.ax_[0].figure, self.note):
            figure.supxlabel(text, fontsize="small")
