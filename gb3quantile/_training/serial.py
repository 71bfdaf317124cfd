"""What a fit to rows in time keeps of their serial correlation."""

from dataclasses import replace

import numpy as np

from .._math.tails import normal_score
from .._model.model import Model
from .._model.predictive import predictive
from .._model.rows import Rows
from .._model.serial import Serial
from .._typing import Array
from .fit import Fitted

_MOST_ROWS = 20_000  # whose residuals are correlated, which gives that to about 0.01
_RUNS = 2000  # of neighbouring times, from which those are taken
_LENGTH = (
    3.0  # of a block, in design effects; neighbouring blocks then have a correlation under 0.1
)
_FEWEST_BLOCKS = 8


def _mid_residuals(rows: Rows, y: Array) -> Array:
    """Return quantile residuals, with a y that has a probability at the middle of that."""
    less, same, more = predictive(rows, observed=True).log_tails(y)
    return normal_score(*(np.logaddexp(x, same - np.log(2)) for x in (less, more)))


def _autocorrelation(fitted: Fitted) -> float:
    """Return that of the quantile residuals at neighbouring times, allowing for the fit.

    A fit takes slow variation from its residuals, and leaves their differences. So their
    semivariance is set against the variance of the noise, and not against their own.
    """
    frame, cells, dependence = fitted.frame, fitted.frame.cells, fitted.fits[0].dependence
    runs = cells.codes // max(len(cells) // _RUNS, min(len(cells), 50))
    places = np.flatnonzero(runs % -(-len(runs) // _MOST_ROWS) == 0)
    rows, residuals = Rows(fitted.model, frame.data).take(places), np.full(len(runs), np.nan)
    residuals[places] = _mid_residuals(
        rows.under("average") if cells.are_groups else rows, frame.y[places]
    )
    (raw,), _ = cells.autocorrelations(residuals, frame.row_weights, 1)
    share = dependence.errors[0].share_left if dependence else 1.0
    return float(np.nan_to_num(1 - (1 - raw) * share))


def with_serial(fitted: Fitted) -> Model:
    """Return the model with its `Serial`, if its rows have a time."""
    frame, settings = fitted.frame, fitted.frame.settings
    if frame.time is None or settings.time is None:
        return fitted.model
    cells, found = frame.cells, (fit.dependence for fit in fitted.fits)
    effects = [x.design_effect for each in found if each for x in each.errors.values()]
    length = _LENGTH * max(effects, default=1) * len(cells) / len(frame.blocks)
    length = min(max(length, (len(cells) / cells.n_series) ** (1 / 3)), len(cells) / _FEWEST_BLOCKS)
    by_clusters = frame.clusters is not None and not (frame.has_groups or cells.are_groups)
    about = cells.n_series, by_clusters, frame.is_serial, _autocorrelation(fitted), max(length, 1.0)
    return replace(fitted.model, serial=Serial(settings.time, settings.time_name, *about))
