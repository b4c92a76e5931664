"""Adaptive Gauss–Hermite quadrature that follows the integrand's skewness as well as its width.

The usual adaptive rule puts node t at mode + t * scale, and converges slowly on an integrand with
one steep side. Here the outermost nodes go where the integrand has become negligible, and the
rest at a + b * exp(skew * t), so that they crowd towards the steeper side.

Every function is elementwise over a batch of integrals. Nodes go on a new first axis.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A function's value and derivative.
Curve = Callable[[Array], tuple[Array, Array]]

# The fall of the log-integrand at the outermost nodes.
_NEGLIGIBLE = 16.0

_PURE_NEWTON_STEPS = 10
_MOST_STEPS = 100


def effective_range(drop: Curve, scale: Array) -> Array:
    """The two points between which exp(-drop) matters, on a new first axis.

    `drop` is the fall of a log-integrand from its one mode at 0, and `scale` its rough width.
    """

    def signed_root(x: Array) -> tuple[Array, Array]:
        fall, slope = drop(x)
        root = jnp.sign(x) * jnp.sqrt(2 * fall)
        return root, slope / root

    reach = jnp.asarray(_leading(np.array([-1.0, 1.0]) * math.sqrt(2 * _NEGLIGIBLE), scale))
    return solve_increasing(signed_root, reach, reach * scale, tolerance=1e-3)


def adaptive_hermite(ends: Array, slopes: Array, count: int) -> tuple[Array, Array]:
    """`count` nodes x and weights w, for which sum(w * f(x)) is the integral of f.

    `ends` come from `effective_range`, and `slopes` are those of log f there.
    """
    shares, weights = (_leading(each, ends[0]) for each in _hermite_rule(count))
    skew = jnp.log(-slopes[0] / slopes[1])
    skew = jnp.where(jnp.abs(skew) < 1e-100, 1e-100, skew)
    span = (ends[1] - ends[0]) / jnp.expm1(skew)
    growth = jnp.expm1(skew * shares)
    return ends[0] + span * growth, weights * (span * skew) * (1 + growth)


def solve_increasing(curve: Curve, target: Array, start: Array, *, tolerance: float) -> Array:
    """Where an increasing `curve` through the origin meets `target`; NaN if that is not found.

    The relative error is about the square of `tolerance`. `start` has the sign of `target`.
    Reverse-mode differentiation does not pass through the search.
    """

    def improve(state: Any) -> Any:
        distance, inside, outside, _, steps = state
        value, slope = curve(jnp.sign(target) * distance)
        ratio = value / target
        short = ratio < 1
        inside, outside = jnp.where(short, distance, inside), jnp.where(short, outside, distance)
        newton = jnp.minimum(distance + jnp.abs(target) * (1 - ratio) / slope, 4 * distance)
        # Newton's method creeps down an exponential wall, and can cycle at an inflection.
        trusted = (newton >= inside) & (newton <= outside) & (ratio < 4)
        trusted &= (steps < _PURE_NEWTON_STEPS) | (steps % 2 == 0) | jnp.isinf(outside)
        found = (jnp.abs(ratio - 1) < tolerance) | jnp.isnan(distance)
        following = jnp.where(trusted | found, newton, (inside + outside) / 2)
        return following, inside, outside, found, steps + 1

    zero = jnp.zeros_like(start)
    distance, _, _, found, _ = lax.while_loop(
        lambda state: ~jnp.all(state[3].ravel()) & (state[4] < _MOST_STEPS),
        improve,
        (jnp.abs(start), zero, zero + jnp.inf, zero > 0, jnp.zeros((), int)),
    )
    return jnp.where(found, jnp.sign(target) * distance, jnp.nan)


def _leading(values: np.ndarray, batch: Array) -> np.ndarray:
    return values.reshape(-1, *[1] * batch.ndim)


@functools.cache
def _hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule for integrals over the whole line, scaled so that its nodes run from 0 to 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    width = nodes[-1] - nodes[0]
    return (nodes - nodes[0]) / width, weights * np.exp(nodes**2 / 2) / width
