"""From the random effects of the fits to those that the model keeps."""

from typing import Any, cast

import numpy as np
from scipy import sparse

from .._fitting.covariance import CovarianceRoot
from .._fitting.degrees_of_freedom import DegreesOfFreedom
from .._fitting.maximum import Fit
from .._fitting.mixed.random_design import RandomBlock
from .._model.groups import FittedGroup
from .._typing import Array
from .frame import ModelFrame, lie_within

_CLEAR = 2.5  # standard errors


def _among_rows(frame: ModelFrame, fit: Fit, term: Any, effects: Array) -> Array | float:
    """Return the mean effect in the rows that a submodel has, if it is clearly not 0.

    Groups with a low rate often have more zeros too. The rows between the bounds then come mostly
    from the others, which is an informative cluster size (Williamson, Datta and Satten 2003). So
    each group counts by the share of its rows that lie there.
    """
    if (inside := fit.design.submodel.rows).all():
        return 0.0
    codes, weights = term.codes(frame.data) + 1, frame.row_weights  # 0 is for groups with none
    shares = np.bincount(codes, weights * inside)[1:] / np.bincount(codes, weights)[1:]
    moves = shares / shares.sum() - 1 / len(shares)
    errors = effects.std(axis=1) * np.linalg.norm(moves)  # if the shares were shuffled
    return effects @ moves * (np.abs(effects @ moves) > _CLEAR * errors + 1e-9)


def _in_time(fit: Fit, block: RandomBlock, loadings: Array, conditional: Any) -> Any:
    """Widen the errors of the effects of groups that are series, whose rows count as fewer.

    Of a spherical effect's conditional variance v, the share ``1 - v`` comes from its rows' noise.
    """
    errors = fit.dependence.errors.get(block.part) if fit.dependence else None
    if errors is None or not errors.is_dependent or errors.cells.are_groups:
        return conditional
    if not lie_within(errors.cells.series[errors.cells.codes[errors.rows]], block.codes):
        return conditional
    effects = errors.design_effects(loadings, fit.objective.row_weights, fit.objective.copies)
    shares = 1 - np.ravel(conditional.power(2).sum(axis=1)).clip(0, 1)
    factors = np.sqrt(1 + shares * (np.repeat(effects, block.n_levels) - 1))
    return sparse.csr_array(sparse.diags_array(factors) @ conditional)


def fitted_groups(
    frame: ModelFrame, fits: list[Fit], dofs: list[DegreesOfFreedom], roots: list[CovarianceRoot]
) -> dict[str, list[FittedGroup]]:
    """Return them by part, in the order of its terms. There are no `roots` without a covariance."""
    by_key, first = dict[Any, FittedGroup](), 0  # the submodels share no further component
    for k, (fit, dof) in enumerate(zip(fits, dofs, strict=True)):
        if fit.laplace is None:
            continue
        with np.errstate(all="ignore"):
            random, mode = fit.laplace.random, fit.laplace.mode(fit.theta)
            each = random.blocks, mode.roots, random.by_block(fit.laplace.effects(fit.theta))
        for block, root, effects, span in zip(*each, random.column_spans, strict=True):
            (name, place), errors = cast(tuple[str, int], block.key), dict[str, Any]()
            if roots:
                common, rest, covariance = roots[k].effects[block.key]
                rest = _in_time(fit, block, mode.loadings[span], rest)
                errors = {"root": common, "covariance_root": covariance}
                errors["conditional"] = rest.data, rest.indices + first, rest.indptr
            by_key[block.key] = FittedGroup(
                term=frame.terms[name][place],
                factor=block.to_raw @ root,
                effects=effects.copy(),
                edf=dof.of_groups[block.key],
                df=max(dof.variance_shares[block.key][1], 1.0),
                n_parameters=block.n_parameters,
                approximation=fit.laplace.approximation,
                among_rows=_among_rows(frame, fit, frame.terms[name][place], effects),
                **errors,
            )
        first += rest.shape[1] if roots else 0
    groups: dict[str, list[FittedGroup]] = {}
    for name, place in sorted(by_key):
        groups.setdefault(name, []).append(by_key[name, place])
    return groups
