"""Cochrane's exports: the data rows of RevMan Web, and the data and analyses of RevMan 5.

Both hold a whole review, with columns for every type of outcome, and zeros in those that an
analysis does not use. RevMan 5 also has rows for comparisons, outcomes and subgroups.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables import cells
from jaxlik.tables.columns import Columns
from jaxlik.tables.names import NUMERIC_KEYS, key
from jaxlik.tables.selection import select_rows


@dataclass(frozen=True)
class _Export:
    analysis: tuple[str, str]  # the two columns that number an analysis
    title: str
    # For each type of data, the usual name that each of its columns stands for.
    counts: Mapping[str, str]
    means: Mapping[str, str]
    effects: Mapping[str, str]
    observed_minus_expected: Mapping[str, str]
    shown: tuple[str, str, str]  # the estimate and limits as in the review's forest plot


_REVMAN_WEB = _Export(
    ("Analysis group", "Analysis number"),
    "Analysis name",
    {
        "Experimental cases": "event.e",
        "Control cases": "event.c",
        "Experimental N": "n.e",
        "Control N": "n.c",
    },
    {
        "Experimental SD": "sd.e",
        "Control SD": "sd.c",
        "Experimental mean": "mean.e",
        "Control mean": "mean.c",
        "Experimental N": "n.e",
        "Control N": "n.c",
    },
    {"GIV SE": "se", "GIV Mean": "y"},
    {"Variance": "v", "O-E": "y"},
    ("Mean", "CI start", "CI end"),
)
_REVMAN_5 = _Export(
    ("Comparison Number", "Outcome Number"),
    "Name",
    {"Events 1": "event.e", "Events 2": "event.c", "Total 1": "n.e", "Total 2": "n.c"},
    {
        "SD 1": "sd.e",
        "SD 2": "sd.c",
        "Mean 1": "mean.e",
        "Mean 2": "mean.c",
        "Total 1": "n.e",
        "Total 2": "n.c",
    },
    {"SE": "se", "Effect Estimate": "y"},
    {"Var": "v", "O-E": "y"},
    ("Effect Estimate", "CI Start", "CI End"),
)
_DATA_TYPES = {"DIC": "counts", "CON": "means", "IV": "effects", "IPD": "observed_minus_expected"}
_RATIO = re.compile(r"(?!.*\b(?:log|ln))(?:.*\b(?:ratio|relative risk|OR|RR|HR|IRR)\b)", re.I)


def find_export(columns: Columns) -> _Export | None:
    for export in (_REVMAN_WEB, _REVMAN_5):
        group, number = export.analysis
        if _has(columns, number, group) or _has(columns, number, export.title):
            return export
    return None


def one_analysis(columns: Columns, export: _Export, where: Sequence[str]) -> tuple[Columns, str]:
    """The studies of the one analysis that `where` leaves, and a description of it."""
    for name in filter(lambda name: _has(columns, name), export.analysis):
        numbered = np.array(_texts(columns, name)) != ""
        columns.require(_index(columns, name), numbered, "does not number an analysis")
    numbers = list(zip(*(_texts(columns, name) for name in export.analysis), strict=True))
    is_outcome, is_summary = _summary_rows(columns, numbers)
    described = np.flatnonzero(is_outcome | (export is _REVMAN_WEB)).tolist()
    names = (export.title, "Data Type", "Effect Measure")
    fields = list(zip(*(_texts(columns, name) for name in names), strict=True))
    about = {numbers[row]: fields[row] for row in described}
    if is_summary.all():
        raise InputError(f"{columns.grid.source} has summaries of analyses, but no studies")
    columns = select_rows(columns.take(~is_summary), where)

    left = list(dict.fromkeys(numbers[position] for position in columns.positions))
    titles = [f"{'.'.join(filter(None, n))} {about.get(n, [''])[0]}".strip() for n in left]
    if len(left) > 1:
        needed = [len({number[part] for number in left}) > 1 for part in (0, 1)]
        options = zip(export.analysis, left[0], needed, strict=True)
        raise InputError(
            f"{columns.grid.source} holds {len(left)} analyses: "
            f"{cells.some(list(map(cells.quoted, titles)), 40)}; choose one, as in "
            + " ".join(f'--where "{name}={value}"' for name, value, differs in options if differs)
        )
    _, data_type, measure = about.get(left[0], ("", "", ""))
    columns, derived = _name_columns(_each_study_once(columns), export, data_type, measure)
    summaries = f"; {is_summary.sum()} summary rows are not studies" * bool(is_summary.any())
    return columns, f"analysis {titles[0]}{derived}{summaries}"


def _has(columns: Columns, *names: str) -> bool:
    return {*map(key, names)} <= {*map(key, columns.names)}


def _index(columns: Columns, name: str) -> int:
    return list(map(key, columns.names)).index(key(name))


def _texts(columns: Columns, name: str) -> list[str]:
    """The column's cells, empty where they are missing or the file has no such column."""
    if not _has(columns, name):
        return [""] * len(columns.positions)
    column = columns.grid.columns[_index(columns, name)]
    texts = ("" if cells.is_missing(cell) else cells.text(cell) for cell in column)
    return [re.sub(r"^(\d+)[.,]0+$", r"\1", text) for text in texts]


def _filled(columns: Columns, name: str) -> bool:
    return any(
        text and cells.number(text.replace(",", "."), ".") != 0 for text in _texts(columns, name)
    )


def _summary_rows(
    columns: Columns, numbers: list[tuple[str, ...]]
) -> tuple[np.ndarray, np.ndarray]:
    """RevMan 5 heads each comparison, outcome and subgroup with a row, which has no year."""
    is_outcome, is_summary = np.zeros((2, len(numbers)), bool)
    headed, seen = set(), set()
    fields = (_texts(columns, name) for name in ("Subgroup Number", "Data Type", "Year of study"))
    for row, (number, subgroup, data_type, year) in enumerate(zip(numbers, *fields, strict=True)):
        parent = (number[0], "0") if subgroup in ("", "0") else number
        may_head = number[1] == "0" or data_type or parent in headed
        if may_head and year in ("", "0") and (number, subgroup) not in seen:
            is_summary[row], is_outcome[row] = True, number not in headed
            headed.add(number)
        seen.add((number, subgroup))
    return is_outcome, is_summary


def _each_study_once(columns: Columns) -> Columns:
    """A study that is split between subgroups has one more row, for the overall analysis."""
    applies = np.array(_texts(columns, "Applicability"))
    parts = applies == "SUBGROUP_ONLY"
    studies = np.array(_texts(columns, "Study"))
    parts &= np.isin(studies, studies[applies == "OVERALL_ONLY"])
    if parts.any():
        rows = columns.describe_rows(parts)
        warn(f"{columns.grid.source}: left out {rows}, which split a study between subgroups")
    return columns.take(~parts)


def _name_columns(
    columns: Columns, export: _Export, data_type: str, measure: str
) -> tuple[Columns, str]:
    """Give the columns of the analysis's type of data their usual names, and hide the others."""
    kinds = ("means", "observed_minus_expected", "counts", "effects")
    layouts: dict[str, Mapping[str, str]] = {kind: getattr(export, kind) for kind in kinds}
    telling = {
        kind: list(names)[: 1 + (kind in ("means", "counts"))] for kind, names in layouts.items()
    }
    found = (kind for kind in kinds if any(_filled(columns, name) for name in telling[kind]))
    kind = _DATA_TYPES.get(data_type.upper()) or next(found, "counts")
    used = {_index(columns, old): new for old, new in layouts[kind].items() if _has(columns, old)}
    empty = {name for names in layouts.values() for name in names if not _filled(columns, name)}
    is_ratio = _shows_ratios(columns, export, kind, measure)
    for match in columns.mapped.values():
        heading = columns.names[match.index]
        if match.index not in used and key(heading) in map(key, empty):
            raise InputError(
                f"{columns.grid.source}: this analysis holds {kind.replace('_', ' ')}, so "
                f"{heading!r} is empty or 0 throughout; leave out --columns"
            )
    for index, name in enumerate(columns.keys):
        if index in used or name in NUMERIC_KEYS:
            columns.keys[index] = key(used.get(index, ""))

    places = {new: index for index, new in used.items()}
    if kind == "observed_minus_expected" and len(places) == 2:
        information = columns.numbers(places["v"], "nonnegative", missing=True)
        information[information == 0] = np.nan
        differences = columns.numbers(places["y"], missing=True)
        columns.replace(places["y"], differences / information)
        columns.replace(places["v"], 1 / information)
        return columns, ", as the log ratio (O-E)/V with variance 1/V"
    if is_ratio and _has(columns, export.shown[0]):
        shown = _index(columns, export.shown[0])
        if places.get("y") == shown:
            columns.replace(shown, np.log(columns.numbers(shown, "positive", missing=True)))
            return columns, f", with the log of each {measure or 'ratio'}"
        columns.ratios.add(shown)
    return columns, ""


def _shows_ratios(columns: Columns, export: _Export, kind: str, measure: str) -> bool:
    """A measure's name is free text, but a ratio also lies at the geometric mean of its limits."""
    estimate, lower, upper = (
        np.array([cells.number(t.replace(",", "."), ".") for t in _texts(columns, name)], float)
        for name in export.shown
    )
    if (estimate < 0).any() or (lower < 0).any():
        return False
    geometric = np.nansum(abs(np.sqrt(lower * upper) - estimate))
    arithmetic = np.nansum(abs((lower + upper) / 2 - estimate))
    if geometric != arithmetic and max(geometric, arithmetic) > 3 * min(geometric, arithmetic):
        return bool(geometric < arithmetic)
    return bool(_RATIO.match(measure)) if measure else kind == "counts"
