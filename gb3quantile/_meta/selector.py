"""Choosing which columns enter which part of the model."""

from dataclasses import KW_ONLY, dataclass
from functools import wraps
from typing import Any, Self

from sklearn.base import clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .. import _arguments as check
from .. import _progress as progress
from .._estimators.base import BaseRegressor
from .._estimators.binomial_regressor import BinomialGB3QuantileRegressor
from .._estimators.inflated_regressor import InflatedGB3QuantileRegressor
from .._estimators.parameters import read_settings
from .._reports.layout import printable
from .._tables.dates import sole_date
from .._tables.table import Table
from .._tables.vectors import read_y
from .._terms.formula.parts import is_formula
from .._terms.variable import formula_of
from .._training.settings import Settings
from .._typing import Array
from .elimination import Choice, Choices, Elimination, Step, terms_of
from .wrapper import Wrapper

# Four columns in three parts, which takes minutes. One more column takes eight times as long.
MAX_MODELS = 4096


def _delegate(name: str) -> Any:
    """Return a method that calls the chosen model's method of this name."""
    classes = InflatedGB3QuantileRegressor, BinomialGB3QuantileRegressor

    @wraps(next(getattr(cls, name) for cls in classes if hasattr(cls, name)))
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        check_is_fitted(self)
        return getattr(self.best_estimator_, name)(*args, **kwargs)

    return available_if(lambda self: hasattr(self._inner(), name))(method)


@dataclass(frozen=True)
class _Spelling:
    """How to write terms for the user. Nothing that is written here is read back."""

    names: list[str] | None
    formulas: dict[str, bool]  # for each part, whether the user gave it a formula

    def key(self, choice: Choice) -> str | int:
        """Return a term's label, or a column's position if it has no name to itself."""
        part, term = choice
        named = self.formulas[part] or (self.names or []).count(term.label) == 1
        return term.label if named else term.sources[0]

    def selected(self, choices: Choices) -> dict[str, list[str | int]]:
        return {part: [self.key(c) for c in choices if c[0] == part] for part in self.formulas}

    def params(self, choices: Choices) -> dict[str, Any]:
        """Return the parameters with which a user would ask for these terms."""
        return {
            f"{part}_features": formula_of(terms_of(choices, part)) if self.formulas[part] else keys
            for part, keys in self.selected(choices).items()
        }


def _in_words(step: Step) -> str:
    what = "fitted the full model"
    if step.removed:
        what = f"removed {step.removed[1].label} from {step.removed[0]}"
    return f"{printable(what)}: AIC {step.trial.model.aic:.2f}"


def _record(number: int, step: Step, spelling: _Spelling) -> dict[str, Any]:
    trial = step.trial
    return {
        "step": number,
        "part": step.removed[0] if step.removed else None,
        "column": spelling.key(step.removed) if step.removed else None,
        "rule": step.rule,
        "p_value": step.p_value,
        "log_likelihood": trial.model.comparable_log_likelihood,
        "aic": trial.model.aic,
        "bic": trial.model.bic,
        "converged": trial.model.outcome.failure is None,
        "unbounded": trial.model.outcome.unbounded,
        "selected": spelling.selected(trial.choices),
    }


@dataclass(eq=False, repr=False)
class GB3CovariateSelector(Wrapper):
    """Select columns for all the parts of a GB3 model at once, then predict with the result.

    A factor, or any term of a formula, enters or leaves a part whole, and so does each effect of a
    bracket such as ``(1 + x | g)``. A main effect stays while its interaction does. A random slope
    keeps its fixed slope and its groups' intercept. Only AIC or BIC can remove a random intercept,
    since the other terms' p-values rest on it. P-values and intervals of the chosen model take no
    account of the selection and are optimistic; cross-validate the selector to judge it.

    An automatic precision follows mu's columns, so AIC and BIC keep a column that moves either.

    Parameters
    ----------
    estimator : GB3 estimator, default=None
        The full model: its column assignments are the candidates. None means every column in mu,
        alpha and beta.
    method : {"backward", "exhaustive"}, default="backward"
        Remove one column from one part at a time, or fit every subset. The exhaustive search
        needs "aic" or "bic", and refuses more than 4,096 models.
    criterion : {"pvalue", "aic", "bic"}, default="pvalue"
        Remove the column with the largest p-value while that exceeds `threshold`, or the one
        whose removal lowers the criterion most.
    threshold : float, default=0.05
        The significance level, for ``criterion="pvalue"``.
    n_jobs : int, default=None
        The number of joblib workers. Results do not depend on it.
    verbose : int, default=0
        Print progress if positive.

    Attributes
    ----------
    selected_ : dict
        Maps each part to its columns: names, or positions if X has no names. For a part that was
        given a formula, the labels of its terms.
    best_estimator_ : estimator
        The fitted model with those columns. It takes the whole of X.
    history_ : list of dict
        The full model, then each step or each subset. The keys are `step`, `part` and `column`
        (removed), `rule`, `p_value`, `log_likelihood`, `aic`, `bic`, `converged`, `unbounded` and
        `selected`. With sampling weights, the log-likelihood and the criteria are for weights
        scaled to average 1.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had names.

    Notes
    -----
    P-values are Wald's, from the estimator's covariance. Where there is none, an aliased column
    goes first, and a column of an unbounded part gets a likelihood-ratio p-value from a fit
    without it. So does a random slope, against the reference of `likelihood_ratio_test`. A model
    that did not converge, or has overfitted shapes, loses a shape column whatever the criterion
    says.

    Examples
    --------
    >>> from gb3quantile import GB3CovariateSelector
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(2000, random_state=0)
    >>> GB3CovariateSelector(criterion="bic").fit(X, y).selected_
    {'mu': [0, 1], 'alpha': [0, 1], 'beta': [2]}
    """

    _default_params = {"alpha_features": "all", "beta_features": "all"}

    estimator: Any = None
    _: KW_ONLY
    method: str = "backward"
    criterion: str = "pvalue"
    threshold: float = 0.05
    n_jobs: int | None = None
    verbose: int = 0

    def _check(self, inner: Any) -> None:
        check.choice(self.method, "method", ("backward", "exhaustive"))
        check.choice(self.criterion, "criterion", ("pvalue", "aic", "bic"))
        check.probability(self.threshold, "threshold")
        if not isinstance(inner, BaseRegressor):
            raise ValueError(
                f"estimator must be a GB3 estimator; got {type(inner).__name__}. "
                "To preprocess, make the selector the last step of the Pipeline."
            )

    def _candidates(self, settings: Settings) -> Choices:
        """Return each term of each part of the full model."""
        choices = tuple(dict.fromkeys((p, t) for p, terms in settings.terms.items() for t in terms))
        if self.method == "exhaustive" and 2 ** len(choices) > MAX_MODELS:
            size = f"{2 ** len(choices):,}" if len(choices) < 64 else f"2**{len(choices)}"
            raise ValueError(
                f"The exhaustive search would fit {size} models, and the limit is {MAX_MODELS:,}. "
                "Use method='backward', or assign fewer columns in the estimator."
            )
        if self.criterion == "pvalue" and self.method == "exhaustive":
            raise ValueError("method='exhaustive' needs criterion='aic' or criterion='bic'.")
        if self.criterion == "pvalue" and settings.cov_type is None:
            raise ValueError("criterion='pvalue' needs a covariance; do not set cov_type=None.")
        return choices

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Select the columns, and fit the chosen model. Only that model's warnings are raised.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns.
        y : array-like of shape (n_samples,)
            The response.
        **fit_params : dict
            `sample_weight` and `clusters`, for every fit.

        Returns
        -------
        self
            The fitted selector.
        """
        inner, table = self._inner(), Table(X)
        self._check(inner)
        routed = self._routed(fit_params)
        settings, rows, _ = read_settings(inner, table, y, routed.get("sample_weight"))
        choices = self._candidates(settings)
        if settings.finds_time:  # the time must stay when the last term of its column goes
            used = {j: table.column(j, rows) for _, term in choices for j in term.sources}
            if (time := sole_date(used)) is not None:
                inner = clone(inner).set_params(time=table.name(time) if table.names else time)
        if settings.n_dropped:  # every candidate must lose the same rows, or none would compare
            y = rows.spread(read_y(y, rows).values)
        parts = [p for p in settings.terms if settings.terms[p] or p not in settings.family.shared]
        parts = [part for part in parts if part not in settings.automatic]
        # The kind of fit must not change when the last smooth goes, or a shape's last column.
        if settings.is_model_based and settings.reml:
            inner = clone(inner).set_params(method="reml")
        if (
            settings.is_model_based
            and (name := settings.family.automatic)
            and not settings.terms[name]
        ):
            inner = clone(inner).set_params(**{f"{name}_features": None})
        elif settings.is_model_based and not settings.reml:
            inner = clone(inner).set_params(method="ml")
        search = Elimination(inner, parts, X, y, routed, self.criterion, self.n_jobs)
        with progress.shown(self.verbose, type(self).__name__):
            if self.method == "exhaustive":
                steps = search.exhaustive(choices)
                best = min((step.trial for step in steps), key=search.rank).choices
            else:
                steps = []
                for step in search.backward(choices, self.threshold):
                    steps.append(step)
                    progress.stage(_in_words(step))
                best = steps[-1].trial.choices
        formulas = {p: is_formula(getattr(inner, f"{p}_features"), table) for p in parts}
        spelling = _Spelling(table.names, formulas)
        chosen = search.fit(tuple((part, term.as_spelt()) for part, term in best))
        self.best_estimator_ = chosen.set_params(**spelling.params(best))
        self.selected_ = spelling.selected(best)
        self.history_ = [_record(k, step, spelling) for k, step in enumerate(steps)]
        self._adopt_features(chosen)
        return self

    @property
    def feature_importances_(self) -> Array:
        """Those of the chosen model."""
        check_is_fitted(self)
        return self.best_estimator_.feature_importances_

    score = _delegate("score")
    predict = _delegate("predict")
    predict_quantiles = _delegate("predict_quantiles")
    predict_interval = _delegate("predict_interval")
    predict_confidence_interval = _delegate("predict_confidence_interval")
    predict_terms = _delegate("predict_terms")
    predict_params = _delegate("predict_params")
    predict_distribution = _delegate("predict_distribution")
    predict_boundary_proba = _delegate("predict_boundary_proba")
    predict_observed_quantiles = _delegate("predict_observed_quantiles")
    shrunken_rates = _delegate("shrunken_rates")
    predict_mean = _delegate("predict_mean")
    log_likelihood = _delegate("log_likelihood")
    residuals = _delegate("residuals")
    summary = _delegate("summary")
    conf_int = _delegate("conf_int")
    effects = _delegate("effects")
