"""The design columns of one part, in a single array that is sparse if they are mostly 0."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .. import _progress as progress
from .._fitting.basis import can_stand_in, rescaled, slopes_block
from .._fitting.block import Block, DesignColumns
from .._fitting.matrix_roots import MANY_COEFFICIENTS
from .._fitting.ridge import ColumnSet
from .._fitting.sparse import SparseColumns
from .._likelihood.family import Submodel
from .._spans import consecutive
from .._tables.schema import Data
from .._terms.term import Term, in_runs
from .._typing import Array
from .frame import ModelFrame

_DENSITY, _ROWS_TO_TELL = 0.1, 100  # the share of a row's entries up to which sparse is quicker
_WELL_CONDITIONED = 1e3  # the largest entry of a `SparseColumns.mixing`

PartBlocks = tuple[list[Block], DesignColumns]  # the blocks, and all of their columns together


def _for_fit(term: Term, data: Data) -> Iterator[tuple[slice, Array, Block | None]]:
    """Yield a term's `for_fit` on each run of rows."""
    for run, some in in_runs(term, data):
        progress.still_working()
        try:
            yield run, *term.for_fit(some)
        except ValueError:
            term.for_fit(data)  # whose error counts all of the rows
            raise


def _is_sparse(terms: Sequence[Term], data: Data) -> bool:
    if (width := sum(term.width for term in terms)) < MANY_COEFFICIENTS:
        return False
    some = data.take(np.linspace(0, data.n_rows - 1, _ROWS_TO_TELL).astype(int))
    try:
        with np.errstate(all="ignore"):
            zeros = sum(np.sum(term.matrix(some) == 0) for term in terms) / _ROWS_TO_TELL
    except ValueError:  # it comes again from all of the rows
        return False
    return bool(width - zeros <= _DENSITY * width)


def _dense_columns(terms: Sequence[Term], data: Data) -> tuple[Array, list[Block]]:
    """Return ones, the slopes and then the penalised columns, with a view for each of those."""
    spans = consecutive([1, *(x.n_slopes for x in terms), *(x.n_penalised for x in terms)])
    columns, blocks = np.empty((spans[-1].stop, data.n_rows)), []
    columns[0] = 1.0
    for term, of_slopes, of_block in zip(terms, spans[1:], spans[1 + len(terms) :], strict=False):
        for run, slopes, block in _for_fit(term, data):
            columns[of_slopes, run] = slopes
            if block is not None:
                columns[of_block, run] = block.dense
        blocks += [] if block is None else [replace(block, columns=columns[of_block])]
    return columns, blocks


def _sparse_columns(terms: Sequence[Term], data: Data) -> tuple[sparse.csc_array, list[Block]]:
    """Return ones and the slopes, and a block for each penalised term."""
    by_term, blocks = [sparse.csr_array(np.ones((1, data.n_rows)))], []
    for term in terms:
        of_slopes, of_block = [], []
        for _, slopes, block in _for_fit(term, data):
            of_slopes.append(sparse.csr_array(slopes))
            of_block += [] if block is None else [sparse.csr_array(block.dense)]
        by_term.append(sparse.hstack(of_slopes, "csr"))
        if block is not None:
            raw = sparse.csc_array(sparse.hstack(of_block, "csr"))
            blocks.append(replace(block, columns=SparseColumns(raw, np.empty((0, 0)))))
    return sparse.csc_array(sparse.vstack(by_term, "csr")), blocks


def _column_sets(terms: Sequence[Term], is_automatic: bool) -> list[ColumnSet]:
    """Join the slopes that hold a factor, or all in an automatic part, by the columns they read."""
    places: dict[frozenset[int], list[int]] = {}
    for term, span in zip(terms, consecutive(x.n_slopes for x in terms), strict=True):
        places.setdefault(frozenset(term.sources), []).extend(range(span.start, span.stop))
    coded, sets = {frozenset(term.sources) for term in terms if term.factors()}, []
    for key, own in places.items():
        margins = [k for x in places if x < key for k in places[x]] if key in coded else []
        if (key in coded or is_automatic) and own and len(own + margins) > 1:
            sets.append(ColumnSet(np.array(own), np.array(margins, dtype=int)))
    return sets


def part_blocks(
    frame: ModelFrame, submodel: Submodel, part: int, ridge: float | str, beside: Sequence[Block]
) -> PartBlocks:
    """Return a part's `slopes_block`, and then a block for each of its penalised terms.

    The key of a term's smoothing parameter is the part's name, and the term's place in the part.
    """
    name, data, weights = submodel.parts[part], frame.data, frame.weights
    terms = [term for term in frame.terms[name] if term.sources and not term.is_random]
    keys = [(name, k) for k, x in enumerate(frame.terms[name]) if x.n_penalised and not x.is_random]

    sets = _column_sets(terms, name in frame.settings.automatic) if ridge else []

    # Within a term, the columns of reference levels are the first to be taken as aliased.
    ranks = [2 * k + term.of_references[: term.n_slopes] for k, term in enumerate(terms)]
    order = np.argsort(np.hstack([[], *ranks]), kind="stable")

    def ready(blocks: list[Block]) -> list[Block]:
        pairs = zip(blocks, keys, strict=True)
        return [rescaled(replace(block, part=part, key=key), weights) for block, key in pairs]

    has_groups = any(term.is_random for x in submodel.parts for term in frame.terms[x])
    if not (has_groups or can_stand_in(beside)) and _is_sparse(terms, data):
        raw, blocks = _sparse_columns(terms, data)
        blocks = [slopes_block(part, raw, weights, ridge, beside, sets, order), *ready(blocks)]
        each = [block.columns for block in blocks if isinstance(block.columns, SparseColumns)]
        if np.abs(each[0].mixing).max(initial=0) < _WELL_CONDITIONED:
            raw = sparse.csc_array(sparse.vstack([x.raw for x in each], "csc"))
            return blocks, SparseColumns(raw, each[0].mixing)
    columns, blocks = _dense_columns(terms, data)
    n_slopes = len(columns) - sum(map(len, blocks))
    slopes = slopes_block(part, columns[:n_slopes], weights, ridge, beside, sets, order)
    return [slopes, *ready(blocks)], columns[n_slopes - len(slopes) :]
