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

Priors = dict[Hashable, tuple[float, float]]  # each penalty's strength, and its design effect
Working = tuple[Array, Array, float]  # scores, information, and the share that is sampling error

_CLEAR = 2.5  # a rise in the log-likelihood that chance gives in about 1% of tables
_MOST_COLUMNS = 200  # of a working model; a wider part holds its unpenalised slopes
_NOTABLE = 1.15  # a design effect; with less, a penalty is left as independent rows give it


def _of_groups(fit: Fit, cells: Cells, part: int) -> Array | float:
    """Return what a part's random effects add to the level of each row's series, or of its cell."""
    has_levels = cells.are_groups or cells.n_series > 1
    if fit.laplace is None or part >= fit.objective.n_predictors or not has_levels:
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


def _working(fit: Fit, part: int, by_row: Array, places_y: bool) -> Working:
    """Return a part's rows, with an information that does not depend on y as a count's does."""
    score, information = by_row
    if part == 0:
        slope, own, variance = fit.problem.expected_location(fit.theta)
        weights = 1 / (1 / own + variance)
        return score, np.square(slope) * weights + 0 * score, float(np.mean(variance * weights))
    return score, information if places_y else information.mean() + 0 * score, 0.0


def _of_part(
    fit: Fit, cells: Cells, part: int, score: Array, information: Array, sampling: float
) -> tuple[Errors, Iterator[tuple[Hashable, tuple[float, float]]]]:
    """Return a part's errors, and the prior's strength and the design effect of each penalty."""
    objective, rows, f = fit.objective, fit.design.submodel.rows, fit.objective.frequency
    places, columns, penalties = _free_columns(fit, part)
    scales = np.sqrt(information.clip(1e-12))
    residuals, copies = score / scales, np.broadcast_to(objective.copies, len(scales))
    about = fit.theta[places], f * fit.unpenalised.objective.penalty[np.ix_(places, places)]
    by_row = copies, scales, residuals + scales * _of_groups(fit, cells, part)
    model = DependentModel.of(cells, rows, columns, by_row, *about, penalties, sampling)
    estimate = model.estimate(np.array([fit.smoothing_parameters[x] for x in penalties.keys]))
    effects = np.empty(0)
    if penalties.keys:
        claimed = f * fit.marginal.unpenalised.information[np.ix_(places, places)]
        effects = model.design_effects(estimate, claimed)
    pairs = zip(estimate.smoothing.tolist(), effects.tolist(), strict=True)
    sizes = len(model.sizes), estimate.noise.design_effect(model.cells, model.sizes)
    left = np.average((by_row[2] if cells.are_groups else residuals) ** 2, weights=copies)
    left = float(np.clip(left / (estimate.noise.row + estimate.noise.shared), 0.5, 1))
    is_clear = estimate.value > _CLEAR and bool(estimate.noise.serial or not cells.are_groups)
    errors = Errors(cells, rows, residuals, scales, estimate.noise, *sizes, left, is_clear)
    return errors, zip(penalties.keys, pairs, strict=True)


def _in_layout(
    fit: Fit, cells: Cells, working: dict[int, Working]
) -> tuple[dict[int, Errors], Priors]:
    """Return each part's errors, and the priors of the penalties that have a design effect."""
    errors, priors = {}, Priors()
    for part, by_row in working.items():
        errors[part], each = _of_part(fit, cells, part, *by_row)
        for key, pair in (x for x in each if x[1][1] > _NOTABLE):
            priors[key] = min(pair, priors.get(key, pair))  # parts can share a ridge
    return errors, priors


def with_dependence(
    fit: Fit, layouts: list[Cells], shapes: list[int], has_time: bool, is_serial: bool
) -> tuple[Fit, dict[Hashable, float]]:
    """Return the fit with its `Dependence`, and the smoothing parameters that this would change.

    A second layout, of the rows as one series, counts only if its rows clearly share some noise.
    Each penalty is then the stronger of the two.
    """
    penalties, wanted = fit.design.penalties, []
    for k, blocks in enumerate(fit.design.parts):
        is_in_time = has_time and (k not in shapes or k >= fit.objective.n_predictors)
        if is_in_time or any(block.key for block in blocks):
            wanted.append(k)
    each = zip(wanted, fit.by_row(*wanted), strict=True)
    working = {k: _working(fit, k, by_row, k not in shapes) for k, by_row in each}
    (errors, priors), *others = (_in_layout(fit, cells, working) for cells in layouts)
    clear = [x for x in others if any(y.is_clear for k, y in x[0].items() if k not in shapes)]
    for key, pair in (x for _, own in clear for x in own.items()):
        priors[key] = max(pair, priors.get(key, pair), key=np.prod)
    effects = np.array([*(priors.get(key, (0, 1.0))[1] for key in penalties.keys), 1.0])
    about = shapes, effects[penalties.index]
    common = Dependence(layouts[-1], clear[0][0], *about, True) if clear else None
    dependence = Dependence(layouts[0], errors, *about, is_serial, common)
    return replace(fit, dependence=dependence), {key: a * b for key, (a, b) in priors.items()}
