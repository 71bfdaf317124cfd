"""The ways in which an effect changes a column: between two of its values, or by a step."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np

from .._arguments import is_number
from .._reports.cells import plain_number
from .._typing import Array

_MOST_RESULTS = 2000


class Contrast(NamedTuple):
    """A column goes from one value to another. If `before` is None, `after` has each row's."""

    words: str
    before: Any
    after: Any


class Step(NamedTuple):
    """So many of a column's units, percent of its values, or standard deviations."""

    size: float
    unit: str = ""  # or "%", or "sd"

    @classmethod
    def usual(cls, span: float, sd: float) -> Self:
        """Return 1, or a power of ten near a column's sd if 1 exceeds the `span` of its range."""
        if not 0 < span < 1 - 1e-9:
            return cls(1.0)
        return cls(10.0 ** min(round(np.log10(sd or span)), int(np.floor(np.log10(span) + 1e-9))))


def n_pairs(n: int, pairwise: bool) -> int:
    """Return how many `pairs` n things have."""
    return n * (n - 1) // 2 if pairwise else n - 1


def require_few(n: int, n_taus: int, what: str, kind: str, advice: str = "") -> None:
    """Refuse a table of n results for each tau, if that makes too many."""
    if n * n_taus > _MOST_RESULTS:
        each = f" ({n:,} at each of {n_taus:,} taus)" * (n_taus > 1)
        raise ValueError(
            f"{what} would give {n * n_taus:,} {kind}{each}, and the limit is {_MOST_RESULTS:,}. "
            f"Ask for fewer{advice}."
        )


def pairs(n: int, pairwise: bool, what: str, n_taus: int) -> list[tuple[int, int]]:
    """Return the places of the first of n things with each other one, or of every pair."""
    advice = ", or use 'reference' in place of 'pairwise'" * pairwise
    require_few(n_pairs(n, pairwise), n_taus, what, "contrasts", advice)
    return list(combinations(range(n), 2)) if pairwise else [(0, k) for k in range(1, n)]


def contrasts(
    levels: Sequence[Any] | None, pairwise: bool = False, what: str = "", n_taus: int = 1
) -> list[Contrast]:
    """Return a factor's contrasts or, without levels, the switch of a 0/1 column."""
    if levels is None:
        return [Contrast("0 to 1", 0, 1)]
    ends = ((levels[a], levels[b]) for a, b in pairs(len(levels), pairwise, what, n_taus))
    return [Contrast(f"{after} vs {before}", before, after) for before, after in ends]


def _read_step(value: Any) -> Step | None:
    if value is None:
        return None
    if is_number(value):
        return Step(float(value))
    pattern = r"([-+]?(?:\d+\.?\d*|\.\d+))\s*(%|sd)|sd"
    if isinstance(value, str) and (match := re.fullmatch(pattern, value.strip())):
        return Step(float(match[1] or 1), match[2] or "sd")
    raise ValueError(
        "step must be a finite number, a percentage such as '10%', or 'sd', or map columns to "
        f"such; got {value!r}. For a date, give a number of days."
    )


def read_steps(step: Any, position_of: Callable[[Any], int]) -> Mapping[int, Step | None]:
    """Return the step of any column by its position, or None where the user left it to us."""
    named, usual = (step, None) if isinstance(step, Mapping) else ({}, _read_step(step))
    return defaultdict(lambda: usual, {position_of(k): _read_step(x) for k, x in named.items()})


def _standard_deviation(name: str, values: Array, weights: Array) -> float:
    """Return the sample's. Whole weights count as copies of their rows."""
    if not values.size or not np.ptp(values):
        raise ValueError(
            f"step='sd' needs {name!r} to vary in X, and it has one value. Pass more rows, or the "
            "step as a number."
        )
    kind = "aweights" if np.any(weights % 1) else "fweights"
    return float(np.sqrt(np.cov(values, **{kind: weights})))  # type: ignore[call-overload]


def stepped(
    step: Step, name: str, numbers: Array, is_date: bool, weights: Array | None = None
) -> tuple[str, Array]:
    """Return a step in words, and a column's numbers or days after it.

    Only the rows with positive `weights` count for a standard deviation or a sign.
    """
    weights = np.ones(len(numbers)) if weights is None else weights
    size, words, counted = step.size, plain_number(step.size, sign=True), weights > 0
    if step.unit == "%":
        if is_date or np.any(numbers[counted] < 0):
            raise ValueError(
                f"{name!r} holds {'dates' if is_date else 'negative values'}, so a step of "
                f"{words}% has no meaning. Give it another, as in step={{{name!r}: 'sd'}}."
            )
        return f"{words}%", numbers * (1 + size / 100)
    are_whole_days = is_date and not np.any(numbers[counted] % 1)
    if step.unit == "sd":
        size *= _standard_deviation(name, numbers[counted], weights[counted])
        size = float(round(size)) if are_whole_days else size
    if are_whole_days and size % 1:
        raise ValueError(f"{name!r} holds dates, so its step must be whole days.")
    amount = plain_number(size, sign=True)
    amount += (" day" if abs(size) == 1 else " days") if is_date else ""
    return f"{words} sd ({amount})" if step.unit else amount, numbers + size
