"""The terms of a part that the user leaves to us: mu's columns, where the table affords them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._tables.schema import Data
from .._terms.term import FEWEST_ROWS, Term, each_column, straight_terms
from .._typing import Array

_MOST_COLUMNS = 100  # which keeps their cost a small share of a wide model's


def _is_informed(term: Term, data: Data, weights: Array) -> bool:
    """Tell whether each design column leaves its least value, and its greatest, on enough rows."""
    columns = () if term.has_reference else each_column(term, data)
    return all(weights @ (x != end) >= FEWEST_ROWS for x in columns for end in (x.min(), x.max()))


def automatic_terms(of_mu: Sequence[Term], data: Data, weights: Array, room: int) -> list[Term]:
    """Return a straight term for each of mu's columns, with at most `room` coefficients in all.

    A log-linear part explodes at a far value, so each number is held within bounds. A ridge on
    standardised slopes hardly holds a column that few rows inform, so those are left out. If the
    rest are too many, the widest go first, and terms of one width go together.
    """
    by_name: dict[object, Term] = {}
    for term in straight_terms(of_mu, data, weights):
        by_name.setdefault((term.sources, term.has_reference or term.label), term)
    most = min(room, _MOST_COLUMNS)
    terms = [x for x in by_name.values() if x.width <= most and _is_informed(x, data, weights)]
    widths = np.array([term.width for term in terms])
    return [replace(x, identity=()) for x in terms if widths[widths <= x.width].sum() <= most]
