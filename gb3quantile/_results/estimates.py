"""An estimate with its error, and from those its interval and its test."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri
from scipy.stats.qmc import Sobol

from .._model.model import Model
from .._model.roots import Root
from .._typing import Array
from .wald import critical_value, two_sided

_LOG2_DRAWS, _LOG2_FEWEST, _LOG2_CELLS = 11, 8, 24
_MOST_SOBOL = 64  # dimensions; in more, so few points are no more even than random ones
_FAR = 40.0  # a normal score that no test reaches


@lru_cache(maxsize=1)
def normal_draws(n_components: int) -> Array:
    """Return draws of a model's standard normal components, as (component, draw).

    They are seeded, so a result is the same on every call, and all of one model's results share
    them, so that their differences can be simulated too. Shifted Sobol' points steady the tails.
    """
    log2 = int(np.clip(_LOG2_CELLS - np.log2(n_components), _LOG2_FEWEST, _LOG2_DRAWS))
    uniform = np.random.default_rng(0).uniform(size=(n_components, 2**log2))
    points = Sobol(min(n_components, _MOST_SOBOL), scramble=False).random_base2(log2).T
    uniform[: len(points)] = (points + uniform[: len(points), :1]) % 1
    return ndtri(uniform)


def even_scores(n: int) -> Array:
    """Return the normal scores of n ordered draws."""
    return ndtri((np.arange(n) + 0.5) / n)


def _spread(ordered: Array) -> float:
    """Return the standard error that the central 95% of some draws imply."""
    return float(np.ptp(np.interp([-1.96, 1.96], even_scores(len(ordered)), ordered))) / 3.92


class _Numbers(NamedTuple):
    estimate: float = np.nan
    std_error: float = np.nan
    p_value: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


class Result(_Numbers):
    """A row of a report, which unpacks as its five numbers. By default it is not estimable."""

    df: float = np.inf
    limits: tuple[float, float] = (-np.inf, np.inf)  # that its interval cannot pass

    def given(self, df: float, limits: tuple[float, float]) -> Self:
        """Return it, after noting what its interval rests on."""
        self.df, self.limits = df, limits
        return self


@dataclass(frozen=True)
class Estimate:
    """A number with the `Root.vector` of its error, or with simulated values if that misleads."""

    value: float = np.nan
    root: Array = field(default_factory=lambda: np.full(1, np.nan))
    df: float = np.inf
    is_log_ratio: bool = False  # if so, it is reported as a percentage
    simulated: Array | None = None  # at the `normal_draws`; NaN where it is not defined
    borrowed: Array = field(default_factory=lambda: np.zeros((1, 1)))  # as in `Quantity.borrowed`
    sampling: Array = field(default_factory=lambda: np.zeros(1))  # on the units of `RowSampling`
    model: Model | None = None  # on whose components its `root` is, if on those of one

    @cached_property
    def reported(self) -> Self:
        """The same, on the scale on which it is shown."""
        if not self.is_log_ratio:
            return self
        with np.errstate(over="ignore"):
            percent = 100 * np.expm1(self.value)
            draws = None if self.simulated is None else 100 * np.expm1(self.simulated)
        roots = {x: (100 + percent) * getattr(self, x) for x in ("root", "borrowed", "sampling")}
        return replace(self, value=percent, is_log_ratio=False, simulated=draws, **roots)

    @cached_property
    def _ordered(self) -> Array | None:
        draws = np.empty(0) if self.simulated is None else self.simulated
        return np.sort(draws[np.isfinite(draws)]) if np.isfinite(draws).sum() > 1 else None

    @property
    def _own_error(self) -> float:
        return float(np.linalg.norm(self.root)) if self._ordered is None else _spread(self._ordered)

    @property
    def error_of_fit(self) -> float:
        """The standard error at fixed rows. Those of several fits add, as if they moved as one."""
        return self._own_error + float(np.linalg.norm(self.borrowed, axis=1).sum())

    @property
    def error(self) -> float:
        """The whole standard error."""
        return float(np.hypot(self.error_of_fit, np.linalg.norm(self.sampling)))

    @property
    def draws(self) -> Array:
        """Its simulated values, or those that the delta method implies."""
        if self.simulated is not None:
            return self.simulated
        if not (self.root.any() and np.isfinite(self.root).all()):
            return self.value + self.root.sum(keepdims=True)
        return self.value + self.root @ normal_draws(len(self.root))

    def minus(self, other: "Estimate") -> "Estimate":
        """Return the difference from another of the same fit; for percentages, in points.

        What the two share cancels, so the rest of the error may rest on fewer groups or clusters.
        """
        a, b = self.reported, other.reported
        draws = None if a.simulated is None and b.simulated is None else a.draws - b.draws
        others = a.borrowed - b.borrowed, a.sampling - b.sampling
        root, df = a.root - b.root, min(a.df, b.df)
        if (model := a.model or b.model) and root.any() and np.isfinite(root).all():
            df = min(df, Root.of_vector(model, root).degrees_of_freedom().item())
        return Estimate(a.value - b.value, root, df, False, draws, *others, model)

    def tested(self, level: float) -> Result:
        """Return it with its interval and its test of 0, which are Wald's or by percentiles."""
        ends, error = np.array([-1, 1]) * critical_value(level, self.df), self.error
        if (draws := self._ordered) is not None:
            rest = np.sqrt(max(error**2 - self._own_error**2, 0.0))
            scores = np.random.default_rng(1).permutation(even_scores(len(draws)))
            # Draws that tie at an end are on a bound, which no further error can pass.
            limits = np.where(draws[[0, -1]] == draws[[1, -2]], draws[[0, -1]], [-np.inf, np.inf])
            draws = np.sort(np.clip(draws + rest * scores, *limits))
            p_value, ends = self._by_percentiles(draws, ends)
        else:
            p_value = (
                float(two_sided(np.divide(self.value, error), self.df)) if error > 0 else np.nan
            )
            ends = self.value + ends * error
        with np.errstate(over="ignore"):
            lower, upper = 100 * np.expm1(ends) if self.is_log_ratio else ends
        result = Result(self.reported.value, self.reported.error, p_value, lower, upper)
        return result.given(self.df, Result.limits)

    def _by_percentiles(self, draws: Array, ends: Array) -> tuple[float, Array]:
        """Read the draws at normal scores (Krinsky and Robb 1986), and go straight on beyond.

        Draws whose midhinge misses the estimate show a bias, which percentiles would double. So the
        interval also holds its own shift by twice that bias, but no further than the draws go. A
        long tail alone is a jump that the data cannot exclude, and says nothing of the other side.
        """
        scores, k = even_scores(len(draws)), 1 + len(draws) // 100
        slopes = (draws[[0, -1]] - draws[[k, -1 - k]]) / (scores[k] - scores[0])
        bias = np.quantile(draws, [0.25, 0.75]).mean() - self.value
        shifted = np.clip(draws - 2 * bias, draws[0], draws[-1])
        wider = np.where(scores < 0, np.minimum(draws, shifted), np.maximum(draws, shifted))
        scores[len(draws) // 2 - 1 : len(draws) // 2 + 1] = 0.0  # between the two medians, p is 1
        first, last = draws[[0, -1]] + slopes * (_FAR - scores[-1])
        draws, scores = np.r_[first, wider, last], np.r_[-_FAR, scores, _FAR]
        score = np.clip(0.0, *np.interp([-1e-300, 1e-300], draws, scores))  # 0 may have a mass
        return float(two_sided(score, self.df)), np.interp(ends, scores, draws)
