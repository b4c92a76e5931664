"""Parameters: starting values, bounds, and the map between names and one flat vector."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.errors import InputError


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar or vector parameter. An estimate can equal a closed bound, never an open one."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    closed: bool


def real(start: Any = 0.0) -> Parameter:
    """A parameter with no bounds.

    Args:
        start: The starting value. A list of them makes the parameter a vector.

    Example:
        >>> import jaxlik as jl
        >>> jl.real([0.0, 1.0]).start
        array([0., 1.])
    """
    return _parameter(start, -math.inf, math.inf, closed=True)


def nonnegative(start: Any = 1.0) -> Parameter:
    """A parameter that is 0 or more, such as a between-study variance. 0 can be its estimate.

    Args:
        start: The starting value. A list of them makes the parameter a vector.

    Example:
        >>> import jaxlik as jl
        >>> params = {"mu": jl.real(), "tau2": jl.nonnegative(0.1)}
        >>> jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["tau2"] + x["v"])
        GaussianModel(mu, tau2)
    """
    return _parameter(start, 0.0, math.inf, closed=True)


def positive(start: Any = 1.0) -> Parameter:
    """A parameter above 0, such as a residual variance. The model is never evaluated at 0.

    Args:
        start: The starting value. A list of them makes the parameter a vector.

    Example:
        >>> import jaxlik as jl
        >>> jl.PoissonModel({"rate": jl.positive(2.0)}, lambda p, x: p["rate"] * x["years"])
        PoissonModel(rate)
    """
    return _parameter(start, 0.0, math.inf, closed=False)


def bounded(start: Any, lower: Any = -math.inf, upper: Any = math.inf) -> Parameter:
    """A parameter from `lower` to `upper`, either of which can be its estimate.

    Args:
        start: The starting value. A list of them makes the parameter a vector.
        lower, upper: The bounds: one for all elements, or one for each.

    Example:
        >>> import jaxlik as jl
        >>> jl.BinomialModel({"risk": jl.bounded(0.5, 0, 1)}, lambda p, x: p["risk"], lambda *_: 9)
        BinomialModel(risk)
    """
    return _parameter(start, lower, upper, closed=True)


def _parameter(start: Any, lower: Any, upper: Any, *, closed: bool) -> Parameter:
    try:
        start, lower, upper = np.broadcast_arrays(
            *(np.array(value, dtype=float) for value in (start, lower, upper))
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"a parameter's start and bounds must be numbers: {error}") from None
    if start.ndim > 1 or start.size == 0:
        raise InputError(f"a parameter is a scalar or a vector; got shape {start.shape}")
    if not np.isfinite(start).all():
        raise InputError(f"a starting value must be finite; got {start}")
    if not (lower < upper).all():
        raise InputError(f"the lower bound {lower} must be below the upper bound {upper}")
    if not ((lower <= start) & (start <= upper) if closed else lower < start).all():
        allowed = f"from {lower} to {upper}" if closed else f"above {lower}"
        raise InputError(f"the starting value {start} is outside its bounds: it must be {allowed}")
    return Parameter(start, lower, upper, closed)


class Named(dict[str, Any]):
    """Values by name, whose missing key is an error that lists the names there are."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self._kind = kind

    def __missing__(self, name: str) -> Any:
        raise InputError(unknown_name(self._kind, name, list(self)))


def unknown_name(kind: str, name: object, known: list[str]) -> str:
    """The message for a name that is not among `known`."""
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    choices = f"the {kind}s are {', '.join(known)}" if known else f"no {kind}s were given"
    return f"unknown {kind} {name!r}{hint}; {choices}"


class Bounds(NamedTuple):
    """The range of each coordinate, as NumPy constants or as traced arrays."""

    lower: Any
    upper: Any
    closed: Any

    @property
    def has_lower(self) -> Any:
        return self.lower > -math.inf

    @property
    def has_upper(self) -> Any:
        return self.upper < math.inf

    @property
    def has_bound(self) -> Any:
        return self.has_lower | self.has_upper

    def at_lower(self, theta: Any) -> Any:
        return self.has_lower & (theta <= self.lower)

    def at_upper(self, theta: Any) -> Any:
        return self.has_upper & (theta >= self.upper)

    def on_bound(self, theta: Any) -> Any:
        return self.at_lower(theta) | self.at_upper(theta)

    def off_cusp(self, theta: Any) -> Any:
        """A hair inside any closed bound at 0, where sqrt(v) has a first derivative again.

        No other value changes. A second derivative that does not exist at 0 overflows there, and
        so stays visibly infinite without spreading to the other parameters' entries.
        """
        inward = (1.0 * (self.lower == 0) - (self.upper == 0)) * self.closed
        return theta + 1e-250 * inward if inward.any() else theta

    def reachable(self, theta: Any) -> tuple[Array, Array]:
        """How far one step may go: to a closed bound, or nine tenths of the way to an open one."""
        short_of = self.lower + 0.1 * (theta - self.lower)
        return jnp.where(self.closed, self.lower, short_of), self.upper


class ParameterSpace:
    """A model's parameters laid out as one vector, theta, in the order given."""

    def __init__(self, params: Mapping[str, Parameter]) -> None:
        if not isinstance(params, Mapping) or not params:
            raise InputError("params must map at least one name to a parameter such as real(0.0)")
        self.places: dict[str, int | slice] = {}
        labels: list[str] = []
        for name, parameter in params.items():
            if not isinstance(name, str) or not isinstance(parameter, Parameter):
                raise InputError(
                    f"params[{name!r}] must be named by a string and made by real, nonnegative, "
                    f"positive or bounded; got {parameter!r}"
                )
            first, size = len(labels), parameter.start.size
            is_vector = parameter.start.ndim == 1
            self.places[name] = slice(first, first + size) if is_vector else first
            labels += [f"{name}[{index}]" for index in range(size)] if is_vector else [name]
        if len(set(labels)) < len(labels):
            raise InputError(f"two parameters share a name: {', '.join(labels)}")
        self.labels = tuple(labels)
        self.size = len(labels)
        self.start = np.hstack([each.start for each in params.values()])
        self.lower = np.hstack([each.lower for each in params.values()])
        self.upper = np.hstack([each.upper for each in params.values()])
        self.closed = np.hstack([[each.closed] * each.start.size for each in params.values()])
        self.bounds = Bounds(self.lower, self.upper, self.closed)
        self.has_bound, self.on_bound = self.bounds.has_bound, self.bounds.on_bound

    def unpack(self, theta: Any) -> Named:
        """Theta as a mapping by name."""
        return Named("parameter", {name: theta[place] for name, place in self.places.items()})

    def pack(self, theta: Any, defaults: np.ndarray | None = None, xp: Any = jnp) -> Array:
        """A mapping by name, or a vector, as theta. `defaults` fills in missing names."""
        if not isinstance(theta, Mapping):
            vector = xp.atleast_1d(xp.asarray(theta, dtype=float))
            if vector.shape != (self.size,):
                raise InputError(
                    f"theta must hold {self.size} values ({', '.join(self.labels)}); "
                    f"got shape {vector.shape}"
                )
            return vector
        for name in theta:
            if name not in self.places:
                raise InputError(unknown_name("parameter", name, list(self.places)))
        parts = []
        for name, place in self.places.items():
            if name not in theta and defaults is None:
                raise InputError(f"no value was given for the parameter {name!r}")
            value = theta[name] if name in theta or defaults is None else defaults[place]
            part, shape = xp.asarray(value, dtype=float), np.shape(self.start[place])
            if part.shape != shape:
                raise InputError(f"{name!r} must have shape {shape}; got {part.shape}")
            parts.append(part.reshape(-1))
        return xp.concatenate(parts)

    def index(self, label: str) -> int:
        """The position in theta of a scalar parameter, or of an element such as "beta[1]"."""
        if label in self.labels:
            return self.labels.index(label)
        if label in self.places:
            raise InputError(f"{label!r} is a vector; name one element, such as '{label}[0]'")
        raise InputError(unknown_name("parameter", label, list(self.labels)))

    def check_inside(self, theta: np.ndarray, what: str) -> None:
        """Raise `InputError` unless every element of `theta` is within its bounds."""
        above = np.where(self.closed, theta >= self.lower, theta > self.lower)
        for index in np.flatnonzero(~(above & (theta <= self.upper) & np.isfinite(theta))):
            raise InputError(
                f"{what} {self.labels[index]} = {theta[index]:g} is outside its range, "
                f"{'from' if self.closed[index] else 'above'} {self.lower[index]:g} "
                f"to {self.upper[index]:g}"
            )
