"""From the plans of each part to that part's terms."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._tables.column import Column, require_complete
from .._tables.rowset import RowSet
from .._tables.schema import Data, Schema
from .._tables.table import Table
from .._tables.text import date_error, require_categories, warn_of_near_duplicates
from .._typing import Array
from .assignment import require_within_limit
from .factor import Factor, match_levels
from .group import Group
from .interaction import Interaction, code_factors
from .number import Number
from .plans import Plan, Variable, label_of, sources_of
from .polynomial import Polynomial
from .smooth import learn_smooths
from .term import Term


def _check(column: Column, name: str, variables: Sequence[Variable], position: int) -> None:
    """Refuse a column that cannot serve the variables that read it."""
    declared = any(position in variable.declared for variable in variables)
    smoothed = [v for v in variables if v.kind == "smooth" and v.expression == ("column", position)]
    if column.kind == "date" and not declared:
        raise date_error(column)
    if column.kind == "text" and not declared:
        require_categories(column)
    if smoothed and column.kind != "number":
        raise ValueError(
            f"{smoothed[0].label} is a smooth of the factor {name!r}, and a smooth needs numbers. "
            f"Use {name} as it stands, (1 | {name}) to shrink its levels, or s(x, by={name})."
        )
    require_complete(column)
    if any(variable.kind != "group" for variable in variables):
        require_within_limit(len(column.levels), f"{name!r} has {len(column.levels):,} levels")
    if column.kind == "text":
        warn_of_near_duplicates(column)


def read_training_columns(
    table: Table, rows: RowSet, parts: Mapping[str, Sequence[Plan]], reserved: Mapping[str, int]
) -> tuple[Schema, Data]:
    """Read and check the columns that some part uses, and those that arguments reserve."""
    n_terms = sum(len(plans) for plans in parts.values())
    require_within_limit(n_terms, "that counts the terms of each part")
    readers: dict[int, list[Variable]] = {}
    for variable in (v for plans in parts.values() for plan in plans for v in plan):
        for j in variable.sources:
            readers.setdefault(j, []).append(variable)
    columns = {}
    for j in sorted(readers):
        columns[j] = table.column(j, rows)
        _check(columns[j], table.name(j), readers[j], j)
    binary = tuple(j for j, column in columns.items() if column.is_binary)
    for argument, j in reserved.items():
        columns[j] = table.column(j, rows)
        if columns[j].kind == "category":
            raise ValueError(f"{columns[j].label} is a category. {argument} must be numeric.")
    trials = reserved.get("trials")
    names = {j: table.name(j) for j in columns if j in readers or j == reserved.get("mu_offset")}
    own = () if trials is None else (trials, table.name(trials))
    return Schema(table.names is not None, names, binary, table.keys, *own), Data(columns, rows)


@dataclass(frozen=True)
class Learner:
    """Builds terms from the rows that one piece of the likelihood is fitted to."""

    table: Table
    data: Data
    weights: Array
    average: bool  # whether a factor's unseen levels get its mean effect

    def _absent(self, position: int, levels: list[Hashable]) -> list[Hashable]:
        """Return the levels that only the table's other rows have."""
        if len(self.data.rows) == self.data.rows.total:
            return []
        others = self.table.column(position, self.data.rows.rest())
        seen = {*levels, *map(str, levels)}
        return [x for x in others.distinct[0] if x == x and x not in seen]

    def _factor(self, label: str, position: int, reference: object = None) -> Factor:
        column = self.data.columns[position]
        levels = [False, True] if column.kind == "boolean" else list(column.distinct[0])
        require_within_limit(len(levels), f"{label} has {len(levels):,} levels")
        if reference is not None:
            named = [x for x in levels if x == reference or str(x) == str(reference)]
            if not named:
                raise ValueError(
                    f"{label} names a reference that is not in the rows that its part is fitted "
                    f"to. The levels are {levels[:12]}{' and more' * (len(levels) > 12)}."
                )
            levels.insert(0, levels.pop(levels.index(named[0])))
        totals = np.bincount(match_levels(column, levels), self.weights, len(levels))
        shares = totals / totals.sum() if self.average else None
        return Factor(label, (position,), levels, self._absent(position, levels), shares)

    def _component(self, variable: Variable) -> Term:
        """Return a variable that can stand in an interaction."""
        label, sources = variable.label, variable.sources
        if variable.kind == "factor" or (
            variable.kind == "column" and self.data.columns[sources[0]].kind != "number"
        ):
            return self._factor(label, sources[0], variable.option)
        number = Number(label, sources, None if variable.kind == "column" else variable.expression)
        if variable.kind == "poly":
            return Polynomial.learn(number, variable.option, self.data, self.weights)
        return number

    def _smooths(self, variable: Variable) -> Iterator[Term]:
        by, k = None, variable.option
        if variable.by is not None:
            name, column = self.table.name(variable.by), self.data.columns[variable.by]
            if column.kind == "number" and np.any(column.values % 1):
                raise ValueError(
                    f"{variable.label} needs a factor after by=, and {name!r} holds measurements. "
                    f"Cut it into levels, or write s(x) + x:{name}."
                )
            by = self._factor(name, variable.by)
            require_within_limit(len(by.levels) * (k - 1), f"{variable.label} has that many")
        sources = tuple(j for j in variable.sources if j != variable.by) or variable.sources
        number = Number(variable.label, sources, variable.expression)
        return learn_smooths(number, k, not variable.automatic, by, self.data, self.weights)

    def terms(self, plans: Sequence[Plan]) -> list[Term]:
        """Return the terms of one part, without its intercept and its groups."""
        terms: list[Term] = []
        components: dict[Variable, Term] = {}
        spanned: set[frozenset[Hashable]] = {frozenset()}
        width = 0
        for plan in (plan for plan in plans if plan[0].kind != "group"):
            if plan[0].kind == "smooth":
                added = list(self._smooths(plan[0]))
            else:
                components |= {v: self._component(v) for v in plan if v not in components}
                products = code_factors(plan, [components[v] for v in plan], spanned)
                product = Interaction(label_of(plan), sources_of(plan), products)
                added = [components[plan[0]] if len(plan) == 1 else product]
            terms += added
            width += sum(term.width for term in added)
            require_within_limit(width, f"that counts the terms up to {label_of(plan)}")
        return terms

    def groups(self, plans: Sequence[Plan]) -> list[Group]:
        """Return the random intercepts of one part."""
        wanted = (plan[0] for plan in plans if plan[0].kind == "group")
        return [Group.learn(variable.label, variable.sources, self.data) for variable in wanted]
