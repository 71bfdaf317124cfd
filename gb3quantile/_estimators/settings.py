"""An estimator's parameters, checked."""

from dataclasses import dataclass
from typing import Any

from .. import _arguments as check
from .._math.links import MU_LINKS, SHAPE_LINKS
from .._tables.assignment import resolve, resolve_one
from .._tables.table import Table
from .state import BOUNDARY_PARTS, GB3_PARTS


def _bounds(bounds: Any) -> tuple[float, float]:
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        lower = upper = None
    if not (check.is_number(lower) and check.is_number(upper) and lower < upper):
        raise ValueError(
            f"bounds must be two finite numbers, the lower first, such as (0, 100); got {bounds!r}."
        )
    return float(lower), float(upper)


@dataclass(frozen=True)
class Settings:
    """The checked parameters, with column assignments resolved against the training table."""

    tau: float
    bounds: tuple[float, float]
    inflated: bool
    links: dict[str, str]
    penalties: dict[str, float]
    columns: dict[str, list[int]]
    offset: int | None
    cov_type: str | None
    max_iter: int
    tol: float
    warm_start: bool


def read_settings(estimator: Any, table: Table) -> Settings:
    """Check an estimator's parameters."""
    inflated = estimator._inflated
    links = {
        "mu": check.choice(estimator.link, "link", MU_LINKS),
        "alpha": check.choice(estimator.alpha_link, "alpha_link", SHAPE_LINKS),
        "beta": check.choice(estimator.beta_link, "beta_link", SHAPE_LINKS),
    }
    penalties = dict.fromkeys(
        GB3_PARTS, check.non_negative(estimator.shape_penalty, "shape_penalty")
    )
    penalties["mu"] = check.non_negative(estimator.l2_penalty, "l2_penalty")
    if inflated:
        penalty = check.non_negative(estimator.boundary_penalty, "boundary_penalty")
        links |= dict.fromkeys(BOUNDARY_PARTS, "logit")
        penalties |= dict.fromkeys(BOUNDARY_PARTS, penalty)
    offset = None
    if estimator.mu_offset is not None:
        if not isinstance(estimator.mu_offset, str) and hasattr(estimator.mu_offset, "__len__"):
            raise ValueError(
                "mu_offset takes the name or position of one column of X, not values. Put the "
                "offset in X, so that it follows the rows through cross-validation."
            )
        offset = resolve_one(estimator.mu_offset, table, "mu_offset")
    kinds = ("observed", "expected", "robust", "cluster", None)
    return Settings(
        tau=check.probability(estimator.tau, "tau"),
        bounds=_bounds(estimator.bounds),
        inflated=inflated,
        links=links,
        penalties=penalties,
        cov_type=check.choice(estimator.cov_type, "cov_type", kinds),
        max_iter=check.count(estimator.max_iter, "max_iter"),
        tol=check.non_negative(estimator.tol, "tol"),
        warm_start=check.flag(estimator.warm_start, "warm_start"),
        offset=offset,
        columns={
            part: resolve(getattr(estimator, f"{part}_features"), table, f"{part}_features", offset)
            for part in links
        },
    )
