"""A fitted model, applied to the rows of one table."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fitting.basis import r_factor
from .._fitting.degrees_of_freedom import satterthwaite
from .._math.conditional import Conditional
from .._spans import chunks, consecutive
from .._tables.schema import Data
from .._terms.term import Term, design_matrix, distinct
from .._typing import Array
from .estimability import undetermined_rows
from .model import FittedGroup, Model

_CELLS = 2**22  # of a matrix that is built for some rows at once: 32 MB
# Codes that stand for no fitted level: an unknown effect about 0, and an effect of exactly 0.
NEW_GROUP, TYPICAL_GROUP = -1, -2


@dataclass(frozen=True)
class Rows:
    """Each row's predictors, their uncertainty, and the distribution of its y."""

    model: Model
    data: Data
    held: dict[int, Array] = field(default_factory=dict)  # `groups` that are not read from `data`

    @cached_property
    def groups(self) -> list[Array]:
        """Each row's level in each of the model's random intercepts."""
        terms = enumerate(group.term for _, group in self.model.groups)
        return [self.held[k] if k in self.held else term.codes(self.data) for k, term in terms]

    def in_groups(self, groups: Sequence[Array], unless: Collection[int] = ()) -> "Rows":
        """Return the rows in other `groups`, but for terms that read only columns in `unless`."""
        terms = enumerate(group.term for _, group in self.model.groups)
        held = {k: groups[k] for k, term in terms if not set(term.sources) <= set(unless)}
        return replace(self, held=held) if held else self

    def with_new_effects(self, rng: np.random.Generator) -> "Rows":
        """Return the same rows, with each group's effect drawn from its normal distribution."""
        parts = {}
        for name, part in self.model.parts.items():
            drawn = (replace(g, effects=rng.normal(0, g.sd, g.term.width)) for g in part.groups)
            parts[name] = replace(part, groups=tuple(drawn))
        return replace(self, model=replace(self.model, parts=parts)) if self.model.groups else self

    def chunks(self) -> Iterator["Rows"]:
        """Yield the rows in runs that are short enough for a matrix with every coefficient."""
        n, size = self.data.n_rows, max(_CELLS // (len(self.model.coef) + 200), 1)
        if n <= size:
            yield self
            return
        for run in chunks(n, size):
            held = {k: codes[run] for k, codes in enumerate(self.groups)}
            yield Rows(self.model, self.data.take(np.arange(*run.indices(n))), held)

    def groups_in(self, parts: Collection[str]) -> Iterator[tuple[int, FittedGroup, Array]]:
        """Yield the random intercepts of some parts, each with its place and its rows' levels."""
        for k, (part, group) in enumerate(self.model.groups):
            if part in parts:
                yield k, group, self.groups[k]

    def total(self, name: str, wanted: Callable[[Term], bool]) -> Array:
        """Add up the shares of some of the terms, groups and offset that feed a predictor."""
        eta = np.zeros(1)
        for key in self.model.feeding(name):
            part = self.model.parts[key]
            blocks = [(term, part.coef[span]) for term, span in part.blocks]
            blocks += [] if part.offset is None else [(part.offset, np.ones(1))]
            with np.errstate(over="ignore", invalid="ignore"):
                eta = sum((t.predictor(self.data, coef) for t, coef in blocks if wanted(t)), eta)
            for _, group, codes in self.groups_in([key]):
                eta = eta + np.r_[group.effects, 0.0, 0.0][codes] if wanted(group.term) else eta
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
        common, conditional, new = self._components
        by_row = np.zeros((new.stop, self.data.n_rows))
        for key in feeding:
            by_row[common] += root[model.spans[key]].T @ self._design(key)
        for k, group, codes in self.groups_in(feeding):
            seen = codes >= 0
            by_row[common] += group.root[codes].T * seen
            if group.conditional.size:
                by_row[conditional[group.submodel]] += group.conditional[codes].T * seen
            by_row[new.start + k] = group.sd_of_new * (codes == NEW_GROUP)
        return by_row

    @property
    def _components(self) -> tuple[slice, dict[str, slice], slice]:
        """The places of the three kinds of component."""
        groups, n_common = self.model.groups, self.model.require_root().shape[1]
        widths = {g.submodel: g.conditional.shape[1] for _, g in groups if g.conditional.size}
        common, *spans, new = consecutive([n_common, *widths.values(), len(groups)])
        return common, dict(zip(widths, spans, strict=True)), new

    def variance_shares(self, root: Array) -> list[tuple[Array, float]]:
        """Return each random intercept's share of the variance of a `covariance_root`, and its df.

        The share is the derivative of the log of that variance in the log of the groups'. For
        effects u with the variance s2, it is ``|Cov(u, prediction)|**2 / s2`` over the variance,
        and a new group adds s2 itself.
        """
        (_, conditional, new), shares = self._components, []
        variance = np.maximum(np.square(root).sum(axis=0), 1e-300)
        known = slice(self.model.require_root().shape[1] - self.model.n_smoothing)
        for k, group, codes in self.groups_in(self.model.parts):
            loadings = group.root[:, known]
            squares = np.square(r_factor(loadings) @ root[known]).sum(axis=0)
            if group.conditional.size:  # which adds to the covariance with the row's own level
                own = np.einsum("nc,cn->n", loadings[codes], root[known])
                added = group.conditional[codes].T * root[conditional[group.submodel]]
                squares += ((own + added.sum(axis=0)) ** 2 - own**2) * (codes >= 0)
            of_new = (root[new.start + k] != 0) * group.sd**2
            share = (squares / group.sd**2 + of_new) / variance
            shares.append((np.clip(share, 0, 1), group.df))
        return shares

    def degrees_of_freedom(self, name: str) -> Array:
        """Return those of the t reference for each row's predictor, as for a coefficient."""
        model = self.model
        if all(np.isinf(group.df) for _, group in model.groups) or model.sample.n_clusters:
            return np.full(self.data.n_rows, model.df)
        return satterthwaite(self.variance_shares(self.covariance_root(name)), model.df)

    def _design(self, name: str) -> Array:
        return design_matrix(self.model.parts[name].terms, self.data)

    def uninformed(self, names: list[str]) -> Array:
        """Mark the rows where a sandwich covariance cannot measure one of these parts."""
        support, marked = self.model.support, np.zeros(self.data.n_rows, dtype=bool)
        for name in names:
            if support and (directions := support.directions[self.model.spans[name]]).any():
                marked |= np.abs(directions.T @ self._design(name)).max(axis=0) > 0.5
        return marked

    def undetermined(self, names: Collection[str]) -> Array:
        """Mark the rows where one of these parts is not estimable."""
        return np.any([undetermined_rows(self.model.parts[x], self.data) for x in names], axis=0)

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
        for _, group, codes in self.groups_in([name]):
            effects, errors = np.r_[group.effects, 0.0, 0.0], np.r_[group.std_errors, 0.0, group.sd]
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
