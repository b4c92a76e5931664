"""Where to compare: seeded points around the maximum, on the likelihood's own scales.

Distances are measured by the change in the log-likelihood, along axes that follow its ridges. So
neither the parameters' units, nor their starting values, nor an uncentred covariate matter.
"""

import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlik.errors import InputError
from jaxlik.inference.likelihood import Likelihood
from jaxlik.inference.routes import Job
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.optimise.multistart import Problem
from jaxlik.likelihood.optimise.starting_points import Starts

# The change in the log-likelihood that defines a width: one standard error, were it quadratic.
_WIDTH_CHANGE = 0.5
_ATTEMPTS = 200

# Any mode will do as a centre, so the maximiser starts again only if its first search goes badly.
_STARTS = (1.0, 12.0)


class _Region(NamedTuple):
    centre: np.ndarray
    axes: np.ndarray  # one in each column, each a width long


_regions: weakref.WeakKeyDictionary[Likelihood, _Region] = weakref.WeakKeyDictionary()


def scatter(lik: Likelihood, count: int, rng: np.random.Generator, *, near: bool) -> np.ndarray:
    """Points strictly inside the bounds, where the model has a distribution.

    They reach about as far as the data's own spread. `near` ones stay within a few standard
    errors, where simulated data still hold the events that carry the information.
    """
    if lik not in _regions:
        _regions[lik] = _find_region(lik)
    centre, axes = _regions[lik]
    size, units = len(centre), len(lik._data.y)
    reach = 1.2 if near else max(2.5, math.sqrt(units / size))
    largest_change = 3 + 1.5 * size if near else 10 + 2 * size + units
    height = _loglik(lik, centre)

    def draw(radius: float) -> np.ndarray:
        for attempt in range(_ATTEMPTS):
            step = axes @ rng.standard_normal(size) * radius * 0.95**attempt
            theta = _move(lik, centre, step)
            if abs(_loglik(lik, theta) - height) <= largest_change and _is_smooth(lik, theta):
                return theta
        raise InputError(
            "found no points with a finite log-likelihood, score and information near "
            f"{dict(zip(lik.names, centre.tolist(), strict=True))}; give your own as `points`"
        )

    return np.array([draw(radius) for radius in rng.permutation(np.geomspace(0.7, reach, count))])


def beyond(lik: Likelihood, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The point towards `target`, or past it, at which a single unit tells it from `origin`."""
    height, wanted = _loglik(lik, origin), 2 * len(lik._data.y)
    reached = target
    for multiple in 1.2 ** np.arange(-20, 40):
        theta = _move(lik, origin, multiple * (target - origin))
        if not abs(_loglik(lik, theta) - height) <= wanted:
            break
        reached = theta
    return reached


def checked_points(lik: Likelihood, points: Any) -> np.ndarray:
    """The user's own points, one in each row."""
    space = lik._engine.space
    if isinstance(points, str) or not np.iterable(points):
        raise InputError(f"points must be a whole number or a list of thetas; got {points!r}")
    listed = [points] if isinstance(points, Mapping) else list(points)
    if not listed:
        raise InputError("points is empty")
    if space.size > 1 and all(
        np.isscalar(each) or getattr(each, "ndim", 1) == 0 for each in listed
    ):
        listed = [listed]
    thetas = []
    for index, point in enumerate(listed):
        try:
            theta = np.array(space.pack(point, xp=np))
            space.check_inside(theta, "the value")
        except (TypeError, ValueError) as error:
            raise InputError(f"points[{index}]: {error}") from None
        if not _is_smooth(lik, theta) or not math.isfinite(_loglik(lik, theta)):
            raise InputError(
                f"points[{index}]: the log-likelihood or a derivative of it is not finite at "
                f"{theta.tolist()}"
            )
        thetas.append(theta)
    return np.array(thetas)


def in_pairs(thetas: np.ndarray) -> np.ndarray:
    """Each point as theta_hat, with the next as its theta_tilde."""
    return np.stack([thetas, np.roll(thetas, -1, axis=0)], axis=1)


def room(lik: Likelihood, theta: np.ndarray) -> np.ndarray:
    """Each parameter's distance from its nearer bound."""
    space = lik._engine.space
    return np.minimum(theta - space.lower, space.upper - theta)


def _find_region(lik: Likelihood) -> _Region:
    engine, space = lik._engine, lik._engine.space
    start = np.asarray(engine.start(lik._data))
    problem = Problem(start, Constraint.none(start), Starts(*map(np.array, _STARTS)))
    maximum = engine.maximiser(Job(lik._data)).search(problem, engine.model.pad(lik._data))
    centre = _draw_back(lik, np.asarray(maximum.theta), start)
    widths = _coordinate_widths(lik, centre)
    if np.any(widths < 1e-14 * np.abs(centre)) or np.any(widths < 1e-70):
        # The likelihood has no maximum, and the fit has run into a spike.
        centre, widths = start, _coordinate_widths(lik, start)
    inset = np.where(space.closed, widths, widths / 4)
    inside = np.clip(centre, space.lower + inset / 2, space.upper - inset / 2)
    inside = space.bounds.draw_inside(inside)
    if math.isfinite(_loglik(lik, inside)):
        centre, widths = inside, _coordinate_widths(lik, inside)

    curvature = np.asarray(lik.observed_information(centre)) * widths[:, None] * widths
    if not np.isfinite(curvature).all():
        return _Region(centre, np.diag(widths))
    axes = widths[:, None] * np.linalg.eigh(curvature).eigenvectors
    return _Region(centre, axes * [_width(lik, centre, axis, doublings=24) for axis in axes.T])


def _draw_back(lik: Likelihood, theta: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Retreat towards `start` while it costs little: an estimate may have run off to infinity."""
    if not math.isfinite(_loglik(lik, theta)):
        return start
    size = len(theta)
    for moving in [np.ones(size, bool), *np.eye(size, dtype=bool)]:
        floor = _loglik(lik, theta) - _WIDTH_CHANGE / size
        poor = np.where(moving, start, theta)
        for _ in range(40):
            middle = (theta + poor) / 2
            theta, poor = (middle, poor) if _loglik(lik, middle) >= floor else (theta, middle)
    return theta


def _coordinate_widths(lik: Likelihood, theta: np.ndarray) -> np.ndarray:
    space = lik._engine.space
    guesses = np.where(theta == 0, 1.0, np.abs(theta))
    widths = guesses * [_width(lik, theta, axis, doublings=200) for axis in np.diag(guesses)]
    return np.minimum(widths, (space.upper - space.lower) / 4)


def _width(lik: Likelihood, theta: np.ndarray, axis: np.ndarray, doublings: int) -> float:
    """The multiple of `axis` that changes the log-likelihood noticeably; 1 where it is flat."""
    height = _loglik(lik, theta)

    def too_far(multiple: float) -> bool:
        ends = [_move(lik, theta, side * multiple * axis) for side in (-1, 1)]
        changes = [abs(_loglik(lik, end) - height) for end in ends]
        return max(filter(math.isfinite, changes), default=math.inf) > _WIDTH_CHANGE

    if too_far(1.0):
        return _first_power(lambda multiple: not too_far(multiple), 0.5, 400) * math.sqrt(2)
    return _first_power(too_far, 2.0, doublings) / math.sqrt(2)


def _first_power(holds: Callable[[float], bool], base: float, most: int) -> float:
    return next(filter(holds, (base**power for power in range(1, most + 1))), 1.0)


def _move(lik: Likelihood, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """theta + step, slowed from halfway to a bound so that it never arrives there."""
    space = lik._engine.space
    ahead = np.where(step < 0, theta - space.lower, space.upper - theta)
    length = np.abs(step)
    with np.errstate(all="ignore"):
        slowed = ahead * (1 - np.maximum(ahead / (4 * length), 1e-3))
    moved = theta + np.sign(step) * np.where(length <= ahead / 2, length, slowed)
    return space.bounds.draw_inside(moved)


def _loglik(lik: Likelihood, theta: np.ndarray) -> float:
    return float(lik.loglik(theta))


def _is_smooth(lik: Likelihood, theta: np.ndarray) -> bool:
    return all(
        np.isfinite(np.asarray(f(theta))).all() for f in (lik.score, lik.observed_information)
    )
