"""Notes: what a diagnostic found, as data that are put into words only when they are shown."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from string import Formatter
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ._pickling import Saved
from ._records import record
from ._warnings import warn

# What a kind of note bears on: every result, those with an error or a test, the groups' effects, or
# only a table of the coefficients.
About = Literal["estimates", "errors", "groups", "coefficients"]

_MOST_LISTED = 8
_FRAME = "{{models:?{{models}}{{others:? and {{others}} more}}: }}{}{{where:? {{where}}}}"


class Kind(NamedTuple):
    """All that the notes with one code share. Call it to make one."""

    code: str
    template: str
    category: type[Warning] | None
    about: About
    is_label: bool

    def __call__(self, *parts: str, columns: Any = (), **figures: Any) -> "Note":
        """Return a note on some parts and columns. With none, it bears on them all."""
        plain = {k: x.item() if isinstance(x, np.generic) else x for k, x in figures.items()}
        return Note(self.code, parts, tuple(columns), plain)


KINDS: dict[str, Kind] = {}


def kind(
    code: str,
    template: str,
    category: type[Warning] | None = None,
    about: About = "estimates",
    is_label: bool = False,
) -> Kind:
    """Declare a kind of note. One with a `category` is also raised as that warning.

    The template is a format string over the figures, `parts` and `columns`. ``{x!r}`` quotes a name
    and ``{x:name}`` does not, and a table may rename either. A list is cut short, and ``{n:rows}``
    counts rows. ``{x:?words}`` and ``{x:~words}`` give the words if x is true or false, and
    ``{x:*words}`` gives them for each dict in x.
    """
    return KINDS.setdefault(code, Kind(code, template, category, about, is_label))


def _pieces(template: str, figures: Mapping[str, Any]) -> Iterator[tuple[str, bool]]:
    """Yield the pieces of a note's text, each with whether it is a name."""
    for words, key, spec, is_quoted in Formatter().parse(template):
        yield words, False
        if key is None or spec is None:
            continue
        value = figures.get(key)
        if spec[:1] in ("?", "~"):
            yield from _pieces(spec[1:], figures) if bool(value) == (spec[0] == "?") else ()
            continue
        values: Any = value if isinstance(value, list | tuple) else [value]
        for k, x in enumerate(values if spec[:1] == "*" else values[:_MOST_LISTED]):
            yield ("; " if spec[:1] == "*" else ", ") * bool(k), False
            if spec[:1] == "*":
                yield from _pieces(spec[1:], x)
            elif isinstance(x, str):
                quote = "'" * bool(is_quoted), False
                yield from (quote, (x, bool(is_quoted) or spec == "name"), quote)
            else:
                yield f"{x:,} row{'s' * (x != 1)}" if spec == "rows" else format(x, spec), False
        if spec[:1] != "*" and len(values) > _MOST_LISTED:
            yield f" and {len(values) - _MOST_LISTED:,} more", False


@record("Note", "code parts columns figures")
@dataclass(frozen=True)
class Note(Saved):
    """One thing that a diagnostic found. `Report.notes` holds these.

    Attributes
    ----------
    code : str
        A stable name for its kind, such as "aliased".
    parts, columns : tuple of str
        The parts of the model and the columns of X that it bears on. Empty means all of them.
    figures : dict
        The numbers and names that its text quotes.
    """

    code: str
    parts: tuple[str, ...]
    columns: tuple[str, ...]
    figures: dict[str, Any]

    @property
    def severity(self) -> str:
        """Either "warning" if it is raised as one too, "caution", or "info" for a mere label."""
        own = KINDS[self.code]
        return "warning" if own.category else "info" if own.is_label else "caution"

    @property
    def text(self) -> str:
        """The note in words."""
        return self._worded(str, str)

    def __str__(self) -> str:
        return self.text

    def _worded(self, plain: Callable[[str], str], name: Callable[[str], str]) -> str:
        figures = {"parts": self.parts, "columns": self.columns} | self.figures
        pieces = _pieces(_FRAME.format(KINDS[self.code].template), figures)
        return "".join(name(x) if is_name else plain(x) for x, is_name in pieces if x)

    def _with(self, **figures: Any) -> Self:
        """Return it with other figures, and without those that are None."""
        return replace(
            self, figures={k: x for k, x in (self.figures | figures).items() if x is not None}
        )


def raised(note: Note, suffix: str = "", category: type[Warning] | None = None) -> Note:
    """Raise a note as its own warning if it has one, or as another. Return it for a report."""
    if category := category or KINDS[note.code].category:
        warn(note.text + suffix, category, note)
    return note
