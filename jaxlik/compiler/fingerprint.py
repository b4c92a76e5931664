"""A digest of what a traced function computes: its operations, its shapes and its constants."""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxlik.compiler.traces import Place

# The operations that have a hand-written derivative, and the parameter that holds it.
_DERIVATIVE_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}

# These run a jaxpr that they hold. Their other parameters are rules for transforming it.
_WRAPPERS = (*_DERIVATIVE_RULES, "custom_vmap_call")

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Fingerprint(NamedTuple):
    digest: str
    complete: bool  # false if the function calls Python code, which a digest cannot see into
    rules: frozenset[Place]  # of the hand-written derivatives in it


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """Of `function`, traced afresh at arguments of these shapes. It depends on JAX's release."""
    return of_trace(jax.make_jaxpr(lambda *given: function(*given))(*arguments))


def with_derivatives(function: Callable[..., Any], point: Any, *others: Any) -> Fingerprint:
    """`fingerprint`, which also covers the scalar `function`'s first two derivatives in `point`.

    Those follow from the function itself unless it has hand-written rules. Jaxlik's own are in the
    cache's digest of the source, and hold nothing that the function's trace does not show.
    """
    plain = fingerprint(function, point, *others)
    if all(rule.is_in_jaxlik for rule in plain.rules):
        return plain

    def derivatives(point: Any, *others: Any) -> Any:
        return jax.jvp(lambda at: jax.value_and_grad(function)(at, *others), (point,), (point,))

    return fingerprint(derivatives, point, *others)


def of_trace(traced: ClosedJaxpr) -> Fingerprint:
    reader = _Reader()
    reader.jaxpr(traced)
    return Fingerprint(reader.hash.hexdigest(), reader.complete, frozenset(reader.rules))


class _Reader:
    """A printed jaxpr would not do: it leaves out the values of arrays."""

    def __init__(self) -> None:
        self.hash, self.complete, self.rules = hashlib.sha256(), True, set[Place]()

    def text(self, text: str) -> None:
        self.hash.update(text.encode() + b"\0")

    def jaxpr(self, closed: Any) -> None:
        jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

        def variables(listed: Any) -> None:
            for variable in listed:
                if isinstance(variable, Literal):
                    self.array(variable.val)
                else:
                    self.text(f"{numbers.setdefault(variable, len(numbers))}")
                self.text(str(variable.aval))
            self.text(";")

        for constant in getattr(closed, "consts", ()):
            self.array(constant)
        variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.operation(equation.primitive.name, equation.params)
            variables(equation.invars)
            variables(equation.outvars)
        variables(jaxpr.outvars)

    def operation(self, name: str, params: Mapping[str, Any]) -> None:
        self.text(name)
        self.complete &= "callback" not in name
        if name in _DERIVATIVE_RULES:
            self.rules.add(Place.of_traced(params[_DERIVATIVE_RULES[name]]))
        for key, value in sorted(params.items()):
            if key != "name" and (name not in _WRAPPERS or hasattr(value, "eqns")):
                self.text(key)
                self.value(value)

    def value(self, value: Any) -> None:
        if hasattr(value, "eqns"):
            self.jaxpr(value)
        elif type(value).__name__ == "PRNGImpl" and value.seed.__module__.startswith("jax."):
            self.text(value.name)  # one of JAX's own generators, which its release decides
        elif isinstance(value, tuple | list):
            self.text(f"{len(value)} items")
            for item in value:
                self.value(item)
        elif isinstance(value, np.ndarray | jax.Array):
            self.array(value)
        else:
            text, addresses = _ADDRESS.subn("", repr(value))
            self.complete &= not addresses
            self.text(text)

    def array(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer):
            self.complete = False
            return
        if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self.text(f"{array.dtype}{array.shape}")
        self.hash.update(array.tobytes())
