"""One piece of the likelihood: from its terms to the fitting layer, and back to fitted parts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._fitting.covariance import Root
from .._fitting.fit import Fit, Options, maximise
from .._fitting.freedom import Freedom, freedom, satterthwaite
from .._fitting.layout import Columns, Grouping, lay_out
from .._likelihood.family import Piece
from .._tables.schema import Data
from .._terms.group import Group
from .._terms.number import Number
from .._terms.term import Term, distinct_names
from .._typing import Array
from .fingerprints import checksum, sketch
from .model import FittedGroup, Part
from .settings import Settings


def too_few_rows(n_rows: float, where: str, n_coefficients: int) -> ValueError:
    """Return the error for a table that cannot determine its coefficients."""
    return ValueError(
        f"Too few rows: n_samples={n_rows:g}{where}, for {n_coefficients} coefficients. There must "
        "be more rows than coefficients. Use fewer columns, or more data."
    )


@dataclass(frozen=True)
class Draft:
    """A part that is yet to be fitted."""

    terms: tuple[Term, ...]
    groups: tuple[Group, ...]
    offset: Number | None


@dataclass(frozen=True)
class Assembly:
    """The parts of one piece, and the rows that it covers."""

    settings: Settings
    piece: Piece
    drafts: dict[str, Draft]
    data: Data
    weights: Array | None
    clusters: Array | None
    unit: float  # the weight that counts as one observation

    def _grouping(self, group: Group) -> Grouping:
        codes, kind = group.codes(self.data), self.settings.cov_type
        if kind == "robust":
            raise ValueError(
                f"cov_type='robust' takes rows as independent, and {group.label} says that they "
                "are not. Use cov_type='cluster', with the groups or larger units as clusters."
            )
        if self.clusters is not None:
            home = np.zeros(group.width, dtype=int)
            home[codes] = self.clusters
            if np.any(home[codes] != self.clusters):
                raise ValueError(
                    "cov_type='cluster' takes clusters as independent, but groups of "
                    f"{group.label} lie in several of them. Use clusters that hold whole groups, "
                    "or the default cov_type."
                )
        return Grouping(group.sources, codes, group.width)

    def _columns(self, name: str) -> Columns:
        family, draft = self.settings.family, self.drafts[name]
        terms = [term for term in draft.terms if term.sources]
        slopes = np.empty((sum(int(np.sum(~t.own_prior)) for t in terms), self.data.n_rows))
        blocks, filled = {}, 0
        for term in terms:
            with np.errstate(over="ignore", invalid="ignore"):
                matrix, n_free = term.matrix(self.data), int(np.sum(~term.own_prior))
            if not np.isfinite(matrix).all():
                raise ValueError(f"{term.label} overflows. Rescale the columns that it holds.")
            slopes[filled : filled + n_free], filled = matrix[:n_free], filled + n_free
            if n_free < len(matrix):
                blocks[f"{name}:{term.label}"] = matrix[n_free:]
        ridge = self.settings.ridges[name]
        return Columns(
            slopes,
            family.penalty_arguments[name] if ridge is None else ridge,
            blocks,
            {f"{name}:{group.label}": self._grouping(group) for group in draft.groups},
            tuple(self.piece.parts.index(own) for own in family.shared.get(name, ())),
        )

    def _warm_values(self) -> Array | None:
        """Return the last fit's coefficients, if they belong to the same terms and links."""
        last = self.settings.start
        if last is None or last.family.links != self.settings.family.links:
            return None
        names = {name: distinct_names(draft.terms) for name, draft in self.drafts.items()}
        same = (name in last.parts and last.parts[name].names == names[name] for name in names)
        return np.concatenate([last.parts[name].coef for name in names]) if all(same) else None

    def fit(self) -> "Fitted":
        """Maximise this piece."""
        settings, n_rows = self.settings, self.data.n_rows
        columns = [self._columns(name) for name in self.drafts]
        checksums = [list(map(checksum, part.slopes)) for part in columns]
        # Where every group is one row, its effect cannot be told from that row's own noise.
        held = {k: np.inf for c in columns for k, g in c.groups.items() if g.n_levels == n_rows}
        layout = lay_out(columns, self.weights)
        sketches = [sketch(part.slopes) for part in columns]  # which are now standardised
        del columns
        if n_rows <= layout.n_unpenalised:  # aliased columns do not count
            raise too_few_rows(n_rows, self.piece.where, len(np.concatenate(layout.free)))
        total = n_rows if self.weights is None else self.weights.sum() / self.unit
        if (settings.restricted or settings.learns) and total <= layout.n_unpenalised:
            raise ValueError(
                f"The weights count rows, and sum to only {total:.3g}, which leaves REML nothing "
                "to learn from. Scale them to average 1, or set cov_type='robust' or 'cluster'."
            )
        offset = next(iter(self.drafts.values())).offset
        shift = None if offset is None else offset.values(self.data)
        options = Options(
            settings.tol,
            settings.max_iter,
            settings.restricted,
            self.unit,
            settings.held | held,
            self._warm_values(),
        )
        fit = maximise(self.piece, layout, self.weights, shift, options)
        if shift is not None:
            shift = sketch(shift[None] - np.average(shift, weights=self.weights))[0]
        return Fitted(self, fit, checksums, sketches, shift, float(total))


@dataclass(frozen=True)
class Fitted:
    """A maximised piece, to be read part by part."""

    assembly: Assembly
    fit: Fit
    checksums: list[list[int]]
    sketches: list[Array]
    offset_sketch: Array | None
    n_observations: float

    @cached_property
    def freedom(self) -> Freedom:
        """The effective degrees of freedom."""
        return freedom(self.fit)

    @cached_property
    def places(self) -> list[Array]:
        """Where each part's coefficients are in the fit, in the order of its terms."""
        layout, found = self.fit.layout, []
        for (name, draft), free in zip(self.assembly.drafts.items(), layout.free, strict=True):
            own = np.concatenate([np.zeros(0, dtype=bool), *(t.own_prior for t in draft.terms)])
            blocks = [layout.places[f"{name}:{t.label}"] for t in draft.terms if t.own_prior.any()]
            places = np.empty(len(own), dtype=int)
            places[~own], places[own] = free, np.concatenate([free[:0], *blocks])
            found.append(places)
        return found

    @property
    def residual_df(self) -> float:
        """The observations, less what the first part has fitted."""
        name, draft = next(iter(self.assembly.drafts.items()))
        by_groups = sum(self.freedom.by_key[f"{name}:{group.label}"] for group in draft.groups)
        return max(self.n_observations - self.freedom.edf[self.places[0]].sum() - by_groups, 1.0)

    def _group(self, name: str, group: Group, root: Root | None) -> FittedGroup:
        fit, key = self.fit, f"{name}:{group.label}"
        places, n_dense = fit.layout.places[key], len(fit.layout.to_raw)
        fitted = FittedGroup(
            group, fit.coef[places], fit.precisions[key] ** -0.5, self.freedom.by_key[key]
        )
        if root is None:
            return fitted
        large = places[0] >= n_dense
        local = root.local[:, places[0] - n_dense].copy() if large else np.empty((group.width, 0))
        return replace(fitted, root=root.common[places], local=local, piece=self.fit.piece.parts[0])

    def parts(self, root: Root | None, residual_df: float) -> dict[str, Part]:
        """Return the fitted parts. `residual_df` is infinite where tests use the normal."""
        fit, layout, parts = self.fit, self.fit.layout, {}
        df = satterthwaite(self.freedom, residual_df) if np.isfinite(residual_df) else None
        for k, (name, draft) in enumerate(self.assembly.drafts.items()):
            places, ridge = self.places[k], layout.ridges[k]
            smooths = {t.label: f"{name}:{t.label}" for t in draft.terms if t.own_prior.any()}
            parts[name] = Part(
                terms=draft.terms,
                offset=draft.offset,
                ridge=fit.precisions.get(ridge, 0.0) if isinstance(ridge, str) else ridge,
                coef=fit.coef[places],
                aliased=layout.aliased[places],
                infinite=fit.infinite[places],
                checksums=[0] * (len(layout.free[k]) - len(self.checksums[k])) + self.checksums[k],
                sketches=self.sketches[k],
                offset_sketch=None if draft.offset is None else self.offset_sketch,
                groups=tuple(self._group(name, group, root) for group in draft.groups),
                learnt_ridge=isinstance(ridge, str),
                smoothing={label: fit.precisions[key] for label, key in smooths.items()},
                edf=self.freedom.edf[places],
                df=None if df is None else df[places],
            )
        return parts
