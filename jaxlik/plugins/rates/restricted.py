"""Maximum likelihood estimates of two rates under a given value θ of their contrast.

Each function takes θ, the arms' events `x` and their sizes `n`. The closed forms solve the
equations of Laud (2017), Appendix A, arranged so that no step subtracts nearly equal numbers:
a rate of 1e-9, or of 1 − 1e-9, keeps its digits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlik.plugins.rates.families import Rate, RateFamily

Rates = Sequence[Rate]


def binomial_difference(theta: Array, x: Array, n: Array) -> Rates:
    """p₁ − p₂ = θ."""
    swap = theta < 0
    shift = jnp.abs(theta)
    x1, x2 = swapped(swap, x[0], x[1])
    y1, y2 = swapped(swap, n[0] - x[0], n[1] - x[1])

    # p₂ and q₁ share what θ leaves of the unit interval. Solve for the smaller of the two;
    # exchanging events with non-events, and the arms, turns one problem into the other.
    room = 1 - shift
    half = room / 2
    flip = (x1 - y2) * half + (x2 - y1) * (half + shift) > 0
    x1, y2 = swapped(flip, x1, y2)
    x2, y1 = swapped(flip, x2, y1)

    # The score equation is x₁/(p+θ) + x₂/p = 1/H(p). Its trigonometric solution loses half the
    # digits where roots crowd, at rare events. H is nearly linear on this half, and with its
    # tangent in its place the equation is a quadratic; four such steps reach rounding error.
    events, failures = x1 + x2, y1 + y2
    smaller = half / 2
    for _ in range(4):
        rest = room - smaller
        scale = (failures * rest + y1 * shift) ** 2
        slope = y1 * (rest + shift) ** 2 + y2 * rest**2
        intercept = y1 * (rest + shift) ** 2 * room + y2 * rest**2
        smaller = positive_root(
            scale + events * slope,
            shift * (scale + x2 * slope) - events * intercept,
            x2 * shift * intercept,
        )
    p2, q1 = swapped(flip, smaller, room - smaller)
    return swapped(swap, Rate(p2 + shift, q1), Rate(p2, q1 + shift))


def poisson_difference(theta: Array, x: Array, n: Array) -> Rates:
    """p₁ − p₂ = θ."""
    swap = theta < 0
    shift, total = jnp.abs(theta), n[0] + n[1]
    lesser = positive_root(total, total * shift - x[0] - x[1], jnp.where(swap, x[0], x[1]) * shift)
    one = jnp.ones_like(theta)
    return swapped(swap, Rate(lesser + shift, one), Rate(lesser, one))


def binomial_ratio(theta: Array, x: Array, n: Array) -> Rates:
    """p₁ / p₂ = θ."""
    swap = theta > 1
    ratio = jnp.where(swap, 1 / theta, theta)
    gap = jnp.where(swap, (theta - 1) * ratio, 1 - theta)
    x1, x2 = swapped(swap, x[0], x[1])
    n1, n2 = swapped(swap, n[0], n[1])
    y1, y2 = n1 - x1, n2 - x2
    a, b, c = (n1 + n2) * ratio, (n2 + x1) * gap - ratio * (y1 + y2), gap * y2
    q2 = positive_root(a, b, c)
    p2 = 2 * (x1 + x2) / (ratio * (n1 + x2) + n2 + x1 + jnp.sqrt(b * b + 4 * a * c))
    return swapped(swap, Rate(ratio * p2, gap + ratio * q2), Rate(p2, q2))


def poisson_ratio(theta: Array, x: Array, n: Array) -> Rates:
    """p₁ / p₂ = θ."""
    p2, one = (x[0] + x[1]) / (n[0] * theta + n[1]), jnp.ones_like(theta)
    return Rate(theta * p2, one), Rate(p2, one)


def odds_ratio(theta: Array, x: Array, n: Array) -> Rates:
    """p₁q₂ / (p₂q₁) = θ. Each cell of the fitted table comes from its own quadratic."""
    total = n[0] + n[1]
    events = x[0] + x[1]

    def share(row: Array, column: Array, odds: Array) -> Array:
        outside = total - row - column
        b = outside + odds * (row + column)
        spread = row * (total - row) + column * (total - column)
        root = jnp.sqrt(outside**2 + 2 * odds * spread + (odds * (row - column)) ** 2)
        numerator = jnp.where(b > 0, 2 * odds * column, root - b)
        return numerator / jnp.where(b > 0, b + root, 2 * (1 - odds) * row)

    inverse = 1 / theta
    return (
        Rate(share(n[0], events, theta), share(n[0], total - events, inverse)),
        Rate(share(n[1], events, inverse), share(n[1], total - events, theta)),
    )


def by_bisection(
    constraint: Callable[[Any, Any], Any], family: RateFamily, theta: Array, x: Array, n: Array
) -> Rates:
    """p₁ = constraint(θ, p₂), for any constraint that rises with p₂."""

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        p2 = family.from_natural(middle).p
        p1, slope = jax.jvp(lambda p: constraint(theta, p), (p2,), (jnp.ones_like(p2),))
        v1, v2 = (family.central_moments(family.rate(p))[0] for p in (p1, p2))
        score = (x[0] - n[0] * p1) / v1 * slope + (x[1] - n[1] * p2) / v2
        rises = (p1 <= 0) | ((p1 < family.max_rate) & (score > 0))
        return jnp.where(rises, middle, low), jnp.where(rises, high, middle)

    top = 36.0 if family.has_trials else 80.0  # beyond 36 a probability rounds to 1
    start = jnp.full_like(theta, -80.0), jnp.full_like(theta, top)
    low, high = jax.lax.fori_loop(0, 62, halve, start)
    p2 = jnp.where((low == start[0]) & (x == 0).all(0), 0.0, family.from_natural(low).p)
    p2 = jnp.where((high == top) & (x == n).all(0) & family.has_trials, 1.0, p2)
    return family.rate(jnp.clip(constraint(theta, p2), 0, family.max_rate)), family.rate(p2)


def positive_root(a: Any, b: Array, c: Array) -> Array:
    """The larger root of a·p² + b·p = c, for a, c ≥ 0; 0 where all three vanish."""
    root = jnp.sqrt(b * b + 4 * a * c)
    denominator = jnp.where(b > 0, b + root, 2 * a)
    return jnp.where(b > 0, 2 * c, root - b) / jnp.where(denominator > 0, denominator, 1.0)


def swapped(swap: Array, first: Any, second: Any) -> tuple[Any, Any]:
    """The pair, exchanged where `swap` holds."""

    def pick(this: Any, other: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(swap, b, a), this, other)

    return pick(first, second), pick(second, first)
