"""The sets that a scalar outcome can range over, each laid out along a line for quadrature."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.numerics.panels import Integral, Rule, Sum
from jaxlik.numerics.quadrature import Course, LogDensity, find_mode, find_scale


class Rays(NamedTuple):
    """Half-lines that cover the support together. One ray has scalars in place of vectors."""

    origin: Array
    scale: Array  # signed, by the ray's direction
    log_mass: Array  # a rough lower bound on the density's whole integral


class Support(ABC):
    """An outcome y is a function of a coordinate z, and z of the distance t along a ray."""

    described: str
    rule: Rule = Integral()
    course = Course(first_width=0.5, at_least=10.0, at_most=330.0)

    @abstractmethod
    def contains(self, y: np.ndarray) -> np.ndarray:
        """Whether each outcome is possible."""

    def outcome(self, z: Array) -> Array:
        return z

    def coordinate(self, y: Array) -> Array:
        return y

    def log_density(self, logpdf: LogDensity, z: Array) -> Array:
        """Of the coordinate, from that of the outcome."""
        return logpdf(z)

    def rays(self, log_density: LogDensity) -> Rays:
        """To the left and to the right of the mode."""
        mode, sides = find_mode(log_density, 0.0), np.array([-1.0, 1.0])
        scales = jax.vmap(lambda side: find_scale(log_density, mode, side))(sides)
        log_mass = jnp.max(log_density(mode.position + sides * scales) + jnp.log(scales))
        return Rays(*jnp.broadcast_arrays(mode.position, sides * scales, log_mass))

    def along(self, ray: Rays, t: Array) -> tuple[Array, Any]:
        """z and log |dz/dt|. The sinh makes a tail that falls as a power fall exponentially."""
        grown = jnp.exp(t)
        stretch = jnp.abs(ray.scale) * (grown + 1 / grown) / 2
        return ray.origin + ray.scale * (grown - 1 / grown) / 2, jnp.log(stretch)

    def distance(self, ray: Rays, z: Array) -> Array:
        return jnp.arcsinh((z - ray.origin) / ray.scale)


class Real(Support):
    described = "a real number"

    def contains(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)


class _Bounded(Support):
    """Beside a bound, a density that behaves as a power has a logarithm that is straight in z.

    It is continued so beyond the last outcomes that a float can tell from the bound.
    """

    ends: np.ndarray  # two values of z near the lower bound, then two near the upper

    @abstractmethod
    def log_stretch(self, y: Array) -> Array:
        """log dy/dz."""

    def log_density(self, logpdf: LogDensity, z: Array) -> Array:
        low, second, last_but_one, high = self.ends
        y = self.outcome(jnp.concatenate([self.ends, jnp.clip(z, low, high)]))
        values = logpdf(y) + self.log_stretch(y)
        below = values[0] + (z - low) * (values[1] - values[0]) / (second - low)
        above = values[3] + (z - high) * (values[3] - values[2]) / (high - last_but_one)
        return jnp.where(z < low, below, jnp.where(z > high, above, values[4:]))


class Positive(_Bounded):
    described = "a positive number"
    ends = np.array([-150.0, -140.0, 140.0, 150.0])

    def contains(self, y: np.ndarray) -> np.ndarray:
        return y >= 0

    def outcome(self, z: Array) -> Array:
        return jnp.exp(jnp.clip(z, -700.0, 700.0))

    def coordinate(self, y: Array) -> Array:
        return jnp.log(y)

    def log_stretch(self, y: Array) -> Array:
        return jnp.log(y)


class UnitInterval(_Bounded):
    described = "a number from 0 to 1"
    ends = np.array([-150.0, -140.0, np.log(2.0**30 - 1), np.log(2.0**36 - 1)])

    def contains(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y <= 1)

    def outcome(self, z: Array) -> Array:
        return jax.nn.sigmoid(jnp.clip(z, -700.0, 36.0))

    def coordinate(self, y: Array) -> Array:
        return jnp.log(y) - jnp.log1p(-y)

    def log_stretch(self, y: Array) -> Array:
        return jnp.log(y * (1 - y))


class WholeNumbers(Support):
    described = "a whole number, 0 or more"
    rule = Sum()
    course = Course(first_width=16.0, at_least=1e7, at_most=2.0**53)

    # Beyond this a difference of log-factorials is mostly rounding error.
    _LARGEST = 1e13

    def contains(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y))

    def log_density(self, logpdf: LogDensity, z: Array) -> Array:
        counts = jnp.clip(jnp.floor(z), 0.0, self._LARGEST)
        return jnp.where((z >= 0) & (z <= self._LARGEST), logpdf(counts), -jnp.inf)

    def rays(self, log_density: LogDensity) -> Rays:
        """One, from 0."""
        return Rays(jnp.zeros(1), jnp.ones(1), find_mode(log_density, 1.0).height[None])

    def along(self, ray: Rays, t: Array) -> tuple[Array, Any]:
        return t, 0.0

    def distance(self, ray: Rays, z: Array) -> Array:
        return z


SUPPORTS = {
    "real": Real(),
    "positive": Positive(),
    "unit": UnitInterval(),
    "counts": WholeNumbers(),
}
