"""Second thoughts on a lone free fit whose search found no ordinary maximum."""

from collections.abc import Callable

import numpy as np

from jaxlik.likelihood.interest import Constraint
from jaxlik.likelihood.newton import LEVELLING, Status
from jaxlik.likelihood.search import Effort, Peak, evenly_spread, systematic_climbs
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Matrix, Vector

Maximise = Callable[[Vector, Constraint, Effort], Peak]

# Each restart changes the starting values by up to this factor, on the log scale.
_JITTERS = (0.1, 0.1, 0.3, 0.3, 1.0, 1.0)

# Multiples of a start's size: beyond the first an unidentified estimate may have run off, and
# beyond the second it has, unless its value makes no difference.
_FAR = 1e2
_ASTRAY = 1e6


def reconsider(
    maximise: Maximise,
    information: Callable[[Vector], Matrix],
    peak: Peak,
    start: Vector,
    bounds: Bounds,
) -> Peak:
    """`peak` if it is an ordinary maximum; else the best from starts near `start`.

    Where an effect has died out at a huge estimate, the log-likelihood is flat to rounding error.
    Such a point comes back as `DIVERGED`, unless an ordinary value fits as well.
    """
    nothing = np.zeros(len(start), bool)
    units = np.abs(start) + peak.first_width
    unbounded = ~bounds.has_bound & ~bounds.marks()

    def search(start: Vector, held: np.ndarray) -> Peak:
        constraint = Constraint(held, np.array(np.sum(start * held)), np.ones(len(start)))
        climbs = np.array(systematic_climbs(bounds) + 1)
        return maximise(start, constraint, Effort(climbs, climbs))

    def distances(peak: Peak) -> np.ndarray:
        return np.where(unbounded, np.abs(peak.theta) / units, 0.0)

    def is_ordinary(peak: Peak) -> bool:
        return bool(peak.status == Status.CONVERGED.value) and (
            distances(peak).max() < _FAR
            or _is_regular(information(peak.theta)[np.ix_(unbounded, unbounded)])
        )

    if is_ordinary(peak):
        return peak
    for number, jitter in enumerate(_JITTERS if np.any(start * unbounded) else (), start=1):
        if is_ordinary(peak) or peak.status == Status.DIVERGED.value:
            break
        factors = np.exp(jitter * (2 * evenly_spread(number, len(start)) - 1))
        again = search(np.where(unbounded, start * factors, start), nothing)
        if again.loglik > peak.loglik + LEVELLING:
            peak = again

    if peak.status != Status.CONVERGED.value or is_ordinary(peak):
        return peak
    farthest = np.arange(len(start)) == np.argmax(distances(peak))
    on_flat_ridge = np.abs(search(start, farthest).loglik - peak.loglik) < LEVELLING
    falls_beyond = distances(peak).max() < _ASTRAY and (
        search(peak.theta * (1 + farthest), farthest).loglik < peak.loglik - LEVELLING
    )
    if on_flat_ridge or falls_beyond:
        return peak
    return peak._replace(status=np.array(float(Status.DIVERGED)))


@np.errstate(all="ignore")
def _is_regular(information: Matrix) -> bool:
    roots = np.sqrt(np.diag(information))
    scaled = information / roots / roots[:, None]
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-11)
