"""The error that an average has because its rows are a sample.

It is the linearised variance of Graubard and Korn (1999), which Stata calls unconditional. We take
it as independent of the coefficients' error, as it is when the model's scores have the mean 0 in
every row. Each unit's total is divided by the root of 1 less its leverage, as Bell and McCaffrey
(2002) do.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._fitting.degrees_of_freedom import satterthwaite
from .._model.model import Model
from .._model.row_summary import clustering, term_shares
from .._model.rows import Rows
from .._tables.vectors import are_whole
from .._training.frame import lie_within
from .._typing import Array
from .estimates import Estimate


def require_weights(model: Model, sample_weight: Any, n_rows: int) -> None:
    """Refuse to average without weights after a fit with them."""
    if sample_weight is None and model.sample.weighted and n_rows > 1:
        raise ValueError(
            "The model was fitted with weights, so an average over rows needs them too. Pass "
            "sample_weight with the weight of each row of X, or sample_weight=1 for equal weights."
        )


def _outermost(factors: Sequence[Array]) -> list[Array]:
    """Return the grouping factors of several levels that lie within no other."""
    kept = list[Array]()
    for codes in sorted(filter(np.any, factors), key=np.max):
        kept += [] if any(lie_within(codes, outer) for outer in kept) else [codes]
    return kept


def _find_clusters(rows: Rows, weights: Array, candidates: Iterable[Array]) -> list[Array]:
    """Return the labels that cluster the rows as those of the fit did, if any do."""
    if (kept := rows.model.schema.clustering) is not None:
        for codes in candidates:
            found = np.trace(clustering(rows, weights, 1.0, codes)[0])
            if np.isclose(found, np.trace(kept[0]), 1e-5, 0):
                return [codes]
    return []


@dataclass(frozen=True)
class RowSampling:
    """How some rows were drawn: singly, by `clusters`, or singly within `strata`."""

    rows: Rows
    copies: Array | float  # the number of observations that each row stands for
    clusters: Sequence[Array] = ()  # several if they are crossed
    strata: Array | None = None

    @classmethod
    def of(
        cls, rows: Rows, weights: Array, labelled: Rows | None, columns: Iterable[Array]
    ) -> Self:
        """Take the fit's own design.

        `labelled` are the same rows in their own groups, if X names those. `columns` are the codes
        of any columns of X that could be the fit's clusters. A result about the fitted groups takes
        those as fixed, so that only the rows within them are sampled.
        """
        model, factors = rows.model, []
        are_copies = model.sample.weighted and not model.has_sampling_weights and are_whole(weights)
        sampling = cls(rows, weights if are_copies else 1.0)
        if labelled is not None:
            factors = [x.term.on_rows(labelled.data).codes(labelled.data) for _, x in model.groups]
        if factors and not rows.held and not rows.in_new_groups.all():
            return replace(sampling, strata=max(factors, key=np.max))
        if model.sample.n_clusters and not model.sample.clusters_are_groups:
            return replace(sampling, clusters=_find_clusters(rows, weights, columns))
        return replace(sampling, clusters=_outermost(factors))

    @property
    def _n_unlabelled(self) -> int:
        """The number of the fit's clusters or groups, if X does not say which rows share them."""
        model = self.rows.model
        if self.clusters or self.strata is not None or model.schema.clustering is None:
            return 0
        return model.sample.n_clusters or min(x.term.n_levels for _, x in model.groups)

    @property
    def words(self) -> str:
        """What the rows are taken as."""
        if self.clusters:
            return f"a sample of {' by '.join(f'{x.max() + 1:,}' for x in self.clusters)} clusters"
        how = ", clustered as at fit" if self._n_unlabelled else ""
        return f"a sample{how if self.strata is None else ' within their groups'}"

    def _design_effect(self, deviations: Array, shares: Array) -> float:
        """Return Kish's, for the sum of the model's terms that best predicts the deviations."""
        rooted, kept = np.sqrt(shares), np.asarray(self.rows.model.schema.clustering)
        slopes = np.linalg.lstsq(
            (term_shares(self.rows, shares) * rooted).T, deviations * rooted, 1e-9
        )
        by_cluster, by_row = kept @ slopes[0] @ slopes[0]
        return by_cluster / by_row * (n := self._n_unlabelled) / (n - 1) if by_row > 0 else 1.0

    def _loadings(self, deviations: Array, shares: Array) -> tuple[Array, float]:
        """Return those of an average on each unit, and the effective number of the units."""
        leverages, n_units = shares / self.copies, 1 / np.sum(shares**2 / self.copies)
        if self.strata is not None:
            sizes = np.maximum(np.bincount(self.strata, shares), 1e-300)[self.strata]
            deviations = (
                deviations - np.bincount(self.strata, shares * deviations)[self.strata] / sizes
            )
            leverages = leverages / sizes
        by_row = _adjusted(shares * deviations / np.sqrt(self.copies), leverages)
        if n := self._n_unlabelled:
            return by_row * np.sqrt(self._design_effect(deviations, shares)), min(n, n_units)
        if not self.clusters:
            return by_row, n_units
        held = [np.bincount(codes, shares) for codes in self.clusters]
        totals = [np.bincount(codes, shares * deviations) for codes in self.clusters]
        totals = list(map(_adjusted, totals, held))
        # Crossed factors each count a row's own variance (Cameron, Gelbach and Miller 2011).
        variances = [x @ x for x in totals]
        variance = max(sum(variances) - (len(totals) - 1) * (by_row @ by_row), *variances)
        scale = np.sqrt(variance / max(sum(variances), 1e-300))
        return scale * np.concatenate(totals), min(1 / float(x @ x) for x in held)

    def added_to(self, estimate: Estimate, deviations: Array, shares: Array) -> Estimate:
        """Return an average with this error too. `deviations` are those of its rows from it."""
        deviations = np.where(shares > 0, deviations, 0.0)
        if not np.isfinite(estimate.error) or not deviations.any():
            return estimate
        loadings, n_units = self._loadings(deviations, shares)
        share = loadings @ loadings / max(loadings @ loadings + estimate.error**2, 1e-300)
        df = float(satterthwaite([(share, n_units - 1)], estimate.df))
        return replace(estimate, sampling=loadings, df=df)


def _adjusted(totals: Array, leverages: Array) -> Array:
    """A unit that makes up a whole average shows nothing of its error."""
    return totals * (leverages < 1 - 1e-9) / np.sqrt(np.maximum(1 - leverages, 1e-9))
