"""A low-rank Gaussian process: ``gp(a, b, g)``, and the surface ``s(a, b)``.

Its design columns are the `components` of a `Kernel`. Their coefficients are independent and have
one variance, so their penalty is the identity.

The components miss some of the prior's variance at any row, and all of it far from every centre.
So a last column gives that back, after Finley et al. (2009). The fit sees it as 0, so it widens
intervals and changes no estimate.

A ``gp`` may also have columns for each `Propensity`. After a first fit, it may weigh its columns by
their `relevance`, and raise a default k.
"""

import ast
from collections.abc import Collection, Iterator, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._fitting.block import Block
from .._notes import Note, kind
from .._records import record
from .._spans import chunks
from .._tables.rowset import RowSet
from .._tables.schema import Data
from .._typing import Array
from .bare_column import ColumnVariable
from .components import components
from .factor import Factor, FactorVariable
from .formula.calls import Call
from .formula.expressions import columns_of
from .formula.syntax import Source
from .kernel import Kernel
from .number import NumberVariable
from .propensity import Propensity, propensities_of
from .relevance import at_points, search
from .smooth import SmoothVariable
from .term import Residuals, Surface, Term, design_matrix, with_coefficients
from .variable import EVERY_COLUMN, FormulaTerm, TrainingRows, Variable

_LEAST_RANK, _MOST_RANK, _MOST_BY_DEFAULT = 3, 1000, 150
_LEAST_CENTRES = 300  # or twice the rank, if the rows allow
_MOST_ROWS = 4000  # that the centres and the components are found from, for a default rank
_CELLS = 2**16  # of the correlations that are computed at once, so that they stay in cache
_REPEATS, _MOST_DUMMIES = 3, 250  # rows at a point, on average, and the points that are then tested
_MOST_GROWN, _USED_UP = 300, 0.5  # of a default k, and the share of it in use before it may grow
_CLEAR_RISE = 3.0  # in the marginal likelihood, for which it grows
_MOST_POINTS = 6000  # at which that is judged

_UNEQUAL_RANGES = kind(
    "unequal-ranges",
    "One column of {term} has {ratio:,.0f} times another's range, so it can hardly bend along the "
    "shorter. Unless they have the same units, use gp() in its place.",
)
_UNEQUAL = 10.0  # a ratio of ranges that suggests different units


def _kernel(
    columns: Sequence[Any],
    rows: TrainingRows | Residuals,
    k: int | None,
    keeps_units: bool,
    relevance: Array | float = 1.0,
) -> tuple[Kernel, Data, Array, int]:
    """Return a kernel, the distinct rows and weights that it is built from, and the rank."""
    sources = {j for column in columns for j in column.sources}
    data, weights = rows.data.distinct(rows.weights, sources, max(_MOST_ROWS, 10 * (k or 0)))
    rank = k or min(int(10 * data.n_rows ** (1 / 3)), _MOST_BY_DEFAULT)
    n_centres = max(2 * rank, _LEAST_CENTRES)
    return (
        Kernel.build(columns, data, weights, n_centres, keeps_units, relevance),
        data,
        weights,
        rank,
    )


@record(
    "Process",
    "label sources identity kernel n_lines values mains projection scales near kept dropped "
    "propensities",
)
@dataclass(frozen=True)
class Process(Term):
    """Its columns are any lines, any propensities, the components, and one for what those miss."""

    kernel: Kernel
    n_lines: int  # a surface has one along each column, with no penalty
    values: Array  # (centre, component)
    mains: tuple[Term, ...]  # the intercept, its lines, and the earlier terms in its columns
    projection: Array  # (column of the mains, component): what is taken out
    scales: Array  # the root mean squares of the design columns, as the fit sees them
    near: float  # a row is near a centre if its correlation with one is at least this
    kept: float  # the prior variance of the components at a typical row
    dropped: float  # and what they leave out there
    propensities: tuple[Propensity, ...] = ()

    @property
    def inner(self) -> list[Term]:
        return [*self.kernel.numbers, *self.kernel.factors]

    @property
    def n_penalised(self) -> int:
        return len(self.scales) - self.n_lines

    @property
    def curved_in(self) -> tuple[int, ...]:
        return tuple(j for number in self.kernel.numbers for j in number.sources)

    @property
    def curve_scales(self) -> Array:
        return self.scales

    @property
    def height(self) -> str:
        return "Beyond the main effects" if len(self.mains) > 1 + self.n_lines else "Effect"

    @property
    def _n_leading(self) -> int:
        return self.n_lines + len(self.propensities)

    def _leading(self, data: Data) -> Array:
        """Return the columns that come before the components."""
        if self.n_lines:
            return self.kernel.coordinates(data)
        return design_matrix(self.propensities, data) * self.scales[: self._n_leading, None]

    def _kriged(self, data: Data, values: Array, out: Array) -> None:
        """Write the correlations times each column of `values`, and then the last design column."""
        for run, some in data.runs(max(_CELLS // len(values), 1024)):
            correlations = self.kernel.correlations(some)
            out[:-1, run] = (correlations @ values).T
            out[-1, run] = correlations.max(axis=1)
        nearness = np.minimum(out[-1] / self.near, self.kernel.across_gaps(data))
        out[-1] = np.sqrt(self.dropped + self.kept * np.maximum(1 - nearness**2, 0.0))

    def matrix(self, data: Data) -> Array:
        columns, n = np.empty((self.width, data.n_rows)), self._n_leading
        columns[:n] = self._leading(data)
        self._kriged(data, self.values, columns[n:])
        mains = design_matrix(self.mains, data)
        for run in chunks(data.n_rows):
            columns[n:-1, run] -= self.projection.T @ mains[:, run]
        return columns

    def for_fit(self, data: Data) -> tuple[Array, Block | None]:
        lines, block = super().for_fit(data)
        assert block is not None
        block.dense[-1] = 0.0
        return lines, replace(block, missed=tuple(x.missed for x in self.propensities))

    def predictor(self, data: Data, coef: Array) -> Array:
        n, kriged = self._n_leading, np.empty((2, data.n_rows))
        self._kriged(data, self.values @ coef[n:-1, None], kriged)
        share = coef[:n] @ self._leading(data) + kriged[0] + coef[-1] * kriged[1]
        for main, taken in with_coefficients(self.mains, self.projection @ coef[n:-1]):
            share -= main.predictor(data, taken)
        return share

    def summands(self, coef: Array) -> list[tuple[Term, Array]]:
        n, taken = len(self.propensities), self.projection @ coef[self._n_leading : -1]
        bare = replace(
            self, mains=(), projection=self.projection[:0], scales=self.scales[n:], propensities=()
        )
        own = with_coefficients(self.propensities, coef[:n] * self.scales[:n])
        inner = [each for term, x in own for each in term.summands(x)]
        return [(bare, coef[n:]), *inner, *with_coefficients(self.mains, -taken)]

    def gradient(self, data: Data, by_row: Array) -> Array:
        # What was dropped is rough, so it cancels in a sum over rows.
        return replace(self, dropped=0.0).matrix(data) @ by_row

    def _rebuilt(self, rows: Residuals, k: int, relevance: Array | float) -> Self:
        kernel, data, weights, k = _kernel(self.inner, rows, k, self.n_lines > 0, relevance)
        parts = components(kernel, self.n_lines, self.mains[1:], data, weights, k)
        return replace(self, kernel=kernel, **parts).with_propensities(self.propensities)

    def with_propensities(self, propensities: tuple[Propensity, ...]) -> Self:
        """Give them together as much prior variance as all of the components have."""
        sizes = np.full(len(propensities), np.linalg.norm(self.scales))
        sizes /= np.sqrt(len(sizes))
        return replace(self, scales=np.r_[sizes, self.scales], propensities=propensities)

    def adapted(self, residuals: Residuals, coef: Array, may_grow: bool) -> Self:
        """Weigh the columns of a ``gp`` by their relevance, and raise k if it is nearly used up."""
        term, k, n = self, self.values.shape[1], self.n_lines
        relevance = self.kernel.relevances
        may_weigh = len(self.inner) > 2 and not n and not np.ptp(relevance)
        if not (may_weigh or (may_grow and k < _MOST_GROWN)):
            return self
        data, model = at_points(residuals, self.sources, self.mains[1:], _MOST_POINTS)
        if min(k, data.n_rows // 2 - len(model.free)) < _LEAST_RANK:
            return self
        columns = self.matrix(data)
        model = replace(model, response=model.response + coef @ columns)
        if may_weigh and (found := search(self.kernel, data, model)).further > 0:
            term = self._rebuilt(residuals, k, relevance := found.kernel.relevances)
            columns = term.matrix(data)
        most = min(_MOST_GROWN, data.n_rows // 3)
        if (
            may_grow
            and most > 1.2 * k
            and (small := model.evidence(columns[n:-1])).edf > _USED_UP * k
        ):
            larger = self._rebuilt(residuals, most, relevance)
            if model.evidence(larger.matrix(data)[n:-1]).value > small.value + _CLEAR_RISE:
                return larger
        return term

    def finer_basis(self, data: Data) -> Array | None:
        """Return a dummy for each of its most common points, if rows share them, as places do."""
        keys = np.array([data.columns[j].values for j in self.sources])
        _, codes, counts = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
        if counts.mean() < _REPEATS:
            return None
        dummies = 1.0 * (codes.ravel() == np.argsort(-counts, kind="stable")[:_MOST_DUMMIES, None])
        return np.vstack([dummies, 1 - dummies.sum(axis=0)])

    def margins(self, columns: Set[int], rows: TrainingRows) -> list[Term]:
        """A surface has a main effect along each of its numbers."""
        shared = (x for x in self.kernel.numbers[: self.n_lines] if columns >= set(x.sources))
        asked = (SmoothVariable.of(number) for number in shared)
        return [curve for variable in asked for curve in variable.build(rows)]

    def surface(self) -> Surface:
        return Surface(self, self.n_lines > 0)

    def notes(self, edf: float) -> Iterator[Note]:
        ranges = [np.ptp(values) for values, _ in self.kernel.mappings]
        if self.n_lines and max(ranges) > _UNEQUAL * min(ranges):
            yield _UNEQUAL_RANGES(ratio=max(ranges) / min(ranges))


def _within(sources: Collection[int], rows: TrainingRows) -> list[Term]:
    """Return the earlier terms in some columns, and then what the others hold of those columns."""
    own, earlier = set(sources), [term for term in rows.earlier if not term.is_random]
    within = [term for term in earlier if own >= set(term.sources)]
    for term in (x for x in earlier if own & set(x.sources) and set(x.sources) - own):
        for margin in term.margins(own, rows):
            if not any(x.sources == margin.sources and x.width >= margin.width for x in within):
                within.append(margin)
    return within


def _columns(call: Call) -> Iterator[Variable]:
    """Yield the arguments that are given by position: columns, C() and arithmetic."""
    for node in call.tree.args:
        is_factor = isinstance(node, ast.Call) and call.function(node) == "C"
        expression = ("column", call.column(node, "C()")) if is_factor else call.expression(node)
        if not columns_of(expression):
            raise call.error("only columns are given by position. For a size, write k=50.")
        if expression[0] != "column":
            yield NumberVariable(expression, call.label, call.text)
            continue
        column = ColumnVariable.at(call.source.table, expression[1])
        yield FactorVariable(expression, column.label, f"C({column.text})") if is_factor else column


@dataclass(frozen=True)
class ProcessVariable(Variable, call="gp"):
    """``gp(a, b, g)``, ``gp(a, b, k=200)`` or ``gp(all)``."""

    k: int | None  # None adapts to the rows
    levelled: tuple[int, ...]  # the positions in C()
    columns: tuple[Variable, ...] = field(compare=False)  # in their written order

    order, is_penalised = 3, True
    keeps_units: ClassVar[bool] = False

    @classmethod
    def of(cls, columns: Sequence[Variable], label: str, text: str, k: int | None) -> Self:
        """Return the process over some columns, whose order does not change what it means."""
        columns = tuple(dict.fromkeys(columns))
        expression = ("columns", *sorted((column.expression for column in columns), key=repr))
        levelled = tuple(sorted(j for column in columns for j in column.categorical))
        return cls(expression, label, text, k, levelled, columns, grows=k is None)

    @classmethod
    def from_call(cls, call: Call) -> Self:
        options = call.options
        if other := next((name for name in options if name != "k"), None):
            way = {
                "by": "For a surface in each level of a factor, write gp(a, b, g).",
                "period": "For a cycle of 24, give both sin(2 * pi * x / 24) and its cos.",
            }.get(other, "It takes columns, and then k.")
            raise call.error(f"{cls.call}() of several columns has no {other}. {way}")
        k = call.whole(options["k"], "k", _LEAST_RANK, _MOST_RANK) if options else None
        if not call.is_of_all:
            return cls.of(list(_columns(call)), call.label, call.text, k)
        if call.tree.args[1:]:
            raise call.error("all stands alone. To leave a column out, write gp(all) - x.")
        return cls(EVERY_COLUMN, call.label, call.text, k, (), ())

    @property
    def categorical(self) -> tuple[int, ...]:
        return self.levelled

    @property
    def dated(self) -> tuple[int, ...]:
        return tuple(x.sources[0] for x in self.columns if isinstance(x, ColumnVariable))

    def rests_on(self, term: FormulaTerm) -> bool:
        is_earlier = term.order < FormulaTerm((self,)).order
        return is_earlier and set(term.sources) <= set(self.sources)

    def _over(self, columns: Sequence[Variable]) -> Self:
        """Return what gp(all) stands for, with a text that names each of its columns."""
        texts = [column.text for column in columns] + [f"k={self.k}"] * (self.k is not None)
        variable = self.of(columns, self.label, f"gp({', '.join(texts)})", self.k)
        return replace(variable, from_all=True)

    def expand(
        self, columns: list[Variable], formula: list[Variable], source: Source, rows: RowSet
    ) -> list[Variable]:
        """Take every column, and take it as a factor if the formula does."""
        factors = {v.sources: v for v in formula if v.gives_level_means and v.categorical}
        return [self._over([factors.get(x.sources, x) for x in columns])] if columns else []

    def without(self, others: Collection[Variable]) -> Variable | None:
        gone = {other.expression for other in others if other.gives_level_means}
        kept = [column for column in self.columns if column.expression not in gone]
        return self._over(kept) if kept else None

    def named_width(self, data: Data) -> int:
        return data.distinct(np.ones(data.n_rows), self.sources, self.k)[0].n_rows if self.k else 0

    def _require_fit_for(self, columns: Sequence[Any], data: Data) -> None:
        """Refuse columns that cannot serve it."""

    def build(self, rows: TrainingRows) -> list[Term]:
        by_name = sorted(self.columns, key=lambda column: column.label)  # so that ties fall alike
        columns: list[Any] = [column.build(rows)[0] for column in by_name]
        self._require_fit_for(columns, rows.data)
        kernel, data, weights, rank = _kernel(columns, rows, self.k, self.keeps_units)
        n_lines = len(columns) * self.keeps_units
        mains = [*columns[:n_lines], *_within(self.sources, rows)]
        sources = tuple(dict.fromkeys(j for column in self.columns for j in column.sources))
        parts = components(kernel, n_lines, mains, data, weights, rank)
        process = Process(self.label, sources, kernel, n_lines, **parts)
        return [process.with_propensities(() if n_lines else propensities_of(kernel, mains, rows))]


@dataclass(frozen=True)
class SurfaceVariable(ProcessVariable, form_of="s"):
    """``s(a, b)``, which keeps the units of its columns and has a straight line along each."""

    order, keeps_units = 2, True

    @classmethod
    def accepts(cls, call: Call) -> bool:
        return len(call.tree.args) > 1

    def _require_fit_for(self, columns: Sequence[Any], data: Data) -> None:
        for column in columns:
            if isinstance(column, Factor):
                raise ValueError(
                    f"{self.label} holds the factor {column.label!r}, and a surface needs numbers. "
                    f"For a curve in each level, write s(x, by={column.label}), or use gp()."
                )
            if not np.ptp(column.values(data)):
                raise ValueError(
                    f"{self.label} has too few distinct points for a surface: one of its columns "
                    "has a single value. Smooth the other by itself."
                )
