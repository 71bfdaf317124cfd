"""A fitted model, applied to the rows of one table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._math.conditional import Conditional
from .._tables.schema import Data
from .._terms.term import design
from .._typing import Array
from .model import Model


@dataclass(frozen=True)
class Rows:
    """Each row's predictors, their uncertainty, and the distribution of its y."""

    model: Model
    data: Data

    def predictor(self, name: str) -> Array:
        """Return a part's linear predictor. With only an intercept it has length 1."""
        part = self.model.parts[name]
        with np.errstate(over="ignore", invalid="ignore"):
            shares = (term.predictor(self.data, part.coef[span]) for term, span in part.blocks)
            eta = sum(shares, np.zeros(1))
            if part.offset is not None:
                eta = eta + part.offset.values(self.data)
        if np.isnan(eta).any():
            raise ValueError(f"X has values so large that the predictor of {name} overflows.")
        return np.clip(eta, -1e150, 1e150)

    def gradient(self, name: str, by_row: Array) -> Array:
        """Return the gradient of the sum of `by_row` times a part's predictor."""
        return np.concatenate([t.gradient(self.data, by_row) for t in self.model.parts[name].terms])

    def covariance_root(self, name: str) -> Array:
        """Return the root of the covariance of a part's predictor, as (component, row)."""
        root = self.model.require_root()[self.model.spans[name]]
        return root.T @ design(self.model.parts[name].terms, self.data)

    @cached_property
    def distribution(self) -> Conditional:
        """The distribution of y on each row."""
        etas = {name: self.predictor(name) for name in self.model.parts}
        return self.model.family.distribution(etas, self.data.n_rows)
