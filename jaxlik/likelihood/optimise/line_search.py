"""A backtracking line search, one trial point at a time.

The references are to Nocedal and Wright, Numerical Optimization, second edition.
"""

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.state import Iterate, LocalSearch, Status, first_status
from jaxlik.numerics.shapes import Number, Truth


def increases_sufficiently(search: LocalSearch, gain: Number) -> Truth:
    """Armijo's condition, as in their Algorithm 3.1."""
    return gain >= SETTINGS.sufficient_increase * _promised(search)


def agrees_with_model(search: LocalSearch, gain: Number) -> Truth:
    """The gain is near what the quadratic model predicts, as a wider trust region requires."""
    return gain > SETTINGS.good_agreement * _promised(search)


def is_too_small_to_measure(search: LocalSearch, gain: Number, rounding_error: Number) -> Truth:
    """The last steps gain less than the log-likelihood's rounding error. The score guides them."""
    uncertainty = 4 * jnp.minimum(rounding_error, SETTINGS.collapsed_rounding_error)
    promises_little = search.slope < SETTINGS.unmeasurable_gain + uncertainty
    return promises_little & (gain > -SETTINGS.tolerated_loss - uncertainty)


def backtrack(search: LocalSearch, rejected: Iterate, gain: Number) -> LocalSearch:
    """Try a shorter step along the same path."""
    shrink = _shrink_factor(search, rejected, gain)
    # Only the path of a covariance matrix is curved.
    curved = search.second_order if rejected.bounds.matrices else np.zeros(search.theta.shape)
    straight, length = search.trial - search.theta - curved, search.length * shrink
    return search._replace(
        trial=search.theta + shrink * straight + shrink**2 * curved,
        second_order=shrink**2 * curved,
        length=length,
        status=first_status(
            (search.steps == 0, Status.INVALID),  # the start itself was rejected
            (length < SETTINGS.shortest_step, Status.STALLED),
        ),
    )


def _shrink_factor(search: LocalSearch, rejected: Iterate, gain: Number) -> Number:
    """To the top of the parabola through what is known of this line, as in their section 3.5."""
    promised, (least, most) = _promised(search), SETTINGS.shrink_range
    interpolated = 0.5 * promised / (promised - gain)
    shrink = jnp.where(jnp.isfinite(gain), interpolated, SETTINGS.shrink_if_not_finite)
    safeguarded = jnp.where(shrink > least, jnp.minimum(shrink, most), least)
    # The cliff at a variance of 0 says little about the way there.
    moved = rejected.theta != search.theta
    hit_bound = jnp.any(rejected.bounds.on_edge(rejected.theta) & moved)
    return jnp.where(hit_bound, SETTINGS.shrink_at_bound, safeguarded)


def _promised(search: LocalSearch) -> Number:
    return search.length * search.slope
