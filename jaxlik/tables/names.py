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


NUMERIC_KEYS = frozenset(
    key(name) for names in (*LAYOUTS.values(), *MEANS, *CORRELATIONS) for name in names
)
LABEL_KEYS = frozenset(map(key, LABELS))
