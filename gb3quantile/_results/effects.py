"""Averages of a quantity over some rows, and of its changes, each with its error.

A contrast gives two versions of some rows, with the values f_i and g_i. With shares s_i that sum to
1, the estimate is ``sum s_i (g_i - f_i)``, or for a percentage ``log sum s_i g_i / f_i``. An
adjusted prediction is ``sum s_i f_i``, the predictive margin of Graubard and Korn (1999). The error
is the delta method's, or is simulated where that fails. A `RowSampling` adds that of the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from .._fitting.degrees_of_freedom import satterthwaite
from .._model.estimability import undetermined_changes
from .._model.rows import Rows
from .._tables.rowset import count_rows
from .._typing import Array
from .estimates import Estimate
from .gradient import Quantity
from .row_sampling import RowSampling
from .simulation import may_level_off, near_jump, simulated_errors, simulated_sum


def undetermined(start: Rows, end: Rows, parts: Sequence[str], with_dropped: bool) -> Array:
    """Mark the rows whose change is not estimable; see `estimability` for `with_dropped`."""
    model, marked = start.model, np.zeros(start.data.n_rows, dtype=bool)
    for part in parts if model.aliased.any() else ():
        marked |= undetermined_changes(model.parts[part], start.data, end.data, with_dropped)
        marked |= start.undetermined([part])
    return marked


def _with_draws(
    of_others: Estimate,
    versions: Sequence[Quantity],
    shares: Array,
    near: Array,
    function: Callable,
) -> Estimate:
    """Simulate the rows that are `near` a jump, given the error that comes from the others.

    The estimate is the average of a `function` of the versions.
    """
    others = (shares > 0) & ~near
    rest = float(shares[others] @ function(*(x.values[others] for x in versions)))
    draws = replace(of_others.reported, value=rest).draws
    draws = draws + simulated_sum(versions, shares * near, function)
    return replace(of_others.reported, simulated=draws)


def _levelled(
    estimate: Estimate,
    versions: Sequence[Quantity],
    slopes: Sequence[Array],
    shares: Array,
    average: Callable,
) -> Estimate:
    """Simulate an `average` of some versions, if it may level off. `slopes` are its own in each."""
    if not any(may_level_off(x, shares) for x in versions):
        return estimate
    rest = sum(x.root(by, x.flat_in).vector for x, by in zip(versions, slopes, strict=True))
    draws = Estimate(estimate.value, np.asarray(rest)).draws
    return replace(estimate, simulated=draws + simulated_errors(versions, shares, average))


def averages(
    quantity: Quantity,
    subgroups: Sequence[Array],
    arbitrary: Array,
    sampling: RowSampling | None = None,
    to_compare: bool = False,
) -> Iterator[Estimate]:
    """Yield the average under each subgroup's weights, unless one of its rows is `arbitrary`.

    An interval for one of them is formed on its log-odds, but that of a difference cannot be.
    """
    rows, has_errors = quantity.rows, quantity.rows.model.root is not None
    near = near_jump(quantity) if has_errors else arbitrary
    unmeasured = rows.uninformed(quantity.parts)
    for shares in (weights / weights.sum() for weights in subgroups):
        value = np.nan if shares[arbitrary].any() else float(shares @ quantity.values)
        if np.isnan(value) or not has_errors or shares[unmeasured].any():
            yield Estimate(value)
            continue
        roots = [quantity.root(shares), *(x.root(shares) for x, on in quantity.lenders if on.any())]
        df = min(root.degrees_of_freedom().item() for root in roots)
        estimate = Estimate(
            value, roots[0].vector, df, borrowed=quantity.borrowed(shares), model=rows.model
        )
        if shares[near].any():
            of_others = replace(estimate, root=quantity.root(shares * ~near).vector)
            estimate = _with_draws(of_others, [quantity], shares, near, np.asarray)
        elif to_compare:
            estimate = _levelled(estimate, [quantity], [shares], shares, lambda s, f: f @ s)
        yield sampling.added_to(estimate, quantity.values - value, shares) if sampling else estimate


@dataclass(frozen=True)
class Change:
    """A quantity in two versions of the same rows."""

    start: Quantity
    end: Quantity
    percent: bool = False
    are_logs: bool = False  # whether the quantities are the logs of what changes by a percentage

    @cached_property
    def moved(self) -> Array:
        """Which coefficients bear on it, and have design columns that differ."""
        start, end, model = self.start.rows, self.end.rows, self.start.rows.model
        generic = np.linspace(1, 2, start.data.n_rows)  # no change is likely to cancel in this sum
        columns, moved = start.changed_columns(end), np.zeros(len(model.coef), dtype=bool)
        for term, places in (x for part in self.start.parts for x in model.places(part)):
            if columns.intersection(term.sources):
                moved[places] = term.gradient(start.data, generic) != term.gradient(
                    end.data, generic
                )
        return moved

    @cached_property
    def _near(self) -> Array:
        """The rows that differ in some predictor, and are near a jump in either version."""
        if not (near := near_jump(self.start) | near_jump(self.end)).any():
            return near
        near &= self.start.kept & self.end.kept
        before, after = self.start.rows.parameters.etas, self.end.rows.parameters.etas
        return near & (sum(before[name] != after[name] for name in before) + self._differs > 0)

    @cached_property
    def _differs(self) -> Array:
        """The rows that differ, or that would but for a slope that a constraint holds at 0."""
        model = self.start.rows.model
        is_held = bool(model.monotone) and model.held[self.moved].any()
        return (self.start.values != self.end.values) | is_held

    def _by_row(self, first: Array, second: Array) -> Array:
        """Return each row's difference, or the log of its ratio."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(second / first) if self.percent and not self.are_logs else second - first

    def _mean(self, shares: Array, first: Array, second: Array) -> Array:
        """Return the average change over the last axis."""
        changes = self._by_row(first, second)
        if self.percent and changes.any():
            return logsumexp(changes, -1, shares)
        return changes @ shares

    def _df(self, root: Array) -> float:
        """Return the least df of the coefficients that it moves.

        Over all groups, the share of its error that those do not explain has the groups' df.
        """
        model, most = self.start.rows.model, self.start.rows.most_df
        df = model.dfs[self.moved].min(initial=model.df)
        if most >= df or not (root.any() and np.isfinite(root).all()):
            return df
        own = model.require_root()[self.moved].T
        explained = own @ np.linalg.lstsq(own, root[: len(own)], rcond=None)[0]
        return float(satterthwaite([(1 - explained @ explained / (root @ root), most)], df))

    def average(self, shares: Array, sampling: RowSampling | None = None) -> Estimate:
        """Return the average under some shares."""
        start, end, model, counted = self.start, self.end, self.start.rows.model, shares > 0
        value = float(self._mean(shares[counted], start.values[counted], end.values[counted]))
        estimate = Estimate(value, is_log_ratio=self.percent, model=model)
        if model.root is None or model.uninformed[self.moved].any():
            return estimate
        near = self._near & counted
        if not (shares[self._differs].any() or near.any()):
            return replace(estimate, root=np.zeros(1))
        by_start = by_end = shares
        with np.errstate(all="ignore"):
            deviations = np.where(counted, self._by_row(start.values, end.values) - value, 0.0)
            if self.percent:
                slopes, deviations = shares * np.exp(deviations), np.expm1(deviations)
                scales = (1 if self.are_logs else x.values for x in (start, end))
                by_start, by_end = np.nan_to_num([slopes / x for x in scales])
        root = end.root(by_end * ~near).vector - start.root(by_start * ~near).vector
        borrowed = end.borrowed(by_end) - start.borrowed(by_start)
        estimate = replace(estimate, root=root, df=self._df(root), borrowed=borrowed)
        if near.any():
            function = (lambda f, g: 100 * (g / f - 1)) if self.percent else (lambda f, g: g - f)
            deviations = deviations * (100 + estimate.reported.value if self.percent else 1)
            estimate = _with_draws(estimate, [start, end], shares, near, function)
        elif not (start.lenders or end.lenders):
            estimate = _levelled(estimate, [start, end], [-by_start, by_end], shares, self._mean)
        return sampling.added_to(estimate, deviations, shares) if sampling else estimate

    def averages(
        self, subgroups: Sequence[Array], sampling: RowSampling | None = None
    ) -> Iterator[Estimate]:
        """Yield the average under each subgroup's weights."""
        start, end = self.start, self.end
        is_ratio = self.percent and not self.are_logs
        if (
            is_ratio
            and (bad := np.any(subgroups, 0) & ((start.values <= 0) | (end.values < 0))).any()
        ):
            raise ValueError(
                f"A percentage change needs a positive prediction, and there is none in "
                f"{count_rows(int(bad.sum()))}. {start.rows.data.rows.first(bad, start.values)} "
                "Use scale='difference', or target='mean'."
            )
        arbitrary = undetermined(start.rows, end.rows, start.parts, not self.are_logs)
        for weights in subgroups:
            is_defined = weights.any() and not weights[arbitrary].any()
            yield self.average(weights / weights.sum(), sampling) if is_defined else Estimate()
