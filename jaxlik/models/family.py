"""What the engine needs from a family of distributions, for one unit at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.errors import InputError
from jaxlik.models.cost import UnitCost
from jaxlik.models.element_names import Element
from jaxlik.models.expectations import CLOSED_FORM, Expectations
from jaxlik.models.pinned import Pinned, pinned
from jaxlik.notes import Note

Values = Mapping[str, Any]
UnitFunction = Callable[[Any, Any], Any]


class Unit(NamedTuple):
    """One independent unit: its outcome, its covariates and the number of its random stream."""

    y: Array
    x: Values
    stream: Array
    observed: Array | None = None  # like y; None if all of it was seen

    @property
    def outcomes(self) -> Array:
        """y as a vector, with 0 where it was not observed."""
        return self.where_observed(self.y.reshape(-1))

    def where_observed(self, values: Array) -> Array:
        """A vector with one entry for each outcome, with 0 for those not observed."""
        if self.observed is None:
            return values
        return jnp.where(self.observed.reshape(-1), values, 0.0)


class Family(ABC):
    """A log-likelihood, its expectation K and a sampler. Differentiation derives the rest.

    All three describe only the outcomes that the unit observed.
    """

    mask: str | None = None  # the covariate that says which those are, if the model names one

    def __post_init__(self) -> None:
        """A family is a frozen dataclass, and any function among its fields is a user's."""
        for name, value in list(vars(self).items()):
            if callable(value):
                object.__setattr__(self, name, pinned(name, value))

    def name_elements(self, elements: Mapping[str, Element]) -> None:
        """Let the user's functions look these up, as in p["beta[age]"]."""
        for function in vars(self).values():
            if isinstance(function, Pinned):
                function.elements = elements

    @property
    def expectations(self) -> Expectations:
        """How K is taken."""
        return CLOSED_FORM

    def with_moving_support(self) -> "Family | None":
        """The family that serves if its support moves with the parameters; None if that cannot."""
        return None

    def cost(self, outcomes: int) -> UnitCost:
        """Of a unit with so many outcomes. The default allows for any dependence among them."""
        return UnitCost.of_dense_matrix(outcomes)

    @property
    def allows_infinite_outcomes(self) -> bool:
        """As for the end of an interval that holds a censored outcome."""
        return False

    @property
    def can_sample(self) -> bool:
        return True

    @property
    def has_own_sampler(self) -> bool:
        """Whether the user wrote the sampler, so that it may disagree with the density."""
        return False

    @abstractmethod
    def loglik(self, p: Values, unit: Unit) -> Array:
        """The log-density less `constant`; NaN where `p` gives no distribution."""

    @abstractmethod
    def expected_loglik(self, truth: Values, p: Values, unit: Unit) -> Array:
        """K: `loglik` at `p`, averaged over outcomes drawn at `truth`.

        Terms free of `p` may be left out.
        """

    @abstractmethod
    def sample(self, key: Array, p: Values, unit: Unit) -> Array:
        """A new outcome for the unit."""

    @abstractmethod
    def moments(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        """The outcome's mean vector and covariance matrix."""

    def outcome(self, p: Values, x: Values) -> Array:
        """Any array with the shape of one unit's outcome."""
        raise NotImplementedError

    def constant(self, p: Values, unit: Unit) -> Array:
        """The part of the log-density that no parameter changes."""
        return jnp.zeros(())

    def extent(self, units: int, x: Values) -> str:
        """How much data so many units are, for a fit's title."""
        return f"{units} unit{'s' * (units != 1)}"

    def working_loglik(self, truth: Values, p: Values, unit: Unit, expected: Array) -> Array:
        """What the maximiser takes its curvature from: K if `expected`, else `loglik`."""
        return jnp.where(expected, self.expected_loglik(truth, p, unit), self.loglik(p, unit))

    def touch(self, p: Values, unit: Unit) -> None:
        """Call each of the user's functions once, to find faults and the covariates in use."""
        self.describe(p, unit)

    def describe(self, p: Values, unit: Unit) -> Mapping[str, Array]:
        """The values of the user's functions, for `check`."""
        return {}

    def without_rounding(
        self, described: Mapping[str, np.ndarray], rounding_error: Callable[[str], np.ndarray]
    ) -> Mapping[str, np.ndarray]:
        """What `describe` gave, less any fault within its `rounding_error`, which is costly."""
        return described

    def check(self, described: Mapping[str, np.ndarray], y: np.ndarray, where: str) -> None:  # noqa: B027
        """Raise `InputError` if `y`, or what `describe` gave for all units, is impossible."""

    def cautions(self, described: Mapping[str, np.ndarray]) -> list[Note]:
        """What a reader must know, from what `describe` gave at the estimate."""
        return []

    def check_observed(self, observed: np.ndarray) -> None:  # noqa: B027
        """Raise `InputError` unless the family can marginalise what is not `observed`."""


def evaluate(name: str, function: Callable[..., Any], *arguments: Any) -> Array:
    """Call a user's function and return its value as an array."""
    try:
        value = function(*arguments)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{name} cannot be differentiated: write it with jax.numpy, not numpy or math, "
            "and with jnp.where in place of `if`"
        ) from error
    try:
        return jnp.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must return numbers of one shape: {error}") from error


def evaluate_like_outcome(name: str, function: UnitFunction, p: Values, unit: Unit) -> Array:
    """`evaluate`, for a function that gives one value for each element of the outcome.

    A scalar stands for all of them. The value is 0 for an outcome that is not observed.
    """
    value = evaluate(f"{name}(p, x)", function, p, unit.x)
    if value.ndim == 0:
        value = jnp.broadcast_to(value, unit.y.shape)
    if value.ndim > 1 or value.size != unit.y.size:
        wanted = "a scalar" if unit.y.size == 1 else f"a vector of length {unit.y.size}"
        raise InputError(
            f"{name}(p, x) returned shape {value.shape}, but each unit of y needs {wanted}; "
            "p and x describe one unit"
        )
    return unit.where_observed(value.reshape(-1))


def refuse_first(bad: np.ndarray, message: Callable[[int], str]) -> None:
    """Raise `InputError` about the first unit that has a true entry in `bad`."""
    if bad.any():
        raise InputError(message(int(np.argwhere(bad)[0, 0])))


def plain(values: np.ndarray) -> Any:
    """An array as it reads best in a one-line message."""
    return np.squeeze(values).tolist()
