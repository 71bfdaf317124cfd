"""Reading the saved form of a fitted model, in every released format. See docs/saved-format.md."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._fitting.sandwich import SANDWICHES
from .._notes import kind
from .._records import TAG, from_plain
from .._tables.times import Zone
from .model import Model

# Raise this when a record gains a key or a key changes its meaning, and extend `_upgrade`.
FORMAT_VERSION = 10

Record = dict[str, Any]

_IN_WORDS = kind("saved-text", "{text}")  # formats before 10 kept their notes as sentences
_GIVEN_EFFECTS = kind(
    "conditional-likelihood",
    "An earlier release fitted this model, so its log-likelihood, AIC and BIC are given the "
    "groups' effects, and cannot be compared with a new fit's.",
    about="coefficients",
)

# The keys that some older format lacks, each with the value that its absence stood for.
_ADDED: dict[str, Record] = {
    "Model": {"method": "ml", "residual_df": np.inf, "cautions": (), "pseudo_r2": np.nan}
    | {"n_doubts": 0, "n_ridge": 0, "support": None, "importances": None}
    | {"is_model_based": True, "pinball_weight": None, "own_variance": np.nan}
    | {"sandwich_df": None, "is_held_out": False, "regularised": None, "serial": None}
    | {"monotone": {}},
    "Part": {"learnt_ridge": False, "smoothing": {}, "groups": (), "is_automatic": False}
    | {"design_effects": {}}
    | dict.fromkeys(["edf", "df", "sketches", "offset_sketch", "null_space"]),
    "Sample": {"weighted": False, "n_snapped": 0, "totals": None, "sketches": {}}
    | {"clusters_are_groups": False, "n_dropped": 0},
    "Support": {"model_root": None},
    "FittedGroup": {"df": np.inf},
    "RandomEffects": {"among_rows": 0.0},
    "Outcome": {"rival": None, "finite_lead": None, "marginal_log_likelihood": None}
    | {"maximum": None, "n_parameters": None, "by_firth": (), "of_bounds": np.nan},
    "Schema": {"keys": None, "trials": None, "trials_name": "", "ranges": {}, "few_valued": ()}
    | {"moments": None, "clustering": None},
    "Number": {"expression": None},
    "Kernel": {"relevance": 1.0},
    "Process": {"propensities": ()},
    "Factor": {"absent": [], "shares": None, "full": False},
}


def _random_effects(old: Record) -> Record:
    """Rewrite a random intercept whose effects were in the user's units."""
    sd, new = old["sd"], {TAG: "RandomEffects", "term": old["term"], "df": old["df"]}
    new |= {"factor": np.array([[sd]]), "effects": old["effects"][None] / sd}
    new |= {"edf": np.array([[old["edf"]]]), "n_parameters": 1, "among_rows": 0.0}
    new["approximation"] = "quasi"
    new |= dict.fromkeys(["root", "conditional", "covariance_root", "sketches"])
    if old["root"] is not None:
        # Each level had components of its own in each submodel. mu's now get the even places.
        n_levels, width = old["local"].shape
        places = 2 * np.arange(n_levels * width) + int(old["piece"] != "mu")
        new["root"] = old["root"][None] / sd
        new["conditional"] = old["local"].ravel() / sd, places, width * np.arange(n_levels + 1)
    return new


def _zones(plain: Any) -> Iterator[tuple[int, Zone]]:
    """Yield each column of dates, with the range of offsets from UTC that followed its "days"."""
    match plain:
        case (str(operation), (_, int(position)), *offsets) if operation == "days":
            yield position, tuple(hours for _, hours in offsets) or None
        case dict() | list() | tuple():
            for item in plain.values() if isinstance(plain, dict) else plain:
                yield from _zones(item)


def _upgrade(version: int, record: Record) -> Record:
    """Return a record of an older format as one of the current format."""
    record = _ADDED.get(record[TAG], {}) | record
    if record[TAG] == "FittedGroup":
        return _random_effects(record)
    if record[TAG] == "Schema":
        trials = record["trials"], record["trials_name"]
        record["conditions"] = {} if trials[0] is None else {"trials": trials}
    if record[TAG] == "Model":  # the covariance once decided what the weights meant
        weight_type = "sampling" if record["cov_type"] in SANDWICHES else "auto"
        record["sample"] = record["sample"] | {"weight_type": weight_type}
        record["schema"] = record["schema"] | {"zones": dict(_zones(record["parts"]))}
        record["notes"] = tuple(_IN_WORDS(text=text) for text in record["cautions"])
    if record[TAG] == "Group" and version < 8:
        record |= {"name": record["label"].removeprefix("(1 | ").removesuffix(")"), "columns": (0,)}
        record["terms"] = ({TAG: "Intercept", "label": "intercept", "sources": (), "identity": ()},)
    if version >= 6:
        return record
    if "label" in record:  # a term, which was known by the label that the formula gave it
        record["identity"] = (record.get("number", record)["label"],)
    if record[TAG] == "Sample":
        record["totals"] = record["totals"] or ()
    if record[TAG] == "Part":
        smooths = {k: term for k, term in enumerate(record["terms"]) if term[TAG] == "Smooth"}
        record["smoothing"] = {k: record["smoothing"][term["label"]] for k, term in smooths.items()}
        if record["edf"] is None:  # it is known for all but the slopes under a ridge
            shrunk = bool(record["ridge"]) & (np.arange(len(record["coef"])) > 0)
            record["edf"] = np.where(record["aliased"], 0.0, np.where(shrunk, np.nan, 1.0))
    return record


def _records_of_format_1(state: Record) -> Record:
    """Rewrite the nested dicts in which a term was the position of a column."""
    codings, terms = state["codings"], {}
    for j, coding in codings.items():
        tag = "Number" if coding["levels"] is None else "Factor"
        terms[j] = {TAG: tag, "label": coding["name"], "sources": (j,), "levels": coding["levels"]}
    intercept = {TAG: "Intercept", "label": "intercept", "sources": ()}
    parts = {name: part | {TAG: "Part", "offset": None} for name, part in state["parts"].items()}
    for part in parts.values():
        part.update(terms=(intercept, *map(terms.get, part["columns"])), ridge=part["penalty"])
    if state["offset"] is not None:
        parts["mu"]["offset"] = terms[state["offset"]] | {TAG: "Number"}
    family: Record = {TAG: "InflatedFamily" if state["inflated"] else "GB3Family"}
    family |= {"links": {name: parts[name]["link"] for name in ("mu", "alpha", "beta")}}
    schema: Record = {TAG: "Schema", "names": {j: coding["name"] for j, coding in codings.items()}}
    schema["binary"] = tuple(j for j, coding in codings.items() if coding["binary"])
    # The other keys of these records lay side by side in the state.
    records = {"family": family, "schema": schema}
    records |= {"sample": {TAG: "Sample"}, "outcome": {TAG: "Outcome"}}
    return state | {TAG: "Model", "parts": parts} | {k: state | x for k, x in records.items()}


def _with_criteria(model: Model) -> Model:
    """Fill in what AIC and BIC are made of. Before format 8, that was given the groups' effects."""
    outcome, notes, n_parameters = model.outcome, model.notes, model.n_coefficients
    if (maximum := outcome.marginal_log_likelihood) is None:
        maximum, n_parameters = outcome.log_likelihood, model.total_edf
        notes += (_GIVEN_EFFECTS(),) if model.groups else ()
    else:
        n_parameters += model.n_covariances
    outcome = replace(outcome, marginal_log_likelihood=maximum, maximum=maximum)
    return replace(model, outcome=replace(outcome, n_parameters=n_parameters), notes=notes)


def read_model(plain: Record, version: int) -> Model:
    """Return the model that a saved state stands for."""
    if version == FORMAT_VERSION:
        return from_plain(plain)
    records = _records_of_format_1(plain) if version == 1 else plain
    return _with_criteria(from_plain(records, partial(_upgrade, version)))
