"""What marginal effects and predictions share: the rows, the targets, and the report."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .. import _arguments as check
from .. import _progress as progress
from .._checks import result_checks as found
from .._checks.catalogue import OVER_GROUPS, WITH_ERRORS, by_tau, merged, notes_for, repeat_warnings
from .._meta.input_columns import InputColumns
from .._meta.nesting import grid_levels, is_grid, refuse_stack, unwrap
from .._meta.usable_rows import usable_rows
from .._model.model import Model
from .._model.rows import Rows
from .._notes import Note
from .._reports.cells import MISSING_INFO, Cell, interval_columns, plain_number
from .._reports.contents import Entry
from .._reports.report import Report
from .._results.comparisons import holm
from .._results.estimates import Result
from .._results.facts import GROUPS, covariance_fact
from .._results.gradient import Quantity, parts_behind, rearranged
from .._results.row_sampling import RowSampling, require_weights
from .._tables.column import require_complete
from .._tables.labels import places_among
from .._tables.rowset import RowSet, count_rows
from .._tables.table import Table, take_rows
from .._terms.assignment import resolve_one
from .._typing import Array
from .filled_in import filled_in

_MOST_SUBGROUPS = 200


def as_text(value: Any) -> str:
    """Return a value of a column as a table shows it."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else plain_number(float(value), 6)
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def versus(after: Any, before: Any) -> Any:
    """Return the key of a difference, or the value that both of its sides have."""
    return after if after == before else f"{as_text(after)} vs {as_text(before)}"


def read_adjust(adjust: Any) -> bool:
    """Return whether the argument `adjust` asks for Holm's rule."""
    return check.choice(adjust, "adjust", (None, "holm")) is not None


def _with_named_groups(inputs: InputColumns, positions: Sequence[int]) -> InputColumns:
    """Keep the rows in their own groups, if a question is about some of those by name.

    A number with a trend, as in ``year + (1 | year)``, names none. Nor does a part of a label.
    """
    model = inputs.fits[0].model
    if not (positions and model.groups and inputs.random_effects == "average" and inputs.labelled):
        return inputs
    own = InputColumns(inputs.table, inputs.estimator)
    named = {x for j in positions for x in own.reaches(j)[0]}
    factors = named & {j for part in model.parts.values() for j in part.factors}
    is_whole = any(factors.issuperset(group.term.grouping) for _, group in model.groups)
    return own if is_whole or named & model.only_grouping else inputs


def _read_by(by: Any, table: Table) -> int | None:
    if not isinstance(by, str) and hasattr(by, "__len__"):
        raise ValueError(
            "by takes the name or position of one column of X. Put the subgroups in X."
        )
    return None if by is None else resolve_one(by, table, "by")


def _subgroups(by: int | None, table: Table, weights: Array) -> Iterator[tuple[Any, Array]]:
    """Yield each subgroup's label, and each row's weight in it."""
    if by is None:
        yield None, weights
        return
    column = table.column(by)
    require_complete(column)
    levels, codes = column.distinct
    if len(levels) > _MOST_SUBGROUPS:
        raise ValueError(
            f"{column.label} has {len(levels):,} values, too many for by. Cut it into levels."
        )
    for k, level in enumerate(levels):
        yield bool(level) if column.kind == "boolean" else level, weights * (codes == k)


def _read_target(model: Model, target: Any) -> str:
    family, options = model.family, ("quantile", "mean", *model.family.masses)
    if not (isinstance(target, str) and target in options):
        advice = (
            ""
            if family.masses
            else " The probability of a bound needs InflatedGB3QuantileRegressor."
        )
        raise ValueError(
            f"target must be one of {', '.join(map(repr, options))}; got {target!r}.{advice}"
        )
    if target in family.masses and target not in model.parts:
        raise ValueError(
            f"target={target!r} is the probability of y = "
            f"{family.bounds[family.roles[target].bound]:g}, which never occurred at fit, "
            "so the model takes it as 0 for every row."
        )
    return target


@dataclass(frozen=True)
class Averaging:
    """Some rows of X with their subgroups, and what is predicted for them."""

    inputs: InputColumns
    kept: RowSet  # the rows of the user's table that it holds
    n_dropped: int  # for a missing value
    target: str
    levels: list[tuple[int, float]]  # the fit and the tau of each prediction; NaN if it has none
    subgroups: list[tuple[Any, Array]]  # each one's label, and each row's weight in it
    by: int | None = None
    weights: Array | None = None  # that the user gave
    is_sample: bool = False  # whether the errors allow for the sampling of the rows
    notes: list[Note] = field(default_factory=list)  # that the work so far has given cause for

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
        rows: str = "auto",
        named: Callable[[Table], Iterable[int]] = lambda _: (),
    ) -> Self:
        """Check the user's arguments. `named` finds the columns that the question sets or moves."""
        refuse_stack(estimator)
        inner = unwrap(estimator, grids=True)[0]
        rows = check.choice(rows, "rows", ("auto", "sample", "fixed"))
        whole = Table(X)
        by = _read_by(by, whole)
        kept, weights, n_dropped = usable_rows(
            estimator,
            X,
            whole.rows,
            sample_weight,
            lambda: [] if by is None else [whole.column(by)],
            random_effects=random_effects,
        )
        inputs = InputColumns(table := Table(take_rows(X, kept)), estimator, random_effects)
        target = _read_target(inputs.fits[0].model, target)
        if is_grid(inner):
            places = grid_levels(inner.taus_, taus)[1]
            levels = list(zip(places.tolist(), inner.taus_[places].tolist(), strict=True))
        elif target == "quantile":
            own = inputs.fits[0].model.family.tau
            chosen = check.probabilities(own if taus is None else taus, "taus", check.MOST_TAUS)
            levels = [(0, tau) for tau in chosen.tolist()]
        elif taus is None:
            levels = [(0, np.nan)]
        else:
            raise ValueError(f"target={target!r} has no tau. Leave taus out.")
        subgroups = list(
            _subgroups(by, table, np.ones(table.n_rows) if weights is None else weights)
        )
        inputs = _with_named_groups(inputs, [*named(table), *([] if by is None else [by])])
        sample = inputs.fits[0].model.sample
        # X does not say which rows the fit dropped for a missing y, so only their number tells.
        is_whole = (
            sample.n_dropped > 0 and len(kept) + n_dropped == sample.n_rows + sample.n_dropped
        )
        is_sample = is_whole or inputs.are_training_rows if rows == "auto" else rows == "sample"
        return cls(inputs, kept, n_dropped, target, levels, subgroups, by, weights, is_sample)

    def leaves_columns(self, chosen: Collection[int | None]) -> bool:
        """Tell whether the model reads any column but some `chosen` ones, so that rows differ."""
        others = (j for j in range(self.inputs.table.n_columns) if j not in chosen)
        return any(self.inputs.role(j) != "unused" for j in others)

    def require_weights(self) -> None:
        """Refuse to go on without weights, if the fit had them."""
        require_weights(self.models[0], self.weights, self.inputs.table.n_rows)

    @property
    def row_weights(self) -> Array:
        """The weights, or ones if there are none."""
        return np.ones(self.inputs.table.n_rows) if self.weights is None else self.weights

    @cached_property
    def sampling(self) -> RowSampling | None:
        """How the rows were drawn, unless they are taken as fixed."""
        if not self.is_sample:
            return None
        inputs, model = self.inputs, self.inputs.fits[0].model
        labelled, columns = (
            inputs.labelled if model.groups else None,
            inputs.partitions(model.sample.n_clusters),
        )
        return RowSampling.of(inputs.fits[0], self.row_weights, labelled, columns)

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

    def predict(self, fits: list[Rows]) -> list[Quantity]:
        """Return each prediction at some version of the rows. A grid may sort its quantiles."""
        progress.still_working()
        inner = unwrap(self.inputs.estimator, grids=True)[0]
        if self.target != "quantile":
            return [Quantity.predicted(fits[k], self.target) for k, _ in self.levels]
        own = dict[tuple[int, float], Quantity]()
        if is_grid(inner) and inner.rearrange:
            each = rearranged([Quantity.predicted(x, x.model.family.tau) for x in fits])
            own = {(k, x.model.family.tau): each[k] for k, x in enumerate(fits)}
        return [own.get((k, x)) or Quantity.predicted(fits[k], x) for k, x in self.levels]

    def warn(self) -> None:
        """Warn of whatever makes the errors of these predictions unreliable."""
        for model in self.models:
            repeat_warnings(model, by_tau(model) if len(self.inputs.fits) > 1 else "")

    @property
    def quantity(self) -> str:
        """What is predicted, in words."""
        family = self.models[0].family
        if self.target in family.masses:
            return f"the probability that y is {family.bounds[family.roles[self.target].bound]:g}"
        return f"the {self.target} of {family.target}"

    def _facts(self, is_averaged: bool) -> Iterator[tuple[str, str]]:
        table = self.inputs.table
        by = "" if self.by is None else f", by {table.name(self.by)}"
        if is_averaged or by:
            weighted = ", with weights" * bool(np.ptp(self.row_weights))
            drawn = self.sampling.words if self.sampling else "fixed"
            yield "Averaged", f"over {count_rows(table.n_rows)}{weighted}{by}; the rows are {drawn}"
        if self.n_dropped:
            yield "Dropped", f"{count_rows(self.n_dropped)} with a missing value"
        if self.models[0].groups:
            yield "Groups", GROUPS[self.inputs.random_effects]
        first, *others = self.models
        if self.target == "quantile" and not others and set(self.taus) != {first.family.tau}:
            yield "Fitted at", f"tau={first.family.tau:g}; other quantiles rest on GB3's shape"
        yield covariance_fact(self.models)

    def notes_on_columns(self, positions: Sequence[int]) -> Iterator[Note]:
        """Yield what the model forces on the effects of some columns."""
        inputs, model, name = self.inputs, self.models[0], self.inputs.table.name
        if self.target == "quantile" and len(self.levels) > 1:
            yield from found.forced_slopes(
                self.models, [name(j) for j in positions if inputs.moves_only_mu(j)]
            )
        if self.target in model.masses:
            part = model.parts[self.target]
            held = {*part.sources, *(j for group in part.groups for j in group.term.grouping)}
            if lacking := [
                name(j) for j in positions if not inputs.reaches(j)[self.levels[0][0]] & held
            ]:
                yield found.NOT_IN_PART(self.target, columns=lacking)

    def _notes(self, results: Sequence[Result], moved: Sequence[int] | None) -> Iterator[Note]:
        """Yield those that bear on the parts behind the predictions, and on any `moved` columns."""
        by_model, inputs = dict[str, list[Note]](), self.inputs
        about = OVER_GROUPS if inputs.fits[0].integrates else WITH_ERRORS
        for k, tau in self.levels:
            model, is_quantile = inputs.fits[k].model, self.target == "quantile"
            parts = parts_behind(inputs.fits[k], tau if is_quantile else self.target)
            columns = [model.schema.names[x] for j in moved or () for x in inputs.reaches(j)[k]]
            own = by_model.setdefault(by_tau(model), [])
            own += notes_for(model, about, parts, columns or None)
        yield from merged(by_model)
        yield from merged({"": self.notes})
        if self.models[0].cov_type:
            yield from filled_in(inputs)
        estimates, errors = np.isnan(np.reshape(results, (-1, 5)).T[:2])
        if estimates.any() and any(model.aliased.any() for model in self.models):
            yield found.NOT_ESTIMABLE()
        if (errors & ~estimates).any() and self.models[0].support:
            yield found.NOT_MEASURED(clusters=bool(self.models[0].sample.n_clusters))

    def report(
        self,
        title: str,
        fact: tuple[str, str],
        names: Sequence[str],
        results: Sequence[tuple[Sequence[Any], Result]],
        moved: Sequence[int] | None,
        level: float,
        tested: bool = True,
        unit: str = "",
        is_averaged: bool = True,
        families: Sequence[Hashable] = (),
    ) -> Report:
        """Return results, each with its keys under `names`. Several taus stand side by side.

        P-values are adjusted within any `families`, of which each result has one.
        """
        self.warn()
        changes, facts = [change for _, change in results], [fact, *self._facts(is_averaged)]
        if (size := max(Counter(families).values(), default=1)) > 1:
            facts.append(
                ("P-values", f"by Holm's rule for {size:,} comparisons; intervals are not adjusted")
            )
        keys = {name: [key[k] for key, _ in results] for k, name in enumerate(names)}
        texts = {name: list(map(as_text, column)) for name, column in keys.items()}
        texts = {name: x for name, x in texts.items() if any(x)} or {"": [""] * len(changes)}
        if self.by is not None and (name := self.inputs.table.name(self.by)) not in texts:
            texts = {name if key == "by" else key: column for key, column in texts.items()}
        across = "tau" if len(set(texts.get("tau", ()))) > 1 else None
        if across:
            title += f": estimate [{100 * level:g}% interval]"
        form: dict[str, Any] = {"keys": keys, "level": level, "tested": tested, "unit": unit}
        form |= {"families": list(families), "is_stacked": bool(across)}
        rows = [(*x, x.df, *((-100.0, np.inf) if unit == "%" else x.limits)) for x in changes]
        return Report(
            _title=title,
            _facts=facts,
            _keys=list(texts),
            _index=list(zip(*texts.values(), strict=True)),
            _notes=list(self._notes(changes, moved)),
            _labels=range(len(changes)),
            _across=across,
            _source={"results": np.reshape(rows, (-1, 8)), "form": form, "level": level},
            **marginal_body(changes, **form),
        )


def marginal_body(
    results: Any,
    keys: Mapping[str, list[Any]],
    level: float,
    tested: bool,
    unit: str,
    families: Sequence[Hashable],
    is_stacked: bool,
    **further: Array,
) -> dict[str, Any]:
    """Return the fields of a report that hold some rows of `Result`, and any `further` columns."""
    numbers = dict(zip(Result._fields, np.reshape(results, (-1, 5)).T, strict=True)) | further
    if families:
        numbers["p_value"] = holm(numbers["p_value"], families)
    cells = map(Cell.estimate, numbers["estimate"], numbers["std_error"], numbers["p_value"])
    estimates = [replace(cell, unit=unit) for cell in cells]
    kept = {name: x for name, x in numbers.items() if tested or name != "p_value"}
    shown = {"": _stacked(estimates, numbers)} if is_stacked else _columns(estimates, kept, level)
    return {"_cells": shown, "_data": {**keys, **kept}}


def _stacked(estimates: list[Cell], numbers: dict[str, Array]) -> list[Entry]:
    missing = numbers.get("missing_information", np.full(len(estimates), np.nan))
    return [
        (
            cell,
            cell.beside(numbers["lower"][k], numbers["upper"][k], brackets="[]"),
            Cell.probability(numbers["p_value"][k], in_words=True),
            Cell.missing_information(missing[k], in_words=True),
        )
        for k, cell in enumerate(estimates)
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
    cells |= interval_columns(estimates, numbers["lower"], numbers["upper"], level)
    if "missing_information" in numbers:
        cells[MISSING_INFO] = list(map(Cell.missing_information, numbers["missing_information"]))
    return cells
