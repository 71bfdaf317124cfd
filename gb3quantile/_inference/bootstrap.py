"""The bootstrap."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils.metadata_routing import get_routing_for_object

from .. import _arguments as check
from .. import _progress as progress
from .._checks.optimum_checks import REMEDY, remedy
from .._fitting.degrees_of_freedom import is_few_for_ml, with_vague_ridges
from .._fitting.dependence.lagged import Errors
from .._fitting.maximum import UnfittableError
from .._math.student import equivalent_df
from .._meta.nesting import address, fit_and_watch, fitted_model, layers, unwrap
from .._meta.parallel import run
from .._model.model import Model
from .._model.predictive import predictive
from .._model.rows import Rows
from .._notes import kind as kind_of_note
from .._notes import raised
from .._pickling import Saved
from .._results.wald import critical_value
from .._tables.vectors import read_clusters
from .._training.assembly import places_in
from .._training.fit import Fitted, fit_model
from .._training.frame import ModelFrame
from .._typing import Array
from .._warnings import InferenceWarning, warn
from .filled_in import warn_of_imputation

_RESAMPLES_A_TASK = 10

_FAILED = kind_of_note(
    "resamples-failed",
    "{n_failed} of {n_resamples} resamples failed{kept:? and are left out, so the spread may be "
    "understated}. " + REMEDY + " Or merge rare levels{pairs:?, or try kind='parametric'}.",
    InferenceWarning,
)


def _expanded(level: float, n: Any) -> Any:
    """Return the normal score of the expanded percentile of Hesterberg (2015), for n units."""
    return np.sqrt(n / (n - 1)) * critical_value(level, n - 1)


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(Saved, once_in="gb3quantile._tools.resampling"):
    """The coefficients of the resamples that could be fitted.

    Attributes
    ----------
    params : ndarray of shape (n_params,)
        The estimates from the data themselves.
    param_names : list of str
        Their names.
    samples : ndarray of shape (n_resamples - n_failed, n_params)
        The estimates from each resample that did not fail, without the shrinkage of any
        estimated ridge.
    std_errors : ndarray of shape (n_params,)
        Standard deviations, over the resamples in which the coefficient is finite. NaN where the
        fit to the data has no standard error.
    n_failed : int
        Resamples that raised an error, did not converge, or lacked a level or a bound.
    n_unbounded : int
        Resamples that were kept although some coefficient ran to infinity.
    n_clusters : int or None
        The number of clusters, if those were resampled.
    """

    params: Array
    param_names: list[str]
    samples: Array
    std_errors: Array
    n_failed: int
    n_unbounded: int
    n_clusters: int | None = None
    _df: Array | float = np.inf  # of each coefficient, if its spread rests on few units

    def conf_int(self, level: float = 0.95) -> Array:
        """Return percentile intervals. Resamples that ran to infinity count in the tails.

        With clusters, groups or few rows, the percentiles are moved out to those of a t reference.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        ndarray of shape (n_params, 2)
            Lower and upper ends.
        """
        tail, own = (1 - check.probability(level, "level")) / 2, critical_value(level, self._df)
        allowed_for = critical_value(level, np.inf)
        if (n := self.n_clusters) is not None:
            tail = ndtr(-(allowed_for := _expanded(level, n)))
            own = _expanded(level, np.clip(self._df * n / (n - 1), 2, n))
        ends = np.quantile(self.samples, [tail, 1 - tail], axis=0).T
        if np.isfinite(self._df).any():  # with few units, too far out for a percentile to be known
            middle = np.median(self.samples, axis=0)[:, None]
            ends = middle + (ends - middle) * (own / allowed_for)[:, None]
        return np.where(np.isnan(self.std_errors)[:, None], np.nan, ends)

    def __repr__(self) -> str:
        return (
            f"BootstrapResult({len(self.samples)} resamples kept, n_failed={self.n_failed}, "
            f"n_unbounded={self.n_unbounded})"
        )


def _shrinkage(fitted: Fitted) -> Array:
    """Return what any estimated ridges took from the coefficients, by one Newton step.

    A ridge that shrinks a slope to 0 does so in nearly every resample, so the resamples alone would
    show neither its bias nor its error. The shapes' ridge reaches only the likelihood's share of
    mu, and not the pinball step's.
    """
    by_part = []
    for fit in fitted.fits:
        move, mu = np.zeros(len(fit.theta)), fit.objective.spans[0]
        if fit.design.are_ridges.any():
            with np.errstate(all="ignore"):
                move = with_vague_ridges(fit).mode - fit.posterior.mode
        if fitted.step and fit is fitted.fits[0] and not fitted.model.parts["mu"].ridge:
            move[mu] *= 1 - fitted.step.weight
        by_part += [fit.design.to_raw[at] @ move for at in places_in(fitted.frame, fit).values()]
    return np.concatenate(by_part)


def _with_floor(result: BootstrapResult, floors: Array, df: Array | float) -> BootstrapResult:
    """Widen the intervals to those of some standard errors with their df, where they are less."""
    with np.errstate(all="ignore"):
        ratios = floors / result.std_errors
    df = np.minimum(equivalent_df(np.minimum(df, 1e9), np.fmax(ratios, 1.0)), result._df)
    return replace(result, _df=np.where(ratios > 1, df, result._df))


def _without_ridges(fitted: Fitted) -> Array:
    """Return the model's errors of an estimated ridge's slopes without it, and 0 for the others.

    Resampled rows understate the error of a slope in the spread, whose scores have long tails.
    """
    floors = []
    for fit in fitted.fits:
        root = (
            with_vague_ridges(fit).root
            if fit.design.are_ridges.any()
            else np.zeros((len(fit.theta), 1))
        )
        errors = np.linalg.norm(fit.design.to_raw @ root, axis=1) / np.sqrt(fit.objective.frequency)
        for name, at in places_in(fitted.frame, fit).items():
            floors.append(errors[at] * fitted.model.parts[name].ridge_is_estimated)
    return np.concatenate(floors)


def _with_every_group(model: Model, frame: ModelFrame) -> tuple[Model, ModelFrame]:
    """Give each part the groups of all rows. One that was all zeros need not be so in a draw."""
    parts, terms = {}, {}
    for name, part in model.parts.items():
        whole = [group.term.on_rows(frame.data) for group in part.groups]
        pairs = zip(part.groups, whole, strict=True)
        groups = (replace(g, term=t, effects=np.zeros((t.width, t.n_levels))) for g, t in pairs)
        parts[name], terms[name] = replace(part, groups=tuple(groups)), [*part.terms, *whole]
    return replace(model, parts=parts), replace(frame, terms=terms)


@dataclass(frozen=True)
class _Resampler:
    """How to make one resample. Rows are resampled through weights, and the terms stay the same."""

    frame: ModelFrame
    weights: Array
    units: Array | None  # each row's resampling unit; None if the weights are frequencies
    rows: Rows | None  # to draw y from, for the parametric kind
    lost: Array | float = 0.0  # the `_shrinkage` of the model that y is drawn from
    errors: Errors | None = None  # if y is drawn with serial correlation, through a normal copula

    def refit(self, rng: np.random.Generator) -> Fitted:
        y, weights = self.frame.y, self.weights
        if self.rows is not None:
            fitted, errors = predictive(self.rows.with_new_effects(rng), observed=True), self.errors
            y = (
                fitted.quantile(ndtr(errors.noise.draw(errors.cells, rng)))
                if errors
                else fitted.draw(rng)
            )
        elif self.units is None:
            weights = 1.0 * rng.multinomial(int(weights.sum()), weights / weights.sum())
        else:
            n_units = self.units.max() + 1
            times = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)
            weights = weights * times[self.units]
        return fit_model(replace(self.frame, y=y, weights=weights).take(weights > 0))


def _resampler(model: Model, frame: ModelFrame, kind: str, units: Array | None) -> _Resampler:
    # Repeated rows would mislead the smoothing parameters, so pairs keep their estimates.
    given = model.smoothing_parameters if kind == "pairs" else {}
    frame = replace(frame, settings=replace(frame.settings, cov_type=None, start=None, given=given))
    n_rows, weights = len(frame.y), frame.row_weights
    if units is None and model.has_sampling_weights:
        units = np.arange(n_rows)
    if units is None and (broken := weights != np.rint(weights)).any():
        raise ValueError(
            "Weights count rows, so the bootstrap needs whole numbers. "
            f"{frame.data.rows.first(broken, weights)} For survey or precision weights, set "
            "weight_type='sampling': each row is then resampled with its weight."
        )
    if kind == "pairs":
        if model.groups:
            raise ValueError(
                f"Resampled rows would keep the same groups of {model.groups[0][1].term.label}, "
                "and miss the spread between them. Use kind='parametric', which draws new effects."
            )
        if model.serial:  # the blocks stand in for the time
            frame = replace(frame, time=None, clusters=units)
        return _Resampler(frame, weights, units, None)
    if units is None and np.any(weights != 1):  # each observation needs a draw of its own
        frame = frame.take(np.repeat(np.arange(n_rows), weights.astype(int)))
        frame = replace(frame, weights=(weights := np.ones(len(frame.y))))
    lost: Array | float = 0.0
    errors = None
    if model.smoothing_parameters or model.serial:
        lost, dependence = _shrinkage(fitted := fit_model(frame)), fitted.fits[0].dependence
        each = dependence.each if dependence and model.serial else ()
        own = (x for x in each if model.serial and x.cells.columns == model.serial.series)
        errors = next((x.errors[0] for x in own if not x.cells.are_groups), None)
    model, frame = _with_every_group(model, frame)
    return _Resampler(frame, weights, units, Rows(model, frame.data), lost, errors)


def _refit(
    resampler: _Resampler, like: Model, seeds: list[np.random.SeedSequence]
) -> list[tuple[Array, Array] | None]:
    """Return each resample's coefficients and which of them are infinite, or None if it fails."""
    results: list[tuple[Array, Array] | None] = []
    for seed in seeds:
        try:
            model = (fitted := resampler.refit(np.random.default_rng(seed))).model
        except (UnfittableError, np.linalg.LinAlgError):  # such as too few distinct rows
            results.append(None)
            continue
        same_terms = model.index == like.index and np.array_equal(model.aliased, like.aliased)
        sound = same_terms and model.outcome.failure is None
        coef = model.coef + ~model.held * (_shrinkage(fitted) + resampler.lost) if sound else None
        results.append(None if coef is None else (coef, model.infinite))
    return results


def _collate(
    model: Model, results: list[Any], kind: str, n_clusters: int | None, df: Array | float
) -> BootstrapResult:
    kept = [result for result in results if result is not None]
    n_failed = len(results) - len(kept)
    figures = {"n_failed": n_failed, "n_resamples": len(results), "kept": len(kept) > 1}
    failed = _FAILED(**figures, **remedy(model), pairs=kind == "pairs" and n_clusters is None)
    if len(kept) < 2:
        raise ValueError(failed.text)
    samples, infinite = (np.array(values) for values in zip(*kept, strict=True))
    errors = np.where(model.undefined | infinite.any(axis=0), np.nan, samples.std(axis=0, ddof=1))
    if n_failed:
        raised(failed)
    n_unbounded = int(infinite.any(axis=1).sum())
    if infinite[:, ~model.undefined].any():
        parts = dict.fromkeys(model.index[k][0] for k in np.flatnonzero(infinite.any(axis=0)))
        warn(
            f"In {n_unbounded} of {len(results)} resamples, coefficients of {' or '.join(parts)} "
            "ran to infinity. Their std_errors are NaN; use conf_int, which needs only ranks.",
            InferenceWarning,
        )
    names = [f"{part}:{term}" for part, term in model.index]
    return BootstrapResult(
        model.coef.copy(), names, samples, errors, n_failed, n_unbounded, n_clusters, df
    )


def _degrees_of_freedom(model: Model, frame: ModelFrame, units: Array | None) -> Array | float:
    """Return those of each coefficient, if its spread rests on groups, clusters or few rows."""
    if model.serial and units is None:
        return model.dfs.copy()
    if units is None and not model.groups:
        n, used = model.n_interior, model.interior_edf
        left = max(n - used, 1.0)
        df = equivalent_df(left, np.sqrt(n / left)) if is_few_for_ml(n, used) else np.inf
        return np.array([np.inf if part in model.masses else df for part, _ in model.index])
    if not model.groups and model.sample.n_clusters is None:
        settings = replace(frame.settings, cov_type="cluster")
        model = fit_model(replace(frame, settings=settings, clusters=units)).model
    return model.dfs.copy()


def _wants_groups(layer: Any) -> bool:
    """Tell whether a search's splitter needs `groups`."""
    splitter = vars(layer).get("cv")
    routing = get_routing_for_object(splitter) if hasattr(splitter, "split") else None
    return bool(routing and routing.consumes("split", ["groups"]))


def _fit_copy(
    estimator: Any, X: Any, y: Any, metadata: dict[str, Any], clusters: Any
) -> tuple[Model, ModelFrame]:
    """Fit a copy as the user's own call to `fit` would, and see what reaches its final step."""
    nested = [layer for _, layer, _ in layers(estimator, fitted=False)]
    takes_clusters = nested[-1].cov_type == "auto"
    with suppress(ValueError):  # if it is fitted, the copy is that same model
        takes_clusters = fitted_model(estimator).support is not None and takes_clusters
    if takes_clusters or nested[-1].cov_type == "cluster":
        metadata = metadata | {"clusters": clusters}
    for depth, layer in enumerate(nested):
        inner = layer.estimator if isinstance(layer, FrozenEstimator) else None
        if _wants_groups(layer) and metadata.get("groups") is None:
            # A fitted search has made its choice. An unfitted one can split by the clusters.
            inner = getattr(layer, "best_estimator_", None)
            if inner is None and clusters is None:
                raise ValueError("The search splits by groups. Pass bootstrap(..., groups=...).")
            metadata = metadata if inner is not None else metadata | {"groups": clusters}
        if inner is not None:
            if depth:  # the steps before it stay as they were fitted
                inner, X = unwrap(estimator, X)
            return _fit_copy(inner, X, y, metadata, clusters)
    fitted, given = clone(estimator), {k: v for k, v in metadata.items() if v is not None}
    frame = None
    if get_config()["enable_metadata_routing"]:
        with suppress(UnsetMetadataPassedError):  # with no requests, the final step gets them
            frame = fit_and_watch(fitted, X, y, given)
    if frame is None:
        with config_context(enable_metadata_routing=False):
            frame = fit_and_watch(fitted, X, y, address(estimator, given))
    assert frame is not None  # nothing in the copy is frozen
    warn_of_imputation(fitted, X)
    return unwrap(fitted)[0]._model, frame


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
    **fit_params: Any,
) -> BootstrapResult:
    """Bootstrap the coefficients of a GB3 model.

    Parameters
    ----------
    estimator : estimator
        A GB3 estimator, fitted or not; a copy is fitted to the data. In a
        Pipeline, search or selector only the final model is resampled, on the table that it was
        fitted to: the preprocessing and the choices stay, so each coefficient keeps its meaning.
        So do the knots.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns.
    y : array-like of shape (n_samples,)
        The response.
    kind : {"pairs", "parametric"}, default="pairs"
        Resample the rows, or keep X and draw y from the fitted model, with new group effects.
        The former keeps the estimated penalties. The latter estimates them, and the groups'
        variances, again in each resample. Both undo the shrinkage of an estimated ridge.
        Rows in time are resampled in blocks, or drawn with their serial correlation.
    n_resamples : int, default=999
        How many resamples to fit.
    n_jobs : int, default=None
        The number of joblib workers. Results do not depend on it.
    random_state : int, RandomState, Generator or None, default=None
        Makes the result reproducible.
    verbose : int, default=0
        Print progress if this, or the model's own `verbose`, is positive.
    sample_weight : array-like of shape (n_samples,), default=None
        Frequency weights are resampled as copies of their rows. Sampling weights, and any with
        `clusters`, travel with their rows.
    clusters : array-like of shape (n_samples,), default=None
        Labels of groups that are resampled whole. For ``kind="pairs"`` only.
    **fit_params : dict
        Anything else that the estimator's `fit` takes, such as a search's `groups`. With metadata
        routing on, these and the weights travel as they do in `fit`.

    Returns
    -------
    result
        With `std_errors` and ``conf_int(level)`` in the order of `params_`, `n_failed`,
        `n_unbounded`, `samples`, `params` and `param_names`.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, bootstrap
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(alpha_coef=[1], beta_coef=[1], random_state=0)
    >>> result = bootstrap(GB3QuantileRegressor(), X, y, n_resamples=20, random_state=0)
    >>> result.conf_int().shape
    (9, 2)
    """
    kind = check.choice(kind, "kind", ("pairs", "parametric"))
    n_resamples = check.count(n_resamples, "n_resamples", 2, 100_000)
    seeds = check.independent_seeds(random_state, n_resamples)
    final = list(layers(estimator, fitted=False))[-1][1]
    if kind == "parametric" and (final.cov_type == "cluster" or clusters is not None):
        raise ValueError("kind='parametric' draws independent rows. Use kind='pairs' for clusters.")
    metadata = {"sample_weight": sample_weight, **fit_params}
    model, frame = _fit_copy(estimator, X, y, metadata, clusters)
    units = frame.clusters
    if units is None and clusters is not None:
        units = read_clusters(clusters, frame.data.rows)
    in_blocks = model.serial and kind == "pairs" and (units is None or frame.is_serial)
    units = frame.blocks(model.serial) if model.serial and in_blocks else units
    resampler = _resampler(model, frame, kind, units)
    starts = range(0, n_resamples, _RESAMPLES_A_TASK)
    tasks = [(resampler, model, seeds[start : start + _RESAMPLES_A_TASK]) for start in starts]
    with progress.shown(verbose or final.verbose, "bootstrap"):
        batches = run(_refit, tasks, n_jobs, f"{_RESAMPLES_A_TASK} resamples, batch")
    results = [result for batch in batches for result in batch]
    if in_blocks:  # they lose the correlation across their ends
        result = _collate(model, results, kind, None, model.dfs.copy())
        return _with_floor(result, model.std_errors, model.dfs)
    n_clusters = None if units is None else int(units.max()) + 1
    result = _collate(model, results, kind, n_clusters, _degrees_of_freedom(model, frame, units))
    if kind == "pairs" and units is None and model.smoothing_parameters:
        return _with_floor(result, _without_ridges(fit_model(resampler.frame)), result._df)
    return result
