"""GB3 between the bounds, and a multinomial logit for falling on each bound instead."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax

from .._math.conditional import Conditional
from .._math.mixture import InflatedDistribution
from .._typing import Array
from .family import Piece
from .gb3 import GB3Family
from .objective import RowTerms

BOUNDARY_PARTS = ("zero", "one")


def log_probabilities(etas: Sequence[Array], n_rows: int) -> Array:
    """Return log probabilities as (outcome, row): the interior, then one for each predictor."""
    return log_softmax(np.stack(np.broadcast_arrays(np.zeros(n_rows), *etas)), axis=0)


@dataclass(frozen=True)
class InflatedFamily(GB3Family):
    """A response that may equal its bounds."""

    title = "Inflated GB3 quantile regression"
    penalty_arguments = GB3Family.penalty_arguments | dict.fromkeys(
        BOUNDARY_PARTS, "boundary_penalty"
    )
    takes_bounds = True

    def pieces(self, y: Array, trials: Array | None) -> list[Piece]:
        seen = {p: y == at for p, at in zip(BOUNDARY_PARTS, self.bounds, strict=True) if at in y}
        if not seen:
            return super().pieces(y, trials)
        outcomes = np.select(list(seen.values()), list(range(1, len(seen) + 1)))
        masses = Piece(tuple(seen), outcomes >= 0, "", BoundaryLikelihood(), outcomes, 0.0)
        return [*super().pieces(y, trials), masses]

    def distribution(self, etas: Mapping[str, Array], n_rows: int) -> Conditional:
        interior = super().distribution(etas, n_rows)
        if not any(part in etas for part in BOUNDARY_PARTS):
            return interior
        odds = [etas.get(part, np.array([-np.inf])) for part in BOUNDARY_PARTS]
        return replace(interior, log_masses=log_probabilities(odds, n_rows))

    def freeze(self, fitted: Conditional) -> InflatedDistribution:
        return InflatedDistribution(super().freeze(fitted), self.bounds, fitted.masses)


class BoundaryLikelihood:
    """The response is 0 for the interior, and k for the outcome of the k-th predictor."""

    def fisher(self) -> "BoundaryLikelihood":
        """Return the same likelihood, whose expected information is exact."""
        return self

    def terms(self, y: Array, etas: list[Array], order: int, expected: bool) -> RowTerms:
        """Return the log-likelihood and its derivatives. Observed equals expected information."""
        log_p = log_probabilities(etas, len(y))
        p, rest = np.exp(log_p[1:]), -np.expm1(log_p[1:])
        outcomes = range(len(etas))
        score = [np.where(y == k + 1, rest[k], -p[k]) for k in outcomes]
        information = {}
        if order == 2:
            pairs = ((i, j) for i in outcomes for j in outcomes if i <= j)
            information = {(i, j): p[i] * (rest[i] if i == j else -p[j]) for i, j in pairs}
        return RowTerms(log_p[y, np.arange(len(y))], score, information)
