"""A score test of whether mu's random intercepts are related to its columns.

At the maximum, a slope's scores within and between the groups cancel. If they have the variances
W and B before the slope is fitted, either then has the variance 1 / (1 / W + 1 / B). This is the
comparison of Hausman (1978), with no further fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.special import chdtrc

from .._model.rows import Rows
from .._notes import Note, kind
from .._spans import chunks
from .._terms.term import Term, each_column
from .._training.frame import ModelFrame
from .._typing import Array
from .score_tests import MOST_COLUMNS, SIZE

_STEP = 0.01  # in mu's predictor, for a difference quotient

_RELATED = kind(
    "related-effects",
    "The slope of mu in {terms!r} differs within the groups of {grouping!r} and between them, and "
    "the fit mixes the two. To part them, add each group's mean of the term as a further column.",
)


@dataclass(frozen=True)
class _GroupedScores:
    """Each row's weighted score and information in mu's predictor, with its group."""

    score: Array
    information: Array
    codes: Array
    first: Array  # each group's first row
    clusters: Array | None
    rates: Array  # at which each row's log information changes with its predictor

    @cached_property
    def _shares(self) -> Array:
        """Each row's share of its group's information."""
        return self.information / np.bincount(self.codes, self.information)[self.codes]

    def _variance(self, by_row: Array) -> float:
        """Return the variance of a sum, from the groups or the clusters, whichever is larger."""
        kinds = (x for x in (self.codes, self.clusters) if x is not None)
        return max(np.square(np.bincount(x, by_row)).sum() for x in kinds)

    def p_value(self, column: Array) -> float:
        """Test that a column has one slope within the groups and between them."""
        codes, column = self.codes, column / (np.abs(column).max() or 1.0)
        shifted = column - column[self.first][codes]  # exactly 0 if it is constant in each group
        shifts = np.bincount(codes, self._shares * shifted)
        deviations, means = shifted - shifts[codes], column[self.first] + shifts
        within, between = deviations * self.score, (means - means.mean())[codes] * self.score
        # Only what cancels is counted, since a ridge moves both scores one way. They also lack the
        # Laplace approximation's determinant, so the most that it could add is taken off.
        shared = min(abs(within.sum()), abs(between.sum())) * (within.sum() * between.sum() < 0)
        shared -= np.abs(np.bincount(codes, self.rates * deviations * self._shares)).sum() / 2
        of_within = max(self.information @ deviations**2, self._variance(within))
        if not shared > np.sqrt(of_within):  # the slope is within a standard error of the other
            return 1.0
        precisions = 1 / of_within, 1 / self._variance(between)
        # With clusters the fit may weigh the two badly, and only the larger variance is a bound.
        return float(chdtrc(1, shared**2 * (sum if self.clusters is None else min)(precisions)))


def _on_all_rows(rows: Rows, frame: ModelFrame) -> tuple[Array, Array, Array, Array]:
    """Return the rows that inform mu, and their `_GroupedScores`. A sample would split groups."""
    submodel = next(x for x in frame.submodels if "mu" in x.parts)
    places, runs = np.flatnonzero(submodel.rows), []
    names = rows.model.predictors(submodel.parts)
    for run in chunks(len(places)):
        some = rows.take(places[run])
        etas = [some.predictor(name) for name in names]
        here, moved = (
            submodel.likelihood.derivatives(submodel.response[run], [x, *etas[1:]], 2, True)
            for x in (etas[0], etas[0] + _STEP)
        )
        both = (np.maximum(x.information[0, 0], 1e-30) for x in (here, moved))
        runs.append(np.broadcast_arrays(here.score[0], *both))
    (score, information, further), counts = np.hstack(runs), frame.counts_of_rows[places]
    return places, counts * score, counts * information, np.log(further / information) / _STEP


def _p_values(rows: Rows, frame: ModelFrame) -> Iterator[tuple[float, Term, str]]:
    """Yield a p-value for each slope and random intercept, with their term and their grouping."""
    part = rows.model.parts["mu"]
    blocks = [x for x in part.blocks if x[0].sources and 0 < x[0].n_slopes <= MOST_COLUMNS]
    groups = [(g.term, codes) for _, g, codes in rows.groups_in(["mu"]) if g.term.has_intercept]
    # A strong ridge on one column passes for such a relation in another.
    if not (blocks and groups) or (part.ridge and not part.ridge_is_estimated):
        return
    places, score, information, rates = _on_all_rows(rows, frame)
    clusters = None if frame.clusters is None else frame.clusters[places]
    for group, levels in groups:
        _, first, codes = np.unique(levels[places], return_index=True, return_inverse=True)
        scores = _GroupedScores(score, information, codes, first, clusters, rates)
        for term, span in blocks:
            columns = islice(each_column(term, rows.data), term.n_slopes)
            for column, is_aliased in zip(columns, part.aliased[span], strict=False):
                if not is_aliased:
                    yield scores.p_value(column[places]), term, group.name


def related_effects(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Yield a note for each grouping whose intercepts are clearly related to some column."""
    with np.errstate(all="ignore"):
        tests = list(_p_values(rows, frame))
    clear = sorted((x for x in tests if x[0] * len(tests) < SIZE), key=lambda test: test[0])
    for name in dict.fromkeys(group for _, _, group in clear):
        terms = {term.written_as: term for _, term, group in clear if group == name}
        columns = rows.model.names_of(terms.values())
        yield _RELATED("mu", columns=columns, terms=list(terms), grouping=name)
