"""The columns of X as the user has them, and what the model inside a wrapper makes of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, wraps
from itertools import product
from typing import Any, TypeVar

import numpy as np

from .._model.row_summary import are_training_rows
from .._model.rows import Rows
from .._tables.column import Column, read_column
from .._tables.dates import days_of, in_zone, numbers_or_days
from .._tables.editing import Replacement, TableEditor
from .._tables.labels import places_among
from .._tables.times import Times
from .._typing import Array
from .encoders import fitted_levels, missing_values
from .nesting import is_grid, layers, members, unwrap

_T = TypeVar("_T")
_DAYS_OF_A_PROBE = 400  # which changes the year, the month, the day and the weekday


def _fits_at(estimator: Any, X: Any, random_effects: str, observed: bool = False) -> list[Rows]:
    """Return the fitted model at the rows of X, or each of a grid's."""
    return [x._unchecked_rows(seen, observed, random_effects) for x, seen in members(estimator, X)]


def _transformers(estimator: Any) -> list[Any]:
    return [step for _, _, steps in layers(estimator, True, grids=True) for step in steps]


def _remembered(method: Callable[[Any, int], _T]) -> Callable[[Any, int], _T]:
    """Keep a method's answer for each column, since every probe runs the transformers."""

    @wraps(method)
    def answer(self: Any, position: int) -> _T:
        if (key := (method.__name__, position)) not in self._answers:
            self._answers[key] = method(self, position)
        return self._answers[key]

    return answer


@dataclass(frozen=True)
class InputColumns(TableEditor):
    """A fitted estimator and the user's table.

    Transformers are probed with changed tables. Only an encoder's levels are read from it.
    """

    estimator: Any
    random_effects: str = "fitted"
    _answers: dict[tuple[str, int], Any] = field(default_factory=dict, init=False)

    def fits_at(self, X: Any) -> list[Rows]:
        """Return the fitted models at the rows of another table."""
        return _fits_at(self.estimator, X, self.random_effects)

    @cached_property
    def fits(self) -> list[Rows]:
        """The fitted models at the table's rows."""
        return self.fits_at(self.table.source)

    @cached_property
    def labelled(self) -> Rows | None:
        """The first fit with each row in its own groups, if X names those."""
        with suppress(ValueError):
            return _fits_at(self.estimator, self.table.source, "fitted")[0]
        return None

    @cached_property
    def are_training_rows(self) -> bool:
        """Whether these are the rows of the fit, beside any that have no trials."""
        rows = self.fits[0]
        if (
            "trials" in rows.model.schema.conditions
            and self.table.n_rows > rows.model.sample.n_rows
        ):
            with suppress(ValueError):
                rows = _fits_at(self.estimator, self.table.source, "zero", True)[0]
                rows = rows.take(rows.conditions > 0)
        return are_training_rows(rows)

    def intervals(self, y: Array) -> Array | None:
        """Return the ends that each y stands for, as (row, 2), if it is rounded or censored."""
        if (coarsening := self.fits[0].model.family.coarsened_by) is None:
            return None
        rows = _fits_at(self.estimator, self.table.source, "zero", True)[0]
        rows, ends = rows.take(known := np.isfinite(y)), np.full((len(y), 2), np.nan)
        ends[known] = coarsening.interval(
            rows.response(rows.data.rows.spread(y[known])), rows.conditions
        ).T
        return ends

    @_remembered
    def on_clock(self, position: int) -> Column:
        column = self.table.column(position)
        for rows in self.fits if column.times and column.times.zone else ():
            for j in self._by_name(rows, position):
                if isinstance(zone := rows.schema.zones.get(j), str):
                    return in_zone(column, zone)
        return column

    def partitions(self, n_values: int | None) -> Iterator[Array]:
        """Yield the codes of each complete column that has so many values."""
        for j in range(self.table.n_columns):
            with suppress(TypeError, ValueError):  # an unused column may hold anything
                column = self.table.column(j)
                if column.is_complete and len(column.distinct[0]) == n_values:
                    yield column.distinct[1]

    def spread(self, position: int) -> tuple[float, float]:
        """Return the length of a number's training range, and its standard deviation there.

        Behind transformers, those of the columns that it reaches are carried back along their
        slopes, unless X itself tells.
        """
        rows, reached = self.fits[0], self.reaches(position)
        if not self._transforms:
            pairs = zip(self.fits, reached, strict=True)
            return max((x.model.schema.spread(j) for x, js in pairs for j in js), default=(0, 0))
        numbers = self.codes(position)
        known = (
            numbers[~self.missing(position)] if not self.missing(position).all() else np.zeros(1)
        )
        own = float(np.ptp(known)), float(np.std(known))
        if own[0] >= 1 or self.are_training_rows:
            return own
        nudge = 1.0 if self.is_date(position) else 1e-3 * (own[0] or abs(known[0]) or 1.0)
        moved = np.where(self.missing(position), numbers, numbers + nudge)
        probe, found = self._probe(position, *self.holding(position, moved)) or self.fits, []
        for j in rows.changed_columns(probe[0]) & set(rows.model.schema.ranges):
            before, after = (numbers_or_days(x.data.columns[j]) for x in (rows, probe[0]))
            slope = np.abs(after - before).mean() / nudge
            found.append(tuple(x / slope for x in rows.model.schema.spread(j)))
        return max(own, min(found, default=own))  # type: ignore[return-value]

    def _fits_with(self, replacements: Mapping[int, Replacement]) -> list[Rows]:
        """Return the fits with some columns replaced. Only transformers need the whole table."""
        if self._transforms:
            return self.fits_at(self.with_columns(replacements))
        datas = [rows.data for rows in self.fits]
        for position, (values, places) in replacements.items():
            is_time = isinstance(values, Times)
            cells = values if is_time else self.table.replacement(position, values, places)
            for k, reached in enumerate(self.reaches(position)):
                for j in reached:
                    column = read_column(cells, datas[k].columns[j].label, datas[k].rows)
                    datas[k] = datas[k].with_column(j, self.fits[k].schema.as_fitted(j, column))
        return [rows.with_data(data) for rows, data in zip(self.fits, datas, strict=True)]

    @cached_property
    def _transforms(self) -> list[Any]:
        """The transformers on the way in. A search may leave only some of a grid's with any."""
        inner = unwrap(self.estimator, grids=True)[0]
        of_members = map(_transformers, inner.estimators_ if is_grid(inner) else ())
        return _transformers(self.estimator) + next(filter(None, of_members), [])

    @cached_property
    def _encoded(self) -> dict[int, list[Any]]:
        """The levels that encoders know for the user's columns, in each column's own order."""
        names = [self.table.name(j) for j in range(self.table.n_columns)]
        known, encoded = fitted_levels(self._transforms, np.array(names, dtype=object)), {}
        for j, name in ((j, x.rpartition("__")[2]) for j, x in enumerate(names)):
            # An earlier step may have recoded the column. Then the encoder's levels are not X's.
            if name in known and np.any(places_among(self.present(j), known[name]) >= 0):
                declared = self.table.declared_levels(j)
                levels = [
                    x
                    for x, k in zip(declared, places_among(declared, known[name]), strict=True)
                    if k >= 0
                ]
                levels = levels or sorted(known[name], key=lambda x: (isinstance(x, str), x))
                if self._keeps_apart(j, levels):
                    encoded[j] = levels
        return encoded

    @cached_property
    def _placeholders(self) -> dict[str, Any]:
        names = [self.table.name(j) for j in range(self.table.n_columns)]
        return missing_values(self._transforms, np.array(names, dtype=object))

    def missing(self, position: int) -> Array:
        """Mark the rows that have no value, or the one that an imputer takes for none."""
        column, name = self.table.column(position), self.table.name(position).rpartition("__")[2]
        if name not in self._placeholders:
            return column.missing
        return column.missing | (self._places(position, [self._placeholders[name]]) >= 0)

    def _keeps_apart(self, position: int, levels: list[Any]) -> bool:
        """Tell whether levels reach an encoder as they are, and not as numbers that are binned."""
        present = self.present(position)
        if self.table.column(position).kind == "number" and -1 in places_among(present, levels):
            return False
        return len(levels) > 1

    def _by_name(self, rows: Rows, position: int) -> list[int]:
        """Return the model's column that is this one, or that has its name after transformers."""
        schema = rows.schema
        if self._transforms:
            name = self.table.name(position) if self.table.names else None
            return [j for j, seen in schema.names.items() if seen.rpartition("__")[2] == name]
        places = schema.find(self.table) or {j: j for j in schema.names}
        return [j for j, place in places.items() if place == position]

    def _probe(
        self, position: int, values: Array | Times | None = None, rows: Array | None = None
    ) -> list[Rows] | None:
        try:
            with np.errstate(all="ignore"):  # a transformer may take the log of a probe
                return self._fits_with({position: (values, rows)})
        except ValueError:
            return None

    @_remembered
    def reaches(self, position: int) -> list[set[int]]:
        """Return, for each fit, the model's columns that depend on one of the user's."""
        reached = [set(self._by_name(rows, position)) for rows in self.fits]
        if not self._transforms:
            return reached
        shuffled = np.random.default_rng(0).permutation(self.table.n_rows)
        probes = [self._probe(position, rows=shuffled)]
        try:
            if position in self._encoded or self.table.column(position).kind == "boolean":
                for level in self._encoded.get(position, [False, True])[:2]:
                    probes.append(self._probe(position, *self.repeated(position, level)))
            elif (numbers := self.numbers(position)) is not None:
                step = _DAYS_OF_A_PROBE if self.is_date(position) else 1
                numbers = np.where(np.isnan(numbers), 0, numbers) if step == 1 else numbers
                far = 10 * (np.abs(numbers).max() + 10) if step == 1 else 10 * step
                for move in (step, -step, far, -far):  # one may be clipped, binned or refused
                    probes.append(self._probe(position, *self.holding(position, numbers + move)))
                    if probes[-1] and any(map(Rows.changed_columns, self.fits, probes[-1])):
                        break
        except TypeError:  # it holds lists or the like, which no step can move
            pass
        return self._with_changed(reached, probes)

    def _with_changed(self, reached: list[set[int]], probes: Iterable[Any]) -> list[set[int]]:
        for probe in filter(None, probes):
            for columns, rows, probed in zip(reached, self.fits, probe, strict=True):
                columns |= rows.changed_columns(probed)
        return reached

    def probe_with(self, position: int, values: Sequence[Any]) -> None:
        """Add to what a column `reaches`, by trying some values that X may lack."""
        if self._transforms:
            probes = (self._probe(position, *self.repeated(position, x)) for x in values)
            self._with_changed(self.reaches(position), probes)

    def role(self, position: int) -> str:
        """Return "term", "group" if a column only names groups, or "unused"."""
        role = "unused"
        for rows, reached in zip(self.fits, self.reaches(position), strict=True):
            for part in rows.model.parts.values():
                if reached & {*part.sources, *(part.offset.sources if part.offset else ())}:
                    return "term"
                if any(reached & set(group.term.grouping) for group in part.groups):
                    role = "group"
        return role

    def moves_only_mu(self, position: int) -> bool:
        """Tell whether a column is in mu's terms, and nothing lets it move the spread."""
        pairs = list(zip((rows.model for rows in self.fits), self.reaches(position), strict=True))
        slopes = (x & set(g.term.slope_sources) for model, x in pairs for _, g in model.groups)
        if self.fits[0].integrates and any(slopes):  # they spread the population out along it
            return False
        if len(pairs) > 1 and all(
            model.has_step for model, _ in pairs
        ):  # each tau has its own slopes
            return False
        in_mu = any(reached & set(model.parts["mu"].sources) for model, reached in pairs)
        others = ((p, x) for model, x in pairs for name, p in model.parts.items() if name != "mu")
        return in_mu and not any(reached & set(part.sources) for part, reached in others)

    @_remembered
    def _was_binary(self, position: int) -> bool | None:
        """Tell whether a column held only 0 and 1 before the transformers at fit; None if unclear.

        It did if 0 and 1 give the two ends of a column that had no more than three values, and 2
        gives neither. The third value would be an imputed one. A step that clips hides the answer.
        """
        if position in self._encoded:
            return self._encoded[position] == [0, 1]
        probes = [self._probe(position, np.full(self.table.n_rows, x)) for x in (0.0, 1.0, 2.0)]
        if probes[0] is None or probes[1] is None:
            return False
        schema, verdicts = self.fits[0].model.schema, []
        for j in probes[0][0].changed_columns(probes[1][0]) & set(schema.ranges):
            values = np.array([probe[0].data.columns[j].values for probe in filter(None, probes)])
            if not np.ptp(values, axis=1).any():  # it depends on no other column
                (low, high), ends = schema.ranges[j], np.sort(values[:2, 0])
                at_ends = np.allclose(ends, (low, high), 0, 1e-6 * (high - low))
                could_be = j in schema.few_valued and at_ends
                if not could_be or len(set(values[:, 0])) == len(values):
                    verdicts.append(could_be)
        return any(verdicts) if verdicts else None

    def is_switch(self, position: int) -> bool:
        """Tell whether a column of numbers held only 0 and 1 at fit."""
        if not self._transforms:
            fits = self.fits
            return any(j in r.model.schema.binary for r in fits for j in self._by_name(r, position))
        is_binary = self.table.column(position).kind == "number" and set(
            self.present(position)
        ) <= {0, 1}
        return is_binary and self._was_binary(position) is not False

    def rests_on_rows(self, position: int) -> bool:
        """Tell whether the fit could not say what a column's contrasts are, so X's rows did."""
        if not self._transforms or position in self._encoded or self._fitted_levels(position):
            return False
        if self.levels(position) is not None:
            return self.table.column(position).kind != "boolean"
        return self.is_switch(position) and self._was_binary(position) is None

    def _is_encoded(self, position: int, column: Column) -> bool:
        """Tell whether a transformer takes numbers as labels: it refuses or pools all new ones."""
        distinct = np.unique(column.values[~column.missing])
        if not 1 < len(distinct) <= max(self.table.n_rows // 2, 2):
            return False
        nudge = np.diff(distinct).min() / 1024
        inwards = np.where(column.values < distinct[-1], nudge, -nudge)
        nudged = self._probe(position, column.values + inwards)
        pooled = self._probe(position, np.full(self.table.n_rows, distinct[0] + nudge))
        return (
            nudged is None or pooled is None or not any(map(Rows.changed_columns, nudged, pooled))
        )

    def _fitted_levels(self, position: int) -> list[Any] | None:
        """Return the levels of the model's factor, if a column reaches one as it is."""
        known = []
        for rows in self.fits:
            for j, part in product(self._by_name(rows, position), rows.model.parts.values()):
                if j in part.factors:
                    levels, absent = part.factors[j].levels, part.factors[j].absent
                    if not self._transforms or set(self.present(position)) <= {*levels, *absent}:
                        known.append(levels)
        # A level that is always on a bound is known only to that bound's part.
        return list(dict.fromkeys(level for levels in known for level in levels)) or None

    @_remembered
    def levels(self, position: int) -> list[Any] | None:
        """Return a column's levels, the reference first, or None if it is taken as a number."""
        column, encoded = self.table.column(position), self._encoded.get(position)
        if encoded and not (column.kind == "number" and encoded == [0, 1]):
            return encoded
        if fitted := self._fitted_levels(position):
            return fitted
        if self.numbers(position) is None or self.role(position) == "group":
            return self.present(position)
        if self._transforms and column.kind == "number" and not column.is_binary:
            return self.present(position) if self._is_encoded(position, column) else None
        days = days_of(self.on_clock(position))
        if days is not None and self._probe(position, *self.holding(position, days + 1)) is None:
            return self.present(position)  # a transformer takes its dates as labels
        return None

    def codes(self, position: int, levels: Sequence[Any] | None = None) -> Array:
        """Return a column's numbers, or the places of its levels, with NaN for gaps."""
        if (levels := levels or self.levels(position)) is None:
            return np.array(self.numbers(position))
        places = self._places(position, levels)
        return np.where(places < 0, np.nan, places)

    def _in_own_groups(self, fits: list[Rows], unless: list[set[int]]) -> list[Rows]:
        versions = zip(fits, self.fits, unless, strict=True)
        return [rows.in_groups(own.groups, columns) for rows, own, columns in versions]

    def fits_after_change(self, position: int, replacement: Replacement) -> list[Rows]:
        """Return the fits with a new column. Rows keep their groups, unless it only names those."""
        is_group = self.role(position) == "group"
        unless = [x if is_group else set() for x in self.reaches(position)]
        return self._in_own_groups(self._fits_with({position: replacement}), unless)

    def fits_held_at(self, values: Mapping[int, Any], along: int | None = None) -> list[Rows]:
        """Return the fits with some columns set in every row.

        Rows keep their groups, unless all the columns that name those are set, or one that does
        nothing else. The number `along` which a curve runs names no group.
        """
        unless = []
        for k, rows in enumerate(self.fits):
            named = set().union(*(self.reaches(j)[k] for j in values if j != along))
            groupings = (set(group.term.grouping) for _, group in rows.model.groups)
            unless.append(
                named.union(*(x for x in groupings if x & named & rows.model.only_grouping))
            )
        held = {j: self.repeated(j, value) for j, value in values.items()}
        return self._in_own_groups(self._fits_with(held), unless) if values else self.fits

    def group_levels(self, position: int) -> list[Any] | None:
        """Return the labels at fit of a column that names groups, unless it is recoded."""
        for rows, reached in zip(self.fits, self.reaches(position), strict=True):
            for term in (group.term for _, group in rows.model.groups):
                for j, levels in zip(term.grouping, term.levels, strict=True):
                    if j in reached and not (
                        self._transforms and places_among(self.present(position), levels).max() < 0
                    ):
                        return list(levels)
        return None

    def at(self, typical: Mapping[int, int], given: Mapping[int, Any]) -> list[Rows]:
        """Return the fits at some `new_rows`."""
        return self.fits_at(self.new_rows(typical, given))
