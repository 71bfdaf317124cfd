"""A second fit, for the intervals of a model whose shapes' errors are far from normal.

A maximum can lie at an infinite shape, or at counts with no spread, where the likelihood has no
curvature to measure an error by. And on few rows, maximum likelihood understates the spread. The
estimates stay as they are, and the model is fitted again by REML, whose prior on the skewness keeps
a shape finite. The spread of counts gets the boundary-avoiding prior of Chung and others (2013).

That fit stands for the posterior. Predictions that allow for uncertainty are read from it, and the
interval of any other result that rests on the shapes is widened to hold its interval there.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import expit

from .._fitting.maximum import UnfittableError
from .._model.model import Model
from .._model.roots import Root
from .._model.rows import Rows
from .fit import fit_model
from .frame import ModelFrame

_ROWS_FOR_ML = 15  # for each of mu's coefficients; with fewer, 90% intervals hold under 89%
_ERROR_OF_SPREAD = 0.3  # of the log of a variance; with more, that log is clearly skewed
_TOLERANCE = 1e-3  # in log-likelihood, which is a twentieth of a standard error


def _error_of_spread(rows: Rows) -> float:
    """Return the standard error of the mean of ``log(1 / a + 1 / b)`` over the rows."""
    (first, second), n = (
        (rows.parameters.etas[x] for x in rows.model.family.shapes),
        rows.data.n_rows,
    )
    slopes = dict(
        zip(rows.model.family.shapes, expit([second - first, first - second]), strict=True)
    )
    return Root.of(rows, slopes, weights=np.full(n, 1 / n)).std_errors.item()


def _is_needed(model: Model, frame: ModelFrame) -> bool:
    family, unbounded = model.family, set(model.outcome.unbounded) & set(model.family.shapes)
    if model.root is None or model.outcome.failure or family.automatic is None:
        return False
    if any(model.parts[name].coef[1:].any() for name in unbounded):  # which is warned of
        return False
    if (trials := frame.trials) is not None:  # single trials say nothing of the spread
        rows = Rows(model, frame.data)
        return trials.max() > 1 and (bool(unbounded) or _error_of_spread(rows) > _ERROR_OF_SPREAD)
    n_rows = frame.counts_of_rows[frame.submodels[0].rows].sum()
    is_small = n_rows < _ROWS_FOR_ML * model.parts["mu"].edf.sum()
    return model.method == "ml" and bool(unbounded or is_small)


def with_regularised(model: Model, frame: ModelFrame) -> Model:
    """Return the model with that second fit, if it needs one."""
    if not _is_needed(model, frame):
        return model
    settings = replace(
        frame.settings,
        method="reml",
        has_spread_prior=True,
        given=model.smoothing_parameters,
        tol=max(frame.settings.tol, _TOLERANCE),
    )
    with suppress(UnfittableError):
        second = fit_model(replace(frame, settings=settings)).model
        if second.outcome.failure is None and second.index == model.index:
            return replace(model, regularised=second)
    return model
