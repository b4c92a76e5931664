"""The many ways to head a ratio and its confidence limits, as in HR, HR_CI_lower or "95% CI"."""

import re
from typing import NamedTuple

from jaxlik.tables.names import RATIO_PATTERN, key, ratio_named

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_TAILS = (0.5, 2.5, 97.5, 99.5)  # as R heads the limits at 99% and 95%
_INTERVAL = "ci|cl|conf(?:idence)?(?:int(?:erval)?|limits?)?|interval|limits?|bound"
_LIMIT = "(?:{interval}|of|for|pct)*(?:{side})(?:{interval}|of|for|pct)*"
_PARTS = {
    "lower": _LIMIT.format(interval=_INTERVAL, side="lower|low|lo|lwr|l|ll|lb|cistart|cimin"),
    "upper": _LIMIT.format(interval=_INTERVAL, side="upper|high|hi|upr|up|u|ul|ub|ciend|cimax"),
    "limits": f"(?:{_INTERVAL})+",
}


class Heading(NamedTuple):
    """What a heading says.

    Attributes:
        part: "ratio", "lower", "upper", or "limits" for a cell that has both of them.
        ratio: The name of the ratio, if the heading has one.
        level: The level of the limits, if the heading has one.
    """

    part: str
    ratio: str | None
    level: float | None


def read_heading(text: str) -> Heading | None:
    """What `text` says, or None if it heads neither a ratio nor limits."""
    if ratio := ratio_named(text):
        return Heading("ratio", ratio, None)
    percents = [float(number.replace(",", ".")) for number in _NUMBER.findall(text[:100])]
    letters = re.sub(r"[\W\d]", "", key(text[:100]))
    if len(percents) > 1:
        return None
    if percents and letters in ("", "x") and percents[0] in _TAILS:
        side = "lower" if percents[0] < 50 else "upper"
        return Heading(side, None, round(abs(2 * percents[0] - 100) / 100, 6))
    if percents and not 50 <= percents[0] < 100:
        return None
    level = percents[0] / 100 if percents else None
    for part, pattern in _PARTS.items():
        # R puts an X before a heading that starts with a digit.
        whole = f"x?(?:{RATIO_PATTERN})?(?:{pattern})(?:{RATIO_PATTERN})?"
        if found := re.fullmatch(whole, letters):
            return Heading(part, ratio_named(found[1] or found[2] or ""), level)
    return None
