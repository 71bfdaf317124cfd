"""What a user must be told about a fit. The same words serve as warnings and in the summary."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import compress

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _warnings as kinds
from .._likelihood.inflated import BOUNDARY_PARTS
from .._model.model import Model, Part
from .._tables.rowset import count_rows
from .random_effects import few_groups, group_notes, poor_approximations

Note = tuple[str, type[Warning] | None]  # None: for the summary alone

_LIMITS = {"alpha": "inverse odds (1 - y) / y", "beta": "odds y / (1 - y)"}
_USUAL_WEIGHTS = 20.0  # counts of identical rows seldom average more, and populations always do
_ROWS_FOR_ML = 20  # for each coefficient; with fewer, 95% intervals cover under about 93.5%
_CLUSTERS_FOR_TAILS = 50  # the usual rule; with 30, their 95% intervals cover about 91%
_NEARLY_AS_HIGH = 2.0  # in log-likelihood
NO_SPREAD = (
    "The fit found no spread beyond the binomial, so every quantile of the true rate is the same. "
    "The counts cannot rule out a small spread, and intervals do not allow for one, so those of "
    "outer quantiles are too narrow."
)
_OUTER = 0.4  # the distance of a tau from the median, beyond which the skewness decides much
_REPEATED = kinds.UnboundedShapeWarning, kinds.OverfittedShapeWarning, ConvergenceWarning


def _listing(names: Sequence[object]) -> str:
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(map(repr, names[:20])) + more


def remedy(model: Model, parts: Sequence[str] = ("alpha", "beta", "precision")) -> str:
    """Return the way to steady some parts, given the columns and penalties that they have."""
    loaded = [name for name in parts if name in model.named_parts and model.parts[name].varies]
    if not loaded:
        return "Use fewer columns"
    argument, part = model.family.penalty_arguments[loaded[0]], model.parts[loaded[0]]
    ways = [f"raise {argument} above {part.ridge:g}" if part.ridge else f'set {argument}="auto"']
    ways = [] if part.ridge_is_estimated else ways
    if model.method == "ml" and part.has_smoothing and loaded[0] not in BOUNDARY_PARTS:
        ways.insert(0, 'set method="reml"')
    if loaded[0] in ("alpha", "beta") and model.family.links[loaded[0]] == "log":
        ways.insert(0, "move the shapes' columns to precision_features")
    ways.append(f"use fewer columns in {' and '.join(f'{name}_features' for name in loaded)}")
    advice = ", or ".join(ways)
    return advice[0].upper() + advice[1:]


def _aliased_names(part: Part) -> list[str]:
    """Return the aliased coefficients, but not a smooth's line that another term also draws."""
    names: list[str] = []
    for term, span in part.blocks:
        if term.curve_scales is None:
            names += compress(part.names[span], part.aliased[span])
        elif part.aliased[span].any() and term.curve_scales.any():
            others = (other for other in part.terms if other.identity != term.identity)
            if not any(set(term.sources) & set(other.sources) for other in others):
                names.append(f"the straight line of {term.label}")
    return names


def _aliasing_advice(part: Part) -> str:
    """Return the way out that fits the cause."""
    terms = [term for term, span in part.blocks if part.aliased[span].any()]
    if any(len(term.sources) > 1 and term.factors() for term in terms):
        return "In an interaction the usual cause is an empty cell. Merge levels, or drop the term."
    null = part.null_space  # the dummies of all levels are several columns that add up to 1
    if null is not None and not any(term.factors() for term in terms):
        for constant, *vector in null:
            weights = np.array(vector)[np.flatnonzero(vector)]
            if len(weights) > 1 and np.allclose(weights, -constant):
                return "Drop it. For the dummies of a factor, use OneHotEncoder(drop='first')."
    return "Drop it."


def _columns(model: Model) -> Iterator[Note]:
    for name, part in model.named_parts.items():
        interior = any(model.sample.boundary_counts) and name not in BOUNDARY_PARTS
        if aliased := _aliased_names(part):
            where = " on the rows between the bounds" if interior else ""
            both = ", or is in both alpha and beta already" if name in model.family.shared else ""
            yield (
                f"Aliased in {name}: {_listing(aliased)}. Each is constant or a linear combination "
                f"of earlier columns{where}{both}, so it gets coefficient 0 and no standard error. "
                f"{_aliasing_advice(part)}",
                kinds.AliasedColumnWarning,
            )
        curves = (term for term in part.terms if term.curve_scales is not None)
        if flat := [term.label for term in curves if not np.any(term.curve_scales)]:
            yield f"Flat in {name}, since the column has one value there: {_listing(flat)}.", None
        for factor in (factor for factor in part.factors.values() if factor.absent):
            like = f"as the reference, {factor.levels[0]!r}"
            yield (
                f"{name} has not seen these levels of {factor.label!r}: {_listing(factor.absent)}. "
                f"They occur only {'on a bound or ' if interior else ''}in rows of weight 0, so "
                f"they get no effect of their own, and {name} treats them "
                f"{like if factor.shares is None else 'as the average level'}. Merge them with "
                "other levels, or leave their rows out of predictions.",
                kinds.UnseenLevelWarning,
            )


def _unbounded(model: Model, name: str) -> Iterator[Note]:
    part, lead, near = model.parts[name], model.outcome.finite_lead, ""
    if lead is not None and lead <= _NEARLY_AS_HIGH:
        near = (
            f" A maximum with finite shapes is only {lead:.2g} lower in log-likelihood, so the "
            "data hardly tell the two apart."
        )
    if name not in _LIMITS:
        what = "have no events, or only events," if name == "mu" else "be on or off that bound"
        yield (
            f"Separation in the {name} part: some rows are predicted to {what} "
            "with certainty, so these coefficients are infinite: "
            f"{_listing(list(compress(part.names, part.infinite)))}. Predictions stay finite. "
            f"{remedy(model, [name])}.",
            kinds.SeparationWarning,
        )
    elif part.coef[1:].any() or not (part.ridge or part.aliased[1:].all() or part.has_smoothing):
        yield (
            f"{name} is unbounded: it runs to infinity on some rows, so its coefficients are "
            f"arbitrary and have no standard errors.{near} {remedy(model, [name])}.",
            kinds.UnboundedShapeWarning,
        )
    elif model.outcome.failure is None:
        sound = " That limit is a sound model. Predictions and the other standard errors are valid"
        sound += ", except that intervals of quantiles beyond 0.1 and 0.9 can be too narrow."
        if any(_few_rows(model)):
            sound = " With so few rows for each coefficient, that may be an artefact of the method."
        yield (
            f"{name} is unbounded: the likelihood is highest as it runs to infinity, where the "
            f"{_LIMITS[name]} are gamma distributed.{'' if model.cautions else sound}{near} In "
            f"params_, {name} has a stand-in for infinity.",
            None,
        )


def _maximum(model: Model) -> Iterator[Note]:
    outcome = model.outcome
    for name in outcome.unbounded:
        if not (model.has_no_spread and name in _LIMITS):
            yield from _unbounded(model, name)
    if model.has_no_spread:
        link = model.family.links["mu"]
        yield (
            "The counts show no more than binomial spread, so both shapes are infinite and the "
            f"model is {'logistic' if link == 'logit' else link} regression. That limit is sound: "
            "every quantile of the true rate is the same, and mu's standard errors are valid.",
            None,
        )
    if outcome.failure is not None:
        usual = set(model.family.links.values()) == {"logit", "log"}
        links = "" if usual else " Try the default links."
        cause = {
            "max_iter": "it used all of max_iter iterations. Raise max_iter first.",
            "stalled": f"BFGS could make no more progress.{links}",
            "penalties": "the smoothing parameters or the groups' variances did not settle. Look "
            "for smooths or groups that can stand in for each other.",
            "degenerate": "the likelihood has no upper bound, because mu passes exactly through "
            "some rows and their spread shrinks to 0. Check that y is not an exact function of X "
            "or one value repeated.",
        }[outcome.failure]
        yield (
            f"The fit did not converge: {cause} {remedy(model)}. Do not rely on these estimates "
            "or their standard errors.",
            ConvergenceWarning,
        )
    if outcome.lead is not None and outcome.failure is None:
        yield (
            f"The likelihood has other maxima, and the nearest that was found is "
            f"{outcome.lead:.2f} lower in log-likelihood. These estimates are from the highest, "
            f"and their standard errors do not allow for the others. {remedy(model)}.",
            None,
        )
    if outcome.n_interpolated:
        yield (
            f"The shapes look overfitted: they leave {count_rows(outcome.n_interpolated)} with "
            "so little spread that mu is forced through them, which makes the standard errors far "
            f"too small. {remedy(model)}.",
            kinds.OverfittedShapeWarning,
        )


def _weights(model: Model) -> Iterator[Note]:
    sample, mean = model.sample, model.sample.mean_weight
    if sample.weight_type == "auto" and mean > _USUAL_WEIGHTS:
        yield (
            f"The weights average {mean:.3g}, and are taken as frequency weights, so the fit is "
            f"that of {sample.total_weight:,.10g} independent rows. For survey weights or "
            "populations, set weight_type='sampling', which ignores their scale. If they do count "
            "rows, set weight_type='frequency'.",
            kinds.WeightScaleWarning,
        )
    elif model.has_sampling_weights and not np.isclose(mean, 1):
        yield "The log-likelihood, AIC and BIC are for the weights scaled to average 1.", None


def _sandwich(model: Model) -> Iterator[Note]:
    n_clusters, names = model.sample.n_clusters, [f"{part}:{term}" for part, term in model.index]
    unit = "cluster" if n_clusters else "row"
    if model.uninformed.any():
        yield (
            f"No standard error for {_listing(list(compress(names, model.uninformed)))}: each "
            f"depends on a single {unit}, and cov_type={model.cov_type!r} can only measure what "
            f"differs between {unit}s. Merge rare levels, or use cov_type='observed' for them.",
            None,
        )
    if model.support is not None and (few := model.support.few_clusters & ~model.undefined).any():
        yield (
            f"Very few clusters carry the information on {_listing(list(compress(names, few)))}, "
            "so their standard errors tend to be too small.",
            None,
        )
    yield from ((text, None) for text in _about_clusters(model, np.inf))


def _about_clusters(model: Model, fewer_than: float) -> Iterator[str]:
    if (n_clusters := model.sample.n_clusters) is None or n_clusters >= fewer_than:
        return
    if model.support is None:  # they are the groups of a random effect, whose variance is a floor
        return
    note = f"Tests and intervals use t and F references for {n_clusters:,} clusters."
    if n_clusters < 30:
        note += " With so few, intervals can still be too narrow for predictions, and for a "
        note += "column that is constant in each."
    elif n_clusters < _CLUSTERS_FOR_TAILS:
        note += " With so few, the error of outer quantiles is somewhat understated."
    yield note


def fit_notes(model: Model) -> Iterator[Note]:
    """Yield each thing worth saying about a fit, with the warning class that it deserves."""
    for source in (_columns, group_notes, _maximum, _weights, _sandwich):
        yield from source(model)
    named = model.named_parts.values()
    if any(part.has_estimated_penalty for part in named) or not model.is_marginal:
        yield (
            "Penalties were estimated from the data, and intervals allow for the shrinkage. AIC "
            "and BIC count effective degrees of freedom.",
            None,
        )
    elif any(part.ridge and part.sources for part in named):
        yield (
            "Penalised estimates are shrunk towards 0, so p-values and intervals are approximate. "
            "The log-likelihood, AIC and BIC leave out the penalty.",
            None,
        )
    yield from _few_rows(model)


def _few_rows(model: Model) -> Iterator[Note]:
    rows_each = model.sample.n_observations / model.n_parameters
    if model.method == "ml" and rows_each < _ROWS_FOR_ML and not model.has_no_spread:
        yield (
            f"With {rows_each:.1f} rows for each coefficient, maximum likelihood understates the "
            "spread, so its quantiles lie too close together and its intervals are too narrow. "
            'method="reml" corrects that.',
            None,
        )


def cycles_note(model: Model, moved: Collection[int]) -> list[str]:
    """Return a note if an effect moves the column of a cycle."""
    cycles = {j for part in model.parts.values() for term in part.terms for j in term.periods}
    if not (names := [model.schema.names[j] for j in sorted(cycles.intersection(moved))]):
        return []
    return [
        f"{_listing(names)}: a step around a cycle raises some rows and lowers others, so its "
        "average says little. Plot the cycle with TermDisplay, or predict at two of its points."
    ]


def _covariance_name(model: Model) -> str:
    if n_clusters := model.sample.n_clusters:
        return f"cluster ({n_clusters:,} clusters)"
    if model.cov_type in ("observed", "expected"):
        return f"{'observed' if model.groups and model.is_marginal else model.cov_type} information"
    return "none" if model.cov_type is None else "robust (sandwich)"


def covariance_fact(models: Sequence[Model]) -> tuple[str, str]:
    """Return the line of a table that names the covariance behind its errors."""
    return "Covariance", " | ".join(dict.fromkeys(map(_covariance_name, models)))


def narrow_tails(model: Model, taus: Sequence[float]) -> list[str]:
    """Return a note if a limit that the fit takes as known makes some intervals too narrow."""
    if model.has_no_spread:
        return [NO_SPREAD] if any(tau != 0.5 for tau in taus) else []
    shapes = [name for name in model.outcome.unbounded if name in _LIMITS]
    if not (shapes and any(round(abs(tau - 0.5), 12) > _OUTER for tau in taus)):
        return []
    return [
        f"The fit puts {shapes[0]} at infinity, and intervals take that skewness as known. The "
        "data may allow less of it, so those of quantiles beyond 0.1 and 0.9 can be far too "
        "narrow. Fit with method='reml', which keeps the shapes finite."
    ]


def caveats(model: Model) -> list[str]:
    """Return the notes that a result derived from this fit must carry."""
    notes = (text for text, kind in fit_notes(model) if kind or model.uninformed.any())
    small = (*(text for text, _ in _few_rows(model)), *few_groups(model))
    small += tuple(_about_clusters(model, _CLUSTERS_FOR_TAILS))
    return list(dict.fromkeys([*model.cautions, *notes, *small, *poor_approximations(model)]))


def caveats_of_grid(models: Sequence[Model]) -> list[str]:
    """Return the `caveats` of several taus. Of those that differ only in figures, the first."""
    notes: dict[str, str] = {}
    for note in (note for model in models for note in caveats(model)):
        notes.setdefault(re.sub(r"(?<![\w\['])\d[\d.,]*", "", note), note)
    return list(notes.values())


def repeat_warnings(model: Model, suffix: str = "") -> None:
    """Warn again of whatever makes this fit's tests, effects and intervals unreliable."""
    for text, category in _maximum(model):
        if category is not None and category in _REPEATED:
            kinds.warn(text + suffix, category)
