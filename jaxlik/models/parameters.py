"""Parameters: starting values, bounds, and the map between names and one flat vector."""

import difflib
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.errors import InputError
from jaxlik.models.bounds import Bounds
from jaxlik.models.element_names import Element, checked_names, spellings
from jaxlik.models.matrices import Block, fault_of, rank
from jaxlik.models.named_factors import NamedFactors, by_label

# Something for each of the two named factors of a matrix, such as their standard errors.
OfFactors = Callable[[NamedFactors], Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar, vector or matrix. An estimate can equal a closed bound, never an open one."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    closed: bool
    ldl: tuple[str, ...] = ()
    names: tuple[str, ...] = ()  # of a vector's elements or a matrix's rows


def real(start: Any = 0.0, *, names: Iterable[str] | None = None) -> Parameter:
    """A parameter with no bounds.

    Args:
        start: The starting value. A list of them makes the parameter a vector.
        names: One for each element, so that "beta[age]" can stand for "beta[1]".

    Example:
        >>> import jaxlik as jl
        >>> jl.real([0.0, 1.0]).start
        array([0., 1.])
        >>> beta = jl.real([0.0, 0.0], names=["one", "age"])
        >>> jl.GaussianModel({"beta": beta}, lambda p, x: x["X"] @ p["beta"], lambda p, x: 1.0)
        GaussianModel(beta[one], beta[age])
    """
    return _parameter(start, -math.inf, math.inf, names, closed=True)


def nonnegative(start: Any = 1.0, *, names: Iterable[str] | None = None) -> Parameter:
    """A parameter that is 0 or more, such as a between-study variance. 0 can be its estimate.

    Args:
        start: The starting value. A list of them makes the parameter a vector.
        names: One for each element, so that "beta[age]" can stand for "beta[1]".

    Example:
        >>> import jaxlik as jl
        >>> params = {"mu": jl.real(), "tau2": jl.nonnegative(0.1)}
        >>> jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["tau2"] + x["v"])
        GaussianModel(mu, tau2)
    """
    return _parameter(start, 0.0, math.inf, names, closed=True)


def positive(start: Any = 1.0, *, names: Iterable[str] | None = None) -> Parameter:
    """A parameter above 0, such as a residual variance. The model is never evaluated at 0.

    Args:
        start: The starting value. A list of them makes the parameter a vector.
        names: One for each element, so that "beta[age]" can stand for "beta[1]".

    Example:
        >>> import jaxlik as jl
        >>> jl.PoissonModel({"rate": jl.positive(2.0)}, lambda p, x: p["rate"] * x["years"])
        PoissonModel(rate)
    """
    return _parameter(start, 0.0, math.inf, names, closed=False)


def bounded(
    start: Any, lower: Any = -math.inf, upper: Any = math.inf, *, names: Iterable[str] | None = None
) -> Parameter:
    """A parameter from `lower` to `upper`, either of which can be its estimate.

    Args:
        start: The starting value. A list of them makes the parameter a vector.
        lower, upper: The bounds: one for all elements, or one for each.
        names: One for each element, so that "beta[age]" can stand for "beta[1]".

    Example:
        >>> import jaxlik as jl
        >>> jl.BinomialModel({"risk": jl.bounded(0.5, 0, 1)}, lambda p, x: p["risk"], lambda *_: 9)
        BinomialModel(risk)
    """
    return _parameter(start, lower, upper, names, closed=True)


def covariance(
    start: Any, *, ldl: tuple[str, str] | None = None, names: Iterable[str] | None = None
) -> Parameter:
    """A positive semidefinite matrix, such as the covariance of random effects.

    Its estimate can be singular. Its elements are named "G[0,0]", "G[0,1]" and so on.

    Args:
        start: The starting matrix.
        ldl: Two names under which the matrix may also be given and read, as L D L': those of the
            diagonal of D, and of the entries below the unit diagonal of L, by row.
        names: One for each row, so that "G[one,time]" can stand for "G[0,1]".

    Example:
        >>> import jaxlik as jl
        >>> params = {"mu": jl.real([0, 0]), "G": jl.covariance([[1, 0], [0, 1]])}
        >>> jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["G"] + x["V"]).names
        ('mu[0]', 'mu[1]', 'G[0,0]', 'G[0,1]', 'G[1,1]')
    """
    try:
        start = np.array(start, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"a covariance must start at a matrix of numbers: {error}") from None
    if start.ndim != 2 or not 0 < len(start) == start.shape[1]:
        raise InputError(
            f"a covariance starts at a square matrix, such as np.eye(2); got shape {start.shape}"
        )
    if fault := fault_of(start) if np.isfinite(start).all() else "not finite":
        raise InputError(f"the starting matrix is {fault}: {start.tolist()}")
    lower = np.where(np.eye(len(start)), 0.0, -math.inf)
    upper = np.full(start.shape, math.inf)
    return Parameter(start, lower, upper, True, tuple(ldl or ()), checked_names(names, start))


def _parameter(
    start: Any, lower: Any, upper: Any, names: Iterable[str] | None, *, closed: bool
) -> Parameter:
    try:
        start, lower, upper = np.broadcast_arrays(
            *(np.array(value, dtype=float) for value in (start, lower, upper))
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"a parameter's start and bounds must be numbers: {error}") from None
    if start.ndim > 1 or start.size == 0:
        raise InputError(
            f"a parameter is a scalar or a vector, or a covariance; got shape {start.shape}"
        )
    if not np.isfinite(start).all():
        raise InputError(f"a starting value must be finite; got {start}")
    if not (lower < upper).all():
        raise InputError(f"the lower bound {lower} must be below the upper bound {upper}")
    if not ((lower <= start) & (start <= upper) if closed else lower < start).all():
        allowed = f"from {lower} to {upper}" if closed else f"above {lower}"
        raise InputError(f"the starting value {start} is outside its bounds: it must be {allowed}")
    return Parameter(start, lower, upper, closed, names=checked_names(names, start))


class Named(dict[str, Any]):
    """Values by name, whose missing key is an error that lists the names there are."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.kind = kind

    def __missing__(self, name: str) -> Any:
        raise InputError(unknown_name(self.kind, name, list(self)))


@jax.tree_util.register_pytree_node_class
class WithElements(Named):
    """Values in which named elements can be looked up, though they are not listed."""

    def __init__(self, values: Mapping[str, Any], elements: Mapping[str, Element]) -> None:
        super().__init__("parameter", values)
        self.elements = elements

    def __missing__(self, name: str) -> Any:
        if name in self.elements:
            return self.elements[name].of(self)
        raise InputError(unknown_name(self.kind, name, [*self, *_first_labels(self.elements)]))

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.elements

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    # JAX takes it as it does a plain dictionary, so a fit's estimates can be differentiated at.
    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.values()), (tuple(self), tuple(self.elements.items()))

    @classmethod
    def tree_unflatten(cls, keys: tuple[Any, ...], values: Iterable[Any]) -> "WithElements":
        return cls(dict(zip(keys[0], values, strict=True)), dict(keys[1]))


def _first_labels(elements: Mapping[str, Element]) -> list[str]:
    """Each element once, by its name."""
    first: dict[Element, str] = {}
    for label, element in elements.items():
        first.setdefault(element, label)
    return list(first.values())


class _WithFactors(WithElements):
    """Values in which the named factors of a matrix can be looked up, though they are not listed.

    `find(factors)` gives those of one matrix, on request.
    """

    def __init__(
        self, values: Mapping[str, Any], factors: list[NamedFactors], find: OfFactors
    ) -> None:
        super().__init__(values, getattr(values, "elements", {}))
        self._factors, self._find = {name: each for each in factors for name in each.names}, find

    def __missing__(self, name: str) -> Any:
        if name in self._factors:
            return self._find(self._factors[name])[name]
        return super().__missing__(name)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._factors


def _own_factors(values: Mapping[str, Any], factors: NamedFactors) -> dict[str, Any]:
    return factors.of(values[factors.matrix])


def listed(values: Mapping[str, Any]) -> dict[str, Any]:
    """A plain mapping, which also lists any named factors that can be looked up in `values`."""
    return {name: values[name] for name in [*values, *getattr(values, "_factors", ())]}


def label_of(values: Mapping[str, Any], name: str, place: tuple[int, ...]) -> str:
    """Of the element at `place` in the parameter `name`, which is among `values`."""
    named = (k for k, v in getattr(values, "elements", {}).items() if v == (name, place))
    return next(named, f"{name}[{','.join(map(str, place))}]" if place else name)


def as_lists(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """With lists for the arrays. Named factors can still be looked up, and are not listed."""
    lists = {name: array.tolist() for name, array in listed(arrays).items()}
    if not isinstance(arrays, _WithFactors):
        return lists
    factors, own = list(arrays._factors.values()), {name: lists[name] for name in arrays}
    return _WithFactors(own, factors, functools.partial(_already_found, lists))


def _already_found(values: Mapping[str, Any], _: NamedFactors) -> Mapping[str, Any]:
    return values


def unknown_name(kind: str, name: object, known: list[str]) -> str:
    """The message for a name that is not among `known`."""
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    choices = f"the {kind}s are {', '.join(known)}" if known else f"no {kind}s were given"
    return f"unknown {kind} {name!r}{hint}; {choices}"


class ParameterSpace:
    """A model's parameters laid out as one vector, theta, in the order given."""

    def __init__(self, params: Mapping[str, Parameter]) -> None:
        if not isinstance(params, Mapping) or not params:
            raise InputError("params must map at least one name to a parameter such as real(0.0)")
        self.places: dict[str, int | slice | np.ndarray] = {}
        self.matrices: dict[str, Block] = {}
        self.elements: dict[str, Element] = {}  # of the parameters that name theirs
        labels: list[str] = []
        for name, parameter in params.items():
            if not isinstance(name, str) or not isinstance(parameter, Parameter):
                raise InputError(
                    f"params[{name!r}] must be named by a string and made by real, nonnegative, "
                    f"positive, bounded or covariance; got {parameter!r}"
                )
            first, size = len(labels), parameter.start.size
            keys = parameter.names or range(len(np.atleast_1d(parameter.start)))
            if parameter.names:
                self.elements |= spellings(name, parameter.names, parameter.start.ndim)
            if parameter.start.ndim == 2:
                block = self.matrices[name] = Block(first, len(parameter.start))
                self.places[name] = block.places
                labels += [f"{name}[{keys[i]},{keys[j]}]" for i, j in block.pairs]
                continue
            is_vector = parameter.start.ndim == 1
            self.places[name] = slice(first, first + size) if is_vector else first
            labels += [f"{name}[{key}]" for key in keys] if is_vector else [name]
        if len(set(labels)) < len(labels) or self.elements.keys() & self.places.keys():
            raise InputError(f"two parameters share a name: {', '.join(labels)}")
        self.labels = tuple(labels)
        self.size = len(labels)
        self.start, self.lower, self.upper = np.zeros((3, self.size))
        self.closed = np.zeros(self.size, bool)
        for name, each in params.items():
            place = self.places[name]
            self.start[place], self.closed[place] = each.start, each.closed
            self.lower[place], self.upper[place] = each.lower, each.upper
        self.factors = [
            NamedFactors(name, self.matrices[name], *each.ldl)
            for name, each in params.items()
            if each.ldl
        ]
        self.names = [*self.places, *(name for each in self.factors for name in each.names)]
        self.bounds = Bounds(self.lower, self.upper, self.closed, tuple(self.matrices.values()))
        self.has_bound, self.on_bound = self.bounds.has_bound, self.bounds.on_bound

    def unpack(self, theta: Any) -> Named:
        """Theta as a mapping by name."""
        values = {
            name: self.matrices[name].matrix(theta) if name in self.matrices else theta[place]
            for name, place in self.places.items()
        }
        return cast(Named, self.with_factors(self.with_elements(Named("parameter", values))))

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
        theta = self._without_elements(theta, defaults, xp)
        for factors in self.factors:
            theta = factors.multiplied_out(theta, defaults, xp)
        for name in theta:
            if name not in self.places:
                known = [*self.places, *_first_labels(self.elements)]
                raise InputError(unknown_name("parameter", name, known))
        parts = []
        for name, place in self.places.items():
            if name not in theta and defaults is None:
                raise InputError(f"no value was given for the parameter {name!r}")
            value = theta[name] if name in theta or defaults is None else defaults[place]
            part, shape = xp.asarray(value, dtype=float), np.shape(self.start[place])
            if part.shape != shape:
                raise InputError(f"{name!r} must have shape {shape}; got {part.shape}")
            if name in self.matrices:
                if xp is np and np.isfinite(part).all() and (fault := fault_of(part)):
                    raise InputError(f"{name!r} is {fault}: {part.tolist()}")
                part = self.matrices[name].elements(part)
            parts.append(part.reshape(-1))
        return xp.concatenate(parts)

    def _without_elements(
        self, given: Mapping[str, Any], defaults: np.ndarray | None, xp: Any
    ) -> Mapping[str, Any]:
        """`given`, with each named element written into its vector or matrix."""
        labels = [label for label in given if label in self.elements]
        values = {name: value for name, value in given.items() if name not in self.elements}
        for name in dict.fromkeys(self.elements[label].parameter for label in labels):
            indices = np.arange(self.size)[self.places[name]]
            own = [label for label in labels if self.elements[label].parameter == name]
            by_index = {self.index(label): label for label in own}
            if twice := [label for label in own if label not in by_index.values()]:
                raise InputError(f"{twice[0]!r} is given twice, by two of its names")
            if name not in values and defaults is None:
                for index in sorted(set(indices.ravel().tolist()) - by_index.keys()):
                    raise InputError(f"no value was given for the parameter {self.labels[index]!r}")
            others = (self.start if defaults is None else defaults)[indices]
            whole = xp.asarray(values.get(name, others), dtype=float)
            if whole.shape != indices.shape:
                raise InputError(f"{name!r} must have shape {indices.shape}; got {whole.shape}")
            for index, label in by_index.items():
                if (value := xp.asarray(given[label], dtype=float)).shape:
                    raise InputError(f"{label!r} must be one number; got shape {value.shape}")
                whole = xp.where(indices == index, value, whole)
            values[name] = whole
        return values

    def with_elements(self, values: dict[str, Any]) -> dict[str, Any]:
        """`values`, in which named elements can be looked up too, as "beta[age]" or "beta[1]"."""
        return WithElements(values, self.elements) if self.elements else values

    def with_factors(self, values: dict[str, Any], find: OfFactors | None = None) -> dict[str, Any]:
        """`values`, in which named factors can be looked up too: by default, the matrices' own."""
        if not self.factors:
            return values
        return _WithFactors(values, self.factors, find or functools.partial(_own_factors, values))

    def factors_by_label(self, find: OfFactors) -> dict[str, Any]:
        """What `find` gives for each element of the named factors, as in "loading[0]"."""
        return {k: v for factors in self.factors for k, v in by_label(find(factors)).items()}

    def factor_element(self, label: str) -> tuple[str, int] | None:
        """Where `label` lies among the named factors, unless it is an element of theta too."""
        places = [factors.element(label) for factors in self.factors]
        firsts = [(factors.diagonal, 0) for factors in self.factors]
        return next((place for place in places if place and place not in firsts), None)

    def boundary(self, theta: np.ndarray) -> dict[str, str]:
        """How each parameter that is on its bound is so, in words that follow "is estimated"."""
        how = {
            self.labels[i]: f"at {theta[i]:g}" for i in np.flatnonzero(self.bounds.on_edge(theta))
        }
        for name, block in self.matrices.items():
            matrix, size = block.matrix(theta), block.variables
            if np.any((self.on_bound(theta) & ~self.bounds.on_edge(theta))[block.span]):
                how[name] = (
                    f"with a correlation of {np.sign(matrix[0, 1]):g}"
                    if size == 2
                    else f"as a singular matrix (rank {rank(matrix)} of {size})"
                )
        return how

    def index(self, label: str) -> int:
        """The position in theta of a scalar parameter, or of an element such as "beta[1]"."""
        if label in self.labels:
            return self.labels.index(label)
        if element := self.elements.get(label):
            return int(np.arange(self.size)[self.places[element.parameter]][element.place])
        for factors in self.factors:
            if label == f"{factors.diagonal}[0]":
                return self.matrices[factors.matrix].first
        pair = re.fullmatch(r"(.*)\[ *(\d+) *(?:,|\]\[) *(\d+) *\]", str(label))
        if pair and pair[1] in self.matrices:
            places, (i, j) = self.matrices[pair[1]].places, map(int, pair.groups()[1:])
            if max(i, j) < len(places):
                return int(places[i, j])
        if label in self.places:
            kind = "matrix" if label in self.matrices else "vector"
            first = np.ravel(np.array(self.labels)[self.places[label]])[0]
            raise InputError(f"{label!r} is a {kind}; name one element, such as '{first}'")
        raise InputError(unknown_name("parameter", label, list(self.labels)))

    def shown(self, label: str) -> str:
        """How results show `label`: a named element by its name, however it was asked for."""
        return self.labels[self.index(label)] if label in self.elements else label

    def check_inside(self, theta: np.ndarray, what: str) -> None:
        """Raise `InputError` unless every element of `theta` is within its bounds."""
        above = np.where(self.closed, theta >= self.lower, theta > self.lower)
        for index in np.flatnonzero(~(above & (theta <= self.upper) & np.isfinite(theta))):
            raise InputError(
                f"{what} {self.labels[index]} = {theta[index]:g} is outside its range, "
                f"{'from' if self.closed[index] else 'above'} {self.lower[index]:g} "
                f"to {self.upper[index]:g}"
            )
