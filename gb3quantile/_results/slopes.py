"""How a quantity of the mixture over groups moves with what it is made from."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from .._distributions.bounded import Conditional
from .._model.errors import PredictorErrors
from .._model.rows import Rows
from .._typing import Array

# Of a predictor, and of a variance as a share of itself. Shorter ones would see the quadrature.
_DIFFERENCE, _SHARE = 1e-3, 0.02


class Slopes(NamedTuple):
    """Each row's derivatives in its predictors, and in the variance of each part's effects."""

    predictors: dict[str, Array]
    variances: dict[str, Array]

    @classmethod
    def of(
        cls, rows: Rows, function: Callable[[Conditional], Array], parts: Collection[str]
    ) -> "Slopes":
        """Return central differences, for averaged rows and a function of only some `parts`."""
        slopes = cls({}, {})
        for name, eta in (x for x in rows.predictors.items() if x[0] in parts):
            steps = _DIFFERENCE, -_DIFFERENCE
            above, below = (function(rows.distribution_at({name: eta + x}, {})) for x in steps)
            slopes.predictors[name] = (above - below) / (2 * _DIFFERENCE)
        for part, variance in (x for x in rows.new_variances.items() if x[0] in parts):
            ends = variance * (1 + _SHARE), variance * (1 - _SHARE)
            above, below = (function(rows.distribution_at({}, {part: x})) for x in ends)
            slopes.variances[part] = (above - below) / np.maximum(2 * _SHARE * variance, 1e-300)
        return slopes

    @classmethod
    def joined(cls, runs: list["Slopes"]) -> "Slopes":
        """Return those of several runs of rows as one."""
        kinds = zip(*runs, strict=True)
        return cls(*({k: np.concatenate([x[k] for x in each]) for k in each[0]} for each in kinds))

    def root(self, errors: PredictorErrors) -> Array:
        """Return the delta method's root, given the `errors` of the same rows in typical groups."""
        roots = [errors.root(name) * slope for name, slope in self.predictors.items()]
        roots += [errors.variance_root(part) * slope for part, slope in self.variances.items()]
        return np.sum(roots, axis=0)


def population_df(rows: Rows) -> float:
    """Return the most degrees of freedom for a result that rests on the groups' variances."""
    counts = [group.term.n_levels - 1 for _, group in rows.model.groups]
    return min(counts) if rows.averages else np.inf
