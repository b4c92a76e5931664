"""Adaptive integration against a density that is known only by its logarithm.

`find_mode` locates the mass, whatever its position and scale. `march` then integrates outwards
panel by panel, choosing each width as a solver of differential equations chooses its step.
Neither can be differentiated, and both run under `vmap`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.numerics.panels import Rule

LogDensity = Callable[[Array], Array]

# With the positions on the last axis: the log-density, and two vectors whose outer product is to
# be integrated. Both begin with a 1, so that the product's first entry gives the mass.
Integrand = Callable[[Array], tuple[Array, Array, Array]]

_OUTWARDS = np.concatenate(
    [np.sinh(np.arange(0.75, 16, 0.75)), 10.0 ** np.array([8, 10, 12, 16, 30, 99])]
)
_COARSE_GRID = np.concatenate([-_OUTWARDS[::-1], [0.0], _OUTWARDS])
_MOST_ZOOMS = 300

# The coarse rule's error in one panel; the fine rule's, which is what counts, is far smaller.
_PANEL_TOLERANCE = 1e-7
_MOST_PANELS = 500

# Rounding noise cannot be refined away, so the tolerance doubles after this many panels.
_PATIENCE = 80

_NEGLIGIBLE_SHARE = 1e-13

# A local maximum of the log-density that stands this far above a neighbouring node may hide mass.
_UNRESOLVED = 4.0


class Mode(NamedTuple):
    position: Array
    height: Array  # the log-density there
    spacing: Array  # within this distance the density changes little


class Course(NamedTuple):
    """How far a march goes."""

    first_width: float
    at_least: float  # beyond a valley there may be another mode
    at_most: float


class Marched(NamedTuple):
    integrals: Array
    sizes: Array  # the integrals of the absolute values
    errors: Array  # infinite if the march did not end
    edges: Array  # of the panels, if they were recorded; infinite beyond the last
    masses: Array  # up to each edge


def find_mode(log_density: LogDensity, resolution: float) -> Mode:
    """The highest point of a coarse grid, refined until the mode is resolved."""

    def around_best(grid: Array) -> tuple[Array, Array]:
        heights = log_density(grid)
        near = jnp.clip(jnp.argmax(heights) + np.arange(-1, 2), 0, len(grid) - 1)
        return grid[near], heights[near]

    def unresolved(state: tuple[Array, Array, Array]) -> Array:
        (low, best, high), heights, zooms = state
        wide = high - low > resolution + 1e-14 * jnp.abs(best)
        return wide & (heights[1] - jnp.min(heights) > 1) & (zooms < _MOST_ZOOMS)

    def zoom(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (low, best, high), shares = state[0], np.linspace(-1, 1, 9)
        grid = best + shares * jnp.where(shares < 0, best - low, high - best)
        return *around_best(grid), state[2] + 1

    first = (*around_best(jnp.asarray(_COARSE_GRID)), jnp.zeros(()))
    (low, best, high), heights, _ = lax.while_loop(unresolved, zoom, first)
    return Mode(best, heights[1], (high - low) / 2)


def find_scale(log_density: LogDensity, mode: Mode, side: Array) -> Array:
    """The distance from the mode, on one side, that holds most mass on a logarithmic scale."""
    multiples = 2.0 ** np.arange(6)

    def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        distances = state[0] * multiples
        best = jnp.argmax(log_density(mode.position + side * distances) + np.log(multiples))
        return distances[best], best == len(multiples) - 1, state[2] + 1

    first = (mode.spacing / 2, jnp.array(True), jnp.zeros(()))
    return lax.while_loop(lambda state: state[1] & (state[2] < _MOST_ZOOMS), look, first)[0]


class _March(NamedTuple):
    start: Array
    width: Array
    tries: Array
    panels: Array
    ended: Array
    found: Marched


def march(integrand: Integrand, rule: Rule, course: Course, record: bool) -> Marched:
    """Integrate from 0 until nothing is left. Scale the density to a mass of about 1, or more."""
    # A node beyond each end shows a mode that lies just inside it.
    shares = np.concatenate([[-rule.shares[1]], rule.shares, [1 + rule.shares[1]]])

    def attempt(state: _March) -> _March:
        start, width, found = state.start, state.width, state.found
        heights, left, right = integrand(start + width * shares)
        fine, coarse = rule.weights(width)
        left, right = _weighted(*(each[..., 1:-1] for each in (heights, left, right)))
        integrals, error = jnp.stack([fine * left, (fine - coarse) * left]) @ right.T
        size, error = jnp.abs(fine * left) @ jnp.abs(right).T, jnp.abs(error)

        sizes = found.sizes + size
        whole = sizes / jnp.clip(sizes[0, 0], 1e-300, 1.0)  # as if the rest were like this much

        def share_of_whole(part: Array) -> Array:
            return jnp.max(jnp.where(part == 0, 0.0, part / whole))

        excess = share_of_whole(error) / (_PANEL_TOLERANCE * 2 ** (state.tries / _PATIENCE))
        hiding = _hides_a_mode(heights)
        accepted = ~(hiding | (excess > 1)) | (width <= rule.narrowest)
        factor = jnp.clip(0.85 * excess**-0.1, 0.25, jnp.where(accepted, 8.0, 0.7))
        spent = (share_of_whole(size) < _NEGLIGIBLE_SHARE) & ~(heights[-1] > heights[-2])
        # An integral that still grows where the density is about to underflow has no finite value.
        error = jnp.where(
            (size[0, 0] < 1e-100 * sizes[0, 0]) & (size > 1e-6 * whole), jnp.inf, error
        )

        total, panels = found.integrals + integrals, state.panels + accepted
        taken = Marched(
            total,
            sizes,
            found.errors + jnp.where(rule.is_exact(width), 0.0, error),
            found.edges.at[panels].set(start + width) if record else found.edges,
            found.masses.at[panels].set(total[0, 0]) if record else found.masses,
        )
        return _March(
            start=start + accepted * width,
            width=rule.rescale(width, jnp.where(hiding, 0.25, factor)),
            tries=state.tries + 1,
            panels=panels,
            ended=accepted & spent & (start + width >= course.at_least),
            found=Marched(*(jnp.where(accepted, *pair) for pair in zip(taken, found, strict=True))),
        )

    def going(state: _March) -> Array:
        within = (state.tries < _MOST_PANELS) & (state.start + state.width < course.at_most)
        return ~state.ended & within  # and false once the width is NaN

    _, left, right = jax.eval_shape(integrand, shares)
    zero, nothing = jnp.zeros(()), jnp.zeros((len(left), len(right)))
    table = jnp.asarray([0.0, *[np.inf] * _MOST_PANELS * record])
    first = Marched(nothing, nothing, nothing, table, table)
    last = lax.while_loop(
        going,
        attempt,
        _March(zero, zero + course.first_width, zero, jnp.zeros((), int), jnp.array(False), first),
    )
    return last.found._replace(errors=jnp.where(last.ended, last.found.errors, jnp.inf))


def _weighted(heights: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """The density times `left`, and `right`. An overflow far out in a tail counts as 0."""
    density = jnp.exp(heights)
    left, right = (jnp.where(jnp.isfinite(v) | (density > 1e-40), v, 0.0) for v in (left, right))
    return density * left, right


def _hides_a_mode(heights: Array) -> Array:
    before, here, after = heights[:-2], heights[1:-1], heights[2:]
    steep = here - jnp.minimum(before, after) > _UNRESOLVED
    return jnp.any((here > before) & (here >= after) & steep)
