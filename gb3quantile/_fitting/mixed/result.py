"""What is kept of the random effects at the maximum."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._typing import Array
from .information import regression
from .laplace import LaplaceObjective

_MOST_LOADINGS = 32  # of one effect on the components that crossed factors share


class EffectErrors(NamedTuple):
    """The roots of one block's errors. The k spherical effects of its G levels come first."""

    common: Array  # (k, G, component): what they owe to the errors of the coefficients
    conditional: sparse.csr_matrix  # (k G, further component): the rest
    covariance: Array  # (k, k, component): of their covariance, which is estimated as the identity


def effect_errors(
    objective: LaplaceObjective, theta: Array, root: Array
) -> Iterator[tuple[Hashable, EffectErrors]]:
    """Yield them by each block's key, given the root for theta."""
    random, mode, p = objective.random, objective.mode(theta), objective.n_coefficients
    common = root[:p].T @ regression(mode, mode.cholesky, mode.rows.information)
    conditional = mode.cholesky.sparse_root(_MOST_LOADINGS)
    for k, (block, own) in enumerate(random.with_parameters(theta[p:])):
        inverse, of_block = np.linalg.inv(mode.roots[k]), root[p:][random.parameter_spans[k]]
        covariance = np.einsum("jab,jc->abc", inverse @ block.jacobian(own) @ inverse, of_block)
        loadings = np.ascontiguousarray(np.moveaxis(random.by_block(common)[k], 0, -1))
        yield block.key, EffectErrors(loadings, conditional[random.effect_spans[k]], covariance)


def hat_matrices(objective: LaplaceObjective, theta: Array) -> Iterator[tuple[Array, Array]]:
    """Yield two things for each block, both at the expected information.

    The first is from `Cholesky.hat_matrices`, and takes the coefficients as known. The second is
    how its effects follow the coefficients, as (coefficient, k, level).
    """
    random, mode = objective.random, objective.mode(theta)
    cholesky = objective.factorise(mode.loadings, mode.expected)
    follow = random.by_block(regression(mode, cholesky, mode.expected))
    yield from zip(cholesky.hat_matrices(mode.loadings, mode.expected), follow, strict=True)
