"""The error of an average quantile when many of its rows jump onto a bound together.

An inflated model's quantile falls onto a bound as that bound's probability passes tau. Rows that
cross at different places leave an average smooth, and the delta method holds. Rows that share one
probability, as in an arm of a trial, do not. So the coefficients of the bounds are moved to each
end of their 95% interval, in the direction that matters most, and the average is computed again.
"""

from collections.abc import Sequence

import numpy as np

from .._likelihood.inflated import BOUNDARY_PARTS
from .._model.rows import Rows
from .._typing import Array

_END = 1.96
_NOTABLE = 1.25  # the ratio to the delta method's margin from which that is replaced


def _shift(rows: Rows, name: str, components: Array) -> Array:
    """Return how far a part's predictor moves with some of the covariance's components."""
    model, moves = rows.model, rows.model.require_root() @ components
    blocks = model.parts[name].blocks
    shift = sum(term.predictor(rows.data, moves[model.spans[name]][span]) for term, span in blocks)
    for k, group, codes in rows.groups_in([name]):
        shift = shift + group.design(codes, rows.loadings[k]) @ (group.common_root @ components)
    return 2 * np.arcsinh(shift / 2)  # on Wilson's scale, which has a meaning under separation


def widened(root: Array, versions: Sequence[tuple[Array, Rows]], tau: float) -> Array:
    """Return the root of a weighted sum of quantiles, stretched if need be to reach both ends."""
    model = versions[0][1].model
    names = [name for name in BOUNDARY_PARTS if name in model.parts]
    of_bounds = np.vstack([model.require_root()[model.spans[name]] for name in names])
    n_common = of_bounds.shape[1]
    share = root[:n_common] * of_bounds.any(axis=0)
    if not (error := np.linalg.norm(share)):
        return root
    totals = np.zeros(3)
    for weights, all_rows in versions:
        rows = all_rows.take(counted := np.flatnonzero(weights))
        shifts = {name: _shift(rows, name, _END * share / error) for name in names}
        for k, side in enumerate((0, -1, 1)):
            etas = {name: rows.predictors[name] + side * x for name, x in shifts.items()}
            totals[k] += weights[counted] @ rows.distribution_at(etas, {}).quantile(tau)
    reach = np.abs(totals - totals[0]).max() / _END
    if reach < _NOTABLE * error:
        return root
    # The truth can be right at the far end of a jump, so the other errors add to it in full.
    share = np.r_[share, np.zeros(len(root) - n_common)]
    rest = root - share
    return rest + share / error * np.sqrt(reach * (reach + 2 * np.linalg.norm(rest)))
