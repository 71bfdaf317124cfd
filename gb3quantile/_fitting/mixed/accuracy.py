"""How far the Laplace approximation has moved a standard deviation, judged by quadrature.

The integral over each level's effects is found again, for one grouping factor at a time and with
the others held. The slope of that correction gives one Newton step towards the maximum of the exact
likelihood.
"""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._typing import Array
from .gauss_hermite import Rule
from .laplace import LaplaceObjective
from .mode import Mode, row_terms, shifted

_NODES = {1: 9, 2: 4, 3: 3}  # by the number of effects; further ones are left to Laplace
_NEARLY_NORMAL = 0.1  # a variance of the predictors below which the approximation is safe
_STEP, _LONGEST_STEP = 0.3, 0.1  # in standard errors, and in the log of a standard deviation
_NOTABLE = 0.08  # a change in that log, which must also be half of its standard error
_TOO_HIGH = 0.1  # in log-likelihood


class Check(NamedTuple):
    """What quadrature says of one block."""

    change: float = 0.0  # in the log of the root mean square of its effects
    std_error: float = np.inf  # of that log
    correction: float = 0.0  # to the log-likelihood

    @property
    def notable_change(self) -> float:
        """The change, or 0 if it does not matter."""
        return self.change if abs(self.change) > max(_NOTABLE, self.std_error / 2) else 0.0

    @property
    def is_overstated(self) -> bool:
        """Whether the approximation rewards too large a variance, as it does for rare events."""
        return self.change < -_NOTABLE and self.correction < -_TOO_HIGH


def _correction(mode: Mode, grouping: Hashable) -> float:
    """Return the log of the quadrature over the Laplace approximation."""
    objective, random = mode.objective, mode.objective.random
    blocks = [block for block in random.blocks if block.grouping == grouping]
    n_effects = min(sum(map(len, blocks)), max(_NODES))
    rule = Rule.about(mode, grouping, _NODES[n_effects], n_effects)

    def by_level(v: Array) -> Array:
        etas = shifted(objective, mode.predictors, random.times(mode.loadings, v - mode.effects))
        return np.bincount(blocks[0].codes, row_terms(objective, etas, order=1).value)

    values = np.array(list(map(by_level, rule.effects))) + rule.log_weights
    return float(np.sum(logsumexp(values, axis=0) - by_level(mode.effects) - rule.laplace))


def checks(objective: LaplaceObjective, theta: Array, root: Array) -> list[Check]:
    """Return one for each block. `root` is that of the covariance of theta."""
    random, mode, p = objective.random, objective.mode(theta), objective.n_coefficients
    results, corrections = [Check()] * len(random.blocks), dict[Hashable, float]()
    for k, (block, own) in enumerate(random.with_parameters(theta[p:])):
        span = random.column_spans[k]
        shares = mode.approximation.covariances[block.part][span] * mode.loadings[span]
        slopes = (
            np.trace(block.jacobian(own), axis1=1, axis2=2) / np.square(mode.roots[k]).sum() / 2
        )
        loadings = slopes @ root[p:][random.parameter_spans[k]]
        error = float(np.linalg.norm(loadings))
        if not (error > 0 and shares.sum(axis=0).mean() > _NEARLY_NORMAL):
            continue
        if block.grouping not in corrections:
            corrections[block.grouping] = _correction(mode, block.grouping)
        step, here = min(_STEP, _LONGEST_STEP / error), corrections[block.grouping]
        with suppress(np.linalg.LinAlgError):
            moved = objective.mode(theta + step * root @ loadings / error)
            slope = (_correction(moved, block.grouping) - here) / step
            results[k] = Check(slope * error, error, here)
    return results
