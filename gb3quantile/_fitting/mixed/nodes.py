"""The nodes of an adaptive quadrature over the effects of each level of one factor.

They lie about the level's mode, and are scaled by its curvature (Liu and Pierce 1994).
"""

from functools import cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from ..._math.quadrature import hermite
from ..._typing import Array

# The nodes on each axis of Gauss-Hermite rules that are finer and finer, by the number of effects.
# The first rule only checks the Laplace approximation.
ON_AN_AXIS = {1: (7, 15, 31, 63), 2: (5, 7, 13, 21), 3: (4, 5, 8), 4: (4, 5), 5: (3, 4), 6: (3, 3)}
_REACH = 6.0  # a product rule drops the corners that lie beyond both this and its own axes


@cache
def _standard(n_effects: int, fineness: int) -> tuple[Array, Array]:
    """Return points for a standard normal as (node, effect), and their weights."""
    axis = np.transpose(hermite(ON_AN_AXIS[n_effects][fineness]))
    grid = np.array(list(product(axis, repeat=n_effects)))
    points, weights = grid[:, :, 0], grid[:, :, 1].prod(axis=1)
    kept = np.square(points).sum(axis=1) <= max(axis[0, 0] ** 2, _REACH**2) + 1e-6
    return points[kept], weights[kept] / weights[kept].sum()


class Rule(NamedTuple):
    """The nodes of G levels with q spherical effects each."""

    fineness: int
    centres: Array  # (q, G)
    roots: Array  # (q, q, G): each row is where one standard axis goes

    def nodes(self) -> tuple[Array, Array]:
        """Return them as (node, q, G), and their log weights with the prior's density."""
        points, weights = _standard(len(self.centres), self.fineness)
        nodes = self.centres + np.einsum("ka,abg->kbg", points, self.roots)
        by_node = np.log(weights) + np.square(points).sum(axis=1) / 2
        by_level = np.linalg.slogdet(self.roots.T)[1]
        return nodes, by_node[:, None] + by_level - np.square(nodes).sum(axis=1) / 2

    def following(self, fresh: "Rule", slack: float) -> Self:
        """Take a `fresh` rule's nodes for the levels at which the two differ by more than `slack`.

        That is in standard deviations. The other levels stay, so that the rule comes to rest.
        """
        inverse = np.linalg.inv(self.roots.T)
        shifts, turns = (
            inverse @ (fresh.centres - self.centres).T[:, :, None],
            inverse @ fresh.roots.T,
        )
        stretches = (turns @ turns.swapaxes(1, 2) - np.eye(len(self.centres))) / 2
        astray = np.maximum(np.abs(shifts), np.abs(stretches)).max(axis=(1, 2)) > slack
        centres, roots = (np.where(astray, *x) for x in zip(fresh[1:], self[1:], strict=True))
        return self._replace(centres=centres, roots=roots) if astray.any() else self
