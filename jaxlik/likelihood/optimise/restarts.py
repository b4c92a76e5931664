"""Second thoughts on one data set's free fit, if its search found no ordinary maximum."""

from collections.abc import Callable

import numpy as np

from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.starting_points import Starts, evenly_spread, systematic_starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Mask, Matrix, Vector

# Each restart changes the starting values by up to this factor, on the log scale.
_JITTERS = (0.1, 0.1, 0.3, 0.3, 1.0, 1.0)

# Multiples of a start's size: beyond the first an unidentified estimate may have run off, and
# beyond the second it has, unless its value makes no difference.
_FAR = 1e2
_ASTRAY = 1e6

# An estimate that changes by this share of itself, as the farthest one doubles, runs off with it.
_FOLLOWS = 0.1

_LEAST_EIGENVALUE = 1e-11


def converged_nearby(maximum: Maximum, start: Vector, bounds: Bounds) -> bool:
    """Whether a maximum is so plainly ordinary that `reconsider` would leave it alone."""
    if maximum.status != Status.CONVERGED.value:
        return False
    sizes = _sizes(maximum, start, maximum.initial_width)
    return bool(np.all(sizes < np.where(_unbounded(bounds), _FAR, _ASTRAY)))


def reconsider(
    maximise: Callable[[Problem], Maximum],
    information: Callable[[Vector], Matrix],
    maximum: Maximum,
    start: Vector,
    bounds: Bounds,
) -> Maximum:
    """`maximum` if it is an ordinary one; else the best from starts near `start`.

    Where an effect has died out at a huge estimate, the log-likelihood is flat to rounding error.
    Such a point comes back as `DIVERGED`, unless an ordinary value fits as well.
    """
    size, width, unbounded = len(start), maximum.initial_width, _unbounded(bounds)

    def search(start: Vector, held: Mask) -> Maximum:
        constraint = Constraint(held, np.array(np.sum(start * held)), np.ones(size))
        return maximise(Problem(start, constraint, Starts.exactly(systematic_starts(bounds) + 1)))

    def is_ordinary(found: Maximum) -> bool:
        return bool(found.status == Status.CONVERGED.value) and (
            _distances(found, start, width, bounds).max() < _FAR
            or _is_regular(information(found.theta)[np.ix_(unbounded, unbounded)])
        )

    for number, jitter in enumerate(_JITTERS if np.any(start * unbounded) else (), start=1):
        if is_ordinary(maximum) or maximum.status == Status.DIVERGED.value:
            break
        factors = np.exp(jitter * (2 * evenly_spread(number, size) - 1))
        again = search(np.where(unbounded, start * factors, start), np.zeros(size, bool))
        if again.loglik > maximum.loglik + SETTINGS.negligible_gain:
            maximum = again
    if maximum.status != Status.CONVERGED.value:
        return maximum
    if is_ordinary(maximum):
        return _or_asymptote(search, maximum, start, bounds)

    distances = _distances(maximum, start, width, bounds)
    farthest = np.arange(size) == np.argmax(distances)
    at_its_start = search(start, farthest).loglik
    if np.abs(at_its_start - maximum.loglik) < SETTINGS.negligible_gain:  # a flat ridge
        return maximum
    if distances.max() < _ASTRAY:
        twice_as_far = search(np.where(farthest, 2, 1) * maximum.theta, farthest).loglik
        if twice_as_far < maximum.loglik - SETTINGS.negligible_gain:
            return maximum
    return maximum._replace(status=np.array(float(Status.DIVERGED)))


def _or_asymptote(
    search: Callable[[Vector, Mask], Maximum], maximum: Maximum, start: Vector, bounds: Bounds
) -> Maximum:
    """Recognises a supremum at the end of a curved ridge, where Newton's method seems to converge.

    With no events in the control arm, its rate goes to 0 as the rate ratio goes to infinity.
    """
    has_one_bound = (bounds.has_lower != bounds.has_upper) & ~bounds.marks()
    sizes = np.where(has_one_bound, _sizes(maximum, start, maximum.initial_width), 0.0)
    if not sizes.max() > _ASTRAY:
        return maximum
    farthest = np.arange(len(start)) == np.argmax(sizes)
    lower = maximum.loglik - SETTINGS.negligible_gain
    further = search(np.where(farthest, 2, 1) * maximum.theta, farthest)
    if not (further.loglik >= lower and search(start, farthest).loglik < lower):
        return maximum
    change = further.theta - maximum.theta
    runaway = np.sign(change) * (np.abs(change) > _FOLLOWS * np.abs(maximum.theta))
    return maximum._replace(status=np.array(float(Status.ASYMPTOTE)), runaway=runaway)


def _unbounded(bounds: Bounds) -> np.ndarray:
    return ~bounds.has_bound & ~bounds.marks()


def _distances(maximum: Maximum, start: Vector, width: Vector, bounds: Bounds) -> np.ndarray:
    """The `_sizes` of the unbounded estimates."""
    return np.where(_unbounded(bounds), _sizes(maximum, start, width), 0.0)


def _sizes(maximum: Maximum, start: Vector, width: Vector) -> np.ndarray:
    """Each estimate, in multiples of its start's size."""
    return np.abs(maximum.theta) / (np.abs(start) + width)


@np.errstate(all="ignore")
def _is_regular(information: Matrix) -> bool:
    roots = np.sqrt(np.diag(information))
    scaled = information / roots / roots[:, None]
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > _LEAST_EIGENVALUE)
