"""Simulated envelopes for ordered residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone

from .. import _progress as progress
from .._meta.parallel import collect_warnings
from .._model.predictive import predictive
from .._model.row_summary import is_training_table
from .._model.rows import Rows
from .._results.row_sampling import require_weights
from .._typing import Array
from .._warnings import InferenceWarning, warn

# The envelope is smooth, so a large table needs it at this many ranks only.
_ENVELOPE_POINTS = 1000


def normal_positions(weights: Array) -> Array:
    """Return Blom's (1958) approximation to the expected normal order statistics.

    With equal weights the i-th of n is ``ndtri((i - 3/8) / (n + 1/4))``.
    """
    counts = weights / weights.mean()
    return ndtri((np.cumsum(counts) - counts / 2 + 0.125) / (len(counts) + 0.25))


def _ordered_at(positions: Array, residuals: Array, weights: Array) -> Array:
    order = np.argsort(residuals)
    return np.interp(positions, normal_positions(weights[order]), residuals[order])


def _refitted_residuals(
    model: Any, X: Any, weights: Array | None, n: int, rng: Any
) -> Iterator[Array]:
    """Yield the residuals of each of n simulated samples whose refit converges."""
    rows = model._rows(X, observed=True)
    require_weights(rows.model, weights, rows.data.n_rows)
    weights = weights if rows.model.sample.weighted else None
    progress.stage("refitting")
    for _ in range(n):
        progress.next_round(n, "sample")
        y = predictive(rows.with_new_effects(rng), observed=True).draw(rng)
        with collect_warnings():
            other = clone(model).set_params(cov_type=None, verbose=0).fit(X, y, weights)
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


def _normal_residuals(
    rows: Rows, y: Any, seen: Array, weights: Array, n: int, rng: Any
) -> Iterator[Array]:
    """Yield n normal samples in place of the residuals that were `seen`.

    A fit sets the mean and the spread of its own rows' residuals, unless some are randomised. So
    the samples are then given the same two, as in the test of Lilliefors (1967).
    """
    model, sd = rows.model, _sd_of_training_rows(rows, len(seen))
    are_set = model.family.is_exact and not model.masses
    are_set = are_set and is_training_table(rows, rows.response(y))
    mean, spread = _moments(seen, weights) if are_set else (0.0, sd)
    for _ in range(n):
        draws = rng.standard_normal(len(seen))
        own_mean, own_spread = _moments(draws, weights) if are_set else (0.0, 1.0)
        yield mean + spread * (draws - own_mean) / own_spread


def _moments(values: Array, weights: Array) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def _positions(n: int) -> Array:
    """Return the normal quantiles at which an envelope of n ordered residuals is computed."""
    positions = normal_positions(np.ones(n))
    grid = np.linspace(positions[0], positions[-1], _ENVELOPE_POINTS)
    if n <= _ENVELOPE_POINTS:
        return positions
    return np.unique(positions[np.searchsorted(positions, grid).clip(max=n - 1)])


def envelopes(
    model: Any,
    X: Any,
    y: Any,
    residuals: Array,
    weights: Array | None,
    panels: list[Array],
    n_simulations: int,
    level: float,
    refit: bool,
    rng: Any,
) -> list[Array]:
    """Return normal quantiles and the two ends of a simulated envelope, as (3, point).

    There is one for each mask of rows in `panels`. It is Atkinson's (1981), for signed residuals,
    and with pointwise quantiles of the simulated order statistics in place of their extremes. Each
    row is one draw, which counts by its weight.
    """
    drawn = np.any(panels, axis=0)
    counts = np.ones(drawn.sum()) if weights is None else weights[drawn]
    samples: Iterator[Array]
    if refit:
        samples = (x[drawn] for x in _refitted_residuals(model, X, weights, n_simulations, rng))
    else:
        about = model._unchecked_rows(X), y, residuals[drawn], counts
        samples = _normal_residuals(*about, n_simulations, rng)
    pairs = [(rows[drawn], _positions(rows.sum())) for rows in panels]
    with progress.shown(model.verbose if refit else 0, "envelope"):
        simulated = [
            [_ordered_at(at, x[rows], counts[rows]) for rows, at in pairs] for x in samples
        ]
    if failed := n_simulations - len(simulated):
        if not simulated:
            raise ValueError("No simulated sample converged. Use refit=False.")
        warn(
            f"{failed} of {n_simulations} refits did not converge, and are not in the envelope.",
            InferenceWarning,
        )
    tails = [(1 - level) / 2, (1 + level) / 2]
    return [
        np.vstack([positions, np.quantile(x, tails, axis=0, method="weibull")])
        for (_, positions), x in zip(pairs, zip(*simulated, strict=True), strict=True)
    ]
