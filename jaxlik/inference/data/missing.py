"""Stand-ins for whatever is missing where an outcome was not observed.

The families mask those places, but a derivative multiplies by the mask, and 0 * NaN is NaN. So
the user's functions get real values there: copies from places that were observed.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.kernel import Kernel
from jaxlik.errors import InputError
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.numerics.shapes import namespace

_UNITS_IN_A_PROBE = 64
_MOST_PROBES = 64


def unobserved_entries(shape: tuple[int, ...], observed: Any, batch_axes: int) -> Any:
    """Which entries of a covariate of this shape may belong to an outcome that is not observed."""
    xp, units = namespace(observed), batch_axes + 1
    entries = xp.broadcast_to(_spread(~_any_seen(observed, units), len(shape)), shape)
    for _, unseen in _outcome_axes(shape, observed, units):
        entries = entries | unseen
    return entries


def fill(data: Data, batch_axes: int = 0) -> Data:
    """`data` with stand-ins for the outcomes not observed, and for NaN covariates beside them."""
    xp, observed = namespace(data.y, data.observed), data.observed
    if observed is None:
        return data
    donor = xp.argmax(observed, axis=batch_axes, keepdims=True)
    y = xp.where(observed, data.y, 0.0)
    x = {
        name: _fill_covariate(values, ~xp.isfinite(values), observed, batch_axes + 1)
        for name, values in data.x.items()
    }
    return data._replace(y=xp.where(observed, y, xp.take_along_axis(y, donor, batch_axes)), x=x)


def with_types(data: Data, types: Mapping[str, Any]) -> Data:
    """Once no NaN is left, the covariates that index a vector can become integers."""
    return data._replace(x={n: data.x[n].astype(kind, copy=False) for n, kind in types.items()})


class LeakCheck:
    """Makes sure that no stand-in reaches the distribution of an outcome that was observed."""

    def __init__(self, objective: Objective) -> None:
        space = objective.space
        # A little off the start, where a coefficient of 0 would hide what it multiplies.
        size = np.minimum(np.abs(space.start) + 1, space.upper - space.lower)
        step = 1e-3 * size * (1 + np.sqrt(np.arange(space.size) + 0.5) % 1)
        step = np.where(space.start + step < space.upper, step, -step)

        def describe(data: Data) -> Any:
            def at(theta: Array) -> Any:
                return objective.each_unit(objective.family.describe, data, theta)

            return jax.jvp(at, (jnp.asarray(space.start + step),), (jnp.asarray(step),))

        self._describe: Callable[[Data], Any] = Kernel(describe)

    def filled(self, given: Data, types: Mapping[str, type], batch_axes: int) -> Data:
        """`fill`, checked. Padding on which the model is not finite is replaced like NaN."""
        data, units = fill(given, batch_axes), batch_axes + 1
        partial = np.argwhere(_any_seen(data.observed, units) & _any_seen(~data.observed, units))
        if not len(partial):
            return data
        turns = min(_MOST_PROBES, -(-len(partial) // _UNITS_IN_A_PROBE))
        chosen = np.linspace(0, len(partial) - 1, turns * _UNITS_IN_A_PROBE).round().astype(int)
        rows = tuple(partial[chosen].T)
        sample = with_types(jax.tree.map(lambda array: array[rows], data), types)
        for name, values in given.x.items():
            if self._depends(sample, name, ~np.isfinite(values[rows])):
                raise InputError(
                    f"the covariate {name!r} is missing where y is not observed, but the model "
                    "reads it there to describe the outcomes that are, as a sum or a mean over "
                    "the unit would; fill it in, or compute that summary beforehand"
                )
        if np.isfinite(self._probe(sample._replace(observed=np.ones_like(sample.observed)))).all():
            return data
        x = dict(data.x)
        for name, values in data.x.items():
            beside = unobserved_entries(values.shape, data.observed, batch_axes)
            if not self._depends(sample, name, beside[rows]):
                x[name] = _fill_covariate(values, beside, data.observed, units)
        return data._replace(x=x)

    def _depends(self, sample: Data, name: str, entries: np.ndarray) -> bool:
        if not entries.any():
            return False
        values, before = sample.x[name], self._probe(sample)
        beyond = 2 * np.abs(values).max() + 1
        for other in (beyond, -beyond):
            moved = sample._replace(x={**sample.x, name: np.where(entries, other, values)})
            after = self._probe(moved)
            if np.any(
                np.isfinite(before) & ~np.isnan(after) & ~np.isclose(after, before, 1e-12, 0)
            ):
                return True
        return False

    def _probe(self, sample: Data) -> np.ndarray:
        """What the user's functions give for these units, and its derivative, as one vector."""
        parts = []
        for first in range(0, len(sample.y), _UNITS_IN_A_PROBE):
            block = jax.tree.map(lambda a, at=first: a[at : at + _UNITS_IN_A_PROBE], sample)
            parts += [np.ravel(leaf) for leaf in jax.tree.leaves(self._describe(block))]
        return np.concatenate(parts)


def _fill_covariate(values: Any, gaps: Any, observed: Any, units: int) -> Any:
    """Gaps copy the unit's first observed place; a unit with none copies the first that has one."""
    xp, seen = namespace(values, observed), _any_seen(observed, units)
    for axis, unseen in _outcome_axes(values.shape, observed, units):
        first = _spread(xp.argmax(observed, axis=-1), values.ndim)
        values = xp.where(gaps & unseen, xp.take_along_axis(values, first, axis), values)
    donor = _spread(xp.argmax(seen, axis=-1), values.ndim)
    copied = xp.take_along_axis(values, donor, units - 1)
    return xp.where(_spread(seen, values.ndim), values, copied)


def _outcome_axes(shape: tuple[int, ...], observed: Any, units: int) -> Iterator[tuple[int, Any]]:
    """A covariate's axes that are as long as a unit's outcome, and what is unseen along each."""
    for axis in range(units, len(shape)) if observed.ndim > units else ():
        if shape[axis] == observed.shape[-1]:
            sizes = [size if k < units or k == axis else 1 for k, size in enumerate(shape)]
            yield axis, ~observed.reshape(sizes)


def _any_seen(observed: Any, units: int) -> Any:
    return observed.any(axis=-1) if observed.ndim > units else observed


def _spread(array: Any, ndim: int) -> Any:
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))
