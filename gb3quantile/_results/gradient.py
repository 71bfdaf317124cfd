"""A quantity that is read off each row, and its gradient, for the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._model.roots import Root
from .._model.row_parameters import Parameters
from .._model.rows import Rows
from .._typing import Array

Target = float | str  # the level of a quantile, "mean", or the part of a bound for its probability

# The step of a predictor is as short as the function's own error allows: that of a distribution,
# and of a mixture over groups. That of a variance is a share of itself.
_STEP, _STEP_IN_A_MIXTURE, _SHARE = 1e-4, 1e-3, 0.02
# Central differences, as pairs of a multiple of the step and its weight. Richardson's extrapolation
# from two longer steps loses fewer digits, and is cheap for a closed form.
_PLAIN, _RICHARDSON = ((1, 1.0),), ((10, 4 / 3), (20, -1 / 3))


def parts_behind(rows: Rows, target: Target) -> list[str]:
    """Return the parts that bear on a target. That is mu alone, if the target is mu itself."""
    model = rows.model
    if target == model.family.tau and not (model.masses or rows.integrates):
        return ["mu"]
    return model.masses if target in model.masses else list(model.parts)


@dataclass(frozen=True)
class Quantity:
    """A `function` of each row's parameters, which depends on those of the predictors `names`."""

    rows: Rows
    function: Callable[[Parameters], Array]
    names: Sequence[str]
    runs: Sequence[Parameters]  # of rows that are few enough to evaluate at once
    tau: float | None = None  # if it is a quantile of y
    differences: tuple[tuple[int, float], ...] = _PLAIN
    given: Array | None = None  # values that stand in for the function's

    @classmethod
    def of(
        cls,
        rows: Rows,
        function: Callable[[Parameters], Array],
        names: Sequence[str],
        tau: float | None = None,
    ) -> Self:
        """Make any function of the rows' distribution."""
        runs = [some.parameters for some in (rows.chunks() if rows.integrates else [rows])]
        return cls(rows, function, rows.model.predictors(names), runs, tau)

    @classmethod
    def of_part(cls, rows: Rows, name: str, function: Callable[[Array], Array]) -> Self:
        """Make a function of one part's predictor, without evaluating the others."""
        eta = np.broadcast_to(rows.predictor(name), rows.data.n_rows)
        own = Parameters(rows.model.family, {name: eta}, {})
        return cls(rows, lambda x: function(x.etas[name]), [name], [own], differences=_RICHARDSON)

    @classmethod
    def predicted(cls, rows: Rows, target: Target) -> Self:
        """Make a quantile, the mean, or the probability of a bound."""
        parts = parts_behind(rows, target)
        if not isinstance(target, str):
            return cls.of(rows, lambda x: x.distribution.quantile(target), parts, target)
        if target == "mean":
            return cls.of(rows, lambda x: x.distribution.mean(), parts)
        place = 1 + rows.model.family.roles[target].bound
        return cls.of(rows, lambda x: x.distribution.masses[place], parts)

    @property
    def parts(self) -> list[str]:
        """The parts that it depends on."""
        return list(dict.fromkeys(x for name in self.names for x in self.rows.model.feeding(name)))

    @cached_property
    def values(self) -> Array:
        """Its value in each row."""
        if self.given is not None:
            return self.given
        return np.concatenate([self.function(run.moved({})) for run in self.runs])

    def _slope(self, run: Parameters, name: str, of_variance: bool) -> Array:
        """Return a central difference in one predictor, or in the variance of one part."""
        x = (run.variances if of_variance else run.etas)[name]
        step = _STEP_IN_A_MIXTURE if run.variances else _STEP * np.maximum(np.abs(x) / 10, 1)
        step = _SHARE * x if of_variance else step

        def at(k: int) -> Array:
            move = {name: x + k * step}
            return self.function(run.moved({}, move) if of_variance else run.moved(move))

        rise = sum(weight * (at(k) - at(-k)) / k for k, weight in self.differences)
        return rise / np.maximum(2 * step, 1e-300)

    @cached_property
    def _slopes(self) -> list[dict[str, Array]]:
        of_groups = [part for part in self.runs[0].variances if part in self.parts]
        return [
            {
                name: np.concatenate([self._slope(run, name, kind) for run in self.runs])
                for name in names
            }
            for kind, names in ((False, self.names), (True, of_groups))
        ]

    def root(self, weights: Array | None = None) -> Root:
        """Return the root of its error in each row, or of its sum with some `weights`."""
        return Root.of(self.rows, self._slopes[0], self._slopes[1], weights)
