"""Sorts a user's interests into linear combinations of the coefficients, and all else."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlik.errors import InputError
from jaxlik.inference.engine import InterestLike
from jaxlik.inference.reml.basis import Contrasts
from jaxlik.inference.reml.linear_mean import Restriction

_ROUNDING = 1e-10


class Translated(NamedTuple):
    """Interests as the restricted engine takes them, along the basis that keeps the `contrasts`."""

    interests: list[InterestLike]
    contrasts: Contrasts
    is_linear: bool  # all of them are contrasts


def translate(
    restriction: Restriction, interests: Sequence[InterestLike], theta: np.ndarray
) -> Translated:
    """A contrast becomes a coordinate, so that nothing is compiled for it."""
    found = [_as_contrasts(restriction, each, theta) for each in interests]
    nothing = Contrasts.none(len(restriction.coefficients))
    linear = [each for each in found if each is not None]
    contrasts = Contrasts(*map(np.concatenate, zip(nothing, *linear, strict=True)))
    if len(contrasts.rows) > len(restriction.coefficients):
        raise InputError(
            f"there are {len(contrasts.rows)} constraints on only "
            f"{len(restriction.coefficients)} coefficients"
        )
    last = iter(restriction.coefficients[len(restriction.coefficients) - len(contrasts.rows) :])
    translated: list[InterestLike] = []
    for interest, own in zip(interests, found, strict=True):
        if own is None:
            translated.append(interest)
        else:
            translated += [restriction.space.labels[next(last)] for _ in own.rows]
    return Translated(translated, contrasts, len(linear) == len(found))


@np.errstate(all="ignore")
def _as_contrasts(
    restriction: Restriction, interest: InterestLike, theta: np.ndarray
) -> Contrasts | None:
    """None if the interest concerns the variance parameters alone."""
    engine, mean = restriction.full, restriction.mean
    resolved, selected, name = engine.interest(interest, vector=True)
    if selected.any():
        return Contrasts(1.0 * selected[None, mean], np.zeros(1)) if selected[mean].any() else None

    def linearise(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = engine.comparer(resolved).linearise(point, selected)
        return np.reshape(values, -1), np.reshape(slopes, (-1, len(point)))

    # Halfway to the start no variance is 0, where a function may be flat or have no derivative.
    inside = np.where(mean, theta, (theta + engine.space.start) / 2)
    values, slopes = zip(*map(linearise, restriction.probes(inside)), strict=True)
    if all(np.array_equal(each, values[0], equal_nan=True) for each in values):
        return None
    constants, rows = linearise(np.where(mean, 0.0, inside))
    is_linear = all(np.allclose(each, rows, _ROUNDING, 0) for each in slopes)
    if not (is_linear and np.isfinite(constants).all()) or rows[:, ~mean].any():
        raise InputError(
            "by REML an interest must be linear in the coefficients, or a function of the other "
            f"parameters alone, and {name!r} is neither. Test it on the maximum likelihood fit"
        )
    return Contrasts(rows[:, mean], constants)
