"""A fitted state, put to work."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._likelihood.boundary import log_probabilities
from .._math.conditional import Conditional
from .._math.links import MU_LINKS, SHAPE_LINKS, Link, log_shape
from .._spans import consecutive
from .._tables import design
from .._tables.table import Table
from .._typing import Array
from .state import BOUNDARY_PARTS, State


@dataclass(frozen=True)
class Model:
    """Coefficients and their uncertainty. Built on demand from the state, and never saved."""

    state: State

    def stacked(self, field: str) -> Array:
        """Return one field of every part, in the order of `params_`."""
        return np.concatenate([part[field] for part in self.state["parts"].values()])  # type: ignore[literal-required]

    @cached_property
    def index(self) -> list[tuple[str, str]]:
        """The part and term of each coefficient."""
        parts = self.state["parts"]
        return [(name, term) for name, part in parts.items() for term in part["terms"]]

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The place of each part in `params_`."""
        parts = self.state["parts"]
        spans = consecutive(len(part["terms"]) for part in parts.values())
        return dict(zip(parts, spans, strict=True))

    def column_terms(self, part: str) -> list[tuple[int, Array]]:
        """Return each of a part's columns, with the places of its terms in `params_`."""
        columns, first = self.state["parts"][part]["columns"], self.spans[part].start + 1
        spans = design.term_spans(self.state["codings"], columns)
        return [(j, first + np.r_[span]) for j, span in zip(columns, spans, strict=True)]

    @cached_property
    def undefined(self) -> Array:
        """Which coefficients have no standard error."""
        return self.stacked("aliased") | self.stacked("infinite")

    @property
    def n_coefficients(self) -> int:
        """The number of estimated coefficients. Aliased ones do not count."""
        return int(np.sum(~self.stacked("aliased")))

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_coefficients - 2 * self.state["log_likelihood"]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the weights counting rows."""
        size = float(np.log(self.state["total_weight"]))
        return size * self.n_coefficients - 2 * self.state["log_likelihood"]

    def root(self) -> Array:
        """Return the root of the covariance, or raise if the fit skipped it."""
        root = self.state["root"]
        if root is None:
            raise ValueError(
                "This needs a covariance, and the model was fitted with cov_type=None. Fit it "
                "again with cov_type='observed'."
            )
        return root

    @cached_property
    def std_errors(self) -> Array:
        """Standard errors, which are all NaN without a covariance."""
        if self.state["root"] is None:
            return np.full(len(self.index), np.nan)
        return np.where(self.undefined, np.nan, np.hypot.reduce(self.root(), axis=1, initial=0.0))

    def link(self, part: str) -> Link:
        """Return the link of mu, alpha or beta."""
        return (MU_LINKS if part == "mu" else SHAPE_LINKS)[self.state["parts"][part]["link"]]

    def at(self, table: Table) -> "Rows":
        """Apply the model to a table."""
        values = design.read(table, self.state["codings"], self.state["named"])
        return Rows(self, values, table.n_rows)


@dataclass(frozen=True)
class Rows:
    """A model applied to the rows of one table."""

    model: Model
    values: dict[int, Array]
    n_rows: int

    def predictor(self, name: str) -> Array:
        """Return a part's linear predictor. With only an intercept it has length 1."""
        state = self.model.state
        part = state["parts"][name]
        with np.errstate(over="ignore", invalid="ignore"):
            eta = design.predictor(state["codings"], self.values, part["columns"], part["coef"])
            if name == "mu" and state["offset"] is not None:
                eta = eta + self.values[state["offset"]]
        if np.isnan(eta).any():
            raise ValueError(f"X has values so large that the predictor of {name} overflows.")
        return np.clip(eta, -1e150, 1e150)

    def design(self, name: str) -> Array:
        """Return a part's design, as (coefficient, row)."""
        state = self.model.state
        columns = state["parts"][name]["columns"]
        terms = design.matrix(state["codings"], self.values, columns, self.n_rows)
        return np.vstack([np.ones(self.n_rows), terms])

    def errors(self, name: str) -> Array:
        """Return the root of the covariance of a part's predictor, as (component, row)."""
        return self.model.root()[self.model.spans[name]].T @ self.design(name)

    @cached_property
    def distribution(self) -> Conditional:
        """The distribution of y on each row."""
        model, state = self.model, self.model.state
        m = np.broadcast_to(model.link("mu").forward(self.predictor("mu"))[0], self.n_rows)
        log_a, log_b = (log_shape(model.link(p), self.predictor(p))[0] for p in ("alpha", "beta"))
        log_masses = None
        if any(part in state["parts"] for part in BOUNDARY_PARTS):
            never = np.array([-np.inf])
            etas = [self.predictor(p) if p in state["parts"] else never for p in BOUNDARY_PARTS]
            log_masses = log_probabilities(etas, self.n_rows)
        return Conditional(state["tau"], state["bounds"], m, log_a, log_b, log_masses)
