"""The engine behind effects and adjusted predictions: averages of predictions and of their changes.

A contrast gives two versions of some rows, with the predictions f_i and g_i. With shares s_i that
sum to 1, the estimate is ``sum s_i (g_i - f_i)``, or for a percentage ``log sum s_i g_i / f_i``.
An adjusted prediction is ``sum s_i f_i``, the predictive margin of Graubard and Korn (1999).
The standard error is the delta method's, ``|| gradient' root ||``, with the rows taken as fixed.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from .._distributions.bounded import Conditional
from .._fitting.degrees_of_freedom import satterthwaite
from .._likelihood.inflated import BOUNDARY_PARTS
from .._model.errors import PredictorErrors
from .._model.estimability import undetermined_changes
from .._model.model import Model
from .._model.rows import Rows
from .._typing import Array
from .._warnings import InferenceWarning, warn
from . import jumps
from .slopes import Slopes, population_df
from .wald import critical_value, two_sided

Target = (
    float | str
)  # the level of a quantile, "mean", or "zero" or "one" for a bound's probability

_DIFFERENCE = 1e-4  # of a predictor; it balances truncation against the mean's own error
_LONGEST_SECANT = 3.0  # of the log-odds of a bound, whose error is huge under separation
_LARGEST_ERROR = 2.0  # of a change in the log-odds of mu, for the delta method to hold


def value_of(fitted: Conditional, target: Target) -> Array:
    """Return each row's target."""
    if not isinstance(target, str):
        return fitted.quantile(target)
    return fitted.mean() if target == "mean" else fitted.masses[1 + BOUNDARY_PARTS.index(target)]


def parts_for(model: Model, target: Target) -> list[str]:
    """Return the parts that can bear on a target."""
    return [x for x in model.parts if target not in BOUNDARY_PARTS or x in BOUNDARY_PARTS]


class Prediction(NamedTuple):
    """Some quantity on each row, and its derivative in each predictor that it depends on."""

    rows: Rows
    values: Array
    slopes: dict[str, Array]
    variance_slopes: Mapping[str, Array] = MappingProxyType({})  # over all groups; see `Slopes`
    tau: float | None = None  # if it is a quantile
    near_jumps: Mapping[str, Array] = MappingProxyType({})  # by bound, a mask with some rows

    @classmethod
    def of(cls, rows: Rows, target: Target) -> Self:
        """Predict a target. Slopes are central differences.

        A quantile all but jumps onto a bound as that bound's probability passes tau. No derivative
        sees this, so a row whose jump lies within its predictor's error takes the secant across it.
        """
        model, etas = rows.model, rows.predictors
        parts = parts_for(model, target)

        def predict(changed: dict[str, Array]) -> Array:
            return value_of(rows.distribution_at(changed, {}), target)

        if rows.averages:
            slopes, of_variances = Slopes.joined(
                [Slopes.of(x, partial(value_of, target=target), parts) for x in rows.chunks()]
            )
        else:
            slopes, of_variances = {}, {}
            names = [name for name in parts if name in etas]
            for name in names[:1] if model.is_mu(target) or model.root is None else names:
                step = _DIFFERENCE * np.maximum(np.abs(etas[name]) / 10, 1)
                above, below = (predict({name: etas[name] + x}) for x in (step, -step))
                slopes[name] = (above - below) / (2 * step)
        tau, near = None if isinstance(target, str) else target, dict[str, Array]()
        can_jump = tau is not None and model.root is not None
        for name in sorted(set(slopes) & set(BOUNDARY_PARTS)) if can_jump else ():
            own = rows.under("zero") if rows.averages else rows
            errors = [np.linalg.norm(PredictorErrors(x).root(name), axis=0) for x in own.chunks()]
            step = np.clip(2 * np.concatenate(errors), _DIFFERENCE, _LONGEST_SECANT)
            above, below = (predict({name: etas[name] + x}) for x in (step, -step))
            crosses = np.isin(above, model.family.bounds) != np.isin(below, model.family.bounds)
            slopes[name] = np.where(crosses, (above - below) / (2 * step), slopes[name])
            near |= {name: crosses} if crosses.any() else {}
        return cls(rows, predict({}), slopes, of_variances, tau, near)

    def logged(self) -> Self:
        """Return the log of the quantity. A value that is not positive gives minus infinity."""
        positive = self.values > 0
        values = np.where(positive, self.values, 1.0)
        first, second = ({k: x / values for k, x in each.items()} for each in self[2:4])
        logs = np.where(positive, np.log(values), -np.inf)
        return self._replace(values=logs, slopes=first, variance_slopes=second, near_jumps={})


class Change(NamedTuple):
    """An estimate and its inference. By default, one that is not estimable."""

    estimate: float = np.nan
    std_error: float = np.nan
    p_value: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


class Estimate(NamedTuple):
    """An average, with the loadings of its error on the independent components of the fit."""

    value: float = np.nan
    root: Array = np.full(1, np.nan)
    df: float = np.inf
    is_log_ratio: bool = False  # if so, it is reported as a percentage
    remainder: float = 0.0  # a further standard error, taken as independent of every other
    least: float = -np.inf  # where its interval is cut off

    @property
    def std_error(self) -> float:
        """That of `value`."""
        return float(np.hypot(np.linalg.norm(self.root), self.remainder))

    def _as_reported(self) -> "Estimate":
        if not self.is_log_ratio:
            return self
        with np.errstate(over="ignore"):
            percent = 100 * np.expm1(self.value)
        return Estimate(percent, (100 + percent) * self.root, self.df)

    def minus(self, other: "Estimate") -> "Estimate":
        """Return the difference from another of the same fit; for percentages, in points."""
        a, b = self._as_reported(), other._as_reported()
        remainder = np.hypot(a.remainder, b.remainder)
        return Estimate(a.value - b.value, a.root - b.root, min(a.df, b.df), False, remainder)

    def tested(self, level: float) -> Change:
        """Return it with Wald's test of 0 and interval, which are formed on any log."""
        value, error, shown = self.value, self.std_error, self._as_reported()
        ends = value + np.array([-1, 1]) * error * critical_value(level, self.df)
        p_value = float(two_sided(np.array(value / error), self.df)) if error > 0 else np.nan
        with np.errstate(over="ignore"):
            lower, upper = 100 * np.expm1(ends) if self.is_log_ratio else ends
        return Change(shown.value, shown.std_error, p_value, np.maximum(lower, self.least), upper)


NOT_ESTIMABLE = (
    "A result without an estimate is not estimable: it needs a combination of values that the "
    "training rows lack, such as an empty cell of an interaction, or one aliased column moving "
    "without the others. Drop the aliased terms, or average over only the rows that have the data."
)


def parts_behind(prediction: Prediction) -> list[str]:
    """Return the parts that a prediction depends on."""
    feeding = prediction.rows.model.feeding
    return list(dict.fromkeys(part for name in prediction.slopes for part in feeding(name)))


def moved_coefficients(start: Prediction, end: Prediction, columns: set[int]) -> Array:
    """Mark the coefficients whose design columns differ, given the `columns` of X that do."""
    model = start.rows.model
    generic = np.linspace(1, 2, len(start.values))  # no change is likely to cancel in this sum
    moved = np.zeros(len(model.coef), dtype=bool)
    for part in parts_behind(start):
        for term, span in model.parts[part].blocks:
            if columns.intersection(term.sources):
                first, second = (term.gradient(x.rows.data, generic) for x in (start, end))
                moved[model.spans[part]][span] = first != second
    return moved


def undetermined(start: Rows, end: Rows, parts: Sequence[str], with_dropped: bool) -> Array:
    """Mark the rows whose change is not estimable; see `estimability` for `with_dropped`."""
    model, marked = start.model, np.zeros(start.data.n_rows, dtype=bool)
    for part in parts if model.aliased.any() else ():
        marked |= undetermined_changes(model.parts[part], start.data, end.data, with_dropped)
        marked |= start.undetermined([part])
    return marked


def _error_root(versions: Sequence[tuple[Array, Prediction]], moved: Array) -> Array:
    """Return that of a sum over versions of the rows, each of its values times their weights."""
    first = versions[0][1]
    model, each = first.rows.model, [version.rows for _, version in versions]
    gradient, common = np.zeros(len(model.coef)), np.zeros(model.require_root().shape[1])
    further = np.zeros(model.n_further)
    for name in first.slopes:
        slopes = [weights * version.slopes[name] for weights, version in versions]
        pairs, total = list(zip(each, slopes, strict=True)), np.sum(slopes, axis=0)
        for part in model.feeding(name):
            of_part, moved_in_part = gradient[model.spans[part]], moved[model.spans[part]]
            for term, span in model.parts[part].blocks:
                if moved_in_part[span].any():
                    of_part[span] += sum(term.gradient(rows.data, x) for rows, x in pairs)
                else:
                    of_part[span] += term.gradient(first.rows.data, total)
        for k, group, _ in first.rows.groups_in(model.feeding(name)):
            by_effect = sum(
                group.design(rows.groups[k], rows.loadings[k]).T @ x for rows, x in pairs
            )
            common += by_effect @ group.common_root
            further += group.further_root(model.n_further).T @ by_effect
    for weights, version in versions:
        for part, slope in version.variance_slopes.items():
            for k, group, _ in version.rows.groups_in([part]):
                x = version.rows.loadings[k]
                common += np.tensordot(x * weights * slope @ x.T, group.require_covariance_root())
    return np.r_[common + gradient @ model.require_root(), further]


def _errors(versions: Sequence[tuple[Array, Prediction]], moved: Array) -> tuple[Array, float]:
    """Return the `_error_root`, and the `Estimate.remainder` for jumps onto a bound."""
    root, tau = _error_root(versions, moved), versions[0][1].tau
    if tau is None or not any(x.near_jumps for _, x in versions):
        return root, 0.0
    each = [jumps.Version(x.rows, weights, x.slopes, x.near_jumps) for weights, x in versions]
    return root, jumps.remainder(root, each, tau)


def warn_of_saturation(
    start: Prediction, end: Prediction, moved: Array, shares: Array, change: Estimate, name: str
) -> None:
    """Warn of an effect that is significant only because the link is flat where mu is moved to.

    The delta method's error vanishes there, however little the data say of the predictor.
    """
    if "mu" not in start.slopes or not change.tested(0.95).p_value < 0.05:
        return
    link, versions = start.rows.model.family.link("mu"), []
    for rows in (start.rows, end.rows):
        log_odds, slope, _ = link.forward(rows.predictors["mu"])
        versions.append(Prediction(rows, log_odds, {"mu": np.asarray(slope)}))
    value = np.sum(shares * (versions[1].values - versions[0].values))
    error = float(
        np.linalg.norm(_error_root([(-shares, versions[0]), (shares, versions[1])], moved))
    )
    if error > max(_LARGEST_ERROR, abs(value) / 3):
        warn(
            f"The data hardly determine the effect of {name!r}: it moves the log-odds of mu by "
            f"{value:.3g}, with a standard error of {error:.3g}. Its interval is far too narrow, "
            "since mu is pushed against a bound. Use a smaller step, or average over only rows "
            "whose moved values the data cover.",
            InferenceWarning,
        )


def _change(value: float, versions: Sequence[tuple[Array, Prediction]], moved: Array) -> Estimate:
    """Return a change with its error, given its derivative in each version's values.

    One that is 0 in every row is exactly 0, unless that is because both versions are on a bound
    which they might leave.
    """
    (weights, start), (of_end, end) = versions
    model, counted = start.rows.model, (weights != 0) | (of_end != 0)

    def differ(first: Array, second: Array) -> bool:
        return bool(np.any(counted & (first != second)))

    etas = ((start.rows.predictors[name], end.rows.predictors[name]) for name in start.slopes)
    can_jump = (start.near_jumps or end.near_jumps) and any(differ(*pair) for pair in etas)
    root, remainder = np.full(1, np.nan), 0.0
    if model.root is not None and not model.uninformed[moved].any():
        root = np.zeros(1)
        if can_jump or differ(start.values, end.values):
            root, remainder = _errors(versions, moved)
    df = model.dfs[moved].min(initial=min(model.df, population_df(start.rows)))
    return Estimate(value, root, df, False, remainder)


def average_percent_change(
    start: Prediction, end: Prediction, moved: Array, shares: Array
) -> Estimate:
    """Return it, from the log of the ratio, or from the ratio itself if that may fall to 0.

    If the start may fall to 0 too, the ratio may also be huge, which only its log allows for.
    """
    counted, ends = shares > 0, (start, end)
    may_rise, may_fall = (np.any(counted & x.near_jumps.get("zero", False)) for x in ends)
    if not may_fall or (may_rise and end.values[counted].any()):
        return average_change(start.logged(), end.logged(), moved, shares, True)
    before = np.where(counted, start.values, 1.0)
    ratios, weights = end.values / before, 100 * shares / before
    value = 100 * float(shares @ (ratios - 1))
    return _change(value, [(-weights * ratios, start), (weights, end)], moved)._replace(least=-100)


def average_change(
    start: Prediction, end: Prediction, moved: Array, shares: Array, percent: bool
) -> Estimate:
    """Return the average change. For a `percent` change the predictions are logs.

    `moved` is the mask of `moved_coefficients`.
    """
    counted = shares > 0
    with np.errstate(invalid="ignore"):
        changes = np.where(counted, end.values - start.values, 0.0)
        if percent and changes.any():  # no change must give exactly 0
            value = float(logsumexp(changes[counted], b=shares[counted]))
            shares = np.nan_to_num(shares * np.exp(changes - value))  # d value / d changes
        else:
            value = float(shares @ changes)
    return _change(value, [(-shares, start), (shares, end)], moved)._replace(is_log_ratio=percent)


def _degrees_of_freedom(model: Model, root: Array) -> float:
    """Return Satterthwaite's for one `_error_root`, as `PredictorErrors` does for each row."""
    if model.sample.n_clusters or not root.any():
        return model.df
    common, further = np.split(root, [model.require_root().shape[1]])
    known, shares = slice(len(common) - model.n_smoothing), []
    for _, group in (x for x in model.groups if np.isfinite(x[1].df)):
        covariances = group.common_root[:, known] @ common[known]
        covariances = covariances + group.further_root(model.n_further) @ further
        shares.append((np.minimum(covariances @ covariances / (root @ root), 1), group.df))
    return float(satterthwaite(shares, model.df)) if shares else model.df


def average(prediction: Prediction, shares: Array) -> Estimate:
    """Return the average prediction."""
    rows, model, value = prediction.rows, prediction.rows.model, float(shares @ prediction.values)
    if model.root is None or shares[rows.uninformed(parts_behind(prediction))].any():
        return Estimate(value)
    root, remainder = _errors([(shares, prediction)], np.zeros(len(model.coef), dtype=bool))
    df = min(_degrees_of_freedom(model, root), population_df(rows))
    return Estimate(value, root, df, False, remainder)
