"""A quantity that is read off each row, and its gradient, for the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from .._model.roots import Root
from .._model.row_parameters import Parameters
from .._model.rows import Rows
from .._typing import Array

Target = float | str  # the level of a quantile, "mean", or the part of a bound for its probability

# The step of a predictor is as short as the function's own error allows: that of a distribution,
# and of a mixture over groups. That of a variance is a share of itself.
_STEP, _STEP_IN_A_MIXTURE, _SHARE = 1e-4, 1e-3, 0.02
_ROWS_TO_GO_FORWARD, _FORWARD = 100, 0.2  # with this share of the step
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
    flat_in: str | None = None  # a predictor at whose far values it levels off against a bound
    lenders: Sequence[tuple["Quantity", Array]] = ()  # other fits', each with the rows it gives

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
            made = cls.of(rows, lambda x: x.distribution.quantile(target), parts, target)
        elif target == "mean":
            made = cls.of(rows, lambda x: x.distribution.mean(), parts)
        else:
            place = 1 + rows.model.family.roles[target].bound
            made = cls.of(rows, lambda x: x.distribution.masses[place], parts)
        return replace(made, flat_in=str(target) if target in parts else "mu")

    @property
    def parts(self) -> list[str]:
        """The parts that it depends on."""
        return list(dict.fromkeys(x for name in self.names for x in self.rows.model.feeding(name)))

    @cached_property
    def _by_run(self) -> list[Array]:
        return [self.function(run.moved({})) for run in self.runs]

    @cached_property
    def values(self) -> Array:
        """Its value in each row."""
        values = np.concatenate(self._by_run)
        for lender, given in self.lenders:
            values = np.where(given, lender.values, values)
        return values

    @cached_property
    def kept(self) -> Array:
        """Which rows have their value from its own fit."""
        return ~np.any([np.zeros(self.rows.data.n_rows), *(x for _, x in self.lenders)], axis=0)

    def _slope(self, run: Parameters, here: Array, name: str, of_variance: bool) -> Array:
        """Return a difference in one predictor, or in the variance of one part.

        It is central, but mixtures for many rows are so costly that it goes forward from `here`.
        """
        if of_variance and not run.variances:  # all of its rows are in fitted groups
            return np.zeros(len(here))
        x = (run.variances if of_variance else run.etas)[name]
        step = _STEP_IN_A_MIXTURE if run.variances else _STEP * np.maximum(np.abs(x) / 10, 1)
        step = _SHARE * x if of_variance else step

        def at(k: float) -> Array:
            move = {name: x + k * step}
            return self.function(run.moved({}, move) if of_variance else run.moved(move))

        if run.variances and len(here) >= _ROWS_TO_GO_FORWARD:
            return (at(_FORWARD) - here) / np.maximum(_FORWARD * step, 1e-300)
        rise = sum(weight * (at(k) - at(-k)) / k for k, weight in self.differences)
        return rise / np.maximum(2 * step, 1e-300)

    @cached_property
    def _slopes(self) -> list[dict[str, Array]]:
        runs = list(zip(self.runs, self._by_run, strict=True))
        of_groups = [part for part in self.parts if any(part in x.variances for x in self.runs)]
        return [
            {name: np.concatenate([self._slope(*x, name, kind) for x in runs]) for name in names}
            for kind, names in ((False, self.names), (True, of_groups))
        ]

    @cached_property
    def _regularised(self) -> tuple[Self, Self]:
        """Its function on these rows, and on the same in `Model.regularised`."""
        own, other = (
            self.of(x, self.function, self.names) for x in (self.rows, self.rows.regularised)
        )
        return own, other

    def root(self, weights: Array | None = None, but: str | None = None) -> Root:
        """Return the root of its error in each row, or of its sum with some `weights`.

        That leaves out the error of the predictor `but`, and the rows that are `borrowed`. If the
        shapes bear on it, its error is raised until its 95% interval holds any regularised fit's.
        """
        slopes = {name: x * (name != but) for name, x in self._slopes[0].items()}
        weights = None if weights is None else weights * self.kept
        root = Root.of(self.rows, slopes, self._slopes[1], weights)
        has_shapes = len(self.names) > 1 or self.rows.model.mu_follows_spread
        if but or not (root.beyond.size and "mu" in self.names and has_shapes):
            return root
        own, other = self._regularised
        shift = other.values - own.values
        shift = shift if weights is None else weights @ shift
        needed = other.root(weights).std_errors + np.abs(shift) / ndtri(0.975)
        added = np.sqrt(np.maximum(needed**2 - root.std_errors**2, 0))
        # A wider spread moves the tails apart, and leaves a change within one tail as it is.
        return replace(root, beyond=np.copysign(added, (self.tau or 0.5) - 0.5)[None])

    def borrowed(self, weights: Array) -> Array:
        """Return the roots that a sum has from its `lenders`, as (fit, component)."""
        if self.kept.all():
            return np.zeros((1, 1))
        sizes = [lender.rows.model.n_components for lender, _ in self.lenders]
        roots = np.zeros((len(sizes), max(sizes)))
        for root, size, (lender, given) in zip(roots, sizes, self.lenders, strict=True):
            root[:size] = lender.root(weights * given).vector if given.any() else 0.0
        return roots


def rearranged(quantiles: Sequence[Quantity]) -> list[Quantity]:
    """Sort several fits' quantiles in each row, as in Chernozhukov and others (2010).

    A value keeps the gradient of the fit that gave it.
    """
    order = np.argsort([x.tau or np.nan for x in quantiles])
    places = np.argsort([quantiles[k].values for k in order], axis=0, kind="stable")
    sorted_ = list(quantiles)
    for k, sources in zip(order, order[places], strict=True):
        if np.any(sources != k):
            lenders = [(x, (sources == j) & (j != k)) for j, x in enumerate(quantiles)]
            sorted_[k] = replace(quantiles[k], lenders=lenders)
    return sorted_
