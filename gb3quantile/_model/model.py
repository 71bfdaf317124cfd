"""A fitted model: everything that prediction and inference read, and no training data."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._fitting.covariance import SANDWICHES
from .._fitting.support import Support
from .._likelihood.family import Family
from .._spans import consecutive
from .._tables.schema import Schema
from .._terms.factor import Factor
from .._terms.group import Group
from .._terms.number import Number
from .._terms.term import Term, distinct, distinct_names
from .._typing import Array


@dataclass(frozen=True)
class FittedGroup:
    """A random intercept's effects, which are not among the model's coefficients."""

    term: Group
    effects: Array
    sd: float
    edf: float
    root: Array | None = None  # (level, component), in the components of `Model.root`
    local: Array | None = None  # further errors of the largest factor, independent between levels
    piece: str = ""  # groups that have the same one share the components of `local`

    @property
    def std_errors(self) -> Array:
        """Of the effects; NaN without a covariance."""
        if self.root is None or self.local is None:
            return np.full(len(self.effects), np.nan)
        return np.sqrt(np.square(self.root).sum(axis=1) + np.square(self.local).sum(axis=1))


@dataclass(frozen=True)
class Part:
    """One linear predictor. Its arrays and lists run over the design columns of its terms."""

    terms: tuple[Term, ...]
    offset: Number | None
    ridge: float
    coef: Array
    aliased: Array
    infinite: Array
    checksums: list[int]  # these three tell whether two models are nested; see `fingerprints`
    sketches: Array | None = None
    offset_sketch: Array | None = None
    groups: tuple[FittedGroup, ...] = ()
    learnt_ridge: bool = False
    smoothing: dict[str, float] = field(default_factory=dict)  # each smooth's penalty, by label
    edf: Array | None = None
    df: Array | None = None  # of each coefficient's t reference, under REML

    @cached_property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return distinct_names(self.terms)

    @cached_property
    def blocks(self) -> list[tuple[Term, slice]]:
        """Each term, with the place of its coefficients in `coef`."""
        return list(zip(self.terms, consecutive(t.width for t in self.terms), strict=True))

    @property
    def sources(self) -> list[int]:
        """The columns of X that its terms read."""
        return list(dict.fromkeys(j for term in self.terms for j in term.sources))

    @cached_property
    def factors(self) -> dict[int, Factor]:
        """The columns of X that it takes as factors."""
        found = [factor for term in self.terms for factor in term.factors()]
        return {factor.sources[0]: factor for factor in reversed(found)}  # the first of each

    @property
    def varies(self) -> bool:
        """Whether its predictor can differ between rows."""
        return bool(self.sources or self.groups)

    @property
    def is_learnt(self) -> bool:
        """Whether some penalty on it was learnt from the data."""
        return bool(self.groups or self.smoothing or (self.learnt_ridge and self.ridge))

    @property
    def freedom(self) -> Array:
        """Each coefficient's effective degrees of freedom; NaN if an old format lacks them."""
        if self.edf is not None:
            return self.edf
        shrunk = bool(self.ridge) & (np.arange(len(self.coef)) > 0)
        return np.where(self.aliased, 0.0, np.where(shrunk, np.nan, 1.0))


@dataclass(frozen=True)
class Sample:
    """What is remembered of the training rows."""

    n_rows: int
    total_weight: float
    n_clusters: int | None
    boundary_counts: tuple[int, int]
    checksums: dict[str, int]  # of y, the weights and the offset
    sketches: dict[str, Array] = field(default_factory=dict)  # of y and the weights
    weighted: bool = False
    n_snapped: int = 0  # values of y that were moved onto a bound
    totals: tuple[float, float] | None = None  # of the events and the trials

    @property
    def mean_weight(self) -> float:
        """The average of the positive weights."""
        return self.total_weight / self.n_rows

    def n_observations(self, sampling_weights: bool) -> float:
        """Return the number of rows, with copies counted if that is what the weights mean."""
        return self.n_rows if sampling_weights else self.total_weight


@dataclass(frozen=True)
class Outcome:
    """Where the optimiser ended."""

    log_likelihood: float
    n_iter: int
    failure: str | None  # why that is not a maximum
    unbounded: tuple[str, ...]  # the parts that ran to infinity
    n_pinned: int  # rows that the shapes force mu to pass through
    rival: float | None = None  # how far below lies the next maximum, if a start found one


@dataclass(frozen=True)
class Model:
    """Coefficients and their uncertainty. Later calls to set_params do not reach it."""

    family: Family
    schema: Schema
    parts: dict[str, Part]  # a bound that never occurred has no entry
    cov_type: str | None
    root: Array | None  # the covariance is root @ root.T
    sample: Sample
    outcome: Outcome
    support: Support | None = None  # of a sandwich covariance
    importances: dict[int, float] | None = None  # the spread that each column gives mu's predictor
    cautions: tuple[str, ...] = ()  # what the training rows gave reason to warn of
    method: str = "ml"
    residual_df: float = np.inf  # of the t and F references, under REML
    n_doubts: int = 0  # the last components of `root`, from the doubt in the smooths' penalties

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
    def uninformed(self) -> Array:
        """Which finite coefficients a sandwich covariance cannot measure."""
        return ~self.infinite & (self.support is not None and self.support.uninformed)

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

    def places(self, part: str) -> list[tuple[Term, Array]]:
        """Return a part's terms but the intercept, each with its places in `coef`."""
        first = self.spans[part].start
        return [(t, first + np.r_[span]) for t, span in self.parts[part].blocks if t.sources]

    @property
    def is_penalised(self) -> bool:
        """Whether some penalty has slopes to act on."""
        return any(p.is_learnt or (p.ridge and p.sources) for p in self.parts.values())

    @property
    def has_no_spread(self) -> bool:
        """Whether counts ended at the limit where the true rate is a function of the columns."""
        shapes = [self.parts[key] for shape in ("alpha", "beta") for key in self.feeding(shape)]
        constant = not any(part.coef[1:].any() for part in shapes)
        return (
            self.family.has_trials and constant and {"alpha", "beta"} <= set(self.outcome.unbounded)
        )

    def feeding(self, name: str) -> list[str]:
        """Return the parts that add up to one predictor."""
        return [key for key in self.parts if key == name or name in self.family.shared.get(key, ())]

    @property
    def groups(self) -> list[tuple[str, FittedGroup]]:
        """Every random intercept, with its part."""
        return [(name, group) for name, part in self.parts.items() for group in part.groups]

    @property
    def edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each term, by "part:term"."""
        found: dict[str, float] = {}
        for name, part in self.parts.items():
            labels = distinct(term.label for term in part.terms)
            for label, (_, span) in zip(labels, part.blocks, strict=True):
                found[f"{name}:{label}"] = float(part.freedom[span].sum())
            found |= {f"{name}:{group.term.label}": group.edf for group in part.groups}
        return found

    @property
    def penalties(self) -> dict[str, float]:
        """The penalty on each term that has one. A smooth's is the one on its bends."""
        found: dict[str, float] = {}
        for name, part in self.parts.items():
            own = {term.label: part.ridge for term in part.terms if term.sources and part.ridge}
            own |= part.smoothing | {group.term.label: group.sd**-2 for group in part.groups}
            found |= {f"{name}:{label}": value for label, value in own.items()}
        return found

    @property
    def learnt_precisions(self) -> dict[str, float]:
        """The learnt penalties, by the keys under which a refit can hold them."""
        learnt = {
            name: part for name, part in self.parts.items() if part.learnt_ridge and part.ridge
        }
        return self.penalties | {
            self.family.penalty_arguments[n]: p.ridge for n, p in learnt.items()
        }

    @property
    def n_coefficients(self) -> float:
        """The number of coefficients that are not aliased, or their edf under a learnt penalty."""
        total = 0.0
        for part in self.parts.values():
            ridged = np.concatenate([np.zeros(0, dtype=bool), *(~t.own_prior for t in part.terms)])
            whole = ridged & (not part.learnt_ridge)
            total += np.where(whole, ~part.aliased, part.freedom).sum()
        return float(total + sum(group.edf for _, group in self.groups))

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_coefficients - 2 * self.outcome.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the weights counting rows."""
        size = float(np.log(self.sample.total_weight))
        return size * self.n_coefficients - 2 * self.outcome.log_likelihood

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the weights tell the importance of rows, so that their scale means nothing."""
        return self.cov_type in SANDWICHES

    @property
    def comparable_log_likelihood(self) -> float:
        """The log-likelihood, with sampling weights scaled to average 1."""
        return self.outcome.log_likelihood / (self.sample.mean_weight**self.has_sampling_weights)

    def criterion(self, name: str) -> float:
        """Return "aic" or "bic" for choosing among models, with sampling weights scaled alike."""
        size = self.sample.n_observations(self.has_sampling_weights)
        cost = 2.0 if name == "aic" else float(np.log(size))
        return cost * self.n_coefficients - 2 * self.comparable_log_likelihood

    @property
    def df(self) -> float:
        """The degrees of freedom of the t and F references. Infinity gives the normal."""
        return self.residual_df if self.sample.n_clusters is None else self.sample.n_clusters - 1

    @cached_property
    def dfs(self) -> Array:
        """Those of each coefficient, which are fewer if it rests on the spread between groups."""
        own = [part.df for part in self.parts.values() if part.df is not None]
        if self.sample.n_clusters is None and self.groups and own:
            return np.concatenate(own)
        return np.full(len(self.coef), self.df)

    def require_root(self) -> Array:
        """Return the root of the covariance, or raise if the fit skipped it."""
        if self.root is None:
            raise ValueError(
                "This needs a covariance, and the model was fitted with cov_type=None. Fit it "
                "again with cov_type='observed'."
            )
        return self.root

    def root_for_tests(self, curves: bool) -> Array:
        """Return the root. A test of curves leaves out the room that it makes for other bends."""
        root = self.require_root()
        return root[:, : root.shape[1] - self.n_doubts * curves]

    @cached_property
    def in_curves(self) -> Array:
        """Which coefficients belong to smooths."""
        terms = (term for part in self.parts.values() for term in part.terms)
        return np.concatenate([np.full(t.width, t.curve_sizes is not None) for t in terms])

    @cached_property
    def std_errors(self) -> Array:
        """Standard errors, which are all NaN without a covariance."""
        if self.root is None:
            return np.full(len(self.coef), np.nan)
        return np.where(self.undefined, np.nan, np.hypot.reduce(self.root, axis=1, initial=0.0))
