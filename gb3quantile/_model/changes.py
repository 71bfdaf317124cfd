"""The average change between two predictions, with its delta-method interval."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .rows import Rows, length
from .wald import critical_value, two_sided

_DIFFERENCE = 1e-4  # of a predictor; it balances truncation against the mean's own error


class Change(NamedTuple):
    """An estimate and its inference."""

    estimate: float
    std_error: float
    p_value: float
    lower: float
    upper: float


class Prediction(NamedTuple):
    """A quantile or the mean on some rows, and its derivative in each of their predictors."""

    rows: Rows
    values: Array
    slopes: dict[str, Array]

    @classmethod
    def of(cls, rows: Rows, tau: float | None) -> "Prediction":
        """Predict the tau-quantile or, for None, the mean."""
        model, etas, slopes = rows.model, rows.predictors, {}

        def predict(changed: dict[str, Array]) -> Array:
            fitted = model.family.distribution(etas | changed, rows.data.n_rows)
            return fitted.mean() if tau is None else fitted.quantile(tau)

        alone = tau == model.family.tau and not any(model.sample.boundary_counts)
        for name in () if model.root is None else ["mu"] if alone else etas:
            step = _DIFFERENCE * np.maximum(np.abs(etas[name]) / 10, 1)
            slopes[name] = (
                predict({name: etas[name] + step}) - predict({name: etas[name] - step})
            ) / (2 * step)
        return cls(rows, predict({}), slopes)

    def errors(self, by_row: Array) -> list[dict[str, Array]]:
        """Return the errors of the sum of `by_row` times the values."""
        pulls = {name: by_row * slope for name, slope in self.slopes.items()}
        return [
            self.rows.errors(self.rows.gradient(name, pull), name, pull)
            for name, pull in pulls.items()
        ]


def moved_coefficients(
    start: Rows, end: Rows, names: list[str], position: int | None = None
) -> Array:
    """Mark the coefficients whose design columns differ between two versions of some rows."""
    generic = np.linspace(1, 2, start.data.n_rows)  # no change is likely to cancel in this sum
    pairs = ((rows.gradient(name, generic, position) for rows in (start, end)) for name in names)
    return np.any([first != second for first, second in pairs], axis=0)


def infer(rows: Rows, met: Array, value: float, error: float, level: float) -> Change:
    """Return the test and the interval of a value that rests on the coefficients `met`."""
    model = rows.model
    df, error = (
        model.dfs[met].min(initial=model.df),
        np.nan if model.uninformed[met].any() else error,
    )
    margin = error * critical_value(level, df)
    p_value = float(two_sided(np.array(value / error), df)) if error > 0 else np.nan
    return Change(value, error, p_value, value - margin, value + margin)


def in_percent(log_ratio: Change) -> Change:
    """Turn a change in a log into a percentage."""
    with np.errstate(over="ignore"):
        estimate, lower, upper = 100 * np.expm1(
            [log_ratio.estimate, log_ratio.lower, log_ratio.upper]
        )
    return Change(estimate, (100 + estimate) * log_ratio.std_error, log_ratio.p_value, lower, upper)


def average_change(
    start: Prediction, end: Prediction, shares: Array, percent: bool, level: float
) -> Change:
    """Average each row's difference, or its percentage change. The shares sum to 1."""
    value, on_start, on_end = float(shares @ (end.values - start.values)), -shares, shares
    if percent:
        if (base := (shares > 0) & ((start.values <= 0) | (end.values < 0))).any():
            raise ValueError(
                f"A percentage change needs a positive prediction, and some are not. "
                f"{start.rows.data.rows.first(base, start.values)} Use scale='difference'."
            )
        before = np.where(shares > 0, start.values, 1.0)
        ratio = max(float(shares @ (end.values / before)), 1e-300)
        value, on_end = np.log(ratio), shares / before / ratio
        on_start = -on_end * end.values / before
    error = length(*start.errors(on_start), *end.errors(on_end)) if start.slopes else np.nan
    met = moved_coefficients(start.rows, end.rows, list(start.slopes) or ["mu"])
    unmoved = not value and np.array_equal(start.values, end.values)
    change = infer(start.rows, met, value, 0.0 if unmoved and start.slopes else error, level)
    return in_percent(change) if percent else change
