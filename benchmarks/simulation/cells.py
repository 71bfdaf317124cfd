"""Running the outputs on samples, and judging a cell: one output in one family and structure."""

import warnings
import zlib
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import stats

from .outputs import OUTPUTS, Sample
from .truth import Truth

LIMITS = {0.95: 0.91, 0.9: 0.86, 0.05: 0.09}  # the least coverage, or the greatest size
LIMITS |= {0.16: 0.21, 0.1: 0.1}  # of AIC's choices of a null term, and of false alarms
WIDEST = 2.0  # an interval that would still cover at half its width is useless; so is such a test
FEW = 0.1  # of the samples; if more come without a warning, they must pass by themselves
# Any other error stops the study.
REFUSALS = ("only a ratio of likelihoods can test",)


class Result(NamedTuple):
    """One output on one sample."""

    values: dict | None  # for each quantity, a p-value or `distances`; None if it was refused
    said: str  # the refusal, or the code of the warning or the note that came with it


def distances(ends, truth):
    """Return each truth's distance from the middle of its interval, in half widths."""
    lower, upper = np.reshape(np.asarray(ends), (-1, 2)).T
    truth = np.asarray(truth)
    with np.errstate(all="ignore"):
        ratios = np.abs(2 * truth - lower - upper) / (upper - lower)
    ratios = np.where(np.isinf(upper - lower), 0.0, ratios)  # one of NaN covers nothing
    return np.where((lower <= truth) & (truth <= upper), np.fmin(ratios, 1), np.fmin(ratios, 1e9))


def _judge(sample, name, note):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            values = OUTPUTS[name].function(sample)
        except ValueError as error:
            if not any(words in str(error) for words in REFUSALS):
                raise
            return Result(None, str(error))
    if values is None:
        return None
    values = {key: distances(*x) if isinstance(x, tuple) else x for key, x in values.items()}
    notes = filter(None, (getattr(x.message, "note", None) for x in caught))
    said = [x.code for x in notes if x.code in sample.structure.excused]
    return Result(values, said[0] if said else note)


def simulate(structure, family, names, seed, numbers):
    """Return some outputs' results on the samples with these numbers.

    A note or a warning is kept only if the structure names a method, and lists it as an excuse.
    """
    results, truth = {name: [] for name in names}, Truth(structure, family)
    for k in numbers:
        rng = np.random.default_rng([seed, zlib.crc32(f"{structure.name} {family}".encode()), k])
        sample = Sample(truth, rng)
        notes = sample.model.summary().notes if structure.excused else ()
        note = next((x.code for x in notes if x.code in structure.excused), "")
        for name in names:
            sample.rng = np.random.default_rng([seed, k])  # whichever other outputs are run
            if (result := _judge(sample, name, note)) is not None:
                results[name].append(result)
    return results


class Cell(NamedTuple):
    """The worst quantity of one output, over all samples."""

    verdict: str  # "passes", "refuses", "warns", "too wide" or "fails"
    rate: float = np.nan  # the coverage or the size
    quantity: str = ""
    width: float = np.nan  # the factor by which its widest kind of interval could shrink
    reason: str = ""

    @classmethod
    def of(cls, results, level, shrunken=(), is_bound=False):
        said = Counter(x.said.partition(". ")[0].rstrip(".") for x in results if x.said)
        reason = said.most_common(1)[0][0] if said else ""
        answered = [x for x in results if x.values is not None]
        if not answered:
            return cls("refuses", reason=reason)
        is_test, errors, silent, width = level < 0.5, {}, [], 0.0
        for key in answered[0].values:  # an automatic part may lack a term in some samples
            values = [x.values[key] for x in answered if key in x.values]
            unwarned = np.array([not x.said for x in answered if key in x.values])
            wrong = np.array([not x >= level if is_test else np.mean(x > 1) for x in values])
            errors[key] = wrong.mean()
            silent.append(wrong[unwarned].mean() if unwarned.mean() >= FEW else 0.0)
            if is_test:  # the ratio of a normal statistic's median size to that of this one
                # A variance is mostly estimated as 0, which gives p = 1. So look further out.
                at = 0.1 if np.mean(np.equal(values, 1)) > 1 / 3 else 0.5
                size = stats.norm.isf(np.quantile(np.nan_to_num(values), at) / 2)
                size /= stats.norm.isf(at / 2)
            else:
                size = np.quantile(np.concatenate(values), level)
            if not key.endswith(shrunken):
                width = max(width, 1 / max(size, 1e-9))
        width = 0.0 if is_bound else width
        worst = max(errors, key=errors.get)
        allowed = (LIMITS[level] if is_test else 1 - LIMITS[level]) + 1e-9
        verdict = "too wide" if width > WIDEST else "passes"
        if errors[worst] > allowed:
            verdict = "warns" if max(silent) <= allowed else "fails"
        return cls(verdict, errors[worst] if is_test else 1 - errors[worst], worst, width, reason)
