"""K and the quantiles of a scalar outcome, with derivatives of every order.

An adaptive quadrature cannot be differentiated, so each derivative is an integral of its own. It
is NaN unless it is accurate, and unless Bartlett's identities hold up to its order: they fail at a
kink in the density, where differentiating under the integral misses a term.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxlik.models.family import Values
from jaxlik.models.integration import LARGEST_DRIFT, Integrator
from jaxlik.models.parameters import Named
from jaxlik.models.support import Rays, Support, WholeNumbers

LogPdf = Callable[[Values, Values, Array], Array]  # of (p, x, y)
Covariates = dict[str, Array]


def expected_loglik(logpdf: LogPdf, support: Support, truth: Values, p: Values, x: Values) -> Array:
    """K less its value at p = truth, which is minus the Kullback-Leibler divergence."""
    (a, unravel), (b, _) = ravel_pytree(dict(truth)), ravel_pytree(dict(p))
    density, covariates = _Density(logpdf, support, unravel), lax.stop_gradient(dict(x))
    fixed = lax.stop_gradient((dict(truth), dict(p)))
    first = density.integrator(covariates).first_derivatives(*fixed)
    return _derivative_of_k(density, _Orders(0, 0), a, b, covariates, first)


def quantile(logpdf: LogPdf, support: Support, p: Values, x: Values, share: Array) -> Array:
    """The outcome with this share of the distribution below it; NaN if that is not accurate."""
    theta, unravel = ravel_pytree(dict(p))
    if isinstance(support, WholeNumbers):  # a count stays put when a parameter moves a little
        theta = lax.stop_gradient(theta)
    density = _Density(logpdf, support, unravel)
    return support.outcome(_quantile(density, theta, lax.stop_gradient(dict(x)), share))


@dataclass(frozen=True, eq=False)
class _Density:
    """It holds no traced value, since JAX may call a derivative rule long after the function."""

    logpdf: LogPdf
    support: Support
    unravel: Callable[[Array], dict[str, Array]]

    def named(self, theta: Array) -> Named:
        return Named("parameter", self.unravel(theta))

    def integrator(self, x: Covariates) -> Integrator:
        return Integrator(lambda p, y: self.logpdf(p, Named("covariate", x), y), self.support)

    def log(self, theta: Array, x: Covariates, z: Array) -> Array:
        return self.integrator(x).log_density(self.named(theta), z)

    def ratio(self, theta: Array, x: Covariates, z: Array) -> Array:
        """1, but its derivatives in theta are the density's, over the density."""
        logs = self.log(theta, x, z)
        return jnp.exp(logs - lax.stop_gradient(logs))


class _Orders(NamedTuple):
    in_truth: int
    in_p: int


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative_of_k(
    density: _Density, orders: _Orders, a: Array, b: Array, x: Covariates, first: Array
) -> Array:
    """With the axes for a, the truth, before those for b.

    `first` holds those of first order in each, which are all that S, q and the information need.
    """
    if max(orders) <= 1:
        return first[slice(1, None) if orders.in_truth else 0, slice(-1) if orders.in_p else -1]
    return _higher_derivative_of_k(density, orders, a, b, x, first)


@functools.partial(jax.jit, static_argnums=(0, 1))  # the rules ask for each order many times
def _higher_derivative_of_k(
    density: _Density, orders: _Orders, a: Array, b: Array, x: Covariates, first: Array
) -> Array:
    def weighted_ratio(a: Array, b: Array, z: Array) -> Array:
        return density.ratio(a, x, z) * (density.log(b, x, z) - density.log(a, x, z))

    derivative = _differentiated(
        _differentiated(weighted_ratio, 0, orders.in_truth), 1, orders.in_p
    )
    identities = range(2, max(orders) + 1)
    # An entry that is 0 but for rounding cannot be found to a share of itself. So each is
    # integrated on top of its natural size, which the information gives.
    unit = jnp.sqrt(jnp.abs(jnp.diagonal(first[1:, :-1])))
    sizes = [_outer_power(unit, order).ravel() for order in (sum(orders), *identities)]

    def values(z: Array) -> Array:
        parts = [derivative(a, b, z)]
        parts += [_differentiated(density.ratio, 0, order)(a, x, z) for order in identities]
        return jnp.hstack([each.reshape(len(z), -1) for each in parts]) + jnp.concatenate(sizes)

    integrator, truth = density.integrator(x), density.named(a)
    integrals, absolute = integrator.integrals(truth, integrator.rays(truth), values)
    mass, entries = jnp.sum(integrals[:, 0]), len(sizes[0])
    means = jnp.sum(integrals[:, 1:], axis=0) / mass - jnp.concatenate(sizes)
    holds = jnp.abs(means) <= LARGEST_DRIFT * absolute[1:] / mass
    found = jnp.where(jnp.all(holds[entries:]), means[:entries], jnp.nan)
    return found.reshape((len(a),) * sum(orders))


def _differentiate_k(
    density: _Density, orders: _Orders, given: tuple[Any, ...], changes: tuple[Any, ...]
) -> tuple[Array, Array]:
    value = _derivative_of_k(density, orders, *given)
    (of_a, of_b, *_), change = changes, jnp.zeros(value.shape)
    if not isinstance(of_a, SymbolicZero):
        further = _derivative_of_k(density, orders._replace(in_truth=orders.in_truth + 1), *given)
        change += jnp.sum(jnp.moveaxis(further, 0, -1) * of_a, axis=-1)
    if not isinstance(of_b, SymbolicZero):
        further = _derivative_of_k(density, orders._replace(in_p=orders.in_p + 1), *given)
        change += jnp.sum(further * of_b, axis=-1)
    return value, change


_derivative_of_k.defjvp(_differentiate_k, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quantile(density: _Density, theta: Array, x: Covariates, share: Array) -> Array:
    """As the support's coordinate z."""
    return density.integrator(x).quantile_coordinate(density.named(theta), share)


@_quantile.defjvp
def _differentiate_quantile(
    density: _Density, given: tuple[Any, ...], changes: tuple[Any, ...]
) -> tuple[Array, Array]:
    """The distribution function stays at the share, so dz = -dF / f."""
    (theta, x, _), z = given, _quantile(density, *given)
    rays = density.integrator(x).rays(density.named(lax.stop_gradient(theta)))
    slope = _derivative_of_cdf(density, 1, theta, z, x, rays)
    return z, -jnp.sum(slope * changes[0]) / _scaled_density(density, theta, z, x, rays)


def _scaled_density(density: _Density, theta: Array, z: Array, x: Covariates, rays: Rays) -> Array:
    return jnp.exp(density.log(theta, x, z[None])[0] - rays.log_mass[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative_of_cdf(
    density: _Density, order: int, theta: Array, z: Array, x: Covariates, rays: Rays
) -> Array:
    """In theta, of the integral of `_scaled_density` up to z. That over both sides of z is 0."""

    def values(z: Array) -> Array:
        return _differentiated(density.ratio, 0, order)(theta, x, z).reshape(len(z), -1)

    from_z = rays._replace(origin=jnp.full(2, z))
    (below, above), absolute = density.integrator(x).integrals(density.named(theta), from_z, values)
    holds = jnp.all(jnp.abs(below + above)[1:] <= LARGEST_DRIFT * absolute[1:])
    of_smaller_tail = jnp.where(below[0] < above[0], below, -above)[1:]
    return jnp.where(holds, of_smaller_tail, jnp.nan).reshape((len(theta),) * order)


@_derivative_of_cdf.defjvp
def _differentiate_cdf(
    density: _Density, order: int, given: tuple[Any, ...], changes: tuple[Any, ...]
) -> tuple[Array, Array]:
    of_theta, of_z, *_ = changes
    in_theta = _derivative_of_cdf(density, order + 1, *given)
    in_z = _differentiated(functools.partial(_scaled_density, density), 0, order)(*given)
    change = jnp.sum(in_theta * of_theta, axis=-1) + in_z * of_z
    return _derivative_of_cdf(density, order, *given), change


def _differentiated(
    function: Callable[..., Array], argument: int, order: int
) -> Callable[..., Array]:
    for _ in range(order):
        function = jax.jacfwd(function, argument)
    return function


def _outer_power(vector: Array, order: int) -> Array:
    return functools.reduce(jnp.multiply.outer, [vector] * order)
