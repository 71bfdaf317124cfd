"""What a fit to rows in time keeps of their serial correlation."""

from dataclasses import replace

import numpy as np

from .._fitting.dependence.allowance import Dependence
from .._fitting.dependence.cells import Cells
from .._math.tails import normal_score
from .._model.model import Model
from .._model.predictive import predictive
from .._model.rows import Rows
from .._model.serial import Serial
from .._typing import Array
from .fit import Fitted

_MOST_ROWS = 20_000  # whose residuals are correlated, which gives that to about 0.01
_RUNS = 2000  # of neighbouring times, from which those are taken
_LENGTH = 3.0  # of a block in design effects, which leaves neighbours a correlation under 0.1
_FEWEST_BLOCKS = 8


def _mid_residuals(rows: Rows, y: Array) -> Array:
    """Return quantile residuals, with a y that has a probability at the middle of that."""
    less, same, more = predictive(rows, observed=True).log_tails(y)
    return normal_score(*(np.logaddexp(x, same - np.log(2)) for x in (less, more)))


def _autocorrelation(fitted: Fitted, cells: Cells, dependence: Dependence | None) -> float:
    """Return that of the quantile residuals at neighbouring times, allowing for the fit.

    A fit takes slow variation from its residuals, and leaves their differences. So their
    semivariance is set against the variance of the noise, and not against their own.
    """
    frame, runs = fitted.frame, cells.codes // max(len(cells) // _RUNS, min(len(cells), 50))
    places = np.flatnonzero(runs % -(-len(runs) // _MOST_ROWS) == 0)
    rows, residuals = Rows(fitted.model, frame.data).take(places), np.full(len(runs), np.nan)
    rows = rows.under("average") if cells.are_groups else rows
    residuals[places] = _mid_residuals(rows, frame.y[places])
    (raw,), _ = cells.autocorrelations(residuals, frame.row_weights, 1)
    share = dependence.errors[0].share_left if dependence else 1.0
    return float(np.nan_to_num(1 - (1 - raw) * share))


def with_serial(fitted: Fitted) -> Model:
    """Return the model with its `Serial`, for the more correlated layout of its rows."""
    frame, settings, first = fitted.frame, fitted.frame.settings, fitted.fits[0].dependence
    if frame.time is None or settings.time is None:
        return fitted.model
    each = zip(frame.layouts, first.each if first else [None], strict=False)
    found = [(_autocorrelation(fitted, *x), x[0]) for x in each]
    autocorrelation, cells = max(found, key=lambda x: x[0])
    every = [x for fit in fitted.fits if fit.dependence for x in fit.dependence.each]
    errors = [y for x in every if x.cells.columns == cells.columns for y in x.errors.values()]
    length = _LENGTH * max((x.design_effect * len(cells) / len(x.cells) for x in errors), default=1)
    length = min(max(length, (len(cells) / cells.n_series) ** (1 / 3)), len(cells) / _FEWEST_BLOCKS)
    in_sandwich = frame.is_serial or any(x.is_serial for x in every)
    about = cells.columns, cells.n_series, in_sandwich, autocorrelation, max(length, 1.0)
    return replace(fitted.model, serial=Serial(settings.time, settings.time_name, *about))
