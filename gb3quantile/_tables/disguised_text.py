"""Telling a column of categories from text that is really numbers, dates or identifiers."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import product

import numpy as np

from .._typing import Array
from .._warnings import InferenceWarning, warn
from .column import Column, require_complete
from .rowset import count_rows
from .times import as_time

_DIGITS = r"(?:\d[\d\s.,'\u2019_]*|[.,]\d+)(?:e[-+]?\d+)?"
_SIGNS = r"[-+\u2212\u2013<>=~\u2264\u2265(\s$\u20ac\u00a3\u00a5'\"]*"
_NUMBER = re.compile(rf"(?:R\$)?{_SIGNS}{_DIGITS}[-%\u2030)\s$\u20ac\u00a3\u00a5'\"*]*", re.I)
_MEASUREMENT = re.compile(
    rf"(?:(?:usd|eur|gbp|chf)\s*)?{_SIGNS}{_DIGITS}\s*(?:(?:[^\W\d_]|[\u00b0/.]){{0,6}})\s*", re.I
)
_MONTH = (
    r"(?:(?:jan|febr?)(?:uary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|(?:sept?|nov|dec)(?:ember)?|oct(?:ober)?)\.?"
)
_DATE = re.compile(
    r"\s*(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s)?"
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d|\d{4})"
    r"|(?:19|20)\d\d(?:[-/]?(?:0[1-9]|1[0-2])|[01]\d[0-3]\d)|(?:0?[1-9]|1[0-2])[-/](?:19|20)\d\d"
    rf"|\d\d?[-\s]?{_MONTH}[-\s,]*\d{{2,4}}|{_MONTH}(?:\s\d\d?,?\s|[-\s]?)\d{{4}}|{_MONTH}-\d\d)"
    r"(?:[T\s]\d\d?:\d\d.*)?\s*",
    re.I,
)
_QUARTER = re.compile(r"\s*(?:\d{4}\W?Q[1-4]|Q[1-4]\W?\d{4})\s*", re.I)
_SEASON = re.compile(r"\d\d(\d\d)[-/](\d\d)")
_DAY_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%m/%Y", "%Y/%m", "%d/%b/%Y", "%d/%B/%Y", "%b/%Y"),
    *("%B/%Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%a %d %b %Y", "%a, %d %b %Y"),
    *("%A %d %B %Y", "%A, %B %d, %Y"),
)
_CLOCK_FORMATS = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
_PLACEHOLDER = re.compile(r"\W*(?:n\W?[ad]|nan|null|none|missing|unknown)?\W*", re.I)
_BELOW = (
    r"<|\u2264|(?:below|less than|under|lt)\b|no[nt]\W?detect|[\d.,]+\s*uj?$"
    r"|(?:n\.?d|b[dq]l|bl[dq]|b?l?lo[dq]|tr|trace)\W*$"
)
_CENSORED = re.compile(
    rf"\s*(?:({_BELOW})|>|\u2265|(?:above|more than|over|gt)\b|[\d.,%\s]+\+\s*$)", re.I
)
_CLASS = re.compile(r"\s*(?:[(\[][\d.]+, *[\d.]+[)\]]|[\d.,]+%? *(?:-|\u2013|to) *[\d.,]+ *%?)\s*")
# "5 mg", "10 mg" and "20 mg" are levels of a dose. More distinct values make it a measurement.
_MOST_LEVELS_WITH_UNITS = 12
_FEWEST_IDENTIFIERS = 10
# Text gets a hint from this many levels, if they outnumber a typical level's rows so many times.
_MANY_LEVELS, _LEVELS_OVER_SIZE = 100, 5
_LEVELS_EXAMINED = 2000

_DECLARE = "If it really is a factor, declare it: .astype('category'), or .cast(pl.Categorical)."


def _level_counts(column: Column) -> dict[str, int]:
    """Return a spread of the levels with their row counts, without placeholders such as "n/a"."""
    stride = 1 + len(column.levels) // _LEVELS_EXAMINED
    counts = np.bincount(column.values + 1)[1:].tolist()
    pairs = zip(column.levels[::stride], counts[::stride], strict=True)
    return {level[:80]: n for level, n in pairs if not _PLACEHOLDER.fullmatch(level[:80])}


def _mostly(pattern: re.Pattern[str], levels: dict[str, int]) -> bool:
    """Tell whether the pattern fits at least half of the levels, or of the rows."""
    counts = [n for level, n in levels.items() if pattern.fullmatch(level)]
    by_level, by_row = 2 * len(counts) >= len(levels), 2 * sum(counts) >= sum(levels.values())
    return bool(counts) and (by_level or by_row)


def _first_non_number(column: Column) -> str:
    """Return the value that most likely kept the column from being read as numbers."""
    for level in column.levels:
        try:
            if np.isnan(float(level)):
                return level
        except ValueError:
            return level
    return column.levels[0]


def _are_seasons(column: Column) -> bool:
    """Tell whether text such as "2010-11" names two years in a row, and not a month."""
    found = (_SEASON.fullmatch(str(level)) for level in column.levels)
    return bool(column.levels) and all(x and (int(x[2]) - int(x[1])) % 100 == 1 for x in found)


def looks_like_dates(column: Column, even_if_declared: bool = False) -> bool:
    """Tell whether a column holds dates or durations, or undeclared text that is mostly dates."""
    if column.kind == "category" and even_if_declared:
        column = replace(column, kind="text", levels=list(map(str, column.levels)))
        if all(level.isdigit() for level in column.levels):
            return False
    if column.kind != "text":
        return column.kind in ("date", "duration")
    is_iso = column.times is not None
    return not _are_seasons(column) and (is_iso or _mostly(_DATE, _level_counts(column)))


def _fits(text: str, form: str) -> bool:
    with suppress(ValueError):
        return 1000 < datetime.strptime(text, form).year < 3000
    return False


def _formats(texts: list[str]) -> list[str]:
    """Return the formats that read the most of some dates."""
    ways = product(_DAY_FORMATS, ("/", "-", ".", " ", ""), ("%Y", "%y"), _CLOCK_FORMATS)
    forms = dict.fromkeys(x.replace("/", sep).replace("%Y", y) + clock for x, sep, y, clock in ways)
    example = next((x for x in texts if _DATE.fullmatch(x)), "")
    counts = {x: sum(_fits(text, x) for text in texts) for x in forms if _fits(example, x)}
    best = [form for form, count in counts.items() if count == max(counts.values())]
    if example.isdigit():  # without separators, strptime reads 202011 as a day too
        return [x for x in best if x == ("%Y%m" if len(example) == 6 else "%Y%m%d")]
    return [x for x in best if "%y/" not in re.sub(r"[-. ]", "/", x)] or best


def date_error(column: Column) -> ValueError:
    """Return the error for dates where numbers or categories are needed, or for unreadable ones."""
    if column.times is not None:
        return ValueError(
            f"{column.label} holds dates or times. A smooth takes a column of dates as it stands, "
            "as in s(date), and C(date) makes it a factor. Named in time=, it can have a slope per "
            "day. For any other use, convert it to a "
            "number first, for example days since the start: (s - s.min()).dt.days in pandas, or "
            "(s - s.min()).dt.total_days() in polars. Dates stored as text need "
            "pd.to_datetime(s, format='ISO8601') or s.str.to_datetime() before that."
        )
    texts = list(map(str, column.levels))
    is_bad = np.array([as_time(text) is None for text in texts] + [False])
    bad = is_bad[column.values]
    text, cause = texts[column.values[np.argmax(bad)]], "is not a date in the form 2020-03-01"
    advice = "Correct those cells, or drop those rows."
    if column.kind == "duration":
        advice = "Turn a duration or a time of day into a number, as with s.dt.total_seconds()."
    elif as_time(text.strip()):
        cause, advice = "has spaces around its date", "Remove them with s.str.strip()."
    elif re.match(r"\d{4}-\d\d-\d\d", text):
        cause = "is not a date or a time that exists"
    elif _QUARTER.fullmatch(text):
        advice = "Write quarters as '2020Q1', and convert them with pd.PeriodIndex(s, freq='Q')."
        advice += f" {_DECLARE}"
    elif bad.mean() > 0.5:
        calls = [f"pd.to_datetime(s, format={x!r})" for x in _formats(texts[:_LEVELS_EXAMINED])]
        advice = (
            f"Convert the column with {' or '.join(calls[:2] or ['pd.to_datetime(s, format=...)'])}"
        )
        advice += ", whichever is meant." if calls[1:] else "."
        advice += " Years of two digits up to 68 become 20xx." * any("%y" in x for x in calls[:2])
        advice += f" {_DECLARE}" * (column.kind == "text")
    return ValueError(
        f"{column.label} looks like dates or times, but {text[:60]!r} {cause}. That leaves "
        f"{count_rows(int(bad.sum()))} unread. {column.rows.first(bad)} {advice}"
    )


def text_error(column: Column, advice: str = "") -> ValueError:
    """Return the error for text where numbers are needed."""
    value = _first_non_number(column)
    if column.missing.any() and value == column.levels[0]:
        advice = f"It has blanks too, which may be why it was read as text. {advice}"
    row = column.rows.name(int(np.argmax(column.values == column.levels.index(value))))
    return ValueError(
        f"{column.label} holds text, such as {value[:60]!r} in {row}, where numbers are expected. "
        "Convert it: remove units, % signs and thousands separators, or read the file with "
        "decimal=',', thousands=' ' or na_values=[...] (null_values in polars) as it needs."
        + f" {advice}".rstrip()
    )


def refuse_intervals(column: Column) -> None:
    """Refuse a response whose text stands for intervals, as "<0.02" and "5-25" do."""
    if not column.is_coded:
        return
    texts = [str(level)[:60] for level in column.levels]
    are_classes = [bool(_CLASS.fullmatch(x)) and not _DATE.fullmatch(x) for x in texts]
    marks = [_CENSORED.match(x) for x in texts]
    if len(texts) > 2 and not re.search(r"\d", "".join(texts)):  # labels, such as "very low"
        are_classes = [True] * len(texts)
    levels = are_classes if any(are_classes) else list(map(bool, marks))
    if not (bad := np.isin(column.values, np.flatnonzero(levels))).any():
        return
    k = column.values[np.argmax(bad)]
    advice = "Give each row a number in its class, and pass the classes' edges as resolution=[...]."
    if not any(are_classes) and (mark := marks[k]):
        limit = next(iter(re.findall(r"\d*\.?\d+(?:e-?\d+)?", texts[k].replace(",", "."))), "limit")
        pair = f"({limit}, None)" if mark[1] else f"(None, {limit})"
        advice = (
            "Such a row is censored, and must be kept. Set its y to the limit, as a number, and "
            f"pass censoring={pair}. If the limits differ, put each row's in a column of X, and "
            "name that column in censoring."
        )
    raise ValueError(
        f"{column.label} holds text such as {texts[k]!r} in {count_rows(int(bad.sum()))}. "
        f"{column.rows.first(bad)} {advice}"
    )


def as_numbers(column: Column) -> Array:
    """Return a column that must be numeric as finite floats."""
    if column.kind == "number" and column.is_complete:
        return column.values
    are_quarters = column.kind == "text" and _mostly(_QUARTER, _level_counts(column))
    if column.times or are_quarters or looks_like_dates(column, even_if_declared=True):
        raise date_error(column)
    if column.is_coded and any(isinstance(level, str) for level in column.levels):
        raise text_error(replace(column, levels=list(map(str, column.levels))))
    if column.is_coded:
        numbers = np.array([*column.levels, np.nan], dtype=float)[column.values]
        column = replace(column, kind="number", values=numbers)
    require_complete(column)
    return column.values


def require_categories(column: Column) -> None:
    """Refuse undeclared text that is likely to be numbers or identifiers."""
    levels = _level_counts(column)
    with_units = len(levels) > _MOST_LEVELS_WITH_UNITS and _mostly(_MEASUREMENT, levels)
    if with_units or _mostly(_NUMBER, levels):
        raise text_error(column, _DECLARE)
    n_levels, n_rows = len(column.levels), len(column.values)
    if n_levels >= _FEWEST_IDENTIFIERS and 2 * n_levels > n_rows:
        raise ValueError(
            f"{column.label} looks like an identifier: it has {n_levels:,} levels in {n_rows:,} "
            f"rows, such as {column.levels[0][:60]!r}. Leave it out, by listing the columns to use "
            f"in mu_features, or make it a random intercept, (1 | g). {_DECLARE}"
        )


def warn_of_small_levels(column: Column, name: str) -> None:
    """Suggest a random intercept for undeclared text with very many small levels."""
    n_levels, size = len(column.levels), int(np.median(np.bincount(column.values)))
    if n_levels >= _MANY_LEVELS and n_levels > _LEVELS_OVER_SIZE * size:
        text = name if name.isidentifier() else f"`{name}`"
        warn(
            f"{column.label} has {n_levels:,} levels, with typically {count_rows(size)} in each. "
            "A coefficient for each is noisy, and slow to fit. A random intercept, "
            f"(1 | {text}), shrinks them, but assumes that they are unrelated to the other "
            "columns. Where they may be related, add those columns' means in each level too, or "
            'keep the coefficients and set method="reml". To keep them without this warning, write '
            f"C({text}) or declare the column a category.",
            InferenceWarning,
        )
