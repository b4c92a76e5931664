"""Accurate small-sample likelihood inference by automatic differentiation."""

import jax

from jaxlik.errors import InputError, JaxlikWarning

# r* divides a small difference of log-likelihoods by r; single precision cannot carry it.
jax.config.update("jax_enable_x64", True)

__all__ = [
    "InputError",
    "JaxlikWarning",
]
