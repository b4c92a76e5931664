"""From a whole review to the studies of one analysis."""

from collections.abc import Sequence

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables import cells
from jaxlik.tables.cochrane.exports import REVMAN_WEB, Export, has, index_of, texts
from jaxlik.tables.cochrane.studies import read_analysis
from jaxlik.tables.columns import Columns
from jaxlik.tables.selection import select_rows


def one_analysis(columns: Columns, export: Export, where: Sequence[str]) -> tuple[Columns, str]:
    """The studies of the one analysis that `where` leaves, and a description of it."""
    for name in filter(lambda name: has(columns, name), export.analysis):
        numbered = np.array(texts(columns, name)) != ""
        columns.require(index_of(columns, name), numbered, "does not number an analysis")
    numbers = list(zip(*(texts(columns, name) for name in export.analysis), strict=True))
    is_outcome, is_summary = _summary_rows(columns, numbers)
    described = np.flatnonzero(is_outcome | (export is REVMAN_WEB)).tolist()
    names = (export.title, "Data Type", "Effect Measure")
    fields = list(zip(*(texts(columns, name) for name in names), strict=True))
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
    columns, derived = read_analysis(_each_study_once(columns), export, data_type, measure)
    summaries = f"; {is_summary.sum()} summary rows are not studies" * bool(is_summary.any())
    return columns, f"{f'analysis {titles[0]}'.strip()}{derived}{summaries}"


def _summary_rows(
    columns: Columns, numbers: list[tuple[str, ...]]
) -> tuple[np.ndarray, np.ndarray]:
    """RevMan 5 heads each comparison, outcome and subgroup with a row, which has no year."""
    is_outcome, is_summary = np.zeros((2, len(numbers)), bool)
    headed, seen = set(), set()
    fields = (texts(columns, name) for name in ("Subgroup Number", "Data Type", "Year of study"))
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
    applies = np.array(texts(columns, "Applicability"))
    parts = applies == "SUBGROUP_ONLY"
    studies = np.array(texts(columns, "Study"))
    parts &= np.isin(studies, studies[applies == "OVERALL_ONLY"])
    if parts.any():
        rows = columns.describe_rows(parts)
        warn(f"{columns.grid.source}: left out {rows}, which split a study between subgroups")
    return columns.take(~parts)
