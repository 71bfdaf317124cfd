"""What the writers of text, Markdown and LaTeX share: the user's names, and wide tables."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .._notes import Note
from .cells import Piece

Rows = list[list[Piece]]


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot break a row or drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def without_levels(name: str) -> str:
    """Return the term that a coefficient belongs to: ``g:x`` for ``g[west]:x``."""
    return re.sub(r"\[.*?\](?=:|$)", "", name)


@dataclass(frozen=True)
class Wording:
    """How the text of a table is renamed and escaped. Only the user's replacements can be raw."""

    escape: Callable[[str], str] = str
    names: Mapping[str, str] = field(default_factory=dict)
    is_raw: bool = False

    def text(self, text: str) -> str:
        """Return text as it is to be written."""
        return self.escape(printable(text))

    def own(self, text: str) -> str:
        """Return a caption or a new name."""
        return text if self.is_raw else self.text(text)

    def _renamed(self, text: str, pattern: str) -> str:
        names = "|".join(map(re.escape, sorted(self.names, key=len, reverse=True)))
        pieces = re.split(pattern.format(names), text) if names else [text]
        return "".join(
            self.own(self.names[x]) if k % 2 else self.text(x) for k, x in enumerate(pieces)
        )

    def name(self, text: str) -> str:
        """Return a heading or a key. Names are also found in ``g[west]:log(x)`` and ``b vs a``."""
        before, after = (
            r"(?:^|(?<=[:(\[])|(?<=by=)|(?<=, )|(?<=\| )|(?<= vs ))",
            r"(?=[:)\[\],]| vs | \||$)",
        )
        if re.search(r"\w\(", text):  # within a call, a name can also stand beside an operator
            before = rf"(?:{before}|(?<=[-+*/<>])(?=\D)|(?<=[-+*/<>] )(?=\D))"
            after = rf"(?:{after}|(?<=\D)(?= ?[-+*/<>^])|(?<=[^\W\d]\d)(?= ?[-+*/<>^]))"
        return self._renamed(text, before + r"(?!1 \|)({})" + after)

    def facts(self, text: str) -> str:
        """Return the facts, in which a name is beside a colon, follows "by", or is y itself."""
        before = r"(?:(?<![^ ])(?=(?:{0}):)|(?<=\w:)|(?<=, by )|(?<=part: )|(?<=of |at )(?=y\b))"
        return self._renamed(text, before + r"({0})(?=[ :.,;])")

    def note(self, note: Note) -> str:
        """Return a note, with the names among its figures."""
        return note._worded(self.text, self.name)


class Layout(NamedTuple):
    """The header, the body and any footer. The first `n_keys` columns name the rows."""

    sections: list[Rows]
    n_keys: int

    @property
    def columns(self) -> list[list[Piece]]:
        """The cells of each column, through all sections."""
        return list(map(list, zip(*(row for rows in self.sections for row in rows), strict=True)))

    def in_blocks(self, widths: Sequence[float], room: float) -> list["Layout"]:
        """Return as few tables as fit the room, each with the keys and a run of other columns."""
        keys, n = list(range(self.n_keys)), len(widths) - self.n_keys
        for n_blocks in range(1, n + 1):
            size = -(-n // n_blocks)
            others = range(self.n_keys, len(widths))
            runs = [[*keys, *others[k : k + size]] for k in range(0, n, size)]
            if all(sum(widths[k] for k in run) <= room for run in runs):
                break
        return [
            self._replace(sections=[[[row[k] for k in run] for row in x] for x in self.sections])
            for run in runs
        ]


def tail_lengths(column: Sequence[Piece], with_suffix: bool = True) -> list[int]:
    """Return the characters to add after each cell, for a column's decimal points to line up."""
    lengths = [len("".join(x[1:4]) if with_suffix else x.fraction) for x in column]
    longest = max(lengths)
    return [longest - n if x.is_number else 0 for x, n in zip(column, lengths, strict=True)]
