"""What the model, or the rows that are asked about, force on an effect or a table of results."""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

import numpy as np

from .._model.model import Model
from .._model.sketches import same
from .._notes import Note, kind
from .._warnings import InferenceWarning

NOT_ESTIMABLE = kind(
    "not-estimable",
    "A result without an estimate is not estimable: it needs a combination of values that the "
    "training rows lack. Drop the aliased terms, or average over only the rows that have the data.",
)
NOT_MEASURED = kind(
    "not-measured",
    "{n_rows:?The interval is NaN in {n_rows:rows}, whose prediction}{n_rows:~A result without an "
    "error} rests on a single {clusters:?cluster}{clusters:~row} at fit, which "
    "a sandwich cannot measure. Merge rare levels, or {clusters:?give the clusters a random "
    "intercept in place of clusters=}{clusters:~use cov_type='observed'}.",
    InferenceWarning,
)
MISSING = kind(
    "missing-values",
    "{columns!r} is missing in {n_missing:rows}, so its effect is averaged over the other "
    "{n_present:,}.",
)
SINGLE_IMPUTATION = kind(
    "single-imputation",
    "An imputer filled in {names!r} in {n_rows:rows}. The errors take those values as known, and "
    'the estimates may be biased. Use missing="drop", or impute several times and use pool.',
    InferenceWarning,
)
SAME_IMPUTATIONS = kind(
    "identical-imputations",
    "All the reports have the same estimates, so the errors allow for no missing value. Draw each "
    "imputation at random, as with sample_posterior=True and a random_state of its own.",
)
NOT_POOLED = kind(
    "not-pooled",
    "No pooled estimate is given for {n_rows:rows} that only some imputations can estimate. Merge "
    "rare levels, or name the terms of that part yourself. Marginal effects may still be pooled.",
)
CONTRASTS_FROM_ROWS = kind(
    "contrasts-from-rows",
    "The transformers do not tell which values {columns!r} had at fit, so the contrasts are "
    "between those in these rows.",
)
NOT_IN_PART = kind(
    "not-in-part",
    "{parts}_features lacks {columns!r}, so the model gives such a column no effect on the odds of "
    "that bound. Add it there to estimate one.",
)
NO_INTERACTION = kind(
    "no-interaction",
    "No term joins {by!r} with {columns!r}, so no difference between the subgroups shows an "
    "interaction. To allow for one, add a term like {first}:{by}.",
)
TAYLOR = kind(
    "taylor",
    "The Taylor approximation is poor far from a predictor of 0, as for small rates.",
)
UNSEEN_BOUND = kind(
    "unseen-bound", "In {n_rows:rows}, y is on a bound that never occurred at fit, so p is 0."
)
STRAYS = kind(
    "points-stray",
    "{share:.0%} of the points{panel:? in the panel {panel}} lie {above:?above}{above:~below} the "
    "{tau:g} curve, as other columns vary; {right:.0%} lie {above:?above}{above:~below} their "
    "own curve."
    "{shifted:? Try average=True.}",
)
_CYCLE = kind(
    "step-around-cycle",
    "A step of {columns!r} around its cycle raises some rows and lowers others, so its average "
    "says little. Plot the cycle with TermDisplay, or predict at two of its points.",
)
NO_SPREAD = kind(
    "no-spread",
    "The counts show only binomial spread, so the shapes are infinite and all quantiles are equal.",
)
_FORCED = kind(
    "equal-slopes-forced",
    "Every tau has {nearly:?nearly }the same slope of {columns!r}, which {argument} lacks.",
)
_INCOMPARABLE = kind(
    "not-comparable",
    "{kinds:?These models observe y in different ways ({kinds:*{kind}})}"
    "{rows:?These models differ in their rows, response or weights}"
    "{masses:?Some rows have a probability in one model and a density in another}"
    ", so their log-likelihoods, AIC and BIC cannot be compared.",
)
_UNCHECKED = kind(
    "rows-not-checked", "A model was saved without the means to check that it has the same rows."
)


def cycles(model: Model, moved: Collection[int]) -> Iterator[Note]:
    """Look for an effect that moves the column of a cycle."""
    columns = {j for part in model.parts.values() for term in part.terms for j in term.periods}
    if names := [model.schema.names[j] for j in sorted(columns.intersection(moved))]:
        yield _CYCLE(columns=names)


def forced_slopes(models: Sequence[Model], names: Sequence[str] | None = None) -> Iterator[Note]:
    """Note some columns that are in no shape. None means any of mu's, if the taus differ."""
    if names is None and len({model.family.tau for model in models}) > 1:
        free = {model.schema.names[j] for model in models for j in model.free_columns}
        in_mu = dict.fromkeys(m.schema.names[j] for m in models for j in m.parts["mu"].sources)
        names = [name for name in in_mu if name not in free]
    if all(model.has_no_spread for model in models):
        yield NO_SPREAD()
    elif names:
        family, shapes = models[0].family, (x for m in models for x in m.shape_parts.values())
        nearly = any(x.varies for x in shapes) or any(
            m.family.links["mu"] != "logit" for m in models
        )
        argument = f"{family.automatic or family.shapes[0]}_features"
        yield _FORCED("mu", columns=names, nearly=nearly, argument=argument)


def _means(model: Model) -> list[float]:
    """Return those of the response and the weights, which do not depend on the order of rows."""
    means = {name: sketch[0] for name, sketch in model.sample.sketches.items()}
    return list((means | ({"sample_weight": 1.0} if model.has_sampling_weights else {})).values())


def _weighted_apart(first: Model, second: Model) -> bool:
    """Tell whether rows in the same order have weights that differ by more than their scale."""
    a, b = first.sample.sketches, second.sample.sketches
    weights = (x["sample_weight"] / x["sample_weight"][0] for x in (a, b))
    return bool(same(a["y"], b["y"]) and not same(*weights))


def comparability(models: Sequence[Model]) -> Iterator[Note]:
    """Yield a note unless the models are known to give likelihoods of the same thing."""
    sketched = [model for model in models if model.sample.sketches]
    means, sizes = list(map(_means, sketched)), {model.sample.n_rows for model in models}
    if len(kinds := dict.fromkeys(model.family.observation for model in models)) > 1:
        yield _INCOMPARABLE(kinds=[{"kind": x} for x in kinds])
    elif (
        len(sizes) > 1
        or not np.allclose(means[:1], means, atol=0)
        or any(_weighted_apart(*pair) for pair in combinations(sketched, 2))
    ):
        yield _INCOMPARABLE(rows=True)
    elif len({model.sample.boundary_counts for model in models}) > 1:
        yield _INCOMPARABLE(masses=True)
    elif len(means) < len(models):
        yield _UNCHECKED()
