"""The inflated family: GB3 between the bounds, and a multinomial logit for falling on each bound.

This is the zero-and-one-inflated beta distribution of Ospina and Ferrari (2010), with GB3 in place
of the beta. The likelihood is a product of two submodels.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax

from .._distributions.bounded import Conditional
from .._distributions.frozen import InflatedDistribution
from .._records import record
from .._typing import Array
from .family import Likelihood, RowDerivatives, Submodel
from .gb3 import GB3Family

BOUNDARY_PARTS = ("zero", "one")
_BOUNDARY_PENALTIES = dict.fromkeys(BOUNDARY_PARTS, "boundary_penalty")


def log_probabilities(etas: Sequence[Array], n_rows: int) -> Array:
    """Return log probabilities as (outcome, row): the interior, then one for each predictor."""
    return log_softmax(np.stack(np.broadcast_arrays(np.zeros(n_rows), *etas)), axis=0)


@record("InflatedFamily", "tau bounds links")
@dataclass(frozen=True)
class InflatedFamily(GB3Family):
    """A response that may equal its bounds."""

    title = "Inflated GB3 quantile regression"
    penalty_arguments = GB3Family.penalty_arguments | _BOUNDARY_PENALTIES
    takes_bounds = True

    def submodels(self, y: Array, trials: Array | None) -> list[Submodel]:
        seen = {p: y == at for p, at in zip(BOUNDARY_PARTS, self.bounds, strict=True) if at in y}
        if not seen:
            return super().submodels(y, trials)
        outcomes = np.select(list(seen.values()), list(range(1, len(seen) + 1)))
        masses = Submodel(tuple(seen), outcomes >= 0, "", MultinomialLikelihood(), outcomes, 0.0)
        return [*super().submodels(y, trials), masses]

    def distribution(self, etas: Mapping[str, Array], n_rows: int) -> Conditional:
        interior = super().distribution(etas, n_rows)
        if not any(part in etas for part in BOUNDARY_PARTS):
            return interior
        odds = [etas.get(part, np.array([-np.inf])) for part in BOUNDARY_PARTS]
        return replace(interior, log_masses=log_probabilities(odds, n_rows))

    def freeze(self, fitted: Conditional) -> InflatedDistribution:
        return InflatedDistribution(super().freeze(fitted), self.bounds, fitted.masses)

    def boundary_counts(self, y: Array) -> tuple[int, int]:
        return int(np.sum(y == self.bounds[0])), int(np.sum(y == self.bounds[1]))

    def describe_rows(self, boundary_counts: tuple[int, int], totals: tuple[float, ...]) -> str:
        (low, high), (lower, upper) = boundary_counts, self.bounds
        return f" ({low:,} at {lower:g}, {high:,} at {upper:g})"

    def notes(self, parts: Collection[str]) -> list[str]:
        note = (
            "mu is the tau-quantile of y given that it lies between the bounds. zero and one are "
            "logit models of the lower and the upper bound against lying between them."
        )
        return ([note] if set(BOUNDARY_PARTS) & set(parts) else []) + super().notes(parts)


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
