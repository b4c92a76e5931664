"""Adaptive Gauss–Hermite quadrature that follows the integrand's skewness as well as its width.

The usual adaptive rule puts its nodes at mode + t * scale, and converges slowly on an integrand
with one steep side. Here node t goes where the integrand has fallen by the factor exp(-t^2 / 2),
so that the rule has only the slope of that map left to integrate.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

__all__ = ["adaptive_hermite"]

# The error left by a Newton step is about the square of the step.
_LAST_STEP = 1e-5
_MOST_STEPS = 100


def adaptive_hermite(
    drop: Callable[[Array], tuple[Array, Array]], scale: Array, count: int
) -> tuple[Array, Array]:
    """Nodes x and weights w for which sum(w * f(x)) is the integral of f exp(-drop) / sqrt(2 pi).

    `drop(x)` gives, elementwise, the fall of a log-density from its one mode at 0 and the
    derivative of that fall. `scale` is the second derivative at 0 to the power -1/2. The `count`
    nodes, an even number, go on a new last axis of `scale`. Weights are NaN where a node was not
    found. Reverse-mode differentiation does not pass through the search for the nodes.
    """
    standard, weights = _hermite_rule(count)
    side, target = np.sign(standard), np.abs(standard)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        distance, inside, outside, _, steps = state
        fall, slope = drop(side * distance)
        root = jnp.sqrt(2 * fall)
        short = root < target
        inside, outside = jnp.where(short, distance, inside), jnp.where(short, outside, distance)
        newton = jnp.minimum(distance + (target - root) * root / (side * slope), 4 * distance)
        # Newton's method creeps down an exponential wall, and can cycle on a bend.
        trusted = (newton >= inside) & (newton <= outside) & (root < 8 * target)
        following = jnp.where(trusted, newton, (inside + outside) / 2)
        last = (root > 0) & (jnp.abs(root - target) < _LAST_STEP * target)
        return jnp.where(last, newton, following), inside, outside, jnp.all(last), steps + 1

    first = scale[..., None] * target
    distance, _, _, found, _ = lax.while_loop(
        lambda state: ~state[3] & (state[4] < _MOST_STEPS),
        improve,
        (first, jnp.zeros_like(first), jnp.full_like(first, jnp.inf), jnp.array(False), 0),
    )
    nodes = side * distance
    return nodes, jnp.where(found, weights * standard / drop(nodes)[1], jnp.nan)


@functools.cache
def _hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule for a standard normal variable."""
    if count < 2 or count % 2:
        raise ValueError(f"count must be even, so that no node lies on the mode; got {count}")
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
