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

    def uninformed(self, names: list[str]) -> Array:
        """Mark the rows where a sandwich covariance cannot measure one of these predictors."""
        model, marked = self.model, np.zeros(self.data.n_rows, dtype=bool)
        if model.support is None:
            return marked
        for name in names:
            blind = model.support.blind[model.spans[name]]
            if blind.any():
                marked |= np.abs(blind.T @ design(model.parts[name].terms, self.data)).max(0) > 0.5
        return marked

    def share(self, name: str, position: int) -> Array:
        """Return the part of a predictor that comes from the terms that hold one column."""
        part, share = self.model.parts[name], np.zeros(self.data.n_rows)
        for term, span in part.blocks:
            if position in term.sources:
                share += term.predictor(self.data, part.coef[span])
        if part.offset is not None and position in part.offset.sources:
            share += part.offset.values(self.data)
        return share

    def importances(self, weights: Array | None) -> dict[int, float]:
        """Return the standard deviation that each used column gives mu's predictor."""
        spreads = {}
        for j in self.data.columns:
            share = self.share("mu", j)
            share -= np.average(share, weights=weights)
            spreads[j] = float(np.sqrt(np.average(share**2, weights=weights)))
        return spreads

    @cached_property
    def distribution(self) -> Conditional:
        """The distribution of y on each row."""
        etas = {name: self.predictor(name) for name in self.model.parts}
        return self.model.family.distribution(etas, self.data.n_rows)
