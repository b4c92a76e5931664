"""Any family, from a log-density and whatever else is known of it."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.absorbing import with_absorption
from jaxlik.errors import InputError
from jaxlik.models import integral_derivatives
from jaxlik.models.expectations import (
    BY_QUADRATURE,
    CLOSED_FORM,
    UNAVAILABLE,
    Expectations,
    by_draws,
    on_moving_support,
)
from jaxlik.models.family import Family, Unit, Values, evaluate, plain, refuse_first
from jaxlik.models.integration import Integrator
from jaxlik.models.parameters import Named
from jaxlik.models.support import Support, WholeNumbers
from jaxlik.notes import Note

# Keeps these draws apart from those of a simulation study that has the same seed.
_PURPOSE = 0x4B

_REMEDY = "give the CustomModel `support=` (for a scalar outcome) or `sample=`"
NEEDS_MORE = f"a log-density alone gives no expectations; {_REMEDY}"


@dataclass(frozen=True)
class Custom(Family):
    """K is the user's own if there is one, else by quadrature, else by the sampler's draws."""

    logpdf: Callable[[Any, Any, Any], Any]
    sampler: Callable[[Any, Any, Any], Any] | None
    expected_logpdf: Callable[[Any, Any, Any], Any] | None
    support: Support | None
    draws: int
    seed: int
    mask: str | None = None
    check_support: bool = True
    support_moves: bool = False

    @property
    def expectations(self) -> Expectations:
        return on_moving_support(self._as_given) if self.support_moves else self._as_given

    def with_moving_support(self) -> Family | None:
        # Only at whole numbers may the density of a count be called.
        if isinstance(self.support, WholeNumbers) or not self.check_support:
            return None
        return replace(self, check_support=False, support_moves=True)

    @property
    def _as_given(self) -> Expectations:
        if self.expected_logpdf is not None:
            return CLOSED_FORM
        if self.support is not None:
            return BY_QUADRATURE
        return UNAVAILABLE if self.sampler is None else by_draws(self.draws)

    @property
    def allows_infinite_outcomes(self) -> bool:
        return self.support is None

    @property
    def can_sample(self) -> bool:
        return self.sampler is not None or self.support is not None

    @property
    def has_own_sampler(self) -> bool:
        return self.sampler is not None

    def loglik(self, p: Values, unit: Unit) -> Array:
        logpdf = functools.partial(_scalar, "logpdf(p, x, y)", self.logpdf, p, unit.x)
        if unit.y.size == 1:
            return _if_observed(unit, logpdf(unit.y))
        # The outcome may be an interval that begins at 0 or ends at infinity.
        return _if_observed(unit, with_absorption(logpdf, unit.y))

    def expected_loglik(self, truth: Values, p: Values, unit: Unit) -> Array:
        if self.expected_logpdf is not None:
            name = "expected_logpdf(truth, p, x)"
            return _if_observed(unit, _scalar(name, self.expected_logpdf, truth, p, unit.x))
        if self.support is not None:
            logpdf = functools.partial(self._scalar_logpdf, unit.y.shape)
            found = integral_derivatives.expected_loglik(logpdf, self.support, truth, p, unit.x)
            return _if_observed(unit, found)
        if self.sampler is None:
            raise InputError(NEEDS_MORE)

        # Weights on fixed draws, whose derivative in `truth` is the centred score.
        outcomes = self.outcomes(Named("parameter", lax.stop_gradient(dict(truth))), unit)

        def logliks(at: Values) -> Array:
            return jax.vmap(lambda y: self.loglik(at, unit._replace(y=y)))(outcomes)

        at_truth = logliks(truth)
        weights = jnp.exp(at_truth - lax.stop_gradient(at_truth))
        return jnp.sum(weights * logliks(p)) / jnp.sum(weights)

    def outcomes(self, p: Values, unit: Unit) -> Array:
        """The unit's Monte Carlo draws, which use the same random numbers at every `p`."""
        key = jax.random.fold_in(jax.random.key(self.seed), _PURPOSE)
        keys = jax.random.split(jax.random.fold_in(key, unit.stream), self.draws)
        return jax.vmap(lambda key: self.sample(key, p, unit))(keys)

    def outcome(self, p: Values, x: Values) -> Array:
        return jnp.zeros(()) if self.support else self._draw(jax.random.key(0), p, x)

    def sample(self, key: Array, p: Values, unit: Unit) -> Array:
        if self.sampler is None and self.support is not None:
            logpdf = functools.partial(self._scalar_logpdf, unit.y.shape)
            share = jax.random.uniform(key, dtype=float)
            outcome = integral_derivatives.quantile(logpdf, self.support, p, unit.x, share)
        else:
            outcome = self._draw(key, p, unit.x)
        if outcome.size != unit.y.size:
            raise InputError(
                f"sample(key, p, x) returned shape {outcome.shape}, but each unit of y has shape "
                f"{unit.y.shape}; it draws one unit"
            )
        return outcome.reshape(unit.y.shape)

    def moments(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        if self.support is not None:
            mean, variance = self._integrator(unit).mean_and_variance(p)
            return mean[None], variance[None, None]
        drawn = self.outcomes(p, unit).reshape(self.draws, -1)
        centred = drawn - drawn.mean(axis=0)
        return drawn.mean(axis=0), centred.T @ centred / (self.draws - 1)

    def touch(self, p: Values, unit: Unit) -> None:
        if self.support is not None and unit.y.size > 1:
            raise InputError(
                f"support is for a scalar outcome, but each unit of y has shape {unit.y.shape}; "
                "give `sample` instead"
            )
        self.loglik(p, unit)
        if self.sampler is not None:
            self.sample(jax.random.key(0), p, unit)
        if self.expected_logpdf is not None:
            self.expected_loglik(p, p, unit)

    def describe(self, p: Values, unit: Unit) -> Mapping[str, Array]:
        described = {"logpdf": self.loglik(p, unit)}
        if self.support is not None and not self.support_moves:
            described |= self._integrator(unit).diagnose(p, unit.y.reshape(()))
        return described

    def check(self, described: Mapping[str, np.ndarray], y: np.ndarray, where: str) -> None:
        def refuse(bad: np.ndarray, message: str) -> None:
            refuse_first(
                bad,
                lambda i: message.format(
                    unit=f"for unit {i} (counting from 0)",
                    where=where,
                    y=plain(y[i]),
                    **{name: values[i] for name, values in described.items()},
                ),
            )

        if self.support is not None:
            fault = f"y is {{y}} {{unit}}, but this support needs {self.support.described}"
            refuse(~self.support.contains(y), fault)
        refuse(
            ~np.isfinite(described["logpdf"]),
            "logpdf(p, x, y) is {logpdf} {unit} {where}, where y is {y}",
        )
        if "accurate" in described:
            refuse(
                described["accurate"] & described["missed"],
                "quadrature does not find the density's mass around y = {y} {unit} {where}: its "
                "modes are too far apart for their widths. Give `sample` in place of `support`",
            )
            refuse(
                described["accurate"] & described["drifts"],
                "exp(logpdf) does not integrate to a constant over the support: its integral is "
                "{total:.6g} {unit} {where}, and changes with the parameters. Look for a missing "
                "normalising term, the wrong support, censoring, or a range that depends on a "
                "parameter. If the density has narrow modes far apart, give `sample` instead",
            )

    def cautions(self, described: Mapping[str, np.ndarray]) -> list[Note]:
        if self.support_moves:
            return []
        if not self.expectations.available:
            text = (
                "The model is a log-density alone, so the standard errors come from the observed "
                f"information, and r is not corrected. For r*, {_REMEDY}."
            )
            return [Note("log_density_alone", (), text)]
        if self.support is None or described["accurate"].all():
            return []
        text = (
            f"Quadrature is not accurate for unit {np.argmin(described['accurate'])} (counting "
            "from 0) at the estimate, so nothing that needs it is given. The density may have no "
            "finite integral or information, or logpdf may lose its digits: write it in logarithms "
            "throughout, centre y, or give `sample` in place of `support`."
        )
        return [Note("quadrature_inaccurate", (), text)]

    def check_observed(self, observed: np.ndarray) -> None:
        seen = observed.reshape(len(observed), -1)
        if np.any(seen.any(axis=1) & ~seen.all(axis=1)):
            raise InputError(
                "a CustomModel's unit must be observed whole or not at all: jaxlik cannot "
                "integrate part of an outcome out of logpdf. Pass the mask as a covariate, with "
                "any number in y's gaps, and write the marginal density"
            )

    def _integrator(self, unit: Unit) -> Integrator:
        assert self.support is not None
        return Integrator(
            lambda p, y: self._scalar_logpdf(unit.y.shape, p, unit.x, y), self.support
        )

    def _scalar_logpdf(self, shape: tuple[int, ...], p: Values, x: Values, y: Array) -> Array:
        """The user's function gets the number `y` in the `shape` of a unit's outcome."""
        return _scalar("logpdf(p, x, y)", self.logpdf, p, x, y.reshape(shape))

    def _draw(self, key: Array, p: Values, x: Values) -> Array:
        if self.sampler is None:
            raise InputError(f"this CustomModel has no `sample`, so it cannot draw data; {_REMEDY}")
        return evaluate("sample(key, p, x)", self.sampler, key, p, x)


def _if_observed(unit: Unit, value: Array) -> Array:
    """0 for a unit that is not observed, and NaN for one that a generator left observed in part."""
    if unit.observed is None:
        return value
    return jnp.where(jnp.all(unit.observed), value, jnp.where(jnp.any(unit.observed), jnp.nan, 0))


def _scalar(name: str, function: Callable[..., Any], *arguments: Any) -> Array:
    value = evaluate(name, function, *arguments)
    if value.size != 1:
        raise InputError(
            f"{name} returned shape {value.shape}; it must give one number for one unit"
        )
    return value.reshape(())
