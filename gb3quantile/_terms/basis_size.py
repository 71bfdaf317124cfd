"""How many knots a curve needs, judged by the marginal likelihood of a working model."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.fft import dct
from scipy.special import fdtrc

from .._fitting.smoothing.working_model import WorkingModel
from .._typing import Array

_MOST_KNOTS = 100
_DOUBLINGS, _BINS = 3, 320  # of a default k, and the runs of values in which that is judged
_USED_UP, _SIZE_FOR_DETAIL = 0.7, 0.002  # two signs to look: a share of the basis, and a p-value
_CLEAR_RISE = 2.0  # in the marginal likelihood, for which a basis grows
_RISE_OF_A_WAVE = 9.0  # for which it grows although the rows look dependent


def _by_cluster(x: Array, clusters: Array | None) -> Array:
    """Return x, or its mean in each row's cluster if it hardly varies within them."""
    if clusters is None:
        return x
    means = (np.bincount(clusters, x) / np.bincount(clusters).clip(1))[clusters]
    return means if np.median(np.abs(x - means)) < 0.1 * np.median(np.abs(x - np.median(x))) else x


def in_runs(x: Array, information: Array, score: Array, clusters: Array | None) -> list[Array]:
    """Return the information, the mean x and the working residual of runs of distinct values."""
    distinct, codes = np.unique(_by_cluster(x, clusters), return_inverse=True)
    codes = codes * min(len(distinct), _BINS) // len(distinct)
    weights, *sums = (np.bincount(codes, each) for each in (information, information * x, score))
    return [weights, *(each / weights for each in sums)]


def larger_sizes(k: int, n_runs: int) -> list[int]:
    """Return the numbers of knots to try."""
    sizes = np.minimum(k * 2 ** np.arange(1, _DOUBLINGS + 1), n_runs // 2)
    return np.unique(sizes[(sizes > k + 2) & (sizes <= _MOST_KNOTS)]).tolist()


def _has_detail(residuals: Array, k: int) -> bool:
    """Tell whether ordered residuals have more power just above k's frequencies than far above."""
    power = dct(residuals, norm="ortho") ** 2
    ends = (end for end in k * 2 ** np.arange(1, _DOUBLINGS + 1) if 2 * end <= len(power))
    bands = ((power[k // 2 : end], power[end:]) for end in ends)
    tests = (fdtrc(len(a), len(b), a.mean() / max(b.mean(), 1e-300)) for a, b in bands)
    return any(p < _SIZE_FOR_DETAIL for p in tests)


def may_be_too_small(model: WorkingModel, basis: Array, residuals: Array, k: int) -> bool:
    """Tell whether a basis is nearly used up, or leaves detail in the ordered residuals."""
    return model.evidence(basis).edf > _USED_UP * len(basis) or _has_detail(residuals, k)


def best_size(model: WorkingModel, bases: dict[int, Array]) -> int:
    """Go up while a basis is clearly likelier, or is about as likely and outgrows the last."""
    (k, best), *others = ((size, model.evidence(basis)) for size, basis in bases.items())
    for size, larger in others:
        if larger.value > best.value + (-_CLEAR_RISE if larger.edf > k else _CLEAR_RISE):
            k, best = size, larger
    return k


def is_dependence(model: WorkingModel, first: Array, larger: Iterable[Array]) -> bool:
    """Tell whether dependent rows explain what the first basis leaves, so that no other is needed.

    The clearer their correlation, the more a larger basis must add to it. A fast wave is unlikely
    under the penalty, so each basis is also tried with one variance for all of its directions.
    """
    model = replace(model, free=first)
    dependent, none = replace(model, may_depend=True), first[:0]
    rival = dependent.evidence(none).value
    if not (needed := min((rival - model.evidence(none).value) / 4, 2 * _CLEAR_RISE)):
        return False
    return not any(
        dependent.evidence(basis).value > rival + needed
        or dependent.evidence(basis / basis.std(axis=1, keepdims=True).clip(1e-300)).value
        > rival + _RISE_OF_A_WAVE
        for basis in larger
    )
