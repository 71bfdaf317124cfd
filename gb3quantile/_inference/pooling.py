"""Multiple imputation: one report from the same report on several imputed tables."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks.result_checks import NOT_POOLED, SAME_IMPUTATIONS
from .._notes import Note
from .._reports.report import Report
from .._results.facts import AUTOCORRELATION, PSEUDO_R2
from .._results.rubin import pooled_line, pooled_result
from .._results.side_by_side import grid_body
from .._results.summary import Line, summary_body
from .averaging import marginal_body

_POOLED = "Imputations"
# The facts that say what is estimated, and those that describe a single fit.
_OF_THE_QUESTION = "tau", "Links", "Bounds", "Offset", "Change", "Predicted", "Averaged"
_OF_ONE_FIT = {
    "Log-likelihood",
    "AIC, BIC",
    PSEUDO_R2,
    AUTOCORRELATION,
    "ICC",
    "Penalties",
    "Pinball weight",
}
_TAKES = (
    "pool takes a list with the summary(), marginal_effects or marginal_predictions of the fit to "
    "each imputed table"
)


def _read(reports: Any) -> list[Any]:
    if not isinstance(reports, Iterable) or isinstance(reports, str | Mapping):
        raise ValueError(f"{_TAKES}; got one {type(reports).__name__}.")
    for k, report in enumerate(reports := list(reports)):
        if not isinstance(report, Report):
            advice = " Pass its summary()." * hasattr(report, "fit")
            raise ValueError(f"{_TAKES}; reports[{k}] is a {type(report).__name__}.{advice}")
        if _POOLED in (facts := dict(report._facts)):
            raise ValueError(
                f"reports[{k}] is pooled already. Pool all the original reports at once."
            )
        if report._source is None:
            raise ValueError(
                f"{_TAKES}, made by release 0.4.0 or later; reports[{k}] is {report._title!r}. In "
                "place of effects(), use marginal_effects with scale='percent'."
            )
        if "none" in facts["Covariance"].split(" | "):
            raise ValueError(
                f"Rubin's rules need standard errors, and reports[{k}] is of a fit with "
                "cov_type=None. Fit it with another cov_type."
            )
    if len(reports) < 2:
        raise ValueError(
            f"pool needs at least two reports, to measure the variance between imputations; got "
            f"{len(reports)}. Impute the table several times, such as 20."
        )
    return reports


def _lines(source: Mapping[str, Any]) -> dict[tuple, Line]:
    """Return a summary's lines by tau, part and term, without a grid's empty ones."""
    every = ((tau, Line(*x)) for tau, column in source["lines"].items() for x in column)
    return {
        (tau, *x.key): x
        for tau, x in every
        if x.is_correlation or not np.isnan([x.estimate, x.edf]).all()
    }


def _question(report: Any, automatic: set[str]) -> dict[str, Any]:
    """Return what must be the same in every report. An automatic part chooses its own terms."""
    facts, source = dict(report._facts), report._source
    question = {"title": report._title, "level": source["level"]}
    question |= {x: facts.get(x) for x in _OF_THE_QUESTION}
    question |= {x: facts.get(x, "").partition(" (")[0] for x in ("Rows", "Covariance")}
    if "results" in source:
        keys = [tuple(filter(None, key)) for key in report._index]
        question |= {"columns": report._keys, "terms": keys}
        return question | {x: facts.get(x) for x in ("Fitted at", "Groups", "P-values")}
    named = [key for key in _lines(source) if key[1] not in automatic or key[2] == "intercept"]
    references = [x.text for x in report._notes if x.code == "reference-levels"]
    terms = {key if report._column_names else key[1:] for key in named}
    return question | {"taus": list(source["lines"]), "terms": terms, "references": set(references)}


def _require_match(reports: Sequence[Any]) -> None:
    automatic = {part for report in reports for part in report._source.get("automatic", ())}
    first, *others = (_question(report, automatic) for report in reports)
    for k, other in enumerate(others, 1):
        for name in (name for name in first if first[name] != other[name]):
            a, b, advice = first[name], other[name], ""
            if name == "terms":
                if set(a) != set(b):
                    a, b = ([x for x in p if x not in q][:4] for p, q in ((a, b), (b, a)))
                advice = (
                    " Give every table the same levels, by merging rare ones, and give step and at "
                    "as fixed numbers."
                )
            raise ValueError(
                f"The reports do not match in {name!r}: reports[0] has {a!r}, and reports[{k}] "
                f"has {b!r}. Make each by the same calls, on its own imputed table.{advice}"
            )


def _summaries(reports: Sequence[Any]) -> tuple[dict[str, Any], Any, Any]:
    """Return the pooled body, then each report's estimates, and then the pooled ones."""
    source, tables = reports[0]._source, [_lines(report._source) for report in reports]
    known = {key: line for table in tables for key, line in table.items()}
    curves = {key for key, x in known.items() if np.isnan(x.estimate) and not x.is_correlation}
    unsettled = {key[:2] for key in curves if not all(key in table for table in tables)}

    def absent(key: tuple) -> Line:
        """Return a term that an automatic part left out. It is 0, unless a curve may hold it."""
        line = known[key]
        if line.is_correlation or key in curves:
            return Line(line.key, is_correlation=line.is_correlation)
        if not np.isnan(line.edf):
            return Line(line.key, 0.0, edf=0.0, null=True)
        return Line(line.key) if key[:2] in unsettled else Line(line.key, 0.0, 0.0, line.df)

    stacks = {key: [table.get(key) or absent(key) for table in tables] for key in known}
    pooled = {key: pooled_line(stack) for key, stack in stacks.items()}
    order = max(([*dict.fromkeys(key[1] for key in table)] for table in tables), key=len)
    order += [key[1] for key in known]
    keys = sorted(dict.fromkeys(key[1:] for key in known), key=lambda key: order.index(key[0]))
    columns = {tau: [pooled.get((tau, *key), Line(key)) for key in keys] for tau in source["lines"]}
    if reports[0]._column_names:
        shown = {part for report in reports for part in report._source["shown"]}
        body = grid_body(columns, source["level"], source["logged"], shown)
    else:
        body = summary_body(next(iter(columns.values())), source["level"], source["logged"][0])
    sizes = [  # a curve has only its edf
        [np.fmax(x.estimate, x.edf if key in curves else np.nan) for x in (*stack, pooled[key])]
        for key, stack in stacks.items()
    ]
    return body, np.transpose(sizes)[:-1], np.transpose(sizes)[-1]


def _marginals(reports: Sequence[Any]) -> tuple[dict[str, Any], Any, Any]:
    """Return the same for marginal effects or predictions."""
    results = np.stack([report._source["results"] for report in reports], axis=1)
    form = reports[0]._source["form"]
    pooled = np.reshape([pooled_result(x, form["level"]) for x in results], (-1, 6))
    body = marginal_body(pooled[:, :5], **form, missing_information=pooled[:, 5])
    return body, results[..., 0].T, pooled[:, 0]


def _facts(reports: Sequence[Report]) -> Iterator[tuple[str, str]]:
    """Yield those that hold for every report, or the few kinds that must be told apart."""
    for name in (name for name, _ in reports[0]._facts if name not in {*_OF_ONE_FIT, "Crossing"}):
        texts = (dict(report._facts).get(name, "") for report in reports)
        values = [re.sub(r"; \S+ residual degrees of freedom", "", text) for text in texts]
        if len(set(values)) == 1:
            yield name, values[0]
        elif name in ("Rows", "Method", "Covariance", "Converged"):
            yield name, " | ".join(dict.fromkeys(re.split(r"; | \(", x)[0] for x in values))
    data, how = reports[0]._data, f"{len(reports):,}, pooled by Rubin's rules"
    has_curves = "edf" in data and bool(np.isfinite(data["p_value"] + data["edf"]).any())
    yield _POOLED, how + "; curves are tested by D2" * has_curves


def _notes(reports: Sequence[Report]) -> Iterator[Note]:
    """Yield each note once. Unless all reports have the same, it names the first that has it."""
    holders: dict[str, dict[int, list[Note]]] = {}
    for k, note in ((k, note) for k, report in enumerate(reports, 1) for note in report.notes):
        key = repr((note.code, note.parts, note.columns, note.figures.get("models")))
        holders.setdefault(key, {}).setdefault(k, []).append(note)
    for (k, first), *others in (each.items() for each in holders.values()):
        texts = [list(map(str, notes)) for _, notes in others]
        is_shared = texts == [list(map(str, first))] * (len(reports) - 1)
        for note in first:
            names = [*note.figures.get("models", ()), f"imputation {k}"]
            yield note if is_shared else note._with(models=names, others=len(others))


def pool(reports: Iterable[Report]) -> Report:
    """Combine the same report on several imputed tables, by Rubin's rules.

    Each estimate is the mean over the imputations, and its variance adds that between them to that
    within them (Rubin 1987). Tests and intervals have Barnard and Rubin's (1999) degrees of
    freedom, from each row's own in the reports. Odds ratios and percentage changes are pooled as
    logs, and predictions as log-odds. Holm's adjustment is made after the pooling.

    A smooth's tests are combined by the D2 of Li et al. (1991). Its edf, and the standard
    deviations and correlations of random effects, are means without errors. A term that an
    automatic precision or bound has in only some of the fits counts as 0 in the others. If that
    term is a curve, neither it nor a slope that it may replace is pooled.

    Parameters
    ----------
    reports : iterable of Report
        At least two results of ``summary()``, of `marginal_effects` or of `marginal_predictions`,
        with the same arguments. The imputations must be random draws from a model that includes y.

    Returns
    -------
    Report
        The same table at the same level, without the measures of a single fit. Its frame adds
        `missing_information`, the fraction of each estimate's information that is missing.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.experimental import enable_iterative_imputer  # before scikit-learn 1.10
    >>> from sklearn.impute import IterativeImputer
    >>> from gb3quantile import GB3QuantileRegressor, pool
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> X[::4, 0] = np.nan
    >>> imputers = [IterativeImputer(sample_posterior=True, random_state=k) for k in range(5)]
    >>> tables = [imputer.fit_transform(np.c_[X, y])[:, :-1] for imputer in imputers]
    >>> pooled = pool(GB3QuantileRegressor().fit(table, y).summary() for table in tables)
    >>> pooled.to_frame().columns[-1]
    'missing_information'
    """
    _require_match(reports := _read(reports))
    is_marginal = "results" in reports[0]._source
    body, each, pooled = (_marginals if is_marginal else _summaries)(reports)
    notes = list(_notes(reports))
    if n_rows := np.sum(np.isnan(pooled) & ~np.isnan(each).all(axis=0)):
        notes.append(NOT_POOLED(n_rows=n_rows))
    if all(np.array_equal(each[0], x, equal_nan=True) for x in each):
        notes.append(SAME_IMPUTATIONS())
    facts = list(_facts(reports))
    return replace(reports[0], _facts=facts, _notes=notes, _footer=(), _source=None, **body)
