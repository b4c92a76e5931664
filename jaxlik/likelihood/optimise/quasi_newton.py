"""The fall-back for a fit that Newton's method could not finish: L-BFGS, from optax.

It needs no second derivative, and moves in coordinates that have no bounds.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.likelihood.objective import Data, Objective

_MOST_STEPS = 500
_FLAT = 1e-9


def ascend(objective: Objective, start: Array, held: Array, scale: Array, data: Data) -> Array:
    """A point near a maximum, with the `held` coordinates as at `start`."""
    import optax

    space = objective.space
    has_lower, has_upper = np.isfinite(space.lower), np.isfinite(space.upper)
    lower, upper = np.where(has_lower, space.lower, 0.0), np.where(has_upper, space.upper, 0.0)
    margin = 1e-3 * jnp.where(has_lower & has_upper, upper - lower, scale)
    below, above = jnp.maximum(start - lower, margin), jnp.maximum(upper - start, margin)

    def place(moved: Array) -> Array:
        growth = jnp.exp(jnp.where(space.has_bound, moved, 0.0))
        between = lower + (upper - lower) * below * growth / (below * growth + above)
        theta = jnp.select(
            [has_lower & has_upper, has_lower, has_upper],
            [between, lower + below * growth, upper - above * growth],
            start + scale * moved,
        )
        return jnp.where(held, start, theta)

    def loss(moved: Array) -> Array:
        loglik = objective.loglik(place(moved), data)
        return jnp.where(jnp.isfinite(loglik), -loglik, jnp.inf)

    solver = optax.lbfgs()

    def step(carry: Any) -> Any:
        moved, state, _, count = carry
        value, gradient = jax.value_and_grad(loss)(moved)
        change, state = solver.update(
            gradient, state, moved, value=value, grad=gradient, value_fn=loss
        )
        improves = loss(moved + change) < value
        steepness = jnp.where(improves, jnp.max(jnp.abs(gradient)), 0.0)
        return jnp.where(improves, moved + change, moved), state, steepness, count + 1

    origin = jnp.zeros_like(start)
    initial = (origin, solver.init(origin), jnp.asarray(jnp.inf, float), jnp.zeros((), int))
    return place(lax.while_loop(lambda c: (c[2] > _FLAT) & (c[3] < _MOST_STEPS), step, initial)[0])
