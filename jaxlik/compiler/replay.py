"""Runs a user's function from its trace, which nothing that happens later in Python can change."""

import contextlib
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxlik.compiler.traces import Place, equations, rebuilt
from jaxlik.compiler.unrolling import keep_products_with_zero
from jaxlik.errors import InputError

# JAX traces a hand-written derivative only when it needs it. So many orders are traced at once.
_ORDERS_OF_A_FORWARD_RULE = 4
_ORDERS_OF_A_REVERSE_RULE = 2


class Replay:
    """A function from arrays to a list of arrays. It has its own copy of every constant.

    A `jax.custom_vjp` has no forward derivative. A function with one gets it from its Jacobian,
    which reverse differentiation gives exactly, and so on for each further order.
    """

    def __init__(
        self,
        name: str,
        trace: ClosedJaxpr,
        parameters: Collection[int],
        order: int = 0,
    ) -> None:
        """`parameters` are the positions of the inputs in which it is usually differentiated.

        A Jacobian of a function that has a reverse rule knows its `order`.
        """
        self._name, self._parameters, self._order = name, frozenset(parameters), order
        self.trace = rebuilt(trace, constant=_own_copy)
        self.derived = list(_forward_rules(self.trace, _ORDERS_OF_A_FORWARD_RULE))
        self._run: Callable[..., list[Array]] = jaxpr_as_fun(self.trace)
        self._jacobians: dict[frozenset[int], Replay] = {}
        names = (each.primitive.name for each in equations(self.trace))
        self._has_reverse_rule = "custom_vjp_call" in names
        if self._has_reverse_rule or order:
            with_rule = jax.custom_jvp(lambda *inputs: jaxpr_as_fun(self.trace)(*inputs))
            with_rule.defjvp(self._forward_derivative, symbolic_zeros=True)
            self._run = with_rule
            if order < _ORDERS_OF_A_REVERSE_RULE and parameters:
                with contextlib.suppress(InputError):  # it is raised if the derivative is needed
                    jacobian = self._jacobian(self._parameters)
                    self.derived += [jacobian.trace, *jacobian.derived]

    def __call__(self, *inputs: Any) -> list[Array]:
        keep_products_with_zero(jaxpr_as_fun(self.trace), *inputs)
        return self._run(*inputs)

    @property
    def holds_users_traces(self) -> bool:
        """Whether JAX may keep a part of it in a cache, as it does for a function under `jit`."""
        return any(map(_holds_users_trace, equations(self.trace)))

    def _jacobian(self, moving: frozenset[int]) -> "Replay":
        """It gives one block for each result and each of the `moving` inputs, result by result."""

        def in_floats(*inputs: Array) -> list[Array]:
            return [jnp.asarray(each, float) for each in jaxpr_as_fun(self.trace)(*inputs)]

        if moving not in self._jacobians:
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in self.trace.in_avals]
            jacobian = jax.jacrev if self._has_reverse_rule else jax.jacfwd
            try:
                trace = jax.make_jaxpr(jacobian(in_floats, tuple(sorted(moving))))(*shapes)
            except (TypeError, ValueError, NotImplementedError) as error:
                raise InputError(
                    f"{self._name} holds a jax.custom_vjp whose rules JAX cannot differentiate, "
                    "and jaxlik needs second derivatives. Write its forward and backward rules in "
                    "jax.numpy, with any loop or callback inside the function itself, or use "
                    f"jax.custom_jvp. JAX says: {str(error).splitlines()[0]}"
                ) from error
            self._jacobians[moving] = Replay(self._name, trace, moving, self._order + 1)
        return self._jacobians[moving]

    def _forward_derivative(
        self, inputs: tuple[Array, ...], changes: tuple[Array | SymbolicZero, ...]
    ) -> tuple[list[Array], list[Any]]:
        moved = {i: each for i, each in enumerate(changes) if not isinstance(each, SymbolicZero)}
        moved = {i: each for i, each in moved.items() if each.dtype != jax.dtypes.float0}
        moving, results = self._parameters.union(moved), self._run(*inputs)
        blocks = iter(self._jacobian(moving)._run(*inputs))

        def change_of(result: Array) -> Any:
            total = jnp.zeros(np.shape(result))
            for position, block in zip(sorted(moving), blocks, strict=False):
                if position in moved:
                    axes = tuple(range(total.ndim, np.ndim(block)))
                    total += jnp.sum(block * moved[position], axis=axes)
            if jnp.issubdtype(dtype := jnp.result_type(result), jnp.floating):
                return total.astype(dtype)
            return np.zeros(total.shape, jax.dtypes.float0)

        return results, [change_of(result) for result in results]


def _own_copy(constant: Any) -> Any:
    """JAX shares a NumPy array's memory, which its owner may overwrite."""
    if isinstance(constant, jax.core.Tracer) or not isinstance(constant, np.ndarray | jax.Array):
        return constant
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.extended)
    return constant if is_key or jax.typeof(constant).weak_type else np.array(constant)


def _forward_rules(trace: ClosedJaxpr, orders: int) -> Iterator[ClosedJaxpr]:
    """Traces each `jax.custom_jvp` rule of the user's, after which JAX keeps that trace."""
    for equation in equations(trace) if orders else ():
        if equation.primitive.name != "custom_jvp_call":
            continue
        rule = equation.params["jvp_jaxpr_fun"]
        if not (_is_the_users(rule) or _holds_users_trace(equation)):
            continue
        none_is_zero = [False] * (len(equation.invars) - equation.params["num_consts"])
        try:
            body, constants, _ = rule.call_wrapped(*none_is_zero)
        except Exception:  # a rule may refuse an order, which JAX reports if it is ever needed
            continue
        constants[:] = map(_own_copy, constants)
        yield (traced := rebuilt(ClosedJaxpr(body, constants), constant=_own_copy))
        yield from _forward_rules(traced, orders - 1)


def _holds_users_trace(equation: JaxprEqn) -> bool:
    return any(map(_is_the_users, jaxprs_in_params(equation.params)))


def _is_the_users(traced: object) -> bool:
    return Place.of_traced(traced).is_the_users
