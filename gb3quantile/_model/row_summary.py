"""What a model remembers of how its rows were sampled, which does not grow with their number."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._tables.dates import days_of
from .._tables.schema import Data, Schema
from .._typing import Array
from .predictive import predictive
from .rows import Rows

_MOST_SHARES = 32


def moments(schema: Schema, data: Data, positions: Iterable[int]) -> dict[int, tuple[float, float]]:
    """Return the mean and standard deviation of numbers, and those of the counts of other values.

    They do not depend on the order of the rows.
    """
    found = {}
    for j in positions:
        column = data.columns[j]
        x = column.values if column.kind == "number" else None
        if j not in schema.ranges or (x is None and (x := days_of(column)) is None):
            x = np.bincount(column.distinct[1] + 1)
        scale = max(map(abs, schema.ranges.get(j, [1.0]))) or 1.0  # so that no square overflows
        found[j] = float(scale * np.mean(x := x / scale)), float(scale * np.std(x))
    return found


def are_training_rows(rows: Rows) -> bool:
    """Tell whether these are the rows of the fit, in any order."""
    schema = rows.model.schema
    if schema.moments is None or rows.data.n_rows != rows.model.sample.n_rows:
        return False
    found = moments(schema, rows.data, schema.moments.keys() & rows.data.columns)
    return all(
        np.allclose(x, schema.moments[j], 0, 1e-5 * x[1] + 1e-9 * abs(x[0]))
        for j, x in found.items()
    )


def is_training_table(rows: Rows, y: Array) -> bool:
    """Tell whether y, too, is that of the fit: by its likelihood or, after weights, by its mean."""
    model = rows.model
    if not are_training_rows(rows):
        return False
    if model.sample.weighted:
        mean = model.family.counts(y, rows.conditions).get("y", y).mean()
        return bool(np.isclose(model.sample.sketches["y"][0], mean, 1e-9, 0))
    total = predictive(replace(rows, integrates=False), observed=True).log_likelihood(y).sum()
    return bool(abs(total - model.outcome.log_likelihood) < 1e-6 * len(y))


def term_shares(rows: Rows, weights: Array) -> Array:
    """Return what each named term adds to its predictor, about its mean, as (term, row).

    Of very many terms, several share each place.
    """
    parts = rows.model.named_parts.values()
    terms = [(x, part.coef[at]) for part in parts for x, at in part.blocks if x.sources]
    terms += [(part.offset, np.ones(1)) for part in parts if part.offset is not None]
    shares = np.zeros((np.clip(len(terms), 1, _MOST_SHARES), rows.data.n_rows))
    for k, (term, coef) in enumerate(terms):
        shares[k % _MOST_SHARES] += term.predictor(rows.data, coef)
    return shares - np.average(shares, 1, weights)[:, None]


def clustering(rows: Rows, weights: Array, copies: Array | float, clusters: Array) -> Array:
    """Return the covariance of the means of the `term_shares`: by cluster, and then by row.

    Each row counts as so many independent `copies` in the second.
    """
    by_row = term_shares(rows, weights) * (weights / weights.sum())
    totals = np.array([np.bincount(clusters, x) for x in by_row])
    return np.array([totals @ totals.T, by_row / copies @ by_row.T])
