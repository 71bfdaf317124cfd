"""What the training rows give reason to say about a fit. A likely cause hides its symptoms."""

import numpy as np

from .._model.rows import Rows
from .count_checks import misread_counts, offset_by_trials, weak_spread, weighted_by_trials
from .data_checks import (
    Caution,
    far_values,
    leaks,
    other_units,
    outliers,
    piles,
)
from .frame import ModelFrame
from .related_effects import related_effects
from .score_tests import lack_of_fit
from .slope_checks import far_origins, unidentified_slopes
from .surface_checks import curves_through_clusters, hidden_main_effects


def cautions(rows: Rows, frame: ModelFrame) -> list[Caution]:
    """Return the warnings and notes for a model at its training rows."""
    family, y, (lower, upper) = rows.model.family, frame.y, rows.model.family.bounds
    causes = list(leaks(rows, y, family.counts(y, frame.trials).get("y")))
    if family.has_density:
        inside = (y > lower) & (y < upper)
        general, causes = [], causes or list(piles(rows, y, inside))
    else:
        inside = np.ones(len(y), dtype=bool)
        general = [*weighted_by_trials(frame), *weak_spread(frame)]
        causes += [*misread_counts(frame), *offset_by_trials(frame)]
    general += [*unidentified_slopes(rows), *far_origins(rows)]
    general += curves_through_clusters(rows, frame)
    causes += far_values(rows)
    if not (causes or rows.model.outcome.failure):
        causes = [*outliers(rows, y, inside), *lack_of_fit(rows, frame)]
        causes += [*related_effects(rows, frame), *hidden_main_effects(rows, frame)]
    return general + (other_units(causes, y, (lower, upper)) if family.has_density else causes)
