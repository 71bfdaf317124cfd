"""A fitted model, applied to the rows of one table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fitting.basis import r_factor
from .._math.conditional import Conditional
from .._spans import chunks, consecutive
from .._tables.schema import Data
from .._terms.term import Term, design_matrix, distinct
from .._typing import Array
from .model import Model

_CELLS = 2**22  # of a matrix that is built for some rows at once: 32 MB


@dataclass(frozen=True)
class Rows:
    """Each row's predictors, their uncertainty, and the distribution of its y."""

    model: Model
    data: Data

    def chunks(self) -> Iterator["Rows"]:
        """Yield the rows in runs that are short enough for a matrix with every coefficient."""
        n, size = self.data.n_rows, max(_CELLS // (len(self.model.coef) + 200), 1)
        for run in chunks(n, size):
            yield (
                self if n <= size else Rows(self.model, self.data.take(np.arange(*run.indices(n))))
            )

    def with_new_groups(self, rng: Any) -> "Rows":
        """Return the same rows, with each group's effect drawn from its normal distribution."""
        parts = {}
        for name, part in self.model.parts.items():
            drawn = (replace(g, effects=rng.normal(0, g.sd, g.term.width)) for g in part.groups)
            parts[name] = replace(part, groups=tuple(drawn))
        return Rows(replace(self.model, parts=parts), self.data) if self.model.groups else self

    def total(self, name: str, wanted: Callable[[Term], bool]) -> Array:
        """Add up the shares of some of the terms, groups and offset that feed a predictor."""
        eta = np.zeros(1)
        for part in (self.model.parts[key] for key in self.model.feeding(name)):
            blocks = [(term, part.coef[span]) for term, span in part.blocks]
            blocks += [(group.term, group.effects) for group in part.groups]
            blocks += [] if part.offset is None else [(part.offset, np.ones(1))]
            with np.errstate(over="ignore", invalid="ignore"):
                eta = sum((t.predictor(self.data, coef) for t, coef in blocks if wanted(t)), eta)
        if np.isnan(eta).any():
            raise ValueError(f"X has values so large that the predictor of {name} overflows.")
        return np.clip(eta, -1e150, 1e150)

    def predictor(self, name: str) -> Array:
        """Return a linear predictor. With only an intercept it has length 1."""
        return self.total(name, lambda term: True)

    def covariance_root(self, name: str) -> Array:
        """Return the root of the covariance of a predictor, as (component, row).

        The components are the model's, then the conditional ones of each submodel's eliminated
        effects, then one for a new level of each random intercept. The last two kinds are
        independent between levels, so only the roots of one row may be combined.
        """
        model, root, feeding = self.model, self.model.require_root(), self.model.feeding(name)
        widths = {g.submodel: g.conditional.shape[1] for _, g in model.groups if g.conditional.size}
        common, *spans, new = consecutive([root.shape[1], *widths.values(), len(model.groups)])
        conditional = dict(zip(widths, spans, strict=True))
        by_row = np.zeros((new.stop, self.data.n_rows))
        for key in feeding:
            by_row[common] += root[model.spans[key]].T @ self._design(key)
        for k, (key, group) in enumerate(model.groups):
            if key in feeding:
                codes = group.term.codes(self.data)
                seen = codes >= 0
                by_row[common] += group.root[codes].T * seen
                if group.conditional.size:
                    by_row[conditional[group.submodel]] += group.conditional[codes].T * seen
                by_row[new.start + k] = group.sd * ~seen
        return by_row

    def _design(self, name: str) -> Array:
        return design_matrix(self.model.parts[name].terms, self.data)

    def uninformed(self, names: list[str]) -> Array:
        """Mark the rows where a sandwich covariance cannot measure one of these parts."""
        support, marked = self.model.support, np.zeros(self.data.n_rows, dtype=bool)
        for name in names:
            if support and (directions := support.directions[self.model.spans[name]]).any():
                marked |= np.abs(directions.T @ self._design(name)).max(axis=0) > 0.5
        return marked

    def by_term(self, name: str) -> dict[str, Array]:
        """Return each term's share of a part's predictor and its standard error, as (row, 2)."""
        model, part, n = self.model, self.model.parts[name], self.data.n_rows
        shares, first = [], model.spans[name].start
        for term, span in part.blocks:
            places, matrix, error = first + np.r_[span], term.matrix(self.data), np.full(n, np.nan)
            if model.root is not None and not (model.infinite | model.uninformed)[places].any():
                root = r_factor(model.root[places].T) @ matrix
                error = np.hypot.reduce(root, axis=0, initial=0.0)
            shares.append((term.label, part.coef[span] @ matrix, error))
        for group in part.groups:
            codes = group.term.codes(self.data)
            effects, errors = np.r_[group.effects, 0.0], np.r_[group.std_errors, group.sd]
            shares.append((group.term.label, effects[codes], errors[codes]))
        if offset := part.offset:
            shares.append((f"offset({offset.label})", offset.values(self.data), np.zeros(n)))
        labels = distinct(label for label, _, _ in shares)
        return {label: np.column_stack(x[1:]) for label, x in zip(labels, shares, strict=True)}

    def importances(self, weights: Array | None) -> dict[int, float]:
        """Return the standard deviation that each used column gives mu's predictor."""

        def spread(j: int) -> float:
            share = self.total("mu", lambda term: j in term.sources) + np.zeros(self.data.n_rows)
            share -= np.average(share, weights=weights)
            return float(np.sqrt(np.average(share**2, weights=weights)))

        return {j: spread(j) for j in self.data.columns}

    @property
    def trials(self) -> Array | None:
        """The trials, if the family has them. The rows must then have been read with them."""
        return self.model.schema.trials_in(self.data)

    @cached_property
    def predictors(self) -> dict[str, Array]:
        """The predictors that the family takes."""
        shared = self.model.family.shared
        return {name: self.predictor(name) for name in self.model.parts if name not in shared}

    @cached_property
    def distribution(self) -> Conditional:
        """The distribution of each row's y or, for counts, of its true rate."""
        return self.model.family.distribution(self.predictors, self.data.n_rows)

    @cached_property
    def observed(self) -> Any:
        """The distribution of y as it is observed: a `Conditional`, or `Counts`."""
        return self.model.family.observed(self.distribution, self.trials)

    def response(self, y: Any) -> Array:
        """Return the user's y on these rows, checked."""
        return self.model.family.read_response(y, self.data.rows, self.trials)[0].values
