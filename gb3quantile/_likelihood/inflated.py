"""The inflated family: GB3 between the bounds, and a multinomial logit for falling on each bound.

This is the zero-and-one-inflated beta distribution of Ospina and Ferrari (2010), with GB3 in place
of the beta. The likelihood is a product of two submodels.
"""

from dataclasses import dataclass

import numpy as np

from .._distributions.masses import log_probabilities
from .._records import record
from .._typing import Array
from .family import Likelihood, Role, RowDerivatives, Submodel
from .gb3 import GB3Family


@record("InflatedFamily", "tau bounds links")
@dataclass(frozen=True)
class InflatedFamily(GB3Family):
    """A response that may equal its bounds."""

    title = "Inflated GB3 quantile regression"
    roles = GB3Family.roles | {
        "zero": Role("mass", "boundary_penalty", bound=0),
        "one": Role("mass", "boundary_penalty", bound=1),
    }
    takes_bounds = True

    def submodels(self, y: Array, conditions: Array | None) -> list[Submodel]:
        seen = {p: y == at for p, at in zip(self.masses, self.bounds, strict=True) if at in y}
        if not seen:
            return super().submodels(y, conditions)
        outcomes = np.select(list(seen.values()), list(range(1, len(seen) + 1)))
        masses = Submodel(tuple(seen), outcomes >= 0, "", MultinomialLikelihood(), outcomes, 0.0)
        return [*super().submodels(y, conditions), masses]

    def boundary_counts(self, y: Array) -> tuple[int, int]:
        return int(np.sum(y == self.bounds[0])), int(np.sum(y == self.bounds[1]))

    def describe_rows(self, boundary_counts: tuple[int, int], totals: tuple[float, ...]) -> str:
        (low, high), (lower, upper) = boundary_counts, self.bounds
        return f" ({low:,} at {lower:g}, {high:,} at {upper:g})"


class MultinomialLikelihood(Likelihood):
    """The multinomial logit. y is 0 for the interior, and k for the k-th predictor's outcome.

    The score is ``[y = k] - p_k``. The information, observed or expected, is
    ``p_k [j = k] - p_j p_k``.
    """

    def derivatives(
        self, y: Array, etas: list[Array], order: int, expected: bool
    ) -> RowDerivatives:
        log_p = log_probabilities(etas, len(y))
        p, rest = np.exp(log_p[1:]), -np.expm1(log_p[1:])
        outcomes = range(len(etas))
        score = [np.where(y == k + 1, rest[k], -p[k]) for k in outcomes]
        pairs = ((i, j) for i in outcomes for j in outcomes if i <= j and order == 2)
        information = {(i, j): p[i] * (rest[i] if i == j else -p[j]) for i, j in pairs}
        return RowDerivatives(log_p[y, np.arange(len(y))], score, information)
