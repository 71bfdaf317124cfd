"""Simulated envelopes for ordered residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone

from .. import _progress as progress
from .._meta.parallel import collect_warnings
from .._model.predictive import predictive
from .._model.rows import Rows
from .._typing import Array
from .._warnings import InferenceWarning, warn

# The envelope is smooth, so a large table needs it at this many ranks only.
_ENVELOPE_POINTS = 1000


def normal_positions(n: int) -> Array:
    """Return Blom's (1958) approximation to the n expected normal order statistics.

    The i-th is ``ndtri((i - 3/8) / (n + 1/4))``.
    """
    return ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))


def _refitted_residuals(model: Any, X: Any, n_simulations: int, rng: Any) -> Iterator[Array]:
    """Yield the residuals of each simulated sample whose refit converges."""
    rows = model._rows(X, observed=True)
    progress.stage("refitting")
    for _ in range(n_simulations):
        progress.next_round(n_simulations, "sample")
        y = predictive(rows.with_new_effects(rng), observed=True).draw(rng)
        with collect_warnings():
            other = clone(model).set_params(cov_type=None, verbose=0).fit(X, y)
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


def _ranks(n: int) -> Array:
    """Return those of n ordered residuals at which an envelope is computed."""
    if n <= _ENVELOPE_POINTS:
        return np.arange(n)
    positions = normal_positions(n)
    grid = np.linspace(positions[0], positions[-1], _ENVELOPE_POINTS)
    return np.unique(np.searchsorted(positions, grid).clip(max=n - 1))


def envelopes(
    model: Any, X: Any, panels: list[Array], n_simulations: int, level: float, refit: bool, rng: Any
) -> list[Array]:
    """Return normal quantiles and the two ends of a simulated envelope, as (3, point).

    There is one for each mask of rows in `panels`. It is Atkinson's (1981), for signed residuals,
    and with pointwise quantiles of the simulated order statistics in place of their extremes.
    """
    drawn = np.any(panels, axis=0)
    ranks = [_ranks(rows.sum()) for rows in panels]
    if refit:
        samples = (x[drawn] for x in _refitted_residuals(model, X, n_simulations, rng))
    else:  # under the fitted model, the residuals are exactly standard normal
        sd = _sd_of_training_rows(model._unchecked_rows(X), drawn.sum())
        samples = (sd * rng.standard_normal(drawn.sum()) for _ in range(n_simulations))
    pairs = [(rows[drawn], places) for rows, places in zip(panels, ranks, strict=True)]
    with progress.shown(model.verbose if refit else 0, "envelope"):
        simulated = [[np.sort(x[rows])[places] for rows, places in pairs] for x in samples]
    if failed := n_simulations - len(simulated):
        if not simulated:
            raise ValueError("No simulated sample converged. Use refit=False.")
        warn(
            f"{failed} of {n_simulations} refits did not converge, and are not in the envelope.",
            InferenceWarning,
        )
    tails = [(1 - level) / 2, (1 + level) / 2]
    return [
        np.vstack(
            [normal_positions(rows.sum())[places], np.quantile(x, tails, axis=0, method="weibull")]
        )
        for (rows, places), x in zip(pairs, zip(*simulated, strict=True), strict=True)
    ]
