"""One data set's likelihood, as functions of the parameters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.calls import user_call
from jaxlik.errors import InputError
from jaxlik.inference.engine import Engine
from jaxlik.likelihood.objective import Data
from jaxlik.models.custom import NEEDS_MORE


class Likelihood:
    """The log-likelihood and what differentiation derives from it; from `model.likelihood`.

    Each `theta` is a mapping by name, or a vector in the order of `names`. Every method works
    under `jax.jit` and `jax.vmap`, and gives NaN where the model has no distribution.
    """

    def __init__(self, engine: Engine, data: Data) -> None:
        self._engine, self._data = engine, data

    @property
    def names(self) -> tuple[str, ...]:
        """The elements of theta, in order."""
        return self._engine.space.labels

    def loglik(self, theta: Any) -> Array:
        """The log-likelihood, with all its constants."""
        return self._call("loglik", theta)

    def score(self, theta: Any) -> Array:
        """The gradient of the log-likelihood."""
        return self._call("score", theta)

    def observed_information(self, theta: Any) -> Array:
        """Minus the Hessian of the log-likelihood."""
        return self._call("observed", theta)

    def expected_information(self, theta: Any) -> Array:
        """The covariance of the score."""
        return self._call("expected", theta)

    def skovgaard(self, theta_hat: Any, theta_tilde: Any) -> tuple[Array, Array]:
        """Skovgaard's S and q, both covariances under `theta_hat`.

        S[j, k] is that of score j at `theta_hat` with score k at `theta_tilde`; q[j] is that of
        score j at `theta_hat` with loglik(theta_hat) - loglik(theta_tilde).
        """
        return self._call("skovgaard", theta_hat, theta_tilde)

    @user_call()
    def sample(self, key: Array, theta: Any) -> Array:
        """New outcomes drawn at `theta` with the same covariates; `key` is a JAX random key.

        They are NaN where the data's were not observed.
        """
        drawn = self._engine.compiled["sample"](key, self._pack(theta), self._data)
        observed = self._data.observed
        return drawn if observed is None else jnp.where(observed, drawn, jnp.nan)

    @user_call()
    def _call(self, name: str, *thetas: Any) -> Any:
        if name in ("expected", "skovgaard") and not self._engine.expectations.available:
            raise InputError(NEEDS_MORE)
        return self._engine.compiled[name](*map(self._pack, thetas), self._data)

    def _pack(self, theta: Any) -> Any:
        if isinstance(theta, np.ndarray):
            return self._engine.space.pack(theta, xp=np)
        return self._engine.space.pack(theta)

    def __repr__(self) -> str:
        return f"Likelihood({', '.join(self.names)}; {len(self._data.y)} units)"
