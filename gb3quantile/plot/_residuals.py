"""Plots of quantile residuals."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone

from .. import _arguments as check
from .._meta.input_columns import InputColumns
from .._meta.nesting import unwrap
from .._meta.parallel import collect_warnings
from .._model.rows import Rows
from .._tables.table import Table
from .._terms.assignment import resolve_one
from .._typing import Array
from .._warnings import InferenceWarning, UnseenBoundWarning, warn
from ._common import (
    GREY,
    VERMILION,
    Display,
    date_ticks,
    get_axes,
    level_ticks,
    literal,
    residual_guides,
    scatter,
    x_scale,
)

_KINDS = ("qq", "worm", "fitted", "feature")
# The envelope is smooth, so a large table needs it at this many ranks only.
_ENVELOPE_POINTS = 1000
_FAR = 3.0  # residuals beyond this are drawn in full, however many points there are


def _positions(n: int) -> Array:
    """Return Blom's (1958) approximation to the n expected normal order statistics.

    The i-th is ``ndtri((i - 3/8) / (n + 1/4))``.
    """
    return ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))


def _refitted_residuals(model: Any, X: Any, n_simulations: int, rng: Any) -> Iterator[Array]:
    """Yield the residuals of each simulated sample whose refit converges."""
    rows = model._rows(X, observed=True)
    for _ in range(n_simulations):
        y = rows.with_new_effects(rng).observed.draw(rng)
        with collect_warnings():
            other = clone(model).set_params(cov_type=None).fit(X, y)
        if other.converged_:
            yield other.residuals(X, y, rng)


def _sd_of_training_rows(rows: Rows, n: int) -> float:
    """Return 1, unless these seem to be the rows that mu's random effects were fitted to.

    A residual then has the variance 1 less its leverage, which is much less in small groups.
    """
    model, mu = rows.model, rows.model.parts["mu"]
    if not mu.groups or n != model.sample.n_rows or rows.in_new_groups.mean() > 0.5:
        return 1.0
    edf = mu.edf.sum() + sum(np.trace(group.edf) for group in mu.groups)
    return float(np.sqrt(max(1 - edf / n, 0.01)))


def _envelope(
    model: Any, X: Any, n: int, n_simulations: int, level: float, refit: bool, rng: Any
) -> Array:
    """Return normal quantiles and the two ends of a simulated envelope, as (3, point).

    It is Atkinson's (1981), for signed residuals, and with pointwise quantiles of the simulated
    order statistics in place of their least and greatest.
    """
    positions = _positions(n)
    ranks = np.arange(n)
    if n > _ENVELOPE_POINTS:
        grid = np.linspace(positions[0], positions[-1], _ENVELOPE_POINTS)
        ranks = np.unique(np.searchsorted(positions, grid).clip(max=n - 1))
    if refit:
        samples = _refitted_residuals(model, X, n_simulations, rng)
    else:  # under the fitted model, the residuals are exactly standard normal
        sd = _sd_of_training_rows(model._unchecked_rows(X), n)
        samples = (sd * rng.standard_normal(n) for _ in range(n_simulations))
    simulated = [np.sort(sample)[ranks] for sample in samples]
    if failed := n_simulations - len(simulated):
        if not simulated:
            raise ValueError("No simulated sample converged. Use refit=False.")
        warn(
            f"{failed} of {n_simulations} refits did not converge, and are not in the envelope.",
            InferenceWarning,
        )
    ends = np.quantile(simulated, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return np.vstack([positions[ranks], ends])


@dataclass(eq=False, repr=False)
class QuantileResidualDisplay(Display):
    """Quantile residuals, which are standard normal if the model is right.

    Create it with `from_estimator`.

    Parameters
    ----------
    residuals : ndarray of shape (n_samples,)
        The residuals, in the order of the rows.
    kind : {"qq", "worm", "fitted", "feature"}, default="qq"
        The plot to draw.
    envelope : ndarray of shape (3, n_points), default=None
        For "qq" and "worm": normal quantiles, and the lower and upper end at each.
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

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    scatter_ : matplotlib Artist
        The points.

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
    envelope: Array | None = None
    level: float = 0.95
    x: Array | None = None
    x_label: str = ""
    x_levels: list[Any] | None = None
    x_is_date: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        kind: str | None = None,
        feature: str | int | None = None,
        level: float = 0.95,
        n_simulations: int = 199,
        refit: bool = False,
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
        kind : {"qq", "worm", "fitted", "feature"}, default=None
            A normal QQ plot, the same less its diagonal, or the residuals against the fitted
            quantile or a column. None means "feature" if one is given, and "qq" otherwise.
        feature : str or int, default=None
            The column of X for ``kind="feature"``. The model need not use it.
        level : float, default=0.95
            The pointwise level of the envelope.
        n_simulations : int, default=199
            The number of simulated samples behind it.
        refit : bool, default=False
            Refit the model, unweighted, to each simulated sample. That is the right envelope for
            training rows. Without it the envelope is right for new rows, and too wide for those.
            With groups in mu, it is then scaled to the smaller spread of the training residuals.
        random_state : int, RandomState, Generator or None, default=None
            For the envelope, and for residuals on a bound.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        QuantileResidualDisplay
            The drawn display.
        """
        kind = check.choice(kind or ("qq" if feature is None else "feature"), "kind", _KINDS)
        if (kind == "feature") != (feature is not None):
            raise ValueError("feature and kind='feature' go together: give both or neither.")
        rng = check.as_generator(random_state)
        model, seen = unwrap(estimator, X)
        residuals = model.residuals(seen, y, rng)
        if infinite := int(np.isinf(residuals).sum()):
            warn(
                f"{infinite} residuals are infinite and not drawn: y is on a bound unseen at fit.",
                UnseenBoundWarning,
            )
        display = cls(residuals, kind=kind, level=check.probability(level, "level"))
        if kind == "fitted":
            display.x = model.predict(seen)
            display.x_label = f"Fitted {model._model.family.tau:g} quantile"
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
            size = check.count(n_simulations, "n_simulations")
            n = int(np.sum(~np.isnan(residuals)))
            display.envelope = _envelope(model, seen, n, size, level, refit, rng)
        return display.plot(ax=ax)

    def _plot_ordered(self, ax: Any) -> None:
        """Draw the QQ plot, or the worm plot of van Buuren and Fredriks (2001)."""
        ordered = np.sort(self.residuals[~np.isnan(self.residuals)])
        positions, is_worm = _positions(len(ordered)), self.kind == "worm"
        slope = 1.0 if is_worm else 0.0  # of the line that is subtracted
        if self.envelope is not None:
            at, low, high = self.envelope
            band = low - slope * at, high - slope * at
            label = f"{100 * self.level:g}% simulated envelope"
            ax.fill_between(at, *band, color="0.87", lw=0, label=label)
            ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        ends = positions[[0, -1]]
        ax.plot(ends, (1 - slope) * ends, color=GREY, lw=1, zorder=1)
        far = np.abs(ordered) > _FAR
        self.scatter_ = scatter(ax, positions, ordered - slope * positions, bold=far)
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
        self.scatter_ = scatter(ax, x + jitter, self.residuals, bold=np.abs(self.residuals) > _FAR)
        members = [bins == value for value in np.unique(bins[np.isfinite(bins)])]
        middles = [np.median(x[rows]) for rows in members]
        medians = [np.nanmedian(self.residuals[rows]) for rows in members]
        line = "-" if levels is None else ""
        ax.plot(middles, medians, color=VERMILION, marker="o", ms=4, ls=line, label="Binned median")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        ax.set(xlabel=literal(self.x_label), ylabel="Quantile residual")
        if self.x_is_date:
            date_ticks(ax.xaxis)
        elif self.kind == "feature" and levels is None and not blank.any() and x_scale(x) == "log":
            ax.set_xscale("log")

    def _draw(self, ax: Any) -> None:
        ordered = check.choice(self.kind, "kind", _KINDS) in ("qq", "worm")
        if not ordered and self.x is None:
            raise ValueError(f"kind={self.kind!r} needs x.")
        self.ax_ = get_axes(ax, (float(np.clip(0.17 * len(self.x_levels or ()), 5, 12)), 4.4))
        if ordered:
            self._plot_ordered(self.ax_)
        else:
            self._plot_against(self.ax_, np.asarray(self.x))
