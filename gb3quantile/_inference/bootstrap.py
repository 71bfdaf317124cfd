"""The bootstrap."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone

from .. import _arguments as check
from .._math.conditional import Conditional
from .._meta.nesting import address, layers, unwrap
from .._meta.parallel import collect_warnings, run
from .._model.model import Model
from .._tables.table import Table
from .._tables.vectors import read_clusters, read_numbers, read_weights
from .._typing import Array
from .._warnings import warn

_RESAMPLES_A_TASK = 10


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult:
    """The coefficients of the resamples that could be fitted.

    Attributes
    ----------
    params : ndarray of shape (n_params,)
        The estimates from the data themselves.
    param_names : list of str
        Their names.
    samples : ndarray of shape (n_resamples - n_failed, n_params)
        The estimates from each resample that did not fail.
    std_errors : ndarray of shape (n_params,)
        Standard deviations, over the resamples in which the coefficient is finite. NaN where the
        fit to the data has no standard error.
    n_failed : int
        Resamples that raised an error, did not converge, or lacked a level or a bound.
    n_unbounded : int
        Resamples that were kept although some coefficient ran to infinity.
    """

    params: Array
    param_names: list[str]
    samples: Array
    std_errors: Array
    n_failed: int
    n_unbounded: int

    def conf_int(self, level: float = 0.95) -> Array:
        """Return percentile intervals. Resamples that ran to infinity count in the tails.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        ndarray of shape (n_params, 2)
            Lower and upper ends.
        """
        tail = (1 - check.probability(level, "level")) / 2
        ends = np.quantile(self.samples, [tail, 1 - tail], axis=0).T
        return np.where(np.isnan(self.std_errors)[:, None], np.nan, ends)

    def __repr__(self) -> str:
        return (
            f"BootstrapResult({len(self.samples)} resamples kept, n_failed={self.n_failed}, "
            f"n_unbounded={self.n_unbounded})"
        )


@dataclass(frozen=True)
class _Plan:
    """How to make one resample. Rows are resampled through weights, so the terms stay the same."""

    X: Any
    y: Array
    weights: Array
    units: Array | None  # each row's resampling unit; None if the weights count rows
    distribution: Conditional | None  # to draw y from, for the parametric kind

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.distribution is not None:
            return self.distribution.draw(rng), self.weights
        if self.units is None:
            total = self.weights.sum()
            return self.y, rng.multinomial(int(total), self.weights / total)
        n_units = self.units.max() + 1
        times = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)
        return self.y, self.weights * times[self.units]


def _make_plan(fitted: Any, X: Any, y: Any, kind: str, sample_weight: Any, clusters: Any) -> _Plan:
    table = Table(X)
    y, weights = read_numbers(y, table.n_rows), read_weights(sample_weight, table.n_rows)
    weights = np.ones(len(y)) if weights is None else weights
    units = None
    if clusters is not None or fitted.cov_type == "robust":
        present, units = weights > 0, np.zeros(len(y), dtype=int)
        units[present] = read_clusters(np.arange(len(y)) if clusters is None else clusters, present)
    elif np.any(weights != np.rint(weights)):
        raise ValueError(
            "Weights count rows, so the bootstrap needs whole numbers. For survey or precision "
            "weights, set cov_type='robust': each row is then resampled with its weight."
        )
    if kind == "pairs":
        return _Plan(X, y, weights, units, None)
    if units is None and np.any(weights != 1):  # each copy of a row needs a draw of its own
        copies = np.repeat(np.arange(len(y)), np.maximum(weights, 1).astype(int))
        X, y, weights = table.take(copies), y[copies], np.minimum(weights[copies], 1)
    return _Plan(X, y, weights, units, fitted._rows(X).distribution)


def _refit(
    template: Any, plan: _Plan, like: Model, seeds: list[np.random.SeedSequence]
) -> list[tuple[Array, Array] | None]:
    """Return each resample's coefficients and which of them are infinite, or None if it fails."""
    results: list[tuple[Array, Array] | None] = []
    for seed in seeds:
        y, weights = plan.draw(np.random.default_rng(seed))
        try:
            with collect_warnings():
                model = clone(template).fit(plan.X, y, sample_weight=weights)._model
        except ValueError:  # too few distinct rows, or a constant y
            results.append(None)
            continue
        sound = (
            model.outcome.failure is None
            and model.index == like.index
            and np.array_equal(model.aliased, like.aliased)
        )
        results.append((model.coef, model.infinite) if sound else None)
    return results


def _collate(model: Model, names: list[str], results: list[Any]) -> BootstrapResult:
    kept = [result for result in results if result is not None]
    n_failed = len(results) - len(kept)
    if len(kept) < 2:
        raise ValueError(
            f"{n_failed} of {len(results)} resamples failed. Use fewer columns, merge rare "
            "levels, set shape_penalty=1, or try kind='parametric'."
        )
    samples, infinite = (np.array(values) for values in zip(*kept, strict=True))
    errors = np.full(samples.shape[1], np.nan)
    for k in np.flatnonzero(~model.undefined & (np.sum(~infinite, axis=0) > 1)):
        errors[k] = samples[~infinite[:, k], k].std(ddof=1)
    if n_failed:
        warn(
            f"{n_failed} of {len(results)} resamples failed and are left out, so the spread may "
            "be understated. Rare levels and overloaded shapes are the usual causes."
        )
    if affected := int(infinite[:, ~model.undefined].any(axis=1).sum()):
        parts = dict.fromkeys(model.index[k][0] for k in np.flatnonzero(infinite.any(axis=0)))
        warn(
            f"In {affected} of {len(results)} resamples, coefficients of {' or '.join(parts)} ran "
            "to infinity. Their std_errors leave those resamples out and are too small; use "
            "conf_int, which keeps them."
        )
    n_unbounded = int(infinite.any(axis=1).sum())
    return BootstrapResult(model.coef, names, samples, errors, n_failed, n_unbounded)


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    kind: str = "pairs",
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
    sample_weight: Any = None,
    clusters: Any = None,
) -> BootstrapResult:
    """Bootstrap the coefficients of a GB3 model.

    Parameters
    ----------
    estimator : estimator
        A plain or inflated GB3 estimator, fitted or not; a copy is fitted to the data. In a
        Pipeline, search or selector only the final model is resampled: the preprocessing and the
        choices stay as fitted, so that each coefficient keeps its meaning.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns.
    y : array-like of shape (n_samples,)
        The response.
    kind : {"pairs", "parametric"}, default="pairs"
        Resample the rows, or keep X and draw y from the fitted model.
    n_resamples : int, default=999
        How many resamples to fit.
    n_jobs : int, default=None
        The number of joblib workers. Results do not depend on it.
    random_state : int, RandomState, Generator or None, default=None
        Makes the result reproducible.
    verbose : int, default=0
        Print progress if positive.
    sample_weight : array-like of shape (n_samples,), default=None
        Whole numbers that count rows. With ``cov_type="robust"`` or with `clusters`, any weights,
        which then travel with their rows.
    clusters : array-like of shape (n_samples,), default=None
        Labels of groups that are resampled whole. For ``kind="pairs"`` only.

    Returns
    -------
    result
        With `std_errors` and ``conf_int(level)`` in the order of `params_`, `n_failed`,
        `n_unbounded`, `samples`, `params` and `param_names`.
    """
    kind = check.choice(kind, "kind", ("pairs", "parametric"))
    seeds = check.independent_seeds(random_state, check.count(n_resamples, "n_resamples", 2))
    clustered = list(layers(estimator, fitted=False))[-1][1].cov_type == "cluster"
    if kind == "parametric" and (clustered or clusters is not None):
        raise ValueError("kind='parametric' draws independent rows. Use kind='pairs' for clusters.")
    metadata = {"sample_weight": sample_weight, "clusters": clusters if clustered else None}
    with config_context(enable_metadata_routing=False):
        fitted, X = unwrap(clone(estimator).fit(X, y, **address(estimator, metadata)), X)
    model, template = fitted._model, clone(fitted).set_params(cov_type=None)
    plan = _make_plan(fitted, X, y, kind, sample_weight, clusters)
    starts = range(0, n_resamples, _RESAMPLES_A_TASK)
    batches = run(
        _refit,
        [(template, plan, model, seeds[start : start + _RESAMPLES_A_TASK]) for start in starts],
        n_jobs=n_jobs,
        verbose=verbose,
        describe=lambda done: (
            f"Fitted {min(done * _RESAMPLES_A_TASK, n_resamples)} of {n_resamples} resamples"
        ),
    )
    return _collate(model, fitted.param_names_, [result for batch in batches for result in batch])
