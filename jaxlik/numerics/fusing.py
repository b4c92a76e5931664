"""Asks XLA's CPU compiler to make one routine of a function of small arrays.

Otherwise each of the function's many tiny loops is compiled and scheduled apart, which costs
several times more than the arithmetic. The request changes no result and no other device's code.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxlik.numerics.unrolling import ELEMENTWISE, REDUCTIONS

T = TypeVar("T")

# XLA hands sums and products from these sizes on to a library, which one routine cannot call.
_LARGEST_SUM = 4000
_LARGEST_PRODUCT = 64

_PLAIN = ELEMENTWISE | frozenset(
    """add_any argmax broadcast_in_dim concatenate cond copy custom_jvp_call dynamic_slice
    dynamic_update_slice gather iota jit pad reshape rev scan slice split squeeze stack
    stop_gradient transpose unstack while""".split()  # noqa: SIM905
)


def as_one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, as one routine if it holds nothing but small, plain arithmetic."""
    called = jax.jit(function)
    if not _is_plain(called.trace(*arguments).jaxpr.jaxpr):
        return called(*arguments)

    def hinted(*arguments: Any) -> T:
        return set_xla_metadata(called(*arguments), xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(*arguments, cpu=hinted, default=called)


def _is_plain(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in REDUCTIONS or name == "dot_general":
            limit = _LARGEST_SUM if name in REDUCTIONS else _LARGEST_PRODUCT
            if any(variable.aval.size > limit for variable in equation.invars):
                return False
        elif name not in _PLAIN or not all(map(_is_plain, jaxprs_in_params(equation.params))):
            return False
    return True
