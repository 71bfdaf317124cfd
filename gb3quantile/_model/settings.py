"""What is to be fitted: an estimator's checked parameters, resolved against the training table."""

from dataclasses import dataclass, field
from functools import cached_property

from .._fitting.covariance import SANDWICHES
from .._likelihood.family import Family
from .._terms.plans import Plan
from .model import Model


@dataclass(frozen=True)
class Settings:
    """The family, each part's planned terms, and how to fit them."""

    family: Family
    ridges: dict[str, float | None]  # None is to be learnt
    plans: dict[str, list[Plan]]
    reserved: dict[str, int]  # the columns that arguments such as mu_offset name
    method: str
    average_unseen: bool
    cov_type: str | None
    max_iter: int
    tol: float
    start: Model | None  # the last fit, for a warm start
    held: dict[str, float] = field(default_factory=dict)  # precisions not to be learnt again

    @cached_property
    def learns(self) -> bool:
        """Whether there is a smooth, a group or a ridge to learn."""
        return any(
            plan[0].kind in ("smooth", "group") or self.ridges[part] is None
            for part, plans in self.plans.items()
            for plan in plans
        )

    @property
    def restricted(self) -> bool:
        """Whether the fit is by REML."""
        return self.method == "reml" or (self.method == "auto" and self.learns)

    @property
    def rescales_weights(self) -> bool:
        """Whether weights are scaled to average 1 before they are set against a prior."""
        return self.cov_type in SANDWICHES and (self.learns or self.restricted)
