"""What is to be fitted: an estimator's checked parameters, resolved against the training table."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from .._likelihood.family import Family
from .._model.model import Model
from .._terms.term import Term
from .._terms.variable import FormulaTerm


@dataclass(frozen=True)
class Settings:
    """The family, the terms that each part asks for, and how to fit them."""

    family: Family
    ridges: dict[str, float | None]  # None is to be estimated
    terms: dict[str, list[FormulaTerm]] = field(default_factory=dict)
    reserved: dict[str, int] = field(default_factory=dict)  # columns that arguments name
    monotone: dict[int, int] = field(default_factory=dict)  # the sign of each constrained column
    method: str = "auto"
    cov_type: str | None = "observed"
    weight_type: str = "auto"  # which is left only where whole weights are taken as frequencies
    is_model_based: bool = True  # whether GB3 is taken as exactly right
    automatic: tuple[str, ...] = ()  # the parts that get mu's columns
    screens_automatic: bool = False  # whether the precision may keep only those that stand out
    takes_step: bool = False  # the pinball step
    pinball_weight: float | None = None  # None is to be estimated
    time: int | None = None  # the column that orders the rows
    time_name: str = ""
    finds_time: bool = False  # whether that is to be the model's one column of dates
    n_dropped: int = 0  # incomplete rows
    has_spread_prior: bool = False  # see `regularised`
    max_iter: int = 500
    tol: float = 1e-8
    start: Model | None = None  # the last fit, for a warm start
    given: dict[Hashable, float] = field(default_factory=dict)  # smoothing parameters to keep

    @property
    def sampling_weights(self) -> bool:
        """Whether weights tell the importance of rows, and not their number."""
        return self.weight_type == "sampling"

    @property
    def automatic_precision(self) -> str | None:
        """The part of the shapes that gets mu's columns, if there is one."""
        return self.family.automatic if self.family.automatic in self.automatic else None

    @property
    def has_smoothing(self) -> bool:
        """Whether a smooth, a group or an "auto" ridge that the user named brings a penalty."""
        return any(
            term.is_penalised or self.ridges[part] is None
            for part, terms in self.terms.items()
            for term in terms
        )

    @property
    def reml(self) -> bool:
        """Whether the fit is by REML."""
        if self.method == "auto":
            return self.has_smoothing or not self.is_model_based
        return self.method != "ml"

    def require_monotone(self, terms: dict[str, list[Term]]) -> None:
        """Refuse terms with which `predict` could move against a constraint."""
        family, each = self.family, [(k, x) for k, own in terms.items() for x in own]
        is_mixture = family.masses or any(term.is_random for _, term in each)
        for part, term in (x for x in each if self.monotone.keys() & x[1].sources):
            term.following(self.monotone, family.direction(part))
            if is_mixture and not family.direction(part):
                where = "beside a bound" if family.masses else "of a new group"
                raise ValueError(
                    f"{term.label} in {part}_features cannot keep monotonic_cst, because the "
                    f"spread moves the quantile {where}. Take the column out of {part}_features."
                )
