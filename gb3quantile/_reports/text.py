"""A report as plain text, and as HTML for a notebook."""

import textwrap
from collections.abc import Sequence
from html import escape

from .layout import Layout, printable, tail_lengths

WIDTH, _NOTE_WIDTH, _GAP = 100, 88, 2

Facts = Sequence[tuple[str, str]]


def _padded(layout: Layout) -> list[list[str]]:
    """Return each column's cells at one width, with names to the left and numbers to the right."""
    columns = []
    for k, column in enumerate(layout.columns):
        texts = [str(x) + " " * n for x, n in zip(column, tail_lengths(column), strict=True)]
        align, width = str.ljust if k < layout.n_keys else str.rjust, max(map(len, texts))
        columns.append([align(text, width) for text in texts])
    return columns


def in_blocks(layout: Layout) -> list[Layout]:
    """Return a table of several models or taus as tables that fit the width."""
    return layout.in_blocks([len(column[0]) + _GAP for column in _padded(layout)], WIDTH + _GAP)


def plain_text(title: str, facts: Facts, blocks: Sequence[Layout], notes: Sequence[str]) -> str:
    """Return a title, a line for each fact, ruled tables and wrapped notes."""
    lines, indent = [title], max((len(name) for name, _ in facts), default=0) + _GAP
    for name, value in facts:
        wrapped = textwrap.wrap(printable(value), WIDTH - indent, break_on_hyphens=False)
        lines.append(name.ljust(indent) + f"\n{' ' * indent}".join(wrapped))
    for layout in blocks:
        rows = [(" " * _GAP).join(row) for row in zip(*_padded(layout), strict=True)]
        rule, remaining = "-" * len(rows[0]), iter(rows)
        lines += [rule] if layout is blocks[0] else ["", rule]
        for section in layout.sections:
            lines += [*(next(remaining).rstrip() for _ in section), rule]
    lines += [textwrap.fill(printable(x), _NOTE_WIDTH, break_on_hyphens=False) for x in notes]
    return "\n".join(lines)


def _html_row(cells: Sequence[str], tag: str, n_left: int) -> str:
    sides = ["left"] * n_left + ["right"] * len(cells)
    inner = (
        f'<{tag} style="text-align:{side};padding:0 .6em">{cell}</{tag}>'
        for cell, side in zip(cells, sides, strict=False)
    )
    return f"<tr>{''.join(inner)}</tr>"


def html(title: str, facts: Facts, layout: Layout, notes: Sequence[str]) -> str:
    """Return the same as HTML. Numbers are set at a fixed pitch, so that spaces align them."""
    columns = []
    for column in layout.columns:
        style = '<span style="font-family:monospace;white-space:pre">{}</span>'
        texts = [
            escape(str(x)) + " " * n for x, n in zip(column, tail_lengths(column), strict=True)
        ]
        columns.append(
            [style.format(t) if x.is_number else t for x, t in zip(column, texts, strict=True)]
        )
    rows = iter(zip(*columns, strict=True))
    table = f"<thead>{_html_row(next(rows), 'th', layout.n_keys)}</thead>"
    for section in layout.sections[1:]:
        table += (
            f"<tbody>{''.join(_html_row(next(rows), 'td', layout.n_keys) for _ in section)}</tbody>"
        )
    above = "".join(_html_row([escape(printable(x)) for x in fact], "td", 2) for fact in facts)
    # These two classes stop Jupyter from reading a name between dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>'
        f"<table>{above}</table><table>{table}</table>"
        f"{''.join(f'<p>{escape(printable(note))}</p>' for note in notes)}</div>"
    )
