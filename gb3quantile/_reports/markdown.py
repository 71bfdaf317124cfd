"""Tables in Markdown, in which the user's text stays text."""

import re
from collections.abc import Sequence

from .layout import Layout


def escaped(text: str) -> str:
    """Return text that Markdown shows as it is."""
    text = re.sub(r"[\\`*_\[\]|$&~>#]|<(?![0-9])", r"\\\g<0>", text)
    text = re.sub(r":(?=(?:[\w+-]|\\_)+:|$)", r"\\:", text)  # :b: is an emoji, renamed or not
    text = re.sub(r"^[-+](?= )", r"\\\g<0>", text)  # which would start a bulleted list
    return re.sub(r"^[0-9]+(?=[.)] )", r"\g<0>\\", text)  # or a numbered one


def markdown(title: str, layout: Layout, notes: Sequence[str]) -> str:
    """Return a title, a pipe table and a paragraph for each note. All text comes `escaped`."""
    header, *rows = (
        [escaped(str(cell)) if cell.is_number else str(cell) for cell in row]
        for rows in layout.sections
        for row in rows
    )
    rule = [":---" if k < layout.n_keys else "---:" for k in range(len(header))]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    return "\n\n".join([f"**{title}**", table, *notes]) + "\n"
