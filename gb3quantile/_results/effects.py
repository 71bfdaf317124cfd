"""Averages of a quantity over some rows, and of its changes, each with its error.

A contrast gives two versions of some rows, with the values f_i and g_i. With shares s_i that sum to
1, the estimate is ``sum s_i (g_i - f_i)``, or for a percentage ``log sum s_i g_i / f_i``. An
adjusted prediction is ``sum s_i f_i``, the predictive margin of Graubard and Korn (1999). The rows
are taken as fixed. The error is the delta method's, but rows that are near a jump are simulated.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from .._checks.result_checks import SATURATED
from .._model.estimability import undetermined_changes
from .._model.rows import Rows
from .._notes import Note, raised
from .._tables.rowset import count_rows
from .._typing import Array
from .estimates import Estimate
from .gradient import Quantity
from .simulation import near_jump, simulated_sum

_LARGEST_ERROR = 2.0  # of a change in the log-odds of mu, for the delta method to hold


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


def averages(
    quantity: Quantity, subgroups: Sequence[Array], arbitrary: Array
) -> Iterator[Estimate]:
    """Yield the average under each subgroup's weights, unless one of its rows is `arbitrary`."""
    rows, has_errors = quantity.rows, quantity.rows.model.root is not None
    near = near_jump(quantity) if has_errors else arbitrary
    unmeasured = rows.uninformed(quantity.parts)
    for shares in (weights / weights.sum() for weights in subgroups):
        value = np.nan if shares[arbitrary].any() else float(shares @ quantity.values)
        if np.isnan(value) or not has_errors or shares[unmeasured].any():
            yield Estimate(value)
            continue
        root = quantity.root(shares)
        estimate = Estimate(value, root.vector, root.degrees_of_freedom().item())
        if shares[near].any():
            of_others = replace(estimate, root=quantity.root(shares * ~near).vector)
            estimate = _with_draws(of_others, [quantity], shares, near, np.asarray)
        yield estimate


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
        before, after = self.start.rows.parameters.etas, self.end.rows.parameters.etas
        return near & (sum(before[name] != after[name] for name in before) + self._differs > 0)

    @cached_property
    def _differs(self) -> Array:
        return self.start.values != self.end.values

    def _value(self, shares: Array) -> tuple[float, Array, Array]:
        """Return the average change, and its derivatives in each row's two values."""
        first, second, counted = self.start.values, self.end.values, shares > 0
        if not self.percent:
            return float(shares[counted] @ (second - first)[counted]), -shares, shares
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.where(counted, second - first if self.are_logs else np.log(second / first), 0)
            value = float(logsumexp(logs[counted], b=shares[counted])) if logs.any() else 0.0
            slopes = shares * np.exp(logs - value)
            by_start, by_end = np.nan_to_num(
                [slopes / (1 if self.are_logs else x) for x in (first, second)]
            )
        return value, -by_start, by_end

    def average(self, shares: Array) -> Estimate:
        """Return the average. Its df are the least of those of the coefficients that it moves."""
        rows, (value, by_start, by_end) = self.start.rows, self._value(shares)
        df = rows.model.dfs[self.moved].min(initial=min(rows.model.df, rows.most_df))
        estimate = Estimate(value, df=df, is_log_ratio=self.percent)
        if rows.model.root is None or rows.model.uninformed[self.moved].any():
            return estimate
        near, root = self._near & (shares > 0), np.zeros(1)
        if shares[self._differs].any() or near.any():  # or else it is exactly 0
            root = self.start.root(by_start * ~near).vector + self.end.root(by_end * ~near).vector
        if not near.any():
            return replace(estimate, root=root)
        function = (lambda f, g: 100 * (g / f - 1)) if self.percent else (lambda f, g: g - f)
        return _with_draws(
            replace(estimate, root=root), [self.start, self.end], shares, near, function
        )

    def _saturation(self, shares: Array, change: Estimate, name: str) -> Iterator[Note]:
        """Look for an effect that is significant only because the link is flat where mu goes.

        The delta method's error vanishes there, however little the data say of the predictor.
        """
        if "mu" in self.start.names and change.tested(0.95).p_value < 0.05:
            link, versions = self.start.rows.model.family.link("mu"), (self.start, self.end)
            start, end = (
                Quantity.of_part(x.rows, "mu", lambda eta: link.forward(eta)[0]) for x in versions
            )
            value, error, *_ = Change(start, end).average(shares).tested(0.95)
            if error > max(_LARGEST_ERROR, abs(value) / 3):
                yield SATURATED("mu", columns=[name], change=value, error=error)

    def averages(
        self, subgroups: Sequence[Array], name: str | None, notes: list[Note]
    ) -> Iterator[Estimate]:
        """Yield the average under each subgroup's weights. With a `name`, check it for `notes`."""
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
            if weights[arbitrary].any() or not weights.any():
                yield Estimate()
                continue
            change = self.average(shares := weights / weights.sum())
            notes += map(raised, self._saturation(shares, change, name) if name else ())
            yield change
