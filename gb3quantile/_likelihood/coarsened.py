"""The plain and the inflated family, when y is rounded, in classes or censored."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._distributions.bounded import Bounded, from_log_odds, to_log_odds
from .._distributions.coarsened import Coarsened, log_odds_of
from .._math.pseudo_r2 import of_pinball_loss
from .._records import record
from .._tables.coarse_input import LIMITS, read_coarse, read_limits, require_informative
from .._tables.coarsening import Coarsening
from .._tables.column import Column
from .._tables.rowset import RowSet
from .._tables.vectors import read_y
from .._typing import Array
from .family import Submodel
from .gb3 import GB3_PARTS, GB3Family
from .inflated import InflatedFamily
from .interval import IntervalLikelihood


@record("CoarsenedFamily", "tau bounds links coarsening")
@dataclass(frozen=True)
class CoarsenedFamily(GB3Family):
    """Each y stands for an interval. A row's conditions are its two limits."""

    coarsening: Coarsening

    target, is_exact = "the underlying rate", False
    pseudo_r2_of = "the pinball loss of the recorded y"

    @property
    def observation(self) -> str:
        return f"rates {self.coarsening}"

    @property
    def coarsened_by(self) -> Coarsening:
        return self.coarsening

    def read_conditions(self, columns: Mapping[str, Column], rows: RowSet) -> Array:
        return read_limits(self.coarsening, columns, rows)

    def submodels(self, y: Array, conditions: Any) -> list[Submodel]:
        inside = ~self.coarsening.on_mass(y)
        limits, links = conditions[:, inside], tuple(map(self.link, GB3_PARTS))
        ends = log_odds_of(self.coarsening.interval(y[inside], limits), self.bounds)
        jacobians, points = np.zeros(limits.shape[1]), ends[0] == ends[1]
        jacobians[points] = to_log_odds(y[inside][points], self.bounds)[1]
        likelihood = IntervalLikelihood(self.tau, links, coarsening=self.coarsening)
        where, parts = "" if inside.all() else " between the bounds", (*GB3_PARTS, "precision")
        return [Submodel(parts, inside, where, likelihood, np.vstack([ends, limits]).T, jacobians)]

    def observed(self, rate: Bounded, conditions: Any) -> Coarsened:
        return Coarsened(self.bounds, rate, self.coarsening, conditions)

    def pseudo_r2(self, fitted: Bounded, y: Array, weights: Array, conditions: Any) -> float:
        """Record mu as y is recorded, which gives a quantile of that (Powell 1986)."""
        mu = from_log_odds(fitted.interior.quantile(self.tau), self.bounds)
        inside = ~self.coarsening.on_mass(y)
        y, mu = self.coarsening.coded(y, conditions), self.coarsening.recorded(mu, conditions)
        return of_pinball_loss(y[inside], mu[inside], self.tau, weights[inside])

    def read_response(self, y: Any, rows: RowSet, conditions: Any) -> tuple[Column, int]:
        given = read_y(y, rows)
        return replace(given, values=read_coarse(given, self.coarsening, conditions)), 0

    def read_scored(self, y: Any, rows: RowSet, conditions: Any) -> Array:
        return self.coarsening.coded(self.read_response(y, rows, conditions)[0].values, conditions)

    def for_training(self, y: Column, conditions: Any) -> Self:
        require_informative(y, self.coarsening, conditions)
        return replace(self, coarsening=self.coarsening.with_codes_of(y.values, conditions))

    def counts(self, y: Array, conditions: Any) -> dict[str, Array]:
        beyond = self.coarsening.beyond(y, conditions)
        return {LIMITS[side]: 1.0 * beyond[side] for side in self.coarsening.sides}

    def facts(self, totals: tuple[float, ...], total_weight: float) -> list[tuple[str, str]]:
        each = zip(self.coarsening.sides, totals, strict=True)
        shares = [f"{x / total_weight:.1%} {('below', 'above')[side]}" for side, x in each]
        return [
            ("Response", str(self.coarsening)),
            *[("Censored", ", ".join(shares))] * any(shares),
        ]


@record("CoarsenedInflatedFamily", "tau bounds links coarsening")
@dataclass(frozen=True)
class CoarsenedInflatedFamily(InflatedFamily, CoarsenedFamily):
    """A y on a bound belongs to its mass, and any other stands for an interval between them."""


def coarsened(family: GB3Family, coarsening: Coarsening) -> CoarsenedFamily:
    """Return the same family, observed so."""
    kind = CoarsenedInflatedFamily if family.masses else CoarsenedFamily
    return kind(family.tau, family.bounds, family.links, coarsening)
