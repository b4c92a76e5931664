"""S and q by Monte Carlo, for a batch.

All data sets use the same random numbers, which are therefore made once. Each unit of each data
set then takes a lane of the scalar compiler, which adds up over the unit's draws.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlik.compiler.batching import Batch, UnitTable
from jaxlik.compiler.packing import Packed
from jaxlik.compiler.unrolling import across_units
from jaxlik.likelihood.objective import Data, Objective


def drawn_covariances(
    objective: Objective, run: Batch, hat: Array, tilde: Array, wanted: Array, data: Data
) -> Packed:
    """`Objective.skovgaard` of each `wanted` data set, over the draws that `model.fit` takes."""
    (count, units), size = data.y.shape[:2], objective.space.size
    draws = objective.family.expectations.draws

    def moments(given: tuple[Array, Array, Data], outcomes: Array) -> Any:
        *thetas, unit = given
        alone = jax.tree.map(lambda array: array[None], unit)
        (here, score), (there, other) = (
            jax.tree.map(lambda a: a[0], objective.score_each(theta, outcomes[None], alone))
            for theta in thetas
        )
        values = jnp.concatenate([other, (here - there)[:, None]], axis=1)
        terms = (score, values, score[:, :, None] * values[:, None])
        return across_units(tuple(term.sum(axis=0) for term in terms))

    def covariances() -> Array:
        outcomes = jax.vmap(objective.outcomes)(hat, data)
        outcomes, each_unit = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (outcomes, data))
        packed = Packed.of(outcomes, 2)
        table = UnitTable(Packed(packed.rows.mT, packed.layout), draws)
        *thetas, lanes = (jnp.repeat(each, units, axis=0) for each in (hat, tilde, wanted))
        sums = run.apply(moments, lanes, [Packed.of((*thetas, each_unit))], table)
        score, values, products = (each / draws for each in sums.unpack())
        centred = products - score[:, :, None] * values[:, None]
        return centred.reshape(count, units, size, size + 1).sum(axis=1)

    both = lax.cond(jnp.any(wanted), covariances, lambda: jnp.zeros((count, size, size + 1)))
    return Packed.of((both[..., :size], both[..., size]))
