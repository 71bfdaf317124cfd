"""The methods that the plain and the inflated estimator share."""

from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._arguments import probabilities, probability
from .._math.conditional import Conditional, from_log_odds
from .._math.distributions import gb3q
from .._reports.report import Report
from .._tables.table import Table
from .._tables.vectors import read_response, weighted_mean
from .._typing import Array
from .._warnings import warn
from .effects import effects
from .intervals import critical_value, quantile_interval
from .model import Model, Rows
from .notes import fit_notes
from .saving import SavedEstimator
from .settings import read_settings
from .state import GB3_PARTS, State
from .summary import summarise
from .training import train


class GB3Params(NamedTuple):
    """The parameters of each row's GB3 distribution, with `mu` on the scale of the bounds."""

    mu: Array
    alpha: Array
    beta: Array


class BaseGB3Regressor(RegressorMixin, SavedEstimator):
    """Fitting, prediction and inference, with or without point masses on the bounds."""

    _inflated = False
    _state: State

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the score is a log-likelihood, not R squared
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in self.__dict__

    def fit(self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None) -> Self:
        """Fit the model by maximum likelihood.

        If the fit fails, the estimator is left as it was before the call.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns, in any units. Those that no part uses may hold anything.
        y : array-like of shape (n_samples,)
            The response, on the scale of `bounds`.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.
        clusters : array-like of shape (n_samples,), default=None
            A label for each row's cluster. Required by ``cov_type="cluster"``, and only by it.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._all_or_nothing():
            table = Table(X)
            settings = read_settings(self, table)
            validate_data(self, table.source, skip_check_array=True)
            previous = self.__dict__.get("_state")
            self._state = train(settings, table, y, sample_weight, clusters, previous)
            self._publish(Model(self._state))
            for message, category in fit_notes(self._state):
                if category is not None:
                    warn(message, category)
        return self

    def _publish(self, model: Model) -> None:
        """Set the public fitted attributes."""
        state = model.state
        for name, part in state["parts"].items():
            prefix = "" if name == "mu" else f"{name}_"
            setattr(self, f"{prefix}intercept_", float(part["coef"][0]))
            setattr(self, f"{prefix}coef_", part["coef"][1:].copy())
        self.params_ = model.stacked("coef")
        self.param_names_ = [f"{part}:{term}" for part, term in model.index]
        self.covariance_ = self.std_errors_ = None
        if state["root"] is not None:
            root = np.where(model.undefined[:, None], np.nan, state["root"])
            with np.errstate(over="ignore", invalid="ignore"):
                self.covariance_, self.std_errors_ = root @ root.T, model.std_errors
        self.log_likelihood_, self.aic_, self.bic_ = state["log_likelihood"], model.aic, model.bic
        self.converged_, self.n_iter_ = state["failure"] is None, state["n_iter"]
        self.unbounded_shapes_ = tuple(name for name in state["unbounded"] if name in GB3_PARTS)

    def _model(self) -> Model:
        check_is_fitted(self)
        return Model(self._state)

    def _rows(self, X: Any) -> Rows:
        model, table = self._model(), Table(X)
        validate_data(self, table.source, reset=False, skip_check_array=True)
        return model.at(table)

    def _observed(self, X: Any, y: Any) -> tuple[Conditional, Array]:
        rows = self._rows(X)
        return rows.distribution, read_response(
            y, rows.n_rows, self._state["bounds"], self._inflated
        )

    def predict(self, X: Any) -> Array:
        """Predict the tau-quantile of y.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.

        Returns
        -------
        ndarray of shape (n_samples,)
            On the scale of `bounds`.
        """
        return self._rows(X).distribution.quantile(self._state["tau"])

    def predict_quantiles(self, X: Any, taus: Any) -> Array:
        """Predict any quantiles of the fitted distribution. They cannot cross.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.
        taus : array-like of shape (n_taus,)
            Levels in (0, 1), in any order.

        Returns
        -------
        ndarray of shape (n_samples, n_taus)
            One column for each level.
        """
        return self._rows(X).distribution.quantiles(probabilities(taus, "taus"))

    def predict_interval(self, X: Any, coverage: float = 0.9) -> Array:
        """Predict a central interval for a new y, taking the estimates as known.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.
        coverage : float, default=0.9
            The probability that the interval holds y.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends.
        """
        coverage = probability(coverage, "coverage")
        return self.predict_quantiles(X, [(1 - coverage) / 2, (1 + coverage) / 2])

    def predict_confidence_interval(self, X: Any, level: float = 0.95) -> Array:
        """Return a confidence interval for the tau-quantile itself.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.
        level : float, default=0.95
            The confidence level of each row's interval.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends.
        """
        return quantile_interval(self._rows(X), level)

    def predict_params(self, X: Any) -> GB3Params:
        """Predict the parameters of each row's GB3 distribution.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.

        Returns
        -------
        named tuple of ndarrays of shape (n_samples,)
            `mu` on the scale of `bounds`, `alpha` and `beta`. A shape at infinity is about 1.4e12.
        """
        fitted = self._rows(X).distribution
        alpha, beta = (np.broadcast_to(shape, fitted.m.shape).copy() for shape in fitted.shapes)
        return GB3Params(from_log_odds(fitted.m, fitted.bounds), alpha, beta)

    @staticmethod
    def _freeze(fitted: Conditional) -> Any:
        lower, upper = fitted.bounds
        mu, alpha, beta = np.broadcast_arrays(from_log_odds(fitted.m, (0.0, 1.0)), *fitted.shapes)
        return gb3q(mu, alpha.copy(), beta.copy(), fitted.tau, loc=lower, scale=upper - lower)

    def log_likelihood(self, X: Any, y: Any) -> Array:
        """Return the log-likelihood of each row.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.
        y : array-like of shape (n_samples,)
            The response.

        Returns
        -------
        ndarray of shape (n_samples,)
            The log density on the scale of `bounds`; on a bound, the log probability.
        """
        fitted, y = self._observed(X, y)
        return fitted.log_likelihood(y)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the mean log-likelihood, which is comparable across links and taus.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        float
            Greater is better. This is not R squared, and may be any size or sign.
        """
        return weighted_mean(self.log_likelihood(X, y), sample_weight)

    def conf_int(self, level: float = 0.95) -> Array:
        """Return Wald intervals for `params_`.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        ndarray of shape (n_params, 2)
            Lower and upper ends; NaN where there is no standard error.
        """
        model = self._model()
        model.root()  # raises if the covariance was skipped
        margins = np.outer(model.std_errors, [-1, 1]) * critical_value(level)
        return model.stacked("coef")[:, None] + margins

    def summary(self, level: float = 0.95) -> Report:
        """Return the coefficient table.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level of the intervals.

        Returns
        -------
        report
            Prints as text and shows as HTML. Its ``to_frame()`` is indexed by (`part`, `term`),
            with columns `estimate`, `std_error`, `z`, `p_value`, `lower` and `upper`.
        """
        return summarise(self._model(), level)

    def effects(
        self, X: Any, step: Any = 1.0, level: float = 0.95, method: str = "exact"
    ) -> Report:
        """Return the percentage change that each column makes, with the others held fixed.

        For a column of mu it is the change in the tau-quantile, and for a column of a shape the
        change in that shape.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The rows over which the changes are averaged.
        step : float or mapping, default=1.0
            How much is added to each column, or to the columns named; the others get 1. On a
            logged column, ``np.log(1.05)`` means 5% more. Whatever the step, a column that held
            only 0 and 1 at fit goes from 0 to 1, and a factor from its reference to each level.
        level : float, default=0.95
            The confidence level of the delta-method intervals.
        method : {"exact", "taylor"}, default="exact"
            "taylor" is the paper's first-order approximation about a predictor of 0.

        Returns
        -------
        report
            Prints as text and shows as HTML. Its ``to_frame()`` is indexed by (`part`, `term`),
            with columns `percent_change`, `lower` and `upper`.
        """
        return effects(self._rows(X), step, level, method)
