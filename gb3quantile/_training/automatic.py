"""The terms of a part that the user leaves to us: mu's columns, where the table affords them."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from .._fitting.matrix_roots import inverse_root
from .._fitting.maximum import Fit
from .._tables.schema import Data
from .._terms.term import FEWEST_ROWS, Term, each_column, straight_terms
from .._typing import Array

_MOST_COLUMNS = 100  # which keeps their cost a small share of a wide model's
_FEWEST_ON_A_BOUND = 5
_SIZE = 0.05
FEWEST_TO_SCREEN = 6  # terms; among fewer, a slope that stands out keeps the ridge weak


def _is_informed(term: Term, data: Data, weights: Array) -> bool:
    """Tell whether each design column leaves its least value, and its greatest, on enough rows."""
    columns = () if term.has_reference else each_column(term.coded(True), data)
    return all(weights @ (x != end) >= FEWEST_ROWS for x in columns for end in (x.min(), x.max()))


def room_for_a_bound(on_it: float, between: float) -> int:
    """Return the coefficients that a bound can afford, given the rows on it and between the bounds.

    A logistic regression learns from its rarer outcome. With fewer of those than slopes, the room
    that intervals leave for the ridge's shrinkage would take every probability from 0 to 1.
    """
    rarer = int(min(on_it, between))
    return rarer if rarer >= _FEWEST_ON_A_BOUND else 0


def automatic_terms(
    of_mu: Sequence[Term], data: Data, weights: Array, room: int, but: Collection[int] = ()
) -> list[Term]:
    """Return a straight term for each of mu's columns `but` some, with at most `room` coefficients.

    A log-linear part explodes at a far value, so each number is held within bounds. A ridge on
    standardised slopes hardly holds a column that few rows inform, so those are left out. If the
    rest are too many, the widest go first, and terms of one width go together.
    """
    by_name: dict[object, Term] = {}
    for term in straight_terms(of_mu, data, weights):
        if set(term.sources).isdisjoint(but):
            by_name.setdefault((term.sources, term.has_reference or term.label), term)
    most = min(room, _MOST_COLUMNS)
    terms = [x for x in by_name.values() if x.width <= most and _is_informed(x, data, weights)]
    widths = np.array([term.width for term in terms])
    return [replace(x, identity=()) for x in terms if widths[widths <= x.width].sum() <= most]


def standing_out(fit: Fit, terms: Sequence[Term], by_column: dict[int, Array]) -> list[Term]:
    """Return the few terms that matter, if the many that do not have made the ridge too strong.

    One ridge suits many small slopes, and takes most of a large one among nulls (Efron and Morris
    1972). A column stands out if its Wald test without the ridge passes Bonferroni's bound. The
    others are dropped if they show nothing together, and the ridge took over a standard error.
    """
    point, to_raw, frequency = fit.solution.point, fit.design.to_raw, fit.objective.frequency
    places = np.unique(np.hstack([*by_column.values()]))
    ridge = fit.objective.penalty * to_raw[places].any(axis=0)
    root = inverse_root(point.information - ridge)
    shrinkage = to_raw @ root @ (root.T @ ridge @ point.theta)
    unshrunk, root = to_raw @ point.theta + shrinkage, to_raw @ root / np.sqrt(frequency)

    def wald(estimates: Array, at: Array) -> tuple[int, float]:
        whiten = inverse_root(root[at] @ root[at].T)
        return whiten.shape[1], float(np.sum(np.square(estimates[at] @ whiten)))

    kept = {
        k for k, at in by_column.items() if chdtrc(*wald(unshrunk, at)) < _SIZE / len(by_column)
    }
    if not kept:
        return []
    own = np.unique(np.hstack([by_column[k] for k in kept]))
    (df, taken), others = wald(shrinkage, own), np.setdiff1d(places, own)
    if taken > df and others.size and chdtrc(*wald(unshrunk, others)) > _SIZE:
        return [term for term in terms if kept.intersection(term.sources)]
    return []
