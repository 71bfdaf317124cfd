"""A fitted model, applied to the rows of one table."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._math.conditional import Conditional
from .._math.counts import Counts
from .._spans import consecutive
from .._tables.schema import Data
from .._terms.term import Term, design, distinct
from .._typing import Array
from .model import Model
from .observations import read_response, trials_of

_CELLS = 2**22  # of a matrix that is built for some rows at once: 32 MB


def length(*errors: Mapping[str, Array]) -> float:
    """Return the standard error of a sum of quantities, given `Rows.errors` of each."""
    keys = {key for own in errors for key in own}
    return float(
        np.sqrt(sum(np.sum(sum(own.get(key, 0.0) for own in errors) ** 2) for key in keys))
    )


@dataclass(frozen=True)
class Rows:
    """Each row's predictors, their uncertainty, and the distribution of its y."""

    model: Model
    data: Data

    def chunks(self) -> Iterator["Rows"]:
        """Yield the rows in runs that are short enough for a matrix with every coefficient."""
        n, size = self.data.n_rows, max(_CELLS // (len(self.model.coef) + 200), 1)
        for start in range(0, n, size):
            some = np.arange(start, min(start + size, n))
            yield self if n <= size else Rows(self.model, self.data.take(some))

    def with_new_groups(self, rng: Any) -> "Rows":
        """Return the same rows, with each group's effect drawn from its prior."""
        if not self.model.groups:
            return self
        parts = {
            name: replace(
                part,
                groups=tuple(
                    replace(g, effects=rng.normal(0, g.sd, g.term.width)) for g in part.groups
                ),
            )
            for name, part in self.model.parts.items()
        }
        return Rows(replace(self.model, parts=parts), self.data)

    def _sum(self, name: str, wanted: Callable[[Term], bool]) -> Array:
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
        return self._sum(name, lambda term: True)

    def share(self, name: str, position: int, groups: bool = False) -> Array:
        """Return the share of a predictor that comes from the terms that hold one column."""
        grouped = [] if groups else [id(group.term) for _, group in self.model.groups]
        share = self._sum(name, lambda term: position in term.sources and id(term) not in grouped)
        return share + np.zeros(self.data.n_rows)

    def gradient(self, name: str, by_row: Array, position: int | None = None) -> Array:
        """Return the gradient of the sum of `by_row` times a predictor, or one column's share."""
        gradient = np.zeros(len(self.model.coef))
        for key in self.model.feeding(name):
            own = gradient[self.model.spans[key]]
            for term, span in self.model.parts[key].blocks:
                if position is None or position in term.sources:
                    own[span] = term.gradient(self.data, by_row)
        return gradient

    def errors(self, gradient: Array, name: str, by_row: Array) -> dict[str, Array]:
        """Return the independent errors of a quantity with this gradient in the coefficients.

        `by_row` is its derivative in each row's predictor, through which it meets the groups.
        """
        found, feeding = {"": gradient @ self.model.require_root()}, self.model.feeding(name)
        for key, group in self.model.groups:
            if key in feeding and group.root is not None and group.local is not None:
                pull = group.term.gradient(self.data, by_row)
                found[""] = found[""] + pull @ group.root
                if group.local.size:
                    found[group.piece] = found.get(group.piece, 0.0) + pull[:, None] * group.local
        return found

    def covariance_root(self, name: str) -> Array:
        """Return the root of the covariance of a predictor, as (component, row).

        The components are the model's, then the largest factors' own, then one for the effect of
        a new level of each random intercept. Only those of one row may be combined.
        """
        model, root, feeding = self.model, self.model.require_root(), self.model.feeding(name)
        widths = {
            g.piece: g.local.shape[1]
            for _, g in model.groups
            if g.local is not None and g.local.size
        }
        common, *local, new = consecutive([root.shape[1], *widths.values(), len(model.groups)])
        found = np.zeros((new.stop, self.data.n_rows))
        for key in feeding:
            found[common] += root[model.spans[key]].T @ design(model.parts[key].terms, self.data)
        for k, (key, group) in enumerate(model.groups):
            if key in feeding and group.root is not None and group.local is not None:
                codes = group.term.codes(self.data)
                found[common] += group.root[codes].T * (codes >= 0)
                if group.local.size:
                    found[local[list(widths).index(group.piece)]] += group.local[codes].T * (
                        codes >= 0
                    )
                found[new.start + k] = group.sd * (codes < 0)
        return found

    def uninformed(self, names: list[str]) -> Array:
        """Mark the rows where a sandwich covariance cannot measure one of these parts."""
        model, marked = self.model, np.zeros(self.data.n_rows, dtype=bool)
        if model.support is None:
            return marked
        for name in names:
            blind = model.support.blind[model.spans[name]]
            if blind.any():
                marked |= np.abs(blind.T @ design(model.parts[name].terms, self.data)).max(0) > 0.5
        return marked

    def by_term(self, name: str) -> dict[str, Array]:
        """Return each term's share of a part's predictor and its standard error, as (row, 2)."""
        model, part, n = self.model, self.model.parts[name], self.data.n_rows
        found, first = [], model.spans[name].start
        for term, span in part.blocks:
            places, matrix, error = first + np.r_[span], term.matrix(self.data), np.full(n, np.nan)
            if model.root is not None and not (model.infinite | model.uninformed)[places].any():
                error = np.hypot.reduce(
                    np.linalg.qr(model.root[places].T, mode="r") @ matrix, axis=0, initial=0.0
                )
            found.append((term.label, part.coef[span] @ matrix, error))
        for group in part.groups:
            codes = group.term.codes(self.data)
            shares, errors = np.r_[group.effects, 0.0], np.r_[group.std_errors, group.sd]
            found.append((group.term.label, shares[codes], errors[codes]))
        if part.offset is not None:
            found.append(
                (f"offset({part.offset.label})", part.offset.values(self.data), np.zeros(n))
            )
        labels = distinct(label for label, _, _ in found)
        return {label: np.column_stack(x[1:]) for label, x in zip(labels, found, strict=True)}

    def importances(self, weights: Array | None) -> dict[int, float]:
        """Return the standard deviation that each used column gives mu's predictor."""
        spreads = {}
        for j in self.data.columns:
            share = self.share("mu", j, groups=True)
            share -= np.average(share, weights=weights)
            spreads[j] = float(np.sqrt(np.average(share**2, weights=weights)))
        return spreads

    @cached_property
    def predictors(self) -> dict[str, Array]:
        """The predictors that the family takes."""
        return {
            name: self.predictor(name)
            for name in self.model.parts
            if name not in self.model.family.shared
        }

    @cached_property
    def distribution(self) -> Conditional:
        """The distribution of each row's y or, for counts, of its true rate."""
        return self.model.family.distribution(self.predictors, self.data.n_rows)

    @cached_property
    def observed(self) -> Conditional | Counts:
        """The distribution of y as it is observed. The rows must hold any trials."""
        return self.model.family.observed(
            self.distribution, trials_of(self.model.schema, self.data)
        )

    def response(self, y: Any) -> Array:
        """Return the user's y on these rows, checked."""
        trials = trials_of(self.model.schema, self.data)
        return read_response(self.model.family, y, self.data.rows, trials)[0].values
