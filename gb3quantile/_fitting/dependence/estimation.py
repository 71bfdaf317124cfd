"""From a fit that took its rows as independent to their dependence, and the penalties for that."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from ..._typing import Array
from ..block import DesignColumns
from ..maximum import Fit
from ..smoothing.penalties import Penalties
from .allowance import Dependence
from .cells import Cells
from .lagged import Errors
from .restricted import DependentModel

_MOST_COLUMNS = 200  # of a working model; a wider part holds its unpenalised slopes
_NOTABLE = 1.15  # a design effect; with less, a penalty is left as independent rows give it


def _of_groups(fit: Fit, cells: Cells, part: int) -> Array | float:
    """Return what a part's random effects add to the level of each row's series, or of its cell."""
    if fit.laplace is None or part >= fit.objective.n_predictors:
        return 0.0
    codes = cells.codes[fit.design.submodel.rows]
    codes = codes if cells.are_groups else cells.series[codes]
    effects = fit.laplace.predictors(fit.theta)[part] - fit.laplace.without_effects(fit.theta)[part]
    return (np.bincount(codes, effects + 0 * codes) / np.bincount(codes).clip(1))[codes]


def _free_columns(fit: Fit, part: int) -> tuple[Array, DesignColumns, Penalties]:
    """Return the places in theta that a part's working model frees, with their columns."""
    block, penalties = fit.objective.blocks[part], Penalties.of(fit.design.parts[part], 0)
    places = np.r_[fit.objective.spans[part]]
    if len(block) <= _MOST_COLUMNS:
        return places, block.columns, penalties
    kept = (penalties.index >= 0) | (places == places[0])
    if kept[1 : len(fit.design.parts[part][0])].all() or kept.all():  # under a ridge
        return places, block.columns, penalties
    own = replace(penalties, index=penalties.index[kept], entries=penalties.entries[kept])
    return places[kept], np.eye(len(kept))[kept] @ block.columns, own


def _working(fit: Fit, part: int, places_y: bool) -> tuple[Array, Array]:
    """Return a part's scores, and an information that does not depend on y as a count's does."""
    score, information = fit.by_row(part)
    if part == 0:
        slope, own, variance = fit.problem.location(fit.theta)
        return score, np.square(slope) / (1 / own + variance) + 0 * score
    return score, information if places_y else information.mean() + 0 * score


def _of_part(
    fit: Fit, cells: Cells, part: int, score: Array, information: Array
) -> tuple[Errors, Iterator[tuple[Hashable, tuple[float, float]]]]:
    """Return a part's errors, and the prior's strength and the design effect of each penalty."""
    objective, rows, f = fit.objective, fit.design.submodel.rows, fit.objective.frequency
    (places, columns, penalties), scales = (
        _free_columns(fit, part),
        np.sqrt(information.clip(1e-12)),
    )
    copies = np.broadcast_to(objective.copies, len(scales))
    about = fit.theta[places], f * fit.unpenalised.objective.penalty[np.ix_(places, places)]
    by_row = copies, scales, score / scales + scales * _of_groups(fit, cells, part)
    model = DependentModel.of(cells, rows, columns, by_row, *about, penalties)
    estimate = model.estimate(np.array([fit.smoothing_parameters[x] for x in penalties.keys]))
    effects = np.empty(0)
    if penalties.keys:
        claimed = f * fit.marginal.unpenalised.information[np.ix_(places, places)]
        effects = model.design_effects(estimate, claimed)
    pairs = zip(estimate.smoothing.tolist(), effects.tolist(), strict=True)
    sizes = len(model.sizes), estimate.noise.design_effect(model.cells, model.sizes)
    left = np.average((by_row[2] if cells.are_groups else score / scales) ** 2, weights=copies)
    left = float(np.clip(left / (estimate.noise.row + estimate.noise.shared), 0.5, 1))
    errors = Errors(cells, rows, score / scales, scales, estimate.noise, *sizes, left)
    return errors, zip(penalties.keys, pairs, strict=True)


def with_dependence(
    fit: Fit, cells: Cells, placing: list[int], is_serial: bool
) -> tuple[Fit, dict[Hashable, float]]:
    """Return the fit with its `Dependence`, and the smoothing parameters that this would change.

    `placing` lists the parts whose noise is wanted whether or not they have a penalty.
    """
    errors, found, penalties = {}, dict[Hashable, tuple[float, float]](), fit.design.penalties
    for part, blocks in enumerate(fit.design.parts):
        if part in placing or any(block.key for block in blocks):
            errors[part], each = _of_part(fit, cells, part, *_working(fit, part, part in placing))
            for key, pair in (x for x in each if x[1][1] > _NOTABLE):
                found[key] = min(pair, found.get(key, pair))  # parts can share a ridge
    effects = np.array([*(found.get(key, (0, 1.0))[1] for key in penalties.keys), 1.0])
    kept = {part: errors[part] for part in placing}
    dependence = Dependence(cells, kept, effects[penalties.index], is_serial)
    return replace(fit, dependence=dependence), {key: a * b for key, (a, b) in found.items()}
