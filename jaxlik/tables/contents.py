"""What a file seems to hold, for when it is not what was asked for."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from jaxlik.errors import InputError
from jaxlik.tables import names
from jaxlik.tables.columns import Columns, MissingColumnError
from jaxlik.tables.guessing import guess_columns
from jaxlik.tables.ratios import has_ratios

# A few known headings are enough for these, so a file that holds more can be taken for them.
_EASILY_MISTAKEN = ("proportions", "rates", "correlations", "ratios", "limits")


class OtherContentsError(InputError):
    """The file holds other data than were asked for. `contents` is a key of `CONTENTS`."""

    def __init__(self, message: str, contents: str) -> None:
        super().__init__(message)
        self.contents = contents


def _all_of(*roles: Sequence[str]) -> Callable[[Columns], bool]:
    """Whether there is a column for each of the `roles`, under any of its names."""
    return lambda columns: all(columns.matches(role) for role in roles)


def _one_arm(*totals: str) -> Callable[[Columns], bool]:
    return _all_of(names.SINGLE.events, names.SINGLE.denominator + totals)


def _arm_rows(columns: Columns) -> bool:
    labels = columns.grid.columns[columns.label.index] if columns.label else ()
    treatments = ("treatment", "trt", "treat", "arm", "intervention")
    return bool(columns.matches(treatments)) and 0 < len(set(labels)) <= len(labels) / 2 + 1


def is_ratio(columns: Columns, index: int) -> bool:
    """Whether the column's name, or the file's layout, says that it holds ratios."""
    return index in columns.ratios or bool(names.ratio_named(columns.names[index]))


def _ratios(columns: Columns) -> bool:
    return any(is_ratio(columns, index) for index in range(len(columns.names)))


# The first whose test passes is taken. Where no command takes the data, the words say what to do.
CONTENTS: dict[str, tuple[Callable[[Columns], bool], str]] = {
    "arm_estimates": (_all_of(*zip(names.ARM_ESTIMATES)), "both arms' estimates"),
    "counts": (
        _all_of(names.TREATED.events, names.CONTROL.events, names.TREATED.totals),
        "counts in two arms",
    ),
    "means": (_all_of(*names.MEANS), "means and standard deviations in two arms"),
    "pairs": (_all_of(*zip(("both", "first", "second", "neither"))), "counts of paired outcomes"),
    "network": (
        _all_of(("treat1", "treatment1", "t1"), ("treat2", "treatment2", "t3")),
        "comparisons among several treatments, for a network meta-analysis, which is not offered",
    ),
    "effects": (
        _all_of(names.EFFECT, names.VARIANCE + names.STANDARD_ERROR),
        "effects with their variances or standard errors",
    ),
    "ratios_with_limits": (has_ratios, "ratios with their confidence limits"),
    "arm_rows": (
        _arm_rows,
        "one row for each arm; give each study one row, with its two arms side by side "
        "(network meta-analysis is not offered)",
    ),
    "proportions": (
        _one_arm(*names.SINGLE.participants, *names.SINGLE.non_events),
        "events in one arm",
    ),
    "rates": (_one_arm(*names.SINGLE.exposure), "events and exposure in one arm"),
    "correlations": (_all_of(*names.CORRELATIONS), "correlations"),
    "ratios": (
        _ratios,
        "ratios, which are pooled on the log scale: give their confidence limits in the columns "
        "lower and upper, or add the columns y = log(ratio) and se, the standard error of y",
    ),
    "observed_minus_expected": (
        _all_of(("O-E", "OmE", "OminusE"), names.VARIANCE),
        "observed minus expected events: add the columns y = (O-E)/V and v = 1/V",
    ),
    "diagnostic": (
        _all_of(("tp",), ("tn",)),
        "a diagnostic test's results; sensitivity or specificity alone is a proportion, whose "
        "columns are x and n",
    ),
    "reliabilities": (
        _all_of(("ai", "alpha"), ("mi", "items"), ("ni",)),
        "Cronbach's alpha, for which no measure is offered: add the columns y and v",
    ),
    "statistics": (
        _all_of(("tval", "t.value", "tstat"), ("n", "ni", "df")),
        "t statistics, for which no measure is offered: add the columns y and v",
    ),
    "limits": (
        _all_of(("lower", "lcl", "ci.lb", "ci.lower", "lower.ci"), (*names.EFFECT, "estimate")),
        "estimates with confidence limits: add the column se = (upper - lower) / 3.92, from the "
        "95% limits; or if they are ratios, give --columns ratio=COLUMN",
    ),
}


def refuse_other_contents(columns: Columns, wanted: str, accepted: Sequence[str]) -> None:
    """Raise `OtherContentsError` if the file holds none of `accepted`, but something else known."""
    held = [name for name, (holds, _) in CONTENTS.items() if holds(columns)]
    if held and not set(held) & set(accepted):
        raise OtherContentsError(
            f"{columns.grid.source} has no {wanted}: {columns.describe_header()}. "
            f"It seems to hold {CONTENTS[held[0]][1]}",
            held[0],
        )


@contextmanager
def offering_columns(columns: Columns, *accepted: str) -> Iterator[None]:
    """If the block lacks a column, add to its error a `--columns` that fits the file."""
    try:
        yield
    except (MissingColumnError, OtherContentsError) as error:
        known = error.contents if isinstance(error, OtherContentsError) else None
        guess = guess_columns(columns) if known in (None, *_EASILY_MISTAKEN) else None
        if guess is None or guess.contents == known:
            raise
        is_wanted = guess.contents in accepted
        lack = "no usual set of headings"
        if is_wanted and isinstance(error, MissingColumnError):
            lack = f"no {error.lacking}"
        message = (
            f"{columns.grid.source} has {lack}: {columns.describe_header()}. It seems to hold "
            f"{CONTENTS[guess.contents][1]}; if so, give {guess.option(columns)}"
        )
        if guess.contents in ("counts", "means"):
            message += ", where the second arm is the control"
        if is_wanted:
            raise InputError(message) from None
        raise OtherContentsError(message, guess.contents) from None
