"""The share of a loss that predictions save over the best constant."""

import numpy as np

from .._typing import Array


def _saved(loss: float, of_constant: float) -> float:
    return float(1 - loss / of_constant) if of_constant > 0 else np.nan


def of_pinball_loss(y: Array, quantiles: Array, tau: float, weights: Array) -> float:
    """Return the R1 of Koenker and Machado (1999), which scikit-learn calls D² of the pinball loss.

    Its function takes longer to check its input than a small model takes to fit.
    """

    def loss(residuals: Array) -> float:
        return weights @ (residuals * (tau - (residuals < 0)))

    if np.ptp(weights):
        order = np.argsort(y)
        totals = np.cumsum(weights[order])
        constant = y[order[np.searchsorted(totals, tau * totals[-1])]]
    else:
        constant = np.quantile(y, tau, method="inverted_cdf")
    return _saved(loss(y - quantiles), loss(y - constant))


def of_squared_error(y: Array, means: Array, weights: Array) -> float:
    """Return the R² of Efron (1978)."""
    return _saved(weights @ (y - means) ** 2, weights @ (y - np.average(y, weights=weights)) ** 2)
