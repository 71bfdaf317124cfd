"""What the delta method misses of the error of an average quantile, when rows jump onto a bound.

An inflated model's quantile falls onto a bound as that bound's probability passes tau. Many rows
that cross at different places leave an average smooth, and the delta method holds. It fails when
they cross together, as in an arm of a trial, and when a few rows' jumps decide the result. Both
are found by moving the coefficients of the bounds and computing the average again.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._likelihood.inflated import BOUNDARY_PARTS
from .._model.errors import PredictorErrors
from .._model.rows import Rows
from .._typing import Array

_END = 1.96
_NOTABLE = 1.25  # the ratio to the delta method's margin from which that is replaced
_NODES = np.linspace(-_END, _END, 12)


class Version(NamedTuple):
    """Some rows' quantiles, as they enter a weighted sum."""

    rows: Rows
    weights: Array
    slopes: Mapping[str, Array]  # in each predictor
    near: Mapping[str, Array]  # by bound, the rows whose jump lies within their predictor's error


def _shift(rows: Rows, name: str, components: Array) -> Array:
    """Return how far a part's predictor moves with some of the covariance's components."""
    model, moves = rows.model, rows.model.require_root() @ components
    blocks = model.parts[name].blocks
    shift = sum(term.predictor(rows.data, moves[model.spans[name]][span]) for term, span in blocks)
    for k, group, codes in rows.groups_in([name]):
        shift = shift + group.design(codes, rows.loadings[k]) @ (group.common_root @ components)
    return 2 * np.arcsinh(shift / 2)  # on Wilson's scale, which has a meaning under separation


def _when_together(root: Array, versions: Sequence[Version], tau: float) -> float:
    """Move along the sum's gradient. Return what the interval lacks to reach both ends."""
    model = versions[0].rows.model
    names = [name for name in BOUNDARY_PARTS if name in model.parts]
    of_bounds = np.vstack([model.require_root()[model.spans[name]] for name in names])
    n_common = of_bounds.shape[1]
    share = root[:n_common] * of_bounds.any(axis=0)
    if not (error := np.linalg.norm(share)):
        return 0.0
    totals = np.zeros(3)
    for all_rows, weights, *_ in (x for x in versions if x.weights.any()):
        rows = all_rows.take(counted := np.flatnonzero(weights))
        shifts = {name: _shift(rows, name, _END * share / error) for name in names}
        for k, side in enumerate((0, -1, 1)):
            etas = {name: rows.predictors[name] + side * x for name, x in shifts.items()}
            totals[k] += weights[counted] @ rows.distribution_at(etas, {}).quantile(tau)
    reach = np.abs(totals - totals[0]).max() / _END
    if reach < _NOTABLE * error:
        return 0.0
    # The truth can be right at the far end of a jump, so the other errors add to it in full.
    rest = np.sqrt(max(root @ root - error**2, 0))
    return float(np.sqrt((reach + rest) ** 2 - root @ root))


def _when_few(versions: Sequence[Version], tau: float) -> float:
    """Return the standard error whose 95% margin is the most that the slopes miss of the sum.

    Only the rows near a jump count, as they move along the first principal axis of their errors. A
    row's change rises and then falls as the jump passes its two versions, so its slope can be 0.
    """
    n_common = versions[0].rows.model.require_root().shape[1]
    products, kept = np.zeros((n_common, n_common)), []
    for rows, weights, slopes, near in versions:
        for name, marked in near.items():
            if (places := np.flatnonzero(marked * weights)).size:
                kept.append((name, rows.take(places), weights[places], slopes[name][places]))
                root = PredictorErrors(kept[-1][1].under("zero")).root(name)[:n_common]
                products += root * np.abs(weights[places]) @ root.T
    axis, missed = np.linalg.eigh(products)[1][:, -1], np.zeros(len(_NODES))
    for name, rows, weights, slope in kept:
        eta, values = rows.predictors[name], rows.distribution.quantile(tau)
        for k, node in enumerate(_NODES):
            shift = _shift(rows, name, node * axis)
            moved = rows.distribution_at({name: eta + shift}, {}).quantile(tau)
            missed[k] += weights @ (moved - values - slope * shift)
    return float(np.abs(missed).max() / _END)


def remainder(root: Array, versions: Sequence[Version], tau: float) -> float:
    """Return the standard error to add to the delta method's `root` of a sum of quantiles.

    It is kept apart from the root, where it could cancel in a difference between subgroups.
    """
    return max(_when_together(root, versions, tau), _when_few(versions, tau))
