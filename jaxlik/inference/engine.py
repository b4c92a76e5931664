"""A model's compiled side: its kernels, each made once."""

import functools
import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.batching import Batch
from jaxlik.compiler.fingerprint import of_trace, with_derivatives
from jaxlik.compiler.interpreter import Interpreted
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.replay import Replay
from jaxlik.errors import InputError
from jaxlik.inference import stages
from jaxlik.inference.batch.kernels import BatchKernels
from jaxlik.inference.data.intake import Intake, StartFunction
from jaxlik.inference.routes import STEPWISE, Job, Route, choose_route
from jaxlik.inference.testing import messages
from jaxlik.likelihood import rstar
from jaxlik.likelihood.comparer import Comparer
from jaxlik.likelihood.compiled_model import CompiledModel
from jaxlik.likelihood.constraints.interest import Coordinate, Function, Interest, within
from jaxlik.likelihood.covariances import Drawn, Draws, covariances_of
from jaxlik.likelihood.drivers.maximiser import Maximiser
from jaxlik.likelihood.moving_support import SupportProbe
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.likelihood.optimise.multistart import Maximum
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.models.family import evaluate
from jaxlik.models.parameters import Named
from jaxlik.notes import Note

T = TypeVar("T")

InterestLike = str | Callable[[Any], Any]

_REMEMBERED_FUNCTIONS = 16


class Engine:
    def __init__(self, objective: Objective, start: StartFunction | None) -> None:
        self.objective, self.space, self._start = objective, objective.space, start
        self.expectations = objective.family.expectations
        self.model = CompiledModel(objective)
        self.covariances = covariances_of(self.model)
        # A user's starting values see the whole data set, so they cannot be padded.
        self.start = Interpreted(self._starting_point)
        self.start_each = Interpreted(jax.vmap(self._starting_point))
        self._parts: dict[tuple[Interest, Hashable], Any] = {}
        self._functions: dict[object, Interest] = {}
        self._lock = threading.Lock()
        self.moments = Kernel(
            lambda theta, data: objective.each_unit(objective.family.moments, data, theta)
        )
        self.intake = Intake(objective, start)

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.objective, self._start)

    @functools.cached_property
    def compiled(self) -> dict[str, Any]:
        """The objective's methods on whole arrays, which a caller can trace and differentiate."""
        objective = self.objective
        functions: dict[str, Callable[..., Any]] = {
            "loglik": lambda *at: objective.loglik(*at) + objective.constant(*at),
            "score": jax.grad(objective.loglik),
            "observed": lambda *at: objective.expand(*at).information,
            "expected": objective.expected_information,
            "skovgaard": objective.skovgaard,
            "sample": objective.sample,
        }
        return {name: Kernel(jax.jit(function)) for name, function in functions.items()}

    @functools.cached_property
    def drawn(self) -> Drawn:
        """Draws and their scores, for a family that has a sampler of the user's."""
        return self.covariances if isinstance(self.covariances, Drawn) else Drawn(self.model)

    def for_support(self, theta: np.ndarray, data: Data) -> tuple["Engine", list[Note]]:
        """This engine; or if the support moves, one that takes no expectations, and a note.

        `data` is one data set, whose outcomes are possible at `theta`.
        """
        if self._on_moving_support is None or not (moving := self.probe.moves_with(theta, data)):
            return self, []
        names = [self.space.labels[index] for index in moving]
        note = messages.of_moving_support(names, self.objective.family.can_sample)
        return self._on_moving_support, [note]

    @functools.cached_property
    def probe(self) -> SupportProbe:
        return SupportProbe(self.objective)

    @functools.cached_property
    def _on_moving_support(self) -> "Engine | None":
        family = self.objective.family.with_moving_support()
        return Engine(replace(self.objective, family=family), self._start) if family else None

    def route(self, job: Job, interest: Interest | None = None) -> Route:
        """How the job's fits run that hold `interest`; without one, its free fits."""
        return choose_route(self.model, within(self.space, interest or Coordinate()), job)

    def maximiser(self, job: Job, interest: Interest | None = None) -> Maximiser:
        """For those of the job's data sets that are fitted in turn, with any number of units."""
        is_stepwise = self.route(job._replace(in_turn=True), interest).name == STEPWISE
        return self.once(
            interest,
            ("maximiser", is_stepwise),
            lambda held: Maximiser(self.model, held, is_stepwise),
        )

    def comparer(self, interest: Interest | None = None) -> Comparer:
        return self.once(
            interest, "comparer", lambda held: Comparer(self.space, self.covariances, held)
        )

    def vectorised(self, run: Batch, interest: Interest | None = None) -> BatchKernels:
        return self.once(
            interest, run, lambda held: BatchKernels(self.model, held, self._starting_point, run)
        )

    def summarise(self, padded: Padded, maximum: Maximum, draws: Draws | None = None) -> FitSummary:
        """What tests need from one data set's free fit; from its own draws, or from `draws`."""
        theta, bounds = maximum.theta, self.space.bounds
        if draws is None:
            expected, draws = self.covariances.at_estimate(theta, padded)
        else:
            expected = self.covariances.information(theta, padded, draws, is_hat=True)
        way_out = stages.way_out(self.objective, maximum)
        summary = rstar.summarise(bounds, theta, maximum.at, expected, maximum.constant, way_out)
        return summary._replace(draws=draws, preconditioner=padded.preconditioner)

    def once(self, interest: Interest | None, part: Hashable, make: Callable[[Interest], T]) -> T:
        """The `part` for this interest, which is made at its first use."""
        held = within(self.space, interest or Coordinate())
        with self._lock:
            if (held, part) not in self._parts:
                self._parts[held, part] = make(held)
            return self._parts[held, part]

    def interest(
        self, interest: InterestLike, vector: bool = False
    ) -> tuple[Interest, np.ndarray, str]:
        """The interest as the kernels take it, the coordinate that it selects, and its name.

        A function may have several values if `vector`.
        """
        size = self.space.size
        if isinstance(interest, str) and (place := self.space.factor_element(interest)):
            return *self.interest(lambda p: p[place[0]][place[1]])[:2], interest
        if isinstance(interest, str):
            selected = np.arange(size) == self.space.index(interest)
            return within(self.space, Coordinate(), selected), selected, self.space.shown(interest)
        if not callable(interest):
            raise InputError(
                f"the interest must be a parameter's name or a function of p; got {interest!r}"
            )
        # Traced afresh, since a function may read a variable that has changed since its last use.
        traced = jax.make_jaxpr(
            lambda theta: evaluate("the interest", interest, self.space.unpack(theta))
        )(self.space.start)

        replay = Replay("the interest", traced, parameters=[0])

        def function_of(theta: Array) -> Array:
            return replay(theta)[0]

        if traced.out_avals[0].size != 1 and not vector:
            raise InputError(
                f"the interest must be one number; got shape {traced.out_avals[0].shape}"
            )
        if (found := of_trace(traced)).rules:
            found = with_derivatives(lambda theta: function_of(theta).sum(), self.space.start)
        fingerprint = found.digest if found.complete else object()
        with self._lock:
            function = self._functions.pop(fingerprint, None)
            function = function or within(self.space, Function(function_of, self.space))
            self._functions[fingerprint] = function
            if len(self._functions) > _REMEMBERED_FUNCTIONS:
                oldest = self._functions.pop(next(iter(self._functions)))
                self._parts = {k: v for k, v in self._parts.items() if k[0] is not oldest}
        name = getattr(interest, "__name__", "")
        return function, np.zeros(size, bool), name if name.isidentifier() else "interest"

    def _starting_point(self, data: Data) -> Array:
        default = jnp.asarray(self.space.start)
        if self._start is None:
            return default
        suggested = self._start(data.y, Named("covariate", data.x))
        theta = self.space.pack(suggested, self.space.start)
        clipped = jnp.clip(theta, self.space.lower, self.space.upper)
        usable = jnp.isfinite(theta) & (self.space.closed | (clipped > self.space.lower))
        return jnp.where(usable, clipped, default)
