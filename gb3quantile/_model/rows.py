"""A fitted model, applied to the rows of one table."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from .._arguments import choice
from .._distributions.piecewise import ROWS_TO_MIX
from .._spans import chunks
from .._tables.schema import Data, Schema
from .._terms.predictor import Predictor
from .._terms.term import Term, design_matrix, distinct
from .._typing import Array
from .estimability import filling, undetermined_rows
from .groups import FittedGroup
from .model import Model
from .row_parameters import Parameters

_CELLS = 2**22  # of a matrix that is built for some rows at once: 32 MB
_LARGEST = 1e150  # of a predictor, so that its square is finite
# Codes that stand for no fitted level: an unknown effect about 0, and an effect of exactly 0.
NEW_GROUP, TYPICAL_GROUP = -1, -2


def read_random_effects(value: Any) -> str:
    """Return the checked argument `random_effects`."""
    return choice(value, "random_effects", ("fitted", "zero", "average"))


def _finite(eta: Array, name: str) -> Array:
    if np.count_nonzero(np.abs(eta) < _LARGEST) == len(eta):
        return eta
    if np.isnan(eta).any():
        raise ValueError(f"X has values so large that the predictor of {name} overflows.")
    return np.clip(eta, -_LARGEST, _LARGEST)


@dataclass(frozen=True)
class Rows:
    """Each row's groups and predictors. `predictive` makes the distribution of its y from them."""

    model: Model
    data: Data
    held: dict[int, Array] = field(default_factory=dict)  # `groups` that are not read from `data`
    integrates: bool = False  # whether the effects of new groups are integrated out, or taken as 0

    @cached_property
    def groups(self) -> list[Array]:
        """Each row's level in each of the model's terms of random effects."""
        terms = enumerate(group.term for _, group in self.model.groups)
        return [self.held[k] if k in self.held else term.codes(self.data) for k, term in terms]

    def _any(self, marks: Iterable[Array]) -> Array:
        return reduce(np.logical_or, marks, np.zeros(self.data.n_rows, dtype=bool))

    @cached_property
    def in_new_groups(self) -> Array:
        """Which rows have some group that the fit did not see."""
        return self._any(x == NEW_GROUP for x in self.groups)

    @cached_property
    def loadings(self) -> list[Array]:
        """Each row's loadings on the spherical effects of each of those terms."""
        return [group.loadings(self.data) for _, group in self.model.groups]

    @property
    def schema(self) -> Schema:
        """The model's, without any columns that were not read."""
        return self.model.schema.without(set(self.model.schema.names) - set(self.data.columns))

    def under(self, random_effects: str) -> Self:
        """Return the rows in their own groups, in typical ones, or averaged over all groups.

        A group that the fit did not see is averaged over too.
        """
        if not self.model.groups:
            return self
        if random_effects == "fitted":
            return self.integrating
        integrates = random_effects == "average"
        codes = np.full(self.data.n_rows, NEW_GROUP if integrates else TYPICAL_GROUP)
        return replace(
            self, held=dict.fromkeys(range(len(self.model.groups)), codes), integrates=integrates
        )

    @cached_property
    def integrating(self) -> Self:
        """The same, with the effects of any new groups integrated out."""
        return replace(self, integrates=True) if self.in_new_groups.any() else self

    @property
    def regularised(self) -> Self:
        """The same rows in `Model.regularised`, if there is one."""
        return replace(self, model=self.model.regularised) if self.model.regularised else self

    @property
    def most_df(self) -> float:
        """The degrees of freedom of the groups' variances, if results rest on those."""
        counts = [group.term.n_levels - 1 for _, group in self.model.groups]
        return min(counts) if self.integrates else np.inf

    def in_groups(self, groups: Sequence[Array], unless: Collection[int] = ()) -> Self:
        """Return the rows in other `groups`, but for those that only columns in `unless` name."""
        terms = enumerate(group.term for _, group in self.model.groups)
        held = {k: groups[k] for k, term in terms if not set(term.grouping) <= set(unless)}
        return replace(self, held=self.held | held, integrates=False).integrating if held else self

    def with_data(self, data: Data) -> Self:
        """Return another version of the rows, whose columns may name other groups."""
        return replace(self, data=data, integrates=False).integrating

    def with_new_effects(self, rng: np.random.Generator) -> Self:
        """Return the same rows, with each group's effects drawn from their normal distribution."""
        parts = {}
        for name, part in self.model.parts.items():
            drawn = (replace(g, effects=rng.normal(size=g.effects.shape)) for g in part.groups)
            parts[name] = replace(part, groups=tuple(drawn))
        return replace(self, model=replace(self.model, parts=parts)) if self.model.groups else self

    def take(self, places: Array) -> Self:
        """Return the rows at some places."""
        held = {k: codes[places] for k, codes in enumerate(self.groups)}
        some = replace(self, data=self.data.take(places), held=held, integrates=False)
        return some.integrating if self.integrates else some

    @property
    def rows_at_once(self) -> int:
        """The most that leave room for a matrix with every coefficient, or for their mixtures."""
        size = max(_CELLS // (len(self.model.coef) + 200), 1)
        return min(size, ROWS_TO_MIX) if self.integrates else size

    def changed_columns(self, other: Self) -> set[int]:
        """Return the model's columns that differ in another version of the same rows."""
        pairs = ((j, x, other.data.columns[j]) for j, x in self.data.columns.items())
        return {
            j
            for j, a, b in pairs
            if a is not b and (a.levels != b.levels or not np.array_equal(a.values, b.values))
        }

    def chunks(self) -> Iterator[Self]:
        """Yield the rows in runs of `rows_at_once`."""
        if (n := self.data.n_rows) <= (size := self.rows_at_once):
            yield self
            return
        yield from (self.take(np.arange(*run.indices(n))) for run in chunks(n, size))

    def groups_in(self, parts: Collection[str]) -> Iterator[tuple[int, FittedGroup, Array]]:
        """Yield the random effects of some parts, each with its place and its rows' levels."""
        for k, (part, group) in enumerate(self.model.groups):
            if part in parts:
                yield k, group, self.groups[k]

    def group_share(self, k: int) -> Array:
        """Return what one term of random effects adds to each row."""
        group, codes = self.model.groups[k][1], self.groups[k]
        others = np.outer(group.among_rows, (codes == NEW_GROUP) & self.integrates)
        effects = np.where(codes >= 0, group.effects[:, codes], others)
        return np.einsum("kn,kn->n", effects, self.loadings[k])

    def _with_groups(self, key: str, eta: Array, wanted: Callable[[Term], bool] = bool) -> Array:
        """Add the shares of a part's random effects, or of some of them."""
        shares = (self.group_share(k) for k, g, _ in self.groups_in([key]) if wanted(g.term))
        return sum(shares, eta) if self.model.parts[key].groups else eta

    def total(self, name: str, wanted: Callable[[Term], bool]) -> Array:
        """Add up the shares of some of the terms, groups and offset that feed a predictor."""
        eta = np.zeros(1)
        for key in self.model.feeding(name):
            some = Predictor.of(x for x in self.model.parts[key].summands if wanted(x[0]))
            with np.errstate(over="ignore", invalid="ignore"):
                eta = self._with_groups(key, eta + some(self.data), wanted)
        return _finite(eta, name)

    def predictors(self, names: Iterable[str]) -> dict[str, Array]:
        """Return some linear predictors. One with only an intercept has length 1."""
        etas, shares = {}, dict[str, Array]()
        with np.errstate(over="ignore", invalid="ignore"):
            for name in names:
                keys = self.model.feeding(name)
                for key in (x for x in keys if x not in shares):
                    part = self.model.parts[key]
                    shares[key] = self._with_groups(key, part.predictor(self.data))
                    if part.null_space is not None:
                        shares[key] = shares[key] + filling(
                            part, self.data, self.model.monotone.keys()
                        )
                etas[name] = _finite(reduce(np.add, [shares[key] for key in keys]), name)
        return etas

    def predictor(self, name: str) -> Array:
        """Return one of them."""
        return self.predictors([name])[name]

    def design(self, name: str) -> Array:
        """Return a part's design columns."""
        return design_matrix(self.model.parts[name].terms, self.data)

    def uninformed(self, names: list[str]) -> Array:
        """Mark the rows where a sandwich covariance cannot measure one of these parts."""
        support, marked = self.model.support, np.zeros(self.data.n_rows, dtype=bool)
        for name in names:
            if support and (directions := support.directions[self.model.spans[name]]).any():
                marked |= np.abs(directions.T @ self.design(name)).max(axis=0) > 0.5
        return marked

    def undetermined(self, names: Collection[str]) -> Array:
        """Mark the rows where one of these parts is not estimable."""
        parts = (self.model.parts[name] for name in names)
        return self._any(undetermined_rows(x, self.data) for x in parts if x.null_space is not None)

    def by_term(self, name: str) -> dict[str, Array]:
        """Return each term's share of a part's predictor and its standard error, as (row, 2)."""
        model, part, n = self.model, self.model.parts[name], self.data.n_rows
        places = np.r_[model.spans[name]]
        shares = [(x.label, *model.share(places[at], x.matrix(self.data))) for x, at in part.blocks]
        for _, group, codes in self.groups_in([name]):
            each = group.term.names, group.term.matrix(self.data), group.estimates, group.std_errors
            for label, z, effects, errors, sd in zip(*each, group.sds, strict=True):
                effects, errors = np.r_[effects, 0.0, 0.0][codes], np.r_[errors, 0.0, sd][codes]
                shares.append((label, z * effects, np.abs(z) * errors))
        if offset := part.offset:
            shares.append((f"offset({offset.label})", offset.values(self.data), np.zeros(n)))
        labels = distinct(label for label, _, _ in shares)
        return {label: np.column_stack(x[1:]) for label, x in zip(labels, shares, strict=True)}

    @cached_property
    def conditions(self) -> Any:
        """As in `Family`. The rows must have been read with their columns."""
        columns = self.model.schema.conditions_in(self.data)
        return self.model.family.read_conditions(columns, self.data.rows)

    @cached_property
    def parameters(self) -> Parameters:
        """Its predictors, and by part the variance of the effects that are integrated out."""
        model, variances = self.model, dict[str, Array]()
        etas = self.predictors(model.predictors(model.parts))
        if len(etas["mu"]) != self.data.n_rows:
            etas["mu"] = np.broadcast_to(etas["mu"], self.data.n_rows)
        for k, (part, _) in enumerate(model.groups if self.integrates else ()):
            own = np.square(self.loadings[k]).sum(axis=0) * (self.groups[k] == NEW_GROUP)
            variances[part] = variances.get(part, 0.0) + own
        return Parameters(
            model.family, etas, variances if variances and self.in_new_groups.any() else {}
        )

    def each(self, function: Callable[[], Array], *shape: int) -> Array:
        """Return a result of some shape for each row of the table, with NaN for those dropped."""
        return self.data.rows.spread(function() if self.data.n_rows else np.empty((0, *shape)))

    def response(self, y: Any) -> Array:
        """Return the user's y on these rows, checked."""
        return self.model.family.read_response(y, self.data.rows, self.conditions)[0].values
