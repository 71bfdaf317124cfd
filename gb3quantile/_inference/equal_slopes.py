"""The test that mu's slopes are the same at every tau of a grid.

This is the Wald test of Koenker and Bassett (1982), with a sandwich covariance from the fits'
stacked influence functions. We depart from it by testing only the directions in which the model
lets the slopes differ, and by referring the statistic to Hotelling's distribution.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy.linalg import helmert

from .._checks.catalogue import by_tau, repeat_warnings
from .._meta.nesting import is_grid, members, unwrap
from .._meta.scored_rows import ScoredRows, scored_rows
from .._model.model import Model
from .._model.rows import Rows
from .._model.serial import cells_in
from .._results.case_deletion import CaseDeletion
from .._results.wald import HypothesisTest, f_test, hotelling, picks
from .._tables.rowset import first_few
from .._tables.table import take_rows
from .._tables.vectors import read_clusters
from .._terms.term import design_matrix, penalised_columns
from .._training.fit import fit_model
from .._typing import Array
from .._warnings import InferenceWarning, warn
from .wald_test import contrasts_of

# The fits share their data, so most differences between them are 0 to first order, and what is
# left of those is not normal. A direction is tested if it has this share of the largest variance.
_LEAST_SHARE = 0.02
# Of a slope's error. Differences with a smaller one are rounding, as under an infinite ridge.
_HELD_EQUAL = 1e-3
_BEYOND_CHANCE = 4.5  # the t statistic from which a column of mu stands in for one of a shape


def _stand_ins(rows: Rows, name: str, frequencies: Array) -> Array:
    """Mark mu's coefficients whose columns predict those of a shape's part, given mu's others.

    At another tau, mu lacks the shape's columns that it needs, and these take their place.
    """
    mu, part, rooted = rows.model.parts["mu"], rows.model.parts[name], np.sqrt(frequencies)
    used, marked = ~mu.aliased & ~penalised_columns(mu.terms), np.zeros(len(mu.coef), dtype=bool)
    basis, triangle = np.linalg.qr((design_matrix(mu.terms, rows.data)[used] * rooted).T)
    own = [term for term in part.terms if term.sources]
    columns = [*design_matrix(own, rows.data)[~penalised_columns(own)]]
    # A curve or a random term counts as the one column that its estimate gives.
    columns += [t.predictor(rows.data, part.coef[span]) for t, span in part.blocks if t.n_penalised]
    columns += [rows.group_share(k) for k, _, _ in rows.groups_in([name])]
    shapes = (np.array(columns) * rooted).T
    residual = np.linalg.norm(shapes - basis @ (basis.T @ shapes), axis=0)
    residual = np.maximum(residual, 1e-6 * np.linalg.norm(shapes, axis=0))
    inverse, df = np.linalg.inv(triangle), max(frequencies.sum() - used.sum(), 1.0)
    errors = np.outer(np.linalg.norm(inverse, axis=1), residual / np.sqrt(df))
    marked[used] = np.any(np.abs(inverse @ basis.T @ shapes) > _BEYOND_CHANCE * errors, axis=1)
    return marked


def _in_shapes(rows: Rows, weights: Array | None) -> Array:
    """Count, for each of mu's coefficients, the parts of the shapes that let it differ."""
    model, mu = rows.model, rows.model.parts["mu"]
    frequencies = np.ones(rows.data.n_rows) if weights is None else weights
    frequencies = frequencies / frequencies.mean() if model.has_sampling_weights else frequencies
    counts = np.zeros(len(mu.coef), dtype=int)
    for name, part in (x for x in model.shape_parts.items() if x[1].varies):
        shared = [bool(set(term.sources) & set(part.sources)) for term in mu.terms]
        is_shared = np.repeat(shared, [term.width for term in mu.terms])
        counts += is_shared | _stand_ins(rows, name, frequencies)
    return counts


def _tested(models: list[Model], terms: Any) -> list[tuple[str, str]]:
    """Return the coefficients that every fit has."""
    first = models[0]
    if terms is None:
        places = np.array([k for _, at in first.places("mu") for k in at], dtype=int)
        places = places[~first.in_curves[places]]
        if not places.size:
            raise ValueError(
                "mu has no slopes to compare, since smooths are never tested. Test the column in "
                "precision_features with wald_test, or give mu a straight line or poly(x, 3)."
            )
    else:
        keys = [terms] if isinstance(terms, str) else list(terms)
        is_bare = [isinstance(key, str | int) and not str(key).startswith("mu:") for key in keys]
        keys = [("mu", key) if bare else key for key, bare in zip(keys, is_bare, strict=True)]
        places = np.flatnonzero(np.vstack([contrasts_of(first, key) for key in keys]).any(axis=0))
        if any(first.index[k][0] != "mu" or k == 0 or first.in_curves[k] for k in places):
            raise ValueError("terms must be slopes of mu, and not its intercept or a smooth.")
    wanted = [first.index[k] for k in places]
    defined = [set(compress(model.index, ~model.undefined)) for model in models]
    shared = [key for key in wanted if all(key in keys for keys in defined)]
    if not shared or (terms is not None and shared != wanted):
        raise ValueError(
            "The test needs slopes of mu that have a standard error in every fit of the grid. "
            f"Of {[key[1] for key in wanted]}, that holds for {[key[1] for key in shared]}."
        )
    return shared


def _in_precision(deletion: CaseDeletion) -> CaseDeletion:
    """Fit again by REML, with the terms of both shapes in the part that they share.

    The separate slopes of a column in both are so poorly determined that the differences between
    the fits are far from normal.
    """
    frame, family = deletion.frame, deletion.model.family
    assert (shared := family.automatic) is not None
    moved = {
        x.label: x for name in deletion.model.shape_parts for x in frame.terms[name] if x.sources
    }
    terms = {name: frame.terms[name][:1] for name in family.shapes}
    terms[shared] = sorted(moved.values(), key=lambda term: term.is_random)
    settings = replace(
        frame.settings,
        family=replace(family, links=family.links | dict.fromkeys(family.shapes, "log")),
        ridges=frame.settings.ridges | dict.fromkeys(terms, 0.0),
        method="reml",
        start=None,
        given={},
    )
    fitted = fit_model(replace(frame, settings=settings, terms=frame.terms | terms).scaled())
    return CaseDeletion(fitted.frame, fitted.model, fitted.fits, 0.0)


def _by_regression(model: Model, in_both: bool) -> bool:
    """Tell whether a fit is compared by its smoothed quantile regression."""
    return model.has_step or (in_both and model.family.can_step and not model.parts["mu"].groups)


def _slopes_and_influence(
    scored: ScoredRows, tested: list[tuple[str, str]], in_both: bool
) -> tuple[Array, Array]:
    """Return the slopes as (fit, slope), and each row's influence on them as (fit, slope, row)."""
    by_fit = []
    for rows in scored.fits:
        repeat_warnings(rows.model, by_tau(rows.model))
        deletion = CaseDeletion.of(rows, scored.y, scored.weights)
        deletion = _in_precision(deletion) if in_both else deletion
        model = deletion.model if in_both else rows.model
        contrasts = picks(model, np.array([model.index.index(key) for key in tested]))
        if _by_regression(model, in_both):
            by_fit.append(deletion.quantile_regression(contrasts))
        else:
            by_fit.append((contrasts @ model.coef, deletion.influence_functions(contrasts)))
    slopes, influence = zip(*by_fit, strict=True)
    return np.array(slopes), np.array(influence)


def _standardised_differences(slopes: Array, root: Array, most: int) -> tuple[Array, Array]:
    """Return the differences between the fits along at most `most` principal directions.

    `root` is that of the slopes' covariance, with shape (fit, slope, unit). The results are the
    differences, as (direction,), and their root, as (direction, unit), whose rows are orthonormal.
    """
    # Each slope is measured against its own error, so that no unit or correlation picks directions.
    typical = root.mean(axis=0)
    errors = np.linalg.norm(typical, axis=1)
    axes, lengths, _ = np.linalg.svd(typical / errors[:, None], full_matrices=False)
    contrasts = np.kron(helmert(len(root)), (axes / np.maximum(lengths, 1e-8)).T / errors)
    axes, lengths, by_unit = np.linalg.svd(contrasts @ np.concatenate(root), full_matrices=False)
    q = min(most, int(np.sum(lengths**2 > _LEAST_SHARE * lengths[0] ** 2)))
    differences = contrasts @ slopes.ravel() @ axes[:, :q] / lengths[:q]
    return differences * (lengths[0] > _HELD_EQUAL), by_unit[:q]


def _refer(differences: Array, root: Array, frequencies: Array, n_fitted: float) -> HypothesisTest:
    """Test that the standardised differences are 0. Each unit counts as `frequencies` of them.

    The scores of a spread have long tails, so a few units carry their covariance. Its degrees of
    freedom are those of the Wishart matrix whose entries have the same total variance.
    """
    q, n_units = len(differences), frequencies.sum()
    if n_units <= q + 1:
        raise ValueError(f"There are too few clusters to test {q} directions. Test fewer terms.")
    statistic = float(np.sum(differences**2) * max(n_units - n_fitted, 1) / n_units)
    leverages = np.square(root).sum(axis=0)
    variance = max(np.sum(leverages**2 / frequencies) - q / n_units, 1e-300)
    f, _, df = hotelling(statistic, q, float(np.clip(q * (q + 1) / variance, q + 1, n_units - 1)))
    return f_test(f, f, q, df)


def _require_whole_groups(rows: Rows, clusters: Array) -> None:
    """Refuse a group that moves the spread and is shared by clusters, which are then dependent."""
    for _, group, codes in rows.groups_in(rows.model.shape_parts):
        if np.unique([codes, clusters], axis=1)[0].size > np.unique(codes).size:
            raise ValueError(
                f"Groups of {group.term.label} in a shape lie in several clusters, which the test "
                "takes as independent. Pass clusters that hold whole groups."
            )


def _free_slopes(scored: ScoredRows, terms: Any) -> tuple[dict[tuple[str, str], int], bool]:
    """Return each tested slope's number of free directions, and whether one is in both shapes."""
    models = [rows.model for rows in scored.fits]
    if all(model.has_step for model in models):
        return dict.fromkeys(_tested(models, terms), len(models) - 1), False
    by_fit = [
        dict(zip(x.model.index, _in_shapes(x, scored.weights), strict=False)) for x in scored.fits
    ]
    counts = {key: int(max(each[key] for each in by_fit)) for key in _tested(models, terms)}
    if not any(counts.values()):
        warn(
            f"No shape holds the columns of {first_few([name for _, name in counts])}, or any that "
            "is correlated with them given mu's other terms. So the model forces their slopes to "
            "be the same at every tau, but for chance and the curve of the link, and there is "
            "nothing to test. Put them in precision_features. Smooths are never tested.",
            InferenceWarning,
        )
    is_shrunk = any(part.ridge_is_estimated for part in models[0].shape_parts.values())
    in_both = max(counts.values()) > 1 and not is_shrunk
    most = min(len(models) - 1, 1 if in_both and not _by_regression(models[0], True) else 2)
    return {key: min(count, most) for key, count in counts.items() if count}, in_both


def equal_slopes_test(
    grid: Any, X: Any, y: Any, terms: Any = None, *, sample_weight: Any = None, clusters: Any = None
) -> HypothesisTest:
    """Test that the slopes of mu are the same at every tau of a grid.

    The fits share their rows, so the covariance of their differences comes from their stacked row
    scores. Fits with a pinball step, as the default is, are compared by their smoothed quantile
    regressions, before those are shrunk. So are fits with a tested column in both shapes; for
    counts, or with groups in mu, those are instead fitted again with it in the precision.

    Without that step, a slope can differ between taus only if its column moves the spread or the
    skewness, or is correlated with one that does, given mu's other terms. The other slopes are
    left out. If none is left, the model forces equal slopes: the test warns, and gives NaN.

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
        Labels of groups of rows that may be dependent. A model with clusters or random effects
        needs them. With several grouping factors, pass the one that is in the precision, or else
        the one with the largest groups. Rows in time are taken in blocks, and need none.

    Returns
    -------
    named tuple
        `statistic`, `df` and `pvalue`, with the attributes `distribution`, which is "F", and
        `df_denominator`. `df` is the number of directions in which the slopes are free to differ.
        Without a pinball step it is usually far below the number of differences.

    Examples
    --------
    >>> from gb3quantile import MultiQuantileGB3Regressor, equal_slopes_test
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(1000, random_state=0)
    >>> grid = MultiQuantileGB3Regressor(taus=[0.1, 0.9]).fit(X, y)
    >>> equal_slopes_test(grid, X, y).pvalue < 0.001
    True
    """
    inner = unwrap(grid, grids=True)[0]
    if not is_grid(inner) or len(inner.taus_) < 2:
        raise ValueError(
            "equal_slopes_test needs a MultiQuantileGB3Regressor with two or more taus."
        )
    scored = scored_rows(grid, X, y, sample_weight, timed=True)
    models = [rows.model for rows in scored.fits]
    if len({model.family.links["mu"] for model in models}) > 1:
        raise ValueError("The fits have different links, so their slopes are on different scales.")
    serial = models[0].serial
    if clusters is None and any(model.cov_type == "cluster" or model.groups for model in models):
        raise ValueError(
            "The model has clusters or groups, so its rows are dependent. Pass clusters=."
        )
    codes = None if clusters is None else read_clusters(clusters, scored.rows)
    if serial and not models[0].groups and (codes is None or serial.series == ()):
        first, seen = members(grid, take_rows(X, scored.rows))[0]
        cells = cells_in(first._data(seen, timed=True), serial, (), codes)
        codes = cells.in_blocks(max(x.serial.block_length for x in models if x.serial)).codes
    free, in_both = _free_slopes(scored, terms)
    if not free:
        return f_test(np.nan, np.nan, 0, np.nan)
    slopes, root = _slopes_and_influence(scored, list(free), in_both)
    n_fitted = models[0].n_coefficients
    if codes is not None:
        _require_whole_groups(scored.fits[0], codes)
        n_fitted = 1
        root = np.apply_along_axis(lambda by_row: np.bincount(codes, by_row), 2, root)
    frequencies = np.ones(root.shape[2])
    if codes is None and scored.weights is not None and not models[0].has_sampling_weights:
        frequencies = scored.weights
    most = sum(free.values())
    differences = _standardised_differences(slopes, root / np.sqrt(frequencies), most)
    test = _refer(*differences, frequencies, n_fitted)
    if codes is not None and test.df < len(free) and len(frequencies) <= 2 * (len(free) + 1):
        warn(
            f"With {len(frequencies)} clusters, the test covers only {test.df:g} of the "
            f"{len(free)} directions in which these slopes can differ. Test one term at a time.",
            InferenceWarning,
        )
    return test
