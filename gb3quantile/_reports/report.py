"""A titled table with notes, as text, HTML, Markdown, LaTeX or a DataFrame."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from html import escape
from typing import Any, Self

import numpy as np

from .._pickling import Saved
from . import markup
from .markup import printable

_NOTE_WIDTH = 88


def number(value: float) -> str:
    """Format an estimate to at least four significant digits, whatever its units."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else f"{value}"
    if value == 0 or 0.1 <= abs(value) < 1e5:
        return f"{value:.4f}"
    return f"{value:#.4g}" if 1e-3 <= abs(value) < 1 else f"{value:.3e}"


def p_value(value: float) -> str:
    """Format a p-value as journals do."""
    if np.isnan(value):
        return "-"
    return "<0.001" if value < 1e-3 else f"{value:.3f}"


def _answers_to(key: Sequence[str], name: Any) -> bool:
    """Tell whether a row goes by a name: any of its keys, all of them, or its factor's."""
    if isinstance(name, tuple | list):
        pairs = zip(key, name, strict=False)
        return len(name) == len(key) and all(_answers_to([k], n) for k, n in pairs)
    spellings = (*key, ":".join(key))
    return any(str(name) in (text, markup.without_levels(text)) for text in spellings)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Saved):
    """A table of results.

    It prints as text and shows as HTML in a notebook. `to_frame`, `to_markdown` and `to_latex`
    give its other forms. Reports come from ``summary()``, ``effects()``, `marginal_effects`,
    `influence` and `compare_models`.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> report = GB3QuantileRegressor().fit(*make_gb3_regression(random_state=0)).summary()
    >>> report.to_frame().shape
    (6, 6)
    """

    _title: str
    _facts: Sequence[tuple[str, str]]
    _keys: Sequence[str] = ("part", "term")
    _index: Sequence[Sequence[str]]  # each shown row's keys
    _cells: Mapping[str, Sequence[str]]
    _footer: Sequence[Sequence[str]] = ()  # rows that `keep` and `drop` leave alone
    _notes: Sequence[str]
    _data: Mapping[Any, Any]
    _labels: Any = None  # the frame's index, if it is not the keys
    _column_names: Sequence[str] | None = None

    def to_frame(self) -> Any:
        """Return the numbers, unrounded.

        Returns
        -------
        pandas.DataFrame
            A table of coefficients or effects is indexed by (`part`, `term`).
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame() needs pandas: pip install pandas") from error
        index = self._labels
        if index is None:
            keys = [tuple(row[: len(self._keys)]) for row in (*self._index, *self._footer)]
            index = pd.MultiIndex.from_tuples(keys, names=self._keys)
        frame = pd.DataFrame(self._data, index=index, copy=True)
        if self._column_names:
            frame.columns.names = self._column_names
        return frame

    def _sections(self) -> list[list[list[str]]]:
        """Return the header, the body and any footer, as rows of printable cells."""
        body = [[*key, *row] for key, *row in zip(self._index, *self._cells.values(), strict=True)]
        sections: list[Any] = [[[*self._keys, *self._cells]], body]
        if self._footer:
            sections.append(self._footer)
        return [[[printable(cell) for cell in row] for row in rows] for rows in sections]

    def _chosen(self, keep: Any, drop: Any) -> Self:
        """Return the report with the rows that `keep` names, less those that `drop` names."""
        shown = np.full(len(self._index), keep is None)
        for names, wanted, argument in ((keep, True, "keep"), (drop, False, "drop")):
            if names is None:
                continue
            for name in [names] if isinstance(names, str) else names:
                rows = np.array([_answers_to(key, name) for key in self._index])
                if not rows.any():
                    known = list(dict.fromkeys(text for key in self._index for text in key))
                    close = get_close_matches(str(name), known, n=5, cutoff=0)
                    raise ValueError(
                        f"{argument} has {name!r}, which names no row. The nearest are {close}."
                    )
                shown[rows] = wanted
        places = np.flatnonzero(shown).tolist()
        cells = {name: [column[k] for k in places] for name, column in self._cells.items()}
        return replace(self, _index=[self._index[k] for k in places], _cells=cells)

    def _remarks(self) -> list[str]:
        facts = " ".join(f"{name}: {value}." for name, value in self._facts)
        return [printable(text) for text in (facts, *self._notes) if text]

    def to_markdown(self, *, keep: Any = None, drop: Any = None) -> str:
        """Return the table and its notes as Markdown.

        Parameters
        ----------
        keep, drop : list, default=None
            The rows to show, and those to leave out. An entry is a term, a part, ``"part:term"``
            or a pair. The name of a factor stands for all of its levels.

        Returns
        -------
        str
            A pipe table. Names are escaped.
        """
        sections = self._chosen(keep, drop)._sections()
        return markup.markdown(self._title, sections, len(self._keys), self._remarks())

    def to_latex(self, *, keep: Any = None, drop: Any = None) -> str:
        """Return the table and its notes as LaTeX.

        Parameters
        ----------
        keep, drop : list, default=None
            As in `to_markdown`.

        Returns
        -------
        str
            A ``table`` environment that needs no package. Names are escaped.
        """
        sections = self._chosen(keep, drop)._sections()
        return markup.latex(self._title, sections, len(self._keys), self._remarks())

    def __repr__(self) -> str:
        sections = self._sections()
        widths = [max(map(len, column)) for column in zip(*sum(sections, []), strict=True)]
        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        pad = max((len(name) for name, _ in self._facts), default=0)
        lines = [self._title]
        lines += [f"{name:<{pad}}  {printable(value)}" for name, value in self._facts]
        aligners = [str.ljust if k < len(self._keys) else str.rjust for k in range(len(widths))]
        for rows in sections:
            lines.append(rule)
            for row in rows:
                cells = zip(aligners, row, widths, strict=True)
                lines.append("  ".join(align(cell, width) for align, cell, width in cells).rstrip())
        lines.append(rule)
        for note in self._notes:
            lines.append(textwrap.fill(printable(note), _NOTE_WIDTH, break_on_hyphens=False))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str, n_left: int = len(self._keys)) -> str:
            sides = ["left"] * n_left + ["right"] * len(cells)
            inner = (
                f'<{tag} style="text-align:{side};padding:0 .6em">{escape(printable(cell))}</{tag}>'
                for cell, side in zip(cells, sides, strict=False)
            )
            return f"<tr>{''.join(inner)}</tr>"

        (header,), *rest = self._sections()
        bodies = [f"<tbody>{''.join(row(cells, 'td') for cells in rows)}</tbody>" for rows in rest]
        # These two classes stop Jupyter from reading a name between dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self._title)}</b></p>'
            f"<table>{''.join(row(fact, 'td', 2) for fact in self._facts)}</table>"
            f"<table><thead>{row(header, 'th')}</thead>{''.join(bodies)}</table>"
            f"{''.join(f'<p>{escape(printable(note))}</p>' for note in self._notes)}</div>"
        )
