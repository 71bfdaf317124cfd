"""From checked settings and the user's data to a fitted model."""

from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from .._fitting.covariance import SANDWICHES, covariance_roots
from .._fitting.support import Support, support
from .._likelihood.family import Piece
from .._math.counts import events_of
from .._tables import vectors
from .._tables.rowset import RowSet
from .._tables.schema import Data, Schema
from .._tables.table import Table
from .._tables.trials import read_trials, require_plausible
from .._terms.assignment import require_within_limit
from .._terms.learning import Learner, read_training_columns
from .._terms.number import Number
from .._terms.term import Intercept
from .._typing import Array
from .assembly import Assembly, Draft, Fitted, too_few_rows
from .fingerprints import checksum, sketch_vector
from .model import Model, Outcome, Part, Sample
from .observations import read_response, trials_of
from .settings import Settings


def _cluster_codes(cov_type: str | None, clusters: Any, rows: RowSet) -> Array | None:
    if cov_type != "cluster":
        if clusters is not None:
            raise ValueError(
                f"clusters was given, but cov_type={cov_type!r} would ignore it. Set "
                "cov_type='cluster'."
            )
        return None
    if clusters is None:
        raise ValueError("cov_type='cluster' needs a label for each row: fit(X, y, clusters=...).")
    return vectors.read_clusters(clusters, rows)


def _n_dense(drafts: dict[str, Draft]) -> int:
    """Count the coefficients of one piece, without those of its largest grouping factor."""
    groups = [group for draft in drafts.values() for group in draft.groups]
    largest = max(groups, key=lambda group: group.width, default=None)
    small = [group for group in groups if largest and group.sources != largest.sources]
    return sum(term.width for term in [*small, *(t for d in drafts.values() for t in d.terms)])


def _joint_support(pieces: list[Fitted], clusters: Array | None) -> Support:
    found = [(support(piece.fit, clusters), np.concatenate(piece.places)) for piece in pieces]
    return Support(
        block_diag(*(own.blind[places] for own, places in found)),
        np.concatenate([own.uninformed[places] for own, places in found]),
        np.concatenate([own.thin[places] for own, places in found]),
    )


@dataclass(frozen=True)
class Training:
    """The rows of positive weight, checked, and the terms that were learnt from them."""

    settings: Settings
    schema: Schema
    data: Data
    drafts: dict[str, Draft]
    y: Array
    weights: Array | None
    clusters: Array | None
    n_snapped: int  # values of y that were moved onto a bound
    unit: float  # the weight that counts as one observation

    @classmethod
    def read(
        cls,
        settings: Settings,
        table: Table,
        rows: RowSet,
        y: Any,
        weights: Array | None,
        clusters: Any,
    ) -> Self:
        """Check the user's data, and learn the terms."""
        family = settings.family
        position = settings.reserved.get("trials")
        trials = None if position is None else read_trials(table.column(position, rows))
        given, n_snapped = read_response(family, y, rows, trials)
        if trials is not None:
            require_plausible(given, trials, family.bounds)
        y = given.values
        clusters = _cluster_codes(settings.cov_type, clusters, rows)
        schema, data = read_training_columns(table, rows, settings.plans, settings.reserved)
        unit = float(weights.mean()) if weights is not None and settings.rescales_weights else 1.0
        training = cls(settings, schema, data, {}, y, weights, clusters, n_snapped, unit)
        drafts, n_dense = dict[str, Draft](), 0
        for piece in training._pieces():
            own = training.take(piece.rows)._draft(table, piece)
            drafts, n_dense = drafts | own, n_dense + _n_dense(own)
        require_within_limit(n_dense, "that counts every term, and all groups but the largest")
        return replace(training, drafts=drafts)

    def _draft(self, table: Table, piece: Piece) -> dict[str, Draft]:
        settings, drafts = self.settings, {}
        weights = np.ones(len(self.y)) if self.weights is None else self.weights / self.unit
        learner = Learner(table, self.data, weights, settings.average_unseen)
        for name in piece.parts:
            plans, j = settings.plans[name], settings.reserved.get(f"{name}_offset")
            first = () if name in settings.family.shared else (Intercept(),)
            offset = None if j is None else Number(table.name(j), (j,))
            drafts[name] = Draft(
                (*first, *learner.terms(plans)), tuple(learner.groups(plans)), offset
            )
        return drafts

    def take(self, rows: Array) -> Self:
        """Return the same model to be fitted, on the rows that a mask or list of places picks."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(
            self,
            data=self.data.take(rows),
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    def _pieces(self) -> list[Piece]:
        dropped = (
            f" with positive weight{' and trials' * self.settings.family.has_trials}"
            if len(self.y) < self.data.rows.total
            else ""
        )
        plans, family, pieces = self.settings.plans, self.settings.family, []
        for piece in family.pieces(self.y, trials_of(self.schema, self.data)):
            own = [name for name in piece.parts if name not in family.shared]
            parts = tuple(
                name
                for name in piece.parts
                if name in own or name in self.drafts or plans.get(name)
            )
            piece = piece._replace(parts=parts, where=piece.where or dropped)
            pieces.append(piece)
            if len(piece.response) <= len(own):
                least = len(own) + sum(len(plans[name]) for name in parts)
                raise too_few_rows(len(piece.response), piece.where, least)
            if np.ptp(self.y[piece.rows]) == 0:
                raise ValueError(
                    f"y is constant{piece.where}: every value is {self.y[piece.rows][0]:.10g}. "
                    "There is no spread to model."
                )
        return pieces

    def _sample(self) -> Sample:
        y, offset, (lower, upper) = self.y, self.drafts["mu"].offset, self.settings.family.bounds
        weights = np.ones(len(y)) if self.weights is None else self.weights
        vectors, trials = {"y": y, "sample_weight": weights}, trials_of(self.schema, self.data)
        totals = None
        if trials is not None:
            events = events_of(y, trials, (lower, upper))
            vectors |= {"y": events, "trials": trials}
            totals = float(weights @ events), float(weights @ trials)
        return Sample(
            n_rows=len(y),
            total_weight=float(weights.sum()),
            n_clusters=None if self.clusters is None else int(self.clusters.max()) + 1,
            boundary_counts=(int(np.sum(y == lower)), int(np.sum(y == upper)))
            if trials is None
            else (0, 0),
            checksums={name: checksum(values) for name, values in vectors.items()}
            | {"mu_offset": 0 if offset is None else checksum(offset.values(self.data))},
            sketches={name: sketch_vector(values) for name, values in vectors.items()},
            weighted=bool(np.any(weights != 1)),
            n_snapped=self.n_snapped,
            totals=totals,
        )

    def _fit_piece(self, piece: Piece) -> Fitted:
        some, drafts = self.take(piece.rows), {name: self.drafts[name] for name in piece.parts}
        rows = some.data, some.weights, some.clusters
        return Assembly(self.settings, piece, drafts, *rows, self.unit).fit()

    def fit(self) -> Model:
        """Fit the model."""
        return self.assemble(self.fit_pieces())

    def fit_pieces(self) -> list[Fitted]:
        """Maximise each piece of the likelihood."""
        return [self._fit_piece(piece) for piece in self._pieces()]

    def assemble(self, pieces: list[Fitted]) -> Model:
        """Return the model that they make up."""
        settings, kind = self.settings, self.settings.cov_type
        fits = [piece.fit for piece in pieces]
        rival = fits[0].solution.rival
        outcome = Outcome(
            log_likelihood=sum(fit.log_likelihood for fit in fits),
            n_iter=max(fit.solution.n_iter for fit in fits),
            failure=next((s for fit in fits if (s := fit.solution.status) != "converged"), None),
            unbounded=tuple(fit.piece.parts[k] for fit in fits for k in fit.unbounded),
            n_pinned=sum(fit.n_pinned for fit in fits),
            rival=None if rival is None else rival * fits[0].mean_weight,
        )
        residual_df = float(pieces[0].residual_df) if settings.restricted else np.inf
        roots = covariance_roots(fits, kind, self.clusters) if kind else []
        parts, rows = dict[str, Part](), []
        for piece, root in zip_longest(pieces, roots):
            parts |= piece.parts(root, residual_df)
            rows += [] if root is None else [root.common[np.concatenate(piece.places)]]
        return Model(
            family=settings.family,
            schema=self.schema,
            parts=parts,
            cov_type=kind,
            root=np.vstack(rows) if rows else None,
            sample=self._sample(),
            outcome=outcome,
            support=_joint_support(pieces, self.clusters) if kind in SANDWICHES else None,
            method="reml" if settings.restricted else "ml",
            residual_df=residual_df,
            n_doubts=roots[0].n_doubts if roots else 0,
        )

    def refit(self, y: Array, weights: Array | None, held: dict[str, float]) -> Model:
        """Fit the same terms to another response or other weights, with `held` precisions."""
        settings = replace(self.settings, cov_type=None, start=None, held=held)
        other = replace(self, settings=settings, y=y, weights=weights, clusters=None)
        return (other if weights is None else other.take(weights > 0)).fit()
