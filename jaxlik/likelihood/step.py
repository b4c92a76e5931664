"""One Newton step from an evaluated point: within the bounds, the constraint and a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.branches import if_needed
from jaxlik.likelihood.charts import Chart
from jaxlik.likelihood.objective import Expansion
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import factor, solve, submatrix
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector


class Site(NamedTuple):
    """A point that has been evaluated, and what limits a step from it."""

    theta: Vector
    at: Expansion
    chart: Chart
    bounds: Bounds
    scale: Vector  # a rough standard error of each coordinate
    size: Vector  # the unit in which a trust region measures each coordinate
    first_width: Vector  # of the log-likelihood around the start


class Step(NamedTuple):
    target: Vector
    slope: Number  # the derivative of the log-likelihood along the whole step
    decrement: Number  # the squared distance to the top, in standard errors
    concave: Truth
    singular: Truth
    restrained: Truth  # the trust region had a say in it
    bow: Vector | float = 0.0  # the part of the step that goes with the square of its length
    cornered: Truth | bool = False  # the top is at the target, where the constraint has no value


def plan(site: Site, pinned: Mask, limits: tuple[Vector, Vector], radius: Number) -> Step:
    """The step that moves no `pinned` coordinate, and the others by at most `radius` sizes."""
    theta, at, chart, bounds, scale, size, _ = site
    score, information = chart.columns(at.score), chart.information(at.information, at.score)
    outward = (bounds.at_lower(theta) & (score <= 0)) | (bounds.at_upper(theta) & (score >= 0))
    free = ~(chart.pivot | pinned | outward)
    lower, upper = limits
    # Where the log-likelihood is straight, step by the parameter's own size.
    straight = jnp.abs(score) / (jnp.abs(theta) + scale)

    # Levenberg's damping, in proportion to the score, bounds the step with no equation to solve.
    score_of_free = jnp.where(free, score, 0.0)
    steepness = jnp.sqrt(jnp.sum((score_of_free * size) ** 2))
    damping = jnp.where(radius < jnp.inf, steepness / (radius * size**2), 0.0)
    information += jnp.where(np.eye(len(theta), dtype=bool), damping, 0.0)

    factors = factor(submatrix(information, free), repair=True)
    newton = solve(factors, score_of_free, straight)
    decrement = jnp.sum(score_of_free * newton)
    restrained = jnp.sum(damping * newton**2) > 0.1 * decrement

    # A coordinate that would cross its bound stops there, and the rest allow for that.
    crossing = bounds.has_bound & ((theta + newton < lower) | (theta + newton > upper))

    def along_bounds() -> Vector:
        to_bound = jnp.where(crossing, jnp.clip(theta + newton, lower, upper) - theta, 0.0)
        rest = free & ~crossing
        pull = jnp.where(rest, score - jnp.sum(information * to_bound, axis=1), 0.0)
        bent = to_bound + solve(factor(submatrix(information, rest), repair=True), pull, straight)
        return jnp.where(jnp.sum(score * bent) > 0, bent, newton)

    step = chart.lift(if_needed(jnp.any(crossing), along_bounds, newton))

    limit = jnp.where(step < 0, lower, upper)
    gap = limit - theta
    limiting = bounds.has_bound & (gap != 0) & (jnp.abs(step) > jnp.abs(gap))
    share = jnp.min(jnp.where(limiting, gap / step, 1.0))
    arrives = bounds.has_bound & (jnp.abs(share * step) >= jnp.abs(gap) * (1 - 1e-12))
    target = jnp.where(arrives & (step != 0), limit, theta + share * step)
    return Step(
        target=target,
        slope=jnp.sum(at.score * (target - theta)),
        decrement=decrement,
        concave=jnp.all(factors.pivots >= -factors.negligible),
        singular=jnp.any(factors.singular),
        restrained=restrained,
    )
