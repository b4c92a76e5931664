"""Forward derivatives that spare a large unit's matrices the parameters that leave them alone.

JAX skips the arithmetic for a direction only if it can see, while tracing, that the direction is
zero. So theta goes in twice: once for the parameters that reach a matrix, once for the rest.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal

from jaxlik.models.parameters import Named, ParameterSpace


@functools.partial(jax.tree_util.register_dataclass, data_fields=["halves"], meta_fields=["first"])
@dataclass(frozen=True)
class TwiceTheta:
    halves: tuple[Array, Array]
    first: frozenset[str]  # the parameters that are read from the first half


Theta = Array | TwiceTheta


def unpack(space: ParameterSpace, theta: Theta) -> Named:
    if not isinstance(theta, TwiceTheta):
        return space.unpack(theta)
    first, second = map(space.unpack, theta.halves)
    return Named("parameter", {n: first[n] if n in theta.first else second[n] for n in first})


def value_and_gradient(function: Callable[[Theta], Array], theta: Theta) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(function)(theta)
    return value, functools.reduce(jnp.add, jax.tree.leaves(gradient))


def jacobian(
    function: Callable[[Theta], tuple[Array, Any]],
    theta: Array,
    space: ParameterSpace,
    costly: Collection[str],
) -> tuple[Array, Any]:
    """`jax.jacfwd(function, has_aux=True)(theta)`, with the `costly` parameters taken apart."""
    if not 0 < len(costly) < len(space.places):
        return jax.jacfwd(function, has_aux=True)(theta)
    in_first, names = np.zeros(space.size, bool), frozenset(costly)
    for name in names:
        in_first[space.places[name]] = True

    def columns(moving: Callable[[Array], tuple[Array, Array]], rows: np.ndarray) -> Any:
        def along(direction: Array) -> Any:
            moved = lambda at: function(TwiceTheta(moving(at), names))  # noqa: E731
            return jax.jvp(moved, (theta,), (direction,), has_aux=True)[1:]

        return jax.vmap(along, out_axes=(-1, None))(jnp.asarray(np.eye(space.size)[rows]))

    first, aux = columns(lambda at: (at, theta), in_first)
    second, _ = columns(lambda at: (theta, at), ~in_first)
    order = np.argsort(np.argsort(~in_first, kind="stable"))
    return jnp.concatenate([first, second], axis=-1)[..., order], aux


def reaching_matrices(describe: Callable[[Named], Any], p: Named) -> list[str]:
    """The parameters on which any matrix among `describe(p)` may depend."""
    jaxpr = jax.make_jaxpr(
        lambda *values: describe(Named("parameter", dict(zip(p, values, strict=True))))
    )(*p.values()).jaxpr
    needed = _inputs_needed(jaxpr, [getattr(out.aval, "ndim", 0) > 2 for out in jaxpr.outvars])
    return [name for name, is_needed in zip(p, needed, strict=True) if is_needed]


def _inputs_needed(jaxpr: Jaxpr, wanted: list[bool]) -> list[bool]:
    """For the `wanted` results. A call is looked into, since it holds a value with its slope."""
    needed = _variables(jaxpr.outvars, wanted)
    for equation in reversed(jaxpr.eqns):
        if not any(results := [each in needed for each in equation.outvars]):
            continue
        read = [True] * len(equation.invars)
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            read = _inputs_needed(getattr(inner, "jaxpr", inner), results)
        needed |= _variables(equation.invars, read)
    return [each in needed for each in jaxpr.invars]


def _variables(atoms: Sequence[Any], chosen: list[bool]) -> set[Any]:
    return {each for each in itertools.compress(atoms, chosen) if not isinstance(each, Literal)}
