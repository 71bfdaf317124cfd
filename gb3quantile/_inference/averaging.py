"""What marginal effects and predictions share: the rows, the targets, and the report."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .. import _arguments as check
from .. import _progress as progress
from .._likelihood.inflated import BOUNDARY_PARTS
from .._meta.input_columns import InputColumns
from .._meta.nesting import grid_levels, is_grid, unwrap
from .._model.model import Model
from .._model.rows import Rows
from .._reports.cells import Cell, interval_columns, plain_number
from .._reports.contents import Entry
from .._reports.report import Report
from .._results.effects import NOT_ESTIMABLE, Change, Prediction, Target, value_of
from .._results.notes import caveats_of_grid, covariance_fact, narrow_tails, repeat_warnings
from .._results.random_effects import own_slopes
from .._results.side_by_side import fixed_slopes_note
from .._tables.column import require_complete
from .._tables.labels import places_among
from .._tables.rowset import count_rows
from .._tables.table import Table, take_rows
from .._tables.vectors import read_weights
from .._terms.assignment import resolve_one
from .._typing import Array
from .._warnings import InferenceWarning, warn

_MOST_SUBGROUPS = 200
_GROUPS = {
    "fitted": "each row's own, so the result is about these groups",
    "zero": "a typical one, whose effects are 0",
    "average": "the mixture over the whole population",
}
_NEW_GROUPS = (
    "Some rows are in groups that the fit did not see, whose effects are taken as exactly 0. For "
    "groups in general, use random_effects='average'."
)
_JUMPS = (
    "Many rows' quantiles are close to jumping onto a bound. Intervals allow for that roughly, "
    "and 95% ones can cover only 90%. The probability of that bound is a steadier target."
)
_CROSSING = (
    "The grid's quantiles cross in some rows, and were sorted. Each standard error is still that "
    "of the fit at its own tau, so it is approximate."
)
_MOSTLY_CROSSING = (
    "Most rows took their quantile from the fit at another tau, so the standard errors and "
    "intervals do not belong to the estimates. Use the quantiles of one fit, which cannot cross."
)


def as_text(value: Any) -> str:
    """Return a value of a column as a table shows it."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else plain_number(float(value), 6)
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def versus(after: Any, before: Any) -> Any:
    """Return the key of a difference, or the value that both of its sides have."""
    return after if after == before else f"{as_text(after)} vs {as_text(before)}"


def read_compare(compare: Any) -> str | None:
    """Return the checked argument `compare`."""
    return check.choice(compare, "compare", (None, "reference", "pairwise"))


def _subgroups(by: Any, table: Table, weights: Array) -> Iterator[tuple[Any, Array]]:
    """Yield each subgroup's label, and each row's weight in it."""
    if by is None:
        yield None, weights
        return
    if not isinstance(by, str) and hasattr(by, "__len__"):
        raise ValueError(
            "by takes the name or position of one column of X. Put the subgroups in X."
        )
    column = table.column(resolve_one(by, table, "by"))
    require_complete(column)
    levels, codes = column.distinct
    if len(levels) > _MOST_SUBGROUPS:
        raise ValueError(
            f"{column.label} has {len(levels):,} values, too many for by. Cut it into levels."
        )
    for k, level in enumerate(levels):
        yield bool(level) if column.kind == "boolean" else level, weights * (codes == k)


def _require_bound(model: Model, target: str) -> None:
    if target not in model.family.penalty_arguments:
        raise ValueError(
            f"target={target!r} is the probability of lying on a bound, and only "
            "InflatedGB3QuantileRegressor gives a bound any. Use 'quantile' or 'mean'."
        )
    if target not in model.parts:
        raise ValueError(
            f"target={target!r} is the probability of y = "
            f"{model.family.bounds[BOUNDARY_PARTS.index(target)]:g}, which never occurred at fit, "
            "so the model takes it as 0 for every row."
        )


@dataclass(frozen=True)
class Averaging:
    """Some rows of X with their subgroups, and what is predicted for them."""

    inputs: InputColumns
    target: str
    levels: list[tuple[int, float]]  # the fit and the tau of each prediction; NaN if it has none
    subgroups: list[tuple[Any, Array]]  # each one's label, and each row's weight in it
    by: int | None = None
    met: dict[str, None] = field(default_factory=dict)  # the notes that predictions gave cause for

    @classmethod
    def read(
        cls,
        estimator: Any,
        X: Any,
        taus: Any,
        target: Any,
        by: Any,
        sample_weight: Any,
        random_effects: str,
    ) -> Self:
        """Check the user's arguments."""
        target = check.choice(target, "target", ("quantile", "mean", *BOUNDARY_PARTS))
        inner = unwrap(estimator, grids=True)[0]
        rows, weights = read_weights(sample_weight, Table(X).rows)
        inputs = InputColumns(table := Table(take_rows(X, rows)), estimator, random_effects)
        if is_grid(inner):
            chosen, places = grid_levels(inner.taus_, taus)
            levels = list(zip(places.tolist(), chosen.tolist(), strict=True))
        elif target == "quantile":
            chosen = check.probabilities(
                inputs.fits[0].model.family.tau if taus is None else taus, "taus"
            )
            levels = [(0, tau) for tau in chosen.tolist()]
        elif taus is None:
            levels = [(0, np.nan)]
        else:
            raise ValueError(f"target={target!r} has no tau. Leave taus out.")
        if target in BOUNDARY_PARTS:
            _require_bound(inputs.fits[0].model, target)
        subgroups = list(
            _subgroups(by, table, np.ones(table.n_rows) if weights is None else weights)
        )
        return cls(
            inputs, target, levels, subgroups, None if by is None else resolve_one(by, table, "by")
        )

    def from_reference(self) -> Self:
        """Return it with the subgroups in the order of the fit's levels, whatever X declares."""
        if self.by is None or self.inputs.role(self.by) != "term":
            return self
        places = places_among([x for x, _ in self.subgroups], self.inputs.levels(self.by) or [])
        order = np.argsort(np.where(places < 0, np.inf, places), kind="stable")
        return replace(self, subgroups=[self.subgroups[k] for k in order])

    @property
    def taus(self) -> list[float]:
        """The tau of each prediction."""
        return [tau for _, tau in self.levels]

    @cached_property
    def models(self) -> list[Model]:
        """The fits that are asked."""
        return [self.inputs.fits[k].model for k in dict(self.levels)]

    @property
    def targets(self) -> list[Target]:
        """What each prediction is of."""
        return [tau if self.target == "quantile" else self.target for tau in self.taus]

    def _targets(self, fits: list[Rows]) -> Iterator[tuple[Rows, Target]]:
        return zip((fits[k] for k, _ in self.levels), self.targets, strict=True)

    def _rearranged(self, fits: list[Rows]) -> Array | None:
        """Return a grid's quantiles, sorted as in Chernozhukov et al. (2010), if it sorts them."""
        inner = unwrap(self.inputs.estimator, grids=True)[0]
        if self.target != "quantile" or not (is_grid(inner) and inner.rearrange):
            return None
        ordered = np.sort([x.distribution.quantile(x.model.family.tau) for x in fits], axis=0)
        return ordered[np.argsort(np.argsort(inner.taus_))[[k for k, _ in self.levels]]]

    def values(self, fits: list[Rows]) -> Array:
        """Return the predictions at some version of the rows, as (tau, row)."""
        if (ordered := self._rearranged(fits)) is not None:
            return ordered
        return np.array(
            [value_of(rows.distribution, target) for rows, target in self._targets(fits)]
        )

    def predict(self, fits: list[Rows]) -> list[Prediction]:
        """Return those `values` with their slopes."""
        progress.still_working()
        predictions = [Prediction.of(rows, target) for rows, target in self._targets(fits)]
        if self.inputs.random_effects == "fitted" and fits[0].in_new_groups.any():
            self.met[_NEW_GROUPS] = None
        if any(near.mean() > 0.25 for x in predictions for near in x.near_jumps.values()):
            self.met[_JUMPS] = None
        if (ordered := self._rearranged(fits)) is None:
            return predictions
        if (crossed := ordered != [x.values for x in predictions]).any():
            self.met[_CROSSING] = None
        if crossed.mean(axis=1).max() > 0.5 and _MOSTLY_CROSSING not in self.met:
            self.met[_MOSTLY_CROSSING] = None
            warn(_MOSTLY_CROSSING, InferenceWarning)
        return [x._replace(values=values) for x, values in zip(predictions, ordered, strict=True)]

    @property
    def quantity(self) -> str:
        """What is predicted, in words."""
        family = self.models[0].family
        if self.target in BOUNDARY_PARTS:
            return f"the probability that y is {family.bounds[BOUNDARY_PARTS.index(self.target)]:g}"
        return f"the {self.target} of {family.target}"

    def _facts(self, is_averaged: bool) -> Iterator[tuple[str, str]]:
        table = self.inputs.table
        by = "" if self.by is None else f", by {table.name(self.by)}"
        if is_averaged or by:
            yield "Averaged", f"over {count_rows(table.n_rows)}{by}"
        if self.models[0].groups:
            yield "Groups", _GROUPS[self.inputs.random_effects]
        first, *others = self.models
        if first.step and not others and any(tau != first.family.tau for tau in self.taus):
            yield "Fitted at", f"tau={first.family.tau:g}; other quantiles rest on GB3's shape"
        yield covariance_fact(self.models)

    def notes_on_columns(self, positions: Sequence[int]) -> Iterator[str]:
        """Yield what the model forces on the effects of some columns."""
        inputs, model = self.inputs, self.models[0]
        reached = {inputs.table.name(j): inputs.reaches(j)[self.levels[0][0]] for j in positions}
        if inputs.random_effects == "fitted":
            yield from own_slopes(model, set().union(*reached.values()))
        if self.target == "quantile" and len(self.levels) > 1:
            fixed = [inputs.table.name(j) for j in positions if inputs.moves_only_mu(j)]
            yield from fixed_slopes_note(self.models, fixed)
        if self.target in BOUNDARY_PARTS:
            part = model.parts[self.target]
            held = {*part.sources, *(j for group in part.groups for j in group.term.grouping)}
            if lacking := [name for name, columns in reached.items() if not columns & held]:
                yield (
                    f"{self.target}_features lacks {', '.join(map(repr, lacking))}, so the model "
                    "gives such a column no effect on the odds of that bound. Add it there to "
                    "estimate one."
                )

    def _notes(self, results: Sequence[Change]) -> Iterator[str]:
        yield from caveats_of_grid(self.models)
        if (
            any(x.aliased.any() for x in self.models)
            and np.isnan([x.estimate for x in results]).any()
        ):
            yield NOT_ESTIMABLE
        yield from self.met
        if self.target == "quantile":
            fits = ((self.inputs.fits[k].model, tau) for k, tau in self.levels)
            yield from dict.fromkeys(x for model, tau in fits for x in narrow_tails(model, [tau]))

    def report(
        self,
        title: str,
        fact: tuple[str, str],
        names: Sequence[str],
        results: Sequence[tuple[Sequence[Any], Change]],
        notes: Iterable[str],
        level: float,
        tested: bool = True,
        unit: str = "",
        is_averaged: bool = True,
    ) -> Report:
        """Return results, each with its keys under `names`. Several taus stand side by side."""
        for model in self.models:
            repeat_warnings(
                model, f" (tau={model.family.tau:g})" if len(self.inputs.fits) > 1 else ""
            )
        changes = [change for _, change in results]
        keys = {name: [key[k] for key, _ in results] for k, name in enumerate(names)}
        numbers = dict(
            zip(Change._fields, np.reshape(changes, (-1, len(Change._fields))).T, strict=True)
        )
        if not tested:
            del numbers["p_value"]
        texts = {name: list(map(as_text, column)) for name, column in keys.items()}
        texts = {name: x for name, x in texts.items() if any(x)} or {"": [""] * len(changes)}
        if self.by is not None and (name := self.inputs.table.name(self.by)) not in texts:
            texts = {name if key == "by" else key: column for key, column in texts.items()}
        estimates = [replace(Cell.estimate(*x[:3]), unit=unit) for x in changes]
        across = "tau" if len(self.levels) > 1 and changes else None
        if across:
            title += f": estimate [{100 * level:g}% interval]"
        return Report(
            _title=title,
            _facts=[fact, *self._facts(is_averaged)],
            _keys=list(texts),
            _index=list(zip(*texts.values(), strict=True)),
            _cells={"": _stacked(estimates, changes)}
            if across
            else _columns(estimates, numbers, level),
            _notes=[*self._notes(changes), *notes],
            _data=keys | numbers,
            _labels=range(len(changes)),
            _across=across,
        )


def _stacked(estimates: list[Cell], changes: list[Change]) -> list[Entry]:
    return [
        (
            cell,
            cell.beside(x.lower, x.upper, brackets="[]"),
            Cell.probability(x.p_value, in_words=True),
        )
        for cell, x in zip(estimates, changes, strict=True)
    ]


def _columns(
    estimates: list[Cell], numbers: dict[str, Array], level: float
) -> dict[str, list[Cell]]:
    cells = {
        "estimate": estimates,
        "std error": list(map(Cell.beside, estimates, numbers["std_error"])),
    }
    if "p_value" in numbers:
        cells["p-value"] = list(map(Cell.probability, numbers["p_value"]))
    return cells | interval_columns(estimates, numbers["lower"], numbers["upper"], level)
