"""A titled table with notes, as text, HTML, Markdown, LaTeX or a DataFrame."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from .. import _arguments as check
from .._notes import Note
from .._pickling import Saved
from . import latex, markdown, text
from .cells import Cell, Piece, usual_decimals
from .contents import Contents, lines_of
from .layout import Layout, Wording

_STARS = 0.05, 0.01, 0.001


def _star_levels(stars: Any) -> Sequence[float]:
    if isinstance(stars, bool | np.bool_) or stars is None:
        return _STARS if stars else ()
    return sorted(set(check.probabilities(stars, "stars").tolist()), reverse=True)


def _wording(escaped: Callable[[str], str], rename: Any, escape: Any) -> Wording:
    names = {} if rename is None else rename
    if not isinstance(names, Mapping) or not all(isinstance(x, str) for x in names.values()):
        raise ValueError(
            f"rename must map names to text, as in {{'lnchprg': 'Poverty'}}; got {rename!r}."
        )
    names = {str(name): new for name, new in names.items() if name != ""}
    return Wording(escaped, names, not check.flag(escape, "escape"))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Contents, Saved):
    """A table of results.

    It prints as text and shows as HTML in a notebook. `to_frame`, `to_markdown` and `to_latex`
    give its other forms. Reports come from ``summary()``, ``effects()``, `marginal_effects`,
    `marginal_predictions`, `outliers`, `influence`, `group_effects`, `compare_models` and `pool`.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> report = GB3QuantileRegressor().fit(*make_gb3_regression(random_state=0)).summary()
    >>> report.to_frame().shape
    (9, 6)
    """

    _data: Mapping[Any, Any]
    _labels: Any = None  # the frame's index, if it is not the keys
    _all_keys: Sequence[Any] = ()  # those of the frame, if it has rows that are not shown
    _source: Mapping[str, Any] | None = None  # what `pool` needs to build it again, as plain data

    @property
    def notes(self) -> list[Note]:
        """The notes under the table, each with a stable `code` and its `text`."""
        return list(self._notes)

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
            rows = *(self._all_keys or self._index), *self._footer
            keys = [tuple(row[: len(self._keys)]) for row in rows]
            n_rows = len(next(iter(self._data.values())))  # the footer may have more
            index = pd.MultiIndex.from_tuples(keys[:n_rows], names=self._keys)
        frame = pd.DataFrame(self._data, index=index, copy=True)
        if self._column_names:
            frame.columns.names = self._column_names
        return frame

    def _layout(
        self,
        wording: Wording,
        fits: Callable[[Layout], bool] = lambda layout: True,
        digits: int | None = None,
        levels: Sequence[float] = (),
        uniform: bool = False,
    ) -> Layout:
        """Write the cells. Unless the table `fits`, each end of an interval gets its own line."""
        report, are_given = self._side_by_side(), digits is not None
        usual = (
            check.count(digits, "digits", 0, 20)
            if are_given
            else usual_decimals(self._numbers(), uniform)
        )

        def piece(line: str | Cell) -> Piece:
            if isinstance(line, Cell):
                return line.piece(usual, are_given, levels)
            return Piece(wording.name(line))

        def written(rows: Any, is_narrow: bool) -> list[list[Piece]]:
            lines = []
            for row in rows:
                stacks = [lines_of(entry) for entry in row]
                if is_narrow:
                    stacks = [
                        tuple(
                            y for x in stack for y in (x.broken() if isinstance(x, Cell) else [x])
                        )
                        for stack in stacks
                    ]
                first, *further = (list(map(piece, x)) for x in zip_longest(*stacks, fillvalue=""))
                lines += [first, *(line for line in further if any(map(str, line)))]
            return lines

        body = [
            [*key, *row] for key, *row in zip(report._index, *report._cells.values(), strict=True)
        ]
        sections = [
            [[*report._keys, *report._cells]],
            body,
            *([self._footer] if self._footer else []),
        ]
        for is_narrow in (False, True):
            layout = Layout([written(rows, is_narrow) for rows in sections], len(report._keys))
            if fits(layout):
                break
        return layout

    def _remarks(self, wording: Wording, levels: Sequence[float]) -> list[str]:
        """Return the key to any stars, the facts and the notes, as paragraphs."""
        has_tests = not np.isnan([cell.p_value for cell in self._numbers()]).all()
        key = ", ".join(f"{'*' * k} p < {x:g}" for k, x in enumerate(levels, 1)) + "."
        facts = wording.facts(" ".join(f"{name}: {value}." for name, value in self._facts))
        keys = [wording.text(key)] if levels and has_tests else []
        return [remark for remark in (*keys, facts, *map(wording.note, self._notes)) if remark]

    def _caption(self, caption: Any, wording: Wording) -> tuple[str, list[str]]:
        """Return the caption, and a remark for what the title that it replaces had to explain."""
        if caption is None:
            return wording.text(self._title), []
        if not isinstance(caption, str):
            raise ValueError(f"caption must be text; got {caption!r}.")
        explanation = self._title.partition(": ")[2]
        return wording.own(caption.strip() if wording.is_raw else " ".join(caption.split())), [
            wording.text(f"Shown: {explanation}.")
        ] if explanation else []

    def to_markdown(
        self,
        *,
        keep: Any = None,
        drop: Any = None,
        caption: str | None = None,
        digits: int | None = None,
        stars: Any = False,
        rename: Mapping[str, str] | None = None,
        escape: bool = True,
    ) -> str:
        """Return the table and its notes as Markdown.

        Parameters
        ----------
        keep, drop : list, default=None
            The rows to show, and those to leave out. An entry is a term, a part, ``"part:term"``
            or a pair. The name of a factor stands for all of its levels. `drop` also takes a
            statistic, such as "std error", "z", "p-value" or "interval"; a column that is the same
            in every row, such as "part"; a measure of fit; a fact, such as "Links"; the code of a
            note; and "notes", which leaves the "Reference levels".
        caption : str, default=None
            The text above the table. None means the report's title.
        digits : int, default=None
            The decimals of the estimates, their standard errors and their intervals. A row whose
            standard error would read 0 gets more. None suits them to the numbers.
        stars : bool or list of float, default=False
            Mark each estimate with a star for each of these levels that its p-value is below.
            True means 0.05, 0.01 and 0.001.
        rename : dict, default=None
            From a column, a level, a term, a part or a heading to the text to show. A new name is
            used inside terms and contrasts too. A name that this table lacks is ignored.
        escape : bool, default=True
            If False, the caption and the new names are written as they are, so they can hold
            markup. Names from the data are always escaped.

        Returns
        -------
        str
            A pipe table.
        """
        report, levels = self._chosen(keep, drop), _star_levels(stars)
        wording = _wording(markdown.escaped, rename, escape)
        # Markdown cannot pad a number, so its points line up only if all have the same decimals.
        layout = report._layout(wording, digits=digits, levels=levels, uniform=True)
        title, remarks = report._caption(caption, wording)
        return markdown.markdown(title, layout, remarks + report._remarks(wording, levels))

    def to_latex(
        self,
        *,
        keep: Any = None,
        drop: Any = None,
        caption: str | None = None,
        label: str | None = None,
        digits: int | None = None,
        stars: Any = False,
        rename: Mapping[str, str] | None = None,
        escape: bool = True,
    ) -> str:
        """Return the table and its notes as LaTeX.

        Parameters
        ----------
        keep, drop : list, default=None
            The rows to show, and what to leave out, as in `to_markdown`.
        caption : str, default=None
            The table's caption. None means the report's title.
        label : str, default=None
            The name by which the text refers to the table.
        digits : int, default=None
            The decimals of the estimates, as in `to_markdown`.
        stars : bool or list of float, default=False
            The levels at which estimates get stars. True means 0.05, 0.01 and 0.001.
        rename : dict, default=None
            From a term, a part or a heading to the text to show, as in `to_markdown`.
        escape : bool, default=True
            If False, the caption and the new names are written as they are, so they can hold
            mathematics. Names from the data are always escaped.

        Returns
        -------
        str
            A ``table`` environment that needs no package. A wide table gets smaller type, and may
            be up to 16 cm wide before it is cut into blocks. A long one is continued in further
            environments.
        """
        report, levels = self._chosen(keep, drop), _star_levels(stars)
        wording = _wording(latex.escaped, rename, escape)
        layout = report._layout(wording, latex.fits, digits, levels)
        title, remarks = report._caption(caption, wording)
        return latex.latex(title, label, layout, remarks + report._remarks(wording, levels))

    def __repr__(self) -> str:
        layout = self._layout(Wording(), lambda x: len(text.in_blocks(x)) == 1)
        blocks = text.in_blocks(layout) if self._across or self._column_names else [layout]
        return text.plain_text(self._title, self._facts, blocks, [x.text for x in self._notes])

    def _repr_html_(self) -> str:
        return text.html(
            self._title, self._facts, self._layout(Wording()), [x.text for x in self._notes]
        )
