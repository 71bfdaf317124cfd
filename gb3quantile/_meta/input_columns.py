"""The columns of X as the user has them, and what the model inside a wrapper makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .._model.rows import Rows
from .._tables.column import Column
from .._tables.table import Table
from .._terms.factor import places_among
from .._typing import Array
from .nesting import is_grid, layers, unwrap


def fits_at(estimator: Any, X: Any) -> list[Rows]:
    """Return the fitted model at the rows of X, or each of a grid's."""
    inner, seen = unwrap(estimator, X, grids=True)
    members = inner.estimators_ if is_grid(inner) else [inner]
    return [model._rows(table) for model, table in (unwrap(member, seen) for member in members)]


def changed_columns(first: Rows, second: Rows) -> set[int]:
    """Return the model's columns that differ between two versions of some rows."""
    before, after = first.data.columns, second.data.columns
    same = {j: np.array_equal(before[j].values, after[j].values) for j in before}
    return {j for j in before if not same[j] or before[j].levels != after[j].levels}


@dataclass(frozen=True)
class InputColumns:
    """A fitted estimator and the user's table. Transformers are probed, and never looked into."""

    estimator: Any
    table: Table

    @cached_property
    def fits(self) -> list[Rows]:
        """The fitted models at the table's rows."""
        return fits_at(self.estimator, self.table.source)

    @cached_property
    def _transforms(self) -> bool:
        nested = list(layers(self.estimator, True, grids=True))
        if is_grid(nested[-1][1]):
            nested += layers(nested[-1][1].estimators_[0], True)
        return any(steps for _, _, steps in nested)

    def _by_name(self, rows: Rows, position: int) -> list[int]:
        """Return the model's column that is this one, or that has its name after transformers."""
        schema = rows.model.schema
        if self._transforms:
            name = self.table.name(position) if self.table.names else None
            return [j for j, seen in schema.names.items() if seen.rpartition("__")[2] == name]
        places = schema.find(self.table) or {j: j for j in schema.names}
        return [j for j, place in places.items() if place == position]

    def _probe(
        self, position: int, values: Array | None = None, rows: Array | None = None
    ) -> list[Rows] | None:
        try:
            return fits_at(self.estimator, self.table.with_column(position, values, rows))
        except ValueError:
            return None

    def reaches(self, position: int) -> list[set[int]]:
        """Return, for each fit, the model's columns that depend on one of the user's."""
        reached = [set(self._by_name(rows, position)) for rows in self.fits]
        if not self._transforms:
            return reached
        shuffled = np.random.default_rng(0).permutation(self.table.n_rows)
        probes = [self._probe(position, rows=shuffled)]
        try:
            if (column := self.table.column(position)).kind == "number":
                probes.append(self._probe(position, column.values + 1))
        except TypeError:  # it holds lists or the like, which no step can move
            pass
        for probe in filter(None, probes):
            for columns, rows, probed in zip(reached, self.fits, probe, strict=True):
                columns |= changed_columns(rows, probed)
        return reached

    def role(self, position: int) -> str:
        """Return "term", "group" if a column enters only random intercepts, or "unused"."""
        role = "unused"
        for rows, reached in zip(self.fits, self.reaches(position), strict=True):
            for part in rows.model.parts.values():
                if reached & {*part.sources, *(part.offset.sources if part.offset else ())}:
                    return "term"
                if any(reached & set(group.term.sources) for group in part.groups):
                    role = "group"
        return role

    def is_switch(self, position: int) -> bool:
        """Tell whether a column of numbers holds only 0 and 1."""
        if self._transforms:
            return self.table.column(position).is_binary
        fits = self.fits
        return any(j in r.model.schema.binary for r in fits for j in self._by_name(r, position))

    def _is_encoded(self, position: int, column: Column) -> bool:
        """Tell whether a transformer takes numbers as labels: it refuses or pools all new ones."""
        distinct = np.unique(column.values[~column.missing])
        if not 1 < len(distinct) <= max(self.table.n_rows // 2, 2):
            return False
        nudge = np.diff(distinct).min() / 1024
        inwards = np.where(column.values < distinct[-1], nudge, -nudge)
        nudged = self._probe(position, column.values + inwards)
        pooled = self._probe(position, np.full(self.table.n_rows, distinct[0] + nudge))
        return nudged is None or pooled is None or not any(map(changed_columns, nudged, pooled))

    def levels(self, position: int) -> list[Any] | None:
        """Return a column's levels, the reference first, or None if it is taken as a number."""
        column, present = self.table.column(position), self.present(position)
        for rows in self.fits:
            for j, part in product(self._by_name(rows, position), rows.model.parts.values()):
                if j in part.factors:
                    fitted = part.factors[j].levels
                    recoded = self._transforms and not set(present) <= set(fitted)
                    return present if recoded else fitted
        if column.kind != "number" or self.role(position) == "group":
            return present
        encoded = self._transforms and not column.is_binary and self._is_encoded(position, column)
        return present if encoded else None

    def present(self, position: int) -> list[Any]:
        """Return the values that a column holds, in order."""
        column = self.table.column(position)
        if column.kind == "boolean":
            return [False, True]
        return list(column.take(~column.missing, column.rows).distinct[0])

    def _places(self, position: int, levels: Sequence[Any]) -> Array:
        """Return the place of each row's value among `levels`, or -1."""
        values, codes = self.table.column(position).distinct
        return np.r_[places_among(values, levels), -1][codes]

    def codes(self, position: int, levels: Sequence[Any] | None = None) -> Array:
        """Return a column's numbers, or the places of its levels, with NaN for gaps."""
        if (levels := levels or self.levels(position)) is None:
            return self.table.column(position).values.copy()
        places = self._places(position, levels)
        return np.where(places < 0, np.nan, places)

    def _spelt(self, position: int, values: Sequence[Any]) -> tuple[Array | None, Array | None]:
        """Return the values, or rows of X that hold them in the column's own dtype."""
        distinct = list(dict.fromkeys(values))
        places, first = np.unique(self._places(position, distinct), return_index=True)
        if np.sum(places >= 0) < len(distinct):
            return np.array(values, dtype=object if isinstance(values[0], str) else None), None
        row_of = dict(zip(distinct, first[places >= 0], strict=True))
        return None, np.array([row_of[value] for value in values])

    def held_at(self, position: int, level: Any) -> Any:
        """Return X with one level in every row."""
        spelt, n = self._spelt(position, [level]), self.table.n_rows
        return self.table.with_column(position, *(x if x is None else x.repeat(n) for x in spelt))

    def at(self, typical: Mapping[int, int], given: Mapping[int, Any]) -> list[Rows]:
        """Return the fits at new rows: `given` values, and elsewhere those of a typical row."""
        n = len(next(iter(given.values())))
        spelt = {
            j: self._spelt(j, list(given[j])) if j in given else (None, np.full(n, row))
            for j, row in typical.items()
        }
        pool = np.unique(np.concatenate([[0], *(r for _, r in spelt.values() if r is not None)]))
        size = max(n, len(pool))
        table = Table(self.table.take(np.resize(pool, size)))
        for j, (values, rows) in spelt.items():
            values = None if values is None else np.resize(values, size)
            rows = None if rows is None else np.resize(np.searchsorted(pool, rows), size)
            table = Table(table.with_column(j, values, rows))
        return fits_at(self.estimator, table.take(np.arange(n)))
