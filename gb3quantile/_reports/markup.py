"""Tables in Markdown and LaTeX, in which the user's text stays text."""

import re
import unicodedata
from collections.abc import Sequence

Sections = Sequence[Sequence[Sequence[str]]]  # the header, the body and any footer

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
}
# What pdfLaTeX sets without a package, beyond ASCII: these signs, and letters with these accents.
_SIGNS = "ßæÆøØœŒłŁ°±×÷µ§£€¥©®²³½¿¡–—‘’“”…"
_ACCENTS = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_GREEK = """
alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi
psi omega
"""


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot break a row or drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def without_levels(name: str) -> str:
    """Return the term that a coefficient belongs to: ``g:x`` for ``g[west]:x``."""
    return re.sub(r"\[.*?\](?=:|$)", "", name)


def _markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*_\[\]|$&~>#]|<(?![0-9])", r"\\\g<0>", text)
    escaped = re.sub(r"^[-+](?= )", r"\\\g<0>", escaped)  # which would start a bulleted list
    return re.sub(r"^[0-9]+(?=[.)] )", r"\g<0>\\", escaped)  # or a numbered one


def markdown(title: str, sections: Sections, n_keys: int, notes: Sequence[str]) -> str:
    """Return a title, a pipe table and a paragraph for each note."""
    header, *rows = ([_markdown_text(cell) for cell in row] for rows in sections for row in rows)
    rule = [":---" if k < n_keys else "---:" for k in range(len(header))]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    return "\n\n".join([f"**{_markdown_text(title)}**", table, *map(_markdown_text, notes)]) + "\n"


def _latex_character(c: str) -> str:
    if c.isascii() or c in _SIGNS:
        return _LATEX.get(c, c)
    if ord(c) < 0x180 and _ACCENTS.fullmatch(unicodedata.normalize("NFD", c)):
        return c
    name = unicodedata.name(c, "").removeprefix("GREEK SMALL LETTER ").lower()
    name = name.replace("lamda", "lambda")  # Unicode's spelling, and LaTeX's
    if name in _GREEK.split():
        return f"$\\{name}$"
    # XeLaTeX and LuaLaTeX take any character, while pdfLaTeX would stop at it.
    return f"{{\\ifdefined\\Umathchar {c}\\else [U+{ord(c):04X}]\\fi}}"


def _latex_text(text: str) -> str:
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
    escaped = re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # which would be set as dashes or quotes
    return f"{{}}{escaped}" if text[:1] in ("[", "*") else escaped  # which a line break would read


def _latex_number(text: str) -> str:
    text = re.sub(r"(?<![\w.)\]e])-(?=[0-9]|inf)", "$-$", _latex_text(text))
    return re.sub(r"\binf\b", r"$\\infty$", text)


def latex(title: str, sections: Sections, n_keys: int, notes: Sequence[str]) -> str:
    """Return a table environment that needs no package."""
    columns = "l" * n_keys + "r" * (len(sections[0][0]) - n_keys)
    lines = [r"\begin{table}[ht]", r"\centering\small", f"\\caption{{{_latex_text(title)}}}"]
    lines += [r"\smallskip", f"\\begin{{tabular}}{{{columns}}}", r"\hline"]
    for place, rows in enumerate(sections):
        latex_value = _latex_text if place == 0 else _latex_number  # the header holds no numbers
        for row in rows:
            cells = [*map(_latex_text, row[:n_keys]), *map(latex_value, row[n_keys:])]
            lines.append(" & ".join(cells) + r" \\")
        lines.append(r"\hline")
    lines += [r"\end{tabular}", r"\par\smallskip"]
    lines.append(r"\begin{minipage}{\linewidth}\footnotesize\raggedright")
    lines += [_latex_text(note) + r"\par" for note in notes]
    return "\n".join([*lines, r"\end{minipage}", r"\end{table}", ""])
