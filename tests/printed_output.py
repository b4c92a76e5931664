"""Compares a print-out with the copy that the manual shows."""

import re
from decimal import Decimal

ELLIPSIS = "..."
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
TOKEN = re.compile(rf"\.\.\.|{NUMBER.pattern}|\w+|\S")


def shows(shown, printed):
    """Whether `shown` is all of `printed`, but for the parts that it replaces by "...".

    Spaces and line breaks do not count, so nor does the terminal's width. A decimal number of three
    digits or more may be off by one in the last, as rounding on another processor can make it.
    """
    wanted, tokens = TOKEN.findall(shown), TOKEN.findall(printed)
    if set(wanted) <= {ELLIPSIS}:
        return not wanted and not tokens
    reached = {0}  # how much of `printed` the tokens so far can account for
    for token in wanted:
        if token == ELLIPSIS:
            reached = set(range(min(reached), len(tokens) + 1))
        else:
            reached = {i + 1 for i in reached if i < len(tokens) and agree(token, tokens[i])}
        if not reached:
            return False
    return len(tokens) in reached


def agree(shown, printed):
    if not all(NUMBER.fullmatch(token) and "." in token for token in (shown, printed)):
        return shown == printed
    one, other = Decimal(shown), Decimal(printed)
    if len(one.as_tuple().digits) < 3:
        return one == other
    last_digit = min(one.as_tuple().exponent, other.as_tuple().exponent)
    return abs(one - other) <= Decimal(1).scaleb(last_digit)
