"""The list of the diagnostics, and the choice of the notes that a report shows."""

from collections.abc import Collection, Iterable, Mapping

from sklearn.exceptions import ConvergenceWarning

from .._model.model import Model
from .._model.rows import Rows
from .._notes import KINDS, About, Note, raised
from .._training.frame import ModelFrame
from .._warnings import OverfittedShapeWarning, UnboundedShapeWarning
from . import count_checks, data_checks, group_checks, sample_checks, score_tests, term_checks
from .monotone_checks import contradicted
from .optimum_checks import optimum
from .related_effects import related_effects
from .serial_checks import CORRELATED, correlated_rows

# These read the training rows, so the model keeps their notes. A likely cause hides its symptoms.
_OF_SETTINGS = (
    count_checks.weighted_by_trials,
    count_checks.weak_spread,
    group_checks.unidentified_slopes,
    group_checks.far_origins,
    contradicted,
)
_CAUSES = (
    data_checks.leaks_or_ties,
    count_checks.misread_counts,
    count_checks.offset_by_trials,
)
_SYMPTOMS = (data_checks.outliers, score_tests.lack_of_fit, related_effects, correlated_rows)

# These read only the model, so they run when they are asked for.
_OF_MODEL = (
    term_checks.reference_levels,
    term_checks.redundant_columns,
    term_checks.own_notes,
    group_checks.variances,
    group_checks.outlying_groups,
    optimum,
    sample_checks.weights,
    sample_checks.sandwich,
    sample_checks.small_sample,
    sample_checks.fixed_penalty,
    sample_checks.snapped,
)

WITH_ERRORS: tuple[About, ...] = ("estimates", "errors")
OVER_GROUPS: tuple[About, ...] = (*WITH_ERRORS, "groups")
IN_A_SUMMARY: tuple[About, ...] = (*OVER_GROUPS, "coefficients")
_REPEATED = UnboundedShapeWarning, OverfittedShapeWarning, ConvergenceWarning


def notes_on_training(rows: Rows, frame: ModelFrame) -> list[Note]:
    """Return what the training rows give reason to say of a model."""

    def run(checks: Iterable) -> list[Note]:
        return [note for check in checks for note in check(rows, frame)]

    causes = run(_CAUSES)
    notes = run(_OF_SETTINGS) + (causes if causes or rows.model.outcome.failure else run(_SYMPTOMS))
    is_explained = any(note.code == CORRELATED.code for note in notes)
    return [x for x in notes if not (is_explained and x.code == score_tests.DEPENDENT.code)]


def notes_on_model(model: Model) -> list[Note]:
    """Return what the model itself shows."""
    return [note for check in _OF_MODEL for note in check(model)]


def notes_for(
    model: Model,
    about: Collection[About] = WITH_ERRORS,
    parts: Collection[str] | None = None,
    columns: Collection[str] | None = None,
) -> list[Note]:
    """Return the notes that bear on a result of some parts and columns. None means all."""

    def meets(own: tuple[str, ...], wanted: Collection[str] | None) -> bool:
        return wanted is None or not own or not set(own).isdisjoint(wanted)

    return [
        note
        for note in (*notes_on_model(model), *model.notes)
        if KINDS[note.code].about in about
        and meets(note.parts, parts)
        and meets(note.columns, columns)
    ]


def merged(by_model: Mapping[str, Iterable[Note]]) -> list[Note]:
    """Return several models' notes once each, with the models' names unless all have the same.

    Of notes that differ only in their numbers, the first stands for the rest.
    """
    alike: dict[str, dict[str, Note]] = {}
    for name, note in ((name, note) for name, notes in by_model.items() for note in notes):
        names = {k: x for k, x in note.figures.items() if type(x) not in (int, float)}
        key = repr((note.code, note.parts, note.columns, names))
        alike.setdefault(key, {}).setdefault(name, note)
    notes = []
    for holders in alike.values():
        (name, first), *others = holders.items()
        if any(note.text != first.text for _, note in others):
            first = first._with(models=[name], others=len(others))
        elif len(holders) < len(by_model):
            first = first._with(models=list(holders))
        notes.append(first)
    return notes


def by_tau(model: Model) -> str:
    """Return the name by which one fit of a grid goes."""
    return f"tau={model.family.tau:.12g}"


def repeat_warnings(model: Model, name: str = "") -> None:
    """Warn again of whatever makes this fit's tests, effects and intervals unreliable."""
    for note in optimum(model):
        if KINDS[note.code].category in _REPEATED:
            raised(note, name and f" ({name})")
