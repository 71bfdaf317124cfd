"""The fitted state: plain dicts, lists and arrays, and no training data. See `saving`."""

from typing import TypedDict

from .._tables.design import Coding
from .._typing import Array

GB3_PARTS = ("mu", "alpha", "beta")
BOUNDARY_PARTS = ("zero", "one")


class Part(TypedDict):
    """One linear predictor. Arrays and lists run over the intercept and the terms."""

    link: str
    penalty: float
    columns: list[int]
    terms: list[str]
    coef: Array
    aliased: Array
    infinite: Array
    checksums: list[int]  # of each term's training values, to tell whether two models are nested


class State(TypedDict):
    """Everything that prediction and inference read. Later calls to set_params do not reach it."""

    tau: float
    bounds: tuple[float, float]
    inflated: bool
    named: bool
    codings: dict[int, Coding]
    offset: int | None
    parts: dict[str, Part]  # a bound that never occurred has no entry
    cov_type: str | None
    root: Array | None  # the covariance is root @ root.T
    n_rows: int
    total_weight: float
    n_clusters: int | None
    boundary_counts: tuple[int, int]
    log_likelihood: float
    n_iter: int
    failure: str | None  # why the fit is not at a maximum
    unbounded: tuple[str, ...]  # the parts that ran to infinity
    n_pinned: int  # rows that the shapes force mu to pass through
    checksums: dict[str, int]  # of y, the weights and the offset


def is_penalised(state: State) -> bool:
    """Tell whether some penalty has slopes to act on."""
    return any(part["penalty"] and len(part["terms"]) > 1 for part in state["parts"].values())
