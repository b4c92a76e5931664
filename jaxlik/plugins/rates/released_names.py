"""The names of the first release, which keep working beside the documented ones."""

import operator
from collections.abc import Mapping
from typing import Any

from jaxlik.toolkit import check_choice

_SIDES = {"left": "lower", "right": "upper"}
_RELEASED = {"statistic": "z"} | {
    documented.format(side): released.format(old)
    for old, side in _SIDES.items()
    for documented, released in [
        ("error_{}", "{}"),
        ("error_{}_average", "{}_average"),
        ("mc_se_{}", "{}_mc_se"),
    ]
}


def alias(name: str) -> Any:
    """A property that reads the attribute `name`."""
    return property(operator.attrgetter(name), doc=f"The same as `{name}`.")


def with_released_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, and again under its released name each one that had another."""
    return {**values, **{_RELEASED[name]: values[name] for name in values if name in _RELEASED}}


def checked_side(side: str, option: str = "side") -> str:
    """ "lower" or "upper": the limit whose errors are shown."""
    side = _SIDES.get(side, side)
    check_choice(option, side, ("upper", "lower"))
    return side
