"""The quantiles along one column: with the other columns held, or averaged over the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks.new_rows import checked
from .._checks.result_checks import NOT_ESTIMABLE, STRAYS
from .._inference.averaging import Averaging, as_text
from .._inference.marginal_predictions import adjusted, average_values, fits_at_each, read_value
from .._meta.input_columns import InputColumns
from .._model.predictive import predictive
from .._model.rows import TYPICAL_GROUP, Rows
from .._notes import Note, raised
from .._reports.cells import plain_number
from .._results.gradient import Quantity
from .._results.intervals import quantile_interval
from .._typing import Array
from .._warnings import InferenceWarning
from ._common import evenly_spaced

_ROWS_TO_CHECK = 20_000
_NOTABLE = 0.05  # the share of points, beyond chance, that may be on the wrong side of a curve


def setting_text(name: str, value: Any) -> str:
    """Return a column's value in words."""
    return f"{name} = {plain_number(value) if isinstance(value, float) else as_text(value)}"


def _in_typical_groups(rows: Rows, chosen: set[int]) -> Rows:
    """Return the rows with the effect 0 for each group, unless its columns were chosen."""
    typical = np.full(rows.data.n_rows, TYPICAL_GROUP)
    return rows if rows.held else rows.in_groups([typical] * len(rows.model.groups), chosen)


def _band(quantile: Quantity, level: float) -> Array:
    """Return each row's interval, from the fit that gave its value."""
    ends = quantile_interval(quantile.rows, level, quantile.tau or np.nan)
    for lender, given in (x for x in quantile.lenders if x[1].any()):
        ends[given] = _band(lender, level)[given]
    return ends


def _strays(
    y: Array, drawn: Array, own: Array, ties: Array, weights: Array, tau: float, panel: str
) -> tuple[float, Note]:
    """Compare the share of y beyond the `drawn` curve with that beyond their `own` quantiles.

    Return the difference less its standard error, and a note. A y that equals either, as on a
    bound, counts as below it by its share in `ties`.
    """
    below = np.where(y == [drawn, own], ties, y < [drawn, own])
    beyond = 1 - below if tau >= 0.5 else below
    shares = weights / weights.sum()
    (share, right), error = (
        np.average(beyond, 1, weights),
        np.linalg.norm(shares * (beyond[0] - beyond[1])),
    )
    shifted = abs(np.mean(drawn - own)) > np.std(drawn - own) / 2  # off to one side of them
    note = STRAYS(share=share, right=right, tau=tau, above=tau >= 0.5, panel=panel, shifted=shifted)
    return abs(share - right) - error, note


@dataclass(frozen=True)
class Curves:
    """Each method gives quantiles as (panel, point, tau), and any bands with a last axis of 2."""

    averaging: Averaging
    position: int  # of the column that varies
    values: Sequence[Any]  # that it takes
    given: Mapping[int, Any]  # the values of `at`
    split: int | None  # the column of `by`
    panels: list[tuple[Any, Array]]  # each one's value of that, and a mask of its rows

    @property
    def _inputs(self) -> InputColumns:
        return self.averaging.inputs

    @property
    def _splits_groups(self) -> bool:
        return self.split is not None and self._inputs.role(self.split) == "group"

    def _typical(self, j: int, among: Any = True) -> tuple[int, Any]:
        """Return a row that holds a column's median or its commonest level, and that value.

        Of levels that are equally common, as a panel's years are, it is the one whose rows have the
        middle prediction.
        """
        inputs = self._inputs
        column = inputs.table.column(j)
        if not (present := np.flatnonzero(~column.missing & among)).size:
            return 0, None
        distinct, codes = column.take(present, column.rows).distinct
        weights, rows = self.averaging.row_weights[present], inputs.fits[0]
        counts = np.bincount(codes, weights)
        if inputs.role(j) == "term" and inputs.levels(j) is not None:
            tied = np.flatnonzero(counts == counts.max())
            eta = np.broadcast_to(rows.predictor("mu"), inputs.table.n_rows)[present]
            ranked = tied[np.argsort(np.bincount(codes, weights * eta)[tied], kind="stable")]
            code = ranked[(len(tied) - 1) // 2] if len(tied) > 2 else tied[0]
        else:
            code = np.searchsorted(counts.cumsum() / counts.sum(), 0.5 - 1e-12)
        value = bool(distinct[code]) if column.kind == "boolean" else distinct[code]
        return int(present[np.argmax(codes == code)]), value

    @cached_property
    def _usual(self) -> dict[int, tuple[int, Any]]:
        used = (j for j in range(self._inputs.table.n_columns) if self._inputs.role(j) != "unused")
        return {j: self._typical(j) for j in used}

    def held_words(self, average: bool) -> str:
        """Return the values at which other columns are held."""
        inputs, words = self._inputs, []
        for j in range(inputs.table.n_columns):
            name, role = inputs.table.name(j), inputs.role(j)
            if j in self.given:
                words.append(setting_text(name, self.given[j]))
            elif average or role == "unused" or j in (self.position, self.split):
                continue
            elif role == "group":
                words.append(f"a typical {name}")
            elif self._splits_groups:
                words.append(f"each panel's usual {name}")
            else:
                words.append(setting_text(name, self._usual[j][1]))
        return ", ".join(words)

    def held(self, level: float | None) -> tuple[Array, Array | None]:
        """Hold the other columns at typical values."""
        inputs, n, quantiles, bands = self._inputs, len(self.values), [], []
        values = {j: [read_value(inputs, j, x)] * n for j, x in self.given.items()}
        # Along a number, as in year + (1 | year), the curve is that of a typical group.
        naming = [*self.given, *([] if self.split is None else [self.split])]
        naming += [] if inputs.levels(self.position) is None else [self.position]
        reached = [
            set().union(*(inputs.reaches(j)[k] for j in naming)) for k in range(len(inputs.fits))
        ]
        for value, among in self.panels:
            usual = self._usual
            if self._splits_groups:
                usual = {j: self._typical(j, among) for j in usual}
            of_panel = {} if self.split is None else {self.split: [value] * n}
            rows = {j: row for j, (row, _) in usual.items()}
            fits = inputs.at(rows, values | of_panel | {self.position: self.values})
            fits = list(map(_in_typical_groups, fits, reached))
            checked(fits[0])
            predicted = self.averaging.predict(fits)
            quantiles.append(np.transpose([x.values for x in predicted]))
            if level is not None:
                bands.append(np.stack([_band(x, level) for x in predicted], axis=1))
        return np.array(quantiles), np.array(bands) if bands else None

    def averaged(self, level: float | None) -> tuple[Array, Array | None]:
        """Average over each panel's own rows, as `marginal_predictions` does."""
        chosen, weights = {*self.given, self.position, self.split}, self.averaging.row_weights
        if self._inputs.fits[0].held and not self.averaging.leaves_columns(chosen):
            return self.held(level)  # all the rows are alike
        averaging = replace(self.averaging, subgroups=[(x, weights * on) for x, on in self.panels])
        settings = [{**self.given, self.position: value} for value in self.values]
        along = self.position if self._inputs.levels(self.position) is None else None
        each, bands = fits_at_each(self._inputs, settings, along), None
        if level is None:
            quantiles = np.stack([average_values(averaging, fits) for fits in each], axis=1)
        else:
            results = np.stack([np.array(adjusted(averaging, x, level)) for x in each], axis=1)
            quantiles, bands = results[..., 0], results[..., -2:]
        if np.isnan(quantiles).any():
            raised(NOT_ESTIMABLE(), " So the curves have gaps.", InferenceWarning)
        return quantiles, bands

    def strays(self, grid: Array, quantiles: Array, x: Array, y: Array) -> list[Note]:
        """Note the curve that its points follow worst, unless they follow all of them.

        Each point is compared with the curve and with its own row's quantile, so that neither a
        poor fit nor the noise of a count is blamed on the other columns.
        """
        places = np.flatnonzero(np.isfinite(x + y))
        places = places[evenly_spaced(len(places), _ROWS_TO_CHECK)]
        if not places.size or self.averaging.models[0].has_no_spread:
            return []
        fits, found = [rows.take(places) for rows in self._inputs.fits], []
        own, x, y = np.array([x.values for x in self.averaging.predict(fits)]), x[places], y[places]
        weights = self.averaging.row_weights[places]
        for k, (fit, tau) in enumerate(self.averaging.levels):
            ties = predictive(fits[fit]).share_below(y, np.array([tau]))[:, 0]
            for (value, rows), curves in zip(self.panels, quantiles, strict=True):
                where, some = as_text(value), rows[places]
                if some.any() and np.isfinite(curves).all():
                    drawn = np.interp(x[some], grid, curves[:, k])
                    each = y[some], drawn, own[k, some], ties[some], weights[some]
                    found.append(_strays(*each, tau, where))
        return [
            note for excess, note in sorted(found, key=lambda x: -x[0])[:1] if excess > _NOTABLE
        ]
