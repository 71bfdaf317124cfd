"""An estimator's parameters, checked."""

from typing import Any

from .. import _arguments as check
from .._math.links import MU_LINKS, SHAPE_LINKS
from .._model.training import Settings
from .._tables.table import Table
from .._terms.assignment import resolve, resolve_one

_UNSEEN = ("error", "average")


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


def read_settings(estimator: Any, table: Table) -> Settings:
    """Check an estimator's parameters."""
    links = {
        "mu": check.choice(estimator.link, "link", MU_LINKS),
        "alpha": check.choice(estimator.alpha_link, "alpha_link", SHAPE_LINKS),
        "beta": check.choice(estimator.beta_link, "beta_link", SHAPE_LINKS),
    }
    tau = check.probability(estimator.tau, "tau")
    family = estimator._family(tau, _bounds(estimator.bounds), links)
    ridges = {
        part: check.non_negative(getattr(estimator, argument), argument)
        for part, argument in family.penalty_arguments.items()
    }
    warm = check.flag(estimator.warm_start, "warm_start")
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
        family=family,
        ridges=ridges,
        average_unseen=check.choice(estimator.unseen_levels, "unseen_levels", _UNSEEN) == "average",
        cov_type=check.choice(estimator.cov_type, "cov_type", kinds),
        max_iter=check.count(estimator.max_iter, "max_iter"),
        tol=check.non_negative(estimator.tol, "tol"),
        start=getattr(estimator, "_model", None) if warm else None,
        offset=offset,
        columns={
            part: resolve(getattr(estimator, f"{part}_features"), table, f"{part}_features", offset)
            for part in ridges
        },
    )
