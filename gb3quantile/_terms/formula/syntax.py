"""Reading a formula's text: its words, its column names, and errors that point to a place."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from ..._reports.layout import printable
from ..._tables.table import Table
from ..assignment import resolve_one, unknown_name

NAME = r"\.?[^\W\d][\w.]*"  # what a formula may hold without backticks

# These bound the time that reading takes. 2,000 coefficients fit well within them.
_LONGEST_TEXT, _MOST_WORDS, _DEEPEST = 200_000, 20_000, 25
_CONTEXT = 35  # characters that an error shows on each side of the place

_WORD = re.compile(
    r"""(?P<quoted>`[^`]+`)|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|(?P<sign>\*\*|%in%|[<>=!]=|\S)"
)


def one_line(text: str) -> str:
    """Return part of a formula as a label."""
    return re.sub(r"\s*\n\s*", " ", text)


class Word(NamedTuple):
    """A name, number, string or sign, and its place in the text."""

    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class Source:
    """The text that one argument holds, and the table that it speaks of."""

    text: str
    argument: str
    table: Table

    def error(self, problem: str, first: Word, last: Word | None = None) -> ValueError:
        """Return an error that underlines some words."""
        start, end = first.start, min((last or first).end, first.start + 2 * _CONTEXT)
        before = printable(self.text[max(0, start - _CONTEXT) : start])
        marked, after = printable(self.text[start:end]), printable(self.text[end : end + _CONTEXT])
        problem = problem if problem.startswith(self.argument) else f"{self.argument}: {problem}"
        return ValueError(
            f"{problem}\n    {before}{marked}{after}\n    {' ' * len(before)}{'^' * len(marked)}"
        )

    @cached_property
    def words(self) -> list[Word]:
        """The text's words."""
        matches = islice(_WORD.finditer(self.text[:_LONGEST_TEXT]), _MOST_WORDS)
        words = [Word(str(match.lastgroup), match[0], *match.span()) for match in matches]
        if len(self.text) > _LONGEST_TEXT or len(words) == _MOST_WORDS:
            raise ValueError(
                f"{self.argument} is too long for a formula, with {len(self.text):,} characters. "
                "Write . for every column, or pass a list."
            )
        return words

    @cached_property
    def closers(self) -> dict[int, int]:
        """The place of each opening bracket's partner."""
        closers, unclosed = {}, []
        for k, word in enumerate(self.words):
            if word.text == "(":
                unclosed.append(k)
                if len(unclosed) > _DEEPEST:
                    raise self.error(f"brackets are nested more than {_DEEPEST} deep.", word)
            elif word.text == ")":
                if not unclosed:
                    raise self.error("this bracket closes nothing.", word)
                closers[unclosed.pop()] = k
        if unclosed:
            raise self.error("this bracket is never closed.", self.words[unclosed[-1]])
        return closers

    @property
    def _positions(self) -> dict[str, list[int]]:
        return self.table.positions if self.table.names else {}

    @cached_property
    def _odd_names(self) -> list[str]:
        """The columns that need backticks, and whose names occur in the text."""
        return [x for x in self._positions if x in self.text and not re.fullmatch(NAME, x)]

    def name_at(self, first: Word, last: Word) -> str | None:
        """Return any column whose name starts with these words, and runs on over further ones."""
        for name in self._odd_names:
            end = first.start + len(name)
            is_there = end > last.end and self.text.startswith(name, first.start)
            if is_there and any(word.end == end for word in self.words):
                return name
        return None

    def position(self, word: Word) -> int:
        """Return the position of the column that a word names."""
        name, table = word.text.strip("`"), self.table
        if len(positions := self._positions.get(name, [])) == 1:
            return positions[0]
        if table.names is None and re.fullmatch(r"x(0|[1-9][0-9]{0,9})", name):
            if int(name[1:]) < table.n_columns:
                return int(name[1:])
            raise self.error(f"the columns of X are x0 to x{table.n_columns - 1}.", word)
        if word.kind == "name" and name.partition(".")[0] in self._positions and not positions:
            raise self.error("a formula cannot use a column's attributes or methods.", word)
        try:
            return resolve_one(name, table, self.argument)
        except ValueError as error:
            problem = str(error)
        has_only_words = re.fullmatch(r"[\w\s]+", self.text)  # then it may be a name with spaces
        if table.names and not positions and has_only_words:
            problem = str(unknown_name(self.text, table.names, self.argument))
        odd = (other for other in self._odd_names if name in other)
        if not table.names:
            problem += " In a formula, the columns of an array are x0, x1 and so on."
        elif (meant := next(odd, name)) != name:
            problem += f" Put a name with spaces or signs between backticks: `{meant}`."
        raise self.error(problem, word)
