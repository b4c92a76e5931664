"""Paired proportions: four multinomial cells, and the contrasts of their margins.

The cells are: an event on both occasions, on the first only, on the second only, and on neither.
A contrast is a ratio Σp·u / Σp·v of the cells' probabilities, so its score at θ gives each cell
the weight w = u − θv.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.plugins.rates.contrasts import RateComparison, comparison_of
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.families import RateFamily, central_moments
from jaxlik.plugins.rates.restricted import positive_root, swapped
from jaxlik.toolkit import check_choice

CELLS = ("both", "first", "second", "neither")


class PairedTables(CountTables):
    """The first axis of `x` is the cell, and `n` repeats the number of pairs for each."""

    @classmethod
    def from_cells(cls, cells: np.ndarray) -> "PairedTables":
        return cls(cells, np.broadcast_to(cells.sum(0), cells.shape))

    @property
    def units(self) -> np.ndarray:
        return self.n[0]

    def plus_half(self, family: RateFamily, where: Any = True) -> "PairedTables":
        return self.from_cells(self.x + np.asarray(where, float) / 2)

    def columns(self) -> dict[str, np.ndarray]:
        return dict(zip(CELLS, self.x, strict=True))

    def printed_columns(self) -> dict[str, Sequence[Any]]:
        return {name: [int(count) for count in cell] for name, cell in self.columns().items()}


def _difference_cells(theta: Array, shares: Array) -> list[Array]:
    """Tango's (1998) quadratic, for the smaller discordant cell."""
    swap, shift = theta < 0, jnp.abs(theta)
    b, c = swapped(swap, shares[1], shares[2])
    lesser = positive_root(2.0, (2 - b + c) * shift - b - c, c * shift * (1 - shift))
    # The concordant cells have one weight, so only their sum matters.
    concordant = jnp.maximum(1 - shift - 2 * lesser, 0)
    return [concordant, *swapped(swap, lesser + shift, lesser), 0 * concordant]


def _ratio_cells(theta: Array, shares: Array) -> list[Array]:
    """The quadratic of Nam and Blackwelder (2002), for the smaller discordant cell."""
    swap = theta < 1
    ratio = jnp.where(swap, 1 / theta, theta)
    gap = jnp.where(swap, (1 - theta) * ratio, theta - 1)
    a, (b, c) = shares[0], swapped(swap, shares[1], shares[2])
    either = a + b + c
    linear = gap * (1 + ratio) * (a + c) - b - c
    lesser = positive_root(1 + ratio, linear, c * gap * either)
    both = jnp.maximum((either - lesser) / ratio - lesser, 0)
    return [both, *swapped(swap, ratio * lesser + gap * both, lesser), shares[3]]


def _odds_ratio_cells(theta: Array, shares: Array) -> list[Array]:
    second = (shares[1] + shares[2]) / (1 + theta)
    return [shares[0], theta * second, second, shares[3]]


@dataclass(frozen=True)
class PairedComparison(RateComparison):
    """`restricted` gives the cells' maximum likelihood probabilities under θ."""

    numerator: tuple[int, ...]
    denominator: tuple[int, ...]
    restricted: Callable[[Array, Array], list[Array]]

    is_paired = True

    def __reduce__(self) -> tuple[Any, ...]:
        return paired_comparison, (self.kind,)

    @property
    def title(self) -> str:
        names = {"rd": "difference", "rr": "ratio", "or": "conditional odds ratio"}
        return f"Paired {names[self.kind]}" + " of proportions" * (self.kind != "or")

    def score_moments(self, theta: Array, x: Array, n: Array) -> list[Array]:
        weights, pairs = self._weights(theta), n[0]
        fitted = jnp.stack(self.restricted(theta, x / pairs))
        variance, third = central_moments(lambda t: jnp.log((fitted * jnp.exp(t * weights)).sum(0)))
        # One pair that moves between the discordant cells: at no effect, McNemar's correction.
        step = weights[1] - weights[2]
        return [(x * weights).sum(0) / pairs, variance / pairs, third / pairs**2, step / pairs]

    def crude(self, x: Array, n: Array) -> list[Array]:
        top, bottom = (jnp.array(each, float) @ x for each in (self.numerator, self.denominator))
        estimate = top / bottom
        spread = (x * self._weights(estimate) ** 2).sum(0)
        return [estimate, spread / (top if self.is_ratio else bottom) ** 2]

    def _weights(self, theta: Array) -> Array:
        return jnp.array(self.numerator)[:, None] - theta * jnp.array(self.denominator)[:, None]


_DEFINITIONS: dict[str, Any] = {
    "rd": ((0, 1, -1, 0), (1, 1, 1, 1), _difference_cells),
    "rr": ((1, 1, 0, 0), (1, 0, 1, 0), _ratio_cells),
    "or": ((0, 1, 0, 0), (0, 0, 1, 0), _odds_ratio_cells),
}


def paired_comparison(contrast: str) -> PairedComparison:
    """The paired form of a contrast, which keeps its name, its range and its null."""
    check_choice("a paired contrast", contrast, _DEFINITIONS)
    unpaired = comparison_of(contrast, "binomial")
    return PairedComparison(unpaired.contrast, unpaired.family, *_DEFINITIONS[contrast])
