"""Which rows drive a fit."""

from typing import Any

import numpy as np

from .._arguments import as_generator
from .._checks.catalogue import notes_for, repeat_warnings
from .._meta.nesting import unwrap
from .._meta.scored_rows import scored_rows
from .._model.predictive import predictive
from .._reports.cells import Cell
from .._reports.report import Report
from .._results.case_deletion import CaseDeletion
from .._tables.rowset import index_of
from .._typing import Array

_SHOWN = 10
_HEADERS = {"residual": "residual", "leverage": "leverage", "cooks_distance": "Cook's distance"}


def measures(
    estimator: Any, X: Any, y: Any, sample_weight: Any, random_state: Any
) -> dict[str, Array]:
    """Return each row's residual, leverage and Cook's distance; NaN for one that is ignored."""
    unwrap(estimator)  # which refuses a grid
    scored = scored_rows(estimator, X, y, sample_weight, timed=True)
    rows = scored.fits[0]
    repeat_warnings(rows.model)
    deletion = CaseDeletion.of(rows, scored.y, scored.weights)
    scale = deletion.frame.frequencies.mean() if rows.model.has_sampling_weights else 1
    values = np.full((3, scored.rows.total), np.nan)
    values[:, scored.rows.select(np.arange(scored.rows.total))] = (
        predictive(rows, observed=True).residuals(scored.y, as_generator(random_state)),
        deletion.leverages(),
        deletion.cooks_distances() / scale,
    )
    return dict(zip(_HEADERS, values, strict=True))


def influence(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, random_state: Any = 0
) -> Report:
    """Return how unusual each training row is, and how far it moves the estimates.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator, or a Pipeline, search or selector that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns that it was fitted to.
    y : array-like of shape (n_samples,)
        The response that it was fitted to.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights of the fit.
    random_state : int, RandomState, Generator or None, default=0
        For the residuals of counts, and of values on a bound.

    Returns
    -------
    Report
        It prints the ten most influential rows. Its frame has every row, with X's labels:
        `residual` is the quantile residual, and `leverage` the row's weight in its own fitted mu.
        `cooks_distance` is the squared move of all coefficients when the row is deleted, in
        standard errors, over their number. It takes one Newton step, and holds estimated penalties.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, influence
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(alpha_coef=[1], beta_coef=[1], random_state=0)
    >>> table = influence(GB3QuantileRegressor().fit(X, y), X, y).to_frame()
    >>> print(round(table["leverage"].sum(), 6))  # the number of coefficients in mu
    4.0
    """
    data = measures(estimator, X, y, sample_weight, random_state)
    distances, labels = data["cooks_distance"], index_of(X)
    labels = range(len(distances)) if labels is None else labels
    worst = np.argsort(-distances, kind="stable")[: min(_SHOWN, np.isfinite(distances).sum())]
    return Report(
        _title="The most influential rows",
        _facts=[
            ("Shown", f"{len(worst)} of {len(distances):,} rows"),
            ("Covariance", "observed information"),
        ],
        _keys=["row"],
        _index=[[str(labels[k])] for k in worst],
        _cells={
            header: [Cell((x,), 3) for x in data[key][worst]] for key, header in _HEADERS.items()
        },
        _notes=notes_for(unwrap(estimator)[0]._model, ["estimates"]),
        _data=data,
        _labels=labels,
    )
