"""The pseudo-R² of a fit, without the credit that a row's own noise would give it."""

import numpy as np

from .._fitting.jackknife import ALONE
from .._fitting.leverage import leverages
from .._fitting.maximum import Fit
from .._model.model import Model
from .._model.rows import Rows
from .._training.frame import ModelFrame

_ROWS_TO_IGNORE_NOISE = 20  # for each slope of mu; with more, noise adds under about 0.03


def is_flexible(model: Model) -> bool:
    """Tell whether mu can follow single rows, by groups, curves, or many slopes for its rows."""
    mu, n = model.parts["mu"], model.n_interior
    return mu.has_smoothing or _ROWS_TO_IGNORE_NOISE * (mu.edf.sum() - 1) > n


def pseudo_r2(rows: Rows, frame: ModelFrame, fit: Fit) -> float:
    """Return `Family.pseudo_r2`, with each row predicted from the others if mu `is_flexible`.

    Leaving out a row of leverage h takes ``h / (1 - h)`` times its working residual from its
    predictor (Pregibon 1981). A row that alone informs a coefficient has no such prediction, and
    does not count.
    """
    parameters, weights = rows.parameters, frame.row_weights.copy()
    if is_flexible(rows.model):
        objective, theta, own = fit.objective, fit.theta, fit.design.submodel.rows
        with np.errstate(all="ignore"):
            slope, information, variance = location = fit.problem.location(theta)
            h = leverages(objective, theta, *location)
            h *= objective.row_weights if objective.sampling_weights else 1 / objective.frequency
            score = objective.derivatives(objective.predictors(theta), 1, False).score[0]
            moves = score * (1 / information + variance) / np.square(slope) * h / (1 - h)
        is_predicted = (h < ALONE) & np.isfinite(moves)
        if not is_predicted.any():
            return np.nan
        eta = np.broadcast_to(parameters.etas["mu"], len(own)).copy()
        eta[own] -= np.where(is_predicted, moves, 0.0)
        weights[own] *= is_predicted
        parameters = parameters.moved({"mu": eta})
    return rows.model.family.pseudo_r2(parameters.distribution, frame.y, weights, frame.conditions)
