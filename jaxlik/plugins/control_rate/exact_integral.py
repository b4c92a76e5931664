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
from jax import Array, lax

from jaxlik.plugins.control_rate.exact_arms import Arm, Bend
from jaxlik.toolkit import adaptive_hermite

# For xi, and for eta given xi.
NODES = (16, 16)

# See `_derivatives`.
_ADDED_PRECISION = 4.0

_LAST_STEP = 1e-8
_MOST_STEPS = 300

# A function of two variables, by the coefficients of s^i t^j or by its (i, j)th derivatives.
Terms = dict[tuple[int, int], Any]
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
def _expansion(
    order: int, nodes: tuple[int, int], latent: Latent, arms: tuple[Arm, Arm]
) -> tuple[Array, Terms]:
    """log L, and the derivatives of L in (intercept, mu) up to `order`, each divided by L."""
    if order > 4:
        raise NotImplementedError("the exact likelihood has first and second derivatives only")
    return _integrate(order, nodes, latent, arms)


@_expansion.defjvp
def _differentiate(order: int, nodes: tuple[int, int], primals: Any, tangents: Any) -> Any:
    (latent, arms), (change, _) = primals, tangents
    value, ratios = _expansion(order + 2, nodes, latent, arms)

    def moved(i: int, j: int) -> Array:
        by_slope = latent.mu * ratios[i + 1, j] + latent.sigma2 * ratios[i + 1, j + 1]
        return (
            change.intercept * ratios[i + 1, j]
            + change.slope * (by_slope + j * ratios[i + 1, j - 1] if j else by_slope)
            + change.mu * ratios[i, j + 1]
            + change.tau2 * (ratios[i + 2, j] / 2)
            + change.sigma2 * (ratios[i, j + 2] / 2)
        )

    kept, rise = {index: ratios[index] for index in _indices(order)}, moved(0, 0)
    return (value, kept), (rise, {index: moved(*index) - kept[index] * rise for index in kept})


@functools.partial(jax.jit, static_argnums=(0, 1))
def _integrate(
    order: int, nodes: tuple[int, int], latent: Latent, arms: tuple[Arm, Arm]
) -> tuple[Array, Terms]:
    treated, control = arms
    pull = lax.optimization_barrier(_mode(latent, arms))
    eta, xi = _position(latent, pull)
    tau, sigma = jnp.sqrt(latent.tau2), jnp.sqrt(latent.sigma2)
    lean = latent.slope * sigma
    lean = jnp.where(jnp.abs(lean) < 1e-100, 1e-100, lean)

    def ridge(x: Array) -> tuple[Array, Bend, Bend, Array]:
        """Where eta's conditional mode has moved by lean * x, xi has moved by sigma * u."""
        one = treated.bend(eta, lean * x)
        u = x + latent.tau2 / lean * one.first
        return u, one, control.bend(xi, sigma * u), 1 + latent.tau2 * one.second

    def along(x: Array) -> Pair:
        u, one, two, stretch = ridge(x)
        fall = (u * u + latent.tau2 * one.first**2) / 2 + one.gap + two.gap
        return fall, (u + lean * one.first + sigma * two.first) * stretch

    _, one, two, stretch = ridge(jnp.zeros(()))
    curvature = (1 + latent.sigma2 * two.second) * stretch**2 + lean**2 * one.second * stretch
    precision = (one.second + _ADDED_PRECISION, two.second + _ADDED_PRECISION)
    x, outer = adaptive_hermite(along, lax.rsqrt(curvature), nodes[0])
    u, one, two, stretch = ridge(x)
    centres = (eta + lean * x)[:, None]

    def across(v: Array) -> Pair:
        bend = treated.bend(centres, tau * v)
        return v * v / 2 + bend.gap, v + tau * bend.first

    v, inner = adaptive_hermite(across, lax.rsqrt(stretch), nodes[1])
    bend = treated.bend(centres, tau * v)
    bend = bend._replace(first=bend.first + one.first[:, None])
    of_eta = _remainder(bend, lean * x[:, None] + tau * v, precision[0])[: order + 1]
    of_xi = _remainder(two, sigma * u, precision[1])
    given_xi = [outer * stretch * jnp.sum(inner * each, axis=1) for each in of_eta]
    sums = {(i, j): jnp.sum(given_xi[i] * of_xi[j]) for i, j in _indices(order)}

    prior = (latent.tau2 * pull[0] ** 2 + latent.sigma2 * pull[1] ** 2) / 2
    value = treated.logpmf(eta) + control.logpmf(xi) - prior + jnp.log(sums[0, 0])
    possible = treated.is_possible() & control.is_possible()
    averages = {index: each / sums[0, 0] for index, each in sums.items()}
    return jnp.where(possible, value, jnp.nan), _derivatives(latent, pull, precision, averages)


def _position(latent: Latent, pull: Pair) -> Pair:
    """(eta, xi) where the latent log-density has the gradient `pull` in (intercept, mu)."""
    xi = latent.mu + latent.sigma2 * pull[1]
    return latent.intercept + latent.slope * xi + latent.tau2 * pull[0], xi


def _response(latent: Latent, precision: Pair) -> tuple[Pair, Pair]:
    """How the modes of eta and of xi follow (intercept, mu), for normal data of this precision."""
    (w1, w2), slope = precision, latent.slope
    loose1, loose2 = 1 + latent.tau2 * w1, 1 + latent.sigma2 * w2
    scale = 1 / (loose1 * loose2 + latent.sigma2 * slope**2 * w1)
    return (loose2 * scale, slope * scale), (-latent.sigma2 * slope * w1 * scale, loose1 * scale)


def _mode(latent: Latent, arms: tuple[Arm, Arm]) -> Pair:
    """The integrand's mode, as the `pull` of `_position`, by damped Newton steps."""
    means = _position(latent, (jnp.zeros(()), jnp.zeros(())))

    def newton(at: Pair) -> Pair:
        w1, w2 = (arm.bend(z, 0.0).second for arm, z in zip(arms, at, strict=True))
        force1 = arms[0].score(at[0]) + w1 * (at[0] - means[0])
        force2 = arms[1].score(at[1]) + w2 * (at[1] - means[1])
        one, two = _response(latent, (w1, w2))
        return one[0] * force1 + two[0] * force2, one[1] * force1 + two[1] * force2

    def improve(state: tuple[Pair, Array, int]) -> tuple[Pair, Array, int]:
        pull, _, steps = state
        here = _position(latent, pull)
        target = newton(here)
        there = _position(latent, target)
        size = jnp.maximum(jnp.abs(there[0] - here[0]), jnp.abs(there[1] - here[1]))
        # No curvature changes by more than exp(size), so a step this long always climbs.
        held = jnp.where(size > 0.5, 1 - jnp.log1p(size) / size, 0.0)
        first, second = (new + held * (old - new) for old, new in zip(pull, target, strict=True))
        return (first, second), size, steps + 1

    pull, size, _ = lax.while_loop(
        lambda state: (state[1] > _LAST_STEP) & (state[2] < _MOST_STEPS),
        improve,
        (newton((arms[0].crude(), arms[1].crude())), jnp.array(jnp.inf, float), 0),
    )
    lost = jnp.where(size <= _LAST_STEP, 0.0, jnp.nan)
    return pull[0] + lost, pull[1] + lost


def _remainder(bend: Bend, step: Array, precision: Array) -> list[Any]:
    """Derivatives 0 to 4 of h, over h: an arm's probability divided by a normal curve."""
    a, b, c, d = precision * step - bend.first, precision - bend.second, -bend.third, -bend.fourth
    square = a * a
    fourth = square * (square + 6 * b) + 4 * a * c + 3 * b * b + d
    return [1.0, a, square + b, a * (square + 3 * b) + c, fourth]


def _derivatives(latent: Latent, pull: Pair, precision: Pair, averages: Terms) -> Terms:
    """The derivatives of L in (intercept, mu), over L, from the averages of `_remainder`.

    Differentiating the latent density under the integral divides by the variances, and
    differentiating the arms cancels terms as large as a count to the fourth power. Instead each
    arm is split into a normal curve, which is integrated exactly, and a remainder h:

        L(shifted by s) / L = exp(pull.s - s.P.s / 2) * average of h(z + response.s) / h(z).

    That holds for any `precision`. The arm's own keeps h flat at large counts, and a little more
    turns the derivatives away from the steep side of a zero count when a variance is large.
    """
    order = max(map(sum, averages))
    one, two = _response(latent, precision)
    exponent = {
        (1, 0): pull[0],
        (0, 1): pull[1],
        (2, 0): -precision[0] * one[0] / 2,
        (1, 1): -precision[0] * one[1],
        (0, 2): -(latent.slope * precision[0] * one[1] + precision[1] * two[1]) / 2,
    }
    normal = _total(_exponential_terms(exponent, order))
    moves = [_exponential_terms({(1, 0): a, (0, 1): b}, order) for a, b in (one, two)]
    remainder = _total(
        [
            _product({(0, 0): average}, _product(moves[0][i], moves[1][j], order), order)
            for (i, j), average in averages.items()
        ]
    )
    series = _product(normal, remainder, order)
    return {(i, j): series[i, j] * math.factorial(i) * math.factorial(j) for i, j in averages}


def _indices(order: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(order + 1) for j in range(order + 1 - i)]


def _exponential_terms(series: Terms, order: int) -> list[Terms]:
    """series^k / k! for k from 0 to `order`."""
    terms: list[Terms] = [{(0, 0): 1.0}]
    for k in range(1, order + 1):
        terms.append(_product(terms[-1], {at: c * (1 / k) for at, c in series.items()}, order))
    return terms


def _product(left: Terms, right: Terms, order: int) -> Terms:
    return _total(
        [
            {(i + k, j + m): a * b}
            for (i, j), a in left.items()
            for (k, m), b in right.items()
            if i + j + k + m <= order
        ]
    )


def _total(parts: list[Terms]) -> Terms:
    total: Terms = {}
    for part in parts:
        for index, term in part.items():
            total[index] = total[index] + term if index in total else term
    return total
