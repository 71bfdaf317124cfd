"""What a user must be told about a fit. The same words serve as warnings and in the summary."""

from collections.abc import Iterator

from sklearn.exceptions import ConvergenceWarning

from .._likelihood.inflated import BOUNDARY_PARTS
from .._tables.column import count_rows
from .._typing import Array
from .._warnings import AliasedColumnWarning, SeparationWarning, UnboundedShapeWarning
from .model import Model, Part

Note = tuple[str, type[Warning] | None]  # None: for the summary alone

_FAILURES = {
    "max_iter": "it used all of max_iter iterations. Raise max_iter; if that does not help, set "
    "shape_penalty=1 or use fewer columns.",
    "stalled": "BFGS could make no more progress. Try shape_penalty=1, fewer columns in the "
    "shapes, or the default links.",
    "degenerate": "the likelihood has no upper bound, because mu passes exactly through some rows "
    "and their spread shrinks to 0. Set shape_penalty=1, use fewer columns, and check that y is "
    "not an exact function of X or one value repeated.",
}
_LIMITS = {"alpha": "inverse odds (1 - y) / y", "beta": "odds y / (1 - y)"}


def _listing(part: Part, mask: Array) -> str:
    terms = [repr(t) for t, marked in zip(part.names, mask, strict=True) if marked]
    return ", ".join(terms[:20]) + (f" and {len(terms) - 20} more" if len(terms) > 20 else "")


def _unbounded(model: Model, name: str) -> Iterator[Note]:
    part = model.parts[name]
    if name in BOUNDARY_PARTS:
        yield (
            f"Separation in the {name} part: some rows are predicted to be on or off that bound "
            f"with certainty, so these coefficients are infinite: {_listing(part, part.infinite)}. "
            "Predictions stay finite. Set boundary_penalty=1, or use fewer columns in "
            f"{name}_features.",
            SeparationWarning,
        )
    elif part.coef[1:].any() or (part.ridge == 0 and not part.aliased[1:].all()):
        remedy = "Raise shape_penalty" if part.ridge else "Set shape_penalty=1"
        yield (
            f"{name} is unbounded: it runs to infinity on some rows, so its coefficients are "
            f"arbitrary and have no standard errors. {remedy} to keep its slopes "
            f"finite, or use fewer columns in {name}_features.",
            UnboundedShapeWarning,
        )
    elif model.outcome.failure is None:
        yield (
            f"{name} is unbounded: the likelihood is highest as it runs to infinity, where the "
            f"{_LIMITS[name]} are gamma distributed. That limit is a sound model. Predictions and "
            f"the other standard errors are valid; the intercept shown for {name} stands for "
            "infinity.",
            None,
        )


def fit_notes(model: Model) -> Iterator[Note]:
    """Yield each thing worth saying about a fit, with the warning class that it deserves."""
    for name, part in model.parts.items():
        if part.aliased.any():
            rows = ""
            if any(model.sample.boundary_counts) and name not in BOUNDARY_PARTS:
                rows = " on the rows between the bounds"
            yield (
                f"Aliased in {name}: {_listing(part, part.aliased)}. Each is constant or a linear "
                f"combination of earlier columns{rows}, so it gets coefficient 0 and no standard "
                "error. Drop it, or use OneHotEncoder(drop='first').",
                AliasedColumnWarning,
            )
    for name in model.outcome.unbounded:
        yield from _unbounded(model, name)
    if model.outcome.failure is not None:
        yield (
            f"The fit did not converge: {_FAILURES[model.outcome.failure]} Do not rely on these "
            "estimates or their standard errors.",
            ConvergenceWarning,
        )
    if model.outcome.n_pinned:
        yield (
            f"The shapes look overfitted: they leave {count_rows(model.outcome.n_pinned)} with so "
            "little spread that mu is forced through them, which makes the standard errors far "
            "too small. Set shape_penalty=1, or use fewer columns in the shapes.",
            UserWarning,
        )
    if model.sample.n_clusters is not None and model.sample.n_clusters < 30:
        yield (
            f"With {model.sample.n_clusters} clusters, standard errors tend to be too small.",
            None,
        )
    if model.is_penalised:
        yield (
            "Penalised estimates are shrunk towards 0, so p-values and intervals are approximate. "
            "The log-likelihood, AIC and BIC leave out the penalty.",
            None,
        )
