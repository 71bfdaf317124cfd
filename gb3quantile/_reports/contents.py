"""What a report shows, and the choosing of its rows, columns and facts by `keep` and `drop`."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import reduce
from itertools import chain
from typing import Any, Self

import numpy as np

from .._notes import KINDS, Note
from . import text
from .cells import Cell
from .layout import without_levels

Entry = str | Cell | tuple[Cell, ...]  # text, a number, or several on lines of their own
_FACTOR_CALL = r"\bC\(`?([^(),`]+)`?(?:, *ref *=[^()]*)?\)"  # C(g), which also goes by g
_REFERENCES = "reference-levels"


def lines_of(entry: Entry) -> tuple[str | Cell, ...]:
    """Return what stands on each line of an entry."""
    return entry if isinstance(entry, tuple) else (entry,)


def _folded(name: str) -> str:
    return name.casefold().replace("²", "2")


def _facts_without(facts: text.Facts, name: str) -> Iterator[tuple[str, str]]:
    """Yield the facts but one, which may share its line, as in "AIC, BIC"."""
    for heading, value in facts:
        pairs = [(heading, value)]
        if ", " in heading:
            pairs = list(zip(heading.split(", "), value.split(", "), strict=True))
        if kept := [pair for pair in pairs if _folded(pair[0]) != _folded(name)]:
            yield ", ".join(x for x, _ in kept), ", ".join(x for _, x in kept)


def _answers_to(key: Sequence[str], name: Any) -> bool:
    """Tell whether a row goes by a name: any of its keys, all of them, or its factor's."""
    if isinstance(name, tuple | list):
        pairs = zip(key, name, strict=False)
        return len(name) == len(key) and all(_answers_to([k], n) for k, n in pairs)
    spellings = [y for x in (*key, ":".join(key)) for y in (x, without_levels(x))]
    return any(str(name) in (x, re.sub(_FACTOR_CALL, r"\1", x)) for x in spellings)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Contents:
    """The title, facts, cells and notes of a report. The names are private, as `Report` is not."""

    _title: str
    _facts: Sequence[tuple[str, str]]
    _keys: Sequence[str] = ("part", "term")
    _index: Sequence[Sequence[str]]  # each shown row's keys
    _cells: Mapping[str, Sequence[Entry]]
    _footer: Sequence[Sequence[Any]] = ()  # rows that `keep` leaves alone
    _notes: Sequence[Note]
    _column_names: Sequence[str] | None = None
    _across: str | None = None  # a key whose values stand side by side, from one column of cells

    def _without(self, name: Any) -> Self | None:
        """Return the report without what a name stands for, unless that is a row of its body."""
        if not isinstance(name, str) or any(_answers_to(key, name) for key in self._index):
            return None
        if name == "notes":
            return replace(self, _notes=[x for x in self._notes if x.code == _REFERENCES])
        code = _REFERENCES if name == "Reference levels" else name
        if code in KINDS:
            return replace(self, _notes=[x for x in self._notes if x.code != code])
        if _folded(name) == "covariance":
            raise ValueError(f"drop has {name!r}, which every table must name.")
        facts, n = list(_facts_without(self._facts, name)), len(self._keys)
        footer = [row for row in self._footer if _folded(name) not in map(_folded, row[:n])]
        if name not in self._keys and (facts != list(self._facts) or footer != list(self._footer)):
            return replace(self, _facts=facts, _footer=footer)
        if self._across or self._column_names:
            if name not in (cell.kind for cell in self._numbers()):
                return None
            cells: dict[str, Any] = {
                heading: [
                    tuple(x for x in lines_of(entry) if getattr(x, "kind", "") != name)
                    for entry in column
                ]
                for heading, column in self._cells.items()
            }
            words = {"std error": r" \(standard error\)", "interval": r" \[.*\]"}.get(name, "")
            return replace(self, _cells=cells, _title=re.sub(words, "", self._title))
        ends = ("% lower", "% upper") if name == "interval" else ()
        same = ("z", "t") if name in ("z", "t") else (name,)
        kept = {k: x for k, x in self._cells.items() if k not in same and not k.endswith(ends)}
        return replace(self, _cells=kept) if 0 < len(kept) < len(self._cells) else None

    def _chosen(self, keep: Any, drop: Any) -> Self:
        """Return the report with the rows that `keep` names, less what `drop` names."""
        report, rows, keys = self, [], dict[str, None]()
        for name in [drop] if isinstance(drop, str) else () if drop is None else drop:
            if smaller := report._without(name):
                report = smaller
            elif name in self._keys and not any(_answers_to(key, name) for key in self._index):
                keys[name] = None
            else:
                rows.append(name)
        return reduce(type(self)._without_key, keys, report._with_rows(keep, rows))

    def _without_key(self, name: str) -> Self:
        """Return the report without a column of keys. Its one value joins the facts."""
        k = self._keys.index(name)
        if len(values := dict.fromkeys(key[k] for key in self._index)) != 1:
            raise ValueError(
                f"drop has the column {name!r}, which tells the rows apart. Choose one of "
                f"{list(values)[:6]} with keep."
            )
        return replace(
            self,
            _facts=[(name, next(iter(values))), *self._facts],
            _keys=[*self._keys[:k], *self._keys[k + 1 :]],
            _index=[[*key[:k], *key[k + 1 :]] for key in self._index],
            _footer=[[*row[:k], *row[k + 1 :]] for row in self._footer],
            _across=None if name == self._across else self._across,
        )

    def _with_rows(self, keep: Any, drop: Any) -> Self:
        shown = np.full(len(self._index), keep is None)
        for names, wanted, argument in ((keep, True, "keep"), (drop, False, "drop")):
            if names is None:
                continue
            for name in [names] if isinstance(names, str) else names:
                rows = np.array([_answers_to(key, name) for key in self._index])
                if not rows.any():
                    known = list(dict.fromkeys(x for key in self._index for x in key))
                    known += [] if wanted else [*dict(self._facts), *(x.code for x in self._notes)]
                    close = get_close_matches(str(name), known, n=5, cutoff=0)
                    raise ValueError(
                        f"{argument} has {name!r}, which names no row. The nearest are {close}."
                    )
                shown[rows] = wanted
        places = np.flatnonzero(shown).tolist()
        cells = {name: [column[k] for k in places] for name, column in self._cells.items()}
        index = [self._index[k] for k in places]
        return replace(self, _index=index, _cells=cells, _notes=list(self._notes_on(index)))

    def _notes_on(self, index: Sequence[Sequence[str]]) -> Iterator[Note]:
        """Yield the notes but those whose parts, or whose columns, have lost their last row."""
        parts = {key[0] for key in self._index if "part" in self._keys} - {key[0] for key in index}
        before, after = ("\n".join(chain(*keys)) for keys in (self._index, index))

        def is_gone(column: str) -> bool:
            return column in before and column not in after

        for note in (x for x in self._notes if not (x.parts and parts.issuperset(x.parts))):
            if note.code == _REFERENCES:
                shown = [x for x in note.figures["references"] if not is_gone(x["column"])]
                yield from [note._with(references=shown)] * bool(shown)
            elif not (note.columns and all(map(is_gone, note.columns))):
                yield note

    def _side_by_side(self) -> Self:
        """Return the report with a column for each value of the key `_across`."""
        if self._across is None or not self._index:
            return self
        k, (entries,) = self._keys.index(self._across), self._cells.values()
        rows: dict[tuple, dict[str, Entry]] = {}
        counts = Counter[tuple]()  # two values can be shown by the same text
        for key, entry in zip(self._index, entries, strict=True):
            counts[tuple(key)] += 1
            rows.setdefault((*key[:k], *key[k + 1 :], counts[tuple(key)]), {})[key[k]] = entry
        values = dict.fromkeys(key[k] for key in self._index)
        return replace(
            self,
            _keys=[*self._keys[:k], *self._keys[k + 1 :]],
            _index=[key[:-1] for key in rows],
            _cells={
                f"{self._across}={x}": [row.get(x, "") for row in rows.values()] for x in values
            },
            _across=None,
        )

    def _numbers(self) -> list[Cell]:
        entries = (entry for column in self._cells.values() for entry in column)
        return [line for entry in entries for line in lines_of(entry) if isinstance(line, Cell)]
