"""Moving a point onto smooth constraints."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlik.compiler.batching import choose
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import factor, solve
from jaxlik.numerics.shapes import Mask, Number, Vector

Constrained = Callable[[Vector], Array]  # from theta to the k values that are held

_PROJECTION_STEPS = 300


def project(
    function: Constrained,
    target: Array,
    theta: Vector,
    bounds: Bounds,
    scale: Vector,
    stuck: Mask,
    slack: float | Number,
) -> Array:
    """A nearby point where `function` is `target`, by damped Newton steps; NaN if there is none.

    If the steps stall, a point within `slack` times `scale` of the constraint will do.
    """
    derive = jax.jacrev(function)

    def settled(theta: Array, of_size: float, of_error: float | Number) -> Array:
        sway = jnp.abs(derive(theta)) * (of_size * jnp.abs(theta) + of_error * scale)
        sway = jnp.sum(jnp.where(jnp.isfinite(sway), sway, 0.0), axis=1)
        return jnp.all(jnp.abs(function(theta) - target) <= of_size * jnp.abs(target) + sway)

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        theta, length, steps = carry
        return ~settled(theta, 4e-16, 1e-18) & (length > 1e-12) & (steps < _PROJECTION_STEPS)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, length, steps = carry
        miss, slopes = target - function(theta), derive(theta)

        def shortest_step(fixed: Mask) -> Array:
            directions = jnp.where(fixed, 0.0, slopes * scale**2)
            gram = jnp.sum(directions[:, None] * slopes, axis=-1)
            shares = miss / gram[0] if len(miss) == 1 else solve(factor(gram), miss)
            return jnp.sum(shares[:, None] * directions, axis=0)

        upward = shortest_step(stuck) > 0
        blocked = jnp.where(upward, bounds.at_upper(theta), bounds.at_lower(theta))
        moved = jnp.clip(theta + length * shortest_step(stuck | blocked), *bounds.reachable(theta))
        units = jnp.sum(jnp.abs(slopes) * scale, axis=1)
        closer = jnp.sum(jnp.abs(target - function(moved)) / units) < jnp.sum(jnp.abs(miss) / units)
        length = jnp.where(closer, jnp.minimum(1.0, 4 * length), length / 4)
        return choose(closer, moved, theta), length, steps + 1

    start = (jnp.asarray(theta), jnp.ones(()), jnp.zeros((), int))
    reached = lax.while_loop(unsettled, improve, start)[0]
    return jnp.where(settled(reached, 1e-12, slack), reached, jnp.nan)
