"""What a fit and a test ask of a model, for one data set or for a few, with NumPy's arrays.

Arguments may have a leading axis: of data sets, or of constraints on one padded data set. They then
go through the kernels one by one. That is slower than `BatchKernels`, but needs nothing compiled
beyond what a lone fit does.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.interpreter import Interpreted
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.packing import Layout
from jaxlik.likelihood import quasi_newton, restarts, statistics
from jaxlik.likelihood.compiled_model import CompiledModel, on_host, place
from jaxlik.likelihood.covariances import Covariances, Differentiated
from jaxlik.likelihood.interest import Constraint, Coordinate, Interest
from jaxlik.likelihood.lone_search import LoneSearch
from jaxlik.likelihood.objective import Data, Expansion
from jaxlik.likelihood.ranges import recognised_range
from jaxlik.likelihood.search import Effort, Peak
from jaxlik.likelihood.statistics import Comparison, FitSummary, InChart
from jaxlik.likelihood.unit_sums import Padded, pad
from jaxlik.numerics.shapes import Mask, Matrix, Number, Truth, Vector

T = TypeVar("T")

Placed = Data | Padded


class Kernels:
    def __init__(
        self,
        model: CompiledModel,
        covariances: Covariances,
        interest: Interest,
        start: Callable[[Data], Array],
    ) -> None:
        self.model, self.covariances, self.interest = model, covariances, interest
        self.objective = model.objective
        self.search = LoneSearch(model, interest)
        self._data_sets, self._prepared = 0, set[Any]()
        # A user's starting values see the whole data set, so they cannot be padded.
        self.start, self.start_each = _interpreted(start)
        in_numpy = _as_it_is if isinstance(interest, Coordinate) else _interpreted
        self._linearise = in_numpy(self._value_and_gradient)
        self._in_chart = in_numpy(self._derivatives_in_chart)
        self._basis = in_numpy(self._nuisance_basis)
        self._ascend = Kernel(functools.partial(quasi_newton.ascend, self.objective))

    def place(self, data: Placed, batched: bool = False) -> Placed:
        """The data as the other methods take them fastest."""
        self._data_sets += 1 + batched
        if self._data_sets > 1:  # an interest that meets a second data set will meet more
            self.search.use_loop()
        return data if batched else place(data)

    def prepare(self, start: Vector, constraint: Constraint, effort: Effort, data: Placed) -> None:
        """Compile all that a fit needs, side by side, the slowest first."""
        padded = place(data)
        if (shapes := Layout.of(padded, 0)) not in self._prepared:
            self.search.prepare(start, constraint, effort, padded)
            self.covariances.prepare(start, padded)
            self._prepared.add(shapes)

    def maximise(self, start: Vector, constraint: Constraint, effort: Effort, data: Placed) -> Peak:
        """The highest point found under `constraint`. With no effort asked, nothing is run."""
        if start.ndim == 1:
            return self.search(start, constraint, effort, place(data))
        return self.search.each(start, constraint, effort, _by_row(data))

    def reconsider(self, peak: Peak, start: Vector, data: Placed) -> Peak:
        """A lone free fit's `peak`, or a better one if that is no ordinary maximum."""
        padded = place(data)
        return restarts.reconsider(
            lambda start, constraint, effort: self.maximise(start, constraint, effort, padded),
            lambda theta: self.model.expand(theta, padded, np.True_)[0].information,
            peak,
            start,
            self.objective.space.bounds,
        )

    def ascend(self, start: Vector, held: Mask, scale: Vector, data: Placed) -> Vector:
        """A point nearer a maximum, by L-BFGS."""
        padded = place(data)
        present = np.arange(len(padded.data.y)) < int(padded.units)
        return np.asarray(self._ascend(start, held, scale, padded.data._replace(present=present)))

    def summarise(self, wanted: Truth, peak: Peak, data: Placed, draws: Any = None) -> FitSummary:
        def information(theta: Vector, padded: Padded) -> tuple[Matrix, Any]:
            own = draws or self.covariances.draw(theta, padded)
            return self.covariances.information(theta, padded, own, is_hat=True), own

        theta, bounds = peak.theta, self.objective.space.bounds
        if queued := self._queued(theta, theta, wanted, data):
            expected, own = queued[0], None
        else:
            expected, own = _each(information, wanted, data, theta)
        summary = statistics.summarise(bounds, theta, peak.at, expected, peak.constant)
        return summary._replace(draws=own)

    def compare(
        self,
        wanted: Truth,
        given: tuple[FitSummary, Vector, Expansion, Constraint],
        data: Placed,
        diagnose: bool = False,
    ) -> Comparison:
        """`given` has the free fit, then the constrained one, its expansion and its constraint."""
        (fit, tilde, at, constraint), covariances = given, self.covariances
        avoid = fit.left_out
        if tilde.ndim > avoid.ndim:  # several constraints on one fit
            constraint, avoid = _like(tilde, constraint, avoid)
        in_chart = functools.partial(self._in_chart[tilde.ndim - 1], tilde, constraint, avoid)

        def sums(hat: Vector, tilde: Vector, draws: Any, padded: Padded) -> tuple[Any, ...]:
            return covariances.skovgaard(hat, tilde, padded, draws)

        def information(tilde: Vector, draws: Any, padded: Padded) -> Matrix:
            return covariances.information(tilde, padded, draws, is_hat=False)

        def expected(needed: Truth) -> Matrix | None:
            if not (needed & wanted).any():
                return None
            there: Any = _each(information, needed & wanted, data, tilde, fit.draws)
            return in_chart(
                at._replace(score=np.zeros_like(q), information=there), S, q
            ).information

        # At the estimate there is nothing new to compute for a fit that failed.
        point = np.where(wanted[..., None], tilde, fit.theta)
        S, q = self._queued(fit.theta, point, wanted, data) or _each(
            sums, wanted, data, fit.theta + np.zeros(point.shape), point, fit.draws
        )
        basis = self._basis[0](fit.theta, constraint, fit.left_out) if diagnose else None
        return statistics.compare(fit, in_chart(at, S, q), expected, basis)

    def linearise(self, theta: Vector, selected: Mask) -> tuple[Number, Vector]:
        """The interest and its gradient."""
        return self._linearise[np.ndim(theta) - 1](theta, selected)

    def range(self, selected: Mask) -> tuple[float, float]:
        """The values that the interest can take, as far as they are known."""
        space = self.objective.space
        if np.any(selected):
            return float(space.lower[selected].max()), float(space.upper[selected].min())
        return recognised_range(lambda theta: self.linearise(theta, selected)[0], space)

    def _queued(
        self, hat: Vector, tilde: Vector, wanted: Truth, data: Placed
    ) -> tuple[Matrix, Vector] | None:
        """S and q for several rows, if one kernel gives them."""
        if tilde.ndim == 1 or not isinstance(self.covariances, Differentiated):
            return None
        return self.covariances.skovgaard_each(hat, tilde, wanted, _by_row(data))

    def _value_and_gradient(self, theta: Array, selected: Array) -> tuple[Array, Array]:
        value = self.interest.value(theta, selected)
        return value, self.interest.gradient(theta, selected).astype(float)

    def _derivatives_in_chart(
        self, theta: Array, constraint: Constraint, avoid: Array, *sums: Any
    ) -> InChart:
        return statistics.in_chart(self.interest.chart(theta, constraint, avoid), *sums)

    def _nuisance_basis(
        self, theta: Array, constraint: Constraint, avoid: Array
    ) -> statistics.Basis:
        return statistics.basis_of(self.interest.chart(theta, constraint, avoid))


def _interpreted(function: Callable[..., T]) -> tuple[Callable[..., T], ...]:
    """For one data set, and for a leading axis of them."""
    return Interpreted(function), Interpreted(jax.vmap(function))


def _as_it_is(function: Callable[..., T]) -> tuple[Callable[..., T], ...]:
    """The same, for a function that takes NumPy's arrays with any leading axes."""
    return function, function


def _like(rows: Vector, constraint: Constraint, avoid: Mask) -> tuple[Constraint, Mask]:
    """With all their vectors repeated for each of the `rows`."""
    vectors = constraint._replace(value=None), avoid  # type: ignore[arg-type]
    repeated, avoid = jax.tree.map(lambda each: np.broadcast_to(each, rows.shape), vectors)
    return repeated._replace(value=constraint.value), avoid


def _by_row(data: Placed) -> Callable[[int], Padded]:
    if isinstance(data, Padded):
        return lambda _: data
    columns, layout = jax.tree.flatten(on_host(data))
    return lambda row: pad(jax.tree.unflatten(layout, [column[row] for column in columns]))


def _each(function: Callable[..., T], wanted: Truth, data: Placed, *arguments: Any) -> T:
    """`function(*arguments, padded)` where `wanted`; the other results mean nothing."""
    if np.ndim(wanted) == 0:
        return function(*arguments, place(data))
    leaves, tree = jax.tree.flatten(arguments)
    padded = _by_row(data)

    def of(row: int) -> T:
        return function(*jax.tree.unflatten(tree, [leaf[row] for leaf in leaves]), padded(row))

    # One that is not wanted stands for all such, so that a search that was not run reads as one.
    rows = [*np.flatnonzero(wanted), *np.flatnonzero(~wanted)[:1]]
    results = [of(row) for row in rows]
    place_of = np.where(wanted, np.cumsum(wanted) - 1, len(rows) - 1)
    return jax.tree.map(lambda *each: np.array(each)[place_of], *results)
