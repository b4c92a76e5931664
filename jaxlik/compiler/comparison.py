"""Tells whether rewritten code and plain JAX compute the same, on the data at hand.

No tolerance can do that alone, since a search or a nearly singular matrix magnifies rounding
without limit. But rounding errors change when the inputs move in their last digits, and a fault
does not. So a difference counts only if it comes again, the same, on many such nudged inputs.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlik.errors import warn

# Gives a row of numbers for each of several independent problems.
Run = Callable[[tuple[Any, ...]], np.ndarray]

_RELATIVE_TOLERANCE = 1e-7
_ABSOLUTE_TOLERANCE = 1e-11

_NUDGE = 1e-13

# A result that rounding decides like a coin differs so often in a row once in a million times.
_REPEATS = 20

# Of a difference, for it to count as the same one.
_LARGEST_CHANGE = 0.1

# Of a batch's problems. One alone may be degenerate, so that its result hangs on an exact tie.
_SHARE_AT_FAULT = 0.25


def agree(ours: Run, plain: Run, arguments: tuple[Any, ...], drops_zeros: bool = False) -> bool:
    """Whether the two differ by rounding alone.

    Code that `drops_zeros` may have a value where JAX has multiplied zero by infinity.
    """
    expected = plain(arguments)
    first = _differences(ours(arguments), expected, drops_zeros)
    suspected, whole_numbers_too, random = first != 0, False, np.random.default_rng(0)
    for _ in range(_REPEATS):
        if not _is_fault(suspected):
            return True
        nudged = _nudged(arguments, random, whole_numbers_too)
        moved = plain(nudged)
        again = _differences(ours(nudged), moved, drops_zeros)
        with np.errstate(invalid="ignore"):
            suspected &= np.isclose(again, first, rtol=_LARGEST_CHANGE, atol=0)
        whole_numbers_too |= np.array_equal(moved, expected, equal_nan=True)
    return not _is_fault(suspected)


def warn_of_disagreement(code: str) -> None:
    warn(
        f"jaxlik's {code} for this model gave other numbers than plain JAX, so plain JAX is used. "
        "That is slower, and the results are not affected. Please report the model, with JAX "
        f"{jax.__version__}"
    )


def as_one_row(results: Any) -> np.ndarray:
    """All the numbers in a tree of arrays."""
    return np.concatenate([np.zeros(0), *jax.tree.leaves(results)], axis=None, dtype=float)[None]


@np.errstate(all="ignore")
def _differences(ours: np.ndarray, plain: np.ndarray, drops_zeros: bool) -> np.ndarray:
    """0 where they are close or neither is finite, and infinite where only one is finite."""
    close = np.isclose(ours, plain, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE)
    excused = ~np.isfinite(plain) & (drops_zeros | ~np.isfinite(ours))
    gaps = ours - plain
    return np.where(close | excused, 0.0, np.where(np.isfinite(gaps), gaps, np.inf))


def _is_fault(suspected: np.ndarray) -> bool:
    return bool(np.any(suspected.mean(axis=0) >= _SHARE_AT_FAULT))


def _nudged(arguments: Any, random: np.random.Generator, whole_numbers_too: bool) -> Any:
    """A whole number may be a code or a count, so it moves only if nothing else has any effect.

    All then move by one factor and away from 0, so that they stay equal and truncate as before.
    """
    common = 1 + _NUDGE * random.random() if whole_numbers_too else 1.0

    def nudge(leaf: Any) -> Any:
        if getattr(leaf, "dtype", None) != np.float64:
            return leaf
        values = np.asarray(leaf)
        own = 1 + _NUDGE * random.random(values.shape)
        return values * np.where(values == np.round(values), common, own)

    return jax.tree.map(nudge, arguments)
