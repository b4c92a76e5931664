"""One trace of a user's function, and the calls that it can stand for."""

import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from numbers import Number
from typing import Any

import jax
import numpy as np

from jaxlik.compiler.fingerprint import of_trace
from jaxlik.compiler.replay import Replay
from jaxlik.compiler.traces import rebuilt
from jaxlik.models.parameters import Named

# Each is an array, the parameters by name, or the covariates by name.
Arguments = tuple[Any, ...]

# Of one array among them: the argument's position, and a name if that argument is a mapping.
Address = tuple[int, str | None]


def shapes_of(arguments: Arguments) -> Arguments:
    """The arguments with no values, so that they can be kept."""
    return _with_arrays(arguments, {a: _shape(each) for a, each in _arrays(arguments).items()})


def note_as_read(arguments: Arguments, read: set[Address]) -> None:
    """The engine finds out which covariates a model needs by seeing which are asked for."""
    for position, name in read:
        arguments[position].get(name)


class Recording:
    """It serves any arguments that have the same shapes, whatever covariates it did not read."""

    def __init__(
        self, name: str, function: Callable[..., Any], shapes: Arguments, read: set[Address]
    ) -> None:
        """The covariates that `function` asks for are added to `read`, even if it then fails."""
        self.shapes, self.read, self._asked = shapes, read, set[Address]()
        self._tree: Any = None  # of the result
        given = _arrays(shapes)

        def numbers(*arrays: jax.Array) -> list[Any]:
            arguments = _with_arrays(shapes, dict(zip(given, arrays, strict=True)))
            result = function(*(self._watched(*each) for each in enumerate(arguments)))
            leaves, self._tree = jax.tree.flatten(
                dict(result) if isinstance(result, Mapping) else result
            )
            self._others = {i: copy.deepcopy(v) for i, v in enumerate(leaves) if not _is_numeric(v)}
            return [leaf for leaf in leaves if _is_numeric(leaf)]

        trace = jax.make_jaxpr(numbers)(*given.values())
        self._inputs = [at for at in given if at in read or not _is_covariates(shapes[at[0]])]
        variables = dict(zip(given, trace.jaxpr.invars, strict=True))
        body = trace.jaxpr.replace(invars=[variables[at] for at in self._inputs])
        parameters = [
            index
            for index, (position, key) in enumerate(self._inputs)
            if key is not None and not _is_covariates(shapes[position])
        ]
        self.replay = Replay(
            f"`{name}`", trace.replace(jaxpr=body, consts=trace.consts), parameters
        )
        self._needs = self._relevant(shapes)
        self.size = sum(given[at].size for at in self._inputs)

    def serves(self, shapes: Arguments) -> bool:
        return self._relevant(shapes) == self._needs

    def __call__(self, arguments: Arguments) -> Any:
        note_as_read(arguments, self.read)
        arrays = _arrays(arguments)
        numbers = iter(self.replay(*(arrays[at] for at in self._inputs)))
        places = range(self._tree.num_leaves)
        return self._tree.unflatten(
            self._others[i] if i in self._others else next(numbers) for i in places
        )

    @functools.cached_property
    def digest(self) -> str:
        """Of all that it computes, with its derivative rules."""
        return self._digest(lambda same: same)

    @functools.cached_property
    def portable_digest(self) -> str:
        """In single precision, since another machine may round a computed constant differently."""
        return self._digest(_in_single_precision)

    def _digest(self, constant: Callable[[Any], Any]) -> str:
        traces = (self.replay.trace, *self.replay.derived)
        digests = [of_trace(rebuilt(each, constant=constant)).digest for each in traces]
        return repr((digests, self._inputs, str(self._tree), self._others))

    def _watched(self, position: int, argument: Any) -> Any:
        if not _is_covariates(argument):
            return argument
        return _WatchedCovariates(argument, position, self.read, self._asked)

    def _relevant(self, shapes: Arguments) -> dict[Address, Any]:
        """The shapes on which the trace depends. True marks a name that was only looked for."""
        found: dict[Address, Any] = {}
        for (position, name), shape in _arrays(shapes).items():
            if not _is_covariates(shapes[position]) or (position, name) in self.read:
                found[position, name] = shape
            elif self._asked & {(position, name), (position, None)}:
                found[position, name] = True
        return found


class _WatchedCovariates(Named):
    """Notes the covariates that are `read`, and those that are `asked` about; None is all."""

    def __init__(
        self, values: Named, position: int, read: set[Address], asked: set[Address]
    ) -> None:
        super().__init__("covariate", values)
        self._position, self._read, self._asked = position, read, asked

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        self._read.add((self._position, name))
        return value

    def __contains__(self, name: Any) -> bool:
        self._asked.add((self._position, name))
        return super().__contains__(name)

    def __iter__(self) -> Iterator[str]:
        self._asked.add((self._position, None))
        return super().__iter__()

    def __len__(self) -> int:
        self._asked.add((self._position, None))
        return super().__len__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def keys(self) -> Any:
        return dict.fromkeys(self).keys()

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]


def _is_covariates(argument: Any) -> bool:
    return isinstance(argument, Named) and argument.kind == "covariate"


def _arrays(arguments: Arguments) -> dict[Address, Any]:
    """They are taken from the mappings in a way that does not count as reading them."""
    arrays: dict[Address, Any] = {}
    for position, argument in enumerate(arguments):
        if isinstance(argument, dict):
            arrays |= {(position, name): array for name, array in dict.items(argument)}
        else:
            arrays[position, None] = argument
    return arrays


def _with_arrays(arguments: Arguments, arrays: Mapping[Address, Any]) -> Arguments:
    def refilled(position: int, argument: Any) -> Any:
        if not isinstance(argument, dict):
            return arrays[position, None]
        # A copy of the parameters can still work out the factors of a matrix.
        new = Named("covariate", {}) if _is_covariates(argument) else copy.copy(argument)
        new.update({name: arrays[position, name] for name in dict.keys(argument)})
        return new

    return tuple(refilled(*each) for each in enumerate(arguments))


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    described = jax.typeof(array)
    return jax.ShapeDtypeStruct(described.shape, described.dtype)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic | Number):
        return np.asarray(value).dtype.kind in "biufc"
    return isinstance(value, jax.Array)


def _in_single_precision(constant: Any) -> Any:
    if not isinstance(constant, float) and getattr(constant, "dtype", None) != np.float64:
        return constant
    with np.errstate(over="ignore"):
        return np.asarray(constant, np.float32)
