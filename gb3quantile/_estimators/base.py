"""The methods that the estimators of every family share."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _progress as progress
from .._arguments import as_generator, choice, flag, probabilities, probability
from .._checks.catalogue import notes_on_model, notes_on_training, repeat_warnings
from .._checks.new_rows import checked
from .._distributions.protocol import Distribution
from .._likelihood.family import Family
from .._model.model import Model
from .._model.predictive import predictive
from .._model.rows import Rows, read_random_effects
from .._notes import raised
from .._reports.report import Report
from .._results.gradient import parts_behind
from .._results.held_out import is_flexible, pseudo_r2
from .._results.importances import importances
from .._results.intervals import quantile_interval
from .._results.percent_changes import percent_changes
from .._results.row_sampling import require_weights
from .._results.summary import summarise
from .._results.wald import critical_value
from .._tables.informative import informative_rows
from .._tables.labels import averages_unseen
from .._tables.missing import are_complete, complete_rows, drops, with_y
from .._tables.rowset import count_rows
from .._tables.schema import Data, Schema
from .._tables.table import Table, take_rows
from .._tables.vectors import read_weights
from .._terms.group import NEW_LABEL_ADVICE
from .._training.fit import Fitted, fit_model
from .._training.frame import ModelFrame
from .._training.regularised import with_regularised
from .._training.serial import with_serial
from .._training.sketching import with_null_spaces, with_sketches
from .._typing import Array
from .._warnings import UnseenBoundWarning, warn
from .attributes import fitted_attributes, slopes_by_column
from .parameters import read_settings
from .saved import SavedEstimator

# A fitted estimator keeps no training rows, so this is how `fit_and_watch` gets to see them. While
# it holds a dict, each fit in this thread leaves itself and its model frame there.
witness: ContextVar[dict[str, Any] | None] = ContextVar("witness", default=None)


def _with_pseudo_r2(fitted: Fitted) -> tuple[Model, ModelFrame]:
    """Make the last use of the maxima, whose designs are too large to keep through the checks."""
    model, frame = with_serial(fitted), fitted.frame
    share = pseudo_r2(Rows(model, frame.data), frame, fitted.fits[0])
    return replace(model, pseudo_r2=share, is_held_out=is_flexible(model)), frame


@dataclass(eq=False, repr=False)
class BaseRegressor(RegressorMixin, SavedEstimator):
    """The parameters, fitting, prediction and inference of every family."""

    tau: float = 0.5
    _: KW_ONLY
    link: str = "logit"
    mu_features: Any = "all"
    mu_offset: str | int | None = None
    bounds: tuple[float, float] = (0.0, 1.0)
    monotonic_cst: Any = None
    l2_penalty: float | str = 0.0
    shape_penalty: float | str = 0.0
    method: str = "auto"
    cov_type: str | None = "auto"
    weight_type: str = "auto"
    time: str | int | None = "auto"
    max_iter: int = 500
    tol: float = 1e-08
    warm_start: bool = False
    unseen_levels: str = "error"
    missing: str = "error"
    verbose: int = 0

    _family: ClassVar[type[Family]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "drop"
        tags.regressor_tags.poor_score = True  # the score is a log-likelihood, not R squared
        return tags

    def _as_observed(self, family: Any, table: Table) -> tuple[Family, dict[str, int]]:
        """Return the family as y is recorded, and by argument any columns that this reads."""
        return family, {}

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in self.__dict__

    def fit(self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None) -> Self:
        """Fit the model.

        If the fit fails, the estimator is left as it was before the call.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns, in any units. Those that no part uses may hold anything.
        y : array-like of shape (n_samples,)
            The response, on the scale of `bounds`.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency or sampling weights; see `weight_type`. A row of weight 0 is not read.
        clusters : array-like of shape (n_samples,), default=None
            A label for each row's cluster, if rows are dependent within those. `cov_type` must
            then be "auto" or "cluster".

        Returns
        -------
        self
            The fitted estimator.
        """
        title = f"{type(self).__name__}, tau={self.tau}"
        with self._all_or_nothing(), progress.shown(self.verbose, title):
            progress.stage("reading the table")
            table = Table(X)
            averages_unseen(self)  # only predictions read it, but a bad value must fail here
            settings, rows, weights = read_settings(self, table, y, sample_weight)
            validate_data(self, table.source, skip_check_array=True)
            frame = ModelFrame.read(settings, table, rows, y, weights, clusters)
            try:
                model, frame = _with_pseudo_r2(fit_model(frame))
                self._keep(with_regularised(model, frame), frame)
            except MemoryError as error:
                raise frame.memory_error() from error
        if (watcher := witness.get()) is not None:
            watcher.update(estimator=self, frame=frame)
        return self

    def _keep(self, model: Model, frame: ModelFrame) -> None:
        """Add what only the training rows can tell, keep the model, and raise its warnings."""
        progress.stage("checking the fit")
        rows = Rows(with_null_spaces(with_sketches(model, frame), frame), frame.data)
        notes, fitted, weights = (
            notes_on_training(rows, frame),
            rows.parameters.distribution,
            frame.row_weights,
        )
        own = np.sum(weights * fitted.interior.variance) / weights.sum() if model.groups else np.nan
        self._model = replace(
            rows.model,
            importances=importances(rows, frame.weights),
            notes=tuple(note._with(where=None) for note in notes),  # which quotes a training row
            own_variance=float(own),
        )
        self.__dict__.update(fitted_attributes(self._model))
        for note in (*notes, *notes_on_model(self._model)):
            raised(note)

    @property
    def coef_(self) -> Array:
        """The slope of mu's predictor in each column of X, if its terms are those in order."""
        return slopes_by_column(self._fitted(), self.n_features_in_)

    @property
    def feature_importances_(self) -> Array:
        """The standard deviation that each column of X gives mu's predictor; 0 if it is unused."""
        by_position = self._fitted().importances
        if by_position is None:
            raise AttributeError("This model was saved without feature_importances_. Fit it again.")
        spreads = np.zeros(self.n_features_in_)
        spreads[list(by_position)] = list(by_position.values())
        return spreads

    def _fitted(self) -> Model:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)  # which raises, and is slow when it does not
        return self._model

    def _find(self, table: Table, schema: Schema) -> dict[int, int]:
        grouped = self._model.only_grouping & set(schema.names)
        places = schema.find(table, dict.fromkeys(grouped, NEW_LABEL_ADVICE))
        if places is None:
            validate_data(self, table.source, reset=False, skip_check_array=True)
        return {j: j for j in schema.names} if places is None else places

    def _data(
        self, X: Any, observed: bool = False, random_effects: str = "fitted", timed: bool = False
    ) -> Data:
        """Read the columns that the model needs, with any trials, limits and time if asked."""
        model, table = self._fitted(), Table(X)
        unread = () if read_random_effects(random_effects) == "fitted" else model.only_grouping
        schema = (model.schema.with_conditions() if observed else model.schema).without(unread)
        if timed and (serial := model.serial):
            schema = replace(schema, names=schema.names | {serial.position: serial.name})
        return schema.read(table, table.rows, self._find(table, schema), averages_unseen(self))

    def _unchecked_rows(
        self, X: Any, observed: bool = False, random_effects: str = "fitted"
    ) -> Rows:
        """Return the model at every row of X."""
        return Rows(self._fitted(), self._data(X, observed, random_effects)).under(random_effects)

    def _rows(
        self,
        X: Any,
        observed: bool = False,
        random_effects: str = "fitted",
        tau: float | None = None,
        y: Any = None,
        needs_some: bool = False,
    ) -> Rows:
        """Return the model at all rows that it does not drop, and warn of any that are in doubt."""
        data = self._data(X, observed, random_effects)
        if drops(self):
            columns = with_y(data.columns.values(), y, data.rows)
            if needs_some:
                complete_rows(columns, data.rows)
            if not (data := data.take(are_complete(columns, data.rows))).n_rows:
                return Rows(self._model, data)
        rows = Rows(self._model, data).under(random_effects)
        return checked(rows, parts=() if tau is None else parts_behind(rows, tau))

    def _predicted(
        self,
        X: Any,
        function: Callable[[Distribution], Array],
        shape: tuple[int, ...] = (),
        uncertainty: Any = False,
        observed: Any = False,
        random_effects: Any = "fitted",
    ) -> Array:
        """Return a function of the distribution that every prediction is read from."""
        options = {"uncertainty": flag(uncertainty, "uncertainty")}
        rows = self._rows(X, observed := flag(observed, "observed"), random_effects)
        return rows.each(lambda: function(predictive(rows, observed=observed, **options)), *shape)

    def _weighted_rows(
        self, X: Any, sample_weight: Any, y: Any = None
    ) -> tuple[Rows, Array | None]:
        """Return the model at the rows whose y carries information, and their weights."""
        model, table = self._fitted(), Table(X)
        schema, rows = model.schema.with_conditions(), table.rows
        places = self._find(table, schema)
        if drops(self):
            rows = complete_rows(with_y(map(table.column, places.values()), y, rows), rows)
        trials = places[schema.conditions["trials"][0]] if "trials" in schema.conditions else None
        rows, weights = informative_rows(table, rows, sample_weight, trials)
        data = schema.read(table, rows, places, averages_unseen(self))
        return checked(Rows(model, data), is_scored=True), weights

    def predict(self, X: Any, *, random_effects: str = "fitted") -> Array:
        """Predict the tau-quantile of y or, in the count model, of the true rate.

        For a group that the fit did not see, it is the quantile over all such groups.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            As in `predict_quantiles`.

        Returns
        -------
        ndarray of shape (n_samples,)
            On the scale of `bounds`.
        """
        tau = self._fitted().family.tau
        rows = self._rows(X, False, random_effects, tau)
        return rows.each(lambda: predictive(rows).quantile(tau))

    def predict_mean(self, X: Any, *, random_effects: str = "fitted") -> Array:
        """Predict the mean of y, to a relative accuracy of 1e-8, or 1e-4 over all groups.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            As in `predict_quantiles`.

        Returns
        -------
        ndarray of shape (n_samples,)
            On the scale of `bounds`. For the inflated estimator, the mean of the whole mixture.
        """
        return self._predicted(X, lambda each: each.mean(), random_effects=random_effects)

    def predict_quantiles(
        self,
        X: Any,
        taus: Any,
        uncertainty: bool = False,
        *,
        observed: bool = False,
        random_effects: str = "fitted",
    ) -> Array:
        """Predict quantiles of y or, in the count model, of the true rate. They cannot cross.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        taus : array-like of shape (n_taus,)
            Levels in (0, 1), in any order.
        uncertainty : bool, default=False
            Average over the uncertainty of the estimates. The result is the same on every call.
        observed : bool, default=False
            For the count model, describe the observed rate, with the sampling noise of each row's
            trials, in place of the true rate. X then needs the trials, and a row with none gives
            NaN. With `resolution` or `censoring`, describe the value that is recorded.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            "fitted" gives a row its own group's effects, and integrates over those of a group that
            the fit did not see. "zero" describes a typical group, whose effects are 0. "average"
            describes the whole population, which is the mixture over all groups. The last two do
            not need the columns that name the groups.

        Returns
        -------
        ndarray of shape (n_samples, n_taus)
            One column for each level.
        """
        levels = probabilities(taus, "taus")
        options = uncertainty, observed, random_effects
        return self._predicted(X, lambda each: each.quantiles(levels), levels.shape, *options)

    def predict_interval(
        self,
        X: Any,
        coverage: float = 0.9,
        uncertainty: bool | None = None,
        *,
        observed: bool = False,
        random_effects: str = "fitted",
    ) -> Array:
        """Predict a central interval for a new y or, in the count model, for a true rate.

        An observed rate has sampling noise too, so an interval for it needs ``observed=True``.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        coverage : float, default=0.9
            The probability that the interval holds that value. For a count, it is at least this.
        uncertainty : bool or None, default=None
            As in `predict_quantiles`. None is True whenever the fit has a covariance.
        observed : bool, default=False
            As in `predict_quantiles`.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            As in `predict_quantiles`.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends.
        """
        coverage = probability(coverage, "coverage")
        repeat_warnings(model := self._fitted())
        uncertainty = model.root is not None if uncertainty is None else uncertainty
        levels = [(1 - coverage) / 2, (1 + coverage) / 2]
        return self.predict_quantiles(
            X, levels, uncertainty, observed=observed, random_effects=random_effects
        )

    def predict_confidence_interval(
        self,
        X: Any,
        level: float = 0.95,
        *,
        tau: float | None = None,
        random_effects: str = "fitted",
    ) -> Array:
        """Return a confidence interval for a quantile itself, such as the limits of a centile.

        For a group that the fit did not see, it is the quantile over all such groups.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        level : float, default=0.95
            The confidence level of each row's interval.
        tau : float, default=None
            Which quantile of the fitted distribution. None means the model's own. Any other also
            carries the error of the shapes.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            As in `predict_quantiles`. An interval over groups allows for the error of their
            variances too.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends; NaN, with a warning, where the quantile is not estimable.
        """
        tau = self._fitted().family.tau if tau is None else probability(tau, "tau")
        repeat_warnings(self._model)
        rows = self._rows(X, False, random_effects, tau)
        ends = np.empty((rows.data.n_rows, 2))
        for is_new in np.unique(rows.in_new_groups) if len(ends) else ():
            some = rows.in_new_groups == is_new
            ends[some] = quantile_interval(rows.take(some), level, tau)
        return rows.data.rows.spread(ends)

    def predict_terms(self, X: Any, part: str = "mu") -> dict[str, Array]:
        """Split a part's linear predictor into the shares of its terms.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        part : str, default="mu"
            The part, such as "mu", "precision" or "zero".

        Returns
        -------
        dict of ndarrays of shape (n_samples, 2)
            By term: its share, and that share's standard error. The shares add up to the
            predictor, with the intercept and any offset. A smooth's share averages 0 over the
            training rows. Each random effect is a term. A new group's is 0, with the groups'
            standard deviation as its error.
        """
        rows = self._rows(X, needs_some=True)
        repeat_warnings(rows.model)
        shares = rows.by_term(choice(part, "part", rows.model.parts))
        return {label: rows.data.rows.spread(x) for label, x in shares.items()}

    def predict_distribution(
        self,
        X: Any,
        *,
        uncertainty: bool = False,
        observed: bool = False,
        random_effects: str = "fitted",
    ) -> Any:
        """Return the distribution of each row's y or, in the count model, of its true rate.

        The other predictions are read from it, so its `ppf` is `predict_quantiles`.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        uncertainty, observed : bool, default=False
            As in `predict_quantiles`.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            As in `predict_quantiles`.

        Returns
        -------
        frozen distribution
            One for each row, on the scale of `bounds`. It has SciPy's `pdf`, `logpdf`, `cdf`,
            `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`, `mean`, `var`, `std`, `median`, `interval`
            and `support`. For a bound, or an observed count or class, `pdf` is the probability. A
            plain GB3 distribution is SciPy's frozen `gb3q` itself.
        """
        uncertainty, observed = flag(uncertainty, "uncertainty"), flag(observed, "observed")
        rows = self._rows(X, observed, random_effects, needs_some=True)
        distribution = predictive(rows, uncertainty=uncertainty, observed=observed)
        return rows.model.family.freeze(distribution, rows.data.rows)

    def residuals(self, X: Any, y: Any, random_state: Any = None) -> Array:
        """Return quantile residuals, which are standard normal if the model is right.

        The effects of a group that the fit did not see are integrated out. Those of a fitted
        group follow its training rows, whose residuals therefore vary less.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        y : array-like of shape (n_samples,)
            The response.
        random_state : int, RandomState, Generator or None, default=None
            Spreads a count, an interval or a value on a bound over its probability. Other rows are
            not random.

        Returns
        -------
        ndarray of shape (n_samples,)
            Finite even for a far outlier. Infinite only on a bound that never occurred at fit.
        """
        rows, rng = self._rows(X, observed=True, y=y), as_generator(random_state)
        return rows.each(lambda: predictive(rows, observed=True).residuals(rows.response(y), rng))

    def log_likelihood(self, X: Any, y: Any, uncertainty: bool = False) -> Array:
        """Return the log-likelihood of each row.

        It is given the effects of a fitted group. Those of a new group are integrated out, for each
        row on its own.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        y : array-like of shape (n_samples,)
            The response.
        uncertainty : bool, default=False
            As in `predict_quantiles`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The log density on the scale of `bounds`; on a bound, or for a count or an interval, the
            log probability.
        """
        rows, uncertainty = self._rows(X, observed=True, y=y), flag(uncertainty, "uncertainty")
        fitted = partial(predictive, rows, uncertainty=uncertainty, observed=True)
        return rows.each(lambda: fitted().log_likelihood(rows.response(y)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the mean of `log_likelihood`, which is comparable across links and taus.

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
            Greater is better. This is not R squared, and may be any size or sign.
        """
        rows, weights = self._weighted_rows(X, sample_weight, y)
        y = rows.response(y)
        values = predictive(rows.integrating, observed=True).log_likelihood(y)
        for bound in rows.model.family.bounds:
            if (unseen := (y == bound) & np.isneginf(values)).any():
                warn(
                    f"y is on the bound {bound:g} in {count_rows(int(unseen.sum()))}, and never "
                    "was at fit, so the score is minus infinity and cannot rank candidates. "
                    f"{rows.data.rows.first(unseen)} Use scoring=pinball_scorer, or folds that "
                    "leave some rows on that bound in every training set.",
                    UnseenBoundWarning,
                )
        return float(np.average(values, weights=weights))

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
        model = self._fitted()
        model.require_root()  # raises if the covariance was skipped
        repeat_warnings(model)
        margins = np.outer(model.std_errors * critical_value(level, model.dfs), [-1, 1])
        return model.coef[:, None] + margins

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> Report:
        """Return the coefficient table.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level of the intervals.
        exponentiate : bool, default=False
            Give odds ratios in place of log-odds, and ratios in place of a shape's logs. mu must
            have the logit link. The tests do not change.

        Returns
        -------
        report
            Prints as text and shows as HTML. Its ``to_frame()`` is indexed by (`part`, `term`),
            with columns `estimate`, `std_error`, `z`, `p_value`, `lower` and `upper`. A smooth
            or a random effect has one row, and adds the column `edf`. So does each correlation.
        """
        return summarise(self._fitted(), level, flag(exponentiate, "exponentiate"))

    def effects(
        self,
        X: Any,
        step: Any = None,
        level: float = 0.95,
        method: str = "exact",
        *,
        sample_weight: Any = None,
        random_effects: str = "average",
    ) -> Report:
        """Return the percentage change that each column makes, with the others held fixed.

        For a column of mu it is the change in the tau-quantile, and for a column of a shape the
        change in that shape.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The rows over which the changes are averaged.
        step : float, str or mapping, default=None
            How much is added to each column, or to the columns named. "10%" adds a tenth of each
            value, and "sd" the column's standard deviation in X. None is 1, or a power of ten near
            its standard deviation if 1 exceeds its training range. Whatever the step, a column that
            held only 0 and 1 at fit goes from 0 to 1, and a factor from its reference to each
            level.
        level : float, default=0.95
            The confidence level of the intervals, which take the rows as fixed, as the paper does.
        method : {"exact", "taylor"}, default="exact"
            "taylor" is the paper's first-order approximation about a predictor of 0.
        sample_weight : array-like of shape (n_samples,) or 1, default=None
            The weight of each row in the average. After a weighted fit it must be given, and 1
            means equal weights.
        random_effects : {"average", "fitted", "zero"}, default="average"
            "average" describes the population's quantile and odds, and a typical group's shapes.
            "fitted" keeps each row in its own groups, and "zero" describes a typical one.

        Returns
        -------
        report
            Prints as text and shows as HTML. Its ``to_frame()`` is indexed by (`part`, `term`),
            with columns `percent_change`, `lower` and `upper`.
        """
        kept = Table(X).rows
        if drops(self):
            kept = complete_rows([*self._data(X, False, random_effects).columns.values()], kept)
        kept, weights = read_weights(sample_weight, kept)
        require_weights(self._fitted(), weights, len(kept))
        rows = self._rows(take_rows(X, kept), random_effects=random_effects)
        return percent_changes(rows, step, level, method, weights, random_effects)
