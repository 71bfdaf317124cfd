"""From each row's linear predictors to the distribution of its rate.

The effects of different parts are independent. So a row's mixture over new groups depends on them
only through the variance that each part's effects give it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._distributions.bounded import Bounded
from .._distributions.masses import log_mean_probabilities, log_probabilities
from .._likelihood.family import Family
from .._typing import Array

# For the log-odds of a bound. They give its probability to 1e-4 up to a standard deviation of 4.
_EDGES, _NODES = [0.0, 1.0], (1, 13, 41)


@dataclass(frozen=True)
class Parameters:
    """All that the distribution of some rows is made from, which a gradient moves in turn."""

    family: Family
    etas: dict[str, Array]  # any but mu's may have length 1
    variances: dict[str, Array]  # by part, of the effects that are integrated out
    known_masses: Array | None = None  # `log_masses`, if they are costly and a move has left them

    def moved(self, etas: dict[str, Array], variances: dict[str, Array] | None = None) -> Self:
        """Return them with some replaced."""
        variances = variances or {}
        are_kept = self.variances and {*etas, *variances}.isdisjoint(self.family.masses)
        known = self.log_masses if are_kept else None
        etas, variances = self.etas | etas, self.variances | variances
        return replace(self, etas=etas, variances=variances, known_masses=known)

    def by_bound(self, values: dict[str, Array], missing: Array | float) -> Array:
        """Stack the values of the parts that are masses, with the lower bound first."""
        roles = self.family.roles
        found = {roles[name].bound: values[name] for name in self.family.masses if name in values}
        each = found.get(0, missing), found.get(1, missing)
        both = np.empty((2, *np.broadcast(*each, self.etas["mu"]).shape))
        both[0], both[1] = each
        return both

    @cached_property
    def log_masses(self) -> Array | None:
        """As in `Bounded`."""
        if self.known_masses is not None or self.etas.keys().isdisjoint(self.family.masses):
            return self.known_masses
        etas = self.by_bound(self.etas, -np.inf)
        if not self.variances:
            return log_probabilities(list(etas), etas.shape[1])
        sds = np.sqrt(self.by_bound(self.variances, 0.0))
        n_nodes = [_NODES[np.searchsorted(_EDGES, sd.max())] for sd in sds]
        return log_mean_probabilities(etas, np.eye(2)[:, :, None] * sds, n_nodes)

    @cached_property
    def distribution(self) -> Bounded:
        """That of each row's y or, for counts, of its true rate."""
        family, names = self.family, ("mu", *self.family.shapes)
        if not self.variances:
            return Bounded(family.bounds, family.interior(self.etas), self.log_masses)
        roots = np.zeros((len(names), len(self.variances), len(self.etas["mu"])))
        for k, (part, variance) in enumerate(self.variances.items()):
            roots[np.isin(names, family.shared.get(part, part)), k] = np.sqrt(variance)
        return Bounded(family.bounds, family.mixture(self.etas, roots, True), self.log_masses)
