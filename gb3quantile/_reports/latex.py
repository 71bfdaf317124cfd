"""Tables in LaTeX that need no package and fit the page, in which the user's text stays text."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .cells import Piece
from .layout import Layout, Rows, tail_lengths

# Lengths are in points, for the standard article class at 10 points.
_TEXT_WIDTH, _TEXT_HEIGHT, _NOTE_LINE = 345, 510, 9.5
_FULL_WIDTH = 451  # of A4 between margins of an inch; on narrower text, such a table is centred
_HANGING = 6  # the indent of a name's further lines


class _Style(NamedTuple):
    size: str
    digit: float  # its width
    line: float  # its height
    gap: float  # on either side of a column
    longest_name: float  # that stays on one line
    room: float  # for the whole table


# The first that fits is used.
_STYLES = [
    _Style("small", 4.63, 11.0, 5, 150, _TEXT_WIDTH),
    _Style("footnotesize", 4.25, 9.5, 3, 150, _TEXT_WIDTH),
    _Style("footnotesize", 4.25, 9.5, 3, 150, _FULL_WIDTH),
    _Style("footnotesize", 4.25, 9.5, 3, 80, _FULL_WIDTH),
    _Style("scriptsize", 3.99, 8.0, 2.5, 70, _FULL_WIDTH),
]

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≠": r"$\ne$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "→": r"$\to$",
    "−": r"$-$",
    "Δ": r"$\Delta$",
}
# What pdfLaTeX sets without a package, beyond ASCII: these signs, and letters with these accents.
_SIGNS = "ßæÆøØœŒłŁ°±×÷µ§£€¥©®²³½¿¡–—‘’“”…"
_ACCENTS = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_GREEK = """
alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi
psi omega
"""


def _latex_character(c: str) -> str:
    if c.isascii() or c in _SIGNS or c in _LATEX:
        return _LATEX.get(c, c)
    if ord(c) < 0x180 and _ACCENTS.fullmatch(unicodedata.normalize("NFD", c)):
        return c
    name = unicodedata.name(c, "").removeprefix("GREEK SMALL LETTER ").lower()
    name = name.replace("lamda", "lambda")  # Unicode's spelling, and LaTeX's
    if name in _GREEK.split():
        return f"$\\{name}$"
    # XeLaTeX and LuaLaTeX take any character, while pdfLaTeX would stop at it.
    return f"{{\\ifdefined\\Umathchar {c}\\else [U+{ord(c):04X}]\\fi}}"


def escaped(text: str) -> str:
    """Return text that LaTeX sets as it is."""
    result = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
    result = re.sub(r"([-'])(?=\1)", r"\1{}", result)  # which would be set as dashes or quotes
    return f"{{}}{result}" if text[:1] in ("[", "*") else result  # which a line break would read


def _number(text: str) -> str:
    """Set minus signs, infinity and powers of 10 as mathematics."""
    pieces = re.split(r"×10\^(-?\d+)", text)
    signed = (escaped(x).replace("-", "$-$") for x in pieces[::2])
    pieces[::2] = (re.sub(r"inf(?!o)", r"$\\infty$", x) for x in signed)
    pieces[1::2] = (rf"$\times10^{{{x}}}$" for x in pieces[1::2])
    return "".join(pieces)


def _set(column: Sequence[Piece]) -> Iterator[str]:
    """Yield a column's cells. What follows a number hangs in the margin, so the points line up."""
    for cell, n in zip(column, tail_lengths(column, with_suffix=False), strict=True):
        if not cell.is_number:
            yield str(cell)
            continue
        hanging = _number(cell.suffix) + (f"$^{{{cell.stars}}}$" if cell.stars else "")
        padding = "0" * n if cell.fraction else "." + "0" * (n - 1)
        text = _number(cell.head + cell.fraction)
        yield (
            text
            + (rf"\rlap{{{hanging}}}" if hanging else "")
            + (rf"\phantom{{{padding}}}" if n else "")
        )


def _digits_wide(text: str) -> float:
    """Return roughly how many digits would be as wide as some LaTeX."""
    shown = re.sub(r"\\(?:rlap\{.*\}(?=\\|$)|phantom)|[{}$]", "", text)
    shown = re.sub(r"\\[a-zA-Z]+|\\.", "0", shown)
    return sum(
        0.6 if c in " .,:;()[]|fijlt" else 1.55 if c.isupper() or c in "mw%-=<+" else 1.03
        for c in shown
    )


def _margin(column: Sequence[Piece]) -> float:
    """Return the room, in digits, for what hangs to the right of a column's numbers."""
    return max(_digits_wide(cell.suffix) + 0.9 * len(cell.stars) for cell in column)


def _natural_widths(layout: Layout, style: _Style) -> list[float]:
    return [style.digit * (max(map(_digits_wide, _set(x))) + _margin(x)) for x in layout.columns]


def _wrapped_width(column: Sequence[Piece], style: _Style) -> float:
    """Return the width of a column of names that are too long for one line."""
    words = (word for cell in column for word in re.split(r" |(?<=\\_)", str(cell)))
    longest = math.ceil(1.05 * style.digit * max(map(_digits_wide, words))) + _HANGING
    return max(style.longest_name, longest)


def _widths(layout: Layout, style: _Style) -> list[float]:
    widths = _natural_widths(layout, style)
    for k, column in enumerate(layout.columns[: layout.n_keys]):
        widths[k] = min(widths[k], _wrapped_width(column, style))
    return [width + 2 * style.gap for width in widths]


def fits(layout: Layout, style: _Style = _STYLES[-1]) -> bool:
    """Tell whether a table fits the width of the page."""
    return sum(_widths(layout, style)) <= style.room


def _tabular(layout: Layout, style: _Style) -> list[str]:
    columns, kinds, lines = [list(_set(column)) for column in layout.columns], [], []
    for k, (column, width) in enumerate(
        zip(layout.columns, _natural_widths(layout, style), strict=True)
    ):
        if k >= layout.n_keys:
            margin = style.digit * _margin(column)
            kinds.append(rf"r@{{\hspace{{{margin + 2 * style.gap:.0f}pt}}}}" if margin else "r")
            continue
        kinds.append("l")
        if width > (wrapped := _wrapped_width(column, style)):
            # The numbers stand by a name's last line, so that an error stays under its estimate.
            box = rf"\parbox[b]{{{wrapped:g}pt}}{{\raggedright\hangindent={_HANGING}pt\strut "
            columns[k] = [x and box + x + "}" for x in columns[k]]
            lines = [r"\renewcommand{\_}{\textunderscore\allowbreak}"]  # a name may break there
    rows, is_wide = zip(*columns, strict=True), style.room > _TEXT_WIDTH
    lines += [r"\makebox[\linewidth]{%"] if is_wide else []
    lines += [rf"\begin{{tabular}}{{{''.join(kinds)}}}", r"\hline"]
    for section in layout.sections:
        lines += [*(" & ".join(next(rows)) + r" \\" for _ in section), r"\hline"]
    return [*lines, r"\end{tabular}" + ("}" if is_wide else ""), r"\par\smallskip"]


def _height(rows: Rows, n_keys: int, style: _Style) -> float:
    longest = (max(_digits_wide(str(cell)) for cell in row[: n_keys or 1]) for row in rows)
    return style.line * sum(1 + x * style.digit // style.longest_name for x in longest)


def _on_pages(layout: Layout, style: _Style) -> Iterator[Layout]:
    """Cut a table between its terms, into pieces that each fit a page."""
    (header, body, *footer), run = layout.sections, Rows()
    for row in body:
        is_full = _height(run, layout.n_keys, style) > _TEXT_HEIGHT - 10 * style.line
        if is_full and any(map(str, row[: layout.n_keys or 1])):
            yield layout._replace(sections=[header, run])
            run = []
        run.append(row)
    yield layout._replace(sections=[header, run, *footer])


def _floats(layout: Layout, style: _Style, notes: Sequence[str]) -> list[list[str]]:
    """Return the lines of each float: as many pieces of the table, and then notes, as fit."""
    blocks = layout.in_blocks(_widths(layout, style), style.room)
    pieces = [
        (_tabular(x, style), _height(sum(x.sections, []), x.n_keys, style) + style.line)
        for block in blocks
        for x in _on_pages(block, style)
    ]
    lines = [r"\begin{minipage}{\linewidth}\footnotesize\raggedright"]
    lines += [*(note + r"\par" for note in notes), r"\end{minipage}"]
    pieces.append((lines, _NOTE_LINE * sum(len(note) // 85 + 1 for note in notes)))
    floats, room = list[list[str]](), -1.0
    for lines, height in pieces:
        if height > room:
            floats.append([])
            room = _TEXT_HEIGHT
        floats[-1] += lines
        room -= height
    return floats


def latex(caption: str, label: str | None, layout: Layout, notes: Sequence[str]) -> str:
    """Return a table environment, or several that share a number. All text comes `escaped`."""
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[^\\{}%#~\n]+", label)):
        raise ValueError(
            f"label must be text without \\ {{ }} % # or ~, such as 'tab:effects'; got {label!r}."
        )
    style, lines = next((x for x in _STYLES if fits(layout, x)), _STYLES[-2]), []
    heading = [rf"\caption{{{caption}}}", *([rf"\label{{{label}}}"] if label else [])]
    for contents in _floats(layout, style, notes):
        lines += [r"\begin{table}[htp]", r"\centering", *heading]
        lines.append(rf"\smallskip\{style.size}\setlength{{\tabcolsep}}{{{style.gap:g}pt}}")
        lines += [*contents, r"\end{table}"]
        heading = [r"\tablename~\thetable{} (continued)\par"]
    return "\n".join([*lines, ""])
