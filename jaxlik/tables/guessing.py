"""A `--columns` that fits a file whose headings are not the usual ones.

A guess is only ever offered in a message. Nothing is analysed on the strength of it.
"""

import re
from collections.abc import Callable, Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from jaxlik.errors import InputError
from jaxlik.tables import cells
from jaxlik.tables.columns import Columns
from jaxlik.tables.names import ratio_named

# The words that tell what a column holds. A heading is taken for the first that it has a word of.
_WORDS = {
    "other": "year|yr|date|id|age|pct|percent|weight|dose|value|pval|pvalue",
    "lower": "lower|low|lo|lcl|lci|lb|ll|lwr",
    "upper": "upper|high|hi|ucl|uci|ub|ul|upr",
    "se": "se|sem|sei|stderr|error|err|selog\\w*|seln\\w*",
    "v": "v|vi|var|variance",
    "sd": "s|sd|sds|std|stdev|stddev|dev|deviation|sigma",
    "m": "m|mean|means|avg|average|mu|xbar",
    "non": "neg|negative|nonevents?|alive|survived|survivors",
    "x": "x|events?|ev|cases?|deaths?|died|dead|responders?|success(es)?|failures?|infected|pos",
    "t": "time|py|pyrs?|pys|years|days|months|exposure|persontime|personyears",
    "n": "n|total|totals|tot|size|sample|patients|participants|subjects|randomi[sz]ed|trials",
    "r": "r|cor|corr|correlation|rho",
    "y": "y|yi|effect|es|est|estimate|log\\w*|ln\\w*|smd|md|d|g|diff|difference|beta|coef",
}
_CONTROL = re.compile(r"0|2|b|c|p|con|cont|ctl|ctrl|controls?|placebo|pbo|comparator|usual|sham")
# A quantity and an arm in one word, as in nt, sdc or meanctrl.
_JOINED = re.compile(
    r"(mean|sd|se|events?|total|[emnsx])(e|t|i|c|exp|trt|treat|con|ctrl|control)i?"
)


class Guess(NamedTuple):
    """`contents` is a key of `CONTENTS`, and `places` has the position of each of its columns."""

    contents: str
    places: dict[str, int]

    def option(self, columns: Columns) -> str:
        """The option, as it can be typed into a shell."""

        def written(index: int) -> str:
            name = columns.names[index]
            is_plain = name and columns.names.count(name) == 1 and not re.search(r'["$`!\\=]', name)
            return name if is_plain else f"#{index + 1}"

        return '--columns "{}"'.format(
            ",".join(f"{role}={written(index)}" for role, index in self.places.items())
        )


class _Column(NamedTuple):
    position: int
    quantity: str | None
    arm: tuple[str, ...]  # the heading's other words
    values: np.ndarray


def _whole(values: np.ndarray) -> bool:
    return not ((values < 0) | (values % 1 > 0)).any()


def _are_counts(x: np.ndarray, n: np.ndarray) -> bool:
    return _whole(x) and _whole(n) and not (x > n).any()


def _are_rates(x: np.ndarray, time: np.ndarray) -> bool:
    return _whole(x) and not (time < 0).any()


def _are_means(m: np.ndarray, sd: np.ndarray, n: np.ndarray) -> bool:
    return _whole(n) and not ((sd < 0) | (n < 1)).any()


def _are_cells(x: np.ndarray, non_events: np.ndarray) -> bool:
    return _whole(x) and _whole(non_events)


def _are_ratios(ratio: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    """A ratio lies at the geometric mean of its limits, and a difference at the arithmetic one."""
    if ((lower <= 0) | (ratio < lower) | (ratio > upper)).any():
        return False
    geometric, arithmetic = np.sqrt(lower * upper), (lower + upper) / 2
    return bool(np.nansum(abs(geometric - ratio)) < np.nansum(abs(arithmetic - ratio)) / 2)


def _has_spread(y: np.ndarray, spread: np.ndarray) -> bool:
    return not (spread <= 0).any()


def _are_correlations(r: np.ndarray, n: np.ndarray) -> bool:
    return _whole(n) and not (abs(r) > 1).any()


class _Form(NamedTuple):
    contents: str
    quantities: tuple[str, ...]
    arms: int
    holds: Callable[..., bool]  # whether one arm's values could be these quantities
    by_values: bool = False  # whether that alone is evidence enough


_FORMS = (
    _Form("means", ("m", "sd", "n"), 2, _are_means, by_values=True),
    _Form("counts", ("x", "t"), 2, _are_rates),
    _Form("counts", ("x", "n"), 2, _are_counts, by_values=True),
    _Form("counts", ("x", "non"), 2, _are_cells),
    _Form("effects", ("y", "v"), 1, _has_spread),
    _Form("effects", ("y", "se"), 1, _has_spread),
    _Form("ratios_with_limits", ("ratio", "lower", "upper"), 1, _are_ratios, by_values=True),
    _Form("correlations", ("r", "n"), 1, _are_correlations),
    _Form("rates", ("x", "t"), 1, _are_rates),
    _Form("proportions", ("x", "n"), 1, _are_counts, by_values=True),
)


def guess_columns(columns: Columns) -> Guess | None:
    """What the file seems to hold, by the words in its headings or else by its numbers."""
    if {*"abcd"} <= {*columns.keys}:  # the cells of a fourfold table, as textbooks name them
        return Guess("counts", {f"{cell}i": columns.keys.index(cell) for cell in "abcd"})
    found = list(_numeric_columns(columns))
    for arrange in (_by_headings, _by_values):
        for form in _FORMS:
            for arms in arrange(form, found):
                if all(form.holds(*(column.values for column in arm)) for arm in arms):
                    return Guess(form.contents, dict(_roles(form, arms)))
    return None


def _numeric_columns(columns: Columns) -> Iterator[_Column]:
    for index, column in enumerate(columns.grid.columns):
        texts = [cells.text(cell) for cell in column[:1000] if not cells.is_missing(cell)]
        is_label = columns.label is not None and index == columns.label.index
        is_row_number = columns.keys[index] == "" and texts[:3] == ["1", "2", "3"]
        if is_label or is_row_number or not texts or not all(map(cells.is_number, texts)):
            continue
        try:
            mark = columns.decimal_mark(index)
        except InputError:
            mark = "."
        values = np.array([cells.number(cell, mark) for cell in column[:1000]], float)
        quantity, arm = _read_heading(columns.names[index])
        if quantity == "r" and _whole(values):
            quantity = "x"  # responders
        if quantity == "se" and "sc" in columns.keys:
            quantity, arm = "sd", ("e",)  # Se and Sc, for the experimental and the control arm
        if quantity != "other":
            yield _Column(index, quantity, arm, np.where(np.isinf(values), np.nan, values))


def _read_heading(heading: str) -> tuple[str | None, tuple[str, ...]]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:100]).casefold()
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+|\d+", spaced):
        joined = _JOINED.fullmatch(word)
        is_known = any(re.fullmatch(pattern, word) for pattern in _WORDS.values())
        words += joined.groups() if joined and not is_known else [word]
    for quantity, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return quantity, tuple(word for word in words if not re.fullmatch(pattern, word))
    return "ratio" if any(map(ratio_named, words)) else None, tuple(words)


def _by_headings(form: _Form, found: list[_Column]) -> Iterator[list[list[_Column]]]:
    """The arms, if the headings name each quantity once an arm; or all but the first of them."""
    named = [[column for column in found if column.quantity == each] for each in form.quantities]
    unnamed = [column for column in found if column.quantity is None]
    if form.quantities[0] == "ratio":
        unnamed += [column for column in found if column.quantity == "y"]
    named[0] = named[0] or unnamed
    if len(named[0]) > form.arms == len(named[-1]) == 2:
        # Of several outcomes, offer the first: each arm's size tells the word that marks that arm.
        marked = ([c for c in named[0] if {*size.arm} <= {*c.arm}] for size in named[-1])
        firsts = zip(marked, named[-1], strict=True)
        named[0] = [each[0]._replace(arm=size.arm) for each, size in firsts if each and size.arm]
    if all(len(each) == form.arms for each in named):
        order = [column.arm for column in named[-1]]

        def place(column: _Column) -> tuple[bool, int]:
            return _is_control(column), order.index(column.arm) if column.arm in order else 0

        yield [list(arm) for arm in zip(*(sorted(each, key=place) for each in named), strict=True)]


def _by_values(form: _Form, found: list[_Column]) -> Iterator[list[list[_Column]]]:
    """The arms in each usual order, if there are just enough columns and no heading objects."""
    size = len(form.quantities)
    if not form.by_values or len(found) != size * form.arms:
        return
    one_arm_after_the_other = [found[arm * size : (arm + 1) * size] for arm in range(form.arms)]
    side_by_side = [found[arm :: form.arms] for arm in range(form.arms)]
    for arms in (one_arm_after_the_other, side_by_side):
        arms.sort(key=lambda arm: any(map(_is_control, arm)))
        for order in permutations(range(size)):
            arranged = [[arm[place] for place in order] for arm in arms]
            # A standard deviation follows its mean, and whole numbers are more likely counts.
            if form.contents == "means" and (
                order[1] != order[0] + 1 or any(_whole(arm[1].values) for arm in arranged)
            ):
                continue
            named = (zip(arm, form.quantities, strict=True) for arm in arranged)
            if all(column.quantity in (None, role) for arm in named for column, role in arm):
                yield arranged


def _is_control(column: _Column) -> bool:
    return any(map(_CONTROL.fullmatch, column.arm))


def _roles(form: _Form, arms: list[list[_Column]]) -> Iterator[tuple[str, int]]:
    if "non" in form.quantities:
        cells_in_order = (column.position for arm in arms for column in arm)
        yield from zip(("ai", "bi", "ci", "di"), cells_in_order, strict=True)
        return
    for number, arm in enumerate(arms, 1):
        for quantity, column in zip(form.quantities, arm, strict=True):
            single = "time" if quantity == "t" else quantity
            yield f"{quantity}{number}" if form.arms == 2 else single, column.position
