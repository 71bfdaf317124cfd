"""The engine behind `effects` and `marginal_effects`: the average change between two predictions.

A contrast gives two versions of some rows, with the predictions f_i and g_i. With shares s_i that
sum to 1, the estimate is ``sum s_i (g_i - f_i)``, or for a percentage ``log sum s_i g_i / f_i``.
Its standard error is the delta method's, ``|| gradient' root ||``, with the rows taken as fixed.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from .._arguments import is_number
from .._likelihood.inflated import BOUNDARY_PARTS
from .._math.conditional import Conditional
from .._model.errors import PredictorErrors
from .._model.estimability import undetermined_changes
from .._model.rows import Rows
from .._typing import Array
from .._warnings import InferenceWarning, warn
from .slopes import Slopes, population_df
from .wald import critical_value, two_sided

_DIFFERENCE = 1e-4  # of a predictor; it balances truncation against the mean's own error
_LONGEST_SECANT = 3.0  # of the log-odds of a bound, whose error is huge under separation
_LARGEST_ERROR = 2.0  # of a change in the log-odds of mu, for the delta method to hold


class Contrast(NamedTuple):
    """A column goes from one value to another. If `before` is None, `after` is added to it."""

    words: str
    before: Any
    after: Any


def contrasts(
    levels: Sequence[Any] | None, binary: bool, step: float, pairwise: bool = False
) -> list[Contrast]:
    """Return a factor's contrasts, a 0/1 column's switch, or a number's step."""
    if levels is not None:
        pairs = combinations(levels, 2) if pairwise else ((levels[0], x) for x in levels[1:])
        return [Contrast(f"{after} vs {before}", before, after) for before, after in pairs]
    return [Contrast("0 to 1", 0, 1) if binary else Contrast(f"{step:+.4g}", None, step)]


def read_steps(step: Any, position_of: Callable[[Any], int]) -> Mapping[int, float]:
    """Return the step of any column, by its position."""
    named, usual = (step, 1.0) if isinstance(step, Mapping) else ({}, step)
    if bad := [value for value in (usual, *named.values()) if not is_number(value)]:
        raise ValueError(
            f"step must be a finite number, or map columns to such; got {bad[0]!r}. For a date, "
            "give a number of days."
        )
    return defaultdict(lambda: float(usual), {position_of(k): float(x) for k, x in named.items()})


class Prediction(NamedTuple):
    """Some quantity on each row, and its derivative in each predictor that it depends on."""

    rows: Rows
    values: Array
    slopes: dict[str, Array]
    variance_slopes: Mapping[str, Array] = MappingProxyType({})  # over all groups; see `Slopes`

    @classmethod
    def of(cls, rows: Rows, tau: float | None) -> Self:
        """Predict the tau-quantile or, for None, the mean. Slopes are central differences.

        A quantile all but jumps onto a bound as that bound's probability passes tau. No derivative
        sees this, so a row whose jump lies within its predictor's error takes the secant across it.
        """
        model, etas = rows.model, rows.predictors

        def target(fitted: Conditional) -> Array:
            return fitted.mean() if tau is None else fitted.quantile(tau)

        def predict(changed: dict[str, Array]) -> Array:
            return target(rows.distribution_at(changed, {}))

        if rows.averages:
            slopes, of_variances = Slopes.joined(
                [Slopes.of(x, target, model.parts) for x in rows.chunks()]
            )
        else:
            slopes, of_variances = {}, {}
            for name in ["mu"] if model.is_mu(tau) or model.root is None else etas:
                step = _DIFFERENCE * np.maximum(np.abs(etas[name]) / 10, 1)
                above, below = (predict({name: etas[name] + x}) for x in (step, -step))
                slopes[name] = (above - below) / (2 * step)
        for name in set(slopes) & set(BOUNDARY_PARTS) if tau and model.root is not None else ():
            own = rows.under("zero") if rows.averages else rows
            errors = [np.linalg.norm(PredictorErrors(x).root(name), axis=0) for x in own.chunks()]
            step = np.clip(2 * np.concatenate(errors), _DIFFERENCE, _LONGEST_SECANT)
            above, below = (predict({name: etas[name] + x}) for x in (step, -step))
            jumps = np.isin(above, model.family.bounds) != np.isin(below, model.family.bounds)
            slopes[name] = np.where(jumps, (above - below) / (2 * step), slopes[name])
        return cls(rows, predict({}), slopes, of_variances)

    def logged(self) -> Self:
        """Return the log of the quantity. A value that is not positive gives minus infinity."""
        positive = self.values > 0
        values = np.where(positive, self.values, 1.0)
        first, second = ({k: x / values for k, x in each.items()} for each in self[2:])
        logs = np.where(positive, np.log(values), -np.inf)
        return self._replace(values=logs, slopes=first, variance_slopes=second)


class Change(NamedTuple):
    """An estimate and its inference. By default, one that is not estimable."""

    estimate: float = np.nan
    std_error: float = np.nan
    p_value: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


NOT_ESTIMABLE = (
    "An effect without an estimate is not estimable: it needs a combination of values that the "
    "training rows lack, such as an empty cell of an interaction, or one aliased column moving "
    "without the others. Drop the aliased terms, or average over only the rows that have the data."
)


def moved_coefficients(start: Prediction, end: Prediction, columns: set[int]) -> Array:
    """Mark the coefficients whose design columns differ, given the `columns` of X that do."""
    model = start.rows.model
    generic = np.linspace(1, 2, len(start.values))  # no change is likely to cancel in this sum
    moved = np.zeros(len(model.coef), dtype=bool)
    for part in {part for name in start.slopes for part in model.feeding(name)}:
        for term, span in model.parts[part].blocks:
            if columns.intersection(term.sources):
                first, second = (term.gradient(x.rows.data, generic) for x in (start, end))
                moved[model.spans[part]][span] = first != second
    return moved


def undetermined(start: Prediction, end: Prediction, with_dropped: bool) -> Array:
    """Mark the rows whose change is not estimable; see `estimability` for `with_dropped`."""
    model, marked = start.rows.model, np.zeros(len(start.values), dtype=bool)
    parts = {part for name in start.slopes for part in model.feeding(name)}
    for part in parts if model.aliased.any() else ():
        marked |= undetermined_changes(
            model.parts[part], start.rows.data, end.rows.data, with_dropped
        )
        marked |= start.rows.undetermined([part])
    return marked


def _std_error(start: Prediction, end: Prediction, shares: Array, moved: Array) -> float:
    """Return that of the sum of `shares` times the change in each row's value."""
    model = start.rows.model
    gradient, common = np.zeros(len(model.coef)), np.zeros(model.require_root().shape[1])
    further = np.zeros(model.n_further)
    for name in start.slopes:
        before, after = shares * start.slopes[name], shares * end.slopes[name]
        change = after - before
        for part in model.feeding(name):
            of_part, moved_in_part = gradient[model.spans[part]], moved[model.spans[part]]
            for term, span in model.parts[part].blocks:
                if moved_in_part[span].any():
                    by_term = term.gradient(end.rows.data, after)
                    by_term = by_term - term.gradient(start.rows.data, before)
                else:
                    by_term = term.gradient(start.rows.data, change)
                of_part[span] += by_term
        for k, group, _ in start.rows.groups_in(model.feeding(name)):
            first, second = (
                group.design(x.rows.groups[k], x.rows.loadings[k]) for x in (start, end)
            )
            by_effect = second.T @ after - first.T @ before
            common += by_effect @ group.common_root
            further += group.further_root(model.n_further).T @ by_effect
    for sign, version in ((-1, start), (1, end)):
        for part, slope in version.variance_slopes.items():
            for k, group, _ in version.rows.groups_in([part]):
                x = version.rows.loadings[k]
                common += sign * np.tensordot(
                    x * shares * slope @ x.T, group.require_covariance_root()
                )
    return float(np.linalg.norm(np.r_[common + gradient @ model.require_root(), further]))


def warn_of_saturation(
    start: Prediction, end: Prediction, moved: Array, shares: Array, change: Change, name: str
) -> None:
    """Warn of an effect that is significant only because the link is flat where mu is moved to.

    The delta method's error vanishes there, however little the data say of the predictor.
    """
    if "mu" not in start.slopes or not change.p_value < 0.05:
        return
    link, versions = start.rows.model.family.link("mu"), []
    for rows in (start.rows, end.rows):
        log_odds, slope, _ = link.forward(rows.predictor("mu"))
        versions.append(Prediction(rows, log_odds, {"mu": np.asarray(slope)}))
    value = np.sum(shares * (versions[1].values - versions[0].values))
    error = _std_error(versions[0], versions[1], shares, moved)
    if error > max(_LARGEST_ERROR, abs(value) / 3):
        warn(
            f"The data hardly determine the effect of {name!r}: it moves the log-odds of mu by "
            f"{value:.3g}, with a standard error of {error:.3g}. Its interval is far too narrow, "
            "since mu is pushed against a bound. Use a smaller step, or average over only rows "
            "whose moved values the data cover.",
            InferenceWarning,
        )


def average_change(
    start: Prediction, end: Prediction, moved: Array, shares: Array, percent: bool, level: float
) -> Change:
    """Return the average change, with its test and interval.

    `moved` is the mask of `moved_coefficients`. For a `percent` change the predictions are logs,
    and the interval is formed on the log of the mean ratio.
    """
    model, counted = start.rows.model, shares > 0
    with np.errstate(invalid="ignore"):
        changes = np.where(counted, end.values - start.values, 0.0)
        if percent and changes.any():  # no change must give exactly 0
            value = float(logsumexp(changes[counted], b=shares[counted]))
            shares = np.nan_to_num(shares * np.exp(changes - value))  # d value / d changes
        else:
            value = float(shares @ changes)
    error = np.nan
    if model.root is not None and not model.uninformed[moved].any():
        error = _std_error(start, end, shares, moved) if changes.any() else 0.0
    df = model.dfs[moved].min(initial=min(model.df, population_df(start.rows)))
    margin = error * critical_value(level, df)
    p_value = float(two_sided(np.array(value / error), df)) if error > 0 else np.nan
    if not percent:
        return Change(value, error, p_value, value - margin, value + margin)
    with np.errstate(over="ignore"):
        estimate, lower, upper = 100 * np.expm1([value, value - margin, value + margin])
    return Change(estimate, (100 + estimate) * error, p_value, lower, upper)
