"""The variances, correlations and intraclass correlations, on the user's scale."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from jaxlik.plugins.mixed.effects import Effects
from jaxlik.plugins.mixed.fitting import Fits, parameter_of
from jaxlik.plugins.mixed.methods import RECOMMENDED
from jaxlik.plugins.mixed.workload import LEFT_OUT, Workload
from jaxlik.toolkit import DEFAULT_METHOD

Parameters = Mapping[str, Any]
Function = Callable[[Parameters], Any]
# A fit, an interest in it, and the factor that takes that to the user's scale.
Located = tuple[jl.Reml | None, str | Function, float]

# A slope's covariate is far from 0 if its mean is so many standard deviations away.
_FAR = 30

# A share of the outcome's variance, or a distance from a correlation of 1, that is rounding error.
_NEGLIGIBLE = 1e-12

# The search brackets a jump of the statistic no closer than this.
_AT_ZERO = 1e-5

_STEP = 1e-30


@dataclass(frozen=True)
class Component:
    """A "variance", "correlation" or "icc". `of` gives it from the base fit's parameters.

    `locate` finds a fit in which it is a coordinate, or a function that others share. It is None
    for a correlation that rounding error would swamp.
    """

    name: str
    kind: str
    of: Function
    locate: Callable[[], Located] | None

    def estimate(self, fits: Fits) -> float:
        with np.errstate(all="ignore"):
            value = float(self.of(fits.reml.params)) if fits.converged else math.nan
        if self.kind == "correlation" and abs(value) > 1 - _NEGLIGIBLE:
            return math.copysign(1.0, value)
        return value

    def interval(self, fits: Fits, level: float, workload: Workload) -> dict[str, Any]:
        is_wanted = workload.variances if self.kind == "variance" else workload.correlations
        if self.locate is None or not is_wanted:
            return _no_interval(LEFT_OUT)
        if fits.converged and math.isnan(self.estimate(fits)):
            return _no_interval("variance_is_zero")
        reml, interest, factor = self.locate() if fits.converged else (None, "", math.nan)
        if reml is None:
            return _no_interval("fit_failed")
        found = reml.interval(interest, level, DEFAULT_METHOD)

        def shown(value: float) -> float:
            # Beyond a correlation of 0 the best fit may have a variance of 0, and r* then jumps.
            return 0.0 if self.kind == "correlation" and abs(value) < _AT_ZERO else factor * value

        keys = ("lower", "upper", "median_unbiased")
        limits: dict[str, Any] = {key: shown(getattr(found, key)) for key in keys}
        limits["pieces"] = [[shown(end) for end in piece] for piece in found.pieces]
        return limits | {"flags": list(found.flags), "method": RECOMMENDED}


def _no_interval(flag: str) -> dict[str, Any]:
    limits = dict.fromkeys(("lower", "upper", "median_unbiased"), math.nan)
    return limits | {"pieces": [[math.nan] * 2], "flags": [flag], "method": RECOMMENDED}


def components(fits: Fits) -> list[Component]:
    """Those of each random term, then those of the residuals, then the intraclass correlations."""
    found = []
    for term, effects in enumerate(fits.problem.random):
        identity, is_far = np.eye(len(effects.columns)), far_from_zero(effects)
        for pair in _pairs(len(identity)):
            found.append(_of_effects(fits, term, effects, pair, identity))
        if is_far:
            centring = identity.copy()
            centring[0] = effects.design.mean(axis=0)
            centred = effects._replace(columns=("Intercept at mean", *effects.columns[1:]))
            for other in range(len(identity)):
                found.append(_of_effects(fits, term, centred, (0, other), centring))
    return [*found, *_of_residuals(fits), *_intraclass(fits)]


def far_from_zero(effects: Effects) -> list[str]:
    """The slopes for which the random intercept, which belongs to 0, is a long extrapolation."""
    if effects.columns[0] != "Intercept":
        return []
    is_far = np.abs(effects.design.mean(axis=0)) > _FAR * effects.design.std(axis=0)
    return [name for name, far in zip(effects.columns[1:], is_far[1:], strict=True) if far]


def standard_errors(fits: Fits, wanted: list[Component]) -> dict[str, float]:
    """By the delta method, with derivatives by a complex step. One on a bound has none."""
    first, params = len(fits.problem.fixed.columns), fits.reml.params
    covariance = fits.reml.covariance[first:, first:]
    slopes = np.zeros((len(wanted), len(covariance)))
    for column, label in enumerate(fits.labels[first:]):
        name, _, place = label.rstrip("]").partition("[")
        index = tuple(map(int, place.split(","))) if place else ()
        moved = np.array(params[name], dtype=complex)
        moved[index] = moved[index[::-1]] = moved[index] + 1j * _STEP
        with np.errstate(all="ignore"):
            slopes[:, column] = [np.imag(each.of({**params, name: moved})) for each in wanted]
    slopes /= _STEP
    errors = {}
    for each, slope in zip(wanted, slopes, strict=True):
        used = slope != 0
        variance = slope[used] @ covariance[np.ix_(used, used)] @ slope[used]
        errors[each.name] = math.sqrt(variance) if variance > 0 and fits.converged else math.nan
    return errors


def singular_matrices(fits: Fits) -> Iterator[tuple[Effects, int]]:
    """The random terms whose covariance is estimated as singular, each with its rank."""
    for term, effects in enumerate(fits.problem.random if fits.converged else ()):
        values = np.linalg.eigvalsh(np.atleast_2d(fits.reml.params[parameter_of(term)]))
        if (rank := int(np.sum(values > _NEGLIGIBLE * values[-1]))) < len(values):
            yield effects, rank


def _pairs(size: int) -> list[tuple[int, int]]:
    return [*((k, k) for k in range(size)), *combinations(range(size), 2)]


def _of_effects(
    fits: Fits, term: int, effects: Effects, pair: tuple[int, int], recoding: np.ndarray
) -> Component:
    name, size, back = parameter_of(term), len(recoding), recoding @ fits.back(term)
    kept = sorted({*pair})

    def locate() -> Located:
        reml, multiples = fits.reml_ending(term, kept, recoding)
        if len(kept) == 2:
            return reml, _last_correlation(name), 1.0
        label = name if size == 1 else f"{name}[{size - 1},{size - 1}]"
        return reml, label, (fits.scale / multiples[0]) ** 2

    def matrix(p: Parameters) -> np.ndarray:
        return back @ np.atleast_2d(p[name]) @ back.T

    far = {effects.columns[pair[1]]} & {*far_from_zero(effects)}
    is_swamped = len(kept) == 2 and pair[0] == 0 and bool(far)
    return _of_matrix(effects.name(*pair), matrix, pair, None if is_swamped else locate)


def _of_residuals(fits: Fits) -> Iterator[Component]:
    repeated, squared = fits.problem.repeated, fits.scale**2
    if repeated is not None and repeated.structure == "us":
        effects = repeated.as_effects()
        for pair in _pairs(len(effects.columns)):
            locate = functools.partial(_locate_visits, fits, pair)
            yield _of_matrix(effects.name(*pair), lambda p: squared * p["Sigma"], pair, locate)
        return
    yield Component(
        "sigma2",
        "variance",
        lambda p: squared * p["sigma2"],
        _in_base_fit(fits, "sigma2", squared),
    )
    if repeated is not None:
        yield Component("rho", "correlation", lambda p: p["rho"], _in_base_fit(fits, "rho"))


def _locate_visits(fits: Fits, pair: tuple[int, int]) -> Located:
    if pair[0] == pair[1]:
        return fits.reml, f"Sigma[{pair[0]},{pair[0]}]", fits.scale**2
    return fits.reml_with_last_visits(pair), _last_correlation("Sigma"), 1.0


def _of_matrix(
    name: str, matrix: Function, pair: tuple[int, int], locate: Callable[[], Located] | None
) -> Component:
    if pair[0] == pair[1]:
        return Component(name, "variance", lambda p: matrix(p)[pair], locate)
    return Component(name, "correlation", lambda p: _correlation(matrix(p), *pair), locate)


def _intraclass(fits: Fits) -> Iterator[Component]:
    """With random intercepts alone: the correlation of two rows that share a group.

    They then share the groups that it lies within as well, and are taken to share no other.
    """
    random = fits.problem.random
    if fits.problem.repeated or not all(each.is_intercept for each in random):
        return
    for effects in random:
        shared = [k for k, each in enumerate(random) if effects.groups.lies_within(each.groups)]
        share = _share_of(tuple(shared), len(random))
        yield Component(f"icc({effects.groups.name})", "icc", share, _in_base_fit(fits, share))


def _in_base_fit(
    fits: Fits, interest: str | Function, factor: float = 1.0
) -> Callable[[], Located]:
    return lambda: (fits.reml, interest, factor)


def _correlation(matrix: Any, first: int, second: int) -> Any:
    return matrix[first, second] / (matrix[first, first] * matrix[second, second]) ** 0.5


# The engine compiles each function of interest, so there are few, and they are kept.
@functools.cache
def _last_correlation(name: str) -> Function:
    # Unlike a power, a square root needs no kernel to check its value in NumPy.
    return lambda p: p[name][-2, -1] / jnp.sqrt(p[name][-2, -2] * p[name][-1, -1])


@functools.cache
def _share_of(shared: tuple[int, ...], count: int) -> Function:
    def share(p: Parameters) -> Any:
        total = p["sigma2"] + sum(p[parameter_of(term)] for term in range(count))
        return sum(p[parameter_of(term)] for term in shared) / total

    return share
