"""A random intercept: an effect for each level of a column, or each combination of several."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._fitting.block import Block
from .._records import record
from .._tables.schema import Data
from .._typing import Array
from .column import ColumnVariable
from .factor import match_levels
from .syntax import Source, Word
from .term import Term
from .variable import TrainingRows, Variable

NEW_LABEL_ADVICE = "For a group that is not known, use any label that the fit did not see."


def _cell_codes(columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of codes, given as (column, row). Return a row of each, too."""
    codes = np.zeros(columns.shape[1], dtype=np.int64)
    for column in columns:
        pairs = codes * (column.max() + 2) + column + 1
        _, first, codes = np.unique(pairs, return_index=True, return_inverse=True)
    return codes, first


@record("Group", "label sources identity levels cells")
@dataclass(frozen=True)
class Group(Term):
    """Independent normal effects with one variance. A level that was not seen at fit gets 0."""

    levels: list[list[Any]]  # of each column
    cells: Array  # (column, group): each group's place among those levels

    is_random = True

    @classmethod
    def of(cls, label: str, sources: tuple[int, ...], data: Data) -> Self:
        """Find the groups among some rows."""
        levels, codes = zip(*(data.columns[j].distinct for j in sources), strict=True)
        return cls(
            label, sources, list(levels), np.array(codes)[:, _cell_codes(np.array(codes))[1]]
        )

    @property
    def name(self) -> str:
        """Its columns, as in ``a:b``."""
        return self.label.removeprefix("(1 | ").removesuffix(")")

    @property
    def width(self) -> int:
        return self.cells.shape[1]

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
        columns = (data.columns[j] for j in self.sources)
        pairs = zip(columns, self.levels, strict=True)
        places = [match_levels(column, levels, NEW_LABEL_ADVICE) for column, levels in pairs]
        if len(places) == 1:
            return places[0]
        codes = _cell_codes(np.hstack([self.cells, places]))[0]
        lookup = np.full(codes.max() + 1, -1)
        lookup[codes[: self.width]] = np.arange(self.width)
        return lookup[codes[self.width :]]

    def for_fit(self, data: Data) -> tuple[Array, Block]:
        ones, codes = np.broadcast_to(1.0, (1, data.n_rows)), self.codes(data)
        block = Block(ones, np.eye(1), codes=codes, n_levels=self.width, grouping=self.sources)
        return ones[:0], block

    def matrix(self, data: Data) -> Array:
        return 1.0 * (self.codes(data) == np.arange(self.width)[:, None])


@dataclass(frozen=True)
class GroupVariable(Variable):
    """``(1 | g)`` or ``(1 | a:b)``."""

    call, order = "|", 2
    is_penalised = is_random = gives_level_means = True

    @property
    def categorical(self) -> tuple[int, ...]:
        return self.sources

    def build(self, rows: TrainingRows) -> list[Term]:
        if (group := Group.of(self.label, self.sources, rows.data)).width < 2:
            raise ValueError(
                f"{self.label} has one level, so there is no spread between groups. Drop it."
            )
        return [group]


def read_groups(source: Source, words: list[Word]) -> Iterator[Variable]:
    """Yield the random intercepts in a bracket such as ``(1 | a/b)``, as lme4 reads it."""
    names, signs = words[3:-1:2], [word.text for word in words[4:-1:2]]
    if [word.text for word in words[1:3]] != ["1", "|"]:
        problem = "random slopes are not built. Write (1 | g), and x:g for a slope in each group."
        raise source.error(problem, words[0], words[-1])
    named = all(word.kind in ("name", "quoted") for word in names)
    if not named or len(names) != len(signs) + 1 or set(signs) - {"/", ":"} or len(names) > 8:
        problem = (
            "write a group as (1 | g), nested ones as (1 | a/b), crossed as (1 | a) + (1 | b)."
        )
        raise source.error(problem, words[0], words[-1])
    columns = [ColumnVariable.at(source.table, source.position(word)) for word in names]
    for k, sign in enumerate([*signs, "/"], start=1):
        if sign == "/":
            label, text = (
                ":".join(c.label for c in columns[:k]),
                ":".join(c.text for c in columns[:k]),
            )
            cells = dict.fromkeys(column.expression for column in columns[:k])
            yield GroupVariable(("cells", *cells), f"(1 | {label})", f"(1 | {text})")
