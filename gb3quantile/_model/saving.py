"""The saved form of a fitted model: dicts, lists, arrays and builtins, with a format version."""

from dataclasses import fields, is_dataclass
from typing import Any

from .._fitting.support import Support
from .._likelihood import binomial  # noqa: F401 (with the two below, that is every family)
from .._likelihood.family import Family
from .._likelihood.gb3 import GB3Family
from .._likelihood.inflated import InflatedFamily
from .._tables.schema import Schema
from .._terms import learning  # noqa: F401 (it imports every kind of term)
from .._terms.factor import Factor
from .._terms.number import Number
from .._terms.term import Intercept, Term
from .model import FittedGroup, Model, Outcome, Part, Sample

# The names and fields of the classes below are the format. Raise this when they change.
FORMAT_VERSION = 5
_KIND = "__kind__"


def _descendants(*classes: type) -> dict[str, type]:
    below: list[type] = sum((type.__subclasses__(cls) for cls in classes), [])
    return {cls.__name__: cls for cls in classes} | (_descendants(*below) if below else {})


def to_plain(value: Any) -> Any:
    """Return a model, or anything in it, as plain data."""
    if is_dataclass(value):
        plain = {field.name: to_plain(getattr(value, field.name)) for field in fields(value)}
        return {_KIND: type(value).__name__, **plain}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def from_plain(plain: Any, version: int) -> Model:
    """Return the model that any released format stands for."""
    classes = _descendants(Model, Part, FittedGroup, Sample, Outcome, Schema, Support, Term, Family)

    def build(value: Any) -> Any:
        if isinstance(value, dict):
            items = {key: build(item) for key, item in value.items()}
            return classes[items.pop(_KIND)](**items) if _KIND in items else items
        return type(value)(map(build, value)) if type(value) in (list, tuple) else value

    return _from_format_1(plain) if version == 1 else build(plain)


def _from_format_1(state: dict[str, Any]) -> Model:
    """Read the nested dicts in which a term was the position of a column."""
    codings = state["codings"]
    names = {j: coding["name"] for j, coding in codings.items()}
    terms = {
        j: Number(names[j], (j,)) if c["levels"] is None else Factor(names[j], (j,), c["levels"])
        for j, c in codings.items()
    }
    offset = None if (j := state["offset"]) is None else Number(names[j], (j,))
    parts = {
        name: Part(
            (Intercept(), *(terms[j] for j in part["columns"])),
            offset if name == "mu" else None,
            *(part[key] for key in ("penalty", "coef", "aliased", "infinite", "checksums")),
        )
        for name, part in state["parts"].items()
    }
    links = {name: state["parts"][name]["link"] for name in ("mu", "alpha", "beta")}
    sample = ("n_rows", "total_weight", "n_clusters", "boundary_counts", "checksums")
    outcome = ("log_likelihood", "n_iter", "failure", "unbounded", "n_pinned")
    return Model(
        (InflatedFamily if state["inflated"] else GB3Family)(state["tau"], state["bounds"], links),
        Schema(state["named"], names, tuple(j for j, c in codings.items() if c["binary"])),
        parts,
        state["cov_type"],
        state["root"],
        Sample(*(state[key] for key in sample)),
        Outcome(*(state[key] for key in outcome)),
    )
