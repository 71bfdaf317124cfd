"""Terms as a formula asks for them, before any training row is seen.

As in R, a formula's term is a product of variables, and a variable is a column or a call.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple

from .._tables.column import Column
from .._tables.rowset import RowSet
from .._tables.schema import Data
from .._tables.table import Table
from .._typing import Array
from .formula.calls import Call
from .formula.expressions import Expression, columns_of
from .formula.syntax import Source, one_line
from .term import Term

CALLS: dict[str, type["Variable"]] = {}  # the variables that a formula writes as a call, by name
FORMS: list[type["Variable"]] = []  # those that share a name, and are known by their arguments
EVERY_COLUMN: Expression = ("all",)


class TrainingRows(NamedTuple):
    """The rows that one submodel is fitted to, from which its terms are built."""

    table: Table
    data: Data
    weights: Array  # in which 1 is one observation
    dates: Collection[int] = ()  # the columns of dates that are read as days
    earlier: Sequence[Term] = ()  # the terms of the same part that have been built


@dataclass(frozen=True)
class Variable(ABC):
    """A column, or a call on columns. Two that mean the same are equal, however they are spelt.

    A subclass that is declared with ``call="name"`` is what that call in a formula stands for. One
    with ``form_of="name"`` takes its place in the calls that it `accepts`.
    """

    expression: Expression
    label: str = field(compare=False)
    text: str = field(compare=False)  # as a formula must spell it
    by: int | None = field(default=None, kw_only=True)  # a factor, over whose levels it repeats
    from_all: bool = field(default=False, kw_only=True, compare=False)  # as `expand` gave it
    grows: bool = field(default=False, kw_only=True, compare=False)  # if its k is left to us

    call: ClassVar[str] = ""
    order: ClassVar[int] = 0  # see `FormulaTerm.order`
    is_penalised: ClassVar[bool] = False  # by a smoothing parameter
    is_random: ClassVar[bool] = False
    gives_level_means: ClassVar[bool] = False  # if its column is a factor

    def __init_subclass__(cls, call: str = "", form_of: str = "", **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if call:
            CALLS[call], cls.call = cls, call
        if form_of:
            FORMS.append(cls)
            cls.call = form_of

    @classmethod
    def accepts(cls, call: Call) -> bool:
        """Tell whether a call has its form."""
        raise NotImplementedError

    @classmethod
    def from_call(cls, call: Call) -> "Variable":
        """Read the arguments of its call."""
        raise NotImplementedError

    @abstractmethod
    def build(self, rows: TrainingRows) -> Sequence[Term]:
        """Return its terms. Only one that `is_penalised` may have several."""

    @property
    def identity(self) -> tuple[Any, ...]:
        """What it means, as plain data."""
        return self.call, *(getattr(self, x.name) for x in fields(self) if x.compare)

    @property
    def sources(self) -> tuple[int, ...]:
        """The positions that it reads."""
        return tuple(dict.fromkeys(columns_of(self.expression) + self._by))

    @property
    def categorical(self) -> tuple[int, ...]:
        """The positions that it takes as categories, whatever they hold."""
        return self._by

    @property
    def dated(self) -> tuple[int, ...]:
        """The positions that it takes as days, if they hold dates."""
        return ()

    @property
    def grouping(self) -> tuple[int, ...]:
        """The positions that name its groups, if it `is_random`."""
        return ()

    @property
    def has_intercept(self) -> bool:
        """Whether it gives its groups an intercept."""
        return False

    @property
    def joins(self) -> Hashable:
        """Variables for which this is the same are built and written as one."""
        return self

    def joined(self, others: Sequence["Variable"]) -> "Variable":
        """Return that one variable."""
        return self

    def rests_on(self, term: "FormulaTerm") -> bool:
        """Tell whether a term should stay for as long as this variable does."""
        return term.gives_means_of(self.by)

    @property
    def _by(self) -> tuple[int, ...]:
        return () if self.by is None else (self.by,)

    def named_width(self, data: Data) -> int:
        """Return the design columns that its k asks for, as far as the rows can give them."""
        return 0

    def check(self, column: Column, position: int, name: str) -> None:  # noqa: B027
        """Refuse a training column that cannot serve it."""

    def expand(
        self, columns: list["Variable"], formula: list["Variable"], source: Source, rows: RowSet
    ) -> list["Variable"]:
        """Return what its call on `EVERY_COLUMN` stands for, beside the rest of its `formula`."""
        return columns

    def without(self, others: Collection["Variable"]) -> "Variable | None":
        """Return what is left of a variable `from_all`, once a formula takes out some others."""
        return None if any(self.expression == other.expression for other in others) else self


@dataclass(frozen=True)
class FormulaTerm:
    """A product of variables."""

    variables: tuple[Variable, ...]
    is_settled: bool = field(default=False, compare=False)  # once a fit has adapted its basis

    @property
    def identity(self) -> tuple[Any, ...]:
        """What it means, whatever the spelling and the order of its variables."""
        return tuple(sorted((variable.identity for variable in self.variables), key=repr))

    @property
    def label(self) -> str:
        """Its name."""
        return ":".join(variable.label for variable in self.variables)

    @property
    def text(self) -> str:
        """How a formula must spell it."""
        return ":".join(variable.text for variable in self.variables)

    @property
    def sources(self) -> tuple[int, ...]:
        """The positions that it reads."""
        return tuple(dict.fromkeys(j for variable in self.variables for j in variable.sources))

    @property
    def order(self) -> tuple[int, int]:
        """Its place among the terms of a part."""
        return max(variable.order for variable in self.variables), len(self.variables)

    @property
    def is_penalised(self) -> bool:
        """Whether it has a smoothing parameter."""
        return any(variable.is_penalised for variable in self.variables)

    @property
    def is_random(self) -> bool:
        """Whether it is a random effect."""
        return self.variables[0].is_random

    @property
    def is_open(self) -> bool:
        """Whether it has a basis that a fit may yet adapt."""
        return self.is_penalised and not (self.is_random or self.is_settled)

    @property
    def grows(self) -> bool:
        """Whether the size of that basis is left to us."""
        return any(variable.grows for variable in self.variables)

    def as_spelt(self) -> "FormulaTerm":
        """Return it with the labels that its text would get, which differ if it was implied."""
        calls = {v: replace(v, label=one_line(v.text)) for v in self.variables if v.call in CALLS}
        return FormulaTerm(tuple(calls.get(v, v) for v in self.variables))

    def gives_means_of(self, position: int | None) -> bool:
        """Tell whether it gives each level of that factor a mean."""
        first, *others = self.variables
        return first.gives_level_means and not others and first.sources == (position,)

    def is_marginal_to(self, other: "FormulaTerm") -> bool:
        """Tell whether `other` is an interaction that holds it, or otherwise rests on it."""
        within = set(self.variables) < set(other.variables)
        return within or other.variables[0].rests_on(self)


def joined(terms: Iterable[FormulaTerm]) -> list[FormulaTerm]:
    """Return the terms, with those of one bracket as one, and any slopes that stand alone last."""
    members: dict[Hashable, list[FormulaTerm]] = {}
    for term in terms:
        members.setdefault(term.variables[0].joins if term.is_random else term, []).append(term)
    whole = [
        FormulaTerm((first.variables[0].joined([x.variables[0] for x in others]),))
        if first.is_random
        else first
        for first, *others in members.values()
    ]
    return sorted(whole, key=lambda term: term.is_random and not term.variables[0].has_intercept)


def formula_of(terms: Iterable[FormulaTerm]) -> str:
    """Return a formula that gives just these terms. The 1 keeps it from being a column's name."""
    return " + ".join(["1", *(term.text for term in joined(terms))])
