"""A factor: a column of categories, with treatment contrasts against its first level."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from .._records import record
from .._tables.column import Column, require_complete
from .._tables.labels import labels_for, places_among, respelt
from .._tables.rowset import count_rows, first_few
from .._tables.schema import Data
from .._typing import Array
from .assignment import require_within_limit
from .formula.calls import Call
from .term import FEWEST_ROWS, Term
from .variable import TrainingRows, Variable


def match_levels(column: Column, levels: list[Any], advice: str = "") -> Array:
    """Return each row's place among `levels`, or -1."""
    if (places := column.matches.get(key := tuple(levels))) is None:
        require_complete(column, advice)
        present, codes = labels_for(levels, column)
        places = codes if present == levels else places_among(present, levels)[codes]
        column.matches[key] = places
    return places


@record("Factor", "label sources identity levels absent shares full", full="every_level")
@dataclass(frozen=True)
class Factor(Term):
    """One coefficient for each level but the reference."""

    levels: list[Any]
    absent: list[Any]  # the levels that X had at fit, but not in this part's rows
    shares: Array | None  # of each level at fit, by which the others get the average effect
    every_level: bool = False  # whether the reference has a column too, as in some interactions

    has_reference = True

    @classmethod
    def build(cls, label: str, position: int, rows: TrainingRows, reference: Any = None) -> Self:
        """Find the levels among the training rows."""
        column, used = rows.data.columns[position], rows.data.rows
        levels = [False, True] if column.kind == "boolean" else list(column.distinct[0])
        require_within_limit(len(levels), f"{label} has {len(levels):,} levels")
        if reference is not None:
            if (place := places_among([reference], levels)[0]) < 0:
                raise ValueError(
                    f"{label} names a reference that is not in the rows that its part is fitted "
                    f"to. The levels are {first_few(levels)}."
                )
            levels.insert(0, levels.pop(place))
        totals = np.bincount(match_levels(column, levels), rows.weights, len(levels))
        others = []
        if len(used) < used.total:
            others = rows.table.column(position, used.rest()).distinct[0]
        seen = {*levels, *map(str, levels)}
        absent = [x for x in others if x == x and x not in seen]
        return cls(label, (position,), levels, absent, totals / totals.sum())

    def coded(self, every_level: bool) -> Self:
        return replace(self, every_level=every_level)

    @cached_property
    def _first(self) -> int:
        """The first level with a coefficient. A lone level has one, to be reported as aliased."""
        return 0 if self.every_level else min(1, len(self.levels) - 1)

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{level}]" for level in self.levels[self._first :]]

    @property
    def of_references(self) -> Array:
        return np.arange(self._first, len(self.levels)) == 0

    def factors(self) -> list["Factor"]:
        return [self]

    def slopes_along(self, position: int) -> Array | None:
        is_boolean = self.width == 1 and [*map(type, self.levels)] == [bool, bool]
        return np.array([[-1.0 if self.levels[0] else 1.0]]) if is_boolean else None

    def straight_terms(self, data: Data, weights: Array) -> list[Term]:
        """Give its rare levels no coefficients, but the mean effect of the others."""
        totals = np.bincount(self.codes(data), weights, len(self.levels))
        if (common := totals >= FEWEST_ROWS).sum() < 2:
            return []
        if common.all():
            return [self]
        levels, rare = (list(compress(self.levels, mask)) for mask in (common, ~common))
        shares = totals[common] / totals[common].sum()
        return [replace(self, levels=levels, absent=self.absent + rare, shares=shares)]

    def codes(self, data: Data) -> Array:
        """Return each row's level. One past the last stands for any other level."""
        column = data.columns[self.sources[0]]
        codes = match_levels(column, self.levels + self.absent)
        if not (self.absent or np.count_nonzero(codes < 0)):
            return codes
        if (new := codes < 0).any() and (self.shares is None or not data.averages_unseen):
            present, places = column.distinct
            unseen = [present[k] for k in np.unique(places[new])[:6]]
            how = "Fit again with" if self.shares is None else "Set"  # older releases kept none
            advice = f"{how} unseen_levels='average' to give them the mean effect, or merge rare "
            advice += "levels."
            for label, twin in respelt(unseen, self.levels).items():
                advice = f"{label!r} is {twin!r} but for its type, case or spacing. Spell it so."
            raise ValueError(
                f"{column.label} has levels that were unseen at fit, in "
                f"{count_rows(int(new.sum()))}: {', '.join(map(repr, unseen[:5]))}"
                f"{' and more' if len(unseen) > 5 else ''}. {column.rows.first(new)} It was fitted "
                f"with {first_few(self.levels, 8)}. {advice}"
            )
        return np.where(codes < 0, len(self.levels), np.minimum(codes, len(self.levels)))

    @cached_property
    def _other(self) -> Array:
        """The design row of a level that has no coefficient."""
        return (np.zeros(len(self.levels)) if self.shares is None else self.shares)[self._first :]

    def indicator(self, data: Data, level: int) -> Array:
        """Return one level's dummy."""
        codes = self.codes(data)
        other = 0.0 if self.shares is None else self.shares[level]
        return np.where(codes == len(self.levels), other, codes == level)

    def matrix(self, data: Data) -> Array:
        codes = self.codes(data)
        dummies = 1.0 * (codes == np.arange(self._first, len(self.levels))[:, None])
        if np.count_nonzero(is_other := codes == len(self.levels)):
            dummies[:, is_other] = self._other[:, None]
        return dummies

    def predictor(self, data: Data, coef: Array) -> Array:
        return np.concatenate([[0.0] * self._first, coef, [self._other @ coef]])[self.codes(data)]

    def gradient(self, data: Data, by_row: Array) -> Array:
        sums = np.bincount(self.codes(data), by_row, len(self.levels) + 1)
        return sums[self._first : -1] + sums[-1] * self._other


@dataclass(frozen=True)
class FactorVariable(Variable, call="C"):
    """``C(g)`` or ``C(g, ref="west")``: a column that is a factor whatever it holds."""

    reference: Any = None

    gives_level_means = True

    @classmethod
    def from_call(cls, call: Call) -> Self:
        first, options = call.arguments("ref")
        reference = call.constant(options["ref"]) if options else None
        return cls(("column", call.column(first, "C()")), call.label, call.text, reference)

    @property
    def categorical(self) -> tuple[int, ...]:
        return self.sources

    def build(self, rows: TrainingRows) -> list[Term]:
        return [Factor.build(self.label, self.sources[0], rows, self.reference)]
