"""Turns an analysis's rows into a table with the usual names, by the reading that agrees."""

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables.cochrane.agreement import Choice, choose_reading, data_of, read_shown
from jaxlik.tables.cochrane.exports import (
    COUNTS,
    EFFECTS,
    MEANS,
    O_MINUS_E,
    USUAL_NAMES,
    Export,
    has,
    index_of,
    is_filled,
    numbers,
)
from jaxlik.tables.cochrane.readings import Reading
from jaxlik.tables.columns import Columns
from jaxlik.tables.names import NUMERIC_KEYS, RATIO, key, ratio_named
from jaxlik.tables.shown import Shown

_DIFFERENCES = {
    key(spelling): name
    for name, *others in (
        ("mean difference", "MD"),
        ("standardised mean difference", "SMD", "Std. Mean Difference"),
        ("risk difference", "RD"),
    )
    for spelling in (name, *others)
}


def read_analysis(
    columns: Columns, export: Export, declared: str, measure: str
) -> tuple[Columns, str]:
    """The studies that can be estimated, and a few words on how their data were read."""
    shown = read_shown(columns, export)
    if any(match.mapped for match in columns.matches(RATIO)):
        # The user asks for the review's own ratios, so the data need not agree with them.
        _rename(columns, {})
        return columns.without_not_estimable(~shown.rows & shown.rows.any()), ""

    choice = choose_reading(columns, export, shown, declared, measure)
    reading = choice.reading
    places = {
        name: index_of(columns, heading)
        for data_type in (reading.data_type, *[COUNTS] * choice.counts_agree)
        for heading, name in zip(export.headings[data_type], USUAL_NAMES[data_type], strict=True)
        if has(columns, heading)
    }
    _refuse_empty_mappings(columns, export, reading, places)
    _rename(columns, places)
    if reading.is_ratio and has(columns, export.shown[0]) and not reading.takes_log:
        columns.ratios.add(index_of(columns, export.shown[0]))
    columns.shown, columns.measure = shown, _measure(reading, measure)

    if len(places) < len(USUAL_NAMES[reading.data_type]):
        return columns, ""  # whoever reads the table names the column that it lacks
    if choice.from_arms is not None:
        for name, reported, derived in zip(
            ("y", "se"), reading.conventions[0], choice.from_arms, strict=True
        ):
            columns.replace(places[name], np.where(np.isnan(derived), reported, derived))
    columns = columns.without_not_estimable(
        _not_estimable(columns, export, shown, reading.data_type)
    )
    return columns, _derive(columns, choice, places, measure)


def _rename(columns: Columns, places: dict[str, int]) -> None:
    """Give the columns in `places` their usual names, and hide any other that bears one."""
    columns.keys = ["" if name in NUMERIC_KEYS else name for name in columns.keys]
    for name, index in places.items():
        columns.keys[index] = key(name)


def _refuse_empty_mappings(
    columns: Columns, export: Export, reading: Reading, places: dict[str, int]
) -> None:
    empty = {key(heading) for heading in export.data_headings if not is_filled(columns, heading)}
    for match in columns.mapped.values():
        heading = columns.names[match.index]
        if match.index not in places.values() and key(heading) in empty:
            raise InputError(
                f"{columns.grid.source}: this analysis holds {reading.data_type}, so "
                f"{heading!r} is empty or 0 throughout; leave out --columns"
            )


def _measure(reading: Reading, stated: str) -> str | None:
    """Generic effects and O-E do not show what they measure, but RevMan 5 states it."""
    if reading.measure == "log ratio":
        return f"log {ratio_named(stated) or 'ratio'}"
    return reading.measure or _DIFFERENCES.get(key(stated))


def _usable(data_type: str, data: list[np.ndarray]) -> np.ndarray:
    """Whether each study has data. Two arms without events do, although they have no ratio."""
    must_be_positive = {COUNTS: (1, 3), MEANS: (1, 2, 4, 5), EFFECTS: (1,), O_MINUS_E: (1,)}
    positive = np.all([data[column] > 0 for column in must_be_positive[data_type]], axis=0)
    return np.asarray(positive & ~np.isnan(data).any(axis=0))


def _not_estimable(columns: Columns, export: Export, shown: Shown, data_type: str) -> np.ndarray:
    """The studies for which the review shows nothing, apart from counts that only lack a ratio."""
    unusable = ~_usable(data_type, data_of(columns, export, data_type))
    # A written 0 may be a rounded estimate, and an export that shows nothing at all tells nothing.
    blank = np.isnan(numbers(columns, export.shown[0])[0]) & shown.rows.any()
    if data_type == COUNTS:
        blank &= ~shown.not_estimable
    return np.asarray(~shown.rows & (unusable | blank))


def _derive(columns: Columns, choice: Choice, places: dict[str, int], measure: str) -> str:
    """Put what the review analysed in the place of what was entered, and say what that is."""
    reading = choice.reading
    if choice.from_arms is not None:
        return ", from the arms of the studies that have no generic effect"
    if reading.data_type == O_MINUS_E:
        information = columns.numbers(places["v"], "positive", missing=True)
        columns.replace(places["y"], columns.numbers(places["y"], missing=True) / information)
        columns.replace(places["v"], 1 / information)
        return ", as the log ratio (O-E)/V with variance 1/V"
    if reading.takes_log:
        ratios = columns.numbers(places["y"], "positive", missing=True)
        columns.replace(places["y"], np.log(ratios))
        return f", with the log of each {measure or 'ratio'}"
    if reading.of_non_events:
        for events, size in (("event.e", "n.e"), ("event.c", "n.c")):
            x, n = (columns.numbers(places[name], "count", missing=True) for name in (events, size))
            columns.replace(places[events], n - x)
        warn(
            f"{columns.grid.source}: the review's estimates are those of the non-events, so the "
            "non-events were counted as events"
        )
        return ", counting non-events"
    return ""
