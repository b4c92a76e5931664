"""Expectations and draws for a scalar outcome, by quadrature of its log-density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlik.models.family import Values
from jaxlik.models.parameters import Named
from jaxlik.models.support import Rays, Support
from jaxlik.numerics.quadrature import Integrand, Marched, march

# The largest estimated error of an expectation, and the largest mean of the score, as shares of
# the mean absolute value of what is averaged. The estimate is a generous one.
_LARGEST_ERROR = 1e-5
LARGEST_DRIFT = 1e-4


class Moments(NamedTuple):
    """Means under the truth of (1, score) times (1, score at p, log-likelihood ratio)."""

    means: Array
    accurate: Array
    drifts: Array  # the score's mean is not 0, so the density's integral depends on a parameter


@dataclass(frozen=True)
class Integrator:
    """One unit's distribution, from `logpdf(p, y)` at its covariates."""

    logpdf: Callable[[Values, Array], Array]
    support: Support

    def first_derivatives(self, truth: dict[str, Array], p: dict[str, Array]) -> Array:
        """K less its value at p = truth, and its derivatives up to first order in each argument.

        The rows are K and then its derivatives in the truth. The columns are their derivatives in
        p, and last they themselves. Each is an integral of its own, so that the panels adapt to a
        kink in it. They are NaN unless they are accurate.
        """
        moments = _averaged(self._march(truth, p, record=False)[1])
        means = jnp.where(moments.accurate & ~moments.drifts, moments.means, jnp.nan)
        return jnp.vstack([means[:1, 1:], means[1:, 1:] - means[1:, :1] * means[:1, 1:]])

    def integrals(
        self, p: Values, rays: Rays, values: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The density's integral along each ray, then those with the columns of `values(z)`.

        They are NaN unless they are accurate. The second result has the integrals of the absolute
        values, over all rays.
        """

        def along(ray: Rays) -> Marched:
            def integrand(t: Array) -> tuple[Array, Array, Array]:
                ones, columns = jnp.ones((1, len(t))), values(self.support.along(ray, t)[0])
                return self._on_ray(p, ray, t), ones, jnp.vstack([ones, columns.T])

            return march(integrand, self.support.rule, self.support.course, record=False)

        marched = jax.vmap(along)(rays)
        integrals = jnp.where(_averaged(marched).accurate, marched.integrals[:, 0], jnp.nan)
        return integrals, jnp.sum(marched.sizes[:, 0], axis=0)

    def diagnose(self, p: Values, y: Array) -> dict[str, Array]:
        """Whether the expectations at `p` can be trusted, given that `y` was observed."""
        rays, marched = self._march(dict(p), None, record=True)
        moments, total = _averaged(marched), jnp.sum(marched.integrals[:, 0, 0])

        def stepped_over(ray: Rays, edges: Array, masses: Array) -> Array:
            """The density at y is far more than its panel's mass allows for."""
            t = self.support.distance(ray, self.support.coordinate(y))
            panel = jnp.sum(edges <= t) - 1
            inside = jnp.isfinite(edges[panel + 1])
            width = jnp.where(inside, edges[panel + 1] - edges[panel], 1.0)
            mass = jnp.where(inside, masses[panel + 1] - masses[panel], 0.0)
            implied = width * jnp.exp(self._on_ray(p, ray, t[None])[0])
            return (t >= 0) & (implied > 50 * mass + 1e-3 * total)

        return {
            "accurate": moments.accurate,
            "drifts": moments.drifts,
            "missed": jnp.any(jax.vmap(stepped_over)(rays, marched.edges, marched.masses)),
            "total": total * jnp.exp(rays.log_mass[0]),
        }

    def mean_and_variance(self, p: Values) -> tuple[Array, Array]:
        """Each is NaN if the tails are too heavy for it."""
        rays, support = self.rays(p), self.support
        centre = support.outcome(rays.origin[0])

        def along(ray: Rays, squared: Array) -> Marched:
            def integrand(t: Array) -> tuple[Array, Array, Array]:
                gap = support.outcome(support.along(ray, t)[0]) - centre
                powers = jnp.stack([jnp.ones_like(t), jnp.where(squared, gap**2, gap)])
                return self._on_ray(p, ray, t), powers[:1], powers

            return march(integrand, support.rule, support.course, record=False)

        moments = jax.vmap(lambda squared: _averaged(jax.vmap(along, (0, None))(rays, squared)))(
            jnp.array([False, True])
        )
        first, second = jnp.where(moments.accurate, moments.means[:, 0, 1], jnp.nan)
        return centre + first, second - first**2

    def quantile_coordinate(self, p: Values, share: Array) -> Array:
        """The z with this share of the distribution below it; NaN if that is not accurate."""
        rays = self.rays(p)

        def mass_along(ray: Rays) -> Marched:
            def integrand(t: Array) -> tuple[Array, Array, Array]:
                return self._on_ray(p, ray, t), jnp.ones((1, len(t))), jnp.ones((1, len(t)))

            return march(integrand, self.support.rule, self.support.course, record=True)

        marched = jax.vmap(mass_along)(rays)
        totals = marched.integrals[:, 0, 0]
        beyond_origin = share * jnp.sum(totals) - jnp.sum(totals[:-1])
        side = jnp.where(beyond_origin < 0, 0, len(totals) - 1)
        ray = Rays(*(each[side] for each in rays))
        target = jnp.minimum(jnp.abs(beyond_origin), (1 - 1e-15) * totals[side])
        panel = jnp.sum((marched.masses <= target) & (jnp.arange(len(totals)) == side)[:, None]) - 1
        (start, end), (before, after) = (
            (table[side, panel], table[side, panel + 1])
            for table in (marched.edges, marched.masses)
        )
        accurate = _averaged(marched).accurate
        t = self.support.rule.invert(
            lambda t: jnp.exp(self._on_ray(p, ray, t)),
            start,
            jnp.where(accurate, end - start, 0.0),
            after - before,
            (target - before) / (after - before),
        )
        return jnp.where(accurate, self.support.along(ray, t)[0], jnp.nan)

    def log_density(self, p: Values, z: Array) -> Array:
        return self.support.log_density(jax.vmap(lambda y: self.logpdf(p, y)), z)

    def rays(self, p: Values) -> Rays:
        return self.support.rays(lambda z: _or_impossible(self.log_density(p, z)))

    def _on_ray(self, p: Values, ray: Rays, t: Array) -> Array:
        z, log_stretch = self.support.along(ray, t)
        return _or_impossible(self.log_density(p, z)) + log_stretch - ray.log_mass

    def _march(self, truth: dict[str, Any], p: Values | None, record: bool) -> tuple[Rays, Marched]:
        """The integrals behind `Moments` along each ray. With no `p`, it is the truth."""

        def scored(at: Values, z: Array) -> tuple[Array, Array]:
            flat, unravel = ravel_pytree(dict(at))

            def twice(flat: Array) -> tuple[Array, Array]:
                return (self.log_density(Named("parameter", unravel(flat)), z),) * 2

            scores, heights = jax.jacfwd(twice, has_aux=True)(flat)
            return heights, scores.T

        def integrand(ray: Rays) -> Integrand:
            def at(t: Array) -> tuple[Array, Array, Array]:
                z, log_stretch = self.support.along(ray, t)
                own = scored(truth, z)
                other, ones = own if p is None else scored(p, z), jnp.ones((1, len(t)))
                # Where the two points are one, the ratio would be rounding error of no known size.
                ratio = jnp.where(same, 0.0, other[0] - own[0])
                return (
                    _or_impossible(own[0]) + log_stretch - ray.log_mass,
                    jnp.vstack([ones, own[1]]),
                    jnp.vstack([ones, other[1], ratio]),
                )

            return at

        same = p is None or jnp.all(ravel_pytree(truth)[0] == ravel_pytree(dict(p))[0])
        rays, support = self.rays(Named("parameter", truth)), self.support
        along = jax.vmap(lambda ray: march(integrand(ray), support.rule, support.course, record))
        return rays, along(rays)


def _averaged(marched: Marched) -> Moments:
    integrals, sizes, errors = (jnp.sum(each, axis=0) for each in marched[:3])
    accurate = jnp.all(errors <= _LARGEST_ERROR * sizes) & (sizes[0, 0] > 0)
    drifts = jnp.any(jnp.abs(integrals[1:, 0]) > LARGEST_DRIFT * sizes[1:, 0])
    return Moments(integrals / integrals[0, 0], accurate & jnp.isfinite(sizes).all(), drifts)


def _or_impossible(log_density: Array) -> Array:
    """A formula that overflows far out in a tail gives NaN or infinity where it means no mass."""
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
