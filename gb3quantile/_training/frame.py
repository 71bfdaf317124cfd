"""The model frame, as R calls it: the checked training rows, and the terms built from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._fitting.dependence.cells import Cells
from .._fitting.dependence.layouts import FEWEST_UNITS, layouts, to_fit
from .._fitting.maximum import UnfittableError
from .._likelihood.family import Submodel
from .._model.model import Model
from .._model.serial import Serial
from .._tables.dates import elapsed, sole_date
from .._tables.rowset import RowSet
from .._tables.schema import Data, Schema
from .._tables.table import Table
from .._tables.vectors import are_whole, read_clusters
from .._terms.assignment import MAX_COEFFICIENTS, require_within_limit
from .._terms.building import build_terms, read_training_columns
from .._terms.number import Number
from .._terms.term import Intercept, Term
from .._terms.variable import FormulaTerm, TrainingRows
from .._typing import Array
from .automatic import automatic_terms, room_for_a_bound
from .settings import Settings


def lie_within(codes: Array, outer: Array) -> bool:
    """Tell whether the rows of each group share one `outer` code."""
    outer_of = np.zeros(codes.max() + 1, dtype=int)
    outer_of[codes] = outer
    return bool(np.array_equal(outer_of[codes], outer))


def too_few_rows(n_rows: float, where: str, n_coefficients: int) -> ValueError:
    """Return the error for a table that cannot determine its coefficients."""
    return UnfittableError(
        f"Too few rows: n_samples={n_rows:g}{where}, for {n_coefficients} coefficients. There must "
        "be more rows than coefficients. Use fewer columns, or more data."
    )


def _cluster_codes(cov_type: str | None, clusters: Any, rows: RowSet) -> Array | None:
    if cov_type == "cluster" and clusters is None:
        raise ValueError("cov_type='cluster' needs a label for each row: fit(X, y, clusters=...).")
    if cov_type not in ("auto", "cluster") and clusters is not None:
        raise ValueError(
            f"clusters was given, but cov_type={cov_type!r} would ignore it. Set "
            "cov_type='cluster', or leave it at 'auto'."
        )
    return None if clusters is None else read_clusters(clusters, rows)


@dataclass(frozen=True)
class ModelFrame:
    """The rows that carry information. Its arrays have shape (n_rows,)."""

    settings: Settings
    schema: Schema
    data: Data
    y: Array
    weights: Array | None
    unit: float  # the weight that counts as one observation
    terms: dict[str, list[Term]]  # of each part, with any groups last
    offset: Number | None  # of mu
    clusters: Array | None = None
    n_snapped: int = 0  # values of y that were moved onto a bound
    offered: tuple[Term, ...] = ()  # mu's curves and groups, for an automatic bound that needs them
    time: Array | None = None  # in days, for dates
    unconstrained: Model | None = None  # the fit without `Settings.monotone`, if that broke it

    @classmethod
    def read(
        cls,
        settings: Settings,
        table: Table,
        rows: RowSet,
        y: Any,
        weights: Array | None,
        clusters: Any,
    ) -> Self:
        """Check the user's data, and build the terms."""
        family, reserved = settings.family, settings.reserved
        columns = {argument: table.column(j, rows) for argument, j in reserved.items()}
        conditions = family.read_conditions(columns, rows)
        response, n_snapped = family.read_response(y, rows, conditions)
        settings = replace(settings, family=family.for_training(response, conditions))
        y, clusters = response.values, _cluster_codes(settings.cov_type, clusters, rows)
        schema, data = read_training_columns(table, rows, settings.terms, reserved, settings.time)
        offset = None if (j := reserved.get("mu_offset")) is None else Number(table.name(j), (j,))
        frame = cls(settings, schema, data, y, weights, 1.0, {}, offset, clusters, n_snapped)
        return frame._with_time(table).scaled()._with_terms(table).scaled()

    def _with_time(self, table: Table) -> Self:
        """Read the column that was named as the time, or else the model's one column of dates."""
        settings = self.settings
        if (
            position := sole_date(self.data.columns) if settings.finds_time else settings.time
        ) is None:
            return self
        column = self.data.columns.get(position) or table.column(position, self.data.rows)
        if not np.ptp(time := elapsed(column)):
            raise ValueError(f"{column.label} is the time, and has one value. Set time=None.")
        named = replace(settings, time=position, time_name=table.name(position))
        return replace(self, settings=named, time=time)

    def scaled(self) -> Self:
        """Return the frame with the `unit` that its weights need.

        The scale of sampling weights means nothing, so it must not be set against a prior. A random
        effect can pass through a row that counts as several, which shrinks the spread. So with
        groups they add up to the effective number of rows (Pfeffermann and others 1998), unless
        the user has named the model and its clusters, and the weights could be counts.
        """
        settings, weights = self.settings, self.weights
        has_prior = settings.has_smoothing or settings.reml or settings.given or self.has_groups
        has_prior = has_prior or any(len(self.terms.get(x, ())) > 1 for x in settings.automatic)
        if weights is None or not (settings.sampling_weights and has_prior):
            return self
        as_named = settings.is_model_based and settings.cov_type == "cluster" and are_whole(weights)
        by_weight = weights / weights.mean() if self.has_groups and not as_named else None
        return replace(self, unit=float(np.average(weights, weights=by_weight)))

    def _with_terms(self, table: Table) -> Self:
        """Find each part's levels and knots on the rows of its own submodel."""
        settings, terms = self.settings, dict[str, list[Term]]()
        dates = [j for j in self.schema.ranges if self.data.columns[j].kind != "number"]

        def built(wanted: Sequence[FormulaTerm], some: Self) -> list[Term]:
            rows = TrainingRows(table, some.data, some.frequencies, dates)
            return build_terms(wanted, rows)

        frames = [(submodel, self.take(submodel.rows)) for submodel in self.submodels]
        asked = ((x, some) for each, some in frames for k in each.parts for x in settings.terms[k])
        total = sum(v.named_width(some.data) for term, some in asked for v in term.variables)
        require_within_limit(total, "that counts only the k of each curve and surface")
        for submodel, some in frames:
            for name in submodel.parts:
                intercept = [] if name in settings.family.shared else [Intercept()]
                terms[name] = [*intercept, *built(settings.terms[name], some)]
        total = sum(term.width for part in terms.values() for term in part if not term.is_random)
        require_within_limit(total, "that counts the terms of every part")
        settings.require_monotone(terms)
        if precision := settings.automatic_precision:
            some, room = frames[0][1], MAX_COEFFICIENTS - total
            about = some.data, some._evidence, room, settings.monotone
            terms[precision] = automatic_terms(terms["mu"], *about)
            total += sum(term.width for term in terms[precision])
        frame = replace(self, terms=terms)
        if not (
            masses := [x for x in settings.family.masses if x in {*settings.automatic} & {*terms}]
        ):
            return frame
        # A sandwich by cluster allows for the groups. Without one, a bound may need their effects.
        by_groups = not settings.is_model_based and frame._outermost_groups() is not None
        is_clustered = by_groups or self.clusters is not None
        # A level may occur only on a bound, so mu's terms are built again, on every row.
        of_mu = built([x for x in settings.terms["mu"] if not (x.is_random and is_clustered)], self)
        for name in masses:
            room = min(self.room_in(name), (MAX_COEFFICIENTS - total) // 2)
            terms[name] += automatic_terms(of_mu, self.data, self._evidence, room)
        return replace(frame, offered=tuple(x for x in of_mu if x.is_random or x.n_penalised))

    def room_in(self, name: str) -> int:
        """Return the coefficients that a bound's part can afford."""
        family, evidence = self.settings.family, self._evidence
        on_it = evidence[self.y == family.bounds[family.roles[name].bound]].sum()
        return room_for_a_bound(on_it, evidence[self.submodels[0].rows].sum())

    @property
    def _evidence(self) -> Array:
        """The number of rows that each one counts as, in deciding what a table can afford."""
        return np.ones(len(self.y)) if self.settings.sampling_weights else self.frequencies

    def groupings(self) -> dict[tuple[int, ...], Array]:
        """Return each row's group in each grouping factor, by the columns that name it."""
        groups: list[Any] = [x for terms in self.terms.values() for x in terms if x.is_random]
        return {term.grouping: term.on_rows(self.data).codes(self.data) for term in groups}

    def _outermost_groups(self) -> Array | None:
        """Return the codes of a grouping factor of many levels that holds all the others."""
        outer = min(factors := self.groupings().values(), key=np.max, default=None)
        if outer is None or outer.max() + 1 < FEWEST_UNITS:
            return None
        return outer if all(lie_within(codes, outer) for codes in factors) else None

    @cached_property
    def covariance(self) -> tuple[str | None, Array | None]:
        """The kind of covariance, and the codes of any clusters that its sandwich adds up."""
        settings = self.settings
        if settings.cov_type != "auto":
            return settings.cov_type, self.clusters
        is_sampled = settings.sampling_weights and self.weights is not None
        is_plain = self.clusters is None and self.time is None and not is_sampled
        if settings.is_model_based and is_plain:
            return "observed", None
        units = self._outermost_groups() if self.clusters is None else self.clusters
        return "robust" if units is None else "cluster", units

    @cached_property
    def layouts(self) -> list[Cells]:
        """The ways in which the rows lie in series. Without a time, each cluster is one cell."""
        if self.time is None:
            return [Cells.of(np.zeros(len(self.y)), self.clusters)]
        groups: dict[Any, Array] = self.groupings()
        groups |= {} if self.clusters is None else {None: self.clusters}
        factors = (x for term in self.terms["mu"] for x in term.factors())
        fixed = {x.sources: self.data.columns[x.sources[0]].distinct[1] for x in factors}
        return layouts(self.time, groups, {} if self.covariance[1] is not None else fixed)

    @cached_property
    def layouts_to_fit(self) -> list[Cells]:
        """Those, in blocks if they are long."""
        width = sum(x.width for terms in self.terms.values() for x in terms if not x.is_random)
        return [to_fit(x, width, np.maximum(self._evidence, 1).sum()) for x in self.layouts]

    def blocks(self, serial: Serial) -> Array:
        """Return each row's block of times, of which different ones are nearly independent."""
        cells = next(x for x in self.layouts if x.columns == serial.series)
        return cells.in_blocks(serial.block_length).codes

    @property
    def is_serial(self) -> bool:
        """Whether the sandwich must allow for time. One whose clusters are series does already."""
        return self.time is not None and (self.covariance[1] is None or len(self.layouts) == 1)

    @property
    def floors_sandwich(self) -> bool:
        """Whether a sandwich is raised to the model's variance, as groups and times need."""
        is_needed = self.time is not None or (self.has_groups and self.clusters is None)
        return is_needed or not self.settings.is_model_based

    def memory_error(self) -> MemoryError:
        """Return the error for a design that the machine cannot hold."""
        dense = [term for terms in self.terms.values() for term in terms if not term.is_random]
        widest, width = max(dense, key=lambda term: term.width), sum(t.width for t in dense)
        advice = "Use fewer rows or columns."
        if widest.factors():
            advice = (
                f"{widest.label} gives {widest.width:,} of them. Merge its rare levels, or give a "
                "factor g a random intercept, (1 | g), which needs no columns."
            )
        return MemoryError(
            f"The fit ran out of memory. Its design has {len(self.y):,} rows and {width:,} "
            f"columns, and each copy takes {8e-9 * width * len(self.y):.2g} GB. {advice}"
        )

    @property
    def row_weights(self) -> Array:
        """The weights, or ones if there are none."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def frequencies(self) -> Array:
        """The number of observations that each row stands for."""
        return self.row_weights / self.unit

    @property
    def counts_of_rows(self) -> Array:
        """The weights as evidence: sampling weights, and any that average under 1, average 1."""
        weights = self.row_weights
        return weights / (
            weights.mean() if self.settings.sampling_weights else min(weights.mean(), 1)
        )

    @property
    def has_groups(self) -> bool:
        """Whether some part has random effects."""
        return any(term.is_random for terms in self.terms.values() for term in terms)

    @cached_property
    def conditions(self) -> Any:
        """As in `Family`."""
        columns = self.schema.conditions_in(self.data)
        return self.settings.family.read_conditions(columns, self.data.rows)

    @property
    def trials(self) -> Array | None:
        """The trials, if the family has them."""
        return self.conditions if "trials" in self.schema.conditions else None

    def take(self, rows: Array) -> Self:
        """Return the frame on the rows that a mask or a list of places picks."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(
            self,
            data=self.data.take(rows),
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
            time=None if self.time is None else self.time[rows],
        )

    @cached_property
    def submodels(self) -> list[Submodel]:
        """The family's, without any shared part that has no terms."""
        family, terms, submodels = self.settings.family, self.terms or self.settings.terms, []
        dropped = f" with {family.informative}" if len(self.y) < self.data.rows.total else ""
        for submodel in family.submodels(self.y, self.conditions):
            parts = tuple(p for p in submodel.parts if p not in family.shared or terms.get(p))
            n_intercepts = sum(part not in family.shared for part in parts)
            y, where = self.y[submodel.rows], submodel.where or dropped
            if len(y) <= n_intercepts:
                raise too_few_rows(len(y), where, n_intercepts + sum(len(terms[p]) for p in parts))
            if np.ptp(y) == 0:
                raise UnfittableError(
                    f"y is constant{where}: every value is {y[0]:.10g}. There is no spread to "
                    "model."
                )
            likelihood = submodel.likelihood
            if self.settings.has_spread_prior:
                likelihood = likelihood.with_spread_prior(1 / self.frequencies.sum())
            submodels.append(submodel._replace(parts=parts, where=where, likelihood=likelihood))
        return submodels
