"""The vectorised kernels for a batch, which take long to compile and then run fastest.

Each takes what the one before left on the device, so the host only queues them. They are apart so
that the search, which compiles longest, is compiled once for the free fit and all constrained ones,
and serves every source of data.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.batching import Batch, Iteration, UnitTable, choose, in_any_lane
from jaxlik.compiler.fingerprint import Fingerprint, with_derivatives
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.packing import Layout, Packed
from jaxlik.compiler.unrolling import CannotUnrollError
from jaxlik.inference import stages
from jaxlik.inference.batch.chunk_results import Errors, collect, standard_errors
from jaxlik.inference.batch.draws import drawn_covariances
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.evidence import (
    InterestEstimate,
    ProfilePoint,
    assemble,
    bridge,
    needs_bridge,
)
from jaxlik.inference.testing.guard import are_many
from jaxlik.likelihood import rstar
from jaxlik.likelihood.compiled_model import CompiledModel
from jaxlik.likelihood.constraints.interest import Constraint, Interest
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.likelihood.optimise.multistart import (
    Maximum,
    Problem,
    Search,
    advance,
    begin_search,
    result,
    running,
)
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.redundancy import Redundancy
from jaxlik.numerics.machine import current_device
from jaxlik.numerics.shapes import Mask, Number, Truth

_SMALLEST_CAPACITY = 16


class Loaded(NamedTuple):
    """Data sets on a device, ready for their free fits."""

    units: Packed
    orders: Packed
    thorough: Truth


class Order(NamedTuple):
    """One search to be made."""

    wanted: Truth
    problem: Problem


class _KeptFit(NamedTuple):
    """What stays on the device of a free fit."""

    wanted: Truth
    fitted: FreeFit
    free: InterestEstimate
    errors: Errors
    selected: Mask


class _ConstrainedPoint(NamedTuple):
    point: ProfilePoint
    value: Number
    near: Truth  # the estimate, so that it needs the bridge
    used_expected: Truth  # information, at the constrained fit


def model_fingerprint(objective: Objective, interest: Interest, data: Data) -> Fingerprint:
    """Of all that a fit and a test read of the model and the interest, on data of this shape."""

    def everything(theta: Array, data: Data) -> Array:
        value = interest.value(theta, jnp.ones(len(theta), bool))
        return (
            objective.expanded(theta, data)
            + objective.expected_loglik(2 * theta, theta, data)
            + value
        )

    return with_derivatives(everything, objective.space.start, data)


def _without_matrices(fitted: FreeFit) -> FreeFit:
    """Only what the constrained fits need."""
    nothing: Any = None
    redundancy = cast(Redundancy, fitted.summary.redundancy)
    redundancy = redundancy._replace(covariance=nothing, directions=nothing)
    summary = fitted.summary._replace(observed=nothing, covariance=nothing, redundancy=redundancy)
    return fitted._replace(summary=summary, maximum=nothing, start=None)


def _capacity(units: int) -> int:
    return max(_SMALLEST_CAPACITY, 2 ** (units - 1).bit_length())


class BatchKernels:
    """Every array has the data sets first. Only the wanted ones cost any time."""

    def __init__(
        self, model: CompiledModel, interest: Interest, start: Callable[[Data], Array], run: Batch
    ) -> None:
        if run.loops_are_free and not model.objective.suits_scalars:
            run = dataclasses.replace(run, side_by_side=False)
        self.objective, self.interest, self.run = model.objective, interest, run
        self._start, self._bounds = start, model.objective.space.bounds
        self._settings = f"{model.settings}{run}"
        self._met: set[Any] = set()
        self.load = Kernel(jax.vmap(self.load_one))
        self.search = _OverUnits(self._search, self._identity, run)
        self.summarise = _OverUnits(self._summarise, self._identity, run)
        self.compare = _OverUnits(self._compare, self._identity, run)
        self.orders_at = self._without_model("orders", self._orders_at)
        self.orders_at_bridge = self._without_model("bridge", self._orders_at_bridge)
        self.conclude = self._without_model("conclude", self._conclude)
        # For a Monte Carlo family: the covariances between two points, and the pairs of points.
        self.covariances = _OverUnits(self._covariances, self._identity, run)
        self.covariances.any_count = False
        self.at_estimate = self._without_model("at the estimate", self._at_estimate)
        self.across = self._without_model("across", self._across)
        self.at_null = self._without_model("at the null", self._at_null)

    def meets_first(self, loaded: Loaded, *circumstances: Any) -> bool:
        """Whether no data of these shapes came before, so that there may be much to compile."""
        shapes = (Layout.of(loaded, 0), current_device(), *circumstances)
        is_new = shapes not in self._met
        self._met.add(shapes)
        return is_new

    def load_one(self, data: Data, wanted: Array, thorough: Array) -> Loaded:
        """One data set, padded where a loop over the units can stop short of the padding."""
        start, units = self._start(data), Packed.of(data._replace(streams=None))
        count = len(data.y)
        padding = _capacity(count) - count if self.run.loops_are_free else 0
        units = Packed(jnp.pad(units.rows.T, ((0, 0), (0, padding))), units.layout)
        free = Constraint.none(start)
        order = Order(wanted, Problem(start, free, self._starts(wanted, thorough)))
        return Loaded(units, Packed.of(order, 0), thorough)

    def _search(self, orders: Packed, units: UnitTable) -> tuple[Packed, Array]:
        def step(search: Search, order: Order, data: Data) -> Search:
            trial, reduction = self.interest.locate(search.proposal, order.problem.constraint)
            at = self.objective.expand(
                jnp.asarray(trial), data, jnp.asarray(search.proposal.expected)
            )
            return advance(search, trial, reduction, at, order.problem, self._bounds)

        def begin(order: Order) -> Search:
            return jax.tree.map(
                jnp.asarray, begin_search(order.problem.start, order.problem.starts)
            )

        iteration = Iteration(begin, step, running, result)
        return self.run.iterate(iteration, orders.unpack().wanted, orders, units)

    def _summarise(
        self, orders: Packed, maxima: Packed, selected: Array, drawn: list[Packed], units: UnitTable
    ) -> Packed:
        """A Monte Carlo family brings the covariances `drawn` at the estimate."""
        objective, interest = self.objective, self.interest

        def one(order: Order, maximum: Maximum, given: tuple[Array, Array], *rest: Any) -> _KeptFit:
            theta, (selected, count), (*known, data) = jnp.asarray(maximum.theta), given, rest
            at, constant = objective.expand(theta, data), objective.constant(theta, data)
            expected = known[0][0] if known else objective.expected_information(theta, data)
            way_out = stages.way_out(objective, maximum)
            summary = rstar.summarise(self._bounds, theta, at, expected, constant, way_out)
            fitted = stages.free_fit(maximum, summary, order.problem.start)
            gradient = jnp.asarray(interest.gradient(theta, selected), float)
            estimate = interest.value(theta, selected)
            free = stages.estimate_interest(self._bounds, fitted, estimate, gradient)
            outcomes = count * math.prod(data.y.shape[1:])
            free = free._replace(many_nuisance=are_many(objective.nuisance_parameters, outcomes))
            errors = standard_errors(objective.space, summary)
            return _KeptFit(order.wanted, _without_matrices(fitted), free, errors, selected)

        rows = len(orders.rows)
        counts = jnp.full(rows, units.count, float)
        chosen = Packed.of((jnp.broadcast_to(selected, (rows, len(selected))), counts))
        return self.run.apply(one, orders.unpack().wanted, (orders, maxima, chosen, *drawn), units)

    def _orders_at_bridge(self, fits: Packed, points: Packed, thorough: Any) -> list[Packed]:
        _, value, near, _ = points.unpack()
        *ends, _ = stages.bridge_ends(fits.unpack().free, value)
        return [self._orders_at(fits, end, near, thorough) for end in ends]

    def _orders_at(self, fits: Packed, value: Number, wanted: Any, thorough: Any) -> Packed:
        """The search with the interest at `value`. By None, all are wanted, or none thorough."""
        fit = fits.unpack()
        start, constraint, possible = stages.hold(
            self._bounds, fit.fitted.summary, fit.free, fit.selected, value
        )
        wanted = fit.wanted if wanted is None else fit.wanted & wanted
        starts = self._starts(wanted & fit.free.converged & possible, thorough)
        return Packed.of(Order(wanted, Problem(start, constraint, starts)), 0)

    def _compare(
        self, fits: Packed, orders: Packed, maxima: Packed, drawn: list[Packed], units: UnitTable
    ) -> Packed:
        """A Monte Carlo family brings the covariances `drawn` at each of the two fits."""
        objective = self.objective

        def one(fit: _KeptFit, order: Order, maximum: Maximum, *rest: Any) -> _ConstrainedPoint:
            summary, constraint, (*known, data) = fit.fitted.summary, order.problem.constraint, rest
            hat = jnp.asarray(summary.theta)
            tilde = jnp.where(maximum.is_reached, maximum.theta, hat)
            avoid = jnp.asarray(summary.left_out)
            reduction = self.interest.reduction(tilde, rstar.for_pivots(summary, constraint), avoid)
            covariances = known[0] if known else objective.skovgaard(hat, tilde, data)
            held = rstar.reduced_sums(reduction, objective.expand(tilde, data), *covariances)

            def expected(needed: Truth) -> Array:
                if known:
                    return reduction.information(known[1][0])
                return lax.cond(
                    in_any_lane(needed),
                    lambda: reduction.information(objective.expected_information(tilde, data)),
                    lambda: held.information,
                )

            comparison = rstar.compare(summary, held, expected, None, fit.free.curvature_matters)
            comparison = rstar.with_change(comparison, self._bounds, summary, tilde, held)
            moves = objective.family.expectations.support_moves
            comparison, value = comparison._replace(support_moves=moves), constraint.value
            constrained = stages.constrained_fit(self._bounds, summary, value, maximum, comparison)
            point = assemble(fit.free, constrained)
            near = needs_bridge(fit.free, point, value)
            return _ConstrainedPoint(point, value, near, comparison.used_expected & ~point.failed)

        return self.run.apply(one, orders.unpack().wanted, (fits, orders, maxima, *drawn), units)

    def _at_estimate(self, orders: Packed, maxima: Packed) -> tuple[Any, ...]:
        theta = maxima.unpack().theta
        return theta, theta, orders.unpack().wanted

    def _across(self, fits: Packed, orders: Packed, maxima: Packed) -> tuple[Any, ...]:
        maximum = maxima.unpack()
        reached = orders.unpack().wanted & maximum.is_reached
        return fits.unpack().fitted.summary.theta, maximum.theta, reached

    def _at_null(self, orders: Packed, points: Packed) -> tuple[Any, ...]:
        point, _, _, used_expected = points.unpack()
        return point.theta, point.theta, orders.unpack().wanted & used_expected

    def _covariances(self, hat: Array, tilde: Array, wanted: Array, units: UnitTable) -> Packed:
        data = units.table.layout.unpack(units.table.rows[..., : units.count].mT)
        return drawn_covariances(self.objective, self.run, hat, tilde, wanted, data)

    def _conclude(self, fits: Packed, *points: Packed) -> Packed:
        """The results. A test brings the fits at the null and at the bridge's two ends."""
        fit, point = fits.unpack(), None
        if points:
            (point, value, near, _), below, above = (each.unpack() for each in points)
            share = stages.bridge_ends(fit.free, value)[2]
            point = bridge(point, near, below.point, above.point, share)
        return Packed.of(
            jax.tree.map(jnp.asarray, collect(fit.fitted, fit.errors, fit.free, point)), 0
        )

    def _starts(self, wanted: Any, thorough: Any) -> Starts:
        every, quick = (Starts.usual(self._bounds, wanted, each) for each in (True, False))
        return quick if thorough is None else choose(thorough, every, quick)

    def _identity(self, name: str, *arguments: Any) -> tuple[str, Fingerprint]:
        unit = arguments[-2].layout.stacked(1)
        return name + self._settings, model_fingerprint(self.objective, self.interest, unit)

    def _without_model(self, name: str, function: Callable[..., Any]) -> Any:
        return Kernel(jax.vmap(function), lambda *_: (name + self._settings, None))


class _OverUnits:
    """A kernel whose last arguments are the data and their number of units.

    On a CPU that number is only data, provided that the function unrolls.
    """

    def __init__(
        self, function: Callable[..., Any], identity: Callable[..., Any], run: Batch
    ) -> None:
        self._function, self._identity = function, identity
        self.any_count = run.loops_are_free and run.side_by_side
        self._kernels: dict[int | None, Kernel[Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        *given, count = arguments
        if self.any_count:
            try:
                return self._kernel(None)(*given, np.int64(count))
            except CannotUnrollError:
                self.any_count = False
        return self._kernel(count)(*given, None)

    def _kernel(self, fixed: int | None) -> Kernel[Any]:
        def run(*arguments: Any) -> Any:
            *given, table, count = arguments
            return self._function(*given, UnitTable(table, fixed or count))

        name = f"batch{self._function.__name__} of {fixed} units"
        with self._lock:
            kernel = Kernel(run, functools.partial(self._identity, name))
            return self._kernels.setdefault(fixed, kernel)
