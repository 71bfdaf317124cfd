"""Signs of dependent rows, in a fit that takes them as independent."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from .._model.rows import Rows
from .._notes import Note, kind
from .._training.frame import ModelFrame
from .._typing import Array
from .score_tests import SIZE

_MOST_ROWS, _MOST_FACTORS = 5000, 4  # that are looked at
_LEAST = 0.2  # correlation; it makes a trend's standard error a fifth too small
_SORTED = 0.9  # the share of y's steps in one direction, from which the table is sorted by y

CORRELATED = kind(
    "correlated-rows",
    "Neighbouring rows{within:? within each {within!r}} have like residuals, with a correlation of "
    "{correlation:.2f}{time:?, which {time!r} does not explain}, so the errors are too small. If "
    "they lie in time, name that column in time=; if they come in clusters or in several series, "
    "pass fit(X, y, clusters=...). Otherwise the model lacks something by which they are sorted.",
    about="errors",
)


def _orders(rows: Rows) -> Iterator[tuple[str, Array, Array]]:
    """Yield ways to line up the rows, each with a factor's name and the runs to keep apart."""
    model, data = rows.model, rows.data
    places, none = np.arange(data.n_rows), np.zeros(data.n_rows)
    dates = [data.columns[j].times for j in model.schema.ranges]
    keys = [places, *(x.ticks for x in dates if x is not None)]
    factors = {x.term.name: codes for _, x, codes in rows.groups_in(model.parts)}
    factors |= {model.schema.names[j]: x.codes(data) for j, x in model.parts["mu"].factors.items()}
    widest = sorted(factors.items(), key=lambda x: -x[1].max())[:_MOST_FACTORS]
    for key in keys:
        for name, codes in (("", none), *widest):
            yield name, np.lexsort((key, codes)), codes


def correlated_rows(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Test the rank correlation of mu's scores in neighbouring rows (Wald and Wolfowitz 1943).

    Rows are neighbours in the table or along a column of dates, over all or within a factor. With
    a time, they must be at different times, and clearly more alike than the model has them.
    """
    serial = rows.model.serial
    if frame.covariance[1] is not None or rows.model.root is None:
        return
    submodel = frame.submodels[0]
    places = np.flatnonzero(submodel.rows)[:_MOST_ROWS]
    some = rows if len(places) == len(frame.y) else rows.take(places)
    etas = [some.predictor(name) for name in rows.model.predictors(submodel.parts)]
    with np.errstate(all="ignore"):
        scores = submodel.likelihood.derivatives(submodel.response[:_MOST_ROWS], etas, 1, False)
    # The ranks of censored rows follow their columns, where their scores have mean 0 throughout.
    ranks, found = (
        scores.score[0] if rows.model.family.coarsened_by else rankdata(scores.score[0]),
        [],
    )
    ranks = (ranks - ranks.mean()) / max(ranks.std(), 1e-300)
    for name, order, runs in (orders := list(_orders(some))):
        steps, lined = np.diff(frame.y[places][order]), ranks[order]
        pairs = (np.diff(runs[order]) == 0) & ((steps != 0) | (np.diff(lined) != 0))  # not copies
        pairs &= frame.time is None or np.diff(frame.time[places][order]) != 0
        if (n := pairs.sum()) and max(
            np.mean(x[pairs]) for x in (steps >= 0, steps <= 0)
        ) < _SORTED:
            correlation = np.mean((lined[1:] * lined[:-1])[pairs])
            excess = correlation - (max(serial.autocorrelation, 0) if serial else 0)
            if excess > max(_LEAST, -ndtri(SIZE / len(orders)) / np.sqrt(n)):
                found.append((correlation, name))
    if found:
        correlation, name = max(found)
        yield CORRELATED(
            correlation=min(correlation, 1.0), within=name, time=serial and serial.name
        )
