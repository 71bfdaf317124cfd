"""From the terms of one submodel to the blocks of its design."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._fitting.block import Block
from .._fitting.design import Design
from .._fitting.maximum import UnfittableError
from .._fitting.mixed.cholesky import MOST_CONNECTED
from .._fitting.mixed.random_design import RandomBlock
from .._likelihood.family import Submodel
from .._terms.term import distinct_names
from .._typing import Array
from .blocks import part_blocks
from .frame import ModelFrame, lie_within, too_few_rows


def _require_whole_groups(frame: ModelFrame, label: str, codes: Array) -> None:
    """Refuse a sandwich whose independent units would cut through the groups."""
    if frame.settings.cov_type == "robust":
        raise ValueError(
            f"cov_type='robust' takes rows as independent, and {label} says that they are not. "
            "Leave cov_type at 'auto', or use cov_type='cluster' with the groups or larger units "
            "as clusters."
        )
    if frame.clusters is not None and not lie_within(codes, frame.clusters):
        raise ValueError(
            f"A cluster covariance takes clusters as independent, but groups of {label} lie in "
            "several of them. Use clusters that hold whole groups, or leave them out."
        )


def _has_fixed_twin(frame: ModelFrame, block: RandomBlock, slopes: Block) -> bool:
    """Tell whether a part's free slopes can stand in for some effect in every group."""
    if slopes.penalty.any() or len(slopes) + 1 < block.n_levels:
        return False
    shares = frame.row_weights / frame.row_weights.sum()
    generic = np.random.default_rng(0).normal(size=block.n_levels)[block.codes] * block.columns
    generic -= (generic @ shares)[:, None]
    rest = generic - generic * shares @ slopes.dense.T @ slopes.dense
    return bool(np.linalg.svd(rest * np.sqrt(shares), compute_uv=False).min() < 1e-7)


def _random_blocks(frame: ModelFrame, name: str, slopes: Block) -> Iterator[RandomBlock]:
    """Yield a part's random effects, with keys as in `part_blocks`.

    A variance is held at 0 if it cannot be told from the rows' own noise, or from fixed effects.
    """
    terms: list[Any] = frame.terms[name]
    for k, term in ((k, term) for k, term in enumerate(terms) if term.is_random):
        block = term.random_block(frame.data, frame.weights)
        _require_whole_groups(frame, term.label, block.codes)
        if (has_twin := _has_fixed_twin(frame, block, slopes)) and len(block) > 1:
            raise UnfittableError(
                f"The fixed terms of {name} already give each group of {term.label} one of those "
                "effects, so its variance cannot be estimated. Drop it from one of the two."
            )
        is_held = has_twin or block.n_levels == len(frame.y)
        yield replace(block, part=slopes.part, key=(name, k), is_held=is_held)


def _require_few_crossed_levels(frame: ModelFrame, design: Design) -> None:
    if design.random and design.pattern.is_too_large:
        terms: Any = (t for name in design.submodel.parts for t in frame.terms[name] if t.is_random)
        levels = dict.fromkeys(f"{term.label} has {term.n_levels:,}" for term in terms)
        raise ValueError(
            f"The crossed groups have too many levels: {', '.join(levels)}. The largest factor may "
            "have any number. The effects of the others need a dense matrix, and the limit is "
            f"{MOST_CONNECTED:,} of them. Drop one of the smaller factors, or merge its levels."
        )


def _require_enough_rows(frame: ModelFrame, design: Design) -> None:
    n_unpenalised = np.sum(design.penalties.index < 0) - design.n_covariance_parameters
    if len(frame.y) <= n_unpenalised:
        n_coefficients = sum(len(design.places[k]) for k in range(len(design.parts)))
        raise too_few_rows(len(frame.y), design.submodel.where, n_coefficients)
    total = frame.frequencies.sum()
    if (frame.settings.reml or frame.settings.has_smoothing) and total <= n_unpenalised:
        raise UnfittableError(
            f"The weights count rows, and sum to only {total:.3g}, which leaves REML no degrees of "
            "freedom. Scale them to average 1, or set weight_type='sampling'."
        )


def build_design(frame: ModelFrame, submodel: Submodel) -> Design:
    """Return the design of a submodel, given the frame on its rows."""
    family, slopes, parts, shared = frame.settings.family, list[Block](), [], []
    random = list[RandomBlock]()
    for part, name in enumerate(submodel.parts):
        if fed := tuple(map(submodel.parts.index, family.shared.get(name, ()))):
            shared.append(fed)
        ridge = frame.settings.ridges[name]
        ridge_or_key = family.roles[name].penalty if ridge is None else ridge
        parts.append(part_blocks(frame, submodel, part, ridge_or_key, [slopes[k] for k in fed]))
        slopes.append(parts[-1][0][0])
        random += _random_blocks(frame, name, slopes[-1])
    design = Design.of(submodel, parts, random, shared)
    design = replace(design, may_penalise=frame.settings.method != "ml")
    _require_few_crossed_levels(frame, design)
    _require_enough_rows(frame, design)
    return design


def warm_start(frame: ModelFrame, submodel: Submodel) -> Array | None:
    """Return the last fit's coefficients, if they belong to the same terms and links."""
    last = frame.settings.start
    if last is None or last.family.links != frame.settings.family.links:
        return None
    for name in submodel.parts:
        names = distinct_names(term for term in frame.terms[name] if not term.is_random)
        if name not in last.parts or last.parts[name].names != names:
            return None
    return np.concatenate([last.parts[name].coef for name in submodel.parts])
