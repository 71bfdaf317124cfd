"""Random effects: an intercept and slopes for each level of a column, or of several columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._fitting.basis import orthonormal_effects
from .._fitting.maximum import UnfittableError
from .._fitting.mixed.random_design import RandomBlock
from .._records import record
from .._tables.column import Column
from .._tables.schema import Data
from .._typing import Array
from .building import build_terms
from .factor import Factor, match_levels
from .term import Intercept, Term, design_matrix
from .variable import FormulaTerm, TrainingRows, Variable

NEW_LABEL_ADVICE = (
    "For a group that is not known, use any label that the fit did not see, or pass "
    "random_effects='zero' or 'average' to a method that takes it."
)
ONE = FormulaTerm(())  # the intercept, among the effects of a bracket
_MOST_EFFECTS = 12  # for each level, which have 78 variances and correlations


def _cell_codes(columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of codes, given as (column, row). Return a row of each, too."""
    codes = np.zeros(columns.shape[1], dtype=np.int64)
    for column in columns:
        pairs = codes * (column.max() + 2) + column + 1
        _, first, codes = np.unique(pairs, return_index=True, return_inverse=True)
    return codes, first


def _bracket(effects: Sequence[str], bar: str, factor: str) -> str:
    """Write a bracket, in which "1" is the intercept."""
    return f"({' + '.join(effects if '1' in effects else ['0', *effects])} {bar} {factor})"


@record("Group", "label sources identity levels cells name terms columns")
@dataclass(frozen=True)
class Group(Term):
    """For each group, normal effects with one covariance on some design columns.

    Its `sources` begin with the columns of X that name the groups.
    """

    levels: list[list[Any]]  # of each of those columns
    cells: Array  # (column, group): each group's place among those levels
    name: str  # of those columns, as in "a:b"
    terms: Sequence[Term] = (Intercept(),)
    columns: tuple[int, ...] = (0,)  # the design columns of those terms that it takes

    is_random = True

    def on_rows(self, data: Data) -> Self:
        """Return it with the groups that some rows have."""
        levels, codes = zip(*(data.columns[j].distinct for j in self.grouping), strict=True)
        cells = np.array(codes)[:, _cell_codes(np.array(codes))[1]]
        return replace(self, levels=list(levels), cells=cells)

    @property
    def grouping(self) -> tuple[int, ...]:
        """The columns of X that name the groups."""
        return self.sources[: len(self.levels)]

    @property
    def slope_sources(self) -> tuple[int, ...]:
        """The columns of X that its slopes read."""
        return tuple(dict.fromkeys(j for term in self.terms for j in term.sources))

    @property
    def n_levels(self) -> int:
        """The number of groups."""
        return self.cells.shape[1]

    @property
    def has_intercept(self) -> bool:
        """Whether its first column is the constant."""
        return self.columns[0] == 0 and not self.terms[0].sources

    @property
    def slope_names(self) -> list[str | None]:
        """The name of each design column, or None for the intercept."""
        names = [name if term.sources else None for term in self.terms for name in term.names]
        return [names[k] for k in self.columns]

    @property
    def names(self) -> list[str]:
        return [f"({slope or 1} | {self.name})" for slope in self.slope_names]

    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors()]

    @property
    def keys(self) -> list[Any]:
        """Each group's level, or tuple of levels."""
        columns = [
            [levels[k] for k in cells.tolist()]
            for levels, cells in zip(self.levels, self.cells, strict=True)
        ]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def codes(self, data: Data) -> Array:
        """Return each row's group, or -1 for a new one."""
        columns = (data.columns[j] for j in self.grouping)
        pairs = zip(columns, self.levels, strict=True)
        places = [match_levels(column, levels, NEW_LABEL_ADVICE) for column, levels in pairs]
        if len(places) == 1:
            return places[0]
        codes = _cell_codes(np.hstack([self.cells, places]))[0]
        lookup = np.full(codes.max() + 1, -1)
        lookup[codes[: self.n_levels]] = np.arange(self.n_levels)
        return lookup[codes[self.n_levels :]]

    def matrix(self, data: Data) -> Array:
        """Return the columns that a group's effects multiply."""
        return design_matrix(self.terms, data)[list(self.columns)]

    def random_block(self, data: Data, weights: Array | None) -> RandomBlock:
        """Return its columns and codes, ready to be fitted."""
        matrix = self.for_fit(data)[0]
        columns, to_raw, aliased = orthonormal_effects(matrix, weights, self.has_intercept)
        if aliased.any():
            raise UnfittableError(
                f"In {self.label}, {self.slope_names[int(aliased.argmax())]!r} is constant or a "
                "linear combination of the earlier columns, so its slope cannot vary. Drop it "
                "from the bracket."
            )
        return RandomBlock(columns, to_raw, self.codes(data), self.grouping)


@dataclass(frozen=True)
class GroupVariable(Variable):
    """Some of the effects of a bracket such as ``(1 + x | g)``. Its expression names the groups.

    A formula holds one of these for each effect, so that a slope can be selected on its own. Those
    of one `bracket` are `joined` before they are built or written.
    """

    effects: tuple[FormulaTerm, ...] = (ONE,)
    bracket: tuple[Any, ...] = ()  # the identities of all its effects, if it has several
    is_correlated: bool = True
    factor: tuple[str, str] = field(default=("", ""), compare=False)  # its label and its text

    call, order = "|", 4
    is_penalised = is_random = True

    @classmethod
    def of(
        cls, columns: Sequence[Variable], effects: Sequence[FormulaTerm], bar: str
    ) -> list[Self]:
        """Return one for each effect of a bracket, whose groups these `columns` name."""
        cells = ("cells", *dict.fromkeys(column.expression for column in columns))
        factor = ":".join(x.label for x in columns), ":".join(x.text for x in columns)
        bracket = tuple(sorted((x.identity for x in effects), key=repr)) if effects[1:] else ()
        whole = cls(cells, "", "", (), bracket, bar == "|" or effects == [ONE], factor)
        return [
            replace(whole._with((x,)), label=f"({x.label or 1} | {factor[0]})") for x in effects
        ]

    def _with(self, effects: tuple[FormulaTerm, ...]) -> Self:
        bar = "|" if self.is_correlated or effects == (ONE,) else "||"
        label = _bracket([x.label or "1" for x in effects], bar, self.factor[0])
        text = _bracket([x.text or "1" for x in effects], bar, self.factor[1])
        return replace(self, label=label, text=text, effects=effects)

    @property
    def has_intercept(self) -> bool:
        return ONE in self.effects

    @property
    def joins(self) -> Hashable:
        return (self.expression, self.bracket, self.is_correlated) if self.bracket else self

    def joined(self, others: Sequence[Any]) -> Self:
        effects = (*self.effects, *(x for other in others for x in other.effects))
        return self._with(tuple(sorted(effects, key=lambda effect: len(effect.variables))))

    @property
    def identity(self) -> tuple[Any, ...]:
        effects = tuple(effect.identity for effect in self.effects)
        return self.call, self.expression, effects, self.bracket, self.is_correlated

    @property
    def _variables(self) -> list[Variable]:
        return [variable for effect in self.effects for variable in effect.variables]

    @property
    def grouping(self) -> tuple[int, ...]:
        return super().sources

    @property
    def sources(self) -> tuple[int, ...]:
        slopes = (j for variable in self._variables for j in variable.sources)
        return tuple(dict.fromkeys((*self.grouping, *slopes)))

    @property
    def categorical(self) -> tuple[int, ...]:
        return *self.grouping, *(j for variable in self._variables for j in variable.categorical)

    @property
    def gives_level_means(self) -> bool:  # type: ignore[override]
        return self.effects == (ONE,)

    def check(self, column: Column, position: int, name: str) -> None:
        for variable in (x for x in self._variables if position in x.sources):
            variable.check(column, position, name)

    def rests_on(self, term: FormulaTerm) -> bool:
        """A random slope rests on the fixed one, and on its groups' intercept and lower terms."""
        other: Any = term.variables[0]
        if not other.is_random:
            return any(set(term.variables) <= set(x.variables) for x in self.effects)
        pairs = ((set(a.variables), set(b.variables)) for a in other.effects for b in self.effects)
        return other.expression == self.expression and any(a < b for a, b in pairs)

    def build(self, rows: TrainingRows) -> list[Term]:
        slopes, name = [x for x in self.effects if x != ONE], self.factor[0]
        terms = [Intercept()] if ONE in self.effects else list[Term]()
        terms += build_terms(slopes, rows, has_intercept=bool(terms))
        if (width := sum(term.width for term in terms)) > _MOST_EFFECTS:
            raise ValueError(
                f"{self.label} gives each group {width:,} effects, and the limit is "
                f"{_MOST_EFFECTS}. For a factor f with many levels, write (1 | g) + (1 | g:f)."
            )
        none = [list[Any]()] * len(self.grouping), np.empty(0)
        whole = Group(self.label, self.sources, *none, name, tuple(terms), tuple(range(width)))
        if (whole := whole.on_rows(rows.data)).n_levels < 2:
            raise ValueError(
                f"{self.label} has one level, so there is no spread between groups. Drop it."
            )
        if self.is_correlated:
            return [whole]
        singles = list[Term]()
        for term in terms:
            sources = tuple(dict.fromkeys((*self.grouping, *term.sources)))
            for k, slope in enumerate(term.names):
                label = _bracket([slope if term.sources else "1"], "|", name)
                singles.append(
                    replace(whole, label=label, sources=sources, terms=(term,), columns=(k,))
                )
        return singles
