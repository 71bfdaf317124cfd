"""Whether a smooth or a surface has taken up something that it was not meant to hold."""

from collections.abc import Iterator

import numpy as np

from .._model.rows import Rows
from .._tables.rowset import first_few
from .._tables.schema import Data
from .._terms.term import Term
from .._typing import Array
from .._warnings import InferenceWarning
from .data_checks import Caution
from .frame import ModelFrame

_VALUES, _OTHERS = 16, 30  # of a column, and rows of the other columns that are crossed with them
_LEAST_EDF, _LARGE_SHARE = 3.0, 0.4


def _main_share(term: Term, coef: Array, data: Data, weights: Array, j: int) -> float:
    """Return the variance of a term's partial dependence on one column, over the term's own."""
    values, by_value = data.distinct_places(weights, [j], _VALUES)
    others, by_other = data.distinct_places(weights, set(term.sources) - {j}, _OTHERS)
    crossed = data.take(np.tile(others, len(values)))
    column = data.columns[j].take(values.repeat(len(others)), crossed.rows)
    heights = term.predictor(crossed.with_column(j, column), coef).reshape(len(values), -1)
    shares = np.outer(by_value, by_other) / weights.sum() ** 2
    heights -= np.sum(shares * heights)
    dependence = np.average(heights, axis=1, weights=by_other)
    return float(shares.sum(axis=1) @ dependence**2 / max(np.sum(shares * heights**2), 1e-300))


def hidden_main_effects(rows: Rows, frame: ModelFrame) -> Iterator[Caution]:
    """Yield a note for a process with a main effect, whose test would be read as of interaction."""
    for name, part in rows.model.parts.items():
        for term, span in part.blocks:
            if not term.leaves_main_effects or part.edf[span].sum() < _LEAST_EDF:
                continue
            data, weights = rows.data.distinct(frame.frequencies, term.sources, 2000)
            shares = {j: _main_share(term, part.coef[span], data, weights, j) for j in term.sources}
            ranked = sorted(shares, key=lambda j: -shares[j])
            if sum(shares.values()) > _LARGE_SHARE and shares[ranked[0]] > _LARGE_SHARE / 2:
                columns = [
                    rows.model.schema.names[j] for j in ranked if shares[j] > _LARGE_SHARE / 4
                ]
                yield Caution(
                    f"Much of {name}:{term.label} is a main effect of {first_few(columns)} that "
                    "the other terms cannot follow. So they are not the whole of that effect, and "
                    "its p-value does not show an interaction. To separate the two, give the "
                    "column a smooth with a larger k, or make it a factor."
                )


def curves_through_clusters(rows: Rows, frame: ModelFrame) -> Iterator[Caution]:
    """Warn of a term that bends along a column which is constant in each cluster.

    Its smoothing parameter takes the rows as independent. So it follows the clusters' own levels,
    and leaves the sandwich nothing to measure.
    """
    if frame.clusters is None:
        return
    first = np.unique(frame.clusters, return_index=True)[1][frame.clusters]
    columns, labels = rows.data.columns.items(), []
    constant = {j for j, column in columns if np.array_equal(column.values, column.values[first])}
    for name, part in rows.model.parts.items():
        for term, span in part.blocks if not part.groups else ():
            along = constant.intersection([*term.curved_in, *term.periods])
            if along and part.edf[span][term.n_slopes :].sum() > 0.5:
                labels.append(f"{name}:{term.label}")
    if labels and len(set(first)) < len(first) / 1.5:
        yield Caution(
            f"{first_few(labels)} can follow the clusters' own levels, because a column of it is "
            "constant in each cluster. The cluster covariance is then far too small, for other "
            "terms too. Add a random intercept for the clusters, as in (1 | g).",
            InferenceWarning,
        )
