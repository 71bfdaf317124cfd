"""What is said about random effects: their report, the intraclass correlation, and notes."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri, polygamma

from .._likelihood.inflated import BOUNDARY_PARTS
from .._math.links import log_shape
from .._model.groups import FittedGroup
from .._model.model import Model
from .._model.rows import Rows
from .._reports.cells import Cell, interval_columns
from .._reports.report import Report
from .._tables.rowset import first_few
from .._typing import Array
from .._warnings import InferenceWarning
from .wald import critical_value

_MOST_SHOWN = 20  # levels of one term
_GROUPS_FOR_ML = 20  # with fewer, its variances are a twentieth too small or more
_SIZE_FOR_GROUPS = 0.01  # the chance that some group of a term is called outlying in error
_INSTEAD = {
    "quadrature": "where it overstates their spread, so the fit is by adaptive Gauss-Hermite "
    "quadrature. That is more accurate, but its log-likelihood may differ by a few units from that "
    "of a mixed model which was fitted by the approximation.",
    "quasi": "so the fit is by penalised quasi-likelihood. Their spread may be understated, and "
    "AIC and BIC are rough. The usual causes are rare events in small groups, the cauchit link, "
    "and groups in a shape that the data hardly determine.",
}


def level_names(group: FittedGroup) -> list[Any]:
    """Return each group's level, as text if several columns make it up."""
    return [":".join(map(str, x)) if isinstance(x, tuple) else x for x in group.term.keys]


def effects_df(model: Model, group: FittedGroup) -> float:
    """Return the df of the t reference for effects, which rest on the spread between groups."""
    return min(model.df, group.term.n_levels - 1)


def _own_variance(model: Model, name: str) -> float | None:
    """Return the variance of a row about its groups on a part's scale, if one stands for all.

    Under an automatic precision it is the mean over the training rows.
    """
    if name in BOUNDARY_PARTS:
        return np.pi**2 / 3
    family = model.family
    varying = [part for part in model.shape_parts if part.varies]
    if name != "mu" or family.links["mu"] != "logit" or not all(x.is_automatic for x in varying):
        return None
    if varying:
        return model.own_variance
    logs = (log_shape(family.link(x), model.parts[x].coef[:1])[0] for x in ("alpha", "beta"))
    return float(sum(polygamma(1, np.exp(x)).item() for x in logs))


def mean_variance(rows: Rows, weights: Array) -> float:
    """Return the `Model.own_variance`, from the training rows."""
    if not rows.model.groups:
        return np.nan
    variances = sum(polygamma(1, shape) for shape in rows.distribution.shapes)
    return float(np.sum(weights * variances) / weights.sum())


def intraclass_correlations(model: Model) -> dict[str, float]:
    """Return each random intercept's share of the variance, in the parts where that is one number.

    For mu it is the variance of the log-odds of y or the true rate, and for a bound that of the
    latent logistic variable (Nakagawa, Johnson and Schielzeth 2017).
    """
    shares: dict[str, float] = {}
    for name, part in model.parts.items():
        own = _own_variance(model, name) if part.groups else None
        if own is not None and not any(group.term.slope_sources for group in part.groups):
            variances = {x.term.name: (x.sds**2 * ~x.are_null).item() for x in part.groups}
            total = own + sum(variances.values())
            shares |= {f"{name}:{key}": value / total for key, value in variances.items()}
    return shares


def _of_term(model: Model, name: str, group: FittedGroup) -> Iterator[tuple[str, Any]]:
    term, where = group.term, f"{group.term.label} in {name}"
    n_bounds = 0 if name in BOUNDARY_PARTS else sum(model.sample.boundary_counts)
    if not group.n_parameters and term.n_levels < model.sample.n_rows - n_bounds:
        yield (
            f"The fixed terms already give each group of {where} an effect of its own, so their "
            "spread cannot be estimated, and is taken as 0. Drop one of the two.",
            InferenceWarning,
        )
    elif not group.n_parameters:
        yield (
            f"Every group of {where} has one row, so their spread cannot be told from the rows' "
            "own, and is taken as 0. Drop the term, or use larger groups.",
            InferenceWarning,
        )
    elif group.is_singular and term.width == 1:
        yield (
            f"The fit is singular: the variance of {where} is estimated as 0. That is an ordinary "
            "result, and the model is then the one without that term.",
            None,
        )
    elif group.is_singular:
        yield (
            f"The fit is singular: in {where}, an effect or a combination of effects has the "
            "estimated variance 0, so the correlations mean little. That is an ordinary result, "
            "and the other estimates are valid. Compare AIC with a simpler bracket.",
            None,
        )
    if error := group.laplace_error:
        size = f"about {abs(np.expm1(error)):.0%}" if abs(error) < 0.4 else "much"
        yield (
            f"The Laplace approximation is poor for {where}, since each group says little of its "
            f"effect. By quadrature, the standard deviation would be {size} "
            f"{'larger' if error > 0 else 'smaller'}. The coefficients of {name} and their "
            "intervals are less accurate too.",
            None,
        )
    fixed = {j for each in model.parts[name].terms for j in each.sources}
    if alone := [model.schema.names[j] for j in term.slope_sources if j not in fixed]:
        yield (
            f"{where} has a slope of {alone[0]!r}, but {name} has no fixed one, so the groups' "
            "slopes are forced to average 0. If that is not meant, add the column to the formula.",
            None,
        )


def outlying_groups(model: Model) -> Iterator[str]:
    """Yield a note on groups whose effects are too far out for a normal distribution.

    The limit is Bonferroni's. It is cautious, since an effect is shrunk and adds to the spread.
    """
    for name, group in model.groups:
        limit, levels = -ndtri(_SIZE_FOR_GROUPS / 2 / group.effects.size), level_names(group)
        for label, scores in zip(
            group.term.names, group.estimates / group.sds[:, None], strict=True
        ):
            if far := [levels[k] for k in np.argsort(-np.abs(scores)) if abs(scores[k]) > limit]:
                yield (
                    f"In {name}, the effect {label} of {first_few(far, 5)} lies up to "
                    f"{np.abs(scores).max():.1f} standard deviations out. Such a group inflates "
                    "the groups' spread, and its rows look ordinary beside its own effect. Check "
                    "its records, and compare a fit without it."
                )


def group_notes(model: Model) -> Iterator[tuple[str, Any]]:
    """Yield what a user must be told of the random effects, as in `notes`."""
    for name, group in model.groups:
        yield from _of_term(model, name, group)
    for approximation, text in _INSTEAD.items() if model.is_marginal else ():
        if parts := dict.fromkeys(
            name for name, x in model.groups if x.approximation == approximation
        ):
            yield (
                f"The Laplace approximation failed for the groups in {' and '.join(parts)}, {text}",
                None,
            )
    yield from ((text, None) for text in (*outlying_groups(model), *few_groups(model)))
    if model.groups and model.is_marginal and model.cov_type == "expected":
        yield "With groups the expected information is not known, so the observed is used.", None


def few_groups(model: Model) -> Iterator[str]:
    """Yield a note if maximum likelihood has too few groups."""
    fewest = min((group.term.n_levels for _, group in model.groups), default=np.inf)
    if model.method == "ml" and model.is_marginal and fewest < _GROUPS_FOR_ML:
        yield (
            f"With {fewest} groups, maximum likelihood understates their spread, so intervals are "
            'somewhat too narrow. method="reml" corrects that.'
        )


def own_slopes(model: Model, moved: Collection[int]) -> list[str]:
    """Return a note for effects within the fitted groups, if a moved column has a random slope."""
    columns = dict.fromkeys(j for _, x in model.groups for j in x.term.slope_sources if j in moved)
    if not columns:
        return []
    return [
        f"For {first_few([model.schema.names[j] for j in columns])}, the effect averages these "
        "groups' own slopes, so its error leaves out that other groups would have other slopes. To "
        "speak of groups in general, use the summary, or marginal_effects with random_effects="
        "'zero' or 'average'."
    ]


def poor_approximations(model: Model) -> Iterator[str]:
    """Yield the notes on the Laplace approximation, which other results must carry too."""
    return (text for text, _ in group_notes(model) if text.startswith("The Laplace"))


def effects_report(model: Model, level: float, facts: list, notes: list[str]) -> Report:
    """Return every group's effects. Of a term with many levels, only the extremes are printed."""
    keys, runs, shown = list[tuple[str, str, Any]](), [], list[int]()
    for name, group in model.groups:
        for label, *run in zip(group.term.names, group.estimates, group.std_errors, strict=True):
            order = np.argsort(run[0], kind="stable")
            if len(order) > _MOST_SHOWN:
                order = np.r_[order[: _MOST_SHOWN // 2], order[-_MOST_SHOWN // 2 :]]
            shown += (len(keys) + order).tolist()
            keys += [(name, label, key) for key in group.term.keys]
            runs.append([*run, critical_value(level, effects_df(model, group)) * run[1]])
    (estimate, error, margin), names = np.hstack(runs), ("part", "term", "level")
    numbers = {"estimate": estimate, "std_error": error}
    numbers |= {"lower": estimate - margin, "upper": estimate + margin}
    estimates = list(map(Cell.estimate, estimate[shown], error[shown]))
    texts = [
        (part, term, ":".join(map(str, key)) if isinstance(key, tuple) else str(key))
        for part, term, key in (keys[k] for k in shown)
    ]
    extremes = f"{len(shown)} of {len(keys):,} effects: the lowest and highest of each term"
    return Report(
        _title="Effects of the groups",
        _facts=([("Shown", extremes)] if len(shown) < len(keys) else []) + facts,
        _keys=names,
        _index=texts,
        _cells={
            "estimate": estimates,
            "std error": list(map(Cell.beside, estimates, error[shown])),
            **interval_columns(estimates, numbers["lower"][shown], numbers["upper"][shown], level),
        },
        _notes=[
            "Each is a group's departure from the fixed coefficient, on the scale of its part's "
            "predictor. It is shrunk towards 0, so the intervals cover on average over the groups.",
            *notes,
        ],
        _data={name: [key[k] for key in keys] for k, name in enumerate(names)} | numbers,
        _labels=range(len(keys)),
    )
