"""The test that mu's slopes are the same at every tau of a grid."""

from typing import Any

import numpy as np
from scipy.linalg import helmert
from scipy.special import fdtrc

from .._meta.nesting import is_grid, unwrap
from .._meta.observing import observe
from .._model.model import Model
from .._model.notes import repeat_warnings
from .._model.sensitivity import Sensitivity
from .._model.wald import ChiSquareResult, picks
from .._tables.vectors import read_clusters
from .._typing import Array
from .._warnings import InferenceWarning, warn
from .hypotheses import contrasts_of

# The fits share their data, so most differences between them are 0 to first order, and what is
# left of those is not normal. A direction is tested if it has this share of the largest variance.
_LEAST_SHARE = 0.02


def _in_shapes(model: Model, place: int) -> int:
    """Count the parts of the shapes that hold a column of one coefficient's term."""
    term = next(term for term, places in model.places("mu") if place in places)
    parts = {key for shape in ("alpha", "beta") for key in model.feeding(shape)}
    return sum(bool(set(term.sources) & set(model.parts[key].sources)) for key in parts)


def _tested(models: list[Model], terms: Any) -> list[tuple[str, str]]:
    """Return the coefficients that every fit has."""
    first = models[0]
    if terms is None:
        places = np.array([k for _, own in first.places("mu") for k in own], dtype=int)
        places = places[~first.in_curves[places]]
    else:
        keys = [terms] if isinstance(terms, str) else list(terms)
        keys = [
            key if not isinstance(key, str | int) or str(key).startswith("mu:") else ("mu", key)
            for key in keys
        ]
        places = np.flatnonzero(
            np.any([contrasts_of(first, key).any(axis=0) for key in keys], axis=0)
        )
        if any(first.index[k][0] != "mu" or k == 0 or first.in_curves[k] for k in places):
            raise ValueError("terms must be slopes of mu, and not its intercept or a smooth.")
    wanted = [first.index[k] for k in places]
    defined = [
        {key for key, gone in zip(m.index, m.undefined, strict=True) if not gone} for m in models
    ]
    shared = [key for key in wanted if all(key in own for own in defined)]
    if not shared or (terms is not None and shared != wanted):
        raise ValueError(
            "The test needs slopes of mu that have a standard error in every fit of the grid. "
            f"Of {[key[1] for key in wanted]}, that holds for {[key[1] for key in shared]}."
        )
    return shared


def _meat(pulls: Array, weights: Array | None, units: Array | None) -> tuple[Array, float]:
    """Return pulls whose squares add up to a covariance, and the number of independent units."""
    if units is not None:
        pulls = np.array([np.bincount(units, x) for x in pulls])
    elif weights is not None:  # each copy of a row is a unit of its own
        return pulls / np.sqrt(weights), float(weights.sum())
    return pulls, pulls.shape[1]


def equal_slopes_test(
    grid: Any, X: Any, y: Any, terms: Any = None, *, sample_weight: Any = None, clusters: Any = None
) -> ChiSquareResult:
    """Test that the slopes of mu are the same at every tau of a grid.

    The fits share their rows, so the covariance of their differences comes from their stacked row
    scores. A slope can differ between taus only if its column also moves the spread or the
    skewness, so the other slopes are left out. If none is left, the model forces equal slopes:
    the test warns, and gives NaN.

    Parameters
    ----------
    grid : fitted MultiQuantileGB3Regressor
        Or a Pipeline or search that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns that it was fitted to.
    y : array-like of shape (n_samples,)
        The response that it was fitted to.
    terms : list of str, default=None
        The terms of mu to test together. None means all but the smooths.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights of the fit.
    clusters : array-like of shape (n_samples,), default=None
        Labels of groups of rows that may be dependent.

    Returns
    -------
    named tuple
        `statistic`, `df` and `pvalue`. `df` is the number of directions in which the slopes are
        free to differ, and is usually far below the number of differences.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, MultiQuantileGB3Regressor, equal_slopes_test
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(1000, random_state=0)
    >>> model = GB3QuantileRegressor(precision_features="all")
    >>> grid = MultiQuantileGB3Regressor(model, [0.1, 0.9]).fit(X, y)
    >>> equal_slopes_test(grid, X, y).pvalue < 0.001
    True
    """
    inner = unwrap(grid, grids=True)[0]
    if not is_grid(inner) or len(inner.taus_) < 2:
        raise ValueError(
            "equal_slopes_test needs a MultiQuantileGB3Regressor with two or more taus."
        )
    found = observe(grid, X, y, sample_weight)
    models = [rows.model for rows in found.fits]
    if len({model.family.links["mu"] for model in models}) > 1:
        raise ValueError("The fits have different links, so their slopes are on different scales.")
    if clusters is None and any(model.cov_type == "cluster" or model.groups for model in models):
        raise ValueError(
            "The model has clusters or groups, so its rows are dependent. Pass clusters=."
        )
    tested = _tested(models, terms)
    freedom = {key: max(_in_shapes(m, m.index.index(key)) for m in models) for key in tested}
    if not (tested := [key for key in tested if freedom[key]]):
        warn(
            "The model forces these slopes to be the same at every tau, but for the curve of its "
            "link, so there is nothing to test. Put their columns in precision_features.",
            InferenceWarning,
        )
        return ChiSquareResult(np.nan, 0, np.nan)

    if max(freedom.values()) > 1 and not models[0].is_penalised:
        warn(
            "A tested column is in both shapes, whose separate slopes are poorly determined, so "
            "this p-value tends to be too small. Move the column to precision_features.",
            InferenceWarning,
        )

    slopes, pulls = [], []
    for rows in found.fits:
        repeat_warnings(rows.model, f" (tau={rows.model.family.tau:g})")
        own = Sensitivity.of(rows, found.y, found.weights)
        contrasts = picks(own.model, np.array([own.model.index.index(key) for key in tested]))
        slopes.append(contrasts @ rows.model.coef)
        pulls.append(own.pulls(contrasts))
    units = None if clusters is None else read_clusters(clusters, found.rows)
    counts = None if models[0].has_sampling_weights else found.weights
    stacked, n_units = _meat(np.vstack(pulls), counts, units)
    by_fit = stacked.reshape(len(models), len(tested), -1)
    # Each slope is measured against its own error, so that no unit or correlation picks directions.
    typical = by_fit.mean(axis=0)
    sizes = np.linalg.norm(typical, axis=1)
    axes, lengths, _ = np.linalg.svd(typical / sizes[:, None], full_matrices=False)
    whiten = np.kron(helmert(len(models)), (axes / np.maximum(lengths, 1e-8)).T / sizes)
    axes, lengths, _ = np.linalg.svd(whiten @ stacked, full_matrices=False)
    most = sum(min(freedom[key], 2, len(models) - 1) for key in tested)
    df = min(most, int(np.sum(lengths**2 > _LEAST_SHARE * lengths[0] ** 2)))
    if n_units <= df + 1:
        raise ValueError(f"There are too few clusters to test {df} directions. Test fewer terms.")
    statistic = float(np.sum((whiten @ np.concatenate(slopes) @ axes[:, :df] / lengths[:df]) ** 2))
    statistic *= max(n_units - (1 if units is not None else models[0].n_coefficients), 1) / n_units
    # The scores of a spread have long tails, so a few rows carry their covariance. Hotelling's
    # reference takes the number of normal rows that would give one as noisy.
    shares = np.square(axes[:, :df].T @ whiten @ stacked / lengths[:df, None]).sum(axis=0)
    copies = 1.0 if counts is None or units is not None else counts
    noise = max(float(np.sum(shares**2 / copies)) - df / n_units, 1e-300)
    effective = float(np.clip(df * (df + 1) / noise, df + 1, n_units - 1))
    left = effective - df + 1
    pvalue = float(fdtrc(df, left, statistic * left / (effective * df)))
    return ChiSquareResult(statistic, df, pvalue)
