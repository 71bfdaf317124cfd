"""An estimator's parameters, checked."""

from typing import Any

from .. import _arguments as check
from .._fitting.sandwich import SANDWICHES
from .._math.links import MU_LINKS, SHAPE_LINKS
from .._tables.informative import informative_rows
from .._tables.rowset import RowSet
from .._tables.table import Table
from .._terms.assignment import resolve_one
from .._terms.parts import read_assignments
from .._training.settings import Settings
from .._typing import Array

_UNSEEN = ("error", "average")
_COVARIANCES = ("observed", "expected", "robust", "cluster", None)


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


def _ridge(value: Any, name: str) -> float | None:
    if isinstance(value, str):
        check.choice(value, f"{name}, if it is not a number,", ["auto"])
        return None
    return check.non_negative(value, name)


def _reserved(estimator: Any, argument: str, table: Table) -> int:
    key = getattr(estimator, argument)
    if key is None:
        raise ValueError(f"{argument} is required. Give the name or position of its column in X.")
    if not isinstance(key, str) and hasattr(key, "__len__"):
        raise ValueError(
            f"{argument} takes the name or position of one column of X, not values. Put them in "
            "X, so that they follow their rows through cross-validation."
        )
    if check.is_number(key) and key not in range(-table.n_columns, table.n_columns):
        raise ValueError(
            f"{argument} takes the name or position of a column of X, and there is none at "
            f"position {key}. If every row has that value, add it as a column, as in "
            f"X.assign(n={key}), and pass {argument}='n'."
        )
    return resolve_one(key, table, argument)


def read_settings(
    estimator: Any, table: Table, sample_weight: Any
) -> tuple[Settings, RowSet, Array | None]:
    """Return an estimator's checked parameters, and the informative rows with their weights."""
    links = {
        "mu": check.choice(estimator.link, "link", MU_LINKS),
        "alpha": check.choice(estimator.alpha_link, "alpha_link", SHAPE_LINKS),
        "beta": check.choice(estimator.beta_link, "beta_link", SHAPE_LINKS),
    }
    if isinstance(estimator.tau, list | tuple):
        raise ValueError(
            f"tau must be a number strictly between 0 and 1; got {estimator.tau!r}. For several, "
            "use MultiQuantileGB3Regressor, or predict_quantiles of one fit."
        )
    tau = check.probability(estimator.tau, "tau")
    family = estimator._family(tau, _bounds(estimator.bounds), links)
    arguments = family.penalty_arguments
    ridges = {part: _ridge(getattr(estimator, name), name) for part, name in arguments.items()}
    offset = () if estimator.mu_offset is None else ("mu_offset",)
    reserved = {key: _reserved(estimator, key, table) for key in offset + family.column_arguments}
    assignments = {part: getattr(estimator, f"{part}_features") for part in arguments}
    rows, weights = informative_rows(table, sample_weight, reserved.get("trials"))
    terms = read_assignments(assignments, table, rows, reserved.values())
    if terms["precision"] and (links["alpha"], links["beta"]) != ("log", "log"):
        raise ValueError(
            "precision_features adds to the logs of both shapes, so it needs alpha_link='log' and "
            "beta_link='log'. With softplus, use alpha_features and beta_features."
        )
    warm = check.flag(estimator.warm_start, "warm_start")
    settings = Settings(
        family=family,
        ridges=ridges,
        terms=terms,
        reserved=reserved,
        method=check.choice(estimator.method, "method", ("auto", "ml", "reml")),
        average_unseen=check.choice(estimator.unseen_levels, "unseen_levels", _UNSEEN) == "average",
        cov_type=check.choice(estimator.cov_type, "cov_type", _COVARIANCES),
        sampling_weights=estimator.cov_type in SANDWICHES,
        max_iter=check.count(estimator.max_iter, "max_iter"),
        tol=check.non_negative(estimator.tol, "tol"),
        start=getattr(estimator, "_model", None) if warm else None,
    )
    return settings, rows, weights
