"""A titled table with notes, in its three forms."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from .._typing import Array

_NOTE_WIDTH = 88


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot break a row or drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def number(value: float) -> str:
    """Format an estimate to at least four significant digits, whatever its units."""
    if np.isnan(value):
        return "-"
    if value == 0 or 0.1 <= abs(value) < 1e5:
        return f"{value:.4f}"
    return f"{value:#.4g}" if 1e-3 <= abs(value) < 1 else f"{value:.3e}"


class Report:
    """A table of results by part and term.

    It prints as text, shows as HTML in a notebook, and converts with `to_frame`.
    """

    def __init__(
        self,
        *,
        title: str,
        facts: Sequence[tuple[str, str]],
        index: Sequence[tuple[str, str]],
        data: Mapping[Any, Array],
        cells: Mapping[str, Sequence[str]],
        notes: Sequence[str],
        column_names: Sequence[str] | None = None,
    ) -> None:
        self._title, self._facts, self._notes = title, list(facts), list(notes)
        self._index, self._data, self._column_names = list(index), dict(data), column_names
        self._header = ["part", "term", *cells]
        self._rows = [[*key, *row] for key, *row in zip(index, *cells.values(), strict=True)]

    def to_frame(self) -> Any:
        """Return the numbers at full precision.

        Returns
        -------
        pandas.DataFrame
            Indexed by (`part`, `term`).
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame() needs pandas: pip install pandas") from error
        index = pd.MultiIndex.from_tuples(self._index, names=["part", "term"])
        frame = pd.DataFrame(self._data, index=index, copy=True)
        if self._column_names:
            frame.columns.names = self._column_names
        return frame

    def __repr__(self) -> str:
        rows = [[printable(cell) for cell in row] for row in (self._header, *self._rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if k < 2 else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        ]
        rule = "-" * len(lines[0])
        pad = max((len(name) for name, _ in self._facts), default=0)
        facts = [f"{name:<{pad}}  {printable(value)}" for name, value in self._facts]
        notes = [
            textwrap.fill(printable(note), _NOTE_WIDTH, break_on_hyphens=False)
            for note in self._notes
        ]
        return "\n".join([self._title, *facts, rule, lines[0], rule, *lines[1:], rule, *notes])

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            sides = ["left", "left", *["right"] * len(cells)]
            inner = (
                f'<{tag} style="text-align:{side};padding:0 .6em">{escape(printable(cell))}</{tag}>'
                for cell, side in zip(cells, sides, strict=False)
            )
            return f"<tr>{''.join(inner)}</tr>"

        # These two classes stop Jupyter from reading a name between dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self._title)}</b></p>'
            f"<table>{''.join(row(fact, 'td') for fact in self._facts)}</table>"
            f"<table><thead>{row(self._header, 'th')}</thead>"
            f"<tbody>{''.join(row(cells, 'td') for cells in self._rows)}</tbody></table>"
            f"{''.join(f'<p>{escape(printable(note))}</p>' for note in self._notes)}</div>"
        )
