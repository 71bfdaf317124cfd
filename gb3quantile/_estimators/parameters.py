"""An estimator's parameters, checked."""

from typing import Any

from .. import _arguments as check
from .._fitting.sandwich import SANDWICHES
from .._likelihood.family import Family
from .._math.links import MU_LINKS, SHAPE_LINKS
from .._tables.coarse_input import LIMITS, require_blanks_at_random
from .._tables.informative import informative_rows
from .._tables.missing import complete_rows, drops, with_y
from .._tables.rowset import RowSet
from .._tables.table import Table
from .._tables.vectors import are_whole, read_y
from .._terms.assignment import resolve_one
from .._terms.formula.parts import read_assignments
from .._terms.monotone import for_constraints, read_constraints
from .._terms.variable import FormulaTerm
from .._training.settings import Settings
from .._typing import Array

_LOG = "log"
_BY_MODEL = ("observed", "expected")
_COVARIANCES = ("auto", *_BY_MODEL, *SANDWICHES, None)
_METHODS = ("auto", "ml", "reml", "pinball")
_WEIGHT_TYPES = ("auto", "frequency", "sampling")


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


def _weight_type(given: Any, weights: Array | None, cov_type: str | None) -> str:
    weight_type = check.choice(given, "weight_type", _WEIGHT_TYPES)
    is_sampling = cov_type in SANDWICHES or (weights is not None and not are_whole(weights))
    return "sampling" if weight_type == "auto" and is_sampling else weight_type


def _time(estimator: Any, table: Table) -> int | None:
    """Return the column that `time` names."""
    if estimator.time is None or (isinstance(estimator.time, str) and estimator.time == "auto"):
        return None
    if estimator.cov_type in _BY_MODEL:
        raise ValueError(
            f"time was given, but cov_type={estimator.cov_type!r} takes the rows as independent. "
            "Leave cov_type at 'auto'."
        )
    return _reserved(estimator, "time", table)


def _can_step(family: Family, of_mu: list[FormulaTerm], method: str) -> bool:
    """Tell whether mu is a quantile of what is observed, given only its coefficients."""
    group = next((term.label for term in of_mu if term.is_random), None)
    if method == "pinball" and not family.is_exact:
        other = (
            "leave out resolution and censoring" if family.observes_rate else "GB3QuantileRegressor"
        )
        raise ValueError(
            f"method='pinball' regresses on y itself, but mu is a quantile of {family.target}, "
            f"which {family.observation} do not show. Use method='auto', or {other} for a quantile "
            "of the observed rates."
        )
    if method == "pinball" and group:
        raise ValueError(
            f"method='pinball' cannot fit the random effect {group} in mu. Use method='auto', or "
            "take it out of the formula and pass the groups as fit(X, y, clusters=...)."
        )
    return family.can_step and not group


def read_settings(
    estimator: Any, table: Table, y: Any, sample_weight: Any
) -> tuple[Settings, RowSet, Array | None]:
    """Return an estimator's checked parameters, and the informative rows with their weights."""
    roles = estimator._family.roles
    links = {
        part: check.choice(
            getattr(estimator, x.link), x.link, MU_LINKS if part == "mu" else SHAPE_LINKS
        )
        for part, x in roles.items()
        if x.link
    }
    if isinstance(estimator.tau, list | tuple):
        raise ValueError(
            f"tau must be a number strictly between 0 and 1; got {estimator.tau!r}. For several, "
            "use MultiQuantileGB3Regressor, or predict_quantiles of one fit."
        )
    tau = check.probability(estimator.tau, "tau")
    family, reserved = estimator._as_observed(
        estimator._family(tau, _bounds(estimator.bounds), links), table
    )
    ridges = {part: _ridge(getattr(estimator, x.penalty), x.penalty) for part, x in roles.items()}
    offset = () if estimator.mu_offset is None else ("mu_offset",)
    reserved |= {key: _reserved(estimator, key, table) for key in offset + family.column_arguments}
    assignments = {part: getattr(estimator, f"{part}_features") for part in roles}
    given, offered = assignments.get(family.automatic), (family.automatic, *family.masses)
    left = [
        k for k, x in assignments.items() if k in offered and isinstance(x, str) and x == "auto"
    ]
    assignments |= dict.fromkeys(left)
    time, complete = _time(estimator, table), table.rows
    if time is not None and table.column(time).kind != "number":  # dates have no slope
        others = [j for j in range(table.n_columns) if j not in (time, *reserved.values())]
        every = (k for k, x in assignments.items() if isinstance(x, str) and x == "all")
        assignments |= dict.fromkeys(every, others)
    monotone = read_constraints(estimator.monotonic_cst, table)
    if monotone.get(reserved.get("mu_offset", -1)) == -1:
        raise ValueError("monotonic_cst cannot make mu fall with mu_offset, which is added to it.")
    from_all = reserved.values(), {x: monotone for x in roles if not family.direction(x)}
    if drops(estimator):
        parts = read_assignments(assignments, table, complete, *from_all).values()
        used = {j for part in parts for term in part for j in term.sources}
        used |= {*reserved.values(), *([] if time is None else [time])}
        for argument, bound in zip(LIMITS, family.bounds, strict=True):
            if argument in reserved:
                response = read_y(y, complete, missing=True)
                require_blanks_at_random(response, table.column(reserved[argument]), bound)
        complete = complete_rows(with_y(map(table.column, sorted(used)), y, complete), complete)
    rows, weights = informative_rows(table, complete, sample_weight, reserved.get("trials"))
    terms = read_assignments(assignments, table, rows, *from_all)
    for part in filter(family.direction, roles) if monotone else ():
        terms[part] = for_constraints(terms[part], monotone, table, rows)
    has_log_links = all(links.get(shape, "log") == "log" for shape in family.shapes)
    for part, shapes in (x for x in family.shared.items() if terms[x[0]] and not has_log_links):
        raise ValueError(
            f"{part}_features adds to the logs of the shapes, so it needs "
            f"{' and '.join(f'{roles[x].link}={_LOG!r}' for x in shapes)}. With softplus, use "
            f"{' and '.join(f'{x}_features' for x in shapes)}."
        )
    warm = check.flag(estimator.warm_start, "warm_start")
    method = check.choice(
        estimator.method, "method", _METHODS if family.automatic else _METHODS[:-1]
    )
    cov_type = check.choice(estimator.cov_type, "cov_type", _COVARIANCES)
    has_shapes = any(terms[shape] for shape in family.shapes)
    is_model_based = method != "pinball" and (method != "auto" or has_shapes or given is None)
    spread_follows = has_log_links and not (is_model_based or has_shapes)
    automatic = tuple(part for part in left if part in family.masses or spread_follows)
    ridges |= {part: None for part in automatic if not ridges[part]}
    settings = Settings(
        family=family,
        ridges=ridges,
        terms=terms,
        reserved=reserved,
        monotone=monotone,
        method=method,
        cov_type=cov_type,
        weight_type=_weight_type(estimator.weight_type, weights, cov_type),
        is_model_based=is_model_based,
        automatic=automatic,
        screens_automatic=family.automatic in automatic and ridges[family.automatic] is None,
        takes_step=_can_step(family, terms["mu"], method) and not is_model_based,
        pinball_weight=1.0 if method == "pinball" else None,
        n_dropped=table.n_rows - len(complete),
        time=time,
        finds_time=not (
            estimator.time is None or time is not None or is_model_based or cov_type in _BY_MODEL
        ),
        max_iter=check.count(estimator.max_iter, "max_iter"),
        tol=check.non_negative(estimator.tol, "tol"),
        start=getattr(estimator, "_model", None) if warm else None,
    )
    return settings, rows, weights
