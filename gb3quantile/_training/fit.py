"""A fit, from top to bottom."""

from .. import _progress as progress
from .._fitting.covariance import covariance_roots
from .._fitting.fit import Fit, maximise
from .._model.model import Model
from .assembly import assemble
from .design import build_design, warm_start
from .frame import ModelFrame


def fit_model(frame: ModelFrame) -> tuple[Model, list[Fit]]:
    """Return the fitted model, and the maximum of each submodel.

    The stages are those of lme4: the model frame, which is given; the design and its objective;
    the optimisation; and the result. Only the model is kept, for the fits hold the training rows.
    """
    settings, fits = frame.settings, list[Fit]()
    for submodel in frame.submodels():
        rows = frame.take(submodel.rows)
        of_parts = "" if not fits else f" of {' and '.join(submodel.parts)}"
        progress.stage(f"building the design{of_parts}")
        design = build_design(rows, submodel)
        offset = rows.offset.values(rows.data) if rows.offset and "mu" in submodel.parts else None
        progress.stage(f"maximising the likelihood{of_parts}")
        fit = maximise(
            design,
            design.objective(rows.weights, rows.unit, offset, settings.sampling_weights),
            reml=settings.reml,
            given=settings.given,
            warm=warm_start(rows, submodel),
            tol=settings.tol,
            max_iter=settings.max_iter,
        )
        fits.append(fit)
    progress.stage("computing the covariance")
    roots = covariance_roots(fits, settings.cov_type, frame.clusters) if settings.cov_type else []
    return assemble(frame, fits, roots), fits
