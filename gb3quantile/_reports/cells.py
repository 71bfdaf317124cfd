"""The numbers of a report, which keep their values until a table is written with its `digits`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._pickling import Saved

_USUAL_DECIMALS = 4  # the most that one row can impose on the others
MISSING_INFO = "missing info"  # the heading of the fraction of missing information
_LONGEST = 12  # digits on either side of the point; a longer number is written with a power of 10


def plain_number(value: float, figures: int = 4, sign: bool = False) -> str:
    """Return a number for a label: whole, or to some significant figures, and without exponent."""
    figures = max(figures, len(f"{abs(value):.0f}"))
    return np.format_float_positional(value, figures, fractional=False, trim="-", sign=sign)


def _decimals(size: float, figures: int) -> int:
    """Return the decimals that show so many significant figures of a number."""
    return max(figures - 1 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0


class Piece(NamedTuple):
    """The text of a cell, cut so that a column can be aligned on its last decimal point."""

    head: str
    fraction: str = ""  # with the point
    suffix: str = ""
    stars: str = ""
    is_number: bool = False

    def __str__(self) -> str:
        return "".join(self[:4])


@dataclass(frozen=True)
class Cell(Saved, saved_as="_ReportCell"):
    """One number, or the two ends of an interval."""

    values: tuple[float, ...]
    decimals: int  # that it needs
    smallest: float | None = 0.0  # what must not be rounded to 0; None if the decimals are fixed
    prefix: str = ""
    suffix: str = ""
    unit: str = ""  # after each value
    missing: str = "-"  # the text for NaN
    p_value: float = math.nan  # for stars

    @classmethod
    def estimate(cls, value: float, error: float = math.nan, p_value: float = math.nan) -> Self:
        """Return a number that needs three significant figures, and two of its standard error."""
        error = error if 0 < error < math.inf else 0.0
        size = max(abs(value), error) if math.isfinite(value) else 0.0
        decimals = min(max(_decimals(size, 3), _decimals(error, 2)), _decimals(size, 10))
        return cls((value,), decimals, error or size, p_value=p_value)

    @classmethod
    def fixed(cls, value: float, decimals: int) -> Self:
        """Return a number whose decimals depend neither on its table nor on `digits`."""
        return cls((value,), decimals, None)

    @classmethod
    def probability(cls, value: float, in_words: bool = False) -> Self:
        """Return a p-value as journals print it, alone or `in_words` such as "p < 0.001"."""
        below, other = ("p < ", "p = ") if in_words else ("<", "")
        cell = cls((max(value, 0.001),), 3, None, prefix=below if value < 0.001 else other)
        return replace(cell, missing="") if in_words else cell

    @classmethod
    def missing_information(cls, value: float, in_words: bool = False) -> Self:
        """Return a pooled estimate's fraction of missing information, alone or `in_words`."""
        return cls((value,), 2, None, prefix=f"{MISSING_INFO} " * in_words, missing="")

    def beside(self, *values: float, brackets: str = "") -> Self:
        """Return other numbers of the same row, such as the standard error, with its decimals."""
        cell = replace(self, values=values, p_value=math.nan)
        if brackets:
            return replace(cell, prefix=brackets[0], suffix=brackets[1], missing="")
        return cell

    @property
    def kind(self) -> str:
        """The name by which a line beneath an estimate can be dropped."""
        kinds = {"(": "std error", "[": "interval", "p": "p-value", "m": MISSING_INFO}
        return kinds.get(self.prefix[:1], "")

    def broken(self) -> list[Self]:
        """Return an interval as a line for each end."""
        if len(self.values) == 1:
            return [self]
        first, last = self.values
        return [
            replace(self, values=(first,), suffix=","),
            replace(self, values=(last,), prefix=""),
        ]

    def _shown_decimals(self, usual: int, are_given: bool) -> int:
        if self.smallest is None:
            return self.decimals
        if not are_given:
            return max(usual, self.decimals)
        return (
            max(usual, self.decimals - 1)
            if round(self.smallest, usual) == 0 < self.smallest
            else usual
        )

    def piece(self, usual: int, are_given: bool, levels: Sequence[float]) -> Piece:
        """Write it with the table's `usual` decimals, and a star for each level that it is below.

        It takes more if it needs them. If the user gave the decimals, that is only when its
        standard error would read 0.
        """
        if np.isnan(self.values).any():
            return Piece(self.missing)
        decimals, texts = self._shown_decimals(usual, are_given), []
        for value in self.values:
            if math.isinf(value):
                texts.append((f"{value}", ""))
            elif abs(value) >= 10**_LONGEST or (decimals > _LONGEST and 0 < abs(value) < 1e-6):
                mantissa, exponent = f"{value:.2e}".split("e")
                texts.append((mantissa, f"×10^{int(exponent)}{self.unit}"))
            else:
                texts.append((f"{value:z,.{min(decimals, _LONGEST)}f}", self.unit))
        if self.smallest is not None or decimals:  # only counts have separators
            texts = [(number.replace(",", ""), after) for number, after in texts]
        *others, (last, after) = texts
        whole, point, fraction = last.partition(".")
        head = self.prefix + "".join(f"{number}{unit}, " for number, unit in others) + whole
        stars = "*" * sum(self.p_value < level for level in levels)
        return Piece(head, point + fraction, after + self.suffix, stars, True)


def usual_decimals(cells: Iterable[Cell], uniform: bool) -> int:
    """Return those of a table. If they must be `uniform`, they suit its smallest numbers too."""
    needed = [cell.decimals for cell in cells if cell.smallest is not None]
    most = _LONGEST if uniform else _USUAL_DECIMALS
    return min(max((x for x in needed if x <= _LONGEST), default=0), most)


def interval_columns(
    estimates: Sequence[Cell], lower: Iterable[float], upper: Iterable[float], level: float
) -> dict[str, list[Cell]]:
    """Return the two columns of some estimates' intervals, by their headings."""
    return {
        f"{100 * level:g}% {end}": list(map(Cell.beside, estimates, values))
        for end, values in (("lower", lower), ("upper", upper))
    }
