"""The probability L of one study's two counts, with the latent (eta, xi) integrated out.

The nodes depend on the square roots of tau2 and sigma2, which have no derivative at 0. So the
quadrature is never differentiated. With a the intercept, the normal density gives

    dL/dtau2 = L_aa / 2,    dL/dsigma2 = L_mumu / 2,    dL/dslope = mu L_a + sigma2 L_amu,

and the derivatives in a and mu are averages over the same nodes.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.plugins.control_rate.exact_arms import Arm, TangentGap
from jaxlik.plugins.control_rate.exact_blocks import in_blocks
from jaxlik.plugins.control_rate.exact_quadrature import (
    adaptive_hermite,
    effective_range,
    solve_increasing,
)

# For xi, and for eta given xi.
NODES = (16, 16)

# See `_derivatives`.
_ADDED_PRECISION = 4.0

# Studies integrated together: their nodes stay in a processor's cache.
_BLOCK = 128

_LAST_STEP = 1e-8
_MOST_STEPS = 1000

Pair = tuple[Array, Array]


class Latent(NamedTuple):
    """xi is normal(mu, sigma2), and eta given xi is normal(intercept + slope xi, tau2)."""

    intercept: Array
    slope: Array
    mu: Array
    tau2: Array
    sigma2: Array


def log_probability(
    latent: Latent, treated: Arm, control: Arm, nodes: tuple[int, int] = NODES
) -> Array:
    """log L, with first and second derivatives in `latent` that hold on the bounds too."""
    return _expansion(0, nodes, latent, (treated, control))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _expansion(order: int, nodes: tuple[int, int], latent: Latent, arms: tuple[Arm, Arm]) -> Pair:
    """log L, and at [i, j] the (i, j)th derivative of L in (intercept, mu), over L.

    Entries with i + j above `order` mean nothing.
    """
    if order > 4:
        raise NotImplementedError("the exact likelihood has first and second derivatives only")
    return _integrate_each(order, nodes, latent, arms)


@_expansion.defjvp
def _differentiate(order: int, nodes: tuple[int, int], primals: Any, tangents: Any) -> Any:
    (latent, arms), (change, _) = primals, tangents
    value, ratios = _expansion(order + 2, nodes, latent, arms)

    def further(i: int, j: int) -> Array:
        return ratios[i : i + order + 1, j : j + order + 1]

    # The slope's rule holds mu itself, so its jth derivative in mu has one more term.
    by_slope = latent.mu * further(1, 0) + latent.sigma2 * further(1, 1)
    by_slope += np.arange(order + 1) * jnp.pad(further(1, 0)[:, :-1], ((0, 0), (1, 0)))
    moved = (
        change.intercept * further(1, 0)
        + change.slope * by_slope
        + change.mu * further(0, 1)
        + change.tau2 * (further(2, 0) / 2)
        + change.sigma2 * (further(0, 2) / 2)
    )
    return (value, further(0, 0)), (moved[0, 0], moved - further(0, 0) * moved[0, 0])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _integrate_each(order: int, nodes: tuple[int, int], *study: Any) -> Pair:
    return in_blocks(functools.partial(_integrate, order, nodes), *study, width=_BLOCK)


def _integrate(order: int, nodes: tuple[int, int], latent: Latent, arms: tuple[Arm, Arm]) -> Pair:
    """The integral over standard normal u and v, which move xi and eta given xi from the mode."""
    treated, control = arms
    pull = _mode(latent, arms)
    eta, xi = _position(latent, pull)
    tau, sigma = jnp.sqrt(latent.tau2), jnp.sqrt(latent.sigma2)
    lean = latent.slope * sigma
    lean = jnp.where(jnp.abs(lean) < 1e-100, 1e-100, lean)
    give = latent.tau2 / lean
    at_eta, at_xi = treated.around(eta), control.around(xi)

    def ridge(x: Array) -> Pair:
        """The u at which eta's conditional mode has moved by lean * x, and du/dx."""
        one = at_eta(lean * x)
        return x + give * one.first, 1 + latent.tau2 * one.second

    def along(x: Array) -> Pair:
        (u, stretch), one = ridge(x), at_eta(lean * x)
        two = at_xi(sigma * u)
        fall = (u * u + (tau * one.first) ** 2) / 2 + one.gap + two.gap
        return fall, (u + lean * one.first + sigma * two.first) * stretch

    w1, w2 = at_eta(jnp.zeros(())).second, at_xi(jnp.zeros(())).second
    stretch = 1 + latent.tau2 * w1
    curvature = (1 + latent.sigma2 * w2) * stretch**2 + lean**2 * w1 * stretch
    ends = effective_range(along, lax.rsqrt(curvature))
    u, outer = adaptive_hermite(ridge(ends)[0], along(ends)[1] / ridge(ends)[1], nodes[0])
    x = solve_increasing(ridge, u, jnp.clip(u / stretch, *ends), tolerance=1e-7)
    given_xi, slope_on_ridge = treated.around(eta + lean * x), at_eta(lean * x).first

    def across(v: Array) -> Pair:
        departure = given_xi(tau * v)
        return v * v / 2 + departure.gap, v + tau * departure.first

    ends = effective_range(across, lax.rsqrt(ridge(x)[1]))
    precision = (w1 + _ADDED_PRECISION, w2 + _ADDED_PRECISION)

    def add(rows: list[Array], node: Pair) -> tuple[list[Array], None]:
        v, weight = node
        departure = given_xi(tau * v)
        departure = departure._replace(first=departure.first + slope_on_ridge)
        of_eta = _remainder(departure, lean * x + tau * v, precision[0])
        weight *= jnp.exp(-v * v / 2 - departure.gap)
        return [row + weight * each for row, each in zip(rows, of_eta, strict=False)], None

    inner = adaptive_hermite(ends, across(ends)[1], nodes[1])
    rows, _ = lax.scan(add, [jnp.zeros_like(x)] * (order + 1), inner)
    outer *= jnp.exp(-along(x)[0]) / (2 * math.pi)
    of_xi = outer * jnp.stack(_remainder(at_xi(sigma * u), sigma * u, precision[1])[: order + 1])
    sums = jnp.stack([jnp.sum(row * of_xi, axis=1) for row in rows])

    prior = (latent.tau2 * pull[0] ** 2 + latent.sigma2 * pull[1] ** 2) / 2
    value = treated.logpmf(eta) + control.logpmf(xi) - prior + jnp.log(sums[0, 0])
    value = jnp.where(treated.is_possible() & control.is_possible(), value, jnp.nan)
    averages = sums / sums[0, 0]
    return value, _derivatives(latent, pull, precision, averages) if order else averages


def _position(latent: Latent, pull: Any) -> Pair:
    """(eta, xi) where the latent log-density has the gradient `pull` in (intercept, mu)."""
    xi = latent.mu + latent.sigma2 * pull[1]
    return latent.intercept + latent.slope * xi + latent.tau2 * pull[0], xi


def _response(latent: Latent, precision: Pair) -> tuple[Pair, Pair]:
    """How the modes of eta and of xi follow (intercept, mu), for normal data of this precision."""
    (w1, w2), slope = precision, latent.slope
    loose1, loose2 = 1 + latent.tau2 * w1, 1 + latent.sigma2 * w2
    scale = 1 / (loose1 * loose2 + latent.sigma2 * slope**2 * w1)
    return (loose2 * scale, slope * scale), (-latent.sigma2 * slope * w1 * scale, loose1 * scale)


def _mode(latent: Latent, arms: tuple[Arm, Arm]) -> list[Array]:
    """The integrand's mode, as the `pull` of `_position`, by damped Newton steps."""
    means = _position(latent, (0.0, 0.0))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        pull, (eta, xi), _, steps = state
        w1, w2 = arms[0].around(eta)(jnp.zeros(())).second, arms[1].around(xi)(jnp.zeros(())).second
        force1 = arms[0].score(eta) + w1 * (eta - means[0])
        force2 = arms[1].score(xi) + w2 * (xi - means[1])
        target = [
            a * force1 + b * force2 for a, b in zip(*_response(latent, (w1, w2)), strict=True)
        ]
        there = _position(latent, target)
        moves = there[0] - eta, there[1] - xi
        size = jnp.maximum(jnp.abs(moves[0]), jnp.abs(moves[1]))
        rise = jnp.maximum(arms[0].stiffening(eta, moves[0]), arms[1].stiffening(xi, moves[1]))
        # No curvature grows by more than exp(rise), so a step cut like this always gains.
        held = jnp.where((rise > 0.5) & (steps > 0), 1 - jnp.log1p(rise) / rise, 0.0)
        pull = [new + held * (old - new) for old, new in zip(pull, target, strict=True)]
        return pull, _position(latent, pull), size, steps + 1

    zero = jnp.zeros_like(latent.mu)
    pull, _, size, _ = lax.while_loop(
        lambda state: jnp.any(state[2] > _LAST_STEP) & (state[3] < _MOST_STEPS),
        improve,
        ([zero, zero], (arms[0].crude(), arms[1].crude()), zero + 1, 0),
    )
    return [jnp.where(size <= _LAST_STEP, each, jnp.nan) for each in pull]


def _remainder(departure: TangentGap, step: Array, precision: Array) -> list[Array]:
    """Derivatives 0 to 4 of h, over h: an arm's probability divided by a normal curve."""
    a, b, c, d = (
        precision * step - departure.first,
        precision - departure.second,
        -departure.third,
        -departure.fourth,
    )
    square = a * a
    fourth = square * (square + 6 * b) + 4 * a * c + 3 * b * b + d
    return [jnp.ones_like(a), a, square + b, a * (square + 3 * b) + c, fourth]


def _derivatives(latent: Latent, pull: Any, precision: Pair, averages: Array) -> Array:
    """The derivatives of L in (intercept, mu), over L, from the averages of `_remainder`.

    Differentiating the latent density under the integral divides by the variances, and
    differentiating the arms cancels terms as large as a count to the fourth power. Instead each
    arm is split into a normal curve, which is integrated exactly, and a remainder h:

        L(shifted by s) / L = exp(pull.s - s.P.s / 2) * average of h(z + response.s) / h(z).

    That holds for any `precision`. The arm's own keeps h flat at large counts, and a little more
    turns the derivatives away from the steep side of a zero count when a variance is large.
    """
    order = len(averages) - 1
    first, second, leibniz = _leibniz_rule(order)
    one, two = _response(latent, precision)

    def of_exponential(rates: Any) -> Array:
        """The derivatives of exp(rates.s) at 0."""
        a, b = (jnp.stack([rate**k for k in range(order + 1)]) for rate in rates)
        return a[first] * b[second]

    def of_product(pairs: Array) -> Array:
        return jnp.tensordot(leibniz, pairs, 2)

    degree = first + second
    remainder = of_product(
        averages[degree[:, None], degree] * of_exponential(one)[:, None] * of_exponential(two)
    )
    curvatures = (
        precision[0] * one[0],
        precision[0] * one[1],
        latent.slope * precision[0] * one[1] + precision[1] * two[1],
    )
    quadratic: Any = sum(
        ((degree == 2) & (second == j))[:, None] * -each for j, each in enumerate(curvatures)
    )
    normal = (degree == 0)[:, None] + quadratic
    if order > 2:
        normal += of_product(quadratic[:, None] * quadratic) / 2
    normal = of_product(normal[:, None] * of_exponential(pull))
    return jnp.zeros_like(averages).at[first, second].set(of_product(normal[:, None] * remainder))


@functools.cache
def _leibniz_rule(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives (i, j) to `order`; and at [k, l, m], how often a product's k has l by m."""
    indices = [(i, j) for i in range(order + 1) for j in range(order + 1 - i)]
    shares = [
        [
            [math.comb(i, a) * math.comb(j, b) * (rest == (i - a, j - b)) for rest in indices]
            for a, b in indices
        ]
        for i, j in indices
    ]
    first, second = np.transpose(indices)
    return first, second, np.array(shares, float)
