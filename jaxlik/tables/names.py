"""The column names of the field: this package's, metafor's, meta's and Guolo's."""

import re
import unicodedata
from dataclasses import dataclass


@dataclass(frozen=True)
class ArmNames:
    """The names of one arm's columns. The first name of each kind is the one messages use."""

    events: tuple[str, ...]
    denominator: tuple[str, ...]  # trials or exposure: the name does not say
    exposure: tuple[str, ...]
    participants: tuple[str, ...]
    non_events: tuple[str, ...]

    @property
    def totals(self) -> tuple[str, ...]:
        return self.denominator + self.exposure + self.participants + self.non_events


TREATED = ArmNames(
    events=("x1", "ai", "x1i", "event.e", "tpos"),
    denominator=("n1",),
    exposure=("t1", "t1i", "time.e"),
    participants=("n1i", "n.e"),
    non_events=("bi", "tneg"),
)
CONTROL = ArmNames(
    events=("x2", "ci", "x2i", "event.c", "cpos"),
    denominator=("n2",),
    exposure=("t2", "t2i", "time.c"),
    participants=("n2i", "n.c"),
    non_events=("di", "cneg"),
)
SINGLE = ArmNames(
    events=("x", "xi", "event", "events"),
    denominator=("n",),
    exposure=("ti", "time"),
    participants=("ni",),
    non_events=("mi",),
)
TWO_BY_TWO_EVENTS = ("ai", "ci", "tpos", "cpos")

EFFECT = ("y", "yi", "TE", "effect")
VARIANCE = ("v", "vi", "var", "variance")
STANDARD_ERROR = ("se", "sei", "seTE", "std.error", "stderr")

MEANS = (
    ("m1", "m1i", "mean1", "mean.e"),
    ("sd1", "sd1i", "sd.e"),
    TREATED.denominator + TREATED.participants,
    ("m2", "m2i", "mean2", "mean.c"),
    ("sd2", "sd2i", "sd.c"),
    CONTROL.denominator + CONTROL.participants,
)
CORRELATIONS = (("r", "ri", "cor", "correlation"), ("n", "ni", "sample.size"))

# A ratio with its confidence limits. These are the names for --columns; `ratios.py` knows the
# many headings that files have.
RATIO = ("ratio", "hr", "or", "rr", "irr")
LOWER, UPPER = ("lower",), ("upper",)

ARM_ESTIMATES = ("eta.obs", "xi.obs", "var.eta", "cov.etaxi", "var.xi")

LABELS = (
    *("study", "studlab", "slab", "label", "study.name", "study.label", "author", "authors"),
    *("study.id", "trial", "stratum", "centre", "center", "name", "article", "paper", "id"),
)

LAYOUTS = {
    "counts": tuple(name for arm in (TREATED, CONTROL, SINGLE) for name in arm.events + arm.totals),
    "effects": EFFECT + VARIANCE + STANDARD_ERROR,
    "arm_estimates": ARM_ESTIMATES,
}


def key(name: str) -> str:
    """`name` without what differs between spellings: case, spaces, dots, dashes, underscores."""
    folded = re.sub(r"[\s._\-]", "", unicodedata.normalize("NFKC", name).casefold())
    # R, readr and pandas number a repeated name: cov.etaxi.1, cov.etaxi...5.
    return re.sub(r"^covetaxi\d+$", "covetaxi", folded)


_RATIOS = {
    key(spelling): name
    for name, *others in (
        ("hazard ratio", "HR"),
        ("odds ratio", "OR"),
        ("Peto odds ratio", "Peto OR"),
        ("risk ratio", "RR", "relative risk"),
        ("rate ratio", "IRR", "incidence rate ratio"),
        ("ratio",),
    )
    for spelling in (name, *others)
}
RATIO_PATTERN = f"(?:adjusted|adj|a)?({'|'.join(sorted(_RATIOS, key=len, reverse=True))})"


def ratio_named(name: str) -> str | None:
    """The ratio that `name` stands for, as "hazard ratio" for "adj. HR"; None if it is none."""
    found = re.fullmatch(RATIO_PATTERN, key(name))
    return _RATIOS[found[1]] if found else None


NUMERIC_KEYS = frozenset(
    key(name) for names in (*LAYOUTS.values(), *MEANS, *CORRELATIONS) for name in names
)
LABEL_KEYS = frozenset(map(key, LABELS))
