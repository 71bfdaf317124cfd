"""A fitted model: everything that prediction and inference read, and no training data."""

from collections.abc import Hashable, Iterable, Set
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._fitting.basis import r_factor
from .._fitting.sandwich import SANDWICHES
from .._fitting.sandwich_df import SandwichDF
from .._fitting.support import Support
from .._likelihood.family import Family
from .._math.student import equivalent_df
from .._notes import Note
from .._records import record
from .._spans import consecutive
from .._tables.schema import Schema
from .._terms.factor import Factor
from .._terms.number import Number
from .._terms.predictor import Predictor
from .._terms.term import Term, distinct, distinct_names, penalised_columns
from .._typing import Array
from .groups import FittedGroup
from .serial import Serial


@record(
    "Part",
    "terms offset ridge learnt_ridge smoothing groups coef aliased infinite edf df sketches "
    "offset_sketch null_space is_automatic design_effects",
    learnt_ridge="ridge_is_estimated",
)
@dataclass(frozen=True)
class Part:
    """One linear predictor. Its arrays run over the design columns of its terms."""

    terms: tuple[Term, ...]
    offset: Number | None
    ridge: float
    ridge_is_estimated: bool
    smoothing: dict[int, float]  # each smoothing parameter, by its term's place in `terms`
    groups: tuple[FittedGroup, ...]
    coef: Array
    aliased: Array
    infinite: Array
    edf: Array  # NaN where it is not known
    df: Array | None  # of each coefficient's t reference, under REML or with groups
    sketches: Array | None = None  # of the slopes' columns; see `sketches`
    offset_sketch: Array | None = None
    null_space: Array | None = None  # (aliased column, 1 + coefficient); see `estimability`
    is_automatic: bool = False  # whether its terms are mu's columns, and not the user's choice
    design_effects: dict[int, float] = field(default_factory=dict)  # `smoothing` over its prior

    @cached_property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return distinct_names(self.terms)

    @cached_property
    def blocks(self) -> list[tuple[Term, slice]]:
        """Each term, with the place of its coefficients in `coef`."""
        return list(zip(self.terms, consecutive(t.width for t in self.terms), strict=True))

    @cached_property
    def summands(self) -> list[tuple[Term, Array]]:
        """Each term and any offset, with its coefficients."""
        offset = [] if self.offset is None else [(self.offset, np.ones(1))]
        return [*((term, self.coef[span]) for term, span in self.blocks), *offset]

    @cached_property
    def predictor(self) -> Predictor:
        """Their sum, which leaves out the random effects."""
        return Predictor.of(self.summands)

    @property
    def sources(self) -> list[int]:
        """The columns of X that its terms and its random slopes read."""
        slopes = (j for group in self.groups for j in group.term.slope_sources)
        return list(dict.fromkeys([*(j for term in self.terms for j in term.sources), *slopes]))

    def reading(self, positions: Set[int]) -> Array:
        """Mark the coefficients whose terms read any of some columns of X."""
        reads = np.array([not positions.isdisjoint(x.sources) for x in self.terms], dtype=bool)
        return reads.repeat([x.width for x in self.terms])

    @cached_property
    def factors(self) -> dict[int, Factor]:
        """The columns of X that it takes as factors."""
        terms = [*self.terms, *(group.term for group in self.groups)]
        factors = [factor for term in terms for factor in term.factors()]
        return {factor.sources[0]: factor for factor in reversed(factors)}  # the first of each

    @property
    def varies(self) -> bool:
        """Whether its predictor can differ between rows."""
        return bool(self.sources or self.groups)

    @property
    def has_smoothing(self) -> bool:
        """Whether some penalty on it was estimated."""
        return bool(self.groups) or self.has_estimated_penalty

    @property
    def is_penalised(self) -> bool:
        """Whether some penalty has coefficients to act on."""
        return bool(self.smoothing) or bool(self.ridge and any(x.sources for x in self.terms))

    @property
    def has_estimated_penalty(self) -> bool:
        """Whether a smooth or an "auto" ridge gives it a smoothing parameter."""
        return bool(self.smoothing or (self.ridge_is_estimated and self.ridge))


@record(
    "Sample",
    "n_rows total_weight n_clusters weight_type boundary_counts weighted n_snapped totals sketches "
    "clusters_are_groups n_dropped",
)
@dataclass(frozen=True)
class Sample:
    """What is remembered of the training rows."""

    n_rows: int
    total_weight: float
    n_clusters: int | None
    weight_type: str  # "auto" is left only where whole weights were taken as frequencies
    boundary_counts: tuple[int, int]
    weighted: bool
    n_snapped: int  # values of y that were moved onto a bound
    totals: tuple[float, ...]  # of `Family.counts`
    sketches: dict[str, Array] = field(default_factory=dict)  # each after its vector's mean
    clusters_are_groups: bool = False  # whether they are those of a random effect, and not given
    n_dropped: int = 0  # rows that were left out for a missing value

    @property
    def mean_weight(self) -> float:
        """The average of the positive weights."""
        return self.total_weight / self.n_rows

    @property
    def n_observations(self) -> float:
        """The number of rows, or the total weight if the weights are frequencies."""
        return self.n_rows if self.weight_type == "sampling" else self.total_weight


@record(
    "Outcome",
    "log_likelihood marginal_log_likelihood n_iter failure unbounded n_pinned rival finite_lead "
    "maximum n_parameters by_firth of_bounds",
    n_pinned="n_interpolated",
    rival="lead",
)
@dataclass(frozen=True)
class Outcome:
    """Where the optimiser ended."""

    log_likelihood: float  # given the estimated random effects
    marginal_log_likelihood: float  # with those integrated out
    n_iter: int
    failure: str | None  # why that is not a maximum
    unbounded: tuple[str, ...]  # the parts that ran to infinity
    n_interpolated: int  # rows that the shapes force mu to pass through
    lead: float | None  # over the next highest maximum, if a start found one
    finite_lead: float | None  # if a shape is unbounded, over the highest finite maximum found
    maximum: float  # the log-likelihood of AIC and BIC, which is from before any pinball step
    n_parameters: float  # that they count
    by_firth: tuple[str, ...]  # the parts that were separated, and got Firth's penalty
    of_bounds: float  # the share of `maximum` that tells the bounds from the interior


@record(
    "Model",
    "family schema parts method residual_df cov_type root n_doubts n_ridge support sample "
    "outcome importances notes pseudo_r2 is_model_based pinball_weight own_variance "
    "sandwich_df is_held_out regularised serial monotone",
    n_doubts="n_smoothing",
)
@dataclass(frozen=True)
class Model:
    """Coefficients and their uncertainty. Later calls to set_params do not reach it."""

    family: Family
    schema: Schema
    parts: dict[str, Part]  # a bound that never occurred has no entry
    method: str
    residual_df: float  # under REML, and after an "auto" maximum likelihood on few rows
    cov_type: str | None
    root: Array | None  # (coefficient, component); the covariance is root @ root.T
    n_smoothing: int  # its last components, from the uncertainty of the smoothing parameters
    n_ridge: int  # the last of those, from ridges
    support: Support | None  # of a sandwich covariance
    sample: Sample
    outcome: Outcome
    importances: dict[int, float] | None = None  # the spread that each column gives mu's predictor
    notes: tuple[Note, ...] = ()  # what only the training rows could tell
    pseudo_r2: float = np.nan  # see `Family.pseudo_r2`
    is_model_based: bool = True  # whether the fit took GB3 as exactly right
    pinball_weight: float | None = None  # None if the fit has no pinball step
    own_variance: float = np.nan  # with groups, the mean variance of a row's log-odds about them
    sandwich_df: SandwichDF | None = None  # if some results rest on few clusters or rows
    is_held_out: bool = False  # whether `pseudo_r2` predicts each row from the others
    regularised: "Model | None" = None  # a second fit; see `_training/regularised.py`
    serial: Serial | None = None  # if the rows were ordered in time
    monotone: dict[int, int] = field(default_factory=dict)  # the sign of each constrained column

    @cached_property
    def coef(self) -> Array:
        """All coefficients, part after part."""
        return np.concatenate([part.coef for part in self.parts.values()])

    @cached_property
    def aliased(self) -> Array:
        """Which coefficients belong to columns that add nothing to the earlier ones."""
        return np.concatenate([part.aliased for part in self.parts.values()])

    @cached_property
    def infinite(self) -> Array:
        """Which coefficients ran to infinity."""
        return np.concatenate([part.infinite for part in self.parts.values()])

    @cached_property
    def coef_edf(self) -> Array:
        """The effective degrees of freedom of each coefficient."""
        return np.concatenate([part.edf for part in self.parts.values()])

    @cached_property
    def uninformed(self) -> Array:
        """Which finite coefficients a sandwich covariance cannot measure."""
        if self.support is None:
            return np.zeros(len(self.coef), dtype=bool)
        return ~self.infinite & self.support.uninformed

    @property
    def signs(self) -> dict[str, int]:
        """The constraint on each used column, by its name; 0 if it is free."""
        return {name: self.monotone.get(j, 0) for j, name in self.schema.names.items()}

    @cached_property
    def held(self) -> Array:
        """Which slopes a constraint holds at 0."""
        each = [part.reading(self.monotone.keys()) for part in self.parts.values()]
        return np.concatenate(each) & (self.coef == 0) & ~(self.aliased | self.in_curves)

    @cached_property
    def undefined(self) -> Array:
        """Which coefficients have no standard error."""
        return self.aliased | self.infinite | self.uninformed

    @cached_property
    def index(self) -> list[tuple[str, str]]:
        """The part and name of each coefficient."""
        return [(key, name) for key, part in self.parts.items() for name in part.names]

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The place of each part in `coef`."""
        spans = consecutive(len(part.coef) for part in self.parts.values())
        return dict(zip(self.parts, spans, strict=True))

    def names_of(self, terms: Iterable[Term]) -> list[str]:
        """Return the columns of X that some terms read."""
        return list(dict.fromkeys(self.schema.names[j] for term in terms for j in term.sources))

    def places(self, part: str) -> list[tuple[Term, Array]]:
        """Return a part's terms but the intercept, each with its places in `coef`."""
        first = self.spans[part].start
        return [(t, first + np.r_[span]) for t, span in self.parts[part].blocks if t.sources]

    @property
    def named_parts(self) -> dict[str, Part]:
        """The parts whose terms the user chose."""
        return {name: part for name, part in self.parts.items() if not part.is_automatic}

    @property
    def shown_parts(self) -> dict[str, Part]:
        """All but an automatic precision, whose coefficients answer nobody's question."""
        return {k: x for k, x in self.parts.items() if k in self.masses or not x.is_automatic}

    @property
    def shape_parts(self) -> dict[str, Part]:
        """The parts that add to a shape."""
        return {
            name: x for name, x in self.parts.items() if self.family.roles[name].kind == "shape"
        }

    @cached_property
    def masses(self) -> list[str]:
        """The parts for the bounds that occurred."""
        return [name for name in self.family.masses if name in self.parts]

    @property
    def has_step(self) -> bool:
        """Whether the fit has a pinball step, even one of weight 0."""
        return self.pinball_weight is not None

    @property
    def free_columns(self) -> set[int]:
        """The columns of X whose slopes in mu can differ from one tau's fit to another's."""
        parts = [*self.shape_parts.values(), *([self.parts["mu"]] if self.has_step else [])]
        return {j for part in parts for j in part.sources}

    @property
    def has_no_spread(self) -> bool:
        """Whether counts ended at the limit where the true rate is a function of the columns."""
        constant = not any(part.coef[1:].any() for part in self.shape_parts.values())
        both = set(self.family.shapes) <= set(self.outcome.unbounded)
        return both and constant and not self.family.observes_rate

    @property
    def mu_follows_spread(self) -> bool:
        """Whether mu is seen only through the spread, as an outer quantile of true rates is."""
        return not self.family.observes_rate and self.family.tau != 0.5

    def predictors(self, parts: Iterable[str]) -> list[str]:
        """Return those of some parts that have a predictor of their own."""
        return [name for name in parts if name not in self.family.shared]

    def feeding(self, name: str) -> list[str]:
        """Return the parts that add up to one predictor."""
        return [key for key in self.parts if key == name or name in self.family.shared.get(key, ())]

    @cached_property
    def groups(self) -> list[tuple[str, FittedGroup]]:
        """Every term of random effects, with its part."""
        return [(name, group) for name, part in self.parts.items() for group in part.groups]

    @property
    def named_groups(self) -> list[tuple[str, FittedGroup]]:
        """Those that the user chose, which are all that a test can be about."""
        return [(name, group) for name, group in self.groups if name in self.named_parts]

    @cached_property
    def n_further(self) -> int:
        """The number of components that only random effects load on."""
        return max((group.n_further for _, group in self.groups), default=0)

    @property
    def n_components(self) -> int:
        """The number of all components of a result's error, with one for a `regularised` fit."""
        return self.require_root().shape[1] + self.n_further + bool(self.regularised)

    @cached_property
    def only_grouping(self) -> set[int]:
        """The columns of X that do nothing but name groups."""
        read = {j for part in self.parts.values() for j in part.sources}
        read |= {j for part in self.parts.values() if part.offset for j in part.offset.sources}
        named = {j for _, group in self.groups for j in group.term.grouping}
        return named - read - {j for j, _ in self.schema.conditions.values()}

    @property
    def edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each term, by "part:term"."""
        edf: dict[str, float] = {}
        for name, part in self.parts.items():
            labels = distinct(term.label for term in part.terms)
            for label, (_, span) in zip(labels, part.blocks, strict=True):
                edf[f"{name}:{label}"] = float(part.edf[span].sum())
            for group in part.groups:
                pairs = zip(group.term.names, np.diag(group.edf).tolist(), strict=True)
                edf |= {f"{name}:{label}": max(value, 0.0) for label, value in pairs}
        return edf

    @property
    def penalties(self) -> dict[str, float]:
        """The penalty on each term that has one. A smooth's is its smoothing parameter."""
        penalties: dict[str, float] = {}
        for name, part in self.parts.items():
            by_label = {t.label: part.ridge for t in part.terms if t.sources and part.ridge}
            by_label |= {part.terms[k].label: value for k, value in part.smoothing.items()}
            for group in part.groups:
                by_label |= dict(zip(group.term.names, (group.sds**-2).tolist(), strict=True))
            penalties |= {f"{name}:{label}": value for label, value in by_label.items()}
        return penalties

    @property
    def smoothing_parameters(self) -> dict[Hashable, float]:
        """The estimated penalties, by the keys under which a refit can be given them."""
        by_key: dict[Hashable, float] = {}
        for name, part in self.parts.items():
            by_key |= {(name, k): value for k, value in part.smoothing.items()}
            if part.ridge_is_estimated and part.ridge:
                by_key[self.family.roles[name].penalty] = part.ridge
        return by_key

    @property
    def n_coefficients(self) -> float:
        """The number of coefficients that are not aliased; their edf under an estimated penalty."""
        total = 0.0
        for part in self.parts.values():
            shrunk = penalised_columns(part.terms) | part.ridge_is_estimated
            total += np.where(shrunk, part.edf, ~part.aliased).sum()
        return float(total)

    @property
    def total_edf(self) -> float:
        """Those, and the effective degrees of freedom of the random effects."""
        return self.n_coefficients + float(sum(np.trace(group.edf) for _, group in self.groups))

    @property
    def n_covariances(self) -> int:
        """The number of variances and covariances that were estimated for `named_groups`."""
        return sum(group.n_parameters for _, group in self.named_groups)

    @property
    def n_effects(self) -> int:
        """The number of their effects whose variance was estimated."""
        return sum(group.term.width for _, group in self.named_groups if group.n_parameters)

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the weights tell the importance of rows, so that their scale means nothing."""
        return self.sample.weight_type == "sampling"

    @property
    def has_sandwich(self) -> bool:
        """Whether the covariance is one."""
        return self.cov_type in SANDWICHES

    @property
    def _weight_of_a_row(self) -> float:
        return self.sample.mean_weight if self.has_sampling_weights else 1.0

    @property
    def comparable_log_likelihood(self) -> float:
        """The log-likelihood, with sampling weights scaled to average 1."""
        return self.outcome.marginal_log_likelihood / self._weight_of_a_row

    @property
    def maximum(self) -> float:
        """The same before any pinball step, which is what compares with another model's."""
        return self.outcome.maximum / self._weight_of_a_row

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.outcome.n_parameters - 2 * self.maximum

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return (
            float(np.log(self.sample.n_observations)) * self.outcome.n_parameters - 2 * self.maximum
        )

    @property
    def n_interior(self) -> float:
        """The observations that mu and the shapes are fitted to."""
        sample = self.sample
        return sample.n_observations * (1 - sum(sample.boundary_counts) / sample.n_rows)

    @property
    def interior_edf(self) -> float:
        """The degrees of freedom that their coefficients use. An unknown one counts as 1."""
        parts = self.parts["mu"], *self.shape_parts.values()
        return float(sum(np.nan_to_num(part.edf, nan=1.0).sum() for part in parts))

    @property
    def understatement(self) -> float:
        """The share of the variance that maximum likelihood finds, where that is allowed for."""
        is_short = self.method == "ml" and not self.has_sandwich
        return min(self.residual_df / self.n_interior, 1.0) if is_short else 1.0

    @cached_property
    def df(self) -> float:
        """The degrees of freedom of the t and F references. Infinity gives the normal."""
        if self.understatement < 1:
            return float(equivalent_df(self.residual_df, self.understatement**-0.5))
        return self.residual_df if self.sample.n_clusters is None else self.sample.n_clusters - 1

    @cached_property
    def dfs(self) -> Array:
        """Those of each coefficient, which are fewer if it rests on the spread between groups."""
        exempt = self.masses if self.understatement < 1 else ()
        dfs = np.array([np.inf if part in exempt else self.df for part, _ in self.index], float)
        by_part = [part.df for part in self.parts.values() if part.df is not None]
        if self.sample.n_clusters is None and self.groups and by_part:
            dfs = np.concatenate(by_part)
        if self.sandwich_df is None:
            return dfs
        return np.minimum(dfs, self.sandwich_df.of(self.require_root().T, self.df))

    def require_root(self) -> Array:
        """Return the root of the covariance, or raise if the fit skipped it."""
        if self.root is None:
            raise ValueError(
                "This needs a covariance, and the model was fitted with cov_type=None. Fit it "
                "again with cov_type='auto'."
            )
        return self.root

    def share(self, places: Array, matrix: Array) -> tuple[Array, Array]:
        """Return what some coefficients add at their design columns, and its standard error."""
        errors = np.full(matrix.shape[1], np.nan)
        if self.root is not None and not (self.infinite | self.uninformed)[places].any():
            errors = np.hypot.reduce(r_factor(self.root[places].T) @ matrix, axis=0, initial=0.0)
        return self.coef[places] @ matrix, errors

    def root_for_tests(self, curves: bool) -> Array:
        """Return the root. A test of curves takes the smoothing parameters as known."""
        root = self.require_root()
        return root[:, : root.shape[1] - self.n_smoothing] if curves else root

    @cached_property
    def in_curves(self) -> Array:
        """Which coefficients belong to smooths."""
        terms = (term for part in self.parts.values() for term in part.terms)
        return np.concatenate([np.full(t.width, t.curve_scales is not None) for t in terms])

    @cached_property
    def std_errors(self) -> Array:
        """Standard errors, which are all NaN without a covariance.

        An intercept that follows the spread allows for the `regularised` fit.
        """
        if self.root is None:
            return np.full(len(self.coef), np.nan)
        errors = np.hypot.reduce(self.root, axis=1, initial=0.0)
        if self.regularised and self.mu_follows_spread and not self.is_model_based:
            shift = abs(self.regularised.coef[0] - self.coef[0]) / ndtri(0.975)
            errors[0] = max(errors[0], np.linalg.norm(self.regularised.require_root()[0]) + shift)
        return np.where(self.undefined, np.nan, errors)
