"""The operations of JAX that the compiler knows, each with all of its parameters.

Only these may be rewritten. Another operation, or a parameter that a later release of JAX adds,
leaves the function to JAX, which is slower and never wrong.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# XLA makes straight code of these.
ELEMENTWISE = _names(
    """abs acos acosh add and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    convert_element_type cos cosh cospi digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul ne neg not
    one_minus_square or polygamma polynomial pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sinpi sqrt square sub tan tanh xor"""
)
# These are elementwise too, but XLA makes loops or long series of them.
ELEMENTWISE_SERIES = _names(
    "bessel_i0e bessel_i1e igamma igamma_grad_a igammac regularized_incomplete_beta zeta"
)
REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_prod": lax.mul_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}
REARRANGEMENTS = _names(
    "broadcast_in_dim concatenate reshape slice split squeeze stack transpose unstack"
)

# Once a function has been differentiated, these only run the trace in the parameter named.
CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}

_SCATTER = "dimension_numbers indices_are_sorted mode unique_indices update_consts update_jaxpr"
_OWN_PARAMETERS = {
    **dict.fromkeys([*ELEMENTWISE, *ELEMENTWISE_SERIES], "accuracy"),
    **dict.fromkeys(REDUCTIONS, "axes"),
    **dict.fromkeys(["add_any", "copy", "dynamic_update_slice", "stop_gradient"], ""),
    "argmax": "axes index_dtype",
    "argmin": "axes index_dtype",
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "convert_element_type": "new_dtype weak_type",
    "cumsum": "axis reverse",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "custom_vmap_call": "call in_tree out_tree rule",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "empty": "dtype shape",
    "empty2": "dtype memory_space",
    "gather": "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "jit": """compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr
        keep_unused name out_layouts out_shardings""",
    "pad": "padding_config",
    "platform_index": "platforms",
    "polynomial": "unroll",
    "remat2": "differentiated jaxpr policy prevent_cse",
    "reshape": "dimensions new_sizes",
    "rev": "dimensions",
    "round": "rounding_method",
    "scatter": _SCATTER,
    "scatter-add": _SCATTER,
    "slice": "limit_indices start_indices strides",
    "split": "axis sizes",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "unstack": "axis",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_PARAMETERS = {name: _names(text) for name, text in _OWN_PARAMETERS.items()}

# Many operations take these, which mean nothing while they are not set.
_OPTIONAL = _names("out_dtype out_sharding sharding")


def is_known(equation: JaxprEqn) -> bool:
    """Whether the compiler knows what `equation` computes, from its operation and its settings."""
    name, params = equation.primitive.name, equation.params
    if name not in _PARAMETERS or equation.effects:
        return False
    others = params.keys() - _PARAMETERS[name]
    if not all(key in _OPTIONAL and _is_unset(params[key]) for key in others):
        return False
    match name:
        case "dot_general":
            return _is_plain_product(equation)
        case "scatter":  # `x.at[i].apply(f)` is a scatter that holds f
            return params["update_jaxpr"] is None
        case "broadcast_in_dim":
            return list(params["broadcast_dimensions"]) == sorted(params["broadcast_dimensions"])
        case "bitcast_convert_type":
            return len({dtype.itemsize for dtype in dtypes_of(equation)}) == 1
    return True


def dtypes_of(equation: JaxprEqn) -> list[Any]:
    """Of its operands, and then of its results."""
    return [getattr(each.aval, "dtype", None) for each in (*equation.invars, *equation.outvars)]


def _is_unset(value: Any) -> bool:
    return value is None or (hasattr(value, "mesh") and value.mesh.empty)


def _is_plain_product(equation: JaxprEqn) -> bool:
    """A sum of products in the one type of its operands and its result."""
    first, *others = dtypes_of(equation)
    precision = equation.params["precision"]
    names_no_algorithm = precision is None or isinstance(precision, tuple)
    is_number = first == np.float64 or np.issubdtype(first, np.integer)
    return names_no_algorithm and is_number and all(each == first for each in others)


def rearrange(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> Any:
    """One of the `REARRANGEMENTS`, on NumPy's arrays of any type."""
    first, params = operands[0], equation.params
    match equation.primitive.name:
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
            aligned = [sizes.get(axis, 1) for axis in range(len(params["shape"]))]
            return np.broadcast_to(first.reshape(aligned), params["shape"])
        case "squeeze":
            return first.squeeze(tuple(params["dimensions"]))
        case "reshape":
            ordered = first.transpose(params["dimensions"] or range(first.ndim))
            return ordered.reshape(params["new_sizes"])
        case "transpose":
            return first.transpose(params["permutation"])
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            return first[*map(slice, params["start_indices"], params["limit_indices"], strides)]
        case "concatenate":
            return np.concatenate(operands, params["dimension"])
        case "stack":
            return np.stack(operands, params["axis"])
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
    return list(np.moveaxis(first, params["axis"], 0))  # unstack
