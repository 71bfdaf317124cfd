"""A titled table with notes, as text, HTML, Markdown, LaTeX or a DataFrame."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import reduce
from itertools import zip_longest
from typing import Any, Self

import numpy as np

from .. import _arguments as check
from .._pickling import Saved
from . import latex, markdown, text
from .cells import Cell, Piece, usual_decimals
from .layout import Layout, Wording, without_levels

Entry = str | Cell | tuple[Cell, ...]  # text, a number, or several on lines of their own

_STARS = 0.05, 0.01, 0.001


def _lines(entry: Entry) -> tuple[str | Cell, ...]:
    return entry if isinstance(entry, tuple) else (entry,)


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


def _folded(name: str) -> str:
    return name.casefold().replace("²", "2")


def _facts_without(facts: text.Facts, name: str) -> Iterator[tuple[str, str]]:
    """Yield the facts but one, which may share its line, as in "AIC, BIC"."""
    for heading, value in facts:
        pairs = [(heading, value)]
        if ", " in heading:
            pairs = list(zip(heading.split(", "), value.split(", "), strict=True))
        if kept := [pair for pair in pairs if _folded(pair[0]) != _folded(name)]:
            yield ", ".join(x for x, _ in kept), ", ".join(x for _, x in kept)


def _answers_to(key: Sequence[str], name: Any) -> bool:
    """Tell whether a row goes by a name: any of its keys, all of them, or its factor's."""
    if isinstance(name, tuple | list):
        pairs = zip(key, name, strict=False)
        return len(name) == len(key) and all(_answers_to([k], n) for k, n in pairs)
    spellings = (*key, ":".join(key))
    return any(str(name) in (x, without_levels(x)) for x in spellings)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Saved):
    """A table of results.

    It prints as text and shows as HTML in a notebook. `to_frame`, `to_markdown` and `to_latex`
    give its other forms. Reports come from ``summary()``, ``effects()``, `marginal_effects`,
    `marginal_predictions`, `outliers`, `influence`, `group_effects` and `compare_models`.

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
    _cells: Mapping[str, Sequence[Entry]]
    _footer: Sequence[Sequence[Any]] = ()  # rows that `keep` leaves alone
    _notes: Sequence[str]
    _data: Mapping[Any, Any]
    _labels: Any = None  # the frame's index, if it is not the keys
    _column_names: Sequence[str] | None = None
    _across: str | None = (
        None  # a key whose values are shown side by side, from one column of cells
    )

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
            n_rows = len(next(iter(self._data.values())))  # the footer may have more
            index = pd.MultiIndex.from_tuples(keys[:n_rows], names=self._keys)
        frame = pd.DataFrame(self._data, index=index, copy=True)
        if self._column_names:
            frame.columns.names = self._column_names
        return frame

    def _without(self, name: Any) -> Self | None:
        """Return the report without what a name stands for, unless that is a row of its body."""
        if not isinstance(name, str) or any(_answers_to(key, name) for key in self._index):
            return None
        if name in ("notes", "Reference levels"):
            notes = [x for x in self._notes if ("Reference levels: " in x) == (name == "notes")]
            return replace(self, _notes=notes)
        if _folded(name) == "covariance":
            raise ValueError(f"drop has {name!r}, which every table must name.")
        facts, n = list(_facts_without(self._facts, name)), len(self._keys)
        footer = [row for row in self._footer if _folded(name) not in map(_folded, row[:n])]
        if name not in self._keys and (facts != list(self._facts) or footer != list(self._footer)):
            return replace(self, _facts=facts, _footer=footer)
        if self._across or self._column_names:
            if name not in (cell.kind for cell in self._numbers()):
                return None
            cells: dict[str, Any] = {
                heading: [
                    tuple(x for x in _lines(entry) if getattr(x, "kind", "") != name)
                    for entry in column
                ]
                for heading, column in self._cells.items()
            }
            words = {"std error": r" \(standard error\)", "interval": r" \[.*\]"}.get(name, "")
            return replace(self, _cells=cells, _title=re.sub(words, "", self._title))
        ends = ("% lower", "% upper") if name == "interval" else ()
        same = ("z", "t") if name in ("z", "t") else (name,)
        kept = {k: x for k, x in self._cells.items() if k not in same and not k.endswith(ends)}
        return replace(self, _cells=kept) if 0 < len(kept) < len(self._cells) else None

    def _chosen(self, keep: Any, drop: Any) -> Self:
        """Return the report with the rows that `keep` names, less what `drop` names."""
        report, rows, keys = self, [], dict[str, None]()
        for name in [drop] if isinstance(drop, str) else () if drop is None else drop:
            if smaller := report._without(name):
                report = smaller
            elif name in self._keys and not any(_answers_to(key, name) for key in self._index):
                keys[name] = None
            else:
                rows.append(name)
        return reduce(type(self)._without_key, keys, report._with_rows(keep, rows))

    def _without_key(self, name: str) -> Self:
        """Return the report without a column of keys. Its one value joins the facts."""
        k = self._keys.index(name)
        if len(values := dict.fromkeys(key[k] for key in self._index)) != 1:
            raise ValueError(
                f"drop has the column {name!r}, which tells the rows apart. Choose one of "
                f"{list(values)[:6]} with keep."
            )
        return replace(
            self,
            _facts=[(name, next(iter(values))), *self._facts],
            _keys=[*self._keys[:k], *self._keys[k + 1 :]],
            _index=[[*key[:k], *key[k + 1 :]] for key in self._index],
            _footer=[[*row[:k], *row[k + 1 :]] for row in self._footer],
            _across=None if name == self._across else self._across,
        )

    def _with_rows(self, keep: Any, drop: Any) -> Self:
        shown = np.full(len(self._index), keep is None)
        for names, wanted, argument in ((keep, True, "keep"), (drop, False, "drop")):
            if names is None:
                continue
            for name in [names] if isinstance(names, str) else names:
                rows = np.array([_answers_to(key, name) for key in self._index])
                if not rows.any():
                    known = list(dict.fromkeys(x for key in self._index for x in key))
                    known += [] if wanted else [x for x, _ in self._facts]
                    close = get_close_matches(str(name), known, n=5, cutoff=0)
                    raise ValueError(
                        f"{argument} has {name!r}, which names no row. The nearest are {close}."
                    )
                shown[rows] = wanted
        places = np.flatnonzero(shown).tolist()
        cells = {name: [column[k] for k in places] for name, column in self._cells.items()}
        return replace(self, _index=[self._index[k] for k in places], _cells=cells)

    def _side_by_side(self) -> Self:
        """Return the report with a column for each value of the key `_across`."""
        if self._across is None or not self._index:
            return self
        k, (entries,) = self._keys.index(self._across), self._cells.values()
        rows: dict[tuple, dict[str, Entry]] = {}
        counts = Counter[tuple]()  # two values can be shown by the same text
        for key, entry in zip(self._index, entries, strict=True):
            counts[tuple(key)] += 1
            rows.setdefault((*key[:k], *key[k + 1 :], counts[tuple(key)]), {})[key[k]] = entry
        values = dict.fromkeys(key[k] for key in self._index)
        return replace(
            self,
            _keys=[*self._keys[:k], *self._keys[k + 1 :]],
            _index=[key[:-1] for key in rows],
            _cells={
                f"{self._across}={x}": [row.get(x, "") for row in rows.values()] for x in values
            },
            _across=None,
        )

    def _numbers(self) -> list[Cell]:
        entries = (entry for column in self._cells.values() for entry in column)
        return [line for entry in entries for line in _lines(entry) if isinstance(line, Cell)]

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
            check.count(digits, "digits", 0)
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
                stacks = [_lines(entry) for entry in row]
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
            in every row, such as "part"; a measure of fit; a fact, such as "Links"; and "notes",
            which leaves the "Reference levels".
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
        return text.plain_text(self._title, self._facts, blocks, self._notes)

    def _repr_html_(self) -> str:
        return text.html(self._title, self._facts, self._layout(Wording()), self._notes)
