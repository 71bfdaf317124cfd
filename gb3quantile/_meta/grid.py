"""One GB3 fit for each of several quantiles."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .. import _progress as progress
from .._arguments import MOST_TAUS, flag, probabilities
from .._model.rows import read_random_effects
from .._reports.report import Report
from .._results.side_by_side import side_by_side
from .._tables.table import take_rows
from .._typing import Array
from .._warnings import Caught, warn
from .nesting import fit_and_watch, fitted_model, layers, unwrap
from .parallel import collect_warnings, run
from .scorers import pinball_scorer
from .wrapper import Wrapper


def _tau_parameter(estimator: Any) -> str:
    """Return the name under which set_params reaches tau."""
    nested = list(layers(estimator, fitted=False))
    name = f"{nested[-1][0]}tau"
    for prefix, layer, _ in nested:
        grids = getattr(layer, "param_grid", None) or getattr(layer, "param_distributions", [])
        for grid in [grids] if isinstance(grids, Mapping) else grids:
            if any(f"{prefix}estimator__{key}" == name for key in grid):
                raise ValueError(
                    "The search has tau in its grid, but each fit's tau is set from taus. Take "
                    "tau out of the grid."
                )
    return name


def _buildable(kind: Any, fallback: Any) -> Any:
    """Return a class of error or warning if a message alone builds one, or else the fallback."""
    try:
        kind("")
    except Exception:
        return fallback
    return kind


def _fit_one(
    estimator: Any, tau: float, X: Any, y: Any, fit_params: dict[str, Any]
) -> tuple[Any, Array, Array | None, Caught]:
    """Return the fitted estimator, its predictions with their rows' weights, and its warnings."""
    try:
        with collect_warnings(foreign=True) as caught:
            frame = fit_and_watch(estimator, X, y, fit_params)
            if (chosen := fitted_model(estimator).family.tau) != tau:
                raise ValueError(
                    f"The search chose an estimator with tau={chosen:g}. Search "
                    "over the GB3 estimator's parameters, not over whole estimators."
                )
            seen = X if frame is None else take_rows(X, frame.data.rows)
            with collect_warnings():  # the fit has said all there is to say of its own rows
                predicted = estimator.predict(seen)
        return estimator, predicted, None if frame is None else frame.weights, caught
    except Exception as error:
        raise _buildable(type(error), RuntimeError)(f"tau={tau:g}: {error}") from error


@dataclass(eq=False, repr=False)
class MultiQuantileGB3Regressor(Wrapper):
    """Fit a separate GB3 quantile regression for each tau, in parallel.

    Each quantile then has its own coefficients, at the price that the fits can cross. For
    quantiles of a single fitted distribution, use `GB3QuantileRegressor.predict_quantiles`.

    Parameters
    ----------
    estimator : estimator, default=None
        A GB3 estimator, a `GB3CovariateSelector`, a Pipeline that ends in one,
        or a search over any of these. Its tau is replaced. None means ``GB3QuantileRegressor()``.
    taus : sequence of float, default=(0.1, 0.25, 0.5, 0.75, 0.9)
        Distinct levels in (0, 1), in any order.
    rearrange : bool, default=True
        Sort each row's predictions, so that they never cross.
    n_jobs : int, default=None
        The number of joblib workers. Results do not depend on it.
    verbose : int, default=0
        Print progress if positive.

    Attributes
    ----------
    estimators_ : list of estimators
        The fits, in the order of `taus`.
    taus_ : ndarray of shape (n_taus,)
        Their levels.
    crossing_rate_ : float
        The weighted share of training rows on which the raw predictions cross.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had names.

    Examples
    --------
    >>> from gb3quantile import MultiQuantileGB3Regressor
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> MultiQuantileGB3Regressor(taus=[0.1, 0.5, 0.9]).fit(X, y).predict(X).shape
    (305, 3)
    """

    estimator: Any = None
    taus: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9)
    _: KW_ONLY
    rearrange: bool = True
    n_jobs: int | None = None
    verbose: int = 0

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Fit every tau. Warnings and errors arrive labelled with theirs.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns.
        y : array-like of shape (n_samples,)
            The response.
        **fit_params : dict
            For the wrapped estimator. With metadata routing off, `sample_weight` and `clusters`
            go to the last step of a Pipeline.

        Returns
        -------
        self
            The fitted estimator.
        """
        taus = probabilities(self.taus, "taus", MOST_TAUS)
        if len(set(taus)) < len(taus):
            raise ValueError(f"taus must be distinct; got {taus.tolist()}.")
        flag(self.rearrange, "rearrange")
        inner = self._inner()
        name, routed = _tau_parameter(inner), self._routed(fit_params)
        tasks = [
            (clone(inner).set_params(**{name: tau}), tau, X, y, routed) for tau in taus.tolist()
        ]
        with progress.shown(self.verbose, type(self).__name__):
            results = run(_fit_one, tasks, self.n_jobs, "tau")
        estimators, predictions, weights, caught = zip(*results, strict=True)
        with self._all_or_nothing():
            self.estimators_, self.taus_ = list(estimators), taus
            self.crossing_rate_ = self._crossing_rate(np.column_stack(predictions), weights[0])
            self._adopt_features(estimators[0])
            for tau, messages in zip(taus, caught, strict=True):
                for message, category, note in {x[:2]: x for x in messages}.values():
                    warn(f"{message} (tau={tau:g})", _buildable(category, UserWarning), note)
        return self

    def _raw(self, X: Any, observed: bool = False, random_effects: str = "fitted") -> Array:
        check_is_fitted(self)
        if flag(observed, "observed") or read_random_effects(random_effects) != "fitted":
            options: dict[str, Any] = {"observed": observed, "random_effects": random_effects}
            fits = zip((unwrap(each, X) for each in self.estimators_), self.taus_, strict=True)
            return np.hstack([m.predict_quantiles(x, tau, **options) for (m, x), tau in fits])
        return np.column_stack([estimator.predict(X) for estimator in self.estimators_])

    def _crossing_rate(self, raw: Array, weights: Array | None = None) -> float:
        crossed = (np.diff(raw[:, np.argsort(self.taus_)], axis=1) < 0).any(axis=1)
        is_known = ~np.isnan(raw).any(axis=1)
        return float(np.average(crossed, weights=is_known * (1 if weights is None else weights)))

    def predict(self, X: Any, *, observed: bool = False, random_effects: str = "fitted") -> Array:
        """Predict every quantile.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        observed : bool, default=False
            For counts, or a rounded or censored y, predict quantiles of the value that is observed.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            For each row's own group, a typical group, or the mixture over all groups. A group that
            the fit did not see gets that mixture under "fitted" too.

        Returns
        -------
        ndarray of shape (n_samples, n_taus)
            In the order of `taus`.
        """
        predicted = self._raw(X, observed, random_effects)
        if self.rearrange:
            predicted[np.isnan(predicted).any(axis=1)] = np.nan  # the fits may use other columns
            predicted[:, np.argsort(self.taus_)] = np.sort(predicted, axis=1)
        return predicted

    def crossing_rate(self, X: Any) -> float:
        """Return the share of rows on which the predictions cross before they are rearranged.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.

        Returns
        -------
        float
            Between 0 and 1.
        """
        return self._crossing_rate(self._raw(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return minus the pinball loss, averaged over rows and taus.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        float
            Greater is better.
        """
        return pinball_scorer(self, X, y, sample_weight)

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> Report:
        """Return the coefficients and standard errors side by side, by tau, with intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level of the intervals.
        exponentiate : bool, default=False
            Give odds ratios, as in `GB3QuantileRegressor.summary`.

        Returns
        -------
        report
            Prints as text and shows as HTML. Its ``to_frame()`` is indexed by (`part`, `term`),
            and has the columns `estimate`, `std_error`, `lower` and `upper` under each tau. A term
            that a fit does not have is NaN.
        """
        check_is_fitted(self)
        models = [fitted_model(estimator) for estimator in self.estimators_]
        crossing = ("Crossing", f"raw predictions cross on {self.crossing_rate_:.1%} of the rows")
        return side_by_side(models, [crossing], level, flag(exponentiate, "exponentiate"))
