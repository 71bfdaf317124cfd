"""What the training rows say about the columns that have random slopes."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from .._model.rows import Rows
from .._warnings import InferenceWarning
from .data_checks import Caution

_FAR = 3.0  # the distance of a column's values from 0, over their range


def unidentified_slopes(rows: Rows) -> Iterator[Caution]:
    """Warn of random slopes that the rows within the groups cannot tell from something else."""
    for k, (name, group) in enumerate(rows.model.groups):
        term, seen = group.term, rows.groups[k] >= 0
        if term.width == 1 or not group.n_parameters:
            continue
        codes, columns = rows.groups[k][seen], term.matrix(rows.data)[:, seen]
        one_row = np.zeros(term.n_levels, dtype=int)
        one_row[codes] = np.arange(len(codes))
        are_flat = (columns == columns[:, one_row[codes]]).all(axis=1)
        if flat := [x for x in compress(term.slope_names, are_flat) if x is not None]:
            yield Caution(
                f"{flat[0]!r} is constant within each group of {term.label} in {name}, so no group "
                "shows a slope of it. The term only lets the groups' spread depend on it, and its "
                "standard deviations and correlations may be arbitrary. Drop it from the bracket.",
                InferenceWarning,
            )
        elif np.bincount(codes).max() <= term.width:
            yield Caution(
                f"No group of {term.label} in {name} has more rows than effects, so their "
                "variances can hardly be told from the rows' own spread. Drop a slope.",
                InferenceWarning,
            )


def far_origins(rows: Rows) -> Iterator[Caution]:
    """Note a slope whose column is far from 0, which is where its groups' intercept stands."""
    for name, group in rows.model.groups:
        term, others = group.term, (x.term for x in rows.model.parts[name].groups)
        if not any(x.has_intercept and x.grouping == term.grouping for x in others):
            continue
        for slope, values in zip(term.slope_names, term.matrix(rows.data), strict=True):
            if slope is None or not np.abs(values).min() > _FAR * np.ptp(values):
                continue
            where = f"{slope!r} is far from 0 in {term.label} in {name}"
            advice = f"Centre it, as in I(x - {np.median(values):.4g})."
            if term.has_intercept:
                yield Caution(
                    f"{where}. The fit is sound, but the intercept's standard deviation and its "
                    f"correlations are those at 0, and say little. {advice}"
                )
            else:
                yield Caution(
                    f"{where}, and is uncorrelated with the intercept at 0. The two can then "
                    f"hardly be told apart, and the groups' slopes cannot vary freely. {advice}",
                    InferenceWarning,
                )
